"""Where the iteration starts."""

import numpy as np

from sigmaspec import Array, Covariance

from .closed_form import fit_separable
from .factors import Factors, Form, Scales

# A value is in doubt if its variance is this many times what its row and channel suggest.
_DOUBT = 25
_FILLING_ROUNDS = 10


def error_scales(variance: Array, observed: Array) -> Scales:
    """Approximate the standard deviations by products, with geometric means."""
    if len(variance) == 1:
        return Scales(np.ones(len(observed)), np.sqrt(variance[0]))
    if observed.all():
        logs = np.log(variance)
        columns = logs.mean(axis=0)
        rows = logs.mean(axis=1) - columns.mean()
    else:
        logs = np.log(variance, out=np.zeros(variance.shape), where=observed)
        rows = np.zeros(len(logs))
        for _ in range(3):
            columns = (logs.sum(axis=0) - rows @ observed) / observed.sum(axis=0)
            rows = (logs.sum(axis=1) - observed @ columns) / observed.sum(axis=1)
    return Scales(np.exp(rows / 2), np.exp(columns / 2))


def relative_weights(variance: Array, scales: Scales) -> Array:
    """Return each value's weight as a multiple of what ``scales`` gives it."""
    weights = np.outer(scales.rows**2, scales.columns**2)
    weights /= variance
    return weights


def trusted(X: Array, trust: Array, form: Form, scales: Scales) -> Array:
    """Return finite ``X`` with its missing and doubtful values drawn towards a rough fit.

    ``trust`` holds the relative weights, zero where a value is missing.
    """
    if trust.min() * _DOUBT >= 1:
        return X
    trust = np.minimum(trust * _DOUBT, 1)
    share = scales.rows**-2
    fitted = share @ (trust * X) / (share @ trust)
    for _ in range(_FILLING_ROUNDS):
        fitted = rough_fit(fitted + trust * (X - fitted), form, scales).matrix()
    return fitted + trust * (X - fitted)


def rough_fit(X: Array, form: Form, scales: Scales) -> Factors:
    """Fit a complete matrix as if its errors were the products of ``scales``."""
    return fit_separable(X, Covariance(scales.columns[None] ** 2), scales.rows, form, False)[0]


def mean_covariance(noise: Covariance, row_sd: Array) -> Covariance:
    """Return the covariance that is typical of a row, for each unit of its ``row_sd``."""

    def mean(part: Array) -> Array:
        return part if len(part) == 1 else np.tensordot(row_sd**-2, part, 1)[None] / len(part)

    factors = noise.factors
    if factors is not None and len(factors) > 1:
        factors = np.hstack(list(factors / row_sd[:, None, None]))[None] / np.sqrt(len(factors))
    return Covariance(
        mean(noise.variance), factors, None if noise.dense is None else mean(noise.dense)
    )
