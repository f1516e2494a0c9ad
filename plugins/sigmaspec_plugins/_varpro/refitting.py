"""Evaluates a batch by fitting each measurement afresh."""

from collections.abc import Callable

import numpy as np
from scipy.special import chdtri, fdtri

from sigmaspec import Array, Evaluation, SigmaspecError

from .estimates import Estimates
from .least_squares import Fit
from .model import SeparableModel
from .weights import Errors


def refit_each(
    X: Array,
    model: SeparableModel,
    refit: Callable[[int], tuple[Fit, Errors | None]],
    usual: float,
    confidence: float,
    coefficients: bool,
) -> Evaluation:
    """Collect ``refit(row)`` for each row. ``q`` is a misfit, with a limit above the ``usual``."""
    count = len(model.names) + len(model.terms) * coefficients
    result = Evaluation(*np.full((2, len(X), count), np.nan))
    if np.isnan(X).any():
        result.imputed, result.imputed_sd = X.copy(), np.zeros(X.shape)
    for row, gaps in enumerate(np.isnan(X)):
        try:
            found, errors = refit(row)
        except SigmaspecError as error:
            result.reject(row, str(error))
            continue
        estimates, points = found.estimates, len(gaps) - gaps.reshape(len(gaps), -1).all(1).sum()
        result.values[row] = np.append(estimates.parameters, estimates.coefficients)[:count]
        result.sd[row] = np.append(estimates.standard_errors, estimates.coefficient_errors)[:count]
        if errors is None:
            allowance = fdtri(points, points, confidence)
        else:
            allowance = chdtri(estimates.dof, 1 - confidence) / estimates.dof
        result.q[row], result.q_limit[row] = found.misfit, usual * allowance
        result.outlier[row] = "poor-fit" in estimates.remarks
        if estimates.remarks:
            result.flags[row] = list(estimates.remarks)
        if result.imputed is not None and result.imputed_sd is not None and gaps.any():
            values, variance = curve(model, estimates)
            sd = np.sqrt(variance + _noise(found, errors, values.shape))
            result.imputed[row, gaps] = values.reshape(gaps.shape)[gaps]
            result.imputed_sd[row, gaps] = sd.reshape(gaps.shape)[gaps]
        if "no-signal" in estimates.remarks:
            result.reject(row, estimates.remarks["no-signal"])
    return result


def curve(model: SeparableModel, estimates: Estimates) -> tuple[Array, Array]:
    """Return the fitted responses at the model's points, and their variances."""
    x, free = estimates.parameters[model.free], model.free
    coefficients = estimates.coefficients.reshape(len(model.terms), -1)
    with np.errstate(all="ignore"):
        matrix, slopes = model.matrix(x), model.slopes(x)
    moved = slopes @ coefficients + matrix @ estimates.sensitivity[free]
    variance = np.sum(np.tensordot(estimates.covariance[np.ix_(free, free)], moved, 1) * moved, 0)
    variance += np.sum(matrix @ estimates.conditional_covariance * matrix, axis=2).T
    return (matrix @ coefficients).reshape(len(model.t), -1), variance.reshape(len(model.t), -1)


def _noise(found: Fit, errors: Errors | None, shape: tuple[int, ...]) -> Array | float:
    if found.estimates.response_covariance is not None:
        return np.diag(found.estimates.response_covariance)
    return found.variance * (errors.sd(shape) ** 2 if errors else 1.0)
