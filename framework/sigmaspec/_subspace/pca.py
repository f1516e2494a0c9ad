"""Principal component analysis (PCA) with each channel scaled by its noise.

The loadings are the leading right singular vectors of ``(X - mean) / sd``, where ``sd`` is each
channel's typical error and gaps are filled first. It gives T², Q and an estimate of the noise to
methods that have no subspace of their own. It is MLPCA (Andrews 1997, chapter 4) for errors that
all the spectra share, which needs no iteration.
"""

import numpy as np

from .._arrays import Array
from .._noise.covariance import Covariance
from .imputer import cross_imputed
from .svd import components_above_noise, truncated_svd

# A bound on the time to serve a spectrum. Weaker components aren't lost: they count in Q.
_MAX_RANK = 20
# Each component is compared with the mean of those after it, so several of like size can pass for
# noise. The search therefore goes well beyond the rank that is kept.
_SEARCHED = 3 * _MAX_RANK


def fill_gaps(X: Array, noise: Covariance) -> Array:
    """Fill a calibration set's gaps, each spectrum's from a model of the others.

    Parameters
    ----------
    X : array of shape (n_samples, n_channels)
        Spectra. NaN marks a missing channel.
    noise : Covariance
        Their errors, of which only the relative size in each channel matters.

    Returns
    -------
    array like X

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec import Covariance, fill_gaps
    >>> from sigmaspec.testing import simulated_dataset
    >>> X = simulated_dataset().spectra.values
    >>> gapped = X.copy()
    >>> gapped[0, 20:30] = np.nan
    >>> bool(np.allclose(fill_gaps(gapped, Covariance.from_sd(1, X)), X, atol=0.01))
    True
    """
    return X if np.isfinite(X).all() else cross_imputed(X, noise.typical().diagonal()[0])


def principal_components(X: Array, noise: Covariance, rank: int) -> tuple[Array, Array, Array]:
    """Return the mean, the orthonormal loadings, and the residuals in units of the noise."""
    filled, sd = fill_gaps(X, noise), np.sqrt(noise.typical().diagonal()[0])
    mean = filled.mean(axis=0)
    scaled = (filled - mean) / sd
    directions = truncated_svd(scaled, rank)[2].T
    residuals = (scaled - scaled @ directions @ directions.T) * np.isfinite(X)
    return mean, np.linalg.qr(directions * sd[:, None])[0], residuals


def signal_rank(X: Array, noise: Covariance, most: int = _MAX_RANK, *, centred: bool = True) -> int:
    """Count the principal components that stand above the noise, but at least one.

    Parameters
    ----------
    X : array of shape (n_samples, n_channels)
        Spectra. NaN marks a missing channel.
    noise : Covariance
        Their errors, of which only the relative size in each channel matters.
    most : int, default=20
        The largest count to return.
    centred : bool, default=True
        Whether the mean spectrum is taken off first.

    Examples
    --------
    >>> from sigmaspec import Covariance, signal_rank
    >>> from sigmaspec.testing import simulated_dataset
    >>> X = simulated_dataset().spectra.values
    >>> signal_rank(X, Covariance.from_sd(1, X))
    3
    """
    filled = fill_gaps(X, noise)
    scaled = (filled - centred * filled.mean(axis=0)) / np.sqrt(noise.typical().diagonal())
    # The later components must show the level of the noise, so at most half are candidates.
    found = components_above_noise(
        scaled, min(_SEARCHED, max(min(X.shape) // 2, 1)), np.isfinite(X).mean() or 1
    )
    return min(max(len(found[1]), 1), most)


def estimate_noise(X: Array, rank: int | None = None, shape: Covariance | None = None) -> float:
    """Estimate the noise of spectra from what a principal component analysis leaves.

    Parameters
    ----------
    X : array of shape (n_samples, n_channels)
        Spectra. NaN marks a missing channel.
    rank : int, optional
        The components that are signal; by default those that stand above the noise.
    shape : Covariance, optional
        The errors, if they are known up to a factor.

    Returns
    -------
    float
        A standard deviation or, given ``shape``, its multiplier.

    Examples
    --------
    >>> from sigmaspec import estimate_noise
    >>> from sigmaspec.testing import simulated_dataset
    >>> round(estimate_noise(simulated_dataset().spectra.values), 3)
    0.002
    """
    shape = shape or Covariance.from_sd(1.0, X)
    filled, known = fill_gaps(X, shape), np.isfinite(X)
    rank = max(min(rank or signal_rank(filled, shape), len(X) - 2, X.shape[1] - 1), 0)
    # The values, less the parameters of a mean spectrum and of a matrix of that rank.
    dof = known.sum() - X.shape[1] - rank * (len(X) - 1 + X.shape[1] - rank)
    squares = np.sum(principal_components(filled, shape, rank)[2] ** 2, where=known)
    # Data without noise get that of rounding, which keeps every weight finite.
    size = np.abs(filled).max() / np.sqrt(shape.diagonal().mean())
    return float(max(np.sqrt(squares / max(dof, 1)), 1e-12 * size)) or 1.0
