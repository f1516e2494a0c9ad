"""Fits the correction that a model needs on one instrument, from its laboratory values.

1. If many recent spectra were outside the limits of T² or Q, ``shift.py`` finds their mean offset
   from the usual spectra, the *shift*. A spectrum that this offset explains is called *shifted*.
2. ``_model/bias.py`` fits each property's bias and slope, and a factor on its error bars. Together
   these are an ``Adjustment``; ``_model/correction.py`` has the equations that apply it.
3. If the shifted spectra are far outside, they are another state of the instrument, as after a new
   lamp. Each state then gets its own bias, so that one isn't applied to the other's spectra.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array, mean_of_known
from .._data.evaluation import Evaluation
from .._data.wrong_references import FEWEST
from .._model.bias import MAX_VALUES, TRUST_AFTER_BIAS, Line, fit_line
from .._model.correction import Adjustment, Correction, excess
from .._model.fleet import typical_sd
from .._model.model import Model
from .._model.standards import places
from .batches import batches_matter, named
from .record import Record, serving
from .shift import fit_shift

# The prior probability that the samples of a batch share no error. The first figure is for batches
# that the user named; halved or doubled, it changes the RMSEP by under 2% in benchmarks.constants.
# The second is for values that merely came in one update. They may span a season, and then their
# bias is real. No simulation can say how often that is so: the figure was raised from even odds
# because cassava's test samples went uncorrected.
_INDEPENDENCE, _INDEPENDENCE_IF_UNNAMED = 0.25, 0.95
# Error bars are narrowed below the calibration's only on values from this many batches, and then to
# no less than this share, since the next season may be harder to predict. Halving or doubling
# either changes the error bars in benchmarks.constants by 3% at most.
_BATCHES_TO_NARROW, _LEAST_SCALE = 5, 0.6
# If nine in ten of a shift's spectra are this many times beyond a limit, the instrument is in
# another state, as with a new lamp, and not just at the edge of the usual one. Halved or doubled,
# the first changes nothing in benchmarks.constants.
_APART, _SHARE_APART = 2, 0.9


@dataclass(frozen=True, eq=False)
class CorrectionFit:
    """The ``correction`` that a ``record`` gives an instrument.

    ``rows`` are the record's new samples, less any that remain outliers, and ``corrected`` is their
    corrected predictions. ``unchecked`` says that there is a shift, but that some property has no
    laboratory value from any shifted spectrum.
    """

    instrument: str
    record: Record
    correction: Correction
    corrected: Evaluation
    rows: Array
    unchecked: bool

    def error_of(self, model: Model) -> Array:
        """Return the root mean square error to expect of a model, on samples like the new ones.

        The true values are unknown, but the corrected results estimate them, with a known variance.
        So a model's expected squared error is that variance plus its squared distance from them.
        """
        spectra = self.record.samples.spectra.take(self.rows)
        values = model.evaluate(spectra.values, spectra.sd, self.instrument).values
        return np.sqrt(mean_of_known(self.corrected.sd**2 + (values - self.corrected.values) ** 2))

    def describe(self) -> list[list[str]]:
        """Say what the correction does to each property."""
        adjustment, found = self.correction.adjustment, []
        counts = np.isfinite(self.record.sound_values + self.record.predicted).sum(axis=0)
        bias_sds = np.sqrt(adjustment.covariance[:, 0, 0])
        for (bias, slope), scale, count, bias_sd in zip(
            adjustment.terms, adjustment.scale, counts, bias_sds, strict=True
        ):
            parts = {
                f"too few values to act on ({count})": count < FEWEST,
                f"corrected by {bias:+.3g}": bias != 0,
                f"possible bias of size {bias_sd:.3g}: give more values": bias == 0 < bias_sd,
                f"slope × {1 + slope:.3f}": abs(slope) >= 0.0005,
                f"error bars × {scale:.2f}": abs(scale - 1) >= 0.005,
                "limits extended": self.correction.shift is not None,
            }
            found.append([text for text, applies in parts.items() if applies])
        return found


def fit_correction(
    model: Model, name: str, record: Record, biased: Array | bool = False
) -> CorrectionFit:
    """Fit the correction that ``model`` needs for an instrument.

    For a refit, ``biased`` marks the properties that had a bias before it.
    """
    serve, rows = serving(model, name), record.usable[-MAX_VALUES:]
    spectra, template = record.samples.spectra.take(rows), model.template(name)
    previous = model.corrections.get(name)

    # The limits: are the new spectra outside the model, and how far?
    usual = template.values[places(template, record.samples.spectra) < 0]
    shift = fit_shift(spectra, record.outside[rows], usual, serve)
    shift = previous.shift if previous and not shift else shift
    result = serve(spectra.values, spectra.sd)
    ratios, shifted = excess(result), np.zeros(len(rows), dtype=bool)
    if shift:
        result, shifted = shift.evaluate(spectra.values, spectra.sd, serve)
    apart = np.sum(ratios[shifted] > _APART) >= max(FEWEST, _SHARE_APART * shifted.sum())

    # The bias and slope: one fit to all the samples or, if the shifted spectra are so far ``apart``
    # as to be another state of the instrument, one fit to each state.
    values = record.sound_values[rows]

    def fitted(part: Array) -> Adjustment:
        return Adjustment.of(_lines(model, name, record, rows[part], result.sd[part], biased))

    def few(part: Array) -> Array:
        return np.isfinite(values[part]).sum(axis=0) < FEWEST

    ordinary = ~shifted if apart else np.ones(len(rows), dtype=bool)
    adjustment, within = fitted(ordinary), None
    if previous is not None:
        # A property with too few values in the usual state keeps its previous adjustment, unless
        # that may have been fitted to shifted spectra. It can't have been if the record has too few
        # earlier values (a secondary inherits the primary's), or if the two states were kept apart.
        not_from_shift = few(~record.new[rows]) | (previous.within is not None)
        keeps = few(ordinary) & not_from_shift
        adjustment = adjustment.or_else(previous.within or previous.adjustment, keeps)
    if apart:
        adjustment, within = fitted(shifted).or_else(adjustment, few(shifted)), adjustment

    # The error bars, where spectra are shifted but few of them have laboratory values.
    beyond = shifted | record.outside[rows]
    counts = np.isfinite(values[beyond]).sum(axis=0)
    if shift and (unknown := counts < FEWEST).any():
        # Nothing shows whether the shift's effect on a prediction is real or a bias, so its square
        # is added to the variance. So is the sampling error of the shift, a mean of few spectra.
        moved = result.values - serve(spectra.values - shift.offset, spectra.sd).values
        covariance = adjustment.covariance.copy()
        sampling = _spread(model) ** 2 / max(beyond.sum(), 1)
        covariance[:, 0, 0] += unknown * (mean_of_known(moved**2) + sampling)
        adjustment, within = replace(adjustment, covariance=covariance), within or adjustment

    correction = record.as_correction(adjustment, shift, within)
    new = record.new[rows] | ~record.new[rows].any()  # All the rows, if none is new.
    # An outlier's error bar says nothing of the errors on spectra that the model will accept.
    if (accepted := new & (np.array(result.status) == "ok")).any():
        new = accepted
    corrected = Evaluation(*correction.adjusted(result.values[new], result.sd[new], shifted[new]))
    unchecked = shift is not None and not counts.all()
    return CorrectionFit(name, record, correction, corrected, rows[new], unchecked)


def evidence(
    model: Model, name: str, record: Record, sd: Array, biased: Array | bool = False
) -> float:
    """Return the log likelihood of the record's usable values, whose error bars are ``sd``.

    It is for the predictions that were made without each sample's batch, after their best line.
    """
    rows, unseen = record.usable[-MAX_VALUES:], replace(record, predicted=record.unseen)
    lines = _lines(model, name, unseen, rows, sd[-MAX_VALUES:], biased)
    return sum(line.evidence for line in lines)


def _lines(
    model: Model, name: str, record: Record, rows: Array, sd: Array, biased: Array | bool
) -> list[Line]:
    """Fit each property's bias and slope to the record's ``rows``, whose error bars are ``sd``."""
    assert record.samples.batches is not None
    batches, values = record.samples.batches[rows], record.sound_values[rows]
    shared = batches if batches_matter(model.calibration.data, record.samples) else None
    independence = _INDEPENDENCE if named(record.samples).any() else _INDEPENDENCE_IF_UNNAMED
    floor = np.ones(len(model.properties))
    if name != model.instrument:
        # A transfer's error bars allow for a bias that the values now measure. So even one batch
        # may narrow them, as far as the primary's: ``floor`` is the factor that would do that.
        plain = replace(model, corrections={})
        floor = typical_sd(plain, model.instrument) / typical_sd(plain, name)
    # The prior odds of a bias are even, unless there was one before a refit.
    lines, trusts = [], np.where(biased, TRUST_AFTER_BIAS, np.full(len(floor), 0.5))
    for j, spread in enumerate(_spread(model)):
        least = floor[j] * _LEAST_SCALE
        rest = values[:, j], sd[:, j], spread, trusts[j], least, shared, independence
        line = fit_line(record.predicted[rows, j], *rest)
        if not np.array_equal(record.predicted[rows, j], record.unseen[rows, j], equal_nan=True):
            # After a refit, the bias comes from predictions made without each sample, and the error
            # bars must also cover those made without its whole batch.
            strict = fit_line(record.unseen[rows, j], *rest)
            line = replace(line, scale=max(line.scale, strict.scale))
        if len(set(batches[np.isfinite(values[:, j])])) < _BATCHES_TO_NARROW:
            # Too few batches to narrow the error bars. The fit was still free to narrow them, since
            # values that agree closely show a bias all the better.
            line = replace(line, scale=max(line.scale, min(floor[j], 1)))
        lines.append(line)
    return lines


def _spread(model: Model) -> Array:
    """Return each property's standard deviation in the calibration set, or zero if unknown."""
    data = model.calibration.data
    if data.references is None or data.properties != model.properties:
        return np.zeros(len(model.properties))
    return np.nanstd(data.references, axis=0)
