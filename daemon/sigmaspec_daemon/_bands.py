"""Averages spectra over a few broad bands, which is all that shows of a lamp or a window."""

from functools import lru_cache

import numpy as np

from sigmaspec import Array

BANDS = 12
# The noise of a band is judged from fourth differences within it.
FEWEST_CHANNELS = 5 * BANDS


@lru_cache(maxsize=16)
def band_weights(channels: int) -> Array:
    """Return the matrix, (channels, bands), that takes each band's mean."""
    members = (np.arange(channels) * BANDS // channels)[:, None] == np.arange(BANDS)
    return members / members.sum(axis=0)


def band_noise(X: Array) -> Array:
    """Return the standard deviation that white noise gives each band's mean, from some spectra."""
    # Fourth differences take out what is smooth, and have 70 times the variance of the noise.
    rough = np.diff(X - X.mean(axis=0), 4, axis=1) ** 2 / 70
    variance = np.pad(rough.sum(axis=0) / (len(X) - 1), 2, mode="edge")
    return np.sqrt(variance @ band_weights(X.shape[1]) ** 2)
