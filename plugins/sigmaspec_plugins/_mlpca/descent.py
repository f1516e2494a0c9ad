"""Minimises S²: by alternation while that is fast, then by Newton steps in a trust region.

Alternation fits the scores and the loadings in turn (Andrews 1997, chapter 4), and converges only
linearly. Each Newton step solves ``Hessian @ step = -gradient`` by conjugate gradients (Steihaug
1983).
"""

from typing import NamedTuple

import numpy as np

from sigmaspec import Array

from .factors import Factors
from .surface import Point, Surface

# Alternation goes on while each round's expected gain is under this share of the one before. It is
# then converging by over a digit a round, and a round costs less than a Newton step.
_FAST_RATE = 0.05
# The most Hessian products in one Newton step, which only bounds its time.
_MAX_PRODUCTS = 250
# Far from a minimum, Gauss-Newton's Hessian leads to better minima than the exact one. Near a
# minimum with large residuals, only the exact Hessian converges quickly. So that takes over once a
# step gains under this share of S². Half or twice this finds the same minima in
# ``benchmarks.constants``.
_NEAR = 1e-3


class Minimum(NamedTuple):
    factors: Factors
    objective: float
    converged: bool
    iterations: int


class Step(NamedTuple):
    """A change of the loadings, with the fall in S² that the quadratic model expects, ``gain``.

    A ``complete`` step reaches that model's minimum, and wasn't cut short by the trust region.
    """

    change: Array
    gain: float
    length: float
    complete: bool


def descend(surface: Surface, start: Factors, tol: float, max_iter: int) -> Minimum:
    """Descend until a complete Newton step expects to gain less than ``tol`` of S².

    A small last gain wouldn't show convergence, as alternation can crawl for thousands of rounds.
    """
    start = start.principal(surface.form, surface.scales)
    point, iterations = _alternate(surface.at(start.loadings, start.offset), tol, max_iter)
    radius, exact, converged = np.inf, False, False
    while not converged and iterations < max_iter:
        iterations += 1
        resolution = 100 * surface.rounding + np.sqrt(surface.rounding * point.objective)
        negligible = tol * point.objective + resolution
        if point.objective <= negligible:
            converged = True
            break
        step = newton_step(point, point.negative_gradient, exact, radius)
        trial = point.moved(step.change)
        gain = point.objective - trial.objective
        converged = step.complete and step.gain <= negligible
        # The customary trust-region thresholds, 1/4 and 3/4 of the expected gain, as in MINPACK.
        if not gain + resolution > 0.25 * step.gain:
            radius = step.length / 4
        elif gain + resolution > 0.75 * step.gain:
            radius = max(radius, 3 * step.length)
        if not exact and abs(gain) < _NEAR * point.objective:
            exact, radius = True, min(radius, 10 * step.length)
        if gain > -resolution:
            point = trial
        del trial
    return Minimum(point.factors(), point.objective, converged, iterations)


def _alternate(point: Point, tol: float, max_iter: int) -> tuple[Point, int]:
    previous, rounds = np.inf, 0
    while rounds < max_iter - 1:
        step = point.preconditioner(coupled=False)(point.negative_gradient)
        expected = float(np.vdot(step, point.negative_gradient))
        if not tol * point.objective < expected < _FAST_RATE * previous:
            break
        trial = point.moved(step)
        if not trial.objective < point.objective:
            break
        point, previous, rounds = trial, expected, rounds + 1
    return point, rounds


def newton_step(
    point: Point,
    negative_gradient: Array,
    exact: bool,
    radius: float,
    accuracy: float | None = None,
) -> Step:
    """Solve for a step by conjugate gradients, stopping at the ``radius`` (Steihaug 1983).

    The Hessian is never formed. Lengths are in the metric of the preconditioner.
    """
    step, slope = np.zeros(negative_gradient.shape), negative_gradient
    precondition = point.preconditioner(coupled=True)
    direction = precondition(slope)
    power = float(np.vdot(slope, direction))
    if accuracy is None:
        # An inexact Newton step: solve more closely as the gradient falls. ``power`` is a squared
        # length, so each step gains one to two digits. That affects the time, and not the minimum.
        accuracy = min(max((max(power, 0) / point.objective) ** 0.5, 1e-4), 1e-2)
    enough, gain = accuracy * power, 0.0
    # The metric's products of the step and the direction follow from recurrences.
    step_step, step_direction, direction_direction = 0.0, 0.0, power
    for _ in range(_MAX_PRODUCTS):
        if power <= max(enough, 0):
            break
        product = point.curvature(direction, exact)
        bend = float(np.vdot(direction, product))
        if bend <= 0 and radius == np.inf:
            return Step(step, gain, step_step**0.5, False)
        room = step_direction**2 + direction_direction * (radius**2 - step_step)
        reach = (max(room, 0) ** 0.5 - step_direction) / direction_direction
        size = min(power / bend, reach) if bend > 0 else reach
        step += size * direction
        gain += size * (2 * power - size * bend)
        if size == reach:
            return Step(step, gain, radius, False)
        step_step += size * (2 * step_direction + size * direction_direction)
        slope = slope - size * product
        solved = precondition(slope)
        previous, power = power, float(np.vdot(slope, solved))
        carry = power / previous
        direction = solved + carry * direction
        step_direction = carry * (step_direction + size * direction_direction)
        direction_direction = power + carry**2 * direction_direction
    return Step(step, gain, step_step**0.5, power <= max(enough, 0))
