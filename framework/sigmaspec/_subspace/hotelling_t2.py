"""Hotelling's T² (Hotelling 1931): how far a spectrum's scores are from the calibration's.

``T² = (t - mean)' (S + C)⁻¹ (t - mean)``, where ``S`` is the covariance of the calibration's true
scores and ``C`` that of the error in this spectrum's scores ``t``. Its limit is a multiple of a
quantile of the F distribution.
"""

import numpy as np
from scipy.special import betaincinv, fdtri

from .._arrays import Array
from .._data.evaluation import GROSS
from .tails import too_many_exceed

# Halving or doubling any of these three constants moves the false alarms in benchmarks.constants by
# about a tenth of a percentage point at most.
# Rows have similar errors if no row's error variance departs from the mean one by more than this
# share of the scores' variance.
_UNEVEN = 0.25
# The rounds of expectation maximisation (EM) that weight rows whose errors aren't similar.
_ROUNDS = 10
# A T² is in the tail if normal scores would exceed it with this probability.
_TAIL = 0.025


def score_distribution(scores: Array, errors: Array) -> tuple[Array, Array]:
    """Return the mean and the covariance of the true scores.

    ``scores`` is (samples, rank), and ``errors``, their covariance, (samples or 1, rank, rank).
    If the errors are similar, their mean is subtracted from the scores' covariance. Where a few
    rows have huge errors that would erase whole directions, so the distribution is then fitted by
    EM (extreme deconvolution; Bovy, Hogg and Roweis 2011).
    """
    mean, free = scores.mean(axis=0), max(len(scores) - 1, 1)
    covariance, usual = (scores - mean).T @ (scores - mean) / free, errors.mean(axis=0)
    departure = np.abs(np.diagonal(errors - usual, axis1=1, axis2=2))
    if np.all(departure <= _UNEVEN * np.diag(covariance)):
        values, vectors = np.linalg.eigh(covariance - usual)
        return mean, vectors * values.clip(0) @ vectors.T
    for _ in range(_ROUNDS):
        gains = np.linalg.solve(covariance + errors, covariance).mT
        expected = (gains @ (scores - mean)[:, :, None])[:, :, 0]
        mean, expected = mean + expected.mean(axis=0), expected - expected.mean(axis=0)
        unknown = np.mean(gains @ errors, axis=0)
        covariance = expected.T @ expected / free + (unknown + unknown.T) / 2
    return mean, covariance


def tail_covariance(centred: Array, t2: Array) -> Array | None:
    """Return what to add to the scores' covariance for heavy tails, or None if they aren't.

    Real products stray far in a few directions. Spectra with a large T² add to the covariance along
    their own directions, the more the further out they are. The limit then stays tight in the rest.
    """
    samples, rank = centred.shape
    if samples < rank + 3:
        return None
    # The T² of a sample that is part of the calibration is a multiple of a beta variable.
    usual = (samples - 1) ** 2 / samples * betaincinv(rank / 2, (samples - rank - 1) / 2, 1 - _TAIL)
    if not too_many_exceed(t2 / usual, _TAIL):
        return None
    weights = (t2 / usual).clip(1, GROSS) ** 2 - 1
    return centred.T * weights @ centred / samples


def hotelling_t2(centred: Array, covariance: Array) -> Array:
    """Return each row's squared Mahalanobis distance; ``covariance`` is (rows or 1, rank, rank)."""
    if len(covariance) == 1:
        solved = np.linalg.solve(covariance[0], centred.T).T
    else:
        solved = np.linalg.solve(covariance, centred[:, :, None])[:, :, 0]
    return np.einsum("ij,ij->i", centred, solved)


def t2_limit(rank: int, samples: int, replication: float, risk: float) -> float:
    """Return the T² that a fresh spectrum exceeds with probability ``risk``, for normal scores.

    ``replication`` is the number of spectra of each sample, and they count as one. Each component
    costs one of the distinct samples' degrees of freedom, but at most half of them are spent, since
    some components describe what differs between replicates, such as a temperature.
    """
    distinct = samples / replication
    dof = max(min(samples - rank, max(distinct - rank, distinct / 2)), 1)
    return rank * (distinct + 1) * (samples - 1) / (samples * dof) * fdtri(rank, dof, 1 - risk)
