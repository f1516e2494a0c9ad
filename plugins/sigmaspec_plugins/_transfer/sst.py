"""Spectral space transformation (Du and others 2011).

One SVD of the centred standards on both instruments gives ``[S₁, S₂] ≈ T [L₁, L₂]``. A centred
spectrum ``x₂`` of the secondary has the scores ``t = x₂ L₂⁺``, and becomes ``x₂ + t (L₁ - L₂)``.
Here the channels are weighted by their noise, and interpolated where the two axes differ.
"""

from functools import partial

import numpy as np

from .affine import Affine
from .base import MappedTransfer, component_count
from .blend import Candidates
from .pairs import Pairs


class SpectralSpaceTransformation(MappedTransfer):
    """Swap the secondary's loadings for the primary's, and keep the rest (Du and others 2011).

    Parameters
    ----------
    n_components : int, optional
        How many principal components are taken of the standards' centred spectra, side by side. By
        default it is the calibration's rank. It is at most one less than the number of standards.

    Attributes
    ----------
    held_out_ : array of shape (n_standards, n_properties)
        Each standard's prediction by a transfer that was fitted without it.
    added_variance_ : array of shape (n_properties,)
        What the transfer adds to the variance of a prediction.

    References
    ----------
    Du and others (2011).

    Examples
    --------
    >>> from dataclasses import replace
    >>> from sigmaspec import add_instrument, fit_model
    >>> from sigmaspec.testing import simulated_dataset
    >>> from sigmaspec_plugins import MLPCR, SpectralSpaceTransformation
    >>> data = simulated_dataset()
    >>> model, first = fit_model(MLPCR(3), data), data.spectra.take(range(10))
    >>> second = replace(first, values=first.values + 0.05)
    >>> transfer = SpectralSpaceTransformation()
    >>> fleet = add_instrument(model, "nir2", first, second, transfer)
    >>> bool(fleet.profiles["nir2"].transfer_error.max() < 0.01)
    True
    """

    def __init__(self, n_components: int | None = None) -> None:
        self.n_components = n_components

    def _candidates(self, pairs: Pairs) -> Candidates:
        return {"sst": partial(_swap_loadings, n_components=self.n_components)}


def _swap_loadings(pairs: Pairs, n_components: int | None) -> Affine:
    resampling, grid = pairs.resampling, pairs.grid
    joint = np.c_[pairs.primary, pairs.secondary]
    joint -= joint.mean(axis=0)
    weighted = joint / np.r_[grid.primary_sd, grid.secondary_sd]
    scores = np.linalg.svd(weighted, full_matrices=False)[0]
    rank = component_count(n_components, len(pairs), pairs.pca.rank)
    first, second = np.split(scores[:, :rank].T @ joint, [len(grid.primary_sd)], axis=1)
    change = first - (resampling(second) - resampling.offset)
    gains = np.linalg.pinv(second / grid.secondary_sd, rtol=1e-10) / grid.secondary_sd[:, None]
    return resampling.plus(change.T, gains).matching(pairs.secondary, pairs.primary)
