"""What the residuals of fresh spectra look like, and hence the limit of Q."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import chdtri, ndtri, stdtrit

from .._arrays import Array, ratio
from .._data.evaluation import GROSS
from .._noise.edge import noise_edge
from .projection import Projection
from .q_limit import q_limit

_HeldOut = Sequence[tuple[Projection, Array]]


@dataclass(frozen=True, eq=False)
class ResidualModel:
    """The covariance of a fresh spectrum's residual, learned from held-out spectra.

    At leverage ``h`` a channel of stated variance ``v`` has the independent variance
    ``noise * v + misfit + h * loading_error``. The columns of ``leftover``, (channels, rank), are
    components too large to pass for noise, and grow as ``1 + h``. ``scale`` and ``dispersion``
    correct the mean and the variance of Q for what that picture misses. ``redundancy`` is the
    number of neighbouring channels that a filter has made into one. ``outliers`` are the places,
    among the held-out spectra, of those that it doesn't describe.
    """

    noise: Array
    misfit: Array
    loading_error: Array
    leftover: Array
    dof: float
    redundancy: float = 1.0
    scale: float = 1.0
    dispersion: float = 1.0
    outliers: tuple[int, ...] = ()

    @classmethod
    def estimate(
        cls, held_out: _HeldOut, dof: float, max_leftover: int, redundancy: float
    ) -> "ResidualModel":
        """Learn from projections, each with its leverages, onto models made without those rows.

        A few gross outliers are left out, or they would teach the limit to accept their like.
        """

        def without(rows: Array) -> "ResidualModel":
            kept = np.isin(np.arange(len(q)), rows, invert=True)
            return cls._estimate(held_out, kept, max(dof - len(rows), 2), max_leftover, redundancy)

        q = np.concatenate([p.q for p, _ in held_out])
        size = q / np.concatenate([p._count for p, _ in held_out]).clip(1)
        suspects = np.argsort(-size)[: len(q) // 10 if len(q) >= 15 and max_leftover else 0]
        suspects = suspects[size[suspects] > GROSS * np.median(size)]
        if len(suspects):
            trimmed, limits = without(suspects), []
            for p, leverage in held_out:
                gram = p.precision.gram(np.hstack([p.loadings, trimmed.leftover]))
                limits.append(trimmed.limit(replace(p, gram=gram), leverage.clip(max=1), 0.01))
            suspects = suspects[q[suspects] > GROSS * np.concatenate(limits)[suspects]]
        return replace(without(suspects), outliers=tuple(suspects.tolist()))

    @classmethod
    def _estimate(
        cls, held_out: _HeldOut, kept: Array, dof: float, max_leftover: int, redundancy: float
    ) -> Self:
        weights = np.vstack(
            [np.broadcast_to(p.precision.weights, p.weighted.shape) for p, _ in held_out]
        )[kept]
        leverage = np.concatenate([leverage for _, leverage in held_out])[kept, None]
        weighted = np.vstack([projection.weighted for projection, _ in held_out])[kept]
        count = np.count_nonzero(weights, axis=0)
        variance = ratio(count, weights.sum(axis=0), 0)
        standardised = ratio(weighted, np.sqrt(weights * (1 + leverage * variance * weights)), 0)

        channels, rank = held_out[0][0].loadings.shape
        if held_out[0][0].precision.dense:
            leftover, profile = np.empty((channels, 0)), np.ones(channels)
        else:
            leftover, profile = _split(standardised, count, dof, max_leftover, redundancy)
            profile *= channels / max(channels - rank, 1)
        misfit = (profile - 1).clip(0) * variance
        leftover = leftover * np.sqrt(variance)[:, None]
        model = cls(profile.clip(max=1), misfit, profile * variance, leftover, dof, redundancy)
        return model._corrected(held_out, kept)

    def limit(self, projection: Projection, leverage: Array, risk: float) -> Array:
        """Return the Q that each spectrum exceeds with probability ``risk``."""
        first, second, third = self._moments(projection, projection.gram, leverage)
        second, third = second * self.dispersion, third * self.dispersion**2
        terms = ratio(second**3, third**2, 1).clip(0.2, 1e6)
        excess = q_limit(first, second, third, terms * self.dof, 1 - risk) - first
        if self.dispersion > 1:
            excess *= stdtrit(self.dof, 1 - risk) / ndtri(1 - risk)
        return self.scale * (first + excess)

    def _moments(self, projection: Projection, gram: Array, leverage: Array) -> tuple[Array, ...]:
        """Return the sums of the first three powers of the weights of Q's chi-squares."""
        weights, rank = projection.precision.weights, projection.loadings.shape[1]
        count, (rows, channels) = projection._count, np.divmod(projection._gaps, len(self.noise))
        free = (count - rank).clip(0)
        misfit, loading_error = weights @ self.misfit, weights @ self.loading_error
        noise = self.noise.sum() - np.bincount(rows, self.noise[channels], len(count))
        level = ratio(noise + misfit + leverage * loading_error, count, 0)

        if not self.leftover.shape[1]:
            return tuple(free * level**k * self.redundancy ** (k - 1) for k in (1, 2, 3))
        cross = gram[:, :rank, rank:]
        leftover = gram[:, rank:, rank:] - cross.mT @ projection.covariance @ cross
        size = leftover.shape[-1]
        large = leftover * (1 + leverage)[:, None, None] + level[:, None, None] * np.eye(size)
        rest = (free - size).clip(0)
        moments = (
            rest * level + np.einsum("nii->n", large),
            rest * level**2 * self.redundancy + np.einsum("nij,nij->n", large, large),
            rest * level**3 * self.redundancy**2 + np.einsum("nij,nij->n", large @ large, large),
        )
        return tuple(moment * (free > 0) for moment in moments)

    def _corrected(self, held_out: _HeldOut, kept: Array) -> Self:
        grams = [p.precision.gram(np.hstack([p.loadings, self.leftover])) for p, _ in held_out]
        moments = [self._moments(p, gram, h) for (p, h), gram in zip(held_out, grams, strict=True)]
        first, second, third = np.hstack(moments)
        q, usable = np.concatenate([p.q for p, _ in held_out]), kept & (first > 0)
        if usable.sum() < 2 or not q[usable].any():
            return self
        q, first, second, third = q[usable], first[usable], second[usable], third[usable]
        scale = q.sum() / first.sum()
        dispersion = np.sum((q / scale - first) ** 2 / (2 * second)) / (len(q) - 1)
        # A variance from few skewed values is noisy, so it counts only if clearly too large.
        dof = len(q) / (1 + 6 * np.mean(third**2 / second**3))
        clear = dispersion > chdtri(dof, 0.1) / dof
        return replace(self, scale=float(scale), dispersion=float(dispersion) if clear else 1.0)


def _split(
    residuals: Array, count: Array, dof: float, max_leftover: int, redundancy: float
) -> tuple[Array, Array]:
    """Split residuals into components above the Marchenko-Pastur edge, and a variance a channel."""
    rows, channels = residuals.shape
    left, singular, right = np.linalg.svd(residuals, full_matrices=False)
    power, rank, bulk = singular**2, 0, 0.0
    while rank < min(max_leftover, dof // 3, channels // 3):
        rest = power[rank + 1 :].sum() / (dof - rank - 1)
        if power[rank] <= noise_edge(dof * redundancy, channels, rest / channels) ** 2:
            break
        rank, bulk = rank + 1, rest
    leftover = right[:rank].T * np.sqrt((power[:rank] - bulk) / rows)
    remainder = residuals - left[:, :rank] * singular[:rank] @ right[:rank]
    profile = ratio(np.sum(remainder**2, axis=0), count, 0) * dof / (dof - rank)
    # Shrink towards the mean by as much of the scatter as sampling alone explains.
    mean, scatter = profile[count > 0].mean(), profile[count > 0].var()
    chance = 2 * np.mean(profile[count > 0] ** 2) / (dof - rank + 2)
    kept = max(1 - chance / scatter, 0) if scatter > 0 else 0
    return leftover, np.where(count > 0, mean + kept * (profile - mean), mean)
