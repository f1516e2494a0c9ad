"""Decides which way a table runs, whether it has a header, and where its names are."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sigmaspec import Array, SigmaspecError, sample_key

from . import headings
from .cells import TEXT, is_qualified
from .files import choice
from .grid import Grid
from .text import probe


@dataclass(frozen=True)
class Layout:
    """A grid with a row for each sample. ``names`` is the column of their names, if it has one."""

    grid: Grid
    header: bool
    names: int | None


def _monotonic(values: Array) -> bool:
    if len(values) < 2 or not (np.abs(values) < 1e300).all():
        return False
    steps = np.diff(values)
    return bool((steps >= 0).all() or (steps <= 0).all()) and 10 * (steps == 0).sum() < len(steps)


def _counts(values: Array) -> bool:
    return bool(len(values)) and values[0] in (0, 1) and _monotonic(values) and _even(values, 1)


def _even(values: Array, step: float | None = None) -> bool:
    steps = np.diff(values)
    return bool(np.allclose(steps, steps.mean() if step is None else step, rtol=0.02, atol=0))


def _is_axis(line: Array, beside: Array) -> bool:
    """Say whether a line of numbers is an axis, and not data like the lines ``beside`` it."""
    if not _monotonic(line):
        return False
    others = beside[:20][np.abs(beside[:20]) < 1e300]
    if not others.size:
        return False
    apart = np.median(line) > 3 * np.abs(others).max() or np.median(line) < others.min() / 3
    return bool(
        apart or (len(line) > 3 and _even(line)) or (len(line) > 11 and not _monotonic(beside[0]))
    )


def _ambiguous(grid: Grid) -> SigmaspecError:
    return SigmaspecError(
        f"{grid.text.path} has numbers that could be an axis down its first column, so its spectra "
        "may run either way; pass --read layout=rows or --read layout=columns"
    )


def spectra_layout(grid: Grid, options: Mapping[str, Any]) -> Layout:
    wanted = choice(options, "layout", "rows", "columns")
    grid = grid if wanted == "rows" else _axis_first(grid)
    columns = wanted == "columns" if wanted else _in_columns(grid)
    # A column of names can't be an axis, so the option is meant for another file.
    if columns and wanted and np.mean(grid.values[1:, 0] == TEXT) > 0.5 and _plain(grid):
        columns = False
    grid = _without_remarks(grid).turn() if columns else grid
    header = _has_header(grid, choice(options, "header", True, False), columns and not wanted)
    return Layout(grid, header, _names(grid, header, options, spectra=True))


def _axis_first(grid: Grid) -> Grid:
    """Move a column of wavelengths to the front, and drop a count of lines or pixels before it."""
    top, body = grid.row(0), grid.values[1:]
    axes = [j for j, heading in enumerate(top) if headings.is_spectral(heading)]
    if len(axes) != 1 or not axes[0] or any(map(headings.is_sample, top)):
        return grid
    if not _monotonic(body[:, axes[0]]):
        return grid
    start = int(_counts(body[:, 0]) or headings.is_axis(top[0]))
    return grid.keep([*axes, *(j for j in range(start, len(top)) if j not in axes)])


def _without_remarks(grid: Grid) -> Grid:
    """Drop the columns that stand beside the spectra and hold only words."""
    body = grid.values[1:]
    wordy = (body == TEXT).any(axis=0) & ((body == TEXT) | np.isnan(body)).all(axis=0)
    columns = np.flatnonzero(wordy).tolist()
    remarks = [j for j in columns if j and not any(map(is_qualified, grid.column(j)[1:]))]
    grid.text.notes.extend(f"{grid.cell(0, j)} heads no numbers, and is left out" for j in remarks)
    return grid.keep([j for j in range(body.shape[1]) if j not in remarks]) if remarks else grid


def _plain(grid: Grid) -> bool:
    return bool(headings.channels(grid.row(0), grid.notation.decimal, affixed=False).values)


def _in_columns(grid: Grid) -> bool:
    (corner, *top), values = grid.row(0), grid.values
    if not any(map(headings.is_value, probe(grid.column(0)[1:]))) and len(top) > 1:
        return False
    beside = headings.channels(grid.column(0)[1:], grid.notation.decimal, affixed=False)
    down = beside.values
    # The first column is no axis if it is mostly text, or if another column has the names.
    names = [j for j, heading in enumerate(top, 1) if headings.is_sample(heading)]
    if len(down) < max(1, 0.8 * (len(values) - 1)) or (values[1:, names] == TEXT).any():
        return len(top) == 1 and headings.is_axis(corner) and bool(down)
    if headings.is_axis(corner) or headings.is_axis("".join(grid.units[:1])):
        return True
    side = np.array(list(down.values()))
    if abs(values[0, 0]) < 1e300:
        return _bare_in_columns(grid)
    above = headings.channels(top, grid.notation.decimal, affixed=False)
    if bool(beside.units) != bool(above.units):
        return bool(beside.units)
    # A few numbers among the headings are names like the others.
    across = above.values if 2 * len(above.values) >= len(top) else {}
    named = headings.is_sample(corner) or headings.is_time(corner)
    if not _monotonic(side) or ((named or names) and across):
        return False
    if across:
        heads = np.array(list(across.values()))
        if _counts(side):
            return False
        if _counts(heads) or not _monotonic(heads):
            return True
        raise _ambiguous(grid)
    if len(top) == 1 and not named:
        return True
    return _text_headed_in_columns(grid, side, named)


def _text_headed_in_columns(grid: Grid, side: Array, named: bool) -> bool:
    """Tell samples under an axis from named channels beside numbered samples or times."""
    corner, *top = grid.row(0)
    numbered = all(re.search(r"\d", heading) for heading in top if heading)
    steps = np.abs(np.diff(side))
    smooth = len(side) > 2 and bool(
        (np.maximum(steps[1:] / 2.5, steps[:-1] / 2.5) <= np.minimum(steps[1:], steps[:-1])).mean()
        > 0.9
    )
    if _counts(side) or headings.is_time(corner) or not smooth:
        return False
    if side[0] > side[-1] or (side[0] >= 100 and side[0] > steps[0]):
        if numbered or not _even(side, 1):
            if named and not numbered:
                grid.text.notes.append(
                    f"the column {corner!r} is taken for an axis, with a spectrum in each other "
                    "column; if it numbers the samples, pass --read layout=rows"
                )
            return True
    elif named:
        return False
    elif numbered:
        return True
    raise _ambiguous(grid)


def _bare_in_columns(grid: Grid) -> bool:
    """Find the axis of a table that begins with a number."""
    values = grid.values
    if values.shape[1] == 2 and (_monotonic(values[:, 0]) or len(values) > 20):
        return True
    down = _is_axis(values[:, 0], values.T[1:]) or _is_axis(values[1:, 0], values.T[1:, 1:])
    across = _is_axis(values[0, 1:], values[1:, 1:])
    if down and _counts(values[:, 0]) and not across:
        raise _ambiguous(grid)
    if down and across and len(values) > 3:
        if values.shape[1] > 4:
            raise _ambiguous(grid)
        return True
    return down and not across


def _has_header(grid: Grid, wanted: bool | None, known: bool) -> bool:
    """Say whether the first row has headings. ``known`` means that it was found to be the axis."""
    corner, values = grid.row(0)[0], grid.values
    if known or headings.is_sample(corner) or headings.is_axis(corner) or headings.is_time(corner):
        return True
    texts = values[:2] == TEXT
    if len(values) > 1 and (texts[0] & ~texts[1]).sum() > (~texts[0] & ~texts[1]).sum():
        return True
    if wanted is not None:
        return wanted
    numeric = np.flatnonzero(np.abs(values[0, 1:]) < 1e300) + 1
    if len(values) == 1 or not len(numeric):
        return not len(numeric)
    line, below = values[0, numeric], values[1:21, numeric]
    if headings.is_blank(corner) and (texts[1, 0] or _monotonic(line)):
        return True
    # A heading of its own over a column of names or numbers, unlike the cells below it.
    odd = texts[0, 0] and not texts[1, 0]
    if odd or (texts[0] & ~texts[1]).any() or _is_axis(line, below):
        return True
    if len(line) > 2 and _monotonic(line) and not any(map(_monotonic, below)):
        raise SigmaspecError(
            f"{grid.text.path}, line {grid.lines[0] + 1} could hold the axis or a spectrum; pass "
            "--read header=true or --read header=false"
        )
    return False


def reference_layout(grid: Grid, options: Mapping[str, Any]) -> Layout:
    wanted = choice(options, "reference_layout", "rows", "columns")
    corner, *top = grid.row(0)
    forms = {re.sub(r"\d+", "9", heading) for heading in top}
    by_form = len(forms) == 1 and "9" in forms.pop() and len(top) > max(3, len(grid.values))
    turned = re.fullmatch("propert(y|ies)|(analyte|constituent)s?", corner.lower()) or (
        by_form and not re.search(r"\d", "".join(grid.column(0)))
    )
    grid = grid.turn() if (wanted == "columns" if wanted else turned) else grid
    if not (grid.values[0, 1:] == TEXT).any() and not headings.is_sample(corner):
        raise SigmaspecError(
            f"{grid.text.path} has no headings over its reference values; add a first line like "
            "'sample,moisture,oil'"
        )
    return Layout(grid, True, _names(grid, True, options, spectra=False))


def _names(grid: Grid, header: bool, options: Mapping[str, Any], spectra: bool) -> int | None:
    """Return the column of the samples' names."""
    top, body = grid.row(0) if header else [], grid.values[int(header) :]
    keys, wanted = [sample_key(heading) for heading in top], options.get("sample_column")
    if wanted is False and not (top and headings.is_sample(top[0])):
        return None
    if wanted is not None and sample_key(str(wanted)) in keys:
        return keys.index(sample_key(str(wanted)))
    # `sample` goes before `id`, wherever it stands.
    marked = [j for j, heading in enumerate(top) if headings.is_sample(heading)]
    if marked and not grid.turned:
        return min(marked, key=lambda j: (keys[j] != "sample", not keys[j].startswith("sample")))
    first, is_text = body[:, 0], body[:50] == TEXT
    if not header:
        return 0 if is_text[:, 0].any() or (len(first) > 2 and _counts(first)) else None
    if headings.channels(top[:1], grid.notation.decimal).values:
        # Programs that save only numbers put a zero in the corner.
        axis = grid.values[0]
        corner = axis[0] == 0 and len(axis) > 3 and _monotonic(axis[1:]) and not _even(axis[:3])
        return 0 if corner or is_text[:, 0].all() else None
    if grid.turned or is_text[:, 0].any() or headings.is_time(top[0]):
        return 0
    index = _counts(first) and headings.is_blank(top[0])
    if index or not _whole(first):
        for j in np.flatnonzero(is_text.all(axis=0)).tolist():
            if len(set(grid.column(j)[1:])) == len(body):
                return j
    channels = headings.channels(top, grid.notation.decimal).values
    if headings.is_blank(top[0]) or (spectra and channels and 0 not in channels):
        return 0
    if spectra and not channels and _whole(first) and not _counts(first):
        raise SigmaspecError(
            f"{grid.text.path}: the column {top[0]!r} could hold names or measurements; pass "
            f"--read sample_column={top[0]} or --read sample_column=false"
        )
    return 0 if _whole(first) and not (spectra and channels) else None


def _whole(column: Array) -> bool:
    """Say whether a column could be serial numbers: whole, and each one different."""
    return bool((column == np.floor(column)).all()) and len(np.unique(column)) == len(column)
