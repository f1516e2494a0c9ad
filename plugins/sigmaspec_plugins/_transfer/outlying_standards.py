"""Finds a standard that isn't the same sample on both instruments."""

import warnings

import numpy as np
from scipy.fft import dct

from sigmaspec import Array

from .axes import octaves
from .pairs import Pairs

# In multiples of a typical standard's misfit. Repacking a powder can give four or five.
_LIMIT = 6


def judge_standards(pairs: Pairs, names: list[str]) -> dict[str, str]:
    """Warn of the standards that are far from a fit to the best, and return lines that say so.

    Two standards with swapped names would each hide the other from a fit without only one.
    """
    core = np.arange(len(pairs))
    least = 3 if pairs.grid.overlaps else pairs.pca.rank + 3
    if len(core) <= least:
        return {}
    for _ in range(min(len(core) - least, len(core) // 3 + 1, 4)):
        core = np.delete(core, np.argmax(_misfit(pairs, core)[core]))
    misfit = _misfit(pairs, core)
    worst = f"{names[np.argmax(misfit)]}, with {misfit.max():.1f} times the typical misfit"
    if odd := ", ".join(names[row] for row in np.flatnonzero(misfit > _LIMIT)):
        message = f"standards that disagree with the rest: {odd}"
        warnings.warn(f"{message}; check their names, or measure them again", stacklevel=2)
    return {"worst standard": worst, "disagreeing standards": odd or "none"}


def _misfit(pairs: Pairs, core: Array) -> Array:
    """Return each standard's misfit, relative to the median one's, where it shows most."""
    scores = pairs.pca.scores(pairs.primary)
    scores = scores - scores[core].mean(axis=0)
    if pairs.grid.overlaps:
        expected = pairs.take(core).response(pairs.pca.denoised(pairs.primary))
        distance = np.sum((pairs.primary - pairs.primary[core].mean(axis=0)) ** 2, axis=1)
        # What the fit lacks grows with the distance from the mean.
        allowance = 1 + distance / (np.median(distance) or 1)
    else:
        hat = scores @ np.linalg.pinv(scores[core])
        expected, allowance = hat @ pairs.secondary[core], 1 + np.sum(hat**2, axis=1)
    residuals = (pairs.secondary - expected) / pairs.grid.secondary_sd
    residuals = dct(residuals - np.median(residuals[core], axis=0), norm="ortho")
    bands = np.split(residuals**2, octaves(residuals.shape[1]), axis=1)
    power = np.array([band.mean(axis=1).clip(1) for band in bands]) / allowance
    # Baselines vary by chance in the first few octaves, which hold a term or two each.
    return np.sqrt(np.quantile(power / np.median(power, axis=1, keepdims=True), 0.7, axis=0))
