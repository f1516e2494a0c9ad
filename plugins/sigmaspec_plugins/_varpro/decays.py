"""Exponential decays, under an optional Gaussian instrument response."""

from abc import abstractmethod

import numpy as np
from scipy.special import erfcx

from sigmaspec import Array, SigmaspecError

from .basis import Basis, numbered, one_predictor, with_baseline

# This many widths from its centre, a Gaussian is below rounding error.
_GAUSSIAN_EXTENT = 9


def decays(t: Array, rates: Array, response: Array) -> Array:
    """Return ``exp(-rate t)`` from time zero on, (rates, points). The rates may be complex.

    ``response`` is empty, or the centre and standard deviation of a Gaussian to convolve with.
    """
    if not len(response):
        return np.exp(-rates[:, None] * t.clip(0)) * (t >= 0)
    centre, width = response
    z, k = (t - centre) / width, rates[:, None] * width
    late = z > k.real
    curves = np.exp(k * (k / 2 - z) * late) * late
    # With the rise written through erfcx, no factor overflows.
    rise = np.flatnonzero(z < _GAUSSIAN_EXTENT + k.real.max().clip(0))
    sign = np.where(late[:, rise], -1.0, 1.0)
    edge = erfcx(sign * (k - z[rise]) / np.sqrt(2))
    curves[:, rise] += sign * edge * np.exp(-(z[rise] ** 2) / 2) / 2
    return curves if width > 0 else curves * np.nan


def decay_slopes(t: Array, rates: Array, response: Array, curves: Array) -> list[Array]:
    """Return the derivative of ``decays`` by its own rate, then by the centre and the width."""
    if not len(response):
        return [-t * curves]
    centre, width = response
    z = (t - centre) / width
    pulse = np.exp(-(z**2) / 2) / (width * np.sqrt(2 * np.pi))
    by_centre = rates[:, None] * curves - pulse
    by_width = width * rates[:, None] * by_centre - z * pulse
    return [width**2 * by_centre - width * z * curves, by_centre, by_width]


class Kinetics(Basis):
    """A basis whose parameters are rates, then the instrument response's centre and width."""

    irf: bool

    @abstractmethod
    def _rate_names(self, count: int) -> list[str]:
        """Name the rates, of which the start has ``count``."""

    def _rates(self, count: int) -> int:
        return count - 2 * bool(self.irf)

    def names(self, count: int) -> list[str]:
        names = self._rate_names(max(self._rates(count), 1))
        return names + ["irf_centre", "irf_width"] * bool(self.irf)

    def bounds(self, count: int) -> list[tuple[float, float]]:
        return [(-np.inf if name == "irf_centre" else 0.0, np.inf) for name in self.names(count)]

    def _split(self, theta: Array) -> tuple[Array, Array]:
        theta = np.asarray(theta, dtype=float)
        if not isinstance(self.irf, bool | np.bool_):
            raise SigmaspecError(f"irf is {self.irf!r}; give true or false")
        return theta[: self._rates(len(theta))], theta[self._rates(len(theta)) :]


class ParallelDecays(Kinetics):
    """Independent exponential decays that begin at time zero.

    The parameters are the rates. With ``irf``, the centre and standard deviation of a Gaussian
    instrument response follow them. ``baseline`` adds a constant term.

    >>> ParallelDecays()(np.array([0.0, 1.0]), np.log([2.0, 4.0])).round(2).tolist()
    [[1.0, 1.0], [0.5, 0.25]]
    """

    def __init__(self, irf: bool = False, baseline: bool = False) -> None:
        self.irf = irf
        self.baseline = baseline

    def __call__(self, t: Array, theta: Array) -> Array:
        return with_baseline(decays(one_predictor(t), *self._split(theta)).T, self.baseline, 1.0)

    def derivatives(self, t: Array, theta: Array) -> Array:
        t, (rates, response) = one_predictor(t), self._split(theta)
        by_rate, *by_response = decay_slopes(t, rates, response, decays(t, rates, response))
        slopes = np.zeros((len(theta), *by_rate.shape))
        slopes[np.diag_indices(len(rates))] = by_rate
        for row, slope in enumerate(by_response, len(rates)):
            slopes[row] = slope
        return with_baseline(slopes.mT, self.baseline, 0.0)

    def terms(self, count: int) -> list[str]:
        return numbered("decay", self._rates(count)) + ["baseline"] * bool(self.baseline)

    def _rate_names(self, count: int) -> list[str]:
        return numbered("rate", count)
