"""Writes CSV in which text stays text."""

import csv
import re
from collections.abc import Iterable, Sequence
from typing import TextIO

# Leading apostrophes count, so that a reader can always take exactly one away.
_FORMULA = re.compile(r"'*(\t|\s*[=+\-@])")
_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?([eE][+-]?[0-9]+)?")
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def write_csv(stream: TextIO, header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    """Write a table. Numbers keep every digit; None and NaN are empty cells.

    Text that a spreadsheet would take for a formula gets an apostrophe in front, and control
    characters, which a terminal would obey, are spelled out.
    """
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow([_cell(cell) for cell in header])
    writer.writerows([_cell(cell) for cell in row] for row in rows)


def _cell(cell: object) -> object:
    if isinstance(cell, str):
        text = _CONTROL.sub(lambda match: f"\\x{ord(match[0]):02x}", cell)
        return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text
    return None if cell != cell else cell
