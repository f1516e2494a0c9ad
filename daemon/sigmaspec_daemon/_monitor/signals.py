"""What the main thread waits for: data, a finished batch, or a signal."""

import signal
import socket
import time
from contextlib import suppress
from typing import Any

import zmq

# How long a stop waits for slow methods and blocked storage. A second signal ends the wait.
STOP_SECONDS = 30


class Signals:
    """Turns signals into flags, and lets any thread end the main thread's wait."""

    def __init__(self) -> None:
        self.stopped_at: float | None = None
        self.hung_up = self._hurried = False
        self._reader, self._writer = socket.socketpair()
        self._writer.setblocking(False)
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, self._stop)
        if hasattr(signal, "SIGHUP"):
            signal.signal(signal.SIGHUP, lambda *_: setattr(self, "hung_up", True))

    @property
    def out_of_time(self) -> bool:
        stopped_at = self.stopped_at
        return self._hurried or bool(stopped_at and time.monotonic() > stopped_at + STOP_SECONDS)

    def wake(self) -> None:
        with suppress(OSError):
            self._writer.send(b"!")

    def wait(self, pollables: list[Any], seconds: float) -> bool:
        """Wait until one of ``pollables`` is readable or someone wakes it, and say if so."""
        own = self._reader.fileno()
        ready = zmq.zmq_poll(
            [(each, zmq.POLLIN) for each in (own, *pollables)], int(1000 * seconds)
        )
        if ready and ready[0][0] == own:
            self._reader.recv(4096)
        return bool(ready)

    def _stop(self, *_: object) -> None:
        self._hurried = self.stopped_at is not None
        self.stopped_at = self.stopped_at or time.monotonic()
        self.wake()
