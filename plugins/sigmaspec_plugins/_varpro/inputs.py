"""Checks the observations and errors that a fit is called with."""

import warnings
from typing import Any

import numpy as np

from sigmaspec import Array, Covariance, SigmaspecError, as_covariance

from .estimates import Estimates
from .model import real_array
from .weights import Errors


def response_table(y: Any) -> Array:
    """Return ``y`` as (points, responses), with NaN for whatever is not finite."""
    Y = real_array(y, "Y")
    if Y.ndim not in (1, 2) or not Y.size:
        raise SigmaspecError(f"Y has shape {Y.shape}; give it as (points,) or (points, responses)")
    Y[np.isinf(Y)] = np.nan
    return Y.reshape(len(Y), -1)


def stated_errors(sd: Any, Y: Array) -> Errors | None:
    """Read ``sd`` as errors of the rows of ``Y``, or of a single response along its points."""
    if sd is None:
        return None
    single = Y.shape[1] == 1
    if not isinstance(sd, Covariance):
        sd = real_array(sd, "sd")
        if sd.size == 1 or sd.shape == (len(Y), 1):
            sd = np.broadcast_to(sd.reshape(-1, 1), Y.shape)
        sd = sd.T if single else sd
    return Errors(as_covariance(sd, Y.T if single else Y), "columns" if single else "rows")


def warn_of_remarks(estimates: Estimates) -> None:
    """Warn the caller's caller of any remark that puts the estimates in doubt."""
    for flag in ("poor-fit", "no-signal", "few-points"):
        if flag in estimates.remarks:
            warnings.warn(estimates.remarks[flag], RuntimeWarning, stacklevel=3)
