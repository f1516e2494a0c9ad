"""The fitted models of a blend: discriminants (Friedman 1989) and kernel ridge regressions.

Each gives every class a score, from one *view*: the spectra after a pretreatment, such as a
derivative. ``scatter`` has the discriminants' equation.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import solve_triangular

from sigmaspec import Array

from .._auto.kernels import CURVED, Geometry, View, matern
from .._auto.ridge import Groups, RidgePath
from .._auto.treatments import Treated, Treatment, treat
from .scatter import Scatter

# A bound on the time, which grows as the cube of the rows. With more, a kernel is approximated from
# this many of them (the Nyström method).
_MOST_LANDMARKS = 1000
# A component whose scatter is below this share of the ridge changes a distance by less than that.
_NEGLIGIBLE = 1e-3
# How many patterns of gaps and errors are remembered. Dead channels repeat for months.
_REMEMBERED = 8


def feature_variance(treatment: Treatment, variance: Array) -> Array:
    """Return the variance that independent errors of the channels give a filter's outputs."""
    if not treatment.derivative:
        return variance
    return np.sum(variance[treatment.channels] * treatment.weights**2, axis=1)


class _Metric(NamedTuple):
    """With ``z = features * weights``, a squared length is ``|z|² - |z @ shrink|²``.

    ``scale`` multiplies that, to give it the mean that it has for a spectrum with the usual errors.
    """

    weights: Array | float
    shrink: Array
    scale: float = 1.0


@dataclass(frozen=True, eq=False)
class Discriminant:
    """Scores a class by ``-log d²``, where d is the Mahalanobis distance of ``scatter.py``.

    Up to a factor, that is the log-likelihood of normal classes when each spectrum has a noise
    level of its own, so that a poor spectrum is never sure of its class.

    The scatter within the classes is ``factors @ factors.T``, with orthogonal columns. ``means``
    are measured from ``centre``, and ``counts`` are the classes' rows. ``usual`` is the median
    held-out d² from the own class, and ``gain`` is what the standard normal variate (SNV), if the
    view has it, multiplies a typical spectrum by.
    """

    view: View
    ridge: float
    centre: Array
    means: Array
    counts: Array
    factors: Array
    usual: float
    gain: float

    @classmethod
    def fit(cls, view: View, ridge: float, usual: float, X: Array, codes: Array) -> Self:
        treated, (treatment,) = treat(X), view.treatments
        features = view.features(treated)
        centre = features.mean(axis=0)
        scatter = Scatter.of(features - centre, codes)
        kept = scatter.values > _NEGLIGIBLE * ridge
        factors = scatter.axes[:, kept] * np.sqrt(scatter.values[kept])
        before, after = (
            np.median(each.std(axis=1)) for each in (treatment.filter(X), treated(treatment))
        )
        gain = after / before if treatment.snv and before else 1.0
        means = scatter.means @ scatter.axes.T
        return cls(view, ridge, centre, means, np.bincount(codes), factors, usual, float(gain))

    def scores(self, treated: Treated, excess: Array | None) -> Array:
        """Return (spectra, classes). ``excess`` is each channel's variance beyond the usual.

        Where it is infinite the channel was filled in, and a feature that is mostly made of such
        channels has no weight.
        """
        weights, shrink, scale = self._usual if excess is None else self._metric(excess)
        features = self.view.features(treated)
        features -= self.centre
        features *= weights
        means = self.means * weights
        squares = _squared_distances(features, means)
        squares -= _squared_distances(features @ shrink, means @ shrink)
        # Below this, what is left of the difference is rounding error.
        return -np.log((squares * scale / (1 + 1 / self.counts)).clip(1e-6 * self.usual))

    @cached_property
    def _usual(self) -> _Metric:
        values = np.sum(self.factors**2, axis=0)
        return _Metric(self.ridge**-0.5, self.factors / np.sqrt(values + self.ridge))

    @cached_property
    def _metrics(self) -> dict[bytes, _Metric]:
        return {}

    def _metric(self, excess: Array) -> _Metric:
        """Invert the scatter plus the ridge plus the excess, by Woodbury's identity."""
        if known := self._metrics.get(key := excess.tobytes()):
            return known
        (treatment,), missing, rows = self.view.treatments, np.isinf(excess), self.counts.sum()
        kept = feature_variance(treatment, 1.0 * missing) <= feature_variance(
            treatment, 1.0 * ~missing
        )
        added = feature_variance(treatment, np.where(missing, 0, excess))
        added *= (self.gain * self.view.weights) ** 2
        weights = kept / np.sqrt(self.ridge + rows * added)
        factors = self.factors * weights[:, None]
        root = np.linalg.cholesky(np.eye(factors.shape[1]) + factors.T @ factors)
        shrink = solve_triangular(root, factors.T, lower=True).T if len(root) else factors
        # The mean of d² is the trace of that inverse times the covariance of a new spectrum, which
        # is taken as the excess plus a multiple of the regularised scatter.
        noise = (added * weights**2) @ (1 - np.sum(shrink**2, axis=1))
        expected = self.usual * (kept.sum() - rows * noise) / len(kept) + noise
        if len(self._metrics) >= _REMEMBERED:
            self._metrics.clear()
        metric = self._metrics[key] = _Metric(weights, shrink, self.usual / (expected or np.inf))
        return metric


@dataclass(frozen=True, eq=False)
class KernelRegression:
    """Scores a class by ``auto``'s kernel ridge regression on a column that is 1 for it, else 0.

    It follows classes that no one mean describes. ``features @ directions + offsets`` gives the
    linear part of each score, and then the coordinates for the Matérn kernel.
    """

    view: View
    directions: Array
    offsets: Array
    landmarks: Array
    coefficients: Array

    def scores(self, treated: Treated, excess: Array | None) -> Array:
        """Return (spectra, classes). Gaps must have been filled."""
        projected = self.view.features(treated) @ self.directions + self.offsets
        linear, coordinates = np.split(projected, [self.coefficients.shape[1]], axis=1)
        return linear + matern(coordinates, self.landmarks) @ self.coefficients


@dataclass(frozen=True, eq=False)
class KernelPath:
    """The kernel regressions on one view, at every ridge."""

    view: View
    geometry: Geometry
    path: RidgePath

    @classmethod
    def of(cls, view: View, X: Array, groups: Groups) -> Self:
        features, rows = view.features(treat(X)), groups.sample(_MOST_LANDMARKS)
        geometry = Geometry.of(features[rows])
        if len(rows) == len(X):
            return cls(view, geometry, geometry.ridge_path(CURVED[0]))
        centred = (features - geometry.mean) / geometry.size
        kernel = centred @ geometry.features.T
        kernel += matern(centred @ geometry.directions(CURVED[0]), geometry.scores(CURVED[0]))
        return cls(view, geometry, RidgePath.nystroem(kernel, rows))

    def held_out(self, indicators: Array, groups: Groups) -> Array:
        """Return the scores, (ridges, rows, classes), of each row without its group."""
        return self.path.held_out_errors(indicators, groups).T + indicators

    def member(self, ridge: int, indicators: Array) -> KernelRegression:
        """Return the regression at ``RIDGES[ridge]``."""
        geometry, path, mean = self.geometry, self.path, indicators.mean(axis=0)
        shrunk = path.vectors.T @ (indicators - mean) / (path.values + path.ridges[ridge])[:, None]
        coefficients = path.dual @ shrunk
        directions = np.c_[geometry.features.T @ coefficients, geometry.directions(CURVED[0])]
        directions /= geometry.size
        offsets = -geometry.mean @ directions
        offsets[: len(mean)] += mean - path.mean @ coefficients
        landmarks = geometry.scores(CURVED[0])
        return KernelRegression(self.view, directions, offsets, landmarks, coefficients)


def _squared_distances(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->i", a, a)[:, None] - 2 * (a @ b.T) + np.einsum("ij,ij->i", b, b)
