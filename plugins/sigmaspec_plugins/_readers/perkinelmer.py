"""PerkinElmer .sp files: blocks within blocks, each with its kind and its size."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sigmaspec import Reader, Spectra

from .binary import BinaryFile
from .scans import Scan, combine

_FIRST_BLOCK_AT = 44
_DATA_SET = 120
# The members of a data set. Each begins with two bytes for its type.
_RANGE, _POINTS, _X_UNIT, _Y_UNIT, _VALUES, _ALIAS = 35698, 35701, 35703, 35704, 35708, 35713
_QUANTITIES = {"A": "absorbance", "%T": "transmittance", "%R": "reflectance"}


class PerkinElmerReader(Reader):
    """PerkinElmer spectra (.sp)."""

    options = ("scan",)

    def accepts(self, path: Path, head: bytes) -> bool:
        return head.startswith(b"PEPE2D")

    def read(self, path: Path, **options: Any) -> Spectra:
        file = BinaryFile(path, "PerkinElmer")
        scans = [
            _scan(file, {kind: place + 2 for kind, place, _ in _blocks(file, start, end)})
            for kind, start, end in _blocks(file, _FIRST_BLOCK_AT, len(file.data))
            if kind == _DATA_SET
        ]
        file.require(bool(scans))
        return combine(path, scans, options)


def _blocks(file: BinaryFile, place: int, end: int) -> Iterator[tuple[int, int, int]]:
    """Yield the kind of each block, and where its content begins and ends."""
    while place + 6 <= end:
        kind, size = file.fields("<Hi", at=place)
        start, place = file.skip(size), file.place
        yield kind, start, place


def _scan(file: BinaryFile, members: dict[int, int]) -> Scan:
    def text(kind: int) -> str:
        return file.text(file.fields("<H", at=members[kind])[0]) if kind in members else ""

    file.require({_RANGE, _POINTS, _VALUES} <= members.keys())
    (count,) = file.fields("<I", at=members[_POINTS])
    first, last = file.fields("<dd", at=members[_RANGE])
    file.require(file.fields("<I", at=members[_VALUES]) == (8 * count,))
    y, quantity = file.numbers("<f8", count), text(_Y_UNIT)
    x = file.even_axis(first, last, count)
    return Scan(text(_ALIAS), x, y, text(_X_UNIT) or None, _QUANTITIES.get(quantity, quantity))
