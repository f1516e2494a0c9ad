import math
import socket
import struct
import sys
from contextlib import closing, contextmanager

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sigmaspec import InstrumentSetup, LiveValue, SigmaspecError, Update, find_plugin, testing
from sigmaspec_plugins._transport.modbus import addresses
from tests.support.cli import refusal, rows, run
from tests.support.monitor import Monitor
from tests.transport.bench import free_port, modbus_read, result

ModbusTcpClient = pytest.importorskip("pymodbus.client").ModbusTcpClient
NIR1 = {"nir1": InstrumentSetup({None: ("water", "fat")})}


def make(**settings):
    return find_plugin("sinks", "modbus")(port=free_port(), **settings)


@contextmanager
def serving(folder, **settings):
    with closing(make(**settings)) as sink:
        sink.set_instruments(NIR1, folder)
        sink.open(folder)
        with ModbusTcpClient("127.0.0.1", port=sink.port, timeout=60) as client:
            yield sink, client


def test_the_sink_keeps_its_contract(tmp_path):
    testing.check_sink(make(), tmp_path)


@pytest.mark.parametrize(
    ("word_order", "words"),
    [("high-first", [0x4128, 0, 0x3E80, 0]), ("low-first", [0, 0x4128, 0, 0x3E80])],
)
def test_floats_are_in_the_stated_word_order_for_any_unit(tmp_path, word_order, words):
    with serving(tmp_path, word_order=word_order) as (sink, client):
        sink.publish(
            Update([result(water=(10.5, 0.25))], [], {"nir1": "good"}, heartbeat=2**16 + 7)
        )
        assert client.read_holding_registers(110, count=5).registers == [*words, 2]
        assert client.read_input_registers(111, count=3, device_id=255).registers == words[1:]
        assert modbus_read(client, 0) == 7
        order = "big" if word_order == "high-first" else "little"
        assert modbus_read(client, 2, "float32", order) == pytest.approx(1234.5678)
        assert client.read_holding_registers(100, count=100).registers[30:] == [65535] * 70
        assert client.read_holding_registers(199, count=2).exception_code == 2


def test_a_bad_value_is_nan_in_either_word_order(tmp_path):
    sound = result(water=(10.5, 0.25))
    bad = [
        {},
        {"nir1": LiveValue("good")},
        {"nir1": LiveValue("failure", sound, True)},
        {"nir1": LiveValue("good", sound, False)},
        {"nir1": LiveValue("good", result(status="rejected"), True)},
        {"nir1": LiveValue("good", result(fat=(1, 1)), True)},
        {"nir1": LiveValue("good", result(water=(1e39, 1)), True)},
    ]
    with serving(tmp_path) as (sink, client):
        for live in bad:
            sink.publish(Update([], [], {}, live={"nir1": LiveValue("good", sound, True)}))
            assert modbus_read(client, 110, "float32") == 10.5
            sink.publish(Update([], [], {}, live=live))
            for order in ("big", "little"):
                assert all(math.isnan(modbus_read(client, k, "float32", order)) for k in (110, 112))
            assert modbus_read(client, 114) == 0


def test_alarms_have_their_bits(tmp_path):
    alarms = frozenset({"silent", "drift", "drift:fat", "bias:fat", "bias:water", "new-kind"})
    with serving(tmp_path) as (sink, client):
        sink.publish(Update([], [], {}, live={"nir1": LiveValue("failure", alarms=alarms)}))
        assert modbus_read(client, 102, "uint32") == sum(1 << bit for bit in (0, 6, 29, 30, 31))
        assert [modbus_read(client, address) for address in (115, 125)] == [0b100, 0b110]


def test_every_request_but_a_reading_is_refused(tmp_path):
    with serving(tmp_path) as (sink, client):
        sink.publish(Update([result(water=(10.5, 0.25))], [], {"nir1": "good"}))
        replies = [
            client.write_register(110, 1),
            client.write_registers(110, [1, 2]),
            client.write_coil(110, True),
            client.mask_write_register(address=110),
            client.readwrite_registers(
                read_address=110, read_count=1, write_address=110, values=[1]
            ),
            client.diag_clear_counters(),
        ]
        assert [reply.exception_code for reply in replies] == [1] * len(replies)
        with socket.create_connection(("127.0.0.1", sink.port), timeout=60) as plain:
            plain.sendall(struct.pack(">3H2B2H", 9, 0, 6, 1, 3, 110, 1))
            assert plain.recv(99) == bytes.fromhex("0009 0000 0005 01 03 02 4128")


def test_closing_hangs_up_on_a_client_that_would_go_on_reading_old_values(tmp_path):
    with serving(tmp_path) as (sink, client):
        modbus_read(client, 0)
        sink.close()
        client.socket.settimeout(60)
        assert client.socket.recv(1) == b""


SETUPS = st.dictionaries(
    st.sampled_from("abc"),
    st.dictionaries(
        st.sampled_from([None, "oats", "rye"]),
        st.lists(st.sampled_from("pqrstuvwxyz,'\"\n"), unique=True).map(tuple),
    ).map(InstrumentSetup),
)


@given(st.lists(SETUPS, max_size=4))
@pytest.mark.study
def test_no_change_of_configuration_moves_or_reuses_an_address(tmp_path_factory, history):
    path, promised = tmp_path_factory.mktemp("map") / "map.csv", {}
    for instruments in history:
        assigned = addresses.assign(addresses.read(path), instruments)
        addresses.write(path, assigned)
        assert assigned.items() >= promised.items()
        assert len(set(assigned.values())) == len(assigned)
        for name, setup in instruments.items():
            assert all((name, "", label) in assigned for label in setup.properties)
        promised = assigned


def test_check_prints_a_map_that_an_added_instrument_leaves_alone(tmp_path, grades):
    nir1 = {"model": grades.models["oats"]}
    monitor = Monitor(tmp_path, {"nir1": nir1}, sinks=[{"kind": "modbus"}])
    before = rows(run("monitor", monitor.path, "--check").stdout)
    (value,) = [row for row in before if (row["property"], row["field"]) == ("c1", "value")]
    assert (value["address"], value["type"], value["word_order"]) == (
        "120",
        "float32",
        "high-first",
    )

    products = {"rye": {"model": grades.models["rye"]}}
    monitor.configure(
        instruments={"a": nir1 | {"profile": "nir1"}, "nir1": nir1 | {"products": products}}
    )
    after = rows(run("monitor", "plant.toml", "--check", cwd=tmp_path).stdout)
    assert after[: len(before)] == before
    assert {row["instrument"] for row in after[len(before) :]} == {"a", "nir1"}

    with (tmp_path / "results.db-modbus.csv").open("a") as file:
        file.write("120,other,,\n")
    assert "an address that no other line has" in refusal("monitor", monitor.path, "--check")


def test_a_port_that_is_taken_is_named(tmp_path):
    with (
        closing(make()) as sink,
        socket.create_server(("127.0.0.1", sink.port)),
        pytest.raises(SigmaspecError, match=f"listen on 127.0.0.1:{sink.port}: Address already"),
    ):
        sink.open(tmp_path)


def test_without_the_extra_the_configuration_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymodbus", None)
    with pytest.raises(ValueError, match=r"pip install 'sigmaspec\[modbus\]'"):
        make()
