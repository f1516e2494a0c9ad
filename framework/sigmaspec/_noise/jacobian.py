"""The derivative of a step that turns spectra into other spectra."""

from dataclasses import dataclass, replace
from typing import Any, Self

from .._arrays import Array, take_rows


@dataclass(frozen=True, eq=False)
class Jacobian:
    """``J = diag(scale) @ matrix + left @ right.T`` for each spectrum of a batch.

    A first axis of length one is shared by all spectra. ``matrix`` is (outputs, inputs), dense
    or sparse, and ``scale`` is (spectra, outputs or 1); both default to the identity. ``left``
    is (spectra, outputs, rank) and ``right`` is (spectra, inputs, rank).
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
            result = _multiply(self.matrix.T, result)
        if self.left is not None and self.right is not None:
            result = result + vectors @ self.left @ self.right.mT
        return result

    def variance(self, variance: Array) -> Array:
        """Carry independent variances, (spectra, inputs), through all but the low-rank term."""
        if self.matrix is not None:
            variance = _multiply(self.matrix * self.matrix, variance)
        return variance if self.scale is None else variance * self.scale**2


def _multiply(matrix: Any, vectors: Array) -> Array:
    flat = vectors.reshape(-1, vectors.shape[-1])
    return (matrix @ flat.T).T.reshape(*vectors.shape[:-1], matrix.shape[0])
