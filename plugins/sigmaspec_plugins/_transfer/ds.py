"""Direct standardisation."""

import numpy as np

from .affine import Affine
from .base import MappedTransfer, component_count
from .pairs import Pairs


class DirectStandardisation(MappedTransfer):
    """Regress the primary's standards on the secondary's (Wang, Veltkamp and Kowalski 1991).

    Both are centred, and ``n_components`` of the secondary's are kept: by default all.
    """

    def __init__(self, n_components: int | None = None) -> None:
        self.n_components = n_components

    def _map(self, pairs: Pairs) -> Affine:
        sd = pairs.grid.secondary_sd
        centred = (pairs.secondary - pairs.secondary.mean(axis=0)) / sd
        left, singular, right = np.linalg.svd(centred, full_matrices=False)
        kept = np.flatnonzero(singular > 1e-10 * singular[0])
        kept = kept[: component_count(self.n_components, len(pairs), len(pairs) - 1)]
        spectra = (pairs.primary - pairs.primary.mean(axis=0)).T @ left[:, kept] / singular[kept]
        mapping = Affine.low_rank(spectra, (right[kept] / sd).T)
        return mapping.matching(pairs.secondary, pairs.primary)
