"""Checks the ranks and the confidence that a method is given."""

from numbers import Integral, Real
from typing import Any

import numpy as np

from sigmaspec import Array, SigmaspecError


def check_confidence(confidence: Any) -> None:
    """Refuse a ``confidence`` that isn't a share of spectra, such as a percentage."""
    if not (isinstance(confidence, Real) and 0.5 < float(confidence) < 1):
        raise SigmaspecError(f"confidence is {confidence}; give a fraction such as 0.99")


def check_rank(rank: Any, samples: int, channels: int) -> int:
    """Return ``n_components``, if that many free samples and channels can carry it."""
    if not isinstance(rank, Integral) or int(rank) < 1:
        raise SigmaspecError(
            f"n_components is {rank!r}; give a positive whole number, or 'auto' with fit_model"
        )
    if int(rank) > min(samples, channels):
        raise SigmaspecError(
            f"{rank} components are too many: after offsets there are n_samples={samples} and "
            f"n_features={channels}; use at most {min(samples, channels)}"
        )
    return int(rank)


def rank_weights(given: Any, rank: int, properties: int) -> Array:
    """Return each property's weight on each rank, from ``property_components``."""
    entries: Any = (
        [rank] * properties if given is None else [given] if np.isscalar(given) else given
    )
    weights = np.zeros((len(entries), rank))
    for row, entry in zip(weights, entries, strict=True):
        if isinstance(entry, Integral) and 0 < int(entry) <= rank:
            row[int(entry) - 1] = 1
        elif np.ndim(entry) == 1 and len(entry) <= rank and np.min(entry, initial=0) >= 0:
            row[: len(entry)] = entry
    if len(entries) != properties or not weights.any(axis=1).all():
        raise SigmaspecError(
            f"property_components is {given!r}; give {properties} whole numbers, one for each "
            f"property, from 1 to n_components, which is {rank}"
        )
    return weights / weights.sum(axis=1, keepdims=True)


def property_ranks(given: Any, rank: int, properties: int) -> Array:
    """Return each property's number of components, or their weighted mean, rounded."""
    return np.rint(rank_weights(given, rank, properties) @ np.arange(1, rank + 1)).astype(int)
