"""Numerical derivatives, with a step that suits each parameter.

The derivative is the central difference ``(f(x + h) - f(x - h)) / (2 h)``, or beside a bound the
one-sided formula of the same order. Steps ``h`` are tried in turn, and the one with the least
estimated error of truncation and rounding is kept.
"""

from collections.abc import Callable

import numpy as np

from sigmaspec import Array

# The steps to try, as multiples of the parameter. The first is about eps**(1/3), which balances a
# central difference's truncation and rounding. The others serve where a parameter's size is a poor
# guide to its step: near zero, or as the position of a narrow feature.
_STEPS = 1e-5 * 30.0 ** np.array([0, -1, 1, -2, 2, -3, 3, -4, 4, 6, 8, -6, 10])
# A central difference can reach about eps**(2/3), or 4e-11, so a step this good ends the search.
_ACCURACY = 1e-9


def differentiate(
    function: Callable[[Array], Array], x: Array, lower: Array, upper: Array
) -> Array:
    """Return the derivatives, (parameters, rows, columns), of a matrix, keeping within bounds."""
    centre = function(x)
    size = np.abs(centre).max(axis=0).clip(1e-300)
    slopes = np.zeros((len(x), *centre.shape))
    for i, unit in enumerate(np.eye(len(x))):
        least = np.inf
        for step in _STEPS * (abs(x[i]) or 1.0):
            for near, far in ((step, -step), (step, 2 * step), (-step, -2 * step)):
                ends = x[i] + np.array([near, far])
                if lower[i] <= ends.min() and ends.max() <= upper[i]:
                    values = [function(np.where(unit, end, x)) - centre for end in ends]
                    slope, error = _parabola(ends - x[i], values, size)
                    if error < least:
                        slopes[i], least = slope, error
                    if not np.isnan(error):
                        break
            if least < _ACCURACY:
                break
    return slopes


def _parabola(steps: Array, changes: list[Array], size: Array) -> tuple[Array, float]:
    """Return the slope at zero of the parabola through two changes, and its relative error."""
    near, far = changes[0] / steps[0], changes[1] / steps[1]
    slope = (near * steps[1] - far * steps[0]) / (steps[1] - steps[0])
    steepest = np.abs(slope / size).max()
    truncation = (np.abs((near - far) / size).max() / steepest) ** 2 / 6
    rounding = np.finfo(float).eps / (steepest * abs(steps[0]))
    return slope, np.inf if steepest == 0 else truncation + rounding
