"""Tries views and kernels, in stages that each follow up what did best before.

1. Every pretreatment of the whole spectrum, plain and autoscaled, with two kernels.
2. The best pretreatments, on parts of the axis.
3. The best views, with the other kernels.
4. The best linear views, with channel weights learnt from the references.

benchmarks/auto_constants.py shows what each stage is worth.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from sigmaspec import Array

from .carryover import Carryover, probes, sensitivity
from .kernels import CURVED, LINEAR, Geometry, Kernel, View
from .relevance import relevance
from .ridge import Groups
from .treatments import Treated, Treatment, regions, treat
from .weighting import Candidate
from .work import Work

# How many of each property's best views get every kernel, and how many are cut into regions. They
# bound the time; halved or doubled, they change the errors in benchmarks.constants little.
_VIEWS_FOR_ALL_KERNELS = 6
_VIEWS_FOR_REGIONS = 2
# Relevance: the share of the axis that pools its evidence, and the number of rounds. These are
# judgements; the whole stage lowers the error in benchmarks/auto_constants.py by about 1%.
_ONE_VIEW = (1 / 200, 4)
_JOINED_VIEWS = (1 / 100, 3)
# The folds that judge learnt channel weights. With many samples, the weights hardly depend on how
# many are left out, and fewer folds save time. They are judgements.
_FOLDS, _FOLDS_OF_MANY, _MANY_SAMPLES = 5, 3, 150


def search(
    X: Array, Y: Array, groups: Groups, treatments: list[Treatment], work: Work
) -> list[list[Candidate]]:
    """Return the candidates of each column of ``Y``."""
    found: list[list[Candidate]] = [[] for _ in Y.T]
    # Filters want each channel's values side by side.
    X, probed = np.asfortranarray(X), treat(probes(X))

    def attempt(views: list[View], kernels: tuple[Kernel, ...], share: float) -> None:
        jobs = [(view, X, probed, Y, groups, kernels) for view in views]
        for tried in work.part(share).run(_try, jobs):
            for candidates, own in zip(found, zip(*tried, strict=True), strict=True):
                candidates += own

    first = (LINEAR, CURVED[0])
    # A view in which nothing varies, to which ``plain_views`` gives only zero weights, isn't tried.
    # Its kernel would be rounding error, which a small ridge turns into wild predictions.
    views = [view for each in treatments for view in plain_views(each, X)]
    attempt([view for view in views if view.weights.any()] or views[:1], first, 0.3)
    plans = [(column, *plan) for column, own in enumerate(found) for plan in _relevance_plans(own)]
    best = {view.treatments[0]: None for view in _best_views(found, _VIEWS_FOR_REGIONS)}
    parts = [p for each in best for p in regions(each) if plain_views(p, X)[0].weights.any()]
    attempt([View((part,), np.ones(part.outputs)) for part in parts], first, 0.1)
    attempt(_best_views(found, _VIEWS_FOR_ALL_KERNELS), CURVED[1:], 0.1)

    jobs = [(view, X, probed, Y[:, column], groups, *settings) for column, view, settings in plans]
    for (column, *_), learnt in zip(plans, work.part(0.5).run(_by_relevance, jobs), strict=True):
        found[column] += learnt
    return found


def plain_views(treatment: Treatment, X: Array) -> list[View]:
    """Return the treated spectra as they are and autoscaled, each with a total variance of one."""
    treated = treatment.apply(X)
    spread = treated.std(axis=0)
    # What varies by no more than rounding must not be scaled up to pass for a signal.
    varies = spread > 1e-10 * np.abs(treated).max()
    equal = varies / (np.linalg.norm(spread) or 1.0)
    scaled = varies / np.where(varies, spread, 1) / np.sqrt(len(spread))
    return [View((treatment,), equal), View((treatment,), scaled, "autoscaled")]


def _try(
    view: View, X: Array, probed: Treated, Y: Array, groups: Groups, kernels: tuple[Kernel, ...]
) -> list[list[Candidate]]:
    """Return a candidate for each kernel and each property."""
    geometry, tried, blocks = Geometry.of(view.features(treat(X))), [], groups.blocks
    linear = geometry.linear_kernel(view.features(probed)) if blocks else X[:0]
    for kernel in kernels:
        path = geometry.ridge_path(kernel)
        errors, freedom = path.held_out_errors(Y, groups), path.freedom(groups)
        carried: list[Carryover | None] = [None] * len(errors)
        if blocks:
            across = path.block_errors(Y, blocks, errors)
            parts = across, sensitivity(geometry.curved(linear, kernel), path, Y)
            carried = [Carryover(*own, blocks.count) for own in zip(*parts, strict=True)]
        pairs = zip(errors, carried, strict=True)
        tried.append([Candidate(view, kernel, own, freedom, carry) for own, carry in pairs])
    return tried


def _ranked(candidates: Iterable[Candidate]) -> list[View]:
    return list({each.view: None for each in sorted(candidates, key=lambda each: each.loss)})


def _best_views(found: list[list[Candidate]], count: int) -> list[View]:
    return list({view: None for candidates in found for view in _ranked(candidates)[:count]})


def _relevance_plans(candidates: list[Candidate]) -> list[tuple[View, tuple[Any, ...]]]:
    """Return the views on which to learn channel weights, each with its settings.

    One is the best linear view. The other joins the best of three kinds: no derivative, a
    derivative, and a derivative with SNV.
    """
    views = _ranked(each for each in candidates if each.kernel == LINEAR)
    kinds: dict[Any, View] = {}
    for view in views:
        (treatment,) = view.treatments
        kinds.setdefault(treatment.derivative and (True, bool(treatment.snv)), view)
    if len(kinds) == 1:
        return [(views[0], _ONE_VIEW)]
    parts = list(kinds.values())
    joined = View(
        sum((v.treatments for v in parts), ()), np.concatenate([v.weights for v in parts])
    )
    return [(views[0], _ONE_VIEW), (joined, _JOINED_VIEWS)]


def _by_relevance(
    view: View, X: Array, probed: Treated, y: Array, groups: Groups, pooling: float, rounds: int
) -> list[Candidate]:
    """Learn channel weights. A row's errors are those under weights that never saw its fold."""
    if groups.count < _FOLDS:
        return []
    folds = groups.folds(_FOLDS if groups.count < _MANY_SAMPLES else _FOLDS_OF_MANY)
    # Without the largest of a few batches, too few samples may be left to learn from.
    if min(groups.take(train).count for train, _ in folds) < _FOLDS - 1:
        return []
    features, kernels = view.features(treat(X)), (LINEAR, *CURVED[:2])

    def learnt(rows: Array) -> View:
        factors = relevance(view, features[rows], y[rows], groups.take(rows), pooling, rounds)
        return replace(view, weights=view.weights * factors, weighting="relevance")

    by_fold = []
    for train, test in folds:
        tested = replace(groups, blocks=groups.blocks and groups.blocks.only(test))
        tried = _try(learnt(train), X, probed, y[:, None], tested, kernels)
        by_fold.append([each for (each,) in tried])
    final, tests = learnt(np.arange(len(y))), [test for _, test in folds]
    by_kernel = zip(kernels, *by_fold, strict=True)
    return [_pooled(final, kernel, parts, tests) for kernel, *parts in by_kernel]


def _pooled(view: View, kernel: Kernel, parts: list[Candidate], tests: list[Array]) -> Candidate:
    """Join the folds' candidates, taking each row's errors from the fold that tested it."""

    def joined(errors: Iterable[Array]) -> Array:
        rows = np.concatenate([own[test] for own, test in zip(errors, tests, strict=True)])
        return rows[np.argsort(np.concatenate(tests))]

    carryover = None
    if carried := [part.carryover for part in parts if part.carryover]:
        errors, moves, blocks = zip(*carried, strict=True)
        carryover = Carryover(joined(errors), np.mean(moves, axis=0), blocks[0])
    freedom = np.mean([part.freedom for part in parts], axis=0)
    return Candidate(view, kernel, joined(part.errors for part in parts), freedom, carryover)
