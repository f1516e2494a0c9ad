"""The leading singular vectors of a matrix, at a fraction of the cost of a whole SVD."""

import numpy as np
from scipy.linalg import eigh

from .._arrays import Array

# Further vectors, with which one step of subspace iteration wins back what squaring loses.
_OVERSAMPLING = 5


def truncated_svd(matrix: Array, rank: int) -> tuple[Array, Array, Array]:
    """Return the leading part of a singular value decomposition.

    It comes from the eigenvectors of the smaller Gram matrix, and is accurate for singular values
    down to about 1e-8 of the first.

    Parameters
    ----------
    matrix : array of shape (n_rows, n_columns)
        A finite matrix.
    rank : int
        The most components to return.

    Returns
    -------
    left : array of shape (n_rows, rank)
    singular : array of shape (rank,)
    right : array of shape (rank, n_columns)

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec import truncated_svd
    >>> truncated_svd(np.diag([1.0, 3.0, 2.0]), 2)[1].tolist()
    [3.0, 2.0]
    """
    rows, columns = matrix.shape
    if rows > columns:
        right, singular, left = truncated_svd(matrix.T, rank)
        return left.T, singular, right.T
    basis, width = np.eye(rows), rank + _OVERSAMPLING
    if width < rows:
        basis = eigh(matrix @ matrix.T, subset_by_index=(rows - width, rows - 1))[1]
    right, singular, rotation = np.linalg.svd(matrix.T @ basis, full_matrices=False)
    return basis @ rotation[:rank].T, singular[:rank], right[:, :rank].T


def singular_values(matrix: Array) -> Array:
    """Return them all, largest first. Those under 1e-7 of the first are rounding error."""
    gram = matrix @ matrix.T if len(matrix) < matrix.shape[1] else matrix.T @ matrix
    return np.sqrt(np.linalg.eigvalsh(gram)[::-1].clip(0))
