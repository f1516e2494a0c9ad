"""The test of whether a component stands above the noise (Johnstone 2001).

The threshold on its singular value is ``sd * (1.1 * (sqrt(rows) + sqrt(columns)) + 1)``.
"""

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array


def noise_edge(rows: ArrayLike, columns: ArrayLike, variance: ArrayLike = 1.0) -> Array:
    """Return the singular value above which a component of a matrix is more than noise.

    The largest singular value of independent errors lies at the Marchenko-Pastur edge,
    ``sqrt(rows) + sqrt(columns)`` standard deviations, and scatters about it by less than half
    a standard deviation (Johnstone 2001). The threshold adds one standard deviation for that
    scatter and, as a judgement, 10% of the edge because the variance is itself an estimate.

    Parameters
    ----------
    rows, columns : float or array
        The size of the matrix, less what has been fitted to it. For unequal errors, give the
        largest sum of variances in any column and in any row, in units of ``variance``.
    variance : float or array, default=1.0
        The variance of one cell's error.

    Returns
    -------
    float or array
        The threshold, in the unit of the cells.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec import noise_edge
    >>> noise = np.random.default_rng(0).normal(0, 0.1, (30, 200))
    >>> bool(np.linalg.norm(noise, 2) < noise_edge(30, 200, 0.1**2))
    True
    """
    return np.sqrt(variance) * (1.1 * (np.sqrt(rows) + np.sqrt(columns)) + 1)
