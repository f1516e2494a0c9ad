"""Two simulated decays, seen through several responses."""

import numpy as np

T = np.linspace(0, 25, 60)
RATES = np.array([0.8, 0.15])
START = [1.0, 0.1]
SPECTRA = np.array([[2.0, 1.0, -1.0, 0.5], [1.0, 3.0, 2.0, 0.5]])


def exponentials(t, rates):
    return np.exp(-np.outer(t, rates))


CLEAN = exponentials(T, RATES) @ SPECTRA


def residuals(Y, sd=1.0):
    """Return the weighted residuals as a function of the rates and each response's coefficients."""

    def function(x):
        misses = (exponentials(T, x[:2]) @ x[2:].reshape(-1, 2).T - Y) / sd
        return misses[np.isfinite(misses)]

    return function


def unknowns(fit):
    """Return a fit's rates and coefficients, in that order."""
    return np.r_[fit.parameters_, fit.coefficients_.T.ravel()]
