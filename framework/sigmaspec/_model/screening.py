"""Finds the calibration samples that disagree with the rest, by their held-out residuals."""

import warnings
from dataclasses import dataclass, field

import numpy as np
from scipy.special import stdtrit

from .._arrays import Array, mean_of_known, ratio
from .._data.evaluation import Evaluation
from .._methods.spectral import SpectralEstimator
from .calibration import Calibration

# In standard deviations. Real errors have heavy tails, and an honest one reaches four.
_WRONG = 5
_SUSPECT = 3
# With fewer samples there is no majority to disagree with.
_MIN_SAMPLES = 6
# With more, no single sample can hide by bending the fit towards itself.
_MANY = 30


@dataclass(frozen=True)
class Disagreements:
    """The rows whose ``spectra`` are unlike the rest, and the fault of some ``references``."""

    spectra: list[int] = field(default_factory=list)
    references: dict[int, str] = field(default_factory=dict)

    def reasons(self) -> dict[int, str]:
        return dict.fromkeys(self.spectra, "unlike the other samples") | self.references


def screen(calibration: Calibration) -> Disagreements:
    """Judge each sample by a fit without it, and without the others that are in doubt."""
    data, estimator = calibration.data, calibration.estimator
    if len(data.spectra.values) < _MIN_SAMPLES:
        return Disagreements()
    if data.references is None or calibration.properties != data.properties:
        spectral = isinstance(estimator, SpectralEstimator)
        return Disagreements(estimator.unlike_rows(data).tolist() if spectral else [])
    held_out, Y = calibration.cross_evaluate(), data.references
    unlike = np.flatnonzero(held_out.outlier)
    # Where many are far from the rest, the set is sparse, and none is to blame.
    unlike = unlike if len(unlike) <= len(Y) / 4 else unlike[:0]
    expected, scores = _judge(calibration, held_out)
    wrong, off = {}, (scores > _limit(len(Y))).any(axis=1)
    if data.groups is not None:
        # Where a row's replicates agree with the same reference, it is its spectrum that is wrong.
        for row in np.flatnonzero(off).tolist():
            alike = (data.groups == data.groups[row]) & (np.nan_to_num(Y - Y[row]) == 0).all(axis=1)
            if np.median(scores[alike].max(axis=1)) < _SUSPECT:
                unlike = np.union1d(unlike, [row])
    for row in np.setdiff1d(np.flatnonzero(off), unlike).tolist():
        j = int(np.argmax(scores[row]))
        wrong[row] = (
            f"{data.properties[j]} is {Y[row, j]:.4g}, but predicted {expected[row, j]:.4g}"
        )
    return Disagreements(unlike.tolist(), wrong)


def _judge(calibration: Calibration, held_out: Evaluation) -> tuple[Array, Array]:
    """Return what each reference should be, and by how many standard deviations it is off."""
    data = calibration.data
    assert data.references is not None
    Y, values = data.references, held_out.values.copy()
    stated = 0 if data.reference_sd is None else np.nan_to_num(data.reference_sd)
    errors = np.abs(values - Y) / np.where(held_out.sd > 0, np.hypot(held_out.sd, stated), 1)
    suspects, masking = _suspects(errors, np.abs(_off_line(values, Y)))
    if data.groups is not None:
        suspects = np.isin(data.groups, data.groups[suspects])
    others = np.sqrt(mean_of_known(errors[~suspects] ** 2))
    scores = ratio(errors, others, 0) * suspects[:, None]
    if masking and suspects.any():
        rows = np.flatnonzero(suspects)
        try:
            with warnings.catch_warnings(action="ignore"):
                clean = calibration.refit(data.take(np.flatnonzero(~suspects)))
                part = data.take(rows)
                X = part.spectra.values
                found = clean.evaluate(X, clean.noise(X, part.spectra.sd))
        except ValueError:
            return values, np.zeros(Y.shape)
        sd = np.hypot(found.sd, np.broadcast_to(stated, Y.shape)[rows])
        values[rows], scores[rows] = found.values, ratio(np.abs(found.values - Y[rows]), sd, 0)
    return values, np.nan_to_num(scores)


def _suspects(*measures: Array) -> tuple[Array, bool]:
    """Return the rows in doubt, and whether they may have spoilt the fits that judge the others."""
    samples = len(measures[0])
    worst, masking = np.zeros(samples), samples <= _MANY
    for errors in measures:
        usual = 1.4826 * np.ma.median(np.ma.masked_invalid(errors), axis=0).filled(0)
        scores = np.nan_to_num(ratio(errors, usual, 0))
        worst = np.maximum(worst, scores.max(axis=1))
        far = np.sum(scores**2, axis=0, where=scores > _WRONG)
        masking |= bool(np.any(far > np.sum(scores**2, axis=0) / 3))
    chosen = np.argsort(-worst)[: max(samples // 5, 1)]
    return np.isin(np.arange(samples), chosen[worst[chosen] > _SUSPECT]), masking


def _off_line(values: Array, Y: Array) -> Array:
    """Return the references' residuals from a resistant line on the predictions.

    One gross reference can scale every other prediction alike, and only then stands out.
    """
    residuals = np.full(Y.shape, np.nan)
    for column, (x, y) in enumerate(zip(values.T, Y.T, strict=True)):
        if (known := np.isfinite(x + y)).sum() >= _MIN_SAMPLES:
            some = np.flatnonzero(known)[:: known.sum() // 200 + 1]
            run, rise = x[some, None] - x[some], y[some, None] - y[some]
            slope = np.median(rise[run > 0] / run[run > 0]) if (run > 0).any() else 0
            residuals[:, column] = y - slope * x - np.median((y - slope * x)[known])
    return residuals


def _limit(samples: int) -> float:
    """Return ``_WRONG``, or more where so few samples could reach that by chance."""
    return max(_WRONG, float(stdtrit(samples - 2, 1 - 0.005 / samples)))
