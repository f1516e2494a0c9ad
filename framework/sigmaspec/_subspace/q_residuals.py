"""What the residuals of fresh spectra look like, and hence the limit of Q.

``Q = r' W r``, for the residual ``r`` and the weights ``W``, is a weighted sum of chi-squares (Box
1954). The weights of that sum are the eigenvalues of ``W`` times the residual's covariance. They
differ between spectra, with their gaps, errors and leverage, so each spectrum gets its own limit:

1. ``_split`` divides the residuals of held-out spectra into a few minor components and a variance
   for each channel. These make the covariance of ``ResidualModel``.
2. ``_moments`` sums the first three powers of the eigenvalues, from which ``q_limit`` finds the
   quantile.
3. ``_corrected`` and ``tail_factor`` scale that limit by how the held-out spectra's own Q compare
   with it, since real residuals are neither normal nor of one size.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.special import chdtri, ndtri, stdtrit

from .._arrays import Array, ratio
from .._data.evaluation import GROSS
from .._noise.edge import noise_edge
from .._noise.precision import DensePrecision
from .projection import Projection
from .q_limit import q_limit
from .svd import truncated_svd
from .tails import MIN_SPECTRA, gross_outliers, tail_factor

# Stated errors excuse a spectrum's residuals up to this many times the variance of the noisiest
# calibration spectra. A spectrum that states more is judged as if it had their errors, so that a
# huge stated error can't make a foreign spectrum pass. Halved or doubled, it moves the false alarms
# by 0.3 percentage points in benchmarks.constants.
_MAX_WIDENING = 5.0**2


class HeldOutResiduals(NamedTuple):
    """Spectra as projected by a model that was made without them, with their ``leverage`` in it.

    ``measured`` is the share of each one's channels that wasn't filled in by an earlier step.
    """

    projection: Projection
    leverage: Array
    measured: Array | None


@dataclass(frozen=True, eq=False)
class ResidualModel:
    """The covariance of a fresh spectrum's residual, learned from held-out spectra.

    At leverage ``h`` a channel of stated variance ``v`` has the independent variance
    ``noise * v + misfit + h * loading_error``. The ``minor_components``, (channels, rank), are
    directions of the residuals that stand above the noise. Their variance grows as ``1 + h``.

    - ``dof`` is the degrees of freedom of these estimates.
    - ``redundancy`` is the number of neighbouring channels that a filter has made act as one.
    - ``scale``, ``dispersion`` and ``tail`` are factors on the mean, the variance and the limit of
      Q, for what that covariance misses.
    - ``outliers`` are the places of the held-out spectra that were left out as gross outliers.
    - ``usual`` is each channel's typical stated variance, and ``least_information`` is the
      ``_information`` that nineteen in twenty calibration spectra exceed.

    With ``new_batches``, the minor components are how held-out batches departed from the others.
    The final subspace has seen those batches, and so spans most of these directions. But the next
    batch will depart as far in new directions, so the subspace isn't projected out of them.
    """

    noise: Array
    misfit: Array
    loading_error: Array
    minor_components: Array
    dof: float
    redundancy: float = 1.0
    scale: float = 1.0
    dispersion: float = 1.0
    outliers: tuple[int, ...] = ()
    tail: float = 1.0
    usual: Array | None = None
    least_information: float = 1.0
    new_batches: bool = False

    @classmethod
    def estimate(
        cls,
        folds: Sequence[HeldOutResiduals],
        dof: float,
        max_components: int,
        redundancy: float,
        risk: float,
        blocks: bool,
    ) -> "ResidualModel":
        """Learn from every fold, for a limit that is exceeded with probability ``risk``.

        A few gross outliers are left out, since they would widen the limit until spectra like them
        passed. With ``blocks``, each fold is a block of batches.
        """

        def without(rows: Array) -> "ResidualModel":
            kept = np.isin(np.arange(len(q)), rows, invert=True)
            return cls._estimate(
                folds, kept, max(dof - len(rows), 2), max_components, redundancy, blocks
            )

        q = np.concatenate([fold.projection.q for fold in folds])
        size = q / np.concatenate([fold.projection._channel_counts for fold in folds]).clip(1)
        # Up to a tenth of the spectra are suspects, if their Q for each channel is far above the
        # median. A suspect is left out if it is also far beyond the limit that the others set.
        most = len(q) // 10 if len(q) >= MIN_SPECTRA and max_components else 0
        suspects = np.argsort(-size)[:most]
        suspects = suspects[size[suspects] > GROSS * np.median(size)]
        if len(suspects):
            gross = gross_outliers(without(suspects)._excess(folds, risk), risk)
            suspects = np.intersect1d(suspects, gross)
        model = without(suspects)
        tail = tail_factor(np.delete(model._excess(folds, risk), suspects), risk)
        return replace(model, outliers=tuple(suspects.tolist()), tail=tail)

    @classmethod
    def _estimate(
        cls,
        folds: Sequence[HeldOutResiduals],
        kept: Array,
        dof: float,
        max_components: int,
        redundancy: float,
        blocks: bool,
    ) -> Self:
        projections = [fold.projection for fold in folds]
        weights = np.vstack(
            [np.broadcast_to(p.precision.weights, p.weighted.shape) for p in projections]
        )[kept]
        leverage = np.concatenate([fold.leverage for fold in folds])[kept, None]
        weighted = np.vstack([projection.weighted for projection in projections])[kept]
        count = np.count_nonzero(weights, axis=0)
        variance = ratio(count, weights.sum(axis=0), 0)
        # Each residual over its expected standard deviation, which grows with the leverage.
        standardised = ratio(weighted, np.sqrt(weights * (1 + leverage * variance * weights)), 0)

        channels, rank = projections[0].loadings.shape
        if isinstance(projections[0].precision, DensePrecision):
            minor, profile = np.empty((channels, 0)), np.ones(channels)
        else:
            minor, profile = _split(standardised, count, dof, max_components, redundancy)
            profile *= channels / max(channels - rank, 1)
        if blocks:
            block = np.repeat(np.arange(len(folds)), [len(p.q) for p in projections])[kept]
            dof = _freedom_of_blocks(standardised, block, dof)
        information = _information(weights, np.count_nonzero(weights, axis=1), variance)
        model = cls(
            noise=profile.clip(max=1),
            misfit=(profile - 1).clip(0) * variance,
            loading_error=profile * variance,
            minor_components=minor * np.sqrt(variance)[:, None],
            dof=dof,
            redundancy=redundancy,
            usual=variance,
            least_information=float(np.quantile(information, 0.05)),
            new_batches=blocks,
        )
        return model._corrected(folds, kept)

    def limit(self, spectra: HeldOutResiduals, risk: float) -> Array:
        """Return the Q that each spectrum exceeds with probability ``risk``."""
        first, second, third = self._moments(spectra)
        second, third = second * self.dispersion, third * self.dispersion**2
        terms = ratio(second**3, third**2, 1).clip(0.2, 1e6)
        excess = q_limit(first, second, third, terms * self.dof, 1 - risk) - first
        if self.dispersion > 1:
            # The dispersion is itself an estimate, which Student's t allows for.
            excess *= stdtrit(self.dof, 1 - risk) / ndtri(1 - risk)
        return self.tail * self.scale * (first + excess)

    def restraint(self, projection: Projection) -> Array:
        """Return the factor on each spectrum's limits: 1, unless it states huge errors."""
        weights = projection.precision.weights
        information = _information(weights, projection._channel_counts, self._usual)
        known = self.least_information > 0 and self._usual.any()
        share = information / self.least_information if known else np.ones(1)
        return np.full(len(projection.q), np.where(share < 1 / _MAX_WIDENING, share, 1))

    @cached_property
    def _usual(self) -> Array:
        """``usual``, or the same variances from the other fields, since model format 1 lacks it."""
        if self.usual is not None:
            return self.usual
        return ratio(self.loading_error - self.misfit, self.noise, 0).clip(0)

    def _moments(self, spectra: HeldOutResiduals) -> tuple[Array, ...]:
        """Return the sums of the first three powers of the weights of Q's chi-squares."""
        projection, leverage, measured = spectra
        weights, rank = projection.precision.weights, projection.loadings.shape[1]
        count, free = projection._channel_counts, (projection._channel_counts - rank).clip(0)
        rows, channels = np.divmod(projection._missing_indices, len(self.noise))
        noise = self.noise.sum() - np.bincount(rows, self.noise[channels], len(count))
        # Values that an earlier step filled in have no noise, so only the measured share counts.
        independent = (noise + weights @ self.misfit) * (1 if measured is None else measured)
        level = ratio(independent + leverage * (weights @ self.loading_error), count, 0)

        if not (size := self.minor_components.shape[1]):
            return tuple(free * level**k * self.redundancy ** (k - 1) for k in (1, 2, 3))
        gram = projection.gram
        cross = gram[:, :rank, rank:]
        minor = gram[:, rank:, rank:]
        if not self.new_batches:
            minor = minor - cross.mT @ projection.covariance @ cross
        large = minor * (1 + leverage)[:, None, None] + level[:, None, None] * np.eye(size)
        rest = (free - size).clip(0)
        moments = (
            rest * level + np.einsum("nii->n", large),
            rest * level**2 * self.redundancy + np.einsum("nij,nij->n", large, large),
            rest * level**3 * self.redundancy**2 + np.einsum("nij,nij->n", large @ large, large),
        )
        return tuple(moment * (free > 0) for moment in moments)

    def _probed(self, fold: HeldOutResiduals) -> HeldOutResiduals:
        """Give a fold's Gram matrix the minor components, which weren't known when it was made."""
        projection = fold.projection
        gram = projection.precision.gram(np.hstack([projection.loadings, self.minor_components]))
        return fold._replace(projection=replace(projection, gram=gram))

    def _excess(self, folds: Sequence[HeldOutResiduals], risk: float) -> Array:
        """Return each held-out Q as a multiple of its limit."""
        bounded = (
            self._probed(fold._replace(leverage=fold.leverage.clip(max=1))) for fold in folds
        )
        return np.concatenate([fold.projection.q / self.limit(fold, risk) for fold in bounded])

    def _corrected(self, folds: Sequence[HeldOutResiduals], kept: Array) -> Self:
        """Set ``scale`` and ``dispersion``, so that the ``kept`` spectra's Q fit their moments."""
        first, second, third = np.hstack([self._moments(self._probed(fold)) for fold in folds])
        q, usable = np.concatenate([fold.projection.q for fold in folds]), kept & (first > 0)
        if usable.sum() < 2 or not q[usable].any():
            return self
        q, first, second, third = q[usable], first[usable], second[usable], third[usable]
        scale = q.sum() / first.sum()
        dispersion = np.sum((q / scale - first) ** 2 / (2 * second)) / (len(q) - 1)
        # The dispersion counts only if it exceeds 1 at the 10% level. Skewed values estimate a
        # variance less well than normal ones, which lowers its degrees of freedom.
        dof = len(q) / (1 + 6 * np.mean(third**2 / second**3))
        clear = dispersion > chdtri(dof, 0.1) / dof
        return replace(self, scale=float(scale), dispersion=float(dispersion) if clear else 1.0)


def _freedom_of_blocks(residuals: Array, block: Array, dof: float) -> float:
    """Return how many independent residuals the rows are worth, by Satterthwaite's (1946) rule.

    The part of the squared residuals that is in the blocks' means is seen once for each block.
    """
    means = [residuals[block == each].mean(axis=0) for each in np.unique(block)]
    sizes = np.unique(block, return_counts=True)[1]
    share = sizes @ np.sum(np.square(means), axis=1) / (np.vdot(residuals, residuals) or np.inf)
    return float(min(dof, 1 / (share**2 / len(sizes) + (1 - share) ** 2 / dof)))


def _information(weights: Array, measured: Array, usual: Array) -> Array:
    """Return the mean weight of each spectrum's measured channels, as a share of the usual weight.

    Each channel counts for at most 1, so that a few precise ones can't hide many noisy ones.
    """
    return ratio(np.minimum(weights, ratio(np.ones(1), usual, 0)) @ usual, measured, 0)


def _split(
    residuals: Array, count: Array, dof: float, max_components: int, redundancy: float
) -> tuple[Array, Array]:
    """Return the components of the residuals that exceed noise, and each channel's other variance.

    ``count`` is the number of spectra that measured each channel. At most a third of the degrees of
    freedom and of the channels go to components, so that the rest can show the noise.
    """
    rows, channels = residuals.shape
    left, singular, right = truncated_svd(residuals, max_components)
    power, total, rank, bulk = singular**2, np.vdot(residuals, residuals), 0, 0.0
    while rank < min(len(power), dof // 3, channels // 3):
        rest = max(total - power[: rank + 1].sum(), 0) / (dof - rank - 1)
        if power[rank] <= noise_edge(dof * redundancy, channels, rest / channels) ** 2:
            break
        rank, bulk = rank + 1, rest
    minor = right[:rank].T * np.sqrt((power[:rank] - bulk) / rows)
    remainder = residuals - left[:, :rank] * singular[:rank] @ right[:rank]
    profile = ratio(np.sum(remainder**2, axis=0), count, 0) * dof / (dof - rank)
    # The variances scatter between channels partly by chance. That part is shrunk away.
    mean, scatter = profile[count > 0].mean(), profile[count > 0].var()
    chance = 2 * np.mean(profile[count > 0] ** 2) / (dof - rank + 2)
    kept = max(1 - chance / scatter, 0) if scatter > 0 else 0
    return minor, np.where(count > 0, mean + kept * (profile - mean), mean)
