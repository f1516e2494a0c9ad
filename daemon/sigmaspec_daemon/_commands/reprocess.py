"""``sigmaspec reprocess``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from . import options


def reprocess(
    path: options.DatabasePath,
    model: Annotated[Path, Argument(help="The model to try.")],
    instruments: options.Instruments = None,
    products: options.Products = None,
    since: options.Since = None,
    until: options.Until = None,
    statuses: options.Statuses = None,
    profile: Annotated[
        str | None, Option(help="Use this instrument's calibration for all that are chosen.")
    ] = None,
    resample: Annotated[
        bool, Option("--resample", help="Interpolate onto the model's axis.")
    ] = False,
    output: options.Output = options.Format.csv,
) -> None:
    """Run stored measurements through a model, and print the new results beside the old."""
    from sigmaspec import load_model

    from .._config import InstrumentConfig
    from .._history.reprocessing import Reprocessing
    from .._history.selection import Selection
    from .._history.tables import print_table
    from .._schema import opened

    selection = Selection.parse(instruments, since, until, statuses, products)
    config = InstrumentConfig(
        model=str(model), profile=profile, resample=resample, drift_baseline=0
    )
    with opened(path) as db:
        selection.check([db])
        work = Reprocessing(load_model(model), config)
        print_table(work.table(db, selection), output == "json")
        work.summarise()
