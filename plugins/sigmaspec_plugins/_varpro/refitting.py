"""Evaluates a batch by fitting each measurement afresh, and judges each fit."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.special import erf

from sigmaspec import Array, Covariance, Evaluation, SigmaspecError, q_limit

from .diagnosis import FALSE_ALARMS
from .estimates import Estimates
from .inputs import stated_errors
from .layout import errors_of
from .least_squares import Fit
from .model import SeparableModel
from .projection import combine
from .weights import Errors

# A result must be finite, even in single precision, so this stands for an infinite error.
_NO_VALUE = 1e30
# Rounded data repeat their largest value too, but noise thins out towards its top, where clipping
# heaps it up. So that value is tested for clipping only if it occurs over _PILE_UP times as often
# as any of the _NEIGHBOURS values below it. In ``benchmarks.constants``, twice _PILE_UP passes one
# more wrong rate; half of it, or half or twice _NEIGHBOURS, changes nothing.
_NEIGHBOURS, _PILE_UP = 5, 3
# What a fit to data with no noise may be off by, as a share of the signal. That is about ten times
# the rounding of single precision.
_ROUNDING = 1e-6
# Noise alone takes a value this many standard errors above zero three times in 100,000.
_CLEAR = 4


@dataclass(frozen=True)
class Refitter:
    """Fits measurements by ``solve``, and judges them against the ``calibration``'s ``misfit``.

    ``noise`` holds the measurements' own errors, if they have any. Otherwise ``usual_noise`` gives
    the errors: of whole matrices if ``whole_matrices``, and else of rows. ``coefficients`` says
    whether a result has the coefficients after the parameters.
    """

    model: SeparableModel
    solve: Callable[[Array, Errors | None], Fit]
    noise: Covariance | None
    usual_noise: Callable[[Array], Covariance | None]
    whole_matrices: bool
    calibration: Estimates
    misfit: float
    confidence: float
    coefficients: bool

    def usual_misfits(self, X: Array) -> list[float]:
        """Return the median misfit and roughness of up to nine measurements, each fitted alone.

        Neither is below 1. The limit of nine only bounds the time.
        """
        alone = []
        for row in range(0, len(X), len(X) // 9 + 1):
            with suppress(SigmaspecError):
                found = self._refit(X[row], row)
                alone.append([found.misfit, found.roughness])
        return np.median(alone or [[1, 1]], axis=0).clip(1).tolist()

    def evaluate(self, X: Array) -> Evaluation:
        """Fit and judge each measurement."""
        count = len(self.model.names) + len(self.model.terms) * self.coefficients
        result = Evaluation(*np.full((2, len(X), count), np.nan))
        imputed, imputed_sd = X.copy(), np.zeros(X.shape)
        for row, values in enumerate(X):
            try:
                found, clipped = self._without_saturation(values, row)
            except SigmaspecError as error:
                result.reject(row, str(error))
                continue
            estimates, gaps = found.estimates, np.isnan(values) | clipped
            result.values[row] = np.append(estimates.parameters, estimates.coefficients)[:count]
            errors = np.append(estimates.standard_errors, estimates.coefficient_errors)
            result.sd[row] = errors[:count].clip(max=_NO_VALUE)
            result.q[row], result.q_limit[row] = found.misfit, self._limit(found, gaps)
            flags = [*estimates.remarks, *self._near_zero(estimates)]
            if flags := flags + ["saturated"] * bool(clipped.any()):
                result.flags[row], result.outlier[row] = flags, any(map(self._doubtful, flags))
            if gaps.any():
                fitted, variance = curve(self.model, estimates)
                sd = np.sqrt(variance + _noise(found, fitted.shape))
                imputed[row, gaps] = fitted.reshape(gaps.shape)[gaps]
                imputed_sd[row, gaps] = sd.reshape(gaps.shape)[gaps]
            names = np.array(estimates.names)[self.model.free]
            reasons = [estimates.remarks.get(f"undetermined:{name}", "") for name in names]
            if reasons and all(reasons):
                result.reject(row, reasons[0])
        if np.isnan(X).any() or imputed_sd.any():
            imputed[list(result.rejected)] = imputed_sd[list(result.rejected)] = np.nan
            result.imputed, result.imputed_sd = imputed, imputed_sd
        return result

    def _refit(self, values: Array, row: int) -> Fit:
        Y = values.reshape(len(self.model.t), -1)
        errors = errors_of(self.noise and self.noise.take(np.array([row])), values[None])
        return self.solve(Y, errors or self._usual_errors(Y))

    def _usual_errors(self, Y: Array) -> Errors | None:
        """Return the errors of a table that has none of its own."""
        if self.whole_matrices:
            return errors_of(self.usual_noise(Y[None]), Y[None])
        return stated_errors(self.usual_noise(Y if Y.shape[1] > 1 else Y.T), Y)

    def _without_saturation(self, values: Array, row: int) -> tuple[Fit, Array]:
        """Fit without the cells that a detector has clipped, and mark those.

        They pile up at the value farthest from zero. So may those of a rounded plateau, but clipped
        cells lie below the curve that the other cells give, or lack the noise that those have.
        """
        sizes = np.abs(values)
        levels, counts = np.unique(sizes[np.isfinite(sizes)], return_counts=True)
        rounded = np.any(counts[levels > 0][:-1] > 1)
        chance = _PILE_UP * counts[-1 - _NEIGHBOURS : -1].max() if rounded else 1
        if len(levels) > 1 and counts[-1] > chance:
            clipped = sizes == levels[-1]
            found = self._refit(np.where(clipped, np.nan, values), row)
            fitted = curve(self.model, found.estimates)[0]
            top, step = clipped.reshape(fitted.shape), np.diff(levels).min()
            margin = np.sqrt(_noise(found, fitted.shape)) + rounded * step
            beyond = ~(np.abs(fitted) - margin <= (1 + _ROUNDING) * levels[-1])
            residuals = values.reshape(fitted.shape) - fitted
            if beyond[top].any() or _too_steady(top, residuals, step + _ROUNDING * levels[-1]):
                return found, clipped
        return self._refit(values, row), np.zeros(values.shape, dtype=bool)

    def _limit(self, found: Fit, gaps: Array) -> float:
        """Return the limit of ``q``, as a multiple of the calibration's own."""
        terms, dof = found.estimates.dof, np.inf
        if found.errors is None:
            # Then q is a ratio of two mean squares, each with a degree of freedom for each point.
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
        """Say whether a flag makes an outlier. Some don't, if the calibration had them too."""
        if flag.startswith(("at-bound:", "influential-point", "negative-peak:", "faint-peak:")):
            return flag not in self.calibration.remarks
        return flag.startswith(("poor-fit", "saturated", "undetermined:", "near-zero:"))


def _too_steady(top: Array, residuals: Array, step: float) -> bool:
    """Say whether noise would hardly have left all the ``top`` cells within one rounding ``step``.

    Noise of standard deviation ``s`` keeps a cell there with a chance of at most
    ``erf(step / (s sqrt(8)))``. Each response's ``s`` comes from the ``residuals`` of its other
    cells, less the half step that rounding could explain. Its first top cell only sets the level.
    """
    others = np.isfinite(residuals) & ~top
    variance = np.sum(residuals**2, axis=0, where=others) / others.sum(axis=0).clip(1)
    noise = np.sqrt(np.maximum(variance - step**2 / 4, 1e-300))
    chances = erf(step / (noise * np.sqrt(8))) ** (top.sum(axis=0) - 1).clip(0)
    return bool(chances.prod() < FALSE_ALARMS)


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
