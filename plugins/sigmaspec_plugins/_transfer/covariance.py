"""Transfers that take what the standards leave unexplained as an error covariance."""

import numpy as np

from .affine import Affine
from .base import MappedTransfer
from .pairs import Pairs
from .response import Response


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
    population, sd = pairs.population, pairs.grid.secondary_sd
    differences = pairs.secondary - response(population.denoised(pairs.primary))
    errors = (differences - differences.mean(axis=0)).T / np.sqrt(len(pairs) - 1)
    expected = population.expectation(response(population.factors.T).T, errors, sd)
    return expected.matching(pairs.secondary, pairs.primary)
