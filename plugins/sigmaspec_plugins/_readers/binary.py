"""Reads a binary file's fields, and refuses any that lie beyond its end."""

import struct
from pathlib import Path
from typing import Any

import numpy as np

from sigmaspec import Array, SigmaspecError

from .files import MAX_CHANNELS, MAX_VALUES, check_size


class BinaryFile:
    """A file's bytes, and the ``place`` of the next field. ``kind`` names its format."""

    def __init__(self, path: Path, kind: str) -> None:
        self.path, self.kind, self.data = path, kind, path.read_bytes()
        self.place = self.values = self.decoded = 0

    def require(self, condition: bool) -> None:
        if not condition:
            raise SigmaspecError(
                f"{self.path} doesn't hold what its {self.kind} header states; it is damaged or "
                "cut short, so copy it again"
            )

    def skip(self, size: int, at: int | None = None) -> int:
        """Move past some bytes, and return where they begin."""
        start = self.place if at is None else at
        self.place = start + size
        self.require(0 <= start <= self.place <= len(self.data))
        return start

    def fields(self, layout: str, size: int = 0, at: int | None = None) -> tuple[Any, ...]:
        """Read a ``struct`` layout, from a record that may have a greater ``size``."""
        return struct.unpack_from(layout, self.data, self.skip(size or struct.calcsize(layout), at))

    def text(self, size: int, at: int | None = None) -> str:
        data = self.data[self.skip(size, at) : self.place].partition(b"\0")[0]
        try:
            return data.decode().strip()
        except UnicodeDecodeError:
            return data.decode("cp1252", "replace").strip()

    def numbers(self, kind: str, count: int, at: int | None = None) -> Array:
        start = self.skip(size := count * np.dtype(kind).itemsize, at)
        self.values, self.decoded = self.values + count, self.decoded + size
        check_size(self.path, self.values, MAX_VALUES, "values")
        if self.decoded > 2 * len(self.data):
            raise SigmaspecError(
                f"{self.path} lists the same bytes over and over, for more than the limit of "
                f"{2 * len(self.data):,} bytes of values (twice its own size); export it again"
            )
        with np.errstate(invalid="ignore"):
            return np.frombuffer(self.data, kind, count, start).astype(float)

    def even_axis(self, first: float, last: float, count: int) -> Array:
        self.require(0 < count <= len(self.data) and abs(first) + abs(last) < 1e100)
        check_size(self.path, count, 10 * MAX_CHANNELS, "points")
        return np.linspace(first, last, count)
