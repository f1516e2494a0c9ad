"""Weighs candidates by their held-out errors.

Picking the best one, or stacking, overfits a few dozen samples. So each is weighted by a power of
its mean absolute error, which one wrong reference can't decide.
"""

import numpy as np
from scipy.optimize import nnls

from sigmaspec import Array, calibration_folds, hold_out

from .ridge import Groups

# So many members reproduce a blend of all the candidates to a small part of its error.
_MOST_MEMBERS = 10
_SHORTLIST = 60
# A handful of samples can be fitted by chance so well that a first-order correction runs away.
_MOST_STRETCH = 1.5


def sharpness(samples: int) -> float:
    """Return the power. It grows as the samples come to tell two candidates apart."""
    return min(1.5 * float(np.sqrt(samples)), 24.0)


def shares(losses: Array, samples: int) -> Array:
    """Return weights that sum to one along the first axis, from mean absolute errors."""
    losses = losses.clip(1e-300)
    weights = (losses.min(axis=0) / losses) ** sharpness(samples)
    return weights / weights.sum(axis=0)


def weigh(errors: Array, samples: int) -> tuple[Array, Array]:
    """Return each candidate's best ridge and its weight, from (candidates, rows, ridges)."""
    ridges = np.einsum("ijk,ijk->ik", errors, errors).argmin(axis=1)
    return ridges, shares(np.abs(at_ridges(errors, ridges)).mean(axis=1), samples)


def at_ridges(errors: Array, ridges: Array) -> Array:
    return errors[np.arange(len(errors)), :, ridges]


def cross_weighted_errors(errors: Array, groups: Groups) -> Array:
    """Return the blend's error at each row, allowing for the choice of ridges and weights.

    They are chosen again without the row's fold. That takes away only half of their optimism: a
    reference also enters the choice through the other rows' errors, to first order just as much.
    So the errors are stretched by that half once more, as nested cross-validation bears out.
    """

    def blended(train: Array | slice, test: Array | slice) -> Array:
        ridges, weights = weigh(errors[:, train], groups.count)
        return weights @ at_ridges(errors[:, test], ridges)

    crossed = hold_out(blended, calibration_folds(errors.shape[1], groups.labels))
    flattered = np.abs(blended(slice(None), slice(None))).sum()
    return crossed * np.clip(np.abs(crossed).sum() / (flattered or np.inf), 1, _MOST_STRETCH)


def thin(errors: Array, weights: Array) -> Array:
    """Return weights on a few candidates, whose blend is nearest to that of them all.

    ``errors`` is (candidates, rows). Only differences between candidates enter, so this fits
    nothing to the references.
    """
    shortlist = np.argsort(-weights, kind="stable")[:_SHORTLIST]
    blend = weights @ errors
    # In units of the blend's own error.
    offsets = (errors[shortlist] - blend) / (np.linalg.norm(blend) or 1.0)
    chosen, found = [0], np.ones(1)
    while len(chosen) < _MOST_MEMBERS:
        miss = found @ offsets[chosen]
        steps = offsets - miss
        gain = (-steps @ miss).clip(0) ** 2 / np.sum(steps**2, axis=1).clip(1e-300)
        gain[chosen] = 0
        if gain.max() < 1e-4:
            break
        chosen.append(int(gain.argmax()))
        # Scaled to sum to one, this is the least-squares solution on the simplex.
        system = np.r_[offsets[chosen].T, np.ones((1, len(chosen)))]
        found = nnls(system, np.r_[np.zeros(len(blend)), 1], maxiter=1000)[0]
        found /= found.sum()
    result = np.zeros(len(weights))
    result[shortlist[chosen]] = found
    return result
