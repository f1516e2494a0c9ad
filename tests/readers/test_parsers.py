"""What is written comes back, and what is damaged ends in our own error."""

import io
import itertools
import re
import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from sigmaspec import SigmaspecError, find_plugin, read_references, read_spectra, write_csv
from sigmaspec.testing import check_reader


def lettered(value, positive, negative=""):
    digits = str(abs(value))
    return (negative if value < 0 else positive)[int(digits[0])] + digits[1:]


def jcamp_line(values, form):
    """Encode ordinates as McDonald and Wilks (1988) describe."""
    if form in ("AFFN", "PAC"):
        return "".join(f" {v}" if form == "AFFN" else f"{v:+}" for v in values)
    tokens = [lettered(value, "@ABCDEFGHI", "@abcdefghi") for value in values]
    if "DIF" in form:
        tokens[1:] = [lettered(d, "%JKLMNOPQR", "%jklmnopqr") for d in np.diff(values)]
    if "DUP" in form:
        runs = [(token, len(list(run))) for token, run in itertools.groupby(tokens)]
        tokens = [token + lettered(n, " STUVWXYZs") * (n > 1) for token, n in runs]
    return "".join(tokens)


def jcamp(values, form="DIFDUP", width=5, title="corn"):
    # In difference form a line begins with the last point of the line before.
    overlap = "DIF" in form
    lines = [
        f"{1000 + 2 * i}{jcamp_line(values[i : i + width + overlap], form)}"
        for i in range(0, len(values), width)
    ]
    return "\n".join([
        f"##TITLE={title}", "##JCAMP-DX=4.24", "##XUNITS=NANOMETERS", "##YFACTOR=0.25 $$ exact",
        "##FIRSTX=1000", f"##LASTX={998 + 2 * len(values)}", f"##NPOINTS={len(values)}",
        "##XYDATA=(X++(Y..Y))", *lines, "##END=\n",
    ])  # fmt: skip


def spc(values, kind="<i4", old=False, listed=False):
    """Write whole numbers as Galactic's SPC.H describes, on the axis 1000, 1002 and so on."""
    traces, count = values.shape
    exponent = {"<i4": 32, "<i2": 16, "<f4": -128}[kind]
    flags = (kind == "<i2") + 4 * (traces > 1) + 128 * listed
    ends = 1000, 998 + 2 * count
    if old:
        head = struct.pack("<BBhfffBB", flags, 0x4D, exponent, count, *ends, 3, 2).ljust(224, b"\0")
    else:
        head = struct.pack("<BBxbIddIBB", flags, 0x4B, exponent, count, *ends, traces, 3, 2)
        head = head.ljust(512, b"\0") + listed * np.linspace(*ends, count).astype("<f4").tobytes()
    data = values.astype(kind)
    if old and kind == "<i4":
        data = data.view("<i2").reshape(traces, -1, 2)[..., ::-1]
    return head + b"".join(struct.pack("<xb30x", exponent) + row.tobytes() for row in data)


ORDINATES = st.lists(
    st.tuples(st.integers(-(10**9), 10**9) | st.integers(-59, 59), st.sampled_from([1, 1, 2, 13])),
    min_size=1,
    max_size=12,
).map(lambda runs: [value for value, count in runs for _ in range(count)])
Y = [10, 12, 14, 16, 15, 15, 15, -3, 40, 41, 7, 8]


@pytest.mark.parametrize("form", ["AFFN", "PAC", "SQZ", "SQZDUP", "DIF", "DIFDUP"])
@given(values=ORDINATES, width=st.integers(1, 20))
def test_jcamp_round_trips_in_every_compression(save, form, values, width):
    spectra = read_spectra(save(jcamp(values, form, width)))

    assert (4 * spectra.values).tolist() == [values]
    np.testing.assert_allclose(spectra.axis, 1000 + 2 * np.arange(len(values)))


def test_jcamp_decodes_a_table_worked_by_hand(save):
    content = jcamp(list(range(10)), width=10).replace("@Js", "AJT%jX")
    expected = np.array([[1, 2, 3, 3, 2, 1, 0, -1, -2, -3]]) / 4

    check_reader(find_plugin("readers", "jcamp")(), save(content), expected)


def test_jcamp_pairs_exponents_and_gaps(save):
    head = jcamp([0, 0, 0]).partition("##XYDATA")[0]
    pairs = head + "##XYPOINTS=(XY..XY)\n1000,4;1001.5,?\n1004, -8E1\n##END="
    plain = head + "##XYDATA=(X++(Y..Y))\n1000 .4E1 ? -8.0e+01\n##END="

    for content, middle in ((pairs, 1001.5), (plain, 1002)):
        spectra = read_spectra(save(content))
        np.testing.assert_array_equal(spectra.axis, [1000, middle, 1004])
        np.testing.assert_array_equal(spectra.values, [[1, np.nan, -20]])


def test_jcamp_blocks_are_samples_and_are_counted(save):
    blocks = jcamp(Y, title="a") + jcamp(Y[::-1], "PAC", title="b")

    spectra = read_spectra(save(f"##TITLE=run\n##BLOCKS=2\n{blocks}##END="))

    assert (spectra.samples, (4 * spectra.values).tolist()) == (["a", "b"], [Y, Y[::-1]])
    with pytest.raises(SigmaspecError, match="states 4 blocks but has 2"):
        read_spectra(save(f"##TITLE=run\n##BLOCKS=4\n{blocks}##END="))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("A0KU", "A0LU", "line 10: its check value is 15 where 18 is due"),
        ("1010A", "1016A", "line 10: it begins at 1016 where 1010 is due"),
        ("NPOINTS=12", "NPOINTS=13", "NPOINTS is 13, but 12 points follow"),
        ("A0KU", "A0Ks999999999", "more points than NPOINTS"),
        ("##END=", "", "cut short"),
    ],
)
def test_jcamp_is_held_to_its_own_checks(save, old, new, message):
    with pytest.raises(SigmaspecError, match=message):
        read_spectra(save(jcamp(Y).replace(old, new)))


@given(
    values=arrays(
        int, st.tuples(st.integers(1, 3), st.integers(1, 9)), elements=st.integers(-32768, 32767)
    ),
    kind=st.sampled_from(["<i4", "<i2", "<f4"]),
    layout=st.sampled_from([{}, {"old": True}, {"listed": True}]),
)
def test_spc_round_trips_in_every_layout(save, values, kind, layout):
    values = values * (1 if kind == "<i2" else 257)

    spectra = read_spectra(save(spc(values, kind, **layout), "a.spc"))

    np.testing.assert_array_equal(spectra.values, values)
    assert (spectra.unit, *spectra.axis) == ("nm", *range(1000, 1000 + 2 * values.shape[1], 2))


NAMES = st.text("ab17 ,;|\"'=+-@#.:é試", min_size=1, max_size=6).map(str.strip)
NAMES = NAMES.filter(lambda name: name.strip(',"'))
CELLS = st.floats(-1e300, 1e300) | st.integers(-2000, 2000) | st.just(np.nan)


@settings(max_examples=80)
@given(data=st.data(), rows=st.integers(1, 5), columns=st.integers(1, 5), spectra=st.booleans())
def test_the_plain_table_round_trips_whatever_its_names(save, data, rows, columns, spectra):
    values = data.draw(arrays(float, (rows, columns), elements=CELLS))
    names = data.draw(st.lists(NAMES, min_size=rows, max_size=rows))
    # Only values tell a sample from a note that is worded like one.
    needed = [not i or bool(re.search("[:=]$| |^#", name)) for i, name in enumerate(names)]
    values[needed] = np.nan_to_num(values[needed])
    headings = [1100, 1102.5, 1105, 1e4, 12345.678] if spectra else list("uvwyz")
    stream = io.StringIO()
    lines = ([name, *row] for name, row in zip(names, values.tolist(), strict=True))
    write_csv(stream, ["sample", *headings[:columns]], lines)

    table = (read_spectra if spectra else read_references)(save(stream.getvalue()))

    assert table.samples == names
    assert list(table.axis if spectra else table.properties) == headings[:columns]
    np.testing.assert_array_equal(table.values, values)


SOUND = {
    "rows.csv": b'Title\nsample;1100 nm;1102 nm;1104 nm\na;0,5;1,5;NA\n"b c";2,5;3;4\n\nEnd\n',
    "columns.txt": b"XUNITS\tnm\nnm a b\n1100 0.5 1\n1102 0.6 2\n1104 0.7 3\n",
    "lab.csv": b"sample,oil,remark\na,1.5,ok\nb,,redo\nc,3,\n",
    "a.jdx": jcamp(Y).encode(),
    "a.spc": spc(np.array([Y, Y]), listed=True),
    "old.spc": spc(np.array([Y]), old=True),
}
PIECES = st.binary(max_size=3) | st.sampled_from([*b'\n , ; \t " # ## = - . e 9 1e999'.split(b" ")])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SOUND)
@given(edits=st.lists(st.tuples(st.integers(0, 999), st.integers(0, 9), PIECES), max_size=4))
def test_damage_ends_in_a_table_or_in_an_error_that_a_parser_meant(save, name, edits):
    content = bytearray(SOUND[name])
    for place, length, piece in edits:
        # Most of an SPC header is unused.
        start = place % (32 if "spc" in name and place % 2 else len(content))
        content[start : start + (len(piece) if "spc" in name and length else length)] = piece
    try:
        table = (read_references if name == "lab.csv" else read_spectra)(save(content, name))
    except SigmaspecError as error:
        assert error.__cause__ is None
        assert name in str(error)
        assert "\n" not in str(error)
    else:
        assert len(table.samples) == len(table.values) > 0


@pytest.mark.parametrize("name", ["a.jdx", "a.spc"])
def test_a_file_that_states_its_size_is_refused_wherever_it_is_cut(save, name):
    for length in range(60, len(SOUND[name]) - 2, 3):
        with pytest.raises(SigmaspecError):
            read_spectra(save(SOUND[name][:length], name))


@pytest.mark.parametrize(
    "table",
    ["XYPOINTS=(XY..XY)\n1000,5, 4,5\n1002,5, -8,25", "XYDATA=(X++(Y..Y))\n1000,5 4,5 -8,25"],
)
def test_jcamp_may_have_decimal_commas(save, table):
    head = "##TITLE=a\n##JCAMP-DX=5\n##FIRSTX=1000,5\n##LASTX=1002,5\n##NPOINTS=2\n"

    spectra = read_spectra(save(f"{head}##{table}\n##END="))

    assert (spectra.axis.tolist(), spectra.values.tolist()) == ([1000.5, 1002.5], [[4.5, -8.25]])
