"""What leaving out each point says of a fit: that responses share noise, or one point rules it.

If leaving out point ``i``, with all its responses, would move the parameters by ``d[i]``, their
jackknife covariance is the sum of ``outer(d[i], d[i])``. It holds however the responses at one
point are correlated. Each ``d[i]`` comes from the linearised fit, with no refitting.
"""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc, ndtri

from sigmaspec import Array

from .diagnosis import FALSE_ALARMS
from .estimates import Estimates
from .least_squares import embed, regular_factor
from .projection import ResponseProjection
from .search import Minimum

# Leaving out a point multiplies its residual by 1 / (1 - leverage), which is infinite for a point
# that alone determines something. So the factor is capped at this value, which has no derivation;
# ``benchmarks.constants`` varies it.
_MAX_GAIN = 20
# A gross error matters if it moves the parameters by this many standard errors: the half width of a
# 95% interval.
_INFLUENTIAL = 2


def allow_for_shared_noise(minimum: Minimum, estimates: Estimates, variance: float) -> Estimates:
    """Widen the errors to the jackknife's, if the responses at a point share their noise.

    ``variance`` is the residual variance by which the errors of ``estimates`` were scaled. No error
    is made narrower.
    """
    point = minimum.point
    problem, exact = point.problem, point.objective <= point.rounding**2
    if problem.Y.shape[1] == 1 or not len(point.x) or exact or not _is_shared(point):
        return estimates
    root = np.linalg.inv(regular_factor(minimum))
    steps, influence, deleted_residuals = _jackknife(point, root)
    variances, axes = np.linalg.eigh(steps.T @ steps)
    if variances[-1] <= variance:
        return estimates
    sd = np.sqrt(variances.clip(variance))
    spread = root @ axes * sd

    # Where the noise varies with time, the coefficients covary with the parameters by more than
    # their derivatives say. The jackknife's estimate of that part is added to ``sensitivity``.
    linear, free = problem.linear, problem.model.free
    scores = (steps @ axes / sd).T
    tied = np.concatenate(
        scores[:, None] * influence[:, None] @ deleted_residuals[:, None], axis=-1
    )
    sensitivity = estimates.sensitivity.copy()
    sensitivity[np.ix_(free, linear)] += np.tensordot(np.linalg.inv(spread).T, tied, 1)
    own = np.concatenate(influence**2 @ deleted_residuals**2, axis=-1) - np.sum(tied**2, axis=0)
    conditional = estimates.conditional_covariance
    growth = np.ones(conditional.shape[:2])
    growth[:, linear] = np.sqrt(np.fmax(own.T / conditional[:, linear, linear], 1))
    remark = (
        "the responses share noise or misfit at each point, so the standard errors are up to "
        f"{np.sqrt(variances[-1] / variance):.3g} times wider than for independent noise"
    )
    return replace(
        estimates,
        covariance=embed(spread @ spread.T, free),
        conditional_covariance=growth[:, None] * conditional * growth[..., None],
        sensitivity=sensitivity,
        remarks=estimates.remarks | {"shared-noise": remark},
    )


def note_influential_point(minimum: Minimum, estimates: Estimates, variance: float) -> Estimates:
    """Remark on a gross error that moves the parameters, as one clipped reading at the peak does.

    The fit bends towards such a point, so its residual is too small to widen the errors enough.
    """
    point, problem = minimum.point, minimum.point.problem
    if "shared-noise" in estimates.remarks or not len(point.x):
        return estimates
    sizes = np.abs(point.residual_table())
    noise = np.median(sizes[problem.observed]) / ndtri(0.75)
    limit = -ndtri(FALSE_ALARMS / (2 * problem.observed.sum())) * noise + point.rounding
    if not (gross := np.flatnonzero(sizes.max(axis=1) > limit)).size:
        return estimates
    steps = _jackknife(point, np.linalg.inv(regular_factor(minimum)))[0][gross]
    if (shifts := np.linalg.norm(steps, axis=1) / np.sqrt(variance)).max() <= _INFLUENTIAL:
        return estimates
    remark = (
        f"point {gross[shifts.argmax()]} (counting from 0) is far from the fit, and moves it by "
        f"{shifts.max():.2g} standard errors; check it, or mark it as missing"
    )
    return replace(estimates, remarks=estimates.remarks | {"influential-point": remark})


def _is_shared(point: ResponseProjection) -> bool:
    """Say whether the cells of a point pull some parameter the same way, beyond chance.

    A cell's pull is its part in the gradient of the sum of squares. For independent cells, the
    square of the summed pulls (``together``) averages the sum of their squares (``apart``). The
    ratios of the two are pooled over the points in two ways: equally, which suits steady noise, and
    weighted by ``apart``, which suits noise that follows the signal. Each pooled sum is about
    chi-squared.
    """
    outside, _, mixtures = point.kaufman
    slopes, residuals, rank = outside.swapaxes(1, 2).copy(), point.residuals, mixtures.shape[1]
    pairs = (mixtures[:, :, None] * mixtures[:, None]).reshape(len(mixtures), -1)
    squares = (residuals**2 @ pairs).reshape(*residuals.shape[:2], rank, rank)
    together = _by_point(point, slopes @ (residuals @ mixtures)[..., None])[..., 0] ** 2
    apart = _by_point(point, np.einsum("grpm,grpm->grp", slopes @ squares, slopes))
    ratios = together / np.where(apart > 0, apart, np.inf)
    weights = np.stack([apart > 0, apart / apart.max(axis=0)])
    weights *= weights.sum(axis=1, keepdims=True) / np.sum(weights**2, axis=1, keepdims=True)
    chances = chdtrc(weights.sum(axis=1), np.sum(weights * ratios, axis=1))
    return bool(np.any(chances < FALSE_ALARMS / chances.size))


def _jackknife(point: ResponseProjection, root: Array) -> tuple[Array, Array, Array]:
    """Return what leaving out each point would change, in the linear approximation.

    The parameters' steps are (points, parameters), in units of ``root``'s columns. Beyond what
    follows from those, the coefficients shift by an influence, (groups, terms, points), times a
    deleted residual, (groups, points, sets in each). A plain sandwich estimate would be too
    narrow, because a few early points decide a fast rate and so have small residuals.
    """
    outside, _, mixtures = point.kaufman
    (groups, rows, terms), points = point.span.shape, len(point.problem.Y)
    cells, most = rows // points, 1 - 1 / _MAX_GAIN
    leverage = np.sum(point.span.reshape(groups, points, cells * terms) ** 2, axis=2, keepdims=True)
    gain = 1 / (1 - leverage.repeat(cells, axis=1).clip(max=most))

    slopes = root.T @ outside.swapaxes(1, 2)
    gradients = _by_point(point, slopes @ (gain * (point.residuals @ mixtures))[..., None])
    shares = _by_point(point, gain[..., None] * slopes @ slopes.mT)
    shares /= (np.linalg.norm(shares, axis=(1, 2), keepdims=True) / most).clip(1)
    steps = np.linalg.solve(np.eye(len(root)) - shares, gradients)

    deleted_residuals = (steps.repeat(cells, axis=0).mT @ slopes)[:, :, 0] @ mixtures.T
    deleted_residuals += point.residuals
    influence = point.inverse @ (gain * point.span).mT
    if cells > 1:
        influence = (influence * deleted_residuals.mT).reshape(1, terms, points, cells).sum(axis=3)
        return steps[..., 0], influence, np.ones((1, points, 1))
    deleted_residuals = point.problem.weights.restore(deleted_residuals).reshape(points, groups, -1)
    return steps[..., 0], influence, deleted_residuals.swapaxes(0, 1)


def _by_point(point: ResponseProjection, values: Array) -> Array:
    """Sum (groups, rows, ...) to (points, ...)."""
    shape = len(values), len(point.problem.Y), -1, *values.shape[2:]
    return np.einsum("gtc...->t...", values.reshape(shape))
