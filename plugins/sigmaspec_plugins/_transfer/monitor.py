"""Where a second instrument's spectrum stands, on its own channels and whatever predicts it.

A transfer may map a contaminant out of sight, so T², Q and the imputation of gaps come from the
calibration's subspace as that instrument would see it. What the standards show beyond that
subspace is a correlated error.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import chdtri, fdtri

from sigmaspec import Array, Covariance, Evaluation, Placement, Subspace

from .pairs import Pairs

# Removed shapes get an error this many times the noise, which leaves them free.
_FREE = 1e4


@dataclass(frozen=True, eq=False)
class Monitor:
    """A subspace, and errors of ``sd`` and ``factors``, (channels, terms), around it.

    The leading factors are mixes of the ``standards``. With amounts ``u`` of them, a spectrum is
    compared with a mix that has the scores ``centre + u @ tilt``. The further its own scores are
    from those, the more of the loadings' noise is in its Q: ``loading_error`` times the square.
    """

    subspace: Subspace
    sd: Array
    factors: Array
    standards: int
    centre: Array
    tilt: Array
    loading_error: float

    @classmethod
    def fit(cls, pairs: Pairs, ignored: Array, confidence: float) -> Self:
        """``ignored`` holds shapes on the primary's axis, in rows, that are no sign of a fault."""
        sd = pairs.grid.secondary_sd
        if not pairs.grid.overlaps:
            noise, rank = Covariance(sd[None] ** 2), min(pairs.population.rank, len(pairs) - 2)
            subspace = Subspace.fit(pairs.secondary, noise, rank, confidence=confidence)
            return cls(subspace, sd, np.empty((len(sd), 0)), 0, np.empty(0), np.empty(0), 0)
        held_out = [
            cls._span(fold, ignored)._level(pairs.secondary[test]) for fold, test in pairs.folds
        ]
        whole = cls._span(pairs, ignored)
        subspace = whole.subspace.with_limits(held_out, confidence, len(pairs) - 1, max_leftover=0)
        assert subspace.residuals is not None
        residuals = replace(subspace.residuals, loading_error=np.zeros(len(sd)))
        return replace(whole, subspace=replace(subspace, residuals=residuals))

    @classmethod
    def _span(cls, pairs: Pairs, ignored: Array) -> Self:
        population, response, sd = pairs.population, pairs.response, pairs.grid.secondary_sd
        rank = max(min(population.rank, int(pairs.grid.shared.sum()) - 1), 1)
        samples, free = len(population.spectra), len(pairs) - 1
        loadings = response(population.factors[:, :rank].T).T
        scores = population.scores(pairs.primary)[:, :rank]
        differences = pairs.secondary - scores @ loadings.T
        offset, centre = differences.mean(axis=0), scores.mean(axis=0)
        subspace = Subspace(offset, loadings, np.zeros(rank), np.eye(rank), samples)

        mixes, noise = _components((differences - offset) / sd)
        factors = (differences - offset).T @ mixes / np.sqrt(free)
        shapes = response(ignored).T
        shapes *= _FREE / np.sqrt(np.mean((shapes / sd[:, None]) ** 2, axis=0))
        # The differences carry the loadings' noise too, beside the second instrument's own.
        residuals = response(population.spectra - population.denoised(population.spectra, rank))
        share = (
            np.mean((residuals / sd) ** 2) * samples / (samples - 1) / max(samples - 1 - rank, 1)
        )
        own = max(noise - share * np.sum((scores - centre) ** 2) / free, noise / 4)
        tilt = mixes.T @ scores / np.sqrt(free)
        return cls(subspace, sd, np.c_[factors, shapes], len(pairs), centre, tilt, share / own)

    def place(self, X: Array, sd: Array | None = None) -> Placement:
        noise = Covariance(self.sd[None] ** 2) if sd is None else Covariance.from_sd(sd, X)
        if self.factors.size:
            noise = noise.with_factors(self.factors)
        return self.subspace.place(X, noise)

    def evaluation(self, placed: Placement, values: Array, sd: Array) -> Evaluation:
        result = placed.evaluation(values, sd)
        if self.standards:
            result.q_limit = result.q_limit * self._inflation(placed)
        return result

    def _inflation(self, placed: Placement) -> Array:
        """Return the factor by which the noise of the standards and the loadings raises each Q."""
        terms, free = len(self.tilt), self.standards - 1
        amounts = placed.projection.weighted @ self.factors[:, :terms]
        distance = placed.projection.scores - self.centre - amounts @ self.tilt
        # A wild spectrum must not widen its own limit.
        most = terms * fdtri(max(terms, 1), max(free - terms, 3), 0.99)
        mixing = np.sum(amounts**2, axis=1).clip(max=most) / free
        leverage = np.sum(distance**2, axis=1).clip(max=2 * chdtri(len(self.centre), 0.01))
        return 1 + 1 / self.standards + mixing + self.loading_error * leverage

    def _level(self, X: Array) -> Placement:
        """Place held-out standards, scaled so that their Q is free of that inflation."""
        offset, inflation = self.subspace.offset, self._inflation(self.place(X))
        placed = self.place(offset + (X - offset) / np.sqrt(inflation)[:, None])
        return replace(placed, leverage=np.zeros(len(X)))


def _components(differences: Array) -> tuple[Array, float]:
    """Return the mixes of centred rows that stand above white noise, and the variance left."""
    rows, channels = differences.shape
    left, singular, _ = np.linalg.svd(differences, full_matrices=False)
    power = singular[: rows - 1] ** 2
    # Either estimate of the noise is too high if the differences are rough, or fill every row.
    rough = np.sum(np.diff(differences, 2) ** 2) / (6 * (rows - 1) * max(channels - 2, 1))
    least = power[-1] / max(np.sqrt(channels) - np.sqrt(rows - 1), 1) ** 2
    edge = min(rough, least) * (np.sqrt(channels) + np.sqrt(rows - 1)) ** 2
    kept = int(np.sum(power > 2 * edge))
    return left[:, :kept], max(power[min(kept, len(power) - 1) :].mean() / channels, 1e-12)
