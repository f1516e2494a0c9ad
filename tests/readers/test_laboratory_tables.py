"""Reference values, as laboratory systems export them."""

import numpy as np
import pytest

from sigmaspec import SigmaspecError, Spectra, load_model, match_samples, read_references
from tests.readers.test_exports import rows
from tests.support.cli import refusal, run

LOTS, VALUES = ["lot101", "lot102"], [[10.1, 3.1], [10.7, np.nan]]
FORMS = {
    "analyses": "Sample ID,Analysis,Result,Unit\n"
    "lot101,water,10.1,%\nlot101,fat,3.1,g/kg\nlot102,water,10.7,%\n",
    "analyses among other columns": "Date;Analyst;Lot;Parameter;Low limit;Value;UoM\n"
    "46082;Ann;lot101;water;9;10,1;%\n46082;Bo;lot102;Water;9;10,7;%\n"
    "46083;Ann;lot101;fat;2;3,1;g/kg\n46083;Bo;lot102;odour;;normal;\n",
    "analyses with units in their names": "sample,analyte,concentration\n"
    "lot101,Water (%),10.1\nlot101,Fat [g/kg],3.1\nlot102,Water (%),10.7\n",
    "analyses under unknown headings": "sample,job,determinand,reported,uom\n"
    "lot101,KF,water,10.1,%\nlot101,SOX,fat,3.1,g/kg\nlot102,KF,water,10.7,%\n",
    "analyses that each have a number": "LIMS No,Lot,Component,Value,Units\n"
    "9001,lot101,water,10.1,%\n9002,lot101,fat,3.1,g/kg\n9003,lot102,water,10.7,%\n",
    "analyses after their units": "sample,uom,reported,determinand\n"
    "lot101,%,10.1,water\nlot101,g/kg,3.1,fat\nlot102,%,10.7,water\n",
    "a line of units": "sample,water,fat\n,%,[g/kg]\nlot101,10.1,3.1\nlot102,10.7,\n",
    "dates first": "When,Ref,water %,fat (g/kg)\n"
    "01.03.2026 06:30,lot101,10.1,3.1\n01.03.2026 08:30,lot102,10.7,\n",
    "serial dates first": "Time,Batch No,water %,fat g/kg\n"
    "46082.27,lot101,10.1,3.1\n46082.35,lot102,10.7,\n",
    "serial dates and hours": "Sampled,Time,Order,water %,fat g/kg\n"
    "46082,0.27,lot101,10.1,3.1\n46082,0.35,lot102,10.7,\n",
    "the plant first": "Plant,Lot,water %,fat g/kg\nNorth,lot101,10.1,3.1\nNorth,lot102,10.7,\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_an_export_reads_as_the_plain_table(save, form):
    table = read_references(save(FORMS[form]))

    assert (table.samples, table.columns(["water", "fat"])) == (LOTS, [0, 1])
    assert [table.units[name] for name in table.properties] == ["%", "g/kg"]
    np.testing.assert_array_equal(table.values, VALUES)


def test_an_analysis_that_gives_words_is_a_label(save):
    table = read_references(save(FORMS["analyses among other columns"]))

    assert table.labels["odour"] == ["", "normal"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("lot102,fat,0.3,%", "line 5, column 4: '%' is not 'g/kg'"),
        ("lot102,fat,<0.1,g/kg", "line 5, column 3: '<0.1' is not a number"),
        ("lot102,,0.3,%", "line 5, column 3: '0.3' is the result of no analysis"),
    ],
)
def test_a_faulty_analysis_is_refused_with_its_place(save, line, message):
    with pytest.raises(SigmaspecError, match=message):
        read_references(save(f"{FORMS['analyses']}{line}\n"))


def test_a_repeated_analysis_is_neither_lost_nor_averaged(save):
    table = read_references(save(FORMS["analyses"] + "lot102,water,10.9,%\n"))

    assert (table.samples, table.values[1:, 0].tolist()) == ([*LOTS, "lot102"], [10.7, 10.9])


def test_case_tells_analyses_apart_where_one_sample_has_both(save):
    table = read_references(save("sample,analyte,value\na,Co,1.5\na,CO,2.5\nb,CO,3\n"))

    assert (table.properties, table.values[:, 1].tolist()) == (["Co", "CO"], [2.5, 3])


def test_a_column_of_remarks_headed_test_makes_no_properties(save):
    table = read_references(save("sample,test,fat\na,yes,1.5\na,no,2.5\nb,no,3\n"))

    assert table.properties == ["fat"]


@pytest.mark.parametrize("names", [["lot102", "lot101"], ["2026-03-03", "2026-03-01"], ["b", "a"]])
def test_samples_are_matched_by_whichever_column_has_their_names(save, names):
    path = save("Date,Lot,Jar,water\n2026-03-01,lot101,a,10.1\n2026-03-03,lot102,b,10.7\n")
    spectra = Spectra(np.ones((2, 3)), np.arange(3), names)

    assert match_samples(spectra, read_references(path))[1].tolist() == [1, 0]


@pytest.mark.parametrize("long", [False, True], ids=["wide", "long"])
def test_text_among_numbers_matters_only_in_a_property_that_is_used(save, tmp_path, rng, long):
    X = rng.random((12, 6)).round(4)
    water = (10 + X @ np.arange(6) + rng.normal(0, 0.01, 12)).round(3)
    lots = [f"lot{k}" for k in range(12)]
    spectra = save(rows(["sample", *range(400, 406)], *([lots[k], *X[k]] for k in range(12))))
    lines = list(zip(lots, water, ["<0.1", *X[1:, 0]], strict=True))
    table = rows(["sample", "Water (%)", "lead"], *lines)
    if long:
        results = "".join(f"{a},Water (%),{b}\n{a},lead,{c}\n" for a, b, c in lines)
        table = "sample,analyte,result\n" + results
    files, model = [spectra, "--reference", save(table, "lab.csv")], tmp_path / "a.model"

    run("fit", "pls", *files, "--property", "water", "-o", model)

    assert load_model(model).units == {"Water": "%"}
    assert "has had every one of these" in refusal("update", model, *files, "-o", tmp_path / "b")
    assert "'<0.1' is not a number" in refusal("fit", "pls", *files, "-o", model)
    assert "'<0.1' is not" in refusal("fit", "pls", *files, "--property", "lead", "-o", model)


def test_serial_dates_are_no_property_wherever_they_stand(save):
    table = read_references(save("sample,fat,Time\na,1.5,46082.27\nb,2.5,46082.35\n"))

    assert table.properties == ["fat"]
