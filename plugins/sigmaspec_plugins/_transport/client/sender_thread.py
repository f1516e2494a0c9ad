"""The client's thread: sends what is in the spool until the monitor acknowledges it."""

import json
import logging
import socket
import sqlite3
import threading
import time
from contextlib import suppress
from typing import Any

import zmq
from zmq.utils.monitor import recv_monitor_message

from ..zeromq import sockets
from ..zeromq.curve import ClientKeys
from .spool import Entry, Spool

log = logging.getLogger("sigmaspec")

RESEND_SECONDS = 10.0
# This much may be on its way at once.
_WINDOW, _WINDOW_BYTES = 512, 32 * 1024**2
_SILENT = "it is connected but silent; see the monitor's log"


class SenderThread:
    """Runs from its creation until ``stop``. ``trouble`` is why nothing is getting through."""

    def __init__(self, spool: Spool, address: str, keys: ClientKeys | None) -> None:
        self._spool, self._address, self._keys = spool, address, keys
        self._stopping = threading.Event()
        self._warned: set[str] = set()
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
        """Start afresh, since ZeroMQ doesn't try again after a failed handshake."""
        self._socket = sockets.new_socket(zmq.DEALER)
        self._socket.sndhwm = 2 * _WINDOW
        self._reports = sockets.watch(
            self._socket, zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED
        )
        if self._keys:
            self._keys.apply(self._socket)
        self._connected = False
        self._rewind()
        sockets.connect(self._socket, self._address)

    def _rewind(self) -> None:
        self._sent: dict[tuple[str, int], Entry] = {}
        self._sent_bytes = self._last_id = 0
        self._oldest_since = time.monotonic()

    def _work(self) -> None:
        while True:
            try:
                self._serve_connection()
            except (sqlite3.Error, zmq.ZMQError) as error:
                self._warn(f"the client failed with '{error}'; check the spool's disk")
            sockets.close(self._socket)
            if self._stopping.wait(0.1 if self._connected else 1):
                return
            self._dial()

    def _serve_connection(self) -> None:
        """Serve one connection, until it is lost."""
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
                self._connected = True
                self.trouble = _SILENT
            # On the same connection, so that copies can't pile up in a monitor that is blocked.
            if self._sent and time.monotonic() - self._oldest_since > RESEND_SECONDS:
                self._warn(_SILENT)
                self._rewind()
            if self._connected:
                self._send_more()

    def _send_more(self) -> None:
        while len(self._sent) < _WINDOW and self._sent_bytes < _WINDOW_BYTES:
            if (entry := self._spool.after(self._last_id)) is None:
                return
            try:
                self._socket.send_multipart(entry.frames, zmq.NOBLOCK)
            except zmq.Again:
                return
            if not self._sent:
                self._oldest_since = time.monotonic()
            self._sent[entry.run, entry.seq] = entry._replace(frames=[])
            self._sent_bytes += entry.size
            self._last_id = entry.id

    def _take_replies(self) -> None:
        oldest, done = next(iter(self._sent), None), []
        while self._socket.poll(0):
            with suppress(ValueError, TypeError, KeyError):
                reply = json.loads(self._socket.recv())
                for seq in reply["seqs"]:
                    if entry := self._sent.pop((reply["run"], seq), None):
                        done.append(entry)
        if done:
            self._sent_bytes -= sum(entry.size for entry in done)
            self._spool.remove(done)
            self._warned.clear()
        if oldest not in self._sent:
            self._oldest_since = time.monotonic()

    def _explain_loss(self) -> None:
        if not self._connected:
            self._warn("it refused the connection; check the keys, and that it is zeromq-acked")
        elif self._sent:
            self._warn("it hung up; if it hasn't stopped, check its max_message_bytes")

    def _warn(self, trouble: str) -> None:
        self.trouble = trouble
        if trouble not in self._warned:
            self._warned.add(trouble)
            log.warning("warning: still trying %s: %s", self._address, trouble)
