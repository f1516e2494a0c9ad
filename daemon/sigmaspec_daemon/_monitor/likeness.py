"""Tells a new scan from an edit of an earlier one, by its noise.

A new scan has new noise in nearly every channel. An edit keeps most of the old values, or works
the new ones out from them, as rescaling and rounding do.
"""

import zlib

import numpy as np

from sigmaspec import Array

# The fewest varying values by which a scan is recognised among all earlier ones. Noise as small as
# the last digit still changes a value about every other scan, so this many recur by chance once in
# 2^20 pairs of scans: about a million.
_EVIDENCE = 20
# The fewest unchanged values when a scan is compared with just one other. They recur by chance once
# in 2^8 = 256.
_FEWEST_KEPT = 8
# If noise leaves half of the values as they were, the difference of two scans has an sd of 3/4 of
# the last digit. A difference of more last digits than this is over 5 sd, and so is an edit.
_NOISE_DIGITS = 4
# The precision of float32, in which many instruments keep their values.
_FINEST = 2.0**-23


def partial_checksums(values: Array) -> list[tuple[int, ...]]:
    """Return a checksum for each way to leave out a quarter, so that an edit there keeps one.

    There is none for values that are too few, or too flat, to be recognised.
    """
    flat = np.ascontiguousarray(values, float).ravel()
    ends = [k * len(flat) // 4 for k in range(5)]
    # NaN, padding and saturation recur in every scan, so only a change of value counts.
    with np.errstate(all="ignore"):
        changes = np.abs(flat[1:] - flat[:-1]) > 0
    sums = [zlib.crc32(flat[ends[k] : ends[k + 1]].data) for k in range(4)]
    counts = [np.count_nonzero(changes[ends[k] : ends[k + 1]]) for k in range(4)]
    return [(*sums[:k], *sums[k + 1 :]) for k in range(4) if sum(counts) - counts[k] >= _EVIDENCE]


def keeps_most(new: Array, old: Array) -> bool:
    """Say whether most values are unchanged, and the others differ by more than noise would."""
    new, old = _informative(new, old)
    kept = np.count_nonzero(new == old)
    if kept < _FEWEST_KEPT or 2 * kept <= len(new):
        return False
    return not 0 < np.abs(new - old).max() <= _NOISE_DIGITS * _last_digit(new)


def is_rescaled(new: Array, old: Array) -> bool:
    """Say whether the values are ``gain * old + offset``, rounded to their last digit.

    Rounding leaves an error with an sd of 1 / sqrt(12) = 0.29 of that digit. Two scans are rounded
    separately, so even without noise they differ by 1 / sqrt(6) = 0.41. The limit lies between.
    """
    new, old = _informative(new, old)
    if len(new) < _EVIDENCE or not np.ptp(new):
        return False
    digit = _last_digit(new)
    if 2 * np.count_nonzero(new == old) > len(new) and _last_digit(old) >= digit:
        return False
    new, old = new - new.mean(), old - old.mean()
    residual = new - old * (new @ old) / (old @ old)
    return bool(np.sqrt(np.mean(residual**2)) < 0.35 * digit)


def _informative(new: Array, old: Array) -> tuple[Array, Array]:
    """Return the channels that are finite in both, keeping only one for each distinct old value."""
    both = np.isfinite(new) & np.isfinite(old)
    old, first = np.unique(old[both], return_index=True)
    return new[both][first], old


def _last_digit(values: Array) -> float:
    """Return the step to which the largest values were rounded. Others may be finer."""
    largest = np.unique(np.abs(values))[-_FEWEST_KEPT:]
    finest = float(largest[-1]) * _FINEST
    step = 10.0 ** np.ceil(np.log10(largest[-1]))
    while step > finest and np.abs(largest - np.round(largest / step) * step).max() > finest:
        step /= 10
    return float(max(step, finest))
