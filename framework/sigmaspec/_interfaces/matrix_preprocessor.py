"""The interface of a preprocessing step for matrices."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from .._arrays import Array
from .._data.dataset import Dataset
from .component import Component


@dataclass(frozen=True, eq=False)
class ProcessedMatrices:
    """What a step makes of a batch of matrices. Each cell keeps the error of its source cell.

    Parameters
    ----------
    values : array of shape (n_samples, n_rows, n_columns)
        The new matrices, with NaN in every cell that isn't to be used.
    sources : int array of shape (n_samples, n_rows), optional
        The input row that each row came from, for a step that moves rows. By default ``rows_``.
    errors : array of shape (n_samples, n_errors, n_rows, n_columns), optional
        What one standard deviation of each thing that the step estimated would add to the values.
        The model carries them into its error bars.
    flags : dict of int to list of str
        Remarks on some of the matrices.
    outliers : list of int
        The matrices whose results aren't to be trusted.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec import ProcessedMatrices
    >>> ProcessedMatrices(np.zeros((2, 3, 4)), flags={1: ["bubble"]}, outliers=[1]).outliers
    [1]
    """

    values: Array
    sources: Array | None = None
    errors: Array | None = None
    flags: dict[int, list[str]] = field(default_factory=dict)
    outliers: list[int] = field(default_factory=list)


class MatrixPreprocessor(Component, ABC):
    """A step for matrices, which may drop, mask, move or offset cells, but doesn't scale them.

    It is registered as any other preprocessor, saved with the model, and applied to each specimen.

    Attributes
    ----------
    rows_, columns_ : int array
        The places on the input's two axes that the output keeps.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec import Dataset, MatrixPreprocessor, ProcessedMatrices
    >>> class SubtractFirstRow(MatrixPreprocessor):
    ...     def apply(self, X):
    ...         return ProcessedMatrices(X - X[:, :1])
    >>> X = np.array([[[1.0, 1.0], [3.0, 4.0]]])
    >>> SubtractFirstRow().fit(Dataset.from_arrays(X)).apply(X).values.tolist()
    [[[0.0, 0.0], [2.0, 3.0]]]
    """

    rows_: Array
    columns_: Array

    def fit(self, data: Dataset) -> Self:
        """Learn from the calibration's matrices, their axes and any references."""
        self.rows_, self.columns_ = map(np.arange, data.spectra.values.shape[1:])
        return self

    @abstractmethod
    def apply(self, X: Array) -> ProcessedMatrices:
        """Process each of (samples, rows, columns) on its own, and leave ``X`` as it is."""

    def summary(self, data: Dataset) -> dict[str, str]:
        """Return lines for ``sigmaspec fit`` and the report, given the data that it saw."""
        return {}

    def plan(self, steps: "list[MatrixPreprocessor]") -> "list[MatrixPreprocessor]":
        """Return the steps to fit, given those that were asked for, of which this is one."""
        return steps
