"""Draws the analytes' resolved profiles."""

from dataclasses import replace
from typing import TYPE_CHECKING

from sigmaspec import Array, Dataset

from .crop import row_axis

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def profile_plots(data: Dataset, rows: Array, columns: Array) -> "dict[str, Figure]":
    """Draw the analytes' profiles, (I, R) and (J, R), along the two axes."""
    from .._plots import curves

    spectra = data.spectra
    down = replace(spectra, axis=row_axis(spectra), unit="row axis")
    across = replace(spectra, unit=spectra.unit or "column axis")
    return {
        "Resolved row profiles": curves(down, dict(zip(data.properties, rows.T, strict=True))),
        "Resolved column profiles": curves(
            across, dict(zip(data.properties, columns.T, strict=True))
        ),
    }
