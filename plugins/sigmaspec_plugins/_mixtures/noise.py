"""Estimates noise from the roughness of spectra, where no errors were stated.

Differences of order ``k`` along the axis remove smooth bands, and multiply the variance of white
noise by ``comb(2 k, k)``. So ``sd ≈ rms(diff(x, k)) / sqrt(comb(2 k, k))``, once the few large
differences that narrow bands leave have been clipped. The module also finds spikes, and what a
filter does to the tests for an unknown species. The procedures are this project's own.
"""

from math import comb

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter1d, median_filter, uniform_filter1d
from scipy.special import ndtri

from sigmaspec import Array, Covariance

from .unknown_species import trial_bands

# Sixth differences leave 0.3% of the height of a band whose standard deviation is four channels.
_DIFFERENCES = 6
# Noise is uneven if running medians of so many differences vary by this factor along the axis. For
# white noise they do so in 1 spectrum of 100.
_WINDOW, _UNEVEN = 31, 6
# Sixth differences of white noise are correlated. Their squared correlations sum to 3.2, and
# clipping loses a little more, so this many are worth one independent value.
STEPS_FOR_ONE = 4
# Noise counts as growing with the signal at two standard errors, which even noise reaches in about
# 1 spectrum of 50. The fit of that growth is reweighted so many times.
_CLEAR_GROWTH, _ROUNDS = 2.0**2, 5
# A run's noise is judged on so many rows. Half of their components hold the species, of which there
# are at most 20, and the other half show the noise.
_ROWS = 40
# A median of five channels passes over a spike of two. The spike must be five times the run's usual
# roughness there, which for white noise is about ten standard deviations.
_SPIKE_WINDOW, _SPIKE = 5, 5.0


def smoothed(X: Array) -> Array:
    """Return the mean of the measured values that each difference spans, or 0 if there are none."""
    seen = np.isfinite(X)
    sums, shares = uniform_filter1d([np.where(seen, X, 0), seen], _DIFFERENCES + 1)
    return sums / shares.clip(1 / (_DIFFERENCES + 1))


def roughness(X: Array, shape: Covariance, signal: Array | None = None) -> Array:
    """Return each value's noise, as a multiple of the errors ``shape``, from its neighbours.

    A spectrum gets one level for all its channels, unless its noise clearly grows with ``signal``,
    as shot noise does, or is clearly uneven along the axis.
    """
    sd, channels = np.sqrt(shape.diagonal()), X.shape[1]
    order, levels = min(_DIFFERENCES, channels // 4), np.zeros(X.shape)
    taps = np.diff(np.eye(order + 1), order)[:, 0]
    patterns, kinds = np.unique(np.packbits(np.isfinite(X), axis=1), axis=0, return_inverse=True)
    # Spectra with the same gaps are taken together.
    for rows in (np.flatnonzero(kinds.ravel() == kind) for kind in range(len(patterns))):
        if len(places := np.flatnonzero(np.isfinite(X[rows[0]]))) > order:
            variance = np.broadcast_to(sd, X.shape)[rows][:, places] ** 2
            variance = sliding_window_view(variance, order + 1, axis=1) @ taps**2 / (taps @ taps)
            steps = np.abs(np.diff(X[rows][:, places], order)) / np.sqrt(variance)
            centres = places[order // 2 :][: steps.shape[1]]
            own = None if signal is None else signal[rows]
            levels[rows] = _levels(steps, centres, channels, own)
    # Divide by what the errors ``shape`` would give such a difference, with any correlations.
    stencil = np.zeros(channels)
    stencil[channels // 2 :][: order + 1] = taps
    levels /= np.sqrt(shape.variance_of((stencil / sd)[:, None]))
    return levels


def _levels(steps: Array, centres: Array, channels: int, signal: Array | None) -> Array:
    """Return the sd at each channel, from the absolute ``steps`` at the channels ``centres``."""
    # Steps beyond three standard deviations, by the median's measure, are cut to that.
    most = 3 * np.median(steps, axis=1, keepdims=True) / ndtri(0.75)
    level = np.sqrt(np.mean(steps.clip(max=most) ** 2, axis=1, keepdims=True))
    levels = level.repeat(channels, axis=1)
    if signal is not None:
        levels *= _growth(steps / np.where(level > 0, level, np.inf), signal, centres)
    # SciPy's running median is far quicker in one dimension, so the rows are padded and joined.
    half = (window := max(_WINDOW, channels // 10)) // 2
    padded = np.pad(steps / levels[:, centres].clip(1e-300), [(0, 0), (half, half)], "reflect")
    local = median_filter(padded.ravel(), window).reshape(padded.shape)[:, half:-half] / ndtri(0.75)
    least = local.min(axis=1)
    for row in np.flatnonzero((local.max(axis=1) > _UNEVEN * least) & (least > 0)):
        levels[row] *= np.interp(np.arange(channels), centres, local[row])
    return levels


def _growth(steps: Array, signal: Array, centres: Array) -> Array:
    """Return each channel's factor on the size of ``steps``, from a variance of a + b signal."""
    height = signal - signal.min(axis=1, keepdims=True)
    height /= height.max(axis=1, keepdims=True).clip(1e-300)
    design = np.stack([np.ones(signal.shape), height], axis=1)
    own, at_steps = np.ones(steps.shape), design[:, :, centres]
    for _ in range(_ROUNDS):
        weighted = at_steps / own[:, None]
        sums = weighted @ (steps**2 / own).clip(max=9)[:, :, None]
        terms = (np.linalg.pinv(weighted @ weighted.mT) @ sums).mT.clip([1 / _UNEVEN**2, 0])
        own = (terms @ at_steps)[:, 0]
    # Twice the gain in log-likelihood over even noise is a chi-square of one degree of freedom.
    gain = np.sum(np.log(own.mean(axis=1, keepdims=True) / own), axis=1) / STEPS_FOR_ONE
    return np.where(gain[:, None] > _CLEAR_GROWTH, np.sqrt(terms @ design)[:, 0], 1)


def uneven_noise(X: Array) -> Covariance | None:
    """Return each channel's noise from the roughness of a run, if it is clearly uneven."""
    some = X[:: len(X) // _ROWS + 1]
    # A channel that is constant, or mostly missing, shows no noise.
    varies = np.fmax.reduce(some) > np.fmin.reduce(some)
    places = np.flatnonzero(varies & (np.isfinite(some).mean(axis=0) > 0.5))
    if len(places) < _WINDOW:
        return None
    filled = np.where(np.isfinite(some), some, smoothed(some))[:, places]
    steps = np.diff(filled, _DIFFERENCES) / np.sqrt(comb(2 * _DIFFERENCES, _DIFFERENCES))
    # Narrow bands are rough too, but unlike noise they lie in the run's strongest components.
    weakest = np.linalg.svd(filled, full_matrices=False)[0][:, len(some) // 2 :]
    sd = median_filter(np.sqrt(np.mean((weakest.T @ steps) ** 2, axis=0)), _WINDOW, mode="mirror")
    if not sd.max() > _UNEVEN * sd.min() > 1e-9 * np.abs(filled).max():
        return None
    centres = places[_DIFFERENCES // 2 :][: len(sd)]
    return Covariance.from_sd(np.interp(np.arange(X.shape[1]), centres, sd), X)


def spikes(X: Array) -> Array:
    """Mark the values of a run that cosmic rays or the like have raised.

    A spike is one or two channels wide, has no shoulder, and isn't shared by other rows.
    """
    if min(X.shape) < 2 * _SPIKE_WINDOW:
        return np.zeros(X.shape, dtype=bool)
    filled = np.where(np.isfinite(X), X, smoothed(X))
    near, wide = (median_filter(filled, (1, n * _SPIKE_WINDOW), mode="mirror") for n in (1, 3))
    # The usual roughness is each channel's third largest, so two rows may have a spike there.
    bends = np.abs(filled - uniform_filter1d(filled, 3, mode="mirror"))
    usual = maximum_filter1d(np.sort(bends, axis=0)[-3], _SPIKE_WINDOW)
    return (X - near > _SPIKE * np.maximum(usual, np.abs(near - wide))) & (usual > 0)


def effects_of_filters(noise: Covariance, basis: Array) -> tuple[Array, float]:
    """Return the factors on the variance of each trial band's match, and on that of Q.

    A step such as smoothing correlates neighbouring channels, which the weights leave out. Only
    the part of a band that ``basis``, (channels, terms), can't fit is matched.
    """
    weights, sd = Covariance(noise.variance, noise.factors, noise.dense), np.sqrt(noise.diagonal())
    bands, spanned = trial_bands(len(basis)) / sd, np.linalg.qr(basis / sd.T)[0]
    gains = ((bands - bands @ spanned @ spanned.T) / sd)[None]
    ratios = (noise.variance_of(gains) / weights.variance_of(gains).clip(1e-300))[0]
    if np.allclose(ratios[ratios > 0], 1):
        return np.ones(len(ratios)), 1.0
    squares = [np.sum((errors.to_dense()[0] / sd / sd.T) ** 2) for errors in (noise, weights)]
    return ratios.clip(1e-6), max(float(squares[0] / squares[1]), 1.0)
