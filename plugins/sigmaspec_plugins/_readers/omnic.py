"""Thermo OMNIC files: one spectrum (.spa), or a group of them (.spg)."""

from pathlib import Path
from typing import Any

from sigmaspec import Reader, Spectra

from .binary import BinaryFile
from .scans import Scan, combine

# Where the file has its title, the length of its directory, and the directory.
_TITLE_AT, _COUNT_AT, _DIRECTORY_AT = 30, 294, 304
# The kinds of block that the directory lists for each spectrum.
_HEADER, _VALUES, _TITLE = 2, 3, 107
_UNITS = {1: "cm-1", 3: "nm", 4: "µm", 32: "cm-1"}
_QUANTITIES = {
    11: "reflectance", 12: "log(1/R)", 16: "transmittance", 17: "absorbance", 20: "Kubelka-Munk",
    22: "detector signal", 26: "photoacoustic", 31: "Raman intensity",
}  # fmt: skip


class OmnicReader(Reader):
    """Thermo OMNIC spectra (.spa) and groups (.spg)."""

    options = ("scan",)

    def accepts(self, path: Path, head: bytes) -> bool:
        return head.startswith(b"Spectral Data File") and b"\0" in head[:_TITLE_AT]

    def read(self, path: Path, **options: Any) -> Spectra:
        file = BinaryFile(path, "OMNIC")
        blocks: dict[int, list[tuple[int, int]]] = {_HEADER: [], _VALUES: [], _TITLE: []}
        for entry in range(file.fields("<H", at=_COUNT_AT)[0]):
            kind, place, size = file.fields("<BxII", 16, _DIRECTORY_AT + 16 * entry)
            if kind in blocks:
                blocks[kind].append((file.skip(size, place), size))
        titles = [file.text(min(size, 256), place) for place, size in blocks[_TITLE]]
        titles = titles or [file.text(256, _TITLE_AT)] * len(blocks[_HEADER])
        file.require(0 < len(titles) == len(blocks[_HEADER]) == len(blocks[_VALUES]))

        scans = []
        for title, (header, _), (place, size) in zip(
            titles, blocks[_HEADER], blocks[_VALUES], strict=True
        ):
            count, x_kind, y_kind, first, last = file.fields("<4xIB3xB3xff", at=header)
            file.require(size == 4 * count)
            x, y = file.even_axis(first, last, count), file.numbers("<f4", count, place)
            scans.append(Scan(title, x, y, _UNITS.get(x_kind), _QUANTITIES.get(y_kind, "")))
        return combine(path, scans, options)
