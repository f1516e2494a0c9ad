"""Plant mishaps between the client or a folder and the real monitor. None may lose anything."""

import select
import socket
import sqlite3
import sys
import threading
import time
from contextlib import ExitStack, closing, contextmanager

import numpy as np
import pytest
import zmq

from sigmaspec import SigmaspecError
from sigmaspec_plugins import InstrumentClient
from sigmaspec_sender import sender_thread
from tests.support.monitor import Monitor, forked_monitor, frames, free_address
from tests.transport.bench import append, curve_socket, drop

# Windows' default event loop can't watch sockets, and tornado is seldom there.
AS_ON_WINDOWS = """
import asyncio, sys
def unsupported(*_): raise NotImplementedError
asyncio.SelectorEventLoop.add_reader, sys.modules["tornado"] = unsupported, None
from sigmaspec._cli import main
main()
"""


@pytest.fixture(scope="module")
def monitor(tmp_path_factory, grades):
    folder = tmp_path_factory.mktemp("mishaps")
    for name in ("in", "long", "short", "torn"):
        (folder / name).mkdir()
    short = {"max_file_bytes": 2000}
    small = {"max_message_bytes": 2**20, "queue_bytes": 2**22}
    oats = {"model": grades.models["oats"], "profile": "nir1"}
    sources = [
        {"kind": "zeromq-acked", "bind": free_address(), "max_message_bytes": 1000},
        {"kind": "folder", "path": "in", "instrument": "log", "settle_seconds": 0.02},
        {"kind": "folder", "path": "long", "instrument": "long", "settle_seconds": 0.02} | short,
        {"kind": "folder", "path": "short", "instrument": "short", "settle_seconds": 0.02},
        {"kind": "folder", "path": "torn", "instrument": "torn", "settle_seconds": 0.02},
        {"kind": "zeromq-acked", "bind": free_address()} | small,
    ]
    names = "large", "cut-off", "log", "long", "flood", "milliseconds", "short", "torn"
    with forked_monitor(folder, dict.fromkeys(names, oats), sources) as monitor:
        yield monitor


def amounts(monitor, instrument):
    query = "SELECT value FROM predictions WHERE property = 'c0' AND instrument = ? ORDER BY value"
    return monitor.column(query, instrument)


def log_lines(grades, amounts):
    lines = [",".join(["sample", *map(str, grades.axis)])]
    for k, spectrum in enumerate(grades.spectra("oats", amounts)):
        lines.append(",".join([f"s{k}", *(f"{each:.6f}" for each in spectrum)]))
    return lines


@contextmanager
def losing_the_first_link(address):
    """Yield an address that leads there, and an event that silences its first connection."""
    silenced, done = threading.Event(), threading.Event()

    def relay():
        peers, first = {}, []
        while not done.is_set():
            live = [each for each in peers if not (silenced.is_set() and each in first)]
            for each in select.select([listener, *live], [], [], 0.02)[0]:
                if each is listener:
                    far = socket.create_connection(("127.0.0.1", int(address.rpartition(":")[2])))
                    near, far = map(stack.enter_context, (listener.accept()[0], far))
                    peers, first = peers | {near: far, far: near}, first or [near, far]
                elif silenced.is_set() and each in first:
                    continue
                elif content := each.recv(65536):
                    peers[each].sendall(content)
                else:
                    del peers[each]

    with ExitStack() as stack:
        listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        (thread := threading.Thread(target=relay)).start()
        try:
            yield f"tcp://127.0.0.1:{listener.getsockname()[1]}", silenced
        finally:
            done.set()
            thread.join()


def test_a_link_that_goes_silent_is_replaced(monitor, grades, monkeypatch):
    monkeypatch.setattr(sender_thread, "REDIAL_SECONDS", 1)
    first, *others = grades.spectra("oats", [0.9, 1.0, 1.1])
    with (
        losing_the_first_link(monitor.address) as (address, silenced),
        InstrumentClient(address, "cut-off", None, timeout=60) as client,
    ):
        client.send(first)
        client.flush()
        silenced.set()
        for spectrum in others:
            client.send(spectrum)
    assert amounts(monitor, "cut-off") == pytest.approx([0.9, 1.0, 1.1], abs=0.01)


def test_an_oversized_message_waits_in_the_spool_until_the_limit_is_raised(monitor, grades):
    sources, spool = monitor.config["sources"], monitor.path.with_name("spool")
    with InstrumentClient(sources[1]["bind"], "large", spool, timeout=60) as client:
        client.send(np.ones(100_000))
        client.send(grades.spectra("oats", [1.1])[0])
        with pytest.raises(SigmaspecError, match="refused seq 0"):
            client.flush()
        assert amounts(monitor, "large") == pytest.approx([1.1], abs=0.01)
        sources[1]["max_message_bytes"] = 10**6
        monitor.configure()
        monitor.wait_for(lambda: not client.refused)
    query = (
        "SELECT length(data) FROM spectra JOIN results ON id = result WHERE run = ? ORDER BY seq"
    )
    assert monitor.column(query, client.run) == [800_000, 320]


def test_a_line_cut_inside_its_last_number_is_stored_once(monitor, grades):
    lines = log_lines(grades, [0.9, 1.0, 1.1])
    log = monitor.path.parent / "in" / "log.csv"
    append(log, "\n".join(lines[:3])[:-3])
    monitor.wait_for(lambda: amounts(monitor, "log"))
    # This has no last line break either, so the log has had as long a wait when it is stored.
    drop(log.with_name("later.csv"), "\n".join(log_lines(grades, [1.2])).replace("s0", "later"))
    query = "SELECT sample FROM results WHERE instrument = 'log' ORDER BY id"
    monitor.wait_for(lambda: "later" in monitor.column(query))
    append(log, f"{lines[2][-3:]}\n{lines[3]}\n")
    monitor.wait_for(lambda: "s2" in monitor.column(query))
    assert monitor.column(query) == ["s0", "later", "s1", "s2"]


def test_a_short_line_in_a_log_holds_up_no_later_row(monitor, grades):
    header, first, second, third, last = log_lines(grades, [0.9, 1.0, 1.05, 1.1])
    log = monitor.path.parent / "short" / "log.csv"
    append(log, f"{header}\n{first}\n{second}\n")
    monitor.wait_for(lambda: len(amounts(monitor, "short")) == 2)
    append(log, f"{third[: len(third) // 2]}\n{last}\n")
    monitor.wait_for(lambda: len(amounts(monitor, "short")) == 3)
    assert amounts(monitor, "short") == pytest.approx([0.9, 1.0, 1.1], abs=0.01)
    monitor.wait_for(lambda: "line 4" in " ".join(monitor.events("unreadable")))


def test_a_value_is_not_good_once_a_later_measurement_is_unreadable(monitor, grades):
    def becomes(quality):
        monitor.wait_for(lambda: monitor.state("torn")[0] == quality, quality)

    header, *rows = [f"{line}\n" for line in log_lines(grades, [0.9, 1.0, 1.1])]
    folder = monitor.path.parent / "torn"
    drop(folder / "a.csv", header + rows[0])
    becomes("good")
    append(folder / "a.csv", rows[1][:50] + "\n")
    becomes("bad")
    append(folder / "a.csv", rows[1])
    becomes("good")
    drop(folder / "b.csv", header + rows[2][:50] + "\n")
    becomes("bad")
    assert monitor.state("torn") == ["bad", "failure", "source"]
    drop(folder / "c.csv", header + rows[2])
    becomes("good")
    assert amounts(monitor, "torn") == pytest.approx([0.9, 1.0, 1.1], abs=0.01)


def test_a_log_is_followed_past_the_size_limit(monitor, grades):
    true, log = np.linspace(0.8, 1.2, 30), monitor.path.parent / "long" / "log.csv"
    lines = [f"{line}\n" for line in log_lines(grades, true)]
    for start, stop in [(0, 3), (3, 30), (30, 31)]:
        append(log, "".join(lines[start:stop]))
        monitor.wait_for(lambda stop=stop: len(amounts(monitor, "long")) == stop - 1)
    assert log.stat().st_size > 5 * 2000
    assert amounts(monitor, "long") == pytest.approx(true, abs=0.01)


def test_a_time_in_milliseconds_is_stored_as_seconds_with_its_values(monitor, grades):
    X, then = grades.spectra("oats", [1.1]), round(time.time()) - 60
    monitor.deliver("milliseconds", X, time=1000 * then)
    (row,) = monitor.query(
        "SELECT * FROM results JOIN spectra ON id = result WHERE instrument = 'milliseconds'"
    )
    assert (row["measured_at"], row["data"]) == (then, X.tobytes())
    assert "Unix seconds" in row["reason"]


@pytest.mark.study
def test_a_monitor_that_cannot_commit_queues_few_bytes_and_loses_none(monitor, grades, context):
    dealer = context.socket(zmq.DEALER)
    dealer.sndhwm, dealer.sndtimeo = 2, 1000
    dealer.connect(monitor.config["sources"][-1]["bind"])
    with closing(sqlite3.connect(monitor.database, timeout=60)) as lock:
        lock.execute("BEGIN IMMEDIATE")
        monitor.send("flood", grades.spectra("oats", [1]), run="first")
        monitor.wait_for(lambda: "storage: database is locked" in monitor.log)
        # The queue's length allows 1000, and the system's buffers hold some tens of megabytes.
        with pytest.raises(zmq.Again):
            for seq in range(100):
                dealer.send_multipart(frames("flood", seq, np.full(2**17, float(seq))))
    sql = "SELECT seq FROM results WHERE instrument = 'flood' AND run = 'a' ORDER BY seq"
    monitor.wait_for(lambda: monitor.column(sql) == list(range(seq)))


@pytest.mark.study
def test_curve_admits_and_refuses_with_the_event_loop_of_windows(keys, grades, context):
    source = {"kind": "zeromq-acked", "bind": free_address(), "secret_key": "monitor.key_secret"}
    source["allowed_keys"] = {"nir1.key": ["nir1"]}
    instruments = {"nir1": {"model": grades.models["oats"]}}
    command = [sys.executable, "-c", AS_ON_WINDOWS]
    with Monitor(keys, instruments, [source], command=command) as monitor:
        dealers = {n: curve_socket(context, zmq.DEALER, keys, n) for n in ("stranger", "nir1")}
        for (name, dealer), x in zip(
            dealers.items(), grades.spectra("oats", [0.9, 1.1]), strict=True
        ):
            dealer.connect(source["bind"])
            dealer.send_multipart(frames("nir1", 0, x, run=name))
        assert dealers["nir1"].recv_json()["seqs"] == [0]
        monitor.wait_for(lambda: monitor.events("refused"))
    assert amounts(monitor, "nir1") == pytest.approx([1.1], abs=0.01)
