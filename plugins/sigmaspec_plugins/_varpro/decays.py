"""Exponential decays, under an optional Gaussian instrument response.

With ``z = (t - centre) / width`` and ``k = rate * width``, the convolution of the two is

    exp(k * (k / 2 - z)) * erfc((k - z) / sqrt(2)) / 2

It is computed through the scaled function ``erfcx``, so that no factor overflows. The model is that
of van Stokkum, Larsen and van Grondelle (2004).
"""

from abc import abstractmethod

import numpy as np
from scipy.special import erfcx

from sigmaspec import Array, SigmaspecError

from .basis import Basis, Hints, numbered, one_predictor, spacing_and_span, with_baseline

# This many widths from its centre, a Gaussian is below rounding error: exp(-81 / 2) is 3e-18.
_GAUSSIAN_EXTENT = 9
# Exponentials are cut off below exp(-350). Their squares would fall near exp(-708), where
# floating-point numbers turn subnormal and arithmetic is slow.
_VANISHED = -350


def decays(t: Array, rates: Array, response: Array, out: Array | None = None) -> Array:
    """Return ``exp(-rate t)`` from time zero on, (rates, points). The rates may be complex.

    ``response`` is empty, or the centre and standard deviation of a Gaussian to convolve with.
    """
    if not len(response):
        return np.multiply(np.exp(-rates[:, None] * t.clip(0)), t >= 0, out=out)
    centre, width = response
    z, k = (t - centre) / width, rates[:, None] * width
    # Under chirp the curves are large, so they are built in place.
    curves = np.subtract(k / 2, z, out=out)
    curves *= k
    nothing = (z <= k.real) | (curves.real < _VANISHED)
    np.copyto(curves, 0, where=nothing)
    np.exp(curves, out=curves)
    np.copyto(curves, 0, where=nothing)
    rise = np.flatnonzero(np.abs(z) < _GAUSSIAN_EXTENT)
    lag = k - z[rise]
    sign = np.where(lag.real < 0, -1.0, 1.0)
    tails = sign * erfcx(sign * lag * 0.5**0.5) * (np.exp(z[rise] ** 2 * -0.5) * 0.5)
    for curve, tail in zip(curves, tails, strict=True):
        curve[rise] += tail
    if not width > 0:
        curves.fill(np.nan)
    return curves


def decay_slopes(t: Array, rates: Array, response: Array) -> tuple[Array, Array]:
    """Return ``decays`` and its derivatives, as weights times a few functions of time.

    The functions, (functions, points), are the decays and the instrument response, each also
    multiplied by the time. The weights, (kinds, rates, functions), give the decays themselves, and
    their derivatives by their own rates, the centre and the width.
    """
    count = len(rates)
    functions = np.empty((2 * count + len(response), len(t)), np.result_type(rates, float))
    curves = decays(t, rates, response, out=functions[:count])
    plain, timed = np.eye(2 * count, len(functions)).reshape(2, count, -1)
    if not len(response):
        np.multiply(t, curves, out=functions[count:])
        return np.array([plain, -timed]), functions
    centre, width = response
    z = (t - centre) / width
    np.multiply(z, curves, out=functions[count:-2])
    functions[-2] = np.exp(np.maximum(z * z * -0.5, _VANISHED)) / (width * np.sqrt(2 * np.pi))
    np.multiply(z, functions[-2], out=functions[-1])
    of_pulse, of_timed_pulse = np.eye(len(functions))[-2:]
    by_centre = rates[:, None] * plain - of_pulse
    by_width = width * rates[:, None] * by_centre - of_timed_pulse
    return np.array([plain, width**2 * by_centre - width * timed, by_centre, by_width]), functions


def as_factors(slopes: Array) -> tuple[Array, Array]:
    """Write curves, (kinds, species, points), as weights times functions."""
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

    def _hints(self, t: Array, count: int) -> Hints:
        ranges, (spacing, span) = np.tile([-np.inf, np.inf], (count, 1)), spacing_and_span(t)
        if self._first_order():
            ranges[: self._rates(count)] = 1 / span, 1 / spacing
        if self.irf:
            ranges[self._rates(count)] = t.min(), t.max()
        return Hints(ranges, self._faster_than_response if self.irf else None, self._rates(count))

    def _faster_than_response(self, theta: Array) -> Array:
        """Return the instrument response's width for each rate whose lifetime is less, else zero.

        Such a decay looks like the response itself, delayed by its lifetime, 1 / rate.
        """
        rates, (_, width) = self._split(theta)
        fast = (rates * width > 1) & (rates > 0)
        return np.r_[fast * width, np.zeros(len(theta) - len(rates))]

    def _first_order(self) -> bool:
        return True

    def _split(self, theta: Array) -> tuple[Array, Array]:
        """Return the rates, and the centre and width if there is an instrument response."""
        self._check_options()
        theta, rates = np.asarray(theta, dtype=float), self._rates(len(theta))
        return theta[:rates], theta[rates : len(theta) - self.chirp]

    def derivatives(self, t: Array, theta: Array) -> Array:
        weights, functions = self._factored(one_predictor(t), *self._split(theta))
        weights = weights[1:]
        if self.chirp:  # The basis is that at chirp_centre, where the chirp has no effect.
            weights = np.concatenate([weights, np.zeros((self.chirp, *weights.shape[1:]))])
        slopes = (weights.reshape(-1, len(functions)) @ functions).reshape(*weights.shape[:2], -1)
        return with_baseline(self._observe(slopes.mT), self.baseline, 0.0)

    @abstractmethod
    def _factored(self, t: Array, rates: Array, response: Array) -> tuple[Array, Array]:
        """Return the species' curves and then their derivatives, as weights times functions.

        The weights are (1 + parameters, species, functions), and the functions (functions, points).
        Under chirp their product would be large, and a fit needs only a few combinations of it.
        """

    def _observe(self, columns: Array) -> Array:
        """Turn the species' curves into the basis's terms. By default each species is one."""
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

    References
    ----------
    van Stokkum, Larsen and van Grondelle (2004) for the model and the instrument response.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec_plugins import ParallelDecays
    >>> ParallelDecays()(np.array([0.0, 1.0]), np.log([2.0, 4.0])).round(2).tolist()
    [[1.0, 1.0], [0.5, 0.25]]
    """

    def __call__(self, t: Array, theta: Array) -> Array:
        return with_baseline(decays(one_predictor(t), *self._split(theta)).T, self.baseline, 1.0)

    def _factored(self, t: Array, rates: Array, response: Array) -> tuple[Array, Array]:
        (curves, by_rate, *by_response), functions = decay_slopes(t, rates, response)
        by_rates = np.eye(len(rates))[..., None] * by_rate
        return np.array([curves, *by_rates, *by_response]), functions

    def terms(self, count: int) -> list[str]:
        return numbered("decay", self._rates(count)) + ["baseline"] * bool(self.baseline)

    def _rate_names(self, count: int) -> list[str]:
        return numbered("rate", count)
