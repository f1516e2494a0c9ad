"""Decompositions of one small real matrix, where numpy's checks cost more than the arithmetic."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.linalg import lapack

from sigmaspec import Array


def qr(matrix: Array) -> tuple[Array, Array]:
    """Return the thin QR decomposition."""
    if not matrix.size or len(matrix) < len(matrix.T):
        return np.linalg.qr(matrix)
    packed, factors, *_ = lapack.dgeqrf(matrix)
    return lapack.dorgqr(packed, factors)[0], upper(packed[: len(factors)])


def orthonormal(vectors: Array) -> Array:
    """Return the Q of a thin QR decomposition."""
    return lapack.dorgqr(*lapack.dgeqrf(vectors)[:2])[0]


def upper(square: Array) -> Array:
    """Return a square matrix's upper triangle."""
    return np.where(_below(len(square)), 0, square)


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """Return the thin singular value decomposition."""
    return _checked(*lapack.dgesdd(matrix, full_matrices=False))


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


def least_squares(matrix: Array, target: Array) -> Array:
    """Return the shortest solution of a system that has no more unknowns than equations."""
    found = lapack.dgelss(matrix, target, cond=len(matrix) * np.finfo(float).eps)
    return _checked(*found)[1][: len(matrix.T)]


@lru_cache(maxsize=16)
def _below(size: int) -> Array:
    return np.tri(size, k=-1, dtype=bool)


def _checked(*results: Any) -> Any:
    if results[-1]:
        raise np.linalg.LinAlgError("a decomposition did not converge")
    return results[:-1]
