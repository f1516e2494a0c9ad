"""The factors of partial least squares.

For one property, a factor's weights are ``w = X' y / |X' y|``, where ``y`` is what the earlier
factors leave of the references (Dayal and MacGregor 1997). Its scores are ``X w``, made orthogonal
to the earlier scores. Several properties together are fitted by scikit-learn.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr
from sklearn.cross_decomposition import PLSRegression

from sigmaspec import Array


@dataclass(frozen=True, eq=False)
class Factors:
    """``y = y_mean + (x - x_mean) @ rotations @ y_loadings.T``; every prefix is a fit too.

    ``weights``, ``loadings`` and ``rotations`` are (channels, rank).
    """

    x_mean: Array
    y_mean: Array
    weights: Array
    loadings: Array
    rotations: Array
    y_loadings: Array

    def by_rank(self, X: Array) -> Array:
        """Return the predictions from no factor up to all, (samples, rank + 1, properties)."""
        terms = ((X - self.x_mean) @ self.rotations)[:, :, None] * self.y_loadings.T
        return self.y_mean + np.pad(terms, ((0, 0), (1, 0), (0, 0))).cumsum(axis=1)


def pls_factors(X: Array, Y: Array, ranks: Array, separately: bool) -> list[Factors]:
    """Fit all properties together or, if asked or if some are absent, each on its own."""
    known = np.isfinite(Y)
    rows = known.any(axis=1)
    if Y.shape[1] > 1 and known[rows].all() and not separately and np.ptp(Y[rows], axis=0).any():
        return [_pls2(X[rows], Y[rows], int(ranks[0]))]
    # Properties with the same rows share the centred spectra, which are slow to copy.
    centred: dict[bytes, tuple[Array, Array]] = {}
    fits = []
    for y, has, rank in zip(Y.T, known.T, ranks, strict=True):
        if has.tobytes() not in centred:
            part = X[has]
            mean = part.sum(axis=0) / max(len(part), 1)
            centred = {has.tobytes(): (np.subtract(part, mean, out=part), mean)}
        fits.append(_pls1(*centred[has.tobytes()], y[has], rank))
    return fits


def narrowed(X: Array) -> Array:
    """Rotate wide spectra into as many columns as there are rows, which changes no regression.

    For 240 x 700 values, it takes over a third off the time of comparing ranks.
    """
    return np.ascontiguousarray(qr(X.T, mode="r")[0][: len(X)].T) if len(X) < X.shape[1] else X


def _pls2(X: Array, Y: Array, rank: int) -> Factors:
    # scikit-learn's stopping rules are absolute, so it is given data of unit size.
    x_size, y_size = (np.ptp(part, axis=0).max() or 1 for part in (X, Y))
    fit = PLSRegression(min(rank, len(X) - 1), scale=False).fit(X / x_size, Y / y_size)
    parts = fit.x_weights_, fit.x_loadings_, fit.x_rotations_, fit.y_loadings_ * y_size / x_size
    return Factors(X.mean(axis=0), Y.mean(axis=0), *parts)


def _pls1(X: Array, x_mean: Array, y: Array, rank: int) -> Factors:
    """Deflate only ``y`` (Dayal and MacGregor 1997), in two passes a factor over the centred X."""
    y_mean = y.sum(keepdims=True) / max(len(y), 1)
    y, rank = y - y_mean, max(min(rank, len(X) - 1), 0)
    weights, rotations = np.zeros((2, rank, X.shape[1]))
    scores, sizes, slopes = np.zeros((rank, len(X))), np.ones(rank), np.zeros(rank)
    covariance = y @ X
    # Below this, what is left of the covariance is rounding.
    least = 1e-13 * np.linalg.norm(covariance)
    for k in range(rank):
        if (length := np.linalg.norm(covariance)) <= least:
            break
        weights[k] = covariance / length
        raw = X @ weights[k]
        overlap = scores[:k] @ raw / sizes[:k]
        scores[k], rotations[k] = raw - overlap @ scores[:k], weights[k] - overlap @ rotations[:k]
        sizes[k] = scores[k] @ scores[k] or 1
        slopes[k] = y @ scores[k] / sizes[k]
        y = y - slopes[k] * scores[k]
        covariance = y @ X
    loadings = scores @ X / sizes[:, None]
    return Factors(x_mean, y_mean, weights.T, loadings.T, rotations.T, slopes[None])
