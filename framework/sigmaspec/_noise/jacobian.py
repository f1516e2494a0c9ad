"""The derivative of a step that turns spectra into other spectra."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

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
            result = result + vectors @ self.left @ self.right.mT
        return result

    def variance(self, variance: Array) -> Array:
        """Carry independent variances, (spectra, inputs), through all but the low-rank term."""
        if self.matrix is not None:
            variance = _multiply(self._squares, variance)
        return variance if self.scale is None else variance * self.scale**2

    @cached_property
    def _squares(self) -> Any:
        return self.matrix * self.matrix

    @cached_property
    def _transpose(self) -> Any:
        return self.matrix.T


def _multiply(matrix: Any, vectors: Array) -> Array:
    flat = vectors.reshape(-1, vectors.shape[-1])
    return (matrix @ flat.T).T.reshape(*vectors.shape[:-1], matrix.shape[0])
