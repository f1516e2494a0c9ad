"""Follows each run's sequence numbers, to say exactly which measurements never came."""

import time
from collections import defaultdict
from collections.abc import Container
from dataclasses import dataclass

from sqlite_utils import Database

from .._record import UNKNOWN_LOSS, Key, Record
from .events import EventLog
from .rows import Writes

# How long after a restart an instrument may take to send again what wasn't acknowledged.
GRACE_SECONDS = 30
_REMEMBERED_RUNS = 10_000

# A row of ``gaps``: the instrument, the run, the first and last seq, and whether it is logged.
_Gap = tuple[str, str, int, int, bool]
_INSERT = "INSERT OR REPLACE INTO gaps VALUES (?, ?, ?, ?, ?)"
_DELETE = "DELETE FROM gaps WHERE instrument = ? AND run = ? AND last_seq = ?"


@dataclass(slots=True)
class _Run:
    highest: int
    # Some of it was stored before the monitor started, and none since.
    interrupted: bool


class Sequences:
    """Keeps the table ``gaps`` equal to what is missing, and logs each gap once it is certain.

    Every method reads the database, so all earlier writes must have been committed. A restore that
    can't tell what was lost enters a gap of ``UNKNOWN_LOSS``. ``awaited`` has the names of those
    gaps, by the instrument and run that would close each.
    """

    def __init__(self, db: Database, events: EventLog, in_flight: Container[Key]) -> None:
        self._sql, self._events, self._in_flight = db.conn, events, in_flight
        self._runs: dict[tuple[str, str], _Run] = {}
        self._due: float | None = time.monotonic() + GRACE_SECONDS
        unknown = self._sql.execute(
            "SELECT instrument, run FROM gaps WHERE run GLOB ?", [f"{UNKNOWN_LOSS}*"]
        )
        self.awaited = {(name, gap.partition(") ")[2]): gap for name, gap in unknown}
        self._closed: list[Key] = []

    def rejoin(self, instrument: str, run: str) -> None:
        """Close a restore's gap, since the backup's last run is heard again.

        Its sender either offers all that it has again, or its numbers show exactly what is missing.
        """
        gap = self.awaited.pop((instrument, run))
        self._closed.append((instrument, gap, 0))
        self._events.add(instrument, "gap-filled", f"run '{run}' goes on from the backup")

    def highest(self, instrument: str, run: str) -> int:
        """Return a run's highest number that is stored or known to be missing, or -1."""
        return (self._runs.get((instrument, run)) or self._load(instrument, run)).highest

    def advance(self, records: list[Record]) -> Writes:
        """Take records that are about to be committed."""
        arrivals: dict[tuple[str, str], list[int]] = defaultdict(list)
        resent = set()
        for record in records:
            m = record.measurement
            if not record.reused:
                arrivals[m.instrument, m.run].append(m.seq)
            if record.resent:
                resent.add(m.instrument)
        gone, self._closed = self._closed, []
        gaps: list[_Gap] = []
        for key, seqs in arrivals.items():
            run = self._runs.get(key) or self._load(*key)
            seqs.sort()
            if seqs[0] <= run.highest:
                self._fill(key, seqs, gone, gaps)
            for seq in seqs:
                if seq > run.highest + 1 and key[0] in self._events.instruments:
                    gap = *key, run.highest + 1, seq - 1
                    # What the monitor's restart interrupted may well be sent again, so that gap
                    # isn't logged yet.
                    wait = run.interrupted and key[0] in resent
                    gaps.append((*gap, self._log(*gap, wait=wait)))
                if seq > run.highest:
                    run.highest = seq
            run.interrupted = False
        return [(_DELETE, gone), (_INSERT, gaps)]

    def settle(self, now: bool = False) -> Writes:
        """Log the gaps that have had their time to be filled."""
        if self._due is None or (time.monotonic() < self._due and not now):
            return []
        self._due = None
        gaps = self._sql.execute(
            "SELECT instrument, run, first_seq, last_seq FROM gaps WHERE NOT logged"
        ).fetchall()
        return [(_INSERT, [(*gap, True) for gap in gaps if self._log(*gap)])]

    def _load(self, instrument: str, run: str) -> _Run:
        if len(self._runs) >= _REMEMBERED_RUNS:
            del self._runs[next(iter(self._runs))]
        # After a restore, a run may end in a gap.
        own = "WHERE instrument = ?1 AND run = ?2"
        (highest,) = self._sql.execute(
            f"SELECT max((SELECT ifnull(max(seq), -1) FROM results {own}), "
            f"(SELECT ifnull(max(last_seq), -1) FROM gaps {own}))",
            (instrument, run),
        ).fetchone()
        return self._runs.setdefault((instrument, run), _Run(highest, highest >= 0))

    def _log(self, instrument: str, run: str, first: int, last: int, wait: bool = False) -> bool:
        """Log a gap, or put that off if it may yet be filled. Return whether it was logged."""
        if wait or (instrument, run, first) in self._in_flight:
            self._due = max(self._due or 0, time.monotonic() + GRACE_SECONDS * wait)
            return False
        # Not every instrument counts from zero, so nothing is known to be lost before the first.
        kind = "gap" if first else "late-start"
        self._events.limited(instrument, kind, f"run '{run}': missed {_span(first, last)}")
        return True

    def _fill(
        self, key: tuple[str, str], seqs: list[int], gone: list[Key], gaps: list[_Gap]
    ) -> None:
        """Cut late arrivals out of the gaps that they fall in."""
        found = defaultdict(list)
        for seq in seqs:
            gap = self._sql.execute(
                "SELECT first_seq, last_seq, logged FROM gaps WHERE instrument = ? AND run = ? "
                "AND last_seq >= ? ORDER BY last_seq LIMIT 1",
                (*key, seq),
            ).fetchone()
            if gap and gap[0] <= seq:
                found[gap].append(seq)
        for (first, last, logged), late in found.items():
            gone.append((*key, last))
            for before, after in zip([first - 1, *late], [*late, last + 1], strict=True):
                if after - before > 1:
                    gaps.append((*key, before + 1, after - 1, logged))
            if logged:
                detail = f"run '{key[1]}': received {len(late)} of the missed {_span(first, last)}"
                self._events.limited(key[0], "gap-filled", detail)


def _span(first: int, last: int) -> str:
    return f"seq {first}" if first == last else f"seq {first} to {last} ({last - first + 1})"
