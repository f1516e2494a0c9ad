"""Finds the laboratory values that are wrong, where the instrument may also have a bias.

``wrong_references`` gives the verdict. It is given each residual less a resistant line (Siegel's
repeated medians) and, where the bias has moved, less the median of its five nearest in time. So
neither a bias, nor a sudden change that three values show, makes a value wrong.
"""

import numpy as np
from scipy.stats import siegelslopes

from .._arrays import Array
from .._data.wrong_references import FEWEST, SD_PER_MEDIAN, SUSPECT, wrong_references

# The shortest window in which three values are a majority.
_WINDOW = 2 * FEWEST - 1
# The bias has moved where the median of five residuals is this many standard deviations of one
# value from zero; that median's own standard deviation is about half of one. Halved or doubled, it
# changes the verdict on very few values in benchmarks.constants.
_MOVED = 2
# A bound on the time of the slope, which grows as the square of the number of values.
_MOST_FOR_SLOPE = 300


def wrong_values(predicted: Array, values: Array, sd: Array, usual_sd: float) -> Array:
    """Mark one property's wrong ``values``, which are in the order of time and NaN where absent.

    ``sd`` is each prediction's error bar, and ``usual_sd`` the instrument's typical one.
    """
    wrong, rows = np.zeros(len(values), dtype=bool), np.flatnonzero(np.isfinite(predicted + values))
    if (count := len(rows)) < FEWEST:
        return wrong
    x, residuals, sd = predicted[rows], (values - predicted)[rows], sd[rows]
    some = slice(None, None, count // _MOST_FOR_SLOPE + 1)
    if len(np.unique(x[some])) > _WINDOW:
        residuals = residuals - siegelslopes(residuals[some], x[some])[0] * x
    # After a new lamp every error bar is wide, to allow for a bias. The bias is taken off here, so
    # the bars are scaled back to their usual size.
    sd = min(usual_sd, np.median(sd)) * (sd / np.median(sd)).clip(1)
    residuals = residuals - np.median(residuals)
    starts = (np.arange(count) - _WINDOW // 2).clip(0, max(count - _WINDOW, 0))
    nearby = np.median(residuals[starts[:, None] + np.arange(min(count, _WINDOW))], axis=1)
    # A median of five is noisy, so it is used only where it is clearly not the overall median.
    # A value that agrees with the overall median is never blamed for having wrong neighbours.
    scatter = SD_PER_MEDIAN * np.median(np.abs(np.diff(residuals))) / np.sqrt(2)
    moved = np.abs(nearby) > _MOVED * np.maximum(scatter, sd)
    errors = np.where(moved & (np.abs(residuals) > SUSPECT * sd), residuals - nearby, residuals)
    wrong[rows] = wrong_references(errors, sd)
    return wrong
