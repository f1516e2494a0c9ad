import os
import sqlite3
import time
import zlib
from contextlib import closing
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sigmaspec import InstrumentSetup, find_plugin
from sigmaspec_plugins._transport import file_reading, growing_log
from sigmaspec_sender import arrivals
from tests.transport.bench import Bench, append, drop

HEADING = "sample,1100,1102,1104\n"


@pytest.fixture
def log(tmp_path):
    (tmp_path / "in").mkdir()
    return tmp_path / "in" / "log.csv"


@pytest.fixture
def watch(log, source):
    usual = {"path": "in", "instrument": "nir1", "settle_seconds": 0}
    return lambda **settings: source("folder", **usual | settings)


def row(k):
    return f"s{k},{k}.125,2.250,3.375\n"


def samples(bench, count):
    return [m.sample for m in bench.take(count)]


def first_step(content, name):
    with file_reading.temporary_copy(content, name) as path:
        log = growing_log.Log(path, name, len(content), file_reading.FileOptions())
        return (start := log.find_start()) and log.step(start)


def test_a_log_that_never_settles_gives_each_row_as_it_comes(log, watch):
    bench, written = watch(settle_seconds=0.5), 0
    append(log, HEADING)
    deadline = time.monotonic() + 60
    while len(bench.measurements) < 10:
        assert time.monotonic() < deadline
        append(log, row(written))
        written += 1
        bench.idle(0.02)
    assert [m.values[0] for m in bench.take(written)] == [k + 0.125 for k in range(written)]
    assert (bench.events, bench.source.current_faults()) == ([], {})


@pytest.mark.parametrize("place", [0, 1, 5])
def test_a_short_line_is_named_and_holds_up_no_other(log, watch, place):
    rows = [row(k) for k in range(6)]
    rows.insert(place, "torn,1.125\n")
    drop(log, HEADING + "".join(rows))
    bench = watch()
    bench.take(6)
    append(log, "torn,2\n" + HEADING + "\n" + row(6))
    assert samples(bench, 7) == [f"s{k}" for k in range(7)]
    assert [e.detail.partition(" of ")[0] for e in bench.events] == [f"line {place + 2}", "line 9"]


@settings(max_examples=150)
@given(
    marks=st.sampled_from([",.", ";,", "\t.", " ."]),
    label=st.sampled_from([("", ""), ("sample|", "s{}|"), ("time|", "2026-01-01T10:{:02}|")]),
    preamble=st.sampled_from([[], ["# lamp 2"], ["Run 4", ""]]),
    count=st.sampled_from([1, 2, 3, 10]),
    odd=st.lists(st.tuples(st.integers(0, 10), st.integers(0, 6)), max_size=3),
)
@pytest.mark.study
def test_no_torn_line_or_remark_hides_a_row_of_a_log(marks, label, preamble, count, odd):
    def line(first, cells):
        return (first + "|".join(map(str, cells))).replace(".", marks[1]).replace("|", marks[0])

    X, axis = np.random.default_rng(count).random((count, 12)).round(4), np.arange(1100, 1124, 2)
    header, rows = line(label[0], axis), [line(label[1].format(k), x) for k, x in enumerate(X)]
    torn, failed = (line(label[1].format(59), cells) for cells in ([0.5] * 5, ["ERR"] * 12))
    for place, kind in odd:
        lines = [torn, failed, header, "", "lamp changed", "# note 3", "restart at 10:15"]
        rows.insert(place, lines[kind])
    content = "\n".join([*preamble, header, *rows, ""]).encode()
    step = first_step(content, "log.csv")
    np.testing.assert_array_equal(np.vstack([part.values for part in step.parts]), X)
    assert all(np.array_equal(part.axis, axis) for part in step.parts)


def test_rows_whose_first_channel_happens_to_look_like_an_axis_are_rows(log, watch):
    X = np.random.default_rng(0).uniform(0.5, 1, (6, 40)).round(4)
    X[:, 0] = 0.02, 0.01, 0.011, 0.012, 0.013, 0.014
    header, *rows = [",".join(map(str, x)) + "\n" for x in (range(1100, 1180, 2), *X)]
    drop(log, header + "".join(rows[:3]))
    bench = watch()
    for count in range(3, 6):
        bench.take(count)
        append(log, rows[count])
    np.testing.assert_array_equal([m.values for m in bench.take(6)], X)
    assert not bench.events


def test_prose_with_a_few_numbers_is_no_log():
    prose = [f"{'word ' * k}{k} and {k}.5 and {k + 1}\n" for k in range(20)]
    content = "".join([*prose[:9], "a 1 2 3\n", *prose[9:], "b 4 5 6\n", "c 7 8 9\n"]).encode()
    assert first_step(content, "notes.txt") is None


@pytest.mark.parametrize("seen_before", [False, True])
@pytest.mark.parametrize("kept", [1, 2, 9, 15, 16, 17, 19])
@pytest.mark.study
def test_a_cut_line_is_stored_once_and_whole(log, watch, kept, seen_before):
    first, cut = HEADING + row(0), row(1)
    drop(log, first if seen_before else first + cut[:kept])
    bench = watch()
    bench.take(1)
    if seen_before:
        append(log, cut[:kept])
    bench.rescan()
    append(log, cut[kept:] + row(2))
    assert [m.values.tolist() for m in bench.take(3)] == [
        [k + 0.125, 2.25, 3.375] for k in range(3)
    ]
    assert not bench.events


@pytest.mark.parametrize("corner", ["sample", "time"])
def test_rows_below_a_header_with_another_axis_have_that_axis(log, watch, corner):
    rising, falling = f"{corner},1100,1102,1104\n", f"{corner},1104,1102,1100\n"
    drop(log, rising + row(0) + row(1) + falling + row(2) + rising + row(3) + falling)
    bench = watch()
    bench.take(4)
    # The first of these is a spectrum, whatever its name.
    append(log, f"{corner},5.5,1.5,7.5\n" + row(4))
    assert [m.axis[0] for m in bench.take(5)] == [1100, 1100, 1104, 1100, 1104]
    assert [e.detail.partition(" of ")[0] for e in bench.events] == ["line 9"]


@pytest.mark.parametrize("corner", ["", ","])
@pytest.mark.parametrize("at_once", [False, True])
def test_so_have_those_of_a_log_without_names(log, watch, corner, at_once):
    def table(start, *firsts):
        rows = [start + 2 * np.arange(12), *([k, *np.sin(np.arange(11))] for k in firsts)]
        return "".join(corner + ",".join(f"{x:g}" for x in each) + "\n" for each in rows)

    later = table(1101, 2, 3) + corner + "failed," * 11 + "failed\n" + table(1100, 4)
    drop(log, table(1100, 0, 1) + later * at_once)
    bench = watch()
    bench.take(2)
    append(log, later * (not at_once) + table(1099, 5))
    found = [(m.values[0], m.axis[0]) for m in bench.take(6)]
    assert found == [(0, 1100), (1, 1100), (2, 1101), (3, 1101), (4, 1100), (5, 1099)]
    assert [e.detail.partition(" of ")[0] for e in bench.events] == ["line 7"]


@pytest.mark.parametrize(
    ("line", "is_fault"),
    [
        *((line, True) for line in ("s2,ERR,ERR,ERR", "failed,failed,failed,failed", "s2,1.5")),
        *((line, False) for line in ("# a,b,c,d", "finished")),
    ],
)
def test_a_failed_last_row_is_a_fault_and_a_remark_is_not(log, watch, line, is_fault):
    drop(log, HEADING + row(0))
    bench = watch()
    bench.take(1)
    append(log, f"{row(1)}{line}\n")
    bench.take(2)
    bench.rescan()
    bench.until(lambda: bench.source.current_faults() or not is_fault)
    assert (bool(bench.events), bool(bench.source.current_faults())) == (is_fault, is_fault)
    append(log, row(3))
    assert (samples(bench, 3), bench.source.current_faults()) == (["s0", "s1", "s3"], {})


def test_a_writer_that_pauses_inside_lines_is_waited_for(log, watch, monkeypatch):
    """As one that writes in blocks does, whose file never ends in a line break."""
    monkeypatch.setattr(arrivals, "CUT_NUMBER_SECONDS", 0)
    drop(log, HEADING + row(0) + row(1)[:6])
    bench = watch()
    bench.event("unreadable", "line 3")
    append(log, row(1)[6:] + row(2)[:-3])
    bench.take(2)
    bench.rescan()
    append(log, row(2)[-3:] + row(3))
    assert [m.values[-1] for m in bench.take(4)] == [3.375] * 4


def test_a_last_line_that_is_never_ended_is_read_in_the_end(log, watch, monkeypatch):
    monkeypatch.setattr(arrivals, "UNFINISHED_LINE_SECONDS", 0.2)
    drop(log, HEADING + row(0))
    bench = watch()
    bench.take(1)
    append(log, row(1).strip())
    bench.take(2)
    append(log, "\n" + row(2))
    assert samples(bench, 3) == ["s0", "s1", "s2"]


def test_a_writer_that_begins_each_row_with_the_line_break_is_not_a_row_behind(log, watch):
    append(log, HEADING.strip())
    bench = watch()
    for k in range(4):
        append(log, "\n" + row(k).strip())
        assert samples(bench, k + 1)[k:] == [f"s{k}"]


def test_a_row_costs_the_same_however_long_the_log_is(log, watch, monkeypatch):
    monkeypatch.setattr(growing_log, "CHUNK_BYTES", 20_000)
    drop(log, HEADING + "".join(map(row, range(2000))))
    bench = watch(max_file_bytes=1000, ledger="ledger")
    bench.take(1, store=False)
    assert "older rows" in bench.source.current_faults()["nir1"]
    bench.source.close()
    bench = watch(max_file_bytes=1000, ledger="ledger")
    assert samples(bench, 2000) == [f"s{k}" for k in range(2000)]
    assert not bench.source.current_faults()
    bench.source.close()

    sizes, read = [], file_reading.read_spectra
    monkeypatch.setattr(
        file_reading, "read_spectra", lambda path: sizes.append(path.stat().st_size) or read(path)
    )
    append(log, row(2000))
    assert samples(watch(max_file_bytes=1000, ledger="ledger"), 1) == ["s2000"]
    assert 0 < sum(sizes) < 300


def test_a_log_is_named_by_the_same_column_as_the_whole_file(log, watch):
    rows = [f",2026-01-0{k},1,2,{k}\n" for k in range(1, 4)]
    drop(log, ",date,1100,1102,1104\n" + rows[0] + rows[1])
    bench = watch()
    bench.take(2)
    append(log, rows[2] + ",,,,\n")
    assert samples(bench, 3) == ["2026-01-01", "2026-01-02", "2026-01-03"]


FORMS = {
    "plain": (HEADING, "a,1.5,{}.5,3.5\n", "utf-8"),
    "unnamed": ("1100,1102,1104\r\n", "1.5,{}.5,0.5\r\n", "utf-8-sig"),
    "windows": ("Läuf 4\r\n\r\nProbe;1100;1102;1104\r\n", "ä;1,5;{},5;3,5\r\n", "utf-16"),
    "dated": ("# lamp 2\ntime\t1100\t1102\t1104\n", "2026-01-01 10:00\t1.5\t{}.5\t3.5\n", "cp1252"),
}


@settings(max_examples=12)
@given(
    form=st.sampled_from(sorted(FORMS)),
    numbers=st.lists(st.integers(0, 2), min_size=2, max_size=6),
    cuts=st.lists(st.floats(0, 1), max_size=3),
)
@pytest.mark.study
def test_a_log_gives_the_measurements_of_the_finished_file(tmp_path_factory, form, numbers, cuts):
    header, line, encoding = FORMS[form]
    content = (header + "".join(map(line.format, numbers))).encode(encoding)
    begun = len((header + line.format(numbers[0])).encode(encoding))
    ends = sorted(begun + int(cut * (len(content) - begun)) for cut in cuts)

    def measurements(ends):
        folder = tmp_path_factory.mktemp("log")
        (folder / "log.csv").write_bytes(content[: ends[0]])
        source = find_plugin("sources", "folder")(path=".", instrument="nir1", settle_seconds=0)
        with closing(source):
            source.open(folder)
            (bench := Bench(source)).take(1)
            for start, end in zip(ends, [*ends[1:], None], strict=True):
                append(folder / "log.csv", content[start:end])
                bench.rescan()
            return [(m.run, m.values[1]) for m in bench.take(len(numbers))]

    whole = measurements([len(content)])
    assert [value for _, value in whole] == [k + 0.5 for k in numbers]
    assert measurements([begun, *ends]) == whole


def test_a_spectrum_that_is_written_slowly_in_a_column_is_no_log(log, watch):
    bench = watch(settle_seconds=0.1)
    append(log, "nm,absorbance\n")
    for k in range(12):
        append(log, f"{1100 + 2 * k},0.{k}5\n")
        bench.idle(0.03)
    bench.until(lambda: any(len(m.values) == 12 for m in bench.measurements))
    assert all(m.axis[0] == 1100 for m in bench.measurements)


def test_a_file_that_is_rewritten_faster_than_it_settles_is_a_fault_until_it_does(log, watch):
    bench, rows = watch(settle_seconds=0.4), iter(range(10**6))
    fault = bench.until(
        lambda: drop(log, HEADING + row(next(rows))) or bench.source.current_faults()
    )
    assert "log.csv is rewritten before" in fault["nir1"]
    drop(log, HEADING + "last,1,2,3\n")
    bench.until(lambda: [m for m in bench.measurements if m.sample == "last"])
    assert not bench.source.current_faults()


@pytest.mark.parametrize(
    ("tail", "cut"),
    [
        ("a,0.125,0.250,0.3", True),
        ("sample,1.0,2.0,3.0\na,0.125,0.250,0.3", True),
        ("a;0,125;0,250;0,3", True),
        ("a,0.125,0.250,3.75e-0", True),
        ("a,0.125,0.250,0.375", False),
        ("a,0.125,0.25,0.37", False),
        ("a,12,250,3", True),
        ("a,12,250,37", False),
        ("a,0.125,0.250,0.3\n", False),
    ],
)
def test_a_last_number_is_judged_by_those_before_it(tail, cut):
    for encoding in ("utf-8", "utf-16-le", "utf-16-be"):
        assert arrivals.Ending.of(tail.encode(encoding)).looks_cut == cut


def test_a_ledger_of_release_1_0_still_saves_the_work(tmp_path, log, watch):
    drop(log, HEADING + row(0))
    drop(log.with_name("new.csv"), HEADING + row(1))
    with closing(sqlite3.connect(tmp_path / "ledger")) as db, db:
        db.execute(f"PRAGMA application_id = {zlib.crc32(b'sigmaspec ledger') >> 1}")
        db.execute("CREATE TABLE ledger (name BLOB PRIMARY KEY, stamp TEXT, digests TEXT)")
        stamp = arrivals.stamp_of(log.stat()) + " ('nir1', False, {})"
        db.execute("INSERT INTO ledger VALUES (?, ?, '')", (b"log.csv", stamp))
    (m,) = watch(ledger="ledger").take(1)
    # As release 1.0 named it, so that nothing is stored again after an upgrade.
    assert (m.sample, m.run) == ("s1", "new.csv#edfeb4d0ce607dfe")


@pytest.mark.parametrize(
    ("products", "settings", "expected"),
    [
        (["oats"], {}, {"a": None, "b": "oats", "c": "95", "d": "oats", "e": "typo"}),
        (
            ["oats"],
            {"product_subfolders": False, "pattern": "*/*"},
            dict.fromkeys("bde") | {"c": "95"},
        ),
        ([], {"pattern": "**/*"}, dict.fromkeys("abcde")),
    ],
)
def test_a_column_or_else_the_subfolder_names_the_product(log, products, settings, expected):
    files = {
        "a.csv": HEADING + "a,1,2,3\n",
        "oats/b.csv": HEADING + "b,1,2,3\n",
        "oats/c.csv": "sample,Product,1100,1102,1104\nc,95,1,2,3\nd,,1,2,3\n",
        "typo/e.csv": HEADING + "e,1,2,3\n",
    }
    for name, text in files.items():
        (log.parent / name).parent.mkdir(exist_ok=True)
        drop(log.parent / name, text)
    usual = {"path": ".", "instrument": "nir1", "settle_seconds": 0}
    with closing(find_plugin("sources", "folder")(**usual | settings)) as source:
        setup = InstrumentSetup(dict.fromkeys([None, *products], ("water",)))
        source.set_instruments({"nir1": setup}, log.parent)
        source.open(log.parent)
        found = Bench(source).take(len(expected))
    assert {m.sample: m.product for m in found} == expected
    np.testing.assert_array_equal([m.values for m in found], [[1, 2, 3]] * len(expected))


def test_any_row_of_a_table_with_one_for_each_product_may_be_the_newest(log, source):
    def table(*levels):
        rows = (f"s,{name},{level},0.5,0.25\n" for name, level in zip("ab", levels, strict=True))
        drop(log, "sample,product,1100,1102,1104\n" + "".join(rows))

    bench = source("folder", path=str(log.parent), instrument="nir1", settle_seconds=0)
    bench.source.set_instruments({"nir1": InstrumentSetup({"a": (), "b": ()})}, log.parent)
    table(0.1, 0.2)
    bench.take(2)
    table(0.3, 0.2)
    newest = bench.take(3)[2]
    assert (newest.product, newest.history, newest.doubt) == ("a", False, None)


@pytest.mark.parametrize(
    ("lag", "age", "batch"), [(20, 620, None), (20 - 5.5 * 3600, 620, None), (2400, 0, "")]
)
def test_stamps_date_rows_in_any_time_zone_unless_they_disagree_with_the_file(
    log, watch, lag, age, batch
):
    written = int(time.time())
    stamps = (datetime.fromtimestamp(written - lag - ago, UTC).isoformat() for ago in (600, 0))
    log.write_text(HEADING + "".join(f"{each},1,2,3\n" for each in stamps))
    os.utime(log, (written, written))
    first, last = watch().take(2)
    assert (written - first.time, first.batch, last.time) == (age, batch, written)


def test_no_row_of_a_log_is_taken_for_bookkeeping():
    signal = 0.5 + np.random.default_rng(0).random((2, 16))
    scans = {"s1": signal[0], "s2": signal[1], "dark": np.zeros(16), "ramp": np.arange(16)}
    scans |= {"stuck": np.full(16, 65535)}
    lines = [["sample", *range(1100, 1132, 2)], *([name, *y] for name, y in scans.items())]

    for count in (5, 6):
        content = "".join(",".join(map(str, line)) + "\n" for line in lines[:count])
        step = first_step(content.encode(), "log.csv")
        assert [name for part in step.parts for name in part.samples] == list(scans)[: count - 1]
