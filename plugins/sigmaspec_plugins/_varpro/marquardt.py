"""A Levenberg-Marquardt descent within bounds, which needs only a triangular factor.

With ``R`` the triangular factor of the Jacobian, and ``r`` the residuals rotated alike, each step
minimises

    |r - R @ step|² + damping * |D @ step|²

The diagonal scales ``D`` follow Moré (1978), and the damping Nielsen (1999). Numbers with no source
beside them shape the path, and not the minimum. With them all of NIST's problems reach their
certified values in ``benchmarks.varpro``, and ``benchmarks.constants`` varies the named ones.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy.optimize import lsq_linear

from sigmaspec import Array

from .._lapack import eigh

# Squared distances from the minimum, in standard errors. A descent aims to come within _AIM (1e-7
# standard errors). If rounding stops it sooner, it still counts as converged within _ENOUGH (0.03
# standard errors).
_AIM, _ENOUGH = 1e-14, 1e-3
# A valley may fall for ever, as when a rate grows without end. So a descent gives up when _STALL
# iterations together gain less than one residual variance, which halves the time of the transient
# absorption in ``benchmarks.varpro``. With fewer than _STALL_DOF degrees of freedom it goes on,
# since iterations are then cheap and may yet lead off a plateau.
_STALL, _STALL_DOF = 4, 5000
# ``falls_below`` starts near a minimum, and so takes at most this many iterations. It gives up
# sooner if an iteration gains under 1 / _SHORT of what is left to its goal, as it then can't
# arrive.
_SHORT = 10
# A step in 1 / x reduces that by at most this share, which keeps it from passing through zero.
_RECIPROCAL_STEP = 0.75
# Limits on the singular values of a matrix with unit columns. One below SINGULAR counts as zero,
# since numerical derivatives are only that accurate. One below SUSPECT is taken for the cause if a
# descent fails.
SINGULAR, SUSPECT = 1e-9, 1e-3
# A secant estimate of the curvature is used only between these multiples of Gauss-Newton's.
_LEAST_CURVATURE, _MOST_CURVATURE = 0.05, 1e3


class Quadratic(NamedTuple):
    """A step changes the objective by about ``|target - factor @ step|**2 - |target|**2``.

    ``unprojected_norms`` are those of the Jacobian's columns before the linear coefficients
    are projected out.
    """

    factor: Array
    target: Array
    unprojected_norms: Array

    def null_parts(self, tolerance: float) -> Array:
        """Return each parameter's part in the directions that are flatter than ``tolerance``."""
        scaled = self.factor / np.where(self.unprojected_norms > 0, self.unprojected_norms, 1)
        if not scaled.size or not np.isfinite(scaled).all():
            return np.where(np.isfinite(scaled).all(axis=0), 0.0, 1.0)
        _, singular, directions = np.linalg.svd(scaled)
        return np.linalg.norm(directions[singular < tolerance], axis=0)


class Point(Protocol):
    """An objective at ``x``. It is infinite where the model has no value."""

    x: Array
    objective: float

    @property
    def rounding(self) -> float:
        """The norm of the residuals that rounding errors alone would leave."""

    @property
    def variance(self) -> float:
        """The rise in the objective at one standard error from its minimum."""

    @property
    def guide(self) -> Quadratic:
        """The quadratic model of the objective near this point, from which steps are found."""


P = TypeVar("P", bound=Point)


@dataclass(frozen=True)
class Descent(Generic[P]):
    """Where a descent ended, and whether the objective is level there."""

    point: P
    converged: bool
    iterations: int


def descend(
    locate: Callable[[Array], P],
    point: P,
    lower: Array,
    upper: Array,
    max_iter: int,
    *,
    rough: bool = False,
    goal: float | None = None,
    reciprocal: Callable[[Array], Array] | None = None,
) -> Descent[P]:
    """Minimise from ``point``, with the damping of Nielsen (1999) and the scales of Moré (1978).

    ``locate`` evaluates the objective at given parameters. A ``rough`` descent ends a few
    hundredths of a standard error from the minimum. With a ``goal``, the descent ends as soon as it
    is plain whether the objective can fall below that. ``reciprocal`` is positive for the
    parameters in whose reciprocal the fit is nearly linear, and steps are taken in that reciprocal.
    """
    damping, scale, left = 1e-3, np.zeros(len(point.x)), np.inf
    secant, gained, history = _Secant(), np.inf, []
    for iteration in range(max_iter + 1):
        factor, target, _ = point.guide
        if not np.isfinite(factor).all():
            return Descent(point, False, iteration)
        lengths = np.linalg.norm(factor, axis=0)
        room = lower - point.x, upper - point.x
        # ``left`` is the gain that the quadratic model still expects. On a bound, it is the gain of
        # the best step that stays within bounds.
        before, left = left, float(target @ target)
        if not (room[0].all() and room[1].all()):
            left = _step(factor, target, lengths, 1e-24, *room)[1]
        # ``resolution`` is the objective's rounding error. A smaller gain doesn't show in the
        # objective, so the descent then goes on for as long as ``left`` falls.
        resolution = point.rounding * (2 * np.sqrt(point.objective) + point.rounding)
        aim = max((_ENOUGH if rough else _AIM) * point.variance, 1e-16 * point.objective)
        history.append((point.objective, left))
        stalled = _stalled(point, history) or (goal is not None and _decided(goal, history))
        if left <= aim or before <= left <= resolution or stalled or iteration == max_iter:
            break
        # The secant correction begins once the gains fall under 1% of the objective.
        near = min(left, gained) < 0.01 * point.objective
        factor, target = secant.corrected(point, near)
        scale, growth, longest = np.maximum(lengths, scale / 2), 2.0, np.inf
        inverted = reciprocal(point.x) > 0 if reciprocal else np.zeros(len(point.x), dtype=bool)
        room = room[0], np.fmin(room[1], np.where(inverted, _RECIPROCAL_STEP * point.x, np.inf))
        while damping < 1e30:
            step, promised = _step(factor, target, scale, damping, *room)
            # Near the minimum, a step much like one that failed isn't worth trying.
            if (length := float(np.linalg.norm(scale * step))) > longest and near:
                damping *= 2
                continue
            # To first order this is the same step, but it is taken along a straight line in 1 / x.
            step[inverted] /= 1 - step[inverted] / point.x[inverted]
            trial, longest = locate((point.x + step).clip(lower, upper)), length / 2
            gained = point.objective - trial.objective
            # A step must gain 1e-4 of what it promised, as in MINPACK.
            if gained > max(1e-4 * promised, 0) or (left <= resolution and gained > -resolution):
                break
            damping, growth = max(damping, 1e-12) * growth, growth * 2
        else:
            break
        ratio = min(gained / promised, 1.0) if promised > resolution else 1.0
        # Nielsen's rule, but the damping may fall tenfold in a step where his falls threefold.
        point, damping = trial, damping * max(0.1, 1 - (2 * ratio - 1) ** 3)
    return Descent(point, left <= max(_ENOUGH * point.variance, point.rounding**2), iteration)


def falls_below(
    goal: float, locate: Callable[[Array], P], start: P, lower: Array, upper: Array
) -> bool:
    """Say whether a short descent from ``start`` takes the objective below ``goal``."""
    if not np.isfinite(start.objective):
        return False
    end = descend(locate, start, lower, upper, _SHORT, rough=True, goal=goal)
    return end.point.objective < goal


def _decided(goal: float, history: list[tuple[float, float]]) -> bool:
    """Say whether the objective is below ``goal``, or plainly won't get there.

    It won't if the last gain and the expected gain are both small beside the distance to ``goal``.
    """
    objective, left = history[-1]
    gained = history[-2][0] - objective if len(history) > 1 else np.inf
    return objective < goal or max(gained, left) < (objective - goal) / _SHORT


def _stalled(point: Point, history: list[tuple[float, float]]) -> bool:
    """Say whether a flat valley's last iterations gained nothing that the data could show.

    ``history`` has each iteration's objective, and the gain that was expected to be left.
    """
    if len(history) <= _STALL or point.objective < _STALL_DOF * point.variance:
        return False
    (objective, before), (_, left) = history[-1 - _STALL], history[-1]
    slow = objective - point.objective < point.variance and left > _ENOUGH * point.variance
    return slow and left > before / 100 and bool(point.guide.null_parts(SUSPECT).any())


class _Secant:
    """Learns, by symmetric rank-one updates, the curvature that large residuals add.

    Without it the last digits come only at a linear rate, and a misfit that is large beside a weak
    term, such as a coherent artefact, makes the steps zigzag.
    """

    def __init__(self) -> None:
        self._last: tuple[Array, Array] | None = None
        self._added: Array | float = 0.0

    def corrected(self, point: Point, near: bool) -> tuple[Array, Array]:
        factor, target, _ = point.guide
        last, self._last = self._last, (point.x, factor.T @ target)
        regular = np.abs(np.diag(factor)) > SINGULAR * np.linalg.norm(factor, axis=0)
        if last is None or not near or not regular.all():
            self._added = 0.0
            return factor, target
        # In these coordinates the curvature that is already known is the identity.
        inverse, step = np.linalg.inv(factor), factor @ (point.x - last[0])
        curvature = np.eye(len(step)) + np.dot(inverse.T, self._added) @ inverse
        miss = inverse.T @ last[1] - target - curvature @ step
        # The usual safeguard: skip an update whose denominator is all but zero.
        if abs(miss @ step) > 0.01 * np.linalg.norm(miss) * np.linalg.norm(step):
            curvature += np.outer(miss, miss) / (miss @ step)
        values, vectors = eigh(np.where(np.isfinite(curvature), curvature, 0))
        # A poor update spoils only one direction, so only that one is reset to Gauss-Newton's.
        values = np.where(values > _LEAST_CURVATURE, values.clip(max=_MOST_CURVATURE), 1)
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
