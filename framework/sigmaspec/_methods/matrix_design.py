"""The leverage and Hotelling's T² of a specimen's concentrations ``c`` among the standards'.

Signal is proportional to concentration, so the design ``C`` of ``n`` standards has no intercept.
The leverage is ``c (C'C)⁺ c'``, and T² is ``n`` times that (Hotelling 1931). Its limit is from the
F distribution, and is then kept between those of ``_WITHIN`` and ``REACH`` times the top standard.
"""

import numpy as np
from scipy.special import fdtri

from .._arrays import Array, ratio
from .._data.evaluation import GROSS

# In multiples of each analyte's highest standard. The methods are additive, so any mixture up to
# _WITHIN is inside the calibration; however few the standards, none beyond REACH is. The first is
# over 1 so that noise doesn't make an outlier of a specimen at the top of the range. Halved or
# doubled, it changes nothing in benchmarks.constants.
_WITHIN, REACH = 1.25, GROSS


def design_inverse(C: Array) -> tuple[Array, int]:
    """Return the pseudoinverse of C'C, for (standards, analytes) in any units, and its rank."""
    size = np.linalg.norm(C, axis=0)
    unit = ratio(np.ones(size.shape), size, 0)
    _, singular, directions = np.linalg.svd(C * unit, full_matrices=False)
    # Ten times the rounding of concentrations kept in single precision.
    kept = singular > 1e-6 * singular.max(initial=0)
    root = directions[kept] * unit / singular[kept, None]
    return root.T @ root, int(kept.sum())


def hotelling_t2(
    values: Array, C: Array, inverse: Array, rank: int, confidence: float
) -> tuple[Array, Array]:
    """Return the T² about zero of (specimens, analytes) concentrations, and its limit."""
    n = len(C)
    t2 = n * np.einsum("kr,rs,ks->k", values, inverse, values)
    limit = n * rank / (n - rank + 1) * fdtri(rank, n - rank + 1, confidence)
    # The T² of a specimen of the same proportions, whose highest analyte matches its top standard.
    multiple = np.max(np.abs(values) / (np.abs(C).max(axis=0) + 1e-300), axis=1)
    edge = ratio(t2, multiple**2, limit)
    return t2, np.minimum(np.maximum(limit, _WITHIN**2 * edge), REACH**2 * edge)
