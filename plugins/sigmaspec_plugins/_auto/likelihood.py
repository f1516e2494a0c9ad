"""MLPCR as a candidate. It alone weighs each channel of each spectrum by its own error."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone

from sigmaspec import Array, Covariance, Dataset, SigmaspecError, fit_model

from .._error_models.replicates import ReplicateError
from .._regression.mlpcr import MLPCR
from .ridge import Groups
from .weighting import loss, shares

# Where each spectrum has errors of its own, every rank costs a fit. To bound the time, the rank is
# then chosen on at most this many rows.
_MOST_COSTLY = 200


def fit_mlpcr(
    X: Array, Y: Array, noise: Covariance | None, groups: Any, blocks: Array | None
) -> tuple[MLPCR | None, Covariance | None]:
    """Fit MLPCR under the stated errors, or else under the replicates', which are returned too."""
    estimated = None
    try:
        with _quietly():
            if noise is None:
                replicates = ReplicateError().fit(X, groups)
                noise = replicates.calibration_covariance(X, groups)
                estimated = replicates.covariance(X)
            data = replace(Dataset.from_arrays(X, Y, groups=groups, batches=blocks), noise=noise)
            some = data if noise.separated() else data.take(Groups.of(groups).sample(_MOST_COSTLY))
            fitted = fit_model(MLPCR("auto"), some).calibration.estimator  # type: ignore[arg-type]
            # Besides the sampling, ``fit_model`` may have left out spectra for their gaps.
            if len(fitted.held_out_) < len(X):
                fitted = clone(fitted).calibrate(data)
    except SigmaspecError:
        # No sample was measured twice, or there are too few for it.
        return None, None
    assert isinstance(fitted, MLPCR)
    return fitted, estimated


@contextmanager
def _quietly() -> Iterator[None]:
    """Keep one candidate's remarks from the user. Any trouble shows in its held-out errors."""
    log, nothing = logging.getLogger("sigmaspec"), lambda record: False
    log.addFilter(nothing)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        log.removeFilter(nothing)


def compare(blend: Array, mlpcr: Array, Y: Array) -> Array:
    """Return the losses of two sets of held-out predictions, (2, properties)."""
    errors = np.array([blend, np.where(np.isfinite(mlpcr), mlpcr, blend)]) - Y
    # Absent references scale both of a property's losses alike.
    return loss(np.nan_to_num(errors), np.full(len(Y), 1 / len(Y)))


def mlpcr_shares(losses: Array, samples: int, handicap: Array | float = 1.0) -> Array:
    """Return MLPCR's share, where the blend's error is ``handicap`` times its usual one."""
    return shares(np.array(np.broadcast_arrays(losses[0] * handicap, losses[1])), samples)[1]
