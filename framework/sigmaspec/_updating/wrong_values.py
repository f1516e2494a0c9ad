"""Finds laboratory values that neither the model nor the other values bear out."""

import numpy as np
from scipy.special import stdtrit
from scipy.stats import siegelslopes

from .._arrays import Array
from .._model.bias import MIN_VALUES

# In standard deviations. Real errors have heavy tails, and an honest one reaches four.
_WRONG, _SUSPECT = 4.5, 3
# A normal variable's standard deviation over its median absolute value.
_SD_OF_MEDIAN = 1.4826
# Steps are a noisier measure than residuals, so they count only if they are clearly smaller.
_MARGIN = 1.4


def wrong_values(predicted: Array, values: Array, sd: Array, usual_sd: float) -> Array:
    """Mark one property's wrong ``values``, which are in the order of time and NaN where absent.

    A value is borne out by a resistant line through all of them, or by two of its four nearest in
    time, so that neither a bias nor a sudden change of it makes a value wrong.
    """
    wrong, rows = np.zeros(len(values), dtype=bool), np.flatnonzero(np.isfinite(predicted + values))
    if len(rows) < MIN_VALUES:
        return wrong
    x, residuals, count = predicted[rows], (values - predicted)[rows], len(rows)
    some = slice(None, None, count // 300 + 1)
    slope = siegelslopes(residuals[some], x[some])[0] if len(np.unique(x[some])) > 5 else 0
    off_line = residuals - slope * x - np.median(residuals - slope * x)
    window = (np.arange(count) - 2).clip(0, max(count - 5, 0))[:, None] + np.arange(min(count, 5))
    apart = np.sort(np.abs(residuals[window] - residuals[:, None]), axis=1)[:, 2]
    distance = np.minimum(np.abs(off_line), apart) / (sd[rows] / np.median(sd[rows])).clip(1)

    # Steps from one value to the next show the scatter even where the bias has changed.
    floor, steps = min(usual_sd, np.median(sd[rows])), np.diff(residuals) / np.sqrt(2)
    rough = _SD_OF_MEDIAN * min(np.median(np.abs(off_line)), np.median(np.abs(steps)))
    sound = distance <= _SUSPECT * max(rough, floor)
    if sound.sum() <= count / 2:
        return wrong
    steps = np.diff(residuals[sound]) / np.sqrt(2)
    steps = steps[np.abs(steps) <= _WRONG * max(rough, floor)]
    scatter = np.std(off_line[sound], ddof=1)
    if len(steps) > MIN_VALUES:
        scatter = min(scatter, _MARGIN * np.sqrt(np.mean(steps**2)))
    limit = max(_WRONG * floor, max(_WRONG, stdtrit(sound.sum() - 1, 1 - 0.01 / count)) * scatter)
    wrong[rows] = distance > min(limit, 3 * _WRONG * max(floor, scatter))
    return wrong
