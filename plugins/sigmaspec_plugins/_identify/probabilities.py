"""Turns held-out scores into probabilities: ``softmax(scale * scores + bias)``.

The scale and the biases are those of least log loss (temperature scaling; Guo and others 2017).
Classes that never overlap would drive the scale without bound, so each label is itself doubted a
little, by less the more samples there are (Platt 1999).
"""

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, log_softmax, softmax

from sigmaspec import Array

# A label is wrong with the probability DOUBT / (samples + 2). Platt has 1, which on clearly
# separate classes gives three times the log loss in benchmarks/identify_settings.py.
DOUBT = 0.3
# Newton's method starts below the scale and rises to it. More steps change no choice.
_NEWTON_STEPS = 14


def margins(scores: Array, codes: Array) -> Array:
    """Return how far each row's own class is ahead of the best other one."""
    own = np.eye(scores.shape[1], dtype=bool)[codes]
    return scores[own] - np.where(own, -np.inf, scores).max(axis=1)


def margin_losses(margins: Array, samples: int) -> tuple[Array, Array]:
    """Return each candidate's best scale, and its log loss on each row, from (candidates, rows).

    Only the nearest rival counts, which makes this quick enough to try on every candidate.
    """
    doubt, scale = DOUBT / (samples + 2), np.zeros((len(margins), 1))
    for _ in range(_NEWTON_STEPS):
        right = expit(scale * margins)
        slope = np.sum((1 - doubt - right) * margins, axis=1, keepdims=True)
        curvature = np.sum(right * (1 - right) * margins**2, axis=1, keepdims=True)
        scale = (scale + slope / curvature.clip(1e-300)).clip(0)
    return scale[:, 0], np.logaddexp(0, -scale * margins) + doubt * scale * margins


def calibrated(scores: Array, codes: Array, samples: int) -> tuple[float, Array]:
    """Return the scale of (rows, classes) scores, and their biases under a unit normal prior."""
    own, doubt = np.eye(scores.shape[1], dtype=bool)[codes], DOUBT / (samples + 2)
    targets = np.where(own, 1 - doubt, doubt * softmax(np.where(own, -np.inf, scores), axis=1))
    # The loss sums over rows, so the prior is multiplied by the rows that each sample has.
    prior = len(codes) / samples

    def loss(parameters: Array) -> tuple[float, Array]:
        bias = parameters[1:]
        logs = log_softmax(parameters[0] * scores + bias, axis=1)
        errors = np.exp(logs) - targets
        gradient = np.r_[np.vdot(errors, scores), errors.sum(axis=0) + prior * bias]
        return prior * bias @ bias / 2 - np.vdot(targets, logs), gradient

    bounds = [(0, None)] + [(None, None)] * scores.shape[1]
    found = minimize(loss, np.eye(len(bounds))[0], jac=True, method="L-BFGS-B", bounds=bounds).x
    return float(found[0]), found[1:]
