"""Applies a step to the calibration spectra, and refuses one that couldn't be served."""

import numpy as np

from .._arrays import Array
from .._exceptions import SigmaspecError, UnusableSamples
from .._interfaces.preprocessor import Preprocessor
from .._noise.jacobian import Jacobian


def checked_application(step: Preprocessor, X: Array, names: list[str]) -> tuple[Array, Jacobian]:
    """Return a step's output and derivative. If only some spectra make it fail, name them."""
    try:
        result = step._values(X)
    except ValueError as error:
        failed = [name for name, x in zip(names, X, strict=True) if _fails(step, x)]
        if 0 < len(failed) < len(names):
            raise UnusableSamples(failed, str(error)) from error
        raise
    if result.shape != (len(X), len(step.axis_)):
        raise SigmaspecError(
            f"{step!r} gives {result.shape[-1]} channels, but its axis_ has {len(step.axis_)}; "
            "set axis_ in its fit"
        )
    if step.mixes_channels and (spoilt := ~np.isfinite(result).all(axis=1)).any():
        reason = f"{step!r} gives values that aren't finite"
        if spoilt.mean() > 0.5:
            raise SigmaspecError(f"{reason} for most spectra; check that it suits them")
        raise UnusableSamples([names[row] for row in np.flatnonzero(spoilt)], reason)
    if np.any(np.abs(step._values(X[-1:]) - result[-1:]) > 1e-4 * np.nanstd(result)):
        raise SigmaspecError(
            f"{step!r} treats a spectrum differently alone and in a batch, or at random, so its "
            "results couldn't be repeated; leave it out"
        )
    return step._applied(X)


def _fails(step: Preprocessor, x: Array) -> bool:
    try:
        step._values(x[None])
    except ValueError:
        return True
    return False
