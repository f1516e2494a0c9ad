"""Checks the matrices and concentrations that a method is given."""

from typing import Any

import numpy as np

from .._arrays import Array
from .._exceptions import SigmaspecError


def check_standards(X: Any) -> Array:
    """Return the standards as (standards, rows, columns), with NaN for infinity."""
    Z = _without_infinities(_numbers(X, "the standards"))
    if Z.ndim != 3 or not len(Z):
        raise SigmaspecError(
            f"the standards have shape {Z.shape}; give (standards, rows, columns), with at "
            "least two rows and two columns, and Z[None] for a single matrix"
        )
    if min(Z.shape[1:]) < 2:
        raise SigmaspecError(
            f"the standards have shape {Z.shape}, but each needs at least two rows and two "
            "columns; widen any crop, or use a method for spectra"
        )
    if (empty := np.isnan(Z).all(axis=(1, 2))).any():
        raise SigmaspecError(
            f"every cell of standard {empty.argmax() + 1} is missing; leave it out"
        )
    if not 1e-100 < max(np.nanmax(Z), -np.nanmin(Z)) < 1e100:
        raise SigmaspecError("the standards are all zero, or out of scale; check the data")
    return Z


def check_specimens(X: Any, shape: tuple[int, ...]) -> Array:
    """Return one matrix of that shape, or several, as (specimens, rows, columns)."""
    Z = _numbers(X, "the specimens")
    if Z.shape[-2:] != shape or Z.ndim > 3:
        raise SigmaspecError(
            f"the specimens have shape {Z.shape}; give matrices like the standards', "
            f"(specimens, {shape[0]}, {shape[1]})"
        )
    return _without_infinities(Z.reshape(-1, *shape))


def check_concentrations(y: Any, standards: int, names: list[str]) -> tuple[Array, list[str]]:
    """Return concentrations as (standards, analytes), and how messages name each analyte."""
    names = names or [str(name) for name in getattr(y, "columns", ())]
    C = _numbers(np.empty((standards, 0)) if y is None else y, "the concentrations")
    if C.ndim < 2:
        C = C.reshape((1, -1) if standards == 1 else (-1, 1))
    if C.ndim != 2 or len(C) != standards:
        raise SigmaspecError(
            f"the concentrations have shape {C.shape}; give one row for each of the "
            f"{standards} standards, and one column for each analyte"
        )
    labels = [f"'{name}'" for name in names] or [f"constituent {r + 1}" for r in range(len(C.T))]
    if not np.isfinite(C).all():
        row, column = np.argwhere(~np.isfinite(C))[0]
        raise SigmaspecError(
            f"standard {row + 1} has no concentration of {labels[column]}; give it (0 if it is "
            "absent), or leave that standard out"
        )
    return C.copy(), labels


def _numbers(values: Any, what: str) -> Array:
    try:
        return np.asarray(values, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise SigmaspecError(f"{what} are not a regular array of numbers: {error}") from None


def _without_infinities(Z: Array) -> Array:
    return np.where(np.isinf(Z), np.nan, Z) if np.isinf(Z).any() else Z
