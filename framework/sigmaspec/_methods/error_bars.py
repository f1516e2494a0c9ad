"""The parts of a prediction's variance that held-out errors reveal; see ``regressor.py``.

A variance that is estimated with ``ν`` degrees of freedom is multiplied by ``ν / (ν - 2)``, the
variance of Student's t. The functions here find that factor, for samples or for batches, and the
factors for replicates and for references that cover only a part of the calibration.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import orth
from scipy.special import ndtri, stdtrit

from .._arrays import Array, ratio
from .._data.batches import between_and_within


@dataclass(frozen=True, eq=False)
class HeldOut:
    """What each calibration sample got from a regression that was made without it.

    Parameters
    ----------
    predictions : array of shape (n_samples, n_properties)
        NaN where there is none.
    leverage : array of shape (n_samples,) or (n_samples, n_properties), optional
        The variance of that regression at the sample, as a multiple of its residual variance. By
        default it is the leverage in the monitoring subspace.
    terms : float or array of shape (n_properties,), default=0
        The coefficients that the regression fits, beside its intercept.
    scores : sequence of arrays of shape (n_samples, n_terms), optional
        Each property's regressors, if ``leverage`` counts samples that lack its reference too.
        Error bars then widen where the references cover only a part of the calibration. Rows of
        NaN are left out. With the subspace's leverage, they are the subspace's scores.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec import HeldOut
    >>> y = np.array([[1.0], [2.0], [6.0]])
    >>> HeldOut((y.sum() - y) / 2, leverage=np.full(3, 1 / 2)).predictions.ravel().tolist()
    [4.0, 3.5, 1.5]
    """

    predictions: Array
    leverage: Array | None = None
    terms: Any = 0
    scores: Sequence[Array] = ()


def extrapolation(scores: Sequence[Array], known: Array) -> Array:
    """Return the factor on each property's leverage. ``known`` is (samples, properties).

    If a property is known only for some samples, its regression extrapolates to the others. The
    factor is 1 if references are absent at random, which held-out errors allow for already. It
    grows with the mean leverage of all the samples, in a regression on those that have references,
    beyond the leverage that random absence would give.
    """
    factors = np.ones(known.shape[1])
    for column, own in enumerate(scores):
        placed = np.isfinite(own).all(axis=1)
        if (has := known[placed, column]).all():
            continue
        centred = own[placed] - own[placed].mean(axis=0)
        basis = np.c_[np.full(len(has), len(has) ** -0.5), orth(centred)]
        shares = np.linalg.eigvalsh(basis[has].T @ basis[has]).clip(np.finfo(float).eps)
        at_random = (len(has) - len(shares)) / max(has.sum() - len(shares), 1)
        factors[column] += max(np.mean(1 / shares) - at_random, 0)
    return factors


def replication(references: Array, groups: Any) -> float:
    """Return the mean number of spectra of a sample. Rows whose references differ count apart."""
    if groups is None:
        return 1.0
    distinct = len(np.unique(np.nan_to_num(references), axis=0))
    return len(references) / max(len(np.unique(groups)), distinct)


def block_factor(errors: Array, blocks: Array) -> Array:
    """Return the factor on each column's mean square that allows for the few blocks behind it.

    What the rows of a block share is seen once for each block, however many rows there are. That
    part gets the ``student_factor`` of the blocks (Cochran and Cox 1957). Where blocks differ in
    the size of their errors, the whole mean square is uncertain, and gets a factor to match.
    """
    between, dof, within, _ = between_and_within(errors, blocks)
    square, count = between + within, np.isfinite(errors).sum(axis=0).clip(1)
    shared = ratio(student_factor(dof) * between + within, square, 1)
    excess = np.transpose([np.bincount(blocks, own) for own in np.nan_to_num(errors**2 - square).T])
    # A mean square with ν degrees of freedom has a variance of 2 / ν times its own square.
    variance = np.sum(excess**2, axis=0) / count**2 * (1 + 1 / dof)
    uneven = student_factor(ratio(2 * square**2, variance, len(errors)).clip(dof))
    return np.maximum(shared, uneven)


def student_factor(dof: Array) -> Array:
    """Return the factor on a variance that allows for its being estimated.

    It is the variance of Student's t. Below three degrees of freedom, where that grows without
    bound, it is the squared ratio of the 97.5% points of t and of the normal, if that exceeds 3.
    """
    few = (stdtrit(dof.clip(1), 0.975) / ndtri(0.975)) ** 2
    return np.maximum(dof.clip(3) / (dof.clip(3) - 2), few * (dof < 3))
