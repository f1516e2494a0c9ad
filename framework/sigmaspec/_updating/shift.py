"""Learns where the spectra of a new season or lamp lie, so that they stop being flagged.

The shift is the mean of the samples that were outside the model, less the mean of the usual
spectra. Each of those samples, less a shift found without it, has a T² and a Q. As multiples ``r``
of their limits these are taken to be log-normal, and the limits for shifted spectra are widened to
the 99% prediction bound from ``n`` samples::

    exp(mean(log r) + t(n - 1) * sd(log r) * sqrt(1 + 1 / n))

``t`` is the 0.99 quantile of Student's distribution. The method is this project's own.
"""

import numpy as np
from scipy.special import stdtrit

from .._arrays import Array, mean_of_known
from .._data.spectra import Spectra
from .._data.wrong_references import FEWEST
from .._model.correction import Serve, Shift

# A shift is fitted if three of the last twelve samples were outside the model. At a confidence of
# 0.99, chance does that once in 5,000 times. It is fitted to the last thirty that were outside,
# which is a judgement.
_RECENT, _MOST = 12, 30
# However widely those samples scatter, a widened limit is at most this many times their median.
_MAX_WIDENING = 4
# A spectrum this many times further out than the third furthest is a mishap, such as a blank.
# benchmarks.constants varies this and _MAX_WIDENING.
_ISOLATED = 10


def fit_shift(spectra: Spectra, outside: Array, usual: Array, serve: Serve) -> Shift | None:
    """Describe the spectra that are ``outside`` the model, if many of the recent ones are.

    ``usual`` holds spectra that are within it.
    """
    if outside[-_RECENT:].sum() < FEWEST or not len(usual):
        return None
    # Twelve samples in a row within the model end an earlier season. Only later ones count.
    inside = np.flatnonzero(np.convolve(outside, np.ones(_RECENT))[: len(outside)] == 0)
    rows = np.flatnonzero(outside)
    spectra = spectra.take(rows[rows > inside.max(initial=-1)][-_MOST:])
    X, count = spectra.values, len(spectra.values)
    offset = np.nan_to_num(mean_of_known(X) - mean_of_known(usual))
    # Each spectrum, less the offset that the other spectra give.
    held_out = X - offset + (X - mean_of_known(X)) / (count - 1)
    found = serve(held_out, spectra.sd)
    ratios = found.t2 / found.t2_limit, found.q / found.q_limit
    # The error of the mean alone raises Q by a factor of 1 + 1 / count.
    return Shift(offset, np.array([max(_bound(each), 1 + 1 / count) for each in ratios]))


def _bound(ratios: Array) -> float:
    """Return what 99% of further ratios would stay below, if they are log-normal."""
    if len(logs := np.log(ratios[ratios > 0])) < FEWEST:
        return 1.0
    reach = stdtrit(len(logs) - 1, 0.99) * logs.std(ddof=1) * np.sqrt(1 + 1 / len(logs))
    return float(min(np.exp(logs.mean() + reach), _MAX_WIDENING * np.exp(np.median(logs))))


def isolated(ratios: Array) -> Array:
    """Mark the one or two spectra that are far further outside the model than any others.

    ``ratios`` is each one's T² or Q, whichever is higher, as a multiple of its limit.
    """
    ratios = np.nan_to_num(ratios)
    third = np.sort(ratios)[-FEWEST] if len(ratios) >= FEWEST else np.inf
    return ratios > _ISOLATED * max(third, 1)
