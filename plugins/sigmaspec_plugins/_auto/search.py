"""Tries views and kernels, in stages that each follow up what did best before."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import islice, product
from typing import Any

import numpy as np

from sigmaspec import Array, calibration_folds

from .kernels import CURVED, LINEAR, Geometry, Kernel, View
from .relevance import relevance_rounds
from .ridge import RIDGES, Groups
from .treatments import Treatment, regions, treat
from .weighting import Candidate
from .work import Work

# How many of each property's best views get every kernel, and how many are cut into regions.
_VIEWS_FOR_ALL_KERNELS = 6
_VIEWS_FOR_REGIONS = 2
# Relevance: the share of the axis that pools its evidence, and the rounds that are candidates.
_ONE_VIEW = (1 / 200, (1, 4))
_JOINED_VIEWS = (1 / 100, (3,))
# With many samples, channel weights hardly depend on how many are left out.
_FOLDS, _FOLDS_OF_MANY, _MANY_SAMPLES = 5, 3, 150


def search(
    X: Array, Y: Array, groups: Groups, treatments: list[Treatment], work: Work
) -> list[list[Candidate]]:
    """Return the candidates of each column of ``Y``."""
    found: list[list[Candidate]] = [[] for _ in Y.T]

    def attempt(views: list[View], kernels: tuple[Kernel, ...], share: float) -> None:
        for tried in work.part(share).run(_try, [(view, X, Y, groups, kernels) for view in views]):
            for candidates, own in zip(found, zip(*tried, strict=True), strict=True):
                candidates += own

    first = (LINEAR, CURVED[0])
    attempt([view for each in treatments for view in _views(each, X)], first, 0.3)
    plans = [(column, *plan) for column, own in enumerate(found) for plan in _relevance_plans(own)]
    best = {view.treatments[0]: None for view in _best_views(found, _VIEWS_FOR_REGIONS)}
    parts = [part for treatment in best for part in regions(treatment)]
    attempt([View((part,), np.ones(part.outputs)) for part in parts], first, 0.1)
    attempt(_best_views(found, _VIEWS_FOR_ALL_KERNELS), CURVED[1:], 0.1)

    jobs = [(view, X, Y[:, column], groups, *settings) for column, view, settings in plans]
    for (column, *_), learnt in zip(plans, work.part(0.5).run(_by_relevance, jobs), strict=True):
        found[column] += learnt
    return found


def _views(treatment: Treatment, X: Array) -> list[View]:
    """Return the treated spectra as they are and autoscaled, each with a total variance of one."""
    treated = treatment.apply(X)
    spread = treated.std(axis=0)
    # What varies by no more than rounding must not be scaled up to pass for a signal.
    varies = spread > 1e-10 * np.abs(treated).max()
    equal = varies / (np.linalg.norm(spread) or 1.0)
    scaled = varies / np.where(varies, spread, 1) / np.sqrt(len(spread))
    return [View((treatment,), equal), View((treatment,), scaled, "autoscaled")]


def _try(
    view: View, X: Array, Y: Array, groups: Groups, kernels: tuple[Kernel, ...]
) -> list[list[Candidate]]:
    """Return a candidate for each kernel and each property."""
    geometry, tried = Geometry.of(view.features(treat(X))), []
    for kernel in kernels:
        path = geometry.ridge_path(kernel)
        errors, freedom = path.held_out_errors(Y, groups), path.freedom(groups)
        tried.append([Candidate(view, kernel, own, freedom) for own in errors])
    return tried


def _ranked(candidates: Iterable[Candidate]) -> list[View]:
    return list({each.view: None for each in sorted(candidates, key=lambda each: each.loss)})


def _best_views(found: list[list[Candidate]], count: int) -> list[View]:
    return list({view: None for candidates in found for view in _ranked(candidates)[:count]})


def _relevance_plans(candidates: list[Candidate]) -> list[tuple[View, tuple[Any, ...]]]:
    """Pick the best linear view, and join the best of each kind for the weights to choose from."""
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
    view: View, X: Array, y: Array, groups: Groups, pooling: float, rounds: tuple[int, ...]
) -> list[Candidate]:
    """Learn channel weights. A row's errors are those under weights that never saw its fold."""
    if groups.count < _FOLDS:
        return []
    features, kernels = view.features(treat(X)), (LINEAR, *CURVED[:2])

    def factors(rows: Array) -> list[Array]:
        learnt = relevance_rounds(view, features[rows], y[rows], groups.take(rows), pooling)
        return [each for done, each in enumerate(islice(learnt, max(rounds)), 1) if done in rounds]

    errors, freedom = np.empty((len(rounds) * len(kernels), len(y), len(RIDGES))), []
    folds = _FOLDS if groups.count < _MANY_SAMPLES else _FOLDS_OF_MANY
    for train, test in calibration_folds(len(y), groups.labels, folds):
        geometries = [Geometry.of(features * factor) for factor in factors(train)]
        paths = [geometry.ridge_path(kernel) for geometry in geometries for kernel in kernels]
        errors[:, test] = [path.held_out_errors(y[:, None], groups)[0, test] for path in paths]
        freedom.append([path.freedom(groups) for path in paths])
    weights = [view.weights * factor for factor in factors(np.arange(len(y)))]
    views = [replace(view, weights=each, weighting="relevance") for each in weights]
    results = zip(product(views, kernels), errors, np.mean(freedom, axis=0), strict=True)
    return [Candidate(*model, *result) for model, *result in results]
