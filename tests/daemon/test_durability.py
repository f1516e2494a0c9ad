"""Nothing that was acknowledged is lost, whatever happens to the process or its disk."""

import resource
import signal
import sqlite3
import time
from contextlib import closing

import numpy as np
import pytest
import zmq

from tests.daemon.sender import Sender
from tests.support.monitor import PATIENCE, Monitor, forked_monitor, frames, free_address


@pytest.mark.study
def test_every_measurement_is_stored_exactly_once_through_twenty_kills(tmp_path, sim, rng):
    with forked_monitor(tmp_path, {name: sim.instrument() for name in "abc"}) as monitor:
        senders = [Sender(monitor, name, sim.draw(rng, 50)[0]) for name in "abc"]
        for sender in senders:
            sender.start()
        for _ in range(20):
            before = len(senders[0].acknowledged)
            monitor.wait_for(lambda before=before: len(senders[0].acknowledged) > before + 20)
            time.sleep(rng.uniform(0, 0.2))
            monitor.stop(signal.SIGKILL)
            monitor.start()
        for sender in senders:
            sender.finishing = True
            sender.join(PATIENCE)

    assert monitor.column("PRAGMA integrity_check") == ["ok"]
    for sender in senders:
        sql = "SELECT seq, data FROM results JOIN spectra ON result = id WHERE instrument = ?"
        stored = monitor.query(sql + " ORDER BY seq", sender.name)
        assert sorted(sender.acknowledged) == list(range(sender.count))
        assert stored == [
            {"seq": k, "data": sender.values(k).tobytes()} for k in range(sender.count)
        ]
    assert monitor.column("SELECT count(*) FROM predictions") == [3 * sum(s.count for s in senders)]
    assert len(monitor.events("start")) == 21
    assert not monitor.query("SELECT * FROM gaps")


def test_a_gap_across_a_restart_is_logged_only_for_what_is_never_resent(tmp_path, sim, rng):
    X = sim.steady(rng, 10)
    with forked_monitor(tmp_path, {"nir": sim.instrument()}) as monitor:
        monitor.deliver("nir", X[:3])
        monitor.stop(signal.SIGKILL)
        monitor.start()
        # The dead connection may swallow a message.
        while ("nir", "a", 9) not in monitor.acknowledgements():
            monitor.send("nir", X[9:], seqs=[9])
            time.sleep(0.1)
        monitor.deliver("nir", X[3:7], seqs=range(3, 7))
    assert monitor.events("gap") == ["run 'a': missed seq 7 to 8 (2)"]


@pytest.mark.parametrize(
    ("number", "start"), [(signal.SIGTERM, forked_monitor), (signal.SIGINT, Monitor)]
)
def test_a_stop_stores_what_has_been_received(tmp_path, sim, rng, number, start):
    with start(tmp_path, {"nir": sim.instrument()}) as monitor:
        monitor.deliver("nir", sim.steady(rng, 1))
        monitor.send("nir", sim.steady(rng, 600))
        assert monitor.stop(number) == 0
    assert monitor.column("SELECT count(*) FROM results WHERE status != 'rejected'") == [601]
    assert monitor.column("SELECT kind FROM events ORDER BY rowid DESC LIMIT 1") == ["stop"]


def test_a_stop_stores_a_subscriber_s_backlog(tmp_path, sim, rng):
    source = {"kind": "zeromq", "bind": [free_address()]}
    with (
        forked_monitor(tmp_path, {"nir": sim.instrument()}, [source]) as monitor,
        monitor.context.socket(zmq.XPUB) as publisher,
        closing(sqlite3.connect(monitor.database, timeout=PATIENCE)) as other,
    ):
        publisher.connect(source["bind"][0])
        assert publisher.poll(1000 * PATIENCE)
        other.execute("BEGIN IMMEDIATE")
        for seq, x in enumerate(sim.steady(rng, 3000)):
            publisher.send_multipart(frames("nir", seq, x))
        monitor.wait_for(lambda: "alarm: storage" in monitor.log)
        monitor.process.send_signal(signal.SIGTERM)
        other.rollback()
        assert monitor.process.wait(PATIENCE) == 0
    assert monitor.column("SELECT count(*) FROM results WHERE status != 'rejected'") == [3000]


@pytest.fixture
def monitor(tmp_path, sim, awkward):
    settings = {"sinks": [{"kind": "diary"}], "wal_limit_mb": 1}
    process = awkward[0] | {"cwd": tmp_path}
    with forked_monitor(
        tmp_path, {"nir": sim.instrument()}, process=process, **settings
    ) as monitor:
        yield monitor


def blocked_then_whole(monitor, X, release, cause):
    """Send into blocked storage; see an alarm and no false acknowledgement; release it."""
    keys = monitor.send("nir", X)
    monitor.wait_for(lambda: f"alarm: storage: {cause}" in monitor.log, "the alarm")
    diary = monitor.path.with_name("diary.txt")
    monitor.wait_for(lambda: "0 failure [Event" in diary.read_text(), "the sink to hear of it")
    acknowledged = {seq for _, _, seq in monitor.acknowledgements()}
    assert acknowledged <= set(monitor.column("SELECT seq FROM results"))
    assert len(acknowledged) < len(X)

    release()
    monitor.wait(keys)
    assert monitor.column("SELECT seq FROM results ORDER BY seq") == list(range(len(X)))
    monitor.wait_for(lambda: monitor.events("alarm-cleared"))
    assert [detail.split(":")[0] for detail in monitor.events("alarm")] == ["storage"]
    assert monitor.column("SELECT health FROM instruments") == ["good"]
    assert not monitor.query("SELECT * FROM alarms")
    assert monitor.column("PRAGMA integrity_check") == ["ok"]


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux's prlimit")
def test_a_full_disk_holds_senders_back_until_there_is_room(monitor, sim, rng):
    def allow(size):
        resource.prlimit(monitor.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    allow(800_000)
    blocked_then_whole(monitor, sim.steady(rng, 3000), lambda: allow(resource.RLIM_INFINITY), "")


def test_a_locked_database_holds_senders_back_until_it_is_free(monitor, sim, rng):
    with closing(sqlite3.connect(monitor.database, timeout=PATIENCE)) as other:
        other.execute("BEGIN IMMEDIATE")
        blocked_then_whole(monitor, sim.steady(rng, 20), other.rollback, "database is locked")


def test_a_reader_that_never_finishes_cant_make_the_log_grow_without_bound(monitor, sim, rng):
    def release():
        assert monitor.database.with_name("results.db-wal").stat().st_size < 2 * 2**20
        assert monitor.column("SELECT health FROM instruments") == ["failure"]
        reader.rollback()

    with closing(sqlite3.connect(monitor.database)) as reader:
        reader.execute("BEGIN")
        reader.execute("SELECT count(*) FROM results").fetchall()
        blocked_then_whole(monitor, sim.steady(rng, 4000), release, "a reader")


def test_nothing_is_acknowledged_into_a_deleted_database(monitor, sim, rng):
    monitor.database.unlink()
    monitor.send("nir", sim.steady(rng, 1))
    assert monitor.process.wait(PATIENCE) == 1
    assert "moved or deleted" in monitor.log and not monitor.acknowledgements()


def test_raw_values_expire_and_their_results_stay(tmp_path, sim, rng):
    X = sim.steady(rng, 6)
    X[:, 3] = np.nan
    with forked_monitor(tmp_path, {"nir": sim.instrument()}, keep_raw_days=7) as monitor:
        monitor.deliver("nir", X)
        with closing(sqlite3.connect(monitor.database, timeout=PATIENCE)) as other, other:
            other.execute("UPDATE results SET received_at = received_at - (9.5 - seq) * 86400")
        monitor.wait_for(lambda: len(monitor.column("SELECT result FROM spectra")) < 6)
        monitor.deliver("nir", X[:1], seqs=[0])
    for table in ("spectra", "imputations"):
        assert monitor.column(f"SELECT seq FROM results JOIN {table} ON result = id") == [3, 4, 5]
    assert monitor.column("SELECT count(*) FROM predictions") == [18]
