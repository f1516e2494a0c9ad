"""Finds interchangeable parameters, such as the rates of a chain, that might as well be equal.

Exchanging two such parameters leaves the fit the same, so near equality it depends on the square of
their difference. Linearised errors fail there: noise parts equal rates by many of them. So the fit
is repeated with the parameters tied together, and they count as merged if

    S(tied) - S(free) < SIGNIFICANT² * s²

for the sum of squares ``S`` and the residual variance ``s²``. That is the extra sum of squares test
(Bates and Watts 1988).
"""

from functools import cached_property, partial
from itertools import combinations

import numpy as np

from sigmaspec import Array

from .diagnosis import SIGNIFICANT
from .marquardt import Quadratic, falls_below
from .projection import ResponseProjection, triangulate

# Two parameters within _UNRESOLVED linearised standard errors of each other are merged outright,
# and two beyond _DISTINCT are distinct. Between those, the tied fit is computed. Near a tie the fit
# depends on the square of the difference, so linearised errors overstate its significance twofold:
# _DISTINCT is that 2, times SIGNIFICANT, times a further 2 for safety. Halving or doubling either
# changes nothing in ``benchmarks.constants``.
_UNRESOLVED, _DISTINCT = 2, 12
# Exactly equal rates would give identical terms. Tied ones keep this share of their distance, so
# that their terms span the curves of the limit, such as exp(-k t) and t exp(-k t). With none,
# merged rates pass for distinct in ``benchmarks.constants``; half or twice this serves as well.
_APART = 0.02


def merged(
    point: ResponseProjection, covariance: Array, variances: Array, vague: Array
) -> list[list[int]]:
    """Return the groups of parameters that don't differ significantly.

    ``variances`` is the objective's rise at one standard error of each parameter. ``vague`` marks
    those that are undetermined already. Their errors reach every other value, so no tied fit is
    made with one of them.
    """
    x, own, groups = point.x, np.diag(covariance), [{i} for i in range(len(point.x))]
    distinct: list[set[int]] = []
    model = point.problem.model
    alike = range(model.free[: model.hints.exchangeable].sum())
    for i, j in sorted(combinations(alike, 2), key=lambda pair: abs(x[pair[0]] - x[pair[1]])):
        gap, error = abs(x[i] - x[j]), np.sqrt(max(own[i] + own[j] - 2 * covariance[i, j], 0))
        members = sorted(groups[i] | groups[j])
        plain = gap <= _UNRESOLVED * min(error, _UNRESOLVED * np.sqrt(min(own[i], own[j])))
        spare = any(vague[k] and len(groups[k]) == 1 for k in (i, j))
        # A parameter can't merge with a far one if it is distinct from one that lies between them.
        between = set(np.flatnonzero((x - x[i]) * (x - x[j]) <= 0).tolist())
        parted = any(pair <= between and pair & {i, j} for pair in distinct)
        if j in groups[i] or not gap <= _DISTINCT * error or (not plain and (spare or parted)):
            continue
        if not _interchangeable(point, i, j):
            continue
        if plain or _fits_tied(point, members, vague, SIGNIFICANT**2 * variances[members].max()):
            groups = [set(members) if k in members else group for k, group in enumerate(groups)]
        else:
            distinct.append({i, j})
    return [sorted(group) for i, group in enumerate(groups) if i == min(group) != max(group)]


def _interchangeable(point: ResponseProjection, i: int, j: int) -> bool:
    model, swapped = point.problem.model, point.x.copy()
    swapped[[i, j]] = point.x[[j, i]]
    within = np.all((model.lower <= swapped) & (swapped <= model.upper))
    return bool(within and point.same_fit(ResponseProjection(point.problem, swapped)))


def _fits_tied(point: ResponseProjection, members: list[int], vague: Array, limit: float) -> bool:
    """Say whether some parameters can be all but equal, and worsen the fit by under ``limit``."""
    # The ``vague`` parameters are held, or their terms would take the place of one that is tied.
    model, x, free = point.problem.model, point.x.copy(), ~vague
    free[members], offsets = np.arange(len(members)) == 0, x * vague
    offsets[members] = _APART * (x[members] - x[members].min())
    x[members] = x[members].mean()
    mapping, kept = np.eye(len(x)), np.flatnonzero(free)
    mapping[members, members[0]] = 1
    locate = partial(_Tied, point, mapping[:, kept], offsets)
    bounds = model.lower[kept], model.upper[kept]
    return falls_below(point.objective + limit, locate, locate(x[kept]), *bounds)


class _Tied:
    """The fit ``free`` with its parameters tied together, as ``mapping @ x + offsets``."""

    def __init__(self, free: ResponseProjection, mapping: Array, offsets: Array, x: Array) -> None:
        self._mapping, self._full = mapping, ResponseProjection(free.problem, mapping @ x + offsets)
        self.x, self.objective, self.variance = x, self._full.objective, free.variance

    @property
    def rounding(self) -> float:
        return self._full.rounding

    @cached_property
    def guide(self) -> Quadratic:
        factor, target, norms = self._full.guide
        return Quadratic(*triangulate((factor @ self._mapping).T, target), norms @ self._mapping)
