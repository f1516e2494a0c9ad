"""Bilinear least squares, and the SVD estimator (Linder and Sundberg 1998)."""

import warnings
from abc import abstractmethod
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from sigmaspec import Array, Covariance, Dataset, ErrorModel, SigmaspecError

from .base import MatrixEstimator, Outcome, cell_variances, profile_plots, propagate
from .bilinear import Dyads, blocks, dyads, fit_dyads, invert
from .design import check_concentrations, refuse_singular
from .misfit import GROSS, lack_of_fit
from .projection import Projection, bilinearise, project
from .responses import Responses

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_INTERFERENTS = 4


class BilinearRegression(MatrixEstimator):
    """A specimen is the sum over analytes of concentration x scale x row profile x column profile.

    The two estimators differ only in the weights of their normal equations.
    """

    interferents: int | str

    @abstractmethod
    def _estimate(
        self, weights: Array, sums: Array, separate: Dyads, cells: Array
    ) -> tuple[Dyads, Dyads, Array, Array]:
        """Return the least-squares fit, this estimator's, its weights and its scores' covariance.

        ``separate`` is the SVD estimate, and ``cells`` the covariance of what it was fitted to.
        """

    def parameter_covariance(self) -> Array:
        """Return the covariance of all row profiles, column profiles and scales, in that order.

        Each profile's values stand together. This is Result 3.1 or 3.2, for any weights and gaps.
        """
        check_is_fitted(self, "n_analytes_")
        return self._responses.parameter_covariance(self.scales_)

    def summary(self, data: Dataset) -> dict[str, str]:
        lines = super().summary(data)
        spare = len(data.spectra.values) > self.n_analytes_
        for name, scale, lack in zip(data.properties, self.scales_, self.lack_of_fit_, strict=True):
            fit = f"lack of fit {np.sqrt(lack):.3g}" if spare else "no spare standard to check it"
            lines[name] = f"sensitivity {scale:.4g}, {fit}"
        return lines

    def plots(self, data: Dataset) -> "dict[str, Figure]":
        return profile_plots(data, self.row_profiles_, self.column_profiles_)

    def _fit(self, Z: Array, y: Any, noise: Covariance | None, names: list[str]) -> None:
        allowed = self.interferents
        if allowed != "auto" and not (isinstance(allowed, Integral) and int(allowed) >= 0):
            raise SigmaspecError(f"interferents is {allowed!r}; give a whole number, or 'auto'")
        if y is None or not np.size(y):
            raise SigmaspecError(f"{type(self).__name__} needs the standards' concentrations")
        C, labels = check_concentrations(y, len(Z), names)
        refuse_singular(C, labels)

        observed, count, size = ~np.isnan(Z), len(labels), np.linalg.norm(C, axis=0)
        w, design, filled = _weights(cell_variances(noise, Z), observed), C / size, Z
        if not observed.all():
            filled = np.where(observed, Z, 0)
        w = np.broadcast_to(w, (len(Z), *w.shape[1:]))
        weights = np.tensordot(design.T[:, None] * design.T, w, 1)
        sums = np.tensordot(design.T, w * filled, 1)
        best, found, weights, scores = self._estimate(weights, sums, *_separately(weights, sums))

        responses = dyads(best.rows, best.columns / size)
        residuals = filled - np.tensordot(C, responses, 1)
        seen: Array = np.any(observed, axis=0)
        parameters = count * (seen.any(axis=0).sum() + seen.any(axis=1).sum() - 1)
        dof = float(observed.sum() - parameters)
        level = self._learn_noise(Z, noise, residuals * np.sqrt(w), dof, parameters)
        self._keep(found, weights / level, scores / level, size, labels)
        self.usable_ = seen & np.isfinite(self.row_profiles_ @ self.column_profiles_.T)
        self.design_inverse_ = np.linalg.inv(design.T @ design) / size / size[:, None]
        self.lack_of_fit_ = _lack_of_fit(residuals, w / level, responses, design)
        self.n_analytes_ = count
        if (share := np.sqrt(self.misfit_ / self.signal_)) > GROSS:
            warnings.warn(
                f"the concentrations leave {share:.0%} of the standards' signal unexplained; "
                "list every constituent and remove the background, or use GRAM",
                RuntimeWarning,
                stacklevel=4,
            )

    def _keep(
        self, found: Dyads, weights: Array, scores: Array, size: Array, labels: list[str]
    ) -> None:
        """Store profiles of unit length, with NaN where the standards don't determine them."""
        lengths = np.linalg.norm(found.columns, axis=0)
        for r in np.flatnonzero(lengths <= 1e-12 * lengths.max()):
            raise SigmaspecError(f"{labels[r]} gives no signal in the standards; leave it out")
        sign = np.where(found.rows.sum(axis=0) < 0, -1, 1)
        rows, columns = found.rows * sign, found.columns * sign / lengths
        products = np.outer(lengths, lengths)[..., None, None]
        self.scales_ = lengths / size
        self.weights_, self.score_covariance_ = weights * products, scores * products
        self.row_profiles_ = np.where(_undetermined(blocks(weights, columns)), np.nan, rows)
        self.column_profiles_ = np.where(_undetermined(blocks(weights.mT, rows)), np.nan, columns)

    @cached_property
    def _responses(self) -> Responses:
        rows, columns = np.nan_to_num(self.row_profiles_), np.nan_to_num(self.column_profiles_)
        return Responses(rows, columns, self.weights_, self.score_covariance_)

    def _solve(self, matrix: Array, noise: Covariance, variance: Array) -> Outcome:
        used = self.usable_ & ~np.isnan(matrix)
        if not used.any():
            raise SigmaspecError("every cell that the standards cover is missing")
        matrix, weights = np.where(used, matrix, 0), _weights(variance, used)
        fit = project(matrix, weights, self._responses.matrices)
        plain = best = self._outcome(fit, matrix, weights, variance, noise)
        if not fit.q > plain.q_limit:
            return plain

        automatic, rank = isinstance(self.interferents, str), 0
        most = _MAX_INTERFERENTS if automatic else int(self.interferents)
        for count in range(1, min(most + 1, *matrix.shape)):
            if not (wider := bilinearise(matrix, weights, self._responses.profiles, fit, count)):
                continue
            trial = self._outcome(wider, matrix, weights, variance, noise)
            explained = wider.q <= trial.q_limit
            cured = wider.q - trial.q_limit < (fit.q - plain.q_limit) / 10
            # One interferent too many resembles an analyte, and costs more precision than it wins.
            narrower = np.mean(trial.covariance.diagonal() / best.covariance.diagonal()) < 1
            if (explained and not rank) or (cured and narrower):
                best, rank = trial, count
            if explained:
                break
        best.flags = [f"interferents:{rank}"] * (rank > 0)
        best.flags += ["unexplained-residual"] * bool(best.contributions.sum() > best.q_limit)
        if automatic:
            best.contributions, best.q_limit = plain.contributions, plain.q_limit
        return best

    def _outcome(
        self, fit: Projection, matrix: Array, weights: Array, variance: Array, noise: Covariance
    ) -> Outcome:
        """Add up a projection's errors: its noise, the calibration's, misfit and lack of fit."""
        own = propagate(noise, fit.gains[None])[0]
        learned = self._responses.covariance(fit.gains, fit.amounts)
        # The standards are weighted as if their errors were independent; any correlation in the
        # specimen's is taken to have cost them as much.
        correlated = np.sqrt(own.diagonal() / fit.covariance.diagonal())
        hidden, first, second = self._responses.examine(fit, weights)
        covariance = own + learned * np.outer(correlated, correlated) + hidden
        covariance /= np.outer(self.scales_, self.scales_)
        values = fit.amounts / self.scales_
        covariance += np.diag(self.lack_of_fit_) * (1 + values @ self.design_inverse_ @ values)

        dof = np.count_nonzero(np.broadcast_to(weights, matrix.shape)) - fit.parameters
        terms = (dof + first) ** 2 / (dof + 2 * first + second) if dof > 0 else 0
        analytes = np.tensordot(fit.amounts, self._responses.matrices, 1)
        limit = self._q_limit(dof + first, terms, analytes * (weights > 0), variance)
        fitted = np.where(self.usable_, matrix - fit.residual, np.nan)
        return Outcome(values, covariance, weights * fit.residual**2, limit, fitted)


class BLLS(BilinearRegression):
    """Bilinear least squares, started from the SVD estimator (Linder and Sundberg 1998, 2.1).

    >>> rng = np.random.default_rng(0)
    >>> C, pure = rng.random((6, 2)), rng.random((2, 30, 1)) * rng.random((2, 1, 20))
    >>> Z = rng.normal(np.tensordot(C, pure, 1), 0.001)
    >>> c, c_sd = BLLS().fit(Z[:4], C[:4]).predict(Z[4:], return_std=True)
    >>> bool(np.all(np.abs(c - C[4:]) < 4 * c_sd))
    True
    """

    def __init__(
        self,
        *,
        interferents: int | str = "auto",
        confidence: float = 0.99,
        error_model: ErrorModel | None = None,
        tol: float = 1e-8,
        max_iter: int = 1000,
    ) -> None:
        self.interferents = interferents
        self.confidence = confidence
        self.error_model = error_model
        self.tol = tol
        self.max_iter = max_iter

    def _estimate(
        self, weights: Array, sums: Array, separate: Dyads, cells: Array
    ) -> tuple[Dyads, Dyads, Array, Array]:
        if not (isinstance(self.max_iter, Integral) and self.max_iter > 0 and self.tol >= 0):
            raise SigmaspecError("max_iter must be a positive whole number, and tol not negative")
        found = fit_dyads(weights, sums, separate.columns, self.tol, self.max_iter)
        self.n_iter_, self.converged_ = found.n_iter, found.converged
        if not found.converged:
            message = f"BLLS has not converged in {self.max_iter} rounds; raise max_iter"
            warnings.warn(message, ConvergenceWarning, stacklevel=5)
        return found, found, weights, weights


class BilinearSVD(BilinearRegression):
    """The SVD estimator (Linder and Sundberg 1998, 2.2).

    Each cell is regressed on the concentrations, and each analyte's matrix of slopes is reduced
    to its first singular component, weighted where cells are unequally precise or missing.
    """

    def __init__(
        self,
        *,
        interferents: int | str = "auto",
        confidence: float = 0.99,
        error_model: ErrorModel | None = None,
    ) -> None:
        self.interferents = interferents
        self.confidence = confidence
        self.error_model = error_model

    def _estimate(
        self, weights: Array, sums: Array, separate: Dyads, cells: Array
    ) -> tuple[Dyads, Dyads, Array, Array]:
        # The noise is judged by least squares: this estimator's residuals hold its own errors too.
        best = fit_dyads(weights, sums, separate.columns, 1e-8, 30)
        precision = 1 / np.einsum("rr...->r...", cells)
        return best, separate, _diagonal(precision), precision[:, None] * cells * precision


def _weights(variance: Array, observed: Array) -> Array:
    return 1 / variance if observed.all() else observed / variance


def _diagonal(precision: Array) -> Array:
    return np.eye(len(precision))[..., None, None] * precision


def _separately(weights: Array, sums: Array) -> tuple[Dyads, Array]:
    """Return the SVD estimate, and the covariance of the slopes that it is fitted to."""
    count = len(sums)
    cells = invert(weights.reshape(count, count, -1).T).T.reshape(weights.shape)
    precision = 1 / np.einsum("rr...->r...", cells)
    slopes = precision * np.einsum("rs...,s...->r...", cells, sums)
    strongest = np.einsum("rij,rij->ri", slopes, slopes).argmax(axis=1)
    start = slopes[np.arange(count), strongest].T
    return fit_dyads(_diagonal(precision), slopes, start, 1e-10, 500), cells


def _undetermined(normal: Array) -> Array:
    return np.einsum("nii->ni", invert(normal)) * np.einsum("nii->ni", normal).max(axis=0) > 1e10


def _lack_of_fit(residuals: Array, weights: Array, responses: Array, design: Array) -> Array:
    """Return the variance of the standards' found concentrations that noise doesn't explain."""
    (standards, count), flat = design.shape, responses.reshape(len(responses), -1)
    if standards == count:
        return np.zeros(count)
    weights = weights.reshape(standards, 1, -1)
    uniform = weights.shape[2] == 1
    covariance = invert(weights * (flat @ flat.T) if uniform else (weights * flat) @ flat.T)
    errors = (weights * residuals.reshape(standards, 1, -1) @ flat.T @ covariance)[:, 0]
    errors -= design @ np.linalg.lstsq(design, errors)[0]
    variances = np.einsum("krr->rk", covariance)
    return np.array(
        [lack_of_fit(e, v, standards - count) for e, v in zip(errors.T, variances, strict=True)]
    )
