"""Where the times and the responses stand in what a file holds."""

from pathlib import PurePath
from typing import Any

import numpy as np

from sigmaspec import Array, Covariance, SigmaspecError, Spectra, as_covariance, sample_key

from .weights import Errors


def arrange(spectra: Spectra, traces: str, time: str | None, responses: Any) -> Spectra:
    """Return a table whose columns are traces as one matrix, and anything else as it is."""
    if traces not in ("auto", "rows", "columns"):
        raise SigmaspecError(f"traces is '{traces}'; choose rows, columns or auto")
    if spectra.values.ndim == 3 or traces == "rows":
        return spectra
    headings, values = _columns(spectra)
    named = [sample_key(heading) for heading in headings]
    if time is None and "time" in named:
        time = "time"
    chosen = [k for k, key in enumerate(named) if time is None or key != sample_key(time)]
    if responses is not None:
        chosen = [_column(spectra, headings, name) for name in responses]
    t = _numbers(spectra.samples) if time is None else values[:, _column(spectra, headings, time)]
    if traces == "auto" and time is None and not _are_times(t, spectra):
        return spectra
    if t is None or not np.isfinite(t).all():
        raise SigmaspecError(
            f"{spectra.source} needs a number in every row of its column '{time or 'sample'}'; "
            "correct it, or name the column of times with the setting time"
        )
    axis = _numbers([headings[k] for k in chosen])
    return Spectra(
        values[None, :, chosen],
        np.arange(len(chosen), dtype=float) if axis is None else axis,
        [PurePath(spectra.source).stem],
        "channel" if axis is None else spectra.unit,
        t,
        None if spectra.sd is None else spectra.sd[None, :, chosen],
        source=spectra.source,
    )


def _columns(spectra: Spectra) -> tuple[list[str], Array]:
    return [f"{value:.15g}" for value in spectra.axis], spectra.values


def _column(spectra: Spectra, headings: list[str], name: Any) -> int:
    keys = [sample_key(heading) for heading in headings]
    if sample_key(str(name)) not in keys:
        shown = ", ".join(headings[:12]) + ", ..." * (len(headings) > 12)
        raise SigmaspecError(f"{spectra.source} has no column '{name}'; choose from: {shown}")
    return keys.index(sample_key(str(name)))


def _numbers(texts: list[str]) -> Array | None:
    try:
        return np.array([float(text) for text in texts])
    except ValueError:
        return None


def _are_times(t: Array | None, spectra: Spectra) -> bool:
    if t is None or len(t) < 3:
        return False
    rows, columns = spectra.values.shape
    if rows <= columns and t[0] > 0 and np.array_equal(t, int(t[0]) + np.arange(rows)):
        raise SigmaspecError(
            f"the samples of {spectra.source} count up from {t[0]:g}, and may be times or names; "
            "set traces=columns if they are times, or traces=rows if the headings are"
        )
    return True


def times(spectra: Spectra) -> Array:
    """Return the times of traces or of matrices."""
    t = spectra.axis if spectra.values.ndim == 2 else spectra.row_axis
    if t is None:
        raise SigmaspecError(f"the matrices of {spectra.source} have no times; give a row axis")
    return t


def noise_of(sd: Any, X: Array) -> Covariance | None:
    """Return the ``sd`` of a batch as a covariance, if there is one."""
    return None if sd is None else as_covariance(sd, X)


def errors_of(noise: Covariance | None, X: Array) -> Errors | None:
    """Return the errors of a batch of traces, or of one matrix, as those of a table."""
    return noise and Errors(noise, "columns" if X.ndim == 2 else "whole")


def join(
    spectra: Spectra, noise: Covariance | None, shared: bool
) -> tuple[Array, Array, Errors | None]:
    """Return all measurements as one table: side by side, or end to end if ``shared``."""
    X, t = spectra.values, times(spectra)
    if X.ndim == 2 or len(X) == 1:
        return t, X.T if X.ndim == 2 else X[0], errors_of(noise, X)
    axis = 0 if shared else 1
    if noise is not None:
        if noise.factors is not None or noise.dense is not None:
            raise SigmaspecError("with correlated errors, calibrate on one matrix at a time")
        variance = np.broadcast_to(noise.variance.reshape(-1, *X.shape[1:]), X.shape)
        noise = Covariance(np.concatenate(variance, axis).reshape(1, -1))
    return np.tile(t, len(X)) if shared else t, np.concatenate(X, axis), errors_of(noise, X)


def response_names(spectra: Spectra, given: Any, shared: bool) -> list[str]:
    """Name the columns of the table that ``join`` makes."""
    if spectra.values.ndim == 2:
        return spectra.samples
    names = [str(name) for name in given or (f"{value:g}" for value in spectra.axis)]
    if shared or len(spectra.samples) == 1:
        return names
    return [f"{sample} {name}" for sample in spectra.samples for name in names]
