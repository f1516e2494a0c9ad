"""The errors of imputed values, and what they add to the variance of a prediction."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arrays import Array


@dataclass(frozen=True, eq=False)
class Gap:
    """One pattern of missing ``channels``, and the errors of the values that fill them.

    The filled values of a spectrum ``x`` are ``x * weights @ loadings @ slopes`` plus a constant,
    so they carry the errors of the measured channels. ``noise`` is each channel's error variance.
    They differ from the lost readings with the covariance ``factors @ factors.T + diag(variance)``.
    """

    channels: Array
    factors: Array
    variance: Array
    weights: Array
    loadings: Array
    slopes: Array
    noise: Array

    @cached_property
    def sd(self) -> Array:
        return np.sqrt(np.sum(self.factors**2, axis=1) + self.variance)

    def added_variance(self, gains: Array) -> Array:
        """Return what filling adds to the variance of ``g @ x`` for each ``g``; never below 0."""
        own = gains[:, :, self.channels]
        missed = np.sum((own @ self.factors) ** 2, axis=2) + own**2 @ self.variance
        moved = gains.reshape(-1, len(self.noise)) * (self.weights * self.noise) @ self.loadings
        shared = np.sum(moved.reshape(*own.shape[:2], -1) * (own @ self.slopes.T), axis=2)
        # ``missed`` is the variance of the imputation error. Twice that error's covariance with the
        # complete spectrum's noise is added: filled values carry the measured channels' noise
        # (``shared``), and lack the lost channels'. For optimal gains those two terms cancel.
        return (missed + 2 * (shared - own**2 @ self.noise[self.channels])).clip(0)


@dataclass(frozen=True, eq=False)
class GapErrors:
    """The errors of a batch's filled values. ``kinds`` is each row's place in ``gaps``, or -1."""

    gaps: tuple[Gap, ...]
    kinds: Array
    scale: float = 1.0

    def take(self, rows: Array) -> "GapErrors":
        return GapErrors(self.gaps, self.kinds[rows], self.scale)

    def scaled(self, factor: float) -> "GapErrors":
        return GapErrors(self.gaps, self.kinds, self.scale * factor)

    def sd(self, channels: int) -> Array:
        """Return the standard deviation of each filled value, and zero for the others."""
        result = np.zeros((len(self.kinds), channels))
        for kind, gap in enumerate(self.gaps):
            result[np.ix_(np.flatnonzero(self.kinds == kind), gap.channels)] = gap.sd * self.scale
        return result

    def times(self, vectors: Array) -> Array:
        """Multiply (rows or 1, vectors, channels) by each row's covariance of imputation errors."""
        result = np.zeros((len(self.kinds), *vectors.shape[1:]))
        for gap, rows, own in self._parts(vectors):
            part = own[:, :, gap.channels]
            cells = np.ix_(rows, np.arange(vectors.shape[1]), gap.channels)
            result[cells] = part @ gap.factors @ gap.factors.T + part * gap.variance
        return result * self.scale**2

    def variance_of(self, gains: Array) -> Array:
        result = np.zeros((len(self.kinds), gains.shape[1]))
        for gap, rows, part in self._parts(gains):
            result[rows] = gap.added_variance(part)
        return result * self.scale**2

    def _parts(self, vectors: Array) -> list[tuple[Gap, Array, Array]]:
        """List each gap, with its rows and their vectors."""
        parts = []
        for kind in np.unique(self.kinds[self.kinds >= 0]).tolist():
            gap, rows = self.gaps[kind], np.flatnonzero(self.kinds == kind)
            own = vectors if len(vectors) == 1 or len(rows) == len(vectors) else vectors[rows]
            parts.append((gap, rows, own))
        return parts
