"""Finds the blocks of rows to hold out, so that validation meets batches that it hasn't seen.

Samples of one batch, and neighbours in time, share disturbances that a calibration can learn. Folds
that mix them understate the error on the next batch. Blocks are therefore runs of whole batches or,
where none are named but the rows are in time order, stretches of rows. A time order is recognised
by the lag-one rank autocorrelation of principal component scores (``_stretches_in_time``). The
procedure is this project's own.
"""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy.linalg import eigh

from .._arrays import Array, mean_of_known, ratio
from .._exceptions import SigmaspecError
from .classes import label_text

# Rows are ordered if neighbours share at least half the variance of some principal component. At a
# quarter, benchmarks.constants notices more faint orders, but splits twice as many batches.
_SHARED = 0.5
# That correlation must also be this many standard errors above zero. Over all the components,
# shuffled rows then pass for ordered ones about twice in a thousand times.
_STANDARD_ERRORS = 3.5
# The principal components that are tested. Half or twice as many notice the same simulated orders.
_COMPONENTS = 10
# Fewer samples aren't tested for an order. It would take a correlation of over 0.7 to show one.
_FEWEST_SAMPLES = 16
# References that take no more distinct values than this are the levels of a design. The figure is
# a judgement: designs seldom have more levels, and measured values seldom fewer.
_DESIGN_LEVELS = 10
# A stretch should be longer than a batch, and yet leave most of the samples to fit. So stretches
# average at least _SHORTEST samples, unless that would make fewer than _FEWEST_STRETCHES.
# In benchmarks.constants, shorter stretches split more batches, and longer ones leave fewer folds.
_SHORTEST, _FEWEST_STRETCHES = 10, 4
# If the spectra only step between levels, at most this many times, each step starts a stretch.
# In benchmarks.constants, half as many split more batches, and twice as many change nothing.
_MOST_STEPS = 8
# A batch with over this share of the rows isn't held out whole. The rest is under a fifth of the
# calibration, whose error would say more of that small set than of a new batch. A judgement.
DOMINANT = 0.8
# These bound the time that the test takes. They give a correlation to within about 0.08.
_MOST_PAIRS, _MOST_CHANNELS = 150, 100
# How Python, NumPy and pandas spell a missing label.
_BLANK = ("", "None", "nan", "NaT", "<NA>")


def validation_blocks(
    X: Array, y: Any = None, groups: Any = None, batches: Any = None, blocks: int = 10
) -> Array | None:
    """Number the blocks of rows that validation should hold out whole.

    Parameters
    ----------
    X : array of shape (n_samples, n_channels)
        Spectra, in the order of their file. NaN marks a missing channel.
    y : array of shape (n_samples,) or (n_samples, n_properties), optional
        Reference values. What they explain of the spectra is no sign of an order in time. Without
        them an order can't be told from a design, and only named batches count.
    groups : array of shape (n_samples,), optional
        Labels that replicates share. A stretch of rows never splits them.
    batches : array of shape (n_samples,), optional
        Labels that the samples of one run, day or reactor share. Where there are more batches than
        ``blocks``, those that first appear next to each other share a block.
    blocks : int, default=10
        The most blocks to make.

    Returns
    -------
    array of shape (n_samples,) or None
        Each row's block, counted from 0. None if there aren't two batches, and the rows show no
        order: they are shuffled, sorted by a reference value, or the points of a design.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec import validation_blocks
    >>> validation_blocks(np.ones((6, 9)), batches=list("bbaacd"), blocks=2).tolist()
    [0, 0, 0, 0, 1, 1]
    >>> rng = np.random.default_rng(0)
    >>> drifting, y = np.cumsum(rng.normal(size=(40, 9)), axis=0), rng.random(40)
    >>> np.unique(validation_blocks(drifting, y)).tolist()
    [0, 1, 2, 3]
    >>> validation_blocks(rng.permutation(drifting), y) is None
    True
    """
    for name, labels in (("group", groups), ("batch", batches)):
        if labels is not None and len(labels) != len(X):
            raise SigmaspecError(f"there are {len(labels)} {name} labels for {len(X)} samples")
    Y = np.empty((len(X), 0)) if y is None else np.column_stack([np.asarray(y, dtype=float)])
    samples = np.arange(len(X)) if groups is None else in_order_of_appearance(groups)
    units = np.zeros(0, int) if batches is None else in_order_of_appearance(batch_names(batches))
    if named := units.any():
        units = _without_dominant(units, samples)
        runs = units * min(blocks, units.max() + 1) // (units.max() + 1)
    elif X.ndim == 2 and (found := _stretches_in_time(X, Y, samples, blocks)) is not None:
        runs = found[samples]
    else:
        return None
    # A property that was measured only for a while may have most of its values in one block, and
    # too few in the others to fit. Batches are then dealt out in turn, and stretches given up.
    largest = [np.bincount(runs, known).max() / max(known.sum(), 1) for known in np.isfinite(Y).T]
    if max(largest, default=0) > np.bincount(runs).max() / len(X) + 1 / 3:
        return units % blocks if named else None
    return runs


def batch_names(labels: Any) -> Array:
    """Return batch labels as text, and refuse any that is blank."""
    given = np.asarray(labels)
    if given.ndim != 1:
        raise SigmaspecError(f"batches has shape {given.shape}; give one label for each sample")
    names = list(map(label_text, given.astype(str) if given.dtype.kind == "M" else given))
    if blank := [row for row, name in enumerate(names) if name in _BLANK]:
        raise SigmaspecError(
            f"row {blank[0] + 1} has no batch label ({len(blank)} in all); give each sample one"
        )
    return np.array(names, dtype=object)


def between_and_within(errors: Array, batches: Array) -> tuple[Array, Array, Array, Array]:
    """Split the mean square of each column of ``errors``, (rows, properties), NaN where absent.

    Return the part that is from the batches' mean errors and its degrees of freedom, and then the
    part that is scatter about those means and its own. This is a one-way analysis of variance.
    """
    known, batch = np.isfinite(errors), np.unique(batches, return_inverse=True)[1]
    filled = np.where(known, errors, 0)
    sizes = np.transpose([np.bincount(batch, column) for column in known.T])
    means = np.transpose([np.bincount(batch, column) for column in filled.T]) / sizes.clip(1)
    count = sizes.sum(axis=0).clip(1)
    between = np.sum(sizes * means**2, axis=0) / count
    within = np.sum(known * (filled - means[batch]) ** 2, axis=0) / count
    # Batches of unequal size are worth fewer equal ones (Kish's effective number), but not fewer
    # than three: below that, Student's t grows faster than the approximation can be trusted.
    batches_seen = np.count_nonzero(sizes, axis=0)
    effective = np.maximum(count**2 / np.sum(sizes**2, axis=0).clip(1), batches_seen.clip(max=3))
    return between, (effective - 1).clip(1), within, count - batches_seen


def in_order_of_appearance(labels: Any) -> Array:
    """Number labels from 0, in the order in which each first appears."""
    _, first, numbers = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[numbers]


def _without_dominant(batches: Array, samples: Array) -> Array:
    """Cut a batch into four if it has nearly all the rows, since the rest couldn't predict it."""
    if (sizes := np.bincount(batches)).max() <= DOMINANT * len(batches):
        return batches
    inside, part = batches == sizes.argmax(), np.zeros(len(batches), dtype=int)
    own = in_order_of_appearance(samples[inside])
    part[inside] = own * 4 // (own.max() + 1)
    return in_order_of_appearance(4 * batches + part)


def _stretches(jumps: Array, blocks: int) -> Array:
    """Number stretches of samples. Each starts at the largest jump near where equal ones would.

    A jump is likely to be the start of a batch, which then isn't split between two stretches. Each
    stretch has from half to twice the mean length, so that each is a test of about equal weight.
    """
    count = min(blocks, max(len(jumps) // _SHORTEST, _FEWEST_STRETCHES))
    length, starts = len(jumps) / count, [0]
    for low, high in pairwise(np.ceil((np.arange(count) + 0.5) * length).astype(int)):
        low = max(low, starts[-1] + int(length / 2))
        starts.append(int(low + np.argmax(jumps[low:high])))
    return np.searchsorted(starts[1:], np.arange(len(jumps)), side="right")


def _steps(scores: Array) -> Array:
    """Return the rows at which the scores step from one level to another, if they do only that.

    They are the largest jumps: as few as leave no correlation between neighbours within the parts.
    """
    # In units of each score's usual change, so that the clearest steps decide.
    squares = np.diff(scores, axis=0) ** 2
    jumps = ratio(squares, np.median(squares, axis=0), 0).sum(axis=1)
    for count in range(2, _MOST_STEPS + 1):
        starts = np.sort(np.argsort(-jumps)[:count]) + 1
        parts = np.split(scores, starts)
        left = np.vstack([part - part.mean(axis=0) for part in parts])
        alike = np.sum(left[1:] * left[:-1], axis=0) > _SHARED / 2 * np.sum(left**2, axis=0)
        # A part of a few rows is a passing fault, not a batch.
        sizes = np.array([len(part) for part in parts])
        usable = (sizes > len(scores) / 20 + 1) & (sizes <= DOMINANT * len(scores))
        if usable.all() and not alike.any():
            return starts
    return np.empty(0, dtype=int)


def _stretches_in_time(X: Array, Y: Array, units: Array, blocks: int) -> Array | None:
    """Number each sample's stretch, or return None if the rows show no order.

    Rows are ordered if neighbours have more alike spectra than their references explain. The
    measure is the rank correlation between neighbours, in each leading principal component of what
    a regression on the references leaves of the spectra.
    """
    # One row stands for each sample. Successive rows with equal references are replicates too.
    rows = np.sort(np.unique(units, return_index=True)[1])
    changes = (np.diff(np.nan_to_num(Y[rows]), axis=0) != 0).any(axis=1)
    rows = rows[np.r_[True, changes] | ~np.isfinite(Y[rows]).any(axis=1)]
    if len(rows) < _FEWEST_SAMPLES or _is_arranged(Y[rows]):
        return None

    starts = np.unique(np.linspace(0, len(rows) - 2, _MOST_PAIRS).astype(int))
    used = np.union1d(starts, starts + 1)
    spectra, references = _centred(X[rows, :: X.shape[1] // _MOST_CHANNELS + 1]), _centred(Y[rows])
    left = spectra - references @ np.linalg.lstsq(references[used], spectra[used])[0]
    variances, loadings = eigh(left[used].T @ left[used])
    count = min(_COMPONENTS, len(used) // 4, np.sum(variances > 1e-12 * np.sum(spectra**2)))
    scores = left @ loadings[:, ::-1][:, :count]
    # Ranks, so that a few wild spectra in a row don't pass for an order.
    ranks = _centred(np.argsort(np.argsort(scores, axis=0), axis=0))
    correlation = np.mean(ranks[starts] * ranks[starts + 1], axis=0) / np.mean(ranks**2, axis=0)
    by_chance = np.tanh(_STANDARD_ERRORS / np.sqrt(len(starts)))
    if not np.any(correlation > max(_SHARED, by_chance)):
        return None
    ordered = scores[:, correlation > _SHARED]
    if 0 < len(steps := _steps(ordered)) < blocks:
        return np.searchsorted(units[rows[steps]], np.arange(units.max() + 1), side="right")
    jumps = np.zeros(units.max() + 1)
    jumps[units[rows[1:]]] = np.diff(ranks, axis=0) ** 2 @ correlation.clip(0) ** 2
    return _stretches(jumps, blocks)


def _is_arranged(Y: Array) -> bool:
    """Say whether the references show rows that are sorted by a value, or laid out by a design."""
    columns = [column[np.isfinite(column)] for column in Y.T]
    levels = [len(np.unique(column)) for column in columns]
    steps = [np.diff(column) for column in columns if len(np.unique(column)) > _DESIGN_LEVELS]
    by_value = any((step >= 0).all() or (step <= 0).all() for step in steps)
    # The same mixtures may be measured in the same order again, as at another temperature.
    filled = np.nan_to_num(Y)
    periods = np.flatnonzero((filled[1 : len(Y) // 2 + 1] == filled[0]).all(axis=1)) + 1
    cyclic = any(np.array_equal(filled[period:], filled[:-period]) for period in periods[:10])
    return by_value or cyclic or max(levels, default=0) <= _DESIGN_LEVELS


def _centred(values: Array) -> Array:
    """Subtract each column's mean, and put zero in its gaps."""
    return np.where(np.isfinite(values), values - mean_of_known(values), 0)
