"""Compares two axes, finds their gaps, and interpolates from one to the other."""

import numpy as np

from .._arrays import Array

# A step longer than this many usual ones is a gap. It is a judgement, which lets two channels in a
# row be left out of an even axis.
_GAP = 3


def axis_gaps(axis: Array) -> Array:
    """Say which steps of an axis are gaps, which no interpolation or filter may span.

    A gap is over three times as long as the median of the five steps around it. So neither a
    short step, as at a detector's splice, nor a change of resolution makes one.

    Parameters
    ----------
    axis : array of shape (n_channels,)
        Axis values, ascending or descending.

    Returns
    -------
    bool array of shape (n_channels - 1,)
        True where a gap follows the channel.

    Examples
    --------
    >>> from sigmaspec import axis_gaps
    >>> axis_gaps([1094, 1096, 1098, 1098.3, 1100.3, 1200, 1202]).tolist()
    [False, False, False, False, True, False]
    """
    steps = np.abs(np.diff(np.asarray(axis, float)))
    if len(steps) < 2:
        return np.zeros(len(steps), dtype=bool)
    around = np.lib.stride_tricks.sliding_window_view(np.pad(steps, 2, constant_values=np.nan), 5)
    # At an end the steps may be even in number, and the lower median then serves.
    middle = (np.isfinite(around).sum(axis=1) - 1) // 2
    usual = np.sort(around, axis=1)[np.arange(len(steps)), middle]
    return steps > _GAP * usual * (1 + 1e-6)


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
    """Return how far axis values may differ and be equal: single precision plus 0.001 steps."""
    return np.minimum(1e-3 * step + 2e-7 * np.abs(axis), np.where(step > 0, step / 4, np.inf))


def _last_digit(axis: Array) -> Array:
    """Return the place value of each one's last digit, if printed to fixed decimals or figures."""
    size = 10 ** np.floor(np.log10(np.where(axis == 0, 1, np.abs(axis))))

    def place(values: Array) -> float:
        exact = (d for d in range(10) if np.allclose(values.round(d), values, rtol=1e-12, atol=0))
        return 10.0 ** -next(exact, 15)

    return np.minimum(np.maximum(place(axis), size * place(axis / size)), 1)


def interpolation(axis: Array, wanted: Array) -> tuple[Array, Array, Array]:
    """Return the neighbours of each wanted point on an ascending axis, and the right one's weight.

    The weight is NaN beyond the ends and in a gap.
    """
    steps = np.diff(axis)
    left = np.clip(np.searchsorted(axis, wanted) - 1, 0, len(steps) - 1)
    weight = (wanted - axis[left]) / steps[left]
    nearest = left + (weight > 0.5)
    fine = np.minimum(np.r_[steps, np.inf], np.r_[np.inf, steps])[nearest]
    measured = np.abs(wanted - axis[nearest]) <= _noise(wanted, fine)
    weight[(weight < 0) | (weight > 1) | axis_gaps(axis)[left]] = np.nan
    weight[measured] = 0
    return np.where(measured, nearest, left), np.where(measured, nearest, left + 1), weight
