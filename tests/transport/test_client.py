import array
import errno
import itertools
import json
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pandas
import pytest
import zmq

from sigmaspec import SigmaspecError
from sigmaspec_plugins import InstrumentClient
from sigmaspec_sender import sender_thread
from sigmaspec_sender.encoding import encode
from tests.support.monitor import free_address, until

# Says what it has been promised, until it is killed.
INSTRUMENT = """
import sys, time
from sigmaspec_plugins import InstrumentClient

print(sorted({"scipy", "sklearn", "matplotlib", "pydantic"} & sys.modules.keys()), flush=True)
client = InstrumentClient(sys.argv[1], "nir1", sys.argv[2])
for k in range(10_000):
    print(client.run, client.send([k, k + 0.5], 0.1), flush=True)
    time.sleep(0.001)
"""


def test_a_crash_loses_nothing_that_send_had_accepted(tmp_path, source):
    bench = source("zeromq-acked", bind=(address := free_address()))
    promised = set()
    for store in (False, True, False):
        command = [sys.executable, "-c", INSTRUMENT, address, tmp_path / "spool"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            try:
                assert process.stdout.readline() == "[]\n", "the client must be light to import"
                lines = [process.stdout.readline() for _ in range(30)]
                if store:
                    bench.take(10)
            finally:
                process.kill()
            promised |= {tuple(line.split()) for line in [*lines, *process.stdout] if "\n" in line}
        # What the monitor had received and not stored goes with it.
        bench.source.close()
        kept = bench.measurements
        bench = source("zeromq-acked", bind=(address := free_address()))
        bench.measurements = kept

    with InstrumentClient(address, "renamed", tmp_path / "spool") as client:
        assert client.pending >= 30
        bench.until(lambda: not client.pending)
    assert len(promised) >= 90
    assert promised <= {(m.run, str(m.seq)) for m in bench.measurements}
    for m in bench.measurements:
        assert (m.instrument, *m.values, *m.sd) == ("nir1", m.seq, m.seq + 0.5, 0.1, 0.1)


def test_a_restarted_monitor_gets_what_the_last_one_never_stored(source):
    first = source("zeromq-acked", bind=(address := free_address()))
    with InstrumentClient(address, "nir1", None) as client:
        client.send([0.0])
        first.until(lambda: not client.pending)
        for k in range(1, 700):
            client.send([k])
        first.take(100, store=False)
        first.source.close()
        second = source("zeromq-acked", bind=address)
        second.until(lambda: not client.pending)
    assert [m.seq for m in second.measurements] == list(range(1, 700))


def test_only_the_right_acknowledgement_stops_the_resending(context, monkeypatch):
    monkeypatch.setattr(sender_thread, "RESEND_SECONDS", 0.05)
    router = context.socket(zmq.ROUTER)
    router.bind(address := free_address())
    with InstrumentClient(address, "nir1", None) as client:
        client.send([1.0], sample="corn04", time=5)
        sender, *first = router.recv_multipart()
        for reply in (b"{", b"[]", b'{"seqs": 1}', b'{"run": "another", "seqs": [0]}'):
            router.send_multipart([sender, reply])
        sent = [first, *(router.recv_multipart()[1:] for _ in range(2))]
        headers = [json.loads(each.pop(1)) for each in sent]
        waits = [header.pop("waited") for header in headers]
        assert sent == [first] * 3 and headers == headers[:1] * 3
        assert waits[0] + 0.05 < waits[1] < waits[2] < 60
        assert client.pending == 1
        router.send_multipart([sender, json.dumps({"run": client.run, "seqs": [0]}).encode()])
        until(lambda: not client.pending)


def test_a_full_spool_refuses_more_and_keeps_what_it_has(tmp_path, source, caplog):
    address, spool, spectrum = free_address(), tmp_path / "spool", np.ones(1000)
    with InstrumentClient(address, "nir1", spool, max_spool_bytes=30_000, timeout=0.05) as client:
        assert [client.send(spectrum) for _ in range(3)] == [0, 1, 2]
        with pytest.raises(SigmaspecError, match=r"spool is full.*nothing answers"):
            client.send(spectrum)
    assert f"They stay in {spool}" in caplog.text

    bench = source("zeromq-acked", bind=address)
    client = InstrumentClient(address, "nir1", spool, max_spool_bytes=30_000, timeout=60)
    with client, ThreadPoolExecutor(4) as pool:
        jobs = [pool.submit(client.send, spectrum) for _ in range(40)]
        bench.take(43)
    assert sorted(job.result() for job in jobs) == list(range(40))
    assert spool.stat().st_size < 100_000


def test_closing_raises_if_measurements_in_memory_would_be_lost():
    client = InstrumentClient(free_address(), "nir1", None, timeout=0)
    client.send([1.0])
    with pytest.raises(SigmaspecError, match="hasn't acknowledged 1 "):
        client.close()
    with pytest.raises(SigmaspecError, match="closed"):
        client.send([1.0])


def test_a_spool_is_neither_shared_nor_made_of_another_file(tmp_path):
    address = free_address()
    for _ in range(2):
        with (
            InstrumentClient(address, "nir1", tmp_path / "spool"),
            pytest.raises(SigmaspecError, match="in use"),
        ):
            InstrumentClient(address, "nir2", tmp_path / "spool")
    with closing(sqlite3.connect(tmp_path / "results.db")) as database:
        database.execute("CREATE TABLE results (seq)")
    (tmp_path / "notes.txt").write_text("Lamp changed on Monday.\n" * 9)
    for path in (tmp_path / "results.db", tmp_path / "notes.txt"):
        before = path.read_bytes()
        with pytest.raises(SigmaspecError, match="name a file of its own"):
            InstrumentClient(address, "nir1", path)
        assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"values": []}, "one vector or one matrix"),
        ({"values": ["a"]}, "real numbers"),
        ({"values": [[1, 2], [3]]}, "differ in length"),
        ({"values": [1j]}, "real numbers"),
        ({"values": [1, 2], "sd": [1, 2, 3]}, "sd has shape"),
        ({"values": [1], "time": 1.766e12}, "Unix seconds"),
        ({"values": np.ones(200)}, "max_message_bytes"),
    ],
)
def test_a_bad_measurement_is_refused_before_it_is_spooled(arguments, message):
    with InstrumentClient(free_address(), "nir1", None, max_message_bytes=1000) as client:
        with pytest.raises(SigmaspecError, match=message):
            client.send(**arguments)
        assert client.pending == 0


@pytest.mark.parametrize("channels", [200, 100_000], ids=["read", "too large to be read"])
def test_an_oversized_measurement_is_refused_kept_and_holds_up_no_other(tmp_path, source, channels):
    bench = source("zeromq-acked", bind=(address := free_address()), max_message_bytes=1000)
    with InstrumentClient(address, "nir1", tmp_path / "spool", timeout=60) as client:
        for values in ([0.0], np.ones(channels), [2.0]):
            client.send(values)
        bench.until(lambda: not client.pending)
        assert [(m.seq, bool(m.problem)) for m in bench.take(3)] == [(0, 0), (0, 1), (2, 0)]
        with pytest.raises(SigmaspecError, match=r"refused seq 1: .*limit of 1000 bytes"):
            client.flush()
        client.flush()
        assert client.refused == 1

        bench.source.close()
        bench = source("zeromq-acked", bind=address)
        bench.until(lambda: not client.refused)
    (m,) = bench.measurements
    assert (m.run, m.seq, m.values.sum()) == (client.run, 1, channels)


def test_a_link_that_has_gone_silent_is_dialled_again_with_one_message(context, monkeypatch):
    monkeypatch.setattr(sender_thread, "REDIAL_SECONDS", 1)
    router = context.socket(zmq.ROUTER)
    router.bind(address := free_address())
    with InstrumentClient(address, "nir1", None, timeout=60) as client:
        for k in range(3):
            client.send([k])
        # The first connection stays open, and is never answered.
        while (message := router.recv_multipart())[2] != b"limit?":
            deaf = message[0]
        second, _, header, _ = router.recv_multipart()
        assert (second != deaf, json.loads(header)["seq"]) == (True, 0)
        # Nor is the second, which sends nothing more before a third replaces it.
        sender, _, header, *_ = router.recv_multipart()
        assert (sender != second, header) == (True, b"limit?")
        while client.pending:
            router.send_multipart([sender, json.dumps({"run": client.run, "seqs": [0]}).encode()])
            if router.poll(50) and (message := router.recv_multipart())[2] != b"limit?":
                sender, seqs = message[0], [json.loads(message[2])["seq"]]
                reply = json.dumps({"run": client.run, "seqs": seqs}).encode()
                router.send_multipart([sender, reply])


def test_a_redial_that_fails_is_reported_and_tried_again(context, monkeypatch, caplog):
    new_socket, calls = sender_thread.sockets.new_socket, itertools.count()

    def out_of_files_once(kind):
        if next(calls) == 1:
            raise zmq.ZMQError(errno.EMFILE)
        return new_socket(kind)

    monkeypatch.setattr(sender_thread.sockets, "new_socket", out_of_files_once)
    monkeypatch.setattr(sender_thread, "REDIAL_SECONDS", 0.2)
    router = context.socket(zmq.ROUTER)
    router.bind(address := free_address())
    with InstrumentClient(address, "nir1", None, timeout=60) as client:
        client.send([1])
        deaf = router.recv_multipart()[0]
        while client.pending:
            if router.poll(50) and (sender := router.recv_multipart()[0]) != deaf:
                reply = json.dumps({"run": client.run, "seqs": [0]}).encode()
                router.send_multipart([sender, reply])
    assert "Too many open files" in caplog.text


@pytest.mark.parametrize(
    "values",
    [
        [[1, None], (3.5, "4")],
        [np.array([1, np.nan]), array.array("f", [3.5, 4])],
        np.ma.array([[1, 2], [3.5, 4]], mask=[[0, 1], [0, 0]]),
        pandas.DataFrame([[1, np.nan], [3.5, 4]]),
    ],
)
def test_any_kind_of_array_is_sent_as_its_numbers(values):
    header, numbers, sd = encode("a", 0, 0, values, [0.1, 0.2], product="oats")
    assert (json.loads(header)["shape"], json.loads(header)["product"]) == ([2, 2], "oats")
    np.testing.assert_array_equal(np.frombuffer(numbers, "<f8"), [1, np.nan, 3.5, 4])
    assert np.frombuffer(sd, "<f8").tolist() == [0.1, 0.2, 0.1, 0.2]
