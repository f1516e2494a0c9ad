"""Turns a file into lines of cells: its encoding and its delimiter."""

import codecs
import contextlib
import csv
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from pathlib import Path
from statistics import median_high
from typing import Any, TypeVar

from sigmaspec import Reader, SigmaspecError

from .cells import UNIT, is_number
from .files import MAX_CHANNELS, MAX_LINES, check_size, choice, content

_Item = TypeVar("_Item")
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_DELIMITERS = {"tab": "\t", ";": ";", "|": "|", ",": ",", "space": " "}
_PIECE = 2**16
# Two numbers with decimal commas, and a comma between them: 1100,5,0,25.
_TWICE = r"^ *(-?\d{1,9}(?:,\d{1,20})?), ?(-?\d{1,9},\d{1,20}(?:[eE][+-]?\d+)?) *$"


@dataclass
class Text:
    """A file's lines. Those of a worksheet or of a table set out with spaces are given tabs.

    ``aligned`` says that it was set out with spaces, so that an empty cell leaves no trace.
    ``headed`` says that the first line is surely the header. ``warnings`` are held until the file
    has been read, so that a refusal comes alone. ``notes`` say what was chosen or left out.
    """

    path: Path
    lines: list[str]
    delimiter: str = "\t"
    aligned: bool = False
    headed: bool = False
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def cells(self, line: int) -> list[str]:
        return _split(self.lines[line], self.delimiter)

    def cell(self, line: int, column: int) -> str:
        """Return one cell, without splitting more of the line than it takes."""
        whole = self.lines[line]
        front = whole[: whole.find(self.delimiter) + 1 or None] if column == 0 else whole
        cells = front.split(self.delimiter, column + 1)[: column + 1]
        cells = self.cells(line) if '"' in "".join(cells) else cells
        return cells[column].strip() if column < len(cells) else ""


def _split(line: str, delimiter: str) -> list[str]:
    if '"' in line:
        with contextlib.suppress(csv.Error):
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            return list(map(str.strip, cells))
    return list(map(str.strip, line.split(delimiter)))


def probe(items: Sequence[_Item], count: int = 40) -> Sequence[_Item]:
    """Return a few items from all along a sequence."""
    return items[:: -(-len(items) // count) or 1]


def wide_encoding(data: bytes) -> str | None:
    """Recognise UTF-16 and UTF-32 by their mark, or UTF-16 by the zeros beside its digits."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[:400:2], data[1:400:2]
    if odd.count(0) > len(odd) / 2 and even.count(0) < len(even) / 10:
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 and odd.count(0) < len(odd) / 10 else None


def is_text(head: bytes) -> bool:
    """Say whether a file begins as text does. Some programs pad a title with zero bytes."""
    head = head.rstrip(b"\0")
    if b"\0" not in head or wide_encoding(head):
        return True
    return not re.search(rb"^\0|[\x01-\x08\x0e-\x19]", head) and len(head.splitlines()) > 2


def read_lines(path: Path, options: Mapping[str, Any]) -> Text:
    """Return the lines of a text file, whatever its encoding and its line ends."""
    legacy = str(options.get("encoding", "cp1252"))
    try:
        b"0000".decode(legacy, "replace")
    except LookupError:
        raise SigmaspecError(f"there is no encoding {legacy!r}; name one like cp1252") from None
    # UTF-8 is taken piece by piece, which saves two copies of a large file.
    with path.open("rb") as file, contextlib.suppress(UnicodeError):
        if not wide_encoding(file.peek(400)):
            pieces = iter(lambda: (file.read(_PIECE) + file.readline()).decode(), "")
            return Text(path, _lines(path, pieces))
    data, warnings = content(path), []
    encoding = wide_encoding(data) or "utf-8"
    try:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            if encoding != "utf-8":
                raise
            encoding = legacy
            if "encoding" in options:
                text = data.removeprefix(codecs.BOM_UTF8).decode(legacy)
            else:
                # A file that was pieced together may be UTF-8 in part.
                text = re.sub("[\udc80-\udcff]", _western, data.decode(errors="surrogateescape"))
                warnings.append(
                    f"{path} is not UTF-8, and was read as Windows-1252; if its names look wrong, "
                    "pass its code page, as in --read encoding=cp1251"
                )
    except UnicodeError:
        raise SigmaspecError(
            f"{path} is damaged, or not in the encoding {encoding}; save it as UTF-8, or pass its "
            "code page, as in --read encoding=cp932"
        ) from None
    del data
    return Text(path, _lines(path, [text]), warnings=warnings)


def _lines(path: Path, pieces: Iterable[str]) -> list[str]:
    """Split a text that comes in pieces, of which all but the last end in a line feed."""
    lines = [""]
    for piece in pieces:
        if "\r" in piece:
            piece = piece.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
        lines[-1:] = piece.split("\n", MAX_LINES)
        check_size(path, len(lines), MAX_LINES, "lines")
    lines[0] = lines[0].lstrip("\ufeff")
    lines[-1] = lines[-1].rstrip("\x1a\0")
    return lines


def _western(escaped: re.Match[str]) -> str:
    return escaped[0].encode(errors="surrogateescape").decode("cp1252")


def delimited(text: Text, options: Mapping[str, Any]) -> Text:
    """Return the lines of a text table, with the delimiter that divides them."""
    lines = text.lines
    check_size(text.path, max(map(len, lines)), 32 * MAX_CHANNELS, "characters in a line")
    _drop_log(lines)
    sample = [line[:600] for line in probe([line for line in lines if line])]
    wanted = _DELIMITERS.get(choice(options, "delimiter", *_DELIMITERS))
    if hint := re.fullmatch(r'"?sep=([,;|\t])"?[,;\t]*', lines[0], re.IGNORECASE):
        lines[0], text.delimiter = "", hint[1]
    elif wanted and 2 * sum(wanted in line for line in sample) > len(sample):
        text.delimiter = wanted
    elif re.fullmatch(r"sample,[^;|\t]+", lines[0]):
        text.delimiter = ","
    else:
        text.delimiter = _delimiter(sample)
    if wanted != text.delimiter:
        Reader.unused("delimiter", f"its cells are divided by {text.delimiter!r}")
    if text.delimiter in ", " and _has_commas_twice(text, sample, options):
        text.delimiter = ";"
        text.lines = [re.sub(_TWICE, r"\1;\2", line) for line in lines]
    elif text.delimiter == " ":
        return _aligned(text)
    return join_quoted(text)


def _drop_log(lines: list[str]) -> None:
    """Remove a log of the instrument's settings that follows a table of numbers after a gap.

    The table is later found by what most lines look like, and such a log may have more lines.
    """
    for last in reversed(range(len(lines))):
        cells = re.findall(r"[^\s,;]+", lines[last][:600])
        if (numbers := sum(map(is_number, cells))) > 1 and not re.search(r"[^\W\deE]", cells[0]):
            break
        if numbers > 2 and 2 * numbers > len(cells) + 2:
            return  # A row with a name.
    rest = lines[last + 1 :]
    bare = all(re.fullmatch(r"[-+.,;\d\seE]+", line[:600]) for line in lines[last - 1 : last + 1])
    if bare and last and len(rest) > last and not rest[0].strip(",; \t"):
        lines[last + 1 :] = ["", f"# and a log of {len(rest)} lines"]


def _aligned(text: Text) -> Text:
    """Give tabs to a table that is set out with spaces."""
    rows = [_words(line) for line in probe([line for line in text.lines if line.strip()])]
    numeric = [row for row in rows if row[1:] and all(map(is_number, row[1:20]))]
    width = median_high(map(len, numeric or rows))
    # If the rows have words in them, that width may be a title's, like `Scans 32`. The rows are
    # still the longest run of lines with one number of words.
    row_words = max((list(run) for _, run in groupby(map(len, rows))), key=len)[0]
    lines = [_tabbed(line, width, row_words) for line in text.lines]
    return replace(text, lines=lines, delimiter="\t", aligned=True)


def _delimiter(sample: list[str]) -> str:
    """Choose the delimiter that makes the most of the text into numbers."""

    def score(delimiter: str) -> tuple[int, int]:
        rows = [_split(line, delimiter) for line in sample if delimiter in line.strip(" ")]
        numbers = (cell for row in rows for cell in row if is_number(cell) and cell[-1] != ",")
        return sum(map(len, numbers)), len(rows)

    scores = {delimiter: score(delimiter) for delimiter in "\t;|,"}
    best = max(
        scores, key=lambda each: (scores[each][0], 0 if scores[each][0] else scores[each][1])
    )
    numbers, divided = scores[best]
    # Names and titles have spaces too, so a space is the delimiter only if no other fits.
    worded = sum(bool(re.search(r"[^\d\s],\S|,[^\d\s]", line)) for line in sample)
    if (best == "," and 4 * worded < len(sample)) or 2 * divided < len(sample) + (not numbers):
        return " " if score(" ")[0] > numbers else best
    return best


def _has_commas_twice(text: Text, sample: list[str], options: Mapping[str, Any]) -> bool:
    """Say whether commas both divide two columns and mark their decimals: ``1100,5,0,25``."""
    rows = [line for line in sample if re.match(r" *-?\d+,", line)]
    if not rows or not all(re.match(_TWICE, row) for row in rows) or 2 * len(rows) < len(sample):
        return False
    if "decimal" in options or any(", " in row for row in rows):
        return options.get("decimal", ",") == "," and all(row.count(", ") < 2 for row in rows)
    above = text.lines[max(next(i for i, x in enumerate(text.lines) if re.match(_TWICE, x)) - 1, 0)]
    headed = above.count(",") == rows[0].count(",") and not re.match(_TWICE, above)
    if headed or _are_counts(rows):
        return False
    raise SigmaspecError(
        f"{text.path}: the commas in {rows[0].strip()!r} may mark decimals as well as divide "
        "cells; pass --read decimal=, if they do, or else --read decimal=."
    )


def _are_counts(rows: list[str]) -> bool:
    """Say whether the cells after the axis are like counts: of one size, with no leading zeros."""
    cells = [row.split(",") for row in rows]
    columns = range(1, min(map(len, cells)))
    sizes = [median_high(abs(float(row[j])) for row in cells) for j in columns]
    return max(sizes) <= 10 * min(sizes) and not re.search(r",(-0|0\d)", " ".join(rows))


def _words(line: str) -> list[str]:
    return re.findall(r'"[^"]*"(?:"[^"]*")*|\S+', line) if '"' in line else line.split()


def _tabbed(line: str, width: int, row_words: int) -> str:
    """Put tabs between the cells of a line that has spaces, for a table of ``width`` columns."""
    cells = _words(line)
    if cells[1:] and cells[0] in ("#", "%", ";"):
        cells[:2] = [f"# {cells[1]}"]
    elif len(cells) == width + 1 and cells[0] == "Data:":
        del cells[0]
    # Where headings or names have spaces in them, wider gaps divide the cells.
    if len(cells) > width and len(wide := re.split(r"\s{2,}", line.strip())) == width > 1:
        return "\t".join(wide)
    fits = len(cells) in (width, row_words)
    if not fits and ((cells[1:] and not is_number(cells[-1])) or "(" in line):
        # A unit belongs to the heading before it, unless there is a column for every word.
        return re.sub(rf"\t(?=([(\[][^\t]*[)\]]|{UNIT})(\t|$))", " ", "\t".join(cells))
    return "\t".join(cells)


def join_quoted(text: Text) -> Text:
    """Put a cell that has line breaks on its first line, and leave the others empty."""
    lines, delimiter = text.lines, text.delimiter
    opens = re.compile(rf'(^|{re.escape(delimiter)}) *"(?:[^"]|"")*+$')
    closes = re.compile(rf'(?:[^"]|"")*+" *($|{re.escape(delimiter)})')
    for first, line in enumerate(lines):
        while '"' in line and line.count('"') % 2 and opens.search(line):
            following = range(first + 1, min(first + 50, len(lines)))
            last = next((i for i in following if '"' in lines[i].replace('""', "")), None)
            if last is None or not closes.match(lines[last]):
                break
            line = " ".join(filter(None, lines[first : last + 1]))
            lines[first : last + 1] = [line, *[""] * (last - first)]
    return text
