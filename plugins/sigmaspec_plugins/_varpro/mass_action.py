"""Reactions of any order, integrated with their forward sensitivity equations.

By the law of mass action, each step runs at its rate constant times the product of its reactants'
concentrations. scipy's LSODA integrates the resulting equations, and suits stiff schemes too.
"""

import threading
import warnings
from collections.abc import Callable

import numpy as np
from scipy.integrate import ODEintWarning, odeint

from sigmaspec import Array

from .reactions import Network

# The integrator's relative tolerance, far below the noise of any measurement.
ACCURACY = 1e-10
# The integrator gives up after this many steps between two times, ten times scipy's default. It
# bounds the time that is spent on the absurd rates that a search may try.
_MAX_STEPS = 5000
# Before scipy 1.17, LSODA keeps its state in static memory.
_INTEGRATOR = threading.Lock()


def concentrations(t: Array, rates: Array, network: Network) -> Array:
    """Return (points, species), which is zero before time zero."""
    factors, changes = _factors(network), _padded(network.changes) * rates[:, None]
    start, tolerance = _start(network)
    solution = _integrate(lambda c, _: c[factors].prod(axis=1) @ changes, start, t, tolerance)
    return solution[:, :-1]


def sensitivities(t: Array, rates: Array, network: Network) -> Array:
    """Return ``concentrations`` and then their derivatives by the rates, (1 + steps, ...).

    For ``dc/dt = f(c, k)``, each ``s = dc/dk`` starts at zero and obeys ``ds/dt = f_c s + f_k``.
    """
    factors, changes = _factors(network), _padded(network.changes)
    (steps, slots), width = factors.shape, changes.shape[1]
    # The state holds the amounts, and then their sensitivities to each rate. Every term of its time
    # derivative is a product of entries of the state, so the ``places`` of those entries are listed
    # once, for speed. A term that doesn't apply is pointed at the place ``zero``: the sensitivity
    # of the constant species that ``_factors`` pads with, which is always zero.
    zero, blocks = 2 * width - 1, width * np.arange(steps + 1)[:, None, None, None]
    # By the product rule, f_c s has a term for each reactant, with its sensitivity in its place.
    by_amount = factors + blocks * np.eye(slots, dtype=int)[:, None]
    by_amount[0, 1:] = zero
    by_rate = np.where(np.eye(steps + 1, steps, -1)[:, None, :, None], factors, zero)
    places = np.concatenate([by_amount, by_rate], axis=1).reshape(steps + 1, -1, slots)
    effects = np.r_[np.tile(changes * rates[:, None], (slots, 1)), changes]

    def slope(state: Array, _: float) -> Array:
        return (state[places].prod(axis=2) @ effects).ravel()

    amounts, tolerance = _start(network)
    start = np.r_[amounts, np.zeros(changes.size)]
    # A sensitivity has the unit of an amount over a rate. So its tolerance is that of the amounts
    # over its own rate, or over the slowest rate that these times could show, if that is greater.
    slowest = network.initial.max() ** (1.0 - network.orders.sum(axis=1)) / (t.max() or 1.0)
    tolerances = tolerance / np.r_[1, np.maximum(np.abs(rates), slowest)].repeat(len(amounts))
    solution = _integrate(slope, start, t, tolerances).reshape(len(t), len(rates) + 1, -1)
    return solution[:, :, :-1].swapaxes(0, 1)


def _factors(network: Network) -> Array:
    """List each step's reactant molecules, padded with a last species whose amount is one."""
    steps, species = network.orders.shape
    padding = network.orders.sum(axis=1).max() - network.orders.sum(axis=1)
    counts = np.c_[network.orders, padding].ravel()
    return np.tile(np.arange(species + 1), steps).repeat(counts).reshape(steps, -1)


def _padded(changes: Array) -> Array:
    return np.c_[changes, np.zeros(len(changes))]


def _start(network: Network) -> tuple[Array, float]:
    """Return the first state, and an absolute tolerance that suits its scarcest species."""
    scarcest = network.initial[network.initial > 0].min()
    return np.r_[network.initial, 1.0], 0.01 * ACCURACY * scarcest


def _integrate(
    slope: Callable[[Array, float], Array], start: Array, t: Array, tolerance: Array | float
) -> Array:
    """Return the state at each time, by LSODA, which suits stiff schemes too; NaN if it fails."""
    times, places = np.unique(np.r_[0, t.clip(0)], return_inverse=True)
    with _INTEGRATOR, warnings.catch_warnings(action="ignore", category=ODEintWarning):
        states, report = odeint(
            slope, start, times, rtol=ACCURACY, atol=tolerance, mxstep=_MAX_STEPS, full_output=True
        )
    if len(times) > 1 and report["message"] != "Integration successful.":
        states = np.full(states.shape, np.nan)
    return states[places[1:]] * (t >= 0)[:, None]
