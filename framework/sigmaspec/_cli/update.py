"""``sigmaspec update``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from .._exceptions import SigmaspecError
from .._io.file_output import check_output
from .._registry.loading import log
from . import options
from .tables import print_table

if TYPE_CHECKING:
    from .._data.dataset import Dataset
    from .._data.spectra import References, Spectra
    from .._model.model import Model

_PANEL = "With --database"


def _selection(text: str, metavar: str) -> Any:
    return Option(metavar=metavar, help=text, rich_help_panel=_PANEL)


def update(
    model_path: options.ModelPath,
    output: options.Output,
    path: Annotated[
        Path | None, Argument(metavar="SPECTRA", help="The new spectra, oldest first.")
    ] = None,
    reference: options.Reference = None,
    instrument: Annotated[
        str | None,
        Option(
            help="The one that measured them; by default the calibrated one, or a database's all."
        ),
    ] = None,
    database: Annotated[
        Path | None, Option(help="A monitor's database, into which 'lab' has imported values.")
    ] = None,
    sd: options.Sd = None,
    batches: options.Batches = None,
    skip_unmatched: options.SkipUnmatched = False,
    read: options.Read = None,
    product: Annotated[str | None, _selection("The product that the model is for.", "NAME")] = None,
    since: Annotated[str | None, _selection("Only samples from then on.", "TIME")] = None,
    until: Annotated[str | None, _selection("Only samples before then.", "TIME")] = None,
    delay: Annotated[str | None, _selection("In place of that given to 'lab'.", "DURATION")] = None,
    window: Annotated[
        str | None, _selection("In place of that given to 'lab'.", "DURATION")
    ] = None,
) -> None:
    """Learn from new spectra with laboratory values, and write the result as a new model."""
    from .._model.model_file import load_model, save_model
    from .._registry.settings import parse_settings
    from .._updating.update import check_updatable, update_model

    given = {"product": product, "since": since, "until": until, "delay": delay, "window": window}
    given = {key: value for key, value in given.items() if value is not None}
    if (path is None) == (database is None):
        raise SigmaspecError("give either a file of spectra with --reference, or --database")
    if database and (reference or sd or read):
        raise SigmaspecError("--database takes no files; import the values with 'sigmaspec lab'")
    if database and batches:
        raise SigmaspecError("--database takes each sample's batch from there; leave out --batches")
    if path and given:
        raise SigmaspecError(f"--{next(iter(given))} selects from a database; pass --database")
    check_output(output, model_path, path, reference, sd, database)

    check_updatable(model := load_model(model_path))
    if database is not None:
        model = update_model(model, _from_database(model, database, instrument, given))
    elif path is None or reference is None:
        raise SigmaspecError("an update needs laboratory values; pass --reference")
    else:
        data = _from_files(
            model, path, sd, reference, skip_unmatched, batches, parse_settings(read)
        )
        model = update_model(model, data, instrument)
    save_model(model, output)
    for label, text in model.lineage[-1].summary().items():
        print(f"{label}: {text}")
    print()
    print_table(*model.lineage[-1].table(model.properties))
    log.info("wrote %s; to serve it, move it over the served file", output)


def _from_files(
    model: "Model",
    path: Path,
    sd: Path | None,
    reference: Path,
    skip: bool,
    batches: str | None,
    read: dict[str, Any],
) -> "Dataset":
    from .._io.reading import read_spectra, shared_read_options
    from .labels import read_laboratory

    with shared_read_options():
        spectra = read_spectra(path, sd, **read)
        table = read_laboratory(reference, read, model.properties, batches)
    return _matched(model.calibration.estimator.arrange(spectra), table, skip, batches)


def _from_database(
    model: "Model", path: Path, instrument: str | None, selection: dict[str, Any]
) -> "dict[str, Dataset]":
    from .._io.reading import read_references, read_spectra

    table = read_references(path, **selection)
    if not {"instrument", "profile"} <= table.labels.keys():
        raise SigmaspecError(f"{path} isn't a monitor's database; give spectra without --database")
    served = dict(zip(table.labels["instrument"], table.labels["profile"], strict=True))
    chosen = {
        name: profile
        for name, profile in served.items()
        if profile in model.instruments and instrument in (None, name)
    }
    if not chosen:
        raise SigmaspecError(
            f"{path} has laboratory values for {', '.join(served)}, but none for "
            f"{instrument or ', '.join(model.instruments)} under this model; check both files"
        )
    if instrument is None and (others := served.keys() - chosen):
        log.warning("warning: the model doesn't know %s; left out", ", ".join(sorted(others)))
    for profile in chosen.values():
        if len(names := [name for name in chosen if chosen[name] == profile]) > 1:
            raise SigmaspecError(
                f"{' and '.join(names)} are both served as '{profile}', and can't share a "
                "correction; choose one with --instrument"
            )
    batches = "batch" if "batch" in table.labels else None
    return {
        profile: _matched(read_spectra(path, instrument=name, **selection), table, False, batches)
        for name, profile in chosen.items()
    }


def _matched(spectra: "Spectra", table: "References", skip: bool, batches: str | None) -> "Dataset":
    from .._data.dataset import Dataset
    from .._data.matching import match_or_warn
    from .labels import label_columns, other_properties, read_batches

    kept, rows = match_or_warn(spectra, table, skip)
    spectra, names = spectra.take(kept), other_properties(table, batches)
    values = table.values[rows][:, [table.properties.index(name) for name in names]]
    labels = read_batches(batches, spectra, label_columns(spectra, table, rows))
    units = {name: unit for name, unit in table.units.items() if name in names}
    return Dataset(spectra, values, names, batches=labels, units=units)
