"""Finds a slow change of an instrument, in the size of its residuals, and in their shape."""

import json
import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from functools import lru_cache
from typing import Self

import numpy as np

from sigmaspec import Array, noise_edge

from .._bands import BANDS, band_noise, band_weights

# In standard deviations of one spectrum's noise, as for Q. The averages scatter by half of this.
_SHIFT = 1.5


@dataclass(slots=True)
class ResidualDrift:
    """An EWMA (Roberts 1959) of Q over its limit, against what the first good results showed."""

    count: int = 0
    mean: float = 0.0
    squares: float = 0.0
    average: float = 0.0
    level: float = 0.0

    def learn(self, ratio: float) -> None:
        self.count += 1
        step = ratio - self.mean
        self.mean += step / self.count
        self.squares += step * (ratio - self.mean)
        self.average = self.mean

    def follow(self, ratio: float, weight: float) -> None:
        """Take a result. ``level`` is then how far the average has risen: the alarm is at 1."""
        # A plant's results are autocorrelated, which the textbook limit mistakes for drift. This
        # one lies halfway to Q's own limit, and well clear of the scatter of single results.
        margin = max((1 - self.mean) / 2, 1.5 * math.sqrt(self.squares / self.count), 1e-3)
        # The cap keeps a few gross outliers from passing for drift.
        self.average += weight * (min(ratio, self.mean + 2 * margin) - self.average)
        self.level = (self.average - self.mean) / margin


@dataclass(frozen=True)
class Baseline:
    """Where the bands began, and how ordinary samples move them.

    ``quiet`` and ``varying`` are (bands, directions). The first are the directions in which the
    samples have shown nothing but noise, scaled to that noise. The others are scaled so that a
    shift's sum of squares is its leverage.
    """

    mean: Array
    quiet: Array
    varying: Array

    @classmethod
    def fit(cls, first: Array, calibration: Array) -> Self:
        """Learn from an instrument's first spectra and from those of its calibration."""
        weights = band_weights(first.shape[1])
        sets = [X for X in (first, calibration) if len(X) > 1]
        noise = np.max([band_noise(X) for X in sets], axis=0) if sets else np.zeros(BANDS)
        rows = sum(len(X) - 1 for X in sets)
        if rows < 2 * BANDS or not np.all((noise > 0) & np.isfinite(noise)):
            return cls(first.mean(axis=0) @ weights, *np.zeros((2, BANDS, 0)))
        centred = np.vstack([(X - X.mean(axis=0)) @ weights for X in sets]) / noise
        _, singular, directions = np.linalg.svd(centred, full_matrices=False)
        varies, directions = singular > noise_edge(rows, BANDS), directions.T / noise[:, None]
        varying = directions[:, varies] / singular[varies]
        return cls(first.mean(axis=0) @ weights, directions[:, ~varies], varying)

    @classmethod
    def from_json(cls, text: str) -> Self:
        return cls(*map(np.array, json.loads(text)))

    def to_json(self) -> str:
        return json.dumps([part.tolist() for part in astuple(self)])

    def level(self, average: Array) -> float:
        """Return how far an average of the bands has moved unlike any sample: the alarm is at 1.

        Q adds up the noise of every channel, so a smooth change is lost in it until the part that
        the model takes for the analyte is several standard deviations.
        """
        shift = average - self.mean
        # The directions are estimates, so a change of the samples leaks into the quiet ones.
        quiet, varying = shift.dot(self.quiet), shift.dot(self.varying)
        return float(quiet.dot(quiet)) / (_SHIFT**2 + 3 * len(quiet) * float(varying.dot(varying)))


class BandDrift:
    """An EWMA of the bands of the good spectra. ``level`` is that of its ``Baseline``."""

    def __init__(self, baseline: Baseline | None = None, average: Sequence[float] = ()) -> None:
        self.baseline, self.average = baseline, np.array(average)
        self.level = baseline.level(self.average) if baseline else 0.0
        self._first: list[Array] = []

    def learn(self, spectrum: Array, count: int, calibration: Array) -> None:
        """Take one of the first ``count`` spectra, with its gaps filled."""
        self._first.append(spectrum.astype(np.float32))
        if len(self._first) >= count:
            whole = calibration[np.isfinite(calibration).all(axis=1)]
            self.baseline = Baseline.fit(np.array(self._first, dtype=float), whole)
            self.average, self._first = self.baseline.mean, []

    def follow(self, bands: Sequence[Array], weight: float) -> None:
        """Take the next spectra's bands."""
        assert self.baseline is not None
        self.average = _shares(len(bands), weight).dot([self.average, *bands])
        self.level = self.baseline.level(self.average)


@lru_cache(maxsize=1024)
def _shares(count: int, weight: float) -> Array:
    """Return the weights, in an EWMA, of its old value and of so many new ones."""
    kept = (1 - weight) ** np.arange(count, -1, -1.0)
    kept[1:] *= weight
    return kept
