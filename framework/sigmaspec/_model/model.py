"""A calibration and the instruments that it serves: the one path from measurement to result."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, root_mean_square
from .._data.dataset import Dataset
from .._data.evaluation import GROSS, TOO_UNCERTAIN, Evaluation
from .._data.matching import align
from .._data.properties import describe_units
from .._data.spectra import Spectra
from .._exceptions import SigmaspecError, describe
from .._interfaces.estimator import Estimator
from .._interfaces.transfer import Profile
from .._methods.class_checks import flag_flat_tops
from .._methods.classifier import Classifier, class_summary
from .._subspace.faults import baseline, evaluate_past_zeros, repair, repair_flat_tops
from .batch_errors import describe_blocks, too_few_batches, with_batch_errors
from .calibration import Calibration
from .correction import Correction
from .lineage import Revision
from .matrix_preprocessing import MatrixPreprocessing
from .screening import Disagreements, screen

# Rows evaluated at once, which bounds the memory that a large file takes.
_BLOCK = 512
# Names in one line of a summary.
_MOST_LISTED = 20


@dataclass(eq=False)
class Model:
    """A calibration, and the instruments that it serves. It is what a model file holds.

    Attributes
    ----------
    calibration : Calibration
        The method, with its data, error model and preprocessing.
    instrument : str
        The instrument that was calibrated.
    profiles : dict of Profile
        The other instruments, by name.
    hash : str or None
        The SHA-256 of the file's content, once the model has been saved or loaded.
    corrections : dict
        What updates have taught it of each instrument: its bias, slope, error bars and limits.
    lineage : list of Revision
        Those updates, oldest first.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec import fit_model
    >>> from sigmaspec.testing import simulated_dataset
    >>> from sigmaspec_plugins import MLPCR
    >>> model = fit_model(MLPCR(3), simulated_dataset())
    >>> X = simulated_dataset(seed=1).spectra.values[:3]
    >>> X[1], X[2] = X[1, ::-1] ** 2, np.nan
    >>> model.evaluate(X).status
    ['ok', 'outlier', 'rejected']
    """

    calibration: Calibration
    instrument: str = "primary"
    profiles: dict[str, Profile] = field(default_factory=dict)
    hash: str | None = None
    corrections: dict[str, Correction] = field(default_factory=dict)
    lineage: list[Revision] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._properties = self.calibration.properties
        # By instrument, found when first needed: the median spectrum, and the usual error bars.
        self._baselines: dict[str, Array | None] = {}
        self._usual_sd: dict[str, Array] = {}
        data, self._range = self.calibration.data, None
        if data.references is not None and self._properties == data.properties:
            Y = data.references
            self._range = np.fmin.reduce(Y), np.fmax.reduce(Y)
            # A method for matrices has no intercept, and may have one standard.
            about_mean = data.spectra.values.ndim == 2
            self._spread = np.nanstd(Y, axis=0) if about_mean else np.fmax.reduce(np.abs(Y))

    @property
    def properties(self) -> list[str]:
        """The names of the values that it gives."""
        return self._properties

    @property
    def classes(self) -> list[str]:
        """A classifier's classes, whose probabilities are its ``properties``. Otherwise empty."""
        return self._properties if isinstance(self.calibration.estimator, Classifier) else []

    @property
    def units(self) -> dict[str, str]:
        """The unit of each property for which the laboratory's table stated one."""
        units = self.calibration.data.units
        return {name: units[name] for name in self._properties if name in units}

    @property
    def instruments(self) -> list[str]:
        """The instruments that it knows, the calibrated one first."""
        return [self.instrument, *self.profiles]

    def template(self, instrument: str | None = None) -> Spectra:
        """Return measurements of an instrument, which have the shape and axes that it must send."""
        if instrument in (None, self.instrument):
            return self.calibration.data.spectra
        if instrument not in self.profiles:
            raise SigmaspecError(
                f"the model doesn't know instrument '{instrument}', only "
                f"{', '.join(self.instruments)}; add it with 'sigmaspec transfer'"
            )
        return self.profiles[instrument].standards.secondary

    def conform(
        self, spectra: Spectra, instrument: str | None = None, resample: bool = False
    ) -> Spectra:
        """Return what a file holds as measurements on an instrument's axis, or refuse it."""
        return align(
            self.calibration.estimator.arrange(spectra), self.template(instrument), resample
        )

    def evaluate(
        self,
        X: ArrayLike,
        sd: ArrayLike | None = None,
        instrument: str | None = None,
        stuck: Array | None = None,
    ) -> Evaluation:
        """Evaluate a batch. A measurement that can't be evaluated is rejected, and costs no other.

        ``sd`` is a number, or is shaped like ``X`` or like one measurement. ``stuck``, shaped like
        ``X``, marks channels that have stopped changing; they are imputed if they also disagree
        with the model.
        """
        examples, instrument = self.template(instrument).values, instrument or self.instrument
        X, shape = np.asarray(X, dtype=float), examples.shape[1:]
        if X.shape[1:] != shape:
            raise SigmaspecError(
                f"the model takes a batch of measurements of shape {shape}, not {X.shape[1:]}"
            )
        if sd is not None:
            sd = np.asarray(sd, dtype=float)
            if sd.shape not in (X.shape, shape, ()):
                raise SigmaspecError(f"sd has shape {sd.shape}; give it {X.shape} or {shape}")
            sd = np.broadcast_to(sd, X.shape)
        with np.errstate(all="ignore"):
            X, missing, reasons = _screen(X, sd)

            def again(rows: Array, values: Array) -> Evaluation:
                return self._evaluate_rows(values, _rows(sd, rows), instrument, {})

            if instrument not in self._baselines:
                self._baselines[instrument] = baseline(examples)
            typical = self._baselines[instrument]
            dead = None if typical is None else evaluate_past_zeros(X, examples, again)
            if dead and len(dead[0]) == len(X):
                result = dead[1]
            else:
                result = self._evaluate_rows(X, sd, instrument, reasons)
                result.missing = missing
                if dead:
                    result._put(*dead, X)
                repair(result, X, typical, stuck, again)
                repair_flat_tops(result, X, examples, again)
        if result.imputed_sd is not None and X.ndim == 2:
            # A step may make further gaps, as absorbance does of readings that aren't positive.
            filled = np.count_nonzero(result.imputed_sd > 0, axis=1)
            result.missing = np.maximum(result.missing, filled)
        if self.classes:
            result.classes = self.classes
            # Steps, transfers and repairs hide a flat top from the classifier itself.
            flag_flat_tops(result, X, examples)
        self._check(result, instrument)
        return result

    def predict(
        self,
        X: ArrayLike,
        sd: ArrayLike | None = None,
        instrument: str | None = None,
        return_std: bool = False,
    ) -> Any:
        """Return the values of ``evaluate``, and their standard deviations if asked."""
        return self.evaluate(X, sd, instrument)._prediction(return_std)

    def summary(self) -> dict[str, str]:
        """Return the method's lines on its fit, and the samples that it doesn't describe."""
        calibration, spectra = self.calibration, self.template()
        data = calibration.prepared()
        # Residuals can't be judged against a noise level that was taken from them.
        lines = calibration.estimator.summary(
            data if calibration.errors_stated else replace(data, noise=None)
        )
        if self.classes and data.labels is not None:
            lines = class_summary(data, calibration._confusion) | lines
        result = self.evaluate(spectra.values, spectra.sd)
        if (blocks := calibration.blocks) is not None:
            if calibration._predicts_references:
                lines = with_batch_errors(lines, data, blocks, calibration._held_out.values)
            lines["batches"] = describe_blocks(data, blocks)
            lines |= too_few_batches(blocks, result, self.properties)
        if self.units:
            lines["units"] = describe_units(self.units)
        if isinstance(calibration.preprocessing, MatrixPreprocessing):
            lines |= calibration.preprocessing.summary(calibration.data)
        found, names = self._disagreements, spectra.samples
        if self._range is not None or len(self.classes) > 1:
            wrong = (f"{names[row]} ({why})" for row, why in found.references.items())
            label = "labels that seem wrong" if self.classes else "disagreeing references"
            lines[label] = _listed(wrong, "; ")
        lines["unlike the other samples"] = _listed(names[row] for row in found.spectra)
        status = zip(names, result.status, strict=True)
        lines["outside the model"] = _listed(name for name, state in status if state != "ok")
        if excluded := calibration.excluded:
            lines["excluded"] = _listed((f"{name} ({why})" for name, why in excluded.items()), "; ")
        return lines

    @cached_property
    def _disagreements(self) -> Disagreements:
        return screen(self.calibration)

    def _evaluate_rows(
        self, X: Array, sd: Array | None, instrument: str, reasons: dict[int, str]
    ) -> Evaluation:
        """Evaluate the rows that have no reason against them, halving a batch that raises."""
        rows = np.arange(len(X))
        if reasons or not 0 < len(X) <= _BLOCK:
            parts = np.array_split(np.delete(rows, list(reasons)), len(X) // _BLOCK + 1)
        else:
            try:
                serve = partial(self._serve, instrument=instrument)
                correction = self.corrections.get(instrument)
                return correction.evaluate(X, sd, serve) if correction else serve(X, sd)
            except Exception as error:
                parts = np.array_split(rows, 2) if len(X) > 1 else []
                if not parts:
                    reasons = {0: describe(error)}
        result = Evaluation._blank(len(X), len(self.properties))
        for part in filter(len, parts):
            done = self._evaluate_rows(X[part], _rows(sd, part), instrument, {})
            result._put(part, done, X)
        for row, reason in reasons.items():
            result.reject(row, reason)
        return result

    def _serve(self, X: Array, sd: Array | None, instrument: str) -> Evaluation:
        if instrument == self.instrument:
            result = self.calibration.evaluate(X, self.calibration.noise(X, sd))
        else:
            result = self.profiles[instrument].transfer.evaluate(X, sd, self.calibration)
        if not result.values.shape == result.sd.shape == (len(X), len(self.properties)):
            raise SigmaspecError(
                f"the method returned values of shape {result.values.shape} for {len(X)} "
                f"measurements of {len(self.properties)} properties"
            )
        return result

    def _check(self, result: Evaluation, instrument: str) -> None:
        """Reject what isn't a number, and flag what the calibration doesn't cover."""
        sound = np.isfinite(result.values + result.sd).all(axis=1) & ~np.isinf(result.q + result.t2)
        for row in np.flatnonzero(~sound).tolist():
            result.reject(row, "the result is not finite; check the measurement's scale")
        if self._range is not None:
            low, high = self._range
            result._flag_uninformative(self._spread, self.properties)
            self._flag_spoilt(result, instrument)
            for row, column in np.argwhere((result.values < low) | (result.values > high)).tolist():
                result.flags.setdefault(row, []).append(f"out-of-range:{self.properties[column]}")

    def _flag_spoilt(self, result: Evaluation, instrument: str) -> None:
        """Make an outlier of a row whose own spectrum is what makes a property too uncertain.

        A property that is too uncertain on every spectrum leaves the row ``ok`` for the other
        properties. But if its error bar is also over GROSS times the instrument's usual one, the
        spectrum is at fault, as a blank would be.
        """
        weak = (result.sd > self._spread) & (self._spread > 0) & ~result.outlier[:, None]
        if not weak.any():
            return
        if instrument not in self._usual_sd:
            known = self.template(instrument)
            # A few dozen spectra give the usual error bar well enough.
            known = known.take(np.arange(0, len(known.values), len(known.values) // 50 + 1))
            usual = self._evaluate_rows(known.values, known.sd, instrument, {}).sd
            self._usual_sd[instrument] = root_mean_square(usual)
        spoilt = (weak & (result.sd > GROSS * self._usual_sd[instrument])).any(axis=1)
        for row in np.flatnonzero(spoilt).tolist():
            result.outlier[row] = True
            result.flags[row].append(TOO_UNCERTAIN)


def _listed(items: Iterable[str], separator: str = ", ") -> str:
    unique = list(dict.fromkeys(items))
    more = f" and {len(unique) - _MOST_LISTED} more" * (len(unique) > _MOST_LISTED)
    return separator.join(unique[:_MOST_LISTED]) + more or "none"


def _rows(sd: Array | None, rows: Array) -> Array | None:
    return None if sd is None else sd[rows]


def _screen(X: Array, sd: Array | None) -> tuple[Array, Array, dict[int, str]]:
    """Return the values with NaN for infinity, each row's missing count, and rows to reject."""
    cells = tuple(range(1, X.ndim))
    observed, reasons = np.isfinite(X), {}
    if sd is not None and sd.size and not (sd.min() > 1e-150 and sd.max() < 1e150):
        observed &= ~(sd >= 1e150)
        for row, *cell in np.argwhere(observed & ~(sd > 1e-150))[::-1].tolist():
            reasons[row] = (
                f"the standard deviation of channel {', '.join(map(str, cell))} is "
                f"{sd[row, *cell]:g}; it must be positive, and at least 1e-150"
            )
    if observed.all():
        return X, np.zeros(len(X), dtype=int), reasons
    count = np.count_nonzero(observed, axis=cells)
    reasons |= dict.fromkeys(np.flatnonzero(count == 0).tolist(), "every channel is missing")
    if np.count_nonzero(np.isnan(X)) < X.size - count.sum():
        X = np.where(observed, X, np.nan)
    return X, X[0].size - count, reasons


def wrap_estimator(estimator: Estimator) -> Model:
    """Make a model of a method fitted to bare arrays, with its properties numbered."""
    spectra = estimator.template()
    count = estimator.evaluate(np.ones((1, *spectra.values.shape[1:]))).values.shape[1]
    data = Dataset(spectra, properties=[f"y{k + 1}" for k in range(count)])
    return Model(Calibration(data, estimator))
