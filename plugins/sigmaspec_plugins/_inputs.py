"""Checks the references and the rank that a method is given."""

from numbers import Integral
from typing import Any

import numpy as np
from sklearn.utils.validation import check_array

from sigmaspec import Array, SigmaspecError


def check_references(y: Any, samples: int) -> Array:
    """Return references as (samples, properties), NaN where one is absent."""
    if y is None:
        raise SigmaspecError("this method requires y to be passed, but the target y is None")
    Y = check_array(y, ensure_2d=False, dtype=np.float64, ensure_all_finite="allow-nan")
    if len(Y) != samples:
        raise SigmaspecError(f"there are {len(Y)} rows of references for {samples} spectra")
    Y = Y.reshape(samples, -1)
    for column in np.flatnonzero(np.isfinite(Y).sum(axis=0) < 2):
        raise SigmaspecError(
            f"property {column + 1} has fewer than 2 reference values; add some, or leave it out"
        )
    return Y


def check_rank(rank: Any, samples: int, channels: int) -> int:
    """Return ``n_components``, if that many free samples and channels can carry it."""
    if not isinstance(rank, Integral) or int(rank) < 1:
        raise SigmaspecError(f"n_components is {rank!r}; give a positive whole number")
    if int(rank) > min(samples, channels):
        raise SigmaspecError(
            f"{rank} components are too many: after offsets there are n_samples={samples} and "
            f"n_features={channels}; use at most {min(samples, channels)}"
        )
    return int(rank)
