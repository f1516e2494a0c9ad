"""The instrument's side of the acked source."""

from __future__ import annotations

import logging
import os
import threading
from collections.abc import Callable
from time import time as now
from typing import TYPE_CHECKING

from .encoding import MAX_MESSAGE_BYTES, encode, encode_file, name_frame, new_run
from .errors import SigmaspecError
from .keys import ClientKeys
from .sender_thread import SenderThread
from .spool import Spool

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

log = logging.getLogger("sigmaspec")


class InstrumentClient:
    """Sends measurements to a ``zeromq-acked`` source, again and again until it has stored them.

    Each client numbers its measurements from 0, in a run of its own. Threads may share one.

    Parameters
    ----------
    address : str
        Where the source listens: ``tcp://HOST:PORT`` or ``ipc://PATH``.
    instrument : str
        The instrument's name in the monitor's configuration.
    spool : path or None
        The file in which measurements wait, so that a client that is started after a crash
        delivers what the last one left. With None they last only as long as the client.
    max_spool_bytes : int, default 1 GiB
        The most that may wait.
    max_message_bytes : int, default 16 MiB
        The largest measurement or file. Keep it equal to the source's.
    timeout : float or None, default 10
        How many seconds any call waits without an acknowledgement. None is for ever.
    secret_key, server_key : path, optional
        The instrument's ``.key_secret`` file, and the monitor's ``.key`` file.

    Attributes
    ----------
    run : str
        The name of this client's run.

    Examples
    --------
    >>> from sigmaspec_plugins import InstrumentClient
    >>> with InstrumentClient("ipc://monitor.ipc", "nir1", None) as client:
    ...     client.pending
    0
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
        self._reported: set[int] = set()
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
        return self._spool.pending

    @property
    def refused(self) -> int:
        """How many the monitor has refused as too large. They stay in the spool."""
        return len(self._spool.refused)

    def send(
        self,
        values: ArrayLike,
        sd: ArrayLike | None = None,
        *,
        sample: str | None = None,
        time: float | None = None,
        product: str | None = None,
    ) -> int:
        """Put a measurement in the spool. If that stays full this raises, and takes nothing.

        Parameters
        ----------
        values : array or list of shape (n_channels,) or (n_rows, n_channels)
            NaN marks a missing value.
        sd : float, or array of shape (n_channels,) or like ``values``, optional
            Their standard deviations. Without them the model's error model applies.
        sample : str, optional
            The sample's name.
        time : float, optional
            When it was measured, in Unix seconds. By default, now.
        product : str, optional
            Chooses among the instrument's products.

        Returns
        -------
        int
            Its ``seq``.
        """
        when = now() if time is None else time
        return self._add(lambda seq: encode(self.run, seq, when, values, sd, sample, product))

    def send_file(
        self, name: str, content: bytes, *, time: float | None = None, product: str | None = None
    ) -> int:
        """Put a whole file in the spool, for the monitor's readers to read.

        Parameters
        ----------
        name : str
            A label for its measurements. The monitor never uses it as a path.
        content : bytes
            The file, of any kind that ``sigmaspec convert`` reads.
        time, product : optional
            As in ``send``.

        Returns
        -------
        int
            Its ``seq``.
        """
        when = now() if time is None else time
        return self._add(lambda seq: encode_file(self.run, seq, when, name, content, product))

    def flush(self) -> None:
        """Wait until the monitor has stored everything, or raise.

        Each of this client's measurements that the monitor refuses makes it raise only once.
        """
        if not self._spool.wait_until(lambda: not self.pending, self._timeout):
            raise SigmaspecError(self._stalled())
        refused = self._spool.refused.copy()
        new = [refused[each] for each in refused.keys() - self._reported]
        self._reported.update(refused)
        reasons = {entry.seq: reason for entry, reason in new if entry.run == self.run}
        if reasons:
            first = min(reasons)
            more = f" and {len(reasons) - 1} more" if len(reasons) > 1 else ""
            raise SigmaspecError(f"{self._address} refused seq {first}{more}: {reasons[first]}")

    def close(self) -> None:
        """Flush and stop. What is left stays in the spool; without a file, this raises."""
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

    def __enter__(self) -> InstrumentClient:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None:
            self.close()
        self._stop()

    def _add(self, encoded: Callable[[int], list[bytes]]) -> int:
        with self._sending:
            if self._closed:
                raise SigmaspecError("the client is closed; make a new one")
            seq = self._seq
            frames = [self._name, *encoded(seq)]
            self._make_room(frames)
            # First, so that not even an interrupt can give two measurements one number.
            self._seq += 1
            self._spool.add(self.run, seq, frames)
            self._sender.wake()
        return seq

    def _make_room(self, frames: list[bytes]) -> None:
        room = self._max_spool_bytes - sum(map(len, frames))
        size = sum(map(len, frames[2:]))
        if room < 0 or size > self._max_message_bytes:
            limit = "max_spool_bytes" if room < 0 else "max_message_bytes, here and in the monitor"
            raise SigmaspecError(f"a measurement of {size} bytes is too large; raise {limit}")
        if not self._spool.wait_until(lambda: self._spool.size <= room, self._timeout):
            raise SigmaspecError(f"the spool is full, and {self._stalled()}")

    def _stalled(self) -> str:
        if self.refused and not self.pending:
            return f"{self._address} has refused all {self.refused}; raise its max_message_bytes"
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
