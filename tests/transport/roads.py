"""One folder, read by a folder source and by a real forwarder, for one real monitor."""

import subprocess
import sys
from contextlib import contextmanager

import pytest

from tests.support.monitor import forked_monitor
from tests.transport.bench import free_port, modbus_read

ModbusTcpClient = pytest.importorskip("pymodbus.client").ModbusTcpClient
ROADS = "watched", "forwarded"
SETTLE = 0.05
GOOD, DOUBTED, FAILED = ["good", "good"], ["uncertain", "good"], ["bad", "failure", "source"]
# The forwarder of the client's folder, on a disk where a file is locked while NAME.lock exists.
FORWARDER = """
import errno, pathlib
from sigmaspec_sender import __main__, arrivals
def opened(path, *arguments, real=pathlib.Path.open):
    if pathlib.Path(f"{path}.lock").exists():
        raise PermissionError(errno.EACCES, "Permission denied")
    return real(path, *arguments)
pathlib.Path.open, arrivals.RETRY_SECONDS = opened, 0.1
__main__.main()
"""


class Roads:
    def __init__(self, root, grades, settle=SETTLE, **keys):
        self.root, self.folder, self._grades, self._settle = root, root / "in", grades, settle
        self.folder.mkdir()
        self.header = ",".join(["sample", *map(str, grades.axis)]) + "\n"
        oats = {"model": grades.models["oats"], "profile": "nir1"}
        oats |= {"products": {"rye": dict(oats)}, "checks": {"tile": {"pattern": "tile*"}}}
        source = {"kind": "folder", "path": "in", "instrument": "watched", "ledger": "ledger"}
        source |= {"settle_seconds": settle} | keys
        self.port, sources = free_port(), [{k: v for k, v in source.items() if v is not None}]
        sinks = [{"kind": "modbus", "port": self.port}]
        self.monitor = forked_monitor(root, dict.fromkeys(ROADS, oats), sources, sinks=sinks)

    @contextmanager
    def forwarding(self, *options):
        line = [sys.executable, "-c", FORWARDER, "forward", "in", "--instrument", "forwarded"]
        line += ["--connect", self.monitor.address, "--spool", "spool", "--settle", self._settle]
        with subprocess.Popen(list(map(str, [*line, *options])), cwd=self.root) as process:
            try:
                yield
            finally:
                process.terminate()

    def row(self, k):
        """Return a line whose sample is ``sK``, with 0.8 + K / 100 of c0."""
        (spectrum,) = self._grades.spectra("oats", [0.8 + k / 100])
        return ",".join([f"s{k}", *(f"{each:.6f}" for each in spectrum)]) + "\n"

    def column(self, k):
        """Return a file of one spectrum, which has no name inside."""
        pairs = zip(self._grades.axis, self.row(k).strip().split(",")[1:], strict=True)
        return "nm,absorbance\n" + "".join(f"{x},{y}\n" for x, y in pairs)

    def shown(self, road):
        """Return the stored samples, the live one, and the quality, health and alarms."""
        ours = "FROM results WHERE instrument = ?"
        live = f"{ours} AND id IN (SELECT last_result FROM instruments)"
        samples = self.monitor.column(f"SELECT sample {ours} ORDER BY sample", road)
        return samples, self.monitor.column(f"SELECT sample {live}", road), self.monitor.state(road)

    def expect(self, samples, live, state=GOOD, roads=ROADS):
        expected = sorted(samples.split()), [live] * bool(live), state
        for road in roads:
            try:
                self.monitor.wait_for(lambda road=road: self.shown(road) == expected)
            except AssertionError:
                assert self.shown(road) == expected, (road, self.monitor.log)

    def expect_event(self, text):
        sql = "SELECT DISTINCT instrument FROM events WHERE detail LIKE ?"
        self.monitor.wait_for(lambda: len(self.monitor.column(sql, f"%{text}%")) == 2, text)

    def expect_live_results(self, count):
        """Check how many values have ever been in each instrument's register."""
        with ModbusTcpClient("127.0.0.1", port=self.port, timeout=60) as client:
            for address in (104, 304):
                self.monitor.wait_for(lambda a=address: modbus_read(client, a, "uint32") >= count)
                assert modbus_read(client, address, "uint32") == count

    def alarms(self):
        return [each.partition(":")[0] for each in self.monitor.events("alarm")]
