"""Checks the observations and errors that a fit is called with."""

import warnings
from typing import Any

import numpy as np

from sigmaspec import Array, Covariance, SigmaspecError, as_covariance

from .basis import Basis
from .decays import Kinetics
from .estimates import Estimates
from .weights import Errors


def real_array(values: Any, name: str) -> Array:
    """Return a copy of ``values`` as floats, with NaN where they are masked."""
    try:
        if not np.iscomplexobj(values):
            plain = not np.ma.isMaskedArray(values)
            return np.array(values, dtype=float) if plain else values.astype(float).filled(np.nan)
    except (TypeError, ValueError):
        pass
    raise SigmaspecError(f"{name} is not an array of real numbers; give it as one")


def response_table(y: Any) -> Array:
    """Return ``y`` as (points, responses), with NaN for whatever is not finite."""
    Y = real_array(y, "Y")
    if Y.ndim not in (1, 2) or not Y.size:
        raise SigmaspecError(f"Y has shape {Y.shape}; give it as (points,) or (points, responses)")
    Y[np.isinf(Y)] = np.nan
    return Y.reshape(len(Y), -1)


def response_axis(axis: Any, Y: Array, basis: Basis) -> Array:
    """Return the wavelengths of the columns of ``Y``, or else their positions."""
    if axis is None:
        if isinstance(basis, Kinetics) and (basis.chirp_centre, basis.chirp_scale) != (None, None):
            raise SigmaspecError("the chirp is in wavelengths; give them with fit(t, Y, axis=...)")
        return np.arange(Y.shape[1], dtype=float)
    axis = real_array(axis, "axis")
    if axis.shape != Y.shape[1:] or not np.isfinite(axis).all():
        raise SigmaspecError(f"axis needs a finite number for each of Y's {Y.shape[1]} columns")
    return axis


def experiment_labels(experiments: Any, t: Any) -> list[str] | None:
    """Return each point's experiment as text. One name stands for all the points."""
    if experiments is None:
        return None
    labels = [experiments] * len(t) if np.ndim(experiments) == 0 else experiments
    return [str(label) for label in labels]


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


def correlated(noise: Covariance) -> Covariance | None:
    """Return the errors to keep for new measurements, if standard deviations can't hold them."""
    return None if noise.factors is noise.dense is None else noise.typical()


def warn_of_remarks(estimates: Estimates) -> None:
    """Warn the caller's caller of any remark that puts the estimates in doubt."""
    doubts = ("poor-fit", "no-signal", "few-points", "assumed-amount", "idle-step", "undetermined:")
    texts = [text for flag, text in estimates.remarks.items() if flag.startswith(doubts)]
    for text in dict.fromkeys(texts):
        warnings.warn(text, RuntimeWarning, stacklevel=3)
