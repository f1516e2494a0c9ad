"""Decides what each new version of an instrument's files gives: rows, events and faults.

The folder source and the source of forwarded files both leave every such decision to a
``Follower``, so a file gives the same results whether it is watched or forwarded.
"""

import math
import re
import time
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path, PurePosixPath

import numpy as np

from sigmaspec import Event, Measurement, SigmaspecError, Spectra
from sigmaspec_sender import arrivals
from sigmaspec_sender.arrivals import Sighting, label_of
from sigmaspec_sender.encoding import FOLDER

from .file_reading import Origin, Row, products_of, read_file, to_rows
from .growing_log import Log, Position, Step
from .ledger import Entry, Ledger
from .row_order import Look, Outline, arrange

# The readers' errors for a file that is still empty. That is no lost measurement, since an
# instrument may create its file as it begins to measure.
_NOTHING_YET = re.compile(" (is empty|holds no samples);")
# A table with fewer sound rows than this before a bad last line may have been saved in part.
_ROWS_OF_A_LOG = 3


@dataclass
class Reading:
    """What one look at a file found. Nothing has changed until it is given to ``accept``."""

    origin: Origin
    rows: list[Row] = field(default_factory=list)
    # Those of its rows that the ledger doesn't know as stored, and what the ledger is to add.
    fresh: list[Measurement] = field(default_factory=list)
    entry: Entry | None = None
    # Each is logged as an ``unreadable`` event.
    problems: list[str] = field(default_factory=list)
    # ``lost``: why its newest measurement can never be read. ``fault``: why it can't be read at
    # present.
    lost: str | None = None
    fault: str | None = None
    # ``is_done``: it needs no attention until it changes. ``wait``: the seconds until the next
    # look.
    is_done: bool = False
    wait: float = 0.0
    # Set for a part of a long log that isn't its last.
    has_more: bool = False
    # Set for a later part of a forwarded log, if it doesn't carry on from what has been read.
    needs_start: bool = False
    # Set for a table with one row for each product.
    is_by_product: bool = False


class Follower:
    """Follows the files of one instrument. One thread calls it, but any may ask for ``fault``.

    Instruments write reports and the like beside their spectra. Files are told apart by their
    extensions: one counts as that of spectra once it has given a measurement with at least half as
    many values as the largest. Other files give no measurement and cause no fault.
    """

    def __init__(self, ledger: Ledger, max_bytes: int, fault_seconds: float = math.inf) -> None:
        self._ledger, self._max_bytes, self._fault_seconds = ledger, max_bytes, fault_seconds
        # By extension, the most values that a measurement from such a file has had.
        self._sizes: dict[str, int] = {}
        # When the file that last gave a measurement was written.
        self._newest = -math.inf
        self._lost: str | None = None
        # By file: when it was written, what is wrong, and when that was noted.
        self._faults: dict[str, tuple[float, str, float]] = {}

    @property
    def fault(self) -> str | None:
        """Why the instrument's newest measurement isn't getting through, if it isn't."""
        for name, (written, fault, noted) in self._faults.copy().items():
            recent = time.monotonic() - noted < self._fault_seconds
            if recent and (name == FOLDER or self._may_be_newest(name, written)):
                return fault
        return self._lost

    @property
    def knows_spectra(self) -> bool:
        """Whether any file has given a measurement yet."""
        return bool(self._sizes)

    def note(self, name: str, written: float, fault: str | None) -> bool:
        """Record a file's lasting fault, or with None its end. Say whether the fault is new."""
        before = self._faults.get(name)
        if fault:
            self._faults[name] = written, fault, time.monotonic()
        elif before:
            del self._faults[name]
        return bool(fault) and not (before and before[1] == fault)

    def keep_faults_of(self, names: set[str]) -> None:
        """End the faults of all other files, which have gone."""
        self._faults = {name: each for name, each in self._faults.items() if name in names}

    def read(self, path: Path, size: int, origin: Origin, seen: Sighting) -> Reading:
        """Read the first ``size`` bytes: their new rows if they are a log, else all or nothing."""
        try:
            return self._read(path, size, origin, seen)
        except (SigmaspecError, OSError) as error:
            if not _is_passing(error):
                return Reading(origin, problems=[str(error)], lost=str(error), is_done=True)
            # A writer may hold a lock for as long as it is writing.
            if not (seen.paused or seen.never_settles):
                return Reading(origin)
            return Reading(origin, fault=str(error), wait=arrivals.RETRY_SECONDS)

    def accept(self, reading: Reading) -> list[Event]:
        """Take a reading into account, and return its events. ``fresh`` is then to be stored."""
        origin, problems = reading.origin, reading.problems
        if reading.fresh:
            size = max(m.values.size for m in reading.fresh)
            if self._is_beside_spectra(origin.name, size):
                label = label_of(origin.name)
                problems = [f"{label} has far fewer values ({size}) than the spectra beside it"]
                reading.fresh, reading.entry = [], None
            else:
                kind = _kind(origin.name)
                self._sizes[kind] = max(size, self._sizes.get(kind, 0))
                # A date in the future would make every later file seem older.
                self._lost, self._newest = None, min(origin.time, time.time())
        # A look that decided nothing leaves the file's fault as it was.
        if reading.fault or reading.entry or reading.is_done:
            is_new = self.note(origin.name, origin.time, reading.fault)
            problems = problems + [str(reading.fault)] * (is_new and not reading.entry)
        # Before the first measurement there is no value to withdraw, and no telling which extension
        # holds spectra.
        lost = reading.lost if self.knows_spectra else None
        if lost and not _NOTHING_YET.search(lost) and self._may_be_newest(origin.name, origin.time):
            self._lost = f"the newest measurement can't be read: {lost}"
        return [Event(time.time(), origin.instrument, "unreadable", each) for each in problems]

    def _may_be_newest(self, name: str, written: float) -> bool:
        return written >= self._newest and not self._is_beside_spectra(name)

    def _is_beside_spectra(self, name: str, size: int = 0) -> bool:
        """Say whether a file, whose rows have ``size`` values, is of another kind than spectra."""
        sizes = self._sizes.copy()
        return 2 * max(size, sizes.get(_kind(name), 0)) < max(sizes.values(), default=0)

    def _read(self, path: Path, size: int, origin: Origin, seen: Sighting) -> Reading:
        before = self._ledger.position(origin.name)
        last = before and replace(before, offset=before.offset - seen.start)
        if not (last and not origin.options.matrix and last.holds(path, size)):
            last = None
        if seen.start and not (last and last.known_rows):
            return Reading(origin, fault=_older_rows(origin), needs_start=True)
        reading = self._read_from(last, path, size, origin, seen)
        if entry := reading.entry:
            outline = _put_in_order(reading, entry, before or Position(0, 0), seen)
            offset = entry.position.offset + seen.start
            entry.position = replace(entry.position, offset=offset, outline=list(outline))
        # Even if this part has only known rows, a newer one may be in a part that is still to come.
        if reading.has_more and (reading.fresh or seen.goes_on):
            reading.fault = _older_rows(origin)
        return reading

    def _read_from(
        self, last: Position | None, path: Path, size: int, origin: Origin, seen: Sighting
    ) -> Reading:
        """Read a file that has at most been added to since ``last``."""
        log = Log(path, origin.name, size, origin.options, seen.goes_on)
        if last and last.known_rows:
            return self._follow(origin, seen, log, last, log.step(last), from_start=False)
        grown = last is not None and size > last.offset
        cut = seen.paused and seen.looks_cut
        if (grown or seen.growing or cut) and (start := log.find_start()):
            start = replace(start, ends_lines=last is not None and last.ends_lines)
            return self._follow(origin, seen, log, start, log.step(start))
        if seen.whole:
            return self._read_whole(path, size, origin, seen, log)
        if seen.never_settles:
            trouble = f"{label_of(origin.name)} {seen.never_settles}"
            return Reading(origin, fault=f"{trouble}, so it is never read; shorten that time")
        return Reading(origin)

    def _read_whole(
        self, path: Path, size: int, origin: Origin, seen: Sighting, log: Log
    ) -> Reading:
        try:
            if size > self._max_bytes or seen.goes_on:
                limit = "both sides' max_message_bytes" if seen.goes_on else "max_file_bytes"
                raise SigmaspecError(
                    f"{label_of(origin.name)} is over the limit of {min(size, self._max_bytes)} "
                    f"bytes, and is no log; split it, or raise {limit}"
                )
            spectra = read_file(path, origin.name, origin.options)
        except SigmaspecError as error:
            if _is_passing(error) or not (start := log.find_start()):
                raise
            step = log.step(start)
            short = step.is_last and step.after.rows < _ROWS_OF_A_LOG
            if short and step.ends_badly and not step.rest:
                raise
            return self._follow(origin, seen, log, start, step)
        end = Position.at(path, size)
        if not end.ends_lines and _lacks_its_end(spectra) and (start := log.find_start()):
            return self._follow(origin, seen, log, start, log.step(start))
        entry = Entry(origin.name, True, end)
        rows = to_rows(spectra, origin, partial(self._ledger.count_copy, entry))
        entry.position = replace(end, rows=len(rows))
        is_by_product = len({*products_of(spectra, origin)} - {""}) == len(rows) > 1
        return Reading(origin, rows, entry=entry, is_done=True, is_by_product=is_by_product)

    def _follow(
        self,
        origin: Origin,
        seen: Sighting,
        log: Log,
        start: Position,
        step: Step,
        *,
        from_start: bool = True,
    ) -> Reading:
        """Take the rows of a log's ``step``, and a last line with no break once that is due."""
        after = replace(step.after, paused_after=len(step.rest)) if seen.paused else step.after
        entry = Entry(origin.name, from_start, after)
        count = partial(self._ledger.count_copy, entry)
        rows: list[Row] = []
        for part in step.parts:
            rows += to_rows(part, origin, count, start.rows + len(rows))
        reading = Reading(origin, rows, problems=list(step.problems), has_more=not step.is_last)
        reading.lost = step.problems[-1] if step.ends_badly and step.is_last else None
        rest = None
        if step.rest.strip() and seen.whole:
            rest, reading.wait = _read_rest(log, step, seen)
        if isinstance(rest, Spectra):
            rows += to_rows(rest, origin, partial(count, passing=False), after.rows)
            reading.lost = None
        elif rest:
            reading.problems.append(rest)
            # Unless the writer is known to have stopped, it has more likely only paused.
            reading.lost = rest if seen.watched else reading.lost
        reading.is_done = step.is_last and (rest is not None or not step.rest.strip())
        if from_start or reading.is_done or after != start:
            reading.entry = entry
        return reading


def _put_in_order(reading: Reading, entry: Entry, before: Position, seen: Sighting) -> Outline:
    """Fill a reading's ``fresh`` from its rows, and return what to remember of their order."""
    rows, outline, now = reading.rows, Outline(*before.outline), entry.position
    if rows:
        # A file of one spectrum is no part of a log. It has its own time, which orders it.
        is_outdated = reading.lost or (seen.overtaken and (len(rows) > 1 or now.known_rows))
        look = Look(
            seen, entry.from_start, reading.has_more, now.rows, before.rows, bool(is_outdated),
            reading.is_by_product,
        )  # fmt: skip
        rows, outline = arrange(rows, outline, look)
    reading.fresh = [row.measurement for row in rows if row.is_new]
    return outline


def _read_rest(log: Log, step: Step, seen: Sighting) -> tuple[Spectra | str | None, float]:
    """Read a last line that has no line break, or say how long its writer may yet add to it."""
    rest, ends_lines = log.read_rest(step), step.after.ends_lines
    is_cut = seen.looks_cut or isinstance(rest, str) or _lacks_its_end(rest)
    # A line that seems whole is left for later only if the file will be looked at again.
    if is_cut or (ends_lines and seen.watched):
        written_to = ends_lines or seen.appended
        patience = arrivals.UNFINISHED_LINE_SECONDS if written_to else arrivals.CUT_NUMBER_SECONDS
        if seen.still < patience:
            return None, patience - seen.still
    return rest, 0.0


def _older_rows(origin: Origin) -> str:
    return f"the older rows of {label_of(origin.name)} are being read"


def _kind(name: str) -> str:
    return PurePosixPath(name).suffix.lower()


def _is_passing(error: BaseException | None) -> bool:
    """Say whether the cause is a lock or an absent share, which can end with no change of file."""
    # A library may call a damaged file an OSError, but gives it no number of the system's.
    if isinstance(error, PermissionError) or getattr(error, "errno", None):
        return True
    return error is not None and _is_passing(error.__cause__)


def _lacks_its_end(spectra: Spectra) -> bool:
    return bool(np.isnan(spectra.values.flat[-1:]).any())
