"""Decides whether an axis runs down a table's first column, and whether it has a header."""

import re

import numpy as np

from sigmaspec import Array, SigmaspecError

from ..axes import (
    EitherWay,
    is_axis,
    is_count,
    is_even,
    is_excitation_emission,
    is_ordered,
    is_smooth,
    one_period,
)
from ..cells import TEXT, numeric
from ..text import probe
from . import headings
from .dialects import has_z_axis
from .grid import Grid
from .series import channels
from .signals import signal


def first_column_is_axis(grid: Grid) -> bool:
    """Decide by the corner cell, then by units, then by the numbers themselves.

    Throughout, ``down`` is the numbers in the first column, and ``across`` those in the first row.
    """
    (corner, *top), decimal = grid.row(0), grid.notation.decimal
    if not any(map(headings.is_value, probe(grid.column(0)[1:]))) and len(top) > 1:
        return _prefixed(grid)
    beside = channels(grid.column(0)[1:], decimal, affixed=False)
    down = beside.axis
    # The first column is no axis if it is mostly text, or if another column has the names.
    names = [j for j, heading in enumerate(top, 1) if headings.is_sample(heading)]
    if len(down) < max(1, 0.8 * (len(grid.values) - 1)) or (grid.values[1:, names] == TEXT).any():
        return len(top) == 1 and headings.is_axis(corner) and bool(len(down))
    above = channels(top, decimal, affixed=False)
    # The headings are an axis only if most are numbers. A few are names of samples.
    across = above.axis if 2 * len(above.values) >= len(top) else np.empty(0)
    one_has_units = bool(beside.units) != bool(above.units)
    if (verdict := _by_corner(grid, across, down, one_has_units)) is not None:
        return verdict
    return bool(beside.units) if one_has_units else _by_numbers(grid, across, down, bool(names))


def _by_corner(grid: Grid, across: Array, down: Array, one_has_units: bool) -> bool | None:
    """Decide by the corner cell or the one below it, or return None if neither tells."""
    corner, *top = grid.row(0)
    stated = headings.is_axis("".join(cells[0] for cells in grid.below[:1]))
    labelled = headings.is_axis(corner) or one_has_units
    if is_excitation_emission(across, down) and (stated or not labelled):
        return False
    if not corner and has_z_axis(grid):
        return True
    if headings.key_of(corner) == "x" and channels(top, grid.notation.decimal).values:
        return not _is_position_or_number(corner, top[0], down)
    if headings.is_axis(corner) or stated:
        # Over numbered samples, the corner may name the axis beside it.
        numbered = is_count(down) and down[0] == 1 and headings.is_spectral(corner)
        return not (numbered and _outruns(across, down))
    return _bare(grid) if numeric(grid.values[0, 0]) else None


def _is_position_or_number(corner: str, second: str, down: Array) -> bool:
    """Say whether the heading X is that of a position on a map, or R's for its rows' numbers."""
    position = headings.key_of(second) == "y" or (len(down) > 1 and not is_ordered(down))
    return position or (corner == second[:1] == "X" and is_count(down))


def _by_numbers(grid: Grid, across: Array, down: Array, names_elsewhere: bool) -> bool:
    corner = grid.row(0)[0]
    named = headings.is_sample(corner) or headings.is_time(corner)
    if not is_ordered(down) or not len(across):
        return is_ordered(down) and _under_words(grid, down, named)
    if named or names_elsewhere:
        # Numbered samples, with their groups or origins in further lines of headings.
        grouped = {headings.key_of(cells[0]) for cells in grid.below} - {"", "unit", "units"}
        return bool(grouped) and (is_count(across) or not is_ordered(across)) and not is_count(down)
    return _under_numbers(grid, across, down)


def _outruns(across: Array, down: Array) -> bool:
    """Say whether the headings are an axis, over fewer and smaller numbers such as contents."""
    longer = len(across) > max(len(down), 20) and is_ordered(across)
    return bool(longer and down.min() < 100 <= across.min())


def _prefixed(grid: Grid) -> bool:
    """Say whether cells like ``X1100``, as R writes them, are an axis down the first column."""
    (corner, *top), cells = grid.row(0), grid.column(0)[1:]
    if not re.match(r"X\d", "".join(cells[:1])) or headings.is_sample(corner):
        return False
    found, across = (channels(line, grid.notation.decimal) for line in (cells, top))
    if len(found.values) < len(cells) or headings.is_spectral(corner):
        return len(found.values) == len(cells)
    if found.counted or (across.values and not across.counted):
        return False
    raise EitherWay(grid.text.path)


def _under_numbers(grid: Grid, across: Array, down: Array) -> bool:
    """Tell the axis from the samples' numbers, times or positions, which count or begin at zero."""
    if is_count(down) or _outruns(across, down) or (not grid.top[1] and len(across) > 2):
        return False
    if is_count(across) or not is_ordered(across):
        return True
    times, axis = (across, down) if across[0] == 0 else (down, across)
    # Beside times from zero, a long scan may lie below 100, unless it is the samples' numbers.
    scan = len(axis) > 20 and not is_even(axis, 1)
    if times[0] == 0 != axis[0] and (axis.min() >= 100 or scan):
        return axis is down
    raise EitherWay(grid.text.path, matrix=True)


def _under_words(grid: Grid, down: Array, named: bool) -> bool:
    """Tell samples under an axis from named channels beside numbered samples or times."""
    corner, *top = grid.row(0)
    if len(top) == 1 and not named:
        return True
    numbered = all(re.search(r"\d", heading) for heading in filter(None, top))
    found = channels(top, grid.notation.decimal)
    serial = found.values and found.sure and is_even(down, 1) and (named or not numbered)
    if is_count(down) or headings.is_time(corner) or not is_smooth(down) or serial:
        return False
    if not named and all(map(signal, filter(None, top))):
        return True
    # A property that happens to be sorted may stand before numbered channels.
    sorted_property = corner and found.counted and found.sure and len(top) > len(down)
    return _by_size(grid, down, named, numbered, bool(sorted_property))


def _by_size(grid: Grid, down: Array, named: bool, numbered: bool, sorted_property: bool) -> bool:
    """Take a smooth first column for an axis if it descends, or begins where wavelengths do."""
    if down[0] > down[-1] or (down[0] >= 100 and down[0] > abs(down[1] - down[0])):
        if named and not (numbered or is_even(down, 1)):
            grid.warn(
                f"the column {grid.row(0)[0]!r} is taken for an axis, with a spectrum in each "
                "other column; if it numbers the samples, pass --read layout=rows"
            )
        if numbered or not is_even(down, 1):
            return True
    elif named or (numbered and not sorted_property):
        return not named
    raise EitherWay(grid.text.path)


def _bare(grid: Grid) -> bool:
    """Say whether the first column is the axis, in a table whose corner is a number."""
    values = grid.values
    if values.shape[1] == 2 and (is_ordered(one_period(values[:, 0])) or len(values) > 20):
        return True
    down = is_axis(values[:, 0], values.T[1:]) or is_axis(values[1:, 0], values.T[1:, 1:])
    across = is_axis(values[0, 1:], values[1:, 1:])
    counted = is_count(values[:, 0])
    if not down or (across and counted and _outruns(values[0, 1:], values[:, 0])):
        return False
    if min(len(values), values.shape[1] - 1) > 3 if across else counted:
        raise EitherWay(grid.text.path, matrix=across)
    return not across or len(values) > 3


def has_header(grid: Grid, wanted: bool | None) -> bool:
    """Say whether the first row has headings. The option decides wherever the cells allow it."""
    corner, values = grid.row(0)[0], grid.values
    if headings.is_corner(corner):
        return True
    texts = values[:2] == TEXT
    if len(values) > 1 and (texts[0] & ~texts[1]).sum() > (~texts[0] & ~texts[1]).sum():
        return True
    if wanted is not None:
        return wanted
    columns = np.flatnonzero(numeric(values[0, 1:])) + 1
    if len(values) == 1 or not len(columns):
        return not len(columns)
    line, below = values[0, columns], values[1:21, columns]
    if headings.is_blank(corner) and (texts[1, 0] or is_ordered(line)):
        return True
    # It is a header if it has a word over a number, or if its numbers are an axis.
    whole = not np.isnan(values[0, 1:]).any() or len(line) > 3
    if (texts[0] & ~texts[1]).any() or (whole and is_axis(line, below)):
        return True
    if len(line) > 2 and is_ordered(line) and not any(map(is_ordered, below)):
        raise SigmaspecError(
            f"{grid.text.path}, line {grid.lines[0] + 1} could hold the axis or a spectrum; pass "
            "--read header=true or --read header=false"
        )
    return False


def references_in_columns(grid: Grid) -> bool:
    """Say whether a laboratory's table has a column for each sample."""
    corner, *top = grid.row(0)
    if re.fullmatch("propert(y|ies)|(analyte|constituent)s?", corner.lower()):
        return True
    forms = {re.sub(r"\d+", "9", heading) for heading in top}
    alike = len(forms) == 1 and "9" in forms.pop() and len(top) > max(3, len(grid.values))
    return alike and not re.search(r"\d", "".join(grid.column(0)))
