"""Corrects drifting retention times, by moving each run to match the standards.

Row ``t`` of the result is read at ``t + shift + stretch * (t - centre)`` in the specimen, and
multiplied by ``1 + stretch`` to keep the peaks' areas. ``retention`` finds the shift and the
stretch. Prazen, Synovec and Kowalski (1998) align runs too, but by another search.
"""

import warnings
from numbers import Real
from typing import Self

import numpy as np
from scipy.fft import dct
from scipy.interpolate import PchipInterpolator
from sklearn.base import clone

from sigmaspec import (
    Array,
    Dataset,
    MatrixPreprocessor,
    ProcessedMatrices,
    SigmaspecError,
    Spectra,
    axis_gaps,
)

from .crop import Crop, bounds, row_axis, window
from .peak_template import Template
from .retention import Drift, locate

# The default limit is the peaks' usual drift, but at most this share of the run: after a larger
# shift, most of the run lies outside the standards'.
_SHARE = 0.5
# The usual range of a diode-array detector, in nm. It decides only a warning.
_SHORTEST, _LONGEST = 190, 1100
# The smallest window holds a peak's summit, two rows on each flank, and one row to move by.
_FEWEST_ROWS = 6
# Rows read beyond those that are wanted, which keep the ends of an interpolation from ringing. Half
# or twice as many serve as well in ``benchmarks.constants``.
_MARGIN = 8


class Align(MatrixPreprocessor):
    """Move each matrix along its rows, so that its peaks lie where the standards' do.

    The shift is found from the analytes' spectra, so unknown constituents may elute beside them.
    A linear stretch is added where a shift alone fits much worse. The uncertainty of both goes
    into the error bars, and each result is flagged ``shift:AMOUNT``.

    Parameters
    ----------
    limit : float, optional
        The largest shift that is ``ok``, in the unit of the row axis. By default it is four times
        the width at half height of the standards' highest peak, and at most half of the run.
    rows : [low, high], optional
        The window to match and to keep; rows move into it from the rest of the run. That of any
        ``Crop`` among a model's steps applies too, whichever of the two comes first.

    Attributes
    ----------
    limit_ : float
        The limit that applies.
    shifts_ : array of shape (n_standards,)
        How much later each standard elutes than the one that they were aligned with.
    row_basis_, column_basis_, cores_ : array
        The aligned standards' main components.
    misfit_ : float
        The share of a standard's norm that is neither in those components nor noise.

    Notes
    -----
    A match within ``limit`` is preferred to any beyond it. It is flagged ``ambiguous-shift`` if a
    better match lies less than a peak's width beyond the limit. If it is faint or inexact, a better
    match at any distance has that effect. Failing a match within the limit, a peak with a spectrum
    like the analyte's is looked for up to twice ``limit`` or eight peak widths, whichever is more.
    In the rest of the run a peak must match closely, and stand well above the noise.

    A peak within ``limit`` that has nearly the analyte's spectrum can pass for the analyte, with no
    flag. That happens if the analyte is absent, is under about 3% of that peak, or is both smaller
    and shifted farther. So set ``limit`` below the distance to any such peak.

    Rows that would come from beyond the run are missing. Standards that share an analyte are
    aligned with one another. A stretch, of up to 10%, is fitted where peaks lie apart and it halves
    the residual sum of squares. It keeps areas; a change of flow would keep heights, so the
    difference is added to the error bar.

    References
    ----------
    Prazen, Synovec and Kowalski (1998) for aligning a run with a standard before second-order
    calibration. The search for the shift here is sigmaspec's own.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec import Dataset
    >>> from sigmaspec_plugins import Align
    >>> peaks = np.exp(-0.5 * ((np.arange(60) - np.array([[30], [33.5]])) / 3) ** 2)
    >>> X = np.random.default_rng(0).normal(peaks[:, :, None] * np.arange(8), 0.0001)
    >>> Align().fit(Dataset.from_arrays(X[:1])).apply(X[1:]).flags
    {0: ['shift:+3.5']}
    """

    def __init__(self, limit: float | None = None, rows: list[float] | None = None) -> None:
        self.limit = limit
        self.rows = rows

    def plan(self, steps: list[MatrixPreprocessor]) -> list[MatrixPreprocessor]:
        """Take over the cropping of rows, so that a peak which has left the window is found."""
        crops = [step for step in steps if isinstance(step, Crop)]
        low, high = np.transpose([bounds(step.rows, "rows") for step in (self, *crops)])
        if low.max() > high.min():
            raise SigmaspecError("the ranges of rows have nothing in common; give just one")
        rows = [float(low.max()), float(high.min())]
        wider = clone(self).set_params(rows=rows if np.isfinite(rows).any() else None)
        rest = [wider if step is self else step for step in steps if step not in crops]
        return [*(Crop(columns=crop.columns) for crop in crops if crop.columns is not None), *rest]

    def fit(self, data: Dataset) -> Self:
        super().fit(data)
        times = row_axis(data.spectra)
        self.rows_ = window(times, self.rows, "rows")
        steps = np.diff(times)
        if len(self.rows_) < _FEWEST_ROWS:
            raise SigmaspecError(f"align needs {_FEWEST_ROWS} rows or more; widen the window")
        if axis_gaps(times).any() or not ((steps > 0).all() or (steps < 0).all()):
            raise SigmaspecError(
                f"the rows of {data.spectra.source} are out of order, or have a gap; align needs "
                "them evenly spaced, with NaN for any that weren't measured"
            )
        if not (self.limit is None or (isinstance(self.limit, Real) and 0 < self.limit < np.inf)):
            raise SigmaspecError(f"limit is {self.limit!r}; give a positive shift, or leave it out")
        _warn_if_transposed(times, data.spectra)
        self.step_ = float(np.mean(np.diff(times[self.rows_])))
        self._align_standards(data)
        return self

    def summary(self, data: Dataset) -> dict[str, str]:
        times, columns = row_axis(data.spectra), data.spectra.axis
        return {
            "aligned along": f"the rows, {times[0]:g} to {times[-1]:g}, which must be the times "
            f"(the columns are {columns[0]:g} to {columns[-1]:g})",
            "shifts": f"{self.shifts_.min():+.3g} to {self.shifts_.max():+.3g} in the standards; "
            f"the limit is {self.limit_:.3g}",
        }

    def apply(self, X: Array) -> ProcessedMatrices:
        template = Template(self.row_basis_, self.column_basis_, self.cores_, self.misfit_)
        start = self.rows_[0]
        sources = np.tile(self.rows_, (len(X), 1))
        errors = np.zeros((len(X), 3, len(self.rows_), X.shape[2]))
        result = ProcessedMatrices(X[:, self.rows_], sources, errors)
        for row, matrix in enumerate(X):
            gaps, complete = np.isnan(matrix), _completed(matrix)
            seen = ~gaps.all(axis=0)
            drift = None
            if seen.sum() >= len(template.columns.T):
                drift = self._locate(template.on(seen), complete[:, seen], gaps)
            if drift is None:
                result.flags[row] = ["not-aligned"]
                continue
            positions = template.positions(start, drift.shift, drift.stretch)
            values, slopes = _resampled(complete, positions) * (1 + drift.stretch)
            sources[row] = np.rint(positions).clip(0, len(matrix) - 1)
            missing = gaps[sources[row]] | (np.abs(positions - sources[row]) > 0.5)[:, None]
            result.values[row] = np.where(missing, np.nan, values)
            offsets = np.arange(len(positions)) - template.centre
            errors[row, :2] = (drift.errors @ [offsets**0, offsets])[..., None] * slopes
            # A stretch keeps a peak's area, unless a change of flow caused it: then its height.
            errors[row, 2] = drift.stretch * values
            beyond = bool(abs(drift.shift) > self._limit_in_rows)
            doubts = ["shift-beyond-limit"] * beyond + ["ambiguous-shift"] * drift.ambiguous
            result.flags[row] = [f"shift:{drift.shift * self.step_:+.3g}", *doubts]
            result.outliers.extend([row] * bool(doubts))
        return result

    def _locate(self, template: Template, complete: Array, gaps: Array) -> Drift | None:
        measured = np.any(~gaps, axis=1)
        return locate(template, complete, measured, self.rows_[0], self._limit_in_rows)

    @property
    def _limit_in_rows(self) -> float:
        return self.limit_ / abs(self.step_)

    def _align_standards(self, data: Dataset) -> None:
        """Align each standard with those before it, beginning with the one that holds most."""
        gaps = np.isnan(data.spectra.values)
        X = np.array([_completed(matrix) for matrix in data.spectra.values])
        size, start = np.linalg.norm(X[:, self.rows_], axis=(1, 2)), self.rows_[0]
        held = size[:, None] > 0 if data.references is None else np.abs(data.references) > 0
        order = [k for k in np.lexsort((-size, -held.sum(axis=1))) if held[k].any() and size[k]]
        if not order:
            raise SigmaspecError("the standards have no peak in the window, to align by")
        aligned, shifts = X[:, self.rows_], np.zeros(len(X))
        template = Template.of(aligned[order[:1]], held[order[0]].sum())
        default = min(template.usual_drift, _SHARE * X.shape[1]) * abs(self.step_)
        self.limit_ = float(self.limit or default)
        for done, k in enumerate(order[1:], 1):
            # A standard with no analyte in common with the earlier ones stays where it is, or its
            # peak would be laid on that of another analyte with a like spectrum.
            shared = (held[k] & held[order[:done]]).any()
            if shared and (drift := self._locate(template, X[k], gaps[k])):
                positions = template.positions(start, drift.shift, drift.stretch)
                aligned[k] = _resampled(X[k], positions)[0] * (1 + drift.stretch)
                shifts[k] = drift.shift
            pooled = order[: done + 1]
            template = Template.of(aligned[pooled], held[pooled].any(axis=0).sum())
        self.row_basis_, self.column_basis_ = template.rows, template.columns
        self.cores_, self.misfit_ = template.cores, template.misfit
        self.shifts_ = shifts * self.step_


def _warn_if_transposed(rows: Array, spectra: Spectra) -> None:
    """Warn where the rows could be a diode array's wavelengths, and the columns could not."""
    optical = rows.min() >= _SHORTEST and rows.max() <= _LONGEST
    if optical and spectra.unit is None and spectra.axis.max() < _SHORTEST:
        warnings.warn(
            f"align moves along the rows of {spectra.source}, {rows[0]:g} to {rows[-1]:g}, which "
            "look like wavelengths; if so, put the times down the first column, headed 'time'",
            RuntimeWarning,
            stacklevel=3,
        )


def _completed(matrix: Array) -> Array:
    """Fill each column's gaps from the rows around them; an empty column with zeros."""
    gaps, matrix = ~np.isfinite(matrix), matrix.copy()
    for j in np.flatnonzero(gaps.any(axis=0)):
        known, wanted = np.flatnonzero(~gaps[:, j]), np.flatnonzero(gaps[:, j])
        if len(known) < 2:
            matrix[wanted, j] = 0
        else:
            curve = PchipInterpolator(known, matrix[known, j])
            matrix[wanted, j] = curve(wanted.clip(known[0], known[-1]))
    return matrix


def _resampled(matrix: Array, positions: Array) -> Array:
    """Return a matrix between its rows, and its slope there, stacked.

    It sums the rows' cosine series. Unlike a spline, that leaves white noise white and as large
    as it was, so that the standards' noise still describes the specimen's.
    """
    positions = positions.clip(-0.5, len(matrix) - 0.5)
    first = max(int(positions[0]) - _MARGIN, 0)
    matrix = matrix[first : int(positions[-1]) + _MARGIN + 1]
    terms = dct(matrix, axis=0) / len(matrix)
    terms[0] /= 2
    frequencies = np.pi * np.arange(len(matrix)) / len(matrix)
    phases = np.outer(positions - first + 0.5, frequencies)
    return np.array([np.cos(phases) @ terms, -(np.sin(phases) * frequencies) @ terms])
