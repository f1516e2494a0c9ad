"""A basis together with a user's choices: the start, the bounds, and what is held fixed."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from sigmaspec import Array, SigmaspecError

from .basis import Basis, Hints, numbered
from .design import Chirped, Design, Experiments, JointDesign
from .differences import differentiate
from .inputs import real_array


@dataclass(frozen=True, eq=False)
class SeparableModel:
    """A separable model at the points ``t``. Its methods take ``x``, the free parameters.

    ``lower`` and ``upper`` are the bounds of ``x``. ``held`` is the known coefficient of each term,
    or NaN for one that is fitted. ``responses`` is the number of responses where the model fixes
    it, as shared coefficients or a ``chirp`` do, and otherwise None. ``order`` sorts the points by
    experiment, and then by ``t``.
    """

    basis: Basis
    design: Design | JointDesign
    t: Array
    order: Array
    start: Array
    free: Array
    lower: Array
    upper: Array
    held: Array
    names: list[str]
    terms: list[str]
    responses: int | None
    chirp: bool
    hints: Hints

    @property
    def shared(self) -> bool:
        """Whether all responses have the same coefficients."""
        return self.responses is not None and not self.chirp

    @property
    def positive(self) -> Array:
        """Which parameters, like rates and widths, the basis keeps from being negative."""
        return np.reshape(self.basis.bounds(len(self.names)), (-1, 2))[:, 0] == 0

    def plausible(self) -> tuple[Array, Array]:
        """Return the range in which to look for each free parameter. It is infinite if unknown."""
        if self.hints.plausible is None:
            return self.lower, self.upper
        low, high = self.hints.plausible[self.free].T
        low, high = np.maximum(low, self.lower), np.minimum(high, self.upper)
        return np.where(low < high, low, self.lower), np.where(low < high, high, self.upper)

    def theta(self, x: Array) -> Array:
        """Return all the nonlinear parameters."""
        theta = self.start.copy()
        theta[self.free] = x
        return theta

    def reciprocal(self, x: Array) -> Array:
        """Return ``Hints.reciprocal`` at ``x``, for the free parameters."""
        hint = self.hints.reciprocal
        return hint(self.theta(x))[self.free] if hint else np.zeros(len(x))

    def matrix(self, x: Array) -> Array:
        """Return the basis as (groups, rows, terms), where each cell of a point is a row."""
        values = self.design.matrix(self.theta(x))
        return values.reshape(len(values), -1, len(self.terms))

    def slopes(self, x: Array) -> Array:
        """Return the derivatives of ``matrix``, (groups, free parameters, rows, terms)."""
        given = self.design.slopes(self.theta(x))
        if given is None:
            return differentiate(lambda x: self.matrix(x)[0], x, self.lower, self.upper)[None]
        slopes = given.reshape(*given.shape[:2], -1, len(self.terms))
        return (slopes if self.free.all() else slopes[self.free]).swapaxes(0, 1)

    def chirped(self, x: Array) -> Chirped | None:
        """Return ``matrix`` and ``slopes`` in factored form, for one experiment with chirp."""
        if self.chirp and isinstance(self.design, Design):
            with suppress(ArithmeticError, np.linalg.LinAlgError):
                return self.design.chirped(self.theta(x), self.free)
        return None


def specify(
    basis: Basis,
    t: Any,
    start: Any,
    bounds: Any = None,
    fixed: Any = None,
    held: Any = None,
    axis: Array | None = None,
    experiments: Experiments | None = None,
) -> SeparableModel:
    """Check a user's choices against the basis, and return them as arrays."""
    t, start = real_array(t, "t"), real_array(start, "start").ravel()
    if not t.ndim or not t.size or not np.isfinite(t).all() or not np.isfinite(start).all():
        raise SigmaspecError("t and start must be arrays of finite numbers; correct them")
    if experiments and len(experiments.index) != len(t):
        raise SigmaspecError(
            f"there are {len(experiments.index)} labels of experiments for {len(t)} values of t; "
            "give one for each"
        )
    bases = experiments.bases(basis) if experiments else [basis]
    basis = bases[0]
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

    design: Design | JointDesign
    if experiments is None:
        design = single = Design.of(basis, t, start, axis)
    else:
        design = JointDesign.of(bases, t, start, axis, experiments)
        single = design.parts[0][0]
    own = terms = basis.terms(len(start)) or numbered("term", single.terms)
    if experiments and not experiments.shared:
        terms = [f"{term}@{name}" for name in experiments.names for term in own]
    order = np.lexsort([*t.reshape(len(t), -1).T, *([experiments.index] if experiments else [])])
    responses = single.shape[1] if len(single.shape) == 3 else None
    if single.powers is not None:
        responses = len(single.powers)
    return SeparableModel(
        basis, design, t, order, start, free, lower[free], upper[free], _held(held, own, terms),
        names, terms, responses, single.powers is not None, basis._hints(t, len(start)),
    )  # fmt: skip


def _held(held: Any, own: list[str], terms: list[str]) -> Array:
    """Return each term's known coefficient, or NaN.

    ``own`` names the basis's terms. Where each experiment has a copy of them in ``terms``, one of
    those names stands for all its copies.
    """
    if not isinstance(held, Mapping | None):
        raise SigmaspecError(f"fixed_coefficients is {held!r}; map each term to its value")
    coefficients = np.full(len(terms), np.nan)
    for key, value in (held or {}).items():
        place = (
            slice(own.index(key), None, len(own)) if key in own else _position(key, terms, "term")
        )
        if (known := real_array(value, f"the value of {key}")).size != 1:
            raise SigmaspecError(
                f"fixed_coefficients has {known.size} values for {key}; give one number, which "
                "holds for every response"
            )
        coefficients[place] = known.item()
    return coefficients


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
