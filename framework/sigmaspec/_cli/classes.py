"""What ``fit`` and ``validate`` do for a classifier: read its labels, and score it."""

import sys
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.base import clone

from .._arrays import Array
from .._data.classes import Confusion, holds_text, label_array, label_text, spellings
from .._data.dataset import Dataset
from .._data.matching import match_or_warn
from .._data.spectra import Spectra
from .._exceptions import SigmaspecError
from .._io.csv_output import write_csv
from .._io.progress import progress_bar
from .._io.reading import read_labels
from .._methods.classifier import held_out_classes
from .._model.calibration import Calibration
from .._registry.loading import log
from .._validation.cross_validation import split
from .._validation.recipe import Recipe
from .labels import label_columns, named_column, same_name

if TYPE_CHECKING:
    from .inputs import Inputs

# What people and spreadsheets write for no label. The case counts, since Na is a material.
_UNLABELLED = {"", "-", "?", "NA", "N/A", "n/a", "#N/A", "NaN", "nan"}


def labelled_dataset(inputs: "Inputs", spectra: Spectra, options: dict[str, Any]) -> Dataset:
    """Return the spectra that have a class, in a column of the references or of their own."""
    if inputs.reference_sd is not None:
        raise SigmaspecError("labels have no standard deviations; leave out --reference-sd")
    spectra, columns, names = _with_columns(inputs, spectra, options)
    columns = {
        name: ["" if label_text(cell) in _UNLABELLED else cell for cell in column]
        for name, column in columns.items()
    }
    if len(names) != 1:
        cure = f"name it with --property, from: {', '.join(columns)}" * bool(columns)
        raise SigmaspecError(
            f"'{inputs.method}' needs one column of class labels; {cure or 'pass --reference'}"
        )
    typed = named_column(names[0], spectra, columns)
    kept = np.flatnonzero([label != "" for label in typed])
    if not len(kept):
        raise SigmaspecError(f"the column '{names[0]}' is blank; give the samples their class")
    if blank := np.delete(spectra.samples, kept).tolist():
        message = "warning: %d spectra have no %s, and are left out; the first is '%s'"
        log.warning(message, len(blank), names[0], blank[0])
    labels = label_array([typed[row] for row in kept])
    if _are_amounts(labels):
        raise SigmaspecError(
            f"the column '{names[0]}' holds amounts, and not classes; use 'sigmaspec fit auto'"
        )
    columns = {name: [column[row] for row in kept] for name, column in columns.items()}
    return inputs.grouped(Dataset(spectra.take(kept), properties=names, labels=labels), columns)


def _with_columns(
    inputs: "Inputs", spectra: Spectra, options: dict[str, Any]
) -> tuple[Spectra, dict[str, Any], list[str]]:
    """Return the matched spectra, their columns, and the headings that may be of their classes."""

    def besides(headings: Iterable[str], taken: Iterable[str]) -> list[str]:
        return [name for name in headings if not same_name(name, *taken)]

    others = [name for name in (inputs.replicates, inputs.batches) if name]
    if inputs.reference is None:
        return spectra, spectra.labels, inputs.properties or besides(spectra.labels, others)
    elsewhere = ["sample", *spectra.labels]
    if not (names := inputs.properties):
        table = read_labels(inputs.reference, besides(others, elsewhere), **options)
        names = besides(table.labels, others) or besides(table.properties, others)
    table = read_labels(inputs.reference, besides(names + others, elsewhere), **options)
    kept, rows = match_or_warn(spectra, table, inputs.skip_unmatched)
    spectra = spectra.take(kept)
    return spectra, label_columns(spectra, table, rows), names


def _are_amounts(labels: Array) -> bool:
    """Say whether labels are numbers of which most are different, and so no grades or codes."""
    return not holds_text(labels) and len(set(labels)) > len(labels) / 2


def validate_classes(recipe: Recipe, data: Dataset, scheme: Any, folds: int, jobs: int) -> None:
    """Write a classifier's figures for each class, and then for all of them."""
    assert data.labels is not None
    calibration, labels, names = recipe.prepared(data), data.labels, list(spellings(data.labels))
    if data.groups is None and scheme not in ("grouped", "leave-one-sample-out"):
        data = _with_found_replicates(data, calibration)
    estimator: Any = calibration.estimator
    with progress_bar("Validating") as progress:
        values, outliers, _ = held_out_classes(
            estimator, calibration.prepared(), names, split(data, scheme, folds), jobs, progress
        )
    confusion, rows = Confusion.of(labels, names, values), []
    for code, name in enumerate([*names, None]):
        own = (confusion.codes == code) | (name is None)
        count, accuracy, loss = confusion.figures(own)
        share = float(outliers[own].sum() / count) if count else None
        rows.append([name, count, accuracy, loss, share])
    write_csv(sys.stdout, ["class", "spectra", "accuracy", "log_loss", "outliers"], rows)
    if left_out := int((~confusion.validated).sum()):
        message = "warning: the figures leave out %d spectra, rejected or alone in their class"
        log.warning(message, left_out)


def _with_found_replicates(data: Dataset, calibration: Calibration) -> Dataset:
    """Group the replicates that the classifier finds, so that they are held out together."""
    groups = getattr(clone(calibration.estimator).calibrate(calibration.prepared()), "groups_", ())
    if repeats := len(groups) - len(set(groups)):
        message = "replicates: none were named, but %d spectra may repeat others, and go with them"
        log.info(message, repeats)
        return replace(data, groups=np.asarray(groups))
    return data
