"""Transfer as a problem of missing data (Andrews 1997, 6.4.3).

One set of scores ``T`` fits both instruments' centred spectra, ``[X₁, X₂] ≈ T [L₁, L₂]``, where
``X₂`` is known only for the standards. A spectrum ``x₂`` of the secondary becomes
``m₁ + (x₂ - m₂) L₂⁺ L₁``. ``m₁`` and ``m₂`` are the standards' means, and the pseudo-inverse is
weighted by the secondary's noise.
"""

from functools import partial

import numpy as np

from sigmaspec import Array

from .affine import Affine
from .base import MappedTransfer, component_count
from .blend import Candidates
from .pairs import Pairs

# A bound on the time. The rounds end sooner, once the misfit falls by less than one part in 10,000.
_MAX_ROUNDS = 100


class MLPCATransfer(MappedTransfer):
    """One MLPCA of both instruments' channels, side by side (Andrews 1997, 6.4.3).

    The calibration samples that aren't standards are missing on the second instrument. A new
    spectrum is missing on the first, where the model fills it in, so the axes need have nothing
    in common.

    Parameters
    ----------
    n_components : int, optional
        The rank; by default the calibration's. It is at most one less than the number of standards.

    Attributes
    ----------
    held_out_ : array of shape (n_standards, n_properties)
        Each standard's prediction by a transfer that was fitted without it.
    added_variance_ : array of shape (n_properties,)
        What the transfer adds to the variance of a prediction.

    References
    ----------
    Andrews (1997), section 6.4.3.

    Examples
    --------
    >>> from dataclasses import replace
    >>> from sigmaspec import add_instrument, fit_model
    >>> from sigmaspec.testing import simulated_dataset
    >>> from sigmaspec_plugins import MLPCR, MLPCATransfer
    >>> data = simulated_dataset()
    >>> model, first = fit_model(MLPCR(3), data), data.spectra.take(range(10))
    >>> second = replace(first, values=first.values + 0.05)
    >>> transfer = MLPCATransfer()
    >>> fleet = add_instrument(model, "nir2", first, second, transfer)
    >>> bool(fleet.profiles["nir2"].transfer_error.max() < 0.01)
    True
    """

    _needs_overlap = False
    _reads_whole_axis = True

    def __init__(self, n_components: int | None = None) -> None:
        self.n_components = n_components

    def _candidates(self, pairs: Pairs) -> Candidates:
        return {"mlpca": partial(_complete, n_components=self.n_components)}


def _complete(pairs: Pairs, n_components: int | None) -> Affine:
    grid, spectra = pairs.grid, pairs.pca.spectra
    standards = {row.tobytes() for row in pairs.primary}
    others = [row for row in spectra if row.tobytes() not in standards]
    first, second = _joint_loadings(
        np.vstack([pairs.primary, *others]) / grid.primary_sd,
        pairs.secondary / grid.secondary_sd,
        component_count(n_components, len(pairs), pairs.pca.rank),
    )
    gains = np.linalg.pinv(second, rtol=1e-10) / grid.secondary_sd[:, None]
    mapping = Affine.low_rank((first * grid.primary_sd).T, gains)
    return mapping.matching(pairs.secondary, pairs.primary)


def _joint_loadings(first: Array, second: Array, rank: int) -> tuple[Array, Array]:
    """Return each block's (rank, channels) loadings, by alternating least squares.

    ``first`` and ``second`` are the primary's and the secondary's spectra, divided by their noise.
    ``second`` has only the standards, which are the leading rows of ``first``.
    """
    first, second, known = first - first.mean(axis=0), second - second.mean(axis=0), len(second)
    # The scores depend only on the rows' inner products, which QR keeps in fewer columns.
    one, two = (np.linalg.qr(block.T).R.T for block in (first, second))
    scores, last = np.linalg.svd(one, full_matrices=False)[0][:, :rank], np.inf
    for _ in range(_MAX_ROUNDS):
        centre = scores[:known].mean(axis=0)
        fit_one, fit_two = np.linalg.pinv(scores), np.linalg.pinv(scores[:known] - centre)
        loadings = np.c_[fit_one @ one, fit_two @ two]
        paired = np.c_[one[:known], two + centre @ fit_two @ two]
        scores = np.r_[
            paired @ np.linalg.pinv(loadings), one[known:] @ np.linalg.pinv(fit_one @ one)
        ]
        misfit = np.sum((paired - scores[:known] @ loadings) ** 2)
        misfit += np.sum((one[known:] - scores[known:] @ fit_one @ one) ** 2)
        if misfit >= last * (1 - 1e-4):
            break
        scores, last = scores - scores.mean(axis=0), misfit
    return fit_one @ first, fit_two @ second
