"""Piecewise direct standardisation (Wang, Veltkamp and Kowalski 1991).

A spectrum ``x₂`` of the secondary becomes ``m₁ + (R + B) (x₂ - m₂)``, where ``m₁`` and ``m₂`` are
the standards' means and ``R`` interpolates onto the primary's axis. ``B`` is banded. Its row for a
channel is a principal component regression, on a window of the secondary's channels, of what ``R``
leaves of the standards' differences there.
"""

from dataclasses import replace
from functools import lru_cache, partial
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

    The correction to the interpolated channel is regressed on the window's principal components.

    Parameters
    ----------
    window : int, default=11
        The window's whole width, in channels. It holds the secondary's channels that are nearest on
        the axis, so at an end or a gap it slides inward.
    n_components : int, optional
        How many components are used. By default the standards choose among one, two and three,
        as a component too many amplifies noise severalfold.

    Attributes
    ----------
    held_out_ : array of shape (n_standards, n_properties)
        Each standard's prediction by a transfer that was fitted without it.
    added_variance_ : array of shape (n_properties,)
        What the transfer adds to the variance of a prediction.

    References
    ----------
    Wang, Veltkamp and Kowalski (1991).

    Examples
    --------
    >>> from dataclasses import replace
    >>> from sigmaspec import add_instrument, fit_model
    >>> from sigmaspec.testing import simulated_dataset
    >>> from sigmaspec_plugins import MLPCR, PiecewiseStandardisation
    >>> data = simulated_dataset()
    >>> model, first = fit_model(MLPCR(3), data), data.spectra.take(range(10))
    >>> second = replace(first, values=first.values + 0.05)
    >>> transfer = PiecewiseStandardisation(window=5)
    >>> fleet = add_instrument(model, "nir2", first, second, transfer)
    >>> bool(fleet.profiles["nir2"].transfer_error.max() < 0.01)
    True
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
    resampling, grid = pairs.resampling, pairs.grid
    rank = component_count(n_components, len(pairs), 1)
    windows, local, power, vectors = _local_components(pairs, window)
    correction = (pairs.primary - resampling(pairs.secondary)).T * grid.measured[:, None]
    power, vectors = power[:, -rank:, None], vectors[:, :, -rank:]
    power = np.where(power > 1e-13 * power[:, -1:], power, np.inf)
    weights = vectors @ (vectors.mT @ (local @ correction[:, :, None]) / power)
    band = resampling.band + banded(weights[:, :, 0], windows, len(grid.secondary_axis))
    return replace(resampling, band=band).matching(pairs.secondary, pairs.primary)


@lru_cache(maxsize=1)
def _local_components(pairs: Pairs, window: int) -> tuple[Array, Array, Array, Array]:
    """Return the windows, the centred standards in each, and their eigenvalues and eigenvectors.

    The last result is cached, since the candidates of one, two and three components share it.
    """
    windows = _windows(pairs.grid.secondary_axis, pairs.grid.primary_axis, window)
    local = (pairs.secondary - pairs.secondary.mean(axis=0)).T[windows]
    return windows, local, *np.linalg.eigh(local @ local.mT)


def _windows(source: Array, target: Array, width: int) -> Array:
    """Return the ``width`` channels of ``source`` that are nearest to each of ``target``."""
    order, width = np.argsort(source), min(width, len(source))
    turns = (source[order][width:] + source[order][:-width]) / 2
    return order[np.searchsorted(turns, target)[:, None] + np.arange(width)]
