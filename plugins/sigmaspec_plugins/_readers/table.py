"""Tables of spectra or reference values, as spreadsheets and instruments save them."""

import logging
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sigmaspec import Array, Reader, References, SigmaspecError, Spectra, sample_key

from . import headings
from .cells import TEXT, is_number, is_qualified
from .files import GZIP, listed, stem, texts, unpacked_head
from .grid import Grid, read_grid
from .layout import Layout, reference_layout, spectra_layout
from .scans import Scan, combine
from .text import Text, read_delimited, read_worksheet, wide_encoding

log = logging.getLogger("sigmaspec")

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_STATED_UNIT = re.compile(r"\W*x[ _]?units?\W+(\w[^\t,;]*)", re.IGNORECASE)
_STATED_COUNT = re.compile(r"\W*(npoints|number of pixels in [a-z ]*spectrum)\W+(\d{1,9})\W*", re.I)


class TableReader(Reader):
    """Tables in text, gzip or xlsx files, and instruments' text exports."""

    options = (
        "decimal", "delimiter", "encoding", "header", "layout", "missing", "reference_layout",
        "reference_sheet", "sample_column", "scan", "sheet", "text",
    )  # fmt: skip
    fallback = True

    def accepts(self, path: Path, head: bytes) -> bool:
        if head.startswith(b"PK\x03\x04"):
            return (
                path.suffix.lower() in (".xlsx", ".xlsm") or b"xl/" in head or b"[Content" in head
            )
        text = unpacked_head(head).rstrip(b"\0")
        readable = b"\0" not in text or wide_encoding(text) is not None
        return head.startswith(_OLD_EXCEL) or (readable and bool(text or head.startswith(GZIP)))

    def read(self, path: Path, **options: Any) -> Spectra:
        grid = read_grid(_text(path, options, "sheet"), options)
        if scans := _side_by_side(grid):
            spectra = combine(path, scans, options, merge=True)
        else:
            spectra = _matrices(path, _spectra(spectra_layout(grid, options), options))
            spectra = _with_titles(spectra, grid)
        _warn(grid.text)
        return spectra

    def read_references(self, path: Path, **options: Any) -> References:
        grid = read_grid(_text(path, options, "reference_sheet"), options, short_rows=True)
        layout = reference_layout(grid, options)
        top, numeric = layout.grid.row(0), _numeric_columns(layout, options)
        # One table may hold both the properties and the spectra.
        worded = [j for j in numeric if not headings.is_value(top[j])]
        columns = worded if 0 < len(worded) < len(numeric) - 2 else numeric
        values = layout.grid.values[1:, columns]
        for i, j in np.argwhere(np.isinf(values)):
            raise SigmaspecError(
                f"{layout.grid.cell(i + 1, columns[j])} is infinite; mend it, or leave it empty"
            )
        samples, labels = _samples(layout), _labels(layout, numeric)
        _warn(grid.text)
        return References(values, [top[j] for j in columns], samples, labels)


def _text(path: Path, options: Mapping[str, Any], sheet: str) -> Text:
    with path.open("rb") as file:
        magic = file.read(4)
    if magic == _OLD_EXCEL:
        raise SigmaspecError(f"{path} is an old or encrypted Office file; save it as .xlsx or CSV")
    if magic == b"PK\x03\x04":
        return read_worksheet(path, options.get(sheet, options.get("sheet")), sheet)
    return read_delimited(path, options)


def _warn(text: Text) -> None:
    for note in text.notes:
        log.warning("warning: %s", note)


def _samples(layout: Layout) -> list[str]:
    grid, start = layout.grid, int(layout.header)
    if layout.names is None:
        return [""] * (len(grid.values) - start)
    heading, *_ = names = grid.column(layout.names)
    for i in range(1, len(names)):
        if layout.header and names[i] == heading and headings.is_sample(heading):
            raise SigmaspecError(
                f"{grid.cell(i, layout.names)} begins a second table; give each its own file"
            )
    return names[start:]


def _labels(layout: Layout, numeric: list[int]) -> dict[str, list[str]]:
    grid, labels = layout.grid, {}
    top = grid.row(0) if layout.header else [""] * grid.values.shape[1]
    for j in sorted(set(range(len(top))) - {*numeric, layout.names}):
        if any(cells := grid.column(j)[int(layout.header) :]):
            labels[top[j] if top[j] and top[j] not in labels else f"column {j + 1}"] = cells
    return labels


def _stray(grid: Grid, i: int, j: int, cure: str = "") -> SigmaspecError:
    cell = grid.row(i)[j]
    if is_number(cell):
        return SigmaspecError(
            f"{grid.cell(i, j)} doesn't go with the decimal mark '{grid.notation.decimal}' of the "
            f"other numbers; mend it, or pass --read decimal={grid.notation.decimal} if its mark "
            "groups thousands"
        )
    if is_qualified(cell) and cell[0].isdigit():
        return SigmaspecError(
            f"{grid.cell(i, j)} has more than a number in it; move any unit to the heading{cure}"
        )
    return SigmaspecError(
        f"{grid.cell(i, j)} is not a number; mend it, or pass --read {'missing=' + cell[:40]!r} to "
        f"take it as missing{cure}"
    )


def _numeric_columns(layout: Layout, options: Mapping[str, Any]) -> list[int]:
    """Return the columns of numbers. One that mixes numbers with text is refused."""
    grid, start = layout.grid, int(layout.header)
    top = grid.row(0) if layout.header else [""] * grid.values.shape[1]
    as_text = {sample_key(heading) for heading in texts(options, "text")}
    body, columns = grid.values[start:], []
    words = (body == TEXT).sum(axis=0)
    numbers = len(body) - words - np.isnan(body).sum(axis=0)
    for j, heading in enumerate(top):
        if j == layout.names or sample_key(heading) in as_text or headings.is_date(heading):
            continue
        if words[j]:
            if not (headings.is_label(heading) or headings.is_sample(heading)):
                _check_text(grid, start, j, heading)
        elif numbers[j] and layout.header and headings.is_blank(heading):
            if j:
                raise SigmaspecError(f"{grid.cell(0, j)} is no heading for its numbers; add one")
        elif numbers[j] or not layout.header:
            columns.append(j)
        elif heading:
            grid.text.notes.append(f"{grid.text.path}: the column {heading!r} has no values")
    for heading, count in Counter(top[j] for j in columns if layout.header).items():
        if count > 1:
            raise SigmaspecError(f"{grid.text.path} has {count} columns {heading!r}; rename them")
    return columns


def _check_text(grid: Grid, start: int, j: int, heading: str) -> None:
    """Refuse a column with text in it, if it seems meant for numbers."""
    column, cells = grid.values[start:, j], grid.column(j)
    rows = np.flatnonzero(column == TEXT) + start
    numbers = np.count_nonzero(~np.isnan(column)) - len(rows)
    near = sum(is_qualified(cells[i]) or is_number(cells[i]) for i in rows)
    if numbers >= len(rows) or 2 * near > len(rows):
        raise _stray(grid, rows[0], j, f", or --read {'text=' + heading!r} for a text column")
    if numbers:
        grid.text.notes.append(f"{grid.cell(rows[0], j)} makes {heading!r} a text column")


def _spectra(layout: Layout, options: Mapping[str, Any]) -> Spectra:
    grid, start = layout.grid, int(layout.header)
    top = grid.row(0) if layout.header else []
    candidates = [heading * (j != layout.names) for j, heading in enumerate(top)]
    found = headings.channels(candidates, grid.notation.decimal)
    unit: str | None = "channel"
    if found.values:
        columns, names = _axis_columns(layout, found), None
        axis = np.array(list(found.values.values()))
        stated = " ".join([top[0] * (0 not in columns), *grid.units[:1]])
        unit = next(iter(found.units), headings.unit_in(stated))
    else:
        columns = _numeric_columns(layout, options)
        columns = [j for j in columns if not top or not headings.is_label(top[j])]
        axis, names = np.arange(len(columns), dtype=float), [top[j] for j in columns if top] or None
        if not columns:
            raise SigmaspecError(f"{grid.text.path} has no column of numbers; check the file")

    together = bool(columns) and columns[-1] - columns[0] == len(columns) - 1
    values = grid.values[start:, slice(columns[0], columns[-1] + 1) if together else columns]
    if (values == TEXT).any():
        i, j = np.argwhere(values == TEXT)[0]
        raise _stray(grid, i + start, columns[j])
    samples = _samples(layout)
    spectra = Spectra(
        np.ascontiguousarray(values), axis, samples, unit, None, None, _labels(layout, columns)
    )
    if grid.turned:
        # An empty column between spectra is no sample.
        spectra = spectra.take(
            [i for i, n in enumerate(samples) if n or np.isfinite(values[i]).any()]
        )
        if len(samples) == 1 and (not samples[0] or headings.is_quantity(samples[0])):
            spectra = replace(spectra, samples=[stem(grid.text.path)])
    return replace(spectra, channels=names) if names else spectra


def _axis_columns(layout: Layout, found: headings.Channels) -> list[int]:
    """Return the channels' columns, having checked that no other column was meant for one."""
    grid, columns, top = layout.grid, list(found.values), layout.grid.row(0)
    if len({unit.lower() for unit in found.units}) > 1:
        raise SigmaspecError(
            f"{grid.text.path} has channels in several units ({listed(sorted(found.units))}); "
            "give each unit its own file"
        )
    for j in sorted(set(range(columns[0] - 1, len(top))) - {-1, layout.names, *columns}):
        no_word = j and grid.values[0, j] != TEXT
        suspect = columns[0] < j < columns[-1] or top[j][:1].isdigit() or no_word
        if suspect and (np.abs(grid.values[1:, j]) < 1e300).any():
            raise SigmaspecError(
                f"{grid.cell(0, j)} stands among the channels, but is no axis value; mend it"
            )
        if re.search(r"\d{3}", top[j]):
            grid.text.notes.append(f"{grid.cell(0, j)} is no axis value, so it heads no channel")
    # An instrument's axis may repeat a value where it is rounded, but it doesn't come back to one.
    axis, seen = list(found.values.values()), set()
    for place, value in enumerate(axis):
        if value in seen and (not grid.turned or value != axis[place - 1]):
            raise SigmaspecError(
                f"{grid.cell(0, columns[place])} is on the axis twice; give each channel its own "
                "value, and each table its own file"
            )
        seen.add(value)
    return columns


def _side_by_side(grid: Grid) -> list[Scan]:
    """Return the scans of a table in which each has its own column for the axis, as Cary's do."""
    kinds = (grid.units or grid.top)[: len(grid.top)]
    if len(kinds) < 4 or not all(map(headings.is_axis, kinds[::2])) or headings.is_axis(kinds[1]):
        return []
    if (grid.values[1:] == TEXT).any():
        i, j = np.argwhere(grid.values[1:] == TEXT)[0]
        raise _stray(grid, i + 1, j)
    scans, top = [], grid.row(0)
    for j in range(0, len(kinds) - 1, 2):
        x, y = grid.values[1:, j : j + 2][np.isfinite(grid.values[1:, j])].T
        name = top[j] or top[j + 1] if grid.units else top[j + 1]
        quantity = kinds[j + 1] if headings.is_quantity(kinds[j + 1]) else ""
        if len(x):
            scans.append(
                Scan(name * (name != quantity), x, y, headings.unit_in(kinds[j]), quantity)
            )
    return scans


def _with_titles(spectra: Spectra, grid: Grid) -> Spectra:
    """Take the unit from an export's titles, and check the count of points that they state."""
    for line in grid.text.lines[: grid.lines[0]]:
        if (unit := _STATED_UNIT.match(line[:200])) and spectra.unit is None:
            spectra = replace(spectra, unit=unit[1])
        if (count := _STATED_COUNT.fullmatch(line[:200])) and int(count[2]) != len(spectra.axis):
            raise SigmaspecError(
                f"{grid.text.path} states {count[2]} points but has {len(spectra.axis)}; it may be "
                "cut short, so export it again"
            )
    return spectra


def _matrices(path: Path, spectra: Spectra) -> Spectra:
    """Fold a table that has a line for each row of each matrix, as ``convert`` prints them."""
    rows = spectra.labels.get("row_axis")
    if not rows or not all(map(is_number, rows)):
        return spectra
    size = len(set(rows))
    count, samples = len(rows) // size, spectra.samples[::size]
    if rows != rows[:size] * count or spectra.samples != np.repeat(samples, size).tolist():
        raise SigmaspecError(
            f"{path}: not every sample has the same values of 'row_axis', in the same order; "
            "complete the matrices with empty cells"
        )
    row_axis: Array = np.array([cell.replace(",", ".") for cell in rows[:size]], dtype=float)
    labels = {key: cells[::size] for key, cells in spectra.labels.items() if key != "row_axis"}
    values = spectra.values.reshape(count, size, -1)
    return replace(spectra, values=values, samples=samples, row_axis=row_axis, labels=labels)
