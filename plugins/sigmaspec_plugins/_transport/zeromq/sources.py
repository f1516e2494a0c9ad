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

from sigmaspec import Batch, DataSource, Event, InstrumentSetup, Loss, Measurement, StateChange
from sigmaspec_sender.encoding import ALWAYS_READ_BYTES, LARGEST_LIMIT, MAX_MESSAGE_BYTES
from sigmaspec_sender.keys import read_key

from ..config_checks import Instrument
from ..file_reading import FileOptions
from ..inbox import BATCH_BYTES, Inbox, add_to, size_of
from ..restores import KnowsRestores
from .decoding import (
    ForwardedFile,
    LimitQuery,
    Oversized,
    Special,
    StateMessage,
    Unreadable,
    decode,
)
from .endpoint import ZeroMQEndpoint
from .forwarded_files import Delivery, FileReader

# pyzmq's enumerations are slow to combine and compare.
_NOBLOCK, _MORE = int(zmq.NOBLOCK), int(zmq.SNDMORE)
_SRCFD = int(zmq.SRCFD)
# The subscriber's thread hands messages over in lots of at most so many.
_READ_AT_ONCE = 256
# Reading waits 2 ms for more messages at most once for every so many that it has taken.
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
        # ZeroMQ limits its queue in messages, not bytes, so the limit assumes that each is of the
        # largest size.
        fitting = self.queue_bytes // max(self.max_message_bytes, ALWAYS_READ_BYTES)
        socket.rcvhwm = max(1, min(self.queue_length, fitting))
        socket.sndhwm = 10_000
        # ZeroMQ hangs up on a larger frame. A smaller one is read, and refused with a reason.
        socket.maxmsgsize = max(4 * self.max_message_bytes, ALWAYS_READ_BYTES)
        if self._kind == zmq.SUB:
            socket.subscribe(b"")
        else:
            # A sender that names itself can then come back before its old connection times out.
            socket.router_handover = 1
        self._attach(directory, {key.encode() for key in self._rights})

    def current_faults(self) -> Mapping[str | None, str]:
        return {None: self._fault} if self._fault else {}

    def _read(self, limit: int, batch: Batch | None = None) -> Batch:
        """Add what waits in the socket to a batch, with each measurement's sender as receipt."""
        batch = batch or Batch([], [], [])
        batch.events += self._check_connections()
        # Private attributes of a pydantic model are slow to reach.
        recv, rights, max_bytes = self._socket.recv, self._rights, self.max_message_bytes
        routed, room = self._kind == zmq.ROUTER, BATCH_BYTES
        # If ZeroMQ's queue was full, more messages are just behind it, and a short wait makes a
        # larger batch. The waits are rationed, so that a steady trickle can't hold a batch up.
        full, taken, waits = self._socket.rcvhwm, 0, 0
        heard, last_heard = self._accepted.limit.heard, None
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
            # A connection that is in use is the last to be dropped when there are too many.
            if frames[0] != last_heard:
                last_heard = frames[0]
                heard(frame.get(_SRCFD))
            sender = frames.pop(0) if routed else b""
            room -= len(frames[-1])
            try:
                message = decode(frames, max_bytes)
            except Unreadable as error:
                batch.events.append(Event(time.time(), error.instrument, "unreadable", str(error)))
                # An unreadable message makes the live value uncertain, but only if its key may send
                # for that instrument.
                name = error.instrument
                if name and (not rights or name in rights[str(frame["User-Id"])]):
                    batch.announce(Loss(name, f"a message was unreadable: {error}"))
                continue
            if rights and message.instrument not in rights[key := str(frame["User-Id"])]:
                detail = f"the key {key} may not send for this instrument; see allowed_keys"
                batch.events.append(Event(time.time(), message.instrument, "refused", detail))
            elif isinstance(message, Measurement):
                batch.measurements.append(message)
                batch.receipt.append(sender)
            elif isinstance(message, StateMessage):
                self._take_state(message, sender, _address_of(frame), batch)
            elif rejected := self._handle(message, sender):
                batch.measurements.append(rejected)
                batch.receipt.append(None)
        return batch

    def _take_state(self, message: StateMessage, sender: bytes, address: str, batch: Batch) -> None:
        if isinstance(change := message.change, str):
            batch.events.append(Event(time.time(), message.instrument, "state-refused", change))
        else:
            change.origin = f"{change.origin} at {address}"
            batch.announce(change)

    @abstractmethod
    def _handle(self, message: Special, sender: bytes) -> Measurement | None:
        """Deal with a message that is no measurement, and return what to store in its place."""


class SubscribedSource(_ZeroMQSource):
    """A SUB socket. What is published while it is away or behind is lost, and logged as a gap.

    Publishers can't be held back, so a thread empties the socket while the monitor is busy.
    """

    _kind = zmq.SUB
    _inbox: Inbox[Measurement | Event | StateChange | Loss] = PrivateAttr()
    _thread: threading.Thread | None = None

    def open(self, directory: Path) -> None:
        super().open(directory)
        self._inbox = Inbox(max(self.queue_length, _READ_AT_ONCE), self.queue_bytes)
        self._thread = threading.Thread(target=self._listen, name="subscriber", daemon=True)
        self._thread.start()

    def pollables(self) -> list[Any]:
        return [self._inbox.fileno()]

    def receive(self, limit: int) -> Batch:
        batch = Batch()
        for item in self._inbox.take(limit):
            if isinstance(item, Measurement):
                batch.measurements.append(item)
            elif isinstance(item, Event):
                batch.events.append(item)
            else:
                batch.announce(item)
        return batch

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
            items: list[tuple[Any, int]] = [(each, size_of(each)) for each in batch.measurements]
            for place, notice in reversed(batch.notices):
                items.insert(place, (notice, 0))
            inbox.put(items)

    def _handle(self, message: Special, sender: bytes) -> Measurement | None:
        if isinstance(message, ForwardedFile):
            known = message.instrument, message.run, message.seq, message.time
            problem = "it is a file; send those to a zeromq-acked source"
            return Measurement(*known, np.frombuffer(message.content, np.uint8), problem=problem)
        return message.rejected if isinstance(message, Oversized) else None


class AckedSource(_ZeroMQSource, KnowsRestores):
    """A ROUTER socket that acknowledges each measurement or file once it is committed.

    ``files`` says, by instrument, how its forwarded files are read.
    """

    queue_length: int = Field(default=1000, gt=0, lt=2**31)
    # Room for 64 messages of the default limit. With fewer, batches shrink and each costs more.
    queue_bytes: int = Field(default=1024**3, gt=0)
    files: dict[Instrument, FileOptions] = Field(default={})

    _kind = zmq.ROUTER
    _reader: FileReader | None = None
    # Whom to answer for each change of state that isn't yet committed.
    _changes: dict[StateChange, tuple[bytes, StateMessage]] = PrivateAttr(default_factory=dict)

    def set_instruments(self, instruments: Mapping[str, InstrumentSetup], directory: Path) -> None:
        super().set_instruments(instruments, directory)
        if self._reader:
            self._reader.instruments = instruments

    def current_faults(self) -> Mapping[str | None, str]:
        return {**(self._reader.faults() if self._reader else {}), **super().current_faults()}

    def pollables(self) -> list[Any]:
        if not (reader := self._reader):
            return [self._socket]
        return [self._socket] * (not reader.waiting.full) + [reader.found.fileno()]

    def receive(self, limit: int) -> Batch:
        if not (reader := self._reader):
            return self._read(limit)
        found = reader.found.take(max(limit // 2, 1))
        # Files first: a change of state that is read now was sent after them.
        batch = add_to(Batch(receipt=[]), (e for e in found if not isinstance(e, Delivery)))
        for each in found:
            if isinstance(each, Delivery):
                self._confirm(each)
        return self._read(0 if reader.waiting.full else limit - len(found), batch)

    def stored(self, batch: Batch) -> None:
        self._acknowledge(batch, range(len(batch.measurements)))
        for _, notice in batch.notices:
            if isinstance(notice, StateChange):
                self._answer_state(*self._changes.pop(notice), notice.refusal)

    def partly_stored(self, batch: Batch, rows: list[int]) -> None:
        self._acknowledge(batch, rows)

    def close(self) -> None:
        if self._reader:
            self._reader.stop()
            self._reader = None
        super().close()

    def _take_state(self, message: StateMessage, sender: bytes, address: str, batch: Batch) -> None:
        super()._take_state(message, sender, address, batch)
        if isinstance(message.change, str):
            self._answer_state(sender, message, message.change)
        else:
            self._changes[message.change] = sender, message

    def _answer_state(self, sender: bytes, message: StateMessage, refusal: str | None) -> None:
        declined = {"declined": refusal} if refusal else {}
        self._reply(sender, message.instrument, message.run, [message.seq], **declined)

    def _handle(self, message: Special, sender: bytes) -> Measurement | None:
        limit = self.max_message_bytes
        if isinstance(message, LimitQuery):
            self._reply(sender, message.instrument, "", [], max_message_bytes=limit)
            return None
        if isinstance(message, ForwardedFile):
            self._reader = self._reader or FileReader(self.files, self._instruments, limit)
            self._reader.waiting.put([((message, sender), len(message.content))], wait=False)
            return None
        assert isinstance(message, Oversized)
        m = message.rejected
        refusal = {"refused": [m.seq], "reason": m.problem, "max_message_bytes": limit}
        self._reply(sender, m.instrument, m.run, [], **refusal)
        # The refusal is stored under another key, since the message may come again and fit.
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
                    self._confirm(file)
        for (sender, instrument, run), seqs in replies.items():
            self._reply(sender, instrument, run, seqs)

    def _confirm(self, file: Delivery) -> None:
        file.stored.set()
        restored = {"restored": self._restored} if self._restored else {}
        self._reply(file.sender, file.instrument, file.run, [file.seq], **restored, **file.answer)

    def _reply(
        self, sender: bytes, instrument: str, run: str, seqs: list[int], **more: Any
    ) -> None:
        send = self._socket.send
        # A ROUTER never blocks: it drops the reply to a sender that is gone or isn't reading.
        send(sender, _MORE)
        send(json.dumps({"instrument": instrument, "run": run, "seqs": seqs} | more).encode())


def _address_of(frame: zmq.Frame) -> str:
    try:
        return str(frame["Peer-Address"])
    except zmq.ZMQError:
        return "this machine"
