"""The default transfer."""

from .base import MappedTransfer
from .blend import Candidates
from .covariance import ErrorCovarianceTransfer, ResponseTransfer
from .ds import DirectStandardisation
from .joint import MLPCATransfer
from .offset import OffsetTransfer
from .pairs import Pairs
from .pds import PiecewiseStandardisation
from .sst import SpectralSpaceTransformation


class AutoTransfer(MappedTransfer):
    """Blend the other transfers, by how well each predicts standards that it hasn't seen.

    None of them wins everywhere, and ten standards seldom tell the best from the next, so the
    maps are averaged. A clear winner gets all the weight.

    Attributes
    ----------
    held_out_ : array of shape (n_standards, n_properties)
        Each standard's prediction by a transfer that was fitted without it.
    added_variance_ : array of shape (n_properties,)
        What the transfer adds to the variance of a prediction.

    Examples
    --------
    >>> from dataclasses import replace
    >>> from sigmaspec import add_instrument, fit_model
    >>> from sigmaspec.testing import simulated_dataset
    >>> from sigmaspec_plugins import MLPCR, AutoTransfer
    >>> data = simulated_dataset()
    >>> model, first = fit_model(MLPCR(3), data), data.spectra.take(range(10))
    >>> second = replace(first, values=first.values + 0.05)
    >>> transfer = AutoTransfer()
    >>> fleet = add_instrument(model, "nir2", first, second, transfer)
    >>> bool(fleet.profiles["nir2"].transfer_error.max() < 0.01)
    True
    """

    _needs_overlap = False
    _linearises = True

    def _candidates(self, pairs: Pairs) -> Candidates:
        methods = [
            OffsetTransfer(),
            DirectStandardisation(),
            PiecewiseStandardisation(),
            SpectralSpaceTransformation(),
            MLPCATransfer(),
            ErrorCovarianceTransfer(),
            *map(ResponseTransfer, (1, 30, 1000)),
        ]
        candidates: Candidates = {}
        for method in methods:
            if pairs.grid.overlaps or not method._needs_overlap:
                candidates |= method._candidates(pairs)
        return candidates
