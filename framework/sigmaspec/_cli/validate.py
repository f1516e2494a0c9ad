"""``sigmaspec validate``."""

import re
import sys
from typing import Annotated, Any

from typer import Option

from .._exceptions import SigmaspecError
from .._io.csv_output import write_csv
from .._registry.loading import log
from . import options


def validate(
    method: options.Method,
    spectra: options.SpectraPath,
    reference: options.Reference = None,
    components: Annotated[
        str | None, Option(help="The ranks to try, such as 5, 3-8 or 2,4,6; up to 20 if unset.")
    ] = None,
    scheme: Annotated[
        str, Option(help="k-fold, grouped, leave-one-sample-out or leave-one-score-out.")
    ] = "k-fold",
    folds: Annotated[int, Option(help="The number of folds of k-fold.")] = 10,
    offsets: options.Offsets = None,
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
    """Cross-validate a method: RMSECV, bias and R² for each rank and property, as CSV."""
    import numpy as np

    from .._validation.cross_validation import candidate_ranks, cross_validate
    from .inputs import Inputs, progress_bar

    calibration = Inputs(
        method, spectra, reference, reference_sd, properties, sd, replicates, error_model,
        preprocess, settings, read, skip_unmatched,
    ).calibration(offsets=offsets)  # fmt: skip
    data, ranks = calibration.prepared(), None
    if components not in (None, "auto"):
        ranks = _ranks(components)
    elif "n_components" in calibration.estimator.get_params() and data.spectra.values.ndim == 2:
        ranks = candidate_ranks(data)
    chosen: Any = scheme
    with progress_bar("Validating") as progress:
        result = cross_validate(calibration.estimator, data, ranks, chosen, folds, jobs, progress)

    figures = np.stack([result.rmsecv, result.bias, result.r2], axis=2).tolist()
    rows = [
        [rank, name, *row]
        for rank, block in zip(result.ranks, figures, strict=True)
        for name, row in zip(data.properties, block, strict=True)
    ]
    write_csv(sys.stdout, ["components", "property", "rmsecv", "bias", "r2"], rows)
    if rejected := int(np.isnan(result.predictions).any(axis=(0, 2)).sum()):
        log.warning("warning: the figures leave out %d samples that were rejected", rejected)
    if len(result.ranks) > 1:
        log.info("the lowest rank within one standard error of the best is %d", result.best_rank)


def _ranks(text: str) -> list[int]:
    ranks: set[int] = set()
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d{1,4})(?:-(\d{1,4}))?\s*", part)
        if not match or not (span := range(int(match[1]), int(match[2] or match[1]) + 1)):
            raise SigmaspecError(f"--components is '{text}'; give ranks such as 5, 3-8 or 2,4,6")
        ranks.update(span)
    return sorted(ranks)
