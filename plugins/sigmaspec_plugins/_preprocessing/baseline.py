"""Baseline removal, through pybaselines, whose manual gives each method's equations and source.

The default, asymmetric least squares (Eilers and Boelens 2005), finds the baseline ``z`` with the
least ``Σ w (x - z)² + lam Σ (Δ²z)²``, where ``w`` is ``p`` above the baseline and ``1 - p`` below.
"""

import warnings
from numbers import Real
from typing import Any, Self

import numpy as np

from sigmaspec import Array, Jacobian, Preprocessor, SigmaspecError, axis_gaps

# What each method takes. Nothing else is ever called, whatever a model file names.
_METHODS = {
    "asls": ("lam", "p"),
    "arpls": ("lam",),
    "airpls": ("lam",),
    "modpoly": ("poly_order",),
    "imodpoly": ("poly_order",),
    "snip": ("half_window",),
    "rubberband": (),
}
# By default a baseline can bend over the share _BEND of the axis, or over _TIGHTEST_BEND channels
# if that is more, so that it passes under ordinary peaks. A penalty on second differences smooths
# over about lam**(1/4) channels, which turns this width into lam. No default suits all spectra: in
# ``benchmarks.constants`` a stiffer one is much worse, and on a short axis a looser one is better.
_BEND, _TIGHTEST_BEND = 1 / 40, 10
# The fewest channels in which a baseline can bend under a peak: two on each side of it.
_SHORTEST = 5


class Baseline(Preprocessor):
    """Subtract a smooth baseline from under each spectrum's peaks, such as Raman fluorescence.

    The stretches between an axis's gaps are corrected separately. Errors are carried through as
    if the baseline were a straight line: an offset or a slope goes, and the rest stays.

    Parameters
    ----------
    method : {"asls", "arpls", "airpls", "modpoly", "imodpoly", "snip", "rubberband"}
        The method of that name in pybaselines; by default ``asls``, asymmetric least squares.
    lam : float, optional
        The stiffness, for the first three. By default, ``max(n_channels / 40, 10) ** 4``.
    p : float, optional
        For ``asls``, the weight of values above the baseline; 0.01 by default.
    poly_order : int, optional
        For ``modpoly`` and ``imodpoly``, the polynomial's degree; 2 by default.
    half_window : int, optional
        For ``snip``, the half width of the widest peak, in channels. By default it is a twentieth
        of them.

    Attributes
    ----------
    edges_ : array of shape (n_stretches + 1,)
        The channels at which the stretches begin, and the end of the last.
    basis_ : array of shape (n_channels, 2 * n_stretches)
        Each stretch's orthonormal offset and slope.

    References
    ----------
    Eilers and Boelens (2005) for ``asls``; the manual of pybaselines for the others.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec_plugins import Baseline
    >>> axis = np.linspace(0, 1, 500)
    >>> peak = np.exp(-(((axis - 0.5) / 0.01) ** 2))
    >>> X = np.random.default_rng(0).normal(peak + 5 * np.exp(-axis), 0.002, (1, 500))
    >>> Baseline().fit_transform(X)[0, [100, 250, 400]].round(1).tolist()
    [0.0, 1.0, 0.0]
    """

    exact_derivative = False

    def __init__(
        self,
        method: str = "asls",
        lam: float | None = None,
        p: float | None = None,
        poly_order: int | None = None,
        half_window: int | None = None,
    ) -> None:
        self.method = method
        self.lam = lam
        self.p = p
        self.poly_order = poly_order
        self.half_window = half_window

    def fit(self, X: Any, axis: Any = None) -> Self:
        axis = super().fit(X, axis).axis_
        self.edges_ = np.r_[0, np.flatnonzero(axis_gaps(axis)) + 1, len(axis)]
        if (shortest := np.diff(self.edges_).min()) < _SHORTEST:
            raise SigmaspecError(
                f"a baseline needs stretches of {_SHORTEST} channels, and one has "
                f"n_features={shortest}; leave it out first, with range"
            )
        self.basis_ = np.zeros((len(axis), 2 * len(self._stretches)))
        for k, part in enumerate(self._stretches):
            line = np.vander(axis[part] - axis[part].mean(), 2)
            self.basis_[part, 2 * k : 2 * k + 2] = np.linalg.qr(line)[0]
        try:
            self.apply(np.nan_to_num(self.typical_[None]))
        except SigmaspecError:
            raise
        except (TypeError, ValueError) as error:
            raise SigmaspecError(
                f"baseline's {self.method} refuses its settings: {error}"
            ) from error
        return self

    def apply(self, X: Array) -> tuple[Array, Jacobian]:
        import pybaselines

        result, settings = np.full(X.shape, np.nan), self._settings()
        for part in self._stretches:
            method = getattr(pybaselines.Baseline(self.axis_[part]), self.method)
            # pybaselines warns of a spectrum that is all baseline, which is no fault here.
            with warnings.catch_warnings(action="ignore"):
                for row in np.flatnonzero(np.isfinite(X[:, part]).all(axis=1)):
                    result[row, part] = X[row, part] - method(X[row, part], **settings)[0]
        return result, Jacobian(left=-self.basis_[None], right=self.basis_[None])

    @property
    def _stretches(self) -> list[slice]:
        return list(map(slice, self.edges_[:-1], self.edges_[1:]))

    def _settings(self) -> dict[str, Any]:
        """Return the method's arguments, by pybaselines' names."""
        if not isinstance(self.method, str) or self.method not in _METHODS:
            raise SigmaspecError(
                f"baseline's method is {self.method!r}; choose from: {', '.join(_METHODS)}"
            )
        given = {k: v for k, v in self.get_params().items() if k != "method" and v is not None}
        takes, bend = _METHODS[self.method], len(self.axis_) * _BEND
        for name, value in given.items():
            if name not in takes:
                raise SigmaspecError(f"baseline's {self.method} takes no {name}; leave it out")
            if not (isinstance(value, Real) and 0 <= float(value) < np.inf):
                raise SigmaspecError(f"baseline's {name} is {value!r}; give a positive number")
        if self.method == "snip":
            return {"max_half_window": given.get("half_window", max(round(2 * bend), 1))}
        return {"lam": max(bend, _TIGHTEST_BEND) ** 4} | given if "lam" in takes else given
