"""Estimates an instrument's bias and slope, and how far its error bars are out.

For one property, the laboratory's value ``y`` differs from the prediction ``p``, whose error bar
is ``sd``, by::

    y - p = bias + slope * (p - centre) + scale * (sqrt(rho) * u + sqrt(1 - rho) * e) * sd

``e`` is a standard normal error of each sample, and ``u`` is one that a whole batch shares. So
``rho`` is the part of the variance that more values from the same batch can't average away.

The hypotheses are that there is no bias; that it is constant; that it drifts; and that it jumped at
some value. Each comes in several sizes, with and without a slope, and for several ``rho`` and
``scale``. A Kalman filter for each predicts every value from the earlier ones, which gives its
likelihood. The result is their mean, weighted by posterior probability: a multi-process dynamic
linear model (Harrison and Stevens 1976).

Where ``rho`` isn't zero, the bias changes only between batches. Errors within a batch are then
small, and two poor samples there would otherwise pass for a jump.

The priors weren't fitted. ``benchmarks/constants.py`` varies the main ones, and
``benchmarks/updating.py`` measures on real data what they gain where there is a bias, and what they
cost where there is none.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtri

from .._arrays import Array
from .._data.wrong_references import FEWEST, SUSPECT

# The prior probability of no bias, when a calibration that had a bias is refitted or transferred.
TRUST_AFTER_BIAS = 0.1
# A laboratory value's weight halves with each _HALF_LIFE later ones. Only the last MAX_VALUES are
# used, since an older one would have under a sixteenth of the weight.
MAX_VALUES, _HALF_LIFE = 200, 50
# Sizes of a bias, in error bars, with their prior probabilities. They are a judgement that no
# benchmark varies: most biases are small, but a long tail lets a few values reveal a huge one.
_SIZES = {1: 0.6, 3: 0.25, 10: 0.1, 100: 0.04, 1000: 0.01}
# The prior probabilities that a bias is constant, drifts or jumps, and that it comes with a slope.
# Halving or doubling any of the last three, or the half-life, changes the errors in
# benchmarks.constants by 2% at most.
_CONSTANT, _DRIFTS, _JUMPS, _SLOPED = 0.85, 0.05, 0.1, 0.3
# The values of ``rho`` that are tried where samples come in batches.
_BATCH_SHARES = (0.0, 0.5, 0.8, 0.95)
# The values of ``scale``. They reach beyond the largest bias, so that noise never passes for drift.
_SCALES = 2.0 ** (np.arange(-12, 25) / 2)
# Error bars are narrowed only as far as this quantile of the posterior of ``scale``.
_NARROWING_CONFIDENCE = 0.9
# Below this many values, the prior leans further towards leaving things alone. At half of it,
# benchmarks.constants corrects a real bias better, but adds 1% to the error of a steady instrument.
_FEW = 8
# A slope is fitted only where the predictions explain this much of the values' variance. Noise in
# the predictions of a steady product would otherwise flatten the calibration (regression dilution).
_MIN_R2 = 0.8


@dataclass(frozen=True, eq=False)
class Line:
    """A correction: add ``terms @ (1, p - centre)`` to a prediction ``p``, and scale its sd.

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


class _Hypotheses(NamedTuple):
    """An entry for each hypothesis. ``first``, ``drift`` and ``jump`` are in error bars.

    They are the prior standard deviations of the bias at the start, of its step at every value, and
    of its jump at the value ``place``. Where ``sloped`` is 1, the slope has the same.
    """

    prior: Array
    first: Array
    drift: Array
    jump: Array
    place: Array
    sloped: Array
    rho: Array

    @property
    def unbiased(self) -> Array:
        return (self.first == 0) & (self.jump == 0)


def fit_line(
    predicted: Array,
    values: Array,
    sd: Array,
    spread: float,
    trust: float,
    least_scale: float,
    batches: Array | None = None,
    independence: float = 1 / len(_BATCH_SHARES),
) -> Line:
    """Fit one property, whose laboratory ``values`` are oldest first, and NaN where absent.

    ``spread`` is its standard deviation in the calibration set, ``trust`` the prior probability
    that there is no bias, and ``least_scale`` how far the error bars may shrink. Without the labels
    ``batches``, the samples' errors are independent. With them, ``independence`` is the prior
    probability that the samples of a batch share no error.
    """
    rows = np.flatnonzero(np.isfinite(predicted + values + sd) & (sd > 0))[-MAX_VALUES:]
    if len(rows) < FEWEST:
        return Line.none()
    rows, starts = _by_batch(rows, batches)
    predicted, values, sd = predicted[rows], values[rows], sd[rows]
    # The filters work in error bars, and the slope's term is scaled to vary as the bias's does.
    centre, width, unit = predicted.mean(), predicted.std() or 1, np.median(sd)
    sloped = _shows_slope(predicted, values, spread)
    design = np.c_[np.ones(len(rows)), (predicted - centre) / width * sloped]
    # The prior probability of a bias. With the cube, three values get a twentieth of the full one.
    of_bias = (1 - trust) * min(len(rows) / _FEW, 1) ** 3
    hypotheses = _hypotheses(starts, of_bias, sloped, independence)
    residuals = values - predicted
    state, error, squares, logs = _filter(hypotheses, design, residuals / unit, sd / unit, starts)

    # Every variance in a filter is in proportion to scale², so one run serves all the scales.
    scales = _SCALES[np.fmin(least_scale, 1) <= _SCALES]
    count = _recency(len(rows)).sum()
    score = -0.5 * (logs[:, None] + squares[:, None] / scales**2) - count * np.log(scales * unit)
    score += np.log(hypotheses.prior[:, None] * _prior_of_scales(scales))
    evidence = float(logsumexp(score))
    posterior = np.exp(score - evidence)  # (hypotheses, scales)

    weights, scale = posterior.sum(axis=1), _scale(scales, posterior.sum(axis=0))
    if weights[hypotheses.unbiased].sum() > 0.5:
        # A few values that agree may be too few to act on, but the error bars must allow for them.
        standard_error = max(unit, residuals.std(ddof=1)) / np.sqrt(len(rows))
        if len(rows) < _FEW and abs(mean := residuals.mean()) > SUSPECT * standard_error:
            return Line(0.0, np.zeros(2), np.diag([mean**2, 0]), min(scale, 1.0), evidence)
        return Line(0.0, np.zeros(2), np.zeros((2, 2)), scale, evidence)
    # The uncertainty of the mean is that within each hypothesis, plus their disagreement.
    terms = weights @ state
    covariance = np.tensordot(posterior @ scales**2, error, 1)
    covariance += (weights * (state - terms).T) @ (state - terms)
    units = unit * np.array([1, sloped / width])
    return Line(float(centre), terms * units, covariance * np.outer(units, units), scale, evidence)


def _by_batch(rows: Array, batches: Array | None) -> tuple[Array, Array]:
    """Put each batch's rows together, at the time of its last, and mark the first row of each."""
    if batches is None:
        return rows, np.ones(len(rows), dtype=bool)
    last = dict(zip(batches[rows].tolist(), rows.tolist(), strict=True))
    times = np.array([last[label] for label in batches[rows].tolist()])
    order = np.argsort(times, kind="stable")
    return rows[order], np.diff(times[order], prepend=-1) > 0


def _shows_slope(predicted: Array, values: Array, spread: float) -> bool:
    """Whether the values vary enough to show a slope, and show it without the most extreme one."""
    if len(values) - 1 <= FEWEST:
        return False
    others = np.arange(len(values)) != np.argmax(np.abs(predicted - np.median(predicted)))
    x, y = predicted[others], values[others]
    if not (x.std() > spread / 4 and y.std() > 0 and np.corrcoef(x, y)[0, 1] > np.sqrt(_MIN_R2)):
        return False
    # The slope of the residuals must keep its sign, and half its size.
    whole, rest = (np.cov(a, b - a)[0, 1] / a.var(ddof=1) for a, b in ((predicted, values), (x, y)))
    return bool(whole * rest >= whole**2 / 2)


def _recency(count: int) -> Array:
    return 0.5 ** (np.arange(count)[::-1] / _HALF_LIFE)


def _hypotheses(starts: Array, of_bias: float, sloped: bool, independence: float) -> _Hypotheses:
    """List the hypotheses for some laboratory values. ``starts`` marks each batch's first value.

    ``of_bias`` is the prior probability of all those that have a bias, together.
    """
    tables, shares = [], (0.0,) if starts.all() else _BATCH_SHARES
    slopes = {0: 1 - _SLOPED, 1: _SLOPED} if sloped else {0: 1.0}
    for rho in shares:
        # A jump must be followed by values enough to show it.
        places = [k for k in range(1, len(starts) - FEWEST + 1) if starts[k] or not rho]
        rows: list[tuple[float, ...]] = [(1 - of_bias, 0, 0, 0, 0, 0, rho)]
        for (size, of_size), (slope, of_slope) in product(_SIZES.items(), slopes.items()):
            prior = of_size * of_slope
            rows.append((_CONSTANT * prior, size, 0, 0, 0, slope, rho))
            # This drift goes as far as ``size`` in sixteen values.
            rows.append((_DRIFTS * prior, size, size / 4, 0, 0, slope, rho))
            for place, before in product(places, (0, size)):
                rows.append((_JUMPS / 2 * prior / len(places), before, 0, size, place, slope, rho))
        table = np.array(rows)
        table[1:, 0] *= of_bias / table[1:, 0].sum()
        if len(shares) > 1:
            table[:, 0] *= (1 - independence) / (len(shares) - 1) if rho else independence
        tables.append(table)
    return _Hypotheses._make(np.vstack(tables).T)


def _prior_of_scales(scales: Array) -> Array:
    """Give even odds that the error bars are right, and else a Cauchy prior on log2(scale)."""
    others = (scales != 1) / (1 + np.log2(scales) ** 2)
    return ((scales == 1) + others / others.sum()) / 2


def _scale(scales: Array, posterior: Array) -> float:
    """Return the factor on the error bars. It errs wide, since narrow bars do more harm."""
    if posterior[scales == 1] > 0.5:
        return 1.0
    mean = posterior @ np.log(scales)
    if mean < 0:
        uncertainty = np.sqrt(posterior @ (np.log(scales) - mean) ** 2)
        return float(min(np.exp(mean + ndtri(_NARROWING_CONFIDENCE) * uncertainty), 1))
    # The posterior's root mean square. A few values leave it a long tail, so it is capped at a
    # quarter above the geometric mean.
    return float(min(np.sqrt(posterior @ scales**2), 1.25 * np.exp(mean)))


def _filter(
    hypotheses: _Hypotheses, design: Array, residuals: Array, sd: Array, starts: Array
) -> tuple[Array, ...]:
    """Run every hypothesis's Kalman filter. The state is the bias, the slope and the batch's error.

    Return the last bias and slope, (hypotheses, 2), and their covariance; then the sums, weighted
    by recency, of each innovation's square over its variance, and of the logarithm of that.
    """
    _, first, drift, jump, place, sloped, rho = hypotheses
    # The hypotheses run along the last axis, which keeps numpy's inner loops long.
    state, error = np.zeros((3, len(first))), np.zeros((3, 3, len(first)))
    squares, logs = np.zeros((2, len(first)))
    # Where batches have errors, all of a batch's drift comes at its first value.
    sizes = np.zeros(len(starts))
    sizes[starts] = np.diff(np.r_[np.flatnonzero(starts), len(starts)])
    for step, weight in enumerate(_recency(len(design))):
        steps = np.where(rho > 0, sizes[step], 1)
        change = first**2 * (step == 0) + drift**2 * steps + jump**2 * (place == step)
        error[0, 0] += change
        error[1, 1] += change * sloped
        if starts[step]:
            # A new batch has an error of its own, of which the earlier ones say nothing.
            state[2] = error[2] = error[:, 2] = 0
            error[2, 2] = rho
        row = np.r_[design[step], sd[step]]
        cross = row @ error
        variance = row @ cross + (1 - rho) * sd[step] ** 2
        innovation = residuals[step] - row @ state
        state += cross * (innovation / variance)
        error -= cross[:, None] * (cross / variance)
        squares += weight * innovation**2 / variance
        logs += weight * np.log(variance)
    return state[:2].T, error[:2, :2].transpose(2, 0, 1), squares, logs
