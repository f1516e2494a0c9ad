"""``sigmaspec convert``."""

import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

from typer import Option

from .._io.csv_output import write_csv
from .._registry.loading import log
from . import options

if TYPE_CHECKING:
    from .._data.spectra import Spectra


def convert(
    path: options.SpectraPath,
    labels: Annotated[
        bool, Option("--labels", help="Keep the text columns, after the sample's name.")
    ] = False,
    read: options.Read = None,
) -> None:
    """Print any readable file as the plain table, and say how it was understood."""
    from .._io.reading import read_spectra
    from .._registry.settings import parse_settings

    spectra = read_spectra(path, **parse_settings(read))
    kept = spectra.labels if labels else {}
    channels = spectra.channels or map(_short, spectra.axis.tolist())
    header = ["sample", *kept, *(["row_axis"] if spectra.values.ndim == 3 else []), *channels]
    write_csv(sys.stdout, header, _rows(spectra, kept))
    log.info("read %s", spectra.describe())


def _rows(spectra: "Spectra", labels: dict[str, list[str]]) -> Iterator[list[object]]:
    """Yield a line for each spectrum, or for each row of each matrix."""
    for i, (sample, values) in enumerate(zip(spectra.samples, spectra.values, strict=True)):
        front = [sample, *(column[i] for column in labels.values())]
        if values.ndim == 1:
            yield [*front, *values.tolist()]
            continue
        places = range(len(values)) if spectra.row_axis is None else spectra.row_axis.tolist()
        for place, row in zip(places, values.tolist(), strict=True):
            yield [*front, _short(float(place)), *row]


def _short(value: float) -> float | int:
    return int(value) if value.is_integer() and abs(value) < 1e15 else value
