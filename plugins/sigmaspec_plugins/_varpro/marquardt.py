"""A Levenberg-Marquardt descent within bounds, which needs only a triangular factor."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy.optimize import lsq_linear

from sigmaspec import Array

# The step that is left to the minimum, squared, in standard errors: the one that is aimed at,
# and the one that is accepted where the objective is too rough to be lowered any further.
_AIM, _ENOUGH = 1e-14, 1e-3


class Quadratic(NamedTuple):
    """A step changes the objective by about ``|target - factor @ step|**2 - |target|**2``.

    ``unprojected_norms`` are those of the Jacobian's columns before the linear coefficients
    are projected out.
    """

    factor: Array
    target: Array
    unprojected_norms: Array


class Point(Protocol):
    """An objective at ``x``. It is infinite where the model has no value."""

    x: Array
    objective: float

    @property
    def rounding(self) -> float:
        """The length of the residuals that rounding alone would leave."""

    @property
    def variance(self) -> float:
        """The rise in the objective at one standard error from its minimum."""

    @property
    def quadratic(self) -> Quadratic:
        """The objective near this point."""


P = TypeVar("P", bound=Point)


@dataclass(frozen=True)
class Descent(Generic[P]):
    """Where a descent ended, and whether the objective is level there."""

    point: P
    converged: bool
    iterations: int


def descend(
    locate: Callable[[Array], P], point: P, lower: Array, upper: Array, max_iter: int
) -> Descent[P]:
    """Minimise from ``point``, with the damping of Nielsen (1999) and the scales of Moré (1978)."""
    damping, scale, left = 1e-3, np.zeros(len(point.x)), np.inf
    secant = _Secant()
    for iteration in range(max_iter + 1):
        factor, target, _ = point.quadratic
        if not np.isfinite(factor).all():
            return Descent(point, False, iteration)
        lengths = np.linalg.norm(factor, axis=0)
        room = lower - point.x, upper - point.x
        before, left = left, float(target @ target)
        if not np.all(room):
            left = _step(factor, target, lengths, 1e-24, *room)[1]
        # Below the resolution the objective can't judge a step, but the gradient still can.
        resolution = point.rounding * (2 * np.sqrt(point.objective) + point.rounding)
        aim = max(_AIM * point.variance, 1e-16 * point.objective)
        if left <= aim or before <= left <= resolution or iteration == max_iter:
            break
        factor, target = secant.corrected(point, near=left < 0.01 * point.objective)
        scale, growth = np.maximum(lengths, scale / 2), 2.0
        while damping < 1e30:
            step, promised = _step(factor, target, scale, damping, *room)
            trial = locate((point.x + step).clip(lower, upper))
            gained = point.objective - trial.objective
            if gained > max(1e-4 * promised, 0) or (left <= resolution and gained > -resolution):
                break
            damping, growth = max(damping, 1e-12) * growth, growth * 2
        else:
            break
        ratio = min(gained / promised, 1.0) if promised > resolution else 1.0
        point, damping = trial, damping * max(0.1, 1 - (2 * ratio - 1) ** 3)
    return Descent(point, left <= max(_ENOUGH * point.variance, point.rounding**2), iteration)


class _Secant:
    """Learns, by symmetric rank-one updates, the curvature that large residuals add.

    Without it the last digits come only at a linear rate.
    """

    def __init__(self) -> None:
        self._last: tuple[Array, Array] | None = None
        self._added: Array | float = 0.0

    def corrected(self, point: Point, near: bool) -> tuple[Array, Array]:
        factor, target, _ = point.quadratic
        last, self._last = self._last, (point.x, factor.T @ target)
        regular = np.abs(np.diag(factor)) > 1e-9 * np.linalg.norm(factor, axis=0)
        if last is None or not near or not regular.all():
            self._added = 0.0
            return factor, target
        # In these coordinates the curvature that is already known is the identity.
        inverse, step = np.linalg.inv(factor), factor @ (point.x - last[0])
        curvature = np.eye(len(step)) + np.dot(inverse.T, self._added) @ inverse
        miss = inverse.T @ last[1] - target - curvature @ step
        if abs(miss @ step) > 0.01 * np.linalg.norm(miss) * np.linalg.norm(step):
            curvature += np.outer(miss, miss) / (miss @ step)
        values, vectors = np.linalg.eigh(np.nan_to_num(curvature))
        if not 0.05 < values[0] <= values[-1] < 20:
            self._added = 0.0
            return factor, target
        turned = vectors.T @ factor
        self._added = turned.T * (values - 1) @ turned
        return np.sqrt(values)[:, None] * turned, vectors.T @ target / np.sqrt(values)


def _step(
    factor: Array, target: Array, scale: Array, damping: float, lower: Array, upper: Array
) -> tuple[Array, float]:
    """Return the damped step that keeps within bounds, and the gain that it promises."""
    scale = np.where(scale > 0, scale, 1)
    system = np.concatenate([factor / scale, np.sqrt(damping) * np.eye(len(scale))])
    wanted = np.concatenate([target, np.zeros(len(scale))])
    step = np.linalg.lstsq(system, wanted)[0] / scale
    if (step < lower).any() or (step > upper).any():
        size = np.linalg.norm(target) / scale
        unit = wanted / np.linalg.norm(target)
        found = lsq_linear(system, unit, (lower / size, upper / size), "bvls")
        step = np.choose(found.active_mask.astype(int) + 1, [lower, found.x * size, upper])
    change = factor @ step
    return step, float(change @ (2 * target - change))
