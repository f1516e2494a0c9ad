"""An instrument's bias and slope against the laboratory, from values in the order of time.

Several accounts of the residuals are weighed: no bias; a constant one, with or without a slope; a
drifting one; and one that changed at some value. Each is a Kalman filter, which predicts every
value from the earlier ones, and is weighed by how well it did, the recent values counting most.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.special import logsumexp

from .._arrays import Array

# With fewer, a wrong value can't be told from a bias.
MIN_VALUES = 3
# A value counts half as much for each fifty that follow it, so that these are all that matter.
MAX_VALUES, _HALF_LIFE = 200, 50
# The usual sizes of a bias, in standard deviations of one residual, with their prior shares.
_SIZES = {1: 0.6, 3: 0.25, 10: 0.1, 100: 0.04, 1000: 0.01}
# What the error bars may have to be multiplied by, and the prior probability that they are right:
# with no bias, and with one.
_SCALES, _RIGHT = 2.0 ** (np.arange(-12, 17) / 2), (0.5, 0.25)
# Fewer values than this fit no slope, and widen the error bars by at most half.
_SOME = 5
# Below this many values, the prior leans further towards leaving things alone.
_FEW = 8
# A slope is fitted only where the predictions explain this much of the values' variance: noise in
# predictions of a steady product would otherwise flatten the calibration.
_MIN_R2 = 0.8


@dataclass(frozen=True, eq=False)
class Line:
    """A prediction ``y`` needs ``terms @ (1, y - centre)`` added, and its sd ``scale`` times.

    ``covariance`` is the error of those two terms. ``evidence`` is the log likelihood of the
    values, each predicted from the earlier ones.
    """

    centre: float
    terms: Array
    covariance: Array
    scale: float
    evidence: float

    @classmethod
    def none(cls) -> "Line":
        return cls(0.0, np.zeros(2), np.zeros((2, 2)), 1.0, 0.0)


def fit_line(
    predicted: Array, values: Array, sd: Array, spread: float, trust: float, least_scale: float
) -> Line:
    """Fit one property, whose laboratory ``values`` are NaN where absent.

    ``spread`` is the calibration's standard deviation of it, ``trust`` the prior probability that
    there is no bias, and ``least_scale`` how far the error bars may shrink.
    """
    rows = np.flatnonzero(np.isfinite(predicted + values + sd) & (sd > 0))[-MAX_VALUES:]
    if len(rows) < MIN_VALUES:
        return Line.none()
    predicted, values, sd = predicted[rows], values[rows], sd[rows]
    centre, width, unit = predicted.mean(), predicted.std(), np.median(sd)
    sloped = _shows_slope(predicted, values, spread)
    design = np.c_[np.ones(len(rows)), (predicted - centre) / (width or 1) * sloped]
    caution = min(len(rows) / _FEW, 1) ** 3
    accounts = _accounts(len(rows), (1 - trust) * caution)
    state, error, squares, logs = _filter(accounts, design, (values - predicted) / unit, sd / unit)

    # Every variance of an account is in proportion to the noise's, so one run serves all scales.
    scales = _SCALES[np.fmin(least_scale, 1) <= _SCALES]
    prior = (scales != 1) / (1 + np.log2(scales) ** 2)
    right = np.where(np.arange(len(accounts)) == 0, *_RIGHT)[:, None]
    prior = np.where(scales == 1, right, (1 - right) * prior / prior.sum())
    count = _recency(len(rows)).sum()
    score = -0.5 * (logs[:, None] + squares[:, None] / scales**2) - count * np.log(scales * unit)
    score += np.log(accounts[:, :1] * prior)
    evidence = float(logsumexp(score))
    posterior = np.exp(score - evidence)

    weights, by_scale = posterior.sum(axis=1), posterior.sum(axis=0)
    scale = float(np.exp(by_scale @ np.log(scales)))
    # Bars that are too narrow do more harm than wide ones.
    scale = max(scale, min(float(np.sqrt(by_scale @ scales**2)), 1.25 * scale))
    scale = 1.0 if by_scale[scales == 1] > 0.5 else scale
    scale = scale if len(rows) >= _SOME else min(scale, 1.5)
    if weights[0] > 0.5:
        # A few values that agree may be too few to act on, but the error bars must allow for them.
        residuals = values - predicted
        noise = max(unit, residuals.std(ddof=1)) / np.sqrt(len(rows))
        suspected = residuals.mean() * (len(rows) < _FEW and abs(residuals.mean()) > 3 * noise)
        scale = min(scale, 1.0) if suspected else scale
        return Line(0.0, np.zeros(2), np.diag([suspected**2, 0]), scale, evidence)
    terms = weights @ state
    covariance = np.tensordot(weights, error, 1) * scale**2
    covariance += (weights * (state - terms).T) @ (state - terms)
    units = unit * np.array([1, sloped / (width or 1)])
    return Line(float(centre), terms * units, covariance * np.outer(units, units), scale, evidence)


def _shows_slope(predicted: Array, values: Array, spread: float) -> bool:
    """Whether the values vary enough to show a slope, and show it without the most extreme one."""
    if len(values) < _SOME:
        return False
    others = np.arange(len(values)) != np.argmax(np.abs(predicted - np.median(predicted)))
    x, y = predicted[others], values[others]
    if not (x.std() > spread / 4 and y.std() > 0 and np.corrcoef(x, y)[0, 1] > np.sqrt(_MIN_R2)):
        return False
    whole, rest = (np.cov(a, b - a)[0, 1] / a.var(ddof=1) for a, b in ((predicted, values), (x, y)))
    return bool(whole * rest >= whole**2 / 2)


def _recency(count: int) -> Array:
    return 0.5 ** (np.arange(count)[::-1] / _HALF_LIFE)


def _accounts(count: int, doubt: float) -> Array:
    """Return a row for each account, of which the first is that there is no bias.

    It holds the prior probability; the sd of the first bias, of each step of its drift, and of its
    jump; the place of that jump; and the sd of the slope as a share of the bias's.
    """
    rows, places = [], range(1, count - MIN_VALUES + 1)
    for (size, share), (slope, odds) in product(_SIZES.items(), ((0, 0.7), (1, 0.3))):
        prior = share * odds
        rows += [(0.85 * prior, size, 0, 0, 0, slope), (0.05 * prior, size, size / 4, 0, 0, slope)]
        for place, before in product(places, (0, size)):
            rows.append((0.05 * prior / len(places), before, 0, size, place, slope))
    accounts = np.array([(1 - doubt, 0, 0, 0, 0, 0), *rows])
    accounts[1:, 0] *= doubt / accounts[1:, 0].sum()
    return accounts


def _filter(accounts: Array, design: Array, residuals: Array, sd: Array) -> tuple[Array, ...]:
    """Return each account's last state and its covariance, and two sums over its held-out errors.

    Those are of their squares over their variances, and of the logarithms of the variances.
    """
    _, first, drift, jump, place, slope = accounts.T
    shape = np.eye(2) * np.c_[np.ones(len(slope)), slope**2][:, None]
    state, error = np.zeros((len(accounts), 2)), first[:, None, None] ** 2 * shape
    squares, logs = np.zeros((2, len(accounts)))
    for step, (row, weight) in enumerate(zip(design, _recency(len(design)), strict=True)):
        error += (drift**2 + jump**2 * (place == step))[:, None, None] * shape
        cross = error @ row
        variance, miss = cross @ row + sd[step] ** 2, residuals[step] - state @ row
        state += cross * (miss / variance)[:, None]
        error -= cross[:, :, None] * cross[:, None, :] / variance[:, None, None]
        squares += weight * miss**2 / variance
        logs += weight * np.log(variance)
    return state, error, squares, logs
