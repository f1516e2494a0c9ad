"""At every step, the folder source and the forwarder give the same results and alarms."""

import os
import time

import pytest

from tests.support.cli import run
from tests.transport.bench import append, drop
from tests.transport.roads import FAILED, ROADS, Roads


@pytest.fixture
def roads(tmp_path, grades):
    return Roads(tmp_path, grades)


def test_only_the_newest_row_of_a_log_is_ever_live(roads):
    log, rows = roads.folder / "log.csv", [roads.row(k) for k in range(10)]
    # Both parts of a rotated log exist already.
    drop(roads.folder / "log.csv.2", roads.header + roads.row(20) + roads.row(21))
    os.utime(roads.folder / "log.csv.2", (time.time() - 1,) * 2)
    # The later one has a short line, and ends in mid-row as a buffered writer's does.
    drop(
        log,
        roads.header + "".join(rows[:2]) + rows[9][:99] + "\n" + "".join(rows[2:4]) + rows[4][:99],
    )
    with roads.monitor, roads.forwarding():
        roads.expect("s20 s21 s0 s1 s2 s3", "s3")
        roads.expect_event("line 4 of log.csv")
        append(log, rows[4][99:] + rows[5][:-4])
        roads.expect("s20 s21 s0 s1 s2 s3 s4", "s4")
        append(log, rows[5][-4:])
        roads.expect(stored := "s20 s21 s0 s1 s2 s3 s4 s5", "s5")

        drop(log, log.read_text().replace(rows[0], roads.row(40)))
        roads.expect(stored := f"{stored} s40", "s5")
        log.rename(roads.folder / "log.1.csv")
        drop(log, roads.header)
        roads.expect_event("log.csv holds no samples")
        append(log, rows[6])
        roads.expect(f"{stored} s6", "s6")
        roads.expect_live_results(4)
    assert not roads.alarms()
    sql = "SELECT value FROM predictions WHERE property = 'c0' AND sample = 's5'"
    assert roads.monitor.column(sql) == pytest.approx([0.85] * 2, abs=0.004)


def test_files_are_known_under_any_name_and_reports_are_passed_over(roads):
    folder = roads.folder
    with roads.monitor:
        with roads.forwarding():
            # One is named after its file, and one has the same name inside.
            drop(folder / "first.csv", roads.column(0))
            roads.expect("first", "first")
            drop(folder / "s1.csv", roads.header + roads.row(1))
            roads.expect("first s1", "s1")
            drop(folder / "newest.csv", roads.column(2))
            roads.expect(stored := "first s1 newest", "newest")

            for name in ("first.csv", "s1.csv"):
                (folder / name).rename(folder / f"old-{name}")
            drop(folder / "words.txt", "Lamp changed.\nAll is well.\n")
            drop(folder / "numbers.txt", "sample,protein,water,fat\nlot7,12.1,10.4,3.9\n")
            roads.expect_event("words.txt")
            roads.expect_event("numbers.txt")
            drop(folder / "tile1.csv", roads.column(30))
            roads.expect(stored := f"{stored} tile1", "newest")

        for ledger in roads.root.glob("spool.ledger*"):
            ledger.unlink()
        for report in folder.glob("*.txt"):
            report.unlink()
        with roads.forwarding("--product", "rye"):
            drop(folder / "last.csv", roads.column(3))
            roads.expect(f"{stored} last", "last")
            roads.expect_live_results(4)
    assert not roads.alarms() and not roads.monitor.events("conflict")
    sql = "SELECT check_sample FROM results WHERE sample = ?"
    assert roads.monitor.column(sql, "tile1") == ["tile"] * 2


def test_a_fault_on_the_way_leaves_no_old_value_good(tmp_path, grades):
    roads = Roads(tmp_path, grades, settle=0.3)
    folder = roads.folder
    with roads.monitor, roads.forwarding():
        drop(folder / "a.csv", roads.header + "".join(map(roads.row, range(3))) + "s3,0.5\n")
        roads.expect(stored := "s0 s1 s2", None, FAILED)
        drop(folder / "b.csv", roads.column(4))
        roads.expect(stored := f"{stored} b", "b")
        drop(folder / "c.csv", "lamp failure\n")
        roads.expect(stored, "b", FAILED)
        drop(folder / "d.csv", roads.column(5))
        roads.expect(stored := f"{stored} d", "d")

        def rewritten_without_end():
            drop(folder / "busy.csv", "nm,absorbance\n")
            return all(roads.monitor.state(road) == FAILED for road in ROADS)

        roads.monitor.wait_for(rewritten_without_end)
        roads.expect_event("busy.csv is rewritten before")
        (folder / "busy.csv").unlink()
        roads.expect(stored, "d", ["bad", "good"])

        drop(folder / "e.csv", roads.column(6))
        roads.expect(stored := f"{stored} e", "e")
        (folder / "f.csv.lock").touch()
        drop(folder / "f.csv", roads.column(7))
        roads.expect(stored, "e", FAILED, roads=["forwarded"])
        (folder / "f.csv.lock").unlink()
        roads.expect(stored := f"{stored} f", "f")

        folder.rename(tmp_path / "away")
        roads.expect(stored, "f", FAILED)
        (tmp_path / "away").rename(folder)
        roads.expect(stored, "f", ["bad", "good"])


@pytest.mark.study
def test_a_log_that_never_settles_is_followed(tmp_path, grades):
    roads, written = Roads(tmp_path, grades, settle=0.5), []
    append(log := roads.folder / "log.csv", roads.header)

    def both_have_rows():
        append(log, roads.row(len(written)))
        written.append(f"s{len(written)}")
        return all(roads.shown(road)[0] for road in ROADS)

    with roads.monitor, roads.forwarding():
        roads.monitor.wait_for(both_have_rows)
        samples = sorted(written)
        roads.monitor.wait_for(
            lambda: all(roads.shown(r)[:2] == (samples, written[-1:]) for r in ROADS)
        )


@pytest.mark.study
def test_files_that_a_restore_loses_are_gaps_until_they_are_read_again(roads):
    monitor, copy = roads.monitor, roads.root / "copy.db"
    with monitor, roads.forwarding():
        drop(roads.folder / "a.csv", roads.column(0))
        roads.expect("a", "a")
        run("backup", monitor.database, copy)
        drop(roads.folder / "b.csv", roads.column(1))
        roads.expect("a b", "b")
        monitor.stop()
        assert "are missing" in run("restore", copy, monitor.database).stderr
        assert [each[:5] for each in monitor.column("SELECT run FROM gaps")] == ["b.csv"] * 2
        monitor.start()
        drop(roads.folder / "c.csv", roads.column(2))
        roads.expect("a b c", "c")
        assert not monitor.query("SELECT * FROM gaps")
