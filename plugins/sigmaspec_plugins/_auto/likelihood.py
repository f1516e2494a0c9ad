"""MLPCR as a candidate. It alone weighs each channel of each spectrum by its own error."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone

from sigmaspec import Array, Covariance, Dataset, SigmaspecError, fit_model

from .._error_models.replicates import ReplicateError
from .._regression.mlpcr import MLPCR
from .ridge import Groups
from .weighting import shares

# Where each spectrum has errors of its own, every rank costs a fit. So many rows choose it then.
_MOST_COSTLY = 200


def fit_mlpcr(
    X: Array, Y: Array, noise: Covariance | None, groups: Any
) -> tuple[MLPCR | None, Covariance | None]:
    """Fit it under the stated errors, or else the replicates', which are then returned too."""
    estimated = None
    try:
        # Its held-out errors tell of any trouble, and then it gets no weight.
        with warnings.catch_warnings(action="ignore"):
            if noise is None:
                replicates = ReplicateError().fit(X, groups)
                noise = replicates.calibration_covariance(X, groups)
                estimated = replicates.covariance(X)
            data = replace(Dataset.from_arrays(X, Y, groups=groups), noise=noise)
            labels = np.arange(len(X)) if groups is None else np.asarray(groups)
            some = data if noise.separated() else data.take(Groups.of(labels).sample(_MOST_COSTLY))
            fitted = fit_model(MLPCR("auto"), some).calibration.estimator  # type: ignore[arg-type]
            if len(some.spectra.values) < len(X):
                fitted = clone(fitted).calibrate(data)
    except SigmaspecError:
        # There are no replicates either, or too few samples for it.
        return None, None
    assert isinstance(fitted, MLPCR)
    return fitted, estimated


def compare(blend: Array, mlpcr: Array, Y: Array) -> Array:
    """Return the mean absolute errors of two sets of held-out predictions, (2, properties)."""
    errors = np.abs(np.array([blend, np.where(np.isfinite(mlpcr), mlpcr, blend)]) - Y)
    return np.nanmean(errors, axis=1)


def mlpcr_shares(losses: Array, samples: int, handicap: Array | float = 1.0) -> Array:
    """Return MLPCR's share, where the blend's error is ``handicap`` times its usual one."""
    return shares(np.array(np.broadcast_arrays(losses[0] * handicap, losses[1])), samples)[1]
