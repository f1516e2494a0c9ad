"""Direct standardisation."""

from functools import partial

import numpy as np

from .affine import Affine
from .base import MappedTransfer, component_count
from .blend import Candidates
from .pairs import Pairs


class DirectStandardisation(MappedTransfer):
    """Regress the primary's standards on the secondary's (Wang, Veltkamp and Kowalski 1991).

    Both are centred, and ``n_components`` of the secondary's are kept: by default all.
    """

    _needs_overlap = False

    def __init__(self, n_components: int | None = None) -> None:
        self.n_components = n_components

    def _candidates(self, pairs: Pairs) -> Candidates:
        return {"ds": partial(_direct, n_components=self.n_components)}


def _direct(pairs: Pairs, n_components: int | None) -> Affine:
    sd = pairs.grid.secondary_sd
    centred = (pairs.secondary - pairs.secondary.mean(axis=0)) / sd
    left, singular, right = np.linalg.svd(centred, full_matrices=False)
    kept = np.flatnonzero(singular > 1e-10 * singular[0])
    kept = kept[: component_count(n_components, len(pairs), len(pairs) - 1)]
    spectra = (pairs.primary - pairs.primary.mean(axis=0)).T @ left[:, kept] / singular[kept]
    return Affine.low_rank(spectra, (right[kept] / sd).T).matching(pairs.secondary, pairs.primary)
