"""Watches a folder for files that are new or changed, and judges when they are whole."""

from __future__ import annotations

import os
import re
import stat
import time
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from typing import NamedTuple

from .encoding import LAST_TIME
from .errors import SigmaspecError

_TEMPORARY = re.compile(
    r"[.~].*|.*(~|\.(tmp|temp|part|partial|filepart|crdownload|lock))|thumbs\.db|desktop\.ini",
    re.IGNORECASE,
)
# Text that stops inside a line of numbers, or the zeros of space that a copy has reserved.
_UNFINISHED = re.compile(rb"[\t\r\n -~]*[-+.,;\t0-9]|\0+")
_UTF_16 = re.compile(rb"\0?([^\0]\0)+[^\0]?")
# Three numbers in one line, as in a log that has a spectrum in each row.
_ROW = re.compile(rb"[0-9][,;\t| ]+[-+.0-9Ee]+[,;\t| ]+[-+.]?[0-9]")

# No file says when its writer has finished, so the waits below are judgements, not measurements. A
# file whose ending looks unfinished must be still for this many times the settling time.
_UNFINISHED_WAIT = 5
# A file whose last number seems to have lost digits waits this long.
CUT_NUMBER_SECONDS = 60
# A log's last line that its writer should have ended is read as it stands after so long.
UNFINISHED_LINE_SECONDS = 3600
# A file that can't be opened is tried again after so long.
RETRY_SECONDS = 10
# A program may write a file twice in saving it once, so only a third time shows lost data.
_REWRITES = 3
# A file that only grows may be a slow copy, and is given this long.
COPY_SECONDS = 300
# Enough of a file's end for a hundred numbers, and of its start for a header and a first row.
_TAIL_BYTES, _HEAD_BYTES = 2048, 256 * 1024
# What sets the names of a rotated log's parts apart, as in log.csv.1 or log-2026-01-05.csv.
_PART_MARKS = re.compile(r"[\W\d_]+|\b(old|bak)\b", re.IGNORECASE)


class Ending(NamedTuple):
    """What a file's last bytes show. ``checksum`` is theirs, or None if they are all zeros.

    ``unfinished`` says that it ends inside a line of numbers, or in zeros. It also ``looks_cut`` if
    its last number has fewer digits than the others. ``in_row`` says that the file may be a log
    whose last row has no line break yet.
    """

    checksum: int | None
    unfinished: bool
    looks_cut: bool
    in_row: bool

    @classmethod
    def of(cls, tail: bytes) -> Ending:
        tail = tail[-_TAIL_BYTES:]
        # In UTF-16, every other byte of a table is zero.
        text = tail.replace(b"\0", b"") if _UTF_16.fullmatch(tail[-64:]) else tail
        unfinished = not text or bool(_UNFINISHED.fullmatch(text[-64:]))
        checksum = zlib.crc32(tail) if tail.strip(b"\0") else None
        in_row = not text.endswith((b"\n", b"\r")) and bool(_ROW.search(text))
        return cls(checksum, unfinished, unfinished and _lacks_digits(text), in_row)


class Sighting(NamedTuple):
    """What has been seen of a file's writer. With the file's bytes, it decides what is read.

    A forwarder sends this along, so that the monitor decides as it does for a folder of its own.
    """

    # Seconds for which the file has been unchanged.
    still: float
    # ``paused``: it has been unchanged for the settling time. ``whole``: also for any longer time
    # that an unfinished ending calls for.
    paused: bool
    whole: bool
    # ``appended``: it has been added to. ``growing``: that has gone on for longer than the settling
    # time.
    appended: bool
    growing: bool
    looks_cut: bool
    # What to tell the user, if the file keeps changing and proves to be no log.
    never_settles: str | None
    # A later part of the same log is waiting too, and already has a row.
    overtaken: bool = False
    # False for a file from ``send_file``. Nobody watches that, so it may never be sent again.
    watched: bool = True
    # ``found``: it was there when watching began. ``appeared``: it came later, under a name that no
    # file had.
    found: bool = False
    appeared: bool = False
    # A file that is too long for one message goes in parts. This is the byte at which the part
    # starts, and whether the file goes on after it.
    start: int = 0
    goes_on: bool = False


@dataclass(eq=False)
class Arrival:
    """A file that has changed since it was last handled, and what has been seen of its changes."""

    name: str
    status: os.stat_result
    ending: Ending
    # As in a ``Sighting``.
    found: bool
    appeared: bool
    # Timed here, since the writer's clock may be another machine's.
    first_change: float = field(default_factory=time.monotonic)
    last_change: float = field(default_factory=time.monotonic)
    # Seconds for which scans have found it the same. Negative if the last one found a change.
    still: float = -1.0
    appends: int = 0
    rewrites: int = 0
    not_before: float = 0.0
    # The latest waiting file whose name is that of another part of the same log.
    successor: Arrival | None = None

    @property
    def stamp(self) -> str:
        return stamp_of(self.status)

    @property
    def written(self) -> float:
        """When it was last written, within the range that a message allows."""
        return min(max(self.status.st_mtime, 0), LAST_TIME)

    def sighting(self, settle: float) -> Sighting:
        """Sum up what has been seen, for a file that must be still for ``settle`` seconds."""
        wait = settle * (_UNFINISHED_WAIT if self.ending.unfinished else 1)
        wait = max(wait, CUT_NUMBER_SECONDS if self.ending.looks_cut else 0)
        seconds, trouble = self.last_change - self.first_change, None
        if self.rewrites >= _REWRITES and seconds > settle:
            trouble = f"is rewritten before it has been still for {settle:g} s"
        elif self.appends and seconds > COPY_SECONDS + settle:
            trouble = f"keeps growing, and is never still for {settle:g} s"
        return Sighting(
            still=self.still,
            paused=self.still >= settle,
            whole=self.still >= wait,
            appended=self.appends > 0,
            growing=self.appends > 0 and seconds > settle,
            looks_cut=self.ending.looks_cut,
            never_settles=trouble,
            found=self.found,
            appeared=self.appeared,
        )

    def postpone(self, seconds: float) -> None:
        """Ask for it to be left alone for a while, unless it changes."""
        self.not_before = time.monotonic() + seconds

    def count_afresh(self) -> None:
        """Note that nothing written so far has been missed."""
        self.first_change, self.rewrites = self.last_change, 0


class Arrivals:
    """Watches a folder. ``handled`` has the stamps of the files that need no more attention."""

    def __init__(self, folder: Path, patterns: Sequence[str], handled: dict[str, str]) -> None:
        self.folder, self.patterns, self.handled = folder, patterns, handled
        self._waiting: dict[str, Arrival] = {}
        self._effort, self._has_scanned = 0.0, False

    def scan(self) -> tuple[list[Arrival], set[str]]:
        """Return the files that need attention, oldest first, and handled ones that are gone."""
        began, self._effort = time.thread_time(), 0.0
        present = self._present()
        self._waiting = {
            name: self._observe(name, status)
            for name, status in present.items()
            if stamp_of(status) != self.handled.get(name)
        }
        gone = self.handled.keys() - present.keys()
        for name in gone:
            del self.handled[name]
        waiting = sorted(self._waiting.values(), key=lambda a: (a.status.st_mtime_ns, a.name))
        latest: dict[tuple[str, str], Arrival] = {}
        for arrival in reversed(waiting):
            folder, _, name = arrival.name.rpartition("/")
            last = latest.setdefault((folder, _PART_MARKS.sub("", name)), arrival)
            arrival.successor = None if last is arrival else last
        self._effort, self._has_scanned = time.thread_time() - began, True
        return waiting, gone

    def is_overtaken(self, arrival: Arrival) -> bool:
        """Say whether a log has gone on in a later file, which has a row that this one lacks."""
        if arrival.successor is None:
            return False
        own, later = self._first_lines(arrival.name), self._first_lines(arrival.successor.name)
        row_length = max(map(len, own), default=0)
        return any(2 * len(line) > row_length for line in later - own)

    def pause(self, settle: float) -> float:
        """Return the seconds until the next scan. A crowded folder is scanned less often."""
        # Four looks within the settling time, but a tenth of one processor at most.
        return max(min(max(settle / 4, 0.05), 0.5), 10 * self._effort)

    def finish(self, arrival: Arrival) -> None:
        """Leave a file alone until it changes."""
        self.handled[arrival.name] = arrival.stamp
        self._waiting.pop(arrival.name, None)

    def has_changed(self, arrival: Arrival) -> bool:
        """Say whether a file is no longer as it was scanned."""
        try:
            return stamp_of((self.folder / arrival.name).stat()) != arrival.stamp
        except OSError:
            return False

    def _present(self) -> dict[str, os.stat_result]:
        # A glob is silent about a folder that is gone or closed.
        os.scandir(self.folder).close()
        present = {}
        for path in (path for pattern in self.patterns for path in self.folder.glob(pattern)):
            name = path.relative_to(self.folder)
            if not any(map(_TEMPORARY.fullmatch, name.parts)):
                with suppress(OSError):
                    if stat.S_ISREG((status := path.stat()).st_mode):
                        present[name.as_posix()] = status
        return present

    def _observe(self, name: str, status: os.stat_result) -> Arrival:
        arrival = self._waiting.get(name)
        if arrival is None:
            ending, found = self._ending(name, status.st_size), not self._has_scanned
            return Arrival(name, status, ending, found, not found and name not in self.handled)
        if stamp_of(status) == arrival.stamp:
            arrival.still = time.monotonic() - arrival.last_change
            return arrival
        size = arrival.status.st_size
        reserved = status.st_size == size and arrival.ending.checksum is None
        if status.st_size > size and self._ending(name, size) == arrival.ending:
            arrival.appends += 1
        elif not reserved:
            arrival.appends, arrival.rewrites = 0, arrival.rewrites + 1
        arrival.status, arrival.ending = status, self._ending(name, status.st_size)
        arrival.still, arrival.last_change, arrival.not_before = -1.0, time.monotonic(), 0.0
        return arrival

    def _first_lines(self, name: str) -> set[bytes]:
        try:
            with (self.folder / name).open("rb") as file:
                return set(re.split(rb"[\r\n]+", file.read(_HEAD_BYTES))[:-1])
        except OSError:
            return set()

    def _ending(self, name: str, end: int) -> Ending:
        try:
            with (self.folder / name).open("rb") as file:
                file.seek(max(0, end - _TAIL_BYTES))
                return Ending.of(file.read(min(end, _TAIL_BYTES)))
        except OSError:
            return Ending.of(b"")


def _lacks_digits(tail: bytes) -> bool:
    """Say whether text ends in a number with fewer decimals than 98% of those before it.

    If all are whole numbers, their digits are counted.
    """
    if not re.fullmatch(rb"[-+.0-9]", tail[-1:]):
        return False
    if re.search(rb"[0-9][Ee][-+]0?$", tail[-4:]):
        return True
    # The first line may be the header, whose channels are written with other digits.
    tail = tail.split(b"\n", 1)[-1]
    commas = b"." not in tail and re.search(rb"[;\t]", tail)
    cells = re.split(rb"[;\t\r\n ]+" if commas else rb"[,;\t\r\n |]+", tail)[1:]
    numbers = [cell for cell in cells if re.fullmatch(rb"[-+.,0-9][-+.,0-9Ee]*", cell)]
    decimals = [len(cell.partition(b"," if commas else b".")[2]) for cell in numbers]
    digits = decimals if any(decimals) else list(map(len, numbers))
    others = sorted(filter(None, digits[:-1]))
    return bool(others) and digits[-1] < others[len(others) // 50]


def stamp_of(status: os.stat_result) -> str:
    """Return a text that changes whenever the file does."""
    return f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"


def label_of(name: str) -> str:
    """Return a file's name as text that can be stored and sent."""
    return os.fsencode(name).decode(errors="backslashreplace")


def subfolder_of(name: str) -> str | None:
    """Return the first folder of a name that ``scan`` gave, if it has one."""
    return label_of(name).partition("/")[0] if "/" in name else None


def check_pattern(pattern: str) -> str:
    """Return a glob pattern, unless it is malformed or leads out of the folder."""
    parts = PurePath(pattern).parts
    wild = any("**" in part and part != "**" for part in parts)
    if not parts or PurePath(pattern).anchor or ".." in parts or wild or parts[-1] == "**":
        raise SigmaspecError(
            "the pattern must match files inside the folder, like *.csv or **/*.spc"
        )
    return pattern


def with_subfolders(pattern: str) -> list[str]:
    """Return patterns that also look one folder down, unless this one names folders itself."""
    return [pattern] if len(PurePath(pattern).parts) > 1 else [pattern, f"*/{pattern}"]
