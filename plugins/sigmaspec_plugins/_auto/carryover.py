"""How well a candidate carries over to a batch that it hasn't seen.

Two things are measured. One is its errors with each block of batches held out. The other is its
sensitivity, the length of its prediction's gradient. A few blocks show only some of the ways in
which batches differ, and a model that amplifies faint features, such as the ripple of a nearly
empty region, is the most exposed to the others. benchmarks/auto_constants.py shows what each is
worth.
"""

from typing import NamedTuple

import numpy as np

from sigmaspec import Array

from .ridge import RidgePath

# The gradient's length comes from this many random steps, to within 1 / √(2 × 24), or 15%.
_STEPS = 24
# A step's size, as a share of the spectra's spread: small enough for any kernel to be linear in it.
_STEP = 1e-4


class Carryover(NamedTuple):
    """``errors``, (rows, ridges), with each of ``blocks`` held out; ``sensitivity`` by ridge."""

    errors: Array
    sensitivity: Array
    blocks: int


def probes(X: Array) -> Array:
    """Return some of the spectra, and then the same ones with a little white noise added."""
    rng = np.random.default_rng(0)
    some = X[np.linspace(0, len(X) - 1, _STEPS).astype(int)]
    return np.r_[some, rng.normal(some, _STEP * X.std(axis=0).mean())]


def sensitivity(probed: Array, path: RidgePath, Y: Array) -> Array:
    """Return how far the probes' noise moves the predictions, (properties, ridges).

    ``probed`` is the kernel between the ``probes`` and the path's rows.
    """
    change = (probed[_STEPS:] - probed[:_STEPS]) @ path.dual
    rotated = (Y - Y.mean(axis=0)).T @ path.vectors
    moves = change @ (rotated[:, :, None] / (path.values[:, None] + path.ridges))
    found, spread = np.sqrt(np.mean(moves**2, axis=1)), Y.std(axis=0)[:, None]
    # A view may be blind to the probes, as SNV is of a flat region. A sensitivity of zero would
    # make its loss zero, and give it all the weight. So it counts as very sensitive.
    # Under 1e-12 of the spread, four digits above rounding, a sensitivity is taken for zero.
    return np.where(found > 1e-12 * spread, found, spread)
