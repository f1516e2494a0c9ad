"""Writes what a user would bring, and calibrates on it."""

import tempfile
from pathlib import Path

import numpy as np

from sigmaspec import (
    Array,
    Dataset,
    SigmaspecError,
    add_instrument,
    fit_model,
    make_plugin,
    read_references,
    read_spectra,
    save_model,
    select_standards,
    write_csv,
)

from .simulation import AXIS, CONTAMINANT, DEAD_DETECTOR, FLEET, PROPERTIES, draw_contents

CALIBRATION, STANDARDS, NEW = 60, 10, 6
TROUBLE = {"lot204": DEAD_DETECTOR, "lot303": CONTAMINANT}
_LABORATORY_SD = 0.005


def make_folder(folder: Path | None) -> Path:
    """Return an empty folder."""
    folder = folder or Path(tempfile.mkdtemp(prefix="sigmaspec-demo-"))
    folder.mkdir(parents=True, exist_ok=True)
    if any(folder.iterdir()):
        raise SigmaspecError(f"{folder} has files in it; name a new folder, or leave out --folder")
    return folder.resolve()


def write_measurements(folder: Path) -> dict[str, Array]:
    """Write the spectra and the laboratory's values. Return the truth, by sample."""
    rng = np.random.default_rng(1)
    contents = draw_contents(rng, CALIBRATION, reach=2)
    samples = [f"cal{row + 1:02}" for row in range(CALIBRATION)]
    truth = dict(zip(samples, contents, strict=True))
    X = FLEET["nir1"].measure(rng, contents)
    write_table(folder / "nir1.csv", AXIS.tolist(), samples, X)

    chosen = select_standards(X, STANDARDS)
    for line, (name, instrument) in enumerate(FLEET.items(), 1):
        X = instrument.measure(rng, contents[chosen])
        write_table(
            folder / f"standards_{name}.csv", AXIS.tolist(), [samples[k] for k in chosen], X
        )
        new = {f"lot{line}{k + 1:02}": y for k, y in enumerate(draw_contents(rng, NEW, reach=1.2))}
        spectra = [instrument.measure(rng, y[None], TROUBLE.get(lot)) for lot, y in new.items()]
        write_table(folder / f"new_{name}.csv", AXIS.tolist(), list(new), np.vstack(spectra))
        truth |= new
    laboratory = assay(rng, np.array(list(truth.values())))
    write_table(folder / "lab.csv", PROPERTIES, list(truth), laboratory)
    return truth


def assay(rng: np.random.Generator, contents: Array) -> Array:
    """Return what the laboratory would report."""
    return rng.normal(contents, _LABORATORY_SD).round(3)


def calibrate(folder: Path) -> None:
    """Do what ``sigmaspec fit auto`` and ``sigmaspec transfer`` do."""
    spectra, table = read_spectra(folder / "nir1.csv"), read_references(folder / "lab.csv")
    data = Dataset(spectra, table.values[:CALIBRATION], table.properties)
    model = fit_model(make_plugin("estimators", "auto"), data, "nir1")
    save_model(model, folder / "nir1.model")
    primary, *others = (read_spectra(folder / f"standards_{name}.csv") for name in FLEET)
    for name, secondary in zip(list(FLEET)[1:], others, strict=True):
        model = add_instrument(model, name, primary, secondary)
    save_model(model, folder / "fleet.model")


def write_configuration(path: Path, tables: str) -> None:
    """Write a monitor's configuration for the fleet, with further ``tables``."""
    instruments = (
        f'[instruments.{name}]\nmodel = "fleet.model"\n'
        "specifications.water = { low = 9.5, high = 12.5 }\n"
        for name in FLEET
    )
    path.write_text("\n".join(['database = "results.db"\n', tables, *instruments]), "utf-8")


def write_table(
    path: Path, headings: list[str] | list[float], samples: list[str], X: Array
) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        rows = ([sample, *row] for sample, row in zip(samples, X.tolist(), strict=True))
        write_csv(file, ["sample", *headings], rows)
