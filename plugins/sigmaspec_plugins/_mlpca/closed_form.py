"""The fit of a complete matrix whose rows have one error covariance, up to a scale for each.

If row ``i`` has the covariance ``s[i]**2 * L @ L.T``, then ``diag(1 / s) @ X @ inv(L).T`` has white
noise, so its truncated SVD is the maximum-likelihood fit (Andrews 1997, chapter 4).
"""

import numpy as np
from scipy.linalg import solve_triangular

from sigmaspec import Array, Covariance, truncated_svd

from .factors import Factors, Form
from .weights import cholesky, dense_weighting

# Subspace iteration carries _EXTRA_VECTORS more vectors than are wanted, which speeds its
# convergence. After _MAX_SWEEPS a direct decomposition takes over, so neither changes an exact fit.
_EXTRA_VECTORS = 5
_MAX_SWEEPS = 8


def fit_separable(
    X: Array, shared: Covariance, row_sd: Array, form: Form, exact: bool = True
) -> tuple[Factors, float]:
    """Whiten and take an SVD. Row ``i`` has the covariance ``row_sd[i]**2 * shared``.

    Returns the factors and S². A fit that needn't be ``exact`` is a start, and has no S².
    """
    offset, row_offsets, sd = np.zeros(X.shape[1]), np.zeros(len(X)), row_sd[:, None]
    if form.columns:
        offset = row_sd**-2 @ X / np.sum(row_sd**-2)
    centred = X - offset
    centred /= sd
    independent, column_sd = shared.factors is shared.dense is None, np.sqrt(shared.variance[0])
    white = np.divide(centred, column_sd, out=centred) if independent else whiten(centred, shared)
    if form.rows:
        flat = whiten(np.ones((1, X.shape[1])), shared)[0]
        row_offsets = white @ flat / (flat @ flat)
        white -= np.outer(row_offsets, flat)
        if not independent:
            centred -= row_offsets[:, None]
    left = _left_vectors(white, form.rank, exact)
    loadings = white.T @ left * column_sd[:, None] if independent else centred.T @ left
    factors = Factors(offset, row_offsets * row_sd, loadings, left * sd)
    if not exact:
        return factors, np.nan
    white -= left @ (left.T @ white)
    return factors, float(np.vdot(white, white))


def whiten(X: Array, shared: Covariance) -> Array:
    """Return the rows in terms in which their errors are independent, and of unit variance."""
    if shared.dense is not None:
        root = cholesky(dense_weighting(shared)[0])
        return solve_triangular(root, X.T, lower=True, check_finite=False).T
    sd = np.sqrt(shared.variance[0])
    white = X / sd
    if shared.factors is not None:
        basis, size, _ = np.linalg.svd(shared.factors[0] / sd[:, None], full_matrices=False)
        white -= white @ basis * (1 - 1 / np.hypot(1, size)) @ basis.T
    return white


def _left_vectors(matrix: Array, rank: int, exact: bool) -> Array:
    """Return the leading left singular vectors, by subspace iteration where that is quicker.

    For 2,000 x 1,200 values with strong components, it more than halves the time of a fit.
    """
    width = rank + _EXTRA_VECTORS
    # Iteration pays only for a matrix that is several times wider than its block of vectors.
    if min(matrix.shape) > (10 if exact else 3) * width:
        image = matrix @ np.random.default_rng(0).normal(size=(matrix.shape[1], width))
        for sweep in range(_MAX_SWEEPS):
            basis = np.linalg.qr(image)[0]
            right, size, rotation = np.linalg.svd(matrix.T @ basis, full_matrices=False)
            left = basis @ rotation[:rank].T
            # A start needs three sweeps at most, and one if the wanted values stand well clear.
            if not exact and (sweep > 1 or size[-1] < 0.1 * size[rank - 1]):
                return left
            image = matrix @ right
            error = np.linalg.norm(image[:, :rank] - left * size[:rank], axis=0)
            # Converged: to eleven digits of each value, or to the rounding of the largest.
            if np.all(error <= 1e-11 * size[:rank] + 1e-14 * size[0]):
                return left
            # A sweep multiplies the error by the square of this ratio. For weak components that is
            # too slow, so the direct decomposition is used at once.
            if exact and (size[-1] / (size[rank - 1] or 1)) ** (2 * _MAX_SWEEPS) > 1e-11:
                break
    return truncated_svd(matrix, rank)[0]
