"""The error covariance of each measurement in a batch, in structured form."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, take_rows, unrepeated
from .._exceptions import SigmaspecError
from .gaps import GapErrors
from .jacobian import Jacobian
from .precision import DensePrecision, LowRankPrecision, Precision

# A reading whose variance is this many times its channel's median is left out of the typical
# errors, since so large a stated error marks a bad reading. The figure is a judgement.
_BAD_VALUE = 100.0**2


@dataclass(frozen=True, eq=False)
class Propagated:
    """The exact covariance after a step: ``J source J.T + Σ F F.T + gaps``, for ``F`` in ``added``.

    It is kept in these parts, since the product would be a dense matrix for each spectrum.
    """

    source: "Covariance"
    jacobian: Jacobian
    added: tuple[Array, ...] = ()
    gaps: GapErrors | None = None

    def take(self, rows: Array) -> "Propagated":
        added = tuple(take_rows(factors, rows) for factors in self.added)
        gaps = self.gaps and self.gaps.take(rows)
        return Propagated(self.source.take(rows), self.jacobian.take(rows), added, gaps)

    def scaled(self, factor: float) -> "Propagated":
        added = tuple(factors * factor for factors in self.added)
        gaps = self.gaps and self.gaps.scaled(factor)
        return Propagated(self.source.scaled(factor), self.jacobian, added, gaps)

    def times(self, vectors: Array) -> Array:
        result = self.jacobian.forward(self.source._times(self.jacobian.backward(vectors)))
        if self.gaps:
            result = result + self.gaps.times(vectors)
        return sum((vectors @ factors @ factors.mT for factors in self.added), start=result)

    def variance_parts(self, gains: Array) -> tuple[Array, Array | float]:
        source = self.source
        filled: Array | float = 0.0
        white = source._exact is None and source.factors is None and source.dense is None
        total = self.jacobian._variance_of(gains, source.variance) if white else None
        if total is None:
            total, filled = source.variance_parts(self.jacobian.backward(gains))
        if self.gaps:
            added = self.gaps.variance_of(gains)
            total, filled = total + added, filled + added
        terms = (np.sum((gains @ factors) ** 2, axis=2) for factors in self.added)
        return sum(terms, start=total), filled


@dataclass(frozen=True, eq=False)
class Covariance:
    """The errors of a batch: ``diag(variance) + factors @ factors.T + dense`` for each measurement.

    A first axis of length one is shared by all measurements. The channels of a matrix
    measurement are its cells, row by row.

    Parameters
    ----------
    variance : array of shape (n_samples or 1, n_channels)
        The variance of the independent errors.
    factors : array of shape (n_samples or 1, n_channels, n_sources), optional
        What one standard deviation of each correlated source adds, such as a baseline.
    dense : array of shape (n_samples or 1, n_channels, n_channels), optional
        Any further covariance.

    Notes
    -----
    After ``through``, those fields are only the weights of a projection. They leave out the
    correlation that a filter brings, because weighting by it would undo the filter.
    ``variance_of`` and ``to_dense`` stay exact.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec import Covariance
    >>> white = Covariance.from_sd([1, 2], np.zeros((5, 2)))
    >>> white.with_factors(np.ones((2, 1))).to_dense().tolist()
    [[[2.0, 1.0], [1.0, 5.0]]]
    """

    variance: Array
    factors: Array | None = None
    dense: Array | None = None
    # After a step or an imputation: the exact errors, of which the fields above are the weights.
    _exact: Propagated | None = None
    # The share of each measurement's channels that were measured, where the rest were filled in.
    _measured: Array | None = None

    @classmethod
    def from_sd(cls, sd: ArrayLike, values: Array) -> Self:
        """Return independent errors, from ``sd`` shaped like ``values``, one row, or a scalar."""
        if isinstance(sd, str):
            raise SigmaspecError(f"sd is the text {sd!r}; give a number, or a list of them")
        sd = np.asarray(sd, dtype=float)
        if sd.shape not in (values.shape, values.shape[1:], (1, *values.shape[1:]), ()):
            raise SigmaspecError(
                f"sd has shape {sd.shape}; give it the shape of the data, {values.shape}, "
                f"or of one measurement, {values.shape[1:]}"
            )
        if sd.ndim < values.ndim:
            sd = np.broadcast_to(sd, (1, *values.shape[1:]))
        variance = np.square(sd)
        if sd.size and not (sd.min() > 0 and variance.min() > 0 and variance.max() < np.inf):
            usable = (sd > 0) & (variance > 0) & (variance < np.inf)
            if (bad := np.argwhere(~usable & np.isfinite(values))).size:
                row, *cell = (int(i) for i in bad[0])
                raise SigmaspecError(
                    f"sd of row {row}, channel {cell} is not a positive finite number; "
                    "correct it, or mark the value as missing with NaN"
                )
            # Only missing values have an unusable sd. They get the mean variance of their row.
            cells = tuple(range(1, sd.ndim))
            variance = np.where(usable, variance, 0)
            typical = variance.sum(cells, keepdims=True) / usable.sum(cells, keepdims=True).clip(1)
            variance = np.where(usable, variance, np.where(typical > 0, typical, 1))
        return cls(variance.reshape(len(sd), int(np.prod(sd.shape[1:]))))

    @property
    def shared(self) -> bool:
        """Whether every measurement has the same weights."""
        parts = (self.variance, self.factors, self.dense)
        return all(len(part) == 1 for part in parts if part is not None)

    def precision(self, observed: Array) -> Precision:
        """Return the inverse over the ``observed`` (measurements, channels) of each measurement."""
        if self.dense is None:
            return LowRankPrecision(self.variance, self.factors, observed)
        return DensePrecision(self._weighting().to_dense(), observed)

    def take(self, rows: Array) -> "Covariance":
        """Return the covariances of some of the measurements."""
        return Covariance(
            take_rows(self.variance, rows),
            None if self.factors is None else take_rows(self.factors, rows),
            None if self.dense is None else take_rows(self.dense, rows),
            self._exact and self._exact.take(rows),
            None if self._measured is None else self._measured[rows],
        )

    def scaled(self, factor: float) -> "Covariance":
        """Return the covariance of errors ``factor`` times as large."""
        exact = self._exact and self._exact.scaled(factor)
        return replace(
            self._rows_scaled(np.array([factor])), _exact=exact, _measured=self._measured
        )

    def separated(self) -> "tuple[Covariance, Array] | None":
        """If the rows' covariances are multiples of the first, return that and each multiple."""
        return self._separated

    def with_factors(self, factors: Array) -> "Covariance":
        """Add independent sources of error, (channels, rank), that all measurements share."""
        joined = factors[None]
        if self.factors is not None:
            joined = np.broadcast_to(joined, (len(self.factors), *factors.shape))
            joined = np.concatenate([self.factors, joined], axis=2)
        exact = self._exact
        if exact is not None:
            exact = replace(exact, added=(*exact.added, factors[None]))
        return replace(self, factors=joined, _exact=exact)

    def through(self, jacobian: Jacobian) -> "Covariance":
        """Return the covariance of the output of a step, given the step's derivative."""
        factors = None if self.factors is None else jacobian.forward(self.factors.mT).mT
        variance, dense = self.variance, None
        if self.dense is not None:
            dense = jacobian.forward(jacobian.forward(self.dense).mT)
            # A step may make a dense covariance singular; the floor keeps weights finite.
            variance = variance + 1e-3 * np.diagonal(self.dense, axis1=1, axis2=2)
        exact = Propagated(self, jacobian)
        return Covariance(jacobian.variance(variance), factors, dense, exact, self._measured)

    def diagonal(self) -> Array:
        """Return the variance of each channel, (measurements, channels), as it is weighted."""
        total = self.variance
        if self.factors is not None:
            total = total + np.sum(self.factors**2, axis=2)
        if self.dense is not None:
            total = total + np.diagonal(self.dense, axis1=1, axis2=2)
        return total

    def typical(self) -> "Covariance":
        """Return one covariance for new measurements: the shared one, or else the mean."""
        variance = self.variance.mean(axis=0)
        wide = np.flatnonzero(self.variance.max(axis=0) > _BAD_VALUE * self.variance.min(axis=0))
        part = self.variance[:, wide]
        variance[wide] = part.mean(axis=0, where=part <= _BAD_VALUE * np.median(part, axis=0))
        factors, dense = self.factors, self.dense
        if factors is not None and len(factors) > 1:
            factors, rest = _mean_factors(factors)
            variance += rest
        if dense is not None and len(dense) > 1:
            dense = dense.mean(axis=0, keepdims=True)
        return Covariance(variance[None], factors, dense)

    def variance_of(self, gains: Array) -> Array:
        """Return the variance of ``g @ x`` for each ``g`` of (measurements, outputs, channels)."""
        return self.variance_parts(gains)[0]

    def variance_parts(self, gains: Array) -> tuple[Array, Array | float]:
        """Return ``variance_of(gains)``, and the part of it that comes from imputed values."""
        rows, gains = len(gains), unrepeated(gains)
        filled: Array | float = 0.0
        if self._exact:
            total, filled = self._exact.variance_parts(gains)
        elif self.factors is not None or self.dense is not None:
            total = np.sum(gains * self._times(gains), axis=2)
        elif len(gains) == 1:
            total = self.variance @ gains[0].T ** 2
        else:
            total = (gains**2 @ self.variance[:, :, None])[:, :, 0]
        return total.repeat(rows, axis=0) if len(total) < rows else total, filled

    def to_dense(self) -> Array:
        """Return the covariances as (measurements, channels, channels)."""
        return self._times(np.eye(self.variance.shape[1])[None])

    @cached_property
    def _separated(self) -> "tuple[Covariance, Array] | None":
        first = self._weighting().take(np.zeros(1, dtype=int))
        if self.shared:
            return first, np.ones(1)
        if self.dense is not None or not np.all(first.variance > 0):
            return None
        # The last row is tried alone first, which rules out most batches at little cost.
        for rows in (self.variance[-1:], self.variance):
            scale = (relative := rows / first.variance)[:, 0]
            if not np.all((np.ptp(relative, axis=1) <= 1e-12 * scale) & (scale > 0)):
                return None
        if self.factors is not None and first.factors is not None:
            departure = self.factors / np.sqrt(scale)[:, None, None] - first.factors
            if np.abs(departure).max(initial=0) > 1e-12 * np.abs(first.factors).max(initial=0):
                return None
        return first, scale

    def _selected(self, channels: Array) -> "Covariance":
        """Return the covariance of some ``channels``, (measurements or 1, ...), of each one.

        Independent errors keep their subclass, which may tie the variance to the signal (Poisson).
        """
        places = channels.reshape(len(channels), -1)
        variance = np.take_along_axis(self.variance, places, axis=1)
        factors, dense = self.factors, self.dense
        if factors is None and dense is None and self._exact is None:
            return replace(self, variance=variance)
        if factors is not None:
            factors = np.take_along_axis(factors, places[..., None], axis=1)
        if dense is not None:
            dense = np.take_along_axis(dense, places[..., None], axis=1)
            dense = np.take_along_axis(dense, places[:, None], axis=2)
        return Covariance(variance, factors, dense)

    def _rows_scaled(self, factors: Array) -> "Covariance":
        """Multiply each row's standard deviations by its factor. ``_exact`` is dropped."""
        return Covariance(
            self.variance * factors[:, None] ** 2,
            None if self.factors is None else self.factors * factors[:, None, None],
            None if self.dense is None else self.dense * factors[:, None, None] ** 2,
        )

    @property
    def _mixed(self) -> bool:
        """Whether the exact errors have correlations that the weights leave out."""
        if (exact := self._exact) is None:
            return False
        return bool(exact.added or exact.gaps or exact.jacobian._mixes or exact.source._mixed)

    def _gaps_only(self) -> "Covariance | None":
        """Return the part of the errors that comes from filled values, if there is any."""
        exact = self._exact
        if exact is None or self._measured is None:
            return None
        source = exact.source._gaps_only()
        source = source or Covariance(np.zeros((1, exact.source.variance.shape[1])))
        return replace(self, _exact=replace(exact, source=source, added=()))

    def _with_gaps(self, errors: GapErrors) -> "Covariance":
        """Add the errors of filled values."""
        exact = Propagated(self, Jacobian(), gaps=errors)
        lost = np.array([*(len(gap.channels) for gap in errors.gaps), 0])[errors.kinds]
        measured = 1 - lost / self.variance.shape[1]
        return Covariance(self.variance, self.factors, self.dense, exact, measured)

    def _redundancy(self) -> float:
        """Return how many neighbouring channels a filter has made act as one.

        That is the sum of a channel's squared correlations with all, as a median over 25 channels.
        """
        if self._exact is None or self.factors is not None or self.dense is not None:
            return 1.0
        first, channels = self.take(np.zeros(1, dtype=int)), self.variance.shape[1]
        probed = np.linspace(0, channels - 1, 25).astype(int)
        rows = first._times((probed[:, None] == np.arange(channels))[None] * 1.0)[0]
        squares = rows**2 / first.variance / first.variance[0, probed, None]
        return max(float(np.median(squares.sum(axis=1))), 1.0)

    def _weighting(self) -> "Covariance":
        """Return the covariance that weights a projection, without the exact errors."""
        return Covariance(self.variance, self.factors, self.dense)

    def _times(self, vectors: Array) -> Array:
        """Multiply (measurements or 1, vectors, channels) by each measurement's covariance."""
        if self._exact:
            return self._exact.times(vectors)
        result = vectors * self.variance[:, None, :]
        if self.factors is not None:
            result = result + vectors @ self.factors @ self.factors.mT
        if self.dense is not None:
            result = result + vectors @ self.dense
        return result


def _mean_factors(factors: Array) -> tuple[Array, Array]:
    """Return shared factors for the mean of the rows' covariances, and the variance left over."""
    # The counts of rows and of factors only bound the time: dropped factors go to the variance.
    some = factors[:: len(factors) // 100 + 1]
    stacked = np.hstack(list(some)) / np.sqrt(len(some))
    left, singular, _ = np.linalg.svd(stacked, full_matrices=False)
    kept = min(np.count_nonzero(singular > 1e-6 * singular[0]), 2 * factors.shape[2] + 10)
    scaled = left * singular
    return scaled[None, :, : max(kept, 1)], np.sum(scaled[:, max(kept, 1) :] ** 2, axis=1)
