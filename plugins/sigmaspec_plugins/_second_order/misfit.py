"""What residuals say beyond the stated noise: its true level, the limit of Q, and wider errors.

Real matrices are never quite bilinear. Scatter and drifting peaks leave residuals that are smooth,
and that don't average out as noise does. Each allowance here is nil unless the residuals are
significantly more than noise, so data that obey the model get the papers' formulas unchanged.
"""

import numpy as np
from scipy.special import chdtri, fdtri

from sigmaspec import Array

CHANCE = 1e-3
"""How often mere noise may pass for misfit."""

GROSS = 0.1
"""The share of a signal's norm beyond which misfit is no longer put down to a real instrument."""


def beyond_chance(total: float, expected: float, terms: float) -> bool:
    """Whether a sum of about ``terms`` squares is significantly above its expectation."""
    return bool(terms > 0 and total * terms > expected * chdtri(terms, CHANCE))


def typical_misfit(residuals: Array, observed: Array, parameters: float) -> float:
    """Return how much a specimen's Q varies for reasons other than noise.

    ``residuals`` is (specimens, I, J), in units of their noise. The fit took up to ``parameters``
    degrees of freedom from each. Two things count: smooth residuals, and unequal specimens.
    """
    down, across = residuals[:, 1:] * residuals[:, :-1], residuals[..., 1:] * residuals[..., :-1]
    smooth = max(_smooth(down, 4), _smooth(across, 4)) / len(residuals)
    cells = observed.sum(axis=(1, 2))
    spread = np.std(np.einsum("kij,kij->k", residuals, residuals) - cells)
    return max(smooth, float(spread - 3 * np.sqrt(2 * cells.max()) - parameters / 2))


def noise_growth(residuals: Array, signal: Array) -> float:
    """Return an upper estimate of the slope of squared residuals on squared signal, or zero."""
    centred, squares = signal**2 - signal @ signal / len(signal), residuals**2
    level, spread = squares.mean(), centred @ centred
    products = centred * (squares - level)
    if (total := products.sum()) <= 4 * level * np.sqrt(2 * spread):
        return 0.0
    return float((total + np.linalg.norm(products)) / spread)


def q_limit(expected: float, terms: float, dof: float, misfit: float, confidence: float) -> float:
    """Return the limit of a sum of ``terms`` squares, of noise known to ``dof`` degrees of freedom.

    Misfit is given the widest spread that it can have, that of a single mode.
    """
    if terms < 0.5:
        return np.nan
    noise = expected * fdtri(terms, min(dof, 1e8), confidence)
    return float(noise + misfit * chdtri(1, 1 - confidence))


def hidden_variance(residual: Array, variance: Array, gain: Array, basis: Array) -> float:
    """Return what misfit adds to the variance of ``gain @ profile``.

    ``residual`` is the part of the profile's error that shows, and ``variance`` what noise would
    give it; it is tested outside the constituents' ``basis``. The part that mimics the analyte
    can't show, so it is taken to be as large: the whole length of a smooth excess, and one value's
    worth of a rough one.
    """
    if np.count_nonzero(variance) <= basis.shape[1]:
        return 0.0
    outside, variance = residual - basis @ (residual @ basis), variance * free_share(basis)
    total, expected = residual @ residual, variance.sum()
    if not beyond_chance(
        float(outside @ outside), expected, 1 / ((variance / expected) ** 2).sum()
    ):
        return 0.0
    smooth = min(_smooth(residual[1:] * residual[:-1], 2), total - expected)
    rough = (total - expected - smooth) / total
    return float(smooth * (gain @ gain) + rough * (gain**2 @ residual**2))


def free_share(basis: Array) -> Array:
    """Return the share of each value's noise that a projection on ``basis`` leaves."""
    return np.maximum(1 - np.einsum("ia,ia->i", basis, basis), 0)


def lack_of_fit(residuals: Array, variances: Array, dof: int) -> float:
    """Return the variance of standards about their calibration line, beyond that of their noise."""
    total, noise = float(residuals @ residuals), variances.sum() / len(variances)
    terms = dof * len(variances) / ((variances / noise) ** 2).sum()
    return float(total / dof - noise) if beyond_chance(total, dof * noise, terms) else 0.0


def _smooth(products: Array, sigmas: float) -> float:
    """Sum the products of neighbouring residuals, unless independent errors could explain it."""
    total = float(products.sum())
    return total if total > sigmas * np.sqrt(np.vdot(products, products)) else 0.0
