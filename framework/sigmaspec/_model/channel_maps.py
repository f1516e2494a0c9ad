"""Relates the channels that a step gives to those that it was given."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array, eye_array

from .._arrays import Array, ratio
from .._interfaces.preprocessor import Preprocessor

# A bound on the time. A Newton step that overshoots is halved, and this many halvings exhaust
# double precision.
_NEWTON_STEPS = 60


def channel_origins(axis: Array, steps: Sequence[Preprocessor]) -> csr_array | None:
    """Return each raw channel's share in each output, (outputs, raw); None if they are the same.

    An output on the axis of its input stays where it is. Where a step selects, bins or
    interpolates, an output belongs to the channels that it reads.
    """
    origins = None
    for step in steps:
        if not np.array_equal(step.axis_, axis):
            at = getattr(step, "typical_", np.linspace(1, 2, len(axis)))
            slopes = step._applied(at[None])[1].backward(np.eye(len(step.axis_))[None])[0] ** 2
            shares = csr_array(ratio(slopes, slopes.sum(axis=1, keepdims=True), 0))
            origins = shares @ (eye_array(len(axis)) if origins is None else origins)
        axis = step.axis_
    return None if origins is None else csr_array(origins)


def raw_values(
    steps: Sequence[Preprocessor], raw: Array, values: Array, sd: Array, start: Array
) -> tuple[Array, Array]:
    """Undo steps that act on each channel alone, by Newton's method from the spectrum ``start``.

    ``raw`` is each output's raw channel. Returns the raw values and their standard deviations,
    which are zero where ``sd`` is.
    """

    def forward(X: Array) -> tuple[Array, Array]:
        slope = np.ones((1, 1, X.shape[1]))
        for step in steps:
            X, jacobian = step._applied(X)
            slope = jacobian.forward(slope)
        return X, slope[:, 0]

    X, wanted = np.tile(start, (len(values), 1)), sd > 0
    (found, slope), damping = forward(X), np.ones(values.shape)
    for _ in range(_NEWTON_STEPS):
        miss = np.where(wanted, values - found, 0)
        if not np.any(np.abs(miss) > 1e-6 * sd):
            break
        trial = X.copy()
        trial[:, raw] += np.where(wanted, damping * miss / slope, 0)
        better = np.abs(values - forward(trial)[0]) < np.abs(miss)
        X[:, raw] = np.where(better, trial[:, raw], X[:, raw])
        (found, slope), damping = forward(X), np.where(better, 1, damping / 2)
    wide = np.zeros(X.shape)
    wide[:, raw] = np.where(wanted, sd / np.abs(slope), 0)
    return X, wide
