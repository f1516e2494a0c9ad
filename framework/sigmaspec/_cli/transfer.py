"""``sigmaspec standards``, ``transfer`` and ``fleet``."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from .._exceptions import SigmaspecError
from .._io.csv_output import write_csv
from .._io.file_output import check_output
from .._registry.loading import log
from . import options
from .tables import print_table

if TYPE_CHECKING:
    from .._model.model import Model


def standards(
    path: Annotated[
        Path, Argument(metavar="SPECTRA", help="The calibrated instrument's spectra, or a model.")
    ],
    count: Annotated[int, Option("--count", "-n", help="How many samples to choose.")] = 10,
    method: Annotated[str, Option(help="kennard-stone or leverage.")] = "kennard-stone",
    read: options.Read = None,
) -> None:
    """Choose the samples to measure on every instrument, the most telling first, as CSV."""
    from .._io.reading import read_spectra
    from .._model.model_file import load_model
    from .._model.standards import select_standards
    from .._registry.settings import parse_settings

    if _is_model(path):
        spectra = load_model(path).calibration.prepared().spectra
    else:
        spectra = read_spectra(path, **parse_settings(read))
    rows = select_standards(spectra.values, count, method)
    write_csv(sys.stdout, ["sample"], [[spectra.samples[row]] for row in rows])


def _is_model(path: Path) -> bool:
    import zipfile

    return zipfile.is_zipfile(path) and zipfile.Path(path, "manifest.json").exists()


def transfer(
    model_path: options.ModelPath,
    instrument: Annotated[str, Option(help="The name of the instrument to add.")],
    secondary: Annotated[Path, Option(help="The standards, as that instrument measured them.")],
    output: options.Output,
    primary: Annotated[
        Path | None,
        Option(help="The standards on the calibrated instrument; its calibration set if unset."),
    ] = None,
    method: Annotated[
        str, Option(metavar="NAME:KEY=VALUE,...", help="A transfer that 'sigmaspec plugins' lists.")
    ] = "auto",
    unpaired: Annotated[
        bool,
        Option("--unpaired", help="The spectra are routine ones, and not of the same samples."),
    ] = False,
    reference: options.Reference = None,
    primary_sd: options.Sd = None,
    secondary_sd: options.Sd = None,
    replace: Annotated[
        bool, Option("--replace", help="Transfer again to an instrument that the model has.")
    ] = False,
    skip_unmatched: options.SkipUnmatched = False,
    read: options.Read = None,
) -> None:
    """Add an instrument to a model, from standards that both have measured or routine spectra."""
    from .._io.reading import read_references, read_spectra, shared_read_options
    from .._model.fleet import add_instrument, candidate_table
    from .._model.model_file import load_model, save_model
    from .._registry.settings import parse_settings

    if unpaired and method not in ("auto", "unpaired"):
        raise SigmaspecError("--unpaired is a method of its own; leave out --method")
    if primary_sd and not primary:
        raise SigmaspecError("--primary-sd describes the file of --primary; pass that too")
    check_output(output, primary, secondary, reference, primary_sd, secondary_sd)
    model, settings = load_model(model_path), parse_settings(read)
    with shared_read_options():
        first = read_spectra(primary, primary_sd, **settings) if primary else None
        second = read_spectra(secondary, secondary_sd, **settings)
        table = read_references(reference, **settings) if reference else None
    model = add_instrument(
        model, instrument, first, second, "unpaired" if unpaired else method,
        references=table, replace=replace, skip_unmatched=skip_unmatched,
    )  # fmt: skip
    save_model(model, output)
    for label, text in _summary(model, instrument):
        print(f"{label}: {text}")
    header, rows = candidate_table(model, instrument)
    if rows:
        print("\nHeld-out error of each candidate, best first:")
        print_table(header, [[f"tried {label}", *rest] for label, *rest in rows])
    log.info("wrote %s, for instruments %s", output, ", ".join(model.instruments))


def _summary(model: "Model", instrument: str) -> list[tuple[str, str]]:
    from .._arrays import root_mean_square
    from .._model.fleet import standards_alike, unpredictable

    profile = model.profiles[instrument]
    lines = [("method", profile.method), ("standards", str(len(profile.after)))]
    lines += profile.transfer.summary().items()
    if model.classes:
        return [*lines, ("classes", standards_alike(model, instrument))]
    before = root_mean_square(profile.before - profile.primary)
    for name, expected, after, untransferred in zip(
        model.properties, profile.expected_error, profile.transfer_error, before, strict=True
    ):
        text = f"expected error {expected:.3g}"
        text += f"; differs from {model.instrument} by {after:.3g}" * bool(after >= 0)
        lines.append((name, text + f" ({untransferred:.3g} before)" * bool(untransferred >= 0)))
    if useless := unpredictable(model, instrument):
        lines.append(("can't predict", ", ".join(useless)))
    return lines


def fleet(model_path: options.ModelPath) -> None:
    """List a model's instruments with their method, standards and what to expect, as CSV."""
    from .._model.fleet import expected_error
    from .._model.model_file import load_model

    model = load_model(model_path)
    rows: list[list[object]]
    if model.classes:
        # A classifier that was saved alone keeps no labels to validate.
        labelled = model.calibration.data.labels is not None
        accuracy = model.calibration._confusion.figures()[1] if labelled else None
        rows = [[model.instrument, "primary", None, accuracy]]
        for instrument, profile in model.profiles.items():
            accuracy = getattr(profile.transfer, "accuracy_", None)
            rows.append([instrument, profile.method, len(profile.after), accuracy])
        write_csv(sys.stdout, ["instrument", "method", "standards", "expected_accuracy"], rows)
        return
    own = expected_error(model, model.instrument)
    rows = [
        [model.instrument, "primary", None, name, error, None]
        for name, error in zip(model.properties, own.tolist(), strict=True)
    ]
    for instrument, profile in model.profiles.items():
        errors = profile.expected_error.tolist(), profile.transfer_error.tolist()
        for row in zip(model.properties, *errors, strict=True):
            rows.append([instrument, profile.method, len(profile.after), *row])
    header = ["instrument", "method", "standards", "property", "expected_error", "transfer_error"]
    write_csv(sys.stdout, header, rows)
