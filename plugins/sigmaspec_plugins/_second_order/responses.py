"""The analytes' calibrated responses, and what their errors do to a prediction.

The profiles solve normal equations with the matrix ``A``, whose right-hand sides have the
covariance ``B``. A result with the gradient ``g`` then has the variance ``g @ inv(A) @ B @ inv(A) @
g``. Least squares has ``B = A``, which gives Result 3.1 of Linder and Sundberg (1998). The SVD
estimator gives their Result 3.2.
"""

import numpy as np
from scipy.linalg import block_diag

from sigmaspec import Array

from .._lapack import orthonormal
from .amounts import AmountsFit
from .bilinear import NormalEquations, alike, blocks, dyads, inner, invert
from .misfit import hidden_variance


class Responses:
    """Each analyte's response, in ``matrices``: the outer product of its two unit ``profiles``.

    ``weights`` gives ``A``, in the form that ``bilinear`` describes, and ``scores`` gives ``B``.
    """

    def __init__(self, rows: Array, columns: Array, weights: Array, scores: Array) -> None:
        self.profiles, self.matrices = (rows, columns), dyads(rows, columns)
        self._equations = self._scores = NormalEquations(weights, rows, columns)
        if not np.array_equal(weights, scores):
            self._scores = NormalEquations(scores, rows, columns)
        pairs = zip(map(invert, self._equations.blocks), self._scores.blocks, strict=True)
        self._local_covariances = [inverse @ middle @ inverse for inverse, middle in pairs]

    def parameter_covariance(self, scales: Array) -> Array:
        """Return the covariance of each row profile, each column profile, and the scales."""
        (rows, columns), count = self.profiles, len(scales)
        profiles = [*rows.T, *columns.T]
        turns = block_diag(*(np.eye(len(p)) - np.outer(p, p) for p in profiles))
        lengths = block_diag(*(p[:, None] for p in profiles))
        gradients = np.c_[turns, (lengths[:, :count] + lengths[:, count:]) * scales]
        sides = np.split(np.arange(len(gradients)), [rows.size])
        order = np.concatenate([side.reshape(count, -1).T.ravel() for side in sides])
        return self._covariance(gradients[order])

    def covariance(self, matrices: Array, amounts: Array) -> Array:
        """Return the covariance of (n, I, J) matrices' inner products with a modelled specimen."""
        return self._covariance(self._equations.gradient(matrices, amounts))

    def examine(self, fit: AmountsFit, matrix: Array, weights: Array) -> tuple[Array, float, float]:
        """Return the covariance that misfit adds to a fit, and what the profiles' errors add to Q.

        They add a weighted sum of chi-squares to Q. The last two results are the sum of those
        weights, and the sum of their squares.
        """
        residual = weights * (matrix - fit.fitted)
        hidden, shares = zip(
            self._along(0, residual, weights, fit.amounts),
            self._along(1, residual.T, weights.T, fit.amounts),
            strict=True,
        )
        parts = [*shares, self._exchanges(fit, weights)[None]]
        first = sum(np.einsum("nii->", part) for part in parts)
        second = sum(np.einsum("nij,nji->", part, part) for part in parts)
        spread = fit.covariance * np.sqrt(np.maximum(*hidden))
        return spread @ np.linalg.solve(fit.covariance, spread.T), first, second

    def _covariance(self, gradients: Array) -> Array:
        steps = self._equations.solve(gradients)
        return steps.T @ self._scores.times(steps)

    def _along(
        self, axis: int, residual: Array, weights: Array, amounts: Array
    ) -> tuple[Array, Array]:
        """Return each analyte's misfit along an axis, over its noise, and each row's part in Q."""
        along, across, count = self.profiles[axis], self.profiles[1 - axis], len(amounts)
        normal = np.broadcast_to(blocks(alike(weights, count), across), (len(along), count, count))
        moved, errors = normal * amounts, self._local_covariances[axis]
        sizes = np.sqrt(np.maximum(np.einsum("nii->ni", normal), 1e-300))
        variances = np.einsum("nii->ni", normal + moved @ errors @ moved.mT) / sizes**2
        left, gains = residual @ across / sizes, along * sizes
        hidden = [
            hidden_variance(left[:, r], variances[:, r], gains[:, r], orthonormal(along * size))
            for r, size in enumerate(sizes.T[..., None])
        ]
        return hidden / np.sum(gains**2, axis=0), (moved * amounts[:, None]) @ errors

    def _exchanges(self, fit: AmountsFit, weights: Array) -> Array:
        """Return the part in Q of errors that mix one analyte's profile into another's.

        They couple rows with columns, and in a poor design they outweigh all the others.
        """
        first, second = np.nonzero(1 - np.eye(len(fit.amounts)))
        if not len(first):
            return np.zeros((0, 0))
        crossed = dyads(self.profiles[0][:, first], self.profiles[1][:, second])
        crossed -= np.tensordot(inner(crossed, fit.gains), self.matrices, 1)
        weighted = weights * crossed
        inverse = np.linalg.pinv(inner(weighted, crossed), 1e-10, hermitian=True)
        return inverse @ self.covariance(weighted, fit.amounts)
