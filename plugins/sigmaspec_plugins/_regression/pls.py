"""Partial least squares, as the baseline to compare with."""

from typing import Any, Self

import numpy as np
from sklearn.cross_decomposition import PLSRegression

from sigmaspec import Array, Dataset, ErrorModel, calibration_folds

from .._inputs import check_rank
from .base import HeldOut
from .linear import LinearRegressor


class PLS(LinearRegressor):
    """Partial least squares: scikit-learn's, unscaled, with error bars and outlier limits.

    The errors don't weight the fit; they enter the error bars and the imputation of gaps. Where
    some references are absent, each property is fitted on its own.

    >>> rng = np.random.default_rng(0)
    >>> Y = rng.random((20, 2))
    >>> X = Y @ rng.random((2, 50)) + rng.normal(0, 0.001, (20, 50))
    >>> round(PLS(n_components=2).fit(X, Y).score(X, Y), 3)
    1.0
    """

    def __init__(
        self, n_components: int = 2, error_model: ErrorModel | None = None, confidence: float = 0.99
    ) -> None:
        self.n_components = n_components
        self.error_model = error_model
        self.confidence = confidence

    def fit(
        self, X: Any, y: Any, sd: Any = None, reference_sd: Any = None, groups: Any = None
    ) -> Self:
        """Calibrate. Replicates share a label in ``groups``, and are validated together."""
        raw, stated = self.calibration_input(X, sd, groups)
        rank = check_rank(self.n_components, len(raw) - 1, raw.shape[1])
        X, Y = self._complete(raw, self._references(y, len(raw), rank), stated, rank, groups)

        errors, leverage = np.empty(Y.shape), np.empty(len(X))
        for train, test in calibration_folds(len(X), groups):
            slopes, intercept, directions = _pls(X[train], Y[train], rank)
            self._learn_leverage(X[train], directions)
            errors[test] = intercept + X[test] @ slopes.T - Y[test]
            leverage[test] = self._leverage(X[test])
        self.coef_, self.intercept_, directions = _pls(X, Y, rank)
        self._learn_leverage(X, directions)
        self._conclude(raw, stated, HeldOut(errors, leverage, Y, groups, rank), reference_sd)
        return self

    def predict_fold(self, train: Dataset, test: Dataset) -> Array:
        assert train.references is not None
        if np.isnan(train.spectra.values).any() or np.isnan(test.spectra.values).any():
            return super().predict_fold(train, test)
        slopes, intercept, _ = _pls(train.spectra.values, train.references, self.n_components)
        return intercept + test.spectra.values @ slopes.T


def _pls(X: Array, Y: Array, rank: int) -> tuple[Array, Array, Array]:
    """Return the slopes, the intercepts, and the directions that give the scores."""
    used = np.isfinite(Y).any(axis=1)
    X, Y = X[used], Y[used]
    if np.isnan(Y).any():
        slopes, intercepts, directions = zip(*(_pls(X, y[:, None], rank) for y in Y.T), strict=True)
        return np.vstack(slopes), np.concatenate(intercepts), directions[0]
    # scikit-learn's stopping rules are absolute, so it is given data of unit size.
    sizes = [np.ptp(part, axis=0).max() if len(part) > 1 else 0 for part in (X, Y)]
    if not min(sizes):
        return np.zeros((Y.shape[1], X.shape[1])), Y.sum(axis=0) / max(len(Y), 1), X[:0].T
    model = PLSRegression(min(rank, len(X) - 1), scale=False).fit(X / sizes[0], Y / sizes[1])
    slope = model.coef_ * sizes[1] / sizes[0]
    return slope, Y.mean(axis=0) - slope @ X.mean(axis=0), model.x_rotations_
