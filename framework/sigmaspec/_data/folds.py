"""Splits a calibration set, keeping replicates together."""

import numpy as np

from .._arrays import Array
from .._exceptions import SigmaspecError


def calibration_folds(
    samples: int, groups: Array | None = None, folds: int = 10
) -> list[tuple[Array, Array]]:
    """Return (train, test) rows. Samples, or groups, are dealt out to the folds in turn."""
    labels = np.arange(samples) if groups is None else np.unique(groups, return_inverse=True)[1]
    if len(labels) != samples:
        raise SigmaspecError(f"there are {len(labels)} group labels for {samples} samples")
    if labels.max(initial=0) < 1:
        raise SigmaspecError("there is only 1 sample or group to calibrate on; measure more")
    fold = labels % folds
    return [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in np.unique(fold)]
