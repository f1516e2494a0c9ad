"""A basis at given points: for one experiment, with any chirp, or for several experiments.

A design matrix is (groups, points, cells, terms). Under chirp each response is a group with a
matrix of its own; otherwise there is one. A point has a cell for each response where those share
their coefficients; otherwise it has one. Derivatives have the parameter as a further first axis.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from sigmaspec import Array, SigmaspecError

from .basis import Basis, one_predictor, with_baseline
from .decays import Kinetics
from .inputs import real_array
from .reactions import check_amounts
from .scheme import RateScheme


@dataclass(frozen=True, eq=False)
class Design:
    """A basis at the points ``t`` of one experiment.

    ``shape`` is that of what the basis returns. Under chirp, ``powers`` holds the powers of each
    response's scaled wavelength, (responses, order of chirp).
    """

    basis: Basis
    t: Array
    shape: tuple[int, ...]
    powers: Array | None

    @classmethod
    def of(cls, basis: Basis, t: Array, start: Array, axis: Array | None) -> "Design":
        with np.errstate(all="ignore"):
            shape = real_array(basis(t, start.copy()), "what the basis returns").shape
        if not 1 <= len(shape) <= 3 or shape[0] != len(t) or 0 in shape:
            raise SigmaspecError(
                f"the basis returns shape {shape} for {len(t)} points; return a row for each point "
                "and a column for each term"
            )
        powers = None
        if isinstance(basis, Kinetics) and basis.chirp:
            if axis is None or len(shape) == 3 or len(np.unique(axis)) <= basis.chirp:
                raise SigmaspecError(
                    f"a chirp of order {basis.chirp} needs a column for each of at least "
                    f"{basis.chirp + 1} wavelengths; give a time-resolved table, or leave it out"
                )
            centre, scale = chirp_reference(basis, axis)
            powers = ((axis - centre) / scale)[:, None] ** np.arange(1, basis.chirp + 1)
        return cls(basis, t, shape if len(shape) > 1 else (*shape, 1), powers)

    @property
    def terms(self) -> int:
        return self.shape[-1]

    def matrix(self, theta: Array) -> Array:
        try:
            values = self.basis(self._times(theta), theta)
        except (ArithmeticError, np.linalg.LinAlgError):
            return np.full(self._layout, np.nan)
        return np.asarray(values, dtype=float).reshape(self._layout)

    def slopes(self, theta: Array) -> Array | None:
        t = self._times(theta)
        given, expected = self.basis.derivatives(t, theta), (len(theta), len(t), *self.shape[1:])
        if given is None:
            return None
        if np.shape(given) != expected:
            raise SigmaspecError(
                f"the basis's derivatives have shape {np.shape(given)}; return {expected}, with "
                "the parameter first"
            )
        slopes = np.reshape(given, (len(theta), *self._layout))
        if self.powers is not None:
            order = self.powers.shape[1]
            by_centre = slopes[-order - 2]
            np.multiply(self.powers.T[:, :, None, None, None], by_centre, out=slopes[-order:])
        return slopes

    def chirped(self, theta: Array, free: Array) -> "Chirped":
        """Return ``matrix`` and the ``free`` parameters' slopes, which share most of their work."""
        assert isinstance(self.basis, Kinetics) and self.powers is not None
        weights, functions = self.basis._factored(self._times(theta), *self.basis._split(theta))
        functions = functions.reshape(len(functions), len(self.powers), -1).swapaxes(0, 1)
        matrix = with_baseline((weights[0] @ functions).mT, self.basis.baseline, 1.0)
        kinds = len(weights) - 1
        spread = np.tile(np.eye(len(theta), kinds), (len(self.powers), 1, 1))
        # A coefficient of the chirp acts through the response's centre, the last kind but one.
        spread[:, kinds:, -2] = self.powers
        return Chirped(matrix, spread[:, free], weights[1:], functions)

    @property
    def _layout(self) -> tuple[int, ...]:
        groups = 1 if self.powers is None else len(self.powers)
        return groups, len(self.t), self.shape[1] if len(self.shape) == 3 else 1, self.terms

    def _times(self, theta: Array) -> Array:
        """Return the times. Under chirp they repeat for each response, less that one's delay."""
        if self.powers is None:
            return self.t
        delays = self.powers @ theta[-self.powers.shape[1] :]
        return (one_predictor(self.t) - delays[:, None]).ravel()


class Chirped(NamedTuple):
    """The basis under chirp, (groups, points, terms), and its derivatives as three factors.

    The species' curves have a few kinds of derivative: by each rate, and by the instrument
    response's centre and width. Each is ``weights``, (kinds, species, functions), times
    ``functions``, (groups, functions, points). ``spread``, (groups, parameters, kinds), combines
    the kinds into the derivative by each free parameter.
    """

    matrix: Array
    spread: Array
    weights: Array
    functions: Array

    def mixed(self, coefficients: Array) -> Array:
        """Sum ``weights`` over the species, each times its coefficient in (groups, terms).

        The result is (groups, kinds, functions).
        """
        return np.tensordot(coefficients[:, : self.weights.shape[1]], self.weights, (1, 1))


def chirp_reference(basis: Kinetics, axis: Array) -> tuple[float, float]:
    """Return the centre and the scale of the wavelengths in the chirp's polynomial."""
    centre = (axis.max() + axis.min()) / 2 if basis.chirp_centre is None else basis.chirp_centre
    scale = np.ptp(axis) / 2 if basis.chirp_scale is None else basis.chirp_scale
    numbers = isinstance(centre, Real) and isinstance(scale, Real)
    if not (numbers and np.isfinite(centre) and 0 < scale < np.inf):
        raise SigmaspecError(
            f"chirp_centre is {centre!r} and chirp_scale {scale!r}; give a wavelength, and a "
            "positive number"
        )
    return float(centre), float(scale)


@dataclass(frozen=True, eq=False)
class Experiments:
    """Several experiments that are fitted together.

    ``index`` gives each point's experiment, as a place in ``names``. ``initial`` maps each name to
    its initial amounts. With ``shared`` the experiments have one set of coefficients.
    """

    names: list[str]
    index: Array
    initial: Mapping[str, Mapping[str, float]] | None
    shared: bool

    @classmethod
    def of(
        cls, labels: Sequence[str], names: list[str], initial: Any, shared: bool | None
    ) -> "Experiments":
        if shared not in (None, False, True):
            raise SigmaspecError(f"shared_coefficients is {shared!r}; give true or false")
        if unknown := [label for label in labels if label not in names]:
            raise SigmaspecError(
                f"there is no experiment '{unknown[0]}'; choose from: {', '.join(names)}"
            )
        if initial is not None:
            given = {str(k): v for k, v in initial.items()} if isinstance(initial, Mapping) else {}
            if given.keys() != set(names):
                raise SigmaspecError(
                    f"initial is {initial!r}; map each of the experiments {', '.join(names)} to "
                    "its species' amounts"
                )
            initial = given
            for amounts in given.values():
                check_amounts(amounts)
        index = np.array([names.index(label) for label in labels])
        return cls(names, index, initial, initial is not None if shared is None else shared)

    def bases(self, basis: Basis) -> list[Basis]:
        """Return each experiment's basis. Its own initial amounts override the scheme's."""
        if self.initial is None:
            return [basis] * len(self.names)
        if not isinstance(basis, RateScheme):
            raise SigmaspecError("only a rate-scheme has initial amounts; leave out initial")
        amounts = [{**(basis.initial or {}), **self.initial[name]} for name in self.names]
        return [clone(basis).set_params(initial=each) for each in amounts]


@dataclass(frozen=True, eq=False)
class JointDesign:
    """Several experiments, each with its design, its rows and its columns of the whole."""

    parts: list[tuple[Design, Array, slice]]
    points: int
    terms: int

    @classmethod
    def of(
        cls, bases: list[Basis], t: Array, start: Array, axis: Array | None, runs: Experiments
    ) -> "JointDesign":
        parts = []
        for k in np.unique(runs.index).tolist():
            rows = np.flatnonzero(runs.index == k)
            design = Design.of(bases[k], t[rows], start, axis)
            first = 0 if runs.shared else k * design.terms
            parts.append((design, rows, slice(first, first + design.terms)))
        return cls(parts, len(t), design.terms * (1 if runs.shared else len(bases)))

    def matrix(self, theta: Array) -> Array:
        return self._assembled([design.matrix(theta) for design, _, _ in self.parts])

    def slopes(self, theta: Array) -> Array | None:
        blocks = [design.slopes(theta) for design, _, _ in self.parts]
        return None if blocks[0] is None else self._assembled(blocks)

    def _assembled(self, blocks: list[Any]) -> Array:
        *leading, _, cells, _ = blocks[0].shape
        whole = np.zeros((*leading, self.points, cells, self.terms))
        for block, (_, rows, columns) in zip(blocks, self.parts, strict=True):
            whole[..., rows, :, columns] = block
        return whole
