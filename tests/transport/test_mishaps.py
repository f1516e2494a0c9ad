"""Plant mishaps between the client or a folder and the real monitor. None may lose anything."""

import select
import socket
import threading
import time
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest

from sigmaspec import SigmaspecError
from sigmaspec_plugins import InstrumentClient
from sigmaspec_sender import sender_thread
from tests.support.monitor import forked_monitor, free_address
from tests.transport.bench import append


@pytest.fixture(scope="module")
def monitor(tmp_path_factory, grades):
    folder = tmp_path_factory.mktemp("mishaps")
    (folder / "in").mkdir()
    oats = {"model": grades.models["oats"], "profile": "nir1"}
    sources = [
        {"kind": "zeromq-acked", "bind": free_address(), "max_message_bytes": 1000},
        {"kind": "folder", "path": "in", "instrument": "log", "settle_seconds": 0.02},
    ]
    with forked_monitor(
        folder, dict.fromkeys(["large", "cut-off", "log"], oats), sources
    ) as monitor:
        yield monitor


def amounts(monitor, instrument):
    query = "SELECT value FROM predictions WHERE property = 'c0' AND instrument = ? ORDER BY value"
    return monitor.column(query, instrument)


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
    lines = [",".join(["sample", *map(str, grades.axis)])]
    for k, spectrum in enumerate(grades.spectra("oats", [0.9, 1.0, 1.1])):
        lines.append(",".join([f"s{k}", *(f"{each:.6f}" for each in spectrum)]))
    log = monitor.path.parent / "in" / "log.csv"
    append(log, "\n".join(lines[:3])[:-3])
    monitor.wait_for(lambda: amounts(monitor, "log"))
    time.sleep(0.5)
    append(log, f"{lines[2][-3:]}\n{lines[3]}\n")
    query = "SELECT sample FROM results WHERE instrument = 'log' ORDER BY id"
    monitor.wait_for(lambda: "s2" in monitor.column(query))
    assert monitor.column(query) == ["s0", "s1", "s2"]
