"""Runs the real monitor as a process, and plays its instruments over a real socket."""

import json
import socket
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import zmq

from sigmaspec import Array, SigmaspecError

_PATIENCE_SECONDS = 120


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Instruments:
    """Sends each spectrum to the acked source, and waits until it is stored."""

    def __init__(self, dealer: zmq.Socket[bytes], monitor: subprocess.Popen[bytes], log: Path):
        self._dealer, self._monitor, self._log = dealer, monitor, log
        self._sent: Counter[str] = Counter()

    def send(self, instrument: str, sample: str, spectrum: Array) -> None:
        header = {"v": 1, "run": "demo", "seq": self._sent[instrument], "time": time.time()}
        header |= {"dtype": "f8", "shape": spectrum.shape, "sample": sample}
        self._sent[instrument] += 1
        self._dealer.send_multipart(
            [instrument.encode(), json.dumps(header).encode(), spectrum.astype("<f8").tobytes()]
        )
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while not self._dealer.poll(100):
            if self._monitor.poll() is not None or time.monotonic() > deadline:
                last = self._log.read_text(errors="replace").strip().rpartition("\n")[2]
                raise SigmaspecError(f"the monitor doesn't answer; {self._log} ends: {last}")
        self._dealer.recv()


@contextmanager
def monitored(configuration: Path, address: str) -> Iterator[Instruments]:
    """Run a monitor whose acked source is at ``address``, and stop it cleanly afterwards."""
    command = [sys.executable, "-m", "sigmaspec", "monitor", str(configuration)]
    log = configuration.with_name("monitor.log")
    with (
        log.open("wb") as file,
        subprocess.Popen(command, stderr=file) as monitor,
        zmq.Context() as context,
        context.socket(zmq.DEALER) as dealer,
    ):
        try:
            dealer.linger = 0
            dealer.connect(address)
            yield Instruments(dealer, monitor, log)
        finally:
            monitor.terminate()
