"""Finds the least-squares minimum: from the start, and from other starts if that disappoints.

The user's start says which term is which, so its minimum stands unless another is better beyond
chance. For ``p`` parameters that means

    S(user's) - S(other) > s² * chi2(p, 1 - chance)

with ``s²`` the other's residual variance: the user's minimum lies outside the other's likelihood
region (Bates and Watts 1988). A descent that ends in a flat valley still gives the parameters that
the valley doesn't involve.
"""

from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from sigmaspec import Array, SigmaspecError

from .diagnosis import (
    FALSE_ALARMS,
    failure,
    far_above_noise,
    flat_parameters,
    insignificant,
    redundant_parameters,
    roughness_ratio,
)
from .marquardt import SUSPECT, Descent, descend
from .projection import Problem, ResponseProjection
from .starts import other_start, relabelled_as_start

# The most rounds in which ``_settle_others`` holds the flat parameters and frees them again. It
# bounds the time; one round is enough for every case of ``benchmarks.constants``.
_RELEASES = 3
# Restarts cost up to twelve more fits. So in a table of more than _SMALL cells, patterned residuals
# bring restarts only if they hold over the share _UNEXPLAINED of the data's sum of squares, or are
# far above the noise. Neither constant decides whether a fit is called poor, and
# ``benchmarks.constants`` varies both.
_SMALL, _UNEXPLAINED = 5000, 0.01


@dataclass(frozen=True)
class Search:
    """How hard to try. ``usual`` is the roughness ratio that a sound fit to such data has."""

    max_iter: int
    restarts: int
    usual: float = 1.0

    def __post_init__(self) -> None:
        if not all(isinstance(n, Integral) and n >= 0 for n in (self.max_iter, self.restarts)):
            raise SigmaspecError("max_iter and restarts must be whole numbers, and not negative")


class Minimum(NamedTuple):
    """Where a search ended. ``flat`` marks the parameters on which the objective doesn't depend."""

    point: ResponseProjection
    flat: Array
    iterations: int
    restarted: bool = False


def minimise(problem: Problem, search: Search) -> Minimum:
    """Return the best minimum that is found, or raise the diagnosis of the first descent.

    Where the objective doesn't depend on some parameters, it is the minimum over the others.
    """
    start = problem.model.start[problem.model.free]
    origin = ResponseProjection(problem, _with_chirp(problem, start, search.max_iter))
    first = _descend_from(origin, search.max_iter)
    if diagnosis := failure(first):
        found = _settle_others(first, search.max_iter) or _hold_runaways(origin, first, search)
        # One flat parameter is usually a spare term. Several are a sign of a wrong minimum.
        doubtful = found is None or _worth_searching(found.point) or found.flat.sum() != 1
    else:
        found, doubtful = _minimum(first), _doubtful(first.point, search.usual)
    if doubtful and len(start) and (other := _restart(first, found, search)):
        found = other._replace(restarted=True)
    if found is None:
        raise SigmaspecError(diagnosis)
    point, order = relabelled_as_start(found.point, start)
    return found._replace(point=point, flat=found.flat[order])


def _with_chirp(problem: Problem, start: Array, max_iter: int) -> Array:
    """Return the start, with the instrument response and its chirp fitted if that starts at zero.

    The rates are held meanwhile, or they would absorb the missing chirp.
    """
    model, x = problem.model, start.copy()
    names = np.array(model.names)[model.free]
    chirp, rates = (np.char.startswith(names, stem) for stem in ("chirp", "rate"))
    if model.chirp and chirp.any() and not start[chirp].any():
        x[~rates] = _descend_from(problem.holding(start, rates), max_iter, rough=True).point.x
    return x


def _minimum(descent: Descent[ResponseProjection]) -> Minimum:
    return Minimum(descent.point, np.zeros(len(descent.point.x), dtype=bool), descent.iterations)


def _restart(
    first: Descent[ResponseProjection], own: Minimum | None, search: Search
) -> Minimum | None:
    """Return a better minimum from another start, or None.

    ``first`` is the descent from the user's start, and ``own`` the minimum that it gave, if any.
    """
    best, lowest = None, first
    for turn in range(search.restarts):
        other = _descend_from(other_start(lowest.point, turn), search.max_iter)
        lowest = other if _gains(lowest.point, other.point) else lowest
        if failure(other) or not _replaces(other.point, first.point, own):
            continue
        if best is None or _gains(best.point, other.point):
            best = _minimum(other)
            if not _doubtful(best.point, search.usual) and not _gains(best.point, lowest.point):
                return best
    # The lowest point may be no clean minimum, as when the true fit has a term to spare.
    if lowest is not first and (best is None or _beyond_chance(best.point, lowest.point)):
        settled = _settle_others(lowest, search.max_iter)
        if settled and _replaces(settled.point, first.point, own):
            return settled
    return best


def _replaces(other: ResponseProjection, first: ResponseProjection, own: Minimum | None) -> bool:
    """Say whether ``other`` should replace what the user's start gave.

    If that start gave a minimum, ``own``, then ``other`` must be significantly better. If it gave
    none, ``other`` need only be not significantly worse than ``first``, where the descent ended.
    """
    return _beyond_chance(own.point, other) if own else not _beyond_chance(other, first)


def _beyond_chance(point: ResponseProjection, other: ResponseProjection) -> bool:
    """Say whether ``point`` lies outside the joint confidence region of a better fit, ``other``.

    Among many starts some will put a term on the noise, and gain a little by it.
    """
    return _gains(point, other, chdtri(len(other.x), FALSE_ALARMS))


def _settle_others(descent: Descent[ResponseProjection], max_iter: int) -> Minimum | None:
    """Hold the flat parameters, the vaguest first, until the others have a minimum.

    A parameter is flat if it has next to no effect on the fit. A slowly falling valley looks flat
    too, so the result stands only if freeing the held parameters again gains nothing.
    """
    problem, iterations = descent.point.problem, descent.iterations
    for _ in range(_RELEASES if np.isfinite(descent.point.objective) else 0):
        free, x = descent, descent.point.x.copy()
        if not np.isfinite(free.point.quadratic.factor).all():
            return None
        # Redundant parameters are held at once, and then one more after each descent, until the
        # last descent has left none flat.
        flat = redundant_parameters(free.point)
        while True:
            if descent is not free or not flat.any():
                flat[~flat] = _vaguest(descent)
            if flat.all() or not flat.any():
                return None
            if len(descent.point.x) == np.sum(~flat):
                break
            descent = _descend_from(problem.holding(x, flat), max_iter, rough=True)
            x[~flat], iterations = descent.point.x, iterations + descent.iterations
        if not descent.converged:
            return None
        point = ResponseProjection(problem, x)
        if free.iterations < max_iter and not _gains(free.point, point):
            return Minimum(point, flat, iterations)
        if not _gains(point, (descent := _descend_from(point, max_iter)).point):
            return Minimum(point, flat, iterations)
        if not failure(descent):
            return _minimum(descent)
    return None


def _hold_runaways(
    origin: ResponseProjection, failed: Descent[ResponseProjection], search: Search
) -> Minimum | None:
    """Refit with the parameters that ran farthest held at their start, one more at a time.

    The result stands if it isn't significantly worse than the ``failed`` descent. The width of a
    faint peak, for one, can shrink onto a single high count until the peak vanishes.
    """
    if not np.isfinite(origin.objective) or redundant_parameters(origin).any():
        return None
    problem, x, held = origin.problem, origin.x.copy(), np.zeros(len(origin.x), dtype=bool)
    # A parameter that reached a bound ran farthest. The others go by their relative change.
    end, model = failed.point.x, problem.model
    bounded = ((end == model.lower) | (end == model.upper)) & (end != x)
    distances = np.where(bounded, np.inf, np.nan_to_num(np.abs(end / x - 1)))
    for i in np.argsort(-distances)[:-1].tolist():
        held[i] = True
        descent = _descend_from(problem.holding(origin.x, held), search.max_iter)
        if _beyond_chance(descent.point, failed.point):
            break
        if not failure(descent):
            x[~held] = descent.point.x
            return Minimum(ResponseProjection(problem, x), held, descent.iterations)
    return None


def _vaguest(descent: Descent[ResponseProjection]) -> Array:
    """Mark the one flat parameter, if any, that moves the fit least for its size."""
    point, flat = descent.point, flat_parameters(descent)
    effect = np.abs(point.x) * np.linalg.norm(point.quadratic.factor, axis=0)
    if not descent.converged:
        # A decay that is over by the first time point has a column near zero in the Jacobian. The
        # test for flat directions scales the columns and so misses it; this one doesn't.
        grown = np.abs(point.x) > np.abs(point.problem.model.start[point.problem.model.free])
        flat |= grown & (effect < SUSPECT * np.sqrt(point.variance))
    return flat & (np.arange(len(flat)) == np.where(flat, effect, np.inf).argmin())


def _gains(point: ResponseProjection, other: ResponseProjection, variances: float = 1.0) -> bool:
    """Say whether ``other`` is lower than ``point`` by over so many residual ``variances``."""
    if not np.isfinite(point.objective + other.objective):
        return bool(np.isfinite(other.objective))
    rounding = max(point.rounding, other.rounding)
    return point.objective - other.objective > variances * other.variance + rounding**2


def _descend_from(
    point: ResponseProjection, max_iter: int, rough: bool = False
) -> Descent[ResponseProjection]:
    """Descend within the model's bounds, if it has a value at ``point``."""
    if not np.isfinite(point.objective):
        return Descent(point, False, 0)
    problem, model = point.problem, point.problem.model
    locate, bounds = partial(ResponseProjection, problem), (model.lower, model.upper)
    return descend(locate, point, *bounds, max_iter, rough=rough, reciprocal=model.reciprocal)


def _worth_searching(point: ResponseProjection) -> bool:
    """Say whether a search is worth its cost. For a large table fitted near its noise it isn't."""
    problem = point.problem
    if problem.Y.size <= _SMALL or point.objective > _UNEXPLAINED * problem.size**2:
        return True
    return far_above_noise(point)


def _doubtful(point: ResponseProjection, usual: float) -> bool:
    """Say whether a minimum has a term that is lost in the noise, or patterned residuals."""
    # For pure noise the ratio is 1, with a standard deviation of 1 / sqrt(points). The limit is two
    # of those above 1, and at most 1.5. It decides only whether other starts are tried.
    limit = usual * min(1 + 2 / np.sqrt(len(point.problem.Y)), 1.5)
    patterned = roughness_ratio(point) > limit and _worth_searching(point)
    return patterned or bool(insignificant(point))
