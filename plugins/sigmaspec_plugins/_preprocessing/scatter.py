"""Corrections for an additive and a multiplicative effect of scatter."""

from typing import Self

import numpy as np

from sigmaspec import Array, Jacobian, Preprocessor, SigmaspecError


class SNV(Preprocessor):
    """Standard normal variate: zero mean and unit spread (Barnes, Dhanoa and Lister 1989)."""

    def apply(self, X: Array) -> tuple[Array, Jacobian]:
        centred = X - X.mean(axis=1, keepdims=True)
        spread = np.sqrt(np.sum(centred**2, axis=1, keepdims=True) / (X.shape[1] - 1))
        result = centred / _nonzero(spread, X)
        return result, _jacobian(spread, result, result / (X.shape[1] - 1))


class MSC(Preprocessor):
    """Multiplicative scatter correction to the mean (Geladi, MacDougall and Martens 1985)."""

    def fit(self, X: Array, axis: Array) -> Self:
        self.reference_ = X.mean(axis=0)
        return super().fit(X, axis)

    def apply(self, X: Array) -> tuple[Array, Jacobian]:
        shape = self.reference_ - self.reference_.mean()
        probe = shape / (shape @ shape)
        slope = X @ probe[:, None]
        centred = (X - X.mean(axis=1, keepdims=True)) / _nonzero(slope, X / np.abs(shape).max())
        jacobian = _jacobian(slope, centred, np.broadcast_to(probe, X.shape))
        return centred + self.reference_.mean(), jacobian


def _nonzero(divisor: Array, X: Array) -> Array:
    if not np.all(np.abs(divisor[:, 0]) > 1e-12 * np.abs(X).max(axis=1)):
        raise SigmaspecError("a spectrum is flat, so its scatter can't be corrected")
    return divisor


def _jacobian(divisor: Array, centred: Array, gradient: Array) -> Jacobian:
    """Differentiate ``centred = (x - mean(x)) / divisor``, given the divisor's ``gradient``."""
    ones = np.ones(centred.shape)
    left = -np.stack([ones, centred], axis=2) / divisor[:, :, None]
    right = np.stack([ones / centred.shape[1], gradient], axis=2)
    return Jacobian(scale=1 / divisor, left=left, right=right)
