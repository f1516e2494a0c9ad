"""A table's cells as an array of numbers, with their text at hand."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sigmaspec import Array, SigmaspecError

from . import headings
from .cells import SWAP_MARKS, TEXT, Notation, decimal_votes, name, number
from .extent import find_table
from .files import MAX_CHANNELS, MAX_VALUES, check_size, choice, texts
from .text import Text, probe, split

# Cells handed to numpy at once. One odd cell sends only its own block the slow way.
_BLOCK = 50_000


@dataclass(frozen=True)
class Grid:
    """``values`` has a row for each of ``lines``, header included: NaN, ``TEXT`` or the number.

    ``top`` is the text of the first line, and ``units`` that of a line of units under it. A
    ``turned`` grid has the file's columns for its rows.
    """

    text: Text
    lines: list[int]
    values: Array
    top: list[str]
    units: list[str]
    notation: Notation
    turned: bool = False

    def turn(self) -> Self:
        return replace(self, values=self.values.T, turned=not self.turned)

    def row(self, i: int) -> list[str]:
        return self._down(i) if self.turned else self._across(i)

    def column(self, j: int) -> list[str]:
        return self._across(j) if self.turned else self._down(j)

    def cell(self, i: int, j: int) -> str:
        """Return a cell's place and text, for a message."""
        i, j = (j, i) if self.turned else (i, j)
        place = f"{self.text.path}, line {self.lines[i] + 1}, column {j + 1}"
        return f"{place}: {self._across(i)[j][:40]!r}"

    def _across(self, i: int) -> list[str]:
        cells = self.text.cells(self.lines[i]) if i else self.top
        return [name(cell) for cell in cells + [""] * len(self.top)][: len(self.top)]

    def _down(self, j: int) -> list[str]:
        rows = (self.text.cells(line, j + 1)[j : j + 1] for line in self.lines[1:])
        return [name(self.top[j]), *(name(cells[0]) if cells else "" for cells in rows)]


def read_grid(text: Text, options: Mapping[str, Any], short_rows: bool = False) -> Grid:
    """Find the table and convert it. With ``short_rows``, a row may end before the header does."""
    extent = find_table(text)
    lines = extent.lines
    sample = [text.cells(line) for line in probe(lines[1:], 20)]
    top = _top(text.cells(lines[0]), sample)
    check_size(text.path, len(top), MAX_CHANNELS, "columns")
    check_size(text.path, len(top) * len(lines), MAX_VALUES, "values")
    notation = _notation(text, lines, sample or [top], options)

    values = np.empty((len(lines), len(top)))
    values[0] = [notation.value(cell) for cell in top]
    step = _BLOCK // len(top) + 1
    for start in range(1, len(lines), step):
        block = lines[start : start + step]
        quick = _quickly(text, block, len(top), notation)
        if quick is None:
            quick = np.array([_slowly(text, i, len(top), notation, short_rows) for i in block])
        values[start : start + step] = quick
    for word in notation.missing:
        if (marker := number(word, ".")) is not None:
            values[values == marker] = np.nan
    units = [] if extent.units is None else text.cells(extent.units)
    return Grid(text, lines, values, top, units, notation)


def _used(cells: list[str]) -> int:
    return max((j + 1 for j, cell in enumerate(cells) if cell), default=0)


def _top(cells: list[str], rows: list[list[str]]) -> list[str]:
    """Return the first line's cells, as many as the table has columns."""
    widest = max(map(_used, rows), default=0)
    if cells[0].startswith(("# ", "% ")):
        cells = [cells[0][2:].strip(), *cells[1:]]
    elif cells[0] in "#%" and cells[0] and len(cells) == widest + 1:
        cells = cells[1:]
    heads = headings.is_sample(cells[0]) or headings.is_axis(cells[0]) or not cells[0]
    # R leaves out the heading over the names.
    if (
        not heads
        and rows
        and all(len(row) == len(cells) + 1 for row in rows)
        and widest > len(cells)
    ):
        cells = ["", *cells]
    return cells[: max(_used(cells), widest, 2)]


def _notation(
    text: Text, lines: list[int], sample: list[list[str]], options: Mapping[str, Any]
) -> Notation:
    """Find the decimal mark. The option decides wherever the cells allow it."""
    wanted, missing = choice(options, "decimal", ".", ","), frozenset(texts(options, "missing"))
    votes = decimal_votes(cell for row in sample for cell in probe(row[1:], 30))
    if text.delimiter == "," and not votes[","] + votes["?,"]:
        return Notation(".", wanted == ".", missing)
    if not votes["."] + votes[","]:
        for line in lines:
            if "." in text.lines[line] or "," in text.lines[line]:
                votes += decimal_votes(text.cells(line)[line == lines[0] :])
                if votes["."] + votes[","] > 20:
                    break
    if votes["."] + votes[","]:
        mark = max(".,", key=votes.__getitem__)
        return Notation(mark, wanted == mark or text.delimiter == "," != mark, missing)
    if wanted or not votes["?."] + votes["?,"]:
        return Notation(wanted or ".", bool(wanted), missing)
    # Only numbers like 1.234 are left. Beside 987, that may well be a count.
    if not votes["?,"] and (text.delimiter != ";" or not votes["hundreds"]):
        return Notation(".", False, missing)
    if not votes["?."] and text.delimiter == ";" and not votes["hundreds"]:
        return Notation(",", False, missing)
    mark = "," if votes["?,"] else "."
    line, cell = next(
        (i, cell) for i in lines for cell in text.cells(i) if decimal_votes([cell])["?" + mark]
    )
    raise SigmaspecError(
        f"{text.path}, line {line + 1}: the '{mark}' in {cell!r} may mark decimals or thousands; "
        "pass --read decimal=, or --read decimal=."
    )


def _quickly(text: Text, block: list[int], width: int, notation: Notation) -> Array | None:
    """Convert lines with numpy, which is told of the odd columns in the first. None if it can't."""
    lines, convert = [text.lines[i] for i in block], notation.value
    if notation.decimal == ",":
        if text.delimiter == ",":
            return None
        lines = [line.translate(SWAP_MARKS) for line in lines]
        convert = lambda cell: notation.value(cell.translate(SWAP_MARKS))  # noqa: E731
    odd = {j: convert for j, cell in enumerate(split(lines[0], text.delimiter)) if _is_odd(cell)}
    try:
        values = np.loadtxt(
            lines, float, None, text.delimiter, {0: convert, **odd}, quotechar='"', ndmin=2
        )
    except ValueError:
        return None
    whole = len(values) == len(lines) and values.shape[1] >= width
    return values[:, :width] if whole and np.isnan(values[:, width:]).all() else None


def _is_odd(cell: str) -> bool:
    try:
        float(cell)
    except ValueError:
        return True
    return False


def _slowly(text: Text, line: int, width: int, notation: Notation, short: bool) -> list[float]:
    cells = text.cells(line)
    if len(cells) < width and short and not text.aligned and line < len(text.lines) - 1:
        if not any("ends early" in note for note in text.notes):
            text.notes.append(f"{text.path}, line {line + 1} ends early; the rest counts as absent")
        cells += [""] * (width - len(cells))
    if len(cells) < width or any(cells[width:]):
        cure = "complete the line, with empty cells where values are missing"
        if len(cells) > width:
            cure = "give every column a heading, and put quotes round cells with the delimiter"
        raise SigmaspecError(
            f"{text.path}, line {line + 1} has {len(cells)} cells where the table has {width} "
            f"columns; {cure}"
        )
    if notation.decimal == "," or "_" in text.lines[line] or not text.lines[line].isascii():
        return [notation.value(cell) for cell in cells[:width]]
    return [_value(cell, notation) for cell in cells[:width]]


def _value(cell: str, notation: Notation) -> float:
    try:
        return float(cell) if cell else math.nan
    except ValueError:
        return notation.value(cell)
