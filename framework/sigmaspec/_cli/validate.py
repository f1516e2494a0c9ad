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
        str | None,
        Option(help="The ranks to try, such as 5, 3-8 or 2,4,6; all that suit if unset."),
    ] = None,
    scheme: Annotated[
        str,
        Option(
            help="k-fold, blocks, grouped, leave-one-sample-out or leave-one-score-out. 'auto' is "
            "blocks for batches and for rows in time order, and otherwise k-fold."
        ),
    ] = "auto",
    folds: Annotated[int, Option(help="The number of folds or blocks.")] = 10,
    vary: Annotated[
        list[str] | None,
        Option(
            metavar="KEY=VALUE,VALUE,...",
            help="Values to try of a parameter, or of a step's, as in savgol.window. Repeatable.",
        ),
    ] = None,
    offsets: options.Offsets = None,
    sd: options.Sd = None,
    replicates: options.Replicates = None,
    batches: options.Batches = None,
    error_model: options.ErrorModelSpec = None,
    reference_sd: options.ReferenceSd = None,
    properties: options.Properties = None,
    preprocess: options.Preprocess = None,
    exclude: options.Exclude = None,
    settings: options.Settings = None,
    read: options.Read = None,
    skip_unmatched: options.SkipUnmatched = False,
    jobs: options.Jobs = 1,
) -> None:
    """Cross-validate a method: RMSECV, bias and R² for each setting and property, as CSV."""
    import numpy as np

    from .._data.batches import validation_blocks
    from .._io.progress import progress_bar
    from .._model.batch_errors import describe_blocks
    from .._validation.cross_validation import cross_validate
    from .._validation.fitting import without_samples
    from .._validation.ranks import usual_ranks
    from .classes import validate_classes
    from .inputs import Inputs

    inputs = Inputs(
        method, spectra, reference, reference_sd, properties, sd, replicates, error_model,
        preprocess, settings, read, skip_unmatched, batches,
    )  # fmt: skip
    recipe, varied, ranks = inputs.recipe(offsets=offsets), _varied(vary or []), None
    data = without_samples(inputs.dataset(recipe.estimator), exclude or ())
    given = data.spectra.values, data.references, data.groups, data.batches
    if scheme == "auto" and folds > 1 and (blocks := validation_blocks(*given, folds)) is not None:
        log.info("batches: %s", describe_blocks(data, blocks))
    if data.labels is not None:
        if components or varied or scheme == "leave-one-score-out":
            raise SigmaspecError(
                "a classifier is validated as it is, by refitting; leave out --components, --vary "
                "and the scheme leave-one-score-out"
            )
        validate_classes(recipe, data, scheme, folds, jobs)
        return
    if components not in (None, "auto"):
        ranks = _ranks(components)
    elif components or not varied:
        ranks = usual_ranks(recipe, data)
    chosen: Any = scheme
    with progress_bar("Validating") as progress:
        result = cross_validate(
            recipe.estimator, data, ranks, chosen, folds, jobs, progress,
            preprocessing=recipe.steps, error_model=recipe.error_model, vary=varied,
        )  # fmt: skip

    figures = np.stack([result.rmsecv, result.bias, result.r2], axis=2).tolist()
    rows = [
        [rank, name, *row, *setting.values()]
        for rank, setting, block in zip(result.ranks, result.settings, figures, strict=True)
        for name, row in zip(data.properties, block, strict=True)
    ]
    write_csv(sys.stdout, ["components", "property", "rmsecv", "bias", "r2", *varied], rows)
    if rejected := int(np.isnan(result.predictions).any(axis=(0, 2)).sum()):
        log.warning("warning: the figures leave out %d samples that were rejected", rejected)
    if len(result.ranks) > 1 and not varied:
        best = zip(data.properties, result.best_ranks, strict=True)
        each = ", ".join(f"{name} {rank}" for name, rank in best)
        log.info(
            "the lowest rank that is about as good as the best is %d (%s)", result.best_rank, each
        )


def _varied(given: list[str]) -> dict[str, list[Any]]:
    from .._registry.settings import parse_settings

    varied = {}
    for each in given:
        key, _, values = each.partition("=")
        # A comma ends a value only outside brackets.
        pieces = re.split(r",(?![^\[]*\])", values)
        if not values or not all(piece.strip() for piece in pieces):
            raise SigmaspecError(f"--vary is '{each}'; write it as KEY=VALUE,VALUE,...")
        varied[key.strip()] = [parse_settings([f"v={piece.strip()}"])["v"] for piece in pieces]
    return varied


def _ranks(text: str) -> list[int]:
    ranks: set[int] = set()
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d{1,4})(?:-(\d{1,4}))?\s*", part)
        if not match or not (span := range(int(match[1]), int(match[2] or match[1]) + 1)):
            raise SigmaspecError(f"--components is '{text}'; give ranks such as 5, 3-8 or 2,4,6")
        ranks.update(span)
    return sorted(ranks)
