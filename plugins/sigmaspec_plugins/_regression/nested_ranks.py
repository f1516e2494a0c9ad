"""Cross-validates MLPCR at every rank from one decomposition a fold.

Where all spectra have one error covariance, up to a scale, MLPCA is an SVD of the whitened data.
Its components are then nested, and so are the regressions on them. Where channels outnumber
samples, every fold takes its decomposition from one matrix of the rows' products.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import eigh, solve_triangular

from sigmaspec import Array, Covariance, truncated_svd

from .._inputs import check_rank
from .._mlpca.closed_form import whiten
from .._mlpca.factors import Form

# A Gram matrix is rounded at 1e-16 of its size, so an eigenvalue of this share keeps seven digits.
_LEAST_EIGENVALUE = 1e-9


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
    # Centring changes no prediction of a model with offsets, and saves the Gram matrix's digits.
    white = white - form.columns * white.mean(axis=0)
    gram = white @ white.T if len(X) <= X.shape[1] else None

    def predict(train: Array, test: Array) -> Array:
        shares = form.columns * weights[train] / weights[train].sum()
        fold = train, test, shares, np.sqrt(weights[train])[:, None]
        rank = min(form.rank, len(train) - form.columns)
        found = None if gram is None else _scores_from_gram(gram, *fold, rank)
        scores, new = found or _scores_from_svd(white, *fold, rank)
        columns = [Y[train]] if np.isfinite(Y[train]).all() else Y[train].T[:, :, None]
        by_rank = np.dstack([_by_rank(scores, y, new, form.columns) for y in columns])
        return by_rank.take(np.asarray(ranks) - 1, axis=1, mode="clip")

    return predict


def _scores_from_svd(
    white: Array, train: Array, test: Array, shares: Array, roots: Array, rank: int
) -> tuple[Array, Array]:
    """Return the scores of the ``train`` and the ``test`` rows, on the training rows' components.

    ``shares`` are the training rows' weights in the mean, and ``roots`` the square roots of their
    weights in the decomposition.
    """
    part = white[train]
    offset = shares @ part
    part -= offset
    part *= roots
    left, singular, right = truncated_svd(part, rank)
    kept = max(np.count_nonzero(singular > 1e-12 * singular[0]), 1)
    return (left * singular / roots)[:, :kept], (white[test] - offset) @ right[:kept].T


def _scores_from_gram(
    gram: Array, train: Array, test: Array, shares: Array, roots: Array, rank: int
) -> tuple[Array, Array] | None:
    """Return the scores from the rows' Gram matrix, or None if that loses too many digits."""
    products = gram[train]
    products -= shares @ products
    products *= roots
    own, cross = products.take(train, axis=1), products.take(test, axis=1)
    level = (own @ shares)[:, None]
    own -= level
    cross -= level
    own *= roots.T
    leading = len(train) - rank, len(train) - 1
    values, vectors = eigh(own.T, subset_by_index=leading, overwrite_a=True, check_finite=False)
    if not values[0] > _LEAST_EIGENVALUE * np.trace(gram) * roots.max() ** 2:
        return None
    left, singular = vectors[:, ::-1], np.sqrt(values[::-1])
    return left * singular / roots, cross.T @ left / singular


def _by_rank(scores: Array, Y: Array, new: Array, centred: bool) -> Array:
    """Predict from the first score, the first two, and so on; NaN where samples run out.

    The columns of ``Y`` have their gaps in the same rows.
    """
    known, found = np.isfinite(Y[:, 0]), np.full((*new.shape, Y.shape[1]), np.nan)
    rank = min(scores.shape[1], known.sum() - centred)
    if rank > 0:
        scores, Y = scores[known, :rank], Y[known]
        centre, level = scores.mean(axis=0) * centred, Y.mean(axis=0) * centred
        basis, triangle = np.linalg.qr(scores - centre)
        triangle += np.diag(np.diag(triangle) == 0)
        coordinates = solve_triangular(triangle, (new[:, :rank] - centre).T, trans="T").T
        terms = coordinates[:, :, None] * (basis.T @ (Y - level))
        found[:, :rank] = level + np.cumsum(terms, axis=1)
    return found
