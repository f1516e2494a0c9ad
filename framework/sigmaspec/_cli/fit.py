"""``sigmaspec fit``."""

from typing import TYPE_CHECKING, Annotated

from typer import Option

from .._exceptions import SigmaspecError
from .._io.file_output import check_output
from .._registry.loading import log
from . import options

if TYPE_CHECKING:
    from .._model.calibration import Calibration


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
    from .._model.model import Model
    from .._model.model_file import save_model
    from .inputs import Inputs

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
        calibration = inputs.calibration(n_components=_rank(calibration, jobs), **parameters)

    model = Model(calibration._fitted(), instrument)
    summary = model.summary()
    save_model(model, output)
    for label, text in summary.items():
        print(f"{label}: {text}")
    log.info("wrote %s, for instrument '%s'", output, instrument)


def _rank(calibration: "Calibration", jobs: int) -> int | None:
    """Choose the rank. A method for matrices is left to find its own."""
    from .._noise.covariance import Covariance
    from .._subspace.pca import signal_rank
    from .._validation.cross_validation import candidate_ranks, cross_validate
    from .inputs import progress_bar

    data, estimator = calibration.prepared(), calibration.estimator
    X = data.spectra.values
    if X.ndim != 2:
        return None
    if not estimator.needs_references and "n_components" in estimator.get_params():
        count = signal_rank(X, data.noise or Covariance.from_sd(1.0, X))
        log.info("%d components stand above the noise", count)
        return count
    with progress_bar("Choosing the rank") as progress:
        found = cross_validate(estimator, data, candidate_ranks(data), "k-fold", 10, jobs, progress)
    log.info("cross-validation chose %d components", found.best_rank)
    return found.best_rank
