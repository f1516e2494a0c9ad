"""Finds an axis that was saved as the first row or column of a matrix."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sigmaspec import Array, Spectra

from .axes import EitherWay, is_count, is_excitation_emission, is_ordered, is_regular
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
    # With an axis each way, the corner belongs to neither.
    body, top, side = values[1:, 1:], values[0, 1:], values[1:, 0]
    down, across = _is_axis(side, body.T), _is_axis(top, body)
    if (down and across) or (down and is_count(top) and len(top) > 3 and values[0, 0] == 0):
        if not (layout or is_count(top) or is_excitation_emission(top, side)):
            raise EitherWay(path)
        turned = layout == "columns" if layout else is_count(top)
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
