"""Fits a separable model under either criterion, and works out the uncertainty."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import fdtri

from sigmaspec import Array, Covariance, SigmaspecError

from .basis import numbered
from .determinant import Determinant, check_counts, check_independence
from .diagnosis import listed, roughness_ratio, undetermined, unsupported
from .estimates import Estimates, inverse_gram
from .marquardt import descend
from .model import Separable
from .projection import Problem, Projection
from .search import minimise
from .weights import Errors

CRITERIA = ("least-squares", "determinant")
DOUBTS = ("poor-fit", "no-signal", "few-points")
"""The remarks that deserve a warning."""


@dataclass(frozen=True, eq=False)
class Fit:
    """Estimates, with how the residuals compare with the noise.

    ``misfit`` is their mean square over the stated variance, or else over the variance that
    their successive differences show. ``variance`` scales the errors that weighted the fit.
    """

    estimates: Estimates
    misfit: float
    roughness: float
    variance: float
    iterations: int


def fit_separable(
    model: Separable,
    Y: Array,
    errors: Errors | None = None,
    criterion: str = "least-squares",
    responses: Sequence[str] | None = None,
    max_iter: int = 200,
    restarts: int = 12,
    usual: float = 1.0,
) -> Fit:
    """Fit a (points, responses) table, or raise the diagnosis. ``usual`` is as for ``minimise``."""
    if criterion not in CRITERIA:
        raise SigmaspecError(f"there is no criterion '{criterion}'; choose {' or '.join(CRITERIA)}")
    if not all(
        isinstance(count, int | np.integer) and count >= 0 for count in (max_iter, restarts)
    ):
        raise SigmaspecError("max_iter and restarts must be whole numbers, and not negative")
    with np.errstate(all="ignore"):
        if criterion == "least-squares":
            return _least_squares(Problem(model, Y, errors), max_iter, restarts, usual)[0]
        if errors is not None:
            raise SigmaspecError(
                "the determinant criterion estimates the errors itself; leave out sd and the "
                "error model, or use least squares"
            )
        named = responses is not None and len(responses) == Y.shape[1]
        names = responses if responses and named else numbered("response", Y.shape[1])
        return _determinant(model, Y, names, max_iter, restarts, usual)


def _least_squares(
    problem: Problem, max_iter: int, restarts: int, usual: float
) -> tuple[Fit, Projection]:
    _check_count(problem)
    descent, restarted = minimise(problem, max_iter, restarts, usual)
    point, model, weights = descent.point, problem.model, problem.weights
    # Stated errors are believed, unless the residuals are larger.
    variance = max(point.variance, 1.0) if problem.errors else point.variance
    roughness = roughness_ratio(point)
    coefficients, conditional, sensitivity = _coefficients(point)
    mixed = weights.columns.ndim == 2
    estimates = Estimates(
        model.names,
        model.terms,
        model.theta(point.x),
        _embed(variance * inverse_gram(point.quadratic.factor), model.free),
        coefficients,
        variance * conditional,
        sensitivity,
        point.objective,
        point.dof,
        variance * inverse_gram(weights.columns.T) if mixed else None,
        _remarks(point, roughness / usual, restarted) | _at_bounds(model, point.x),
    )
    misfit = point.variance if problem.errors else roughness
    return Fit(estimates, misfit, roughness, variance, descent.iterations), point


def _check_count(problem: Problem) -> None:
    counts, terms = problem.observed.sum(axis=0), int(problem.linear.sum())
    linear = terms if problem.model.shared else counts.clip(max=terms).sum()
    if counts.sum() <= (unknowns := linear + problem.model.free.sum()):
        raise SigmaspecError(
            f"{counts.sum()} observations are too few for {max(unknowns, terms)} parameters and "
            "coefficients; measure more points, or use a smaller model"
        )


def _coefficients(point: Projection) -> tuple[Array, Array, Array]:
    """Return them, their covariance at known parameters, and their derivatives by those."""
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
    conditional = _embed(point.inverse @ point.inverse.mT * spread[:, None, None], linear)
    unseen = np.broadcast_to(~point.kept.all(axis=1), len(spread))
    coefficients[np.ix_(linear, unseen)] = conditional[unseen] = sensitivity[..., unseen] = np.nan
    return coefficients[:, 0] if len(spread) == 1 else coefficients, conditional, sensitivity


def _determinant(
    model: Separable, Y: Array, names: Sequence[str], max_iter: int, restarts: int, usual: float
) -> Fit:
    complete = np.isfinite(Y).all(axis=1)
    problem = Problem(model, np.where(complete[:, None], Y, np.nan), None)
    check_counts(problem)
    # Least squares finds the neighbourhood, with responses scaled so that none is overlooked.
    spread = Y[complete].std(axis=0)
    spread = np.where(spread > 0, spread, np.abs(Y[complete]).max() or 1.0)
    scales = Errors(Covariance(spread[None] ** 2), "rows")
    first, near = _least_squares(Problem(model, problem.Y, scales), max_iter, restarts, usual)
    check_independence(Y[complete], near.residual_table()[complete] * spread, names)

    count, linear, found = len(near.x), problem.linear, first.estimates
    x = np.r_[near.x, found.coefficients[linear] if model.shared else []]
    unbounded = np.full(len(x) - count, np.inf)
    lower, upper = np.r_[model.lower, -unbounded], np.r_[model.upper, unbounded]
    locate = partial(Determinant, problem)
    descent = descend(locate, locate(x), lower, upper, max_iter)
    point = descent.point
    labels = np.r_[np.array(model.names)[model.free], np.array(model.terms)[linear]][: len(x)]
    if not descent.converged or point.curved is None or undetermined(point.quadratic, labels):
        raise SigmaspecError(
            "the determinant has no clear minimum near the least-squares fit; fix a parameter, "
            "use fewer responses, or use least squares"
        )
    remarks = {flag: text for flag, text in found.remarks.items() if "at-bound" not in flag}
    remarks |= _at_bounds(model, point.x[:count]) | _determinant_remarks(Y, complete)
    estimates = replace(_determinant_estimates(point), remarks=remarks)
    iterations = first.iterations + descent.iterations
    return Fit(estimates, first.roughness, first.roughness, np.nan, iterations)


def _determinant_estimates(point: Determinant) -> Estimates:
    model, linear, count = point.problem.model, point.problem.linear, len(point.projection.x)
    joint = point.variance * inverse_gram(point.quadratic.factor)
    covariance, noise = joint[:count, :count], point.triangle.T @ point.triangle / point.dof
    if model.shared:
        coefficients, cross = point.coefficients[:, 0], joint[:count, count:]
        follow = np.linalg.solve(covariance, cross)
        conditional = _embed(joint[None, count:, count:] - cross.T @ follow, linear)
        sensitivity = np.zeros((len(model.free), len(linear), 1))
        sensitivity[np.ix_(model.free, linear)] = follow[..., None]
    else:
        coefficients, conditional, sensitivity = _coefficients(point.projection)
        conditional *= np.diag(noise)[:, None, None]
    return Estimates(
        model.names,
        model.terms,
        model.theta(point.x[:count]),
        _embed(covariance, model.free),
        coefficients,
        conditional,
        sensitivity,
        len(noise) * float(np.log(point.objective)),
        point.dof,
        noise,
    )


def _embed(covariance: Array, fitted: Array) -> Array:
    """Give what was fixed a row and a column of zeros."""
    full = np.zeros((*covariance.shape[:-2], len(fitted), len(fitted)))
    full[..., *np.ix_(fitted, fitted)] = covariance
    return full


def _remarks(point: Projection, roughness: float, restarted: bool) -> dict[str, str]:
    remarks, points = {}, len(point.problem.Y)
    if restarted:
        remarks["restarted"] = "the start led to no good minimum; this one came from another"
    if roughness > max(2.0, fdtri(points, points, 0.99)):
        remarks["poor-fit"] = (
            f"the residuals have a pattern, with {roughness:.3g} times the variance of the noise, "
            "so the errors are too small: this is a local minimum, or the model is incomplete"
        )
    if loose := unsupported(point):
        remarks["no-signal"] = (
            f"the data don't determine {listed(loose)}, whose terms are lost in the noise; "
            "use fewer terms, or check the measurement"
        )
    if unseen := np.count_nonzero(~point.kept.all(axis=1)):
        remarks["unseen-responses"] = f"{unseen} responses have too few cells for coefficients"
    return remarks


def _at_bounds(model: Separable, x: Array) -> dict[str, str]:
    names = np.array(model.names)[model.free][(x == model.lower) | (x == model.upper)]
    return {
        f"at-bound:{name}": f"{name} is at a bound, which its standard error takes no account of"
        for name in names
    }


def _determinant_remarks(Y: Array, complete: Array) -> dict[str, str]:
    remarks, points, responses = {}, int(complete.sum()), Y.shape[1]
    if partial_rows := np.count_nonzero(np.isfinite(Y[~complete]).any(axis=1)):
        remarks["incomplete-points"] = f"{partial_rows} points with a missing cell are left out"
    if points < 5 * (responses - 1):
        remarks["few-points"] = (
            f"{points} points are few for the covariance of {responses} responses, so the "
            "determinant criterion's errors are too small; prefer least squares"
        )
    return remarks
