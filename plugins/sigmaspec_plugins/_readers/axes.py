"""Tells an axis from measurements, by its numbers alone.

The thresholds are round numbers with no source but the layouts in ``tests/readers``, which they
must tell apart. Where they leave doubt, the file is refused with ``EitherWay``.
"""

import numpy as np

from sigmaspec import Array, SigmaspecError

from .cells import numeric


class EitherWay(SigmaspecError):
    """The spectra may be in rows or in columns. With ``matrix``, both have an axis."""

    def __init__(self, path: object, matrix: bool = False) -> None:
        super().__init__(
            f"{path} has numbers that could be an axis down its first column, so its spectra may "
            "run either way; pass --read layout=rows or --read layout=columns"
        )
        self.matrix = matrix


def is_ordered(values: Array) -> bool:
    """Say whether numbers run one way, but for a rare step back where two detectors overlap."""
    if len(values) < 2 or values[0] == values[-1] or not numeric(values).all():
        return False
    steps = np.diff(values)
    back = np.abs(steps[steps * np.sign(values[-1] - values[0]) < 0])
    overlap = len(back) <= min(len(steps) // 25, 5) and 4 * back.sum() < np.ptp(values)
    return bool(overlap and 10 * (steps == 0).sum() < len(steps))


def one_period(values: Array) -> Array:
    """Return the three or more values that a line repeats throughout, or else the whole line."""
    again = np.flatnonzero(values == values[:1])
    once = values[: again[1]] if len(again) > 1 and again[1] > 2 else values
    return once if np.array_equal(values, np.tile(once, len(again))) else values


def is_even(values: Array, step: float | None = None) -> bool:
    steps = np.diff(values)
    return bool(np.allclose(steps, steps.mean() if step is None else step, rtol=0.02, atol=0))


def is_count(values: Array) -> bool:
    """Say whether numbers count in ones, from 0 or 1."""
    return is_ordered(values) and values[0] in (0, 1) and is_even(values, 1)


def is_regular(values: Array) -> bool:
    """Say whether numbers run one way in steps of like size throughout."""
    steps = np.abs(np.diff(values))
    return is_ordered(values) and bool(np.percentile(steps, 90) < 3 * np.percentile(steps, 10))


def is_smooth(values: Array) -> bool:
    """Say whether nearly every step is like the one before, as on an instrument's axis."""
    steps = np.abs(np.diff(values))
    longer, shorter = np.maximum(steps[1:], steps[:-1]), np.minimum(steps[1:], steps[:-1])
    return len(values) > 2 and bool(np.mean(longer <= 2.5 * shorter) > 0.9)


def is_axis(line: Array, beside: Array) -> bool:
    """Say whether a line of numbers is an axis, and not data like the lines ``beside`` it."""
    others = beside[:20][numeric(beside[:20])]
    if not is_ordered(line) or not others.size:
        return False
    apart = np.median(line) > 3 * np.abs(others).max() or np.median(line) < others.min() / 3
    even = len(line) > 3 and is_even(line)
    return bool(apart or even or (len(line) > 11 and not is_ordered(beside[0])))


def is_wavelengths(line: Array, beside: Array) -> bool:
    """Say whether a line is an axis by stricter marks, for places where none is expected."""
    if not (len(line) > 7 and is_axis(line, beside) and line.max() > 100 and is_smooth(line)):
        return False
    return not is_ordered(beside[0]) or bool(line.min() > 3 * np.abs(beside[0]).max())


def is_excitation_emission(across: Array, down: Array) -> bool:
    """Say whether both axes are a fluorimeter's: within 190 to 1100 nm, and no serial numbers."""
    scans = (
        len(x) > 3 and is_ordered(x) and x.min() >= 190 and x.max() <= 1100 for x in (across, down)
    )
    return (
        all(scans)
        and across.min() < down.max()
        and is_smooth(down)
        and is_even(across)
        and not is_even(across, 1)
    )
