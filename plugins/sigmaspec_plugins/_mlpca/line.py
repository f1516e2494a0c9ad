"""The straight line with errors in both variables (Andrews 1997, chapter 2).

It minimises S², the sum over points of ``(y - a - b x)² / var(y - b x)``. The best intercept ``a``
has a closed form for each slope ``b``, so only the line's angle is searched for.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq
from scipy.special import chdtrc

from sigmaspec import Array, SigmaspecError

# Half a turn, finest near the axes, where points with one very small error make S² sharp. The grid
# only brackets the minima, which are then found exactly. Its steps are of 4 degrees at most.
_SLOPES = np.r_[np.geomspace(1e-9, 0.05, 20), np.geomspace(0.06, 17, 40), np.geomspace(20, 1e9, 20)]
_ANGLES = np.r_[np.arctan(np.r_[-_SLOPES[::-1], _SLOPES]), np.pi - np.arctan(_SLOPES[-1])]


@dataclass(frozen=True, eq=False)
class Line:
    """The line ``y = intercept + slope * x``, as ``fit_line`` returns it.

    Attributes
    ----------
    intercept, slope : float
        The maximum-likelihood estimates.
    intercept_sd, slope_sd : float
        Their standard errors, which follow from the stated errors alone.
    covariance : array of shape (2, 2)
        The covariance of the intercept and the slope, in this order.
    objective : float
        The weighted sum of squares, S².
    dof : int
        Its degrees of freedom: the points less two.
    p_value : float
        The chance of a larger S², if the stated errors are right.

    Examples
    --------
    >>> from sigmaspec_plugins import fit_line
    >>> line = fit_line([0, 1, 2, 3], [1, 3, 5, 7], x_sd=0.05, y_sd=0.1)
    >>> round(line.intercept, 2), round(line.slope, 2), line.dof
    (1.0, 2.0, 2)
    """

    intercept: float
    slope: float
    intercept_sd: float
    slope_sd: float
    covariance: Array
    objective: float
    dof: int
    p_value: float


def fit_line(
    x: ArrayLike, y: ArrayLike, x_sd: ArrayLike, y_sd: ArrayLike, correlation: ArrayLike = 0.0
) -> Line:
    """Fit the maximum-likelihood line to points with errors in both variables.

    Parameters
    ----------
    x, y : array of shape (n_points,)
        The coordinates. A point with a NaN is left out.
    x_sd, y_sd : float or array of shape (n_points,)
        The standard deviations of their errors. Either may be zero.
    correlation : float or array of shape (n_points,), default=0.0
        The correlation between a point's two errors.

    Returns
    -------
    Line
        The intercept and the slope, with their standard errors.

    References
    ----------
    Andrews (1997, chapter 2).

    Examples
    --------
    >>> from sigmaspec_plugins import fit_line
    >>> round(fit_line([0, 1, 2, 3], [1.1, 2.9, 5.1, 6.9], x_sd=0.05, y_sd=0.1).slope, 2)
    1.96
    """
    return _fit(*_checked(x, y, x_sd, y_sd, correlation))


def _fit(x: Array, y: Array, x_sd: Array, y_sd: Array, correlation: Array) -> Line:
    x_unit, y_unit = x.std(), y.std() or y_sd.max() or 1.0
    errors = np.array([x_sd / x_unit, y_sd / y_unit])
    points = np.array([(x - x.mean()) / x_unit, (y - y.mean()) / y_unit])
    slope = np.tan(_best_angle(points, errors, correlation)) * y_unit / x_unit

    shared = correlation * x_sd * y_sd
    weights = 1 / (y_sd**2 - 2 * slope * shared + slope**2 * x_sd**2)
    intercept = np.average(y - slope * x, weights=weights)
    residuals = y - slope * x - intercept
    true_x = x + weights * residuals * (slope * x_sd**2 - shared)
    centre = np.average(true_x, weights=weights)
    covariance = np.outer([centre, -1], [centre, -1]) / (weights @ (true_x - centre) ** 2)
    covariance[0, 0] += 1 / weights.sum()
    objective, dof = float(weights @ residuals**2), len(x) - 2
    intercept_sd, slope_sd = np.sqrt(np.diag(covariance)).tolist()
    p_value = float(chdtrc(dof, objective)) if dof else np.nan
    return Line(
        float(intercept), float(slope), intercept_sd, slope_sd, covariance, objective, dof, p_value
    )


def _best_angle(points: Array, errors: Array, correlation: Array) -> float:
    """Find every valley of S², since York's iteration may settle in the wrong one."""
    spread, shared = errors[0] ** 2 - errors[1] ** 2, correlation * errors[0] * errors[1]

    def profile(angle: float) -> tuple[float, float]:
        """Return S² and its derivative."""
        sin, cos = np.sin(angle), np.cos(angle)
        weights = 1 / ((sin * errors[0]) ** 2 + (cos * errors[1]) ** 2 - 2 * sin * cos * shared)
        across = cos * points[1] - sin * points[0]
        across -= weights @ across / weights.sum()
        pull, along = weights * across, sin * points[1] + cos * points[0]
        widening = sin * cos * spread - (cos**2 - sin**2) * shared
        return pull @ across, -2 * pull @ (along + pull * widening)

    heights, slopes = np.array([profile(angle) for angle in _ANGLES]).T
    valleys = [
        brentq(lambda angle: profile(angle)[1], _ANGLES[k], _ANGLES[k + 1], xtol=1e-16)
        for k in np.flatnonzero((slopes[:-1] < 0) & (slopes[1:] >= 0))
    ]
    best = min(valleys, key=profile, default=np.pi / 2)
    if abs(np.cos(best)) < 1e-9 or np.ptp(heights) <= 1e-12 * heights.min():
        raise SigmaspecError("the points fix no finite slope; spread them wider in x")
    return best


def _checked(*given: ArrayLike) -> Array:
    arrays = [np.asarray(values, dtype=float) for values in given]
    shape = arrays[0].shape
    if len(shape) != 1 or arrays[1].shape != shape or {a.shape for a in arrays} - {shape, ()}:
        raise SigmaspecError(
            f"the arguments have the shapes {', '.join(str(a.shape) for a in arrays)}; give x and "
            "y one value a point, and the errors that or one number"
        )
    table = np.array(np.broadcast_arrays(*arrays))
    kept, sd = np.isfinite(table[:2]).all(axis=0), table[2:4]
    usable = np.all((sd >= 0) & (sd < np.inf), axis=0) & sd.any(axis=0) & (np.abs(table[4]) < 1)
    if (unusable := kept & ~usable).any():
        point = unusable.argmax()
        raise SigmaspecError(
            f"the errors of point {point} can't be used; give standard deviations that are "
            "finite, not negative and not both zero, and a correlation between -1 and 1"
        )
    if len(np.unique(table[0, kept])) < 2:
        raise SigmaspecError("a line needs points at two or more values of x; add some")
    return table[:, kept]
