"""What the plant has said that an instrument is doing, and since when."""

import math
import sqlite3
import time
from bisect import bisect_right
from collections.abc import Collection
from dataclasses import astuple, replace
from typing import Any

from sigmaspec import Measurement, StateChange

from .._record import IDLE, MAINTENANCE, MEASURING, Period
from .._text import storable
from .clock import InstrumentClock
from .events import EventLog

_STATES = (MEASURING, IDLE, MAINTENANCE)
# Room for any plant's names of batches, while a control system's garbage is refused.
_LONGEST_NAME = 256
# At least this many of the latest periods are kept, to find the one in which a late measurement was
# made. That is months of a batch plant's.
_REMEMBERED = 1000
_CONFIGURATION = "the configuration"
_WRONG_CLOCK = "the instrument's clock is out, and the state changed about when it last measured"
_COLUMNS = "since, state, product, batch, told, origin"
INSERT_STATE = f"INSERT INTO states (instrument, {_COLUMNS}, key) VALUES (?, ?, ?, ?, ?, ?, ?, ?)"


class StateHistory:
    """An instrument's periods, dated by the monitor's clock. ``present`` is the last.

    ``maintenance = true`` in the configuration overrides the state that the plant has told, which
    applies again afterwards. ``serviced_at`` is when maintenance was last set. ``unwritten`` has
    the rows for ``INSERT_STATE``.
    """

    def __init__(self, instrument: str, sql: sqlite3.Connection, events: EventLog) -> None:
        self._instrument, self._sql, self._events = instrument, sql, events
        self.present, self.serviced_at = Period(), -math.inf
        self.clock = InstrumentClock()
        self.unwritten: list[tuple[Any, ...]] = []
        self._periods: list[Period] = []
        self._overridden = False
        latest = sql.execute(
            f"SELECT {_COLUMNS} FROM states WHERE instrument = ? ORDER BY rowid DESC LIMIT ?",
            (instrument, _REMEMBERED),
        ).fetchall()
        for row in reversed(latest):
            self._begin(Period(*row))

    def place(self, m: Measurement, now: float) -> tuple[Period, str | None]:
        """Return the period in which a measurement was made, and any reason to doubt that."""
        likeliest, earliest, latest = self.clock.date(m.time, now - m.waited, self.present.since)
        # A present that begins in the future means that the monitor's clock has been set back.
        if not earliest < self.present.since <= now:
            return self.present, None
        period = self._at(likeliest, m, now)
        # If the likeliest moment is before every period, ``_at`` has already allowed for a slow
        # clock.
        bounds = [earliest] if likeliest < self._periods[0].since else [earliest, latest]
        for other in (self._at(moment, m, now) for moment in bounds):
            if (
                (other.state, other.pauses) != (period.state, period.pauses)
                or (other.product != period.product and not m.product)
                or (other.batch != period.batch and not m.batch)
            ):
                return period, _WRONG_CLOCK
        return period, None

    def configure(self, maintenance: bool) -> None:
        """Follow the configuration's ``maintenance``."""
        self._overridden = maintenance
        self._change(StateChange(self._instrument, _CONFIGURATION))

    def apply(self, change: StateChange, products: Collection[str | None]) -> None:
        """Make a change, or give it its ``refusal``."""
        key = change.key and storable(str(change.key))
        if not (key and self._has(key)):
            change.refusal = _refusal(change, products)
            if not change.refusal:
                self._change(change, key)

    def _at(self, moment: float, m: Measurement, now: float) -> Period:
        """Return the period that holds a moment."""
        if place := bisect_right(self._periods, moment, key=lambda period: period.since):
            return self._periods[place - 1]
        if now - m.waited < self._periods[0].since:
            return Period()
        # It is dated before all that is known of the plant, so its clock may just be behind.
        return replace(self.present, pauses=0, batch=None if m.history else self.present.batch)

    def _change(self, change: StateChange, key: str | None = None) -> None:
        """Begin a period if anything differs."""
        now, origin = time.time(), storable(str(change.origin))
        since = arrived = now - change.waited
        if change.time is not None:
            since = min(self.clock.date_change(change.time, arrived), now)
        # What others have set while this change waited to be sent is newer, and stays in force.
        before, later, earlier = self.present, [], self._periods.copy()
        while arrived < before.since <= now and before.origin not in (origin, _CONFIGURATION):
            later.append(earlier.pop())
            before = earlier[-1] if earlier else Period()
        since = max(since, min(before.since, now))
        if later:
            since = min(since, later[-1].since)
        # A control system may pad its texts to a fixed length.
        batch = change.batch and storable(change.batch).strip()
        new = self._after(before, since, origin, change.state, change.product, batch)
        if new != before:
            self._events.add(self._instrument, "state", _describe(new, overtaken=bool(later)))
            self._record(new, key)
            # Apply again what each of the newer changes altered, on top of the late one.
            for each in reversed(later):
                pairs = zip(_told(each), _told(before), strict=True)
                changes = [None if own == old else own or "" for own, old in pairs]
                self._record(self._after(self.present, each.since, each.origin, *changes))
                before = each
        elif key:
            # Nothing differs, but the key is recorded, so that a resent copy can't undo a later
            # change.
            self._record(self.present, key)

    def _after(self, before: Period, since: float, origin: str, *changes: str | None) -> Period:
        """Return the period after a change of state, product and batch. None keeps; "" clears."""
        pairs = zip(changes, _told(before), strict=True)
        told, product, batch = (old if new is None else new or None for new, old in pairs)
        assert told
        return Period(
            since, MAINTENANCE if self._overridden else told, product, batch, told, origin
        )

    def _record(self, period: Period, key: str | None = None) -> None:
        self._begin(period)
        self.unwritten.append((self._instrument, *astuple(period)[:-1], key))

    def _begin(self, period: Period) -> None:
        """Make a period the present one, in place of any that began after it."""
        while self._periods and self._periods[-1].since > period.since:
            self._periods.pop()
        self.present = replace(period, pauses=self.present.pauses + (period.state != MEASURING))
        if period.state == MAINTENANCE or period.since < self.serviced_at:
            self.serviced_at = period.since
        if math.isfinite(period.since):
            self._periods.append(self.present)
        if len(self._periods) > 2 * _REMEMBERED:
            del self._periods[:_REMEMBERED]

    def _has(self, key: str) -> bool:
        sql = "SELECT 1 FROM states WHERE instrument = ? AND key = ?"
        stored = self._sql.execute(sql, (self._instrument, key)).fetchone()
        return bool(stored) or any(row[-1] == key for row in self.unwritten)


def _told(period: Period) -> tuple[str | None, ...]:
    return period.told, period.product, period.batch


def _describe(p: Period, overtaken: bool) -> str:
    parts = [p.state, p.product and f"product '{p.product}'", p.batch and f"batch '{p.batch}'"]
    detail = f"{', '.join(filter(None, parts))}; set by {p.origin}"
    if p.state != p.told and p.origin != _CONFIGURATION:
        detail += f", and {p.told} once {_CONFIGURATION} ends the maintenance"
    return detail + "; it arrived late, so what has been set since stays" * overtaken


def _refusal(change: StateChange, products: Collection[str | None]) -> str | None:
    if change.state is not None and change.state not in _STATES:
        return f"there is no state {change.state!r:.80}; choose from: {', '.join(_STATES)}"
    if change.product not in (None, "", *products):
        named = ", ".join(name for name in products if name is not None)
        cure = f"choose from: {named}" if named else "add it to the instrument's products"
        return f"the instrument has no product {change.product!r:.80}; {cure}"
    batch: object = "" if change.batch is None else change.batch
    if not (isinstance(batch, str) and batch.isprintable() and len(batch) <= _LONGEST_NAME):
        return (
            f"the batch is {batch!r:.80}; name it in at most {_LONGEST_NAME} printable characters"
        )
    for name, seconds in (("time", change.time), ("wait", change.waited)):
        if not (seconds is None or (isinstance(seconds, int | float) and abs(seconds) < 2**63)):
            return f"its {name} is {seconds!r:.80}; give it in seconds"
    return None
