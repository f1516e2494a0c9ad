"""Finds the columns that label the samples, such as their replicates and their batches."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._arrays import Array
from .._data.batches import batch_names
from .._data.matching import sample_key
from .._data.spectra import References, Spectra
from .._exceptions import SigmaspecError
from .._io.reading import read_labels, read_references


def same_name(name: str, *others: str | None) -> bool:
    """Say whether a heading is one of the ``others``, in any case or spacing."""
    return any(other is not None and sample_key(name) == sample_key(other) for other in others)


def read_laboratory(
    path: Path, options: dict[str, Any], wanted: list[str] | None, *labels: str | None
) -> References:
    """Read the references. A numeric column that ``labels`` names is also kept as it was typed.

    As numbers, the lots 1.1 and 1.10 would be equal, and so might two long serial numbers.
    """
    try:
        table = read_references(path, **options)
    except SigmaspecError:
        if not wanted or "properties" in options:
            raise
        # Text among the numbers, such as <0.1, matters only in the properties that are wanted.
        table = read_references(path, **(options := options | {"properties": wanted}))
    numeric = [heading for heading in table.properties if same_name(heading, *labels)]
    if not numeric or (typed := read_labels(path, numeric, **options)).samples != table.samples:
        return table
    texts = {}
    for heading in typed.labels.keys() & numeric:
        # Programs write whole numbers with or without ".0".
        cells = [cell.removesuffix(".0") for cell in typed.labels[heading]]
        blank = np.isnan(table.values[:, table.properties.index(heading)])
        texts[heading] = np.where(blank, "", cells).tolist()
    return replace(table, labels=table.labels | texts)


def label_columns(spectra: Spectra, table: References, rows: Any) -> dict[str, Any]:
    """Return every column of both files by its heading, given each spectrum's row of ``table``."""
    text = {name: [column[row] for row in rows] for name, column in table.labels.items()}
    return spectra.labels | dict(zip(table.properties, table.values[rows].T, strict=True)) | text


def other_properties(table: References, *labels: str | None) -> list[str]:
    """Return the numeric columns, less those that an option such as ``--batches`` names."""
    return [name for name in table.properties if not same_name(name, *labels)]


def named_column(name: str, spectra: Spectra, columns: dict[str, Any]) -> Any:
    """Return one of the ``columns``, or the samples' names for "sample"."""
    columns = {"sample": spectra.samples} | columns
    for heading, column in columns.items():
        if same_name(heading, name):
            return column
    raise SigmaspecError(
        f"neither the spectra nor the references have a column '{name}'; "
        f"choose from: {', '.join(columns)}"
    )


def read_replicates(name: str | None, spectra: Spectra, columns: dict[str, Any]) -> Array | None:
    """Number the replicates: by the column that ``--replicates`` names, or by shared names."""
    if name is None or same_name("sample", name):
        names, groups = np.unique(spectra.samples, return_inverse=True)
        return groups if len(names) < len(groups) else None
    # A sample with no label is a replicate of nothing.
    keys = _keys(named_column(name, spectra, columns))
    return np.unique([key or f" {row}" for row, key in enumerate(keys)], return_inverse=True)[1]


def read_batches(name: str | None, spectra: Spectra, columns: dict[str, Any]) -> Array | None:
    """Return the batch of each spectrum, from the column that ``--batches`` names."""
    if name is None:
        return None
    keys = _keys(column := named_column(name, spectra, columns))
    if blank := [each for each, key in zip(spectra.samples, keys, strict=True) if not key]:
        more = f" (and {len(blank) - 1} more)" * (len(blank) > 1)
        raise SigmaspecError(
            f"the column '{name}' is blank for sample '{blank[0]}'{more}; give each sample a batch"
        )
    # Each batch is named as its first row spells it.
    _, first, batch = np.unique(keys, return_index=True, return_inverse=True)
    return batch_names(column)[first][batch]


def _keys(column: Any) -> list[str]:
    """Return labels without their case and spacing. A missing one is empty."""
    return ["" if (key := sample_key(str(label))) == "nan" else key for label in column]
