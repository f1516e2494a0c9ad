"""The instrument's side of the acked source."""

from __future__ import annotations

import logging
import os
import threading
from collections import Counter
from collections.abc import Callable
from time import time as now
from typing import TYPE_CHECKING

from .encoding import (
    MAX_MESSAGE_BYTES,
    as_spooled,
    encode,
    encode_file,
    encode_state,
    name_frame,
    new_run,
)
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
        self._closed, self._sending = False, threading.Lock()
        self._next_seq: Counter[str] = Counter()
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
        batch: str | None = None,
        check: str | None = None,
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
        batch : str, optional
            The batch that it belongs to. By default, the one that the state names.
        check : str, optional
            Marks it as a scan of this check sample, which is never the live value.

        Returns
        -------
        int
            Its ``seq``.
        """
        when = now() if time is None else time
        names = sample, product, batch, check
        return self._add(self.run, lambda run, seq: encode(run, seq, when, values, sd, *names))

    def send_file(
        self,
        name: str,
        content: bytes,
        *,
        time: float | None = None,
        product: str | None = None,
        batch: str | None = None,
        check: str | None = None,
    ) -> int:
        """Put a whole file in the spool, for the monitor's readers to read.

        Parameters
        ----------
        name : str
            A label for its measurements. The monitor never uses it as a path.
        content : bytes
            The file, of any kind that ``sigmaspec convert`` reads.
        time, product, batch, check : optional
            As in ``send``.

        Returns
        -------
        int
            Its ``seq``.
        """
        when = now() if time is None else time
        names = {"product": product, "batch": batch, "check": check}
        return self._add(
            self.run, lambda run, seq: encode_file(run, seq, when, name, content, None, **names)
        )

    def set_state(
        self,
        state: str | None = None,
        *,
        product: str | None = None,
        batch: str | None = None,
        time: float | None = None,
    ) -> None:
        """Tell the monitor what the plant is doing, in order with the measurements.

        The change waits in the spool like a measurement. If the monitor refuses it, as for an
        unknown product, nothing changes, and the next ``flush`` raises.

        Parameters
        ----------
        state : {"measuring", "idle", "maintenance"}, optional
            None leaves it as it is.
        product, batch : str, optional
            For the measurements that name none. None leaves each as it is, and "" clears it.
        time : float, optional
            When it changed, in Unix seconds. By default, now.
        """
        self._add_state(now() if time is None else time, "client", state, product, batch)

    def flush(self) -> None:
        """Wait until the monitor has stored everything, or raise.

        Each of this client's messages that the monitor refuses makes it raise only once.
        """
        if not self._spool.wait_until(lambda: not self.pending, self._timeout):
            raise SigmaspecError(self._stalled())
        if self._sender.declined:
            reason = self._sender.declined.popleft()
            raise SigmaspecError(f"{self._address} refused the change of state: {reason}")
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
            if self._spool.count:
                log.warning("warning: %s. They stay in %s", error, self._spool.path)
        finally:
            self._stop()

    def __enter__(self) -> InstrumentClient:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None:
            self.close()
        self._stop()

    def _add_state(
        self, time: float | None, by: str, state: str | None, product: str | None, batch: str | None
    ) -> None:
        # In a run of their own, changes leave no gaps in the numbers of the measurements.
        self._add(
            f"{self.run}#state",
            lambda run, seq: encode_state(run, seq, time, by, state, product=product, batch=batch),
        )

    def _add(self, run: str, encoded: Callable[[str, int], list[bytes]]) -> int:
        with self._sending:
            if self._closed:
                raise SigmaspecError("the client is closed; make a new one")
            seq = self._next_seq[run]
            frames = as_spooled([self._name, *encoded(run, seq)])
            self._make_room(frames)
            # The number is used up before spooling, so that not even an interrupt can give it to
            # two messages.
            self._next_seq[run] += 1
            self._spool.add(run, seq, frames)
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


def command_state(
    address: str,
    instrument: str,
    state: str | None,
    product: str | None,
    batch: str | None,
    *,
    timeout: float,
    secret_key: os.PathLike[str] | None,
    server_key: os.PathLike[str] | None,
) -> str:
    """Set a state for a command, wait until it is stored, and return a line that says so."""
    if not 0 < timeout <= 1e6:
        raise SigmaspecError(f"--timeout is {timeout:g}; give a positive number of seconds")
    with InstrumentClient(
        address, instrument, None, timeout=timeout, secret_key=secret_key, server_key=server_key
    ) as client:
        # It is given no time, since this machine's clock need not be the instrument's.
        client._add_state(None, "command", state, product, batch)
        if not client._spool.wait_until(lambda: not client.pending, timeout):
            raise SigmaspecError(f"{address} hasn't confirmed the state: {client._sender.trouble}")
    names = {"product": product, "batch": batch}
    named = [f"{key} {n}" if n else f"no {key}" for key, n in names.items() if n is not None]
    return f"{instrument}: {', '.join(filter(None, [state, *named]))}"
