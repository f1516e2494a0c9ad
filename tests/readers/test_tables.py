"""Each form of a table gives what its clean form gives."""

import csv
import gzip
import io

import numpy as np
import openpyxl
import pytest

from sigmaspec import SigmaspecError, read_references, read_spectra

NAMES = ["Mais Süd", "corn02", "blank", "QC high"]
AXIS = [1100, 1102.5, 1105, 1107.5]
PROPERTIES = ["moisture", "oil", "protein", "starch"]
VALUES = np.array(
    [
        [0.7189, 1.42, -0.1307, 12.5],
        [1.2243, np.nan, 0.7794, 0.0559],
        [0.4276, 1.1615, 0.3851, 2e-05],
        [0.2255, 0.3197, 1.1006, 3],
    ]
)
TITLES = [["Corn study, March"], ["Instrument", "NIR 5000"], ["Scans", 32], []]
FOOTER = [[], ["Operator:", "Ann"], ["Exported by LabSoft 3.1"]]


def table(headings, corner="sample"):
    return [[corner, *headings], *([n, *v] for n, v in zip(NAMES, VALUES.tolist(), strict=True))]


def text(rows, delimiter=",", decimal=".", missing="", **dialect):
    def cell(value):
        if isinstance(value, str):
            return value
        return missing if np.isnan(value) else str(value).replace(".", decimal)

    stream = io.StringIO()
    writer = csv.writer(stream, delimiter=delimiter, **{"lineterminator": "\n", **dialect})
    writer.writerows(map(cell, row) for row in rows)
    return stream.getvalue()


def workbook(*sheets):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for place, rows in enumerate(sheets):
        sheet = book.create_sheet(f"run {place}")
        for row in rows:
            sheet.append([None if cell != cell else cell for cell in row])
    book.save(stream)
    return stream.getvalue()


def turned(rows):
    return [list(column) for column in zip(*rows, strict=True)]


def padded(rows):
    return [row + [""] * (5 - len(row)) for row in rows]


MISSING = ["NA", "N/A", "n/a", "NaN", "nan", "-", "?", "null", "None", "#N/A", "#DIV/0!", " "]
FORMS = {
    "clean": text,
    "semicolons": lambda rows: text(rows, ";"),
    "tabs": lambda rows: text(rows, "\t"),
    "bars": lambda rows: text(rows, "|"),
    "spaces": lambda rows: text(rows, " ", missing="NA"),
    "aligned": lambda rows: text(rows, "\t", missing="NA", quoting=csv.QUOTE_ALL).expandtabs(16),
    "space after comma": lambda rows: text(rows).replace(",", ", "),
    "decimal commas": lambda rows: text(rows, ";", ","),
    "decimal commas and tabs": lambda rows: text(rows, "\t", ","),
    "decimal commas and spaces": lambda rows: text(rows, " ", ",", "NA"),
    "quoted decimal commas": lambda rows: text(rows, ",", ","),
    "all quoted": lambda rows: text(rows, quoting=csv.QUOTE_ALL),
    "sep line": lambda rows: "sep=;\n" + text(rows, ";"),
    "byte-order mark": lambda rows: text(rows).encode("utf-8-sig"),
    "utf-16": lambda rows: text(rows, "\t", lineterminator="\r\n").encode("utf-16"),
    "utf-16 with no mark": lambda rows: text(rows).encode("utf-16-be"),
    "code page": lambda rows: text(rows, ";", ",").encode("cp1252"),
    "windows line ends": lambda rows: text(rows, lineterminator="\r\n") + "\x1a",
    "mac line ends": lambda rows: text(rows, lineterminator="\r"),
    "no last line end": lambda rows: text(rows).rstrip(),
    "trailing delimiters": lambda rows: text(rows, lineterminator=",\n"),
    "typographic minus": lambda rows: text(rows).replace("-0.", "−0."),
    "titles": lambda rows: text(TITLES + rows),
    "footer": lambda rows: text(rows + FOOTER),
    "padded titles and footer": lambda rows: text(padded(TITLES + rows + FOOTER), ";", ","),
    "comments": lambda rows: text([["# by Ann"], *rows[:3], ["# lamp changed"], *rows[3:]]),
    "empty rows": lambda rows: text([[], rows[0], [], *rows[1:3], [""] * 5, *rows[3:], []]),
    "total": lambda rows: text([*rows, ["Total", *np.nansum(VALUES, axis=0).round(3)]]),
    "header again": lambda rows: text([*rows[:3], rows[0], *rows[3:]]),
    "gzip": lambda rows: gzip.compress(text(rows).encode()),
    "xlsx": workbook,
    "xlsx with notes": lambda rows: workbook([["About this study"]], TITLES + rows + FOOTER),
    **{f"missing as {w!r}": lambda rows, w=w: text(rows, missing=w) for w in MISSING},
}


@pytest.mark.parametrize("layout", ["rows", "columns"])
@pytest.mark.parametrize("form", FORMS)
def test_spectra_in_any_form_read_as_the_clean_table(save, form, layout):
    rows = table(AXIS) if layout == "rows" else turned(table(AXIS, "Wavelength"))

    spectra = read_spectra(save(FORMS[form](rows)))

    assert (spectra.samples, spectra.axis.tolist()) == (NAMES, AXIS)
    np.testing.assert_array_equal(spectra.values, VALUES)


@pytest.mark.parametrize("form", FORMS)
def test_references_in_any_form_read_as_the_clean_table(save, form):
    references = read_references(save(FORMS[form](table(PROPERTIES))))

    assert (references.samples, references.properties) == (NAMES, PROPERTIES)
    np.testing.assert_array_equal(references.values, VALUES)


@pytest.mark.parametrize(
    ("heading", "unit"),
    [("{} nm", "nm"), ("{}nm", "nm"), ("{} (cm-1)", "cm-1"), ("X{}", None), ("nm_{}", "nm")],
)
def test_headings_give_their_values_and_unit(save, heading, unit):
    spectra = read_spectra(save(text(table([heading.format(value) for value in AXIS]))))

    assert (spectra.axis.tolist(), spectra.unit) == (AXIS, unit)


@pytest.mark.parametrize("first", ["1\u00a0100,0", "1.100,0", "\uff11\uff11\uff10\uff10"])
def test_headings_may_group_thousands_or_have_wide_digits(save, first):
    spectra = read_spectra(save(text(table([first, *AXIS[1:]]), ";", ",")))

    assert spectra.axis.tolist() == AXIS


@pytest.mark.parametrize("corner", ["", "Sample ID", "lot", "Unnamed: 0"])
def test_names_are_found_under_any_heading(save, corner):
    assert read_spectra(save(text(table(AXIS, corner)))).samples == NAMES
    assert read_references(save(text(table(PROPERTIES, corner)))).samples == NAMES


@pytest.mark.parametrize(
    ("rows", "names", "axis"),
    [
        ([row[1:] for row in table(AXIS)], False, AXIS),
        (turned(table(AXIS))[1:], False, AXIS),
        (table(AXIS)[1:], True, [0, 1, 2, 3]),
        (VALUES.tolist(), False, [0, 1, 2, 3]),
        ([AXIS, *table(AXIS)[1:]], True, AXIS),
        ([[i or "", *row] for i, row in enumerate(table(AXIS))], True, AXIS),
        ([[i or "", *row] for i, row in enumerate(turned(table(AXIS, "wavelength")))], True, AXIS),
        ([[*row, "ok"] for row in turned(table(AXIS, "nm"))], True, AXIS),
    ],
    ids=["no names", "columns", "no axis", "neither", "R", "index", "columns, index", "remarks"],
)
def test_names_and_axis_are_both_optional(save, rows, names, axis):
    spectra = read_spectra(save(text(rows)))

    assert spectra.samples == (NAMES if names else [f"(unnamed {i})" for i in (1, 2, 3, 4)])
    assert spectra.axis.tolist() == axis
    np.testing.assert_array_equal(spectra.values, VALUES)


@pytest.mark.parametrize(
    "titles",
    ["", "Date,2024-03-01\n", "Operator,Ann\nNPOINTS,4\n", "A,b\nOperator,Ann\n\n", "nm,Abs\n"],
)
def test_two_columns_are_one_spectrum_named_after_its_file(save, titles):
    spectra = read_spectra(save(titles + text(zip(AXIS, VALUES[0], strict=True)), "corn17.txt"))

    assert (spectra.samples, spectra.axis.tolist()) == (["corn17"], AXIS)
    np.testing.assert_array_equal(spectra.values, VALUES[:1])


def test_text_columns_stand_beside_properties_as_labels(save):
    path = save(
        "date,Sample Name,moisture,remark,oil\n,,%,,mg\n"
        '45352,a,NA,,3.5\n45353,b,10.5,"wet,\nredone",\n45353,c,,lost,\n'
    )

    references = read_references(path)

    assert (references.samples, references.properties) == (["a", "b", "c"], ["moisture", "oil"])
    assert references.labels["remark"] == ["", "wet, redone", "lost"]
    np.testing.assert_array_equal(references.values, [[np.nan, 3.5], [10.5, np.nan], [np.nan] * 2])


@pytest.mark.parametrize("read", [read_spectra, read_references])
@pytest.mark.parametrize("missing", ["", "NaN"])
@pytest.mark.parametrize("corner", ["sample", "lot", ""])
@pytest.mark.parametrize("row", range(4))
def test_a_sample_with_no_values_keeps_its_row(save, read, missing, corner, row):
    rows = table(AXIS if read is read_spectra else PROPERTIES, corner)
    rows[row + 1][1:] = [np.nan] * 4

    result = read(save(text(rows, missing=missing)))

    assert result.samples == NAMES
    assert np.isnan(result.values).all(axis=1).tolist() == [i == row for i in range(4)]


@pytest.mark.parametrize("line", ["zeta", "the third retained sample,,,,", "Total,1,2,3,4"])
def test_a_line_that_is_left_out_below_the_samples_is_named(save, caplog, line):
    assert read_spectra(save(text(table(AXIS)) + line)).samples == NAMES
    assert f"line 6 ({line.split(',')[0]!r}): left out" in caplog.text


@pytest.mark.parametrize(
    "content", ["sample,ca. 1100,1102,1104\na,1,2,3\n", "n/a,1\n1102,2\n1104,3\n"]
)
def test_a_channel_whose_axis_value_is_spoilt_is_named(save, caplog, content):
    assert read_spectra(save(content)).axis.tolist() == [1102, 1104]
    assert "table.csv, line 1" in caplog.text


def test_titles_and_comments_need_no_warning(save, caplog):
    read_spectra(save(text([*TITLES, *table(AXIS), ["# the end"]])))

    assert not caplog.text


BOTH_WAYS = ",250,260,270\n300,1.5,2.5,0.5\n305,4.5,3.5,6.5\n"


@pytest.mark.parametrize(
    ("content", "cause", "option", "first"),
    [
        ("sample\t1\t2\na\t1,234\t987\n", "decimals or thousands", {"decimal": "."}, [1234, 987]),
        ("sample;1;2\na;1.234;987\n", "decimals or thousands", {"decimal": ","}, [1234, 987]),
        ("sample;1;2\na;0,5;1.234\n", "decimal mark ','", {"decimal": ","}, [0.5, 1234]),
        (BOTH_WAYS, "either way", {"layout": "rows"}, [1.5, 2.5, 0.5]),
        (BOTH_WAYS, "either way", {"layout": "columns"}, [1.5, 4.5]),
        ("1,2,4,5\n3,1,6,2\n2,5,1,4\n", "axis or a spectrum", {"header": False}, [1, 2, 4, 5]),
        ("sample,1,2\na,3,sat\nb,4,5\n", "line 2, column 3", {"missing": "sat"}, [3, np.nan]),
        ("lot,Fe,Ti\n17,3,4\n12,5,6\n30,1,2\n", "names or", {"sample_column": "lot"}, [3, 4]),
        ("sample,1,2\n試料、一,3,4\n".encode("cp932"), "encoding", {"encoding": "cp932"}, [3, 4]),
        (workbook(table(AXIS), table(AXIS)[::2]), "sheets", {"sheet": "run 1"}, VALUES[1]),
    ],
    ids=lambda value: next(iter(value)) if isinstance(value, dict) else "",
)
def test_an_ambiguous_file_names_the_option_that_settles_it(save, content, cause, option, first):
    path = save(content)

    with pytest.raises(SigmaspecError, match=rf"{cause}.*--read '?{next(iter(option))}="):
        read_spectra(path)

    np.testing.assert_array_equal(read_spectra(path, **option).values[0], first)


def test_a_guessed_code_page_is_announced(save, caplog):
    path = save("sample,1,2\nЯйця,3,4\n".encode("cp1251"))

    read_spectra(path)

    assert "--read encoding=" in caplog.text
    assert read_spectra(path, encoding="cp1251").samples == ["Яйця"]


def test_a_number_may_stand_for_missing(save):
    spectra = read_spectra(save("sample,1,2,3\na,-999.0,4,0\n"), missing=[-999, 0])

    np.testing.assert_array_equal(spectra.values, [[np.nan, 4, np.nan]])


def test_one_table_may_hold_both_references_and_spectra(save):
    path = save("sample,oil,400,402,404\na,9,1,2,3\n")

    assert read_references(path).values.tolist() == [[9]]
    assert read_spectra(path).values.tolist() == [[1, 2, 3]]


def test_references_may_run_in_columns(save):
    references = read_references(save(text(turned(table(PROPERTIES)))), reference_layout="columns")

    assert (references.samples, references.properties) == (NAMES, PROPERTIES)


@pytest.mark.parametrize(
    ("read", "content", "message"),
    [
        (read_spectra, "", "is empty"),
        (read_spectra, "sample,1100,1102\n", "no samples"),
        (read_spectra, "sample,1,2,3\na1,1,2,3\na2,1,2", "line 3 has 3 cells"),
        (read_spectra, "sample,1,2,3\na,1,2,3\nb,1,2,3,4\n", "line 3 has 5 cells"),
        (read_spectra, "sample,1100,11O2,1104\na,1,2,3\n", "column 3: '11O2'"),
        (read_spectra, "sample,#REF!,1102,1104\na,1,2,3\n", "column 2: '#REF!'"),
        (read_spectra, "sample,1100,1102,1100\na,1,2,3\n", "on the axis twice"),
        (read_spectra, "sample,1 nm,2 nm,3 cm-1\na,1,2,3\n", "several units"),
        (read_spectra, "sample,1,2\na,1,2\n\nsample,3,4\nb,1,2\n", "second table"),
        (read_spectra, "NPOINTS,3\n1100,0.5\n1102,0.6\n", "states 3 points but has 2"),
        (read_spectra, gzip.compress(b"sample,1,2\na,3,4\n")[:-6], "unfinished gzip"),
        (read_spectra, b"\xd0\xcf\x11\xe0" + bytes(99), "save it as .xlsx"),
        (read_spectra, b"\x89PNG" + bytes(range(99)), "is not text"),
        (read_references, "sample,oil\na,1\nb,2\nc,<0.1\n", "line 4, column 2: '<0.1'"),
        (read_references, "sample,oil\na,n.d.\nb,2\nc,3\n", "line 2, column 2: 'n.d.'"),
        (read_references, "sample,oil,oil\na,1,2\n", "2 columns 'oil'"),
        (read_references, "sample,oil\na,inf\nb,2\n", "line 2, column 2: 'inf' is infinite"),
        (read_references, "sample,oil\na,1%\nb,2%\n", "move any unit to the heading"),
        (read_references, "a,1\nb,2\n", "no headings"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_faulty_table_is_refused_with_its_place(save, read, content, message):
    with pytest.raises(SigmaspecError, match=f"table.csv.*{message}"):
        read(save(content))


@pytest.mark.parametrize(
    "option", [{"decimals": ","}, {"layout": "row"}, {"encoding": "latin" * 2}]
)
def test_a_mistyped_option_is_refused(save, option):
    with pytest.raises(SigmaspecError, match=r"option|no encoding"):
        read_spectra(save(text(table(AXIS))), **option)


def test_sample_numbers_that_pass_for_an_axis_are_never_taken_silently(save, caplog):
    path = save("sample,Fe,Ti\n101,5.5,1.2\n103,7.1,0.8\n105,6.2,1.9\n107,5.9,1.1\n")
    read_spectra(path)
    assert "layout=rows" in caplog.text
    assert read_spectra(path, layout="rows").samples == ["101", "103", "105", "107"]
