"""Piecewise direct standardisation."""

from dataclasses import replace
from functools import partial
from numbers import Integral

import numpy as np

from sigmaspec import Array, SigmaspecError

from .affine import Affine
from .axes import banded
from .base import MappedTransfer, component_count
from .blend import Candidates
from .pairs import Pairs


class PiecewiseStandardisation(MappedTransfer):
    """Regress each channel on a window of the secondary's (Wang, Veltkamp and Kowalski 1991).

    The ``window`` is its whole width: the secondary's channels nearest on the axis, so that at
    an end or a gap it slides inward. The correction to the interpolated channel is regressed on
    the window's first ``n_components`` principal components. By default the standards choose
    among one, two and three, as a component too many amplifies noise severalfold.
    """

    def __init__(self, window: int = 11, n_components: int | None = None) -> None:
        self.window = window
        self.n_components = n_components

    def _candidates(self, pairs: Pairs) -> Candidates:
        if not isinstance(self.window, Integral) or self.window < 1:
            raise SigmaspecError(f"window is {self.window!r}; give a whole number of channels")
        return {
            f"pds:n_components={rank}": partial(_piecewise, window=self.window, n_components=rank)
            for rank in ((1, 2, 3) if self.n_components is None else (self.n_components,))
        }


def _piecewise(pairs: Pairs, window: int, n_components: int) -> Affine:
    bridge, grid = pairs.bridge, pairs.grid
    rank = component_count(n_components, len(pairs), 1)
    windows = _windows(grid.secondary_axis, grid.primary_axis, window)
    local = (pairs.secondary - pairs.secondary.mean(axis=0)).T[windows]
    correction = (pairs.primary - bridge(pairs.secondary)).T * grid.measured[:, None]
    power, vectors = np.linalg.eigh(local @ local.mT)
    power, vectors = power[:, -rank:, None], vectors[:, :, -rank:]
    power = np.where(power > 1e-13 * power[:, -1:], power, np.inf)
    weights = vectors @ (vectors.mT @ (local @ correction[:, :, None]) / power)
    band = bridge.band + banded(weights[:, :, 0], windows, len(grid.secondary_axis))
    return replace(bridge, band=band).matching(pairs.secondary, pairs.primary)


def _windows(source: Array, target: Array, width: int) -> Array:
    """Return the ``width`` channels of ``source`` that are nearest to each of ``target``."""
    order, width = np.argsort(source), min(width, len(source))
    turns = (source[order][width:] + source[order][:-width]) / 2
    return order[np.searchsorted(turns, target)[:, None] + np.arange(width)]
