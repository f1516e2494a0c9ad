"""States, batches and check samples: from a command, a client or a control system to every sink."""

import asyncio
import json
import sqlite3
import struct
import time
from contextlib import closing
from dataclasses import replace
from urllib.request import urlopen

import numpy as np
import pytest
import zmq

from sigmaspec import SigmaspecError, find_plugin, fit_model, save_model
from sigmaspec_plugins import MLPCR, InstrumentClient
from tests.support import mixtures
from tests.support.cli import refusal, rows, run
from tests.support.monitor import forked_monitor, frames, free_address, until
from tests.transport.bench import free_port, modbus_read
from tests.transport.opcua_client import asyncua, read, shows, ua, watch

ModbusTcpClient = pytest.importorskip("pymodbus.client").ModbusTcpClient
NAMES = "command", "client", "modbus", "opcua", "blocked", "garbled", "old", "analog"


class Plant:
    """A monitor with every sink, and an instrument of its own for each test."""

    def __init__(self, folder, grades):
        X, self.Y = mixtures.mixtures(np.random.default_rng(0), 60, grades.pure["oats"])
        data = replace(mixtures.dataset(X, self.Y), units={"c0": "%"})
        save_model(fit_model(MLPCR(2), data, "nir1"), folder / "oats.model")
        rye = {"model": grades.models["rye"], "profile": "nir1"}
        each = {"model": "oats.model", "profile": "nir1", "checks": {"tile": {}}}
        instruments = dict.fromkeys(NAMES, each | {"products": {"rye": rye}}) | {"analog": each}
        # The laboratory's values of pH are noise, so no prediction of it is informative.
        Y = np.column_stack([self.Y, np.random.default_rng(1).normal(7, 0.1, 60)])
        data = replace(data, references=Y, properties=["fat (%)", "water", "pH"], units={})
        save_model(fit_model(MLPCR(2), data, "weak"), folder / "weak.model")
        limits = {
            "specifications": {"fat": {"high": 1}},
            "checks": {"tile": {"values": {"Fat": 1}}},
        }
        instruments["weak"] = {"model": "weak.model", "persistence": 1} | limits
        self.ports = {kind: free_port() for kind in ("opcua", "modbus", "prometheus")}
        sinks = [{"kind": kind, "port": port} for kind, port in self.ports.items()]
        sinks[0]["inputs"] = sinks[1]["inputs"] = True
        sinks.append({"kind": "zeromq", "bind": free_address()})
        self.monitor = forked_monitor(folder, instruments, sinks=sinks)
        table = rows(run("monitor", self.monitor.path, "--check").stdout)
        keys = "instrument", "product", "field"
        self.at = {"/".join(filter(None, map(r.get, keys))): int(r["address"]) for r in table}
        self.weak = {(r["property"], r["field"]): r for r in table if r["instrument"] == "weak"}
        self.modbus = ModbusTcpClient("127.0.0.1", port=self.ports["modbus"], timeout=60)

    def visit(self, steps):
        async def visiting():
            async with asyncua.Client(f"opc.tcp://127.0.0.1:{self.ports['opcua']}/", 60) as client:
                return await steps(client)

        return asyncio.run(visiting())

    def changes(self, instrument):
        sql = "SELECT detail FROM events WHERE kind = 'state' AND instrument = ? ORDER BY rowid"
        return self.monitor.column(sql, instrument)


@pytest.fixture(scope="module")
def plant(tmp_path_factory, grades):
    plant = Plant(tmp_path_factory.mktemp("states"), grades)
    with plant.monitor, plant.modbus:
        yield plant


def test_the_commands_state_and_batch_show_in_every_sink(plant, grades, context):
    monitor, line = plant.monitor, ["state", "command", "--connect", plant.monitor.address]
    subscriber = context.socket(zmq.SUB)
    for topic in (b"health/command/", b"result/command/"):
        subscriber.subscribe(topic)
    subscriber.connect(monitor.config["sinks"][-1]["bind"])

    def hears(**fields):
        until(lambda: json.loads(subscriber.recv_multipart()[1]).items() >= fields.items())

    def metrics():
        with urlopen(f"http://127.0.0.1:{plant.ports['prometheus']}/metrics", timeout=60) as page:
            return page.read().decode()

    hears(state="measuring", batch=None)
    assert "command: measuring, batch 417" in run(*line, "measuring", "--batch", "417").stderr
    hears(state="measuring", batch="417")
    monitor.deliver("command", grades.spectra("oats", [1.1]))
    hears(seq=0, batch="417", check=None, quality="good")
    plant.visit(lambda client: shows(client, "command/batch", "417", "Good"))
    until(lambda: modbus_read(plant.modbus, plant.at["command/batch"], "uint32") == 417)
    until(lambda: 'sigmaspec_batch_info{batch="417",instrument="command"} 1.0' in metrics())

    run(*line, "idle", "--batch", "")
    hears(state="idle", batch=None, quality="bad")
    plant.visit(lambda c: shows(c, "command/predictions/c0/value", None, "BadOutOfService"))
    assert plant.visit(lambda client: read(client, "command/state")) == ("idle", "Good")
    until(lambda: modbus_read(plant.modbus, plant.at["command/state"]) == 2)
    until(lambda: 'sigmaspec_state{instrument="command",state="idle"} 1.0' in metrics())

    assert "choose from: rye" in refusal(*line, "measuring", "--product", "barley")
    assert "choose from: measuring" in refusal(*line, "asleep")
    assert "nothing to set" in refusal(*line)
    assert "stranger" in refusal("state", "stranger", "idle", *line[2:])
    assert "nothing answers" in refusal(*line[:3], free_address(), "idle", "--timeout", "0.1")
    assert plant.changes("command")[1:] == ["idle; set by command at 127.0.0.1"]


def test_a_clients_changes_keep_their_place_among_its_measurements(plant, grades):
    oats, rye = grades.spectra("oats", [1.0] * 4), grades.spectra("rye", [1.1])
    with InstrumentClient(plant.monitor.address, "client", None, timeout=60) as client:
        client.send(oats[0])
        client.set_state("measuring", product="rye", batch="A")
        client.send(rye[0])
        client.set_state(product="", batch="B")
        client.send(oats[1])
        client.send(oats[2], batch="C")
        client.send(oats[3], check="tile")
        client.set_state("idle", product="barley")
        with pytest.raises(SigmaspecError, match="no product 'barley'"):
            client.flush()
    sql = "SELECT product, batch, check_sample FROM results WHERE run = ? ORDER BY seq"
    assert [tuple(row.values()) for row in plant.monitor.query(sql, client.run)] == [
        (None, None, None), ("rye", "A", None), (None, "B", None), (None, "C", None),
        (None, None, "tile"),
    ]  # fmt: skip
    assert plant.monitor.state("client") == ["good", "good"]
    assert not plant.monitor.query("SELECT * FROM gaps WHERE instrument = 'client'")


def test_modbus_takes_valid_inputs_and_nothing_else(plant):
    client, at = plant.modbus, plant.at
    state, name, rye = (
        at["modbus/set_state"],
        at["modbus/set_batch_name"],
        at["modbus/rye/health"] - 1,
    )

    def words(text):
        return list(struct.unpack(">10H", text.ljust(20, b"\0")))

    assert not client.write_registers(state, [2, rye, 1, 2]).isError()
    assert not client.write_registers(name, words("Los 7 ä".encode())).isError()
    for _ in range(2):
        assert client.write_register(state, 1).registers == [1]
    refused = {
        1: [client.write_coil(state, True), client.mask_write_register(address=state)],
        2: [
            *(client.write_register(each, 1) for each in (0, at["modbus/value"], state + 2, name)),
            client.write_register(at["modbus/state"], 2),
            client.write_registers(state, [2, 0, 0, 5, 0]),
        ],
        3: [
            *(client.write_register(state, code) for code in (0, 4)),
            client.write_registers(state, [2, at["opcua/rye/health"] - 1]),
            client.write_registers(state, [2, rye + 10]),
            *(client.write_registers(name, words(text)) for text in (b"\xff", b"a\nb")),
        ],
    }
    for code, replies in refused.items():
        assert [reply.exception_code for reply in replies] == [code] * len(replies)
    assert plant.changes("modbus") == [
        f"{each}; set by Modbus client at 127.0.0.1"
        for each in (
            "idle, product 'rye', batch '65538'",
            "idle, product 'rye', batch 'Los 7 ä'",
            "measuring, product 'rye', batch 'Los 7 ä'",
        )
    ]
    until(lambda: client.read_holding_registers(state, count=2).registers == [1, rye])
    assert client.read_holding_registers(name, count=10).registers == words("Los 7 ä".encode())


def test_opc_ua_takes_valid_inputs_and_nothing_else(plant):
    async def steps(client):
        async def write(**values):
            nodes = [client.get_node(f"ns=2;s=opcua/{p.replace('_', '/')}") for p in values]
            codes = await client.write_values(nodes, values.values(), raise_on_partial_error=False)
            return [code.name for code in codes]

        assert await write(inputs_state="maintenance", inputs_batch="B17") == ["Good"] * 2
        assert await write(inputs_state="idle", inputs_product="barley") == ["BadOutOfRange"] * 2
        assert await write(inputs_state="") == ["BadOutOfRange"]
        assert await write(inputs_batch="x" * 2000) == ["BadOutOfRange"]
        assert await write(inputs_state="idle", inputs_batch=7) == [
            "BadOperationAbandoned",
            "BadTypeMismatch",
        ]
        others = await write(state="idle", health="good", predictions_c0_value=1.0)
        assert others == ["BadUserAccessDenied"] * 3
        node = client.get_node("ns=2;s=opcua/inputs/state")
        for change in (node.set_writable(False), node.delete(), node.add_variable(2, "x", 1)):
            with pytest.raises(ua.uaerrors.BadUserAccessDenied):
                await change
        assert await write(inputs_product="rye") == ["Good"]
        await shows(client, "opcua/inputs/product", "rye", "Good")
        assert await read(client, "opcua/inputs/state") == ("maintenance", "Good")

    plant.visit(steps)
    assert plant.changes("opcua") == [
        "maintenance, batch 'B17'; set by OPC UA client at 127.0.0.1",
        "maintenance, product 'rye', batch 'B17'; set by OPC UA client at 127.0.0.1",
    ]


@pytest.mark.parametrize("kind", ["opcua", "modbus"])
def test_inputs_beyond_loopback_need_consent(kind):
    # Validating opens nothing.
    with pytest.raises(ValueError, match="allow_unauthenticated"):
        find_plugin("sinks", kind)(host="0.0.0.0", inputs=True)


def test_a_value_is_an_analog_item_with_its_unit_and_range(plant, grades):
    path = "analog/predictions/c0/value"

    async def steps(client):
        node = client.get_node(f"ns=2;s={path}")
        assert await node.read_type_definition() == ua.NodeId(ua.ObjectIds.AnalogItemType)
        span = await (await node.get_child("0:EURange")).read_value()
        assert (span.Low, span.High) == (plant.Y[:, 0].min(), plant.Y[:, 0].max())
        unit = await (await node.get_child("0:EngineeringUnits")).read_value()
        # The number that the OPC Foundation's table has for UNECE's P1.
        assert (unit.DisplayName.Text, unit.UnitId) == ("%", 20529)

        changes = await watch(client, path, "StatusValue", 10, ua.DeadbandType.Percent)
        amounts = [1 + share * (span.High - span.Low) for share in (0, 0.05, 0.15)]
        for amount in amounts:
            plant.monitor.deliver("analog", grades.spectra("oats", [amount]))
            await shows(client, path, pytest.approx(amount, abs=0.005), "Good")
        reported = [(await asyncio.wait_for(changes.get(), 60))[0] for _ in range(3)]
        assert reported[1:] == pytest.approx(amounts[::2], abs=0.005)

    plant.visit(steps)


def test_a_weak_property_costs_the_others_nothing(plant, grades):
    def register(*key):
        return modbus_read(plant.modbus, int(plant.weak[key]["address"]), plant.weak[key]["type"])

    plant.monitor.deliver("weak", grades.spectra("oats", [0.9]))
    assert plant.monitor.state("weak") == ["good", "good"]

    async def steps(client):
        await shows(client, "weak/status", "ok", "Good")
        for name, value, quality, code in [
            ("water", 1, "good", "Good"),
            ("pH", 7, "uncertain", "UncertainSensorNotAccurate"),
        ]:
            path = f"weak/predictions/{name}"
            await shows(client, f"{path}/quality", quality, "Good")
            assert await read(client, f"{path}/value") == (pytest.approx(value, abs=0.05), code)
            assert (await read(client, f"{path}/sd"))[1] == code

    plant.visit(steps)
    until(lambda: register("", "quality") == 2)
    assert [register(name, "quality") for name in ("water", "pH")] == [2, 1]
    assert [register(name, "value") for name in ("water", "pH")] == pytest.approx([1, 7], abs=0.05)


def test_a_property_headed_with_its_unit_also_goes_by_its_bare_name(plant, grades):
    plant.monitor.deliver("weak", grades.spectra("oats", [1.1]))
    assert plant.monitor.state("weak")[2:] == ["specification:fat (%)"]
    plant.monitor.deliver("weak", grades.spectra("oats", [1.0]), check="tile")
    assert plant.monitor.column("SELECT target FROM checks WHERE property = 'fat (%)'") == [1]

    async def steps(client):
        for path in ("weak/predictions/fat (%25)/value", "weak/predictions/fat/value"):
            await shows(client, path, pytest.approx(1.1, abs=0.01), "Good")
            assert (await read(client, f"{path}/EngineeringUnits"))[0].DisplayName.Text == "%"

    plant.visit(steps)


def test_an_unreadable_header_leaves_no_old_value_good(plant, grades):
    monitor, (first, lost, last) = plant.monitor, grades.spectra("oats", [0.9, 1.0, 1.1])
    monitor.deliver("garbled", [first])
    name, header, values = frames("garbled", 1, lost)
    monitor.dealer.send_multipart([name, header[:-5], values])
    monitor.wait_for(lambda: monitor.state("garbled")[0] == "uncertain")
    monitor.deliver("garbled", [last])
    assert monitor.state("garbled")[0] == "good"


def test_the_messages_of_release_1_2s_client_get_the_same_answers(plant, grades, context):
    """The headers are as that client wrote them, but for the time and the number of channels."""
    dealer, now = context.socket(zmq.DEALER), time.time()
    dealer.connect(plant.monitor.address)
    start = b'{"v": 1, "run": "20261220T041802Z-4f0b76e446b7", "seq": %d, "time": %r, '
    numbers = b'"sample": "corn04", "product": "rye", "dtype": "f8", "shape": [40]}'
    lines = [["sample", *grades.axis]]
    lines += [[f"s{k}", *x] for k, x in enumerate(grades.spectra("oats", [0.9, 1.0, 1.1]))]
    log = "".join(",".join(map(str, line)) + "\n" for line in lines).encode()
    messages = [
        (numbers, grades.spectra("rye", [1.1]).tobytes(), "corn04"),
        (b'"file": "log.csv"}', log[:-300], "s1"),
        (b'"file": "report.txt"}', b"All is well.\n", "s1"),
        (b'"file": "log.csv"}', log, "s2"),
    ]
    live = "SELECT sample FROM results JOIN instruments i ON id = last_result AND i.instrument = ?"
    for seq, (header, content, newest) in enumerate(messages):
        dealer.send_multipart([b"old", start % (seq, now + seq / 1000) + header, content])
        reply = {"instrument": "old", "run": "20261220T041802Z-4f0b76e446b7", "seqs": [seq]}
        assert dealer.recv_json() == reply
        assert plant.monitor.column(live, "old") == [newest]
        assert plant.monitor.state("old") == ["good", "good"]


@pytest.mark.study
def test_a_write_that_cannot_be_stored_is_refused_and_never_takes_effect(plant, grades):
    monitor, state = plant.monitor, plant.at["blocked/set_state"]
    with closing(sqlite3.connect(monitor.database, timeout=60)) as lock:
        lock.execute("BEGIN IMMEDIATE")
        sent = monitor.send("blocked", grades.spectra("oats", [1]))
        monitor.wait_for(lambda: "storage: database is locked" in monitor.log)
        assert plant.modbus.write_register(state, 2).exception_code == 6
    monitor.wait(sent)
    assert not plant.modbus.write_register(state, 3).isError()
    assert [each.partition(";")[0] for each in plant.changes("blocked")] == ["maintenance"]
