"""A table's cells as an array of numbers, with their text at hand."""

import contextlib
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from sigmaspec import Array, Reader, SigmaspecError

from ..cells import (
    SWAP_MARKS,
    TEXT,
    Notation,
    decimal_votes,
    is_number,
    is_qualified,
    name,
    number,
    numeric,
)
from ..files import MAX_CHANNELS, MAX_VALUES, check_size, choice, texts
from ..text import Text, probe
from . import headings
from .lines import Lines, no_table

# Cells handed to numpy at once. One odd cell sends only its own block the slow way.
_BLOCK = 50_000


@dataclass(frozen=True)
class Grid:
    """``values`` has a row for each of ``lines``, header included: NaN, ``TEXT`` or the number.

    ``top`` is the text of the first line; ``above`` and ``below`` are further lines of headings.
    ``columns`` are the file's columns that are kept. A ``turned`` grid has them for its rows.
    """

    text: Text
    lines: list[int]
    columns: list[int]
    values: Array
    top: list[str]
    above: list[list[str]]
    below: list[list[str]]
    notation: Notation
    turned: bool = False
    _texts: dict[int, list[str]] = field(default_factory=dict)

    def turn(self) -> Self:
        return replace(self, values=self.values.T, turned=True)

    def keep(self, columns: list[int], rows: Array | slice = slice(None)) -> Self:
        """Return some of the columns and rows, the first among them, before the grid is turned."""
        kept, lines = [self.columns[j] for j in columns], np.array(self.lines)[rows].tolist()
        values = self.values[rows][:, columns]
        return replace(self, columns=kept, lines=lines, values=values, _texts={})

    def unit(self, j: int) -> str | None:
        """Return the unit that the headings over a column state, before the grid is turned."""
        lines = (self.top, *self.below[:1])
        return headings.unit_in(" ".join(cells[self.columns[j]] for cells in lines))

    def row(self, i: int) -> list[str]:
        return self._down(i) if self.turned else self._across(i)

    def column(self, j: int) -> list[str]:
        return self._across(j) if self.turned else self._down(j)

    def several_columns(self, columns: list[int]) -> list[list[str]]:
        """Return the text of some columns. For many, it is faster to split each line once."""
        if self.turned or len(columns) < 20:
            return list(map(self.column, columns))
        rows = ([row[j] for j in columns] for row in map(self._across, range(len(self.lines))))
        return list(map(list, zip(*rows, strict=True)))

    def cell(self, i: int, j: int) -> str:
        """Return a cell's place and text, for a message."""
        i, j = (j, i) if self.turned else (i, j)
        place = f"{self.text.path}, line {self.lines[i] + 1}, column {self.columns[j] + 1}"
        return f"{place}: {self._across(i)[j][:40]!r}"

    def warn(self, warning: str) -> None:
        self.text.warnings.append(warning)

    def stray(self, i: int, j: int, cure: str = "") -> SigmaspecError:
        """Return the error for text among the numbers."""
        cell, mark = self.row(i)[j], self.notation.decimal
        if is_number(cell):
            problem = (
                f"doesn't go with the decimal mark '{mark}' of the other numbers; mend it, or pass "
                f"--read decimal={mark} if its mark groups thousands"
            )
        elif is_qualified(cell) and cell[0].isdigit():
            problem = f"has more than a number in it; move any unit to the heading{cure}"
        else:
            option = repr(f"missing={cell[:40]}")
            problem = (
                f"is not a number; mend it, or pass --read {option} to take it as missing{cure}"
            )
        return SigmaspecError(f"{self.cell(i, j)} {problem}")

    def numbers(self, start: int, columns: list[int]) -> Array:
        """Return some columns from a row onwards, having checked that they hold no text."""
        together = columns == list(range(columns[0], columns[-1] + 1))
        values = self.values[start:, slice(columns[0], columns[-1] + 1) if together else columns]
        if (values == TEXT).any():
            i, j = np.argwhere(values == TEXT)[0]
            raise self.stray(i + start, columns[j])
        return np.ascontiguousarray(values)

    def check_is_the_data(self) -> None:
        """Refuse a table that is only the titles over a longer column of numbers."""
        lines = self.text.lines
        after = range(self.lines[-1] + 1, len(lines))
        if len(after) > 2 and self.values.size < 10_000:
            lone = sum(is_number(lines[i].strip(self.text.delimiter + " ")) for i in after)
            if lone > max(2, numeric(self.values).sum()):
                raise no_table(self.text)

    def _across(self, i: int) -> list[str]:
        cells = self.text.cells(self.lines[i]) if i else self.top
        return [name(cells[j]) if j < len(cells) else "" for j in self.columns]

    def _down(self, column: int) -> list[str]:
        j = self.columns[column]
        if j not in self._texts:
            below = (self.text.cell(line, j) for line in self.lines[1:])
            self._texts[j] = [name(cell) for cell in (self.top[j], *below)]
        return self._texts[j]


def read_grid(text: Text, options: Mapping[str, Any], short_rows: bool = False) -> Grid:
    """Find the table and convert it. With ``short_rows``, a row may end before the header does."""
    roles = Lines(text).roles()
    lines = roles.table
    above, below = ([text.cells(line) for line in group] for group in (roles.above, roles.below))
    sample = [text.cells(line) for line in probe(lines[1:], 20)]
    top = _top(text.cells(lines[0]), below, sample)
    check_size(text.path, len(top), MAX_CHANNELS, "columns")
    check_size(text.path, len(top) * len(lines), MAX_VALUES, "values")
    notation = _notation(text, lines, sample or [top], options)
    if options.get("decimal") != notation.decimal:
        Reader.unused("decimal", f"its decimal mark is {notation.decimal!r}")

    values = _converted(text, lines, top, sample, notation, short_rows)
    _remark(text, lines, roles.doubtful)
    above, below = ([(x + [""] * len(top))[: len(top)] for x in group] for group in (above, below))
    return Grid(text, lines, list(range(len(top))), values, top, above, below, notation)


def _converted(
    text: Text,
    lines: list[int],
    top: list[str],
    sample: list[list[str]],
    notation: Notation,
    short_rows: bool,
) -> Array:
    """Return the numbers of ``lines``. A ``sample`` of them shows which columns have text."""
    values = np.empty((len(lines), len(top)))
    values[0] = [notation.value(cell) for cell in top]
    step = _BLOCK // len(top) + 1
    wordy = {0, *(j for row in sample[:3] for j, cell in enumerate(row) if _is_wordy(cell))}
    for start in range(1, len(lines), step):
        block = lines[start : start + step]
        quick = _quickly(text, block, len(top), notation, wordy)
        if quick is None:
            quick = np.array([_slowly(text, i, len(top), notation, short_rows) for i in block])
        values[start : start + step] = quick
    for word in notation.missing:
        if (marker := number(word, ".")) is not None:
            values[values == marker] = np.nan
    return values


def _remark(text: Text, lines: list[int], doubtful: list[int]) -> None:
    """Say where the table is, and warn of lines around it that might have been meant for rows."""
    if doubtful:
        more = f" and {len(doubtful) - 1} more" if doubtful[1:] else ""
        text.warnings.append(
            f"{text.path}, line {doubtful[0] + 1} ({text.cells(doubtful[0])[0][:40]!r}){more}: "
            "left out, as no part of the table"
        )
    if (lines[0], lines[-1]) != (0, len(lines) - 1) or any(text.lines[len(lines) :]):
        text.notes.append(f"the table is on lines {lines[0] + 1} to {lines[-1] + 1}")


def _used(cells: list[str]) -> int:
    """Count the cells up to the last that isn't empty."""
    return next((j for j in range(len(cells), 0, -1) if cells[j - 1]), 0)


def _top(cells: list[str], below: list[list[str]], rows: list[list[str]]) -> list[str]:
    """Return the first line's cells, as many as the table has columns."""
    widest, lengths = max(map(_used, rows), default=0), set(map(len, rows))
    if cells[0].startswith(("# ", "% ")):
        cells = [cells[0][2:].strip(), *cells[1:]]
    elif cells[0] in ("#", "%") and len(cells) == widest + 1:
        cells = cells[1:]
    heads = headings.is_sample(cells[0]) or headings.is_axis(cells[0]) or not cells[0]
    if not heads and lengths == {len(cells) + 1} and widest > len(cells):
        return ["", *cells]  # R leaves out the heading over the names.
    if rows and _used(cells) > widest and cells[0]:
        # Renishaw doubles the tabs between headings, and Avantes has one too many for its units.
        filled = list(filter(None, cells))
        stated = below and _used(below[0]) == widest == max(lengths) and heads
        cells = filled if len(filled) == widest and not cells[1] else cells
        cells = cells[:widest] if stated else cells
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
        votes += _further_votes(text, lines)
    if votes["."] + votes[","]:
        mark = max(".,", key=votes.__getitem__)
        return Notation(mark, wanted == mark or text.delimiter == "," != mark, missing)
    if wanted or not votes["?."] + votes["?,"]:
        return Notation(wanted or ".", bool(wanted), missing)
    return Notation(_mark_of_three_places(text, lines, votes), False, missing)


def _further_votes(text: Text, lines: list[int]) -> Counter[str]:
    """Look through the whole table for cells that show the decimal mark, until there are enough."""
    votes: Counter[str] = Counter()
    for line in lines:
        if "." in text.lines[line] or "," in text.lines[line]:
            votes += decimal_votes(text.cells(line)[line == lines[0] :])
            if votes["."] + votes[","] > 20:
                break
    return votes


def _mark_of_three_places(text: Text, lines: list[int], votes: Counter[str]) -> str:
    """Find the decimal mark where only numbers like 1.234 have a mark, or refuse the file.

    Beside whole numbers like 987, such a number may be a count of over a thousand.
    """
    if not votes["?,"] and (text.delimiter != ";" or not votes["hundreds"]):
        return "."
    if not votes["?."] and text.delimiter == ";" and not votes["hundreds"]:
        return ","
    mark = "," if votes["?,"] else "."
    line, cell = next(
        (i, cell) for i in lines for cell in text.cells(i) if decimal_votes([cell])["?" + mark]
    )
    raise SigmaspecError(
        f"{text.path}, line {line + 1}: the '{mark}' in {cell!r} may mark decimals or thousands; "
        "pass --read decimal=, or --read decimal=."
    )


def _quickly(
    text: Text, block: list[int], width: int, notation: Notation, wordy: set[int]
) -> Array | None:
    """Convert lines with numpy, and only the ``wordy`` columns cell by cell. None if that fails."""
    lines, mark, swap = [text.lines[i] for i in block], text.delimiter, notation.decimal == ","
    if swap and mark == ",":
        return None

    def convert(cell: str) -> float:
        return notation.value(cell.translate(SWAP_MARKS) if swap else cell)

    def load(lines: Iterable[str]) -> Array | None:
        converters: Any = dict.fromkeys(wordy, convert)
        with contextlib.suppress(ValueError):
            return np.loadtxt(lines, np.float64, None, mark, converters, quotechar='"', ndmin=2)
        return None

    def filled(line: str) -> str:
        line = line.replace(2 * mark, f"{mark}nan{mark}").replace(2 * mark, f"{mark}nan{mark}")
        return f"{line}nan" if line.endswith(mark) else line

    lines = [line.translate(SWAP_MARKS) for line in lines] if swap else lines
    if (values := load(lines)) is None and (values := load(map(filled, lines))) is None:
        return None
    whole = len(values) == len(lines) and values.shape[1] >= width
    return values[:, :width] if whole and np.isnan(values[:, width:]).all() else None


def _is_wordy(cell: str) -> bool:
    return bool(cell.strip("0123456789.,+-eE"))


def _slowly(text: Text, line: int, width: int, notation: Notation, short: bool) -> list[float]:
    cells = text.cells(line)
    if len(cells) < width and short and not text.aligned and line < len(text.lines) - 1:
        if not any("ends early" in note for note in text.warnings):
            text.warnings.append(
                f"{text.path}, line {line + 1} ends early; the rest counts as absent"
            )
        cells += [""] * (width - len(cells))
    if len(cells) < width or any(cells[width:]):
        cure = "complete the line, with empty cells where values are missing"
        if len(cells) > width:
            cure = "give every column a heading, and put quotes round cells with the delimiter"
        raise SigmaspecError(
            f"{text.path}, line {line + 1} has {len(cells)} cells where the table has {width} "
            f"columns; {cure}"
        )
    return [notation.value(cell) for cell in cells[:width]]
