"""Gaussian and Lorentzian peaks, as a separable model (Golub and Pereyra 1973).

With ``z = (t - centre) / width``, and the width taken in full at half height, they are
``exp(-4 ln(2) z²)`` and ``1 / (1 + 4 z²)``.
"""

from abc import abstractmethod

import numpy as np

from sigmaspec import Array

from .basis import Basis, Hints, numbered, one_predictor, spacing_and_span, with_baseline
from .diagnosis import SIGNIFICANT
from .estimates import Estimates

# A peak is called faint if its height is under this many standard errors. Noise can then narrow it
# by far more than its width's error says. In ``benchmarks.constants``, half of this leaves a peak
# silently wrong, and twice it calls twice as many faint.
_STRONG = 4


class Peaks(Basis):
    """Peaks of one shape, each with a centre and a width."""

    def __init__(self, baseline: bool = False) -> None:
        self.baseline = baseline

    @abstractmethod
    def _shape(self, z: Array) -> tuple[Array, Array]:
        """Return the shape and its slope, ``z`` full widths from the centre."""

    def __call__(self, t: Array, theta: Array) -> Array:
        z = (one_predictor(t)[:, None] - theta[::2]) / theta[1::2]
        return with_baseline(self._shape(z)[0], self.baseline, 1.0)

    def derivatives(self, t: Array, theta: Array) -> Array:
        z = (one_predictor(t)[:, None] - theta[::2]) / theta[1::2]
        by_centre = -self._shape(z)[1] / theta[1::2]
        slopes, own = np.zeros((len(theta), *z.shape)), np.arange(z.shape[1])
        slopes[2 * own, :, own], slopes[2 * own + 1, :, own] = by_centre.T, (by_centre * z).T
        return with_baseline(slopes, self.baseline, 0.0)

    def names(self, count: int) -> list[str]:
        peaks = range(1, max(count + 1, 2) // 2 + 1)
        return [f"{name}_{peak}" for peak in peaks for name in ("centre", "width")]

    def terms(self, count: int) -> list[str]:
        return numbered("height", count // 2) + ["baseline"] * bool(self.baseline)

    def bounds(self, count: int) -> list[tuple[float, float]]:
        return [(-np.inf, np.inf), (0.0, np.inf)] * (count // 2)

    def _hints(self, t: Array, count: int) -> Hints:
        spacing, span = spacing_and_span(t)
        return Hints(np.array([(t.min(), t.max()), (2 * spacing, span / 2)] * (count // 2)))


def remarks_on_peaks(estimates: Estimates, counts: bool) -> dict[str, str]:
    """Remark on the negative and the faint peaks of one response, which may be of ``counts``."""
    remarks, widths = {}, estimates.standard_errors[1::2]
    heights, errors = estimates.coefficients[: len(widths)], estimates.coefficient_errors
    # A height's sign is judged by its error at known centres and widths, since the full error of a
    # spurious peak is often infinite.
    least = np.sqrt(np.diag(estimates.conditional_covariance[0]))[: len(widths)]
    positive = counts or np.any(heights > SIGNIFICANT * least)
    for k, name in enumerate(numbered("height", len(widths))):
        if positive and least[k] > 0 and heights[k] < -SIGNIFICANT * least[k]:
            remarks[f"negative-peak:{name}"] = (
                f"{name} is negative; unless that peak is a dip, it has settled on the noise "
                "or on the flank of another, so bound its centre and its width"
            )
        if 0 < widths[k] < np.inf and abs(heights[k]) < _STRONG * errors[k]:
            remarks[f"faint-peak:{name}"] = (
                f"{name} is within {_STRONG} standard errors of zero, so noise may have shaped "
                "that peak more than its errors show; fix its width, or measure for longer"
            )
    return remarks


class GaussianPeaks(Peaks):
    """Gaussian peaks of unit height.

    The nonlinear parameters are each peak's centre and full width at half maximum, in turn.

    Parameters
    ----------
    baseline : bool, default=False
        Whether to add a constant term.

    References
    ----------
    Golub and Pereyra (1973) for fitting peaks with their heights eliminated.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec_plugins import GaussianPeaks
    >>> GaussianPeaks()(np.array([5.0, 6.0]), np.array([5.0, 2.0])).round(2).tolist()
    [[1.0], [0.5]]
    """

    def _shape(self, z: Array) -> tuple[Array, Array]:
        shape = np.exp(-np.log(16) * z**2)
        return shape, -2 * np.log(16) * z * shape


class LorentzianPeaks(Peaks):
    """Lorentzian peaks of unit height.

    The nonlinear parameters are each peak's centre and full width at half maximum, in turn.

    Parameters
    ----------
    baseline : bool, default=False
        Whether to add a constant term.

    References
    ----------
    Golub and Pereyra (1973) for fitting peaks with their heights eliminated.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec_plugins import LorentzianPeaks
    >>> LorentzianPeaks()(np.array([5.0, 6.0]), np.array([5.0, 2.0])).round(2).tolist()
    [[1.0], [0.5]]
    """

    def _shape(self, z: Array) -> tuple[Array, Array]:
        shape = 1 / (1 + 4 * z**2)
        return shape, -8 * z * shape**2
