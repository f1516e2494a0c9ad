"""``sigmaspec fit``."""

from typing import Annotated

from typer import Option

from .._exceptions import SigmaspecError
from .._files import check_output
from .._registry import log
from . import options


def fit(
    method: options.Method,
    spectra: options.SpectraPath,
    output: options.Output,
    reference: options.Reference = None,
    components: Annotated[
        str | None, Option(help="The rank, or 'auto' to choose it by cross-validation.")
    ] = None,
    instrument: Annotated[str, Option(help="The instrument that measured them.")] = "primary",
    offsets: options.Offsets = None,
    confidence: Annotated[
        float | None, Option(help="Of the outlier limits; 0.99 if unset.")
    ] = None,
    sd: options.Sd = None,
    replicates: options.Replicates = None,
    error_model: options.ErrorModelSpec = None,
    reference_sd: options.ReferenceSd = None,
    properties: options.Properties = None,
    preprocess: options.Preprocess = None,
    settings: options.Settings = None,
    read: options.Read = None,
    skip_unmatched: options.SkipUnmatched = False,
    jobs: options.Jobs = 1,
) -> None:
    """Calibrate a method, and write a model file."""
    from .._model import Model
    from .._model_file import save_model
    from .._validation import candidate_ranks, cross_validate
    from .inputs import Inputs, progress_bar

    if components not in (None, "auto") and not components.isdecimal():
        raise SigmaspecError(f"--components is '{components}'; give a whole number, or auto")
    check_output(output, spectra, reference, sd, reference_sd)
    inputs = Inputs(
        method, spectra, reference, reference_sd, properties, sd, replicates, error_model,
        preprocess, settings, read, skip_unmatched,
    )  # fmt: skip
    rank = int(components) if components and components != "auto" else None
    parameters = {"offsets": offsets, "confidence": confidence}
    calibration = inputs.calibration(n_components=rank, **parameters)
    if components == "auto":
        data = calibration.prepared()
        with progress_bar("Choosing the rank") as progress:
            rank = cross_validate(
                calibration.estimator, data, candidate_ranks(data), n_jobs=jobs, progress=progress
            ).best_rank
        log.info("cross-validation chose %d components", rank)
        calibration = inputs.calibration(n_components=rank, **parameters)

    model = Model(calibration._fitted(), instrument)
    summary = model.calibration.summary()
    save_model(model, output)
    for label, text in summary.items():
        print(f"{label}: {text}")
    log.info("wrote %s, for instrument '%s'", output, instrument)
