"""Calibrations that multiply a complete spectrum by a fixed vector."""

import numpy as np

from sigmaspec import Array, Covariance, base

from .figures_of_merit import LinearCalibration


class LinearRegressor(LinearCalibration, base.ImputingRegressor):
    """``y = intercept_ + x @ coef_.T``."""

    takes_absent_references = True

    coef_: Array
    intercept_: Array

    @property
    def _regression_vectors(self) -> Array:
        return self.coef_.T

    def predict_complete(self, X: Array) -> Array:
        return self.intercept_ + X @ self.coef_.T

    def noise_variance(self, X: Array, noise: Covariance) -> Array:
        return np.broadcast_to(noise.variance_of(self.coef_[None]), (len(X), len(self.coef_)))

    def predict_with_leverage(self, X: Array) -> tuple[Array, Array]:
        return self.predict_complete(X), self._leverage(X)

    def _leverage(self, X: Array) -> Array:
        squares = ((X - self.mean_) @ self.whitener_) ** 2
        # Model format 1 has one regression for all properties, and counts its samples elsewhere.
        if not hasattr(self, "term_owners_"):
            return 1 / self.subspace_.samples + squares.sum(axis=1)
        leverage = 1 / self.samples_ + squares @ self.term_owners_
        return np.broadcast_to(leverage, (len(X), len(self.coef_)))

    def _regressors(self, X: Array) -> list[Array]:
        """Return the scores that each property is regressed on."""
        scores = (X - self.mean_) @ self.whitener_
        owners = np.broadcast_to(self.term_owners_, (scores.shape[1], len(self.coef_)))
        return [scores[:, own > 0] for own in owners.T]

    def _fit_leverage(self, X: Array, directions: list[Array]) -> None:
        """Keep what gives a new spectrum's leverage in regressions on the terms ``X @ d``.

        ``directions`` holds one ``d`` for all properties, or one for each. ``whitener_`` turns a
        centred spectrum into orthonormal terms, and ``term_owners_`` marks the regression that each
        term is in.
        """
        self.mean_, self.samples_, whiteners = X.mean(axis=0), len(X), []
        for basis in directions:
            scores = X @ basis
            _, singular, right = np.linalg.svd(scores - scores.mean(axis=0), full_matrices=False)
            kept = singular > 1e-12 * singular.max(initial=0)
            whiteners.append(basis @ right[kept].T / singular[kept])
        self.whitener_ = np.hstack(whiteners)
        sizes = [whitener.shape[1] for whitener in whiteners]
        self.term_owners_ = np.repeat(np.eye(len(sizes)), sizes, axis=0)
