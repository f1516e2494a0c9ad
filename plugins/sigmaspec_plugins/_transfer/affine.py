"""The form of every built-in map: a banded matrix, a term of low rank and an offset."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from sigmaspec import Array


@dataclass(frozen=True, eq=False)
class Affine:
    """``y = band @ x + left @ right.T @ x + offset``.

    ``band`` is (outputs, inputs), ``left`` is (outputs, rank) and ``right`` is (inputs, rank).
    """

    band: csr_array
    left: Array
    right: Array
    offset: Array

    @classmethod
    def low_rank(cls, left: Array, right: Array) -> Self:
        return cls(csr_array((len(left), len(right))), left, right, np.zeros(len(left)))

    @classmethod
    def blend(cls, maps: Sequence[Self], weights: Array) -> Self:
        """Return the weighted sum. Maps that share a ``left`` are merged, to keep the rank low."""
        bands = [weight * part.band for part, weight in zip(maps, weights, strict=True)]
        lefts = {id(part.left): part.left for part in maps}
        rights = dict.fromkeys(lefts, 0.0)
        for part, weight in zip(maps, weights, strict=True):
            rights[id(part.left)] += weight * part.right
        return cls(
            sum(bands[1:], start=bands[0]),
            np.hstack(list(lefts.values())),
            np.column_stack(list(rights.values())),
            weights @ np.array([part.offset for part in maps]),
        )

    def __call__(self, X: Array) -> Array:
        result = X @ self.right @ self.left.T
        result += self.offset
        if self.band.nnz:
            result += (self.band @ X.T).T
        return result

    def backward(self, gains: Array) -> Array:
        """Turn derivatives by ``y``, (any, outputs), into derivatives by ``x``: the chain rule."""
        return (self.band.T @ gains.T).T + gains @ self.left @ self.right.T

    def plus(self, left: Array, right: Array) -> Self:
        return replace(self, left=np.c_[self.left, left], right=np.c_[self.right, right])

    def matching(self, X: Array, Y: Array) -> Self:
        """Return the map with the offset that takes the mean of ``X`` to the mean of ``Y``."""
        return replace(self, offset=self.offset + Y.mean(axis=0) - self(X.mean(axis=0)[None])[0])

    def to_state(self) -> list[Array]:
        band = self.band
        return [self.left, self.right, self.offset, band.data, band.indices, band.indptr]

    @classmethod
    def from_state(cls, state: list[Array]) -> Self:
        left, right, offset, *parts = state
        band = csr_array(tuple(parts), shape=(len(left), len(right)))
        # The product would read beyond its arrays if a damaged file's indices pointed there.
        band.check_format(full_check=True)
        return cls(band, left, right, offset)
