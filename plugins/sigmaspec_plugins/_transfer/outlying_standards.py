"""Finds the standards that disagree with the rest, by two tests.

``spectral_misfit`` finds a standard that isn't the same sample on both instruments: the optics
fitted to the other standards don't reproduce its spectrum. ``dominant`` finds one whose held-out
error outweighs all the others', by Cochran's (1941) test for the largest of several variances.
Wrong laboratory values are looked for elsewhere, in ``laboratory``.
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

    ``errors`` is (standards, properties). Among four or more, a standard is marked if its error is
    beyond chance (Cochran 1941), and alone would raise the predictions' variance by over half.
    """
    squares = np.nan_to_num(errors**2)
    count, total = len(squares), squares.sum(axis=0)
    others = (total - squares) / max(count - 1, 1)
    unlikely = squares > fdtri(1, count - 1, 1 - _RISK / squares.size) * others
    matters = squares / count > (usual_variance + others) / 2
    marked = (unlikely & matters).any(axis=1) & (count > 3)
    return (squares / total.clip(1e-300)).max(axis=1), marked


def spectral_misfit(pairs: Pairs) -> tuple[Array, Array]:
    """Return each standard's misfit under a fit to the best standards, and mark any too large.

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
    """Return each standard's residual from a fit to the rows ``core``, over the median standard's.

    The ratio is taken in each frequency band of the residuals, since a wrong sample may show in
    only some of them.
    """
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
    # An upper quantile of the bands (a judgement), and not the worst band. The lowest frequencies
    # have only a term or two in a band, and are often large by chance.
    return np.sqrt(np.quantile(power / np.median(power, axis=1, keepdims=True), 0.7, axis=0))
