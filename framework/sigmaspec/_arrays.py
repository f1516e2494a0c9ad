"""The array type of the interfaces, and array operations that allow for missing values."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


def take_rows(array: Array, rows: Array) -> Array:
    """Index the first axis of an array, unless its one entry is shared by every row."""
    return array if len(array) == 1 else array[rows]


def ratio(top: Array, bottom: Array, otherwise: float) -> Array:
    """Return ``top / bottom`` where ``bottom`` is positive, and ``otherwise`` elsewhere."""
    usable = bottom > 0
    return np.where(usable, top / np.where(usable, bottom, 1), otherwise)


def mean_of_known(array: Array) -> Array:
    """Return the mean of each column's finite values, or zero if it has none."""
    known = np.isfinite(array)
    return np.sum(array, axis=0, where=known) / known.sum(axis=0).clip(1)


def median_of_known(array: Array) -> Array:
    """Return the median of each column's finite values, or zero if it has none."""
    return np.ma.median(np.ma.masked_invalid(array), axis=0).filled(0)


def root_mean_square(array: Array) -> Array:
    """Return the root mean square of each column's finite values, or NaN if it has none."""
    return np.where(np.isfinite(array).any(axis=0), np.sqrt(mean_of_known(array**2)), np.nan)


def unrepeated(array: Array) -> Array:
    """Return the one entry of an array that was broadcast along its first axis, or else all."""
    return array[:1] if array.strides[0] == 0 else array


def typical_row(array: Array) -> Array:
    """Return the row nearest to the mean among the most complete, with the mean in its gaps."""
    mean = mean_of_known(array)
    filled = np.where(np.isfinite(array), array, mean)
    distance = np.sum((filled - mean) ** 2, axis=1)
    known = np.count_nonzero(np.isfinite(array), axis=1)
    return filled[np.lexsort([distance, -known])[0]]
