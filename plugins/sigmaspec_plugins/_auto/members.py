"""The fitted models of a blend."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from sigmaspec import Array

from .kernels import Geometry, Kernel, View, matern, matern_gradient
from .novelty import Novelty
from .ridge import BLOCK, RIDGES, Groups, RidgePath
from .treatments import Treated, Treatment, treat

# A prediction costs a kernel for each landmark, and a fit the cube of their number.
_MOST_LANDMARKS = 1000


@dataclass(frozen=True, eq=False)
class Member:
    """``linear + matern(scores, landmarks) @ coefficients``, with a ``share`` in the blend.

    ``linear`` is the first column of ``features @ directions + offsets``, and ``scores`` are the
    others. ``ridge`` is a place in ``RIDGES``. Model formats before 1.3 have no ``novelty``.
    """

    view: View
    kernel: Kernel
    ridge: int
    share: float
    directions: Array
    offsets: Array
    landmarks: Array
    coefficients: Array
    novelty: Novelty | None = None

    def predict(self, treated: Treated) -> Array:
        projected = self._project(treated)
        if not self.kernel.components:
            return projected[:, 0]
        return projected[:, 0] + matern(projected[:, 1:], self.landmarks) @ self.coefficients

    def gradient(self, X: Array) -> Array:
        """Return the derivative of each prediction, (samples, channels)."""
        projected = self._project(treat(X))
        curved = matern_gradient(projected[:, 1:], self.landmarks, self.coefficients)
        slopes = self.directions @ np.c_[np.ones(len(X)), curved].T * self.view.weights[:, None]
        parts = zip(self.view.treatments, self.view.split(slopes), strict=True)
        return np.sum([treatment.backward(X, part.T) for treatment, part in parts], axis=0)

    def _project(self, treated: Treated) -> Array:
        return sum((treated(treatment) @ part for treatment, part in self._parts), self.offsets)

    @cached_property
    def _parts(self) -> list[tuple[Treatment, Array]]:
        """Each treatment's directions, with the weights in them, so that no features are formed."""
        weighted = self.view.split(self.directions * self.view.weights[:, None])
        return list(zip(self.view.treatments, weighted, strict=True))


@dataclass(frozen=True, eq=False)
class Solution:
    """One view and kernel, fitted at every ridge: the last axis of the first three fields."""

    slopes: Array
    intercepts: Array
    coefficients: Array
    view: View
    kernel: Kernel
    geometry: Geometry
    directions: Array
    landmarks: Array

    @classmethod
    def fit(
        cls, view: View, kernel: Kernel, X: Array, y: Array, groups: Groups
    ) -> tuple[Self, RidgePath]:
        """Fit all rows: exactly, or through landmarks if they are many."""
        rows = np.arange(len(X))
        if len(X) > _MOST_LANDMARKS:
            rows = groups.sample(min(_MOST_LANDMARKS, len(X) * 3 // 4))
        geometry = Geometry.of(view.features(treat(X[rows])))
        scores, directions = geometry.scores(kernel), geometry.directions(kernel) / geometry.size
        if len(rows) == len(X):
            path = geometry.ridge_path(kernel)
        else:
            tall = np.empty((len(X), len(rows)))
            for start in range(0, len(X), BLOCK):
                linear = geometry.linear_kernel(view.features(treat(X[start : start + BLOCK])))
                tall[start : start + BLOCK] = geometry.curved(linear, kernel)
            path = RidgePath.nystroem(tall, rows)
        coefficients, intercepts = path.coefficients(y)
        slopes = geometry.features.T @ coefficients / geometry.size
        if not kernel.components:
            scores, coefficients = scores[:0], coefficients[:0]
        fitted = cls(slopes, intercepts, coefficients, view, kernel, geometry, directions, scores)
        return fitted, path

    def member(self, ridge: int, share: float) -> Member:
        directions = np.c_[self.slopes[:, ridge], self.directions]
        offsets = -self.geometry.mean @ directions
        offsets[0] += self.intercepts[ridge]
        coefficients = self.coefficients[:, ridge].copy()
        model = directions, offsets, self.landmarks, coefficients
        novelty = Novelty.fit(self.geometry, float(RIDGES[ridge]))
        return Member(self.view, self.kernel, ridge, share, *model, novelty)
