"""Turns the search's candidates into a blend for each property."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sigmaspec import Array

from .blend import Blend, disagreement
from .carryover import Carryover
from .distance import Distance
from .kernels import CURVED, LINEAR, Kernel, View
from .members import Solution
from .ridge import RIDGES, Groups
from .search import search
from .treatments import Treatment
from .weighting import Candidate, choose, cross_weighted_errors
from .work import Work

# The search's time is cubic in the rows. So it takes a sample of at most this many, and only its
# best candidates are fitted to all the rows.
_MOST_SEARCHED = 500
# The leverage at a typical held-out distance, and the factor on the members' disagreement. They
# are judged by the likelihood of the errors in benchmarks/auto_constants.py.
_DISTANCE_WEIGHT = 0.25
_DISAGREEMENT_WEIGHT = 6.0


class Fitted(NamedTuple):
    """A blend, with the held-out prediction and leverage of each row."""

    blend: Blend
    predictions: Array
    leverage: Array


def fit_blends(
    X: Array,
    Y: Array,
    labels: Array,
    treatments: list[Treatment],
    work: Work,
    blocks: Array | None = None,
) -> list[Fitted]:
    """Fit each property to the rows that have it. The others' held-out values are NaN."""
    patterns, which = np.unique(np.isfinite(Y).T, axis=0, return_inverse=True)
    fitted = {}
    # Properties that the same rows have share every decomposition.
    for pattern, known in enumerate(patterns):
        columns = np.flatnonzero(which.ravel() == pattern)
        spectra, references = X if known.all() else X[known], Y[np.ix_(known, columns)]
        groups, part = Groups.of(labels, blocks).take(known), work.part(len(columns) / Y.shape[1])
        found = _fit_complete(spectra, references, groups, treatments, part)
        for column, (blend, *values) in zip(columns, found, strict=True):
            held_out = np.full((2, len(X)), np.nan)
            held_out[:, known] = values
            fitted[int(column)] = Fitted(blend, *held_out)
    return [fitted[column] for column in range(Y.shape[1])]


def _fit_complete(
    X: Array, Y: Array, groups: Groups, treatments: list[Treatment], work: Work
) -> list[Fitted]:
    rows = groups.sample(_MOST_SEARCHED)
    searched, share = groups.take(rows), max(len(rows) / len(X), 0.1)
    found = search(X[rows], Y[rows], searched, treatments, work.part(share))

    def fit(y: Array, candidates: list[Candidate]) -> Fitted:
        if len(rows) == len(X):
            return _blend(
                candidates, lambda c: _solve(c.view, c.kernel, X, y, groups), X, y, groups
            )
        jobs = [(*each, X, y, groups) for each in _shortlist(candidates, searched.count)]
        solved = dict(work.part((1 - share) / Y.shape[1]).run(_on_all_rows, jobs))
        return _blend(list(solved), solved.__getitem__, X, y, groups)

    return list(map(fit, Y.T, found))


def _shortlist(candidates: list[Candidate], samples: int) -> list[tuple[View, Kernel]]:
    """List what to fit to all rows. More samples can carry more curvature than the search saw."""
    chosen = [candidate for candidate, *_ in choose(candidates, samples, reserves=False)]
    linear = min((each for each in candidates if each.kernel == LINEAR), key=lambda c: c.loss)
    pairs = [(each.view, each.kernel) for each in [*chosen, linear]]
    return list(dict.fromkeys(pairs + [(chosen[0].view, kernel) for kernel in CURVED[2:]]))


def _solve(view: View, kernel: Kernel, X: Array, y: Array, groups: Groups) -> Solution:
    return Solution.fit(view, kernel, X, y, groups)[0]


def _on_all_rows(
    view: View, kernel: Kernel, X: Array, y: Array, groups: Groups
) -> tuple[Candidate, Solution]:
    solution, path = Solution.fit(view, kernel, X, y, groups)
    errors = path.held_out_errors(y[:, None], groups)[0]
    carryover = None
    if blocks := groups.blocks:
        # The shortlist has already allowed for sensitivity, so here it is 1 for every candidate.
        across = path.block_errors(y[:, None], blocks, errors[None])[0]
        carryover = Carryover(across, np.ones(len(RIDGES)), blocks.count)
    return Candidate(view, kernel, errors, path.freedom(groups), carryover), solution


def _blend(
    candidates: list[Candidate],
    solve: Callable[[Candidate], Solution],
    X: Array,
    y: Array,
    groups: Groups,
) -> Fitted:
    chosen = choose(candidates, groups.count)
    members = tuple(solve(each).member(ridge, share) for each, ridge, share in chosen)
    errors, linear = (
        cross_weighted_errors(pool, groups)
        for pool in (candidates, [each for each in candidates if each.kernel == LINEAR])
    )
    distance, distances = Distance.fit(members[0], X, groups)
    spread = disagreement(
        np.array([each.errors_at(ridge)[-1] for each, ridge, _ in chosen]),
        np.array([[member.share] for member in members]),
    )
    rmsecv, linear_rmsecv = (float(np.sqrt(np.mean(each**2))) for each in (errors, linear))
    factors = _DISTANCE_WEIGHT / np.median(distances), _DISAGREEMENT_WEIGHT / (rmsecv**2 or np.inf)
    leverage = factors[0] * distances + factors[1] * spread
    # The error bars multiply a leverage by ``unit``, the mean squared error at zero leverage. So
    # the third scale is what the curved kernels gain in squared error, divided by that.
    unit = np.mean(errors**2 / (1 + leverage)) or np.inf
    scales = np.array([*factors, max(linear_rmsecv**2 - rmsecv**2, 0) / unit])
    span = np.array([y.min(), y.max(), y.std()])
    blend = Blend(members, distance, scales, span, rmsecv, linear_rmsecv)
    return Fitted(blend, y + errors, leverage)
