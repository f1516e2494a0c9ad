"""What an error in an analyte's profile, as from scatter or drift, does to its concentration."""

import numpy as np

from sigmaspec import Array, q_limit

# The share of a signal's norm that may differ from the standards'. A Gaussian peak that moves by d
# standard deviations changes by about d / sqrt(2), so this allows a third of one. In
# ``benchmarks.constants``, half of it flags twice as many results, and twice it passes a wrong one.
MISMATCH = 0.25
# A component with under this share of the main one's signal counts as an impurity or as scatter,
# which allows a standard that is 95% pure. In ``benchmarks.constants``, half of it flags more good
# results, and twice it one fewer.
TRACE = 0.05

# The confidence at which a profile's error is held to be more than noise. It is the strictest of
# the customary levels, so that data which obey the model keep the errors of theory.
_SURE = 0.999


def hidden_variance(residual: Array, variance: Array, gain: Array, basis: Array) -> float:
    """Return what misfit adds to the variance of ``gain @ profile``.

    ``residual`` is the visible part of the profile's error, and ``variance`` what noise alone would
    give each of its values. It is tested for an excess outside the constituents' ``basis``. The
    part of the error that mimics the analyte leaves no residual, so it is taken to be as large as
    the visible excess. A smooth excess counts with its whole norm, as it could all lie along
    ``gain``. A rough one counts as independent errors of each value.
    """
    if np.count_nonzero(variance) <= basis.shape[1]:
        return 0.0
    outside, variance = residual - basis @ (residual @ basis), variance * free_share(basis)
    total, expected = residual @ residual, variance.sum()
    shown = outside @ outside
    if shown <= expected or shown <= q_limit(expected, variance @ variance, confidence=_SURE):
        return 0.0
    # Neighbouring values of a smooth error are alike, so their products sum to its sum of squares.
    # That counts where it is over twice its own standard deviation.
    products = residual[1:] * residual[:-1]
    alike = float(products.sum())
    smooth = min(alike if alike > 2 * (products @ products) ** 0.5 else 0, total - expected)
    rough = (total - expected - smooth) / total
    return float(smooth * (gain @ gain) + rough * (gain**2 @ residual**2))


def free_share(basis: Array) -> Array:
    """Return the share of each value's noise that a projection on ``basis`` leaves."""
    return np.maximum(1 - np.einsum("ia,ia->i", basis, basis), 0)
