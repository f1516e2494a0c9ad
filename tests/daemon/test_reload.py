"""Models and settings change under a running monitor, and no message is lost."""

import re
import shutil
import signal
import socket
from contextlib import closing
from functools import partial
from http.client import HTTPConnection

import numpy as np
import pytest

from tests.support.monitor import forked_monitor, free_address


@pytest.fixture
def monitor(tmp_path, sim):
    shutil.copy(sim.path, tmp_path / "live.model")
    with forked_monitor(tmp_path, {"nir": {"model": "live.model"}}) as monitor:
        yield monitor


def logs(monitor, kind, action):
    """Do something, and return the detail of the event that it causes."""
    before = len(monitor.events(kind))
    action()
    return monitor.wait_for(lambda: monitor.events(kind)[before:], kind)[0]


def test_a_model_replaced_under_load_loses_nothing_and_labels_each_result(monitor, sim, rng):
    X, keys = sim.draw(rng, 100)[0], set()

    def load_until(digest):
        keys.update(monitor.send("nir", X))
        return monitor.column("SELECT model FROM results ORDER BY id DESC LIMIT 1") == [digest]

    for path, model in [(sim.other_path, sim.other), (sim.path, sim.model)]:
        keys.update(monitor.send("nir", X))
        shutil.copy(path, monitor.path.with_name("live.model"))
        monitor.wait_for(lambda model=model: load_until(model.hash))
    monitor.wait(keys)

    sql = "SELECT model, value FROM results JOIN estimates ON result = id WHERE position = 0"
    stored = monitor.query(sql + " ORDER BY seq")
    expected = {model.hash: model.predict(X)[:, 0] for model in (sim.model, sim.other)}
    assert len(stored) == len(keys) and not monitor.events("gap")
    np.testing.assert_allclose(
        [row["value"] for row in stored],
        [expected[row["model"]][seq % 100] for seq, row in enumerate(stored)],
        rtol=1e-9,
    )
    hashes = [detail.split()[0] for detail in monitor.events("model")]
    assert hashes == [sim.model.hash, sim.other.hash, sim.model.hash]


def test_whatever_is_broken_leaves_the_old_one_serving(monitor, sim, rng):
    model = monitor.path.with_name("live.model")
    for words, action in [
        ("damaged", lambda: model.write_bytes(sim.other_path.read_bytes()[:5000])),
        ("No such file", model.unlink),
        ("not valid TOML", lambda: monitor.path.write_text("database = ")),
        ("restart", lambda: monitor.configure(database="elsewhere.db")),
    ]:
        assert words in logs(monitor, "reload-failed", action)
        monitor.deliver("nir", sim.steady(rng, 1))
    assert monitor.column("SELECT DISTINCT model FROM results") == [sim.model.hash]

    shutil.copy(sim.other_path, model)
    logs(monitor, "model", lambda: monitor.configure(database="results.db"))
    monitor.deliver("nir", sim.steady(rng, 1))
    assert monitor.column("SELECT model FROM results ORDER BY id DESC")[0] == sim.other.hash


def test_a_broken_configuration_changes_nothing(monitor, sim, rng):
    sound, new = dict(monitor.config), {"new": sim.instrument()}
    folder = {"kind": "folder", "path": "absent", "instrument": "new"}
    moved = [{"kind": "zeromq-acked", "bind": [free_address()]}]
    typo = {"nir": {"model": "live.model", "specifications": {"C0": {"low": 1}}}}
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for words, changes in [
            ("not a folder", {"sources": [*sound["sources"], folder]}),
            ("can't listen", {"sources": moved, "status": {"port": taken.getsockname()[1]}}),
            ("no such property", {"instruments": new | typo}),
        ]:
            change = partial(monitor.configure, **sound | {"instruments": new} | changes)
            assert words in logs(monitor, "reload-failed", change)
            monitor.deliver("nir", sim.steady(rng, 1))
            assert monitor.column("SELECT instrument FROM instruments") == ["nir"]
    assert monitor.column("SELECT DISTINCT model FROM results") == [sim.model.hash]


def test_an_instruments_settings_change_while_its_model_file_is_broken(monitor):
    logs(monitor, "reload", monitor.path.with_name("live.model").unlink)
    serviced = {"nir": {"model": "live.model", "maintenance": True}}
    logs(monitor, "reload", lambda: monitor.configure(instruments=serviced))
    assert monitor.column("SELECT health FROM instruments") == ["function-check"]


def test_instruments_sources_and_specifications_come_and_go(monitor, sim, rng):
    address = free_address()
    tight = sim.instrument(specifications={"c0": {"high": 0.5}})
    sources = [*monitor.config["sources"], {"kind": "zeromq-acked", "bind": [address]}]
    logs(monitor, "reload", lambda: monitor.configure(instruments={"new": tight}, sources=sources))
    monitor.dealer.disconnect(monitor.address)
    monitor.dealer.connect(address)
    monitor.deliver("new", sim.steady(rng, 5))
    assert monitor.column("SELECT instrument FROM instruments") == ["new"]
    assert monitor.column("SELECT alarm FROM alarms") == ["specification:c0"]

    logs(monitor, "alarm-cleared", lambda: monitor.configure(instruments={"new": sim.instrument()}))
    assert not monitor.query("SELECT * FROM alarms")
    logs(monitor, "reload", lambda: monitor.process.send_signal(signal.SIGHUP))
    assert len(monitor.events("model")) == 2


def test_the_status_page_opens_keeps_its_port_if_the_new_one_is_taken_and_closes(monitor):
    def answer():
        port = int(re.findall(r"status page: http://127.0.0.1:(\d+)", monitor.log)[-1])
        with closing(HTTPConnection("127.0.0.1", port)) as connection:
            connection.request("GET", "/")
            return connection.getresponse().status

    assert "status page" not in monitor.log
    logs(monitor, "reload", lambda: monitor.configure(status={"port": 0}))
    assert answer() == 200
    with socket.create_server(("127.0.0.1", 0)) as taken:
        moved = {"port": taken.getsockname()[1]}
        failure = logs(monitor, "reload-failed", lambda: monitor.configure(status=moved))
    assert "status: can't listen" in failure and answer() == 200
    del monitor.config["status"]
    logs(monitor, "reload", monitor.configure)
    with pytest.raises(ConnectionRefusedError):
        answer()
