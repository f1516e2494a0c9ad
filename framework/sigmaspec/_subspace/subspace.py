"""The space that in-control spectra occupy, and where a new spectrum stands in relation to it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import fdtri

from .._arrays import Array
from .._data.evaluation import Evaluation
from .._data.folds import calibration_folds
from .._exceptions import SigmaspecError
from .._noise.covariance import Covariance, Propagated
from .._noise.jacobian import Jacobian
from .._noise.precision import LowRankPrecision
from .pca import principal_components, signal_rank
from .projection import Projection, project
from .q_residuals import ResidualModel

# The confidence is that of the verdict, so its risk is shared: Q sees most faults, and gets most.
_Q_SHARE = 0.75
# A bias below this share of a score's distance from the mean isn't worth a second projection.
_SMALL_BIAS = 1e-3


@dataclass(frozen=True, eq=False)
class Subspace:
    """``offset + loadings @ scores``, with the spread of the calibration's scores and residuals.

    ``loadings`` is (channels, rank). ``score_mean`` and ``score_covariance``, which is free of
    noise, describe its leading columns; any further ones are nuisances that T² ignores.
    ``replication`` is the number of spectra that the calibration has of each sample.
    """

    offset: Array
    loadings: Array
    score_mean: Array
    score_covariance: Array
    samples: int
    confidence: float = 0.99
    residuals: ResidualModel | None = None
    replication: float = 1.0

    @classmethod
    def fit(
        cls,
        X: Array,
        noise: Covariance,
        rank: int | None = None,
        groups: Array | None = None,
        confidence: float = 0.99,
    ) -> "Subspace":
        """Fit a PCA with its limits. Without a ``rank``, keep what stands above the noise."""
        for channel in np.flatnonzero(~np.isfinite(X).any(axis=0)):
            raise SigmaspecError(
                f"channel {channel} (counting from 0) is missing in every calibration spectrum, so "
                "it can't be imputed; leave it out first, with --preprocess range:exclude=[[A,B]]"
            )
        rank = rank or signal_rank(X, noise)

        def span(rows: Array) -> "Subspace":
            part = noise.take(rows)
            mean, loadings, _ = principal_components(
                X[rows], part, max(min(rank, len(rows) - 1), 1)
            )
            return cls.span(project(X[rows], part, loadings, mean), mean)

        folds = calibration_folds(len(X), groups)
        held_out = [span(train).place(X[test], noise.take(test)) for train, test in folds]
        return span(np.arange(len(X))).with_limits(held_out, confidence)

    @classmethod
    def span(cls, calibration: Projection, offset: Array, nuisances: int = 0) -> Self:
        """Describe a fitted subspace, as yet without limits, from its calibration spectra."""
        rank = calibration.loadings.shape[1] - nuisances
        rows = np.flatnonzero(~calibration.vague)
        if not len(rows):
            raise SigmaspecError(
                f"no calibration spectrum has the channels to fix {rank} components; use fewer"
            )
        scores = calibration.scores[rows, :rank]
        error = calibration.covariance[rows % len(calibration.covariance), :rank, :rank]
        centred = scores - scores.mean(axis=0)
        values, vectors = np.linalg.eigh(
            centred.T @ centred / max(len(rows) - 1, 1) - error.mean(axis=0)
        )
        covariance = vectors * values.clip(0) @ vectors.T
        return cls(offset, calibration.loadings, scores.mean(axis=0), covariance, len(rows))

    def with_limits(
        self,
        held_out: Sequence["Placement"],
        confidence: float = 0.99,
        dof: float | None = None,
        max_leftover: int = 6,
    ) -> Self:
        """Set the limits from spectra that were each placed in a subspace fitted without them.

        Together the limits flag ``1 - confidence`` of in-control spectra. ``dof`` is the number
        of independent residuals, by default the samples less the rank and one.
        """
        if not 0.5 < confidence < 1:
            raise SigmaspecError(f"confidence is {confidence}; give a fraction such as 0.99")
        dof = max(self.samples - len(self.score_mean) - 1 if dof is None else dof, 2)
        pairs = [(placement.projection, placement.leverage) for placement in held_out]
        residuals = ResidualModel.estimate(
            pairs, dof, max_leftover, held_out[0].noise._redundancy()
        )
        return replace(self, residuals=residuals, confidence=confidence)

    def place(self, X: Array, noise: Covariance) -> "Placement":
        """Project spectra, NaN where missing, and measure how far each is from the calibration."""
        rank, total = len(self.score_mean), self.loadings.shape[1]
        probes = self.residuals.leftover if self.residuals else None
        projection = project(X, noise, self.loadings, self.offset, probes)
        # With gaps or uneven weights, the leftover components leak into the scores.
        leak = projection.covariance @ projection.gram[:, :total, total:]
        spread = self.score_covariance + (projection.covariance + leak @ leak.mT)[:, :rank, :rank]
        centred = projection.scores[:, :rank] - self.score_mean
        if len(spread) == 1:
            solved = np.linalg.solve(spread[0], centred.T).T
        else:
            solved = np.linalg.solve(spread, centred[:, :, None])[:, :, 0]
        t2 = np.einsum("ij,ij->i", centred, solved)
        leverage = 1 / self.samples + t2 / max(self.samples - 1, 1)
        return Placement(self, X, noise, projection, leak, t2, leverage)


@dataclass(frozen=True, eq=False)
class Placement:
    """A batch of spectra, projected onto a ``Subspace``."""

    subspace: Subspace
    X: Array
    noise: Covariance
    projection: Projection
    _leak: Array
    t2: Array
    leverage: Array

    def noise_variance(self, directions: Array) -> Array:
        """Return the variance that the stated errors give ``scores @ directions``."""
        if self.noise._exact:
            return self.noise.variance_of(self.projection.gains(directions))
        variance = np.sum(self.projection.covariance @ directions * directions, axis=1)
        return np.broadcast_to(variance, (len(self.X), directions.shape[1]))

    def leak_variance(self, directions: Array) -> Array:
        """Return the variance that the subspace's own errors give ``scores @ directions``."""
        variance = np.sum((self._leak.mT @ directions) ** 2, axis=1)
        if self._shrinkage is not None:
            variance = variance + np.sum((self._shrinkage.mT @ directions) ** 2, axis=1)
        return variance

    @cached_property
    def _shrinkage(self) -> Array | None:
        """Factors of the bias towards the mean that gaps add to the scores.

        Loadings carry the calibration's noise. Where the channels left hold little signal, that
        noise passes for information, and pulls the scores in as errors in a regressor do.
        """
        projection, subspace = self.projection, self.subspace
        if subspace.residuals is None or not projection._gaps.size:
            return None
        rank, total = len(subspace.score_mean), subspace.loadings.shape[1]
        error = subspace.residuals.loading_error / max(subspace.samples - 1, 1)
        pull = (projection.precision.weights @ error)[:, None, None] * projection.covariance
        rough = np.diagonal(pull, axis1=1, axis2=2)[:, :rank]
        matters = (rough > _SMALL_BIAS * np.diag(subspace.score_covariance)).any(axis=1)
        rows = np.flatnonzero(matters & projection.determined & (projection._count < len(error)))
        if not len(rows):
            return None
        noise = self.noise.take(rows)
        whole = project(
            np.zeros((1 if noise.shared else len(rows), len(error))), noise, subspace.loadings
        )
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
        filled.put(projection._gaps, fitted.take(projection._gaps))
        return filled

    def completed(self) -> tuple[Array, Covariance]:
        """Return the filled spectra and their errors, for a step that needs every channel."""
        projection, residuals = self.projection, self.subspace.residuals
        if not projection._gaps.size:
            return self.X, self.noise
        gaps, loadings = ~projection.observed[:, :, None], projection.loadings
        jacobian = Jacobian(
            left=gaps * loadings, right=projection.gains(np.eye(loadings.shape[1])).mT
        )
        source, added = self.noise, []
        if residuals:
            source = replace(source, variance=source.variance + gaps[:, :, 0] * residuals.misfit)
            added = [gaps * (residuals.leftover - loadings @ self._leak)]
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
        rank, samples = len(subspace.score_mean), subspace.samples
        if subspace.residuals:
            distinct = samples / subspace.replication
            risk, dof = 1 - subspace.confidence, max(distinct - rank, 1)
            limit = rank * (distinct + 1) * (samples - 1) / (samples * dof)
            limit *= fdtri(rank, dof, 1 - (1 - _Q_SHARE) * risk)
            # A wild spectrum must not widen its own limit.
            leverage = np.minimum(self.leverage, 1 / samples + limit / max(samples - 1, 1))
            result.t2_limit[:] = limit
            result.q_limit = inflation * subspace.residuals.limit(
                projection, leverage, _Q_SHARE * risk
            )
        if projection._gaps.size:
            result.imputed = self.filled()
            result.imputed_sd = self._imputed_sd() * np.sqrt(np.reshape(inflation, (-1, 1)))
        for row in np.flatnonzero(~projection.determined).tolist():
            left = f"{projection._count[row]} of {self.X.shape[1]}"
            result.reject(row, f"too few channels are left ({left}) to fix {rank} components")
        return result

    def _imputed_sd(self) -> Array:
        """Andrews's (1997) eq. 6.10, plus the noise and the misfit of the missing reading."""
        projection, residuals = self.projection, self.subspace.residuals
        basis, covariance, leak = projection.loadings, projection.covariance, self._leak
        variance = self.noise.diagonal()
        if self._shrinkage is not None:
            covariance = covariance + self._shrinkage @ self._shrinkage.mT
        precision, rank = projection.precision, basis.shape[1]
        if isinstance(precision, LowRankPrecision) and (shared := precision.given_scores(basis)):
            # The channels left reveal much of the errors that they share with the gaps.
            factors, slopes, unknown = shared
            lever = np.concatenate([np.tile(np.eye(rank), (len(slopes), 1, 1)), -slopes], axis=1)
            covariance, leak = lever @ covariance @ lever.mT, lever @ leak
            covariance[:, rank:, rank:] += unknown
            basis, variance = np.hstack([basis, factors]), self.noise.variance
        if residuals:
            size = residuals.leftover.shape[1]
            basis = np.hstack([basis, residuals.leftover])
            lever = np.concatenate([leak, np.tile(-np.eye(size), (len(leak), 1, 1))], axis=1)
            covariance, scores = lever @ lever.mT, covariance
            covariance[:, : scores.shape[1], : scores.shape[1]] += scores
            variance = variance + residuals.misfit
        if len(covariance) > basis.shape[1]:
            i, j = np.triu_indices(basis.shape[1])
            total = covariance[:, i, j] * np.where(i == j, 1, 2) @ (basis.T[i] * basis.T[j])
        else:
            total = np.sum(basis @ covariance * basis, axis=2)
        gaps, sd = projection._gaps, np.zeros(self.X.shape)
        sd.put(gaps, np.sqrt(total.take(gaps).clip(0) + variance.take(gaps % variance.size)))
        return sd
