"""Puts new samples in a model's terms, and joins them to those that it has."""

import re
from dataclasses import replace

import numpy as np

from .._arrays import Array, mean_of_known
from .._data.batches import batch_names
from .._data.dataset import Dataset
from .._data.evaluation import GROSS
from .._data.matching import property_columns, sample_key
from .._data.spectra import References, Spectra
from .._exceptions import SigmaspecError
from .._model.calibration import Calibration
from .._model.correction import excess
from .._model.model import Model
from .._model.standards import fingerprint
from .batches import labelled, named

# Names that only number the rows, such as 7 or scan_7. They don't identify a sample.
_ROW_NUMBER = re.compile(r"((row|sample|scan|spectrum)[ _-]?)?\d{1,4}", re.IGNORECASE)
# A mean lacks every channel that any of its replicates lacks. So a replicate is left out if it
# lacks this share of the channels more than the most complete one. The size is a judgement: a gap
# of a twentieth of the axis could hide a band.
_MOST_LOST = 0.05


def conformed(model: Model, data: Dataset, instrument: str) -> tuple[Dataset, list[str]]:
    """Return the samples that have a value, on the instrument's axis, with replicates averaged.

    Also name the replicates that were kept out.
    """
    spectra, template = data.spectra, model.template(instrument)
    if spectra.unit == "channel" and spectra.values.shape[1:] == template.values.shape[1:]:
        spectra = replace(spectra, axis=template.axis, unit=template.unit)
    spectra = model.conform(spectra, instrument)
    Y = _columns(data, model)
    if len(Y) != len(spectra.values):
        raise SigmaspecError(
            f"there are {len(Y)} rows of references for {len(spectra.values)} spectra"
        )
    spectra = replace(spectra, values=np.where(np.isfinite(spectra.values), spectra.values, np.nan))
    batches = None if data.batches is None else batch_names(data.batches)
    if batches is not None and len(batches) != len(Y):
        raise SigmaspecError(f"there are {len(batches)} batch labels for {len(Y)} spectra")
    labels = spectra.samples if data.groups is None else data.groups.tolist()
    members: dict[object, list[int]] = {}
    for row in np.flatnonzero(np.isfinite(Y).any(axis=1)).tolist():
        # Rows of one name are different samples if their values or their batches differ.
        key = labels[row], Y[row].tobytes(), None if batches is None else batches[row]
        members.setdefault(key, []).append(row)
    if not members:
        raise SigmaspecError(f"no sample of {spectra.source} has a laboratory value; add some")
    replicates, dropped = _sound_replicates(model, instrument, spectra, list(members.values()))
    first, sd = [rows[0] for rows in replicates], spectra.sd
    if sd is not None:
        sd = np.array([np.linalg.norm(sd[rows], axis=0) / len(rows) for rows in replicates])
    means = np.array([spectra.values[rows].mean(axis=0) for rows in replicates])
    spectra = replace(spectra.take(first), values=means, sd=sd, labels={})
    batches = None if batches is None else batches[first]
    samples = Dataset(spectra, Y[first], model.properties, batches=batches, units=model.units)
    return labelled(samples, len(model.lineage) + 1), dropped


def _sound_replicates(
    model: Model, instrument: str, spectra: Spectra, samples: list[list[int]]
) -> tuple[list[list[int]], list[str]]:
    """Return each sample's rows without those that would spoil its mean, and name those."""
    if all(len(rows) == 1 for rows in samples):
        return samples, []
    result = model.evaluate(spectra.values, spectra.sd, instrument)
    outside, known = np.nan_to_num(excess(result)), model.template(instrument).values
    centre = mean_of_known(known)
    distance, usual = (
        np.sqrt(mean_of_known((X - centre).reshape(len(X), -1).T ** 2))
        for X in (spectra.values, known)
    )
    distance[list(result.rejected)] = np.inf
    measured = np.isfinite(spectra.values).reshape(len(distance), -1).mean(axis=1)
    kept, dropped = [], []
    for members in samples:
        # Replicates are compared by their distance from the mean spectrum, which finds a blank.
        # T² and Q find smaller faults, but are used only if some replicate is near the model.
        # After a new lamp, all are far outside it.
        rows = np.array(members)
        rows = rows[distance[rows] <= GROSS * max(distance[rows].min(), np.median(usual))]
        if (least := outside[rows].min()) <= GROSS:
            rows = rows[outside[rows] <= GROSS * max(least, 1)]
        rows = rows[measured[rows] >= measured[rows].max() - _MOST_LOST]
        kept.append(rows.tolist())
        why = "its spectrum is far worse than the others'"
        dropped += [
            f"a replicate of {spectra.samples[row]} ({result.rejected.get(row, why)})"
            for row in members
            if row not in rows
        ]
    return kept, dropped


def _columns(data: Dataset, model: Model) -> Array:
    """Return the values in the order of the model's properties. Unnamed ones keep their order."""
    if data.references is None:
        raise SigmaspecError("an update needs laboratory values; pass --reference")
    Y = np.where(np.isfinite(data.references), data.references, np.nan)
    properties = model.properties
    numbered = [f"y{k + 1}" for k in range(len(properties))]
    if data.properties == numbered and not set(numbered) & set(map(sample_key, properties)):
        return Y
    table = References(Y, data.properties, [], source="the laboratory's table", units=data.units)
    return property_columns(table, properties, model.units)


def measured_again(among: Dataset, data: Dataset) -> Array:
    """Mark the samples ``among`` that have the name and the values of one in ``data``.

    Rounded values often coincide, so the names must be ones that identify a sample. A row's number
    doesn't. Nor do names that every file uses again for other samples, which is assumed if half or
    more of the recurring names come with other values.
    """
    assert data.references is not None and among.references is not None
    given = set(zip(data.spectra.samples, map(fingerprint, data.references), strict=True))
    stored = list(zip(among.spectra.samples, map(fingerprint, among.references), strict=True))
    names = {name for name, _ in given if not _ROW_NUMBER.fullmatch(name)}
    known = {key for key in stored if key[0] in names}
    reused = len(known & given) <= len(known) / 2
    return np.array([key in known and key in given and not reused for key in stored], dtype=bool)


def joined(first: Dataset, second: Dataset) -> Dataset:
    """Return the samples of both. Those without standard deviations get the others' usual ones."""
    one, two, sd = first.spectra, second.spectra, None
    if stated := [part.sd for part in (one, two) if part.sd is not None and len(part.sd)]:
        usual = mean_of_known(stated[0])
        parts = [(usual if each.sd is None else each.sd, each.values.shape) for each in (one, two)]
        sd = np.concatenate([np.broadcast_to(*part) for part in parts])
    values, names = np.concatenate([one.values, two.values]), one.samples + two.samples
    assert first.references is not None and second.references is not None
    spectra = replace(one, values=values, samples=names, sd=sd, labels={})
    references = np.r_[first.references, second.references]
    batches = None
    if first.batches is not None and second.batches is not None:
        batches = np.r_[first.batches, second.batches]
    return Dataset(spectra, references, first.properties, batches=batches, units=first.units)


def extended(calibration: Calibration, kept: Array, new: Dataset) -> Dataset:
    """Return the rows ``kept`` of a calibration set, and then the ``new`` samples."""
    data, count = calibration.data.take(kept), len(new.spectra.values)
    if data.spectra.sd is None:
        new = replace(new, spectra=replace(new.spectra, sd=None))
    if data.batches is None and named(new).any():
        # The new batches must be held out whole. The old samples keep their folds, as batches.
        folds = np.empty(len(kept), dtype=object)
        for number, (_, rows) in enumerate(data.folds(), 1):
            folds[rows] = f"fold {number} of the first calibration"
        data = replace(data, batches=folds)
    both = joined(data, new)
    if data.groups is not None:
        groups = np.unique(data.groups, return_inverse=True)[1]
        both = replace(both, groups=np.r_[groups, groups.max() + 1 + np.arange(count)])
    if data.reference_sd is not None:
        usual = np.tile(mean_of_known(data.reference_sd), (count, 1))
        both = replace(both, reference_sd=np.r_[data.reference_sd, usual])
    if calibration.errors_stated and calibration.error_model is None and data.noise is not None:
        both = replace(both, noise=data.noise.typical())
    return both
