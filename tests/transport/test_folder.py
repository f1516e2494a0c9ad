import os
import shutil
import signal

import pytest

from sigmaspec import SigmaspecError, find_plugin, testing
from sigmaspec_plugins._transport import file_reading
from sigmaspec_sender import arrivals
from tests.support.cli import run, write_table
from tests.support.monitor import forked_monitor
from tests.transport.bench import drop

AXIS = [1100, 1102, 1104]
HEADING = "sample,1100,1102,1104\n"


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "in").mkdir()
    return tmp_path / "in"


@pytest.fixture
def watch(folder, source):
    usual = {"path": "in", "instrument": "nir1", "settle_seconds": 0}
    return lambda **settings: source("folder", **usual | settings)


def samples(bench, count):
    return [m.sample for m in bench.take(count)]


def test_the_source_keeps_its_contract(tmp_path, folder):
    def send():
        drop(folder / "a.csv", HEADING + "twin,1,2,3\n" * 5)
        return 5

    source = find_plugin("sources", "folder")(path="in", instrument="nir1", settle_seconds=0)
    testing.check_source(source, tmp_path, send)


def test_files_come_oldest_first_with_their_axis_name_and_time(folder, watch):
    for name, time in (("b.csv", 1000), ("a.csv", 2000)):
        (folder / name).write_text("nm,absorbance\n1104,0.3\n1102,0.2\n1100,0.1\n1098,0\n")
        os.utime(folder / name, (time, time))
    first, second = watch().take(2)
    assert [(m.sample, m.time) for m in (first, second)] == [("b", 1000), ("a", 2000)]
    assert (first.instrument, first.unit) == ("nir1", "nm")
    assert dict(zip(first.axis, first.values, strict=True))[1102] == 0.2
    assert first.run != second.run


def test_a_file_that_stops_inside_a_number_is_left_until_it_is_whole(folder, watch, monkeypatch):
    # So that a busy machine can't use up the longer wait.
    monkeypatch.setattr(arrivals, "_UNFINISHED_WAIT", 1000)
    with (folder / "a.csv").open("w") as file:
        print(HEADING + "s0,1,2,3.1", end="", file=file, flush=True)
        drop(folder / "b.csv", HEADING + "marker,1,2,3\n")
        bench = watch(settle_seconds=0.2)
        assert samples(bench, 1) == ["marker"]
        file.write("4159\n")
    assert bench.take(2)[1].values.tolist() == [1, 2, 3.14159]
    assert not bench.events


def test_a_file_that_changes_while_it_is_read_is_read_again(folder, watch, monkeypatch):
    def racing(path, read=file_reading.read_spectra):
        monkeypatch.undo()
        spectra = read(path)
        drop(path, HEADING + "whole,1,2,3\n")
        return spectra

    monkeypatch.setattr(file_reading, "read_spectra", racing)
    drop(folder / "a.csv", HEADING + "torn,1,2,3\n")
    assert samples(watch(), 1) == ["whole"]


def test_a_file_that_grows_or_is_overwritten_gives_only_what_is_new(folder, watch):
    bench = watch()
    for count, rows in enumerate(["a", "ab", "cab", "d"], 1):
        drop(folder / "log.csv", HEADING + "".join(f"{name},1,2,3\n" for name in rows))
        bench.take(count)
    assert samples(bench, 4) == list("abcd")
    assert len({m.run for m in bench.measurements}) == 4


def test_a_ledger_skips_what_was_stored_and_nothing_else(folder, watch):
    drop(folder / "a.csv", HEADING + "stored,1,2,3\n")
    bench = watch(ledger="nir1.ledger")
    bench.take(1)
    drop(folder / "b.csv", HEADING + "interrupted,1,2,3\n")
    interrupted = bench.take(2, store=False)[1]
    bench.source.close()
    drop(folder / "c.csv", HEADING + "meanwhile,1,2,3\n")

    bench = watch(ledger="nir1.ledger")
    assert samples(bench, 2) == ["interrupted", "meanwhile"]
    assert bench.measurements[0].run == interrupted.run


@pytest.mark.parametrize("correction", [{"instrument": "nir2"}, {"matrix": True}])
def test_a_ledger_doesnt_hold_files_back_once_a_setting_is_corrected(folder, watch, correction):
    drop(folder / "a.csv", HEADING + "250,1,2,3\n260,4,5,6\n")
    bench = watch(ledger="ledger", read={"layout": "rows"})
    runs = {m.run for m in bench.take(2)}
    bench.source.close()
    assert watch(ledger="ledger", read={"layout": "rows"}, **correction).take(1)[0].run not in runs


def test_a_killed_monitor_stores_each_file_once_without_a_ledger(tmp_path, folder, rng):
    X = rng.normal(size=(12, 3))
    write_table(tmp_path / "cal.csv", X, AXIS)
    write_table(tmp_path / "lab.csv", 2 * X[:, :1], ["water"])
    fit = "fit pls cal.csv --reference lab.csv --components 1 --instrument nir1 -o m.model"
    run(*fit.split(), cwd=tmp_path)
    write_table(folder / "a.csv", X[:2], AXIS, ["a0", "a1"])
    sources = [{"kind": "folder", "path": "in", "instrument": "nir1", "settle_seconds": 0}]
    with forked_monitor(tmp_path, {"nir1": {"model": "m.model"}}, sources) as monitor:
        monitor.wait_for(lambda: monitor.query("SELECT 1 FROM results"))
        monitor.stop(signal.SIGKILL)
        os.utime(folder / "a.csv", (5, 5))
        write_table(folder / "b.csv", X[:1, ::-1], AXIS[::-1], ["reversed"])
        monitor.start()
        monitor.wait_for(lambda: monitor.query("SELECT 1 FROM results WHERE sample = 'reversed'"))
        stored = monitor.column("SELECT sample FROM results ORDER BY sample")
        # So few numbers may recur by chance, so under the instrument's next name they are live.
        for k, row in enumerate([3, 4, 3]):
            drop(folder / f"c{k}.csv", HEADING + "same,{},{},{}\n".format(*X[row]))
            monitor.wait_for(lambda k=k: len(monitor.query("SELECT 1 FROM results")) == 4 + k)
        assert monitor.column("SELECT last_result FROM instruments") == [6]
    assert stored == ["a0", "a1", "reversed"]
    first, _, last, *_ = monitor.column("SELECT value FROM predictions ORDER BY sample")
    assert last == pytest.approx(first, abs=1e-9)


def test_an_unreadable_file_is_logged_once_kept_and_taken_when_mended(folder, watch):
    contents = {"cut.csv": HEADING + "a,1,2,3\nb,1\n", "empty.csv": "", "big.csv": "1" * 200}
    for name, text in contents.items():
        drop(folder / name, text)
    bench = watch(max_file_bytes=100)
    for name in contents:
        assert bench.event("unreadable", name).instrument == "nir1"
    bench.rescan()
    assert (len(bench.events), bench.measurements) == (3, [])
    assert {path.name: path.read_text() for path in folder.iterdir()} == contents
    drop(folder / "cut.csv", HEADING + "a,1,2,3\nb,1,2,3\n")
    assert samples(bench, 2) == ["a", "b"]


@pytest.mark.parametrize(
    ("name", "text", "age", "is_fault"),
    [
        ("b.CSV", "lamp failure", 0, True),
        ("b.csv", "lamp failure", 100, False),
        ("b.csv", "", 0, False),
        ("b.csv", HEADING, 0, False),
        ("a.txt", "lamp failure", 0, False),
    ],
)
def test_only_a_later_measurement_that_is_unreadable_is_a_fault(
    folder, watch, name, text, age, is_fault
):
    drop(folder / "a.csv", HEADING + "a,1,2,3\n")
    bench = watch()
    (first,) = bench.take(1)
    (folder / "x.tmp").write_text(text)
    os.utime(folder / "x.tmp", (first.time + 1 - age,) * 2)
    (folder / "x.tmp").replace(folder / name)
    bench.event("unreadable", name)
    assert (name in bench.source.current_faults().get("nir1", "")) == is_fault


def test_a_locked_file_is_a_fault_until_it_can_be_read(folder, watch, monkeypatch):
    def locked(path):
        tries.append(path)
        raise SigmaspecError("can't read it") from PermissionError()

    tries, read = [], file_reading.read_spectra
    monkeypatch.setattr(arrivals, "RETRY_SECONDS", 0.05)
    monkeypatch.setattr(file_reading, "read_spectra", locked)
    drop(folder / "a.csv", HEADING + "a,1,2,3\n")
    bench = watch()
    bench.until(lambda: len(tries) > 2)
    assert bench.source.current_faults() == {"nir1": "can't read it"}
    monkeypatch.setattr(file_reading, "read_spectra", read)
    assert (samples(bench, 1), len(bench.events), bench.source.current_faults()) == (["a"], 1, {})


def test_the_pattern_chooses_files_and_temporary_ones_are_passed_over(folder, watch):
    (folder / "day1").mkdir()
    for name in ("a.csv.part", ".a.csv", "~$a.csv", "notes.txt", "day1/\udcff.csv"):
        (folder / name).write_text(HEADING + "found,1,2,3\n")
    os.mkfifo(folder / "pipe.csv")
    bench = watch(pattern="**/*.csv*", ledger="ledger")
    bench.take(1)
    bench.rescan()
    assert [m.run.partition("#")[0] for m in bench.measurements] == [r"day1/\xff.csv"]
    assert not bench.events


def test_a_table_can_be_one_matrix(folder, watch):
    drop(folder / "eem7.csv", ",300,310,320\n250,1,2,3\n260,4,5,6\n")
    (m,) = watch(matrix=True, read={"layout": "rows"}).take(1)
    assert (m.sample, m.values.tolist()) == ("eem7", [[1, 2, 3], [4, 5, 6]])


def test_a_folder_that_goes_away_is_logged_and_watched_when_it_returns(folder, watch):
    bench = watch()
    shutil.rmtree(folder)
    bench.event("source-error", "can't watch")
    folder.mkdir()
    drop(folder / "a.csv", HEADING + "back,1,2,3\n")
    assert samples(bench, 1) == ["back"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"path": "absent"}, "is not a folder"),
        ({"pattern": "../*"}, "inside the folder"),
        ({"read": {"layuot": "rows"}}, "no reading option 'layuot'"),
        ({"ledger": "in/ledger"}, "move it out"),
    ],
)
def test_mistakes_are_named_before_anything_is_read(watch, settings, message):
    with pytest.raises(ValueError, match=message):
        watch(**settings)
