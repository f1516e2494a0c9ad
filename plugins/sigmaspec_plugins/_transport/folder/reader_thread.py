"""The folder source's thread, so that neither a large file nor a slow share holds up the rest."""

import re
import threading
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from sigmaspec import Event, Measurement, SigmaspecError, Spectra
from sigmaspec_sender import arrivals
from sigmaspec_sender.arrivals import Arrival, Arrivals, label_of, subfolder_of, with_subfolders
from sigmaspec_sender.encoding import LAST_TIME

from ..file_reading import Origin, read_file, to_measurements
from ..growing_log import Log, Position, Step
from ..inbox import Inbox, size_of
from .ledger import Entry, Ledger
from .settings import FolderSettings

RETRY_SECONDS = 10
# A log's last line that seems unfinished is read as it stands after so long.
UNFINISHED_LINE_SECONDS = 3600
_NOTHING_YET = re.compile(" (is empty|holds no samples);")


class ReaderThread:
    """Fills ``found`` from its creation until ``stop``.

    ``faults`` has, by file, why its newest measurements aren't getting through. ``lost`` says why
    the newest of all couldn't be read, until a later one is.
    """

    def __init__(
        self, settings: FolderSettings, folder: Path, ledger: Ledger, has_products: bool
    ) -> None:
        self.found: Inbox[Event | tuple[Measurement, Entry]] = Inbox()
        self.faults: dict[str, str] = {}
        self.lost: str | None = None
        self._newest: Arrival | None = None
        self.has_products = has_products
        self._settings, self._folder, self._ledger = settings, folder, ledger
        self._files = Arrivals(folder, [], ledger.stamps())
        # A file is read no further until what it gave is stored, so the ledger is never behind.
        self._unstored: set[str] = set()
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._work, name="folder", daemon=True)
        self._thread.start()

    def stored(self, entry: Entry) -> None:
        """Hear that one of an entry's measurements is stored."""
        entry.unstored -= 1
        if not entry.unstored:
            try:
                self._ledger.enter(entry)
            finally:
                self._unstored.discard(entry.name)

    def stop(self) -> None:
        self._stopping.set()
        self.found.close()
        self._thread.join(timeout=3)
        self._ledger.close()

    def _work(self) -> None:
        while not self._stopping.is_set():
            try:
                self._scan()
            except Exception as error:
                detail = f"can't watch {self._folder}: {error}"
                if "" not in self.faults:
                    self._report("source-error", detail)
                self.faults = {"": detail}
            self._stopping.wait(self._files.pause(self._settings.settle_seconds))

    def _scan(self) -> None:
        settings = self._settings
        deep = self.has_products and settings.product_subfolders
        self._files.patterns = with_subfolders(settings.pattern) if deep else [settings.pattern]
        waiting, gone = self._files.scan()
        self._ledger.forget(gone)
        names = {arrival.name for arrival in waiting}
        self.faults = {name: fault for name, fault in self.faults.items() if name in names}
        for arrival in waiting:
            if self._stopping.is_set():
                return
            if arrival.name in self._unstored or time.monotonic() < arrival.not_before:
                continue
            try:
                self._attend(arrival)
            except (SigmaspecError, OSError) as error:
                if not self._files.has_changed(arrival):
                    self._give_up(arrival, error)

    def _attend(self, arrival: Arrival) -> None:
        """Read what can be read of a file: its new rows if it is a log, and else all or nothing."""
        settle, size = self._settings.settle_seconds, arrival.status.st_size
        path = self._folder / arrival.name
        log, whole = Log(path, arrival.name, size, self._settings), arrival.is_whole(settle)
        last = None if self._settings.matrix else self._ledger.position(arrival.name)
        if last and not last.holds(path, size):
            last = None
        if last and last.known_rows:
            self._follow(arrival, log, last, log.step(last), from_start=False)
            return
        grown = last is not None and size > last.offset
        growing = arrival.appends and arrival.last_change - arrival.first_change > settle
        paused = arrival.still >= settle and arrival.ending.looks_cut
        if (grown or growing or paused) and (start := self._find_start(log)):
            start = replace(start, ends_lines=last is not None and last.ends_lines)
            self._follow(arrival, log, start, log.step(start), from_start=True)
        elif whole:
            self._read_whole(arrival, log)
        elif trouble := arrival.never_settles(settle):
            self._note(arrival, f"{label_of(trouble)}, so it is never read; shorten settle_seconds")

    def _find_start(self, log: Log) -> Position | None:
        return None if self._settings.matrix else log.find_start()

    def _read_whole(self, arrival: Arrival, log: Log) -> None:
        path, size = self._folder / arrival.name, arrival.status.st_size
        try:
            if size > (limit := self._settings.max_file_bytes):
                raise SigmaspecError(
                    f"{path} is over the limit of {limit} bytes; split it, or raise max_file_bytes"
                )
            spectra = read_file(path, self._settings)
        except SigmaspecError as error:
            if isinstance(error.__cause__, OSError) or not (start := self._find_start(log)):
                raise
            step = log.step(start)
            # A bad line is passed over, but a file that ends in one may have been saved in part.
            if step.is_last and step.ends_badly and not step.rest:
                raise
            self._follow(arrival, log, start, step, from_start=True)
            return
        end = Position.at(path, size)
        if not end.ends_lines and _lacks_its_end(spectra) and (start := self._find_start(log)):
            self._follow(arrival, log, start, log.step(start), from_start=True)
        elif not self._files.has_changed(arrival):
            entry = Entry(arrival.name, True, end, arrival.stamp)
            count = partial(self._ledger.count_copy, entry)
            self._offer(
                arrival, entry, list(to_measurements(spectra, self._origin(arrival), count))
            )

    def _follow(
        self, arrival: Arrival, log: Log, start: Position, step: Step, *, from_start: bool
    ) -> None:
        paused = arrival.still >= self._settings.settle_seconds
        after = replace(step.after, paused_after=len(step.rest)) if paused else step.after
        entry, origin = Entry(arrival.name, from_start, after), self._origin(arrival)
        count, rows = partial(self._ledger.count_copy, entry), start.rows
        fresh: list[Measurement] = []
        for part in step.parts:
            fresh += to_measurements(part, origin, count, rows)
            rows += len(part.samples)
        for problem in step.problems:
            self._report("unreadable", problem)
        rest = self._read_rest(arrival, log, step) if step.rest.strip() else None
        if isinstance(rest, Spectra):
            fresh += to_measurements(rest, origin, partial(count, passing=False), rows)
        elif rest:
            self._report("unreadable", rest)
        # A log is read in order, so this is its newest line.
        last = rest or (step.problems[-1] if step.ends_badly else None)
        if step.is_last and (rest or not step.rest.strip()):
            entry.stamp = arrival.stamp
        if from_start or entry.stamp or after != start:
            arrival.count_afresh()
            # Old rows are dated like new ones, and mustn't pass for the present.
            backlog = f"the older rows of {label_of(arrival.name)} are being read"
            self._offer(arrival, entry, fresh, None if step.is_last else backlog)
            if isinstance(last, str):
                self._lose(arrival, last)

    def _read_rest(self, arrival: Arrival, log: Log, step: Step) -> Spectra | str | None:
        """Read a last line that has no line break, unless its writer may yet add to it."""
        if not arrival.is_whole(self._settings.settle_seconds):
            return None
        rest, ends_lines = log.read_rest(step), step.after.ends_lines
        if ends_lines or arrival.ending.looks_cut or isinstance(rest, str) or _lacks_its_end(rest):
            written_to = ends_lines or arrival.appends
            patience = UNFINISHED_LINE_SECONDS if written_to else arrivals.CUT_NUMBER_SECONDS
            if arrival.still < patience:
                arrival.postpone(patience - arrival.still)
                return None
        return rest

    def _origin(self, arrival: Arrival) -> Origin:
        settings, written = self._settings, min(max(arrival.status.st_mtime, 0), LAST_TIME)
        deep = self.has_products and settings.product_subfolders
        product = subfolder_of(arrival.name) if deep else None
        return Origin(
            settings.instrument, arrival.name, written, settings, self.has_products, product
        )

    def _offer(
        self, arrival: Arrival, entry: Entry, fresh: list[Measurement], fault: str | None = None
    ) -> None:
        self._note(arrival, fault if fresh else None)
        if entry.stamp:
            self._files.finish(arrival)
        if not fresh:
            self._ledger.enter(entry)
            return
        self.lost, self._newest = None, replace(arrival)
        entry.unstored = len(fresh)
        self._unstored.add(entry.name)
        self.found.put(((measurement, entry), size_of(measurement)) for measurement in fresh)

    def _give_up(self, arrival: Arrival, error: Exception) -> None:
        # A lock, or a share that was away, can pass without the file changing.
        if isinstance(error, OSError) or isinstance(error.__cause__, OSError):
            arrival.postpone(RETRY_SECONDS)
        else:
            self._files.finish(arrival)
            self._lose(arrival, str(error))
        self._report("unreadable", str(error))

    def _lose(self, arrival: Arrival, why: str) -> None:
        """Note that a file can't be read, if it is a later one of the kind that last gave rows."""
        # An instrument may create its file as it begins to measure, and write others beside it.
        if (newest := self._newest) and not _NOTHING_YET.search(why):
            kinds = {Path(each.name).suffix.lower() for each in (arrival, newest)}
            if len(kinds) == 1 and arrival.status.st_mtime_ns >= newest.status.st_mtime_ns:
                self.lost = f"the newest measurement can't be read: {why}"

    def _note(self, arrival: Arrival, fault: str | None) -> None:
        # A new dictionary, since the monitor's thread reads it.
        others = {name: each for name, each in self.faults.items() if name != arrival.name}
        self.faults = others | {arrival.name: fault} if fault else others

    def _report(self, kind: str, detail: str) -> None:
        self.found.put([(Event(time.time(), self._settings.instrument, kind, detail), len(detail))])


def _lacks_its_end(spectra: Spectra) -> bool:
    return bool(np.isnan(spectra.values.flat[-1:]).any())
