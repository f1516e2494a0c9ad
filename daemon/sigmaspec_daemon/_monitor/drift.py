"""The ``drift`` alarm: finds a slow change of an instrument before it spoils the predictions.

The *baseline* is the first ``drift_baseline`` good results: measurements of the process whose
status is ``ok``. Each product has its own, which a new calibration or maintenance discards. Two
signs of drift are then each followed by an exponentially weighted moving average (EWMA; Roberts
1959), with w = ``drift_weight``:

    average <- average + w (x - average)

Each gives a *level*: how far its average has moved from the baseline, over a limit. The alarm
rises when either level passes 1, and clears when both are under 1/2. Meanwhile the live value is
uncertain. ``products.ProductState`` feeds both signs, and raises the alarm.

``ResidualDrift`` takes x = Q / (Q's limit), where Q is the sum of a spectrum's squared residuals
from the model. It sees any change outside the model, but only a large one, since Q adds up the
noise of every channel. If x has mean m and standard deviation s in the baseline, then

    limit = max((1 + moved) (1 - m) / 2, 1.5 s)

``ShapeDrift`` takes x = the amount of each shape in which instruments age, such as an offset or a
tilt. ``_drift_shapes`` scales the shapes so that an amount of 1 biases a prediction by one of its
standard deviations (sd), and ``drift_filters`` measures the amounts whatever the sample. Each shape
has three averages, with weights w, w/4 and w/16, and the highest level of any counts. Here

    limit**2 = max(1, 5**2 variance + reach)

where the variance is what noise leaves in the average, and the reach is the square of how far a
change of sample could move it. The 1 keeps a harmless drift from raising the alarm. So
an offset worth 1.5 sd has a level of 1.5 at most, and less if noise or samples could mimic it.

A new kind of sample must not pass for drift. So the samples' *scores*, on their leading principal
components and in units of their sd, are averaged too. ``moved`` rises from 0 to 1 as the average of
a score moves one sd from the baseline's, and widens Q's limit. Scores that have moved also add to
the shapes' variance.

Both limits are far wider than the textbook EWMA's, which assumes independent results, and would
take a plant's slow, ordinary changes for drift. A factor with no derivation beside it is a
judgement. ``python -m benchmarks.constants _monitor`` halves and doubles most of the named ones,
and "figure" below means one of its figures. tests/daemon/test_drift.py has the outcome on real
spectra.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from sigmaspec import Array

from .._drift_shapes import NAMES, DriftShapes, is_whole
from .alarms import CLEARING_LEVEL
from .drift_filters import SIGMAS, DriftFilters

# The three averages have weights w, w/4 and w/16, and baselines of 1, 4 and 16 times
# ``drift_baseline`` spectra. A longer average has less noise, and so finds a slow drift while that
# is smaller. The lengths are a judgement; tests/daemon/test_drift.py has a drift that needs the
# longest.
_LENGTHS = np.array([[1], [4], [16]])
# The filters' first outputs are the amounts of the shapes. The rest are the sample's scores.
_SHAPES = len(NAMES)
# ``DriftFilters.reach`` allows for a single sample that is SIGMAS sd from the usual ones. The mean
# of many varied samples needs less, but may still move by 2 sd, as when the plant changes campaign.
# So this share of the reach always applies. Its size matters little in ``benchmarks.constants``.
_LEAST_REACH = (2 / SIGMAS) ** 2
# The *margin* is the limit of ``ResidualDrift``. A result counts as at most this many margins above
# the baseline, so that a few gross outliers don't pass for drift. At 1 the average could never
# cross the margin, and 4 finds drift no sooner.
_WILD_MARGINS = 2
# The least margin, in sd of single results: nine sd of their average at the default weight. At 3
# the simulated drifts are found a fifth later.
_LEAST_MARGIN_SD = 1.5
# A *step* is the change of a score from one spectrum to the next. Half its square averages 1 among
# unrelated samples. It is capped here, or the one large step at a change of campaign would pass for
# many varied samples. 2 or 8 changes no figure.
_LARGEST_STEP = 4
# Only the scores of this many principal components count for ``moved``, since drift itself may move
# those of the weaker components. 2 or 6 changes no figure.
_STRONGEST = 3
# A limit that is never reached. It stands for infinity, which the saved state's JSON lacks.
_NEVER = 1e100


@dataclass(slots=True)
class ResidualDrift:
    """The moving ``average`` of Q over its limit.

    The baseline is ``count`` results, with a ``mean`` and a sum of squared deviations, ``squares``.
    The methods' argument ``moved`` is ``ShapeDrift.moved``.
    """

    count: int = 0
    mean: float = 0.0
    squares: float = 0.0
    average: float = 0.0

    def is_learning(self, baseline: int) -> bool:
        """Say whether the baseline still takes results.

        Once the average has begun to move the instrument may have drifted, so raising
        ``drift_baseline`` in the configuration then doesn't reopen the baseline.
        """
        return self.count < baseline and self.average == self.mean

    def learn(self, ratio: float) -> None:
        """Add a result to the baseline, by the running update of a mean and its squares."""
        self.count += 1
        step = ratio - self.mean
        self.mean += step / self.count
        self.squares += step * (ratio - self.mean)
        self.average = self.mean

    def follow(self, ratio: float, weight: float, moved: float) -> float:
        """Take a result, and return the new ``level``."""
        margin = self._margin(moved)
        self.average += weight * (min(ratio, self.mean + _WILD_MARGINS * margin) - self.average)
        return (self.average - self.mean) / margin

    def level(self, moved: float) -> float:
        """Return how far the average has risen: the alarm is at 1."""
        return (self.average - self.mean) / self._margin(moved) if self.count else 0.0

    def describe(self) -> str:
        return f"Q averages {self.average:.0%} of its limit, from {self.mean:.0%}"

    def _margin(self, moved: float) -> float:
        """Return how far the average may rise above the baseline's mean.

        That is halfway to Q's own limit, which is a ratio of 1. Other samples may have a higher Q
        with no drift, so the margin widens to the whole way once the samples have moved. It is
        never zero.
        """
        towards = (1 + moved) * (1 - self.mean) / 2
        return max(towards, _LEAST_MARGIN_SD * math.sqrt(self.squares / self.count), 1e-3)


class ShapeDrift:
    """The moving averages of the filters' outputs, and their ``level``.

    ``moved`` rises from 0 to 1 as the samples' average moves one sd from that of the baseline. A
    *shift* is an average minus the mean of its baseline. ``state`` is what ``state()`` once
    returned.
    """

    def __init__(self, filters: DriftFilters, state: Sequence[Any] = ()) -> None:
        self.filters = filters
        zeros = np.zeros((len(_LENGTHS), filters.weights.shape[1]))
        fresh = zeros, zeros, zeros[0, :_SHAPES], filters.scatter, zeros[0, _SHAPES:], ()
        level, count, *parts = state or (0.0, 0, *fresh)
        self.level: float = level
        self._count: int = count
        (
            self._origins,  # (lengths, outputs): the mean over each length's baseline
            self._shifts,  # (lengths, outputs): the moving average, minus its origin
            self._gaps,  # (shapes,): the variance that imputed channels have lately added
            self._scatter,  # (scores,): as ``DriftFilters.scatter``, but of the latest spectra
            self._last,  # (scores,): those of the last spectrum
            self._crossed,  # (lengths, shapes): the limits that raised the alarm; else empty
        ) = map(np.array, parts)
        # The shape with the highest level, and its shift.
        self._worst = 0, 0.0
        self._state: list[Any] = []
        self.moved = self._moved()

    def state(self) -> list[Any]:
        """Return what a restart must not forget, beside the filters."""
        if not self._state:
            averages = self._origins, self._shifts, self._gaps, self._scatter
            parts = *averages, self._last, self._crossed
            self._state = [self.level, self._count, *(part.round(4).tolist() for part in parts)]
        return self._state

    def describe(self) -> str:
        shape, bias = self._worst
        return f"the spectra have changed as by {NAMES[shape]}, worth about {bias:.1f} sd so far"

    @np.errstate(all="ignore")
    def follow(self, X: Array, gaps: Array | None, weight: float) -> None:
        """Take the next good spectra. ``gaps`` has the sd of each imputed channel, and else 0."""
        outputs, baselines = self.filters.outputs(X), self.filters.first * _LENGTHS
        self._follow_gaps(len(X), gaps, weight)
        shares = _shares(len(outputs), weight)
        self._follow_scatter(outputs[:, _SHAPES:], shares[0])
        if self._count < baselines[-1, 0]:
            # Until its baseline is complete, an average doesn't move. Each spectrum adds its share
            # to the origin, which is the baseline's mean once all have come.
            learning = self._count + np.arange(len(outputs)) < baselines
            self._origins += learning @ outputs / baselines
            shares = shares * ~learning
        self._count += len(outputs)
        # The EWMA's update, for all these spectra at once. Together they replace the share
        # ``taken`` of each average, whose old value is origin + shift.
        taken = shares.sum(axis=1, keepdims=True)
        self._shifts += shares @ outputs - taken * (self._origins + self._shifts)
        self.moved, self._state = self._moved(), []
        # A shift is an EWMA minus a baseline's mean, so their variances add. Of one spectrum's
        # variance, a mean of n keeps 1/n, and an EWMA of weight w keeps w/(2-w).
        self._judge(self._limits(1 / baselines + weight / (2 * _LENGTHS - weight)))

    def _follow_gaps(self, count: int, gaps: Array | None, weight: float) -> None:
        """Follow the EWMA of the variance that imputed channels add to each shape's amount.

        An imputed channel may be wrong in the same way each time, so averaging doesn't reduce it.
        """
        self._gaps *= (1 - weight) ** count
        if gaps is not None:
            squares = np.einsum("i,ij,ij->j", _shares(count, weight)[0], gaps, gaps)
            self._gaps += np.nan_to_num(squares @ self.filters.weights[:, :_SHAPES] ** 2, posinf=0)

    def _follow_scatter(self, scores: Array, shares: Array) -> None:
        """Follow how much each sample differs from the one before."""
        scores = np.concatenate([self._last[None], scores])
        steps = np.minimum((scores[1:] - scores[:-1]) ** 2 / 2, _LARGEST_STEP)
        self._scatter += shares @ (steps - self._scatter)
        self._last = scores[-1]

    def _judge(self, limits: Array) -> None:
        """Set ``level`` from the shifts and their ``limits``, both (lengths, shapes)."""
        if len(self._crossed):
            # An alarm ends only if the shift comes back, and not because its limit has widened.
            limits = np.minimum(limits, self._crossed)
        levels = np.abs(self._shifts[:, :_SHAPES]) / limits
        worst = divmod(int(levels.argmax()), _SHAPES)
        self.level, self._worst = levels.item(worst), (worst[1], abs(self._shifts.item(worst)))
        if self.level < CLEARING_LEVEL:
            self._crossed = np.empty(0)
        elif self.level > 1 and not len(self._crossed):
            self._crossed = np.where(levels > 1, limits, _NEVER)
        if self.level > 1 and levels[0].max() > 1:
            # The shortest average is enough to keep the alarm active. The two longer ones would
            # keep it active long after a repair, so they are reset and learn their baselines again.
            # They start from the shortest one's baseline, which is the first quarter, or sixteenth,
            # of theirs.
            self._count, self._shifts[1:] = self.filters.first, 0
            self._origins[1:] = self._origins[0] / _LENGTHS[1:]

    def _moved(self) -> float:
        """Return the largest squared shift of a score in the shortest average, up to 1."""
        return min(float(np.max(self._shifts[0, _SHAPES:][:_STRONGEST] ** 2, initial=0)), 1)

    def _limits(self, averaged: Array) -> Array:
        """Return each shift's limit. ``averaged`` is the share of noise variance left in it."""
        filters, scores = self.filters, self._shifts[:, _SHAPES:]
        # The filters were fitted to noisy spectra. As in a regression, their error grows with the
        # leverage of the samples' average: its squared distance from the fitted ones, over n.
        leverage = (scores**2).sum(axis=1, keepdims=True) / filters.rows
        variance = filters.noise * (averaged + leverage) + self._gaps
        # A steady stream is one sample measured over and over. Its average may be as unusual as a
        # single sample, and so needs the whole reach. Varied samples average out, and need none.
        # For each score, ``steady`` falls from 1 to 0 as the scatter rises to half that of
        # unrelated samples. It has a row for the baseline and one for the present, since either may
        # be unusual. If both are steady, the limit has twice the reach.
        steady = np.maximum(1 - 2 * np.array([filters.scatter, self._scatter]), 0)
        reach = filters.reach * max(steady.sum() / max(len(self._scatter), 1), _LEAST_REACH)
        return np.sqrt(np.maximum(SIGMAS**2 * variance + reach, 1))


class FirstSpectra:
    """Keeps the good spectra until the baseline is complete, and the filters can be fitted."""

    def __init__(self) -> None:
        self.count = 0
        self._parts: list[tuple[Array, Array | None]] = []

    def add(self, X: Array, gaps: Array | None, known: DriftShapes) -> None:
        if (rows := is_whole(X)).any():
            self._parts.append((X[rows], None if gaps is None else gaps[rows]))
            self.count += int(rows.sum())
            self._known = known

    def fit(self, baseline: int, weight: float) -> ShapeDrift:
        """Fit the filters to the first ``baseline`` spectra, and follow them all."""
        first = np.vstack([X for X, _ in self._parts])[:baseline]
        drift = ShapeDrift(DriftFilters.fit(first, self._known))
        for X, gaps in self._parts:
            drift.follow(X, gaps, weight)
        return drift


@lru_cache(maxsize=1024)
def _shares(count: int, weight: float) -> Array:
    """Return (lengths, count): each new value's weight in each EWMA, w (1 - w)**age."""
    weights = weight / _LENGTHS
    return weights * (1 - weights) ** np.arange(count - 1, -1, -1.0)
