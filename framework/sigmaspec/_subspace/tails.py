"""Widens a limit that assumed normal errors, if held-out spectra show a heavier tail.

The functions take ``ratios``: each held-out statistic as a multiple of that limit. A binomial test
says whether too many exceed 1. If so, an exponential tail is fitted to the ``k`` largest of the
``n`` (peaks over threshold). With ``u`` the next largest, and ``e`` their mean excess over it, the
limit is multiplied by ``u + e log(k / (n risk))``.
"""

import numpy as np
from scipy.special import bdtrc

from .._arrays import Array
from .._data.evaluation import GROSS

# With fewer spectra, no tail is fitted and none is left out as an outlier. At half of this,
# benchmarks.constants catches 37% of its foreign signals, and not 42%.
MIN_SPECTRA = 15
# The significance level of the test for a heavy tail. It is lenient, since a tail that is fitted
# needlessly widens a limit little. Halved or doubled, it moves the false alarms by under 0.1
# percentage points in benchmarks.constants.
_CHANCE = 0.1


def too_many_exceed(ratios: Array, risk: float) -> bool:
    """Say whether more are beyond the limit than a probability of ``risk`` explains."""
    count = len(ratios)
    return count >= MIN_SPECTRA and bdtrc(np.count_nonzero(ratios > 1) - 1, count, risk) <= _CHANCE


def tail_factor(ratios: Array, risk: float) -> float:
    """Return the multiple of the limit that is exceeded with probability ``risk``.

    The tail is fitted because there are seldom enough spectra to show so high a quantile directly.
    """
    ratios = np.sort(ratios[np.isfinite(ratios)])[::-1]
    count = len(ratios)
    if not too_many_exceed(ratios, risk):
        return 1.0
    peaks = min(int(max(np.sqrt(count), 4 * risk * count)), count - 1)
    excess = np.mean(ratios[:peaks] - ratios[peaks])
    return max(float(ratios[peaks] + excess * np.log(peaks / (count * risk))), 1.0)


def gross_outliers(ratios: Array, risk: float) -> Array:
    """Return the places of ratios, a tenth at most, far beyond the limit that the others set."""
    ratios = np.nan_to_num(ratios, nan=0, posinf=0)
    order = np.argsort(-ratios)
    most = min(len(ratios) // 10, int(np.sum(ratios > GROSS))) if len(ratios) >= MIN_SPECTRA else 0
    for count in range(most, 0, -1):
        if ratios[order[count - 1]] > GROSS * tail_factor(ratios[order[count:]], risk):
            return order[:count]
    return order[:0]
