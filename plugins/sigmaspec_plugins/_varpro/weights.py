"""Turns observations and their errors into a least-squares problem of unit variance."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from sigmaspec import Array, Covariance, SigmaspecError


@dataclass(frozen=True, eq=False)
class Errors:
    """The stated errors of a (points, responses) table, and which way they may be correlated.

    ``covariance`` takes each of the table's ``rows``, each of its ``columns``, or the ``whole``
    of it as one measurement.
    """

    covariance: Covariance
    of: Literal["rows", "columns", "whole"]

    def sd(self, shape: tuple[int, ...]) -> Array:
        """Return the standard deviation of each cell."""
        sd = np.sqrt(self.covariance.diagonal())
        if self.of == "whole":
            return sd.reshape(shape)
        return np.broadcast_to(sd if self.of == "rows" else sd.T, shape)


@dataclass(frozen=True, eq=False)
class Weights:
    """Whitens a table, as (groups, rows, responses in each group).

    Responses whose weights are proportional form one group, and share one decomposition of the
    basis; otherwise, and under chirp, each is a group of its own. Under a basis with shared
    coefficients, the cells are the rows of a single response. ``rows`` is (groups, rows, 1), or
    the diagonal blocks of a matrix, (groups, blocks, size, size). ``columns`` scales the responses
    of a group, or is a matrix that mixes them. A missing cell has no weight.
    """

    rows: Array
    columns: Array

    def weigh(self, matrices: Array) -> Array:
        """Whiten the rows of (groups or 1, any, rows, columns)."""
        if self.rows.ndim == 3:
            return matrices if self.rows.shape[1] == 1 else self.rows[:, None] * matrices
        blocks = matrices.reshape(*matrices.shape[:2], *self.rows.shape[1:3], -1)
        return (self.rows[:, None] @ blocks).reshape(len(self.rows), *matrices.shape[1:])

    def whiten(self, table: Array) -> Array:
        """Whiten a finite (rows, responses) table."""
        table = table @ self.columns if self.columns.ndim == 2 else table * self.columns
        grouped = table[None] if len(self.rows) == 1 else table.T[:, :, None]
        return self.weigh(grouped[:, None])[:, 0]

    def restore(self, grouped: Array) -> Array:
        """Return (groups, ..., responses in each) as (..., responses), in the responses' units."""
        table = np.moveaxis(grouped, 0, -1).reshape(*grouped.shape[1:-1], len(self.columns))
        if self.columns.ndim == 2:
            return table @ np.linalg.inv(self.columns)
        return table / self.columns


def weights_for(observed: Array, errors: Errors | None, stacked: bool, chirp: bool) -> Weights:
    """Return the weights of a table's ``observed`` cells.

    If ``stacked``, the responses share their coefficients, and all cells form one long response.
    """
    if errors and not (errors.covariance.factors is None and errors.covariance.dense is None):
        if chirp:
            raise SigmaspecError(
                "with chirp, the errors must be independent; give standard deviations instead"
            )
        return _correlated(observed, errors, stacked or observed.shape[1] == 1)
    if errors is None and not stacked and observed.all():
        return Weights(
            np.ones((observed.shape[1] if chirp else 1, 1, 1)), np.ones(observed.shape[1])
        )
    cells = observed / (errors.sd(observed.shape) if errors else 1.0)
    if stacked:
        return Weights(cells.reshape(1, -1, 1), np.ones(1))
    columns = cells.max(axis=0)
    may_share = columns.all() and not chirp
    if may_share and np.allclose(cells / columns, cells[:, :1] / columns[0], 1e-12, 0):
        return Weights(cells[None, :, :1] / columns[0], columns)
    return Weights(cells.T[:, :, None], np.ones(len(columns)))


def _correlated(observed: Array, errors: Errors, stacked: bool) -> Weights:
    points, responses = observed.shape
    if errors.of == "columns" and (not stacked or responses == 1):
        return Weights(_whitening(errors.covariance, observed.T)[:, None], np.ones(responses))
    if errors.of != "columns" and stacked:
        measurements = observed if errors.of == "rows" else observed.reshape(1, -1)
        return Weights(_whitening(errors.covariance, measurements)[None], np.ones(1))
    complete = observed.all(axis=1)
    if errors.of == "rows" and errors.covariance.shared and not observed[~complete].any():
        mixing = _whitening(errors.covariance, np.ones((1, responses), dtype=bool))[0].T
        return Weights(complete.reshape(1, points, 1) * 1.0, mixing)
    raise SigmaspecError(
        "correlated errors of several responses must be the same at every point, with no cell "
        "missing; give standard deviations instead, or leave out the incomplete points"
    )


def _whitening(covariance: Covariance, observed: Array) -> Array:
    """Return the inverse Cholesky factor of each measurement, over its observed channels."""
    both = observed[:, :, None] & observed[:, None, :]
    dense = Covariance(covariance.variance, covariance.factors, covariance.dense).to_dense()
    try:
        factor = np.linalg.cholesky(np.where(both, dense, np.eye(observed.shape[1])))
    except np.linalg.LinAlgError:
        raise SigmaspecError(
            "the error covariance is not positive definite; add a diagonal to it"
        ) from None
    return np.linalg.inv(factor) * both
