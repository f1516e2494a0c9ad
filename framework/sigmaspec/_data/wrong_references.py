"""The one rule for a wrong reference value, in a fit, a transfer, an update and the monitor.

With ``z = |error| / sd`` for each of ``n`` samples, a value is wrong if::

    z > max(5, t * s)

``s`` is the root mean square of ``z`` over the samples that aren't suspect, so that error bars
which are too narrow blame nobody. ``t`` is the quantile of Student's t that one of ``n`` sound
values would pass once in a hundred sets (Bonferroni's bound), kept between 5 and 15.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from .._arrays import Array

# In standard deviations. A convention, set above what a normal distribution needs because real
# errors have heavy tails.
WRONG = 5
# An error of this many robust standard deviations is kept out of the estimate of the scatter.
SUSPECT = 3
# The fewest values that are judged. With fewer there is no majority to disagree with.
FEWEST = 3
# The standard deviation of a normal variable, over the median of its absolute value.
SD_PER_MEDIAN = 1.4826
# _RISK is the chance that some sound value of a set is called wrong. With two sound values in
# three, Student's t would be 190, and a misplaced decimal point could pass. So t is capped.
_RISK, _LARGEST_T = 0.01, 3 * WRONG


def wrong_references(errors: ArrayLike, sd: ArrayLike | None = None) -> Array:
    """Mark the reference values that are too far from their predictions to be right.

    A value is wrong if its error is over five times both its own error bar and the scatter of the
    other errors. With few values the second limit is wider, as Student's t demands.

    Parameters
    ----------
    errors : array of shape (n_samples,) or (n_samples, n_properties)
        Reference values less predictions that hadn't seen them, with any bias that is allowed
        already taken off. NaN marks an absent one. A property needs three.
    sd : float or array that broadcasts to ``errors``, optional
        The predictions' standard deviations. Without them only the scatter counts.

    Returns
    -------
    bool array shaped like ``errors``

    Examples
    --------
    >>> from sigmaspec import wrong_references
    >>> wrong_references([0.1, -0.2, 0.0, 3.0, 0.1, -0.1], sd=0.15).tolist()
    [False, False, False, True, False, False]
    """
    size, floor = np.abs(np.asarray(errors, dtype=float)), 0.0
    if sd is not None:
        sd = np.asarray(sd, dtype=float)
        size, floor = size / np.where(sd > 0, sd, np.nan), 1.0
    limits = [_limit(column[np.isfinite(column)], floor) for column in np.column_stack([size]).T]
    return size > np.reshape(limits, size.shape[1:])


def _limit(size: Array, floor: float) -> float:
    """Return the largest absolute error that passes, where the error bar is ``floor``."""
    if len(size) < FEWEST:
        return np.inf
    sound = size[size <= SUSPECT * max(SD_PER_MEDIAN * np.median(size), floor)]
    freedom = len(sound) - 1
    t = np.clip(stdtrit(freedom, 1 - _RISK / 2 / len(size)), WRONG, _LARGEST_T)
    return float(max(WRONG * floor, t * np.sqrt(np.sum(sound**2) / freedom)))
