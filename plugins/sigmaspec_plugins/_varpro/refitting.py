"""Evaluates a batch by fitting each measurement afresh, and judges each fit."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sigmaspec import Array, Evaluation, SigmaspecError, q_limit

from .estimates import Estimates
from .least_squares import Fit
from .model import SeparableModel
from .projection import combine

# A result must be finite, even in single precision, so this stands for an infinite error.
_NO_VALUE = 1e30
# Rounding ties the largest values of a plateau too, but about as often as it does the next few.
_NEIGHBOURS, _PILE_UP = 5, 3
# Noise alone takes a value this many standard errors above zero three times in 100,000.
_CLEAR = 4


@dataclass(frozen=True)
class Refitter:
    """Judges fits of ``model`` against the ``calibration`` and its ``misfit``."""

    model: SeparableModel
    misfit: float
    calibration: Estimates
    confidence: float
    coefficients: bool

    def evaluate(self, X: Array, refit: Callable[[Array, int], Fit]) -> Evaluation:
        """Collect ``refit(X, row)`` for each row."""
        count = len(self.model.names) + len(self.model.terms) * self.coefficients
        result = Evaluation(*np.full((2, len(X), count), np.nan))
        clipped = np.array([saturated(each) for each in X], dtype=bool).reshape(X.shape)
        X = np.where(clipped, np.nan, X)
        if np.isnan(X).any():
            result.imputed, result.imputed_sd = X.copy(), np.zeros(X.shape)
        for row, gaps in enumerate(np.isnan(X)):
            try:
                found = refit(X, row)
            except SigmaspecError as error:
                result.reject(row, str(error))
                continue
            estimates = found.estimates
            result.values[row] = np.append(estimates.parameters, estimates.coefficients)[:count]
            errors = np.append(estimates.standard_errors, estimates.coefficient_errors)
            result.sd[row] = errors[:count].clip(max=_NO_VALUE)
            result.q[row], result.q_limit[row] = found.misfit, self._limit(found, gaps)
            flags = [*estimates.remarks, *self._near_zero(estimates)]
            if flags := flags + ["saturated"] * bool(clipped[row].any()):
                result.flags[row], result.outlier[row] = flags, any(map(self._doubtful, flags))
            if result.imputed is not None and result.imputed_sd is not None and gaps.any():
                values, variance = curve(self.model, estimates)
                sd = np.sqrt(variance + _noise(found, values.shape))
                result.imputed[row, gaps] = values.reshape(gaps.shape)[gaps]
                result.imputed_sd[row, gaps] = sd.reshape(gaps.shape)[gaps]
            names = np.array(estimates.names)[self.model.free]
            reasons = [estimates.remarks.get(f"undetermined:{name}", "") for name in names]
            if reasons and all(reasons):
                result.reject(row, reasons[0])
        return result

    def _limit(self, found: Fit, gaps: Array) -> float:
        """Without stated errors ``q`` is a ratio of two mean squares, each from the points."""
        terms, dof = found.estimates.dof, np.inf
        if found.errors is None:
            terms = dof = int(np.sum(~gaps.reshape(len(gaps), -1).all(axis=1)))
        return self.misfit * float(q_limit(1, 1 / terms, dof=dof, confidence=self.confidence))

    def _near_zero(self, found: Estimates) -> list[str]:
        """Flag the rates and widths that were clearly positive, and no longer are.

        A stuck or wholly saturated detector gives a flat trace, which a rate of zero fits well.
        """
        usual, errors = self.calibration, found.standard_errors
        clear = self.model.positive & (usual.parameters > 2 * _CLEAR * usual.standard_errors)
        gone = clear & (found.parameters < _CLEAR * errors) & np.isfinite(errors)
        return [f"near-zero:{name}" for name in np.array(found.names)[gone]]

    def _doubtful(self, flag: str) -> bool:
        if flag.startswith(("at-bound:", "influential-point")):
            return flag not in self.calibration.remarks
        return flag.startswith(("poor-fit", "saturated", "undetermined:", "near-zero:"))


def saturated(values: Array) -> Array:
    """Mark the cells that pile up at the value farthest from zero, as a clipping detector's do."""
    levels, counts = np.unique(np.abs(values[np.isfinite(values)]), return_counts=True)
    if len(levels) < 2:
        return np.zeros(values.shape, dtype=bool)
    rounded = np.any(counts[levels > 0][:-1] > 1)
    chance = _PILE_UP * counts[-1 - _NEIGHBOURS : -1].max() if rounded else 1
    return (np.abs(values) == levels[-1]) & (counts[-1] > chance)


def curve(model: SeparableModel, estimates: Estimates) -> tuple[Array, Array]:
    """Return the fitted responses at the model's points, and their variances."""
    x, free = estimates.parameters[model.free], model.free
    coefficients = estimates.coefficients.reshape(len(model.terms), -1)
    with np.errstate(all="ignore"):
        matrix, slopes = model.matrix(x), model.slopes(x)
    moved = combine(slopes, coefficients) + combine(matrix, estimates.sensitivity[free])
    covariance = estimates._finite_covariance[np.ix_(free, free)]
    variance = np.sum(np.tensordot(covariance, moved, 1) * moved, axis=0)
    variance += np.sum(matrix @ estimates.conditional_covariance * matrix, axis=2).T
    shape = len(model.t), -1
    return combine(matrix, coefficients).reshape(shape), variance.clip(0).reshape(shape)


def _noise(found: Fit, shape: tuple[int, ...]) -> Array | float:
    if found.estimates.response_covariance is not None:
        return np.diag(found.estimates.response_covariance)
    return found.variance * (found.errors.sd(shape) ** 2 if found.errors else 1.0)
