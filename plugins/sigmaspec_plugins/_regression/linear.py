"""Calibrations that multiply a complete spectrum by a fixed vector."""

import warnings
from typing import Any

import numpy as np

from sigmaspec import Array, Covariance, Evaluation, Placement, Subspace, estimate_noise

from .base import HeldOut, Regressor


class LinearRegressor(Regressor):
    """``y = intercept_ + x @ coef_.T``. A PCA fills gaps first, and gives T² and Q."""

    coef_: Array
    intercept_: Array
    confidence: float

    @property
    def _regression_vectors(self) -> Array:
        return self.coef_.T

    def evaluate(self, X: object, sd: object = None) -> Evaluation:
        spectra, errors = self.new_input(X, sd)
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
        self, X: Array, Y: Array, noise: Covariance | None, rank: int | None, groups: Any
    ) -> tuple[Array, Array]:
        """Fit ``subspace_``. Return the spectra, filled, and the references that they can serve."""
        noise = noise or self.assume_noise(estimate_noise(X, rank), X)
        self.subspace_ = Subspace.fit(X, noise, rank, groups, self.confidence)
        placed = self.subspace_.place(X, noise)
        if (vague := placed.projection.vague).any():
            message = f"{vague.sum()} rows have too few values, and are left out"
            warnings.warn(f"{message}; the first is row {vague.argmax()}", RuntimeWarning, 3)
        return placed.filled(), np.where(vague[:, None], np.nan, Y)

    def _conclude(
        self, X: Array, stated: Covariance | None, held_out: HeldOut, reference_sd: Any
    ) -> None:
        """Learn the error bars of ``coef_``, which is fitted to ``X`` once filled."""
        noise = stated or self.typical_noise_
        # Among few channels a PCA takes signal for noise, which then exceeds the errors seen.
        seen = np.ma.mean(np.ma.masked_invalid(held_out.errors) ** 2, axis=0).filled(np.inf)
        implied = noise.variance_of(self.coef_[None])[0]
        if stated is None and (implied > 4 * seen).any():
            share = np.min(seen / implied.clip(1e-300))
            noise = self.assume_noise(self.typical_sd_[0] * np.sqrt(share), X)
            rank = max(len(self.subspace_.score_mean), min(held_out.terms, X.shape[1] - 1))
            self.subspace_ = Subspace.fit(X, noise, rank, held_out.groups, self.confidence)
        variance = self.subspace_.place(X, noise).completed()[1].variance_of(self.coef_[None])
        self._learn_errors(held_out, np.broadcast_to(variance, held_out.errors.shape), reference_sd)

    def _learn_leverage(self, X: Array, directions: Array) -> None:
        """Prepare the leverages of a regression on ``X @ directions``, (channels, terms)."""
        self.mean_ = X.mean(axis=0)
        _, singular, right = np.linalg.svd((X - self.mean_) @ directions, full_matrices=False)
        kept = singular > 1e-12 * singular.max(initial=0)
        self.whitener_ = directions @ right[kept].T / singular[kept]
