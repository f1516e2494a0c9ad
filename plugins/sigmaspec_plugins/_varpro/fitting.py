"""Fits a separable model by least squares, or on from there by the determinant criterion."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.ndimage import uniform_filter1d

from sigmaspec import Array, Covariance, SigmaspecError

from .._counts import CountCovariance
from .basis import numbered
from .design import JointDesign
from .determinant import Determinant, check_counts, check_independence
from .diagnosis import flat_parameters
from .estimates import Estimates, inverse_gram
from .identifiability import mark_undetermined
from .jackknife import allow_for_shared_noise, note_influential_point
from .least_squares import Fit, at_bounds, coefficients_of, embed, fit_least_squares
from .marquardt import descend
from .model import SeparableModel
from .peaks import Peaks, remarks_on_peaks
from .projection import Problem
from .search import Minimum, Search
from .weights import Errors

# Reweighting ends when no variance changes by more than the share _SETTLED, which settles the
# standard errors to four digits. A round gains about a digit, so _MAX_REWEIGHTINGS only bounds the
# time.
_SETTLED, _MAX_REWEIGHTINGS = 1e-4, 20
# In the first round, a count's weight comes from the mean of this many counts around it, so that
# its own error has little effect on it. Halved or doubled, this leaves no peak silently wrong in
# ``benchmarks.constants``.
_NEIGHBOURS = 5


def fit_separable(
    model: SeparableModel,
    Y: Array,
    errors: Errors | None,
    criterion: str,
    responses: Sequence[str] | None,
    search: Search,
) -> Fit:
    """Fit a (points, responses) table, or raise the diagnosis. ``responses`` names its columns."""
    if criterion not in ("least-squares", "determinant"):
        raise SigmaspecError(
            f"there is no criterion '{criterion}'; choose least-squares or determinant"
        )
    try:
        with np.errstate(all="ignore"):
            if criterion == "least-squares":
                return _least_squares(Problem(model, Y, errors), search)
            return _determinant(model, Y, errors, responses, search)
    except np.linalg.LinAlgError as error:
        raise SigmaspecError(f"the data are degenerate ({error}); check their values") from None


def _least_squares(problem: Problem, search: Search) -> Fit:
    fit, minimum = _reweighted(problem, search)
    estimates = allow_for_shared_noise(minimum, fit.estimates, fit.variance)
    estimates = note_influential_point(minimum, estimates, fit.variance)
    estimates, model = mark_undetermined(minimum, estimates), problem.model
    one_response = estimates.coefficients.ndim == 1 and not isinstance(model.design, JointDesign)
    if isinstance(model.basis, Peaks) and one_response:
        remarks = remarks_on_peaks(estimates, counts=_counts(problem) is not None)
        estimates = replace(estimates, remarks=estimates.remarks | remarks)
    return replace(fit, estimates=estimates)


def _counts(problem: Problem) -> CountCovariance | None:
    covariance = problem.errors and problem.errors.covariance
    return covariance if isinstance(covariance, CountCovariance) else None


def _reweighted(problem: Problem, search: Search) -> tuple[Fit, Minimum]:
    """Fit by least squares. Counts are weighted by their fitted values, until those settle.

    That is Fisher scoring for the Poisson likelihood. The minimum is chosen in the first round,
    where each count is weighted by the mean of those around it: weights from the count itself
    would let a few low ones pass for a negative peak.
    """
    if not (problem.errors and (counts := _counts(problem))):
        return fit_least_squares(problem, search)
    model, Y, order = problem.model, problem.Y, problem.model.order
    variance = np.empty(Y.shape)
    variance[order] = _running_mean(problem.errors.sd(Y.shape)[order] ** 2, problem.observed[order])
    errors = Errors(Covariance(variance), "rows")
    fit, minimum = fit_least_squares(Problem(model, Y, errors), search)
    restarted = {flag: text for flag, text in fit.estimates.remarks.items() if flag == "restarted"}
    for _ in range(_MAX_REWEIGHTINGS):
        before, errors = errors, Errors(counts.at(minimum.point.fitted()), "rows")
        if np.allclose(errors.covariance.variance, before.covariance.variance, _SETTLED, 0):
            break
        onward = Problem(replace(model, start=model.theta(minimum.point.x)), Y, errors)
        try:
            fit, minimum = fit_least_squares(onward, replace(search, restarts=0))
        except SigmaspecError:
            # The last round left a parameter in a flat valley, which is no place to start from.
            # The weights are all but settled, so one more search from the user's start serves.
            return fit_least_squares(Problem(model, Y, errors), search)
    estimates = replace(fit.estimates, remarks=restarted | fit.estimates.remarks)
    return replace(fit, estimates=estimates), minimum


def _running_mean(table: Array, observed: Array) -> Array:
    """Average each observed cell with its observed neighbours down the column."""
    sums, shares = uniform_filter1d(np.array([table * observed, observed]), _NEIGHBOURS, axis=1)
    return np.where(observed, sums / shares, table)


def _determinant(
    model: SeparableModel,
    Y: Array,
    errors: Errors | None,
    names: Sequence[str] | None,
    search: Search,
) -> Fit:
    if model.chirp:
        raise SigmaspecError("the determinant criterion can't fit a chirp; use least squares")
    if errors is not None:
        raise SigmaspecError(
            "the determinant criterion estimates the errors itself; leave out sd and the "
            "error model, or use least squares"
        )
    if names is None or len(names) != Y.shape[1]:
        names = numbered("response", Y.shape[1])
    complete = np.isfinite(Y.sum(axis=1))
    problem = Problem(model, np.where(complete[:, None], Y, np.nan), None)
    check_counts(problem)
    # Least squares finds the neighbourhood, with responses scaled so that none is overlooked.
    spread = Y[complete].std(axis=0)
    spread = np.where(spread > 0, spread, np.abs(Y[complete]).max() or 1.0)
    scales = Errors(Covariance(spread[None] ** 2), "rows")
    first, minimum = fit_least_squares(Problem(model, problem.Y, scales), search)
    near = minimum.point
    check_independence(Y[complete], near.residual_table()[complete] * spread, names)

    count, linear, found = len(near.x), problem.linear, first.estimates
    x = np.r_[near.x, found.coefficients[linear] if model.shared else []]
    unbounded = np.full(len(x) - count, np.inf)
    lower, upper = np.r_[model.lower, -unbounded], np.r_[model.upper, unbounded]
    locate = partial(Determinant, problem)
    descent = descend(locate, locate(x), lower, upper, search.max_iter)
    point = descent.point
    if not descent.converged or point.curved is None or flat_parameters(descent).any():
        raise SigmaspecError(
            "the determinant has no clear minimum near the least-squares fit; fix a parameter, "
            "use fewer responses, or use least squares"
        )
    remarks = {flag: text for flag, text in found.remarks.items() if "at-bound" not in flag}
    remarks |= at_bounds(model, point.x[:count]) | _determinant_remarks(Y, complete)
    estimates = mark_undetermined(minimum, replace(_determinant_estimates(point), remarks=remarks))
    iterations = first.iterations + descent.iterations
    return Fit(estimates, first.roughness, first.roughness, np.nan, iterations, None)


def _determinant_estimates(point: Determinant) -> Estimates:
    model, linear, count = point.problem.model, point.problem.linear, len(point.projection.x)
    joint = point.variance * inverse_gram(point.quadratic.factor)
    covariance, noise = joint[:count, :count], point.triangle.T @ point.triangle / point.dof
    if model.shared:
        coefficients, cross = point.coefficients[:, 0], joint[:count, count:]
        follow = np.linalg.solve(covariance, cross)
        conditional = embed(joint[None, count:, count:] - cross.T @ follow, linear)
        sensitivity = np.zeros((len(model.free), len(linear), 1))
        sensitivity[np.ix_(model.free, linear)] = follow[..., None]
    else:
        coefficients, conditional, sensitivity = coefficients_of(point.projection)
        conditional *= np.diag(noise)[:, None, None]
    return Estimates(
        model.names,
        model.terms,
        model.theta(point.x[:count]),
        embed(covariance, model.free),
        coefficients,
        conditional,
        sensitivity,
        len(noise) * float(np.log(point.objective)),
        point.dof,
        noise,
    )


def _determinant_remarks(Y: Array, complete: Array) -> dict[str, str]:
    remarks, points, responses = {}, int(complete.sum()), Y.shape[1]
    if partial_rows := np.count_nonzero(np.isfinite(Y[~complete]).any(axis=1)):
        remarks["incomplete-points"] = f"{partial_rows} points with a missing cell are left out"
    # With n = 5 (m - 1) points, the sample covariance of m responses understates the variance of
    # their least variable combination by up to (1 - sqrt(1 / 5))², or threefold (Marchenko-Pastur).
    if points < 5 * (responses - 1):
        remarks["few-points"] = (
            f"{points} points are few for the covariance of {responses} responses, so the "
            "determinant criterion's errors are too small; prefer least squares"
        )
    return remarks
