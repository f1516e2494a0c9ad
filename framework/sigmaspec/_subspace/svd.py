"""The leading part of a singular value decomposition (SVD), and how much of it is signal.

The eigenvectors of the smaller Gram matrix ``A A'`` span the leading singular vectors of ``A``, and
cost a fraction of a whole SVD. Component ``k`` is signal if its singular value exceeds the largest
that noise alone would give (``noise_edge``; Johnstone 2001), where the noise's variance is
estimated from the components after it::

    variance = Σ singular[k + 1 :]² / ((rows - k) (channels - k))
"""

import numpy as np
from scipy.linalg import eigh

from .._arrays import Array, ratio
from .._noise.edge import noise_edge

# The Gram matrix squares the singular values, which blurs the weak ones. So this many further
# eigenvectors are taken, and the matrix itself is decomposed within their span. Only the last
# digits depend on it.
_OVERSAMPLING = 5
# The residual's degrees of freedom that are needed to judge a component. These give the standard
# deviation of the noise to within 1 / √(2 × 60), or 9%.
_LEAST_DOF = 60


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


def components_above_noise(
    centred: Array, most: int, measured: float = 1.0
) -> tuple[Array, Array, Array]:
    """Return the SVD up to the last component that stands above the noise that follows it.

    At most ``most`` components are considered. ``measured`` is the share of the values that weren't
    filled in, since only those have noise.
    """
    rows, channels = max(len(centred) - 1, 1), centred.shape[1]
    ranks = np.arange(1, min(most + 1, rows, channels))
    judged = (rows - ranks) * (channels - ranks) >= min(_LEAST_DOF, rows * channels / 4)
    left, singular, right = truncated_svd(centred, int(judged.sum()))
    # ``remainder[k]`` is each channel's sum of squares after the first k + 1 components.
    beyond = np.sum((centred - left * singular @ right) ** 2, axis=0)
    later = (singular[:, None] * right) ** 2
    remainder = np.cumsum(np.vstack([beyond, later[:0:-1]]), axis=0)[::-1][: len(singular)]
    taken = np.arange(len(singular)) + 1
    total = remainder.sum(axis=1)
    level = total / ((rows - taken) * (channels - taken) * measured)
    # The largest singular value of noise depends on its loud channels, not on their mean. So the
    # edge is raised by the ratio of the upper quartile of the channels' variances to their mean.
    loud = ratio(np.quantile(remainder, 0.75, axis=1) * channels, total, 1).clip(1)
    edge = noise_edge((rows - taken + 1) * loud, channels - taken + 1, level)
    rank = np.max(taken[(singular > edge) & (singular > 1e-7 * singular[:1])], initial=0)
    return left[:, :rank], singular[:rank], right[:rank]
