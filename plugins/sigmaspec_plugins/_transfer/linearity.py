"""Straightens the scale of an instrument with stray light, or with a detector that saturates.

A curve is (2, knots): readings, and what a linear instrument would have read. It is fitted along
with the optics of ``response``, as ``x - Σ a exp(k (x - top) / span)`` for a few fixed rates ``k``.
``top`` and ``span`` are the highest of the standards' readings, and their range. The method is this
project's own.
"""

from dataclasses import replace

import numpy as np

from sigmaspec import Array

from .pairs import Pairs

# Stray light and saturation both flatten the top of the scale. The rates grow about geometrically,
# so that the terms bend anything from the whole scale to its top tenth.
_RATES = np.array([1, 2, 3, 5, 8, 13])
# A curve always lowers the standards' misfit a little. It is kept only if the misfit falls below
# this share of that without it. Halved or doubled, it changes nothing in benchmarks.constants.
_MAX_SHARE = 0.35


def fit_curve(pairs: Pairs) -> Array | None:
    """Fit a curve along with the optics. Return None unless the standards clearly need one."""
    grid, X = pairs.grid, pairs.secondary
    top, span, centred = X.max(), np.ptp(X), X - X.mean(axis=0)
    if not grid.overlaps or not centred.any() or grid.shared.sum() < 20:
        return None

    def shapes(readings: Array) -> Array:
        return np.exp(np.multiply.outer(_RATES, (readings - top) / span))

    terms = shapes(X) - shapes(X).mean(axis=1, keepdims=True)
    # Each term loses its linear part. Otherwise their sum could shrink every reading to zero, which
    # would leave no misfit.
    weighted = centred / grid.secondary_sd**2
    slopes = np.tensordot(terms, weighted, 2) / np.sum(centred * weighted)
    terms -= slopes[:, None, None] * centred
    standards = pairs.pca.denoised(pairs.primary), X, grid.secondary_sd
    amounts, misfit = grid.response.regress(*standards, terms)
    if not misfit < _MAX_SHARE * grid.response.regress(*standards, terms[:0])[1]:
        return None

    # The curve is tabulated from a little below the standards' readings to a little above.
    readings = top + span * np.linspace(-1.1, 0.2, 1024)
    linear = readings - amounts[-len(_RATES) :] @ (shapes(readings) - np.outer(slopes, readings))
    # The curve must rise everywhere to have an inverse, and goes on in a straight line at each end.
    rise = (np.diff(linear) / np.diff(readings)).clip(0.1)
    readings[[0, -1]] += 1e3 * span * np.array([-1, 1])
    inner = linear[1] + np.r_[0, np.cumsum(rise[1:] * np.diff(readings[1:]))]
    return np.array([readings, np.r_[inner[0] - rise[0] * (readings[1] - readings[0]), inner]])


def straightened(pairs: Pairs, curve: Array | None) -> Pairs:
    """Return the standards as a linear instrument would have read them."""
    if curve is None:
        return pairs
    sd = pairs.grid.secondary_sd * slope(pairs.secondary, curve).mean(axis=0)
    grid = replace(pairs.grid, secondary_sd=sd)
    return replace(pairs, secondary=straighten(pairs.secondary, curve), grid=grid)


def straighten(X: Array, curve: Array) -> Array:
    """Apply a curve. With its rows swapped, this undoes it."""
    return np.interp(X, curve[0], curve[1])


def slope(X: Array, curve: Array | None) -> Array:
    """Return the factor by which a curve stretches the noise of each reading."""
    if curve is None:
        return np.ones(X.shape)
    return np.interp(X, curve[0], np.gradient(curve[1]) / np.gradient(curve[0]))
