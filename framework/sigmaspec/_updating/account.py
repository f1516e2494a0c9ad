"""The correction that a model needs for an instrument, by its laboratory values."""

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array, mean_of_known
from .._data.evaluation import Evaluation
from .._model.bias import MAX_VALUES, MIN_VALUES, fit_line
from .._model.correction import Adjustment, Correction, excess
from .._model.fleet import expected_error
from .._model.model import Model
from .._model.standards import places
from .record import Record, serving
from .shift import fit_shift

# The prior probability of no bias. A transfer from a few standards always leaves some.
_TRUST_IN_PRIMARY, _TRUST_IN_SECONDARY = 0.5, 0.3
# However well the values agree, error bars stay above this share of the calibration's own.
_LEAST_SCALE = 0.6
# Spectra this many times beyond a limit are a state of the instrument apart from the usual one.
_APART = 2


@dataclass(frozen=True, eq=False)
class Account:
    """The ``correction`` that a model needs, by a ``record``, and the ``evidence`` for both.

    ``corrected`` is the result for the record's new ``rows``. ``unchecked`` says that some property
    has no value at all from the spectra of the shift.
    """

    instrument: str
    record: Record
    correction: Correction
    evidence: float
    corrected: Evaluation
    rows: Array
    unchecked: bool

    def error_of(self, model: Model) -> Array:
        """Return the root mean square error to expect of a model, on samples like the new ones."""
        spectra = self.record.samples.spectra.take(self.rows)
        values = model.evaluate(spectra.values, spectra.sd, self.instrument).values
        return np.sqrt(mean_of_known(self.corrected.sd**2 + (values - self.corrected.values) ** 2))

    def describe(self) -> list[list[str]]:
        """Say what the correction does to each property."""
        adjustment, found = self.correction.adjustment, []
        counts = np.isfinite(self.record.screened.references + self.record.predicted).sum(axis=0)
        doubts = np.sqrt(adjustment.covariance[:, 0, 0])
        for (bias, slope), scale, count, doubt in zip(
            adjustment.terms, adjustment.scale, counts, doubts, strict=True
        ):
            parts = {
                f"too few values to act on ({count})": count < MIN_VALUES,
                f"corrected by {bias:+.3g}": bias != 0,
                f"possible bias of size {doubt:.3g}: give more values": bias == 0 and doubt > 0,
                f"slope × {1 + slope:.3f}": abs(slope) >= 0.0005,
                f"error bars × {scale:.2f}": abs(scale - 1) >= 0.005,
                "limits extended": self.correction.shift is not None,
            }
            found.append([text for text, applies in parts.items() if applies])
        return found


def account(model: Model, name: str, record: Record) -> Account:
    """Fit the correction that ``model`` needs for an instrument."""
    serve, rows = serving(model, name), record.usable[-MAX_VALUES:]
    spectra, template = record.samples.spectra.take(rows), model.template(name)
    usual = template.values[places(template, record.samples.spectra) < 0]
    previous = model.corrections.get(name)
    shift = fit_shift(spectra, record.outside[rows], usual, serve)
    shift = previous.shift if previous and not shift else shift
    result = serve(spectra.values, spectra.sd)
    ratios, shifted = excess(result), np.zeros(len(rows), dtype=bool)
    if shift:
        result, shifted = shift.evaluate(spectra.values, spectra.sd, serve)

    primary, plain = name == model.instrument, replace(model, corrections={})
    least = np.full(len(model.properties), _LEAST_SCALE)
    if not primary:
        least *= expected_error(plain, model.instrument) / expected_error(plain, name)
    trust = _TRUST_IN_PRIMARY if primary else _TRUST_IN_SECONDARY
    predicted, values = record.predicted[rows], np.where(record.wrong, np.nan, record.values)[rows]

    def fitted(part: Array) -> tuple[Adjustment, float]:
        x, y, sd = predicted[part].T, values[part].T, result.sd[part].T
        lines = [
            fit_line(x[j], y[j], sd[j], spread, trust, least[j])
            for j, spread in enumerate(_spread(model))
        ]
        return Adjustment.of(lines), sum(line.evidence for line in lines)

    def few(part: Array) -> Array:
        return np.isfinite(values[part]).sum(axis=0) < MIN_VALUES

    every = np.ones(len(rows), dtype=bool)
    (adjustment, evidence), within = fitted(every), None
    apart = np.sum(ratios[shifted] > _APART) >= max(MIN_VALUES, 0.9 * shifted.sum())
    ordinary = ~shifted if apart else every
    if apart:
        adjustment = fitted(ordinary)[0]
    if previous is not None:
        # One that came from the primary stands until there are values enough to replace it. One
        # that was learnt from the shift's values doesn't.
        stands = few(ordinary) & (few(~record.new[rows]) | (previous.within is not None))
        adjustment = adjustment.or_else(previous.within or previous.adjustment, stands)
    if apart:
        adjustment, within = fitted(shifted)[0].or_else(adjustment, few(shifted)), adjustment
    beyond = shifted | record.outside[rows]
    counts = np.isfinite(values[beyond]).sum(axis=0)
    if shift and (unknown := counts < MIN_VALUES).any():
        # Without values, what the shift does to a prediction can't be told from a change in the
        # samples, whose mean also varies by chance.
        moved = result.values - serve(spectra.values - shift.offset, spectra.sd).values
        covariance = adjustment.covariance.copy()
        chance = _spread(model) ** 2 / max(beyond.sum(), 1)
        covariance[:, 0, 0] += unknown * (mean_of_known(moved**2) + chance)
        adjustment, within = replace(adjustment, covariance=covariance), within or adjustment
    correction = Correction(
        record.samples, record.predicted, record.outside, adjustment, shift, record.refitted, within
    )
    new = record.new[rows] | ~record.new[rows].any()
    corrected = correction.adjusted(result.values[new], result.sd[new], shifted[new])
    unchecked = shift is not None and not counts.all()
    return Account(name, record, correction, evidence, Evaluation(*corrected), rows[new], unchecked)


def _spread(model: Model) -> Array:
    data = model.calibration.data
    if data.references is None or data.properties != model.properties:
        return np.zeros(len(model.properties))
    return np.nanstd(data.references, axis=0)
