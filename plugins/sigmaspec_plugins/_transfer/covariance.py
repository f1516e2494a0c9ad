"""Transfers that take what the standards leave unexplained as an error covariance."""

import numpy as np
from scipy.fft import dct, idct

from .affine import Affine
from .axes import octaves
from .base import MappedTransfer
from .pairs import Pairs, held_out_residuals, posterior_gains
from .response import Response

# Standards are extreme samples, and what one leaves is in the others' span once it is back.
_UNSEEN_SHARE = 0.4


class ErrorCovarianceTransfer(MappedTransfer):
    """The standards' mean difference is an offset, and its scatter a correlated error.

    A reading becomes the spectrum that it most likely stands for, given that error and how the
    calibration spectra vary. For a linear calibration, this is refitting the regression with
    the differences as further samples of zero response.
    """

    def _map(self, pairs: Pairs) -> Affine:
        pairs.require_overlap()
        return _expectation(pairs, pairs.grid.response)


class ResponseTransfer(MappedTransfer):
    """``error-covariance``, after a smooth gain, wavelength shift and line width are fitted."""

    def _map(self, pairs: Pairs) -> Affine:
        pairs.require_overlap()
        return _expectation(pairs, pairs.response)


def _expectation(pairs: Pairs, response: Response) -> Affine:
    """Return the map to the expected spectrum, worked out in the cosine transform of a reading.

    A few standards span only part of the error. The rest is taken to be stationary along the
    axis, with the power spectrum of what the others leave of each standard.
    """
    population, sd = pairs.population, pairs.grid.secondary_sd
    differences = pairs.secondary - response(population.denoised(pairs.primary))
    differences = dct((differences - differences.mean(axis=0)) / sd, norm="ortho")
    power = np.mean(held_out_residuals(differences, len(pairs) - 1) ** 2, axis=0)
    bands = np.split(_UNSEEN_SHARE * power, octaves(len(sd)))
    rest = np.sqrt(np.concatenate([np.full(len(band), max(band.mean(), 1)) for band in bands]))

    seen = dct(response(population.factors.T) / sd, norm="ortho")
    basis = np.r_[seen, differences / np.sqrt(len(pairs) - 1)] / rest
    gains = idct(posterior_gains(basis.T).T[: len(seen)] / rest, norm="ortho") / sd
    return Affine.low_rank(population.factors, gains.T).matching(pairs.secondary, pairs.primary)
