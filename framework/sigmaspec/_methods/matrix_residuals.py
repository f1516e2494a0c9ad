"""What the residuals of matrices hold beyond noise.

Real matrices are never quite bilinear. Scatter and drifting peaks leave residuals that are smooth,
and that don't average out as noise does. Each measure here is nil unless it is significant, so
data that obey the model get the errors that theory gives them.
"""

import numpy as np
from scipy.special import ndtri, stdtrit

from .._arrays import Array
from .._subspace.q_limit import q_limit

# Noise is ruled out at the confidence _SURE, the strictest of the customary levels. A sum of
# products has heavier tails than a normal value, so it needs _SIGMAS standard errors where that
# level would ask for 3.1. Halving or doubling _SIGMAS changes no verdict in benchmarks.constants.
_SURE, _SIGMAS = 0.999, 4


def beyond_chance(total: float, expected: float, terms: float) -> bool:
    """Whether a sum of about ``terms`` squares is significantly above its expectation."""
    return bool(terms > 0 and total > q_limit(expected, expected**2 / terms, confidence=_SURE))


def lack_of_fit(residuals: Array, variances: Array, dof: float) -> float:
    """Return the variance of standards about their calibration line, beyond that of their noise.

    It is widened by Student's t, so that 1.96 standard deviations cover 95% however few the
    standards are.

    Parameters
    ----------
    residuals : array of shape (n_standards,)
        Found less known concentrations.
    variances : array of shape (n_standards,)
        What noise alone would give them.
    dof : float
        The residuals' degrees of freedom.

    Returns
    -------
    float
        Zero, unless the residuals are significantly more than noise.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec import lack_of_fit
    >>> lack_of_fit(np.array([0.1, -0.1, 0.1]), np.full(3, 0.1**2), 2)
    0.0
    >>> round(lack_of_fit(np.array([1.0, -1.0, 1.0]), np.full(3, 0.1**2), 2), 1)
    7.2
    """
    total, noise = float(residuals @ residuals), variances.sum() / len(variances)
    terms = dof * len(variances) / ((variances / noise) ** 2).sum()
    if not beyond_chance(total, dof * noise, terms):
        return 0.0
    return float((total / dof - noise) * (stdtrit(dof, 0.975) / ndtri(0.975)) ** 2)


def typical_misfit(residuals: Array, observed: Array, parameters: float) -> float:
    """Return how much a standard's Q varies for reasons other than noise.

    ``residuals`` is (standards, I, J), in units of their noise. The fit took up to ``parameters``
    degrees of freedom from each. Two things count: smooth residuals, and unequal standards.
    """
    down = _significant_sum(residuals[:, 1:] * residuals[:, :-1])
    smooth = max(down, _significant_sum(residuals[..., 1:] * residuals[..., :-1])) / len(residuals)
    cells = observed.sum(axis=(1, 2))
    spread = np.std(np.einsum("kij,kij->k", residuals, residuals) - cells)
    # Noise gives Q the standard deviation sqrt(2 * cells), and three of those are allowed.
    return max(smooth, float(spread - 3 * np.sqrt(2 * cells.max()) - parameters / 2))


def smooth_misfit(residual: Array) -> float:
    """Return the sum of squares of what is smooth along both axes of an (I, J) residual.

    Products of diagonal neighbours hold none of an error that is independent along either axis.
    """
    # In the flattened matrix, diagonal neighbours are a fixed distance apart. The products that
    # would wrap round a row's end are zeroed.
    cells, width = residual.ravel(), residual.shape[1]
    products = cells[width + 1 :] * cells[: -width - 1]
    products += cells[width:-1] * cells[1:-width]
    products[width - 1 :: width] = 0
    return _significant_sum(products) / 2


def first_mode(residual: Array) -> float:
    """Return the sum of squares of a matrix's first principal component, by power iteration."""
    vector = residual[np.einsum("ij,ij->i", residual, residual).argmax()]
    # Each round shrinks the error by the squared ratio of the first two singular values. Where six
    # rounds don't converge, the two values are about equal, and either serves.
    for _ in range(6):
        vector = residual.dot(vector / vector.dot(vector) ** 0.5).dot(residual)
    return float(np.sqrt(vector @ vector))


def noise_growth(residuals: Array, signal: Array) -> float:
    """Return an upper estimate of the slope of squared residuals on squared signal, or zero."""
    centred, products = signal**2, residuals**2
    centred -= centred.mean()
    level, spread = products.mean(), centred @ centred
    products -= level
    products *= centred
    if (total := products.sum()) <= _SIGMAS * level * np.sqrt(2 * spread):
        return 0.0
    return float((total + np.linalg.norm(products)) / spread)


def roughness(matrices: Array) -> Array:
    """Return squared mixed differences, whose mean is the variance of white noise. NaN spreads."""
    return np.diff(np.diff(matrices, axis=-1), axis=-2) ** 2 / 4


def noise_floor(matrices: Array) -> float:
    """Return the first decile of the roughness, which the cells with least signal set."""
    # A few thousand cells fix a decile well enough, so only some pairs of rows are taken.
    pairs = np.lib.stride_tricks.sliding_window_view(matrices, 2, axis=-2).mT
    step = min(matrices.size // 4000 + 1, pairs.shape[-3] // 10 + 1)
    squares = roughness(pairs[..., ::step, :, :])
    squares = np.sort(squares[~np.isnan(squares)])
    return float(squares[len(squares) // 10]) if len(squares) else np.nan


def _significant_sum(products: Array) -> float:
    """Sum the products of neighbouring residuals, unless independent errors could explain it.

    Their signs are tested too, since a few noisy cells can drown what all the quiet ones show.
    """
    total = float(products.sum())
    if total <= 1:
        return 0.0
    if total > _SIGMAS * np.sqrt(np.vdot(products, products)):
        return total
    positive, negative = np.count_nonzero(products > 0), np.count_nonzero(products < 0)
    return total if positive - negative > _SIGMAS * np.sqrt(positive + negative) else 0.0
