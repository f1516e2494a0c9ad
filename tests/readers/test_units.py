"""A property's unit goes from its heading to the results, and is never mixed with another."""

import numpy as np
import pytest

from sigmaspec import References, SigmaspecError, load_model, read_references
from sigmaspec.testing import simulated_dataset
from tests.support.cli import refusal, run, write_table

HEADINGS = {
    "Water (%)": "%", "Water [% w/w]": "% w/w", "Water %": "%", "water_%": "%", "% water": "%",
    "Water, g/kg": "g/kg", "Water / ppm": "ppm", "Water (mg KOH/g)": "mg KOH/g", "water": None,
    "Water (g/(100 g))": "g/(100 g)", "Water mg/L": "mg/L", "Water (°Bx)": "°Bx",
}  # fmt: skip


@pytest.mark.parametrize("heading", HEADINGS)
def test_a_heading_keeps_its_name_and_gives_its_unit(save, heading):
    table = read_references(save(f"sample;{heading};fat\na;1.5;2.5\n"))

    assert (table.properties, table.units.get(heading)) == ([heading, "fat"], HEADINGS[heading])
    assert table.columns(["fat", "water", "ash"]) == [1, 0, None]


def test_a_unit_may_follow_a_remark(save):
    table = read_references(save("sample,Viscosity (40 °C) (cSt)\na,1.5\n"))

    assert list(table.units.values()) == ["cSt"]


def test_a_remark_in_brackets_is_no_unit(save):
    table = read_references(save("sample,Cr (VI),protein (dry)\na,1.5,2.5\n"))

    assert (table.units, table.columns(["Cr", "protein"])) == ({}, [None, None])


def test_an_unknown_unit_is_known_by_standing_where_the_wanted_one_would():
    table = References(np.ones((1, 1)), ["Colour (RBU)"], ["a"])

    for wanted in (["Colour (IU)"], {}), (["Colour"], {"Colour": "IU"}):
        with pytest.raises(SigmaspecError, match="gives Colour in RBU, where IU is wanted"):
            table.columns(*wanted)
    assert table.columns(["Colour"], {"Colour": "RBU"}) == table.columns(["Colour [RBU]"]) == [0]


def test_the_unit_chooses_between_columns_of_one_name():
    table = References(np.ones((1, 2)), ["fat (%)", "fat (g/kg)"], ["a"])

    assert table.columns(["fat"], {"fat": "g/kg"}) == table.columns(["Fat [g/kg]"]) == [1]
    with pytest.raises(SigmaspecError, match="has both"):
        table.columns(["fat"])


def test_units_are_saved_shown_and_checked_by_an_update(tmp_path):
    data, model = simulated_dataset(), tmp_path / "a.model"
    spectra, names = data.spectra, data.spectra.samples
    nir = write_table(tmp_path / "nir.csv", spectra.values, spectra.axis, names)

    def lab(*headings):
        return write_table(tmp_path / "lab.csv", data.references, headings, names)

    chosen = "--property", "water", "--property", "Fat [g/kg]"
    table = lab("Water (%)", "Fat [g/kg]", "ash")
    fitted = run("fit", "pls", nir, "--reference", table, *chosen, "--components", 3, "-o", model)

    assert load_model(model).units == {"Water": "%", "Fat [g/kg]": "g/kg"}
    for shown in (fitted.stdout, run("predict", model, nir).stderr):
        assert "units: Water in %, Fat in g/kg" in shown
    data, names = simulated_dataset(seed=1), [f"new {name}" for name in names]
    write_table(nir, data.spectra.values, spectra.axis, names)
    update = "update", model, nir, "-o", tmp_path / "b.model", "--reference"
    assert "Water in ppm, where % is wanted" in refusal(*update, lab("Water (ppm)", "fat", "ash"))
    run(*update, lab("water", "Fat (g/kg)", "ash"))
    assert load_model(tmp_path / "b.model").units == load_model(model).units
