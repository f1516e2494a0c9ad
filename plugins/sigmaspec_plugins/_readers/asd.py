"""ASD FieldSpec and LabSpec files, versions 1 to 8."""

import logging
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sigmaspec import Reader, Spectra

from .binary import BinaryFile
from .scans import Scan, combine, pick

log = logging.getLogger("sigmaspec")

_HEADER_SIZE = 484
_NUMBERS = {0: "<f4", 1: "<i4", 2: "<f8"}
# What the operator chose to measure. From version 2 on, the file holds counts whatever it was.
_QUANTITIES = {
    0: "raw", 1: "reflectance", 2: "radiance", 4: "irradiance", 6: "transmittance",
    8: "reflectance",
}  # fmt: skip


class AsdReader(Reader):
    """ASD FieldSpec and LabSpec files."""

    options = ("scan",)

    def accepts(self, path: Path, head: bytes) -> bool:
        return bool(re.match(rb"ASD|as[d2-9]", head)) and head[:_HEADER_SIZE].count(0) > 50

    def read(self, path: Path, **options: Any) -> Spectra:
        file = BinaryFile(path, "ASD")
        kind, first, step, form, count = file.fields("<186xB4xffB4xH", _HEADER_SIZE)
        file.require(form in _NUMBERS and step > 0)
        x = file.even_axis(first, first + step * (count - 1), count)
        quantity, y = _QUANTITIES.get(kind, "raw"), file.numbers(_NUMBERS[form], count)
        signals = {quantity if file.data.startswith(b"ASD") else "raw": y}
        if not file.data.startswith(b"ASD"):
            taken, description = file.fields("<H16xH")
            reference = file.numbers(_NUMBERS[form], count, file.place + description)
            if taken or (reference.any() and quantity.endswith(("reflectance", "transmittance"))):
                with np.errstate(all="ignore"):
                    ratio = np.where(reference != 0, y / reference, np.nan)
                name = quantity if quantity == "transmittance" else "reflectance"
                signals |= {"reference": reference, name: ratio}
        if "scan" in options:
            quantity = list(signals)[pick(path, list(signals), options, "scan")]
        elif quantity not in signals:
            log.warning("warning: %s was measured as %s, but gives only counts", path, quantity)
            quantity = "raw"
        spectra = combine(path, [Scan("", x, signals.pop(quantity), "nm", quantity)], {})
        others = f"; left out {' and '.join(map(repr, signals))}" if signals else ""
        return replace(spectra, notes=[f"took {quantity!r}{others}"])
