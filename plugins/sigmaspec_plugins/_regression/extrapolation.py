"""Widens the error bars of a property whose references cover only part of the calibration."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import orth

from sigmaspec import Array


def extrapolation(scores: Sequence[Array], known: Array) -> Array:
    """Return the factor on each property's leverage, where that was taken from all the rows.

    ``scores`` holds each property's regressors, (rows, terms), and ``known`` is (rows, properties).
    Held-out errors show what references cost that are absent at random. The factor adds the rest
    of the mean leverage that all the rows have in a regression on the known ones.
    """
    factors = np.ones(len(scores))
    for column in np.flatnonzero(~known.all(axis=0)).tolist():
        centred, has = scores[column] - scores[column].mean(axis=0), known[:, column]
        basis = np.c_[np.full(len(has), len(has) ** -0.5), orth(centred)]
        shares = np.linalg.eigvalsh(basis[has].T @ basis[has]).clip(np.finfo(float).eps)
        at_random = (len(has) - len(shares)) / max(has.sum() - len(shares), 1)
        factors[column] += max(np.mean(1 / shares) - at_random, 0)
    return factors
