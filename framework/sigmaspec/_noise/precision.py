"""Inverse error covariances, with missing channels marginalised out exactly."""

from typing import Protocol

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from .._arrays import Array
from .._exceptions import SigmaspecError


class Precision(Protocol):
    """The inverse ``P`` of each measurement's covariance, zero at its missing channels.

    ``weights`` is (measurements or 1, channels): the inverse of the independent variance.
    """

    weights: Array

    def gram(self, basis: Array) -> Array:
        """Return ``B.T P B``, (measurements or 1, terms, terms), for ``B`` (channels, terms)."""

    def given_scores(self, basis: Array) -> tuple[Array, Array, Array] | None:
        """Describe the correlated errors ``F a`` of a spectrum whose scores on ``basis`` are known.

        Return ``F``; the fall in the estimate of ``a`` for a unit rise in each score; and the error
        covariance of that estimate. Return None unless all the spectra share their factors ``F``.
        """

    def times(self, vectors: Array) -> Array:
        """Return ``P v`` for each finite row of (measurements, channels)."""


def weighted_gram(weights: Array, left: Array, right: Array) -> Array:
    """Return ``left.T diag(w) right`` for each row ``w``; the bases may be one for each row."""
    if left.ndim == right.ndim == 2 and len(weights) > right.shape[1]:
        # One product with the table of column products serves the whole batch.
        table = (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)
        return (weights @ table).reshape(len(weights), left.shape[1], right.shape[1])
    return (left.mT * weights[:, None, :]) @ right


class LowRankPrecision:
    """Diagonal plus low rank, by Woodbury's identity: a missing channel is a zero weight.

    With factors ``F`` and weights ``W``, ``P = W - W F (I + F' W F)⁻¹ F' W``. Factors that are
    thousands of times the noise make those two terms nearly cancel. So the methods first take the
    factors' share out of their argument, and apply the identity only to what is left.
    """

    def __init__(self, variance: Array, factors: Array | None, observed: Array) -> None:
        self.weights = 1 / variance if observed.all() else observed / variance
        self._variance = variance
        self._factors = factors[0] if factors is not None and len(factors) == 1 else factors
        if self._factors is not None:
            inner = weighted_gram(self.weights, self._factors, self._factors)
            self._inner = np.linalg.inv(inner + np.eye(inner.shape[-1]))

    def gram(self, basis: Array) -> Array:
        if (factors := self._factors) is None:
            return weighted_gram(self.weights, basis, basis)
        share = np.zeros((factors.shape[-1], basis.shape[1]))
        if factors.ndim == 2:
            # The result is the same for any ``share``. Using one for all rows keeps the basis
            # shared. It uses each channel's largest variance, so that a tiny one can't overflow it.
            weighted = factors.T / self._variance.max(axis=0, initial=1e-300)
            share = np.linalg.solve(weighted @ factors + np.eye(len(share)), weighted @ basis)
            basis = basis - factors @ share
        cross = weighted_gram(self.weights, basis, factors) - share.T
        gram = weighted_gram(self.weights, basis, basis) + share.T @ share
        return gram - cross @ self._inner @ cross.mT

    def given_scores(self, basis: Array) -> tuple[Array, Array, Array] | None:
        if self._factors is None or self._factors.ndim != 2:
            return None
        slopes = self._inner @ weighted_gram(self.weights, self._factors, basis)
        return self._factors, slopes, self._inner

    def times(self, vectors: Array) -> Array:
        if self._factors is not None:
            amounts: Array | float = 0.0
            # The second round is one of iterative refinement.
            for _ in range(2):
                gradient = row_products(self.weights * vectors, self._factors) - amounts
                amounts = (gradient[:, None, :] @ self._inner)[:, 0]
                vectors = vectors - row_products(amounts, self._factors.mT)
        return self.weights * vectors


class ScaledPrecision:
    """One precision for all measurements, divided by each one's ``scale``."""

    def __init__(self, shared: LowRankPrecision, scale: Array) -> None:
        self.shared, self._scale = shared, scale
        self.weights = shared.weights / scale[:, None]

    def gram(self, basis: Array) -> Array:
        return self.shared.gram(basis) / self._scale[:, None, None]

    def given_scores(self, basis: Array) -> tuple[Array, Array, Array] | None:
        if (found := self.shared.given_scores(basis)) is None:
            return None
        unknown = found[2] * self._scale[:, None, None]
        return found[0], np.broadcast_to(found[1], (len(unknown), *found[1].shape[1:])), unknown

    def times(self, vectors: Array) -> Array:
        return self.shared.times(vectors) / self._scale[:, None]


def row_products(rows: Array, matrices: Array) -> Array:
    """Multiply each row by one shared matrix, or by a matrix of its own."""
    return rows @ matrices if matrices.ndim == 2 else (rows[:, None, :] @ matrices)[:, 0]


class DensePrecision:
    """One Cholesky factor for each distinct covariance and pattern of missing channels."""

    def __init__(self, dense: Array, observed: Array) -> None:
        self.weights = observed / np.diagonal(dense, axis1=1, axis2=2)
        groups: dict[bytes | int, list[int]] = {}
        for row, pattern in enumerate(observed):
            groups.setdefault(pattern.tobytes() if len(dense) == 1 else row, []).append(row)
        self._groups = []
        for rows in groups.values():
            kept = np.flatnonzero(observed[rows[0]])
            block = dense[rows[0] % len(dense)][np.ix_(kept, kept)]
            try:
                self._groups.append((rows, kept, cho_factor(block, check_finite=False)))
            except LinAlgError:
                raise SigmaspecError(
                    "the error covariance is not positive definite; add a diagonal to it, "
                    "or estimate it with shrinkage"
                ) from None

    def gram(self, basis: Array) -> Array:
        gram = np.zeros((len(self.weights), basis.shape[1], basis.shape[1]))
        for rows, kept, factor in self._groups:
            if kept.size:
                gram[rows] = basis[kept].T @ cho_solve(factor, basis[kept], check_finite=False)
        return gram

    def given_scores(self, basis: Array) -> None:
        return None

    def times(self, vectors: Array) -> Array:
        result = np.zeros(vectors.shape)
        for rows, kept, factor in self._groups:
            if kept.size:
                block = np.ix_(np.array(rows), kept)
                result[block] = cho_solve(factor, vectors[block].T, check_finite=False).T
        return result
