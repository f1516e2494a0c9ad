"""The simulated data sets of Andrews (1997, section 4.3)."""

from typing import NamedTuple

import numpy as np

SHAPES = {1: (10, 20), 2: (20, 20), 3: (20, 100), 7: (5, 10)}


class Simulation(NamedTuple):
    """``left @ right + offsets``, with errors of ``sd`` that pass through any ``mixing`` matrix."""

    left: np.ndarray
    right: np.ndarray
    sd: np.ndarray
    offsets: np.ndarray | float = 0.0
    mixing: np.ndarray | None = None

    def measure(self, rng):
        errors = self.sd * rng.normal(size=self.sd.shape)
        if self.mixing is not None:
            errors = (self.mixing @ errors.ravel()).reshape(errors.shape)
        return self.left @ self.right + self.offsets + errors

    def covariance(self):
        return self.mixing * self.sd.ravel() ** 2 @ self.mixing.T


def data_set(number, rng):
    if number in SHAPES:
        m, n = SHAPES[number]
        parts = rng.random((m, 2)), rng.random((2, n)), rng.uniform(0, 0.01, (m, n))
        return Simulation(*parts, mixing=np.kron(_mean(m), _mean(n)) if number == 7 else None)
    right = np.exp(-0.5 * ((np.linspace(400, 600, 41) - [[480], [500], [520]]) / 20) ** 2)
    left = rng.random((20, 3))
    sd = np.hypot(0.01 * (left @ right).max(), 0.05 * left @ right)
    offsets = rng.normal(0, 0.1, (20, 1)) + rng.normal(0, 0.1, 41) if number == 5 else 0.0
    return Simulation(left, right, sd, offsets)


def _mean(size):
    """A three-point moving average that wraps around."""
    return sum(np.roll(np.eye(size), shift, axis=1) for shift in (-1, 0, 1)) / 3
