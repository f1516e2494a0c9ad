"""Decompositions of one small real matrix, where numpy's checks cost more than the arithmetic."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import lapack

from sigmaspec import Array


def orthonormal(vectors: Array) -> Array:
    """Return the Q of a thin QR decomposition."""
    return lapack.dorgqr(*lapack.dgeqrf(vectors)[:2])[0]


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Return a symmetric matrix's ascending eigenvalues, and its eigenvectors."""
    return _checked(*lapack.dsyevd(matrix, lower=True))


def leading_eigenvectors(gram: Array, wanted: Callable[[Array], int]) -> Array:
    """Return a Gram matrix's first eigenvectors: so many as are ``wanted``, given all the values.

    A few, by inverse iteration, cost a fifth of them all.
    """
    size, scale = len(gram), gram.trace() or 1.0
    packed, diagonal, beside, factors, _ = lapack.dsytrd(gram / scale, lower=True)
    (values,) = _checked(*lapack.dsterf(diagonal, beside))
    count = min(wanted(np.maximum(values[::-1], 0) * scale), size)
    if 3 * count < size and values[-1] > 0:
        block = np.ones(size, dtype=np.intc)
        vectors, failed = lapack.dstein(diagonal, beside, values[-count:], block, size * block)
        if not failed:
            vectors[1:] = lapack.dormqr("L", "N", packed[1:, :-1], factors, vectors[1:], size)[0]
            return vectors[:, ::-1].copy()
    return eigh(gram)[1][:, ::-1][:, :count].copy()


def _checked(*results: Any) -> Any:
    if results[-1]:
        raise np.linalg.LinAlgError("a decomposition did not converge")
    return results[:-1]
