"""Finds species whose spectra weren't given, and keeps them from spoiling the others' amounts.

An unknown species leaves smooth, positive residuals. Q sums over all channels and misses a weak
one, so residuals are also matched against Gaussian bands of every place and width. Where either
test finds something, iteratively reweighted least squares takes the weight from the channels that
it covers. A broad unknown, such as fluorescence, covers them all, so that fit is repeated with
smooth backgrounds, and the fits are averaged. The procedure is this project's own. Its constants
were chosen on simulated mixtures, and ``benchmarks/constants.py`` varies all but ``_PIECES``.
"""

from functools import lru_cache

import numpy as np
from scipy.interpolate import BSpline
from scipy.ndimage import uniform_filter1d
from scipy.special import expit, log_ndtr, logsumexp, softmax

from sigmaspec import Array, Covariance, Projection, project

# The prior for an undetected band: the standard deviation of its ratio of signal to noise. At half
# of it, the 95% intervals of clean spectra in benchmarks.constants cover 99%.
_STRENGTH = 10.0
# The odds of an undetected species are the Bayes factor for one band, to this power. A power over 1
# keeps most clean spectra's error bars from widening; their 95% intervals then cover about 96%.
_POWER = 4
# An undetected species adds this multiple of the noise's variance to that of each amount. Halved or
# doubled, it changes the error bars by a tenth in benchmarks.constants.
_HIDDEN_VARIANCE = 12.0
# A residual counts as an unknown's beyond three standard deviations, or if the mean of this many
# neighbouring channels stands out. It then adds a multiple of its square to its channel's variance.
# Halving or doubling either, or the rounds of reweighting, changes the RMSEP in
# benchmarks.constants by 7% at most.
_WINDOW, _DISTRUST = 7, 3.0
_ROUNDS = 20
# The backgrounds are cubic splines of so many pieces. They can imitate broad known species, so a
# fit with one counts as much as the fit without only if its variance is ten times smaller. Halving
# or doubling that weight changes the same RMSEP by 6% at most.
_PIECES, _BACKGROUND_WEIGHT = (2, 4, 8), 0.1


@lru_cache(maxsize=4)
def trial_bands(channels: int) -> Array:
    """Return Gaussian bands, (bands, channels), with widths from 1/4 to 1/128 of the axis."""
    places, widths = np.arange(channels), np.unique((channels / 2.0 ** np.arange(2, 8)).clip(0.7))
    centres = [np.linspace(0, channels - 1, int(1.5 * channels / w) + 1)[:, None] for w in widths]
    distances = np.vstack([(places - c) / w for c, w in zip(centres, widths, strict=True)])
    return np.exp(-0.5 * distances**2) * (np.abs(distances) < 8)


def match_bands(found: Projection, inflation: Array) -> tuple[Array, Array]:
    """Match each spectrum's residuals against each trial band.

    ``inflation`` is each value's variance over the one that it was weighted by. Returns the match
    in standard deviations, (spectra, bands), and the share of each band's sum of squares that the
    known species can't imitate.
    """
    weights, basis = found.precision.weights, found.loadings.T
    bands, weighted = trial_bands(basis.shape[1]), basis * weights[:, None]
    whole = (weights @ bands.T**2).clip(1e-300)
    cross = weighted @ bands.T / np.sqrt(whole)[:, None]
    shifts = np.linalg.pinv(weighted @ basis.T, 1e-14, hermitian=True) @ cross
    distinct = (1 - np.sum(cross * shifts, axis=1)).clip(1e-6)
    variance = distinct * ((weights * inflation) @ bands.T**2)
    return found.weighted @ bands.T / np.sqrt(variance.clip(1e-300)), distinct


def widening(matches: Array, distinct: Array, positive: bool) -> Array:
    """Return the factor, (spectra, 1), on the variance, for a species too weak to be sure of.

    The Bayes factor is the mean over the trial bands, whose size has a normal prior.
    """
    evidence = _STRENGTH**2 * distinct
    shrunk = matches * np.sqrt(evidence / (1 + evidence))
    log_factors = (shrunk**2 - np.log1p(evidence)) / 2
    if positive:
        log_factors += np.log(2) + log_ndtr(shrunk)
    overall = logsumexp(log_factors, axis=1, keepdims=True)
    return 1 + _HIDDEN_VARIANCE * expit(_POWER * (overall - np.log(matches.shape[1])))


def despite_unknowns(
    X: Array, noise: Covariance, inflation: Array, basis: Array, count: int, positive: bool
) -> tuple[Array, Array]:
    """Return the scores of spectra that hold an unknown, and the covariance of the amounts.

    The first ``count`` columns of ``basis``, (channels, terms), are the species; the rest are the
    baseline. The fits with each background are averaged by their precision, and their disagreement
    adds to the covariance, (spectra, count, count).
    """
    bases = [basis, *(np.c_[basis[:, :count], _splines(len(basis), n)] for n in _PIECES)]
    fits, covariances, log_weights = [], [], []
    for terms in bases:
        first = project(X, noise, terms)
        found, signal = _reweighted(X, first, noise, inflation, positive)
        gains = found.gains(np.eye(terms.shape[1], count))
        # The unknown adds two terms. Its visible signal might all push an amount the same way. And
        # its invisible part is taken to bias an amount by half of what the reweighting removed.
        variance = noise.variance_of(gains * np.sqrt(inflation)[:, None])
        variance = variance + (np.abs(gains) @ signal[:, :, None])[:, :, 0] ** 2
        variance = (variance + ((found.scores - first.scores)[:, :count] / 2) ** 2).clip(1e-300)
        fits.append(found.scores)
        covariances.append(with_variance(found.covariance[:, :count, :count], variance))
        # A background is used only with twice as many channels as terms, or it would fit anything.
        judged = found.determined & (found.observed.sum(axis=1) >= 2 * terms.shape[1])
        prior = 0.0 if terms is basis else np.where(judged, np.log(_BACKGROUND_WEIGHT), -np.inf)
        log_weights.append(prior - np.log(variance).mean(axis=1))
    weights, amounts = softmax(log_weights, axis=0), np.array([fit[:, :count] for fit in fits])
    mean = np.einsum("fn,fnj->nj", weights, amounts)
    spread = (amounts - mean)[..., None] * (amounts - mean)[..., None, :]
    return np.c_[mean, fits[0][:, count:]], np.einsum("fn,fnij->nij", weights, covariances + spread)


def with_variance(covariance: Array, variance: Array) -> Array:
    """Rescale covariances, (spectra, terms, terms), to a ``variance``. The correlations stay."""
    scale = np.sqrt(variance / np.einsum("nii->ni", covariance))
    return covariance * scale[:, :, None] * scale[:, None, :]


@lru_cache(maxsize=12)
def _splines(channels: int, pieces: int) -> Array:
    knots = np.arange(-3, pieces + 4) / pieces
    return BSpline.design_matrix(np.linspace(0, 1, channels), knots, 3).toarray()


def _reweighted(
    X: Array, found: Projection, noise: Covariance, inflation: Array, positive: bool
) -> tuple[Projection, Array]:
    """Project again with less weight on an unknown's channels, and return its signal there too.

    If spectra are ``positive``, so is the unknown's. Negative residuals are then put down to bands
    that have shifted a little, which err in proportion to the spectrum's slope, in both directions.
    """
    variance = noise.diagonal() * inflation
    sd, basis = np.sqrt(variance), found.loadings
    for _ in range(_ROUNDS):
        z = found.residuals / sd
        smooth, misfit = uniform_filter1d(z, _WINDOW), np.zeros(1)
        if positive:
            fitted = found.scores @ basis.T
            slopes = uniform_filter1d(np.gradient(fitted, axis=1) ** 2, 5).clip(0) / variance
            below = np.sum(z * z - 1, axis=1, where=z < 0).clip(0)
            misfit = slopes * (below / np.sum(slopes, axis=1, where=z < 0).clip(1e-300))[:, None]
            z, smooth = z.clip(0), smooth.clip(0)
        # The unknown's squared signal: what z² has beyond 3², or the running mean's square beyond
        # twice its variance, less what two standard deviations of shifted bands would explain.
        excess = (np.maximum(z * z - 9, smooth**2 - 2 / _WINDOW) - 4 * misfit).clip(0)
        extra = variance * (misfit + (_DISTRUST if positive else 1) * excess)
        own = Covariance(noise.variance * inflation + extra, noise.factors, noise.dense)
        found = project(X, own, basis)
    return found, np.sqrt(variance * (excess + misfit))
