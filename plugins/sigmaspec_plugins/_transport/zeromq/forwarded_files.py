"""Reads the files that instruments forward, in a thread, so that none holds up the monitor."""

import gzip
import hashlib
import io
import threading
import time
import zipfile
import zlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sigmaspec import Event, InstrumentSetup, Measurement
from sigmaspec_sender import arrivals
from sigmaspec_sender.arrivals import Ending, Sighting

from ..config_checks import with_products
from ..file_reading import FileOptions, Origin, temporary_copy
from ..following import Follower, Reading
from ..growing_log import CHECKED_BYTES
from ..inbox import Inbox, size_of
from ..ledger import Ledger
from .decoding import ForwardedFile

# A packed file may hold so many times the limit of a message. Spectra pack about three to one.
_UNPACKED = 8
# The ledger keeps its position in this many of an instrument's latest files. Forgetting one only
# costs work.
_REMEMBERED_FILES = 64
# A forwarder reports a lasting fault every RETRY_SECONDS. After this many missed reports it is
# over.
_MISSED_REPORTS = 6


@dataclass(eq=False)
class Delivery:
    """A file's message, which is acknowledged once none of its measurements is ``unstored``.

    ``answer`` has any further keys for the acknowledgement.
    """

    sender: bytes
    instrument: str
    run: str
    seq: int
    unstored: int = 0
    answer: dict[str, Any] = field(default_factory=dict)
    stored: threading.Event = field(default_factory=threading.Event)


@dataclass
class _Sender:
    """What is known of one instrument's files. ``latest`` has each one's last delivery."""

    ledger: Ledger
    follower: Follower
    latest: dict[str, Delivery] = field(default_factory=dict)


class FileReader:
    """Takes files from ``waiting``, and puts what they hold in ``found``, until ``stop``.

    A ``Delivery`` that comes by itself has nothing to store, and only needs its acknowledgement.
    """

    def __init__(
        self,
        options: Mapping[str, FileOptions],
        instruments: Mapping[str, InstrumentSetup],
        max_bytes: int,
    ) -> None:
        self.waiting: Inbox[tuple[ForwardedFile, bytes]] = Inbox()
        self.found: Inbox[Event | Delivery | tuple[Measurement, Delivery]] = Inbox()
        self.instruments = instruments
        self._options, self._max_bytes = options, max_bytes
        self._senders: dict[str, _Sender] = {}
        threading.Thread(target=self._work, name="files", daemon=True).start()

    def faults(self) -> dict[str | None, str]:
        senders = self._senders.copy().items()
        return {name: fault for name, each in senders if (fault := each.follower.fault)}

    def stop(self) -> None:
        self.waiting.close()
        self.found.close()

    def _work(self) -> None:
        while taken := self.waiting.take(1, wait=True):
            ((file, address),) = taken
            delivery = Delivery(address, file.instrument, file.run, file.seq)
            try:
                measurements = self._read(file, delivery)
            except Exception as error:
                # The fault is this machine's, so the sender keeps the file and tries again.
                detail = f"can't read the forwarded file {file.name!r:.200}: {error}"
                self.found.put([(Event(time.time(), file.instrument, "source-error", detail), 0)])
                self._drop(file.instrument)
                self._sender(file.instrument).follower.note(file.name, file.time, detail)
            else:
                delivery.unstored = len(measurements)
                self.found.put(((m, delivery), size_of(m)) for m in measurements)
                if not measurements:
                    delivery.stored.set()
                    self.found.put([(delivery, 0)])
            # Senders choose names freely, so nothing is kept for one that isn't configured.
            if self.instruments and file.instrument not in self.instruments:
                self._drop(file.instrument)
        for instrument in list(self._senders):
            self._drop(instrument)

    def _sender(self, instrument: str) -> _Sender:
        if instrument not in self._senders:
            ledger, seconds = Ledger(None, ""), _MISSED_REPORTS * arrivals.RETRY_SECONDS
            self._senders[instrument] = _Sender(ledger, Follower(ledger, self._max_bytes, seconds))
        return self._senders[instrument]

    def _drop(self, instrument: str) -> None:
        if sender := self._senders.pop(instrument, None):
            sender.ledger.close()

    def _read(self, file: ForwardedFile, delivery: Delivery) -> list[Measurement]:
        sender, watch = self._sender(file.instrument), file.watch
        options = self._options.get(file.instrument) or FileOptions()
        has_products = file.instrument in with_products(self.instruments)
        origin = Origin(file.instrument, file.name, file.time, options, has_products, file.product)
        if watch is not None and "seen" not in watch:
            readings = [Reading(origin, fault=watch.get("fault"), is_done=True)]
        else:
            self._await_turn(sender, file.name, delivery)
            readings = self._look(sender, file, origin, seen := _sighting(file))
            if seen.start or seen.goes_on:
                delivery.answer["next_part"] = file.name, _next_part(sender, readings[-1], seen)
        found: list[Measurement] = []
        for reading in readings:
            events = sender.follower.accept(reading)
            self.found.put((event, 0) for event in events)
            found += reading.fresh
            # A file that no forwarder watches may exist nowhere else, so its bytes are kept.
            if watch is None and events and not reading.entry:
                found.append(_kept(file, origin, events[0].detail))
                # Once a file has given spectra, ``Follower.fault`` decides whether an unreadable
                # one withdraws the live value. So this rejection mustn't do so by becoming live.
                found[-1].history = sender.follower.knows_spectra
        for m in found:
            m.batch, m.check, m.waited = file.batch or m.batch, file.check, file.waited
            m.history |= bool(watch and watch.get("history"))
        return found

    def _await_turn(self, sender: _Sender, name: str, delivery: Delivery) -> None:
        """Wait until a file's last version is stored, since this one leaves those rows out."""
        if before := sender.latest.pop(name, None):
            while not before.stored.wait(0.1) and not self.found.closed:
                pass
        sender.latest[name] = delivery
        if len(sender.latest) > _REMEMBERED_FILES:
            oldest = next(iter(sender.latest))
            del sender.latest[oldest]
            sender.ledger.forget([oldest])

    def _look(
        self, sender: _Sender, file: ForwardedFile, origin: Origin, seen: Sighting
    ) -> list[Reading]:
        """Read a file to its end, which for a long log takes several readings."""
        limit = _UNPACKED * self._max_bytes
        if _unpacked_size(file.content, limit) > limit:
            lost = (
                f"{file.name} has over {limit} bytes once unpacked; split it, or raise "
                "max_message_bytes"
            )
            return [Reading(origin, problems=[lost], lost=lost, is_done=True)]
        readings = []
        with temporary_copy(file.content, file.name) as path:
            while True:
                reading = sender.follower.read(path, len(file.content), origin, seen)
                if reading.fault and reading.wait:
                    raise OSError(reading.fault)
                readings.append(reading)
                if reading.entry:
                    sender.ledger.enter(reading.entry)
                if not (reading.has_more and reading.entry):
                    return readings
                if not seen.goes_on:
                    # The file is all here, so its older rows hold up nothing.
                    reading.fault = None


def _next_part(sender: _Sender, last: Reading, seen: Sighting) -> int | None:
    """Return the byte at which a long file's next part must start, or None if it is no log.

    Parts overlap by the bytes that show the file to be unchanged so far.
    """
    if last.needs_start:
        return 0
    position = sender.ledger.position(last.origin.name)
    start = position.offset - CHECKED_BYTES if position and position.known_rows else 0
    return start if start > seen.start or (start > 0 and not seen.goes_on) else None


def _sighting(file: ForwardedFile) -> Sighting:
    """Return what the sender saw. One that doesn't say has waited until the file seemed whole."""
    if file.watch:
        return file.watch["seen"]
    return Sighting(
        still=arrivals.CUT_NUMBER_SECONDS, paused=True, whole=True, appended=False, growing=False,
        looks_cut=Ending.of(file.content).looks_cut, never_settles=None, watched=False,
    )  # fmt: skip


def _kept(file: ForwardedFile, origin: Origin, problem: str) -> Measurement:
    """Return a file that can't be read, as bytes for a rejected result."""
    digest = hashlib.sha256(file.content).hexdigest()
    content = np.frombuffer(file.content, np.uint8)
    return Measurement(
        file.instrument, origin.run(digest), 0, file.time, content, sample=file.name,
        problem=problem, product=file.product, file=file.name,
    )  # fmt: skip


def _unpacked_size(content: bytes, limit: int) -> int:
    """Measure a gzip or zip file, up to just over ``limit``. The readers name any damage."""
    with suppress(
        OSError, EOFError, ValueError, NotImplementedError, zlib.error, zipfile.BadZipFile
    ):
        if content.startswith(b"\x1f\x8b"):
            with gzip.open(io.BytesIO(content)) as file:
                return file.seek(limit + 1)
        if content.startswith(b"PK"):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                return sum(member.file_size for member in archive.infolist())
    return len(content)
