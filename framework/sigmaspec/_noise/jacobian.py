"""The derivative of a step that turns spectra into other spectra."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.sparse import issparse

from .._arrays import Array, take_rows


@dataclass(frozen=True, eq=False)
class Jacobian:
    """A step's derivative: ``J = diag(scale) @ matrix + left @ right.T`` for each spectrum.

    A first axis of length one is shared by all spectra.

    Parameters
    ----------
    matrix : dense or sparse array of shape (n_outputs, n_inputs), optional
        The part that all spectra share; the identity by default.
    scale : array of shape (n_samples, n_outputs or 1), optional
        A factor on each output.
    left : array of shape (n_samples, n_outputs, rank), optional
        With ``right``, a term of low rank.
    right : array of shape (n_samples, n_inputs, rank), optional
        See ``left``.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec import Jacobian
    >>> difference = Jacobian(np.array([[-1.0, 1.0]]))
    >>> difference.variance(np.array([[1.0, 4.0]])).tolist()
    [[5.0]]
    """

    matrix: Any = None
    scale: Array | None = None
    left: Array | None = None
    right: Array | None = None

    def take(self, rows: Array) -> Self:
        """Return the derivatives of some of the spectra."""
        parts = {"scale": self.scale, "left": self.left, "right": self.right}
        return replace(self, **{k: take_rows(v, rows) for k, v in parts.items() if v is not None})

    def forward(self, vectors: Array) -> Array:
        """Return ``J @ v`` for each vector of (spectra, vectors, inputs)."""
        result = vectors if self.matrix is None else _multiply(self.matrix, vectors)
        if self.scale is not None:
            result = result * self.scale[:, None, :]
        if self.left is not None and self.right is not None:
            result = result + vectors @ self.right @ self.left.mT
        return result

    def backward(self, vectors: Array) -> Array:
        """Return ``J.T @ v`` for each vector of (spectra, vectors, outputs)."""
        result = vectors if self.scale is None else vectors * self.scale[:, None, :]
        if self.matrix is not None:
            result = _multiply(self._transpose, result)
        if self.left is not None and self.right is not None:
            # Shared vectors meet all the spectra's terms in one product.
            shared = len(vectors) == 1
            amounts = _multiply(vectors[0], self.left.mT).mT if shared else vectors @ self.left
            term = np.ascontiguousarray(amounts) @ self.right.mT
            result = np.add(term, result, out=term if len(term) >= len(result) else None)
        return result

    def variance(self, variance: Array) -> Array:
        """Carry independent variances, (spectra, inputs), through all but the low-rank term."""
        if self.matrix is not None:
            variance = _multiply(self._squares, variance)
            if self._pinned.any():
                # An output that no input moves has no error, but can't have infinite weight.
                usual = np.median(variance[:, ~self._pinned], axis=1, keepdims=True)
                variance = np.where(self._pinned, usual, variance)
        return variance if self.scale is None else variance * self.scale**2

    def _variance_of(self, gains: Array, variance: Array) -> Array | None:
        """Return ``g J D J.T g`` without forming each spectrum's ``g J``.

        ``D`` is the diagonal of ``variance``. This halves the time to serve a model with a step
        such as SNV. For other kinds of step, or gains that differ between spectra, it returns None.
        """
        left, right, scale = self.left, self.right, self.scale
        if left is None or right is None or scale is None:
            return None
        if self.matrix is not None or len(gains) > 1 or scale.shape[1] > 1:
            return None
        amounts, weighted = _multiply(gains[0], left.mT), right.mT * variance[:, None, :]
        mixed = 2 * scale[:, :, None] * _multiply(gains[0], weighted) + weighted @ right @ amounts
        return (scale**2 * (variance @ gains[0].T ** 2) + np.sum(amounts * mixed, axis=1)).clip(0)

    @cached_property
    def _squares(self) -> Any:
        # For SciPy's sparse matrices, unlike its sparse arrays, * is the matrix product.
        matrix = self.matrix
        return matrix.multiply(matrix) if issparse(matrix) else np.square(matrix)

    @cached_property
    def _pinned(self) -> Array:
        """Which outputs depend on no input, to within rounding."""
        gains = np.ravel(self._squares.sum(axis=1))
        return (gains <= 1e-18 * gains.max()) & (gains.max() > 0)

    @cached_property
    def _mixes(self) -> bool:
        """Whether any output depends on several inputs."""
        banded = self.matrix is not None and np.any((self.matrix != 0).sum(axis=1) > 1)
        return bool(banded or self.left is not None)

    @cached_property
    def _transpose(self) -> Any:
        return self.matrix.T


def _multiply(matrix: Any, vectors: Array) -> Array:
    flat = vectors.reshape(-1, vectors.shape[-1])
    product = flat @ matrix.T if isinstance(matrix, np.ndarray) else (matrix @ flat.T).T
    return product.reshape(*vectors.shape[:-1], matrix.shape[0])
