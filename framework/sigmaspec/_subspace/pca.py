"""A quick weighted PCA, for imputing and monitoring around methods that have no subspace."""

import numpy as np

from .._arrays import Array
from .._noise.covariance import Covariance
from .._noise.edge import noise_edge

_MAX_RANK = 20


def principal_components(X: Array, noise: Covariance, rank: int) -> tuple[Array, Array, Array]:
    """Return the mean, the orthonormal loadings, and the residuals in units of the noise."""
    observed, sd = np.isfinite(X), np.sqrt(noise.typical().diagonal()[0])
    scaled = _mean_filled(X) / sd
    for _ in range(1 if observed.all() else 20):
        mean = scaled.mean(axis=0)
        directions = np.linalg.svd(scaled - mean, full_matrices=False)[2][:rank].T
        fitted = mean + (scaled - mean) @ directions @ directions.T
        scaled = np.where(observed, scaled, fitted)
    return mean * sd, np.linalg.qr(directions * sd[:, None])[0], scaled - fitted


def signal_rank(X: Array, noise: Covariance) -> int:
    """Count the components that stand above the noise, whose level the median one shows."""
    filled = _mean_filled(X)
    scaled = (filled - filled.mean(axis=0)) / np.sqrt(noise.typical().diagonal())
    singular, aspect = np.linalg.svd(scaled, compute_uv=False), min(X.shape) / max(X.shape)
    # The median of the Marchenko-Pastur law is close to 1 - aspect / 3.
    variance = np.median(singular) ** 2 / (max(X.shape) * (1 - aspect / 3))
    threshold = max(float(noise_edge(len(X), X.shape[1], variance)), 1e-10 * singular[0])
    return max(min(int(np.sum(singular > threshold)), _MAX_RANK), 1)


def estimate_noise(X: Array, rank: int | None = None, shape: Covariance | None = None) -> float:
    """Estimate the noise of spectra from what a PCA of the given ``rank`` leaves.

    The result is a standard deviation or, if the errors' ``shape`` is known, its multiplier.
    """
    shape = shape or Covariance.from_sd(1.0, X)
    rank = max(min(rank or signal_rank(X, shape), len(X) - 2, X.shape[1] - 1), 0)
    dof = np.isfinite(X).sum() - X.shape[1] - rank * (len(X) - 1 + X.shape[1] - rank)
    level = np.sqrt(np.sum(principal_components(X, shape, rank)[2] ** 2) / max(dof, 1))
    size = np.abs(_mean_filled(X)).max() / np.sqrt(shape.diagonal().mean())
    return float(max(level, 1e-12 * size)) or 1.0


def _mean_filled(X: Array) -> Array:
    observed = np.isfinite(X)
    mean = np.sum(X, axis=0, where=observed) / observed.sum(axis=0).clip(1)
    return np.where(observed, X, mean)
