"""The plain table: a ``sample`` column, then one column for each channel or property."""

import csv
from pathlib import Path
from typing import Any

import numpy as np

from sigmaspec import Reader, References, Spectra


class TableReader(Reader):
    """Comma-separated tables."""

    def accepts(self, path: Path, head: bytes) -> bool:
        return b"," in head

    def read(self, path: Path, **options: Any) -> Spectra:
        table = self.read_references(path)
        axis = np.array(table.properties, dtype=float)
        return Spectra(table.values, axis, table.samples, labels=table.labels, source=table.source)

    def read_references(self, path: Path, **options: Any) -> References:
        with path.open(newline="", encoding="utf-8") as file:
            samples, *columns = zip(*csv.reader(file), strict=True)
        numbers, labels = {}, {}
        for name, *cells in columns:
            try:
                numbers[name] = [float(cell or "nan") for cell in cells]
            except ValueError:
                labels[name] = cells
        values = np.array(list(numbers.values())).T
        return References(values, list(numbers), list(samples[1:]), labels, str(path))
