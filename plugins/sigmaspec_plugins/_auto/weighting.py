"""Weighs candidates by their held-out errors.

Picking the best one, or stacking, overfits a few dozen samples. So each is weighted by a power of
its error: the geometric mean of the mean absolute error, which one wrong reference can't decide,
and the root mean square, which sees a rare wild prediction. With n samples,

    weight ∝ (error × exp(2 / √freedom)) ^ −min(1.5 √n, 24)

In a process, the error also takes in how the candidate carries over to a new batch. The figures
beside the constants are from the nested cross-validation in benchmarks/auto_constants.py.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import nnls

from sigmaspec import Array

from .carryover import Carryover
from .kernels import LINEAR, Kernel, View
from .ridge import Groups

# The power on the loss is _SHARPNESS times the root of the number of samples, up to _SHARPEST. Half
# that sharpness does as well on average, but far worse on one set. The cap is a judgement, which
# keeps a set of over 256 samples from giving all the weight to one candidate.
_SHARPNESS, _SHARPEST = 1.5, 24.0
# The logarithm of a mean error is raised by this over the root of its degrees of freedom, since
# the least of some thousands of estimates is a few of its standard errors too low. It
# matters on the smallest sets, by about 5% of the error.
_CAUTION = 2.0
# With this many blocks, the errors on held-out blocks count as much as those on held-out samples.
# With k blocks their share is k / (k + this), since a few can size an error but not choose a model.
# Ignoring the blocks raises the error by 1%. Trusting them alone lowers it by 3% on the process
# corpus, but is a gamble where there are only a few, so the figure is a judgement between the two.
_EVEN_BLOCKS = 10
# In a process, a candidate's loss is multiplied by its sensitivity to this power: one that is ten
# times as sensitive must have errors a sixth smaller. That gains nothing on the calibration's own
# batches, but 2% on disturbed spectra.
_STURDINESS = 0.075
# The most members that stand for all the candidates, and how many of the best they are picked from.
# They bound the time to serve; lifted, they change the error by 2% at most.
_MOST_MEMBERS = 10
_SHORTLIST = 60
# A member that changes the blend's squared error by a smaller share isn't worth its time to serve.
# At ten times the share, the error bars fit the errors less well.
_LEAST_GAIN = 1e-3
# The least weight of a reserve (see ``choose``). Reserves gain under 1% in nested cross-validation,
# but much where prepared solutions calibrate a fermentation (benchmarks/process.py).
_LEAST_RESERVE = 1e-4
# The limit of the correction in ``cross_weighted_errors``. A handful of samples can be fitted so
# well by chance that a first-order correction would be far too large. Without a limit, the
# error bars fit the errors less well on the smallest sets.
_MOST_STRETCH = 1.5


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model of one property: its held-out ``errors``, (rows, ridges), and their ``freedom``."""

    view: View
    kernel: Kernel
    errors: Array
    freedom: Array
    carryover: Carryover | None = None

    def errors_at(self, ridge: int) -> Array:
        """Return the errors of held-out samples, and of any held-out blocks: (1 or 2, rows)."""
        kinds = [self.errors, self.carryover.errors] if self.carryover else [self.errors]
        return np.array([errors[:, ridge] for errors in kinds])

    @cached_property
    def loss(self) -> float:
        return float(_losses([self], np.ones((1, len(self.errors)))).min())


def loss(errors: Array, mean: Array) -> Array:
    """Return the size of (..., rows, columns) errors, given the rows' weights in the ``mean``."""
    return np.sqrt(mean @ np.abs(errors) * np.sqrt(mean @ errors**2))


def shares(losses: Array, samples: int) -> Array:
    """Return weights that sum to one along the first axis, from the candidates' errors."""
    losses = losses.clip(1e-300)
    weights = (losses.min(axis=0) / losses) ** min(_SHARPNESS * np.sqrt(samples), _SHARPEST)
    return weights / weights.sum(axis=0)


def choose(
    candidates: Sequence[Candidate], samples: int, reserves: bool = True
) -> list[tuple[Candidate, int, float]]:
    """Return the few that make the blend, each with its ridge and its share, the heaviest first.

    On the calibration samples a few candidates can stand for all, but on a disturbed spectrum they
    may all fail alike. So the simplest ones, linear on the whole spectrum or a derivative of it,
    stay as ``reserves`` with their own small weights.
    """
    (losses,) = _losses(candidates, np.ones((1, len(candidates[0].errors))))
    ridges, errors, weights = _weigh(candidates, losses, samples)
    channels = max(each.view.treatments[0].stop for each in candidates)
    spare = reserves & (weights > _LEAST_RESERVE) & [_is_simple(c, channels) for c in candidates]
    weights = np.maximum(_thin(errors.reshape(len(errors), -1), weights), weights * spare)
    weights /= weights.sum()
    order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
    return [(candidates[k], int(ridges[k]), float(weights[k])) for k in order]


def cross_weighted_errors(candidates: Sequence[Candidate], groups: Groups) -> Array:
    """Return the blend's error at each row, allowing for the choice of ridges and weights.

    The ridges and weights are chosen again without the row's fold. That removes only half of the
    optimism of choosing: the row's reference also enters the choice through the other rows'
    errors, to first order just as much. So the errors are multiplied once more by the factor by
    which choosing again raised them. Nested cross-validation bears that out.
    """
    rows = np.arange(len(groups.labels))
    # The first split chooses on all the rows, and gives the ``flattered`` errors.
    splits = [(rows, rows), *groups.folds()]
    by_split = _losses(candidates, np.array([np.isin(rows, train) for train, _ in splits]))
    flattered, crossed = np.empty((2, 1 + bool(groups.blocks), len(rows)))
    for (train, test), losses in zip(splits, by_split, strict=True):
        _, errors, weights = _weigh(candidates, losses, groups.count)
        found = flattered if train is rows else crossed
        found[:, test] = np.tensordot(weights, errors[..., test], 1)
    # Of the errors of held-out samples and of held-out blocks, the larger are used. A new batch is
    # no easier than a new sample of a known batch, whatever a few blocks show.
    kind = np.argmax(np.sum(crossed**2, axis=1))
    stretch = np.abs(crossed[kind]).sum() / (np.abs(flattered[kind]).sum() or np.inf)
    return crossed[kind] * np.clip(stretch, 1, _MOST_STRETCH)


def _is_simple(candidate: Candidate, channels: int) -> bool:
    treatment, plain = candidate.view.treatments[0], not candidate.view.weighting
    whole = treatment.stop - treatment.start == channels
    return plain and whole and not treatment.snv and candidate.kernel == LINEAR


def _losses(candidates: Sequence[Candidate], subsets: Array) -> Array:
    """Return cautious estimates of the error, (subsets, candidates, ridges), by (subsets, rows)."""
    mean = subsets / subsets.sum(axis=1, keepdims=True)
    losses = loss(np.array([each.errors for each in candidates]), mean).swapaxes(0, 1)
    if carried := [each.carryover for each in candidates if each.carryover]:
        errors, sensitivity, blocks = map(np.array, zip(*carried, strict=True))
        share = blocks[0] / (blocks[0] + _EVEN_BLOCKS)
        losses = losses ** (1 - share) * loss(errors, mean).swapaxes(0, 1) ** share
        losses *= sensitivity**_STURDINESS
    return losses * np.exp(_CAUTION / np.sqrt([each.freedom for each in candidates]))


def _weigh(
    candidates: Sequence[Candidate], losses: Array, samples: int
) -> tuple[Array, Array, Array]:
    """Return each candidate's best ridge, its errors there, and its weight."""
    ridges = losses.argmin(axis=1)
    errors = [each.errors_at(ridge) for each, ridge in zip(candidates, ridges, strict=True)]
    return ridges, np.array(errors), shares(losses.min(axis=1), samples)


def _thin(errors: Array, weights: Array) -> Array:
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
        if gain.max() < _LEAST_GAIN:
            break
        chosen.append(int(gain.argmax()))
        # Scaled to sum to one, this is the least-squares solution on the simplex.
        system = np.r_[offsets[chosen].T, np.ones((1, len(chosen)))]
        found = nnls(system, np.r_[np.zeros(len(blend)), 1], maxiter=1000)[0]
        found /= found.sum()
    result = np.zeros(len(weights))
    result[shortlist[chosen]] = found
    return result
