"""Errors estimated from repeated measurements of the same samples.

The deviations from each sample's mean are fitted by factor analysis, as ``diag(sd²) + F' F``. The
sources ``F`` are the principal components that stand above the noise, as in probabilistic PCA
(Tipping and Bishop 1999). ``pooling`` steadies the variances.
"""

from dataclasses import dataclass
from numbers import Integral
from typing import Self

import numpy as np
from scipy.sparse import csr_array
from sklearn.utils.extmath import randomized_svd
from sklearn.utils.validation import check_is_fitted

from sigmaspec import Array, Covariance, ErrorModel, SigmaspecError, noise_edge

from .pooling import channel_variances, shrunk, signal_law

_POOLINGS = ("channel", "group", "signal")
# The most sources that are found automatically, which bounds the time. More can be asked for by
# number.
_MAX_AUTO_RANK = 10


class ReplicateError(ErrorModel):
    """Errors from the scatter of replicates. However few they are, the result is invertible.

    Each channel's variance is shrunk towards its neighbours', by as much as the data support. A
    channel whose replicates agree exactly takes its neighbours' variance.

    Parameters
    ----------
    pooling : {"channel", "group", "signal"}, default="channel"
        Which values share a variance: those of a channel, those of a channel in one group of
        replicates, or those of equal signal.
    rank : int or "auto", default="auto"
        The number of correlated sources of error, such as a shifting baseline. By default, as
        many as stand above the noise, up to 10.

    Attributes
    ----------
    sd_ : array of shape (n_channels,)
        The standard deviation of each channel's independent error.
    factors_ : array of shape (n_sources, n_channels)
        The spectrum that one standard deviation of each correlated source adds.
    proportional_ : float
        With ``pooling="signal"``, this share of the signal adds to ``sd_`` in quadrature.
    dof_ : int
        The degrees of freedom: the measurements less the groups.

    References
    ----------
    Andrews (1997, chapter 5) for errors from replicates; Smyth (2004) for the shrinkage; Tipping
    and Bishop (1999) for the sources.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec_plugins import ReplicateError
    >>> X = np.random.default_rng(0).normal(1, 0.1, (40, 50))
    >>> errors = ReplicateError().fit(X, groups=np.arange(40) // 2)
    >>> bool(np.allclose(errors.sd_, 0.1, rtol=0.2))
    True
    """

    def __init__(self, pooling: str = "channel", rank: int | str = "auto") -> None:
        self.pooling = pooling
        self.rank = rank

    def fit(self, X: Array, groups: Array | None = None) -> Self:
        if self.pooling not in _POOLINGS:
            known = ", ".join(_POOLINGS)
            raise SigmaspecError(f"pooling is {self.pooling!r}; choose from: {known}")
        replicates = _Replicates(X, groups)
        scatter = self._scatter(replicates)
        variance, self.factors_, self.proportional_ = scatter.variance, scatter.factors, 0.0
        if self.pooling == "signal":
            constant, self.proportional_ = signal_law(
                scatter.squares, scatter.dof, replicates.means
            )
            variance = np.full(len(variance), constant**2)
        self.sd_, self.dof_ = np.sqrt(variance), replicates.dof
        return self

    @property
    def optimism(self) -> float:
        """The replicates' degrees of freedom, over those that are left once the sources are fitted.

        The fitted sources absorb some of the replicates' independent noise. Being estimates, they
        also miss about as much of a new spectrum's errors, so its variances are multiplied by this.
        """
        return self.dof_ / (self.dof_ - len(self.factors_))

    def covariance(self, X: Array) -> Covariance:
        check_is_fitted(self)
        return self._pooled(X, np.sqrt(self.optimism))

    def calibration_covariance(self, X: Array, groups: Array | None = None) -> Covariance:
        if self.pooling == "channel":
            return self._pooled(X)
        replicates = _Replicates(X, groups)
        if self.pooling == "signal":
            # Variances come from each group's mean, or a reading that is low by chance would get
            # more weight.
            return self._pooled(replicates.means[replicates.labels])
        scatter = self._scatter(replicates)
        variance = shrunk(scatter.squares, scatter.dof, scatter.by_group())
        return self._with_factors(Covariance(variance[replicates.labels]))

    def _pooled(self, X: Array, widening: float = 1.0) -> Covariance:
        cells = X.reshape(len(X), -1)
        if cells.shape[1] != len(self.sd_):
            raise SigmaspecError(
                f"the replicates had {len(self.sd_)} channels, but the data have {cells.shape[1]}; "
                "estimate the errors on the same axis"
            )
        sd = np.hypot(self.sd_, self.proportional_ * cells) if self.proportional_ else self.sd_
        return self._with_factors(Covariance.from_sd(widening * sd, cells))

    def _with_factors(self, independent: Covariance) -> Covariance:
        return independent.with_factors(self.factors_.T) if len(self.factors_) else independent

    def _scatter(self, replicates: "_Replicates") -> "_Scatter":
        # The sources may take half of the replicates' degrees of freedom and a third of the
        # channels'. The rest is needed to estimate the variances.
        most = min(replicates.dof // 2, replicates.noisy.sum() // 3)
        if self.rank != "auto" and not (
            isinstance(self.rank, Integral) and 0 <= int(self.rank) <= most
        ):
            raise SigmaspecError(
                f"the error model's rank is {self.rank!r}; these replicates allow auto, or a whole "
                f"number from 0 to {most}"
            )
        scatter, filled = replicates.independent(), None
        for rank in range(min(most, _MAX_AUTO_RANK) if self.rank == "auto" else int(self.rank)):
            if self.rank == "auto" and not replicates.correlated(scatter):
                break
            scatter, filled = replicates.factored(scatter, rank + 1, filled)
        return scatter


@dataclass(frozen=True, eq=False)
class _Scatter:
    """The ``residuals`` that ``factors`` leave, and their ``squares``, (groups, channels)."""

    factors: Array
    residuals: Array
    squares: Array
    dof: Array
    variance: Array

    def by_group(self) -> Array:
        """Return the channels' variances, scaled to each group's own level of noise."""
        squares, dof = self.squares @ (1 / self.variance), self.dof.sum(axis=1)
        return np.outer(shrunk(squares, dof, np.ones(len(dof))), self.variance)


class _Replicates:
    """Measurements in groups, and the ways to split their deviations from the groups' means."""

    def __init__(self, X: Array, groups: Array | None) -> None:
        if groups is None:
            raise SigmaspecError(
                "errors can't be estimated until the replicates are named; pass --replicates "
                "COLUMN, or groups in Python"
            )
        self.values = np.asarray(X, dtype=float).reshape(len(X), -1)
        self.labels = np.unique(groups, return_inverse=True)[1]
        if self.labels.shape != (len(X),):
            raise SigmaspecError(f"there are {self.labels.size} group labels for {len(X)} samples")
        self._members = csr_array((np.ones(len(X)), (self.labels, np.arange(len(X)))))
        self._observed = np.isfinite(self.values)
        self._count = self._members @ self._observed
        self._dof = (self._count - 1).clip(0)
        self.dof = int(self._dof.sum(axis=0).max())
        if not self.dof:
            raise SigmaspecError(
                "no sample was measured twice, so there are no replicates to estimate errors "
                "from; give replicates the same label, or state the errors"
            )
        self.means = np.where(self._count > 0, self._means(self.values), np.nan)
        self._deviations = self._centred(self.values)
        # Equal readings differ from their mean by rounding, which must not pass for noise.
        self._deviations[np.abs(self._deviations) <= 1e-13 * np.abs(self.values)] = 0
        self.noisy = self._deviations.any(axis=0)

    def independent(self) -> _Scatter:
        return self._split(np.empty((0, self.values.shape[1])), self._deviations, 1.0)

    def correlated(self, scatter: _Scatter) -> bool:
        """Say whether the residuals hold a component above the noise."""
        # One noisy group would pass for a source, so each is scaled to the same size.
        scaled = scatter.residuals / np.sqrt(scatter.by_group()[self.labels])
        largest = _leading(scaled, 1)[1][0] ** 2
        rows, channels = (count - len(scatter.factors) for count in (self.dof, self.noisy.sum()))
        rest = (np.sum(scaled**2) - largest) / ((rows - 1) * (channels - 1))
        return bool(largest > noise_edge(rows, channels, rest) ** 2)

    def factored(self, scatter: _Scatter, rank: int, start: Array | None) -> tuple[_Scatter, Array]:
        """Fit ``rank`` sources and the variances in turn, filling any gaps from the sources.

        Also return the filled deviations, as the ``start`` for the next rank. Gaps that started
        from zero again would stand out beside a large source, and be fitted as a source themselves.
        """
        filled = self._deviations if start is None or self._observed.all() else start
        # The variances get only three rounds: with more, a source drifts towards a few channels,
        # and a single gap would then change the whole model. Gaps settle more slowly, so they are
        # refilled seven times in each round.
        for _ in range(3):
            sd = np.sqrt(scatter.variance)
            for _ in range(1 if self._observed.all() else 7):
                left, size, right = _leading(filled / sd, rank)
                common = left * size @ right * sd
                residuals = self._centred(self._deviations - common) * self.noisy
                filled = common + residuals
            # Noise adds its own sum of squares to each singular value's, which is taken off.
            signal = size**2 - np.sum(residuals**2 / scatter.variance) / (self.dof - rank)
            factors = np.sqrt(signal.clip(0) / self.dof)[:, None] * right * sd
            # A source that sits on one channel must leave it some degrees of freedom.
            free = (1 - np.sum(right**2, axis=0)).clip(0.1) * (1 - rank / self.dof)
            scatter = self._split(factors, residuals, free)
        return scatter, filled

    def _split(self, factors: Array, residuals: Array, free: Array | float) -> _Scatter:
        """``free`` is the share of each channel's degrees of freedom that the factors leave."""
        squares, dof = self._members @ residuals**2, self._dof * free
        if not squares.sum() > 1e-20 * np.sum(self._deviations**2):
            raise SigmaspecError(
                "the replicates show no independent noise; check that they are separate "
                "measurements and not copies, or state the errors"
            )
        variance = channel_variances(squares.sum(axis=0), dof.sum(axis=0))
        return _Scatter(factors, residuals, squares, dof, variance)

    def _means(self, values: Array) -> Array:
        return self._members @ np.where(self._observed, values, 0) / self._count.clip(1)

    def _centred(self, values: Array) -> Array:
        return np.where(self._observed, values - self._means(values)[self.labels], 0)


def _leading(matrix: Array, rank: int) -> tuple[Array, Array, Array]:
    """Return the first singular triplets; at random for a large matrix, which is quicker."""
    if min(matrix.shape) > 100:
        return randomized_svd(matrix, rank, random_state=0)
    left, size, right = np.linalg.svd(matrix, full_matrices=False)
    return left[:, :rank], size[:rank], right[:rank]
