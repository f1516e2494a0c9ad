"""Admits each measurement once, and tells its source when it is committed."""

import hashlib
import time
from collections import defaultdict
from dataclasses import replace
from fnmatch import fnmatchcase

import numpy as np

from sigmaspec import Batch, Loss, Measurement, StateChange

from .._config import InstrumentConfig
from .._plant import Station, Stations
from .._record import MEASURING, Claim, Key, PendingBatch, Period, Record
from .._text import storable
from .contents import Contents
from .endpoints import OpenSource
from .events import EventLog
from .health import FleetHealth
from .rows import raw_values
from .sequences import Sequences
from .store import Store

_UNKNOWN = "the configuration has no such instrument; add it to [instruments]"
_NOTHING_TOLD = Period()


class Intake:
    """Knows what is in flight: received, and not yet committed."""

    def __init__(self, store: Store, health: FleetHealth, events: EventLog) -> None:
        self.in_flight: dict[Key, Record] = {}
        self.sequences = Sequences(store.db, events, self.in_flight)
        self._store, self._health, self._events = store, health, events
        self._contents = Contents(store)
        self._sources: dict[str, OpenSource] = {}
        self._to_tell: dict[PendingBatch, None] = {}

    def admit(self, source: OpenSource, batch: Batch, stations: Stations) -> list[Record]:
        """Return a record for each measurement that is neither stored nor in flight."""
        for event in batch.events:
            self._events.limited(event.instrument, event.kind, event.detail)
        pending, now, records = PendingBatch(source.stored, batch, 0), time.time(), []
        notices = defaultdict(list)
        for row, notice in batch.notices:
            notices[row].append(notice)
        for row, m in enumerate(batch.measurements):
            if row in notices:
                self._heed(source, notices.pop(row))
            if not _sound(m):
                detail = f"{source.table['kind']} gave a measurement with a field of the wrong type"
                self._events.limited(None, "source-error", detail)
                name = m.instrument if isinstance(m.instrument, str) else None
                self._heed(source, [Loss(name, detail)])
                # It can't be stored, so its batch must never be acknowledged as a whole.
                pending.waiting += 1
            elif record := self._admit_one(m, source, stations, now, (pending, row)):
                records.append(record)
                pending.waiting += 1
        for rest in notices.values():
            self._heed(source, rest)
        self._to_tell[pending] = None
        return records

    def acknowledge(self, committed: list[Record]) -> None:
        """Tell the sources of all that is now safe. Pending events must be committed too."""
        for record in committed:
            m = record.measurement
            del self.in_flight[m.instrument, m.run, m.seq]
            if record.digest:
                self._contents.committed(record)
            for pending, row in record.claims:
                pending.waiting -= 1
                pending.ready.append(row)
                self._to_tell[pending] = None
            record.claims = []
        for pending in self._to_tell:
            if not pending.waiting:
                pending.tell(pending.batch, None)
            elif pending.ready:
                pending.tell(pending.batch, pending.ready)
                pending.ready = []
        self._to_tell = {}

    def faults(self, sources: list[OpenSource], stations: Stations) -> dict[str, str]:
        """Return, by instrument, what its source says is wrong."""
        found = {}
        for source in sources:
            for name, fault in source.faults().items():
                # A fault with no name is that of every instrument, but for those last heard through
                # another open source.
                others = {
                    n for n, by in self._sources.items() if by is not source and by in sources
                }
                for each in stations.keys() - others if name is None else [name]:
                    found[each] = storable(f"{source.table['kind']}: {fault}")
        return found

    def _admit_one(
        self, m: Measurement, source: OpenSource, stations: Stations, now: float, claim: Claim
    ) -> Record | None:
        # A repeated run and seq with another product is a conflict only if the sender named that
        # product. The state's product, or a file's, may have changed since the first copy came.
        named, period, losses, doubt = None if m.fingerprint else m.product, _NOTHING_TOLD, 0, None
        if self.sequences.awaited and (m.instrument, m.run) in self.sequences.awaited:
            self.sequences.rejoin(m.instrument, m.run)
        if products := stations.get(m.instrument):
            self._sources[m.instrument] = source
            state = self._health.instruments[m.instrument]
            (period, doubt), losses = state.states.place(m, now), state.losses
            if period.product or period.batch or m.check or state.checks or m.batch == "":
                m = _in_context(m, period, state.alarms.config)
        else:
            self._events.limited(m.instrument, "unknown-instrument", _UNKNOWN)
            # An unknown instrument's measurement is stored only if its sender waits for an
            # acknowledgement, since that makes the sender delete its own copy.
            if not source.resends:
                return None
        station = products.get(m.product) if products else None
        record = Record(m, station, now, [claim], source.resends, raw_values(m), period, losses)
        record.doubt = storable(str(m.doubt)) if m.doubt else doubt
        if m.fingerprint and self._contents.is_known(record):
            _share_fate(record, self._contents.in_flight.get(record.digest))
            return None
        key = m.instrument, m.run, m.seq
        if key in self.in_flight or m.seq <= self.sequences.highest(m.instrument, m.run):
            if self._is_repeat(record, None if m.check else named):
                return None
            key = m.instrument, record.measurement.run, m.seq
        if station is None:
            record.reject(_unserved(m, products))
        self.in_flight[key] = record
        if record.digest:
            self._contents.add(record)
        return record

    def _heed(self, source: OpenSource, notices: list[StateChange | Loss]) -> None:
        """Pass on a source's changes of state, and its reports of lost measurements."""
        for notice in notices:
            if isinstance(notice, StateChange):
                self._health.change(notice)
            elif notice.instrument is not None:
                self._health.lose(notice.instrument, notice.reason)
            else:
                for name in [name for name, by in self._sources.items() if by is source]:
                    self._health.lose(name, notice.reason)

    def _is_repeat(self, record: Record, product: str | None) -> bool:
        """Say whether it is already stored or in flight. Rename it if its key has other values."""
        m = record.measurement
        if first := self.in_flight.get((m.instrument, m.run, m.seq)):
            other_product = product not in (None, first.measurement.product)
            differs: bool | None = record.raw != first.raw or other_product
        elif (differs := self._store.differs(record, product)) is None:
            return False
        if not differs:
            _share_fate(record, first)
            return True
        # The new run is named after the values, so that this measurement too is recognised if it is
        # sent again.
        digest = hashlib.blake2b(record.raw + (product or "").encode(), digest_size=6)
        record.measurement = replace(m, run=f"{m.run}~{digest.hexdigest()}")
        if self._is_repeat(record, product):
            return True
        record.reused = (
            f"run '{m.run}' seq {m.seq} came again with other values, which are kept as run "
            f"'{record.measurement.run}'; change run whenever seq starts again"
        )
        self._events.limited(m.instrument, "conflict", record.reused)
        return False


def _share_fate(repeat: Record, first: Record | None) -> None:
    """Have a repeat acknowledged with the record in flight that it repeats, or else at once."""
    pending, row = repeat.claims[0]
    if first:
        first.claims.append((pending, row))
        pending.waiting += 1
    else:
        pending.ready.append(row)


def _in_context(m: Measurement, period: Period, config: InstrumentConfig) -> Measurement:
    """Return a measurement with what the plant's state and the check samples add to it."""
    check, product, batch = m.check or _check_named(m, config), m.product or period.product, None
    if check in config.checks:
        product = config.product_of(check)
    if not check:
        batch = m.batch or (period.batch if m.batch is None and period.state == MEASURING else None)
    if (check, product, batch) == (m.check, m.product, m.batch):
        return m
    # A copy, since the source may offer its own again.
    return replace(m, check=check, product=product, batch=batch)


def _check_named(m: Measurement, config: InstrumentConfig) -> str | None:
    """Return the check sample whose pattern fits a measurement's file or its sample's name."""
    path = (m.file or "").replace("\\", "/")
    names = [each.casefold() for each in (path, path.rpartition("/")[2], m.sample) if each]
    for check, settings in config.checks.items():
        if settings.pattern and any(fnmatchcase(n, settings.pattern.casefold()) for n in names):
            return check
    return None


def _unserved(m: Measurement, products: dict[str | None, Station] | None) -> str:
    if not products:
        return _UNKNOWN
    named = ", ".join(name for name in products if name is not None)
    cure = f"send one of: {named}" if named else "add it to the instrument's products"
    if m.product is None:
        return f"it names no product, and the instrument has no model of its own; {cure}"
    return f"the instrument has no product {m.product!r}; {cure}"


def _sound(m: Measurement) -> bool:
    """Make a measurement's fields storable, or say that a faulty source has spoilt them."""
    try:
        m.instrument, m.run = storable(m.instrument), storable(m.run)
        m.sample, m.unit = m.sample and storable(m.sample), m.unit and storable(m.unit)
        m.product = storable(m.product) if m.product else None
        if m.batch is not None or m.check is not None or m.file or m.fingerprint:
            m.check, m.file, m.fingerprint = (
                storable(text) if text else None for text in (m.check, m.file, m.fingerprint)
            )
            m.batch = m.batch and storable(m.batch)
        m.channels = m.channels and [storable(name) for name in m.channels]
        m.seq, m.time, m.waited = m.seq.__index__(), float(m.time), float(m.waited)
        for array in (m.sd, m.axis, m.row_axis):
            if array is not None and array.dtype.kind not in "fiu":
                return False
        return (
            0 <= m.seq < 2**63 and isinstance(m.values, np.ndarray) and m.values.dtype.kind in "fiu"
        )
    except (AttributeError, TypeError, ValueError, OverflowError):
        return False
