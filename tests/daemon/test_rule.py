"""A value is good only if it is the process's newest, measured by the calibration in force."""

import os
import shutil
import sqlite3
import time
from contextlib import closing
from functools import partial

import numpy as np
import pytest

from sigmaspec import save_model, update_model
from sigmaspec_plugins import InstrumentClient
from tests.support import cli, mixtures
from tests.support.monitor import forked_monitor

FOLDERS = "edited", "fast", "frozen"


@pytest.fixture(scope="module")
def monitor(tmp_path_factory, sim):
    folder = tmp_path_factory.mktemp("rule")
    instruments = {name: sim.instrument() for name in (*FOLDERS, "serviced", "garbled")}
    instruments["biased"] = {"model": shutil.copy(sim.path, folder), "profile": "nir"}
    with forked_monitor(folder, instruments, [watched(folder, name) for name in FOLDERS]) as m:
        yield m


def watched(folder, name):
    (folder / name).mkdir()
    return {"kind": "folder", "path": name, "instrument": name, "settle_seconds": 0.05}


def at(sim, rng, *levels):
    return sim.spectra(rng, np.array([[level, 1, 1] for level in levels]))


def drop(monitor, sim, name, X, samples=None, ahead=0):
    """Put a whole file into a watched folder, dated so many seconds ahead."""
    draft = cli.write_table(monitor.path.with_name("draft.csv"), X, sim.axis, samples)
    os.utime(draft, (time.time() + ahead,) * 2)
    return draft.replace(monitor.path.parent / name)


def stored(monitor, name, count):
    """Wait for so many results, and return their flags."""
    sql = "SELECT flags FROM results WHERE instrument = ? ORDER BY id"
    monitor.wait_for(lambda: len(monitor.column(sql, name)) >= count)
    return monitor.column(sql, name)


def test_a_biased_value_stays_uncertain_when_the_updated_model_is_loaded(monitor, sim, rng):
    X, Y = sim.draw(rng, 12)
    Y[:, 0] -= 0.05
    names, folder = [f"lot {k}" for k in range(12)], monitor.path.parent
    with InstrumentClient(monitor.address, "biased", None, timeout=60) as client:
        for x, name in zip(X, names, strict=True):
            client.send(x, sample=name)
        client.flush()
        lab = cli.write_table(folder / "lab.csv", Y[:, :1], ["c0"], names)
        cli.run("lab", monitor.database, lab)
        monitor.wait_for(lambda: "bias:c0" in monitor.state("biased"))
        old = monitor.live("biased")

        save_model(update_model(sim.model, mixtures.dataset(X, Y), "nir"), folder / "new.model")
        monitor.reload(lambda: (folder / "new.model").replace(folder / "nir.model"))
        assert monitor.state("biased") == ["uncertain", "good"] and monitor.live("biased") == old
        shown = cli.run("results", monitor.database, "--show=health", "--instrument=biased")
        assert "calibration has changed" in cli.rows(shown.stdout)[0]["reason"]
        client.send(at(sim, rng, 1)[0])
    assert monitor.live("biased") == ("good", pytest.approx(0.95, abs=0.015))


@pytest.mark.parametrize("by", ["configuration", "command"])
def test_what_was_measured_in_maintenance_never_becomes_the_process_value(monitor, sim, rng, by):
    def serviced(on):
        if by == "command":
            monitor.tell("serviced", "maintenance" if on else "measuring")
        else:
            changed = monitor.config["instruments"] | {"serviced": sim.instrument(maintenance=on)}
            monitor.reload(partial(monitor.configure, instruments=changed))

    monitor.deliver("serviced", at(sim, rng, 0.9))
    serviced(True)
    monitor.deliver("serviced", at(sim, rng, 1.2))
    assert monitor.state("serviced") == ["uncertain", "function-check"]
    scanned_at = time.time()
    serviced(False)
    assert monitor.live("serviced") == ("uncertain", 0.9)
    # This scan was held up on its way.
    monitor.deliver("serviced", at(sim, rng, 1.2), time=scanned_at)
    assert monitor.live("serviced") == ("uncertain", 0.9)
    assert stored(monitor, "serviced", 3)[-2:] == ["maintenance superseded"] * 2
    monitor.deliver("serviced", at(sim, rng, 1.1))
    assert monitor.live("serviced") == ("good", 1.1)


def test_a_message_that_cant_be_read_may_have_been_the_newest(monitor, sim, rng):
    monitor.deliver("garbled", at(sim, rng, 0.9))
    monitor.dealer.send_multipart([b"garbled", b"{not json", bytes(960)])
    monitor.wait_for(lambda: monitor.live("garbled")[0] != "good")
    monitor.dealer.send_multipart([b"garbled", b"{not json", bytes(960)])
    monitor.deliver("garbled", at(sim, rng, 1.1))
    assert monitor.live("garbled") == ("good", 1.1)


def test_an_edited_or_rotated_log_brings_no_old_row_back(monitor, sim, rng):
    X, samples = at(sim, rng, 0.8, 0.9, 1.0, 1.1), list("abcd")
    drop(monitor, sim, "edited/log.csv", X, samples)
    assert stored(monitor, "edited", 4) == ["superseded"] * 3 + [None]
    X[0] = at(sim, rng, 1.2)
    log = drop(monitor, sim, "edited/log.csv", X, samples)
    assert stored(monitor, "edited", 5)[4:] == ["in-doubt superseded"]
    assert monitor.live("edited") == ("good", 1.1)

    log.rename(log.with_name("log.1.csv"))
    drop(monitor, sim, "edited/next.csv", at(sim, rng, 0.95), ahead=0.5)
    monitor.wait_for(lambda: monitor.live("edited") == ("good", 0.95))
    assert len(stored(monitor, "edited", 6)) == 6 and monitor.state("edited") == ["good", "good"]


def test_under_a_fast_clock_an_older_file_is_never_good(monitor, sim, rng):
    older = drop(monitor, sim, "fast/1.csv", at(sim, rng, 0.8), ahead=3000)
    drop(monitor, sim, "fast/2.csv", at(sim, rng, 1.1), ahead=3600)
    stored(monitor, "fast", 2)
    older.rename(older.with_name("renamed.csv"))
    # Files are read in the order of their times, so this one shows that the other has been.
    drop(monitor, sim, "fast/3.csv", at(sim, rng, 1.2), ahead=3700)
    monitor.wait_for(lambda: monitor.live("fast") == ("good", 1.2))
    drop(monitor, sim, "fast/never seen.csv", at(sim, rng, 0.9), ahead=3300)
    assert len(stored(monitor, "fast", 4)) == 4 and monitor.live("fast")[0] == "uncertain"


def test_an_instrument_that_writes_one_spectrum_again_and_again_is_still_frozen(monitor, sim, rng):
    X = at(sim, rng, 1)
    for k in range(6):
        drop(monitor, sim, f"frozen/{'abcdef'[k]}.csv", X, ahead=k / 100)
    assert stored(monitor, "frozen", 6) == [None, *["repeated superseded"] * 5]
    assert monitor.state("frozen") == ["bad", "failure", "frozen"]


def test_a_row_that_has_expired_is_still_known(tmp_path, sim, rng):
    X, sources = at(sim, rng, 0.8, 1.1), [watched(tmp_path, "nir")]
    with forked_monitor(tmp_path, {"nir": sim.instrument()}, sources, keep_results_days=1e-9) as m:
        old = drop(m, sim, "nir/old.csv", X[:1])
        drop(m, sim, "nir/new.csv", X[1:], ahead=0.1)
        m.wait_for(lambda: m.column("SELECT id FROM results") == [2])
        old.touch()
        drop(m, sim, "nir/last.csv", at(sim, rng, 0.9), ahead=0.5)
        m.wait_for(lambda: m.live("nir") == ("good", 0.9))
        assert m.column("SELECT last_result FROM instruments") == [3]


def test_a_file_that_an_earlier_release_stored_is_known_under_any_name(tmp_path, sim, rng):
    with forked_monitor(tmp_path, {"nir": sim.instrument()}, [watched(tmp_path, "nir")]) as m:
        old = drop(m, sim, "nir/old.csv", at(sim, rng, 0.8))
        log = drop(m, sim, "nir/log.csv", at(sim, rng, *[1] * 20), [f"s{k}" for k in range(20)])
        stored(m, "nir", 21)
        m.stop()
        # As the migration leaves it.
        with closing(sqlite3.connect(m.database)) as db:
            db.executescript(
                "DELETE FROM fingerprints; UPDATE progress SET before_fingerprints = 21"
            )
        shutil.copy(old.rename(old.with_name("renamed.csv")), old.with_name("copy.csv"))
        log.rename(log.with_name("log.1.csv")).touch()
        drop(m, sim, "nir/new.csv", at(sim, rng, 1.1), ahead=0.5)
        m.start()
        m.wait_for(lambda: m.live("nir") == ("good", 1.1))
        assert stored(m, "nir", 23)[21:] == ["repeated superseded", None]
