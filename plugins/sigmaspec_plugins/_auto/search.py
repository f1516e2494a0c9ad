"""Tries views and kernels, in stages that each follow up what did best before."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from sigmaspec import Array, calibration_folds

from .kernels import CURVED, LINEAR, Geometry, Kernel, View
from .relevance import relevance_rounds
from .ridge import RIDGES, Groups
from .treatments import Treatment, regions
from .work import Work

# How many of each property's best views get every kernel, and how many are cut into regions.
_VIEWS_FOR_ALL_KERNELS = 6
_VIEWS_FOR_REGIONS = 2
# Relevance: the share of the axis that pools its evidence, and the rounds that are candidates.
_ONE_VIEW = (1 / 200, (1, 4))
_JOINED_VIEWS = (1 / 100, (3,))
# From so many samples on, channel weights hardly depend on the fold, and three folds do for five.
_MANY_SAMPLES = 200


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model of one property, with its held-out ``errors``, (rows, ridges)."""

    view: View
    kernel: Kernel
    errors: Array

    @cached_property
    def loss(self) -> float:
        return float(np.abs(self.errors).mean(axis=0).min())


def search(
    X: Array, Y: Array, groups: Groups, treatments: list[Treatment], work: Work
) -> list[list[Candidate]]:
    """Return the candidates of each column of ``Y``."""
    found: list[list[Candidate]] = [[] for _ in Y.T]

    def attempt(views: list[View], kernels: tuple[Kernel, ...], share: float) -> None:
        results = work.part(share).run(_errors, [(view, X, Y, groups, kernels) for view in views])
        for view, errors in zip(views, results, strict=True):
            for candidates, own in zip(found, errors, strict=True):
                candidates.extend(map(Candidate, [view] * len(kernels), kernels, own))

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


def _errors(view: View, X: Array, Y: Array, groups: Groups, kernels: tuple[Kernel, ...]) -> Array:
    """Return the held-out errors, (properties, kernels, rows, ridges)."""
    return _kernel_errors(view.features(lambda each: each.apply(X)), Y, groups, kernels)


def _kernel_errors(features: Array, Y: Array, groups: Groups, kernels: tuple[Kernel, ...]) -> Array:
    geometry = Geometry.of(features)
    return np.stack([geometry.ridge_path(each).held_out_errors(Y, groups) for each in kernels], 1)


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
    features, kernels = view.features(lambda each: each.apply(X)), (LINEAR, *CURVED[:2])

    def factors(rows: Array) -> list[Array]:
        learnt = relevance_rounds(view, features[rows], y[rows], groups.take(rows), pooling)
        return [each for done, each in enumerate(islice(learnt, max(rounds)), 1) if done in rounds]

    if groups.count < 5:
        return []
    errors = np.empty((len(rounds), len(kernels), len(y), len(RIDGES)))
    folds = 3 if groups.count >= _MANY_SAMPLES else 5
    for train, test in calibration_folds(len(y), groups.labels, folds):
        for own, factor in zip(errors, factors(train), strict=True):
            own[:, test] = _kernel_errors(features * factor, y[:, None], groups, kernels)[0][
                :, test
            ]
    weights = [view.weights * factor for factor in factors(np.arange(len(y)))]
    views = [replace(view, weights=each, weighting="relevance") for each in weights]
    return [
        Candidate(weighted, kernel, own)
        for weighted, by_kernel in zip(views, errors, strict=True)
        for kernel, own in zip(kernels, by_kernel, strict=True)
    ]
