"""Finds a standard that isn't the same sample on both instruments, or that rules the error.

The first shows in its spectrum, which the optics fitted to the other standards don't reproduce. The
second shows in the predictions, by Cochran's (1941) test for the largest of several variances.
Neither looks at laboratory values; ``laboratory`` checks those.
"""

import numpy as np
from scipy.fft import dct
from scipy.special import fdtri

from sigmaspec import Array

from .axes import octaves
from .pairs import Pairs

# In multiples of a typical standard's misfit. Repacking a powder can give four or five. At half of
# this, the RMSEP in benchmarks.constants rises by a tenth.
_LIMIT = 6
# The chance that some sound standard is named for its error: the customary level of Cochran's test.
_RISK = 0.05


def dominant(errors: Array, usual_variance: Array) -> tuple[Array, Array]:
    """Return each standard's largest share of a property's squared error, and mark any too large.

    A standard is marked if its error is beyond chance (Cochran 1941), and alone would raise the
    predictions' variance by over half.
    """
    squares = np.nan_to_num(errors**2)
    count, total = len(squares), squares.sum(axis=0)
    others = (total - squares) / max(count - 1, 1)
    unlikely = squares > fdtri(1, count - 1, 1 - _RISK / squares.size) * others
    matters = squares / count > (usual_variance + others) / 2
    return (squares / total.clip(1e-300)).max(axis=1), (unlikely & matters).any(axis=1) & (
        count > 3
    )


def spectral_misfit(pairs: Pairs) -> tuple[Array, Array]:
    """Return each standard's distance from a fit to the best ones, and mark those too far.

    The fit leaves out several standards at once. If it left out only one, two standards with
    swapped names would hide each other.
    """
    core = np.arange(len(pairs))
    least = 3 if pairs.grid.overlaps else pairs.pca.rank + 3
    if len(core) <= least:
        return np.empty(0), core < 0
    # Drop the worst standard and fit again: up to a third of them, and four at most.
    for _ in range(min(len(core) - least, len(core) // 3 + 1, 4)):
        core = np.delete(core, np.argmax(_misfit(pairs, core)[core]))
    misfit = _misfit(pairs, core)
    return misfit, misfit > _LIMIT


def _misfit(pairs: Pairs, core: Array) -> Array:
    """Return each standard's misfit, relative to the median one's, where it shows most."""
    scores = pairs.pca.scores(pairs.primary)
    scores = scores - scores[core].mean(axis=0)
    if pairs.grid.overlaps:
        expected = pairs.take(core).response(pairs.pca.denoised(pairs.primary))
        distance = np.sum((pairs.primary - pairs.primary[core].mean(axis=0)) ** 2, axis=1)
        # An imperfect model of the optics misses an extreme standard by more, so allow it more.
        allowance = 1 + distance / (np.median(distance) or 1)
    else:
        hat = scores @ np.linalg.pinv(scores[core])
        expected, allowance = hat @ pairs.secondary[core], 1 + np.sum(hat**2, axis=1)
    residuals = (pairs.secondary - expected) / pairs.grid.secondary_sd
    residuals = dct(residuals - np.median(residuals[core], axis=0), norm="ortho")
    bands = np.split(residuals**2, octaves(residuals.shape[1]), axis=1)
    power = np.array([band.mean(axis=1).clip(1) for band in bands]) / allowance
    # An upper quantile of the bands, and not the worst: the lowest few hold only a term or two of
    # the baseline each, and are often large by chance.
    return np.sqrt(np.quantile(power / np.median(power, axis=1, keepdims=True), 0.7, axis=0))
