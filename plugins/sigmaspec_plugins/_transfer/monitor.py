"""Where a second instrument's spectrum stands, on its own channels and whatever predicts it.

A transfer may map a contaminant out of sight, so T², Q and the imputation of gaps come from the
calibration's subspace as that instrument would see it. What the standards show beyond that
subspace is a correlated error.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import fdtri

from sigmaspec import Array, Covariance, Evaluation, Placement, Subspace

from .pairs import Pairs


@dataclass(frozen=True, eq=False)
class Monitor:
    """``factors``, (channels, rank), are learned from as many ``standards``, with their noise."""

    subspace: Subspace
    factors: Array
    standards: int
    sd: Array

    @classmethod
    def fit(cls, pairs: Pairs, folds: list[tuple[Pairs, Array]], confidence: float) -> Self:
        sd = pairs.grid.secondary_sd
        if not pairs.grid.overlaps:
            noise, rank = Covariance(sd[None] ** 2), min(pairs.population.rank, len(pairs) - 2)
            subspace = Subspace.fit(pairs.secondary, noise, rank, confidence=confidence)
            return cls(subspace, np.empty((len(sd), 0)), len(pairs), sd)
        held_out = [cls._span(fold)._levelled(pairs.secondary[test]) for fold, test in folds]
        whole = cls._span(pairs)
        limits = whole.subspace.with_limits(held_out, confidence, len(pairs) - 1, max_leftover=0)
        return replace(whole, subspace=limits)

    @classmethod
    def _span(cls, pairs: Pairs) -> Self:
        population, response = pairs.population, pairs.response
        rank = max(min(population.rank, int(pairs.grid.shared.sum()) - 1), 1)
        differences = pairs.secondary - response(population.denoised(pairs.primary, rank))
        offset = response(population.mean[None])[0] + differences.mean(axis=0)
        loadings, triangle = np.linalg.qr(response(population.factors[:, :rank].T).T)
        covariance, samples = triangle @ triangle.T, len(population.spectra)
        subspace = Subspace(offset, loadings, np.zeros(rank), covariance, samples)
        factors = (differences - differences.mean(axis=0)).T / np.sqrt(len(pairs) - 1)
        return cls(subspace, factors, len(pairs), pairs.grid.secondary_sd)

    def place(self, X: Array, sd: Array | None = None) -> Placement:
        noise = Covariance(self.sd[None] ** 2) if sd is None else Covariance.from_sd(sd, X)
        return self.subspace.place(
            X, noise.with_factors(self.factors) if self.factors.size else noise
        )

    def evaluation(self, placed: Placement, values: Array, sd: Array) -> Evaluation:
        result = placed.evaluation(values, sd)
        result.q_limit = result.q_limit * self._inflation(placed)
        return result

    def _inflation(self, placed: Placement) -> Array:
        """Return how much the standards' noise, which the fit brings along, adds to each Q."""
        if not self.factors.size:
            return np.ones(len(placed.X))
        amounts = np.sum((placed.projection.weighted @ self.factors) ** 2, axis=1)
        # A wild spectrum must not widen its own limit.
        free = self.standards - 1
        return 1 + 1 / self.standards + np.minimum(amounts / free, fdtri(free, 3, 0.9))

    def _levelled(self, X: Array) -> Placement:
        """Place held-out standards, scaled so that their Q is free of that inflation."""
        placed, offset = self.place(X), self.subspace.offset
        scaled = offset + (X - offset) / np.sqrt(self._inflation(placed))[:, None]
        return replace(self.place(scaled), leverage=placed.leverage)
