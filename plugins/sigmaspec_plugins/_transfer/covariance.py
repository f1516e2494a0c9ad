"""Transfers that take what the standards leave unexplained as an error covariance.

The calibration spectra are ``m₁ + F z``, with scores ``z`` of unit variance (Tipping and Bishop
1999). The secondary reads ``x₂ = m₂ + B z + e``, where ``B`` is the factors ``F`` as its optics
show them, and the standards' differences give the covariance ``Σ`` of the error ``e``. The map is
the expected spectrum, ``m₁ + F (I + B' Σ⁻¹ B)⁻¹ B' Σ⁻¹ (x₂ - m₂)``.

The method is this project's own. It weighs down the directions in which the instruments differ,
which external parameter orthogonalisation (Roger, Chauchard and Bellon-Maurel 2003) would remove.
"""

from numbers import Real

import numpy as np
from scipy.fft import dct, idct

from sigmaspec import Array, SigmaspecError

from .affine import Affine
from .axes import octaves
from .base import MappedTransfer
from .blend import Candidates
from .pairs import Pairs, held_out_residuals, posterior_gains
from .response import Response

# Drift of the baseline and path length is already among the standards' differences. Its noise-free
# shapes are added to the error covariance too, with only this share of their variance. Halved or
# doubled, it changes the RMSEP by under 1% in benchmarks.constants.
_DRIFT_SHARE = 0.25


class ErrorCovarianceTransfer(MappedTransfer):
    """The standards' mean difference is an offset, and its scatter a correlated error.

    A reading becomes the spectrum that it most likely stands for, given that error and how the
    calibration spectra vary. For a linear calibration, this is refitting the regression with
    the differences as further samples of zero response.

    Attributes
    ----------
    held_out_ : array of shape (n_standards, n_properties)
        Each standard's prediction by a transfer that was fitted without it.
    added_variance_ : array of shape (n_properties,)
        What the transfer adds to the variance of a prediction.

    References
    ----------
    The method is this project's own. It builds on Tipping and Bishop (1999) for the expected
    spectrum, and on Roger, Chauchard and Bellon-Maurel (2003) for treating differences as a
    nuisance.

    Examples
    --------
    >>> from dataclasses import replace
    >>> from sigmaspec import add_instrument, fit_model
    >>> from sigmaspec.testing import simulated_dataset
    >>> from sigmaspec_plugins import MLPCR, ErrorCovarianceTransfer
    >>> data = simulated_dataset()
    >>> model, first = fit_model(MLPCR(3), data), data.spectra.take(range(10))
    >>> second = replace(first, values=first.values + 0.05)
    >>> transfer = ErrorCovarianceTransfer()
    >>> fleet = add_instrument(model, "nir2", first, second, transfer)
    >>> bool(fleet.profiles["nir2"].transfer_error.max() < 0.01)
    True
    """

    def _candidates(self, pairs: Pairs) -> Candidates:
        return {"error-covariance": lambda pairs: _expectation(pairs, pairs.grid.response, 0)}


class ResponseTransfer(MappedTransfer):
    """``error-covariance``, once the second instrument's optics are fitted.

    They are a smooth gain, wavelength shift and line width, and any nonlinearity.

    Parameters
    ----------
    coupling : float, default=1
        The standards still differ once the optics are allowed for. Part of that is random error,
        and part may be a linear function of the sample's scores. This is the prior variance of the
        second part, as a multiple of the first's. A large coupling tends towards ``sst``.

    Attributes
    ----------
    held_out_ : array of shape (n_standards, n_properties)
        Each standard's prediction by a transfer that was fitted without it.
    added_variance_ : array of shape (n_properties,)
        What the transfer adds to the variance of a prediction.

    References
    ----------
    The method is this project's own. It builds on Tipping and Bishop (1999) for the expected
    spectrum, and on Wang, Veltkamp and Kowalski (1991) for relating each channel to its neighbours.

    Examples
    --------
    >>> from dataclasses import replace
    >>> from sigmaspec import add_instrument, fit_model
    >>> from sigmaspec.testing import simulated_dataset
    >>> from sigmaspec_plugins import MLPCR, ResponseTransfer
    >>> data = simulated_dataset()
    >>> model, first = fit_model(MLPCR(3), data), data.spectra.take(range(10))
    >>> second = replace(first, values=first.values + 0.05)
    >>> transfer = ResponseTransfer()
    >>> fleet = add_instrument(model, "nir2", first, second, transfer)
    >>> bool(fleet.profiles["nir2"].transfer_error.max() < 0.01)
    True
    """

    _linearises = True

    def __init__(self, coupling: float = 1.0) -> None:
        self.coupling = coupling

    def _candidates(self, pairs: Pairs) -> Candidates:
        if not isinstance(self.coupling, Real) or not 0 <= self.coupling < np.inf:
            raise SigmaspecError(f"coupling is {self.coupling!r}; give a number, zero or more")
        label = f"response:coupling={self.coupling:g}"
        return {label: lambda pairs: _expectation(pairs, pairs.response, self.coupling)}


def _expectation(pairs: Pairs, response: Response, coupling: float) -> Affine:
    """Return the map to the expected spectrum, worked out in the cosine transform of a reading.

    The module's ``Σ`` has three parts:

    - ``errors``: the standards' own differences between the instruments;
    - ``drift``: the known shapes in which a baseline and a path length vary;
    - ``rest``: the standard deviations of a remainder, since a few standards span only part of the
      error. It is taken as stationary along the axis, so the cosine transform makes it diagonal.
      Its power in each frequency band is what the other standards can't explain of each standard.
    """
    pca, sd = pairs.pca, pairs.grid.secondary_sd
    differences = pairs.secondary - response(pca.denoised(pairs.primary))
    differences = dct((differences - differences.mean(axis=0)) / sd, norm="ortho")
    signal, errors = (part @ differences for part in _separation(pairs, coupling))
    power = np.mean(held_out_residuals(errors, len(pairs) - 1) ** 2, axis=0)
    bands = np.split(power, octaves(len(sd)))
    levels, counts = np.array([(band.mean(), len(band)) for band in bands]).T
    # A band with few terms can be high by chance, and the map would then damp signal there. So each
    # level is lowered by two standard errors of white noise, which the last band measures.
    white = levels[-1]
    levels -= 2 * white * np.sqrt(2 / (counts * (len(pairs) - 1)))
    # The levels are multiples of the stated noise's variance. None may be below 1, or below that of
    # the highest frequencies.
    rest = np.sqrt(np.repeat(levels.clip(max(levels[-1], 1)), counts.astype(int)))

    drift = dct(response.drift(pairs.secondary, sd).T, norm="ortho")
    size = np.mean((drift @ errors.T) ** 2, axis=1, keepdims=True) - 2 * white
    drift *= np.sqrt(_DRIFT_SHARE * size.clip(0))
    # The reading is a sum of the calibration's factors, the drifts and the standards' errors, each
    # with an amount of unit variance. The map keeps the expected amounts of the factors.
    seen = dct(response(pca.factors.T) / sd, norm="ortho") + signal
    basis = np.r_[seen, drift, errors / np.sqrt(len(pairs) - 1)] / rest
    gains = idct(posterior_gains(basis.T).T[: len(seen)] / rest, norm="ortho") / sd
    return Affine.low_rank(pca.factors, gains.T).matching(pairs.secondary, pairs.primary)


def _separation(pairs: Pairs, coupling: float) -> tuple[Array, Array]:
    """Split the standards' differences into a part that follows the sample, and errors.

    This is a Bayesian regression of the differences on the calibration's scores. Its prior lets
    each of the calibration's factors change in proportion to its size. Return two matrices that
    multiply the differences. The first, (factors, standards), gives the change of each factor. The
    second, (standards, standards), gives the errors, widened by the uncertainty of those changes.
    """
    pca = pairs.pca
    size = np.sum((pca.factors / pairs.grid.primary_sd[:, None]) ** 2, axis=0)
    prior = coupling * size / size.sum()
    scores = (pairs.primary - pairs.primary.mean(axis=0)) @ pca.projector
    variance, mixes = np.linalg.eigh(scores * prior @ scores.T + np.eye(len(pairs)))
    slopes = (scores * prior).T @ (mixes / variance) @ mixes.T
    uncertain = prior.sum() - np.sum(slopes.T * scores * prior)
    return slopes, mixes * np.sqrt((1 + uncertain) / variance) @ mixes.T
