"""A matrix of low rank, with offsets, as its factors."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sigmaspec import Array, SigmaspecError

from .. import _lapack

_OFFSETS = ("columns", "rows", "both", "none")


class Form(NamedTuple):
    """The rank of a model, and whether it has an offset for each column and for each row."""

    rank: int
    columns: bool
    rows: bool

    @classmethod
    def named(cls, rank: int, offsets: str) -> "Form":
        if offsets not in _OFFSETS:
            raise SigmaspecError(f"offsets is {offsets!r}; choose from: {', '.join(_OFFSETS)}")
        return cls(rank, offsets in ("columns", "both"), offsets in ("rows", "both"))

    def transposed(self) -> "Form":
        return Form(self.rank, self.rows, self.columns)


class Scales(NamedTuple):
    """A size for each row and each column, whose products approximate the errors."""

    rows: Array
    columns: Array

    def transposed(self) -> "Scales":
        return Scales(self.columns, self.rows)


@dataclass(frozen=True, eq=False)
class Factors:
    """``offset + row_offsets[:, None] + scores @ loadings.T``."""

    offset: Array
    row_offsets: Array
    loadings: Array
    scores: Array

    def matrix(self) -> Array:
        return self.offset + self.row_offsets[:, None] + self.scores @ self.loadings.T

    def transposed(self) -> "Factors":
        return Factors(self.row_offsets, self.offset, self.scores, self.loadings)

    def principal(self, form: Form, scales: Scales) -> "Factors":
        """Return the same matrix, centred and on its principal axes in units of ``scales``."""
        rows, columns = scales.rows[:, None], scales.columns[:, None]
        offset, row_offsets, scores = self.offset, self.row_offsets, self.scores
        basis = orthonormal(self.loadings, columns, form.rows)
        scores = scores @ (self.loadings.T @ (basis / columns**2))
        if form.rows:
            row_offsets = row_offsets + scores[:, 0] * basis[0, 0]
        basis, scores = basis[:, form.rows :], scores[:, form.rows :]
        if form.columns:
            share = scales.rows**-2 / np.sum(scales.rows**-2)
            mean, level = share @ scores, share @ row_offsets
            offset = offset + basis @ mean + level
            scores, row_offsets = scores - mean, row_offsets - level
        rotation = np.linalg.svd(scores / rows, full_matrices=False)[2].T
        return Factors(offset, row_offsets, basis @ rotation, scores @ rotation)


def orthonormal(loadings: Array, sd: Array, flat: bool) -> Array:
    """Return a basis that is orthonormal in units of ``sd``. If ``flat``, a constant leads it."""
    if flat:
        loadings = np.hstack([np.ones(sd.shape), loadings])
    return _lapack.orthonormal(loadings / sd) * sd
