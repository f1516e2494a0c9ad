"""Finds the least-squares minimum: from the start, and from other starts if that disappoints."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from numbers import Integral
from typing import NamedTuple

import numpy as np

from sigmaspec import Array, SigmaspecError

from .diagnosis import (
    failure,
    flat_parameters,
    insignificant,
    redundant_parameters,
    roughness_ratio,
)
from .marquardt import SUSPECT, Descent, descend
from .projection import Problem, ResponseProjection

_DECADES = (0.03, 0.1, 0.3, 1.0, 2.0, 4.0)
_PROBES, _RELEASES, _CHIRP_ITERATIONS = 4, 3, 15
# A table with more cells than this is searched only if this share of it is unexplained.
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
    """Return the best minimum, or failing that one for some parameters; or raise the diagnosis."""
    start = problem.model.start[problem.model.free]
    first = descend_from(ResponseProjection(problem, _with_chirp(problem, start)), search.max_iter)
    if diagnosis := failure(first):
        found = _settle_others(first, search.max_iter)
        doubtful = found is None or _worth_searching(found.point) or not _one_runs_away(found)
    else:
        found, doubtful = _minimum(first), _doubtful(first.point, search.usual)
    if doubtful and len(start) and (other := _restart(first, bool(diagnosis), search)):
        found = other._replace(restarted=True)
    if found is None:
        raise SigmaspecError(diagnosis)
    point, order = _relabelled_as_start(found.point, start)
    return found._replace(point=point, flat=found.flat[order])


def _with_chirp(problem: Problem, start: Array) -> Array:
    """Fit the instrument response first if the chirp starts at zero, or the rates absorb it."""
    model, x = problem.model, start.copy()
    names = np.array(model.names)[model.free]
    chirp, rates = (np.char.startswith(names, stem) for stem in ("chirp", "rate"))
    if model.chirp and chirp.any() and not start[chirp].any():
        rest = Problem(model.holding(start, rates), problem.Y, problem.errors)
        x[~rates] = descend_from(
            ResponseProjection(rest, x[~rates]), _CHIRP_ITERATIONS, True
        ).point.x
    return x


def _minimum(descent: Descent[ResponseProjection]) -> Minimum:
    return Minimum(descent.point, np.zeros(len(descent.point.x), dtype=bool), descent.iterations)


def _restart(first: Descent[ResponseProjection], failed: bool, search: Search) -> Minimum | None:
    """Return a better minimum than the ``first`` descent's from another start, if there is one."""
    problem, best, lowest = first.point.problem, None, first
    for point in _other_starts(problem, problem.model.start[problem.model.free], search.restarts):
        other = descend_from(point, search.max_iter)
        margin = 1e-6 * other.point.objective + other.point.rounding**2
        # A minimum that lies above where a failed descent got to is not the fit either.
        limit = (best or first).point.objective + (margin if failed and not best else -margin)
        if failure(other):
            lowest = other if _gains(lowest.point, other.point) else lowest
        elif other.point.objective <= limit:
            best = _minimum(other)
            if not _doubtful(best.point, search.usual):
                break
    if best is None and failed and lowest is not first:
        return _settle_others(lowest, search.max_iter)
    return best


def _settle_others(descent: Descent[ResponseProjection], max_iter: int) -> Minimum | None:
    """Hold the flat parameters, the vaguest first, until the others have a minimum.

    A valley that is merely slow also looks flat, so letting them go again must gain nothing.
    """
    problem, iterations = descent.point.problem, descent.iterations
    for _ in range(_RELEASES if np.isfinite(descent.point.objective) else 0):
        free, x = descent, descent.point.x.copy()
        if not np.isfinite(free.point.quadratic.factor).all():
            return None
        flat = redundant_parameters(free.point)
        while True:
            if descent is not free or not flat.any():
                flat[~flat] = _vaguest(descent)
            if flat.all() or not flat.any():
                return None
            if len(descent.point.x) == np.sum(~flat):
                break
            rest = Problem(problem.model.holding(x, flat), problem.Y, problem.errors)
            descent = descend_from(ResponseProjection(rest, x[~flat]), max_iter, rough=True)
            x[~flat], iterations = descent.point.x, iterations + descent.iterations
        if not descent.converged:
            return None
        point = ResponseProjection(problem, x)
        if free.iterations < max_iter and not _gains(free.point, point):
            return Minimum(point, flat, iterations)
        if not _gains(point, (descent := descend_from(point, max_iter)).point):
            return Minimum(point, flat, iterations)
        if not failure(descent):
            return _minimum(descent)
    return None


def _vaguest(descent: Descent[ResponseProjection]) -> Array:
    """Mark the one flat parameter, if any, that moves the fit least for its size."""
    point, flat = descent.point, flat_parameters(descent)
    effect = np.abs(point.x) * np.linalg.norm(point.quadratic.factor, axis=0)
    if not descent.converged:
        # A rate far beyond the first time moves nothing, so it is flat in no direction but its own.
        grown = np.abs(point.x) > np.abs(point.problem.model.start[point.problem.model.free])
        flat |= grown & (effect < SUSPECT * np.sqrt(point.variance))
    return flat & (np.arange(len(flat)) == np.where(flat, effect, np.inf).argmin())


def _one_runs_away(found: Minimum) -> bool:
    """Say whether just one parameter is flat, unmerged, and fits no better nearer its start."""
    point, model = found.point, found.point.problem.model
    if found.flat.sum() != 1 or np.isclose(point.x, point.x[found.flat], 0.2, 0).sum() > 1:
        return False
    values = model.start[model.free] * np.geomspace(1e-3, 1, 4)[:, None]
    probes = np.where(found.flat, values, point.x).clip(model.lower, model.upper)
    return not any(_gains(point, ResponseProjection(point.problem, x)) for x in probes)


def _gains(point: ResponseProjection, other: ResponseProjection) -> bool:
    """Say whether ``other`` is better by more than a standard error or rounding explains."""
    if not np.isfinite(point.objective):
        return bool(np.isfinite(other.objective))
    return point.objective - other.objective > point.variance + point.rounding**2


def descend_from(
    point: ResponseProjection, max_iter: int, rough: bool = False
) -> Descent[ResponseProjection]:
    """Descend within the model's bounds, if it has a value at ``point``."""
    if not np.isfinite(point.objective):
        return Descent(point, False, 0)
    problem, model = point.problem, point.problem.model
    return descend(
        partial(ResponseProjection, problem), point, model.lower, model.upper, max_iter, rough
    )


def _worth_searching(point: ResponseProjection) -> bool:
    """Say whether a search is worth its cost. For a large table that is well explained it isn't."""
    problem = point.problem
    return problem.Y.size <= _SMALL or point.objective > _UNEXPLAINED * problem.size**2


def _doubtful(point: ResponseProjection, usual: float) -> bool:
    # Two standard deviations of the ratio for pure noise, or less where points are very few.
    limit = usual * min(1 + 2 / np.sqrt(len(point.problem.Y)), 1.5)
    return bool(insignificant(point)) or (
        _worth_searching(point) and roughness_ratio(point) > limit
    )


def _other_starts(problem: Problem, start: Array, count: int) -> Iterator[ResponseProjection]:
    """Yield starts scattered about ``start``, ever more widely; each is the best of a few."""
    rng, model = np.random.default_rng(0), problem.model
    shape = _PROBES * (len(start) + 1), len(start)
    for turn in range(count):
        decades = _DECADES[turn % len(_DECADES)]
        # Half of the probes move all parameters together, as a mistake in the units would.
        common = rng.uniform(-1, 1, (shape[0], 1)) * (np.arange(shape[0]) % 2)[:, None]
        own = rng.uniform(-1, 1, shape) * np.where(common, min(decades, 0.5), decades)
        probes = start * 10 ** (own + decades * common)
        probes = np.where(start == 0, rng.normal(size=shape) * 10**own, probes)
        within = model.lower + rng.random(shape) * (model.upper - model.lower)
        stray = (probes < model.lower) | (probes > model.upper) | (decades > 1)
        probes = np.where(stray & np.isfinite(within), within, probes)
        points = (ResponseProjection(problem, x) for x in probes.clip(model.lower, model.upper))
        if np.isfinite((point := min(points, key=lambda point: point.objective)).objective):
            yield point


def _relabelled_as_start(
    point: ResponseProjection, start: Array
) -> tuple[ResponseProjection, Array]:
    """Undo the exchanges of terms and changes of sign that leave the fit the same.

    A descent may pass through one, and the parameters must keep the meaning that ``start`` gave.
    The old place of each is returned too.
    """
    model, places = point.problem.model, np.arange(len(start))
    for _ in range(len(start) ** 2):
        for order, signs in _relabellings(point.x, start):
            x = point.x[order] * signs
            within = np.all((model.lower <= x) & (x <= model.upper))
            if within and point.same_fit(other := ResponseProjection(point.problem, x)):
                point, places = other, places[order]
                break
        else:
            break
    return point, places


def _relabellings(x: Array, start: Array) -> Iterator[tuple[Array, Array | int]]:
    """Yield orders and signs that make one sign, or two parameters or pairs, as in ``start``."""
    places = np.arange(len(x))
    for i in np.flatnonzero(x * start < 0).tolist():
        yield places, np.where(places == i, -1, 1)
    for i, j in combinations(range(len(x)), 2):
        if (x[i] - x[j]) * (start[i] - start[j]) < 0:
            for size in range(1, min(2, j - i, len(x) - j) + 1):
                order = places.copy()
                order[i : i + size], order[j : j + size] = (
                    places[j : j + size],
                    places[i : i + size],
                )
                yield order, 1
