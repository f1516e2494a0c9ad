"""The space that in-control spectra occupy, with the limits of Hotelling's T² and of Q.

A spectrum is ``offset + loadings @ scores + residual``. ``projection.py`` finds the scores,
``hotelling_t2.py`` judges them, and ``q_residuals.py`` judges the residual. Both limits are set
from spectra that were held out of the fit, since the fitted ones lie closer than new ones will.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._arrays import Array, take_rows
from .._data.folds import calibration_folds, hold_out
from .._exceptions import SigmaspecError
from .._noise.covariance import Covariance
from .hotelling_t2 import hotelling_t2, score_distribution, t2_limit, tail_covariance
from .imputer import check_channels, mostly_measured
from .pca import fill_gaps, principal_components, signal_rank
from .placement import Placement
from .projection import Projection, project
from .q_residuals import HeldOutResiduals, ResidualModel
from .tails import gross_outliers, tail_factor

# The two limits share the risk of a false alarm, 1 - confidence (Bonferroni). Any split keeps that
# total. Q gets this part, which is a judgement: most faults show in Q.
_Q_SHARE = 0.75


@dataclass(frozen=True, eq=False)
class Subspace:
    """``offset + loadings @ scores``, with the spread of the calibration's scores and residuals.

    It imputes gaps, and judges spectra by Hotelling's T² and by Q. Make one with ``fit``, or with
    ``span`` and ``with_limits`` from loadings of your own.

    Attributes
    ----------
    offset : array of shape (n_channels,)
        The spectrum at zero scores.
    loadings : array of shape (n_channels, n_loadings)
        Columns beyond the rank are nuisances, such as a baseline, that T² ignores.
    score_mean : array of shape (rank,)
        The calibration's mean scores.
    score_covariance : array of shape (rank, rank)
        Their covariance, free of noise.
    samples : int
        The spectra that it was fitted to.
    confidence : float, default=0.99
        The share of in-control spectra that are within both limits.
    residuals : object or None
        What held-out residuals looked like. Without it there are no limits.
    replication : float, default=1.0
        The number of spectra that the calibration has of each sample.
    t2_tail : float, default=1.0
        The factor by which held-out spectra widened the limit of T² for normal scores.
    tail_covariance : array of shape (rank, rank), optional
        What T² adds to the scores' covariance, where they have heavy tails.

    Examples
    --------
    >>> from sigmaspec import Covariance, Subspace
    >>> from sigmaspec.testing import simulated_dataset
    >>> X = simulated_dataset().spectra.values
    >>> noise = Covariance.from_sd(0.002, X)
    >>> placed = Subspace.fit(X, noise, rank=3).place(X[:2] + [[0], [0.05]], noise)
    >>> placed.evaluation(placed.projection.scores, placed.projection.scores * 0).status
    ['ok', 'outlier']
    """

    offset: Array
    loadings: Array
    score_mean: Array
    score_covariance: Array
    samples: int
    confidence: float = 0.99
    residuals: ResidualModel | None = None
    replication: float = 1.0
    t2_tail: float = 1.0
    tail_covariance: Array | None = None

    @classmethod
    def fit(
        cls,
        X: Array,
        noise: Covariance,
        rank: int | None = None,
        groups: Array | None = None,
        confidence: float = 0.99,
        *,
        blocks: bool = False,
    ) -> "Subspace":
        """Fit a PCA with its limits. Without a ``rank``, keep what stands above the noise.

        ``groups`` label the rows to hold out together. With ``blocks`` they are those of
        ``validation_blocks``, and the limits are for a new batch.
        """
        check_channels(X)
        filled, usable = fill_gaps(X, noise), mostly_measured(np.isfinite(X))
        wanted, typical = rank or signal_rank(filled[usable], noise), noise.typical()

        def span(rows: Array) -> "Subspace":
            rows = rows[usable[rows]] if usable[rows].any() else rows
            most = max(min(wanted, len(rows) - 1), 1)
            mean, loadings, _ = principal_components(filled[rows], typical, most)
            return cls.span(project(X[rows], noise.take(rows), loadings, mean), mean)

        held_out = hold_out(
            lambda train, test: span(train).place(X[test], noise.take(test)),
            calibration_folds(len(X), groups),
        )
        return span(np.arange(len(X))).with_limits(held_out, confidence, blocks=blocks)

    @classmethod
    def span(cls, calibration: Projection, offset: Array, nuisances: int = 0) -> Self:
        """Describe a fitted subspace, as yet without limits, from its calibration spectra."""
        rank = calibration.loadings.shape[1] - nuisances
        rows = np.flatnonzero(~calibration.vague)
        if not len(rows):
            raise SigmaspecError(
                f"no calibration spectrum has the channels to fix {rank} components; use fewer"
            )
        errors = take_rows(calibration.covariance, rows)[:, :rank, :rank]
        # The scores' errors are subtracted from their covariance. Where the residuals show that
        # they are overstated, they are scaled down first, or signal would be subtracted too.
        free = np.sum(calibration._channel_counts[rows] - rank - nuisances)
        free *= 1 - (rank + 1) / len(rows)
        shown = min(calibration.q[rows].sum() / free, 1) if free > 0 else 1
        mean, covariance = score_distribution(calibration.scores[rows, :rank], shown * errors)
        centred = calibration.scores[rows, :rank] - mean
        tails = tail_covariance(centred, hotelling_t2(centred, covariance + errors))
        return cls(offset, calibration.loadings, mean, covariance, len(rows), tail_covariance=tails)

    def with_limits(
        self,
        held_out: Sequence[Placement],
        confidence: float = 0.99,
        dof: float | None = None,
        max_leftover: int = 6,
        *,
        blocks: bool = False,
    ) -> Self:
        """Set the limits from spectra that were each placed in a subspace fitted without them.

        Parameters
        ----------
        held_out : sequence of Placement
            One for each fold.
        confidence : float, default=0.99
            Together the limits flag ``1 - confidence`` of in-control spectra.
        dof : float, optional
            The number of independent residuals, by default the samples less the rank and one.
        max_leftover : int, default=6
            The most minor components of the residuals to keep apart from the noise.
        blocks : bool, default=False
            Whether each fold was a block of batches. The limit of Q is then for a new batch.
        """
        if not 0.5 < confidence < 1:
            raise SigmaspecError(f"confidence is {confidence}; give a fraction such as 0.99")
        dof = max(self.samples - len(self.score_mean) - 1 if dof is None else dof, 2)
        folds = [HeldOutResiduals(p.projection, p.leverage, p.noise._measured) for p in held_out]
        risk, redundancy = 1 - confidence, held_out[0].noise._redundancy()
        residuals = ResidualModel.estimate(
            folds, dof, max_leftover, redundancy, _Q_SHARE * risk, blocks
        )
        own = (1 - _Q_SHARE) * risk
        ratios = np.concatenate([p.t2 / p.subspace._normal_t2_limit(own) for p in held_out])
        ratios[np.concatenate([~p.projection.determined for p in held_out])] = np.nan
        gross = np.union1d(gross_outliers(ratios, own), residuals.outliers).astype(int)
        # Where T² has a heavy tail, its limit is the quantile for the whole risk. T²'s own share of
        # the risk would make it about 1.5 times as high, and hide a real shift of the product.
        return replace(
            self,
            residuals=replace(residuals, outliers=tuple(gross.tolist())),
            confidence=confidence,
            t2_tail=tail_factor(np.delete(ratios, gross), risk),
        )

    def place(self, X: Array, noise: Covariance) -> Placement:
        """Project spectra, NaN where missing, and measure how far each is from the calibration."""
        rank, total = len(self.score_mean), self.loadings.shape[1]
        probes = self.residuals.minor_components if self.residuals else None
        projection = project(X, noise, self.loadings, self.offset, probes)
        # With gaps or uneven weights, the minor components move the scores too.
        gain = projection.covariance @ projection.gram[:, :total, total:]
        spread = self.score_covariance + (projection.covariance + gain @ gain.mT)[:, :rank, :rank]
        centred = projection.scores[:, :rank] - self.score_mean
        t2 = hotelling_t2(centred, spread)
        leverage = 1 / self.samples + t2 / max(self.samples - 1, 1)
        if self.tail_covariance is not None:
            t2 = hotelling_t2(centred, spread + self.tail_covariance)
        return Placement(self, X, noise, projection, gain, t2, leverage)

    def _limits(self, placed: Placement) -> tuple[Array, Array]:
        """Return each spectrum's limit of T² and of Q."""
        assert self.residuals is not None
        risk, samples = 1 - self.confidence, self.samples
        t2 = t2_limit(len(self.score_mean), samples, self.replication, (1 - _Q_SHARE) * risk)
        # The tail factor is from held-out groups, so it already allows for replicates.
        widened = max(t2, self.t2_tail * self._normal_t2_limit((1 - _Q_SHARE) * risk))
        # Leverage widens Q's limit, but only up to that of a spectrum at the limit of T².
        leverage = np.minimum(placed.leverage, 1 / samples + t2 / max(samples - 1, 1))
        own = HeldOutResiduals(placed.projection, leverage, placed.noise._measured)
        restraint = self.residuals.restraint(placed.projection)
        return widened * restraint, self.residuals.limit(own, _Q_SHARE * risk) * restraint

    def _normal_t2_limit(self, risk: float) -> float:
        return t2_limit(len(self.score_mean), self.samples, 1, risk)
