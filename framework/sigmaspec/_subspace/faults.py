"""Finds faulty channels that the instrument didn't mark, and evaluates the spectrum without them.

A channel is declared faulty if it passes three tests:

1. It looks like a detector's fault: a spike, a run of equal values, a flat top, or an exact zero.
   Chemistry moves neighbouring channels together, so a real band looks like none of these.
2. Its reading is far from what the model imputes there from the other channels.
3. Without it the spectrum is within the limits, or its Q is halved.

Only spectra that are beyond a limit, read zero somewhere, or have a flat top are examined. The
procedure is this project's own. ``evaluate``, an argument of several functions here, takes the
rows' numbers in the batch and new values for them.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy.ndimage import binary_dilation, median_filter

from .._arrays import Array, median_of_known
from .._data.evaluation import Evaluation

_KINDS = ("", "spike", "stuck", "saturated", "dead")
_SPIKE, _STUCK, _SATURATED, _DEAD = 1, 2, 3, 4
# A reading is wrong if it is this many standard deviations from its imputed value. Normal errors go
# that far in one channel of 1.7 million.
_SIGMAS = 5
# In channels. A cosmic ray strikes one pixel, or falls between two; a wider peak may be a band.
_MAX_SPIKE_WIDTH = 2
# The fewest channels at the maximum that make a flat top. The two beside a band's centre may tie.
_FLAT_TOP = 3


def baseline(examples: Array) -> Array | None:
    """Return the median of the calibration spectra, against which spikes are sought.

    Return None for data that aren't smooth, such as mass spectra or a few filters' readings, where
    a single high channel may be real. As a judgement, data are smooth if a quarter of the channels
    share half their variance with the next channel, which is a correlation of 0.7.
    """
    if examples.ndim != 2 or len(examples) < 3 or examples.shape[1] < 20:
        return None
    typical = median_of_known(examples)
    variation = np.nan_to_num(examples - typical)
    variation /= np.linalg.norm(variation, axis=0).clip(1e-300)
    neighbours = np.sum(variation[:, 1:] * variation[:, :-1], axis=0)
    return typical if np.quantile(neighbours, 0.75) > 0.7 else None


def evaluate_past_zeros(
    X: Array, examples: Array, evaluate: Callable[[Array, Array], Evaluation]
) -> tuple[Array, Evaluation] | None:
    """Treat as dead the channels that read zero, where no calibration spectrum (``examples``) did.

    Return the rows that are then ``ok``, and whose zeros are all far from the imputed values, with
    their results. This is a fast path: ``repair`` takes three or four times as long to find the
    same, and an instrument whose channels stay dead would pay that on every spectrum.
    """
    if X.ndim != 2 or not (zeros := X == 0).any():
        return None
    channels = np.flatnonzero(zeros.any(axis=0))
    zeros[:, channels] &= ~(examples[:, channels] == 0).any(axis=0)
    rows = _with_any(np.arange(len(X)), zeros * np.int8(_DEAD))[0]
    if not len(rows):
        return None
    zeros = zeros[rows]
    gapped = np.where(zeros, np.nan, X[rows])
    trial = evaluate(rows, gapped)
    if trial.imputed is None or trial.imputed_sd is None:
        return None
    sd = trial.imputed_sd[:, channels]
    wrong = (np.abs(trial.imputed[:, channels]) > _SIGMAS * sd) & (sd > 0)
    proven = (wrong | ~zeros[:, channels]).all(axis=1) & (np.array(trial.status) == "ok")
    if not proven.any():
        return None
    trial = trial if proven.all() else evaluate(rows[proven], gapped[proven])
    trial.missing = np.count_nonzero(np.isnan(gapped[proven]), axis=1)
    for row, dead in enumerate(zeros[proven]):
        trial.faults[row] = dict.fromkeys(np.flatnonzero(dead).tolist(), _KINDS[_DEAD])
    return rows[proven], trial


def repair(
    result: Evaluation,
    X: Array,
    typical: Array | None,
    stuck: Array | None,
    evaluate: Callable[[Array, Array], Evaluation],
) -> None:
    """Apply the module's three tests to the outliers in ``result``, and replace those that pass.

    ``typical`` is from ``baseline``, and ``stuck`` marks channels that have stopped changing.
    """
    rows = np.flatnonzero((result.q > result.q_limit) | (result.t2 > result.t2_limit))
    if X.ndim != 2 or not len(rows):
        return
    suspects = _suspects(X[rows], typical, None if stuck is None else stuck[rows])
    rows, suspects = _with_any(rows, suspects)
    if not len(rows):
        return

    # A spike's neighbours are imputed too: if they deviate as well, it is a band.
    near = binary_dilation(suspects == _SPIKE, np.ones((1, 3))) | (suspects > 0)
    trial = evaluate(rows, np.where(near, np.nan, X[rows]))
    if trial.imputed is None or trial.imputed_sd is None:
        return
    deviations = np.where(near, X[rows] - trial.imputed, 0)
    faults = np.array(list(map(_confirmed, suspects, deviations, trial.imputed_sd)))
    rows, faults = _with_any(rows, faults)
    if not len(rows):
        return

    trial = evaluate(rows, np.where(faults > 0, np.nan, X[rows]))
    helped = (np.array(trial.status) == "ok") | (trial.q < result.q[rows] / 2)
    rows, faults = rows[helped], faults[helped]
    if len(rows):
        repaired = trial if helped.all() else evaluate(rows, np.where(faults > 0, np.nan, X[rows]))
        repaired.missing = result.missing[rows] + np.count_nonzero(faults, axis=1)
        for row, kinds in enumerate(faults):
            repaired.faults[row] = {int(j): _KINDS[kinds[j]] for j in np.flatnonzero(kinds)}
        result._put(rows, repaired, X)


def repair_flat_tops(
    result: Evaluation, X: Array, examples: Array, evaluate: Callable[[Array, Array], Evaluation]
) -> None:
    """Evaluate ``ok`` spectra again without their flat tops, and keep that result if it differs.

    A clipped band looks much like a smaller one, so the limits may not see it. A result differs if
    it is no longer ``ok``, or a value has moved by more than its error bar.
    """
    if not (flat := flat_tops(X, examples)).any():
        return
    rows, top = np.flatnonzero(flat & (np.array(result.status) == "ok")), _top(X)
    for row in [row for row in rows.tolist() if row not in result.faults]:
        trial = evaluate(np.array([row]), np.where(top[row], np.nan, X[[row]]))
        moved = np.abs(trial.values - result.values[row]) > result.sd[row]
        if trial.status != ["ok"] or moved.any():
            trial.missing[:] = result.missing[row] + top[row].sum()
            trial.faults[0] = dict.fromkeys(np.flatnonzero(top[row]).tolist(), _KINDS[_SATURATED])
            result._put(np.array([row]), trial, X)


def flat_tops(X: Array, examples: Array) -> Array:
    """Mark the spectra that have more channels at their maximum than rounding explains."""
    if X.ndim != 2 or not len(examples) or (ties := _top(X).sum(axis=1)).max(initial=0) < _FLAT_TOP:
        return np.zeros(len(X), dtype=bool)
    # Coarsely rounded readings tie too. So a flat top also needs twice as many ties as nine in ten
    # of the calibration spectra (``examples``) have.
    return ties >= max(_FLAT_TOP, 2 * int(np.quantile(_top(examples).sum(axis=1), 0.9)))


def _top(X: Array) -> Array:
    """Mark the channels that equal their spectrum's maximum."""
    return np.fmax.reduce(X, axis=1, keepdims=True) == X


def _with_any(rows: Array, kinds: Array) -> tuple[Array, Array]:
    """Keep the rows with suspects, unless they are mostly flat or zero, and so beyond repair."""
    chosen = kinds.any(axis=1) & (np.count_nonzero(kinds > _SPIKE, axis=1) <= kinds.shape[1] // 2)
    return rows[chosen], kinds[chosen]


def _suspects(X: Array, typical: Array | None, stuck: Array | None) -> Array:
    """Return the kind of fault that each channel looks like, as a place in ``_KINDS``."""
    kinds = np.zeros(X.shape, dtype=np.int8)
    if stuck is not None:
        kinds[stuck] = _STUCK
    if typical is None:
        return kinds * np.isfinite(X)
    flat = (X[:, :-2] == X[:, 1:-1]) & (X[:, 2:] == X[:, 1:-1])
    for part in (kinds[:, :-2], kinds[:, 1:-1], kinds[:, 2:]):
        part[flat] = _STUCK
    highest = _top(X)
    kinds[highest & (highest.sum(axis=1, keepdims=True) > 1)] = _SATURATED
    kinds[X == 0] = _DEAD
    for x, found in zip(X - typical, kinds, strict=True):
        rest = np.flatnonzero(np.isfinite(x) & (found == 0))
        if len(rest) > 10:
            found[rest[_spikes(x[rest])]] = _SPIKE
    return kinds * np.isfinite(X)


def _spikes(x: Array) -> Array:
    """Mark the values far from the median of their five nearest, given the roughness around."""
    roughness, steps = np.abs(x - median_filter(x, 5, mode="mirror")), np.abs(x[1:] - x[:-1])
    # White noise has a median step of 0.95 standard deviations, so this limit is about 7.6 of them.
    return roughness > 8 * median_filter(np.append(steps, steps[-1]), 31)


def _confirmed(kinds: Array, deviation: Array, sd: Array) -> Array:
    """Clear the ``kinds`` of one spectrum's suspects, unless their readings are wrong.

    ``deviation`` is each reading less its imputed value, whose error is ``sd``. A run of dead or
    stuck channels is confirmed by any one of them. A spike must also be narrow, and lack shoulders:
    neighbours that deviate significantly, and by over a quarter of its height.
    """
    kinds, size = kinds.copy(), np.nan_to_num(np.abs(deviation))
    edges = np.flatnonzero(np.diff(kinds, prepend=0, append=0))
    # If the detector has reached its ceiling, no reading at that ceiling is real.
    clipped = np.any((size > _SIGMAS * sd) & (kinds == _SATURATED))
    for start, stop in pairwise(edges):
        run = slice(start, stop)
        wrong = size[run] > _SIGMAS * sd[run]
        if kinds[start] == _SPIKE:
            sides = [j for j in (start - 1, stop) if 0 <= j < len(kinds) and not kinds[j]]
            shoulders = np.any((size[sides] > size[run].max() / 4) & (size[sides] > 3 * sd[sides]))
            kinds[run] *= wrong & ~shoulders & (stop - start <= _MAX_SPIKE_WIDTH)
        elif not (wrong.any() or (clipped and kinds[start] == _SATURATED)):
            kinds[run] = 0
    return kinds
