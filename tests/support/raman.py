"""Simulated Raman spectra: narrow peaks on fluorescence, with shot noise and a drifting laser."""

import numpy as np


def raman(rng, samples, channels=1500, fluorescence=1.0, drift=0.15, counts=2e4):
    """Return the axis, the counts, and the fractions of six constituents; the last is a solvent."""
    axis = np.linspace(200, 2000, channels)
    pure = np.array([_peaks(rng, axis) for _ in range(6)])
    fractions = rng.uniform(0.2, 1, (samples, 6)) + np.array([0, 0, 0, 0, 0, 3])
    fractions /= fractions.sum(axis=1, keepdims=True)
    signal = fractions @ pure
    # The axis wanders by a fraction of a peak's width.
    signal += rng.normal(0, 0.3, (samples, 1)) * np.gradient(signal, axis, axis=1)
    for centre in (400, 1100, 1700):
        place, width = rng.normal(centre, 120, (samples, 1)), rng.normal(700, 60, (samples, 1))
        height = fluorescence * rng.lognormal(0, 0.6, (samples, 1))
        signal += height * np.exp(-(((axis - place) / width) ** 2))
    return (
        axis,
        1.0 * rng.poisson(counts * signal * rng.lognormal(0, drift, (samples, 1))),
        fractions,
    )


def _peaks(rng, axis, count=10):
    centres, widths = rng.uniform(250, 1950, count), rng.uniform(3, 10, count)
    return 1 / (1 + ((axis[:, None] - centres) / widths) ** 2) @ rng.lognormal(0, 0.8, count)
