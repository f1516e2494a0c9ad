"""The two ZeroMQ sources."""

import json
import threading
import time
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np
import zmq
from pydantic import Field, PrivateAttr

from sigmaspec import Batch, DataSource, Event, InstrumentSetup, Measurement
from sigmaspec_sender.encoding import ALWAYS_READ_BYTES, LARGEST_LIMIT, MAX_MESSAGE_BYTES
from sigmaspec_sender.keys import read_key

from ..config_checks import Instrument, with_products
from ..file_reading import FileOptions
from ..inbox import BATCH_BYTES, Inbox, add_to, size_of
from .decoding import ForwardedFile, LimitQuery, Oversized, Special, Unreadable, decode
from .endpoint import ZeroMQEndpoint
from .forwarded_files import Delivery, FileReader

# pyzmq's enumerations are slow to combine and compare.
_NOBLOCK, _MORE = int(zmq.NOBLOCK), int(zmq.SNDMORE)
_READ_AT_ONCE = 256
_READ_FOR_A_WAIT = 16


class _ZeroMQSource(ZeroMQEndpoint, DataSource):
    """``allowed_keys`` maps a public key's file to the instruments that it may send for."""

    allowed_keys: dict[str, Annotated[list[Instrument], Field(min_length=1)]] = Field(default={})
    max_message_bytes: int = Field(default=MAX_MESSAGE_BYTES, gt=0, le=LARGEST_LIMIT)
    queue_length: int = Field(default=10_000, gt=0, lt=2**31)
    queue_bytes: int = Field(default=256 * 1024**2, gt=0)

    _kind: ClassVar[int]
    _rights: dict[str, set[str]] = PrivateAttr()

    def open(self, directory: Path) -> None:
        self._rights = defaultdict(set)
        for name, instruments in self.allowed_keys.items():
            self._rights[read_key(directory / name, "public").decode()].update(instruments)
        socket = self._create(self._kind)
        # ZeroMQ counts only messages, so its queue is as long as suits the largest.
        fitting = self.queue_bytes // max(self.max_message_bytes, ALWAYS_READ_BYTES)
        socket.rcvhwm = max(1, min(self.queue_length, fitting))
        socket.sndhwm = 10_000
        # Beyond this ZeroMQ hangs up unread. Up to it, a message can be refused with a reason.
        socket.maxmsgsize = max(4 * self.max_message_bytes, ALWAYS_READ_BYTES)
        if self._kind == zmq.SUB:
            socket.subscribe(b"")
        else:
            # A sender that names itself can then come back before its old connection times out.
            socket.router_handover = 1
        self._attach(directory, {key.encode() for key in self._rights})

    def current_faults(self) -> Mapping[str | None, str]:
        return {None: self._fault} if self._fault else {}

    def _read(self, limit: int) -> Batch:
        """Return what waits in the socket, with each measurement's sender in the receipt."""
        batch = Batch([], self._check_connections(), [])
        # Private attributes of a pydantic model are slow to reach.
        recv, rights, max_bytes = self._socket.recv, self._rights, self.max_message_bytes
        routed, room = self._kind == zmq.ROUTER, BATCH_BYTES
        # A queue that was full has more behind it, which ZeroMQ's thread takes a moment to bring.
        # Each wait must be earned by more messages, so that a steady trickle can't hold a batch up.
        full, taken, waits = self._socket.rcvhwm, 0, 0
        while taken < limit and room >= 0:
            try:
                # A Frame knows whether more follow, which is quicker than asking the socket.
                frame = recv(_NOBLOCK, False)
            except zmq.Again:
                waits += 1
                if taken < max(full, _READ_FOR_A_WAIT * waits) or not self._socket.poll(2):
                    break
                continue
            taken += 1
            frames = [frame.bytes]
            while frame.more:
                frame = recv(0, False)
                frames.append(frame.bytes)
            sender = frames.pop(0) if routed else b""
            room -= len(frames[-1])
            try:
                message = decode(frames, max_bytes)
            except Unreadable as error:
                batch.events.append(Event(time.time(), error.instrument, "unreadable", str(error)))
                continue
            if rights and message.instrument not in rights[key := str(frame["User-Id"])]:
                detail = f"the key {key} may not send for this instrument; see allowed_keys"
                batch.events.append(Event(time.time(), message.instrument, "refused", detail))
            elif isinstance(message, Measurement):
                batch.measurements.append(message)
                batch.receipt.append(sender)
            elif rejected := self._handle(message, sender):
                batch.measurements.append(rejected)
                batch.receipt.append(None)
        return batch

    @abstractmethod
    def _handle(self, message: Special, sender: bytes) -> Measurement | None:
        """Deal with a message that is no measurement, and return what to store in its place."""


class SubscribedSource(_ZeroMQSource):
    """A SUB socket. What is published while it is away or behind is lost, and logged as a gap.

    Publishers can't be held back, so a thread empties the socket while the monitor is busy.
    """

    _kind = zmq.SUB
    _inbox: Inbox[Measurement | Event] = PrivateAttr()
    _thread: threading.Thread | None = None

    def open(self, directory: Path) -> None:
        super().open(directory)
        self._inbox = Inbox(max(self.queue_length, _READ_AT_ONCE), self.queue_bytes)
        self._thread = threading.Thread(target=self._listen, name="subscriber", daemon=True)
        self._thread.start()

    def pollables(self) -> list[Any]:
        return [self._inbox.fileno()]

    def receive(self, limit: int) -> Batch:
        items = self._inbox.take(limit)
        events = [item for item in items if isinstance(item, Event)]
        return Batch([item for item in items if isinstance(item, Measurement)], events)

    def close(self) -> None:
        if self._thread:
            self._inbox.close()
            self._thread.join()
            self._thread = None
        super().close()

    def _listen(self) -> None:
        inbox = self._inbox
        while not inbox.closed:
            try:
                self._socket.poll(100)
                batch = self._read(_READ_AT_ONCE)
            except Exception as error:
                batch = Batch([], [Event(time.time(), None, "source-error", f"zeromq: {error}")])
                time.sleep(0.25)
            inbox.put((event, len(event.detail)) for event in batch.events)
            inbox.put((each, size_of(each)) for each in batch.measurements)

    def _handle(self, message: Special, sender: bytes) -> Measurement | None:
        if isinstance(message, ForwardedFile):
            known = message.instrument, message.run, message.seq, message.time
            problem = "it is a file; send those to a zeromq-acked source"
            return Measurement(*known, np.frombuffer(message.content, np.uint8), problem=problem)
        return message.rejected if isinstance(message, Oversized) else None


class AckedSource(_ZeroMQSource):
    """A ROUTER socket that acknowledges each measurement or file once it is committed.

    ``files`` says, by instrument, how its forwarded files are read.
    """

    queue_length: int = Field(default=1000, gt=0, lt=2**31)
    # Room for 64 messages of the default limit. With fewer, batches shrink and each costs more.
    queue_bytes: int = Field(default=1024**3, gt=0)
    files: dict[Instrument, FileOptions] = Field(default={})

    _kind = zmq.ROUTER
    _with_products: set[str] = PrivateAttr(default_factory=set)
    _reader: FileReader | None = None

    def set_instruments(self, instruments: Mapping[str, InstrumentSetup], directory: Path) -> None:
        self._with_products = with_products(instruments)
        if self._reader:
            self._reader.with_products = self._with_products

    def pollables(self) -> list[Any]:
        if not (reader := self._reader):
            return [self._socket]
        return [self._socket] * (not reader.waiting.full) + [reader.found.fileno()]

    def receive(self, limit: int) -> Batch:
        if not (reader := self._reader):
            return self._read(limit)
        found = reader.found.take(max(limit // 2, 1))
        return add_to(self._read(0 if reader.waiting.full else limit - len(found)), found)

    def stored(self, batch: Batch) -> None:
        self._acknowledge(batch, range(len(batch.measurements)))

    def partly_stored(self, batch: Batch, rows: list[int]) -> None:
        self._acknowledge(batch, rows)

    def close(self) -> None:
        if self._reader:
            self._reader.stop()
            self._reader = None
        super().close()

    def _handle(self, message: Special, sender: bytes) -> Measurement | None:
        limit = self.max_message_bytes
        if isinstance(message, LimitQuery):
            self._reply(sender, message.instrument, "", [], max_message_bytes=limit)
            return None
        if isinstance(message, ForwardedFile):
            self._reader = self._reader or FileReader(self.files, self._with_products, limit)
            self._reader.waiting.put([((message, sender), len(message.content))], wait=False)
            return None
        m = message.rejected
        refusal = {"refused": [m.seq], "reason": m.problem, "max_message_bytes": limit}
        self._reply(sender, m.instrument, m.run, [], **refusal)
        # Its own place is left free, for when the limit is raised and it is sent again.
        return replace(m, run=f"{m.run}#refused-{m.seq}", seq=0)

    def _acknowledge(self, batch: Batch, rows: Iterable[int]) -> None:
        """Reply for those of ``rows`` that still have their sender in the receipt."""
        replies, senders = defaultdict(list), batch.receipt
        for row in rows:
            m, sender, senders[row] = batch.measurements[row], senders[row], None
            if isinstance(sender, bytes):
                replies[sender, m.instrument, m.run].append(m.seq)
            elif isinstance(file := sender, Delivery):
                file.unstored -= 1
                if not file.unstored:
                    replies[file.sender, m.instrument, file.run].append(file.seq)
        for (sender, instrument, run), seqs in replies.items():
            self._reply(sender, instrument, run, seqs)

    def _reply(
        self, sender: bytes, instrument: str, run: str, seqs: list[int], **more: Any
    ) -> None:
        send = self._socket.send
        # A ROUTER never blocks: it drops the reply to a sender that is gone or isn't reading.
        send(sender, _MORE)
        send(json.dumps({"instrument": instrument, "run": run, "seqs": seqs} | more).encode())
