import asyncio
import socket
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import zmq
import zmq.auth

from sigmaspec import HttpServer, SigmaspecError, find_plugin
from sigmaspec_plugins import InstrumentClient
from tests.support.cli import refusal, run, write_table
from tests.support.monitor import frames, free_address
from tests.transport.bench import curve_socket

ALLOWED = {"nir1.key": ["nir1", "nir1b"], "nir2.key": ["nir2"]}
CURVE = {"secret_key": "monitor.key_secret", "allowed_keys": ALLOWED}


@pytest.fixture
def locked(keys, source):
    return source("zeromq-acked", bind=free_address(), **CURVE)


def client(bench, keys, instrument, secret, server="monitor"):
    return InstrumentClient(
        bench.source.bind[0], instrument, keys / f"{instrument}.spool", timeout=0,
        secret_key=secret and keys / f"{secret}.key_secret",
        server_key=server and keys / f"{server}.key",
    )  # fmt: skip


def test_keygen_writes_a_pair_that_pyzmq_reads_and_never_overwrites_one(keys):
    public, secret = zmq.auth.load_certificate(keys / "nir1.key_secret")
    assert zmq.curve_public(secret) == public
    assert zmq.auth.load_certificate(keys / "nir1.key") == (public, None)
    assert (keys / "nir1.key_secret").stat().st_mode & 0o077 == 0
    assert "would be lost" in refusal("keygen", keys / "nir1")
    assert zmq.auth.load_certificate(keys / "nir1.key_secret") == (public, secret)


@pytest.mark.parametrize(
    ("secret", "server", "cause"),
    [
        ("stranger", "monitor", "is not in allowed_keys"),
        ("nir1", "stranger", "handshake"),
        (None, None, "handshake"),
    ],
)
def test_a_wrong_key_stores_nothing_and_stops_no_one_else(
    locked, keys, caplog, secret, server, cause
):
    with client(locked, keys, "nir1", secret, server) as wrong:
        wrong.send([1.0])
        locked.event("refused", cause)
        locked.until(lambda: "check the keys" in caplog.text)
        with client(locked, keys, "nir2", "nir2") as right:
            right.send([2.0])
            locked.until(lambda: not right.pending)
        assert wrong.pending == 1
    assert {m.instrument for m in locked.measurements} == {"nir2"}


def test_a_key_sends_only_for_its_own_instruments(locked, keys, context):
    dealer = curve_socket(context, zmq.DEALER, keys, "nir1")
    dealer.connect(locked.source.bind[0])
    for name in ("nir2", "nir10", "nir1b"):
        dealer.send_multipart(frames(name, 0, [1.0]))
    assert [m.instrument for m in locked.take(1)] == ["nir1b"]
    assert [event[1:3] for event in locked.events] == [("nir2", "refused"), ("nir10", "refused")]
    assert dealer.recv_json()["instrument"] == "nir1b"


def test_a_subscriber_checks_the_keys_of_publishers_that_it_connects_to(keys, source):
    addresses = {"nir1": free_address(), "nir2": free_address()}
    bench = source("zeromq", connect=list(addresses.values()), **CURVE)
    path = write_table(keys / "new.csv", [[1.0, 2.0, 3.0]], [1100, 1102, 1104])
    with ThreadPoolExecutor(1) as pool:
        for name, address in addresses.items():
            options = "--secret-key", keys / "nir2.key_secret", "--server-key", keys / "monitor.key"
            options += "--instrument", name, "--bind", address, "--timeout", 60
            pool.submit(run, "replay", path, *options)
        assert [m.instrument for m in bench.take(1)] == ["nir2"]
        assert bench.event("refused", "may not send").instrument == "nir1"


def test_a_public_key_given_for_a_secret_one_is_named(keys, source):
    with pytest.raises(SigmaspecError, match=r"monitor\.key holds no secret key"):
        source("zeromq", bind=free_address(), **CURVE | {"secret_key": "monitor.key"})


# These only validate a configuration, which opens nothing.
LISTENERS = [
    ("sources", "zeromq", CURVE),
    ("sources", "zeromq-acked", CURVE),
    ("sinks", "zeromq", CURVE | {"allowed_keys": ["dcs.key"]}),
    ("sinks", "opcua", {"certificate": "a", "private_key": "b", "allowed_certificates": ["c"]}),
    ("sinks", "prometheus", None),
    ("sinks", "modbus", None),
]


@pytest.mark.parametrize(("role", "kind", "security"), LISTENERS)
def test_listening_beyond_loopback_needs_authentication_or_the_setting(role, kind, security):
    def validate(host, **settings):
        place = {"bind": [f"tcp://{host}:5556"]} if "zeromq" in kind else {"host": host}
        return find_plugin(role, kind).model_validate(place | settings)

    for host in ("127.0.0.1", "127.0.0.2", "localhost", "[::1]"):
        validate(host)
    for host in ("0.0.0.0", "*", "[::]", "192.0.2.1", "eth0", "127.0.0.1.example", "0"):
        with pytest.raises(ValueError, match="allow_unauthenticated = true"):
            validate(host)
        validate(host, allow_unauthenticated=True)
        if security:
            validate(host, **security)
    with pytest.raises(ValueError, match="allow_unauthenticated"):
        validate("0.0.0.0", allow_unauthenticated="no")
    for key in security or ():
        with pytest.raises(ValueError, match="needs"):
            validate("0.0.0.0", **{k: v for k, v in security.items() if k != key})


def test_a_port_that_is_taken_is_named(source):
    with HttpServer(lambda *_: None, "127.0.0.1", 0) as server:
        with pytest.raises(SigmaspecError, match=f"listen on 127.0.0.1:{server.port}: Address"):
            HttpServer(lambda *_: None, "localhost", server.port)
        with pytest.raises(SigmaspecError, match=f"{server.port}: Address already in use"):
            source("zeromq", bind=f"tcp://127.0.0.1:{server.port}")


def test_an_ipc_address_never_replaces_a_file(tmp_path, source):
    (tmp_path / "results.db").write_text("precious")
    with pytest.raises(SigmaspecError, match="would be lost"):
        source("zeromq", bind="ipc://results.db")
    assert (tmp_path / "results.db").read_text() == "precious"


def test_an_ipc_path_in_use_is_not_taken_over_but_one_left_by_a_crash_is(tmp_path, source, context):
    with socket.socket(socket.AF_UNIX) as crashed:
        crashed.bind(str(tmp_path / "in.ipc"))
    first = source("zeromq-acked", bind="ipc://in.ipc")
    with pytest.raises(SigmaspecError, match="in use by another program"):
        source("zeromq-acked", bind="ipc://in.ipc")
    dealer = context.socket(zmq.DEALER)
    dealer.connect(f"ipc://{tmp_path}/in.ipc")
    dealer.send_multipart(frames("nir1", 0, [1.0]))
    first.take(1)
    assert (first.events, first.source.current_faults()) == ([], {})


def test_an_ipc_path_that_another_program_takes_is_a_fault_until_it_is_back(
    tmp_path, source, context
):
    bench, address = source("zeromq-acked", bind="ipc://in.ipc"), f"ipc://{tmp_path}/in.ipc"
    with context.socket(zmq.ROUTER) as other:
        other.bind(address)
        assert "in use by another" in bench.until(bench.source.current_faults)[None]
    bench.event("source-error", "listening there again")
    assert not bench.source.current_faults()
    with InstrumentClient(address, "nir1", None) as client:
        client.send([1.0])
        bench.until(lambda: not client.pending)


def test_curve_works_where_the_event_loop_cannot_watch_sockets(keys, source, monkeypatch):
    # As with Windows' default loop, and no tornado.
    def unsupported(*_):
        raise NotImplementedError

    monkeypatch.setattr(asyncio.SelectorEventLoop, "add_reader", unsupported)
    monkeypatch.setitem(sys.modules, "tornado", None)
    bench = source("zeromq-acked", bind=free_address(), **CURVE)
    with client(bench, keys, "nir1", "nir1") as sender:
        sender.send([1.0])
        bench.until(lambda: not sender.pending)
