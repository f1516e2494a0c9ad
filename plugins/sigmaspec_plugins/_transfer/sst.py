"""Spectral space transformation."""

from functools import partial

import numpy as np

from .affine import Affine
from .base import MappedTransfer, component_count
from .blend import Candidates
from .pairs import Pairs


class SpectralSpaceTransformation(MappedTransfer):
    """Swap the secondary's loadings for the primary's, and keep the rest (Du and others 2011).

    The loadings are the ``n_components`` of the standards' centred spectra, side by side: by
    default the calibration's rank, if the standards can carry it.
    """

    def __init__(self, n_components: int | None = None) -> None:
        self.n_components = n_components

    def _candidates(self, pairs: Pairs) -> Candidates:
        return {"sst": partial(_swap_loadings, n_components=self.n_components)}


def _swap_loadings(pairs: Pairs, n_components: int | None) -> Affine:
    bridge, grid = pairs.bridge, pairs.grid
    joint = np.c_[pairs.primary, pairs.secondary]
    joint -= joint.mean(axis=0)
    weighted = joint / np.r_[grid.primary_sd, grid.secondary_sd]
    scores = np.linalg.svd(weighted, full_matrices=False)[0]
    rank = component_count(n_components, len(pairs), pairs.population.rank)
    first, second = np.split(scores[:, :rank].T @ joint, [len(grid.primary_sd)], axis=1)
    change = first - (bridge(second) - bridge.offset)
    gains = np.linalg.pinv(second / grid.secondary_sd, rtol=1e-10) / grid.secondary_sd[:, None]
    return bridge.plus(change.T, gains).matching(pairs.secondary, pairs.primary)
