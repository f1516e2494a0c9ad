"""The two ZeroMQ sources."""

import json
import time
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, ClassVar

import zmq
from pydantic import Field, PrivateAttr

from sigmaspec import Batch, DataSource, Event

from ..config_checks import Instrument
from .curve import read_key
from .decoding import Unreadable, decode
from .encoding import LARGEST_LIMIT, MAX_HEADER_BYTES, MAX_MESSAGE_BYTES
from .endpoint import ZeroMQEndpoint

# pyzmq's enumerations are slow to combine and compare.
_NOBLOCK = int(zmq.NOBLOCK)
_BATCH_BYTES = 32 * 1024**2


class _ZeroMQSource(ZeroMQEndpoint, DataSource):
    """``allowed_keys`` maps a public key's file to the instruments that it may send for."""

    allowed_keys: dict[str, Annotated[list[Instrument], Field(min_length=1)]] = Field(default={})
    max_message_bytes: int = Field(default=MAX_MESSAGE_BYTES, gt=0, le=LARGEST_LIMIT)
    queue_length: int = Field(default=10_000, gt=0, lt=2**31)

    _kind: ClassVar[int]
    _rights: dict[str, set[str]] = PrivateAttr()

    def open(self, directory: Path) -> None:
        self._rights = defaultdict(set)
        for name, instruments in self.allowed_keys.items():
            self._rights[read_key(directory / name, "public").decode()].update(instruments)
        socket = self._create(self._kind)
        socket.rcvhwm = self.queue_length
        socket.sndhwm = 10_000
        # Beyond this ZeroMQ hangs up unread. Up to it, a message can be rejected with a reason.
        socket.maxmsgsize = 4 * max(self.max_message_bytes, MAX_HEADER_BYTES)
        if self._kind == zmq.SUB:
            socket.subscribe(b"")
        else:
            # A sender that names itself can then come back before its old connection times out.
            socket.router_handover = 1
        self._attach(directory, {key.encode() for key in self._rights})

    def pollables(self) -> list[Any]:
        return [self._socket]

    def receive(self, limit: int) -> Batch:
        measurements, events, senders = [], self._check_connections(), []
        # Private attributes of a pydantic model are slow to reach.
        recv, rights, max_bytes = self._socket.recv, self._rights, self.max_message_bytes
        routed, room = self._kind == zmq.ROUTER, _BATCH_BYTES
        for _ in range(limit):
            if room < 0:
                break
            try:
                # A Frame knows whether more follow, which is quicker than asking the socket.
                frame = recv(_NOBLOCK, False)
            except zmq.Again:
                break
            frames = [frame.bytes]
            while frame.more:
                frame = recv(0, False)
                frames.append(frame.bytes)
            sender = frames.pop(0) if routed else None
            try:
                measurement = decode(frames, max_bytes)
            except Unreadable as error:
                events.append(Event(time.time(), error.instrument, "unreadable", str(error)))
                continue
            if rights and measurement.instrument not in rights[key := str(frame["User-Id"])]:
                detail = f"the key {key} may not send for this instrument; see allowed_keys"
                events.append(Event(time.time(), measurement.instrument, "refused", detail))
                continue
            measurements.append(measurement)
            senders.append(sender)
            room -= len(frames[-1])
        return Batch(measurements, events, senders if routed else None)


class SubscribedSource(_ZeroMQSource):
    """A SUB socket. What is published while it is away or behind is lost, and logged as a gap."""

    _kind = zmq.SUB


class AckedSource(_ZeroMQSource):
    """A ROUTER socket that acknowledges each measurement once it is committed."""

    queue_length: int = Field(default=1000, gt=0, lt=2**31)

    _kind = zmq.ROUTER

    def stored(self, batch: Batch) -> None:
        self._acknowledge(batch, range(len(batch.measurements)))

    def partly_stored(self, batch: Batch, rows: list[int]) -> None:
        self._acknowledge(batch, rows)

    def _acknowledge(self, batch: Batch, rows: Iterable[int]) -> None:
        """Reply for those of ``rows`` that still have their sender in the receipt."""
        replies, senders = defaultdict(list), batch.receipt
        for row in rows:
            if (sender := senders[row]) is not None:
                m, senders[row] = batch.measurements[row], None
                replies[sender, m.instrument, m.run].append(m.seq)
        send, more = self._socket.send, int(zmq.SNDMORE)
        for (sender, instrument, run), seqs in replies.items():
            # A ROUTER never blocks: it drops the reply to a sender that is gone or isn't reading.
            send(sender, more)
            send(json.dumps({"instrument": instrument, "run": run, "seqs": seqs}).encode())
