"""Finds the calibration samples that disagree with the rest, by their held-out errors.

``wrong_references`` gives the verdict. The work here is to get errors that can be judged, since a
wrong value also spoils the fits that predict the other samples, and can hide behind the scatter
that it causes (masking). So the suspects are predicted again by a fit without any of them.
"""

import warnings
from dataclasses import dataclass, field

import numpy as np

from .._arrays import Array, mean_of_known, median_of_known, ratio
from .._data.evaluation import Evaluation
from .._data.wrong_references import SD_PER_MEDIAN, SUSPECT, WRONG, wrong_references
from .._methods.classifier import Classifier
from .._methods.spectral import SpectralEstimator
from .calibration import Calibration

# Both figures are judgements, which tests/trust/test_bad_samples.py exercises.
# With fewer samples than this, a fit without the suspects has too few left to judge them.
_MIN_SAMPLES = 6
# With more samples than this, no single one can hide by bending the fit towards itself.
_MANY = 30


@dataclass(frozen=True)
class Disagreements:
    """The rows whose ``spectra`` are unlike the rest, and the wrong ``references``, with why."""

    spectra: list[int] = field(default_factory=list)
    references: dict[int, str] = field(default_factory=dict)

    def reasons(self) -> dict[int, str]:
        return dict.fromkeys(self.spectra, "unlike the other samples") | self.references


def screen(calibration: Calibration) -> Disagreements:
    """Judge each sample by a fit without it, and without the others that are in doubt."""
    data, estimator = calibration.data, calibration.estimator
    if len(data.spectra.values) < _MIN_SAMPLES:
        return Disagreements()
    if isinstance(estimator, Classifier):
        far, labels = calibration.cross_evaluate().outlier, calibration._confusion.suspect_labels()
        suspect = {row: why for row, why in labels.items() if not far[row]}
        return Disagreements(np.flatnonzero(far).tolist(), suspect)
    if data.references is None or not calibration._predicts_references:
        spectral = isinstance(estimator, SpectralEstimator)
        return Disagreements(estimator.unlike_rows(data).tolist() if spectral else [])
    held_out, Y = calibration.cross_evaluate(), data.references
    unlike = np.flatnonzero(held_out.outlier)
    # If over a quarter of the spectra are far from the rest, the set is sparse, and none is blamed.
    unlike = unlike if len(unlike) <= len(Y) / 4 else unlike[:0]
    expected, scores, suspects = _judge(calibration, held_out)
    wrong, off = {}, wrong_references(scores, 1).any(axis=1) & suspects
    scores = np.nan_to_num(scores)
    if data.groups is not None:
        # Where a row's replicates agree with the same reference, it is its spectrum that is wrong.
        for row in np.flatnonzero(off).tolist():
            alike = (data.groups == data.groups[row]) & (np.nan_to_num(Y - Y[row]) == 0).all(axis=1)
            if np.median(scores[alike].max(axis=1)) < SUSPECT:
                unlike = np.union1d(unlike, [row])
    for row in np.setdiff1d(np.flatnonzero(off), unlike).tolist():
        j = int(np.argmax(scores[row]))
        wrong[row] = (
            f"{data.properties[j]} is {Y[row, j]:.4g}, but predicted {expected[row, j]:.4g}"
        )
    return Disagreements(unlike.tolist(), wrong)


def _judge(calibration: Calibration, held_out: Evaluation) -> tuple[Array, Array, Array]:
    """Return each reference's prediction and its error in standard deviations, and the suspects."""
    data = calibration.data
    assert data.references is not None
    Y, values = data.references, held_out.values.copy()
    stated = 0 if data.reference_sd is None else np.nan_to_num(data.reference_sd)
    errors = np.abs(values - Y) / np.where(held_out.sd > 0, np.hypot(held_out.sd, stated), 1)
    # A spectrum that is unlike the rest is extrapolated to. Its error is no sign of a wrong
    # reference unless it is also large for its own error bar.
    off_line = np.where(held_out.outlier[:, None], np.nan, np.abs(_off_line(values, Y)))
    suspects, masking = _suspects(errors, off_line)
    if data.groups is not None:
        suspects = np.isin(data.groups, data.groups[suspects])
    others = np.sqrt(mean_of_known(errors[~suspects] ** 2))
    # A wrong value inflates the error bars, so they are scaled to fit the other samples' errors.
    scores = ratio(errors, others, 0)
    offsets = _batch_offsets(calibration, values - Y)
    if masking and suspects.any():
        rows = np.flatnonzero(suspects)
        try:
            with warnings.catch_warnings(action="ignore"):
                clean = calibration.refit(data.take(np.flatnonzero(~suspects)))
                part = data.take(rows)
                X = part.spectra.values
                found = clean.evaluate(X, clean.noise(X, part.spectra.sd))
        except ValueError:
            return values, scores, np.zeros(len(Y), dtype=bool)
        sd = np.hypot(found.sd, np.broadcast_to(stated, Y.shape)[rows])
        values[rows], scores[rows] = found.values, ratio(np.abs(found.values - Y[rows]), sd, 0)
    # An offset that a whole batch shares is no fault of its references, and leaving them out would
    # hide from the error bars what the next batch will bring. So a value is blamed only if it is
    # far off both with its batch's offset and without.
    within = ratio(np.abs(values - offsets - Y), np.abs(values - Y), 1)
    return values, scores * np.minimum(within, 1), suspects


def _batch_offsets(calibration: Calibration, errors: Array) -> Array:
    """Return the median error of each row's batch or stretch, or zero where that has few values."""
    data, offsets = calibration.data, np.zeros(errors.shape)
    if (blocks := calibration.blocks) is not None:
        labels = data._batches_or(blocks)
        for rows in (labels == label for label in set(labels)):
            enough = np.isfinite(errors[rows]).sum(axis=0) >= _MIN_SAMPLES
            offsets[rows] = median_of_known(errors[rows]) * enough
        # An offset far beyond the references' own spread is a mistake, such as a wrong unit.
        assert data.references is not None
        spread = median_of_known(np.abs(data.references - median_of_known(data.references)))
        offsets *= np.abs(offsets) < SUSPECT * SD_PER_MEDIAN * spread
    return offsets


def _suspects(*measures: Array) -> tuple[Array, bool]:
    """Mark the worst rows, up to a fifth, by any of these absolute errors.

    Also say whether they may have spoilt the other fits: the set is small, or they make up over a
    third of the squared error.
    """
    samples = len(measures[0])
    worst, masking = np.zeros(samples), samples <= _MANY
    for errors in measures:
        scores = np.nan_to_num(ratio(errors, SD_PER_MEDIAN * median_of_known(errors), 0))
        worst = np.maximum(worst, scores.max(axis=1))
        far = np.sum(scores**2, axis=0, where=scores > WRONG)
        masking |= bool(np.any(far > np.sum(scores**2, axis=0) / 3))
    chosen = np.argsort(-worst)[: max(samples // 5, 1)]
    return np.isin(np.arange(samples), chosen[worst[chosen] > SUSPECT]), masking


def _off_line(values: Array, Y: Array) -> Array:
    """Return the references' residuals from a Theil-Sen line on the predictions.

    One gross reference can scale all the other predictions alike. Its held-out error then doesn't
    stand out from theirs, but its residual from the line does.
    """
    residuals = np.full(Y.shape, np.nan)
    for column, (x, y) in enumerate(zip(values.T, Y.T, strict=True)):
        if (known := np.isfinite(x + y)).sum() >= _MIN_SAMPLES:
            some = np.flatnonzero(known)[:: known.sum() // 200 + 1]
            run, rise = x[some, None] - x[some], y[some, None] - y[some]
            slope = np.median(rise[run > 0] / run[run > 0]) if (run > 0).any() else 0
            residuals[:, column] = y - slope * x - np.median((y - slope * x)[known])
    return residuals
