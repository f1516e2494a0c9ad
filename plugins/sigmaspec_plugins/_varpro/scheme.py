"""Bases whose terms are the species of a scheme of reactions.

The concentrations obey ``dc/dt = (rates * prod(c**orders)) @ changes``, for a ``Network``'s orders
and changes. ``first_order`` solves that exactly (Bates and Watts 1988), and ``mass_action``
numerically.
"""

import warnings
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import cache
from itertools import pairwise

import numpy as np

from sigmaspec import Array, SigmaspecError

from . import first_order, mass_action
from .basis import Hints, numbered, one_predictor, with_baseline
from .decays import Kinetics, as_factors
from .reactions import Network, Step, check_amounts, parse_steps, positions


class _Reactions(Kinetics):
    @abstractmethod
    def _network(self, rates: int) -> Network: ...

    def __call__(self, t: Array, theta: Array) -> Array:
        t, (rates, response) = one_predictor(t), self._split(theta)
        if (network := self._network(len(rates))).first_order:
            columns = first_order.concentrations(t, rates, network, response)
        else:
            columns = mass_action.concentrations(t, rates, network)
        return with_baseline(self._observe(columns), self.baseline, 1.0)

    def _factored(self, t: Array, rates: Array, response: Array) -> tuple[Array, Array]:
        if (network := self._network(len(rates))).first_order:
            return first_order.sensitivities(t, rates, network, response)
        return as_factors(mass_action.sensitivities(t, rates, network).mT)

    def terms(self, count: int) -> list[str]:
        return self._network(self._rates(count)).species + ["baseline"] * bool(self.baseline)


@cache
def _chain(length: int) -> Network:
    species: list[dict[str, float]] = [{name: 1} for name in numbered("species", length)]
    return Network.of([Step(*pair) for pair in pairwise([*species, {}])], None)


class SequentialDecays(_Reactions):
    """A chain in which each species turns into the next, and the last decays.

    The nonlinear parameters begin with the rates in the order of the chain, which may be equal.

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
    >>> from sigmaspec_plugins import SequentialDecays
    >>> SequentialDecays()(np.array([1.0]), np.array([1.0, 1.0])).round(4).tolist()
    [[0.3679, 0.3679]]
    """

    def _network(self, rates: int) -> Network:
        return _chain(rates)

    def _rate_names(self, count: int) -> list[str]:
        return numbered("rate", count)


class RateScheme(_Reactions):
    """Any scheme of reactions, of any order, with branches, reversible steps and cycles.

    Each step has a rate constant ``k``, and runs at ``k`` times the product of its reactants'
    concentrations: ``2 A -> B`` has ``dA/dt = -2 k A**2``. Only a first-order scheme takes ``irf``.

    Parameters
    ----------
    steps : list of str
        Such as ``"A -> B"`` or ``"2 A + B -> C"``. The product of ``"B ->"`` is not followed.
        A leading 1 or 3 with no space, as in ``3CT``, is a spin label and part of the name, with a
        warning. It is a count only in ``3A`` or before a species that is named elsewhere, and then
        only if the scheme has no other label and doesn't both make and use that term. Any other
        odd name must be listed in ``initial``, and none may hold ``+``, ``<`` or ``>``.
    initial : dict, optional
        The amounts at time zero, by species. By default, one unit of the first. Their unit is
        that of the rate constants of higher orders.
    measured : list of str, optional
        The species whose concentrations are themselves the responses. The one term, ``amount``,
        then scales them all. By default each species is a term.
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

    Notes
    -----
    A scheme may branch and cycle. Reactants come in whole numbers; products needn't (``0.5 O2``).
    The initial amounts are taken as exact, and an error in them biases a higher-order rate in
    proportion. First-order schemes are solved exactly, and others to a relative tolerance of 1e-10.

    References
    ----------
    Bates and Watts (1988) for compartment models, and their derivatives.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec_plugins import RateScheme
    >>> scheme = RateScheme(["A + B -> C"], initial={"A": 1, "B": 1})
    >>> scheme(np.array([3.0]), np.array([1.0])).round(2).tolist()
    [[0.25, 0.25, 0.75]]
    """

    # The steps are read at every evaluation, and one warning is enough.
    _labels_warned_of: Sequence[str] = ()

    def __init__(
        self,
        steps: Sequence[str],
        initial: Mapping[str, float] | None = None,
        measured: Sequence[str] | None = None,
        irf: bool = False,
        baseline: bool = False,
        *,
        chirp: int = 0,
        chirp_centre: float | None = None,
        chirp_scale: float | None = None,
    ) -> None:
        super().__init__(
            irf, baseline, chirp=chirp, chirp_centre=chirp_centre, chirp_scale=chirp_scale
        )
        self.steps = steps
        self.initial = initial
        self.measured = measured

    def terms(self, count: int) -> list[str]:
        if self.measured is None:
            return super().terms(count)
        return ["amount"] + ["baseline"] * bool(self.baseline)

    def responses(self) -> list[str] | None:
        if not isinstance(self.measured, list | tuple | np.ndarray | None):
            raise SigmaspecError(f'measured is {self.measured!r}; give a list like ["A", "B"]')
        return None if self.measured is None else list(self.measured)

    def _first_order(self) -> bool:
        return self._network(0).first_order

    def _hints(self, t: Array, count: int) -> Hints:
        # Species that a mass balance ties together leave their spectra open, but not the rates.
        hints = super()._hints(t, count)._replace(terms_may_depend=True)
        return hints if self._first_order() else hints._replace(accuracy=mass_action.ACCURACY)

    def _steps(self) -> list[Step]:
        if self.initial is not None:
            check_amounts(self.initial)
        declared = [*(self.initial or ()), *(self.responses() or ())]
        steps, labels = parse_steps(self.steps, declared)
        if labels and labels != self._labels_warned_of:
            warnings.warn(
                f"the first digit of {' and '.join(labels)} is taken for a spin label, and so for "
                "part of the name; if it is a count, put a space after it, and if not, list the "
                "species in initial to confirm it",
                RuntimeWarning,
                stacklevel=2,
            )
            self._labels_warned_of = labels
        return steps

    def _network(self, rates: int) -> Network:
        network = Network.of(self._steps(), self.initial)
        if network.first_order:
            return network
        step = self.steps[int(network.orders.sum(axis=1).argmax())]
        if self.irf:
            raise SigmaspecError(
                f"'{step}' is not one first-order step, and only those can be convolved with an "
                "instrument response; leave out irf, and the times within the response"
            )
        if not self.initial and network.orders[0, 1:].any():
            raise SigmaspecError(
                f"'{self.steps[0]}' is not one first-order step, and needs the amount of each "
                "reactant; give them in initial"
            )
        return network

    def _rate_names(self, count: int) -> list[str]:
        return [step.rate_name for step in self._steps()]

    def _observe(self, columns: Array) -> Array:
        if self.measured is None:
            return columns
        return columns[..., positions(self.measured, self._network(0).species), None]
