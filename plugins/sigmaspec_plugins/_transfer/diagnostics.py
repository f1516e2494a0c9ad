"""Where a second instrument's spectrum stands, on its own channels and whatever predicts it.

A transfer may map a contaminant out of sight, so T², Q and the imputation of gaps come from the
calibration's subspace as that instrument would see it. What the standards show beyond that
subspace is a correlated error.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import chdtri, fdtri

from sigmaspec import Array, Covariance, Evaluation, Placement, Subspace, noise_edge

from .pairs import Pairs

# Standards are extreme samples, whose Q scatters up to this much more than a fresh spectrum's.
_USUAL_DISPERSION = 2.5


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
    def fit(cls, pairs: Pairs, errors: Array, confidence: float) -> Self:
        """``errors`` holds the standard deviation of each of the secondary's readings."""
        sd = pairs.grid.secondary_sd
        if not pairs.grid.overlaps:
            noise, rank = Covariance(sd[None] ** 2), min(pairs.population.rank, len(pairs) - 2)
            subspace = Subspace.fit(pairs.secondary, noise, rank, confidence=confidence)
            return cls(subspace, sd, np.empty((len(sd), 0)), 0, np.empty(0), np.empty(0), 0)
        whole, held_out = cls._span(pairs), []
        # Errors that the factors lack move the small components' scores, which T² must allow.
        excess = np.zeros(len(whole.centre))
        for fold, test in pairs.folds:
            part = cls._span(fold)
            placed, rank = part.place(pairs.secondary[test], errors[test]), len(part.centre)
            held_out.append(part._level(placed))
            wrong = placed.projection.scores - fold.population.scores(pairs.primary[test])[:, :rank]
            expected = np.diagonal(placed.projection.covariance, axis1=1, axis2=2)
            excess[:rank] += np.sum(wrong**2 - expected, axis=0) / len(pairs)
        subspace = whole.subspace.with_limits(held_out, confidence, len(pairs) - 1, max_leftover=0)
        assert subspace.residuals is not None
        residuals = replace(subspace.residuals, loading_error=np.zeros(len(sd)))
        if residuals.dispersion < _USUAL_DISPERSION:
            residuals = replace(residuals, dispersion=1.0)
        spread = np.diag(1 + excess.clip(0))
        subspace = replace(subspace, residuals=residuals, score_covariance=spread)
        return replace(whole, subspace=subspace)

    @classmethod
    def _span(cls, pairs: Pairs) -> Self:
        population, response, sd = pairs.population, pairs.response, pairs.grid.secondary_sd
        rank = max(min(population.rank, int(pairs.grid.shared.sum()) - 1), 1)
        samples, free = len(population.spectra), len(pairs) - 1
        loadings = response(population.factors[:, :rank].T).T
        scores = population.scores(pairs.primary)[:, :rank]
        differences = pairs.secondary - scores @ loadings.T
        offset, centre = differences.mean(axis=0), scores.mean(axis=0)
        subspace = Subspace(offset, loadings, np.zeros(rank), np.eye(rank), samples)

        # Drift has known shapes, which unlike the standards' own are free of noise.
        drift, rest = response.drift(pairs.secondary, sd), (differences - offset) / sd
        amounts = rest @ drift
        rest -= amounts @ drift.T
        mixes, noise = _components(rest)
        size = np.sum(amounts**2, axis=0) - 2 * free * noise
        factors = np.c_[rest.T @ mixes, drift[:, size > 0] * np.sqrt(size[size > 0])]
        factors *= sd[:, None] / np.sqrt(free)
        # The differences carry the loadings' noise too, beside the second instrument's own.
        residuals = response(population.spectra - population.denoised(population.spectra, rank))
        share = np.mean((residuals / sd) ** 2) * samples / (samples - 1)
        share /= max(samples - 1 - rank, 1)
        own = max(noise - share * np.sum((scores - centre) ** 2) / free, noise / 4)
        tilt = mixes.T @ scores / np.sqrt(free)
        return cls(subspace, sd, factors, len(pairs), centre, tilt, share / own)

    @cached_property
    def noise_level(self) -> float:
        """The variance of the residuals, as a multiple of that of ``sd``, if it is more."""
        residuals = self.subspace.residuals
        return 1 + float(np.mean(residuals.misfit / self.sd**2)) if residuals else 1

    def to_state(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def place(self, X: Array, sd: Array | None = None) -> Placement:
        noise = Covariance(self.sd[None] ** 2) if sd is None else Covariance.from_sd(sd, X)
        if self.factors.size:
            noise = noise.with_factors(self.factors)
        return self.subspace.place(X, noise)

    def evaluation(self, placed: Placement, values: Array, sd: Array) -> Evaluation:
        result = placed.evaluation(values, sd)
        if self.standards:
            inflation = self._inflation(placed)
            result.q_limit = result.q_limit * inflation
            if result.imputed_sd is not None:
                result.imputed_sd *= np.sqrt(inflation)[:, None]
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

    def _level(self, placed: Placement) -> Placement:
        """Place held-out standards again, scaled so that their Q is free of that inflation."""
        offset, root = self.subspace.offset, np.sqrt(self._inflation(placed))
        placed = self.subspace.place(offset + (placed.X - offset) / root[:, None], placed.noise)
        return replace(placed, leverage=np.zeros(len(root)))


def _components(differences: Array) -> tuple[Array, float]:
    """Return the mixes of centred rows that stand above white noise, and the variance left."""
    rows, channels = differences.shape
    left, singular, _ = np.linalg.svd(differences, full_matrices=False)
    power = singular[: rows - 1] ** 2
    # Either estimate of the noise is too high if the differences are rough, or fill every row.
    rough = np.sum(np.diff(differences, 2) ** 2) / (6 * (rows - 1) * max(channels - 2, 1))
    least = power[-1] / max(np.sqrt(channels) - np.sqrt(rows - 1), 1) ** 2
    kept = int(np.sum(power > noise_edge(rows - 1, channels, min(rough, least)) ** 2))
    return left[:, :kept], max(power[min(kept, len(power) - 1) :].mean() / channels, 1e-12)
