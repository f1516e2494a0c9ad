"""Says why the end of a descent is not a fit, or is a doubtful one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import fdtri

from sigmaspec import Array

from .._lapack import orthonormal
from .marquardt import SINGULAR, SUSPECT, Descent
from .projection import ResponseProjection

# The significance level of a fit's tests: how often noise alone may pass for a term, a better
# minimum, shared noise or a gross error. It is the strictest of the customary levels, because the
# monitor fits every measurement, and so makes many tests.
FALSE_ALARMS = 0.001
# The same level in standard errors, rounded: noise exceeds 3.09 in one direction that often.
SIGNIFICANT = 3
# A diagnosis names a parameter or term whose weight in a flat direction is at least this: 1% of the
# direction's squared length. Halved or doubled, it changes nothing in ``benchmarks.constants``.
_INVOLVED = 0.1
# Residuals count as far above the noise if their variance is this many times the noise's. Without
# that test, ``benchmarks.constants`` has fits to few points that lack a term and get no remark.
# Twice this value changes no outcome there.
_FAR_ABOVE = 10


def failure(descent: Descent[ResponseProjection]) -> str | None:
    """Return why a descent found no usable minimum, if it didn't."""
    point, model = descent.point, descent.point.problem.model
    if not np.isfinite(point.objective):
        return f"the model is not finite at {_where(point)}; start elsewhere, or set bounds"
    if point.singular.size and not model.hints.terms_may_depend:
        # A response with many gaps may not determine every term. The fit fails only if no response
        # does. A ratio of singular values of 1e-11 leaves five digits of sixteen.
        ratios = point.singular[:, -1] / point.singular[:, 0].clip(1e-300)
        if ratios.max() < (1e-11 if descent.converged else SUSPECT):
            terms = np.array(model.terms)[point.problem.linear]
            found = involved(point.directions[np.argmax(ratios), -1], terms)
            cause = "can't be told apart" if len(found) > 1 else "vanishes"
            return (
                f"the basis is rank-deficient at {_where(point)}: {listed(found)} {cause}; "
                "use fewer terms, or another start"
            )
    if flat := np.array(model.names)[model.free][flat_parameters(descent)].tolist():
        return (
            f"the data don't determine {listed(flat)} at {_where(point)}; "
            "fix a parameter, use fewer terms, or start elsewhere"
        )
    if not descent.converged:
        return (
            f"the fit didn't converge in {descent.iterations} iterations, and stopped at "
            f"{_where(point)}; start nearer, set bounds, or raise max_iter"
        )
    return None


def flat_parameters(descent: Descent[Any]) -> Array:
    """Mark the parameters that can move, alone or together, with next to no effect."""
    return (
        descent.point.quadratic.null_parts(SINGULAR if descent.converged else SUSPECT) > _INVOLVED
    )


def redundant_parameters(point: ResponseProjection) -> Array:
    """Mark the parameters with any part in a direction that has no effect on the fit at all."""
    return point.quadratic.null_parts(SINGULAR) > SUSPECT


def insignificant(point: ResponseProjection) -> list[str]:
    """Name the parameters that act only on terms whose coefficients are lost in the noise.

    Each term gets a Wald test, pooled over the responses. The linearised errors of such parameters
    mean nothing, as any value would fit about as well.
    """
    problem, responses = point.problem, point.coefficients[:, 0].size
    variance = max(point.variance, point.rounding**2) * np.sum(point.inverse**2, axis=2)
    squares = np.sum(point.coefficients[:, problem.linear] ** 2, axis=2)
    wald = np.sum(squares / np.where(variance > 0, variance, np.inf), axis=0) / responses
    seen = ~problem.linear
    seen[problem.linear] = wald > fdtri(responses, point.dof, 1 - FALSE_ALARMS)
    if seen.all():
        return []
    supported = (point.slopes.any(axis=(0, 2)) & seen).any(axis=1)
    return np.array(problem.model.names)[problem.model.free][~supported].tolist()


def roughness_ratio(point: ResponseProjection) -> float:
    """Return the residuals' mean square over the noise that their successive differences show.

    This is near 1 for noise, and far above it where the model misses a feature (von Neumann 1941).
    """
    problem = point.problem
    if point.objective <= point.rounding**2:
        return 1.0
    order = problem.model.order
    residuals, observed = point.residual_table()[order], problem.observed[order]
    steps = np.diff(residuals, axis=0) if observed.all() else np.diff(residuals.T[observed.T])
    return float(2 * point.objective / max(float(np.vdot(steps, steps)), point.rounding**2))


def far_above_noise(point: ResponseProjection) -> bool:
    """Say whether a table's residuals are mostly a few curves that its responses have in common.

    The misfit from wrong parameters has about as high a rank as there are terms. So that many
    principal components are taken off the residuals, and what remains measures the noise. Unlike
    ``roughness_ratio``, this works however few or sparse the points are.
    """
    residuals, rank = point.residual_table(), len(point.problem.linear)
    points, responses = residuals.shape
    if min(points - rank, responses) <= 2 * rank or point.objective <= point.rounding**2:
        return False
    # Subspace iteration, of which two rounds find any curves that are dominant.
    curves = np.random.default_rng(0).normal(size=(points, rank))
    for _ in range(2):
        curves = orthonormal(residuals @ (residuals.T @ curves))
    rest = point.objective - np.sum((curves.T @ residuals) ** 2)
    share_of_noise = (1 - rank / (points - rank)) * (1 - rank / responses)
    return bool(point.objective * share_of_noise > _FAR_ABOVE * rest)


def involved(direction: Array, names: Sequence[str] | Array) -> list[str]:
    """Return the names that take a real part in a linear combination."""
    sizes = np.abs(direction)
    return [
        str(name) for name, size in zip(names, sizes, strict=True) if size > _INVOLVED * sizes.max()
    ]


def listed(names: Sequence[str]) -> str:
    """Join names as a sentence would."""
    if len(names) > 8:
        names = [*names[:7], f"{len(names) - 7} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _where(point: ResponseProjection) -> str:
    return "[" + ", ".join(f"{value:.5g}" for value in point.problem.model.theta(point.x)) + "]"
