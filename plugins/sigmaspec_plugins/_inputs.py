"""Checks the rank that a method is given."""

from numbers import Integral
from typing import Any

import numpy as np

from sigmaspec import Array, SigmaspecError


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


def property_ranks(given: Any, rank: int, properties: int) -> Array:
    """Return each property's number of components, from ``property_components``."""
    ranks = np.full(properties, rank) if given is None else np.asarray(given)
    if (
        ranks.shape != (properties,)
        or ranks.dtype.kind not in "iu"
        or not 0 < min(ranks) <= max(ranks) <= rank
    ):
        raise SigmaspecError(
            f"property_components is {given!r}; give {properties} whole numbers, one for each "
            f"property, from 1 to n_components, which is {rank}"
        )
    return ranks
