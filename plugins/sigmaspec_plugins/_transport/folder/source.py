"""The source for instruments that only drop files."""

import queue
from contextlib import suppress
from pathlib import Path

from pydantic import PrivateAttr

from sigmaspec import Batch, DataSource, Event

from .ledger import Ledger
from .reader_thread import ReaderThread
from .settings import FolderSettings


class FolderSource(FolderSettings, DataSource):
    """Reads each file that settles in a folder, in a thread of its own, and never changes one.

    A measurement's ``run`` is its file's name and a digest of its content. So it is stored once
    however often it is read, and a file that grows or is overwritten gives only what is new.
    """

    _reader: ReaderThread | None = PrivateAttr(default=None)

    def open(self, directory: Path) -> None:
        folder, ledger = self._locate(directory)
        reading = ascii((self.instrument, self.matrix, self.read))
        self._reader = ReaderThread(self, folder, Ledger(ledger, reading))

    def receive(self, limit: int) -> Batch:
        assert self._reader is not None
        batch = Batch(receipt=[])
        with suppress(queue.Empty):
            while len(batch.measurements) + len(batch.events) < limit:
                item = self._reader.found.get_nowait()
                if isinstance(item, Event):
                    batch.events.append(item)
                else:
                    batch.measurements.append(item[0])
                    batch.receipt.append(item[1])
        return batch

    def stored(self, batch: Batch) -> None:
        assert self._reader is not None
        for file in batch.receipt:
            file.unstored -= 1
            if not file.unstored:
                self._reader.ledger.enter(file.name, file.stamp, file.digests)

    def close(self) -> None:
        if self._reader:
            self._reader.stop()
            self._reader = None
