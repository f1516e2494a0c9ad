"""How far a member of a blend must extrapolate for a spectrum.

A disturbance that the calibration never saw looks large after one pretreatment and small after
another. The measure is the predictive variance of ridge regression, read as a Gaussian process
(Rasmussen and Williams 2006, eq. 2.12). For centred features ``c``, with scores ``t`` on principal
components whose eigenvalues are ``λ``, it is

    |c|² − Σ t² λ / (λ + ridge) + ridge

It is divided by its mean over the calibration samples, each of them left out.
"""

from typing import NamedTuple, Self

import numpy as np

from sigmaspec import Array

from .kernels import MOST_COMPONENTS, Geometry


class Novelty(NamedTuple):
    """The module's measure, in the features' own units. ``usual`` is its mean in the calibration.

    Each column of ``loadings`` is already multiplied by ``sqrt(λ / (λ + ridge))``.
    """

    mean: Array
    loadings: Array
    ridge: float
    usual: float

    @classmethod
    def fit(cls, geometry: Geometry, ridge: float) -> Self:
        """Learn from a member's features. ``ridge`` is a multiple of their total variance."""
        vectors, singular = geometry.leading(MOST_COMPONENTS)
        loadings = geometry.features.T @ vectors / np.sqrt(singular**2 + ridge)
        path = geometry.path
        left_out = np.mean(ridge / path.unexplained(path.values / (path.values + ridge)))
        # What lies beyond the leading components always counts as new, in the calibration too.
        fitted = (path.values.sum() - np.sum(singular**4 / (singular**2 + ridge))) / len(vectors)
        unit = geometry.size**2
        return cls(geometry.mean, loadings, ridge * unit, max(left_out, fitted + ridge) * unit)

    def measure(self, features: Array) -> Array:
        """Return the ratio for each row, but at least 1. ``features`` is overwritten."""
        centred = np.subtract(features, self.mean, out=features)
        scores = centred @ self.loadings
        left = np.einsum("ij,ij->i", centred, centred) - np.einsum("ij,ij->i", scores, scores)
        return np.fmax((left + self.ridge) / self.usual, 1)
