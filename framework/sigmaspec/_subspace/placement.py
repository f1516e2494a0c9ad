"""Spectra projected onto a subspace: their T² and Q, and their imputed channels, with errors.

A missing channel with the row ``l`` of the loadings is imputed as ``offset + l t`` from the scores
``t``. If ``C`` is the scores' error covariance, the variance of that value is ``l C l'`` (Andrews
1997, eq. 6.10), plus the channel's own noise and what the subspace doesn't describe of it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Array
from .._data.evaluation import Evaluation
from .._noise.covariance import Covariance, Propagated
from .._noise.jacobian import Jacobian
from .projection import Projection, project

# A bias below this share of a score's distance from the mean isn't worth a second projection.
# Halved or doubled, it changes nothing in benchmarks.constants.
_SMALL_BIAS = 1e-3


@dataclass(frozen=True, eq=False)
class Placement:
    """A batch of spectra, projected onto a subspace by ``Subspace.place``.

    Attributes
    ----------
    subspace : Subspace
        Where they were placed.
    X : array of shape (n_samples, n_channels)
        The spectra, NaN where missing.
    noise : Covariance
        Their errors.
    projection : Projection
        Their scores, residuals and Q.
    t2 : array of shape (n_samples,)
        Hotelling's T².
    leverage : array of shape (n_samples,)
        Their leverage in a regression on the scores.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec import Covariance, Subspace
    >>> from sigmaspec.testing import simulated_dataset
    >>> X = simulated_dataset().spectra.values
    >>> noise = Covariance.from_sd(0.002, X)
    >>> gapped = np.where(np.arange(60) == 30, np.nan, X[:1])
    >>> placed = Subspace.fit(X, noise).place(gapped, noise)
    >>> bool(abs(placed.filled()[0, 30] - X[0, 30]) < 0.01)
    True
    """

    subspace: Any
    X: Array
    noise: Covariance
    projection: Projection
    _residual_to_score_gain: Array
    t2: Array
    leverage: Array

    def noise_variance(self, directions: Array) -> Array:
        """Return the variance that the stated errors give ``scores @ directions``."""
        return self.noise_variance_parts(directions)[0]

    def noise_variance_parts(self, directions: Array) -> tuple[Array, Array | float]:
        """Return ``noise_variance``, and the part of it that is from values filled in earlier."""
        if self.noise._exact:
            return self.noise.variance_parts(self.projection.gains(directions))
        variance = np.sum(self.projection.covariance @ directions * directions, axis=1)
        return np.broadcast_to(variance, (len(self.X), directions.shape[1])), 0.0

    def leak_variance(self, directions: Array) -> Array:
        """Return the variance that the subspace's own errors give ``scores @ directions``.

        With gaps or uneven weights, the minor components that the subspace leaves out are no longer
        orthogonal to its loadings, and so leak into the scores.
        """
        variance = np.sum((self._residual_to_score_gain.mT @ directions) ** 2, axis=1)
        if self._shrinkage is not None:
            variance = variance + np.sum((self._shrinkage.mT @ directions) ** 2, axis=1)
        return variance

    @cached_property
    def _shrinkage(self) -> Array | None:
        """Factors, (spectra, loadings, rank), of the covariance of the bias that gaps give scores.

        Loadings carry the calibration's noise. Where the channels that are left hold little signal,
        that noise shrinks the scores towards their mean (regression dilution).
        """
        projection, subspace = self.projection, self.subspace
        if subspace.residuals is None or not projection._missing_indices.size:
            return None
        rank, total = len(subspace.score_mean), subspace.loadings.shape[1]
        error = subspace.residuals.loading_error / max(subspace.samples - 1, 1)
        # ``pull @ (t - mean)`` is the bias of the scores ``t``. Complete spectra have some too,
        # which a regression on them has absorbed, so only the ``extra`` part counts.
        pull = (projection.precision.weights @ error)[:, None, None] * projection.covariance
        pull = np.broadcast_to(pull, (len(self.X), total, total))
        rough = np.diagonal(pull, axis1=1, axis2=2)[:, :rank]
        matters = (rough > _SMALL_BIAS * np.diag(subspace.score_covariance)).any(axis=1)
        gapped = projection._channel_counts < len(error)
        if not len(rows := np.flatnonzero(matters & projection.determined & gapped)):
            return None
        noise = self.noise.take(rows)
        complete = np.zeros((1 if noise.shared else len(rows), len(error)))
        whole = project(complete, noise, subspace.loadings)
        extra = pull[rows] - (whole.precision.weights @ error)[:, None, None] * whole.covariance
        root = np.linalg.cholesky(subspace.score_covariance + whole.covariance[:, :rank, :rank])
        factors = np.zeros((len(self.X), total, rank))
        factors[rows] = np.linalg.solve(root, extra[:, :rank]).mT
        return factors

    def filled(self) -> Array:
        """Return the spectra, with what each missing channel would most likely have read."""
        projection, noise = self.projection, self.noise
        fitted = projection.scores @ projection.loadings.T
        fitted += self.subspace.offset
        if noise.factors is not None or noise.dense is not None:
            fitted += noise._weighting()._times(projection.weighted[:, None, :])[:, 0]
        filled = np.array(self.X, dtype=float, order="C")
        filled.put(projection._missing_indices, fitted.take(projection._missing_indices))
        return filled

    def completed(self) -> tuple[Array, Covariance]:
        """Return the filled spectra and their errors, for a step that needs every channel."""
        projection, residuals = self.projection, self.subspace.residuals
        if not projection._missing_indices.size:
            return self.X, self.noise
        gaps, loadings = ~projection.observed[:, :, None], projection.loadings
        jacobian = Jacobian(
            left=gaps * loadings, right=projection.gains(np.eye(loadings.shape[1])).mT
        )
        source, added = self.noise, []
        if residuals:
            source = replace(source, variance=source.variance + gaps[:, :, 0] * residuals.misfit)
            added = [gaps * (residuals.minor_components - loadings @ self._residual_to_score_gain)]
        if self._shrinkage is not None:
            added.append(gaps * (loadings @ self._shrinkage))
        return self.filled(), replace(self.noise, _exact=Propagated(source, jacobian, tuple(added)))

    def evaluation(self, values: Array, sd: Array, inflation: Array | float = 1.0) -> Evaluation:
        """Return values and their standard deviations, with this placement's diagnostics.

        ``inflation`` is the factor by which each spectrum's residual variance is expected to
        exceed that of the held-out spectra. The limit of Q and the imputed errors follow it.
        """
        projection, subspace = self.projection, self.subspace
        result = Evaluation(values, sd, t2=self.t2.copy(), q=projection.q.copy())
        result.contributions = projection.residuals * projection.weighted
        rank, channels = len(subspace.score_mean), self.X.shape[1]
        if subspace.residuals:
            result.t2_limit, q_limit = subspace._limits(self)
            result.q_limit = inflation * q_limit
        if projection._missing_indices.size:
            result.imputed = self.filled()
            result.imputed_sd = self._imputed_sd() * np.sqrt(np.reshape(inflation, (-1, 1)))
        elif self.noise._exact and (gaps := self.noise._exact.gaps):
            result.imputed, result.imputed_sd = self.X.copy(), gaps.sd(channels)
        measured = self._measured_channels
        # If gaps leave only as many channels as components, any spectrum fits, and Q is blind.
        spare = measured - projection.loadings.shape[1]
        result.outlier = (spare == 0) & (measured < channels)
        for row in np.flatnonzero(~projection.determined | (spare < 0)).tolist():
            left = f"{measured[row]} of {channels}"
            result.reject(row, f"too few channels are left ({left}) to fix {rank} components")
        return result

    @property
    def _measured_channels(self) -> Array:
        counts, share = self.projection._channel_counts, self.noise._measured
        return counts if share is None else np.rint(counts * share).astype(int)

    def _imputed_sd(self) -> Array:
        """Andrews's (1997) eq. 6.10, plus the noise and the misfit of the missing reading."""
        projection, residuals = self.projection, self.subspace.residuals
        basis, covariance = projection.loadings, projection.covariance
        gain, variance = self._residual_to_score_gain, self.noise.diagonal()
        if self._shrinkage is not None:
            covariance = covariance + self._shrinkage @ self._shrinkage.mT
        precision, rank = projection.precision, basis.shape[1]
        if (shared := precision.given_scores(basis)) is not None:
            # The measured channels reveal much of a correlated error, such as a baseline. So its
            # amounts join the scores, and only the independent noise is left in ``variance``.
            factors, slopes, unknown = shared
            lever = np.concatenate([np.tile(np.eye(rank), (len(slopes), 1, 1)), -slopes], axis=1)
            covariance, gain = lever @ covariance @ lever.mT, lever @ gain
            covariance[:, rank:, rank:] += unknown
            basis, variance = np.hstack([basis, factors]), self.noise.variance
        if residuals:
            size = residuals.minor_components.shape[1]
            basis = np.hstack([basis, residuals.minor_components])
            lever = np.concatenate([gain, np.tile(-np.eye(size), (len(gain), 1, 1))], axis=1)
            margin = (0, size)
            covariance = lever @ lever.mT + np.pad(covariance, ((0, 0), margin, margin))
            variance = variance + residuals.misfit
        if len(covariance) > basis.shape[1]:
            i, j = np.triu_indices(basis.shape[1])
            total = covariance[:, i, j] * np.where(i == j, 1, 2) @ (basis.T[i] * basis.T[j])
        else:
            total = np.sum(basis @ covariance * basis, axis=2)
        gaps, sd = projection._missing_indices, np.zeros(self.X.shape)
        # ``gaps`` are flat indices. Modulo its size, they also index a row shared by all spectra.
        squares = total.take(gaps % total.size).clip(0) + variance.take(gaps % variance.size)
        sd.put(gaps, np.sqrt(squares))
        return sd
