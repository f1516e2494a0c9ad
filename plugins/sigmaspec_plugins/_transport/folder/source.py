"""The source for instruments that only drop files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sigmaspec import Batch, DataSource, InstrumentSetup

from ..config_checks import with_products
from ..inbox import add_to
from ..ledger import Ledger
from ..restores import KnowsRestores
from .reader_thread import ReaderThread
from .settings import FolderSettings


class FolderSource(FolderSettings, KnowsRestores, DataSource):
    """Reads each file that settles in a folder, and each row that a log there gains.

    It never changes a file. A measurement is known by its content. So it is stored once however
    often it is read, and a file that grows, is renamed or is overwritten gives only what is new.
    """

    _reader: ReaderThread | None = None
    _has_products: bool = False

    def set_instruments(self, instruments: Mapping[str, InstrumentSetup], directory: Path) -> None:
        self._has_products = self.instrument in with_products(instruments)
        if self._reader:
            self._reader.has_products = self._has_products

    def open(self, directory: Path) -> None:
        folder, ledger = self._locate(directory)
        reading = ascii((self.instrument, self.matrix, self.read)) + self._restored
        self._reader = ReaderThread(self, folder, Ledger(ledger, reading), self._has_products)

    def pollables(self) -> list[Any]:
        return [self._reader.found.fileno()] if self._reader else []

    def receive(self, limit: int) -> Batch:
        assert self._reader is not None
        return add_to(Batch(receipt=[]), self._reader.found.take(limit))

    def stored(self, batch: Batch) -> None:
        assert self._reader is not None
        for entry in batch.receipt:
            self._reader.stored(entry)

    def current_faults(self) -> Mapping[str | None, str]:
        fault = self._reader and self._reader.follower.fault
        return {self.instrument: fault} if fault else {}

    def close(self) -> None:
        if self._reader:
            self._reader.stop()
            self._reader = None
