"""One instrument's samples with laboratory values, and which of those to keep out."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np

from .._arrays import Array
from .._data.dataset import Dataset
from .._data.evaluation import Evaluation
from .._model.correction import Serve, excess
from .._model.fleet import expected_error
from .._model.model import Model
from .._model.standards import places
from .samples import joined, namesakes
from .shift import isolated
from .wrong_values import wrong_values


@dataclass(frozen=True, eq=False)
class Record:
    """The ``samples``, oldest first, of which some are ``new``.

    ``predicted``, ``outside`` and ``refitted`` are as in a ``Correction``. ``revised`` says that
    the last refit is out of date. ``wrong`` marks the values that are kept out, for ``reasons``.
    """

    samples: Dataset
    predicted: Array
    outside: Array
    new: Array
    refitted: int = 0
    revised: bool = False
    wrong: Array | bool = False
    reasons: list[str] = field(default_factory=list)

    @classmethod
    def empty(cls, like: Dataset) -> Self:
        none = np.zeros(0, dtype=bool)
        return cls(like.take(np.arange(0)), np.empty((0, len(like.properties))), none, none)

    @classmethod
    def stored(cls, model: Model, name: str) -> Self:
        kept = model.corrections[name]
        return cls(kept.samples, kept.predicted, kept.outside, kept.outside & False, kept.refitted)

    @property
    def screened(self) -> Dataset:
        """The samples, without the wrong values."""
        return replace(self.samples, references=np.where(self.wrong, np.nan, self.values))

    @property
    def values(self) -> Array:
        assert self.samples.references is not None
        return self.samples.references

    @property
    def usable(self) -> Array:
        """The rows that have a value left."""
        return np.flatnonzero(
            (np.isfinite(self.values + self.predicted) & ~np.array(self.wrong)).any(axis=1)
        )

    def plus(self, data: Dataset, model: Model, name: str) -> Self:
        """Add samples. A spectrum that is here keeps its place in time, and takes their values.

        A sample that has been measured again replaces its namesake, and is new.
        """
        earlier = places(data.spectra, self.samples.spectra)
        # The calibration's own samples, and the standards, would only flatter it.
        fitted = (earlier < 0) & (places(data.spectra, model.template(name)) >= 0)
        fitted &= name == model.instrument or model.profiles[name].transfer.needs_pairs
        names, rows = data.spectra.take(np.flatnonzero(fitted)).samples, np.flatnonzero(~fitted)
        data, earlier = data.take(rows), earlier[rows]
        assert data.references is not None
        result, known = uncorrected(model, name, data), earlier >= 0
        predicted, outside = result.values, np.array(result.status) == "outlier"
        predicted[known] = self.predicted[earlier[known]]
        outside[known] = self.outside[earlier[known]]
        values, old = data.references.copy(), self.values[earlier[known]]
        values[known] = np.where(np.isnan(values[known]), old, values[known])
        new = ~known
        new[known] = ~np.isclose(values[known], old, equal_nan=True).all(axis=1)
        replaced = namesakes(self.samples, data.take(np.flatnonzero(~known)))
        rest = np.setdiff1d(np.flatnonzero(~replaced), earlier)
        # A new sample goes before the known ones that follow it, and else last.
        times = np.minimum.accumulate(np.where(known, earlier, len(self.new))[::-1])[::-1]
        order = np.argsort(np.r_[rest, times], kind="stable")
        return replace(
            self,
            samples=joined(self.samples.take(rest), replace(data, references=values)).take(order),
            predicted=np.r_[self.predicted[rest], predicted][order],
            outside=np.r_[self.outside[rest], outside][order],
            new=np.r_[self.new[rest], new][order],
            revised=bool(self.refitted and (new[known].any() or replaced.any())),
            reasons=[f"{sample} (the model was fitted to it)" for sample in names],
        )

    def repredicted(self, model: Model, name: str) -> Self:
        """Return the record for a transfer that was fitted afresh, and has seen none of it."""
        return replace(self, predicted=uncorrected(model, name, self.samples).values, refitted=0)

    def refitted_as(self, held_out: Array) -> Self:
        """Return the record for a refit that gave the usable rows those held-out predictions."""
        predicted = self.predicted.copy()
        predicted[self.usable] = np.where(np.isfinite(held_out), held_out, predicted[self.usable])
        return replace(self, predicted=predicted, refitted=len(held_out), revised=False)


def serving(model: Model, name: str) -> Serve:
    """Return what evaluates an instrument's measurements with no correction."""
    return partial(replace(model, corrections={}).evaluate, instrument=name)


def uncorrected(model: Model, name: str, data: Dataset) -> Evaluation:
    return serving(model, name)(data.spectra.values, data.spectra.sd)


def screened(model: Model, name: str, record: Record) -> Record:
    """Mark what is to be kept out, and say why of those samples that are new."""
    result, names = uncorrected(model, name, record.samples), record.samples.spectra.samples
    spoilt = dict.fromkeys(
        np.flatnonzero(isolated(excess(result))).tolist(), "its spectrum is unlike any other"
    ) | {row: f"its spectrum is rejected: {why}" for row, why in result.rejected.items()}
    reasons = {row: [why] for row, why in spoilt.items()}
    wrong = np.zeros(record.values.shape, dtype=bool)
    wrong[list(spoilt)] = True
    values, usual = np.where(wrong, np.nan, record.values), expected_error(model, name)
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
