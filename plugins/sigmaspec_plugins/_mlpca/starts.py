"""Finds where the iteration starts.

The standard deviations are approximated by a row's factor times a column's, for which the fit has a
closed form. Values that are missing, or far noisier than that suggests, are filled in from it.
"""

import numpy as np

from sigmaspec import Array, Covariance

from .closed_form import fit_separable
from .factors import Factors, Form, Scales
from .weights import row_blocks

# A value is in doubt if its variance is this many times what its row and channel suggest. That
# shapes only the start: half or twice this takes a few more iterations in ``benchmarks.constants``.
_DOUBT = 25


def error_scales(variance: Array, observed: Array) -> Scales:
    """Approximate the standard deviations by products, with geometric means."""
    if len(variance) == 1:
        return Scales(np.ones(len(observed)), np.sqrt(variance[0]))
    if observed.all():
        rows, columns = np.empty(len(variance)), np.zeros(variance.shape[1])
        for block in row_blocks(variance.shape):
            logs = np.log(variance[block])
            rows[block], columns = logs.mean(axis=1), columns + logs.sum(axis=0) / len(rows)
        rows -= columns.mean()
    else:
        logs = np.log(variance, out=np.zeros(variance.shape), where=observed)
        rows = np.zeros(len(logs))
        # With gaps the row and column means interact. The scales needn't be exact, so three rounds
        # serve.
        for _ in range(3):
            columns = (logs.sum(axis=0) - rows @ observed) / observed.sum(axis=0)
            rows = (logs.sum(axis=1) - observed @ columns) / observed.sum(axis=1)
    return Scales(np.exp(rows / 2), np.exp(columns / 2))


def relative_weights(variance: Array, scales: Scales, rows: slice = slice(None)) -> Array:
    """Return the weight of each value in ``rows``, as a multiple of what ``scales`` gives it."""
    weights = np.outer(scales.rows[rows] ** 2, scales.columns**2)
    weights /= variance if len(variance) == 1 else variance[rows]
    return weights


def first_fit(
    X: Array, observed: Array, noise: Covariance, form: Form, scales: Scales, max_rounds: int
) -> Factors:
    """Fit finite ``X`` roughly, drawing its missing and doubtful values towards the fit."""
    products, variance = Covariance(scales.columns[None] ** 2), noise.diagonal()
    least = (relative_weights(variance, scales, rows).min() for rows in row_blocks(X.shape))
    if not observed.all() or min(least) * _DOUBT < 1:
        trust = np.minimum(relative_weights(variance, scales) * observed * _DOUBT, 1)
        share = scales.rows**-2
        fitted = share @ (trust * X) / (share @ trust)
        # Each round multiplies the error of the filled values by about the largest share of a row
        # or column that is filled. So more rounds are taken where that share is larger.
        left = np.clip(1 - min(trust.mean(axis=0).min(), trust.mean(axis=1).min()), 0.01, 0.99)
        for _ in range(min(round(0.5 * max_rounds / -np.log(left)), max_rounds)):
            filled = fitted + trust * (X - fitted)
            fitted = fit_separable(filled, products, scales.rows, form, exact=False)[0].matrix()
        X = fitted + trust * (X - fitted)
    if noise.factors is None and noise.dense is None:
        return fit_separable(X, products, scales.rows, form, exact=False)[0]
    return fit_separable(X, _mean_covariance(noise, scales.rows), scales.rows, form)[0]


def _mean_covariance(noise: Covariance, row_sd: Array) -> Covariance:
    """Return the covariance that is typical of a row, for each unit of its ``row_sd``."""

    def mean(part: Array) -> Array:
        return part if len(part) == 1 else np.tensordot(row_sd**-2, part, 1)[None] / len(part)

    factors = noise.factors
    if factors is not None and len(factors) > 1:
        factors = np.hstack(list(factors / row_sd[:, None, None]))[None] / np.sqrt(len(factors))
    return Covariance(
        mean(noise.variance), factors, None if noise.dense is None else mean(noise.dense)
    )
