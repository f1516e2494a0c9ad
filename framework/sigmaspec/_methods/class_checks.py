"""Flags the spectra that a classifier could name with confidence, and yet wrongly."""

import numpy as np

from .._arrays import Array, mean_of_known
from .._data.evaluation import GROSS, Evaluation
from .._subspace.faults import flat_tops


def flag_flat_tops(result: Evaluation, X: Array, examples: Array) -> None:
    """Make outliers of saturated spectra, whose clipped bands may hide what material they are."""
    for row in np.flatnonzero(flat_tops(X, examples)).tolist():
        _flag(result, row, "saturated")


def flag_weak(result: Evaluation, X: Array, examples: Array, codes: Array) -> None:
    """Make outliers of spectra far weaker than all the ``examples`` of their likeliest class.

    A step such as SNV scales a blank that holds a trace of the last sample up into that sample.
    A spectrum's strength is its standard deviation over the channels that it has.
    """
    chosen, known = np.nan_to_num(result.values).argmax(axis=1), np.isfinite(X)
    strength = _strength(X, known)
    for code in np.unique(chosen):
        own, rows = examples[codes == code], np.flatnonzero(chosen == code)
        own = np.where(np.isfinite(own), own, mean_of_known(own))
        weakest = _strength(own, np.isfinite(own)).min()
        for row in rows[GROSS * strength[rows] < weakest].tolist():
            # A gap may hide the strongest bands, so the examples are measured without them too.
            least = _strength(own, np.isfinite(own) & known[row]).min()
            if GROSS * strength[row] < least:
                _flag(result, row, "weak")


def _strength(X: Array, known: Array) -> Array:
    count = known.sum(axis=1).clip(1)
    mean = np.sum(X, axis=1, where=known) / count
    return np.sqrt(np.sum((X - mean[:, None]) ** 2, axis=1, where=known) / count)


def _flag(result: Evaluation, row: int, flag: str) -> None:
    """Make an outlier of a row. It keeps its other flags, except ``doubt`` between classes."""
    others = [each for each in result.flags.get(row, []) if each not in (flag, "doubt")]
    result.outlier[row], result.flags[row] = True, [*others, flag]
