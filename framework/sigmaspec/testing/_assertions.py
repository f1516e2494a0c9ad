"""What the checks assert."""

import json
from typing import TypeVar

import numpy as np

from .._arrays import Array
from .._interfaces.component import Component
from .._model.state import decode, encode

_Part = TypeVar("_Part", bound=Component)


def reloaded(part: _Part) -> _Part:
    arrays: list[Array] = []
    state = json.loads(json.dumps(encode(part.get_state(), arrays)))
    return type(part).from_state(decode(state, [array.copy() for array in arrays]))


def same(found: Array, expected: Array, message: str, tolerance: float = 1e-8) -> None:
    size = np.max(np.abs(expected), initial=0, where=np.isfinite(expected))
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * size, err_msg=message)


def require(condition: object, message: str) -> None:
    if not condition:
        raise AssertionError(message)
