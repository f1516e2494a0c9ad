"""Deletes what has been kept long enough, by an age that no jump of the clock can add to."""

import sqlite3
import time

from .._config import Config
from .events import EventLog
from .rows import Writes

_DAY = 86_400
# Time servers make far smaller steps than this.
_JUMP_SECONDS = 10
_NOTED_EVERY_SECONDS = 600
_RAW = """
    SELECT id, received_at FROM spectra JOIN results ON id = result WHERE result > ? ORDER BY result
"""
# A live result never expires, since after a restart it shows which arrivals are older.
_NOT_LIVE = """id NOT IN (
    SELECT last_result FROM instruments WHERE last_result
    UNION ALL SELECT last_result FROM products WHERE last_result
)"""
_RESULTS = f"SELECT id, received_at FROM results WHERE id > ? AND {_NOT_LIVE} ORDER BY id"


class Retention:
    """Compares the calendar clock with the monotonic one, and says what has expired."""

    def __init__(self, sql: sqlite3.Connection, events: EventLog) -> None:
        self._sql, self._events = sql, events
        self._raw_days: float | None = None
        self._result_days: float | None = None
        # For each query, the id after which its search begins.
        self._passed = {_RAW: 0, _RESULTS: 0}
        self._jumps = sql.execute("SELECT last_result, seconds FROM clock_jumps").fetchall()
        self._offset: float | None = None
        self._noted_at = time.monotonic()

    def configure(self, config: Config) -> None:
        self._raw_days, self._result_days = config.keep_raw_days, config.keep_results_days

    def clock_writes(self, last_id: int) -> Writes:
        """Return the record of a jump since the last call, or of the time now and then."""
        now, steady = time.time(), time.monotonic()
        before, self._offset = self._offset, now - steady
        if before is None:
            # This is the first call since the start. A stop of over a day can't be told from a
            # clock that is wrong, so it counts as a jump, and adds to no result's age.
            (noted,) = self._sql.execute("SELECT clock FROM progress").fetchone()
            jump = now - (noted or now)
            jumped, since = not -_JUMP_SECONDS < jump < _DAY, " since the monitor last ran"
        else:
            jump = self._offset - before
            jumped, since = abs(jump) > _JUMP_SECONDS, ""
        if not (jumped or before is None or steady - self._noted_at > _NOTED_EVERY_SECONDS):
            return []
        self._noted_at = steady
        if jumped:
            self._jumps.append((last_id, jump))
            detail = f"it has moved by {jump:+.0f} s{since}; that makes nothing expire"
            self._events.add(None, "clock", detail)
        return [
            ("UPDATE progress SET clock = ?", [(now,)]),
            ("INSERT INTO clock_jumps VALUES (?, ?, ?)", [(now, last_id, jump)] * jumped),
        ]

    def expiry_writes(self, most: int) -> Writes:
        """Return the deletion of the oldest few."""
        writes: Writes = []
        if last := self._last_expired(_RAW, self._raw_days, most):
            steps = (
                "REPLACE INTO checksums SELECT result, crc32(data) FROM spectra",
                "DELETE FROM spectra",
                "DELETE FROM imputations",
            )
            writes += [(f"{step} WHERE result <= ?", [(last,)]) for step in steps]
        if last := self._last_expired(_RESULTS, self._result_days, most):
            writes.append((f"DELETE FROM results WHERE id <= ? AND {_NOT_LIVE}", [(last,)]))
        return writes

    def _last_expired(self, stored: str, days: float | None, most: int) -> int | None:
        """Return the id of the last expired result before the first that is still young, if any."""
        if days is None or self._offset is None:
            return None
        # Not the calendar clock itself, which may have jumped a moment ago.
        now, last = time.monotonic() + self._offset, None
        rows = self._sql.execute(f"{stored} LIMIT {most}", [self._passed[stored]])
        for number, received_at in rows:
            age = now - received_at - sum(jump for after, jump in self._jumps if number <= after)
            if age > days * _DAY:
                last = number
            elif age > -_JUMP_SECONDS:
                break
            elif last is None:
                # It is dated in the future. Later searches skip it, and it is deleted with the next
                # result that expires.
                self._passed[stored] = number
        rows.close()
        return last
