"""The least-squares fit of a separable model, with its uncertainty.

In the linear approximation (Bates and Watts 1988) the parameters have the covariance ``s² * inv(J.T
@ J)``, for the projected Jacobian ``J`` and the residual variance ``s²``. The coefficients have
``s² * inv(C.T @ C)`` at known parameters, and follow the parameters by their ``sensitivity``.
"""

from dataclasses import dataclass

import numpy as np

from sigmaspec import Array, SigmaspecError, q_limit

from .diagnosis import SIGNIFICANT, far_above_noise, roughness_ratio
from .estimates import Estimates, inverse_gram
from .model import SeparableModel
from .projection import Problem, ResponseProjection
from .search import Minimum, Search, minimise
from .weights import Errors

# The least ridge on a flat parameter, as a share of the norm of its column in the Jacobian. The
# normal matrix gets its square, 1e-12, which is still four digits above rounding.
_RIDGE = 1e-6


@dataclass(frozen=True, eq=False)
class Fit:
    """Estimates, with how the residuals compare with the noise.

    ``roughness`` is ``roughness_ratio``. ``misfit`` is the residuals' mean square over the stated
    variance or, with none stated, the same as ``roughness``. ``errors`` weighted the fit, and their
    variances times ``variance`` are those of the noise.
    """

    estimates: Estimates
    misfit: float
    roughness: float
    variance: float
    iterations: int
    errors: Errors | None


def fit_least_squares(problem: Problem, search: Search) -> tuple[Fit, Minimum]:
    """Return the fit and the minimum that it describes, or raise the diagnosis."""
    _check_count(problem)
    minimum = minimise(problem, search)
    point, model, weights = minimum.point, problem.model, problem.weights
    # Stated errors are believed, unless the residuals are larger.
    variance = max(point.variance, 1.0) if problem.errors else point.variance
    roughness = roughness_ratio(point)
    coefficients, conditional, sensitivity = coefficients_of(point)
    mixed = weights.columns.ndim == 2
    estimates = Estimates(
        model.names,
        model.terms,
        model.theta(point.x),
        embed(variance * inverse_gram(regular_factor(minimum)), model.free),
        coefficients,
        variance * conditional,
        sensitivity,
        point.objective,
        point.dof,
        variance * inverse_gram(weights.columns.T) if mixed else None,
        _remarks(minimum, roughness / search.usual) | at_bounds(model, point.x),
    )
    misfit = point.variance if problem.errors else roughness
    return Fit(estimates, misfit, roughness, variance, minimum.iterations, problem.errors), minimum


def regular_factor(minimum: Minimum) -> Array:
    """Return the Jacobian's triangular factor, made invertible by a prior on flat parameters.

    A flat parameter, one that has no effect on the fit, is taken to be known to within its own
    size. The other parameters' errors then allow for its being off by that much.

    That is too little for a decay faster than the instrument response. Its lifetime may run to
    nearly zero while the response's centre makes up for it, and all that is known is that it is
    under the response's width. So that width is taken as ``SIGNIFICANT`` errors of the lifetime.
    """
    point, factor = minimum.point, minimum.point.quadratic.factor
    if not minimum.flat.any():
        return factor
    lengths = np.linalg.norm(factor, axis=0)
    # An error e in a lifetime 1 / x is one of e * x**2 in the rate x.
    longest = point.problem.model.reciprocal(point.x)
    sd = np.maximum(np.abs(point.x), longest / SIGNIFICANT * point.x * point.x)
    prior = np.sqrt(point.variance + point.rounding**2) / np.where(sd, sd, 1)
    ridge = np.maximum(prior, _RIDGE * lengths) * minimum.flat
    return np.linalg.qr(np.r_[factor, np.diag(ridge)]).R


def _check_count(problem: Problem) -> None:
    counts, terms = problem.observed.sum(axis=0), int(problem.linear.sum())
    linear = terms if problem.model.shared else counts.clip(max=terms).sum()
    if counts.sum() <= (unknowns := linear + problem.model.free.sum()):
        raise SigmaspecError(
            f"{counts.sum()} observations are too few for {max(unknowns, terms)} parameters and "
            "coefficients; measure more points, or use a smaller model"
        )


def coefficients_of(point: ResponseProjection) -> tuple[Array, Array, Array]:
    """Return the coefficients, their covariance at known parameters, and their sensitivity.

    The sensitivity is their derivative by the parameters. The covariance is for unit variance.
    """
    problem, (_, inside, mixtures) = point.problem, point.kaufman
    weights, linear, free = problem.weights, problem.linear, problem.model.free
    coefficients = weights.restore(point.coefficients)
    coefficients[~linear] = problem.model.held[~linear, None]
    sensitivity = np.zeros((len(free), *coefficients.shape))
    sensitivity[np.ix_(free, linear)] = -weights.restore(
        point.inverse[:, None] @ inside @ mixtures.T
    )
    columns = weights.columns
    spread = np.diag(inverse_gram(columns.T)) if columns.ndim == 2 else columns**-2.0
    conditional = embed(point.inverse @ point.inverse.mT * spread[:, None, None], linear)
    unseen = np.broadcast_to(_unseen(point), len(spread))
    coefficients[np.ix_(linear, unseen)] = conditional[unseen] = sensitivity[..., unseen] = np.nan
    return coefficients[:, 0] if len(spread) == 1 else coefficients, conditional, sensitivity


def _unseen(point: ResponseProjection) -> Array:
    """Mark the groups of responses whose gaps leave them a lower rank than the best group has."""
    ranks = point.kept.sum(axis=1)
    return ranks < ranks.max()


def embed(covariance: Array, fitted: Array) -> Array:
    """Give what was fixed a row and a column of zeros."""
    full = np.zeros((*covariance.shape[:-2], len(fitted), len(fitted)))
    places = np.flatnonzero(fitted)
    full[..., places[:, None], places] = covariance
    return full


def _remarks(minimum: Minimum, roughness: float) -> dict[str, str]:
    remarks, point = {}, minimum.point
    if minimum.restarted:
        remarks["restarted"] = (
            "the start led to no good minimum, and this one came from another; check that each "
            "term is the one that you meant"
        )
    if poor := _poor_fit(minimum, roughness):
        remarks["poor-fit"] = (
            f"the fit is poor: the residuals have a pattern, {poor}, so the standard errors are "
            "too small; the model is incomplete, the noise is correlated, or this is a local "
            "minimum"
        )
    if unseen := np.count_nonzero(_unseen(point)):
        remarks["unseen-responses"] = f"{unseen} responses have too few cells for coefficients"
    return remarks


def _poor_fit(minimum: Minimum, roughness: float) -> str | None:
    """Say how far the residuals exceed the noise, if they do and are too smooth for chance.

    A roughness ratio above 2, and beyond chance, is enough by itself. But at sparse points misfit
    looks like noise, and the ratio stays low. So where there is another sign of a wrong minimum,
    the ratio need only exceed 1 by four of its standard deviations, each ``1 / sqrt(points)``.
    """
    points = len(minimum.point.problem.Y)
    patterned = roughness > 1 + 4 / np.sqrt(points)
    plain = roughness > max(2.0, float(q_limit(1, 1 / points, dof=points)))
    if patterned and far_above_noise(minimum.point):
        return "far above the noise"
    if plain or (patterned and minimum.flat.sum() > 1):
        return f"with {roughness:.3g} times the variance of the noise"
    return None


def at_bounds(model: SeparableModel, x: Array) -> dict[str, str]:
    """Return a remark on each free parameter that lies on a bound."""
    names = np.array(model.names)[model.free][(x == model.lower) | (x == model.upper)]
    return {
        f"at-bound:{name}": f"{name} is at a bound, which its standard error takes no account of"
        for name in names
    }
