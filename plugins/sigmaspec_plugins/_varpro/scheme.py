"""Schemes of first-order reactions, solved through the eigenvectors of their rate matrix."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sigmaspec import Array, SigmaspecError

from .basis import numbered, one_predictor, with_baseline
from .decays import Kinetics, decay_slopes, decays

_MAX_CONDITION = 1e3
_CIRCLE = 0.2 * np.exp(1j * np.pi * (np.arange(8) + 0.5) / 8)


class Network(NamedTuple):
    """``dc/dt = -sum(rate * flow) @ c``; ``flows`` is (steps, species, species)."""

    species: list[str]
    flows: Array
    initial: Array


def network(steps: Sequence[tuple[str, str]], initial: Mapping[str, float] | None) -> Network:
    """Build a network from (reactant, product) pairs. An empty product is not followed."""
    species = list(dict.fromkeys(name for step in steps for name in step if name))
    flows = np.zeros((len(steps), len(species), len(species)))
    for flow, (reactant, product) in zip(flows, steps, strict=True):
        column = species.index(reactant)
        flow[column, column] = 1
        if product:
            flow[species.index(product), column] = -1
    initial = initial or {species[0]: 1.0}
    _positions(list(initial), species)
    return Network(species, flows, np.array([float(initial.get(name, 0)) for name in species]))


def _positions(names: Sequence[str], species: list[str]) -> list[int]:
    for name in names:
        if name not in species:
            raise SigmaspecError(
                f"the scheme has no species '{name}'; choose from: {', '.join(species)}"
            )
    return [species.index(name) for name in names]


def _concentrations(t: Array, rates: Array, response: Array, scheme: Network) -> Array:
    modes, vectors = np.linalg.eig(np.tensordot(rates, scheme.flows, 1))
    return decays(t, modes, response).T @ (vectors * np.linalg.solve(vectors, scheme.initial)).T


def _slopes(t: Array, rates: Array, response: Array, scheme: Network) -> Array:
    """Differentiate the function of a matrix by its divided differences (Daleckii and Krein)."""
    modes, vectors = np.linalg.eig(np.tensordot(rates, scheme.flows, 1))
    amounts = np.linalg.solve(vectors, scheme.initial)
    curves = decays(t, modes, response)
    by_mode, *by_response = decay_slopes(t, modes, response, curves)
    gaps, means = (modes[:, None] - modes)[..., None], (modes[:, None] + modes)[..., None] / 2
    span = np.abs(t - (response[0] if len(response) else 0)).max()
    close = np.abs(gaps) <= 1e-5 * np.maximum(np.abs(means), 1 / span)
    divided = np.where(
        close,
        (by_mode[:, None] + by_mode) / 2,
        (curves[:, None] - curves) / np.where(close, 1, gaps),
    )
    couplings = np.linalg.solve(vectors, scheme.flows @ vectors) * amounts
    by_rate = np.einsum("abt,pab->pta", divided, couplings)
    return np.stack([*by_rate, *(slope.T * amounts for slope in by_response)]) @ vectors.T


def _solve(
    function: Callable[..., Array], t: Array, rates: Array, response: Array, scheme: Network
) -> Array:
    """Evaluate ``function`` even where equal rates leave the matrix without enough eigenvectors.

    The solution is analytic in the rates, so it equals its mean over a circle of complex rates,
    on which they differ. The lower half of the circle is the conjugate of the upper.
    """
    vectors = np.linalg.eig(np.tensordot(rates, scheme.flows, 1))[1]
    if np.linalg.cond(vectors) < _MAX_CONDITION:
        return function(t, rates, response, scheme).real
    # Uneven, so that no sum of round rates moves just as another does.
    spread = 2 * np.linspace(0, 1, len(rates)) ** np.sqrt(1.3) - 1
    around = [function(t, rates * (1 + z * spread), response, scheme) for z in _CIRCLE]
    return np.mean(around, axis=0).real


class _Reactions(Kinetics):
    baseline: bool

    @abstractmethod
    def _network(self, rates: int) -> Network: ...

    def __call__(self, t: Array, theta: Array) -> Array:
        return self._columns(_concentrations, t, theta, 1.0)

    def derivatives(self, t: Array, theta: Array) -> Array:
        return self._columns(_slopes, t, theta, 0.0)

    def terms(self, count: int) -> list[str]:
        return self._network(self._rates(count)).species + ["baseline"] * bool(self.baseline)

    def _columns(
        self, function: Callable[..., Array], t: Array, theta: Array, level: float
    ) -> Array:
        rates, response = self._split(theta)
        scheme = self._network(len(rates))
        columns = _solve(function, one_predictor(t), rates, response, scheme)
        return with_baseline(self._observe(columns, scheme), self.baseline, level)

    def _observe(self, columns: Array, scheme: Network) -> Array:
        return columns


class SequentialDecays(_Reactions):
    """A chain in which each species turns into the next, and the last decays.

    The parameters are the rates in the order of the chain, which may be equal. ``irf`` and
    ``baseline`` are as for ``ParallelDecays``.

    >>> SequentialDecays()(np.array([1.0]), np.array([1.0, 1.0])).round(4).tolist()
    [[0.3679, 0.3679]]
    """

    def __init__(self, irf: bool = False, baseline: bool = False) -> None:
        self.irf = irf
        self.baseline = baseline

    def _network(self, rates: int) -> Network:
        return network(list(pairwise([*numbered("species", rates), ""])), None)

    def _rate_names(self, count: int) -> list[str]:
        return numbered("rate", count)


class RateScheme(_Reactions):
    """Any scheme of first-order steps, with branches, reversible steps and cycles.

    Each of ``steps``, such as ``"A -> B"``, has one rate; the product of ``"B ->"`` is not
    followed. ``initial`` maps species to their amounts at time zero, and is one unit of the first
    if unset. Each species is a term, unless the responses are themselves the species that
    ``measured`` lists: then the one term, ``amount``, scales them all.

    >>> scheme = RateScheme(["A -> B", "B -> A"])
    >>> scheme(np.array([100.0]), np.array([3.0, 1.0])).round(2).tolist()
    [[0.25, 0.75]]
    """

    def __init__(
        self,
        steps: Sequence[str],
        initial: Mapping[str, float] | None = None,
        measured: Sequence[str] | None = None,
        irf: bool = False,
        baseline: bool = False,
    ) -> None:
        self.steps = steps
        self.initial = initial
        self.measured = measured
        self.irf = irf
        self.baseline = baseline

    def terms(self, count: int) -> list[str]:
        if self.measured is None:
            return super().terms(count)
        return ["amount"] + ["baseline"] * bool(self.baseline)

    def responses(self) -> list[str] | None:
        return None if self.measured is None else list(self.measured)

    def _pairs(self) -> list[tuple[str, str]]:
        if not isinstance(self.steps, list | tuple) or not self.steps:
            raise SigmaspecError(f'steps is {self.steps!r}; give a list like ["A -> B", "B ->"]')
        pairs = []
        for step in self.steps:
            reactant, arrow, product = (part.strip() for part in str(step).partition("->"))
            simple = not any(sign in reactant + product for sign in "+<>")
            if not (reactant and arrow and simple) or reactant == product:
                raise SigmaspecError(
                    f"'{step}' is not one first-order step; write each as 'A -> B' or 'A ->'"
                )
            pairs.append((reactant, product))
        return pairs

    def _network(self, rates: int) -> Network:
        if not isinstance(self.initial, Mapping | None):
            raise SigmaspecError(f"initial is {self.initial!r}; map species to their amounts")
        return network(self._pairs(), self.initial)

    def _rate_names(self, count: int) -> list[str]:
        return ["_".join(filter(None, ("rate", *pair))) for pair in self._pairs()]

    def _observe(self, columns: Array, scheme: Network) -> Array:
        if self.measured is None:
            return columns
        return columns[..., _positions(self.measured, scheme.species), None]
