"""The array type that the interfaces speak of."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


def take_rows(array: Array, rows: Array) -> Array:
    """Index the first axis of an array, unless its one entry is shared by every row."""
    return array if len(array) == 1 else array[rows]
