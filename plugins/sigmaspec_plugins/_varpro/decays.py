"""Exponential decays, under an optional Gaussian instrument response."""

from abc import abstractmethod

import numpy as np
from scipy.special import erfcx

from sigmaspec import Array, SigmaspecError

from .basis import Basis, numbered, one_predictor, with_baseline

# This many widths from its centre, a Gaussian is below rounding error.
_GAUSSIAN_EXTENT = 9
# The square of a smaller power of e would be a subnormal number, and those are slow.
_VANISHED = -350


def decays(t: Array, rates: Array, response: Array) -> Array:
    """Return ``exp(-rate t)`` from time zero on, (rates, points). The rates may be complex.

    ``response`` is empty, or the centre and standard deviation of a Gaussian to convolve with.
    """
    if not len(response):
        return np.exp(-rates[:, None] * t.clip(0)) * (t >= 0)
    centre, width = response
    z, k = (t - centre) / width, rates[:, None] * width
    late, exponents = z > k.real, k * (k / 2 - z)
    curves = np.zeros(exponents.shape, exponents.dtype)
    np.exp(exponents, out=curves, where=late & ~(exponents.real < _VANISHED))
    # With the rise written through erfcx, no factor overflows.
    rise = _places(np.abs(z) < _GAUSSIAN_EXTENT)
    sign, z = np.where(late[:, rise], -1.0, 1.0), z[rise]
    curves[:, rise] += sign * erfcx(sign * (k - z) * 0.5**0.5) * (np.exp(z * z * -0.5) * 0.5)
    return curves if width > 0 else curves * np.nan


def _places(marked: Array) -> Array | slice:
    """Return where ``marked`` is true; as a slice if it can be, which indexes without a copy."""
    (places,) = marked.nonzero()
    unbroken = len(places) and places[-1] - places[0] < len(places)
    return slice(places[0], places[-1] + 1) if unbroken else places


def decay_slopes(t: Array, rates: Array, response: Array) -> tuple[Array, Array]:
    """Return ``decays`` and its derivatives, as weights times a few functions of time.

    The functions are (functions, points). The weights, (kinds, rates, functions), give the decays
    themselves, and their derivatives by their own rates, the centre and the width.
    """
    count, curves = len(rates), decays(t, rates, response)
    plain, timed = np.eye(2 * count, 2 * count + len(response)).reshape(2, count, -1)
    if not len(response):
        return np.array([plain, -timed]), np.concatenate([curves, t * curves])
    centre, width = response
    z = (t - centre) / width
    pulse = np.exp(np.maximum(-(z**2) / 2, _VANISHED)) / (width * np.sqrt(2 * np.pi))
    of_pulse, of_timed_pulse = np.eye(plain.shape[1])[-2:]
    by_centre = rates[:, None] * plain - of_pulse
    by_width = width * rates[:, None] * by_centre - of_timed_pulse
    weights = np.array([plain, width**2 * by_centre - width * timed, by_centre, by_width])
    return weights, np.concatenate([curves, z * curves, [pulse, z * pulse]])


def as_factors(slopes: Array) -> tuple[Array, Array]:
    """Write derivatives, (parameters, species, points), as weights times functions."""
    count = len(slopes) * slopes.shape[1]
    return np.eye(count).reshape(*slopes.shape[:2], count), slopes.reshape(count, -1)


class Kinetics(Basis):
    """A basis whose parameters are rates, the instrument response's centre and width, and chirp."""

    def __init__(
        self,
        irf: bool = False,
        baseline: bool = False,
        *,
        chirp: int = 0,
        chirp_centre: float | None = None,
        chirp_scale: float | None = None,
    ) -> None:
        self.irf = irf
        self.baseline = baseline
        self.chirp = chirp
        self.chirp_centre = chirp_centre
        self.chirp_scale = chirp_scale

    @abstractmethod
    def _rate_names(self, count: int) -> list[str]:
        """Name the rates, of which the start has ``count``."""

    def _rates(self, count: int) -> int:
        return count - 2 * bool(self.irf) - self.chirp

    def names(self, count: int) -> list[str]:
        self._check_options()
        rates = self._rate_names(max(self._rates(count), 1))
        response = ["irf_centre", "irf_width"] * bool(self.irf)
        return rates + response + numbered("chirp", self.chirp)

    def bounds(self, count: int) -> list[tuple[float, float]]:
        signed = ("irf_centre", "chirp")
        return [(-np.inf if name.startswith(signed) else 0.0, np.inf) for name in self.names(count)]

    def _split(self, theta: Array) -> tuple[Array, Array]:
        """Return the rates, and the centre and width if there is an instrument response."""
        self._check_options()
        theta, rates = np.asarray(theta, dtype=float), self._rates(len(theta))
        return theta[:rates], theta[rates : len(theta) - self.chirp]

    def derivatives(self, t: Array, theta: Array) -> Array:
        weights, functions = self._factored_slopes(one_predictor(t), *self._split(theta))
        if self.chirp:  # At chirp_centre it has no effect.
            weights = np.concatenate([weights, np.zeros((self.chirp, *weights.shape[1:]))])
        slopes = (weights.reshape(-1, len(functions)) @ functions).reshape(*weights.shape[:2], -1)
        return with_baseline(self._observe(slopes.mT), self.baseline, 0.0)

    @abstractmethod
    def _factored_slopes(self, t: Array, rates: Array, response: Array) -> tuple[Array, Array]:
        """Return (parameters, species, functions) and (functions, points), to be multiplied.

        Under chirp the product would be large, and only its combinations are needed.
        """

    def _observe(self, columns: Array) -> Array:
        return columns

    def _check_options(self) -> None:
        for name, value in (("irf", self.irf), ("baseline", self.baseline)):
            if value not in (False, True):
                raise SigmaspecError(f"{name} is {value!r}; give true or false")
        if (
            isinstance(self.chirp, bool)
            or not isinstance(self.chirp, int | np.integer)
            or self.chirp < 0
        ):
            raise SigmaspecError(f"chirp is {self.chirp!r}; give the polynomial's order, such as 3")
        if self.chirp and not self.irf:
            raise SigmaspecError("chirp moves the instrument response's centre; set irf=true too")


class ParallelDecays(Kinetics):
    """Independent exponential decays that begin at time zero.

    The nonlinear parameters begin with the rates, and the start says how many there are.

    Parameters
    ----------
    irf : bool, default=False
        Whether to convolve with a Gaussian instrument response. Its centre and its standard
        deviation then follow the rates among the nonlinear parameters.
    baseline : bool, default=False
        Whether to add a constant term.
    chirp : int, default=0
        The order of a polynomial in ``(wavelength - chirp_centre) / chirp_scale`` that is added
        to the response's centre. Its coefficients, from the linear one up, are the last
        nonlinear parameters. Called by itself, the basis is that at ``chirp_centre``.
    chirp_centre, chirp_scale : float, optional
        By default the middle of the wavelengths, and half of their range.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec_plugins import ParallelDecays
    >>> ParallelDecays()(np.array([0.0, 1.0]), np.log([2.0, 4.0])).round(2).tolist()
    [[1.0, 1.0], [0.5, 0.25]]
    """

    def __call__(self, t: Array, theta: Array) -> Array:
        return with_baseline(decays(one_predictor(t), *self._split(theta)).T, self.baseline, 1.0)

    def _factored_slopes(self, t: Array, rates: Array, response: Array) -> tuple[Array, Array]:
        (_, by_rate, *by_response), functions = decay_slopes(t, rates, response)
        return np.array([*np.eye(len(rates))[..., None] * by_rate, *by_response]), functions

    def terms(self, count: int) -> list[str]:
        return numbered("decay", self._rates(count)) + ["baseline"] * bool(self.baseline)

    def _rate_names(self, count: int) -> list[str]:
        return numbered("rate", count)
