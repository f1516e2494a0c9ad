"""Weighted least squares for a sum of dyads, from its sufficient statistics.

Specimen ``k`` is modelled as the sum over ``r`` of ``c[k, r] * outer(rows[:, r], columns[:, r])``.
With cell weights ``w[k]``, the data enter only through ``sums[r]``, the sum over specimens of
``c[k, r] * w[k] * Z[k]``, and ``weights[r, s]``, that of ``c[k, r] * c[k, s] * w[k]``: T and D of
Linder and Sundberg (1998), cell by cell. Weights that all cells share have shape (R, R, 1, 1).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from sigmaspec import Array

from .._lapack import eigh, orthonormal

PRECISION = 1e-7
"""The share of a signal below which all is rounding.

That is the precision of single floats, and ten times that of ``decompose``.
"""

# Alternation takes a Newton step after each so many sweeps, so that a quick fit never pays for one.
# The minimum is the same with any number. With no such steps, the poor design in
# tests/second_order/test_regression.py fails.
_SWEEPS_PER_NEWTON_STEP = 25


@dataclass(frozen=True, eq=False)
class Dyads:
    """``rows`` is (I, R), with columns of unit length; ``columns``, (J, R), carries the size."""

    rows: Array
    columns: Array
    n_iter: int = 0
    converged: bool = True


def dyads(rows: Array, columns: Array) -> Array:
    """Return the outer product of each pair of profiles, (R, I, J)."""
    return rows.T[:, :, None] * columns.T[:, None, :]


def inner(first: Array, second: Array) -> Array:
    """Return the inner product of each of (n, I, J) matrices with each of (m, I, J)."""
    return first.reshape(len(first), -1) @ second.reshape(len(second), -1).T


def blocks(weights: Array, columns: Array) -> Array:
    """Return the normal matrix of each row's profile values, (I or 1, R, R)."""
    products = columns.T[:, None] * columns.T
    if weights.shape[-1] == 1:
        products = products.sum(axis=2, keepdims=True)
    return (weights @ products[..., None])[..., 0].transpose(2, 0, 1)


def invert(matrices: Array) -> Array:
    """Invert (n, R, R) normal matrices. What one doesn't determine gets a vast variance."""
    diagonal = np.einsum("nii->ni", matrices)
    # The ridge is just above rounding, so what is determined moves only in its last digits.
    ridge = 1e-12 * diagonal + 1e-15 * diagonal.max(axis=0) + 1e-300
    return np.linalg.inv(matrices + ridge[:, None] * np.eye(diagonal.shape[1]))


class NormalEquations:
    """The Gauss-Newton matrix of the profiles. Its unknowns are ``rows``, then ``columns``, flat.

    It is singular, as a dyad's size may go to either profile. Solutions are therefore good for
    gradients, and for results, that depend on the dyads alone.
    """

    def __init__(self, weights: Array, rows: Array, columns: Array) -> None:
        self._rows, self._columns = rows, columns
        self.blocks = blocks(weights, columns), blocks(weights.mT, rows)
        cross = weights.transpose(2, 0, 3, 1) * columns.T[:, :, None] * rows[:, None, None, :]
        self._cross = cross.reshape(rows.size, columns.size)

    def gradient(self, matrices: Array, amounts: Any = 1.0) -> Array:
        """Return the gradient, (unknowns, n), of each matrix's inner product with the model."""
        parts = [matrices @ self._columns, matrices.mT @ self._rows]
        return (np.concatenate(parts, axis=1) * amounts).reshape(len(matrices), -1).T

    def times(self, steps: Array) -> Array:
        """Multiply (unknowns, n) by the matrix."""
        first, second = np.split(steps, [self._rows.size])
        top = _blockwise(self.blocks[0], first) + self._cross @ second
        return np.vstack([top, _blockwise(self.blocks[1], second) + self._cross.T @ first])

    def solve(self, gradients: Array) -> Array:
        """Divide (unknowns, n) by the matrix."""
        order, inverse, reduced, factor = self._eliminated
        long, short = np.split(gradients, [self._rows.size])[::order]
        short = lu_solve(factor, short - reduced.T @ long, check_finite=False)
        return np.vstack([_blockwise(inverse, long) - reduced @ short, short][::order])

    def absorbed(self, matrices: Array) -> Array:
        """Return how the fit of one matrix changes, for each of (n, I, J) changes of the data.

        The changes come multiplied by the cells' weights.
        """
        steps = self.solve(self.gradient(matrices)).T.reshape(len(matrices), -1, len(self._rows.T))
        rows, columns = np.split(steps, [len(self._rows)], axis=1)
        return rows @ self._columns.T + self._rows @ columns.mT

    @cached_property
    def _eliminated(self) -> tuple[int, Array, Array, Any]:
        """Eliminate the longer profiles, and factorise what is left for the shorter."""
        order = 1 if len(self._rows) >= len(self._columns) else -1
        long, short = self.blocks[::order]
        cross, inverse = self._cross if order == 1 else self._cross.T, invert(long)
        reduced = _blockwise(inverse, cross)
        own = _blockwise(short, np.eye(cross.shape[1]))
        ridge = 1e-11 * own.diagonal() + 1e-18 * own.max() + 1e-300
        factor = lu_factor(own - cross.T @ reduced + np.diag(ridge), check_finite=False)
        return order, inverse, reduced, factor


def fit_dyads(weights: Array, sums: Array, columns: Array, tol: float, max_iter: int) -> Dyads:
    """Alternate eqs. 5 and 6 from ``columns``, until no row profile moves by ``tol``."""
    rows = np.zeros((sums.shape[1], len(sums)))
    for sweep in range(1, max_iter + 1):
        if sweep % _SWEEPS_PER_NEWTON_STEP == 0:
            columns = _newton_step(weights, sums, rows, columns)
        previous, rows = rows, unit(_regress(weights, sums, columns))
        columns = _regress(weights.mT, sums.mT, rows)
        if np.sum((rows - previous) ** 2, axis=0).max() <= tol**2:
            return Dyads(rows, columns, sweep)
    return Dyads(rows, columns, max_iter, converged=False)


def fit_low_rank(matrix: Array, weights: Array, rank: int, start: Array | None = None) -> Dyads:
    """Fit one matrix. ``weights`` is (I, J) or (1, 1); ``start`` holds some column profiles."""
    if weights.size == 1:
        rows, singular, columns = decompose(matrix)
        return Dyads(rows[:, :rank], columns[:, :rank] * singular[:rank])
    down, across = weights.sum(axis=1), weights.sum(axis=0)
    if np.abs(np.outer(down, across / across.sum()) - weights).max() <= 1e-12 * weights.max():
        # If each weight is a row's factor times a column's, as when whole rows are missing, the SVD
        # of the scaled matrix is exact. Alternation can take six times as long.
        scales = [np.sqrt(side)[:, None] for side in (down, across)]
        found = fit_low_rank(matrix * scales[0] * scales[1].T, np.ones((1, 1)), rank)
        rows, columns = (
            np.divide(profiles, scale, out=np.zeros(profiles.shape), where=scale > 0)
            for profiles, scale in zip((found.rows, found.columns), scales, strict=True)
        )
        return Dyads(unit(rows), columns * np.linalg.norm(rows, axis=0))
    start = np.empty((matrix.shape[1], 0)) if start is None else start
    if lacking := rank - start.shape[1]:
        rest = matrix - matrix @ start @ np.linalg.pinv(start)
        start = np.c_[start, decompose(rest * (weights > 0))[2][:, :lacking]]
    sums = np.broadcast_to(weights * matrix, (rank, *matrix.shape))
    # The limit of 60 sweeps bounds the time, and has no derivation.
    return fit_dyads(alike(weights, rank), sums, orthonormal(start), PRECISION, 60)


def alike(weights: Array, rank: int) -> Array:
    """Repeat one specimen's cell weights as the (R, R, I, J) weights of ``rank`` dyads."""
    return np.broadcast_to(weights, (rank, rank, *weights.shape))


def decompose(matrix: Array) -> tuple[Array, Array, Array]:
    """Return a thin SVD, with both sets of vectors as columns, from the Gram matrix.

    That takes under half the time of a direct SVD, and is accurate to 1e-8 of the largest value.
    """
    if len(matrix) < len(matrix.T):
        return decompose(matrix.T)[::-1]
    right = eigh(matrix.T @ matrix)[1][:, ::-1].copy()
    left = matrix @ right
    singular = np.sqrt(np.einsum("ij,ij->j", left, left))
    left *= 1 / np.maximum(singular, 1e-300)
    return left, singular, right


def unit(vectors: Array) -> Array:
    """Scale each column to unit length, unless it is zero."""
    return vectors / np.maximum(np.sqrt((vectors**2).sum(axis=-2, keepdims=True)), 1e-300)


def _blockwise(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors.reshape(-1, matrices.shape[1], len(vectors.T))).reshape(
        vectors.shape
    )


def _regress(weights: Array, sums: Array, columns: Array) -> Array:
    totals = (sums @ columns.T[..., None]).transpose(1, 0, 2)
    return (invert(blocks(weights, columns)) @ totals)[..., 0]


def _newton_step(weights: Array, sums: Array, rows: Array, columns: Array) -> Array:
    """Return better column profiles, where alternation crawls along a valley."""

    def explained(columns: Array) -> float:
        fitted = _regress(weights, sums, columns)
        return float(np.einsum("ir,rij,jr->", fitted, sums, columns))

    left = sums - np.einsum("rs...,s...->r...", weights, dyads(rows, columns))
    gradient = np.r_[np.einsum("rij,jr->ir", left, columns), np.einsum("rij,ir->jr", left, rows)]
    step = NormalEquations(weights, rows, columns).solve(gradient.reshape(-1, 1))
    step = step[rows.size :].reshape(columns.shape)
    return max((columns + length * step for length in (0, 0.3, 1)), key=explained)
