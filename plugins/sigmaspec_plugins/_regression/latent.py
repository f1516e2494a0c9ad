"""Calibrations that predict from a spectrum's maximum-likelihood scores."""

import warnings
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.base import TransformerMixin, clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from sigmaspec import (
    Array,
    Covariance,
    Dataset,
    ErrorModel,
    Evaluation,
    HeldOut,
    Placement,
    Subspace,
    calibration_folds,
    hold_out,
    project,
)

from .._mlpca.decomposition import Decomposition, decompose
from .._mlpca.factors import Form
from .few_samples import regression_rank
from .figures_of_merit import LinearCalibration

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class LatentFit:
    """``y = intercept + scores @ coefficients``, for scores on ``subspace``."""

    decomposition: Decomposition
    subspace: Subspace
    coefficients: Array
    intercept: Array

    def predict(self, placed: Placement) -> Array:
        values = self.intercept + placed.projection.scores @ self.coefficients
        return np.where(placed.projection.determined[:, None], values, np.nan)


class LatentRegressor(TransformerMixin, LinearCalibration):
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
        self,
        X: Any,
        y: Any,
        sd: Any = None,
        reference_sd: Any = None,
        groups: Any = None,
        *,
        batches: Any = None,
    ) -> Self:
        X, Y, noise = self._input(X, y, sd, groups)
        fitting_sd = self._reference_sd(X, Y, noise, reference_sd)
        whole = self._solve(X, Y, noise, fitting_sd, None)

        def fold(train: Array, test: Array) -> tuple[Array, Array, Array, Placement]:
            part_sd = None if fitting_sd is None else fitting_sd[train]
            fit = self._solve(X[train], Y[train], noise.take(train), part_sd, whole.decomposition)
            placed = fit.subspace.place(X[test], noise.take(test))
            variance = placed.noise_variance(fit.coefficients)
            return fit.predict(placed), variance, self._leverage(placed), placed

        folds = calibration_folds(len(X), self.held_out_labels(X, Y, groups, batches))
        values, variance, leverage, placed = hold_out(fold, folds)
        projection, ranks = whole.subspace.place(X, noise).projection, self._ranks(Y.shape[1])
        values[projection.vague] = np.nan
        self.subspace_ = whole.subspace.with_limits(
            placed, self.confidence, blocks=self.blocks_ is not None
        )
        self._adopt(whole)
        scores = np.where(projection.vague[:, None], np.nan, projection.scores)
        held_out = HeldOut(values, leverage, ranks, [scores[:, :rank] for rank in ranks])
        self.fit_error_bars(held_out, Y, variance, reference_sd, groups)
        return self

    def evaluate(self, X: Any, sd: Any = None) -> Evaluation:
        X, noise = self.new_input(X, sd)
        placed, slopes = self.subspace_.place(X, noise), self.coefficients_
        variance, filled = placed.noise_variance_parts(slopes)
        return self.with_error_bars(
            placed,
            self.intercept_ + self._offset_term + placed.projection.scores @ slopes,
            variance,
            self._leverage(placed),
            filled,
            placed.leak_variance(slopes),
        )

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Name the scores."""
        check_is_fitted(self)
        return np.array([f"score{k + 1}" for k in range(len(self.components_))], dtype=object)

    def transform(self, X: Any, sd: Any = None) -> Array:
        """Return the maximum-likelihood scores. A row with too few channels left is NaN."""
        X, noise = self.new_input(X, sd)
        projection = self.subspace_.place(X, noise).projection
        scores = projection.scores[:, : len(self.components_)]
        return np.where(projection.determined[:, None], scores, np.nan)

    def fit_transform(self, X: Any, y: Any, sd: Any = None, **more: Any) -> Array:
        """Fit, and return the calibration's scores."""
        return self.fit(X, y, sd, **more).transform(X, sd)

    def predict_fold(self, train: Dataset, test: Dataset) -> Array:
        assert train.references is not None
        X, noise = self.new_input(train.spectra.values, train.errors)
        reference_sd = self._reference_sd(X, train.references, noise, train.reference_sd)
        fit = self._solve(X, train.references, noise, reference_sd, self._start())
        return fit.predict(fit.subspace.place(*self.new_input(test.spectra.values, test.errors)))

    def sweep_ranks(self, data: Dataset, ranks: Sequence[int]) -> Callable[[Array, Array], Array]:
        models = [self._of_rank(rank)._started(data) for rank in ranks]
        return lambda train, test: np.stack(
            [model.predict_fold(data.take(train), data.take(test)) for model in models], axis=1
        )

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        model = super().from_state(state)
        if "coefficients_" in state and "coef_" not in state:
            # Model format 1 holds the intercept at zero scores.
            model._set_coefficients(model.coefficients_, model.intercept_)
        return model

    def plots(self, data: Dataset) -> "dict[str, Figure]":
        from .._plots import loadings

        return {"Loadings": loadings(data.spectra, self.subspace_)} | super().plots(data)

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

    @property
    def _regression_vectors(self) -> Array:
        return np.linalg.pinv(self.subspace_.loadings).T @ self.coefficients_

    @property
    def _offset_term(self) -> Array:
        offset = self.subspace_.offset
        return self.coef_ @ np.where(np.isfinite(offset), offset, 0)

    def _ranks(self, properties: int) -> Array:
        return np.full(properties, self.n_components)

    def _leverage(self, placed: Placement) -> Array:
        return placed.leverage

    def _input(self, X: Any, y: Any, sd: Any, groups: Any) -> tuple[Array, Array, Covariance]:
        X, noise = self.calibration_input(X, sd, groups)
        rank = regression_rank(
            self.n_components, len(X) - self._centred, X.shape[1] - self._nuisances
        )
        Y = self.reference_input(y, len(X), rank)
        if noise is None:
            plain = self._decompose(X, Covariance.from_sd(1.0, X), None)
            level = np.sqrt(plain.objective / max(plain.dof, 1))
            if plain.dof < 1 and rank < X.shape[1]:
                message = f"{rank} components fit {len(X)} spectra exactly, so the noise is unknown"
                warnings.warn(f"{message}; use fewer, or state the errors", RuntimeWarning, 3)
                # The scores of so few spectra have a singular covariance. Noise of at least 1e-6 of
                # the data, or 1e-12 when squared, survives rounding when it is added to that.
                level = max(level, 1e-6 * np.nanmax(np.abs(X)))
            noise = self.assume_noise(level, X)
        return X, Y, noise

    def _of_rank(self, rank: int) -> Self:
        return clone(self).set_params(n_components=rank)

    def _started(self, data: Dataset) -> Self:
        """Fit just enough to give the folds their start."""
        X, Y, noise = self._input(data.spectra.values, data.references, data.errors, data.groups)
        fit = self._solve(X, Y, noise, self._reference_sd(X, Y, noise, data.reference_sd), None)
        self.components_, self.offset_ = fit.decomposition.loadings.T, fit.decomposition.offset
        return self

    def _reference_sd(self, X: Array, Y: Array, noise: Covariance, given: Any) -> Array | None:
        """Return the references' errors if they weight the fit, as only in MLLRR they do."""
        return None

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
        self._set_coefficients(fit.coefficients, fit.intercept)
        self.objective_, self.dof_ = found.objective, found.dof
        self.converged_, self.n_iter_ = found.converged, found.iterations
        if not found.converged:
            message = f"{type(self).__name__} did not converge in {found.iterations} iterations"
            warnings.warn(f"{message}; raise max_iter or lower the rank", ConvergenceWarning, 3)

    def _set_coefficients(self, slopes: Array, at_offset: Array) -> None:
        """Keep the slopes on the scores, and the equivalent ``coef_`` under the typical errors."""
        subspace = self.subspace_
        typical = project(subspace.offset[None], self.typical_noise_, subspace.loadings)
        self.coefficients_, self.coef_ = slopes, typical.gains(slopes)[0].copy()
        self.intercept_ = at_offset - self._offset_term

    def _start(self) -> Decomposition:
        none = np.empty(0)
        return Decomposition(self.offset_, none, self.components_.T, none, 0.0, 0, True, 0)
