"""Splits a calibration set, keeping replicates together, and holds out each part in turn."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from joblib import Parallel, delayed

from .._arrays import Array
from .._exceptions import SigmaspecError

Splits: TypeAlias = Sequence[tuple[Array, Array]]
Progress: TypeAlias = Callable[[int, int], None]


def calibration_folds(
    samples: int, groups: Array | None = None, folds: int = 10, contiguous: bool = False
) -> list[tuple[Array, Array]]:
    """Split the rows of a calibration set into folds.

    Parameters
    ----------
    samples : int
        The number of rows.
    groups : array of shape (n_samples,), optional
        Labels that replicates share. A group is never split.
    folds : int, default=10
        The most folds to make.
    contiguous : bool, default=False
        Make blocks of neighbouring rows. By default the samples, or the groups, are dealt out in
        turn (venetian blinds).

    Returns
    -------
    list of (array, array)
        The rows to train on and the rows to test, for each fold.

    Examples
    --------
    >>> from sigmaspec import calibration_folds
    >>> [test.tolist() for _, test in calibration_folds(6, folds=2)]
    [[0, 2, 4], [1, 3, 5]]
    >>> [test.tolist() for _, test in calibration_folds(6, folds=2, contiguous=True)]
    [[0, 1, 2], [3, 4, 5]]
    """
    names = np.arange(samples) if groups is None else groups
    _, first, labels = np.unique(names, return_index=True, return_inverse=True)
    if len(labels) != samples:
        raise SigmaspecError(f"there are {len(labels)} group labels for {samples} samples")
    if len(first) < 2:
        raise SigmaspecError("there is only 1 sample or group to calibrate on; measure more")
    if contiguous:
        fold = np.argsort(np.argsort(first))[labels] * folds // len(first)
    else:
        fold = labels % folds
    return [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in np.unique(fold)]


def hold_out(
    predict: Callable[[Array, Array], Any],
    splits: Splits,
    n_jobs: int | None = 1,
    progress: Progress | None = None,
) -> Any:
    """Call ``predict(train, test)`` for each fold, and put the results in the order of the rows.

    Parameters
    ----------
    predict : callable
        Takes the rows to train on and those to test. It returns an array with an entry for each
        test row, any other object, or a tuple of those.
    splits : sequence of (array, array)
        The folds, as from ``calibration_folds``.
    n_jobs : int or None, default=1
        Processes, as joblib counts them.
    progress : callable, optional
        Is called with the folds done and their total.

    Returns
    -------
    array, list or tuple
        Arrays are joined, in ascending order of their test rows. Other objects are listed, fold
        by fold. A tuple gives a tuple of those.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec import calibration_folds, hold_out
    >>> y = np.array([1.0, 2.0, 6.0])
    >>> hold_out(lambda train, test: y[test] - y[train].mean(), calibration_folds(3)).tolist()
    [-3.0, -1.5, 4.5]
    """
    found = []
    with Parallel(n_jobs=n_jobs, return_as="generator") as parallel:
        for result in parallel(delayed(predict)(train, test) for train, test in splits):
            found.append(result)
            if progress:
                progress(len(found), len(splits))
    order = np.argsort(np.concatenate([test for _, test in splits]), kind="stable")

    def joined(parts: Sequence[Any]) -> Any:
        return np.concatenate(parts)[order] if isinstance(parts[0], np.ndarray) else list(parts)

    if isinstance(found[0], tuple):
        return tuple(map(joined, zip(*found, strict=True)))
    return joined(found)
