"""How many constituents a matrix shows, and the filling of its gaps from them.

The noise edge is the largest singular value that noise alone would give (``noise_edge``). Here the
noise is what the first ``k`` components leave, so no error model is needed. The rank is the last
``k`` for which

    singular value k > _STANDS_OUT * noise edge of the remainder
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sigmaspec import Array, SigmaspecError, noise_edge

from .._lapack import leading_eigenvectors, orthonormal
from .bilinear import PRECISION, Dyads, NormalEquations, alike, fit_low_rank, invert

# Scatter gives singular values that fall off gradually. So a component counts as a constituent only
# if it is this many times the noise edge that the smaller components would imply. Half or twice
# this flags a few more good results in ``benchmarks.constants``.
_STANDS_OUT = 2.2
# A rank must leave this share of a matrix's degrees of freedom, from which to estimate the noise.
# Without that rule, noise counts as constituents in ``benchmarks.constants``; half or twice this
# serves as well.
_LEAST_ROOM = 0.15
# A component that is this many times larger in the gaps than in the measured cells is a runaway
# extrapolation. Keeping those loses results in ``benchmarks.constants``; half or twice this loses
# none.
_RUNAWAY = 10.0


def unequal_noise_edge(down: Array, across: Array, cells: float) -> Array:
    """Return ``noise_edge`` from the sums of variances of each row and each column.

    They run along the last axis of ``down`` and ``across``, and cover so many ``cells``.
    """
    variance = np.maximum(down.sum(axis=-1) / cells, 1e-300)
    return noise_edge(across.max(axis=-1) / variance, down.max(axis=-1) / variance, variance)


class Leading(NamedTuple):
    """A matrix's first singular vectors, as columns, with their values.

    ``evident`` is the rank, by the rule at the top of this module.
    """

    left: Array
    singular: Array
    right: Array
    evident: int


def leading(matrix: Array, least: int = 0) -> Leading:
    """Return a matrix's evident components and the next two, and no fewer than ``least``."""
    if len(matrix) < len(matrix.T):
        right, singular, left, evident = leading(matrix.T, least)
        return Leading(left, singular, right, evident)
    gram = matrix.T @ matrix
    down, across = np.vecdot(matrix, matrix), gram.diagonal()
    rows, columns = (int(np.count_nonzero(sums)) or 1 for sums in (down, across))
    ranks = np.arange(1, min(rows, columns))
    room = (rows - ranks) * (columns - ranks) / (rows * columns)
    room = room[room > _LEAST_ROOM]

    def wanted(squares: Array) -> int:
        """Return how many vectors to compute, given all the squared singular values."""
        # Noise of equal variance in all cells has the lowest edge, so no value that fails against
        # that edge can pass against the true one.
        rest = squares[::-1].cumsum()[::-1][1 : len(room) + 1]
        edge = noise_edge(rows, columns, rest / (rows * columns * room))
        return max(_last_above(np.sqrt(squares), edge) + 2, least)

    right = leading_eigenvectors(gram, wanted)
    scores = matrix @ right
    squares = np.vecdot(scores.T, scores.T)
    singular, room = np.sqrt(squares), room[: len(squares)]
    down = np.maximum(down - (scores**2).T[: len(room)].cumsum(axis=0), 0)
    across = np.maximum(across - (right**2 * squares).T[: len(room)].cumsum(axis=0), 0)
    edge = unequal_noise_edge(down, across, rows * columns) / np.sqrt(room)
    left = scores / np.maximum(singular, 1e-300)
    return Leading(left, singular, right, _last_above(singular, edge))


def _last_above(singular: Array, edges: Array) -> int:
    """Count singular values up to the last that stands out from its edge, and from rounding."""
    limits = _STANDS_OUT * np.maximum(edges, PRECISION * singular[0])
    (above,) = (singular[: len(edges)] > limits).nonzero()
    return int(above[-1]) + 1 if len(above) else 0


def covered(observed: Array, least: int) -> Array:
    """Mark the cells of the rows and columns that are a quarter full in every matrix of a stack."""
    rows, columns = observed.any(axis=2).all(axis=0), observed.any(axis=1).all(axis=0)
    rows &= (4 * observed[:, :, columns].sum(axis=2) >= columns.sum()).all(axis=0)
    columns &= (4 * observed[:, rows].sum(axis=1) >= rows.sum()).all(axis=0)
    if min(rows.sum(), columns.sum()) < least:
        raise SigmaspecError(
            f"too many cells are missing: GRAM needs {least} rows and {least} columns that are at "
            "least a quarter full; BLLS takes any pattern of gaps"
        )
    return np.outer(rows, columns)


@dataclass(frozen=True, eq=False)
class Completion:
    """A matrix's own low-rank fit, under ``weights`` that are zero in its ``gaps``."""

    rows: Array
    columns: Array
    weights: Array
    gaps: Array

    def measured_gains(self, gains: Array) -> Array:
        """Move the (R, I, J) gains of filled cells to the measured cells that filled them."""
        return gains * ~self.gaps + self.weights * self._equations.absorbed(gains * self.gaps)

    @cached_property
    def variance(self) -> Array:
        """The variance of each filled cell, from its row's errors and its column's; else zero."""
        (rows, columns), (down, across) = self._bases, self._covariances
        spread = np.sum(columns @ down * columns, axis=2) + np.sum(rows @ across * rows, axis=2).T
        return spread * self.gaps

    def shared_variance(self, axis: int, weights: Array) -> Array:
        """Return the extra variance of a weighted sum along each row, or each column for axis 1.

        It comes from the filled cells, whose errors follow those of the measured cells.
        """
        terms = weights[:, None] * self._bases[1 - axis]
        filled = (self.gaps.T if axis else self.gaps) @ terms
        both = 2 * terms.sum(axis=0) - filled
        return np.maximum(np.einsum("ia,iab,ib->i", filled, self._covariances[axis], both), 0)

    @cached_property
    def _bases(self) -> tuple[Array, Array]:
        return orthonormal(self.rows), orthonormal(self.columns)

    @cached_property
    def _equations(self) -> NormalEquations:
        return NormalEquations(alike(self.weights, len(self.rows.T)), *self._bases)

    @cached_property
    def _covariances(self) -> list[Array]:
        return [invert(blocks) for blocks in self._equations.blocks]


def own_fit(matrix: Array, weights: Array, least: int, most: int) -> Dyads:
    """Fit a matrix at its evident rank, kept between ``least`` and ``most``.

    Under unequal weights the rank grows by one at a time, and the last that stands out is kept. The
    search ends at a component that neither stands out nor removes a third of the residual.
    """
    if weights.size == 1:
        rank = np.clip(leading(matrix).evident, least, most)
        return fit_low_rank(matrix, weights, rank)
    best = found = fit_low_rank(matrix, weights, least)
    fitted = best.rows @ best.columns.T
    before, floor = np.sum(weights * (matrix - fitted) ** 2), 1e-12 * np.sum(weights * matrix**2)
    for rank in range(least + 1, min(most, min(matrix.shape) // 2) + 1):
        if before <= floor:
            break
        found = fit_low_rank(matrix, weights, rank, found.columns)
        trial = found.rows @ found.columns.T
        squares, gaps = weights * (matrix - trial) ** 2, weights == 0
        gained, before = before - squares.sum(), squares.sum()
        room = np.prod(1 - rank / np.array(matrix.shape))
        edge = unequal_noise_edge(squares.sum(axis=1), squares.sum(axis=0), squares.size)
        grown = np.sum(trial**2 - fitted**2, where=gaps)
        measured = grown < _RUNAWAY**2 * np.sum((trial - fitted) ** 2, where=~gaps)
        if measured and gained * room > (_STANDS_OUT * edge) ** 2:
            best, fitted = found, trial
        elif gained < before / 2:
            break
    return best
