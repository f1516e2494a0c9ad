"""Simulated mixtures of overlapping Gaussian bands."""

import numpy as np

from sigmaspec import Dataset, Spectra


def bands(channels=200, constituents=3, width=0.08):
    """Return the pure spectra, (constituents, channels)."""
    centres = np.linspace(0.3, 0.7, constituents)[:, None]
    return np.exp(-0.5 * ((np.linspace(0, 1, channels) - centres) / width) ** 2)


def mixtures(rng, samples, pure, sd=0.002):
    """Return noisy spectra and their normally distributed concentrations."""
    Y = rng.normal(1, 0.2, (samples, len(pure)))
    return Y @ pure + sd * rng.normal(size=(samples, pure.shape[1])), Y


def dataset(X, Y=None, **more):
    """Wrap arrays as a calibration set, on an axis from 1000 in steps of 2."""
    spectra = Spectra(X, 1000 + 2.0 * np.arange(X.shape[-1]), [f"s{i}" for i in range(len(X))])
    names = [] if Y is None else [f"c{k}" for k in range(Y.shape[1])]
    return Dataset(spectra, Y, names, **more)
