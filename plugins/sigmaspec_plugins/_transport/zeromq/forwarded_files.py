"""Reads the files that instruments forward, in a thread, so that none holds up the monitor."""

import gzip
import hashlib
import io
import threading
import time
import zipfile
import zlib
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from sigmaspec import Event, Measurement, SigmaspecError, Spectra

from ..file_reading import FileOptions, Origin, read_content, to_measurements
from ..growing_log import read_by_lines
from ..inbox import Inbox, size_of
from .decoding import ForwardedFile

# A packed file may hold so many times the limit of a message. Spectra pack about three to one.
_UNPACKED = 8


@dataclass(eq=False)
class Delivery:
    """A file's message, which is acknowledged once none of its measurements is ``unstored``."""

    sender: bytes
    run: str
    seq: int
    unstored: int = 0


class FileReader:
    """Takes files from ``waiting``, and puts what they hold in ``found``, until ``stop``."""

    def __init__(
        self, options: Mapping[str, FileOptions], with_products: set[str], max_bytes: int
    ) -> None:
        self.waiting: Inbox[tuple[ForwardedFile, bytes]] = Inbox()
        self.found: Inbox[Event | tuple[Measurement, Delivery]] = Inbox()
        self.with_products = with_products
        self._options, self._max_unpacked = options, _UNPACKED * max_bytes
        threading.Thread(target=self._work, name="files", daemon=True).start()

    def stop(self) -> None:
        self.waiting.close()
        self.found.close()

    def _work(self) -> None:
        while taken := self.waiting.take(1, wait=True):
            ((file, sender),) = taken
            try:
                measurements = self._read(file)
            except Exception as error:
                # The fault is this machine's, so the sender keeps the file and tries again.
                detail = f"can't read the forwarded file {file.name!r:.200}: {error}"
                self.found.put([(Event(time.time(), file.instrument, "source-error", detail), 0)])
            else:
                delivery = Delivery(sender, file.run, file.seq, len(measurements))
                self.found.put(((m, delivery), size_of(m)) for m in measurements)

    def _read(self, file: ForwardedFile) -> list[Measurement]:
        options = self._options.get(file.instrument) or FileOptions()
        has_products = file.instrument in self.with_products
        origin = Origin(file.instrument, file.name, file.time, options, has_products, file.product)
        try:
            if _unpacked_size(file.content, self._max_unpacked) > self._max_unpacked:
                raise SigmaspecError(
                    f"{file.name} has over {self._max_unpacked} bytes once unpacked; split it, or "
                    "raise max_message_bytes"
                )
            parts = self._tables(file, options)
        except SigmaspecError as error:
            run = origin.run(hashlib.sha256(file.content).hexdigest())
            content = np.frombuffer(file.content, np.uint8)
            kept = Measurement(file.instrument, run, 0, file.time, content, sample=file.name)
            kept.problem, kept.product = str(error), file.product
            return [kept]
        copies: Counter[str] = Counter()

        def count_copy(digest: str) -> int:
            copies[digest] += 1
            return copies[digest]

        found: list[Measurement] = []
        for part in parts:
            found += to_measurements(part, origin, count_copy, len(found) if parts[1:] else None)
        return found

    def _tables(self, file: ForwardedFile, options: FileOptions) -> list[Spectra]:
        """Return all that a file holds, or else the rows around its bad lines."""
        try:
            return [read_content(file.content, file.name, options)]
        except SigmaspecError:
            steps = [] if options.matrix else read_by_lines(file.content, file.name, options)
            parts = [part for step in steps for part in step.parts]
            # A file that ends badly may have been saved in part.
            if not parts or steps[-1].ends_badly or steps[-1].rest.strip():
                raise
        for problem in (problem for step in steps for problem in step.problems):
            self.found.put([(Event(time.time(), file.instrument, "unreadable", problem), 0)])
        return parts


def _unpacked_size(content: bytes, limit: int) -> int:
    """Measure a gzip or zip file, up to just over ``limit``. The readers name any damage."""
    with suppress(
        OSError, EOFError, ValueError, NotImplementedError, zlib.error, zipfile.BadZipFile
    ):
        if content.startswith(b"\x1f\x8b"):
            with gzip.open(io.BytesIO(content)) as file:
                return file.seek(limit + 1)
        if content.startswith(b"PK"):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                return sum(member.file_size for member in archive.infolist())
    return len(content)
