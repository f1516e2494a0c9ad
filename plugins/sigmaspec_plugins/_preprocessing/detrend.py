"""Polynomial detrending."""

from typing import Self

import numpy as np

from sigmaspec import Array, Jacobian, Preprocessor, SigmaspecError


class Detrend(Preprocessor):
    """Subtract each spectrum's least-squares polynomial of the given ``order``."""

    def __init__(self, order: int = 1) -> None:
        self.order = order

    def fit(self, X: Array, axis: Array) -> Self:
        if self.order not in range(len(axis) - 1):
            raise SigmaspecError(f"detrend's order is {self.order}; give 0 to {len(axis) - 2}")
        position = 2 * (axis - axis.min()) / np.ptp(axis) - 1
        self.basis_ = np.linalg.qr(np.polynomial.legendre.legvander(position, int(self.order)))[0]
        return super().fit(X, axis)

    def apply(self, X: Array) -> tuple[Array, Jacobian]:
        basis = self.basis_
        return X - X @ basis @ basis.T, Jacobian(left=-basis[None], right=basis[None])
