"""Variances from few degrees of freedom, steadied by those of other values (Smyth 2004).

A sum of squares ``S`` with ``d`` degrees of freedom gives the variance ``(d₀ s₀² + S) / (d₀ + d)``.
The prior variance ``s₀²``, and its degrees of freedom ``d₀``, are fitted to the mean and the spread
of the logarithms of all the variances.
"""

import numpy as np
from scipy.optimize import brentq, nnls
from scipy.special import digamma, polygamma

from sigmaspec import Array

# These bracket the search for d₀: from next to no shrinkage, to one variance for all.
_MIN_PRIOR_DOF, _MAX_PRIOR_DOF = 0.5, 1e6


def channel_variances(squares: Array, dof: Array) -> Array:
    """Return a variance for each channel, from its sum of ``squares`` with ``dof``.

    Each is shrunk towards the mean of its neighbours. The window is the one that best predicts a
    channel from the others, which is the whole spectrum where the channels are in no order.
    """
    logs, known = _log_variances(squares, dof)
    size, best, trend = len(logs), np.inf, np.full(len(logs), logs[known].mean())
    for reach in [size, *(4**k for k in range(1, 8) if 4**k < size / 2)]:
        total, count = (_window_sums(part, reach) - part for part in (logs, known * 1.0))
        guess = np.where(count > 0, total / count.clip(1), logs[known].mean())
        if (error := np.mean((logs - guess)[known] ** 2)) < best and known.sum() > 1:
            best, trend = error, guess
    return shrunk(squares, dof, np.exp(trend))


def shrunk(squares: Array, dof: Array, shape: Array) -> Array:
    """Shrink variances towards a multiple of ``shape``, by empirical Bayes (Smyth 2004).

    The less the variances scatter beyond what their ``dof`` explain, the more the prior counts. A
    variance of zero says only that the readings were rounded or clipped, so the prior replaces it.
    """
    logs, known = _log_variances(squares / shape, dof)
    excess = logs[known].var() - polygamma(1, dof[known] / 2).mean()
    excess = np.clip(excess, polygamma(1, _MAX_PRIOR_DOF / 2), polygamma(1, _MIN_PRIOR_DOF / 2))
    half = brentq(lambda half: polygamma(1, half) - excess, _MIN_PRIOR_DOF / 4, _MAX_PRIOR_DOF)
    prior = shape * np.exp(logs[known].mean() + digamma(half) - np.log(half))
    return (2 * half * prior + squares * known) / (2 * half + dof * known)


def signal_law(squares: Array, dof: Array, signal: Array) -> tuple[float, float]:
    """Fit ``sd = hypot(constant, proportional * signal)`` by maximum likelihood."""
    used = dof > 0
    variance, dof, power = squares[used] / dof[used], dof[used], signal[used] ** 2
    level, size = variance.mean(), power.mean() or 1.0
    design, fitted = np.c_[np.ones(len(power)), power / size], np.ones(len(power))
    # Iteratively reweighted least squares, as a variance's standard error is in proportion to the
    # variance. Each round goes half of the way, so 30 rounds leave about 1e-9 of it.
    for _ in range(30):
        weight = np.sqrt(dof) / fitted
        parts = nnls(design * weight[:, None], variance / level * weight)[0]
        # With no constant part, a reading of zero would have infinite weight.
        parts[0] = max(parts[0], 1e-6)
        # Going half of the way, in the logarithm, keeps the weights from oscillating.
        fitted = np.sqrt(fitted * (design @ parts))
    return float(np.sqrt(parts[0] * level)), float(np.sqrt(parts[1] * level / size))


def _log_variances(squares: Array, dof: Array) -> tuple[Array, Array]:
    """Return unbiased estimates of the variances' logarithms, zero where they aren't known."""
    known, logs = (dof > 0) & (squares > 0), np.zeros(squares.shape)
    logs[known] = np.log(squares[known] / 2) - digamma(dof[known] / 2)
    return logs, known


def _window_sums(values: Array, reach: int) -> Array:
    running, place = np.r_[0, np.cumsum(values)], np.arange(len(values))
    return running[(place + reach + 1).clip(max=len(values))] - running[(place - reach).clip(0)]
