"""The instrument's side of the acked source."""

import logging
import os
import threading
from time import time as now
from typing import TYPE_CHECKING, Self

from sigmaspec import SigmaspecError

from ..zeromq.curve import ClientKeys
from ..zeromq.encoding import MAX_MESSAGE_BYTES, encode, name_frame, new_run
from .sender_thread import SenderThread
from .spool import Spool

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

log = logging.getLogger("sigmaspec")


class InstrumentClient:
    """Sends measurements to a ``zeromq-acked`` source, again and again until it has stored them.

    They wait in the file ``spool``, so a client that is started after a crash delivers what the
    last one left. With ``spool=None`` they wait in memory. ``timeout`` is how many seconds any
    call waits without an acknowledgement; None is for ever. ``secret_key`` and ``server_key``
    are the instrument's ``.key_secret`` file and the monitor's ``.key`` file. Each client
    numbers its measurements from 0, in a ``run`` of its own. Threads may share one.
    """

    def __init__(
        self,
        address: str,
        instrument: str,
        spool: str | os.PathLike[str] | None,
        *,
        max_spool_bytes: int = 1024**3,
        max_message_bytes: int = MAX_MESSAGE_BYTES,
        timeout: float | None = 10.0,
        secret_key: str | os.PathLike[str] | None = None,
        server_key: str | os.PathLike[str] | None = None,
    ) -> None:
        self.run = new_run()
        self._address, self._name, self._timeout = address, name_frame(instrument), timeout
        self._max_spool_bytes, self._max_message_bytes = max_spool_bytes, max_message_bytes
        self._seq, self._closed, self._sending = 0, False, threading.Lock()
        keys = ClientKeys.read(secret_key, server_key)
        self._spool = Spool(spool or None)
        try:
            self._sender = SenderThread(self._spool, address, keys)
        except BaseException:
            self._spool.close()
            raise

    @property
    def pending(self) -> int:
        """How many measurements wait for their acknowledgement."""
        return self._spool.count

    def send(
        self,
        values: "ArrayLike",
        sd: "ArrayLike | None" = None,
        *,
        sample: str | None = None,
        time: float | None = None,
    ) -> int:
        """Put a vector or a matrix in the spool, and return its ``seq``.

        NaN is a missing value. ``time`` is in Unix seconds, and is now if unset. If the spool
        stays full this raises, and the measurement is not taken.
        """
        time = now() if time is None else time
        with self._sending:
            if self._closed:
                raise SigmaspecError("the client is closed; make a new one")
            seq = self._seq
            frames = [self._name, *encode(self.run, seq, time, values, sd, sample)]
            self._make_room(frames)
            # First, so that not even an interrupt can give two measurements one number.
            self._seq += 1
            self._spool.add(self.run, seq, frames)
            self._sender.wake()
        return seq

    def flush(self) -> None:
        """Wait until the monitor has stored everything, or raise."""
        if not self._spool.wait_until(lambda: not self.pending, self._timeout):
            raise SigmaspecError(self._stalled())

    def close(self) -> None:
        """Flush and stop. What is left stays in the spool; if that is in memory, this raises."""
        if self._closed:
            return
        try:
            self.flush()
        except SigmaspecError as error:
            if self._spool.path is None:
                raise
            log.warning("warning: %s. They stay in %s", error, self._spool.path)
        finally:
            self._stop()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None:
            self.close()
        self._stop()

    def _make_room(self, frames: list[bytes]) -> None:
        room = self._max_spool_bytes - sum(map(len, frames))
        size = sum(map(len, frames[2:]))
        if room < 0 or size > self._max_message_bytes:
            limit = "max_spool_bytes" if room < 0 else "max_message_bytes, here and in the monitor"
            raise SigmaspecError(f"a measurement of {size} bytes is too large; raise {limit}")
        if not self._spool.wait_until(lambda: self._spool.size <= room, self._timeout):
            raise SigmaspecError(f"the spool is full, and {self._stalled()}")

    def _stalled(self) -> str:
        return (
            f"{self._address} hasn't acknowledged {self.pending} measurements: "
            f"{self._sender.trouble}"
        )

    def _stop(self) -> None:
        with self._sending:
            if not self._closed:
                self._closed = True
                self._sender.stop()
                self._spool.close()
