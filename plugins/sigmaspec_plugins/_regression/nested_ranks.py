"""Cross-validates MLPCR at every rank from one decomposition a fold.

Where all spectra have one error covariance, up to a scale, MLPCA is an SVD of the whitened data.
Its components are then nested, and so are the regressions on them.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import qr, solve_triangular

from sigmaspec import Array, Covariance, truncated_svd

from .._inputs import check_rank
from .._mlpca.closed_form import whiten
from .._mlpca.factors import Form


def nested_predictor(
    X: Array, Y: Array, shared: Covariance, scale: Array, form: Form, ranks: Sequence[int]
) -> Callable[[Array, Array], Array]:
    """Return what predicts test rows from training rows: (test rows, ranks, properties).

    Row ``i`` of the complete ``X`` has the covariance ``scale[i] * shared``.
    """
    for rank in ranks:
        check_rank(rank, len(X) - form.columns, X.shape[1] - form.rows)
    white, weights = whiten(X, shared), np.broadcast_to(1 / scale, len(X))
    if form.rows:
        flat = whiten(np.ones((1, X.shape[1])), shared)
        white = white - white @ flat.T @ flat / np.sum(flat**2)
    white = narrowed(white)

    def predict(train: Array, test: Array) -> Array:
        part, own = white[train], weights[train]
        offset = form.columns * (own @ part) / own.sum()
        part -= offset
        part *= np.sqrt(own)[:, None]
        left, singular, right = truncated_svd(part, min(form.rank, len(train) - form.columns))
        kept = max(np.count_nonzero(singular > 1e-12 * singular[0]), 1)
        scores = (left * singular / np.sqrt(own)[:, None])[:, :kept]
        new = (white[test] - offset) @ right[:kept].T
        by_rank = np.dstack([_by_rank(scores, y, new, form.columns) for y in Y[train].T])
        return by_rank.take(np.asarray(ranks) - 1, axis=1, mode="clip")

    return predict


def narrowed(X: Array) -> Array:
    """Rotate wide spectra into as many columns as there are rows, which changes no regression."""
    return np.ascontiguousarray(qr(X.T, mode="r")[0][: len(X)].T) if len(X) < X.shape[1] else X


def _by_rank(scores: Array, y: Array, new: Array, centred: bool) -> Array:
    """Predict from the first score, the first two, and so on; NaN where samples run out."""
    known, found = np.isfinite(y), np.full(new.shape, np.nan)
    rank = min(scores.shape[1], known.sum() - centred)
    if rank > 0:
        scores, y = scores[known, :rank], y[known]
        centre, level = scores.mean(axis=0) * centred, y.mean() * centred
        basis, triangle = np.linalg.qr(scores - centre)
        triangle += np.diag(np.diag(triangle) == 0)
        coordinates = solve_triangular(triangle, (new[:, :rank] - centre).T, trans="T").T
        found[:, :rank] = level + np.cumsum(coordinates * ((y - level) @ basis), axis=1)
    return found
