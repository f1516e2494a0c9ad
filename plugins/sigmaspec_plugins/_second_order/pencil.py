"""GRAM's eigenvalue problem (Faber, Lorber and Kowalski 1997).

A pencil is the pair of matrices in ``N @ eta = eigenvalue * T @ eta``. Here ``N`` is a combination
of the standards, and ``T`` is the specimen plus their mean.
"""

from dataclasses import dataclass

import numpy as np

from sigmaspec import Array

from .bilinear import unit


@dataclass(frozen=True, eq=False)
class Components:
    """The resolved components, a column each, in the coordinates of the row and column spaces.

    ``duals`` holds the paper's xi and eta, of unit length: each annihilates all ``profiles`` but
    its own. ``amounts``, (matrices, A), is the net signal that they find in the specimen and then
    in each standard. A ``complex`` pair is held as the plane that it spans.
    """

    profiles: tuple[Array, Array]
    duals: tuple[Array, Array]
    amounts: Array
    complex: Array

    def coinciding(self, first: int, second: int, contrast: Array, noise: Array) -> bool:
        """Say whether two eigenvalues of a ``contrast``'s pencil are within four standard errors.

        Noise parts equal eigenvalues by more than that at most once in 16,000 times. ``noise``
        holds the variance of a cell of each matrix.
        """
        total = np.r_[1, np.full(len(contrast), 1 / len(contrast))]
        pair, contrast = self.amounts[:, [first, second]], np.r_[0, contrast]
        values = contrast @ pair / (total @ pair)
        variances = noise @ (contrast[:, None] - total[:, None] * values) ** 2 / (total @ pair) ** 2
        return bool(abs(values[0] - values[1]) <= 4 * np.sqrt(variances).sum())


def resolve(cores: Array, contrasts: Array) -> list[Components]:
    """Solve the pencil of each contrast of the standards, and the specimen plus their mean.

    ``cores`` is (1 + standards, A, A), and ``contrasts`` (pencils, standards). Every variant's
    pencil has the same eigenvectors, and this one is regular whichever matrix lacks a constituent.
    """
    total = cores[0] + cores[1:].sum(axis=0) / (len(cores) - 1)
    isolated = np.einsum("rk,kab->rab", contrasts, cores[1:])
    values, vectors = np.linalg.eig(np.linalg.solve(total, isolated))
    eta = unit(np.where(values.imag[:, None] < 0, vectors.imag, vectors.real))
    xi = unit(np.linalg.inv(total @ eta).mT)
    rows, columns = np.linalg.inv([xi, eta]).mT
    amounts = np.einsum("rac,kab,rbc->rkc", xi, cores, eta)
    # Rounding can split a double eigenvalue into a complex pair, with a tiny imaginary part.
    imaginary = np.abs(values.imag) > 1e-9 * np.abs(values).max(axis=1, keepdims=True)
    return [
        Components((rows[r], columns[r]), (xi[r], eta[r]), amounts[r], imaginary[r])
        for r in range(len(contrasts))
    ]
