"""What a control system reads, with real clients, from the real monitor. All is on loopback."""

import asyncio
import math
import time

import numpy as np
import pytest

from tests.support.cli import rows, run
from tests.support.forked import Forked
from tests.support.monitor import forked_monitor, until
from tests.transport.bench import append, drop, free_port, modbus_read
from tests.transport.opcua_client import asyncua, read, shows, ua, watch

ModbusTcpClient = pytest.importorskip("pymodbus.client").ModbusTcpClient
GOOD, UNCERTAIN, BAD = 2, 1, 0
WEEK = 7 * 86_400


class Plant:
    """A monitor with both servers, and an instrument of its own for each test."""

    def __init__(self, folder, grades):
        self.folder, self.ports = folder, {"opcua": free_port(), "modbus": free_port()}
        oats = {"model": grades.models["oats"], "profile": "nir1"}
        rye = {"model": grades.models["rye"], "profile": "nir1"}
        products = {
            "oats": oats | {"specifications": {"c0": {"high": 1.0}}},
            "rye": rye | {"specifications": {"c0": {"high": 1.2}}},
        }
        instruments = {"mill": {"products": products, "persistence": 2, "clearing": 2}}
        names = "ramp", "restarted", "frozen", "late", "shared", "stopped", "log", "rewritten"
        instruments |= dict.fromkeys(names, oats)
        sources = [{"kind": "zeromq-acked", "bind": "ipc://in.ipc"}]
        for name in ("log", "rewritten"):
            (folder / name).mkdir()
            sources.append(
                {"kind": "folder", "path": name, "instrument": name, "settle_seconds": 1}
            )
        sinks = [{"kind": kind, "port": port} for kind, port in self.ports.items()]
        self.monitor = forked_monitor(folder, instruments, sources, sinks=sinks)
        table = rows(run("monitor", self.monitor.path, "--check").stdout)
        keys = "instrument", "product", "property", "field"
        self.map = {"/".join(filter(None, map(row.get, keys))): row for row in table}
        self.modbus = ModbusTcpClient("127.0.0.1", port=self.ports["modbus"], timeout=60)

    def register(self, name):
        return modbus_read(self.modbus, int(self.map[name]["address"]), self.map[name]["type"])

    def opcua(self):
        return asyncua.Client(f"opc.tcp://127.0.0.1:{self.ports['opcua']}/", timeout=60)

    def node_shows(self, path, *expected):
        async def visit():
            async with self.opcua() as client:
                await shows(client, path, *expected)

        asyncio.run(visit())

    def both_show(self, name, value, quality, code):
        """Wait until both servers give this c0, of an instrument or of instrument/product."""
        near = None if value is None else pytest.approx(value, abs=0.01)
        self.node_shows(f"{name.replace('/', '/products/')}/predictions/c0/value", near, code)

        # Each server has its own thread, so this one may still be at an earlier result.
        def registers_show():
            found = self.register(f"{name}/c0/value")
            same = math.isnan(found) if value is None else found == near
            return same and self.register(f"{name}/c0/quality") == quality

        until(registers_show)


@pytest.fixture(scope="module")
def plant(tmp_path_factory, grades):
    plant = Plant(tmp_path_factory.mktemp("plant"), grades)
    with plant.monitor, plant.modbus:
        yield plant


def test_each_product_has_its_own_values_and_alarms(plant, grades):
    def measure(product, amount, named=None):
        spectra = grades.spectra(product, [amount] * 2)
        plant.monitor.deliver("mill", spectra, product=named or product)

    def alarm(name, active):
        plant.node_shows(
            f"{name.replace('/', '/products/')}/alarms/specification:c0", active, "Good"
        )
        until(lambda: plant.register(f"{name}/c0/alarms") == active)

    plant.both_show("mill/rye", None, BAD, "BadWaitingForInitialData")
    measure("oats", 1.1)
    for name in ("mill", "mill/oats"):
        plant.both_show(name, 1.1, GOOD, "Good")
        alarm(name, True)
    assert plant.register("mill/alarms") == 1 << 28

    measure("rye", 1.15)
    for name in ("mill", "mill/rye"):
        plant.both_show(name, 1.15, GOOD, "Good")
        alarm(name, False)
    plant.both_show("mill/oats", 1.1, UNCERTAIN, "UncertainLastUsableValue")
    alarm("mill/oats", True)
    plant.node_shows("mill/product", "rye", "Good")
    plant.node_shows("mill/result_count", 4, "Good")
    assert plant.register("mill/product") == int(plant.map["mill/rye/quality"]["address"])
    assert [plant.register(f"{name}/result_count") for name in ("mill", "mill/rye")] == [4, 2]
    (sd,) = plant.monitor.column(
        "SELECT sd FROM predictions WHERE property = 'c0' AND instrument = 'mill' AND seq = 3"
    )
    assert plant.register("mill/c0/sd") == pytest.approx(sd)

    async def write():
        async with plant.opcua() as client:
            await client.get_node("ns=2;s=mill/predictions/c0/value").write_value(9.0)

    with pytest.raises(ua.uaerrors.BadUserAccessDenied):
        asyncio.run(write())
    assert plant.modbus.write_registers(
        int(plant.map["mill/c0/value"]["address"]), [0, 0]
    ).isError()
    assert plant.register("mill/c0/value") == pytest.approx(1.15, abs=0.01)

    measure("rye", 1.0, named="barley")
    plant.both_show("mill", None, BAD, "BadDeviceFailure")


def test_a_historian_with_a_deadband_hears_a_ramp_an_outlier_and_a_failure(plant, grades):
    async def follow():
        async with plant.opcua() as client:
            changes = await watch(client, "ramp/predictions/c0/value", "StatusValue", 0.1)
            ramp = grades.spectra("oats", [0.8, 0.87, 0.94, 1.01, 1.08, 1.08])
            ramp[-1] += 0.02 * (-1) ** np.arange(40)
            for count, spectrum in enumerate(ramp, 1):
                plant.monitor.deliver("ramp", [spectrum])
                await shows(client, "ramp/result_count", count, "Good")
            assert (await read(client, "ramp/q"))[1] == "Good"
            plant.monitor.deliver("ramp", np.arange(10.0).reshape(5, 2))
            await shows(client, "ramp/alarms/rejected", True, "Good")
            for node in ("status", "q"):
                assert await read(client, f"ramp/{node}") == (None, "BadDeviceFailure")
            heard = [await changes.get()]
            while heard[-1][1] != "BadDeviceFailure":
                heard.append(await asyncio.wait_for(changes.get(), 60))
            return heard

    values, codes = zip(*asyncio.run(follow())[1:5], strict=True)
    assert values == pytest.approx([0.8, 0.94, 1.08, 1.08], abs=0.01)
    assert codes == ("Good", "Good", "Good", "UncertainSensorNotAccurate")


def test_a_seq_that_goes_back_leaves_no_old_value_good(plant, grades):
    plant.monitor.deliver("restarted", grades.spectra("oats", [0.9]), seqs=[5000])
    plant.both_show("restarted", 0.9, GOOD, "Good")
    for seq in range(5):
        plant.monitor.deliver("restarted", grades.spectra("oats", [1.1]), seqs=[seq])
    plant.both_show("restarted", 1.1, GOOD, "Good")
    for seq, amount in ((2**40, 0.8), (5, 1.0), (6, 1.2)):
        plant.monitor.deliver("restarted", grades.spectra("oats", [amount]), seqs=[seq])
    plant.both_show("restarted", 1.2, GOOD, "Good")


def test_two_instruments_under_one_name_are_bad(plant, grades):
    for run_name in "ababab":
        plant.monitor.deliver("shared", grades.spectra("oats", [1.0]), run=run_name)
    plant.both_show("shared", None, BAD, "BadDeviceFailure")
    plant.node_shows("shared/alarms/shared-name", True, "Good")


@pytest.mark.study
def test_a_steady_instrument_that_stops_turns_uncertain(plant, grades):
    for spectrum in grades.spectra("oats", [1.0] * 8):
        plant.monitor.deliver("stopped", [spectrum])
        time.sleep(0.1)
    plant.both_show("stopped", 1.0, UNCERTAIN, "UncertainLastUsableValue")


def test_a_frozen_spectrum_and_a_week_old_one_are_bad(plant, grades):
    spectra = grades.spectra("oats", [1.0])
    plant.monitor.deliver("frozen", spectra.repeat(10, axis=0))
    plant.monitor.deliver("late", spectra, time=time.time() - WEEK)
    for name in ("frozen", "late"):
        plant.both_show(name, None, BAD, "BadDeviceFailure")


@pytest.mark.study
def test_a_growing_log_reaches_a_register_and_a_rewritten_file_raises_an_alarm(plant, grades):
    def line(amount):
        return ",".join(map(str, ["s", *grades.spectra("oats", [amount])[0]])) + "\n"

    heading = ",".join(map(str, ["sample", *grades.axis])) + "\n"
    append(log := plant.folder / "log" / "log.csv", heading + line(1.1) + "torn,0.25\n")
    until(lambda: append(log, line(1.1)) or plant.register("log/c0/quality") == GOOD)
    assert plant.register("log/c0/value") == pytest.approx(1.1, abs=0.01)

    drop(latest := plant.folder / "rewritten" / "latest.csv", heading + line(0.9))
    plant.both_show("rewritten", 0.9, GOOD, "Good")
    until(lambda: drop(latest, heading + line(1.2)) or plant.register("rewritten/alarms") & 1 << 12)
    assert math.isnan(plant.register("rewritten/c0/value"))
    plant.both_show("rewritten", 1.2, GOOD, "Good")


def test_a_second_monitor_cannot_take_the_ipc_path(plant, grades):
    source = '[[sources]]\nkind = "zeromq-acked"\nbind = ["ipc://in.ipc"]\n'
    instrument = f"[instruments.nir1]\nmodel = '{grades.models['oats']}'\n"
    (path := plant.folder / "second.toml").write_text(
        f'database = "second.db"\n{source}{instrument}'
    )
    (log := plant.folder / "second.log").touch()
    assert Forked(["monitor", str(path)], log).wait(60) == 1
    assert "in use by another program" in log.read_text()


def test_the_heartbeats_rise_while_nothing_is_measured(plant):
    beat = plant.register("heartbeat")
    until(lambda: plant.register("heartbeat") > beat)

    async def listen():
        async with plant.opcua() as client:
            changes = await watch(client, "sigmaspec/heartbeat", "StatusValue", 0)
            return [(await asyncio.wait_for(changes.get(), 60))[0] for _ in range(2)]

    first, second = asyncio.run(listen())
    assert second > first
