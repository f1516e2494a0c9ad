"""What a method for matrices is given, and what it gives back."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .._arrays import Array
from .._noise.covariance import Covariance


@dataclass(frozen=True, eq=False)
class MatrixStack:
    """The standards' matrices, or one specimen's, with their errors.

    Parameters
    ----------
    values : array of shape (n_standards, n_rows, n_columns) or (n_rows, n_columns)
        The measurements, with NaN in their gaps.
    noise : Covariance
        The errors of their cells, row by row.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec import Covariance, MatrixStack
    >>> specimen = MatrixStack(np.array([[1, np.nan]]), Covariance(np.full((1, 2), 0.25)))
    >>> specimen.filled.tolist(), specimen.weights.tolist()
    ([[1.0, 0.0]], [[4.0, 0.0]])
    """

    values: Array
    noise: Covariance

    @cached_property
    def observed(self) -> Array:
        """Which cells were measured."""
        return ~np.isnan(self.values)

    @cached_property
    def filled(self) -> Array:
        """The values, with zeros in their gaps."""
        return self.values if self.observed.all() else np.where(self.observed, self.values, 0)

    @cached_property
    def variance(self) -> Array:
        """The cells' variances. They broadcast to ``values``: equal ones are given just once."""
        variance = self.noise.diagonal().reshape(-1, *self.values.shape[-2:])
        if (variance == variance[:, :1, :1]).all():
            variance = variance[:, :1, :1]
        return variance if self.values.ndim == 3 else variance[0]

    @cached_property
    def weights(self) -> Array:
        """The inverse of ``variance``, and zero in the gaps."""
        return 1 / self.variance if self.observed.all() else self.observed / self.variance

    def propagate(self, gains: Array) -> Array:
        """Return the covariance of each matrix's inner products with (n, rows, columns) gains.

        Standards may each have their own, along a further first axis.
        """
        flat = gains.reshape(-1, gains.shape[-3], self.noise.variance.shape[1])
        covariance = self.noise._times(flat) @ flat.mT
        return covariance if self.values.ndim == 3 else covariance[0]


@dataclass(eq=False)
class MatrixFit:
    """A method's result for one specimen. Only the first three fields are required.

    Parameters
    ----------
    values : array of shape (n_analytes,)
        The concentrations.
    gains : array of shape (n_analytes, n_rows, n_columns)
        Their derivatives with respect to the specimen's cells.
    fitted : array of shape (n_rows, n_columns)
        The specimen as the method describes it, gaps included; NaN in cells that it ignores.
    covariance : array of shape (n_analytes, n_analytes), optional
        What the noise of the specimen and of the standards gives the values. By default the
        standards' part is the specimen's times its leverage.
    contributions : array of shape (n_rows, n_columns), optional
        Each cell's share of Q; by default its squared residual over its variance.
    q_moments : (float, float), optional
        The mean of Q under mere noise, and half of its variance. By default each cell's
        variance is taken to grow by the leverage.
    interferents : sequence of float, default=()
        The sum of squares, in units of the noise, of each constituent that was fitted though the
        calibration doesn't list it.
    flags : list of str
        Remarks on the result.
    outlier : bool, default=False
        Whether the method has a reason of its own to doubt the result.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec import MatrixFit
    >>> response = np.ones((2, 2))
    >>> MatrixFit(np.array([3.0]), response[None] / 4, 3 * response).outlier
    False
    """

    values: Array
    gains: Array
    fitted: Array
    covariance: Array | None = None
    contributions: Array | None = None
    q_moments: tuple[float, float] | None = None
    interferents: Sequence[float] = ()
    flags: list[str] = field(default_factory=list)
    outlier: bool = False
