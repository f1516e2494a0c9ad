"""Calibrations that predict from a spectrum's maximum-likelihood scores."""

import warnings
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from sigmaspec import (
    Array,
    Covariance,
    Dataset,
    ErrorModel,
    Evaluation,
    Subspace,
    calibration_folds,
    project,
)

from .._inputs import check_rank
from .._mlpca.decomposition import Decomposition, decompose
from .._mlpca.factors import Form
from .base import HeldOut, Regressor, reference_variance


@dataclass(frozen=True, eq=False)
class LatentFit:
    """``y = intercept + scores @ coefficients``, for scores on ``subspace``."""

    decomposition: Decomposition
    subspace: Subspace
    coefficients: Array
    intercept: Array


class LatentRegressor(Regressor):
    """MLPCR and MLLRR, which differ only in how they find the subspace and the coefficients."""

    def __init__(
        self,
        n_components: int = 2,
        offsets: str = "columns",
        error_model: ErrorModel | None = None,
        confidence: float = 0.99,
        tol: float = 1e-10,
        max_iter: int = 500,
    ) -> None:
        self.n_components = n_components
        self.offsets = offsets
        self.error_model = error_model
        self.confidence = confidence
        self.tol = tol
        self.max_iter = max_iter

    @abstractmethod
    def _solve(
        self, X: Array, Y: Array, noise: Covariance, reference_sd: Array | None, start: Any
    ) -> LatentFit:
        """Fit these rows, starting from the decomposition ``start`` if there is one."""

    def fit(
        self, X: Any, y: Any, sd: Any = None, reference_sd: Any = None, groups: Any = None
    ) -> Self:
        """Calibrate. Replicates share a label in ``groups``, and are validated together."""
        X, noise = self.calibration_input(X, sd, groups)
        rank = check_rank(self.n_components, len(X) - self._centred, X.shape[1] - self._nuisances)
        Y = self._references(y, len(X), rank)
        if noise is None:
            plain = self._decompose(X, Covariance.from_sd(1.0, X), None)
            if plain.dof < 1 and rank < X.shape[1]:
                message = f"{rank} components fit {len(X)} spectra exactly, so the noise is unknown"
                warnings.warn(f"{message}; use fewer, or state the errors", RuntimeWarning, 2)
            noise = self.assume_noise(np.sqrt(plain.objective / max(plain.dof, 1)), X)
        fitting_sd = self._reference_sd(X, Y, noise, reference_sd)
        whole = self._solve(X, Y, noise, fitting_sd, None)
        self._adopt(whole)

        held_out, (errors, variance), leverage = [], np.empty((2, *Y.shape)), np.empty(len(X))
        for train, test in calibration_folds(len(X), groups):
            part_sd = None if fitting_sd is None else fitting_sd[train]
            fold = self._solve(X[train], Y[train], noise.take(train), part_sd, whole.decomposition)
            placed = fold.subspace.place(X[test], noise.take(test))
            errors[test] = fold.intercept + placed.projection.scores @ fold.coefficients - Y[test]
            errors[test[~placed.projection.determined]] = np.nan
            variance[test], leverage[test] = (
                placed.noise_variance(fold.coefficients),
                placed.leverage,
            )
            held_out.append(placed)
        errors[whole.subspace.place(X, noise).projection.vague] = np.nan
        self.subspace_ = whole.subspace.with_limits(held_out, self.confidence)
        self._learn_errors(HeldOut(errors, leverage, Y, groups, rank), variance, reference_sd)
        return self

    def evaluate(self, X: Any, sd: Any = None) -> Evaluation:
        X, noise = self.new_input(X, sd)
        placed, slopes = self.subspace_.place(X, noise), self.coefficients_
        values = self.intercept_ + placed.projection.scores @ slopes
        variance, leak = placed.noise_variance(slopes), placed.leak_variance(slopes)
        return self._evaluation(placed, values, variance, placed.leverage, leak)

    @property
    def _regression_vectors(self) -> Array:
        return np.linalg.pinv(self.subspace_.loadings).T @ self.coefficients_

    def predict_fold(self, train: Dataset, test: Dataset) -> Array:
        assert train.references is not None
        X, noise = self.new_input(train.spectra.values, train.errors)
        reference_sd = self._reference_sd(X, train.references, noise, train.reference_sd)
        fold = self._solve(X, train.references, noise, reference_sd, self._start())
        placed = fold.subspace.place(*self.new_input(test.spectra.values, test.errors)).projection
        values = fold.intercept + placed.scores @ fold.coefficients
        return np.where(placed.determined[:, None], values, np.nan)

    def summary(self, data: Dataset) -> dict[str, str]:
        lines = super().summary(data)
        if data.errors is None:
            lines["noise"] = f"{self.typical_sd_[0]:.3g}, estimated from the residuals"
        else:
            lines["S²"] = f"{self.objective_:.6g} with {self.dof_} degrees of freedom"
        if not self.converged_:
            lines["converged"] = f"NO, after {self.n_iter_} iterations"
        return lines

    @property
    def _centred(self) -> bool:
        return Form.named(self.n_components, self.offsets).columns

    @property
    def _nuisances(self) -> int:
        return int(Form.named(self.n_components, self.offsets).rows)

    def _reference_sd(self, X: Array, Y: Array, noise: Covariance, given: Any) -> Array | None:
        return None if given is None else np.sqrt(reference_variance(given, Y.shape))

    def _decompose(self, X: Array, noise: Covariance, start: Decomposition | None) -> Decomposition:
        # A fold of a small calibration may not carry the full rank.
        rank = max(min(self.n_components, len(X) - self._centred), 1)
        start = start if rank == self.n_components else None
        return decompose(X, noise, rank, self.offsets, start, self.tol, self.max_iter)

    def _span(
        self, X: Array, noise: Covariance, offset: Array, loadings: Array
    ) -> tuple[Subspace, Array]:
        """Return the subspace, and the scores of ``X``: NaN where gaps leave them vague."""
        basis = np.c_[loadings, np.ones((len(loadings), self._nuisances))]
        projection = project(X, noise, basis, offset)
        scores = np.where(projection.vague[:, None], np.nan, projection.scores)
        return Subspace.span(projection, offset, self._nuisances), scores[:, : loadings.shape[1]]

    def _adopt(self, fit: LatentFit) -> None:
        found = fit.decomposition
        self.components_, self.offset_ = found.loadings.T, found.offset
        self.coefficients_, self.intercept_ = fit.coefficients, fit.intercept
        self.objective_, self.dof_ = found.objective, found.dof
        self.converged_, self.n_iter_ = found.converged, found.iterations
        if not found.converged:
            message = f"{type(self).__name__} did not converge in {found.iterations} iterations"
            warnings.warn(f"{message}; raise max_iter or lower the rank", ConvergenceWarning, 3)

    def _start(self) -> Decomposition:
        none = np.empty(0)
        return Decomposition(self.offset_, none, self.components_.T, none, 0.0, 0, True, 0)
