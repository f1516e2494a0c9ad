"""Tries discriminants and kernel regressions on each view, and blends the best.

The *voters* give the probabilities. Each has the weight ``(least loss / loss) ** sqrt(samples)``,
from its held-out log loss, as in ``auto``. The *judges* give the distance that says "none of
these". They are the discriminants that keep each sample furthest from the other classes, since
those classes are the only examples that there are of an unknown material.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from sigmaspec import Array, Evaluation

from .._auto.kernels import View
from .._auto.treatments import treat
from .._auto.work import Work
from .blend import Blend, Member
from .limits import Limit, far_out
from .members import Discriminant, KernelPath
from .probabilities import calibrated, margin_losses, margins
from .samples import Design
from .scatter import Scatter

# As shares of the total scatter within the classes: from no regularisation to plain distances.
_RIDGES = np.logspace(-7, 0, 8)
# In benchmarks/identify_settings.py one voter is clearly worse than eight, more gain little for
# their time to serve, and the number of judges matters little. A single class has no others by
# which to choose judges. It gets views of every kind, each at this middling place in _RIDGES.
MOST_VOTERS, MOST_JUDGES, RIDGE_OF_ONE_CLASS = 8, 4, 3
# A library of fewer samples gets the same judges as a single class. Any that it chose itself would
# look good by luck, and set too tight a limit. The same benchmark shows the false alarms with and
# without this rule.
FEWEST_TO_CHOOSE = 12
# Bounds on the time: with more rows than this, kernels are tried only on the best few views.
_MANY_ROWS, _VIEWS_OF_MANY = 500, 4
# The weights are chosen again without each of so many folds, before the scale is fitted. Halved or
# doubled, it changes the log loss by 2% at most in benchmarks.constants.
_FOLDS = 5


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model's held-out ``scores``, (rows, classes), and its ``losses`` at the best ``scale``.

    A discriminant has its ``ridge`` and its ``usual`` d². A kernel regression has no ``usual``,
    and its ridge is a place in ``auto``'s ``RIDGES``.
    """

    view: View
    ridge: float
    usual: float | None
    scores: Array
    scale: float
    losses: Array

    def fitted(self, X: Array, design: Design) -> Member:
        if self.usual is not None:
            return Discriminant.fit(self.view, self.ridge, self.usual, X, design.codes)
        return KernelPath.of(self.view, X, design.groups).member(int(self.ridge), design.indicators)


class Judge(NamedTuple):
    """A discriminant, with the ``spread`` and the ``separation`` that ``_separation`` finds."""

    candidate: Candidate
    spread: float
    separation: float


class Found(NamedTuple):
    """A blend, the design's held-out ``probabilities``, and which rows are ``gross`` outliers."""

    blend: Blend
    probabilities: Array
    gross: Array


def search(
    X: Array, measured: Array, design: Design, views: list[View], risk: float, work: Work
) -> Found:
    """Fit the blend to spectra whose gaps are filled. ``measured`` is each one's unfilled share.

    The first view must be the untreated spectra.
    """
    codes, classes = design.codes[design.rows], design.codes.max() + 1
    ridges = _RIDGES if classes > 1 else _RIDGES[[RIDGE_OF_ONE_CLASS]]
    jobs = [(view, X, measured, design, ridges) for view in views]
    voters, judges = map(list, zip(*work.part(0.6).run(_discriminants, jobs), strict=True))
    # ``coarse`` is for the blend's ``guard``. It takes the largest ridge, which gives Euclidean
    # distances. With a smaller one, a spectrum's overall level would count for little.
    coarse = _discriminants(views[0], X, measured, design, _RIDGES[-1:])[0]
    plain, votes, bias = judges[0].candidate, dict[Candidate, float](), np.zeros(classes)
    if _can_choose(design):
        judges.sort(key=lambda judge: -judge.separation)
    else:
        judges.sort(key=lambda judge: judge.spread)
        judges = judges[:: max(len(judges) // MOST_JUDGES, 1)]
    logits = np.zeros((len(codes), 1))
    if classes > 1:
        voters.sort(key=lambda candidate: candidate.losses.mean())
        tried = voters[: _VIEWS_OF_MANY if len(X) > _MANY_ROWS else None]
        voters += work.part(0.4).run(_kernel_regression, [(c.view, X, design) for c in tried])
        votes, logits = _votes(voters, design)
        scale, bias = calibrated(logits, codes, design.count)
        votes, logits = {each: scale * vote for each, vote in votes.items()}, scale * logits + bias

    total = sum(1 / judge.spread for judge in judges[:MOST_JUDGES])
    shares = {judge.candidate: 1 / judge.spread / total for judge in judges[:MOST_JUDGES]}
    chosen = np.arange(len(codes)), logits.argmax(axis=1)
    logs = -np.array(list(shares.values())) @ [each.scores[chosen] for each in shares]
    (limit, gross), (guard, wild) = (
        Limit.fit(each, chosen[1], design.independent, classes, risk)
        for each in (logs, -coarse.scores[chosen].astype(float))
    )
    members = list(dict.fromkeys([coarse, plain, *votes, *shares]))
    blend = Blend(
        tuple(each.fitted(X, design) for each in members),
        np.array([votes.get(each, 0.0) for each in members]),
        np.array([each.scale for each in members]),
        bias,
        np.array([shares.get(each, 0.0) for each in members]),
        limit,
        Limit(guard.levels, guard.bound + np.log(Evaluation.gross_factor)),
    )
    return Found(blend, softmax(logits, axis=1), gross | wild)


def _can_choose(design: Design) -> bool:
    """Say whether there are the classes and the samples to choose judges by."""
    return bool(design.codes.max() > 0 and design.count >= FEWEST_TO_CHOOSE)


def _discriminants(
    view: View, X: Array, measured: Array, design: Design, ridges: Array
) -> tuple[Candidate, Judge]:
    """Return a view's discriminant at its best ridge for telling classes apart, and as a judge."""
    features, codes = view.features(treat(X)), design.codes[design.rows]
    scatter = Scatter.of(features - features.mean(axis=0), design.codes)
    # Spectra without noise have no scatter, and then the ridge is only kept above rounding.
    ridges = ridges * max(scatter.values.sum(), 1e-6 * len(X))
    single, scores = len(scatter.means) == 1, []
    for ridge in ridges:
        # Values that were filled in have no noise, and would make the limit too tight.
        squares = scatter.held_out(ridge, design.groups)[design.rows] / measured[design.rows, None]
        scores.append(-np.log(squares.clip(1e-12)).astype(np.float32))
    scales, losses = np.zeros(len(ridges)), np.zeros((len(ridges), len(codes)))
    if not single:
        scales, losses = margin_losses(np.array([margins(s, codes) for s in scores]), design.count)
    spreads, separations = np.transpose([_separation(-each, codes) for each in scores])
    best, furthest = losses.mean(axis=1).argmin(), separations.argmax()
    if len(ridges) > 1 and not _can_choose(design):
        furthest = RIDGE_OF_ONE_CLASS
    usual = np.exp(-np.median([each[np.arange(len(codes)), codes] for each in scores], axis=1))
    found = {
        k: Candidate(view, ridges[k], float(usual[k]), scores[k], scales[k], losses[k])
        for k in (best, furthest)
    }
    return found[best], Judge(found[furthest], spreads[furthest], separations[furthest])


def _separation(logs: Array, codes: Array) -> tuple[float, float]:
    """Return the spread of log d² from the own class, and the separation from the other classes.

    The separation is each row's distance from the nearest other class, in units of the spread. Its
    inverse hyperbolic sine is averaged, so that very remote classes count for little.
    """
    members = np.eye(logs.shape[1], dtype=bool)[codes]
    # One wrong label must not decide the spread.
    own, counts = np.minimum(logs[members], far_out(logs[members])), members.sum(axis=0)
    levels = np.where(counts > 0, own @ members / counts.clip(1), own.mean())
    spread = max(float(np.std(own - levels[codes])), 1e-6)
    nearest = np.where(members, np.inf, logs - levels).min(axis=1)
    return spread, float(np.mean(np.arcsinh(nearest / spread)))


def _kernel_regression(view: View, X: Array, design: Design) -> Candidate:
    path, codes = KernelPath.of(view, X, design.groups), design.codes[design.rows]
    scores = path.held_out(design.indicators, design.groups)[:, design.rows]
    scales, losses = margin_losses(np.array([margins(s, codes) for s in scores]), design.count)
    best = int(losses.mean(axis=1).argmin())
    return Candidate(view, best, None, scores[best].astype(np.float32), scales[best], losses[best])


def _votes(candidates: list[Candidate], design: Design) -> tuple[dict[Candidate, float], Array]:
    """Return the factors on the best candidates' scores, and each row's sum of them.

    A row's sum has the factors that were chosen without its fold.
    """
    losses = np.array([each.losses for each in candidates])

    def factors(rows: Array) -> dict[Candidate, float]:
        loss = losses[:, rows].mean(axis=1)
        best = np.argsort(loss, kind="stable")[:MOST_VOTERS]
        weights = (loss.min() / loss[best]) ** np.sqrt(design.count)
        weights /= weights.sum()
        return {candidates[k]: w * candidates[k].scale for k, w in zip(best, weights, strict=True)}

    folds = np.unique(design.groups.labels[design.rows], return_inverse=True)[1] % _FOLDS
    logits = np.empty(candidates[0].scores.shape)
    for rows in (folds == fold for fold in np.unique(folds)):
        logits[rows] = sum(factor * each.scores[rows] for each, factor in factors(~rows).items())
    return factors(folds >= 0), logits
