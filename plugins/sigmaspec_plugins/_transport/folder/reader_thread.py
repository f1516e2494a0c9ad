"""The folder source's thread, so that neither a large file nor a slow share holds up the rest."""

import hashlib
import os
import queue
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sigmaspec import Event, Measurement, SigmaspecError, read_spectra

from ..zeromq.encoding import LAST_TIME, MAX_NAME
from .arrivals import Arrivals, stamp_of
from .ledger import Ledger
from .settings import FolderSettings

RETRY_SECONDS = 10
_READ_AHEAD = 512
_DIGEST = 16


@dataclass(eq=False)
class File:
    """A file that goes into the ledger once none of its measurements is ``unstored``."""

    name: str
    stamp: str
    digests: list[str]
    unstored: int


class ReaderThread:
    """Fills ``found`` from its creation until ``stop``."""

    def __init__(self, settings: FolderSettings, folder: Path, ledger: Ledger) -> None:
        self.found: queue.Queue[Event | tuple[Measurement, File]] = queue.Queue(_READ_AHEAD)
        self.ledger, self._settings, self._folder = ledger, settings, folder
        self._files = Arrivals(folder, settings.pattern, settings.settle_seconds, ledger.stamps())
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._work, name="folder", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        self._thread.join(timeout=3)
        self.ledger.close()

    def _work(self) -> None:
        failing, interval = False, min(max(self._settings.settle_seconds / 4, 0.05), 0.5)
        while not self._stopping.is_set():
            began, effort = time.thread_time(), 0.0
            try:
                settled, gone = self._files.scan()
                effort = time.thread_time() - began
                self.ledger.forget(gone)
                for name, status in settled:
                    if not self._stopping.is_set():
                        self._take(name, status)
                failing = False
            except Exception as error:
                if not failing:
                    self._report("source-error", f"can't watch {self._folder}: {error}")
                failing = True
            # A crowded folder is scanned less often.
            self._stopping.wait(max(interval, 10 * effort))

    def _take(self, name: str, status: os.stat_result) -> None:
        stamp, problem = stamp_of(status), None
        try:
            measurements = list(self._read(name, status))
        except SigmaspecError as error:
            measurements, problem = [], error
        with suppress(OSError):
            if stamp_of((self._folder / name).stat()) != stamp:
                return
        if problem:
            self._report("unreadable", str(problem))
            # A lock, or a share that was away, can pass without the file changing.
            if isinstance(problem.__cause__, OSError):
                self._files.postpone(name, RETRY_SECONDS)
                return
        known = self.ledger.digests(name)
        fresh = [m for m in measurements if m.run[-_DIGEST:] not in known]
        file = File(name, stamp, [m.run[-_DIGEST:] for m in measurements], len(fresh))
        self._files.handled[name] = stamp
        for measurement in fresh:
            self._put((measurement, file))
        if measurements and not fresh:
            self.ledger.enter(name, stamp, file.digests)

    def _read(self, name: str, status: os.stat_result) -> Iterator[Measurement]:
        path, settings = self._folder / name, self._settings
        if status.st_size > settings.max_file_bytes:
            raise SigmaspecError(
                f"{path} is over the limit of {settings.max_file_bytes} bytes; split it, or raise "
                "max_file_bytes"
            )
        spectra = read_spectra(path, **settings.read)
        values, sd, row_axis = spectra.values, spectra.sd, spectra.row_axis
        samples = ["" if each.startswith("(unnamed") else each for each in spectra.samples]
        if settings.matrix and values.ndim == 2:
            with suppress(ValueError):
                row_axis = np.array(samples, dtype=float)
            values, sd, samples = values[None], None if sd is None else sd[None], [""]
        label = os.fsencode(name).decode(errors="backslashreplace")[-(MAX_NAME - _DIGEST - 1) :]
        repeats: Counter[str] = Counter()
        for row, sample in enumerate(samples):
            errors = None if sd is None else sd[row]
            content = hashlib.sha256(ascii((settings.instrument, name, sample)).encode())
            for array in (spectra.axis, values[row], errors):
                content.update(b"" if array is None else array.tobytes())
            # Rows that are exactly alike are still separate measurements.
            repeats[key := content.hexdigest()] += 1
            content.update(b"%d" % repeats[key])
            yield Measurement(
                settings.instrument, f"{label}#{content.hexdigest()[:_DIGEST]}", 0,
                min(max(status.st_mtime, 0), LAST_TIME), values[row], errors,
                sample or path.stem + (f" {row + 1}" if len(samples) > 1 else ""),
                spectra.axis, spectra.unit, row_axis=row_axis, channels=spectra.channels,
            )  # fmt: skip

    def _report(self, kind: str, detail: str) -> None:
        self._put(Event(time.time(), self._settings.instrument, kind, detail))

    def _put(self, item: Event | tuple[Measurement, File]) -> None:
        while not self._stopping.is_set():
            with suppress(queue.Full):
                self.found.put(item, timeout=0.1)
                return
