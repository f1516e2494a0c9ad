"""Finds a slow change of an instrument in its residuals."""

import math
from dataclasses import dataclass


@dataclass(slots=True)
class ResidualDrift:
    """An EWMA (Roberts 1959) of Q over its limit, against what the first good results showed."""

    count: int = 0
    mean: float = 0.0
    squares: float = 0.0
    average: float = 0.0

    def learn(self, ratio: float) -> None:
        self.count += 1
        step = ratio - self.mean
        self.mean += step / self.count
        self.squares += step * (ratio - self.mean)
        self.average = self.mean

    def follow(self, ratio: float, weight: float) -> float:
        """Take a result, and return how far the average has risen: the alarm is at 1."""
        # A plant's results are autocorrelated, which the textbook limit mistakes for drift. This
        # one lies halfway to Q's own limit, and well clear of the scatter of single results.
        margin = max((1 - self.mean) / 2, 1.5 * math.sqrt(self.squares / self.count), 1e-3)
        # The cap keeps a few gross outliers from passing for drift.
        self.average += weight * (min(ratio, self.mean + 2 * margin) - self.average)
        return (self.average - self.mean) / margin
