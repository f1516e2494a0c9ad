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

# Rows count as having like errors if none departs from the mean error by more than this share of
# the scores' variance. Otherwise they are weighted, by so many rounds of expectation maximisation.
# Halving or doubling any of these three constants moves the false alarms in benchmarks.constants by
# about a tenth of a percentage point at most.
_UNEVEN = 0.25
_ROUNDS = 10
# The share of normal scores that counts as their tail.
_TAIL = 0.025


def score_distribution(scores: Array, errors: Array) -> tuple[Array, Array]:
    """Return the mean and the covariance of the true scores.

    ``scores`` is (samples, rank), and ``errors``, their covariance, (samples or 1, rank, rank).
    Subtracting the mean error is right for like errors. Where a few rows have huge ones it would
    erase whole directions, so the likelihood is then raised by EM (Bovy, Hogg and Roweis 2011).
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

    The replicates of a sample count as one. Each component costs a degree of freedom, but half of
    the distinct samples' are always left, as in the error bars: some components describe what
    differs between replicates, such as a temperature.
    """
    distinct = samples / replication
    dof = max(min(samples - rank, max(distinct - rank, distinct / 2)), 1)
    return rank * (distinct + 1) * (samples - 1) / (samples * dof) * fdtri(rank, dof, 1 - risk)
