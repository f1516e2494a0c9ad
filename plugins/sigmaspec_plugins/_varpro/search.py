"""Finds the least-squares minimum: from the start, and from other starts if that disappoints."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from numbers import Integral

import numpy as np

from sigmaspec import Array, SigmaspecError

from .diagnosis import failure, insignificant, roughness_ratio
from .marquardt import Descent, descend
from .projection import Problem, ResponseProjection

_DECADES = (0.03, 0.1, 0.3, 1.0, 2.0, 4.0)
_PROBES = 4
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


def minimise(problem: Problem, search: Search) -> tuple[Descent[ResponseProjection], bool]:
    """Return the best descent, and whether it came from another start; or raise the diagnosis."""
    model, max_iter, restarts, usual = problem.model, search.max_iter, search.restarts, search.usual
    start = model.start[model.free]
    best = first = _descend(ResponseProjection(problem, start), max_iter)
    diagnosis = failure(first)
    if len(start) and restarts and (diagnosis or _doubtful(first.point, usual)):
        ceiling = first.point.objective
        for point in _other_starts(problem, start, restarts):
            other = _descend(point, max_iter)
            margin = 1e-6 * other.point.objective + other.point.rounding**2
            # A minimum that lies above where a failed descent got to is not the fit either.
            limit = ceiling + margin if diagnosis else best.point.objective - margin
            if other.point.objective <= limit and not failure(other):
                best, diagnosis = other, None
                if not _doubtful(best.point, usual):
                    break
    if diagnosis:
        raise SigmaspecError(diagnosis)
    return Descent(
        _relabelled_as_start(best.point, start), True, best.iterations
    ), best is not first


def _descend(point: ResponseProjection, max_iter: int) -> Descent[ResponseProjection]:
    if not np.isfinite(point.objective):
        return Descent(point, False, 0)
    problem, model = point.problem, point.problem.model
    return descend(partial(ResponseProjection, problem), point, model.lower, model.upper, max_iter)


def _doubtful(point: ResponseProjection, usual: float) -> bool:
    """Say whether a search is worth its cost. A large table that is well explained isn't."""
    problem = point.problem
    worthwhile = problem.Y.size <= _SMALL or point.objective > _UNEXPLAINED * problem.size**2
    # Two standard deviations of the ratio for pure noise, or less where points are very few.
    limit = usual * min(1 + 2 / np.sqrt(len(problem.Y)), 1.5)
    return bool(insignificant(point)) or (worthwhile and roughness_ratio(point) > limit)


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


def _relabelled_as_start(point: ResponseProjection, start: Array) -> ResponseProjection:
    """Undo the exchanges of terms and changes of sign that leave the fit the same.

    A descent may pass through one, and the parameters must keep the meaning that ``start`` gave.
    """
    model = point.problem.model
    for _ in range(len(start) ** 2):
        candidates = (
            ResponseProjection(point.problem, x)
            for x in _relabellings(point.x, start)
            if np.all((model.lower <= x) & (x <= model.upper))
        )
        resolution = 1e-11 * point.objective + point.rounding * (
            point.objective**0.5 + point.rounding
        )
        relabelled = next(
            (p for p in candidates if abs(p.objective - point.objective) <= resolution), None
        )
        if relabelled is None:
            break
        point = relabelled
    return point


def _relabellings(x: Array, start: Array) -> Iterator[Array]:
    """Yield ``x`` with one sign, or the order of two parameters or pairs, as in ``start``."""
    places = np.arange(len(x))
    for i in np.flatnonzero(x * start < 0).tolist():
        yield np.where(places == i, -x, x)
    for i, j in combinations(range(len(x)), 2):
        if (x[i] - x[j]) * (start[i] - start[j]) < 0:
            for size in range(1, min(2, j - i, len(x) - j) + 1):
                relabelled = x.copy()
                relabelled[i : i + size], relabelled[j : j + size] = (
                    x[j : j + size],
                    x[i : i + size],
                )
                yield relabelled
