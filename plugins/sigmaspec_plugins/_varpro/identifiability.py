"""Finds the parameters and coefficients of a fit to which the data give no value."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from sigmaspec import Array

from .diagnosis import insignificant, listed
from .estimates import Estimates, inverse_gram, without_values
from .least_squares import regular_factor
from .projection import Problem, ResponseProjection
from .search import Minimum, descend_from

# Two rates this many standard errors apart are resolved, at about the 95% level.
_RESOLVED = 2
# A term that changes by less than this share is much the same curve.
_MATERIAL = 0.25
# A rate that the times barely catch has a small linearised error, but no upper limit. So the fit
# must be worse, by this many standard errors, at this multiple of it.
_EXCLUDED, _FAR, _PROFILE_ITERATIONS = 3, 10, 3


def mark_undetermined(minimum: Minimum, estimates: Estimates) -> Estimates:
    """Give an infinite error and a remark to whatever the linear approximation would misstate."""
    point, model = minimum.point, minimum.point.problem.model
    names, places = np.array(model.names)[model.free], np.flatnonzero(model.free)
    covariance = estimates.covariance[np.ix_(places, places)]
    remarks, reasons = dict(estimates.remarks), {}
    if lost := insignificant(point):
        remarks["no-signal"] = (
            f"the data don't determine {listed(lost)}, whose terms are lost in the noise; "
            "use fewer terms, or check the measurement"
        )
        reasons = dict.fromkeys(lost, remarks["no-signal"])
    for pair in _merged(point, covariance):
        text = (
            f"{listed(names[pair].tolist())} merge near {point.x[pair].mean():.4g}, so the data "
            "don't determine either; use one term fewer, or fix one of them"
        )
        reasons = dict.fromkeys(names[pair].tolist(), text) | reasons
    vague = names[_open_ended(minimum, np.sqrt(np.diag(covariance)), np.isin(names, lost))].tolist()
    if rest := [name for name in vague if name not in reasons]:
        text = f"the data don't determine {listed(rest)}; fix a parameter, or use fewer terms"
        reasons |= dict.fromkeys(rest, text)
    remarks |= {f"undetermined:{name}": reasons[name] for name in names if name in reasons}

    undetermined, open_terms = np.isin(names, list(reasons)), _dependent_terms(point)
    if open_terms.any():
        remarks["dependent-terms"] = (
            f"the coefficients of {listed(np.array(model.terms)[open_terms].tolist())} aren't "
            "determined, as their curves are linearly dependent; give a known one in "
            "fixed_coefficients, or add an experiment with other initial amounts"
        )
    if undetermined.any():
        ranges = np.fmax(np.abs(point.x), np.sqrt(np.diag(covariance)))[undetermined, None]
        changes = ranges * np.linalg.norm(point.slopes[:, undetermined], axis=(0, 2))
        sizes = np.linalg.norm(model.matrix(point.x), axis=(0, 1))
        open_terms |= (changes > _MATERIAL * sizes).any(axis=0) & point.problem.linear
    return replace(
        estimates,
        covariance=without_values(estimates.covariance, places[undetermined]),
        remarks=remarks,
        _linearised=estimates.covariance if reasons else None,
        _undetermined_terms=tuple(np.flatnonzero(open_terms).tolist()),
    )


def _merged(point: ResponseProjection, covariance: Array) -> Iterator[list[int]]:
    """Yield the pairs of interchangeable parameters that don't differ significantly.

    The fit is symmetric in their difference, so near zero it is far from linear in it.
    """
    model, x = point.problem.model, point.x
    for i, j in combinations(range(len(x)), 2):
        variance = covariance[i, i] + covariance[j, j] - 2 * covariance[i, j]
        # One that is merely vague spans all the others, and says nothing against them.
        vague = abs(x[i] - x[j]) > _RESOLVED**2 * np.sqrt(min(covariance[i, i], covariance[j, j]))
        if (x[i] - x[j]) ** 2 <= _RESOLVED**2 * variance and not vague:
            swapped = x.copy()
            swapped[[i, j]] = x[[j, i]]
            within = np.all((model.lower <= swapped) & (swapped <= model.upper))
            if within and point.same_fit(ResponseProjection(point.problem, swapped)):
                yield [i, j]


def _open_ended(minimum: Minimum, errors: Array, lost: Array) -> Array:
    """Mark the rates and widths that might as well be zero, or ten times what they are."""
    point, model = minimum.point, minimum.point.problem.model
    positive = model.positive[model.free]
    marked = minimum.flat | lost
    # The rise at one standard error, with whatever has widened the errors.
    variances = errors**2 / np.diag(inverse_gram(regular_factor(minimum)))
    for i in np.flatnonzero(positive & ~marked & (errors > point.x)).tolist():
        marked[i] = _changes_a_term(point, i, point.x[i] + errors[i])
    # A spare term is held too, or it would simply take the place of the one that is moved.
    spare = marked | (positive & (errors > point.x))
    imprecise = (errors > point.x / _FAR) & (_FAR * point.x <= model.upper)
    for i in np.flatnonzero(positive & imprecise & ~spare).tolist():
        if _levels_off(point, i, errors[i]):
            marked[i] = _profile_rise(point, i, spare) < _EXCLUDED**2 * variances[i]
    return marked


def _changes_a_term(point: ResponseProjection, i: int, value: float) -> bool:
    """Say whether a parameter's range up to ``value`` is more than just the same as zero."""
    model = point.problem.model
    ends = np.clip([0, value], model.lower[i], model.upper[i])
    low, high = (model.matrix(np.where(np.arange(len(point.x)) == i, end, point.x)) for end in ends)
    change, size = (np.linalg.norm(part, axis=(0, 1)) for part in (high - low, high))
    return not np.all(change <= _MATERIAL * size)


def _levels_off(point: ResponseProjection, i: int, error: float) -> bool:
    """Say whether a far larger value changes the basis no more than several errors would."""
    model, x = point.problem.model, point.x
    change = model.matrix(np.where(np.arange(len(x)) == i, _FAR * x, x)) - model.matrix(x)
    return bool(np.linalg.norm(change) < _FAR * error * np.linalg.norm(point.slopes[:, i]))


def _profile_rise(point: ResponseProjection, i: int, spare: Array) -> float:
    """Return how much worse the best fit is with one parameter held far above its value."""
    problem, moved = point.problem, np.arange(len(point.x)) == i
    held = moved | spare
    model = problem.model.holding(np.where(moved, _FAR * point.x, point.x), held)
    start = ResponseProjection(Problem(model, problem.Y, problem.errors), point.x[~held])
    return descend_from(start, _PROFILE_ITERATIONS, rough=True).point.objective - point.objective


def _dependent_terms(point: ResponseProjection) -> Array:
    """Mark the terms in any linear dependence that even the best seen response has."""
    marked, group = np.zeros(len(point.problem.linear), dtype=bool), point.kept.sum(axis=1).argmax()
    null = point.directions[group, ~point.kept[group]]
    marked[point.problem.linear] = np.linalg.norm(null, axis=0) > 1e-6
    return marked
