"""Finds a slow change of an instrument, in the size of its residuals, and in its spectra."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from sigmaspec import Array

from .._drift_shapes import NAMES, DriftShapes, is_whole
from .drift_filters import SIGMAS, DriftFilters

# A longer average has less noise, and finds a slower drift while it is smaller.
_LENGTHS = np.array([[1], [4], [16]])
_SHAPES = len(NAMES)
# The least share of the reach: the mean of a mixture may still move by two sd of its samples.
_MIXED = (2 / SIGMAS) ** 2
# In place of infinity, which JSON lacks.
_NEVER = 1e100


@dataclass(slots=True)
class ResidualDrift:
    """An EWMA (Roberts 1959) of Q over its limit, against what the first good results showed."""

    count: int = 0
    mean: float = 0.0
    squares: float = 0.0
    average: float = 0.0

    def is_learning(self, baseline: int) -> bool:
        """A longer ``baseline`` doesn't reopen one that has been followed, and may have drifted."""
        return self.count < baseline and self.average == self.mean

    def learn(self, ratio: float) -> None:
        self.count += 1
        step = ratio - self.mean
        self.mean += step / self.count
        self.squares += step * (ratio - self.mean)
        self.average = self.mean

    def follow(self, ratio: float, weight: float, moved: float) -> float:
        """Take a result, and return the new ``level``."""
        margin = self._margin(moved)
        # The cap keeps a few gross outliers from passing for drift.
        self.average += weight * (min(ratio, self.mean + 2 * margin) - self.average)
        return (self.average - self.mean) / margin

    def level(self, moved: float) -> float:
        """Return how far the average has risen: the alarm is at 1."""
        return (self.average - self.mean) / self._margin(moved) if self.count else 0.0

    def describe(self) -> str:
        return f"Q averages {self.average:.0%} of its limit, from {self.mean:.0%}"

    def _margin(self, moved: float) -> float:
        # A plant's results are autocorrelated, which the textbook limit mistakes for drift. This
        # one lies halfway to Q's own limit, and well clear of the scatter of single results. Each
        # sample has a Q of its own, so it goes all the way once the samples have moved.
        towards = (1 + moved) * (1 - self.mean) / 2
        return max(towards, 1.5 * math.sqrt(self.squares / self.count), 1e-3)


class ShapeDrift:
    """EWMAs of the filters' outputs, of three lengths, each against a baseline as long.

    Q adds up the noise of every channel, so a smooth change is lost in it until the predictions
    are several standard deviations out. ``level`` passes 1 once a shape has grown by more than
    noise or a change of sample can explain, and by enough to move a prediction by one sd.
    ``moved`` reaches 1 once the samples are a standard deviation from those of the baseline.
    """

    def __init__(self, filters: DriftFilters, state: Sequence[Any] = ()) -> None:
        self.filters = filters
        zeros = np.zeros((len(_LENGTHS), filters.weights.shape[1]))
        fresh = zeros, zeros, zeros[0, :_SHAPES], filters.scatter, zeros[0, _SHAPES:], ()
        level, count, *parts = state or (0.0, 0, *fresh)
        self.level: float = level
        self._count: int = count
        self._origins, self._shifts, self._gaps, self._scatter, self._last, self._crossed = map(
            np.array, parts
        )
        self._worst = 0, 0.0
        self._state: list[Any] = []
        self.moved = self._moved()

    def state(self) -> list[Any]:
        """Return what a restart must not forget, beside the filters."""
        if not self._state:
            parts = (
                self._origins,
                self._shifts,
                self._gaps,
                self._scatter,
                self._last,
                self._crossed,
            )
            self._state = [self.level, self._count, *(part.round(4).tolist() for part in parts)]
        return self._state

    def describe(self) -> str:
        shape, bias = self._worst
        return f"the spectra have changed as by {NAMES[shape]}, worth about {bias:.1f} sd so far"

    @np.errstate(all="ignore")
    def follow(self, X: Array, gaps: Array | None, weight: float) -> None:
        """Take the next good spectra, and the standard deviations of what was filled in them."""
        outputs, lengths = self.filters.outputs(X), self.filters.first * _LENGTHS
        self._gaps *= (1 - weight) ** len(X)
        if gaps is not None:
            squares = np.einsum("i,ij,ij->j", _shares(len(X), weight)[0], gaps, gaps)
            self._gaps += np.nan_to_num(squares @ self.filters.weights[:, :_SHAPES] ** 2, posinf=0)
        shares = _shares(len(outputs), weight)
        scores = np.concatenate([self._last[None], outputs[:, _SHAPES:]])
        # The cap keeps one change of campaign from passing for many samples.
        steps = np.minimum((scores[1:] - scores[:-1]) ** 2 / 2, 4)
        self._scatter += shares[0] @ (steps - self._scatter)
        self._last = scores[-1]
        if self._count < lengths[-1, 0]:
            learning = self._count + np.arange(len(outputs)) < lengths
            self._origins += learning @ outputs / lengths
            shares = shares * ~learning
        self._count += len(outputs)
        taken = shares.sum(axis=1, keepdims=True)
        self._shifts += shares @ outputs - taken * (self._origins + self._shifts)
        self.moved, self._state = self._moved(), []
        self._judge(self._limits(1 / lengths + weight / (2 * _LENGTHS - weight)))

    def _judge(self, limits: Array) -> None:
        if len(self._crossed):
            # Only a shift that comes back ends an alarm, and not a limit that has widened.
            limits = np.minimum(limits, self._crossed)
        levels = np.abs(self._shifts[:, :_SHAPES]) / limits
        worst = divmod(int(levels.argmax()), _SHAPES)
        self.level, self._worst = levels.item(worst), (worst[1], abs(self._shifts.item(worst)))
        if self.level < 0.5:
            self._crossed = np.empty(0)
        elif self.level > 1 and not len(self._crossed):
            self._crossed = np.where(levels > 1, limits, _NEVER)
        if self.level > 1 and levels[0].max() > 1:
            # The longer ones hold some of the drift, and would keep the alarm up after a repair.
            self._count, self._shifts[1:] = self.filters.first, 0
            self._origins[1:] = self._origins[0] / _LENGTHS[1:]

    def _moved(self) -> float:
        # Drift may move the weaker components, but hardly the first few.
        return min(float(np.max(self._shifts[0, _SHAPES:][:3] ** 2, initial=0)), 1)

    def _limits(self, averaged: Array) -> Array:
        """Return each shift's limit, where ``averaged`` of one spectrum's noise is left in it."""
        filters, scores = self.filters, self._shifts[:, _SHAPES:]
        # The filters are estimates, so a change of the samples leaks into them.
        leverage = (scores**2).sum(axis=1, keepdims=True) / filters.rows
        variance = filters.noise * (averaged + leverage) + self._gaps
        # A steady stream is one sample, which may be an odd one. The mean of many is nearer.
        steady = np.maximum(1 - 2 * np.array([filters.scatter, self._scatter]), 0)
        reach = filters.reach * max(steady.sum() / max(len(self._scatter), 1), _MIXED)
        return np.sqrt(np.maximum(SIGMAS**2 * variance + reach, 1))


class FirstSpectra:
    """Keeps every good spectrum until there are filters to follow it with."""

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
    """Return the weights of so many new values, in the EWMA of each length."""
    weights = weight / _LENGTHS
    return weights * (1 - weights) ** np.arange(count - 1, -1, -1.0)
