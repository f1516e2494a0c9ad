"""Connects again where ZeroMQ has given up."""

import time
from contextlib import suppress

import zmq
from zmq.utils.monitor import recv_monitor_message

from sigmaspec import Event

from .sockets import Socket

_PATIENCE_SECONDS = 0.5


class Redialler:
    """Watches a socket's outgoing connections, to ``addresses``.

    ZeroMQ retries after a network failure, but never after an oversized frame or a failed
    handshake. One bad message would then silence its instrument for good.
    """

    def __init__(self, socket: Socket) -> None:
        self.addresses: list[str] = []
        self._socket = socket
        self._dropped: dict[str, float] = {}
        self._next_check = 0.0
        socket.monitor("inproc://watch", zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED)
        self._reports = socket.context.socket(zmq.PAIR)
        # A full queue of reports would block ZeroMQ's own thread.
        self._reports.rcvhwm = 0
        self._reports.connect("inproc://watch")

    def check(self) -> list[Event]:
        """Replace each connection that was dropped and not retried, and say so."""
        if (now := time.monotonic()) < self._next_check:
            return []
        self._next_check = now + 0.1
        while self._reports.poll(0):
            report = recv_monitor_message(self._reports)
            address = report["endpoint"].decode(errors="replace")
            if report["event"] == zmq.EVENT_CONNECT_RETRIED:
                self._dropped.pop(address, None)
            elif address in self.addresses:
                self._dropped[address] = now
        due = [each for each, since in self._dropped.items() if now - since > _PATIENCE_SECONDS]
        return [self._redial(address) for address in due]

    def _redial(self, address: str) -> Event:
        del self._dropped[address]
        with suppress(zmq.ZMQError):
            self._socket.disconnect(address)
        self._socket.ipv6 = address.startswith("tcp://[")
        self._socket.connect(address)
        detail = (
            f"{address} was cut off for a frame far over max_message_bytes, a wrong key or "
            "another protocol; connecting again"
        )
        return Event(time.time(), None, "unreadable", detail)
