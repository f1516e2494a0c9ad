"""Reports failed connections, and connects again where ZeroMQ has given up."""

import time
from contextlib import suppress

import zmq
from zmq.utils.monitor import recv_monitor_message

from sigmaspec import Event

from . import sockets

_PATIENCE_SECONDS = 0.5
_WATCHED = zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL


class ConnectionWatcher:
    """Watches a socket's connections, of which it made those to the addresses in ``dialled``.

    ZeroMQ retries after a network failure, but never after an oversized frame or a failed
    handshake. One bad message would then silence its instrument for good.
    """

    def __init__(self, socket: sockets.Socket) -> None:
        self.dialled: list[str] = []
        self._socket, self._reports = socket, sockets.watch(socket, _WATCHED)
        self._dropped: dict[str, float] = {}
        self._next_check = 0.0

    def check(self) -> list[Event]:
        """Replace each connection that was dropped and not retried, and say what has happened."""
        if (now := time.monotonic()) < self._next_check:
            return []
        self._next_check, events = now + 0.1, []
        while self._reports.poll(0):
            report = recv_monitor_message(self._reports)
            address = report["endpoint"].decode(errors="replace")
            if report["event"] == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL:
                detail = (
                    f"a handshake on {address} failed; use CURVE on both sides or neither, and "
                    "give the sender the monitor's public key"
                )
                events.append(Event(time.time(), None, "refused", detail))
            elif report["event"] == zmq.EVENT_CONNECT_RETRIED:
                self._dropped.pop(address, None)
            elif address in self.dialled:
                self._dropped[address] = now
        due = [each for each, since in self._dropped.items() if now - since > _PATIENCE_SECONDS]
        return events + [self._redial(address) for address in due]

    def _redial(self, address: str) -> Event:
        del self._dropped[address]
        with suppress(zmq.ZMQError):
            self._socket.disconnect(address)
        sockets.connect(self._socket, address)
        detail = (
            f"{address} was cut off for a frame far over max_message_bytes, a wrong key or "
            "another protocol; connecting again"
        )
        return Event(time.time(), None, "unreadable", detail)
