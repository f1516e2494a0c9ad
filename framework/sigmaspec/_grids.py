"""Compares two axes, and interpolates from one to the other."""

import numpy as np

from ._arrays import Array


def same_grid(a: Array, b: Array) -> bool:
    """Say whether two ascending axes differ by no more than their printing explains."""
    if len(a) != len(b):
        return False
    difference = a - b
    step = np.gradient(b) if len(b) > 1 else np.zeros(1)
    noise = _noise(b, step)
    if (np.abs(difference) <= noise).all():
        return True
    rounding = np.maximum(_last_digit(a), _last_digit(b)) / 2
    if (np.abs(difference) > np.minimum(rounding + noise, step / 2)).any():
        return False
    # Rounding errs to both sides alike, and a shift doesn't.
    chance = 3 * difference.std() / np.sqrt(len(a))
    return bool(abs(difference.mean()) <= chance + 0.01 * np.median(step))


def _noise(axis: Array, step: Array) -> Array:
    """Return the distance within which axis values are one: single precision, or a tiny step."""
    return np.minimum(1e-3 * step + 2e-7 * np.abs(axis), np.where(step > 0, step / 4, np.inf))


def _last_digit(axis: Array) -> Array:
    """Return the worth of each value's last digit, if printed to fixed decimals or figures."""
    size = 10 ** np.floor(np.log10(np.where(axis == 0, 1, np.abs(axis))))

    def place(values: Array) -> float:
        exact = (d for d in range(10) if np.allclose(values.round(d), values, rtol=1e-12, atol=0))
        return 10.0 ** -next(exact, 15)

    return np.minimum(np.maximum(place(axis), size * place(axis / size)), 1)


def interpolation(axis: Array, wanted: Array) -> tuple[Array, Array, Array]:
    """Return the neighbours of each wanted point on an ascending axis, and the right one's weight.

    The weight is NaN beyond the ends and in a gap, which is a step over three times as long as
    those on either side.
    """
    steps = np.diff(axis)
    left = np.clip(np.searchsorted(axis, wanted) - 1, 0, len(steps) - 1)
    weight = (wanted - axis[left]) / steps[left]
    nearest = left + (weight > 0.5)
    fine = np.minimum(np.r_[steps, np.inf], np.r_[np.inf, steps])[nearest]
    measured = np.abs(wanted - axis[nearest]) <= _noise(wanted, fine)
    beside = np.maximum(np.r_[0, steps[:-1]], np.r_[steps[1:], 0])
    gap = (steps > 3 * beside) & (beside > 0)
    weight[(weight < 0) | (weight > 1) | gap[left]] = np.nan
    weight[measured] = 0
    return np.where(measured, nearest, left), np.where(measured, nearest, left + 1), weight
