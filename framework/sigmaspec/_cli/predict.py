"""``sigmaspec predict``."""

import sys
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from .._exceptions import SigmaspecError
from .._io.csv_output import write_csv
from .._io.file_output import check_output
from .._registry.loading import log
from . import options

if TYPE_CHECKING:
    from .._arrays import Array
    from .._data.evaluation import Evaluation
    from .._data.spectra import Spectra

_DETAILS = ["t2_limit", "q_limit", "flags", "faults", "worst_channels", "reason"]


def predict(
    model_path: options.ModelPath,
    spectra_path: options.SpectraPath,
    instrument: Annotated[
        str | None, Option(help="The instrument that measured them; the calibrated one if unset.")
    ] = None,
    sd: options.Sd = None,
    details: Annotated[
        bool, Option("--details", help=f"Add the columns {', '.join(_DETAILS)}.")
    ] = False,
    imputed: Annotated[
        Path | None, Option(help="Write each imputed channel and its uncertainty to this file.")
    ] = None,
    resample: options.Resample = False,
    read: options.Read = None,
) -> None:
    """Predict with error bars and outlier statistics, as CSV."""
    import numpy as np

    from .._data.properties import describe_units
    from .._io.reading import read_spectra
    from .._model.model_file import load_model
    from .._registry.settings import parse_settings

    check_output(imputed, model_path, spectra_path, sd)
    model = load_model(model_path)
    spectra = read_spectra(spectra_path, sd, **parse_settings(read))
    spectra = model.conform(spectra, instrument, resample)
    result = model.evaluate(spectra.values, spectra.sd, instrument)
    if imputed:
        _write_imputed(imputed, spectra, result)

    names, cells = _classes(result) if model.classes else _amounts(result, model.properties)
    distances = np.c_[result.t2, result.q].tolist()
    weak = _weak_values(result, model.properties)
    # If an `ok` row has a value that is too uncertain to use, the flags are shown unasked.
    extra = _DETAILS if details else ["flags"] if weak else []
    rows = [
        [sample, *cells[row], *distances[row], int(result.missing[row]), status]
        + (_details(result, row, spectra.axis, extra) if extra else [])
        for row, (sample, status) in enumerate(zip(spectra.samples, result.status, strict=True))
    ]
    write_csv(sys.stdout, ["sample", *names, "t2", "q", "missing", "status", *extra], rows)
    for name, count in weak.items():
        log.warning(
            "warning: %s is too uncertain to use in %d samples that are otherwise ok; see the "
            "column 'flags'",
            name,
            count,
        )
    if model.units:
        log.info("units: %s", describe_units(model.units))
    for row, reason in sorted(result.rejected.items()):
        log.warning("warning: sample '%s' is rejected: %s", spectra.samples[row], reason)
    if not details and (remarked := len(result.flags.keys() | result.faults.keys())):
        log.warning("note: %d samples have flags or faulty channels; see --details", remarked)


def _amounts(result: "Evaluation", properties: list[str]) -> tuple[list[str], list[list[object]]]:
    """Return the headings and the cells of each property and its standard deviation."""
    import numpy as np

    names = [name + suffix for name in properties for suffix in ("", "_sd")]
    pairs = np.stack([result.values, result.sd], axis=2).reshape(len(result.sd), len(names))
    return names, pairs.tolist()


def _classes(result: "Evaluation") -> tuple[list[str], list[list[object]]]:
    """Return the headings and the cells of each measurement's identity."""
    names = ["class", "probability", "runner_up", "verdict"]
    return names, [list(each or [None] * len(names)) for each in result.identities]


def _weak_values(result: "Evaluation", properties: list[str]) -> dict[str, int]:
    """Count the ``ok`` rows in which a property is too uncertain, for those that have any."""
    status = result.status
    flags = Counter(f for row, own in result.flags.items() if status[row] == "ok" for f in own)
    return {name: count for name in properties if (count := flags[f"too-uncertain:{name}"])}


def _details(result: "Evaluation", row: int, axis: "Array", columns: list[str]) -> list[object]:
    faults = [f"{kind}@{axis[j]:g}" for j, kind in result.faults.get(row, {}).items()]
    cells = [
        float(result.t2_limit[row]),
        float(result.q_limit[row]),
        " ".join(result.flags.get(row, [])),
        " ".join(faults),
        " ".join(f"{axis[j]:g}" for j in result.worst_channels(row)),
        result.rejected.get(row),
    ]
    return [cells[_DETAILS.index(column)] for column in columns]


def _write_imputed(path: Path, spectra: "Spectra", result: "Evaluation") -> None:
    import numpy as np

    if spectra.values.ndim != 2:
        raise SigmaspecError("--imputed lists channels of spectra, not cells of matrices")
    rows = []
    if result.imputed is not None and result.imputed_sd is not None:
        for row, j in np.argwhere(result.imputed_sd > 0):
            numbers = spectra.axis[j], result.imputed[row, j], result.imputed_sd[row, j]
            rows.append([spectra.samples[row], *map(float, numbers)])
    with path.open("w", encoding="utf-8", newline="") as file:
        write_csv(file, ["sample", "axis", "value", "sd"], rows)
