"""What the second-order methods share: their input, their noise, and a specimen at a time."""

import warnings
from abc import abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from sigmaspec import (
    Array,
    Covariance,
    Dataset,
    ErrorModel,
    Estimator,
    Evaluation,
    SigmaspecError,
    Spectra,
    as_covariance,
)

from .design import as_numbers
from .misfit import GROSS, beyond_chance, noise_growth, q_limit, typical_misfit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(eq=False)
class Outcome:
    """One specimen's result. ``contributions`` sum to Q; ``fitted`` is what fills its gaps."""

    values: Array
    covariance: Array
    contributions: Array
    q_limit: float
    fitted: Array
    flags: list[str] = field(default_factory=list)
    outlier: bool = False


class MatrixEstimator(Estimator):
    """A calibration on matrices, whose errors are ``sd``, or ``error_model``, or estimated.

    ``typical_sd_`` serves specimens that come with neither. Stated variances are multiplied by
    ``noise_inflation_``, which exceeds 1 if the standards' residuals showed them to be too small.
    """

    dimensions = (2,)
    __metadata_request__fit: ClassVar = {"sd": True}
    __metadata_request__predict: ClassVar = {"sd": True}

    error_model: ErrorModel | None
    confidence: float

    @abstractmethod
    def _fit(self, Z: Array, y: Any, noise: Covariance | None, names: list[str]) -> None:
        """Learn from checked matrices. It must call ``_learn_noise``, and set ``n_analytes_``."""

    @abstractmethod
    def _solve(self, matrix: Array, noise: Covariance, variance: Array) -> Outcome:
        """Evaluate one specimen, or raise ``SigmaspecError`` with the reason for rejecting it."""

    n_analytes_: int

    def fit(self, X: Any, y: Any = None, sd: Any = None) -> Self:
        """Calibrate on (standards, rows, columns), with concentrations (standards, analytes)."""
        return self._calibrate(X, y, sd, [])

    def calibrate(self, data: Dataset) -> Self:
        return self._calibrate(data.spectra.values, data.references, data.noise, data.properties)

    def evaluate(self, X: Any, sd: Any = None) -> Evaluation:
        return self._evaluate(X, sd)[0]

    def predict(self, X: Any, sd: Any = None, return_std: bool = False) -> Any:
        """Return concentrations, and their standard deviations if asked.

        A rejected specimen is NaN. It gives a warning, and so does an outlier.
        """
        result = self.evaluate(X, sd)
        if doubtful := [row for row, status in enumerate(result.status) if status != "ok"]:
            row = min(result.rejected, default=doubtful[0])
            why = result.rejected.get(row) or ", ".join(result.flags.get(row, ["Q is too high"]))
            message = f"{len(doubtful)} specimens are outliers or rejected; row {row}: {why}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return (result.values, result.sd) if return_std else result.values

    def predict_covariance(self, X: Any, sd: Any = None) -> Array:
        """Return the covariance of each prediction, (specimens, analytes, analytes)."""
        return self._evaluate(X, sd)[1]

    def predict_fold(self, train: Dataset, test: Dataset) -> Array:
        try:
            return super().predict_fold(train, test)
        except SigmaspecError as error:
            cause = str(error).partition(";")[0]
            raise SigmaspecError(f"once a standard is left out, {cause}; add more") from None

    def template(self) -> Spectra:
        check_is_fitted(self)
        rows, columns = (np.arange(size, dtype=float) for size in self.typical_sd_.shape)
        return Spectra(np.empty((0, len(rows), len(columns))), columns, [], "channel", rows)

    def summary(self, data: Dataset) -> dict[str, str]:
        noise = f"{np.sqrt(np.mean(self.typical_sd_**2) * self.noise_inflation_):.3g}"
        if self.noise_inflation_ > 1:
            noise += f", {np.sqrt(self.noise_inflation_):.3g} times what was stated"
        return {
            "standards": "{}, of {} x {} cells".format(*data.spectra.values.shape),
            "residual standard deviation": noise,
            "misfit beyond noise": f"{np.sqrt(self.misfit_ / self.signal_):.1%} of the signal",
        }

    def _calibrate(self, X: Any, y: Any, sd: Any, names: list[str]) -> Self:
        if not (isinstance(self.confidence, float) and 0 < self.confidence < 1):
            raise SigmaspecError(f"confidence is {self.confidence!r}; give a number like 0.99")
        Z = as_numbers(X, "the standards")
        if Z.ndim != 3 or not len(Z) or min(Z.shape[1:]) < 2:
            raise SigmaspecError(
                f"the standards have shape {Z.shape}; give (standards, rows, columns), with at "
                "least two rows and two columns, and Z[None] for a single matrix"
            )
        Z = _without_infinities(Z)
        for row in np.flatnonzero(np.isnan(Z).all(axis=(1, 2))):
            raise SigmaspecError(f"every cell of standard {row + 1} is missing; leave it out")
        if not 1e-100 < np.nanmax(np.abs(Z)) < 1e100:
            raise SigmaspecError("the standards are all zero, or out of scale; check the data")
        self._forget()
        self.error_model_ = self.error_model and clone(self.error_model).fit(Z)
        if sd is None and self.error_model_:
            sd = self.error_model_.calibration_covariance(Z)
        self._fit(Z, y, None if sd is None else as_covariance(sd, Z), names)
        return self

    def _forget(self) -> None:
        """Drop an earlier fit and what was cached of it, so a refused one leaves no mixture."""
        for name in list(vars(self)):
            if name.endswith("_") or isinstance(getattr(type(self), name, None), cached_property):
                delattr(self, name)

    def _learn_noise(
        self, Z: Array, noise: Covariance | None, residuals: Array, dof: float, parameters: float
    ) -> float:
        """Learn from residuals in units of the stated noise, and return the variances' factor."""
        observed, total = ~np.isnan(Z), float(np.vdot(residuals, residuals))
        variance = cell_variances(noise, Z)
        if noise is None and dof < 1:
            raise SigmaspecError(
                "the standards have too few cells to estimate the noise from; give sd"
            )
        estimated = noise is None or beyond_chance(total, dof, dof)
        level = total / dof if estimated else 1.0
        if noise is None:
            level = max(level, (1e-7 * np.nanmax(np.abs(Z))) ** 2)
        typical = variance.mean(axis=0) * (level if noise is None else 1)
        self.typical_sd_ = np.broadcast_to(np.sqrt(typical), Z.shape[1:]).copy()
        self.noise_inflation_ = 1.0 if noise is None else level
        self.noise_dof_ = dof if estimated else np.inf
        signal, residuals = (Z / np.sqrt(variance * level))[observed], residuals / np.sqrt(level)
        self.signal_ = float(signal @ signal / len(Z))
        self.misfit_ = typical_misfit(residuals, observed, parameters)
        self.noise_growth_ = noise_growth(residuals[observed], signal)
        return level

    def _q_limit(self, expected: float, terms: float, matrix: Array, variance: Array) -> float:
        """Return Q's limit, which is higher for a specimen that is stronger than the standards.

        It may show twice their misfit: its own, and what theirs has put into the profiles.
        """
        relative = np.vdot(self.typical_sd_ / variance, self.typical_sd_) / matrix.size
        usual = self.signal_ * self.noise_inflation_ * relative
        squares = matrix**2 / variance
        # The standards' fit absorbed up to half of the noise at their peaks.
        if growth := 2 * self.noise_growth_:
            cells = max(1 - growth * usual / matrix.size, 0.1) + growth * squares
            mean = cells.sum() / cells.size
            expected, terms = (
                expected * max(mean, 1),
                terms * mean**2 * cells.size / np.vdot(cells, cells),
            )
        misfit = max(usual, squares.sum()) * min(2 * self.misfit_ / self.signal_, GROSS**2 / 4)
        return q_limit(expected, terms, self.noise_dof_, misfit, self.confidence)

    @cached_property
    def _typical_noise(self) -> Covariance:
        return Covariance(self.typical_sd_.reshape(1, -1) ** 2)

    def _specimens(self, X: Any, sd: Any) -> tuple[Array, Covariance]:
        if not hasattr(self, "n_analytes_"):
            check_is_fitted(self, "n_analytes_")
        Z, shape = as_numbers(X, "the specimens"), self.typical_sd_.shape
        if Z.shape[-2:] != shape or Z.ndim > 3:
            raise SigmaspecError(
                f"the specimens have shape {Z.shape}; give matrices like the standards', "
                f"(specimens, {shape[0]}, {shape[1]})"
            )
        Z = _without_infinities(Z.reshape(-1, *shape))
        if sd is None:
            sd = self.error_model_.covariance(Z) if self.error_model_ else self._typical_noise
        noise = as_covariance(sd, Z)
        return Z, noise.scaled(
            np.sqrt(self.noise_inflation_)
        ) if self.noise_inflation_ > 1 else noise

    def _evaluate(self, X: Any, sd: Any) -> tuple[Evaluation, Array]:
        Z, noise = self._specimens(X, sd)
        result = Evaluation(*np.full((2, len(Z), self.n_analytes_), np.nan))
        covariance = np.full((len(Z), self.n_analytes_, self.n_analytes_), np.nan)
        gaps = np.isnan(Z)
        result.missing = np.array([np.count_nonzero(cells) for cells in gaps], dtype=int)
        result.contributions = np.zeros(Z.shape)
        result.imputed = Z.copy() if result.missing.any() else None
        for row, matrix in enumerate(Z):
            own = noise.take(np.array([row]))
            try:
                with np.errstate(over="raise", invalid="raise", divide="raise"):
                    outcome = self._solve(matrix, own, cell_variances(own, matrix)[0])
            except SigmaspecError as error:
                result.reject(row, str(error))
                continue
            except (np.linalg.LinAlgError, FloatingPointError) as error:
                result.reject(row, f"the matrix is degenerate ({error}); check its values")
                continue
            result.values[row], covariance[row] = outcome.values, outcome.covariance
            result.sd[row] = np.sqrt(outcome.covariance.diagonal())
            result.q[row], result.q_limit[row] = outcome.contributions.sum(), outcome.q_limit
            result.contributions[row], result.outlier[row] = outcome.contributions, outcome.outlier
            if outcome.flags:
                result.flags[row] = outcome.flags
            if result.imputed is not None:
                np.copyto(result.imputed[row], outcome.fitted, where=gaps[row])
        return result, covariance


def cell_variances(noise: Covariance | None, Z: Array) -> Array:
    """Return variances that broadcast to ``Z``, and are (n, 1, 1) if each matrix has just one."""
    if noise is None:
        return np.ones((1, 1, 1))
    variance = noise.diagonal().reshape(-1, *Z.shape[-2:])
    return variance[:, :1, :1] if (variance == variance[:, :1, :1]).all() else variance


def propagate(noise: Covariance, gains: Array) -> Array:
    """Return the covariance, (n, R, R), of inner products with (n or 1, R, I, J) ``gains``."""
    gains = gains.reshape(*gains.shape[:2], noise.variance.shape[1])
    covariance = (gains * noise.variance[:, None]) @ gains.mT
    if noise.factors is not None:
        covariance = covariance + (shared := gains @ noise.factors) @ shared.mT
    return covariance if noise.dense is None else covariance + gains @ noise.dense @ gains.mT


def profile_plots(data: Dataset, rows: Array, columns: Array) -> "dict[str, Figure]":
    """Draw the analytes' profiles, (I, R) and (J, R), along the two axes."""
    from .._plots import curves

    spectra = data.spectra
    axis = np.arange(len(rows)) if spectra.row_axis is None else spectra.row_axis
    down = replace(spectra, axis=axis, unit="row axis")
    across = replace(spectra, unit=spectra.unit or "column axis")
    return {
        "Resolved row profiles": curves(down, dict(zip(data.properties, rows.T, strict=True))),
        "Resolved column profiles": curves(
            across, dict(zip(data.properties, columns.T, strict=True))
        ),
    }


def _without_infinities(Z: Array) -> Array:
    return np.where(np.isinf(Z), np.nan, Z) if np.isinf(Z).any() else Z
