"""Real files, against their own headers, their known answers, or another program."""

import csv
import gzip
import re
import sys

import numpy as np
import pytest
import spc_io

from sigmaspec import SigmaspecError, find_plugin, read_references, read_spectra
from sigmaspec.testing import check_reader


@pytest.fixture
def files(data):
    return data / "instrument-files"


def stated(path, label):
    return float(re.search(rf"{label}[=\t] *(\S+)", path.read_text("latin-1"))[1])


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        *((f"jcamp/{n}.jdx", "cm-1") for n in ("dupdec1", "fixdec1", "jtpolys", "jtpolysd")),
        *((f"jcamp/{n}.jdx", "cm-1") for n in ("pacdec1", "sqzdupd1", "xyinc1")),
        ("jcamp/dupinc1.jdx", "nm"),
        ("text/jasco_PbSe_batch_1.txt", "nm"),
    ],
)
def test_a_file_agrees_with_its_header(files, name, unit):
    path = files / name

    spectra = read_spectra(path)

    assert (spectra.values.shape, spectra.unit) == ((1, stated(path, "NPOINTS")), unit)
    assert spectra.axis[[0, -1]] == pytest.approx([stated(path, "FIRSTX"), stated(path, "LASTX")])
    assert spectra.values[0, 0] == pytest.approx(stated(path, "FIRSTY"), rel=1e-4)
    # The MAXY of fixdec1 is below the largest number in its own uncompressed table.
    if b"MAXY" in path.read_bytes() and "fixdec1" not in name:
        assert spectra.values.max() == pytest.approx(stated(path, "MAXY"), rel=1e-4)


def test_two_encodings_of_one_spectrum_agree_despite_a_mistyped_factor(files, caplog):
    plain, packed = (read_spectra(files / "jcamp" / n) for n in ("jtpolys.jdx", "jtpolysd.jdx"))

    np.testing.assert_allclose(packed.values, plain.values, rtol=1e-6)
    assert "in place of the stated 2.388419e-09" in caplog.text


def test_each_block_is_a_sample(files, caplog):
    spectra = read_spectra(files / "jcamp" / "blckpac1.jdx")

    assert [name[-4:] for name in spectra.samples] == ["(t1)", "(t2)", "(t3)", "(t4)", "(t5)"]
    np.testing.assert_array_equal(spectra.axis, np.arange(700, 349, -2))
    # Its writer exchanged FIRSTY and MAXY.
    firsts = [-0.006136, -0.007982, -0.008604, -0.008921, -0.009105]
    np.testing.assert_allclose(spectra.values[:, 0], firsts, atol=1e-6)
    assert "FIRSTY is 0.19" in caplog.text


@pytest.mark.parametrize(
    ("name", "shape"), [("Ft-ir", (1, 1776)), ("nir", (20, 700)), ("s_xy", (1, 512))]
)
def test_spc_agrees_with_spc_io(files, name, shape):
    path = files / "spc" / f"{name}.spc"
    with path.open("rb") as file:
        expected = spc_io.SPC.from_bytes_io(file)

    spectra = read_spectra(path)

    assert spectra.values.shape == shape
    np.testing.assert_allclose(spectra.axis, expected[0].xarray)
    check_reader(find_plugin("readers", "spc")(), path, np.array([s.yarray for s in expected]))


def test_spc_with_an_axis_for_each_spectrum_is_read_one_at_a_time(files):
    path = files / "spc" / "m_xyxy.spc"
    with pytest.raises(SigmaspecError, match=r"512 spectra, each on its own axis.*--read scan="):
        read_spectra(path)
    with path.open("rb") as file:
        expected = spc_io.SPC.from_bytes_io(file)[511]

    spectra = read_spectra(path, scan=512)

    np.testing.assert_allclose([spectra.axis, *spectra.values], [expected.xarray, expected.yarray])


def test_spc_in_the_old_layout_is_a_smooth_spectrum_on_its_stated_axis(files):
    spectra = read_spectra(files / "spc" / "DOERNER.spc")

    assert (spectra.values.shape, *spectra.axis[[0, -1]]) == ((1, 1602), 100, 1800)
    # With the halves of its words in the wrong order it would be noise.
    assert np.corrcoef(spectra.values[0, 1:], spectra.values[0, :-1])[0, 1] > 0.95


@pytest.mark.parametrize(
    ("name", "points", "ends", "extremes"),
    [
        ("BF_lo_01_soil_cal.1", 1716, [3997.3968, 499.6746], [0.104071, 1.466851]),
        ("test_spectra.0", 4819, [7498.2917, 599.9206], [0.020948, 0.586116]),
    ],
)
def test_opus_gives_the_result_that_its_parameters_describe(files, name, points, ends, extremes):
    spectra = read_spectra(files / "opus" / name)

    assert (spectra.values.shape, spectra.unit) == ((1, points), "cm-1")
    assert spectra.axis[[0, -1]] == pytest.approx(ends)
    assert [spectra.values.min(), spectra.values.max()] == pytest.approx(extremes, abs=1e-6)
    check_reader(find_plugin("readers", "opus")(), files / "opus" / name, spectra.values)


def test_another_opus_block_is_read_on_request(files):
    assert read_spectra(files / "opus" / "test_spectra.0", block="rf").values.shape == (1, 4825)


@pytest.mark.parametrize("kept", [0.001, 0.1, 0.5, 0.9])
def test_an_opus_file_that_is_cut_short_is_refused(files, save, kept):
    content = (files / "opus" / "test_spectra.0").read_bytes()

    with pytest.raises(SigmaspecError, match=r"cut\.0"):
        read_spectra(save(content[: int(kept * len(content))], "cut.0"))


@pytest.mark.parametrize(
    ("name", "points", "first", "last"),
    [
        ("bruker_CuPCtS_powder_ATR.dpt", 7259, [3999.21896, -0.0137], [499.54073, 0.32353]),
        ("oceanoptics_OO_comma.txt", 2048, [178.23, 401.471], [884.34, 25.222]),
        ("shimadzu_MoS2_fromCzech2015.txt", 821, [340, 0.1308], [750, 0]),
    ],
)
def test_a_text_export_is_read_from_its_first_line_to_its_last(files, name, points, first, last):
    spectra = read_spectra(files / "text" / name)

    pairs = np.column_stack([spectra.axis, *spectra.values]).tolist()
    assert (len(pairs), pairs[0], pairs[-1]) == (points, first, last)


def test_scans_side_by_side_keep_their_own_axes_and_units(files, caplog):
    path = files / "text" / "cary_filters.csv"
    names, _, *lines = csv.reader(path.read_text("latin-1").split("\n\n")[0].splitlines())

    spectra = read_spectra(path)

    assert spectra.samples == names[:22:2]
    assert spectra.labels["quantity"][:2] == ["Abs", "%T"]
    assert "mixes 2 units" in caplog.text
    assert "left out" not in caplog.text
    for row, values in enumerate(spectra.values):
        pairs = [list(map(float, x[2 * row : 2 * row + 2])) for x in lines if x[2 * row]]
        assert np.column_stack([spectra.axis, values])[np.isfinite(values)].tolist() == pairs
    assert read_spectra(path, scan="550LP").axis[0] == 749.9371338


def test_every_table_of_the_data_sets_agrees_with_the_csv_module(data):
    paths = sorted(data.glob("*/*.csv*"))
    assert len(paths) > 25
    for path in paths:
        with (gzip.open if path.suffix == ".gz" else open)(path, "rt") as file:
            (_, *headings), *rows = csv.reader(file)
        if headings[0][0].isdigit():
            table = read_spectra(path)
            assert table.axis.tolist() == list(map(float, headings))
            columns = range(len(headings))
        else:
            table = read_references(path)
            assert sorted([*table.properties, *table.labels]) == sorted(headings)
            columns = list(map(headings.index, table.properties))
        assert table.samples == [row[0] for row in rows]
        expected = [[float(row[j + 1] or "nan") for j in columns] for row in rows[::7]]
        np.testing.assert_array_equal(table.values[::7], expected, err_msg=str(path))


@pytest.mark.parametrize(
    ("library", "content"),
    [
        ("openpyxl", b"PK\x03\x04xl/"),
        ("brukeropus", b"\n\n\xfe\xfe"),
        ("xlrd", b"\xd0\xcf\x11\xe0"),
        ("pyarrow", b"PAR1\x15\0\x15"),
        ("h5py", b"MATLAB 7.3 MAT-file"),
    ],
)
def test_a_missing_extra_is_named_with_its_command(save, monkeypatch, library, content):
    monkeypatch.setitem(sys.modules, library, None)

    with pytest.raises(SigmaspecError, match=rf"needs {library}.*install 'sigmaspec\[files\]'"):
        read_spectra(save(content))
