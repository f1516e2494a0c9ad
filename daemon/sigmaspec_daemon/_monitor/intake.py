"""Admits each measurement once, and tells its source when it is committed."""

import time

import numpy as np

from sigmaspec import Batch, Measurement

from .._plant import Station
from .._record import UNKNOWN, Key, Record, Ticket
from .._text import storable
from .endpoints import Inlet
from .events import EventLog
from .health import FleetHealth
from .sequences import Sequences
from .store import Store


class Intake:
    """Knows what is in flight: received, and not yet committed."""

    def __init__(self, store: Store, events: EventLog, health: FleetHealth) -> None:
        self.in_flight: dict[Key, Record] = {}
        self.sequences = Sequences(store.db, events, self.in_flight)
        self._store, self._events, self._health = store, events, health
        self._to_tell: dict[Ticket, None] = {}

    def admit(self, inlet: Inlet, batch: Batch, stations: dict[str, Station]) -> list[Record]:
        """Return a record for each measurement that is neither stored nor in flight."""
        for event in batch.events:
            self._events.limited(event.instrument, event.kind, event.detail)
        ticket, now, records = Ticket(inlet.stored, batch, 0), time.time(), []
        heard: set[str] = set()
        for row, m in enumerate(batch.measurements):
            if not _sound(m):
                detail = f"{inlet.table['kind']} gave a measurement with a field of the wrong type"
                self._events.limited(None, "source-error", detail)
                # It can't be stored, so its batch must never be acknowledged as a whole.
                ticket.waiting += 1
                continue
            key, station = (m.instrument, m.run, m.seq), stations.get(m.instrument)
            if station is None:
                self._events.limited(m.instrument, "unknown-instrument", UNKNOWN)
                # It is kept only where an acknowledgement will make the sender forget it.
                if not inlet.resends:
                    continue
            differs, first = None, self.in_flight.get(key)
            if first is None and m.seq <= self.sequences.highest(m.instrument, m.run):
                differs = self._store.differs(m)
            if first:
                first.claims.append((ticket, row))
                ticket.waiting += 1
                differs = m.values.tobytes() != first.measurement.values.tobytes()
            elif differs is not None:
                ticket.ready.append(row)
            else:
                self.in_flight[key] = Record(m, station, now, [(ticket, row)], inlet.resends)
                records.append(self.in_flight[key])
                ticket.waiting += 1
                heard.add(m.instrument)
            if differs:
                heard.discard(m.instrument)
                self._health.conflict(
                    m.instrument,
                    f"run '{m.run}' seq {m.seq} came again with other values, and the first are "
                    "kept; change run whenever seq starts again",
                )
        self._health.hear(heard)
        self._to_tell[ticket] = None
        return records

    def acknowledge(self, committed: list[Record]) -> None:
        """Tell the sources of all that is now safe. Pending events must be committed too."""
        for record in committed:
            m = record.measurement
            del self.in_flight[m.instrument, m.run, m.seq]
            for ticket, row in record.claims:
                ticket.waiting -= 1
                ticket.ready.append(row)
                self._to_tell[ticket] = None
            record.claims = []
        for ticket in self._to_tell:
            if not ticket.waiting:
                ticket.tell(ticket.batch, None)
            elif ticket.ready:
                ticket.tell(ticket.batch, ticket.ready)
                ticket.ready = []
        self._to_tell = {}


def _sound(m: Measurement) -> bool:
    """Make a measurement's fields storable, or say that a faulty source has spoilt them."""
    try:
        m.instrument, m.run = storable(m.instrument), storable(m.run)
        m.sample, m.unit = m.sample and storable(m.sample), m.unit and storable(m.unit)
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
