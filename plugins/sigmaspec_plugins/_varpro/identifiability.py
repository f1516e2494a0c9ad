"""Finds the parameters and coefficients of a fit to which the data give no value.

A linearised error is always finite, even where the sum of squares levels off. So a doubtful
parameter is moved far away, the others are fitted again, and the rise in the sum of squares
decides: its profile, in the sense of Bates and Watts (1988). ``VariableProjection`` lists the
rules.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from sigmaspec import Array

from .diagnosis import SIGNIFICANT, insignificant, listed
from .estimates import Estimates, inverse_gram, without_values
from .least_squares import regular_factor
from .marquardt import falls_below
from .merging import merged
from .projection import ResponseProjection
from .search import Minimum

# If an undetermined parameter changes a term by less than this share of its norm, the term counts
# as the same curve, and its coefficients keep their errors. Halving or doubling this changes the
# verdict on one term in ``benchmarks.constants``.
_MATERIAL = 0.25
# A decay that is almost over by the first time point has a small linearised error, though the data
# set no upper limit to its rate. So a rate counts as determined only if the fit is significantly
# worse at this multiple of it. In ``benchmarks.constants``, half of this lets wrong rates through,
# and twice it loses a right one.
_FAR = 10


def mark_undetermined(minimum: Minimum, estimates: Estimates) -> Estimates:
    """Give an infinite error and a remark to whatever the linear approximation would misstate."""
    point, model = minimum.point, minimum.point.problem.model
    names, places = np.array(model.names)[model.free], np.flatnonzero(model.free)
    covariance = estimates.covariance[np.ix_(places, places)]
    remarks, reasons = dict(estimates.remarks), {}

    def advice(usual: str) -> str:
        # At a local minimum, a term that the right fit needs can look superfluous.
        poor = "the fit is poor, so try other starts, or more restarts, before you change the model"
        return poor if "poor-fit" in remarks else usual

    if lost := insignificant(point):
        remarks["no-signal"] = (
            f"the data don't determine {listed(lost)}, whose terms are lost in the noise; "
        ) + advice("use fewer terms, or check the measurement")
        reasons = dict.fromkeys(lost, remarks["no-signal"])
    # How far the sum of squares rises at one standard error of each parameter. That is the residual
    # variance, or more where the jackknife has widened the errors.
    variances = np.diag(covariance) / np.diag(inverse_gram(regular_factor(minimum)))
    vague = _open_ended(minimum, np.sqrt(np.diag(covariance)), variances, np.isin(names, lost))
    for group in merged(point, covariance, variances, vague):
        text = (
            f"{listed(names[group].tolist())} merge near {point.x[group].mean():.4g}, so the data "
            f"don't determine {'either' if len(group) == 2 else 'any of them'}; "
        ) + advice("use one term fewer, or fix one of them")
        reasons = dict.fromkeys(names[group].tolist(), text) | reasons
    if rest := [name for name in names[vague].tolist() if name not in reasons]:
        cure = advice("fix a parameter, or use fewer terms")
        text = f"the data don't determine {listed(rest)}; {cure}"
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


def _open_ended(minimum: Minimum, errors: Array, variances: Array, lost: Array) -> Array:
    """Mark the rates and widths that might as well be zero, or ten times what they are."""
    point, model = minimum.point, minimum.point.problem.model
    positive = model.positive[model.free]
    marked = minimum.flat | lost
    for i in np.flatnonzero(positive & ~marked & (errors > point.x)).tolist():
        marked[i] = _changes_a_term(point, i, point.x[i] + errors[i])
    # The parameters of superfluous terms are held during the test. Otherwise such a term would
    # simply take the place of the one that is moved.
    spare = marked | (positive & (errors > point.x))
    imprecise = (errors > point.x / _FAR) & (_FAR * point.x <= model.upper)
    for i in np.flatnonzero(positive & imprecise & ~spare).tolist():
        if _levels_off(point, i, errors[i]):
            marked[i] = _fits_far_above(point, i, spare, SIGNIFICANT**2 * variances[i])
    return marked


def _changes_a_term(point: ResponseProjection, i: int, value: float) -> bool:
    """Say whether moving parameter ``i`` from zero to ``value`` changes any term materially."""
    model = point.problem.model
    ends = np.clip([0, value], model.lower[i], model.upper[i])
    low, high = (model.matrix(np.where(np.arange(len(point.x)) == i, end, point.x)) for end in ends)
    change, size = (np.linalg.norm(part, axis=(0, 1)) for part in (high - low, high))
    return not np.all(change <= _MATERIAL * size)


def _levels_off(point: ResponseProjection, i: int, error: float) -> bool:
    """Say whether ``_FAR`` times parameter ``i`` changes the basis less than ``_FAR`` errors do.

    The errors' effect is the linearised one. This cheap test spares most parameters a refit.
    """
    model, x = point.problem.model, point.x
    change = model.matrix(np.where(np.arange(len(x)) == i, _FAR * x, x)) - model.matrix(x)
    return bool(np.linalg.norm(change) < _FAR * error * np.linalg.norm(point.slopes[:, i]))


def _fits_far_above(point: ResponseProjection, i: int, spare: Array, limit: float) -> bool:
    """Say whether a parameter can be far above its value, and worsen the fit by under ``limit``."""
    moved = np.arange(len(point.x)) == i
    start = point.problem.holding(np.where(moved, _FAR * point.x, point.x), moved | spare)
    locate, model = partial(ResponseProjection, start.problem), start.problem.model
    return falls_below(point.objective + limit, locate, start, model.lower, model.upper)


def _dependent_terms(point: ResponseProjection) -> Array:
    """Mark the terms that are linearly dependent even for the response with the highest rank."""
    marked, group = np.zeros(len(point.problem.linear), dtype=bool), point.kept.sum(axis=1).argmax()
    null = point.directions[group, ~point.kept[group]]
    marked[point.problem.linear] = np.linalg.norm(null, axis=0) > 1e-6
    return marked
