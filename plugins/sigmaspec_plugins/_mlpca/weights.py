"""The inverse error covariance of a whole matrix, in the forms that the iteration needs."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from typing import Protocol, TypeAlias

import numpy as np
from scipy.linalg import lapack

from sigmaspec import Array, Covariance, SigmaspecError

Solver: TypeAlias = Callable[[Array], Array]

# Cells in a block of rows: half a megabyte of doubles, which stays in a processor's own cache.
_BLOCK = 2**16


def row_blocks(shape: tuple[int, ...]) -> list[slice]:
    """Divide a matrix's rows into blocks, so that no temporary array need be as large as it is.

    Fetching fresh memory for such arrays costs more than the arithmetic on them.
    """
    size = max(_BLOCK // max(shape[1], 1), 1)
    return [slice(first, first + size) for first in range(0, shape[0], size)]


class Weights(Protocol):
    """The precision ``P`` of a (rows, channels) matrix, with missing values marginalised out.

    ``blocks`` divides the rows into parts that ``times`` takes one at a time.
    """

    blocks: Sequence[slice] = (slice(None),)

    def times(self, matrix: Array, rows: slice) -> Array:
        """Return ``P(matrix)`` for one block of ``rows``. It is zero at missing values."""

    def score_solver(self, basis: Array) -> Solver:
        """Return the inverse of the map from ``S`` to ``P(S @ basis.T) @ basis``."""

    def loading_solver(self, design: Array, basis: Array | None) -> Solver:
        """Return roughly the inverse of the map from ``B`` to ``P(design @ B.T).T @ design``.

        It may allow for what scores on a ``basis`` would absorb, if one is given.
        """


class LowRankWeights(Weights):
    """Independent errors, with or without a few correlated sources."""

    def __init__(self, noise: Covariance, observed: Array, row_sd: Array) -> None:
        self._precision, self._row_sd = noise.precision(observed), row_sd[:, None]
        self._diagonal = np.broadcast_to(self._precision.weights, observed.shape)
        self._common = None if noise.factors is None else noise.factors.mean(axis=0)
        if self._common is None:
            self.blocks = row_blocks(observed.shape)

    def times(self, matrix: Array, rows: slice) -> Array:
        if self._common is None:
            return matrix * self._diagonal[rows]
        return self._precision.times(matrix)

    def score_solver(self, basis: Array) -> Solver:
        if self._common is None:
            return block_solver(_grams(self._precision.weights, basis))
        return block_solver(self._precision.gram(basis))

    def loading_solver(self, design: Array, basis: Array | None) -> Solver:
        common = self._common
        if basis is None:
            independent = block_solver(_grams(self._diagonal.T, design))
        else:
            independent = block_solver(self._coupled_grams(design, basis))
        if common is None:
            return independent
        shared = _design_solver(design / self._row_sd)
        return lambda right: independent(right) + common @ shared(common.T @ right)

    def _coupled_grams(self, design: Array, basis: Array) -> Array:
        """Return each channel's Gram matrix, with each weight multiplied by ``1 - leverage``.

        A very precise value has a high leverage: its row's scores fit it whatever the loading is,
        so it says little about that loading.
        """
        root = _inverse_root(_grams(self._diagonal, basis))
        (i, j, _), (k, m, place) = _triangle(basis.shape[1]), _triangle(design.shape[1])
        covariances, products = (root.mT @ root)[:, i, j] * (2 - (i == j)), basis.T[i] * basis.T[j]
        grams = np.zeros((len(k), len(basis)))
        for rows in row_blocks(self._diagonal.shape):
            weights = covariances[rows] @ products
            weights *= self._diagonal[rows]
            np.subtract(1, weights, out=weights)
            np.maximum(weights, 1e-9, out=weights)
            weights *= self._diagonal[rows]
            grams += (design[rows, k] * design[rows, m]).T @ weights
        return grams.T.take(place, axis=1)


class SharedDenseWeights(Weights):
    """One dense covariance. A gap costs an inverse of its own size, by the Schur complement."""

    def __init__(self, noise: Covariance, observed: Array) -> None:
        self._inverse, self._observed = inverse(dense_weighting(noise)[0]), observed
        patterns, members = np.unique(observed, axis=0, return_inverse=True)
        mean = self._inverse.copy()
        self._gaps = []
        for number, pattern in enumerate(patterns):
            rows, gap = np.flatnonzero(members.ravel() == number), np.flatnonzero(~pattern)
            if gap.size:
                root = np.linalg.inv(cholesky(self._inverse[np.ix_(gap, gap)]))
                self._gaps.append((rows[:, None], gap, root))
                lost = root @ self._inverse[gap]
                mean -= lost.T @ lost * (len(rows) / len(observed))
        self._typical = inverse(mean)

    def times(self, matrix: Array, rows: slice) -> Array:
        weighted = (matrix * self._observed) @ self._inverse
        filling = np.zeros(matrix.shape)
        for members, gap, root in self._gaps:
            filling[members, gap] = weighted[members, gap] @ root.T @ root
        return (weighted - filling @ self._inverse) * self._observed

    def score_solver(self, basis: Array) -> Solver:
        weighted = self._inverse @ basis
        gram = np.tile(basis.T @ weighted, (len(self._observed), 1, 1))
        for rows, gap, root in self._gaps:
            lost = root @ weighted[gap]
            gram[rows[:, 0]] -= lost.T @ lost
        return block_solver(gram)

    def loading_solver(self, design: Array, basis: Array | None) -> Solver:
        shared = _design_solver(design)
        return lambda right: self._typical @ shared(right)


class RowDenseWeights(Weights):
    """A dense covariance for each row."""

    def __init__(self, noise: Covariance, observed: Array, row_sd: Array) -> None:
        self._inverse = np.zeros((*observed.shape, observed.shape[1]))
        for row, kept in enumerate(observed):
            own, block = dense_weighting(noise.take(np.array([row])))[0], np.ix_(kept, kept)
            self._inverse[row][block] = inverse(own[block])
        self._row_sd = row_sd[:, None]
        self._typical = inverse(np.tensordot(row_sd**2, self._inverse, 1) / len(observed))

    def times(self, matrix: Array, rows: slice) -> Array:
        return (self._inverse @ matrix[:, :, None])[:, :, 0]

    def score_solver(self, basis: Array) -> Solver:
        return block_solver(basis.T @ (self._inverse @ basis))

    def loading_solver(self, design: Array, basis: Array | None) -> Solver:
        shared = _design_solver(design / self._row_sd)
        return lambda right: self._typical @ shared(right)


def dense_weighting(noise: Covariance) -> Array:
    """Return the covariances that weight a fit, as dense matrices.

    Unlike ``to_dense``, this leaves out the correlation that a smoothing filter adds.
    """
    assert noise.dense is not None
    total = noise.dense + noise.variance[:, :, None] * np.eye(noise.variance.shape[1])
    return total if noise.factors is None else total + noise.factors @ noise.factors.mT


def cholesky(covariance: Array) -> Array:
    """Return the lower Cholesky factor of an error covariance."""
    root, failed = lapack.dpotrf(covariance, lower=True)
    # A pivot under 1e-14 of its variance has only two digits above rounding.
    if failed or not np.all(np.diagonal(root) ** 2 > 1e-14 * np.diagonal(covariance)):
        raise SigmaspecError(
            "the error covariance is not positive definite; add a diagonal to it, "
            "or estimate it with shrinkage"
        )
    return root


def inverse(covariance: Array) -> Array:
    """Invert an error covariance."""
    lower = lapack.dpotri(cholesky(covariance), lower=True)[0]
    return lower + np.tril(lower, -1).T


def block_solver(blocks: Array) -> Solver:
    """Solve one positive semi-definite (size, size) block, or one for each row, for each row."""
    # Applying the inverse as two factors keeps the digits that very uneven weights would cost.
    root = _inverse_root(blocks)
    return lambda right: (right[:, None] @ root.mT @ root)[:, 0]


def _inverse_root(blocks: Array) -> Array:
    """Invert the Cholesky factors, with the least ridge that makes them exist."""
    ridged = blocks.copy()
    diagonal = ridged.reshape(len(blocks), -1)[:, :: blocks.shape[1] + 1]
    diagonal[diagonal <= 0] = 1
    for ridge in (1e-15, 1e-12, 1e-8, 1e-4):
        diagonal *= 1 + ridge
        with suppress(np.linalg.LinAlgError):
            return _invert_lower(np.linalg.cholesky(ridged))
    raise SigmaspecError("the errors are too uneven to compute with; raise the smallest ones")


def _invert_lower(lower: Array) -> Array:
    size = lower.shape[-1]
    if len(lower) < 25 * size:
        return np.linalg.inv(lower)
    # For many small blocks, substituting in all at once beats a call of LAPACK for each. It gives
    # the same inverse, and saves a sixth of the time of a fit of 200 x 700 values.
    lower, result = lower.transpose(1, 2, 0).copy(), np.zeros((size, size, len(lower)))
    for i in range(size):
        result[i, i] = 1 / lower[i, i]
        result[i, :i] = np.einsum("jn,jkn->kn", lower[i, :i], result[:i, :i]) * -result[i, i]
    return result.transpose(2, 0, 1).copy()


@cache
def _triangle(size: int) -> tuple[Array, Array, Array]:
    """Return the rows and columns of an upper triangle, and each cell's place among them."""
    i, j = np.triu_indices(size)
    place = np.empty((size, size), dtype=int)
    place[i, j] = place[j, i] = np.arange(len(i))
    return i, j, place


def _grams(weights: Array, basis: Array) -> Array:
    """Return ``basis.T @ diag(w) @ basis`` for each row ``w``, all from one product."""
    i, j, place = _triangle(basis.shape[1])
    return ((basis.T[i] * basis.T[j]) @ weights.T).T.take(place, axis=1)


def _design_solver(design: Array) -> Solver:
    return block_solver((design.T @ design)[None])
