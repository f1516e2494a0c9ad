"""The default transfer: a weighted mean of the other transfers, and of a refit of the calibration.

The maps are blended as ``x₁ = Σ w map(x₂)``, where ``x₂`` is the secondary's spectrum and ``x₁``
the primary's. Each map's weight ``w`` follows from its errors on held-out standards; see ``blend``.
The blend is this project's own, and each map's module gives its source.
"""

from collections.abc import Collection
from typing import Self

import numpy as np
from sklearn.base import clone

from sigmaspec import Calibration, Standards

from .base import MappedTransfer
from .blend import Candidates
from .covariance import ErrorCovarianceTransfer, ResponseTransfer
from .ds import DirectStandardisation
from .joint import MLPCATransfer
from .laboratory import Laboratory
from .offset import OffsetTransfer
from .pairs import Pairs
from .pds import PiecewiseStandardisation
from .preparation import Preparation
from .sst import SpectralSpaceTransformation

# The refit's share comes from the standards' held-out errors. With fewer than this, their mean
# square is uncertain by more than a factor of five, and only maps are tried.
_FEWEST_FOR_REFIT = 5


class AutoTransfer(MappedTransfer):
    """Blend the other transfers and a refit, by how well each predicts standards it hasn't seen.

    None of them wins everywhere, and ten standards seldom tell the best from the next, so they
    are averaged. A clear winner gets all the weight. The refit is a kernel ridge regression on the
    calibration set together with the standards as the second instrument measured them. A standard
    that disagrees with the rest is named, and left out if that helps the others.

    Attributes
    ----------
    held_out_ : array of shape (n_standards, n_properties)
        Each standard's prediction by a transfer that was fitted without it.
    added_variance_ : array of shape (n_properties,)
        What the transfer adds to the variance of a prediction.

    References
    ----------
    The blend is this project's own. It builds on the maps of Wang, Veltkamp and Kowalski (1991),
    Andrews (1997, section 6.4.3) and Du and others (2011).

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
    _drops_standards = True
    _shortlist: Collection[str] | None = None

    def carry_over(self, standards: Standards, calibration: Calibration) -> Self:
        # Only the calibration has changed, and not the instruments. So only the candidates that had
        # any weight are tried again, or all of them if no map had.
        fresh = clone(self)
        fresh._shortlist = [label for label, (weight, _) in self.candidates().items() if weight]
        if set(fresh._shortlist) <= {"refit"}:
            fresh._shortlist = None
        # The standards that were left out stay out, and no others join them.
        fresh._drops_standards, fresh.left_out_ = False, getattr(self, "left_out_", [])
        found = fresh.fit(self._fitted_to(standards), calibration).held_out_
        fresh.held_out_ = np.full(self.held_out_.shape, np.nan)
        fresh.held_out_[np.delete(np.arange(len(self.held_out_)), fresh.left_out_)] = found
        if fresh.left_out_:
            told = ("worst standard", "disagreeing standards", "left out of the fit")
            fresh.summary_ |= {key: text for key, text in self.summary_.items() if key in told}
        return fresh

    def _laboratory(
        self, standards: Standards, calibration: Calibration, prepared: Preparation
    ) -> Laboratory | None:
        wanted = self._shortlist is None or "refit" in self._shortlist
        enough = len(prepared.pairs) >= _FEWEST_FOR_REFIT
        return Laboratory.of(standards, calibration, prepared) if wanted and enough else None

    def _candidates(self, pairs: Pairs) -> Candidates:
        methods = [
            OffsetTransfer(),
            DirectStandardisation(),
            PiecewiseStandardisation(),
            SpectralSpaceTransformation(),
            MLPCATransfer(),
            ErrorCovarianceTransfer(),
            # Three couplings, from one near error-covariance to one near sst.
            *map(ResponseTransfer, (1, 30, 1000)),
        ]
        candidates: Candidates = {}
        for method in methods:
            if pairs.grid.overlaps or not method._needs_overlap:
                candidates |= method._candidates(pairs)
        wanted = self._shortlist or candidates
        return {label: fit for label, fit in candidates.items() if label in wanted}
