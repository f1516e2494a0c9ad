"""Fills gaps with their conditional mean, under a probabilistic PCA (Tipping and Bishop 1999).

With the factors ``F``, and weights ``W`` that are zero in the gaps, a spectrum ``x`` is filled from
``mean + F (I + F' W F)⁻¹ F' W (x - mean)``.

A regression or a derivative may depend on components far weaker than those that T² monitors. So
this model takes every component above the noise. The ``I`` shrinks a score towards zero where the
measured channels say little of it, which keeps a wide gap from being filled with noise.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular

from .._arrays import Array, mean_of_known, ratio
from .._data.folds import calibration_folds, hold_out
from .._exceptions import SigmaspecError
from .._noise.covariance import Covariance
from .._noise.gaps import Gap, GapErrors
from .svd import components_above_noise

# Bounds on the time: the components, and the rounds of filling a calibration's own gaps.
_MAX_RANK = 60
_MAX_ROUNDS = 8
# A reading with this many times its channel's usual variance has a hundredth of the usual weight,
# and is imputed from the other channels instead. A judgement, which benchmarks.constants varies.
_WORTHLESS = 10.0**2
# A bound on the time. This many spectra give each variance to 3%, or sqrt(2 / 2000).
_MAX_SPECTRA = 2000
# How many patterns of gaps are remembered. An instrument's dead channels repeat for months.
_REMEMBERED = 32


@dataclass(frozen=True, eq=False)
class Imputation:
    """Complete spectra with their errors. ``sd`` is that of each filled value, and else zero."""

    X: Array
    noise: Covariance
    sd: Array


@dataclass(frozen=True, eq=False)
class Imputer:
    """Spectra as ``mean + factors @ z``, with ``z`` of unit variance, and an error of ``variance``.

    ``stated`` is the variance that the calibration's errors gave each channel. ``inflation`` is
    how much larger the squared errors of held-out spectra were than this model expects.
    """

    mean: Array
    factors: Array
    variance: Array
    stated: Array
    samples: int
    inflation: float = 1.0

    @classmethod
    def fit(cls, X: Array, noise: Covariance, groups: Array | None = None) -> Self:
        """Learn from calibration spectra, which may have gaps of their own."""
        check_channels(X)
        stated = noise.typical().diagonal()[0]
        known = np.isfinite(X) & (noise.diagonal() < _WORTHLESS * stated)
        rows = np.flatnonzero(mostly_measured(known))[:: len(X) // _MAX_SPECTRA + 1]
        X, known = X[rows], known[rows]
        filled = cross_imputed(np.where(known, X, np.nan), stated)
        whole = cls._of(filled, known.mean(), stated)
        labels = np.arange(len(X)) if groups is None else groups[rows]
        if len(np.unique(labels)) < 5:
            return whole
        train, test = calibration_folds(len(X), labels, folds=5)[0]
        # To find ``inflation``, a fifth of the samples are held out, and each tenth of their axis
        # is hidden in turn. A spectrum with ten times the median squared error doesn't count.
        blocks = np.arange(X.shape[1]) * 10 // X.shape[1] == np.arange(10)[:, None, None]
        hidden = np.where(blocks, np.nan, filled[test]).reshape(-1, X.shape[1])
        others = cls._of(filled[train], known.mean(), stated)
        trial = others.impute(hidden, Covariance(stated[None]))
        squares = ratio(trial.X - np.tile(filled[test], (10, 1)), trial.sd, 0) ** 2
        misses = squares.reshape(10, len(test), -1).sum(axis=0).mean(axis=1)
        ordinary = misses[misses <= 10 * np.median(misses)]
        return replace(whole, inflation=max(float(ordinary.mean()), 1.0))

    @classmethod
    def _of(cls, X: Array, measured: float, stated: Array) -> Self:
        """Fit complete spectra. The share ``measured`` of their values wasn't filled in."""
        mean, sd, rows = X.mean(axis=0), np.sqrt(stated), len(X)
        scaled = (X - mean) / sd
        left, singular, right = components_above_noise(scaled, _MAX_RANK, measured)
        rank, free = len(singular), max(rows - 1 - len(singular), 1)
        profile = np.sum((scaled - left * singular @ right) ** 2, axis=0) / free
        level = profile.sum() / ((X.shape[1] - rank) * measured)
        variance = np.maximum(profile, level) * (1 + rank / rows)
        variance = variance.clip(1e-14 * np.mean(scaled**2) or 1.0)
        factors = right.T * singular / np.sqrt(max(rows - 1, 1))
        return cls(mean, factors * sd[:, None], variance * stated, stated, rows)

    def with_errors_scaled(self, factor: float) -> Self:
        """Return what ``fit`` would have, for errors ``factor`` times as large."""
        return replace(self, stated=self.stated * factor**2)

    def without_worthless(self, X: Array, noise: Covariance) -> tuple[Array, Covariance]:
        """Turn very noisy readings into gaps, unless most of their spectrum is as noisy."""
        limit = _WORTHLESS * np.maximum(self.variance, self.stated)
        if not (worthless := noise.variance > limit).any():
            return X, noise
        worthless &= worthless.mean(axis=1, keepdims=True) < 0.75
        variance = np.where(worthless, self.stated, noise.variance)
        return np.where(worthless, np.nan, X), Covariance(variance, noise.factors, noise.dense)

    def impute(self, X: Array, noise: Covariance) -> Imputation:
        """Fill the gaps of spectra. What is unknown of each filled value joins its errors."""
        observed = np.isfinite(X)
        gapped = np.flatnonzero(~observed.all(axis=1))
        if not len(gapped):
            return Imputation(X, noise, np.zeros(X.shape))
        # A variance under twice the usual counts as the usual one, so that spectra with the same
        # gaps can share one solution.
        excess = noise.diagonal() - self.stated
        variance = self.variance + excess * (excess > self.stated)
        patterns = np.packbits(observed, axis=1)
        alike: dict[bytes, list[int]] = {}
        for row in gapped.tolist():
            own = variance[row].tobytes() if len(variance) > 1 else b""
            alike.setdefault(patterns[row].tobytes() + own, []).append(row)
        X, gaps, kinds = X.copy(), list[Gap](), np.full(len(X), -1)
        for rows in alike.values():
            gap = self._solution((observed[rows[0]] / variance[rows[0] % len(variance)]).tobytes())
            centred = X[rows] - self.mean
            centred[:, gap.channels] = 0
            scores = np.multiply(centred, gap.weights, out=centred) @ self.factors
            X[np.ix_(np.array(rows), gap.channels)] = self.mean[gap.channels] + scores @ gap.slopes
            kinds[rows] = len(gaps)
            gaps.append(gap)
        errors = GapErrors(tuple(gaps), kinds)
        return Imputation(X, noise._with_gaps(errors), errors.sd(X.shape[1]))

    @cached_property
    def _solutions(self) -> dict[bytes, Gap]:
        return {}

    def _solution(self, key: bytes) -> Gap:
        """Solve for one pattern of weights, given as their bytes."""
        if known := self._solutions.get(key):
            return known
        weights, rank = np.frombuffer(key), self.factors.shape[1]
        channels = np.flatnonzero(weights == 0)
        lost = self.factors[channels]
        gram = self.factors.T * weights @ self.factors
        # ``I + F' W F`` is scaled to a unit diagonal, since the components' sizes span decades.
        size = np.sqrt(np.diag(gram).clip(0) + 1)
        normal = (gram + np.eye(rank)) / np.outer(size, size) + 1e-13 * np.eye(rank)
        root = solve_triangular(np.linalg.cholesky(normal), np.diag(1 / size), lower=True).T
        slopes = root @ (lost @ root).T
        # The factors were fitted to noisy spectra, whose noise adds about ``spurious`` to the
        # diagonal of ``gram``. In a wide gap that biases the scores towards the mean (regression
        # dilution), so the bias is counted among the filled values' errors.
        spurious = weights @ self.variance / self.samples
        errors = np.c_[lost @ root, slopes.T * np.sqrt(spurious * (2 + spurious))]
        errors *= np.sqrt(self.inflation)
        noise = np.minimum(self.stated, self.variance)
        gap = Gap(channels, errors, self.variance[channels], weights, self.factors, slopes, noise)
        if len(self._solutions) >= _REMEMBERED:
            self._solutions.clear()
        self._solutions[key] = gap
        return gap


def cross_imputed(X: Array, stated: Array) -> Array:
    """Fill a calibration set's own gaps, given the ``stated`` variance of each channel.

    A spectrum is filled by a model of the others, so that a wrong fill can't become a component
    and confirm itself.
    """
    known = np.isfinite(X)
    if known.all():
        return X
    filled, noise, usable = _interpolated(X), Covariance(stated[None]), mostly_measured(known)

    def refill(train: Array, test: Array) -> tuple[Array, Array]:
        train = train[usable[train]][:: len(train) // _MAX_SPECTRA + 1]
        if known[test].all() or len(train) < 3:
            return filled[test], np.zeros(X[test].shape)
        found = Imputer._of(filled[train], known[train].mean(), stated).impute(X[test], noise)
        return found.X, found.sd

    for _ in range(_MAX_ROUNDS if len(X) > 3 else 0):
        before, (filled, sd) = filled, hold_out(refill, calibration_folds(len(X), folds=5))
        # Stop once the fills move by under half of their standard deviation, in root mean square.
        if np.sum(((filled - before)[sd > 0] / sd[sd > 0]) ** 2) <= np.count_nonzero(sd) / 4:
            break
    return filled


def mostly_measured(known: Array) -> Array:
    """Say which rows have at least half the median number of values. Only those are calibrated on.

    Parameters
    ----------
    known : bool array of shape (n_samples, n_channels)
        True where a calibration spectrum has a value.

    Returns
    -------
    bool array of shape (n_samples,)

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec import mostly_measured
    >>> mostly_measured(np.arange(10) < np.array([[10], [8], [3]])).tolist()
    [True, True, False]
    """
    count = np.count_nonzero(known, axis=1)
    return (2 * count >= np.median(count)) & (count > 0)


def check_channels(X: Array) -> None:
    """Refuse a calibration set that says nothing of some channel."""
    if (empty := ~np.isfinite(X).any(axis=0)).any():
        raise SigmaspecError(
            f"channel {empty.argmax()} (counting from 0) is missing in every calibration spectrum, "
            "so it can't be imputed; leave it out first, with --preprocess range:exclude=[[A,B]]"
        )


def _interpolated(X: Array) -> Array:
    """Fill gaps with the mean, moved by the neighbouring channels' standardised deviations."""
    known, mean = np.isfinite(X), mean_of_known(X)
    spread = np.sqrt(mean_of_known((X - mean) ** 2))
    deviations = np.where(known, X - mean, 0) / np.where(spread > 0, spread, 1)
    for row in np.flatnonzero(known.any(axis=1) & ~known.all(axis=1)):
        seen, lost = np.flatnonzero(known[row]), np.flatnonzero(~known[row])
        deviations[row, lost] = np.interp(lost, seen, deviations[row, seen])
    return np.where(known, X, mean + deviations * spread)
