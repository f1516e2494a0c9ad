"""Finds interchangeable parameters, such as the rates of a chain, that might as well be equal.

The fit is symmetric in their difference, so near zero it is far from linear in it: noise parts
equal rates by many of their linearised errors. They are therefore compared with the fit in which
they are tied together.
"""

from functools import cached_property, partial
from itertools import combinations

import numpy as np

from sigmaspec import Array

from .marquardt import Quadratic, descend
from .projection import ResponseProjection, triangulate

# In linearised standard errors of a difference: the most at which it is plainly nothing, and the
# least at which it is plainly real. Near zero they count twice what the fit's worsening does.
_UNRESOLVED, _DISTINCT = 2, 12
# The standard errors by which the tied fit must be worse.
_EXCLUDED = 3
# Tied parameters keep this share of their distances, so that their terms span the limit's curves.
_APART, _ITERATIONS = 0.02, 10


def merged(
    point: ResponseProjection, covariance: Array, variances: Array, vague: Array
) -> list[list[int]]:
    """Return the groups of parameters that don't differ significantly.

    ``variances`` is the objective's rise at one standard error of each. One that is ``vague``
    spans all the others, and so says nothing against them.
    """
    x, own, groups = point.x, np.diag(covariance), [{i} for i in range(len(point.x))]
    pairs = sorted(combinations(range(len(x)), 2), key=lambda pair: abs(x[pair[0]] - x[pair[1]]))
    for i, j in pairs:
        both, gap = groups[i] | groups[j], abs(x[i] - x[j])
        error = np.sqrt(max(own[i] + own[j] - 2 * covariance[i, j], 0))
        if j in groups[i] or not gap <= _DISTINCT * error or not _interchangeable(point, i, j):
            continue
        members = sorted(both)
        plain = gap <= _UNRESOLVED * min(error, _UNRESOLVED * np.sqrt(min(own[i], own[j])))
        spare = any(vague[k] and len(groups[k]) == 1 for k in (i, j))
        limit = _EXCLUDED**2 * variances[members].max()
        if plain or (not spare and _tied_rise(point, members, vague) < limit):
            groups = [both if k in both else group for k, group in enumerate(groups)]
    return [sorted(group) for i, group in enumerate(groups) if i == min(group) != max(group)]


def _interchangeable(point: ResponseProjection, i: int, j: int) -> bool:
    model, swapped = point.problem.model, point.x.copy()
    swapped[[i, j]] = point.x[[j, i]]
    within = np.all((model.lower <= swapped) & (swapped <= model.upper))
    return bool(within and point.same_fit(ResponseProjection(point.problem, swapped)))


def _tied_rise(point: ResponseProjection, members: list[int], vague: Array) -> float:
    """Return how much worse the best fit is in which some parameters are all but equal."""
    # A spare term is held, or it would simply take the place of one that is tied.
    model, x, free = point.problem.model, point.x.copy(), ~vague
    free[members], offsets = np.arange(len(members)) == 0, x * vague
    offsets[members] = _APART * (x[members] - x[members].min())
    x[members] = x[members].mean()
    mapping, kept = np.eye(len(x)), np.flatnonzero(free)
    mapping[members, members[0]] = 1
    locate = partial(_Tied, point, mapping[:, kept], offsets)
    if not np.isfinite((start := locate(x[kept])).objective):
        return np.inf
    found = descend(locate, start, model.lower[kept], model.upper[kept], _ITERATIONS, rough=True)
    return found.point.objective - point.objective


class _Tied:
    """The fit of ``free``'s problem at the parameters ``mapping @ x + offsets``."""

    def __init__(self, free: ResponseProjection, mapping: Array, offsets: Array, x: Array) -> None:
        self._mapping, self._full = mapping, ResponseProjection(free.problem, mapping @ x + offsets)
        self.x, self.objective, self.variance = x, self._full.objective, free.variance

    @property
    def rounding(self) -> float:
        return self._full.rounding

    @cached_property
    def quadratic(self) -> Quadratic:
        factor, target, norms = self._full.quadratic
        return Quadratic(*triangulate((factor @ self._mapping).T, target), norms @ self._mapping)
