"""What one cell of a table says: a number, nothing, or text."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from sigmaspec import Array

# Stands for text in an array of numbers. It is the least float, which no instrument gives.
TEXT = -1.7976931348623157e308
# Larger numbers count as none, which leaves room to subtract any two without overflow.
LARGEST = 1e300

UNIT = r"nm|[uµμ]m|1/cm|cm\^?[-−⁻][1¹]|eV|[kMG]?Hz|ppm|m/z|min"

_MISSING = re.compile(
    r"|[-\u2013\u2014]+|[?.]|n/?a|n\.a\.?|<na>|#?[+-]?nan|null|none|missing|\\n"
    r"|#(n/a|nv|div/0!|value!|num!|ref!|null!)|-?1[.,]#(qnan|ind|inf)0*|-?nan\(ind\)",
    re.IGNORECASE,
)
_EXPONENT = r"([eEdD][+-]?[0-9]+)?"
_PLAIN = re.compile(rf"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+){_EXPONENT}|[+-]?[iI]nf(inity)?")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}([,' ])[0-9]{3}(\1[0-9]{3})*(\.[0-9]*)?")
# Like 1.234, whose mark may be a decimal point or may group thousands.
_EITHER = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_QUALIFIED = re.compile(r"([<>≤≥~±]=?|ca\.) *[-.,0-9]+.*|[-+.,0-9]*[0-9] *(%|\*| [^ 0-9]+)")
_TO_ASCII = str.maketrans("−\u2013\u00a0\u202f\u2009\u2019", "--   '") | {
    wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)
}
SWAP_MARKS = str.maketrans(".,", ",.")


def plain(cell: str) -> str:
    """Return a cell with its typographic signs and spaces, and its wide digits, in ASCII."""
    return cell if cell.isascii() else cell.translate(_TO_ASCII)


def number(cell: str, decimal: str) -> float | None:
    """Return the number in a cell that is written with the given decimal mark."""
    cell = plain(cell).translate(SWAP_MARKS) if decimal == "," else plain(cell)
    if len(cell) > 400:
        return None
    if _PLAIN.fullmatch(cell):
        return float(cell.replace("D", "e").replace("d", "e"))
    return float(re.sub("[,' ]", "", cell)) if _GROUPED.fullmatch(cell) else None


def numeric(values: Array) -> Array:
    """Mark the converted cells that are numbers: neither text, nor missing, nor infinite."""
    return np.abs(values) < LARGEST


def is_number(cell: str) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def is_qualified(cell: str) -> bool:
    """Say whether a cell is a number with something attached, like ``<0.1`` or ``5 %``."""
    return len(cell) < 40 and bool(_QUALIFIED.fullmatch(cell))


def decimal_votes(cells: Iterable[str]) -> Counter[str]:
    """Count the evidence for each decimal mark.

    The keys ``.`` and ``,`` count the cells that only that mark explains. ``?.`` and ``?,`` count
    those like 1.234, which either would, and ``hundreds`` the whole numbers of three digits.
    """
    votes: Counter[str] = Counter()
    for cell in cells:
        if _EITHER.fullmatch(cell):
            votes["?" + cell[-4]] += 1
        elif len(marks := [mark for mark in ".," if number(cell, mark) is not None]) == 1:
            votes[marks[0]] += 1
        elif re.fullmatch(r"-?[0-9]{3}", cell):
            votes["hundreds"] += 1
    return votes


@dataclass(frozen=True)
class Notation:
    """How a table writes numbers. With ``thousands``, the other mark is known to group digits."""

    decimal: str = "."
    thousands: bool = False
    missing: frozenset[str] = frozenset()

    def value(self, cell: str) -> float:
        """Return a cell's number, NaN if it is missing, and ``TEXT`` if it is neither."""
        cell = cell.strip().removeprefix("'")
        if cell in self.missing:
            return math.nan
        if self.decimal == "." and cell.isascii() and "_" not in cell:
            try:
                return float(cell)
            except ValueError:
                pass  # Words, and the rarer forms of numbers.
        worded = cell[:1].isalpha() and cell[0] not in "iI" and cell.isascii()
        if worded or (value := number(cell, self.decimal)) is None:
            return math.nan if is_missing(cell) else TEXT
        # Among decimal commas, 10.448 is as likely a slip of the finger as ten thousand.
        doubtful = not self.thousands and self.decimal not in cell and _EITHER.fullmatch(cell)
        return TEXT if doubtful else value


def name(cell: str) -> str:
    """Return a cell's text, without the apostrophes that kept it from being a formula."""
    if "'" not in cell:
        return cell
    cell = re.sub(r"""(?<=[;\t\n])'(?='*[\s"]*[=+\-@])""", "", cell)
    return cell[1:].strip() if cell[:1] == "'" and re.match(r"'+\s*[=+\-@]", cell) else cell
