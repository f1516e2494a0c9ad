import json
import time
from pathlib import Path

import numpy as np
from pydantic import PrivateAttr

from sigmaspec import Batch, DataSource, Event, Measurement


class JsonLines(DataSource):
    """A log file that only ever grows, with one JSON spectrum on each line.

    A line's number is its ``seq``. After a restart the file is read from the top again, and the
    monitor drops what it has already stored.
    """

    path: Path
    instrument: str

    _file: Path = PrivateAttr()
    _position: int = PrivateAttr(0)
    _seq: int = PrivateAttr(0)

    def open(self, directory: Path) -> None:
        self._file = directory / self.path

    def receive(self, limit: int) -> Batch:
        batch = Batch()
        if not self._file.exists():
            return batch
        with self._file.open("rb") as file:
            file.seek(self._position)
            # A line without its end is still being written.
            while len(batch.measurements) < limit and (line := file.readline()).endswith(b"\n"):
                try:
                    batch.measurements.append(self._parse(line))
                except (ValueError, KeyError, TypeError) as error:
                    detail = f"line {self._seq + 1} of {self.path}: {error!r}"
                    batch.events.append(Event(time.time(), self.instrument, "unreadable", detail))
                self._position, self._seq = file.tell(), self._seq + 1
        return batch

    def _parse(self, line: bytes) -> Measurement:
        entry = json.loads(line)
        values, sample = np.array(entry["values"], dtype=float), str(entry["sample"])
        return Measurement(
            self.instrument, self.path.name, self._seq, float(entry["time"]), values, sample=sample
        )
