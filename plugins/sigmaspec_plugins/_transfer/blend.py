"""Weighs several maps by how well each predicts the standards that it was fitted without.

With ``n`` standards, a map's weight is its posterior probability for normal errors of unknown
variance::

    weight ∝ prior * loss ** (-n / 2)

``loss`` is the sum of its held-out mean squared errors in the predictions and in the calibration's
PCA scores, each relative to the best map's. The blend is the weighted sum of the maps. The
weighting is this project's own.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sigmaspec import Array, hold_out

from .affine import Affine
from .pairs import Pairs

Candidates = dict[str, Callable[[Pairs], Affine]]

# A smaller share of the best map's weight isn't worth the time that it takes to apply. Halved or
# doubled, it changes the RMSEP by under 1% in benchmarks.constants.
_MIN_WEIGHT = 0.03
# Prior weights; every other method has 1. Standards seldom tell the maps apart where refilling the
# cup changes a spectrum more than the instruments differ. That is so of corn, on which
# error-covariance is the best single transfer in benchmarks/transfer.py. The size is a judgement.
_PRIOR = {"error-covariance": 4}


@dataclass(frozen=True, eq=False)
class Blend:
    """The blended ``map``, and its candidates' ``labels``, ``weights`` and ``errors``.

    ``held_out`` predicts each standard by maps that were both fitted and weighted without it, and
    ``loss`` is the mean logarithm of those predictions' mean squared errors. ``spectra``, (1 +
    candidates, standards, channels), holds the standards as that blend mapped them, and then as
    each candidate did. ``errors`` is (candidates, properties).
    """

    map: Affine
    held_out: Array
    spectra: Array
    loss: float
    labels: list[str]
    weights: Array
    errors: Array


def blend(
    candidates: Candidates, pairs: Pairs, predict: Callable[[Array], Array], target: Array
) -> Blend:
    """Fit and weigh the candidates.

    ``predict`` turns mapped spectra into values, which for the standards should equal ``target``.
    """
    fitters = list(candidates.values())

    def by_each(train: Array, test: Array) -> Array:
        return np.stack([fit(pairs.fold(train))(pairs.secondary[test]) for fit in fitters], axis=1)

    mapped = hold_out(by_each, pairs.splits).swapaxes(0, 1)
    errors = predict(np.vstack(mapped)).reshape(len(mapped), *target.shape) - target
    scores = pairs.pca.scores(mapped) - pairs.pca.scores(pairs.primary)

    # A method that offers several settings, such as pds, divides its prior among them.
    methods = [label.partition(":")[0] for label in candidates]
    prior = np.array([_PRIOR.get(method, 1) / methods.count(method) for method in methods])

    def by_blend(train: Array, test: Array) -> Array:
        return np.tensordot(_weights(prior, errors[:, train], scores[:, train]), mapped[:, test], 1)

    held_out = hold_out(by_blend, pairs.splits)
    weights = _weights(prior, errors, scores)
    maps = [fitters[k](pairs) for k in np.flatnonzero(weights)]
    values = predict(held_out)
    return Blend(
        Affine.blend(maps, weights[weights > 0]),
        values,
        np.concatenate([held_out[None], mapped]),
        overall_loss(values - target),
        list(candidates),
        weights,
        np.sqrt(np.mean(errors**2, axis=1)),
    )


def overall_loss(errors: Array) -> float:
    """Return the mean logarithm of the properties' mean squares, in which no unit matters."""
    return float(np.mean(np.log(np.mean(errors**2, axis=0) + 1e-300)))


def _weights(prior: Array, errors: Array, scores: Array) -> Array:
    """Return each candidate's posterior probability, for normal errors of unknown variance.

    A few predicted properties are a noisy guide, so the errors of the calibration's principal
    component scores are added, with the same weight.
    """
    loss = _relative_loss(errors) + _relative_loss(scores)
    weights = prior * (loss / loss.min()) ** (-errors.shape[1] / 2)
    weights[weights < _MIN_WEIGHT * weights.max()] = 0
    return weights / weights.sum()


def _relative_loss(errors: Array) -> Array:
    """Average each candidate's mean squares, in units of the least that any has in that column."""
    squares = np.mean(errors**2, axis=1)
    ratios = squares / np.fmin.reduce(squares).clip(1e-150)
    # A candidate whose spectra the calibration rejects comes last.
    return np.nan_to_num(ratios, nan=1e100).clip(1, 1e100).mean(axis=1)
