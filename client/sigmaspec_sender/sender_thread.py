"""The client's thread: sends what is in the spool until the monitor acknowledges it."""

from __future__ import annotations

import json
import logging
import socket
import sqlite3
import threading
import time
from collections import deque
from contextlib import suppress
from typing import Any

import zmq
from zmq.utils.monitor import recv_monitor_message

from . import sockets
from .encoding import ALWAYS_READ_BYTES, LIMIT_QUERY, with_wait, without_values
from .errors import SigmaspecError
from .keys import ClientKeys
from .spool import Entry, Spool

log = logging.getLogger("sigmaspec")

RESEND_SECONDS = 10.0
REDIAL_SECONDS = 15.0
# A large message is given the time that it would take on a link this slow.
_BYTES_A_SECOND = 50_000
# At most this many messages, and bytes, are sent and not yet acknowledged.
_WINDOW, _WINDOW_BYTES = 512, 32 * 1024**2
_SILENT = "it is connected but silent; see the monitor's log"


class SenderThread:
    """Runs from its creation until ``stop``. ``trouble`` is why nothing is getting through.

    ``declined`` has the reasons why changes of state were refused. ``restored`` is the monitor's
    mark of its last restore from a backup, once a reply to a file has had one. ``next_parts`` has
    the answers to parts of long files: the run, the file, and the byte at which to go on.
    """

    def __init__(self, spool: Spool, address: str, keys: ClientKeys | None) -> None:
        self._spool, self._address, self._keys = spool, address, keys
        self.declined: deque[str] = deque(maxlen=100)
        self.restored: str | None = None
        self.next_parts: deque[tuple[str, str, int | None]] = deque()
        self._stopping = threading.Event()
        self._warned: set[str] = set()
        # The last connection was given up as silent, and nothing has been heard since.
        self._probing = False
        self._dial()
        self._wakeups, self._waker = socket.socketpair()
        self._waker.setblocking(False)
        self.trouble = "nothing answers there; start the monitor, or check the address"
        self._thread = threading.Thread(target=self._work, name="sigmaspec-client", daemon=True)
        self._thread.start()

    def wake(self) -> None:
        with suppress(OSError):
            self._waker.send(b"!")

    def stop(self) -> None:
        self._stopping.set()
        self.wake()
        self._thread.join()
        self._wakeups.close()
        self._waker.close()

    def _dial(self) -> None:
        """Connect with a new socket, since ZeroMQ doesn't try again after a failed handshake."""
        self._socket = sockets.new_socket(zmq.DEALER)
        self._socket.sndhwm = 2 * _WINDOW
        self._reports = sockets.watch(
            self._socket, zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED
        )
        if self._keys:
            self._keys.apply(self._socket)
        self._connected, self._heard = False, time.monotonic()
        # A monitor's limit changes only with its socket, so each connection learns it anew.
        self._limit: int | None = None
        self._asked: float | None = None
        self._refused: set[int] = set()
        self._rewind()
        sockets.connect(self._socket, self._address)

    def _rewind(self) -> None:
        """Forget what has been sent, so that sending starts again from the oldest in the spool."""
        self._sent: dict[tuple[str, int], Entry] = {}
        self._sent_bytes = self._last_id = 0
        self._oldest_since = time.monotonic()

    def _work(self) -> None:
        while True:
            try:
                if self._socket.closed:
                    self._dial()
                self._serve_connection()
            except (sqlite3.Error, zmq.ZMQError, SigmaspecError) as error:
                self._warn(f"the client failed with '{error}'; check the spool's disk")
            if not self._socket.closed:
                sockets.close(self._socket)
            if self._stopping.wait(0.1 if self._connected else 1):
                return

    def _serve_connection(self) -> None:
        """Return once the connection is lost, or has been silent for too long."""
        wakeups = self._wakeups.fileno()
        waited = [(each, zmq.POLLIN) for each in (self._socket, self._reports, wakeups)]
        while not self._stopping.is_set():
            ready: dict[Any, int] = dict(zmq.zmq_poll(waited, 250))
            if wakeups in ready:
                self._wakeups.recv(4096)
            self._take_replies()
            if self._reports in ready:
                if recv_monitor_message(self._reports)["event"] == zmq.EVENT_DISCONNECTED:
                    self._explain_loss()
                    return
                self._connected, self._heard = True, time.monotonic()
                self.trouble = _SILENT
            now, oldest = time.monotonic(), next(iter(self._sent.values()), None)
            travel = oldest.size / _BYTES_A_SECOND if oldest else 0
            if self._connected and not oldest:
                self._heard = now
            if now - self._heard > REDIAL_SECONDS + travel:
                self._probing |= self._connected
                return
            if oldest and now - self._oldest_since > RESEND_SECONDS + travel:
                self._warn(_SILENT)
                self._rewind()
            if self._connected:
                with suppress(zmq.Again):
                    self._send_more()

    def _send_more(self) -> None:
        # One at a time after a silence, so that copies can't pile up in a monitor that is blocked.
        window = 1 if self._probing else _WINDOW
        while len(self._sent) < window and self._sent_bytes < _WINDOW_BYTES:
            if (entry := self._spool.after(self._last_id)) is None:
                return
            if entry.id not in self._refused:
                if (frames := self._frames_to_send(entry)) is None:
                    return
                self._socket.send_multipart(with_wait(frames), zmq.NOBLOCK)
                if not self._sent:
                    self._oldest_since = time.monotonic()
                sent = entry._replace(frames=[], size=sum(map(len, frames)))
                self._sent[entry.run, entry.seq] = sent
                self._sent_bytes += sent.size
            self._last_id = entry.id

    def _frames_to_send(self, entry: Entry) -> list[bytes] | None:
        """Return what can be sent of an entry without being hung up on, or None to wait."""
        size = sum(map(len, entry.frames[2:]))
        if self._limit is not None:
            return without_values(entry.frames) if size > self._limit else entry.frames
        large = size > ALWAYS_READ_BYTES
        if self._asked is None and (large or self._probing):
            self._socket.send_multipart([entry.frames[0], LIMIT_QUERY], zmq.NOBLOCK)
            self._asked = time.monotonic()
        # A large message waits for the monitor's limit, but not for ever: release 1.0 never answers
        # the query.
        waiting = large and self._asked and time.monotonic() - self._asked < RESEND_SECONDS
        return None if waiting else entry.frames

    def _take_replies(self) -> None:
        oldest, stored = next(iter(self._sent), None), []
        while self._socket.poll(0):
            self._heard, self._probing = time.monotonic(), False
            with suppress(ValueError, TypeError, KeyError):
                reply = json.loads(self._socket.recv())
                stored += (answered := self._answered(reply["run"], reply["seqs"]))
                if answered and (reason := reply.get("declined")):
                    # A client with no spool on disk raises the refusal, at the latest when it is
                    # closed. One with a spool may never raise it, so it is logged.
                    if self._spool.path:
                        log.warning("warning: %s refused a state: %s", self._address, reason)
                    self.declined.append(str(reason))
                if answered and "next_part" in reply:
                    self.next_parts.append((reply["run"], *reply["next_part"]))
                if "restored" in reply:
                    self.restored = str(reply["restored"])
                for entry in self._answered(reply["run"], reply.get("refused", [])):
                    self._set_aside(entry, str(reply.get("reason")))
                if "max_message_bytes" in reply:
                    self._limit = int(reply["max_message_bytes"])
        if stored:
            self._spool.remove([entry.id for entry in stored])
            self._warned.clear()
        if oldest not in self._sent:
            self._oldest_since = time.monotonic()

    def _answered(self, run: str, seqs: list[int]) -> list[Entry]:
        entries = [self._sent.pop((run, seq)) for seq in set(seqs) if (run, seq) in self._sent]
        self._sent_bytes -= sum(entry.size for entry in entries)
        return entries

    def _set_aside(self, entry: Entry, reason: str) -> None:
        self._refused.add(entry.id)
        log.warning(
            "warning: %s refused seq %d of run %s, which stays in the spool: %s",
            self._address, entry.seq, entry.run, reason,
        )  # fmt: skip
        self._spool.set_aside(entry, reason)

    def _explain_loss(self) -> None:
        if not self._connected:
            self._warn("it refused the connection; check the keys, and that it is zeromq-acked")
        elif self._sent:
            self._warn("it hung up; see the monitor's log")

    def _warn(self, trouble: str) -> None:
        self.trouble = trouble
        if trouble not in self._warned:
            self._warned.add(trouble)
            log.warning("warning: still trying %s: %s", self._address, trouble)
