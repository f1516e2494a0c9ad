"""Applies steps to matrices, and traces each processed cell back to the raw cell that it came from.

Steps for matrices crop, mask and move cells, and never mix them. So a table of raw places, called
``cells`` here, is enough to give each processed cell its error, and to report contributions to Q
and imputed values on the raw axes. A step may also say how its own uncertainty, such as that of an
alignment, would change the matrix. Its effect on the results is added to their error bars.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from sklearn.base import clone

from .._arrays import Array
from .._data.dataset import Dataset
from .._data.evaluation import Evaluation
from .._exceptions import SigmaspecError
from .._interfaces.estimator import Estimator
from .._interfaces.matrix_preprocessor import MatrixPreprocessor, ProcessedMatrices
from .._methods.matrix_regressor import MatrixRegressor
from .._noise.covariance import Covariance


@dataclass(frozen=True, eq=False)
class MatrixPreprocessing:
    """Fitted steps for matrices. If no errors were stated, the method estimates them afterwards."""

    steps: tuple[MatrixPreprocessor, ...]

    @classmethod
    def fit(cls, steps: Sequence[Any], data: Dataset) -> Self:
        """Fit copies of the steps, each to what those before it leave."""
        _check_kinds(steps, data)
        planned, fitted = list(steps), []
        # A step may rearrange the list, as an alignment does to take over the cropping of rows.
        for step in steps:
            planned = step.plan(planned)
        for step in planned:
            fitted.append(clone(step).fit(data))
            data = cls((fitted[-1],)).prepared(data)
        return cls(tuple(fitted))

    def summary(self, data: Dataset) -> dict[str, str]:
        """Return the steps' lines on the raw calibration ``data``."""
        lines: dict[str, str] = {}
        for done, step in enumerate(self.steps):
            lines |= step.summary(MatrixPreprocessing(self.steps[:done]).prepared(data))
        return lines

    def prepared(self, data: Dataset) -> Dataset:
        """Return a data set as the method takes it."""
        spectra = data.spectra
        X, noise = self.apply(spectra.values, data.errors)
        rows, columns = map(np.arange, spectra.values.shape[1:])
        for step in self.steps:
            rows, columns = rows[step.rows_], columns[step.columns_]
        spectra = replace(
            spectra,
            values=X,
            axis=spectra.axis[columns],
            row_axis=None if spectra.row_axis is None else spectra.row_axis[rows],
            channels=spectra.channels and [spectra.channels[j] for j in columns],
            sd=None,
        )
        return replace(data, spectra=spectra, noise=noise)

    def apply(self, X: Array, noise: Covariance | None) -> tuple[Array, Covariance | None]:
        """Return raw matrices and their errors as the method takes them."""
        processed, cells = self._process(X)
        return processed.values, noise and noise._selected(cells)

    def evaluate(self, estimator: Estimator, X: Array, noise: Covariance | None) -> Evaluation:
        """Evaluate raw matrices. Cells in the result are the raw ones."""
        processed, cells = self._process(X)
        noise = noise and noise._selected(cells)
        result = estimator.evaluate(processed.values, noise)
        # Each ``change`` is one standard deviation of a step's own error. The matrices are
        # evaluated again with it, and the difference is added to the error bars in quadrature.
        for change in () if processed.errors is None else processed.errors.swapaxes(0, 1):
            if len(rows := np.flatnonzero(change.any(axis=(1, 2)))):
                moved = processed.values[rows] + change[rows]
                found = estimator.evaluate(moved, noise and noise.take(rows)).values
                difference = np.nan_to_num(found - result.values[rows])
                result.sd[rows] = np.hypot(result.sd[rows], difference)
        result.outlier[processed.outliers] = True
        for row, flags in processed.flags.items():
            result.flags[row] = flags + result.flags.get(row, [])

        # Cells that a step masked or dropped were measured, and so aren't imputed.
        gaps, used = np.isnan(X), ~np.isnan(processed.values)
        if isinstance(estimator, MatrixRegressor):
            # Saturated cells are equal only until a step interpolates them or subtracts a blank.
            # So they are sought among the raw values of the cells that the method used.
            sources = np.take_along_axis(X.reshape(len(X), -1), cells.reshape(len(cells), -1), 1)
            estimator._flag_clipped(result, np.where(used, sources.reshape(used.shape), np.nan))
        if result.contributions is not None:
            result.contributions = _spread(result.contributions, cells, used, np.zeros(X.shape))
        for name, rest in (("imputed", X), ("imputed_sd", np.zeros(X.shape))):
            filled, raw = getattr(result, name), None
            if filled is not None and gaps.any():
                raw = np.where(gaps, _spread(filled, cells, ~used, rest.copy()), rest)
            setattr(result, name, raw)
        for row, reason in list(result.rejected.items()):
            result.reject(row, reason)
        return result

    def _process(self, X: Array) -> tuple[ProcessedMatrices, Array]:
        """Return the last step's output with every step's remarks, and each cell's raw place."""
        cells = np.arange(np.prod(X.shape[1:])).reshape(1, *X.shape[1:])
        X, errors = np.where(np.isinf(X), np.nan, X), None
        flags: dict[int, list[str]] = {}
        outliers: list[int] = []
        for step in self.steps:
            part = step.apply(X)
            rows = step.rows_[None] if part.sources is None else part.sources
            cells = np.take_along_axis(cells[..., step.columns_], rows[..., None], axis=1)
            if errors is not None:
                errors = np.take_along_axis(errors[..., step.columns_], rows[:, None, :, None], 2)
            if part.errors is not None:
                errors = part.errors if errors is None else np.hstack([errors, part.errors])
            flags |= {row: flags.get(row, []) + new for row, new in part.flags.items()}
            X, outliers = part.values, outliers + part.outliers
        return ProcessedMatrices(X, None, errors, flags, outliers), cells


def _check_kinds(steps: Sequence[Any], data: Dataset) -> None:
    matrices, source = data.spectra.values.ndim == 3, data.spectra.source
    for step in steps:
        name = type(step).__name__
        if isinstance(step, MatrixPreprocessor) and not matrices:
            raise SigmaspecError(
                f"{name} is a step for matrices, but {source} holds a spectrum for each sample; "
                "leave it out (range selects the channels of spectra)"
            )
        if matrices and not isinstance(step, MatrixPreprocessor):
            raise SigmaspecError(
                f"{name} applies to spectra, not matrices; leave it out, or use a step for "
                "matrices, such as crop"
            )


def _spread(values: Array, cells: Array, chosen: Array, raw: Array) -> Array:
    """Put the ``chosen`` processed values in their ``raw`` cells."""
    samples, places = np.nonzero(chosen)[0], np.broadcast_to(cells, values.shape)[chosen]
    raw.reshape(len(raw), -1)[samples, places] = values[chosen]
    return raw
