"""Galactic SPC files, in the layouts that its header file SPC.H describes."""

from pathlib import Path
from typing import Any

import numpy as np

from sigmaspec import Array, Reader, SigmaspecError, Spectra

from .binary import BinaryFile
from .files import stem
from .scans import Scan, combine
from .text import is_text

# The header's flags, its versions, and the exponent which says that the values are floats.
_SHORT, _MULTIPLE, _OWN_AXES, _LISTED_AXIS = 1, 4, 64, 128
_NEW, _BIG_ENDIAN, _OLD = 0x4B, 0x4C, 0x4D
_FLOATS = -128
_UNITS = {
    1: "cm-1", 2: "µm", 3: "nm", 4: "s", 5: "min", 6: "Hz", 7: "kHz", 8: "MHz", 9: "m/z",
    10: "ppm", 11: "days", 12: "years", 13: "cm-1", 14: "eV", 18: "degrees", 23: "ms", 24: "µs",
    25: "ns", 26: "GHz", 27: "cm", 28: "m", 29: "mm", 30: "h",
}  # fmt: skip
_QUANTITIES = {
    2: "absorbance", 3: "Kubelka-Munk", 10: "log(1/R)", 128: "transmittance", 129: "reflectance",
}  # fmt: skip


class SpcReader(Reader):
    """Galactic SPC files, old and new, with one spectrum or many."""

    options = ("scan",)

    def accepts(self, path: Path, head: bytes) -> bool:
        known = len(head) > 1 and head[1] in (_NEW, _BIG_ENDIAN, _OLD) and b"\0" in head
        other = head.startswith(b"PK") or (is_text(head) and b"\0" not in head[:32])
        return known and (path.suffix.lower() == ".spc" or not other)

    def read(self, path: Path, **options: Any) -> Spectra:
        file = BinaryFile(path, "SPC")
        version = file.data[1]
        if version == _BIG_ENDIAN:
            raise SigmaspecError(f"{path} is a big-endian SPC file; save it again on a PC")
        if version == _OLD:
            flags, _, exponent, count, first, last, x_kind, y_kind = file.fields("<BBhfffBB", 224)
            file.require(1 <= count <= len(file.data) and not flags & (_OWN_AXES | _LISTED_AXIS))
            count = int(count)
            size = 32 + count * (2 if flags & _SHORT else 4)
            traces = (len(file.data) - 224) // size if flags & _MULTIPLE else 1
        else:
            header = file.fields("<BBxbIddIBB", 512)
            flags, _, exponent, count, first, last, traces, x_kind, y_kind = header
            traces = traces if flags & _MULTIPLE else 1
        file.require(0 < 32 * traces <= len(file.data))

        places = None
        if flags & _OWN_AXES:
            # Where each trace has its own axis, the header's count is the offset of their
            # directory, or zero if there is none.
            places = file.numbers("<u4", 3 * traces, at=count)[::3] if count else None
        elif flags & _LISTED_AXIS:
            x = file.numbers("<f4", count)
        else:
            x = file.even_axis(first, last, count)

        scans = []
        for trace in range(traces):
            file.place = file.place if places is None else int(places[trace])
            own_exponent, points = file.fields("<xb14xI", 32)
            if flags & _OWN_AXES:
                x = file.numbers("<f4", points)
            # A trace's own exponent counts only in a file of several.
            power = own_exponent if flags & _MULTIPLE and exponent != _FLOATS else exponent
            y = _ordinates(file, len(x), power, bool(flags & _SHORT), version == _OLD)
            file.require(len(x) > 0 and bool(np.isfinite(x).all()))
            name = f"{stem(path)}_{trace + 1}" if traces > 1 else ""
            scans.append(Scan(name, x, y, _UNITS.get(x_kind), _QUANTITIES.get(y_kind, "")))
        return combine(path, scans, options)


def _ordinates(file: BinaryFile, count: int, exponent: int, short: bool, old: bool) -> Array:
    """Read floats, or else binary fractions that are scaled by two to the ``exponent``."""
    if exponent == _FLOATS:
        return file.numbers("<f4", count)
    file.require(abs(exponent) < 128)
    if short:
        return file.numbers("<i2", count) * 2.0 ** (exponent - 16)
    if not old:
        return file.numbers("<i4", count) * 2.0 ** (exponent - 32)
    high, low = file.numbers("<i2", 2 * count).reshape(-1, 2).T
    return (high * 2**16 + low % 2**16) * 2.0 ** (exponent - 32)
