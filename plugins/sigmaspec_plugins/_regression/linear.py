"""Calibrations that multiply a complete spectrum by a fixed vector."""

import numpy as np

from sigmaspec import Array, Covariance, Evaluation, Placement, Subspace, estimate_noise

from .base import Regressor


class LinearRegressor(Regressor):
    """``y = intercept_ + x @ coef_.T``. A PCA fills gaps first, and gives T² and Q."""

    coef_: Array
    intercept_: Array
    confidence: float

    @property
    def _regression_vectors(self) -> Array:
        return self.coef_.T

    def evaluate(self, X: object, sd: object = None) -> Evaluation:
        spectra, errors = self._new_spectra(X, sd)
        placed = self.subspace_.place(spectra, errors)
        filled, noise = placed.completed()
        variance = np.broadcast_to(
            noise.variance_of(self.coef_[None]), (len(filled), len(self.coef_))
        )
        values = self.intercept_ + filled @ self.coef_.T
        return self._evaluation(
            placed, values, variance, self._leverage(filled), self._gap_variance(placed)
        )

    def _gap_variance(self, placed: Placement) -> Array | float:
        """Return any variance that gaps bring beyond what the imputation accounts for."""
        return 0.0

    def _leverage(self, X: Array) -> Array:
        """Return the leverage of complete spectra, from ``mean_`` and ``whitener_``."""
        return 1 / self.subspace_.samples + np.sum(((X - self.mean_) @ self.whitener_) ** 2, axis=1)

    def _complete(
        self, X: Array, noise: Covariance | None, rank: int | None, groups: Array | None
    ) -> tuple[Array, Covariance]:
        """Fit ``subspace_``, and return the calibration spectra, filled, with their errors."""
        noise = noise or self._set_noise(estimate_noise(X, rank), X)
        self.subspace_ = Subspace.fit(X, noise, rank, groups, self.confidence)
        return self.subspace_.place(X, noise).completed()

    def _learn_leverage(self, X: Array, directions: Array) -> None:
        """Prepare the leverages of a regression on ``X @ directions``, (channels, terms)."""
        self.mean_ = X.mean(axis=0)
        _, singular, right = np.linalg.svd((X - self.mean_) @ directions, full_matrices=False)
        kept = singular > 1e-12 * singular.max(initial=0)
        self.whitener_ = directions @ right[kept].T / singular[kept]
