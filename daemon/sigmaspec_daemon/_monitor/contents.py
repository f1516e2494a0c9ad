"""Judges the rows of files against all that has been stored, since a file's date proves little.

    A row is a new measurement only if its numbers are new, and it takes a new place in its file.

A stored row that is only read again, as after a restart or a renaming, is left out. A copy or an
edit of a stored row is stored with the flag ``repeated``. New numbers that overwrite a stored row
are stored with the flag ``in-doubt``. Neither kind is ever live.

The evidence is kept as ``marks``, in the database, so it outlasts restarts and expiry.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from sigmaspec import Measurement

from .._record import Record
from . import marks
from .likeness import is_rescaled, keeps_most
from .store import StorageBlocked, Store

_MARKED_EARLIER = b"earlier rows are marked"
_VALUES_AT = """
    SELECT data, '<' || dtype FROM results JOIN spectra ON result = id
    WHERE instrument = ? AND measured_at = ? AND product IS ? ORDER BY id DESC LIMIT 1
"""


class _Rewrite(NamedTuple):
    """A version of a file that was written over the last one, and any doubt that this raises.

    It is ``of_older_file`` if the file that it replaced didn't hold the newest measurement.
    """

    file: str | None
    digest: str
    doubt: str | None
    of_older_file: bool


class Contents:
    """Follows the measurements that have a fingerprint. ``in_flight`` has them by their marks."""

    def __init__(self, store: Store) -> None:
        self.in_flight: dict[bytes, Record] = {}
        self._store = store
        # The marks that renamed files have gained. They are written with the next record.
        self._unwritten: dict[bytes, float] = {}
        # Each instrument's last rewrite, which applies to the rest of that file's rows too.
        self._rewrites: dict[str, _Rewrite] = {}
        if store.before_fingerprints and store.last_seen(_MARKED_EARLIER) is None:
            self._mark_earlier_rows()

    def is_known(self, record: Record) -> bool:
        """Say whether a record is stored or in flight. If it isn't, judge it and give it marks."""
        m = record.measurement
        record.digest = marks.row(m)
        stored_at = self._time(record.digest)
        if stored_at is None and self._store.before_fingerprints:
            stored_at = self._stored_by_earlier_release(record)
        if stored_at is not None and not self._comes_anew(m, stored_at):
            if m.file and not m.history:
                gained = [each for each in _file_marks(m) if self._time(each) is None]
                self._unwritten |= dict.fromkeys(gained, stored_at)
            return True
        record.marks = {record.digest: m.time}
        if m.file and not m.problem:
            self._judge(record, stored_at)
        return False

    def add(self, record: Record) -> None:
        """Take a record that is to be stored."""
        record.marks, self._unwritten = self._unwritten | record.marks, {}
        self.in_flight |= dict.fromkeys(record.marks, record)

    def committed(self, record: Record) -> None:
        for mark in record.marks:
            if self.in_flight.get(mark) is record:
                del self.in_flight[mark]

    def _comes_anew(self, m: Measurement, stored_at: float) -> bool:
        """Say whether a stored row has been written once more: added to a log, or in a copy.

        A copy has just the rows of a stored file, under another name and with a later time.
        """
        if not m.file_digest:
            return bool(m.place)
        if self._time(marks.version(m)) is not None:
            return False
        original = stored_at if _is_alone(m) else self._time(marks.row_of_table(m))
        return original is not None and m.time > original

    def _judge(self, record: Record, stored_at: float | None) -> None:
        """Find whether a row is ``repeated`` or in doubt, and give it its marks."""
        m = record.measurement
        parts = marks.most_values(m)
        # A table's rows are looked for only under their own sample names, since a test rig may fill
        # a log with a few spectra under ever new names. A file of one spectrum is also looked for
        # under any name.
        whole = [marks.values(m.instrument, None, record.raw)] if parts else []
        times = map(self._time, parts + whole if _is_alone(m) else parts)
        # When its numbers were first measured, if that was before.
        original = next((time for time in times if time is not None), stored_at)
        newest = self._time(newest_mark := marks.newest(m.instrument, m.product))
        if rewrite := self._rewrite_with(m, newest):
            if original is None:
                original = self._find_edited(record)
            if original is None:
                record.doubt = record.doubt or rewrite.doubt
        elif original is not None and newest is not None and self._time(marks.series(m)) == newest:
            # The numbers are known, but the file's name continues the newest file's series, as
            # scan8 follows scan7. So it may be a new measurement after all.
            if not parts:
                # It has too few varying values for ``marks.most_values``, and they may recur by
                # chance.
                original = None
            elif original != newest:
                record.doubt = f"{m.file} has the numbers of an earlier measurement"
        record.repeated = original is not None
        record.marks |= dict.fromkeys(parts + whole, m.time if original is None else original)
        record.marks |= dict.fromkeys(_file_marks(m), m.time)
        if m.file_digest and not _is_alone(m):
            record.marks[marks.row_of_table(m)] = m.time
        # An edit of the newest file leaves it the newest.
        keeps_lead = rewrite and self._time(_latest_in_file(m)) == newest
        if not (m.history or m.check) and (original is None or keeps_lead):
            reuse = [marks.reuse(m)] if rewrite and rewrite.of_older_file else []
            record.marks |= dict.fromkeys([newest_mark, marks.series(m), *reuse], m.time)

    def _rewrite_with(self, m: Measurement, newest: float | None) -> _Rewrite | None:
        """Return the row's version of its file, if that has overwritten a stored row."""
        if not m.file_digest:
            return None
        rewrite = self._rewrites.get(m.instrument)
        if rewrite and rewrite[:2] == (m.file, m.file_digest):
            return rewrite
        displaced = self._time(marks.place(m) if m.place else _latest_in_file(m))
        if displaced is None:
            return None
        doubt, of_older_file = None, not m.place and displaced != newest
        if m.place:
            doubt = f"{m.file} has had a row replaced"
        # Some instruments overwrite one file with each scan, and some use a few names in turn. So
        # overwriting an older file is doubted unless the newest measurement did so too.
        elif of_older_file and self._time(marks.reuse(m)) != newest:
            doubt = f"{m.file} has been overwritten, and isn't the newest file"
        self._rewrites[m.instrument] = rewrite = _Rewrite(
            m.file, m.file_digest, doubt, of_older_file
        )
        return rewrite

    def _find_edited(self, record: Record) -> float | None:
        """If a record is an edit of its file's latest stored row, return that row's time."""
        m = record.measurement
        if m.history or (time := self._time(_latest_in_file(m))) is None:
            return None
        stored = self._store.db.execute(_VALUES_AT, [m.instrument, time, m.product]).fetchone()
        new = m.values.ravel().astype(float)
        if not stored or len(old := np.frombuffer(*stored).astype(float)) != len(new):
            return None
        if is_rescaled(new, old):
            # A stronger sample looks the same, if too few digits are written to show noise.
            record.doubt = f"{m.file} has its last spectrum again, rescaled or rounded"
            return time
        return time if keeps_most(new, old) else None

    def _mark_earlier_rows(self) -> None:
        found = marks.of_earlier_release(self._store.db.conn, self._store.before_fingerprints)
        rows = [*sorted(found.items()), (_MARKED_EARLIER, 0)]
        # On a full disk, the next start tries again.
        with suppress(StorageBlocked):
            self._store.commit([("INSERT OR IGNORE INTO fingerprints VALUES (?, ?)", rows)])

    def _stored_by_earlier_release(self, record: Record) -> float | None:
        m = record.measurement
        # This finds a renamed file even if its raw values have expired.
        if self._store.has_with_same_time(record):
            return m.time
        name = marks.own_name(m.sample, m.file)
        return self._store.last_seen(marks.values(m.instrument, name, record.raw))

    def _time(self, mark: bytes) -> float | None:
        if record := self.in_flight.get(mark):
            return record.marks[mark]
        return self._unwritten[mark] if mark in self._unwritten else self._store.last_seen(mark)


def _is_alone(m: Measurement) -> bool:
    """Say whether a row is the only one in its file."""
    return m.file_digest == m.fingerprint


def _latest_in_file(m: Measurement) -> bytes:
    return marks.latest_in(m.instrument, m.file, m.product)


def _file_marks(m: Measurement) -> list[bytes]:
    """Return the marks that tie a row to its file's name."""
    found = [marks.place(m)] if m.place else []
    if not m.history:
        found += [_latest_in_file(m), marks.version(m)] if m.file_digest else [_latest_in_file(m)]
    return found
