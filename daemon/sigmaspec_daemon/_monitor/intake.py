"""Admits each measurement once, and tells its source when it is committed."""

import hashlib
import time
from dataclasses import replace

import numpy as np

from sigmaspec import Batch, Measurement

from .._plant import Station, Stations
from .._record import Key, PendingBatch, Record
from .._text import storable
from .endpoints import OpenSource
from .events import EventLog
from .rows import raw_values
from .sequences import Sequences
from .store import Store

_UNKNOWN = "the configuration has no such instrument; add it to [instruments]"


class Intake:
    """Knows what is in flight: received, and not yet committed."""

    def __init__(self, store: Store, events: EventLog) -> None:
        self.in_flight: dict[Key, Record] = {}
        self.sequences = Sequences(store.db, events, self.in_flight)
        self._store, self._events = store, events
        self._sources: dict[str, OpenSource] = {}
        self._to_tell: dict[PendingBatch, None] = {}

    def admit(self, source: OpenSource, batch: Batch, stations: Stations) -> list[Record]:
        """Return a record for each measurement that is neither stored nor in flight."""
        for event in batch.events:
            self._events.limited(event.instrument, event.kind, event.detail)
        pending, now, records = PendingBatch(source.stored, batch, 0), time.time(), []
        in_flight, highest = self.in_flight, self.sequences.highest
        for row, m in enumerate(batch.measurements):
            if not _sound(m):
                detail = f"{source.table['kind']} gave a measurement with a field of the wrong type"
                self._events.limited(None, "source-error", detail)
                # It can't be stored, so its batch must never be acknowledged as a whole.
                pending.waiting += 1
                continue
            if products := stations.get(m.instrument):
                self._sources[m.instrument] = source
            else:
                self._events.limited(m.instrument, "unknown-instrument", _UNKNOWN)
                # It is kept only where an acknowledgement will make the sender forget it.
                if not source.resends:
                    continue
            station = products.get(m.product) if products else None
            record = Record(m, station, now, [(pending, row)], source.resends, raw_values(m))
            key = m.instrument, m.run, m.seq
            if key in in_flight or m.seq <= highest(m.instrument, m.run):
                if self._is_repeat(record):
                    continue
                key = m.instrument, record.measurement.run, m.seq
            if station is None:
                record.reject(_unserved(m, products))
            in_flight[key] = record
            records.append(record)
            pending.waiting += 1
        self._to_tell[pending] = None
        return records

    def acknowledge(self, committed: list[Record]) -> None:
        """Tell the sources of all that is now safe. Pending events must be committed too."""
        for record in committed:
            m = record.measurement
            del self.in_flight[m.instrument, m.run, m.seq]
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
                # A source may serve any instrument that no other open one has brought.
                others = {
                    n for n, by in self._sources.items() if by is not source and by in sources
                }
                for each in stations.keys() - others if name is None else [name]:
                    found[each] = storable(f"{source.table['kind']}: {fault}")
        return found

    def _is_repeat(self, record: Record) -> bool:
        """Say whether it is already stored or in flight. Rename it if its key has other values."""
        m, (pending, row) = record.measurement, record.claims[0]
        if first := self.in_flight.get((m.instrument, m.run, m.seq)):
            differs = (record.raw, m.product) != (first.raw, first.measurement.product)
            if not differs:
                first.claims.append((pending, row))
                pending.waiting += 1
        elif (stored := self._store.differs(record)) is None:
            return False
        elif not (differs := stored):
            pending.ready.append(row)
        if not differs:
            return True
        # Named for its content, so that it too is recognised when it is sent again.
        digest = hashlib.blake2b(record.raw + (m.product or "").encode(), digest_size=6)
        record.measurement = replace(m, run=f"{m.run}~{digest.hexdigest()}")
        if self._is_repeat(record):
            return True
        record.reused = (
            f"run '{m.run}' seq {m.seq} came again with other values, which are kept as run "
            f"'{record.measurement.run}'; change run whenever seq starts again"
        )
        self._events.limited(m.instrument, "conflict", record.reused)
        return False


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
        m.channels = m.channels and [storable(name) for name in m.channels]
        m.seq, m.time = m.seq.__index__(), float(m.time)
        for array in (m.sd, m.axis, m.row_axis):
            if array is not None and array.dtype.kind not in "fiu":
                return False
        return (
            0 <= m.seq < 2**63 and isinstance(m.values, np.ndarray) and m.values.dtype.kind in "fiu"
        )
    except (AttributeError, TypeError, ValueError, OverflowError):
        return False
