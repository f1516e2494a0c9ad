"""Finds the rotation that turns a run's factors into the most likely non-negative species.

All rotations fit the data equally well, so alternating least squares stops at whichever
non-negative one it meets first, and is slow to get there. Here the rotation ``R`` itself is fitted,
by Gauss-Newton steps on its k(k - 1) free elements. With ``z`` a value over its noise, it minimises

    ½ Σ min(z, 0)²  -  Σ log gamma(z)  -  points · log |det R|

for the profiles, plus the same for the spectra under ``R'⁻¹``. The first term is non-negativity,
to within the noise. The others are the likelihood of independent component analysis, for amounts
that follow a gamma distribution whose shape is fitted too. A shape below one draws amounts to zero,
as between a chromatogram's peaks; one above it keeps them away from zero, as in a designed set of
mixtures. The search is this project's own. Its constants were chosen on simulated runs, and
``benchmarks/constants.py`` varies all but ``_VALLEY_DEPTH``.
"""

from functools import partial

import numpy as np
from scipy.special import gammaln

from sigmaspec import Array

from .alternating import repaired
from .factors import Curves

# The search first adds noise of this share of each curve, which smooths away shallow minima. It
# is also the offset that keeps weak points from passing for pure ones, as in SIMPLISMA.
_BLUR = 0.03
# A stage ends when a step gains less log-likelihood than this for each point, or after so many.
_TOLERANCE = 1e-3
_MAX_STEPS = 40
# Both starts take so many steps, and the better one goes on. Halving or doubling this or any
# constant above changes the correlations in benchmarks.constants by 0.001 at most.
_TRIAL_STEPS = 5
# Under unimodality, a dip in a profile is put down to noise up to this many standard deviations of
# a difference between two points. It is a round number, which no benchmark varies.
_VALLEY_DEPTH = 2.0


def resolve(profiles: Curves, spectra: Curves, known: int) -> Array:
    """Return the rotation, (species, species). It keeps the first ``known`` spectra as they are."""
    count = len(profiles.values)
    free = free_elements(count, known)
    if not free.any():
        return np.eye(count)
    search = partial(_descend, profiles, spectra, _channel_weight(profiles, spectra), free)
    starts = _starts(profiles, spectra, known)
    rotations, costs = search(starts.copy(), _BLUR, _TRIAL_STEPS)
    rotations = search(rotations[[costs.argmin()]], _BLUR, _MAX_STEPS)[0]
    return repaired(search(rotations, 0.0, _MAX_STEPS)[0][0], starts, profiles, spectra, known)


def free_elements(count: int, known: int) -> Array:
    """Mark the elements of a step ``E``, where ``R`` becomes ``(I + E) R``, that may be nonzero.

    ``E[j, l]`` adds profile l to profile j, and takes spectrum j from spectrum l. The diagonal
    would only change scales.
    """
    return ~np.eye(count, dtype=bool) & (np.arange(count) >= known)


def newton_step(gradient: Array, of_profiles: Array, of_spectra: Array, free: Array) -> Array:
    """Return the step ``E`` for each of a stack of rotations.

    ``gradient`` is (stack, species, species). The others are (stack, j, species, species): the
    curvature when curve j takes in some of the other curves.
    """
    row, column = np.nonzero(free)
    # Two elements interact if they change the same profile, or the same spectrum.
    same_profile, same_spectrum = row[:, None] == row, column[:, None] == column
    hessian = same_profile * of_profiles[:, row, column].take(column, axis=2)
    hessian += same_spectrum * of_spectra[:, column, row].take(row, axis=2)
    np.einsum("bii->bi", hessian)[...] *= 1 + 1e-10
    step = np.zeros(gradient.shape)
    step[:, free] = -np.linalg.solve(hessian, gradient[:, free, None])[:, :, 0]
    return step


def purest_points(curves: Curves) -> list[int]:
    """Return the points that are most unlike each other, by successive projections.

    Like SIMPLISMA (Windig and Guilment 1991), it compares the points' shapes rather than sizes.
    """
    points = np.linalg.solve(np.linalg.cholesky(curves.covariance), curves.values)
    mean = points.mean(axis=1)
    sizes = (mean @ points).clip(0)
    points, chosen = points / (sizes + _BLUR * sizes.max() + 1e-300), []
    for _ in range(len(points)):
        lengths = np.einsum("ij,ij->j", points, points)
        chosen.append(int(lengths.argmax()))
        pick = points[:, chosen[-1]]
        points = points - np.outer(pick, pick @ points / lengths.max())
    return chosen


def _starts(profiles: Curves, spectra: Curves, known: int) -> Array:
    """Return two rotations: the purest rows as the spectra, and the purest channels as profiles."""
    by_rows = profiles.values[:, purest_points(profiles)].T
    by_channels = np.linalg.inv(spectra.values[:, purest_points(spectra)])
    starts = np.array([by_rows, by_channels])
    for start in starts:
        start /= np.linalg.norm(start @ spectra.values, axis=1, keepdims=True)
        for j in range(known):
            # A known spectrum takes the place of the guess that has the largest part in it.
            twin = j + np.abs(np.linalg.inv(start)[j, j:]).argmax()
            start[twin], start[j] = start[j], np.eye(len(start))[j]
    return np.linalg.inv(starts).mT


def _channel_weight(profiles: Curves, spectra: Curves) -> float:
    """Return the weight of each channel in the likelihood, against 1 for each row.

    The points of a smooth curve repeat each other, and say little of how it is distributed. Rows
    are discounted less than channels, which did best in the simulations of the benchmark.
    """
    return min(_independence(spectra) / np.sqrt(_independence(profiles)), 1.0)


def _independence(curves: Curves) -> float:
    """Return one less the correlation of neighbouring points, with the noise taken out."""
    variances, axes = np.linalg.eigh(curves.covariance)
    values = axes.T @ curves.values
    steps = np.sum(np.diff(values) ** 2, axis=1) / max(values.shape[1] - 1, 1) / 2 - variances
    return float(np.clip(np.mean(steps / (values.var(axis=1) + variances)), 1e-3, 1))


def _descend(
    profiles: Curves,
    spectra: Curves,
    weight: float,
    free: Array,
    rotations: Array,
    blur: float,
    most: int,
) -> tuple[Array, Array]:
    """Improve each of a stack of rotations, and return them with their costs."""
    rows, channels = profiles.values.shape[1], weight * spectra.values.shape[1]

    def assess(rotations: Array) -> list[Array]:
        first = _cost(profiles.rotated(rotations), 1.0, blur)
        second = _cost(spectra.rotated(np.linalg.inv(rotations).mT), weight, blur)
        cost = first[0] + second[0] + (channels - rows) * np.linalg.slogdet(rotations)[1]
        return [cost, newton_step(first[1] - second[1].mT, first[2], second[2], free)]

    # No step may add more than half of its own size to a profile from any other.
    sizes = np.linalg.norm(rotations @ profiles.values, axis=2, keepdims=True)
    costs, steps = assess(rotations)
    lengths, active = np.ones(len(rotations)), np.arange(len(rotations))
    for _ in range(most):
        reach = np.abs(steps * sizes.mT / sizes).max(axis=(1, 2))
        lengths = np.minimum(lengths, 0.5 / reach.clip(1e-300))
        trials = (rotations + lengths[:, None, None] * steps @ rotations)[active]
        new_costs, new_steps = assess(trials)
        gains = costs[active] - new_costs
        better = gains > 0
        moved = active[better]
        rotations[moved], costs[moved] = trials[better], new_costs[better]
        steps[moved] = new_steps[better]
        lengths[active] = np.where(better, (2 * lengths[active]).clip(max=1), lengths[active] / 3)
        active = active[np.abs(gains) > _TOLERANCE * (rows + channels)]
        if not len(active):
            break
    return rotations, costs


def _cost(curves: Curves, weight: float, blur: float) -> tuple[Array, Array, Array]:
    """Return a stack's costs but for the determinant, with their gradient and curvature.

    Element [j, l] of the gradient is for curve j taking in some of curve l.
    """
    values, covariance = curves.values, curves.covariance
    count, points = values.shape[1:]
    if blur:
        covariance = covariance + blur**2 / points * values @ values.mT
    variance = np.diagonal(covariance, axis1=1, axis2=2)[:, :, None]
    sd = np.sqrt(variance)
    z = values / sd
    negative = np.minimum(z, 0)

    # A gamma distribution needs positive values. So it is fitted to a smooth ramp of z, which tends
    # to z + 1 for large z, and to 1 for negative z.
    root = np.sqrt(z * z + 4)
    ramp = (z + root) / 2
    slope, positive = ramp / root, ramp + 1
    mean = positive.sum(axis=2, keepdims=True) / points
    mean_log = np.log(positive).sum(axis=(1, 2), keepdims=True) / (count * points)
    gap = (np.log(mean).sum(axis=1, keepdims=True) / count - mean_log).clip(1e-6)
    # The usual closed form for the most likely shape, which is right to 1.5%.
    shape = (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
    each = shape * (gap + 1 - np.log(shape)) + mean_log + gammaln(shape) + np.log(sd)
    cost = np.einsum("bjn,bjn->b", negative, negative) / 2 + weight * points * each.sum(axis=(1, 2))

    relative = slope / positive
    pull = negative + weight * (1 - shape) * relative + weight * shape / mean * slope
    gradient, through_sd = pull @ values.mT, np.einsum("bjn,bjn->bj", pull, z)
    # The true curvature may be negative. This positive one is of its size, and at least that of a
    # barrier at zero, so that no step takes many points far below zero at once.
    bend = (z < 0) + weight * (0.4 / root**2 + np.maximum(abs(shape - 1), 0.3) * relative**2)
    curvature = (values[:, None] * bend[:, :, None]) @ values[:, None].mT
    if curves.runs:
        valleys = curves.valleys()
        rise = np.einsum("bjjn->bjn", valleys) / sd
        depth = np.minimum(rise + _VALLEY_DEPTH, 0)
        cost += np.sum(depth**2, axis=(1, 2)) / 2
        gradient += np.einsum("bjn,bjln->bjl", depth, valleys)
        through_sd += np.sum(depth * rise, axis=2)
        curvature += (valleys * (depth < 0)[:, :, None]) @ valleys.mT
    gradient = gradient / sd + covariance / variance * (weight * points - through_sd[:, :, None])
    return cost, gradient, curvature / variance[..., None]
