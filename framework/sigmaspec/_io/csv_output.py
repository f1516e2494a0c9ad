"""Writes CSV in which text stays text."""

import csv
import io
import re
import sys
from collections.abc import Iterable, Sequence
from typing import TextIO

# Leading apostrophes count, so that a reader can always take exactly one away.
_FORMULA = re.compile(r"'*(\t|\s*[=+\-@])")
# A spreadsheet that splits on semicolons or tabs ignores our quotes, and starts a cell there.
_INNER_FORMULA = re.compile(r"""(?<=[;\t\n])(?='*[\s"]*[=+\-@])""")
_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?([eE][+-]?[0-9]+)?")
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def write_csv(stream: TextIO, header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    """Write a table as CSV.

    Text that a spreadsheet would take for a formula gets an apostrophe in front, also after a
    semicolon, a tab or a line break. Control characters, which a terminal would obey, are
    spelled out.

    Parameters
    ----------
    stream : text file
        Where to write. Redirected standard output gets UTF-8, whatever the console's code page.
    header : sequence
        The columns' headings.
    rows : iterable of sequences
        Numbers keep every digit. None and NaN are empty cells.

    Examples
    --------
    >>> import sys
    >>> from sigmaspec import write_csv
    >>> write_csv(sys.stdout, ["sample", "protein"], [["=A1", 8.7], ["lot 2", None]])
    sample,protein
    '=A1,8.7
    lot 2,
    """
    if stream is sys.stdout and isinstance(stream, io.TextIOWrapper):
        stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="backslashreplace")
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow([_cell(cell) for cell in header])
    writer.writerows([_cell(cell) for cell in row] for row in rows)


def _cell(cell: object) -> object:
    if isinstance(cell, str):
        text = _CONTROL.sub(lambda match: f"\\x{ord(match[0]):02x}", cell)
        text = _INNER_FORMULA.sub("'", text)
        return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text
    return None if cell != cell else cell
