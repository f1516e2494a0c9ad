"""Maximum-likelihood principal component regression."""

from typing import Any

import numpy as np

from sigmaspec import Array, Covariance, Dataset

from .latent import LatentFit, LatentRegressor


class MLPCR(LatentRegressor):
    """Maximum-likelihood principal component regression (Andrews 1997, 5.2.2).

    The references are regressed on MLPCA's scores, and a new spectrum is projected under its
    own errors. With no error information this is PCR.

    >>> rng = np.random.default_rng(0)
    >>> Y = rng.random((20, 2))
    >>> X = Y @ rng.random((2, 50)) + rng.normal(0, 0.001, (20, 50))
    >>> y, y_sd = MLPCR(n_components=2).fit(X, Y, sd=0.001).predict(X, return_std=True)
    >>> bool(np.all(np.abs(y - Y) < 4 * y_sd))
    True
    """

    def _solve(
        self, X: Array, Y: Array, noise: Covariance, reference_sd: Array | None, start: Any
    ) -> LatentFit:
        found = self._decompose(X, noise, start)
        subspace, scores = self._span(X, noise, found.offset, found.loadings)
        slopes, intercept = regress(scores, Y, self._centred)
        return LatentFit(found, subspace, np.pad(slopes, ((0, self._nuisances), (0, 0))), intercept)

    def leave_one_score_out(self, data: Dataset) -> Array:
        assert data.references is not None
        X, noise = self.new_input(data.spectra.values, data.errors)
        scores = self._span(X, noise, self.offset_, self.components_.T)[1]
        design = np.c_[scores, np.ones((len(X), int(self._centred)))]
        predictions = np.full(data.references.shape, np.nan)
        for column, y in enumerate(data.references.T):
            known = np.isfinite(y + scores.sum(axis=1))
            basis = np.linalg.qr(design[known])[0]
            residuals = y[known] - basis @ (basis.T @ y[known])
            predictions[known, column] = y[known] - residuals / (1 - np.sum(basis**2, axis=1))
        return predictions


def regress(scores: Array, Y: Array, centred: bool) -> tuple[Array, Array]:
    """Return the least-squares slopes and intercepts, each property from the rows that have it."""
    slopes, intercept = np.zeros((scores.shape[1], Y.shape[1])), np.zeros(Y.shape[1])
    for column, y in enumerate(Y.T):
        known = np.isfinite(y + scores.sum(axis=1))
        if known.any():
            centre, level = scores[known].mean(axis=0) * centred, y[known].mean() * centred
            slopes[:, column] = np.linalg.lstsq(scores[known] - centre, y[known] - level)[0]
            intercept[column] = level - centre @ slopes[:, column]
    return slopes, intercept
