"""What a calibration's held-out errors say about its batches."""

import re
import warnings
from collections import Counter

import numpy as np

from .._arrays import Array, mean_of_known, ratio, root_mean_square
from .._data.batches import DOMINANT, between_and_within, validation_blocks
from .._data.dataset import Dataset
from .._data.evaluation import TOO_UNCERTAIN, Evaluation
from .._methods.error_bars import block_factor

# With fewer blocks, the error on a new batch is known only roughly: the 95% interval of a standard
# deviation with four degrees of freedom spans more than a factor of four.
FEW_BLOCKS = 5


def unexplained_variance(data: Dataset, held_out: Evaluation) -> Array:
    """Return the variance that a new batch adds to the error bars of a method that ignores them."""
    blocks = validation_blocks(data.spectra.values, data.references, batches=data.batches)
    assert blocks is not None and data.references is not None
    errors = held_out.values - data.references
    expected = block_factor(errors, blocks) * mean_of_known(errors**2)
    return (expected - mean_of_known(held_out.sd**2)).clip(0)


def describe_blocks(data: Dataset, blocks: Array) -> str:
    """Say what validation held out."""
    count = len(np.unique(blocks))
    if data.batches is None or not data._has_batches:
        named = "none were named" if data.batches is None else "only one was named"
        return (
            f"{named}, but neighbouring rows have alike spectra, as in time order; so {count} "
            "stretches of rows were held out in turn. Name runs, days or reactors with --batches"
        )
    names, sizes = np.unique(data.batches, return_counts=True)
    if sizes.max() > DOMINANT * sizes.sum():
        return (
            f"{len(names)}, but '{names[sizes.argmax()]}' has nearly all the samples, and was held "
            "out in parts; the error on a new batch may be larger, so add samples of others"
        )
    batches = len(names)
    text = f"{batches}, held out " + ("one at a time" if batches == count else f"in {count} blocks")
    if count < FEW_BLOCKS:
        text += "; so few show the error on a new batch only roughly, and error bars allow for that"
    return text


def too_few_batches(blocks: Array, fitted: Evaluation, properties: list[str]) -> dict[str, str]:
    """Warn if, with few blocks, most of the calibration's own values are too uncertain to use."""
    flags = Counter(flag for own in fitted.flags.values() for flag in own)
    weak = [
        name
        for name in properties
        if flags[TOO_UNCERTAIN] + flags[f"{TOO_UNCERTAIN}:{name}"] > len(fitted.values) / 2
    ]
    if not weak or len(np.unique(blocks)) >= FEW_BLOCKS:
        return {}
    return {
        "warning on batches": f"the error bars of {', '.join(weak)} are wider than the spread of "
        f"the reference values, so most results will be flagged {TOO_UNCERTAIN}; add samples of "
        "more batches"
    }


def with_batch_errors(
    lines: dict[str, str], data: Dataset, blocks: Array, predictions: Array
) -> dict[str, str]:
    """Add to a summary each property's RMSECV, and the errors' scatter about their batch's mean."""
    errors, unit = predictions - data.references, "batch" if data._has_batches else "stretch"
    labels = data._batches_or(blocks)
    figures = data.properties, root_mean_square(errors), _scatter_within(errors, labels)
    added = {}
    for name, total, scatter in zip(*figures, strict=True):
        # A method that ignores batches may have given an RMSECV within them, or none.
        rest = re.sub(r"^RMSECV [^,]+(, )?", "", lines.get(name, ""))
        added[name] = {name: ", ".join(filter(None, [f"RMSECV {total:.4g}", rest]))}
        if np.isfinite(scatter):
            # Are the offsets between batches the larger part of the squared error?
            between = bool(2 * scatter**2 < total**2)
            more = "; more batches will help more than more samples" * between
            added[name][f"{name}, error within a {unit}"] = f"{scatter:.4g}{more}"
    parts = [*(added.pop(label, {label: text}) for label, text in lines.items()), *added.values()]
    return {label: text for part in parts for label, text in part.items()}


def warn_of_false_replicates(data: Dataset) -> None:
    """Warn where "replicates" differ in a reference by more than its stated error allows."""
    if data.groups is None or data.references is None or not data.properties:
        return
    Y = data.references
    scatter = np.nan_to_num(_scatter_within(Y, data.groups))
    # Repeat analyses scatter by their stated error, and by chance seldom by twice as much.
    allowed = 0 if data.reference_sd is None else 2 * np.sqrt(mean_of_known(data.reference_sd**2))
    differ = scatter > allowed + 1e-9 * mean_of_known(np.abs(Y))
    if differ.any():
        warnings.warn(
            "rows that are named as replicates have different reference values "
            f"({data.properties[differ.argmax()]} scatters by {scatter[differ.argmax()]:.3g}), so "
            "differences between samples may be taken for noise; if the labels name runs, days or "
            "reactors, pass them as --batches",
            RuntimeWarning,
            stacklevel=3,
        )


def _scatter_within(values: Array, labels: Array) -> Array:
    """Return each column's pooled standard deviation among rows of one label, or NaN."""
    _, _, within, dof = between_and_within(values, labels)
    return np.sqrt(ratio(within * np.isfinite(values).sum(axis=0), dof, np.nan))
