"""One instrument's samples with laboratory values, and which of those to keep out."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np

from .._arrays import Array
from .._data.dataset import Dataset
from .._data.evaluation import Evaluation
from .._model.correction import Adjustment, Correction, Serve, Shift, excess
from .._model.fleet import typical_sd
from .._model.model import Model
from .._model.standards import fingerprint, places
from .batches import labelled, named
from .samples import joined, measured_again
from .shift import isolated
from .wrong_values import wrong_values


@dataclass(frozen=True, eq=False)
class Record:
    """An instrument's ``samples`` from all its updates, oldest first and each with its batch.

    - ``predicted`` holds each one's uncorrected predictions, by a fit that hadn't seen the sample.
    - ``unseen`` is the same, by a fit that hadn't seen the sample's batch either.
    - ``outside`` marks the samples that were beyond the limit of T² or Q when they came.
    - ``new`` marks those that this update brings or corrects.
    - ``refitted`` is how many samples the last refit had, and ``revised`` says that an earlier
      sample has been corrected or replaced since then.
    - ``wrong``, (samples, properties), marks the values that are kept out, for ``reasons``.
    """

    samples: Dataset
    predicted: Array
    unseen: Array
    outside: Array
    new: Array
    refitted: int = 0
    revised: bool = False
    wrong: Array | bool = False
    reasons: list[str] = field(default_factory=list)

    @classmethod
    def empty(cls, like: Dataset) -> Self:
        no_values, no_marks = np.empty((0, len(like.properties))), np.zeros(0, dtype=bool)
        return cls(like.take(np.arange(0)), no_values, no_values, no_marks, no_marks)

    @classmethod
    def stored(cls, model: Model, name: str) -> Self:
        kept = model.corrections[name]
        samples, new = labelled(kept.samples, 0), np.zeros(len(kept.outside), dtype=bool)
        unseen = kept.predicted if kept.unseen is None else kept.unseen
        return cls(samples, kept.predicted, unseen, kept.outside, new, kept.refitted)

    def as_correction(
        self, adjustment: Adjustment, shift: Shift | None, within: Adjustment | None
    ) -> Correction:
        """Return what a model stores: the fitted correction, and the samples for later updates."""
        kept = self.samples, self.predicted, self.outside
        return Correction(*kept, adjustment, shift, self.refitted, within, self.unseen)

    @property
    def values(self) -> Array:
        assert self.samples.references is not None
        return self.samples.references

    @property
    def sound_values(self) -> Array:
        """The values, with NaN for the wrong ones."""
        return np.where(self.wrong, np.nan, self.values)

    @property
    def usable(self) -> Array:
        """The rows that have a prediction and a sound value."""
        return np.flatnonzero(np.isfinite(self.sound_values + self.predicted).any(axis=1))

    @property
    def usable_samples(self) -> Dataset:
        """The ``usable`` rows, with NaN for their wrong values."""
        return replace(self.samples, references=self.sound_values).take(self.usable)

    def plus(self, data: Dataset, model: Model, name: str) -> Self:
        """Add samples. A spectrum that is here already keeps its place, and takes their values.

        A sample that has been measured again replaces its earlier row, and is new.
        """
        earlier = self._rows_of(data)
        # The calibration's own samples, and the standards, would only flatter it.
        fitted = (earlier < 0) & (places(data.spectra, model.template(name)) >= 0)
        fitted &= name == model.instrument or model.profiles[name].transfer.needs_pairs
        names, rows = data.spectra.take(np.flatnonzero(fitted)).samples, np.flatnonzero(~fitted)
        data, earlier = data.take(rows), earlier[rows]
        data, new = self._merged(data, earlier)

        # Known spectra keep their predictions, which were made before any refit had seen them.
        result, known = uncorrected(model, name, data), earlier >= 0
        predicted, unseen = result.values, result.values.copy()
        outside = np.array(result.status) == "outlier"
        old = earlier[known]
        predicted[known], unseen[known] = self.predicted[old], self.unseen[old]
        outside[known] = self.outside[old]

        replaced = measured_again(self.samples, data.take(np.flatnonzero(~known)))
        rest = np.setdiff1d(np.flatnonzero(~replaced), earlier)
        # A new sample goes before the next known one that follows it in ``data``, or else last.
        times = np.minimum.accumulate(np.where(known, earlier, len(self.new))[::-1])[::-1]
        order = np.argsort(np.r_[rest, times], kind="stable")
        return replace(
            self,
            samples=joined(self.samples.take(rest), data).take(order),
            predicted=np.r_[self.predicted[rest], predicted][order],
            unseen=np.r_[self.unseen[rest], unseen][order],
            outside=np.r_[self.outside[rest], outside][order],
            new=np.r_[self.new[rest], new][order],
            revised=bool(self.refitted and (new[known].any() or replaced.any())),
            reasons=self.reasons + [f"{sample} (the model was fitted to it)" for sample in names],
        )

    def _rows_of(self, data: Dataset) -> Array:
        """Return each spectrum's row in the record, or -1.

        A spectrum may have several rows, as for duplicate analyses. They are paired in order.
        """
        rows = defaultdict(list)
        for row, values in enumerate(self.samples.spectra.values):
            rows[fingerprint(values)].append(row)
        keys = map(fingerprint, data.spectra.values)
        return np.array([rows[key].pop(0) if rows[key] else -1 for key in keys])

    def _merged(self, data: Dataset, earlier: Array) -> tuple[Dataset, Array]:
        """Complete the samples of ``data`` with any value or batch that the record has for them.

        ``earlier`` is each one's row in the record, or -1. Also mark those that are new, or have a
        value that differs from the record's.
        """
        assert data.references is not None and data.batches is not None
        assert self.samples.batches is not None
        values, batches, known = data.references.copy(), data.batches.copy(), earlier >= 0
        old, unnamed = self.values[earlier[known]], known & ~named(data)
        values[known] = np.where(np.isnan(values[known]), old, values[known])
        batches[unnamed] = self.samples.batches[earlier[unnamed]]
        new = ~known
        # The tolerance is that of single precision, and relative, since values may be of any size.
        new[known] = ~np.isclose(values[known], old, rtol=1e-7, atol=0, equal_nan=True).all(axis=1)
        return replace(data, references=values, batches=batches), new

    def repredicted(self, model: Model, name: str) -> Self:
        """Return the record for a transfer that was fitted afresh, and has seen none of it."""
        predicted = uncorrected(model, name, self.samples).values
        return replace(self, predicted=predicted, unseen=predicted, refitted=0)

    def refitted_as(self, predicted: Array, unseen: Array) -> Self:
        """Return the record for a refit that gave the usable rows those held-out predictions."""
        rows, both, new = self.usable, np.array([self.predicted, self.unseen]), [predicted, unseen]
        both[:, rows] = np.where(np.isfinite(new), new, both[:, rows])
        return replace(self, predicted=both[0], unseen=both[1], refitted=len(rows), revised=False)


def serving(model: Model, name: str) -> Serve:
    """Return what evaluates an instrument's measurements with no correction."""
    return partial(replace(model, corrections={}).evaluate, instrument=name)


def uncorrected(model: Model, name: str, data: Dataset) -> Evaluation:
    return serving(model, name)(data.spectra.values, data.spectra.sd)


def screened(model: Model, name: str, record: Record) -> Record:
    """Mark the wrong values, and all those of spoilt spectra. Give reasons for the new samples."""
    result, names = uncorrected(model, name, record.samples), record.samples.spectra.samples
    spoilt = dict.fromkeys(
        np.flatnonzero(isolated(excess(result))).tolist(), "its spectrum is unlike any other"
    ) | {row: f"its spectrum is rejected: {why}" for row, why in result.rejected.items()}
    reasons = {row: [why] for row, why in spoilt.items()}
    wrong = np.zeros(record.values.shape, dtype=bool)
    wrong[list(spoilt)] = True
    values, usual = np.where(wrong, np.nan, record.values), typical_sd(model, name)
    for j, label in enumerate(model.properties):
        found = wrong_values(record.predicted[:, j], values[:, j], result.sd[:, j], usual[j])
        bias = np.ma.median(np.ma.masked_invalid(values[:, j] - record.predicted[:, j]))
        for row in np.flatnonzero(found).tolist():
            expected = record.predicted[row, j] + bias
            why = f"{label} is {values[row, j]:.4g}, but predicted {expected:.4g}"
            reasons.setdefault(row, []).append(why)
        wrong[:, j] |= found
    said = [f"{names[r]} ({'; '.join(reasons[r])})" for r in sorted(reasons) if record.new[r]]
    return replace(record, wrong=wrong, reasons=record.reasons + said)
