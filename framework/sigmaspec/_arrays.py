"""The array type that the interfaces speak of."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


def take_rows(array: Array, rows: Array) -> Array:
    """Index the first axis of an array, unless its one entry is shared by every row."""
    return array if len(array) == 1 else array[rows]


def ratio(top: Array, bottom: Array, otherwise: float) -> Array:
    """Divide where ``bottom`` is positive."""
    usable = bottom > 0
    return np.where(usable, top / np.where(usable, bottom, 1), otherwise)
