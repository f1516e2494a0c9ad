"""Turns a file into lines of cells: its encoding, its delimiter, or its worksheet."""

import codecs
import contextlib
import csv
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from sigmaspec import SigmaspecError

from .cells import is_number
from .files import (
    MAX_CHANNELS,
    MAX_LINES,
    MAX_VALUES,
    check_archive,
    check_size,
    choice,
    content,
    library,
    listed,
)
from .headings import UNIT

_Item = TypeVar("_Item")
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_DELIMITERS = {"tab": "\t", ";": ";", "|": "|", ",": ",", "space": " "}


@dataclass
class Text:
    """A file's lines. Those of a worksheet or of a table set out with spaces are given tabs.

    ``aligned`` says that empty cells leave no trace. ``notes`` are the warnings to give if the
    file is read; a refusal is one line, and goes without them.
    """

    path: Path
    lines: list[str]
    delimiter: str = "\t"
    aligned: bool = False
    notes: list[str] = field(default_factory=list)

    def cells(self, line: int) -> list[str]:
        return _split(self.lines[line], self.delimiter)

    def cell(self, line: int, column: int) -> str:
        """Return one cell, without splitting more of the line than it takes."""
        cells = self.lines[line].split(self.delimiter, column + 1)[: column + 1]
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


def read_lines(path: Path, options: Mapping[str, Any]) -> Text:
    """Return the lines of a text file, whatever its encoding and its line ends."""
    data, notes = content(path), []
    legacy = str(options.get("encoding", "cp1252"))
    encoding = wide_encoding(data) or "utf-8"
    try:
        b"0000".decode(legacy, "replace")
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
                notes.append(
                    f"{path} is not UTF-8, and was read as Windows-1252; if its names look wrong, "
                    "pass its code page, as in --read encoding=cp1251"
                )
    except LookupError:
        raise SigmaspecError(f"there is no encoding {legacy!r}; name one like cp1252") from None
    except UnicodeError:
        raise SigmaspecError(
            f"{path} is damaged, or not in the encoding {encoding}; save it as UTF-8, or pass its "
            "code page, as in --read encoding=cp932"
        ) from None
    del data
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    lines = text.split("\n", MAX_LINES)
    check_size(path, len(lines), MAX_LINES, "lines")
    return Text(path, lines, notes=notes)


def _western(escaped: re.Match[str]) -> str:
    return escaped[0].encode(errors="surrogateescape").decode("cp1252")


def read_delimited(path: Path, options: Mapping[str, Any]) -> Text:
    """Return the lines of a text table, with the delimiter that divides them."""
    text = read_lines(path, options)
    lines = text.lines
    check_size(path, max(map(len, lines)), 32 * MAX_CHANNELS, "characters in a line")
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
    if text.delimiter == " ":
        text.delimiter, text.aligned, text.lines = "\t", True, [_tabbed(line) for line in lines]
    else:
        _join_quoted(lines, text.delimiter)
    return text


def _delimiter(sample: list[str]) -> str:
    """Choose the delimiter that makes the most of the text into numbers."""

    def score(delimiter: str) -> tuple[int, int]:
        rows = [_split(line, delimiter) for line in sample if delimiter in line.strip(" ")]
        return sum(len(cell) for row in rows for cell in row if is_number(cell)), len(rows)

    scores = {delimiter: score(delimiter) for delimiter in "\t;|,"}
    best = max(
        scores, key=lambda each: (scores[each][0], 0 if scores[each][0] else scores[each][1])
    )
    numbers, divided = scores[best]
    # Spaces also stand in names and titles, so they divide only what nothing else does.
    if best == "," and not any(re.search(r"[^\d\s],\S|,[^\d\s]", line) for line in sample):
        return " " if score(" ")[0] > numbers else best
    if not numbers or 2 * divided < len(sample):
        return " " if score(" ")[0] > numbers and 2 * divided <= len(sample) else best
    return best


def _tabbed(line: str) -> str:
    cells = re.findall(r'"[^"]*"(?:"[^"]*")*|\S+', line) if '"' in line else line.split()
    if (len(cells) > 1 and not is_number(cells[-1])) or "(" in line:
        # A unit belongs to the heading before it.
        return re.sub(rf"\t(?=([(\[][^\t]*[)\]]|{UNIT})(\t|$))", " ", "\t".join(cells))
    return "\t".join(cells)


def _join_quoted(lines: list[str], delimiter: str) -> None:
    """Put a cell that has line breaks on its first line, and leave the others empty."""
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


def read_worksheet(path: Path, sheet: Any, option: str) -> Text:
    """Return the rows of one worksheet of an Excel workbook."""
    openpyxl = library("openpyxl", path)
    check_archive(path)
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About styles and extensions, which hold no values.
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = {each.title: each for each in book.worksheets}
        shown = [name for name in sheets if sheets[name].sheet_state == "visible"]
        names = [str(sheet)] if str(sheet) in sheets else shown
        tables = {name: list(_rows(path, sheets[name])) for name in names}
    # A sheet of notes beside the one with the numbers leaves no doubt.
    filled = [n for n in names if any("\t" in line for line in tables[n])]
    numeric = [n for n in filled if sum(bool(re.search(r"\t-?\d", x)) for x in tables[n]) > 1]
    if len(found := numeric or filled) > 1:
        raise SigmaspecError(
            f"{path} has several sheets with tables ({listed(found)}); choose one with "
            f"--read {option}=NAME"
        )
    return Text(path, tables[found[0]] if found else [""])


def _rows(path: Path, sheet: Any) -> Iterator[str]:
    sheet.reset_dimensions()  # Many programs state them wrongly.
    count, rows = 0, []
    for row in sheet.iter_rows(values_only=True):
        check_size(path, count := count + len(row) + 1, MAX_VALUES // 10, "cells")
        rows.append((len(row), "\t".join(map(_cell, row))))
    width = max((cells for cells, _ in rows), default=0)
    check_size(path, width * sum(bool(line) for _, line in rows), MAX_VALUES, "values")
    return (line and line + "\t" * (width - cells) for cells, line in rows)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return re.sub(r"\.0$", "", repr(value))
    text = "" if value is None else " ".join(str(value).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
