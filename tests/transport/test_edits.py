"""Edits and copies are stored and never live, and each ordinary way of writing files stays live.

Every case goes by both roads to a real monitor, whose folder source has no ledger.
"""

import time
from datetime import datetime

import numpy as np
import pytest

from sigmaspec_plugins import InstrumentClient
from tests.transport.bench import append, drop
from tests.transport.roads import DOUBTED, GOOD, ROADS, Roads

NO_VALUE = ["bad", "good"]


class Desk(Roads):
    """Writes files, and waits until just their new rows are stored."""

    def __init__(self, *arguments):
        super().__init__(*arguments, ledger=None)
        self.stored, self._written = [], set()

    def write(self, name, lines, live, state=GOOD):
        drop(self.folder / name, self.header + "".join(lines))
        self.check(lines, live, state)

    def check(self, lines, live, state=GOOD, **by_road):
        self.stored += [line.partition(",")[0] for line in lines if line not in self._written]
        self._written.update(lines)
        for road in ROADS:
            self.expect(" ".join(self.stored), live, by_road.get(road, state), [road])

    def copy(self, old, new, samples, live, state=GOOD):
        drop(self.folder / new, (self.folder / old).read_text())
        self.stored += samples.split()
        self.check([], live, state)

    def begin_batch(self, batch):
        """Return a time stamp within it."""
        for road in ROADS:
            with InstrumentClient(self.monitor.address, road, None, timeout=60) as client:
                client.set_state(batch=batch)
        # A stamp has whole milliseconds, and a file's time may lag by a tick of the system's clock.
        time.sleep(0.1)
        return stamp(time.time())

    def newest(self, column, count=1):
        """Return a column of the latest results, which must be the same by both roads."""
        sql = f"SELECT {column} FROM results WHERE instrument = ? ORDER BY id DESC LIMIT ?"
        watched, forwarded = (self.monitor.column(sql, road, count)[::-1] for road in ROADS)
        assert watched == forwarded
        return watched


@pytest.fixture
def desk(tmp_path, grades):
    return Desk(tmp_path, grades)


def changed(line, change=np.copy, name=None, digits=6):
    sample, *cells = line.split(",")
    values = change(np.array(cells, float))
    return ",".join([name or sample, *(f"{each:.{digits}f}" for each in values)]) + "\n"


def with_spikes(line, *channels):
    return changed(line, lambda x: x + 0.01 * np.isin(np.arange(len(x)), channels))


def stamp(seconds):
    return datetime.fromtimestamp(seconds).isoformat(timespec="milliseconds")


def test_no_edit_of_the_newest_file_is_live_and_each_new_scan_in_it_is(desk):
    first, second, third = map(desk.row, range(3))
    with desk.monitor, desk.forwarding():
        desk.write("now.csv", [first], "s0")
        desk.write("now.csv", [second], "s1")
        for edit in (
            with_spikes(second, 3),
            with_spikes(second, 3, 15, 25, 35),
            relabelled := changed(with_spikes(second, 20), name="relabelled"),
        ):
            desk.write("now.csv", [edit], "s1")
        for edit in (
            scaled := changed(relabelled, lambda x: 1.02 * x + 0.01),
            scaled := changed(scaled, lambda x: 1.02 * x),
            changed(scaled, digits=3),
        ):
            desk.write("now.csv", [edit], "s1", DOUBTED)
        assert desk.newest("flags", 6) == ["repeated superseded"] * 6
        desk.write("now.csv", [third], "s2")
        desk.expect_live_results(3)
    assert not desk.alarms()


def test_a_copy_is_stored_and_never_live_and_a_rename_adds_nothing(desk):
    rows, folder = [desk.row(k) for k in range(5)], desk.folder
    with desk.monitor, desk.forwarding():
        desk.begin_batch("B")
        desk.write("scan1.csv", rows[2:3], "s2")
        desk.write("pair.csv", rows[:2], "s1")
        desk.write("scan2.csv", rows[3:4], "s3")
        desk.copy("pair.csv", "for Ann.csv", "s0 s1", "s3")
        desk.copy("scan1.csv", "kept.csv", "s2", "s3")
        desk.copy("scan2.csv", "scan3.csv", "s3", "s3")
        desk.write("corrected.csv", [with_spikes(rows[2], 7)], "s3")
        # Under the instrument's next name, it may be the newest that there is.
        desk.copy("scan1.csv", "scan4.csv", "s2", "s3", DOUBTED)
        assert desk.newest("flags", 6) == ["repeated superseded"] * 6
        for name in ("pair.csv", "scan1.csv", "kept.csv"):
            (folder / name).rename(folder / f"old {name}")
        (folder / "scan2.csv").touch()
        desk.write("scan5.csv", rows[4:], "s4")
        desk.expect_live_results(4)
    assert desk.monitor.column("SELECT results FROM batches") == [5, 5] and not desk.alarms()


@pytest.mark.study
def test_no_rewrite_of_a_log_is_live_however_often_it_comes(desk):
    rows = [desk.row(k) for k in range(20)]
    with desk.monitor, desk.forwarding():
        desk.write("log.csv", rows[:2], "s1")
        desk.write("log.csv", [rows[0], changed(rows[1], name="relabelled")], "s1")
        for k in (2, 3):
            desk.write("log.csv", [rows[0], rows[k]], "s1", DOUBTED)
        desk.write("log.csv", log := [rows[0], rows[3], rows[4]], "s4")
        # As when a spreadsheet saves it, and then as if other spectra were pasted in.
        for digits in (5, 4):
            log = [changed(line, digits=digits) for line in log]
            desk.write("log.csv", log, "s4", DOUBTED)
        desk.write("log.csv", log := [*log, rows[5]], "s5")
        for k in (6, 10):
            desk.write("log.csv", log := rows[k : k + 4], "s5", DOUBTED)
        desk.write("log.csv", log := [*log, rows[14]], "s14")
        for k in (15, 16):
            desk.write("log.csv", log := [rows[k], *log], "s14", DOUBTED)
        desk.write("log.csv", rows[17:18], "s17")
        desk.expect_live_results(5)
    assert not desk.alarms()


@pytest.mark.study
def test_an_instrument_that_rewrites_its_files_stays_live(desk):
    rows, now = [desk.row(k) for k in range(30)], time.time()
    with desk.monitor, desk.forwarding():
        for k in (0, 3, 6):
            desk.write("replicates.csv", rows[k : k + 3], f"s{k + 2}")
        desk.write("window.csv", rows[9:12], "s11")
        desk.write("window.csv", rows[10:13], "s12")
        desk.write("window.csv", rows[12:15], "s14")
        # Two names in turn. The first time, a person may as well have replaced an old file.
        desk.write("a.csv", rows[15:16], "s15")
        desk.write("b.csv", rows[16:17], "s16")
        desk.write("a.csv", rows[17:18], "s16", DOUBTED)
        desk.write("b.csv", rows[18:19], "s18")
        desk.write("a.csv", rows[19:20], "s19")
        # A name may come again once its file has been cleared away.
        (desk.folder / "b.csv").unlink()
        desk.write("c.csv", rows[24:25], "s24")
        desk.write("b.csv", rows[25:26], "s25")
        # Below a fixed row, only its own time stamp tells a new scan from an edit.
        for k in (21, 22):
            line = changed(rows[k], name=(name := stamp(now + k)))
            desk.write("fixed.csv", [changed(rows[20], name=stamp(now)), line], name)
        desk.write("fixed.csv", [changed(rows[23], name=name)], name, DOUBTED)
    assert not desk.alarms()


@pytest.mark.study
def test_the_bottom_row_of_a_log_with_its_newest_on_top_is_never_live(desk):
    rows, now = [desk.row(k) for k in range(20)], time.time()
    unordered = [changed(rows[k], name=name) for k, name in enumerate(["ash", "oak", "elm"])]
    drop(desk.folder / "found.csv", desk.header + "".join(unordered))
    with desk.monitor, desk.forwarding():
        desk.check(unordered, None, NO_VALUE)
        desk.write("found.csv", log := [changed(rows[3], name="fir"), *unordered], None, NO_VALUE)
        desk.write("found.csv", [changed(rows[4], name="bay"), *log], "bay")
        desk.write("numbered.csv", rows[7:4:-1], "bay", DOUBTED)
        desk.write("numbered.csv", rows[9:4:-1], "s9")
        desk.write("numbered.csv", rows[10:5:-1], "s10")
        desk.write("numbered.csv", [*rows[10:6:-1], rows[11]], "s10")
        stamped = [changed(rows[12 + k], name=stamp(now - k)) for k in range(3)]
        desk.write("stamped.csv", stamped, stamp(now))
        desk.expect_live_results(4)
    assert not desk.alarms()


@pytest.mark.study
def test_what_is_edited_while_the_monitor_is_stopped_is_not_live(desk):
    rows = [desk.row(k) for k in range(20)]
    files = {"a.csv": rows[:1], "b.csv": rows[1:2], "c.csv": rows[2:5], "d.csv": rows[5:8]}
    files |= {"e.csv": rows[8:9], "f.csv": rows[9:10]}
    edits = {
        "a.csv": [with_spikes(rows[0], 3, 13, 23)],
        "b.csv": [changed(rows[1], lambda x: 1.02 * x)],
        "c.csv": [*rows[2:4], changed(rows[10], name="s4")],
        "d.csv": [changed(line, digits=4) for line in rows[5:8]],
        "e.csv": [changed(rows[11], name="s8")],
        "saved as.csv": [with_spikes(rows[9], 30)],
    }
    with desk.monitor, desk.forwarding():
        for name, lines in files.items():
            desk.write(name, lines, lines[-1].partition(",")[0])
        desk.monitor.stop()
        for name, lines in edits.items():
            drop(desk.folder / name, desk.header + "".join(lines))
        desk.monitor.start()
        desk.check([line for lines in edits.values() for line in lines], "s9", NO_VALUE)
        desk.write("f.csv", rows[12:13], "s12")
    assert not desk.alarms()


@pytest.mark.study
def test_a_log_longer_than_a_message_is_followed_to_its_edited_end(desk):
    rows, log = [desk.row(k / 10) for k in range(200)], desk.folder / "log.csv"
    with desk.monitor, desk.forwarding("--max-message-bytes", 20_000):
        desk.write("log.csv", rows[:150], "s14.9")
        append(log, rows[150])
        desk.check(rows[:151], "s15.0")
        for edit, state in ((with_spikes(rows[150], 5), GOOD), (rows[151], DOUBTED)):
            drop(log, desk.header + "".join([*rows[:150], edit]))
            # While the log is sent again from its start, a newer row may be on its way.
            desk.check([edit], "s15.0", state, forwarded=NO_VALUE)
        desk.monitor.restart()
        append(log, "".join(rows[152:]))
        desk.check(rows, "s19.9")
        drop(desk.folder / "long.txt", "No spectra here.\n" * 2000)
        desk.expect_event("long.txt")


@pytest.mark.study
def test_each_row_is_in_the_batch_of_its_own_time_or_column(desk):
    with desk.monitor:
        times = [desk.begin_batch(batch) for batch in "ABC"]
        lines = [changed(desk.row(k), name=each) for k, each in enumerate(times)]
        drop(desk.folder / "stamped.csv", desk.header + "".join(lines))
        with desk.forwarding():
            desk.check(lines, times[-1])
            assert desk.newest("batch", 3) == ["A", "B", "C"]
            desk.header = desk.header.replace(",", ",Batch,", 1)
            desk.write("named.csv", [desk.row(k).replace(",", f",D{k},", 1) for k in (3, 4)], "s4")
            assert desk.newest("batch", 2) == ["D3", "D4"]
        desk.monitor.stop()
        # Rows with no time of their own, in a file that may have been growing for weeks.
        lines = [desk.row(k).replace(",", ",,", 1) for k in (5, 6)]
        drop(desk.folder / "old.csv", desk.header + "".join(lines))
        desk.monitor.start()
        with desk.forwarding():
            desk.check(lines, "s6")
            assert desk.newest("batch", 2) == [None, "C"]
