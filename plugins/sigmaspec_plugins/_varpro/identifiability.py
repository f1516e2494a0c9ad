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

# A term that changes by less than this share of its norm counts as the same curve, so its
# coefficients keep their errors. Halved or doubled, it changes one term's in
# ``benchmarks.constants``.
_MATERIAL = 0.25
# A rate that is almost too fast for the first times has a small linearised error, but no upper
# limit. So at this multiple of its value, the fit must be significantly worse. In
# ``benchmarks.constants``, half of it lets wrong rates through, and twice it loses a right one.
_FAR = 10


def mark_undetermined(minimum: Minimum, estimates: Estimates) -> Estimates:
    """Give an infinite error and a remark to whatever the linear approximation would misstate."""
    point, model = minimum.point, minimum.point.problem.model
    names, places = np.array(model.names)[model.free], np.flatnonzero(model.free)
    covariance = estimates.covariance[np.ix_(places, places)]
    remarks, reasons = dict(estimates.remarks), {}

    def advice(usual: str) -> str:
        # At a local minimum terms look spare that the right fit needs.
        poor = "the fit is poor, so try other starts, or more restarts, before you change the model"
        return poor if "poor-fit" in remarks else usual

    if lost := insignificant(point):
        remarks["no-signal"] = (
            f"the data don't determine {listed(lost)}, whose terms are lost in the noise; "
        ) + advice("use fewer terms, or check the measurement")
        reasons = dict.fromkeys(lost, remarks["no-signal"])
    # The objective's rise at one standard error, with whatever has widened the errors.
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
    # A spare term is held too, or it would simply take the place of the one that is moved.
    spare = marked | (positive & (errors > point.x))
    imprecise = (errors > point.x / _FAR) & (_FAR * point.x <= model.upper)
    for i in np.flatnonzero(positive & imprecise & ~spare).tolist():
        if _levels_off(point, i, errors[i]):
            marked[i] = _fits_far_above(point, i, spare, SIGNIFICANT**2 * variances[i])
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


def _fits_far_above(point: ResponseProjection, i: int, spare: Array, limit: float) -> bool:
    """Say whether a parameter can be far above its value, and worsen the fit by under ``limit``."""
    moved = np.arange(len(point.x)) == i
    start = point.problem.holding(np.where(moved, _FAR * point.x, point.x), moved | spare)
    locate, model = partial(ResponseProjection, start.problem), start.problem.model
    return falls_below(point.objective + limit, locate, start, model.lower, model.upper)


def _dependent_terms(point: ResponseProjection) -> Array:
    """Mark the terms in any linear dependence that even the best seen response has."""
    marked, group = np.zeros(len(point.problem.linear), dtype=bool), point.kept.sum(axis=1).argmax()
    null = point.directions[group, ~point.kept[group]]
    marked[point.problem.linear] = np.linalg.norm(null, axis=0) > 1e-6
    return marked
