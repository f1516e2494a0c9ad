"""Turns the files and settings of a command into a method and its data."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from .._data.dataset import Dataset
from .._data.matching import check_leakage, match_or_warn, match_samples
from .._data.properties import split_unit
from .._data.spectra import References
from .._exceptions import SigmaspecError
from .._interfaces.estimator import Estimator
from .._io.reading import read_references, read_spectra, shared_read_options
from .._methods.classifier import Classifier
from .._registry.settings import make_plugin, parse_settings
from .._validation.recipe import Recipe
from .classes import labelled_dataset
from .labels import (
    label_columns,
    other_properties,
    read_batches,
    read_laboratory,
    read_replicates,
    same_name,
)


@dataclass(frozen=True)
class Inputs:
    """The options that ``fit`` and ``validate`` share."""

    method: str
    spectra: Path
    reference: Path | None
    reference_sd: Path | None
    properties: list[str] | None
    sd: Path | None
    replicates: str | None
    error_model: str | None
    preprocess: list[str] | None
    settings: list[str] | None
    read: list[str] | None
    skip_unmatched: bool
    batches: str | None

    def recipe(self, **parameters: Any) -> Recipe:
        """Make the method and all before it. ``parameters`` that aren't None are the method's."""
        given = {key: value for key, value in parameters.items() if value is not None}
        estimator = make_plugin("estimators", self.method, parse_settings(self.settings) | given)
        steps = [make_plugin("preprocessors", spec) for spec in self.preprocess or ()]
        spec = self.error_model or ("replicates" if self.replicates and not self.sd else None)
        error_model = make_plugin("error_models", spec) if spec else None
        return Recipe(estimator, error_model, steps)

    @shared_read_options()
    def dataset(self, estimator: Estimator) -> Dataset:
        options = parse_settings(self.read)
        spectra = estimator.arrange(read_spectra(self.spectra, self.sd, **options))
        if isinstance(estimator, Classifier):
            return labelled_dataset(self, spectra, options)
        if self.reference is None:
            if estimator.needs_references:
                raise SigmaspecError(f"'{self.method}' needs reference values; pass --reference")
            return self.grouped(Dataset(spectra), spectra.labels)

        table = read_laboratory(
            self.reference, options, self.properties, self.replicates, self.batches
        )
        kept, rows = match_or_warn(spectra, table, self.skip_unmatched)
        spectra = spectra.take(kept)
        names = other_properties(table, self.replicates, self.batches)
        if estimator.needs_references:
            _refuse_text(table, self.properties or names)
        columns = _columns(table, self.properties or names)
        references = table.values[rows][:, columns]
        headings = [table.properties[column] for column in columns]
        properties = list(map(_called, self.properties or names, headings))
        stated = zip(properties, headings, strict=True)
        units = {name: table.units[heading] for name, heading in stated if heading in table.units}
        _check_names(table, properties)
        reference_sd = None
        if self.reference_sd is not None:
            errors = read_references(self.reference_sd, **options)
            one_for_all = len(errors.samples) == 1
            place = [0] * len(kept) if one_for_all else match_samples(spectra, errors)[1]
            reference_sd = errors.values[place][:, _columns(errors, properties, units)]
        check_leakage(spectra, references, properties)
        data = Dataset(spectra, references, properties, reference_sd, units=units)
        return self.grouped(data, label_columns(spectra, table, rows))

    def grouped(self, data: Dataset, columns: dict[str, Any]) -> Dataset:
        """Return the data with the replicates and the batches that these columns name."""
        groups = read_replicates(self.replicates, data.spectra, columns)
        batches = read_batches(self.batches, data.spectra, columns)
        return replace(data, groups=groups, batches=batches)


def _refuse_text(table: References, names: list[str]) -> None:
    """Point a regression that is given only text, or is asked for a column of it, to `identify`."""
    absent = [name for name, at in zip(names, table.columns(names), strict=True) if at is None]
    text = [each for each in table.labels if not names or same_name(each, *absent)]
    if text:
        numeric = f"; or choose from: {', '.join(table.properties)}" * bool(table.properties)
        raise SigmaspecError(
            f"{table.source} has no numeric column '{text[0]}': it holds text. To tell classes "
            f"apart, use 'sigmaspec fit identify' with --property '{text[0]}'{numeric}"
        )


def _check_names(table: References, names: list[str]) -> None:
    taken = {"t2", "q", "missing", "status", *(f"{name}_sd" for name in names)}
    if clashes := taken.intersection(names):
        raise SigmaspecError(
            f"{table.source}: the column '{min(clashes)}' would clash with one that 'predict' "
            "adds; rename it, or choose the others with --property (standard deviations go in "
            "--reference-sd)"
        )


def _called(wanted: str, heading: str) -> str:
    """Name a property by its heading, less the unit if it was asked for without that."""
    return heading if same_name(wanted, heading) else split_unit(heading)[0]


def _columns(table: References, names: list[str], units: dict[str, str] | None = None) -> list[int]:
    if None in (found := table.columns(names, units)):
        raise SigmaspecError(
            f"{table.source} has no numeric column '{names[found.index(None)]}'; "
            f"choose from: {', '.join(table.properties)}"
        )
    return [column for column in found if column is not None]
