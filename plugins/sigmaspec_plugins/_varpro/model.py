"""A basis together with a user's choices: the start, the bounds, and what is held fixed."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from sigmaspec import Array, SigmaspecError

from .basis import Basis, numbered
from .differences import differentiate


@dataclass(frozen=True, eq=False)
class SeparableModel:
    """A separable model at the points ``t``. Its methods take ``x``, the free parameters.

    ``lower`` and ``upper`` bound those. ``held`` is the coefficient of each term, or NaN for one
    that is fitted. ``shape`` is the basis's.
    """

    basis: Basis
    t: Array
    start: Array
    free: Array
    lower: Array
    upper: Array
    held: Array
    names: list[str]
    terms: list[str]
    shape: tuple[int, ...]

    @property
    def shared(self) -> bool:
        """Whether all responses have the same coefficients."""
        return len(self.shape) == 3

    def theta(self, x: Array) -> Array:
        """Return all the nonlinear parameters."""
        theta = self.start.copy()
        theta[self.free] = x
        return theta

    def matrix(self, x: Array) -> Array:
        """Return the basis as (rows, terms). With shared coefficients, each cell is a row."""
        try:
            values = self.basis(self.t, self.theta(x))
        except (ArithmeticError, np.linalg.LinAlgError):
            values = np.full(self.shape, np.nan)
        return np.asarray(values, dtype=float).reshape(-1, len(self.terms))

    def slopes(self, x: Array) -> Array:
        """Return the derivatives of ``matrix``, (free parameters, rows, terms)."""
        given = self.basis.derivatives(self.t, self.theta(x))
        if given is None:
            return differentiate(self.matrix, x, self.lower, self.upper)
        if np.shape(given) != (len(self.start), *self.shape):
            raise SigmaspecError(
                f"the basis's derivatives have shape {np.shape(given)}; return "
                f"{(len(self.start), *self.shape)}, with the parameter first"
            )
        slopes = np.reshape(given, (len(self.start), -1, len(self.terms)))
        return slopes if self.free.all() else slopes[self.free]


def specify(
    basis: Basis, t: Any, start: Any, bounds: Any = None, fixed: Any = None, held: Any = None
) -> SeparableModel:
    """Check a user's choices against the basis, and return them as arrays."""
    t, start = real_array(t, "t"), real_array(start, "start").ravel()
    if not t.ndim or not t.size or not np.isfinite(t).all() or not np.isfinite(start).all():
        raise SigmaspecError("t and start must be arrays of finite numbers; correct them")
    names = list(basis.names(len(start)))
    if len(names) != len(start) or len(set(names)) != len(names):
        raise SigmaspecError(
            f"start has {len(start)} values; give one for each distinct parameter of the basis: "
            f"{', '.join(names)}"
        )
    lower, upper = _bounds(basis, bounds, names)
    if (outside := ~((lower <= start) & (start <= upper))).any():
        i = int(outside.argmax())
        raise SigmaspecError(
            f"{names[i]} starts at {start[i]:g}, outside its bounds [{lower[i]:g}, {upper[i]:g}]; "
            "change the start or the bounds"
        )
    free = lower < upper
    fixed = [] if fixed is None else [fixed] if isinstance(fixed, str | Integral) else fixed
    if isinstance(fixed, Mapping):
        raise SigmaspecError("fixed is a mapping; list the parameters, and give values in start")
    free[[_position(key, names, "parameter") for key in fixed]] = False

    shape = _shape(basis, t, start)
    terms = basis.terms(len(start)) or numbered("term", shape[-1])
    coefficients = np.full(len(terms), np.nan)
    if not isinstance(held, Mapping | None):
        raise SigmaspecError(f"fixed_coefficients is {held!r}; map each term to its value")
    for key, value in (held or {}).items():
        coefficients[_position(key, terms, "term")] = real_array(value, f"the value of {key}")
    return SeparableModel(
        basis, t, start, free, lower[free], upper[free], coefficients, names, terms, shape
    )


def real_array(values: Any, name: str) -> Array:
    """Return a copy of ``values`` as floats, with NaN where they are masked."""
    try:
        if not np.iscomplexobj(values):
            plain = not np.ma.isMaskedArray(values)
            return np.array(values, dtype=float) if plain else values.astype(float).filled(np.nan)
    except (TypeError, ValueError):
        pass
    raise SigmaspecError(f"{name} is not an array of real numbers; give it as one")


def _shape(basis: Basis, t: Array, start: Array) -> tuple[int, ...]:
    with np.errstate(all="ignore"):
        shape = real_array(basis(t, start.copy()), "what the basis returns").shape
    if not 1 <= len(shape) <= 3 or shape[0] != len(t) or 0 in shape:
        raise SigmaspecError(
            f"the basis returns shape {shape} for {len(t)} points; return a row for each point "
            "and a column for each term"
        )
    return shape if len(shape) > 1 else (*shape, 1)


def _bounds(basis: Basis, bounds: Any, names: list[str]) -> tuple[Array, Array]:
    limits = np.array(basis.bounds(len(names)), dtype=float).reshape(len(names), 2)
    if bounds is not None and not isinstance(bounds, Mapping):
        pairs = real_array(bounds, "bounds")
        if pairs.shape not in ((2,), limits.shape):
            raise SigmaspecError(f"bounds needs a [lower, upper] for each of {', '.join(names)}")
        bounds = dict(enumerate(np.broadcast_to(pairs, limits.shape)))
    for key, given in (bounds or {}).items():
        place, pair = _position(key, names, "parameter"), real_array(given, "bounds")
        if pair.shape != (2,):
            raise SigmaspecError(f"the bounds of {names[place]} are {given}; give [lower, upper]")
        limits[place] = np.where(np.isnan(pair), limits[place], pair)
    return limits[:, 0], limits[:, 1]


def _position(key: Any, names: list[str], kind: str) -> int:
    if key in names:
        return names.index(key)
    if str(key).isdecimal() and int(key) < len(names):
        return int(key)
    raise SigmaspecError(
        f"the basis has no {kind} '{key}'; give a position from 0, or one of: {', '.join(names)}"
    )
