"""Finds an axis that was saved as the first row or column of a matrix."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sigmaspec import Array, Spectra

from .axes import (
    EitherWay,
    is_count,
    is_excitation_emission,
    is_ordered,
    is_regular,
    is_wavelengths,
)
from .files import choice, stem
from .scans import IN_COLUMNS


def split_axis(
    path: Path, values: Array, options: Mapping[str, Any], lengths: set[int]
) -> Spectra | None:
    """Return the spectra of a matrix that holds its own axis, or None if it is all data.

    ``lengths`` are those of the file's names and reference values, which count the samples.
    """
    layout = choice(options, "layout", "rows", "columns")
    header = choice(options, "header", True, False)
    if header is False:
        return None
    values = _without_pixels(path, values, layout)
    # With an axis each way, the corner belongs to neither.
    body, top, side = values[1:, 1:], values[0, 1:], values[1:, 0]
    down, across = _is_axis(side, body.T), _is_axis(top, body)
    if _has_corner(values, down, across, lengths):
        return _with_two_axes(path, values, down, across, layout)
    if layout or header:
        turned = layout == "columns"
        found = header or (down if turned else across)
    elif down and (is_count(values[:, 0]) or len(values) in lengths):
        raise EitherWay(path)
    else:
        turned, found = down, down or across
    if not found or (len(values) in lengths and not (turned or header)):
        return None
    axis, *rows = values.T if turned else values
    names = [stem(path) * (len(rows) == 1)] * len(rows)
    note = IN_COLUMNS if turned else "its first row is the axis"
    return Spectra(np.array(rows), axis, names, notes=[note])


def _without_pixels(path: Path, values: Array, layout: str | None) -> Array:
    """Drop a first column that numbers the rows, if the axis is in the second."""
    numbered = values.shape[1] > 2 and is_count(values[:, 0]) and layout != "rows"
    if not (numbered and is_wavelengths(values[:, 1], values.T[2:])):
        return values
    if values.shape[1] > 3 and not layout:
        raise EitherWay(path)
    return values[:, 1:]


def _has_corner(values: Array, down: bool, across: bool, lengths: set[int]) -> bool:
    """Say whether both the first row and the first column are headings."""
    corner, top = values[0, 0], values[0, 1:]
    if down == across:
        return down
    if down and corner == 0 and len(top) > 3 and is_count(top):
        return True
    # An empty corner, or a zero far from the axis, stands over the samples' numbers or values.
    axis = top if across else values[1:, 0]
    empty = np.isnan(corner) or (corner == 0 and abs(axis[0]) >= 3 * abs(axis[1] - axis[0]))
    return bool(empty) and len(values) not in lengths


def _with_two_axes(
    path: Path, values: Array, down: bool, across: bool, layout: str | None
) -> Spectra:
    body, top, side = values[1:, 1:], values[0, 1:], values[1:, 0]
    settled = layout or is_count(top) or is_count(side) or is_excitation_emission(top, side)
    if down and across and not settled:
        raise EitherWay(path)
    turned = layout == "columns" if layout else down and (is_count(top) or not across)
    body, axis, numbers = (body.T, side, top) if turned else (body, top, side)
    notes = ["its first row and column are axes"]
    return Spectra(body, axis, [f"{number:.15g}" for number in numbers], notes=notes)


def _is_axis(line: Array, beside: Array) -> bool:
    """Say whether a line is an axis: far above those ``beside`` it, or regular if they aren't."""
    if len(line) < 7 or not is_ordered(line):
        return False
    # A square matrix is excepted: it may be a covariance, whose first row falls smoothly.
    unlike = is_regular(line) and not is_ordered(beside[0]) and len(beside) != len(line)
    return bool(unlike or np.median(line) > 10 * np.abs(np.nan_to_num(beside[:20])).max())
