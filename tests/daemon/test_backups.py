"""Backups, restoring them, and earlier releases' databases."""

import multiprocessing
import os
import shutil
import signal
import sqlite3
from contextlib import closing

import pytest

from sigmaspec import load_model
from sigmaspec_daemon import _schema
from sigmaspec_daemon._history.tables import TABLES
from tests.daemon.sender import Sender
from tests.release.make_files import FILES
from tests.support import cli
from tests.support.monitor import forked_monitor


def contents(path, like=None):
    """Return each table's rows, or only the tables and columns of an earlier answer."""
    with closing(sqlite3.connect(path)) as connection:
        assert connection.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        names = connection.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
        found = {}
        for name in like or [name for (name,) in names]:
            rows = connection.execute(f"SELECT {like[name][0] if like else '*'} FROM {name}")
            found[name] = ", ".join(each[0] for each in rows.description), rows.fetchall()
        return found


@pytest.mark.study
def test_a_backup_under_load_is_restored_after_a_crash_with_its_models(tmp_path, sim, rng):
    (safe := tmp_path / "safe").mkdir()
    model, copy = shutil.copy(sim.path, tmp_path / "live.model"), safe / "copy.db"
    (addresses := tmp_path / "results.db-modbus.csv").write_text("nir,100\n")
    with forked_monitor(tmp_path, {"nir": {"model": model}}) as monitor:
        (sender := Sender(monitor, "nir", sim.draw(rng, 50)[0])).start()
        monitor.wait_for(lambda: len(sender.acknowledged) > 100)
        shutil.copy(sim.other_path, model)
        monitor.wait_for(lambda: len(monitor.column("SELECT DISTINCT model FROM results")) == 2)
        before = len(sender.acknowledged)
        assert "2 models, and is verified" in cli.run("backup", monitor.database, copy).stderr
        assert "stop it first" in cli.refusal("restore", copy, monitor.database)
        after = sender.count
        monitor.wait_for(lambda: len(sender.acknowledged) > after + 100)
        sender.finishing = True
        sender.join()
        monitor.stop(signal.SIGKILL)

        assert list(safe.iterdir()) == [copy] and (tmp_path / "results.db-wal").stat().st_size
        shutil.rmtree(models := tmp_path / "results.db-models")
        addresses.unlink()
        kept = cli.run("restore", copy, monitor.database).stderr.split()[-1]
        saved, restored = contents(copy), contents(monitor.database)
        for table in ("results", "estimates", "spectra"):
            assert restored[table] == saved[table]
        assert before <= len(restored["results"][1]) <= after
        assert len(contents(kept)["results"][1]) == sender.count
        assert {load_model(path).hash for path in models.iterdir()} == {
            sim.model.hash,
            sim.other.hash,
        }
        assert addresses.read_text() == "nir,100\n"
        monitor.start()
        monitor.redial()
        monitor.deliver("nir", sim.steady(rng, 1), run="b")


def test_a_restore_takes_the_records_back_but_not_the_plant(tmp_path, sim, rng):
    tile = {"values": {"c0": 1}, "tolerances": {"c0": 0.02}}
    instruments = {"nir": sim.instrument(checks={"tile": tile}), "other": sim.instrument()}
    (tmp_path / "drop").mkdir()
    cli.write_table(tmp_path / "drop" / "log.csv", sim.draw(rng, 3)[0], sim.axis)
    folder = {"kind": "folder", "path": "drop", "instrument": "filed", "settle_seconds": 0.05}
    copy, gaps = tmp_path / "copy.db", "SELECT instrument, run, first_seq FROM gaps ORDER BY 1, 2"

    def restore(gone):
        monitor.stop()
        if gone:
            monitor.database.unlink()
        said = cli.run("restore", copy, monitor.database).stderr
        monitor.start()
        monitor.redial()
        return said

    with forked_monitor(tmp_path, instruments | {"filed": sim.instrument()}, [folder]) as monitor:
        monitor.wait_for(lambda: monitor.live("filed")[1])
        monitor.tell("nir", "--batch=A")
        for name in instruments:
            monitor.deliver(name, sim.steady(rng, 1))
        cli.run("backup", monitor.database, copy)
        monitor.tell("nir", "maintenance", "--batch=B")
        monitor.deliver("nir", 1.1 * sim.steady(rng, 1), check="tile")
        restore(gone=False)
        monitor.deliver("nir", sim.steady(rng, 1))
        assert monitor.state("nir") == ["bad", "function-check", "check:tile"]
        monitor.tell("nir", "measuring")
        monitor.deliver("nir", sim.steady(rng, 1))
        assert monitor.column("SELECT batch FROM batches ORDER BY 1") == ["A", "B"]

        assert "state, product or batch" in restore(gone=True)
        # The folder source offers its files again.
        monitor.wait_for(lambda: monitor.column(gaps) == ["nir", "other"])
        monitor.deliver("nir", sim.steady(rng, 1))
        monitor.deliver("other", sim.steady(rng, 1), run="b")
        exact, unknown = monitor.query(gaps)
        assert exact == {"instrument": "nir", "run": "a", "first_seq": 1}
        assert unknown["run"].startswith("(all after"), "run 'a' may have gone on, unheard"


@pytest.fixture
def released(tmp_path, request):
    for name in ("results.db", "fleet.model"):
        shutil.copyfile(FILES / getattr(request, "param", "1.0.0") / name, tmp_path / name)
    return tmp_path / "results.db"


def test_nothing_is_overwritten_by_a_slip_or_by_a_damaged_copy(released, tmp_path):
    before, copy = released.read_bytes(), tmp_path / "copy.db"
    assert "1 models" in cli.run("backup", released, copy).stderr
    assert "--overwrite" in cli.refusal("backup", released, copy)
    assert "belongs to" in cli.refusal("backup", released, released, "--overwrite")
    assert "itself" in cli.refusal("restore", released, released)
    assert "not a database" in cli.refusal("restore", tmp_path / "fleet.model", released)
    with copy.open("r+b") as file:
        file.seek(2 * 8192)
        file.write(bytes(8192))
    assert "damaged" in cli.refusal("restore", copy, released)
    assert released.read_bytes() == before
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "copy.db",
        "fleet.model",
        "results.db",
    ]


@pytest.mark.parametrize("released", ["1.0.0", "1.2.0"], indirect=True)
def test_a_backup_from_before_the_upgrade_says_that_the_state_is_lost(released, tmp_path):
    cli.run("backup", released, copy := tmp_path / "copy.db")
    assert "state" not in cli.run("restore", copy, released).stderr.replace(str(tmp_path), "")
    with forked_monitor(tmp_path, {"nir1": {"model": "fleet.model"}}) as monitor:
        monitor.tell("nir1", "maintenance")
    assert "state, product or batch" in cli.run("restore", copy, released).stderr


@pytest.mark.parametrize("released", ["1.0.0", "1.2.0"], indirect=True)
def test_a_released_database_is_read_as_it_is_and_the_same_once_migrated(released):
    def printed():
        commands = [["results", f"--show={table}"] for table in TABLES]
        commands += [["lab"], ["reprocess", released.with_name("fleet.model")]]
        return [cli.run(command, released, *rest).stdout for command, *rest in commands]

    content, tables, before = released.read_bytes(), contents(released), printed()
    assert released.read_bytes() == content
    _schema.connect(released, "rwc").close()
    assert contents(released, tables) == tables and printed() == before


def _die_while_migrating(path, statement):
    def connect(*arguments, **options):
        connection, statements = real(*arguments, **options), iter(range(statement))
        connection.execute("PRAGMA cache_size = 1")
        connection.set_trace_callback(
            lambda _: next(statements, None) is None and os.kill(os.getpid(), signal.SIGKILL)
        )
        return connection

    real, sqlite3.connect = sqlite3.connect, connect
    _schema.connect(path, "rwc").close()


@pytest.mark.study
@pytest.mark.parametrize(
    ("released", "script"), [("1.0.0", 1), ("1.2.0", 2)], indirect=["released"]
)
def test_a_kill_at_any_statement_of_the_migration_loses_nothing(released, script):
    tables, kills = contents(released), 0
    while True:
        arguments = released, kills
        process = multiprocessing.get_context("fork").Process(
            target=_die_while_migrating, args=arguments
        )
        process.start()
        process.join()
        assert contents(released, tables) == tables
        if process.exitcode == 0:
            break
        assert process.exitcode == -signal.SIGKILL
        kills += 1
    assert kills > _schema.MIGRATIONS[script].count(";") - 2
    assert "product, batch" in contents(released)["results"][0]
