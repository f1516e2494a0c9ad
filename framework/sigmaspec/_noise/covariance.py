"""The error covariance of each measurement in a batch, in structured form."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, take_rows
from .._exceptions import SigmaspecError
from .jacobian import Jacobian
from .precision import DensePrecision, LowRankPrecision, Precision


@dataclass(frozen=True, eq=False)
class Propagated:
    """``J source J.T``, plus ``F F.T`` for each ``F`` of ``added``, left unmultiplied."""

    source: "Covariance"
    jacobian: Jacobian
    added: tuple[Array, ...] = ()

    def take(self, rows: Array) -> "Propagated":
        added = tuple(take_rows(factors, rows) for factors in self.added)
        return Propagated(self.source.take(rows), self.jacobian.take(rows), added)

    def scaled(self, factor: float) -> "Propagated":
        added = tuple(factors * factor for factors in self.added)
        return Propagated(self.source.scaled(factor), self.jacobian, added)

    def times(self, vectors: Array) -> Array:
        result = self.jacobian.forward(self.source._times(self.jacobian.backward(vectors)))
        return sum((vectors @ factors @ factors.mT for factors in self.added), start=result)


@dataclass(frozen=True, eq=False)
class Covariance:
    """``diag(variance) + factors @ factors.T + dense`` for each measurement of a batch.

    ``variance`` is (measurements, channels), ``factors`` is (measurements, channels, rank) and
    ``dense`` is (measurements, channels, channels). A first axis of length one is shared by all
    measurements. The channels of a matrix measurement are its cells, row by row.

    After ``through``, those fields are only the weights of a projection. They leave out the
    correlation that a filter brings, because weighting by it would undo the filter.
    ``variance_of`` and ``to_dense`` stay exact.
    """

    variance: Array
    factors: Array | None = None
    dense: Array | None = None
    _exact: Propagated | None = None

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
        )

    def scaled(self, factor: float) -> "Covariance":
        """Return the covariance of errors ``factor`` times as large."""
        return Covariance(
            self.variance * factor**2,
            None if self.factors is None else self.factors * factor,
            None if self.dense is None else self.dense * factor**2,
            self._exact and self._exact.scaled(factor),
        )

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
        return Covariance(jacobian.variance(variance), factors, dense, Propagated(self, jacobian))

    def diagonal(self) -> Array:
        """Return the variance of each channel, (measurements, channels), as it is weighted."""
        total = self.variance
        if self.factors is not None:
            total = total + np.sum(self.factors**2, axis=2)
        if self.dense is not None:
            total = total + np.diagonal(self.dense, axis1=1, axis2=2)
        return total

    def typical(self) -> "Covariance":
        """Return one covariance for new measurements: the shared one, or the mean variances."""
        if self.shared:
            return Covariance(self.variance, self.factors, self.dense)
        variance = self.diagonal()
        mean = variance.mean(axis=0)
        # An sd a hundred times the usual marks a bad value, and says nothing of its channel.
        wide = np.flatnonzero(variance.max(axis=0) > 1e4 * variance.min(axis=0))
        part = variance[:, wide]
        mean[wide] = part.mean(axis=0, where=part <= 1e4 * np.median(part, axis=0))
        return Covariance(mean[None])

    def variance_of(self, gains: Array) -> Array:
        """Return the variance of ``g @ x`` for each ``g`` of (measurements, outputs, channels)."""
        return np.sum(gains * self._times(gains), axis=2)

    def to_dense(self) -> Array:
        """Return the covariances as (measurements, channels, channels)."""
        return self._times(np.eye(self.variance.shape[1])[None])

    def _redundancy(self) -> float:
        """Sum the squared correlations of a typical channel that the weights leave out."""
        if self._exact is None or self.factors is not None or self.dense is not None:
            return 1.0
        first, channels = self.take(np.zeros(1, dtype=int)), self.variance.shape[1]
        probed = np.linspace(0, channels - 1, 25).astype(int)
        rows = first._times((probed[:, None] == np.arange(channels))[None] * 1.0)[0]
        squares = rows**2 / first.variance / first.variance[0, probed, None]
        return max(float(np.median(squares.sum(axis=1))), 1.0)

    def _weighting(self) -> "Covariance":
        return replace(self, _exact=None)

    def _times(self, vectors: Array) -> Array:
        if self._exact:
            return self._exact.times(vectors)
        result = vectors * self.variance[:, None, :]
        if self.factors is not None:
            result = result + vectors @ self.factors @ self.factors.mT
        if self.dense is not None:
            result = result + vectors @ self.dense
        return result
