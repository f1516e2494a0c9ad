"""Simulated drifts, and a chart of check readings, for the tests and the benchmarks."""

import numpy as np

from sigmaspec_daemon._monitor.checks import Cusum

# Each takes the spectra, and the axis from -1 to 1.
SHAPES = {
    "offset": lambda X, u: np.ones_like(X),
    "tilt": lambda X, u: u * np.ones_like(X),
    "cooling": lambda X, u: np.ones_like(X) / (2 + u),
    "tilted-gain": lambda X, u: u * X,
    "shift": lambda X, u: np.gradient(X, axis=1),
}


def bias(model, X, drifted):
    """The mean change of the worst property, in its standard deviations."""
    before, after = model.evaluate(X), model.evaluate(drifted)
    return np.abs(np.mean((after.values - before.values) / before.sd, axis=0)).max()


def drifting(model, X, shape, per_sd):
    """After 100 spectra, add a drift that biases the results by one more sd in every ``per_sd``."""
    change = SHAPES[shape](X, np.linspace(-1, 1, X.shape[1]))
    change *= 1e-4 * np.linalg.norm(X) / np.linalg.norm(change)
    growth = np.maximum(np.arange(len(X)) - 100, 0) / per_sd
    return X + growth[:, None] * change / bias(model, X[:50], (X + change)[:50])


def alarms_at(readings):
    """Return the rows at which the alarm rises, for predictions whose reported sd is 1."""
    charts, active, found = [Cusum() for _ in readings.T], False, []
    for row, values in enumerate(readings.tolist()):
        level = max(c.follow(x, 1, None, None)[2] for c, x in zip(charts, values, strict=True))
        found += [row] * (level > 1 and not active)
        active = level > 1 or (active and level >= 0.5)
    return found
