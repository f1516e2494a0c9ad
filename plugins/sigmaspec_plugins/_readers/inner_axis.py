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
    numbered = values.shape[1] > 2 and is_count(values[:, 0]) and layout != "rows"
    if numbered and is_wavelengths(values[:, 1], values.T[2:]):
        if values.shape[1] > 3 and not layout:
            raise EitherWay(path)
        values = values[:, 1:]
    # With an axis each way, the corner belongs to neither.
    body, top, side = values[1:, 1:], values[0, 1:], values[1:, 0]
    down, across = _is_axis(side, body.T), _is_axis(top, body)
    # An empty corner, or a zero far from the axis, stands over the samples' numbers or values.
    line = top if across else side
    empty = (
        (down or across)
        and len(values) not in lengths
        and (np.isnan(values[0, 0]) or values[0, 0] == 0)
    )
    empty = empty and not abs(line[0] - values[0, 0]) < 3 * abs(line[1] - line[0])
    if (
        (down and across)
        or empty
        or (down and values[0, 0] == 0 and len(top) > 3 and is_count(top))
    ):
        counted = is_count(top) or is_count(side)
        if down and across and not (layout or counted or is_excitation_emission(top, side)):
            raise EitherWay(path)
        turned = layout == "columns" if layout else down and (is_count(top) or not across)
        body, axis, numbers = (body.T, side, top) if turned else (body, top, side)
        notes = ["its first row and column are axes"]
        return Spectra(body, axis, [f"{number:.15g}" for number in numbers], notes=notes)
    if layout or header:
        down, across = (
            layout == "columns" and (header or down),
            layout != "columns" and (header or across),
        )
    elif down and (is_count(values[:, 0]) or len(values) in lengths):
        raise EitherWay(path)
    if not (down or across) or (len(values) in lengths and not (down or header)):
        return None
    axis, *rows = values.T if down else values
    names = [stem(path) * (len(rows) == 1)] * len(rows)
    note = IN_COLUMNS if down else "its first row is the axis"
    return Spectra(np.array(rows), axis, names, notes=[note])


def _is_axis(line: Array, beside: Array) -> bool:
    """Say whether a line is an axis: far above those ``beside`` it, or unlike them regular."""
    if len(line) < 7 or not is_ordered(line):
        return False
    # A covariance matrix is square, and may well begin with a smooth slope.
    unlike = is_regular(line) and not is_ordered(beside[0]) and len(beside) != len(line)
    return bool(unlike or np.median(line) > 10 * np.abs(np.nan_to_num(beside[:20])).max())
