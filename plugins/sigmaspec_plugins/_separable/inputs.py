"""Checks the observations and errors that a fit is called with."""

import warnings
from typing import Any

import numpy as np

from sigmaspec import Array, Covariance, SigmaspecError, as_covariance

from .estimates import Estimates
from .fitting import DOUBTS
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
    if Y.shape[1] > 1:
        return Errors(as_covariance(sd, Y), "rows")
    if not isinstance(sd, Covariance):
        sd = real_array(sd, "sd")
        sd = sd.item() if sd.size == 1 else sd.T if sd.shape == Y.shape else sd
    return Errors(as_covariance(sd, Y.T), "columns")


def warn_of_doubts(estimates: Estimates) -> None:
    """Warn the caller's caller of any remark that puts the estimates in doubt."""
    for flag in DOUBTS:
        if flag in estimates.remarks:
            warnings.warn(estimates.remarks[flag], RuntimeWarning, stacklevel=3)
