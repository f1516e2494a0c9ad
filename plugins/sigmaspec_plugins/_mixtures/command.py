"""``sigmaspec curves``."""

import sys
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option


def curves(
    model_path: Annotated[Path, Argument(metavar="MODEL", help="A model from 'fit mcr'.")],
    show: Annotated[
        Literal["profiles", "spectra"],
        Option(help="profiles has a column for each species, and spectra a row."),
    ] = "profiles",
    bands: Annotated[
        bool, Option("--bands", help="Add NAME_low and NAME_high: the solutions that fit as well.")
    ] = False,
) -> None:
    """Print the profiles or the spectra of a curve resolution, as CSV."""
    import numpy as np

    from sigmaspec import SigmaspecError, load_model, write_csv

    from .mcr import MCR

    calibration = load_model(model_path).calibration
    mcr, run = calibration.estimator, calibration.prepared().spectra
    if not isinstance(mcr, MCR):
        raise SigmaspecError(f"{model_path} holds no resolved curves; make it with 'fit mcr'")
    suffixes = ("", "_low", "_high") if bands else ("",)
    names = [name + suffix for name in mcr.species_ for suffix in suffixes]
    if show == "spectra":
        stack = np.array([mcr.components_, *mcr.spectrum_bands_])
    else:
        stack = np.array([mcr.profiles_, *mcr.profile_bands_]).mT
    table = stack[: len(suffixes)].swapaxes(0, 1).reshape(len(names), -1)
    if show == "spectra":
        columns, labels = run.channels or run.axis.tolist(), names
    else:
        # A model saved from bare arrays doesn't name its rows.
        labels = run.samples or [str(row + 1) for row in range(table.shape[1])]
        columns, table = names, table.T
    rows = ([label, *values] for label, values in zip(labels, table.tolist(), strict=True))
    write_csv(sys.stdout, ["sample", *columns], rows)
    if not bands:
        note = "note: other solutions may fit as well; --bands gives their range"
        print(note, file=sys.stderr)
