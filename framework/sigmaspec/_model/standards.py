"""Chooses the samples to measure on every instrument, and finds them again.

By default, the next standard is the sample whose least distance to those already chosen is the
greatest (Kennard and Stone 1969).
"""

import numpy as np
from scipy.spatial.distance import cdist

from .._arrays import Array
from .._data.spectra import Spectra
from .._exceptions import SigmaspecError
from .._noise.covariance import Covariance
from .._subspace.pca import fill_gaps

# Rows whose distances to all the others are held in memory at once.
_BLOCK = 1024


def select_standards(X: Array, count: int = 10, method: str = "kennard-stone") -> list[int]:
    """Choose the samples to measure on every instrument.

    Parameters
    ----------
    X : array of shape (n_samples, n_channels)
        Spectra. NaN marks a missing channel.
    count : int, default=10
        How many to choose.
    method : {"kennard-stone", "leverage"}, default="kennard-stone"
        The first begins with the two that are furthest apart, and adds the one furthest from all
        those chosen (Kennard and Stone 1969). The second takes the one furthest from the mean,
        projects it out of the rest, and repeats (Wang, Veltkamp and Kowalski 1991).

    Returns
    -------
    list of int
        Their rows, the most telling first.

    References
    ----------
    Kennard and Stone (1969); Wang, Veltkamp and Kowalski (1991).

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec import select_standards
    >>> select_standards(np.array([[0.0], [1.0], [4.0], [9.0]]), 3)
    [0, 3, 2]
    """
    methods = {"kennard-stone": _kennard_stone, "leverage": _leverage}
    if method not in methods:
        raise SigmaspecError(f"there is no selection '{method}'; choose from: {', '.join(methods)}")
    X = np.asarray(X, dtype=float).reshape(len(X), np.prod(np.shape(X)[1:], dtype=int))
    # A spectrum that is mostly gaps would make a poor standard.
    observed = np.count_nonzero(np.isfinite(X), axis=1)
    rows = np.flatnonzero(observed > observed.max(initial=0) / 2)
    if not 2 <= count <= len(rows):
        raise SigmaspecError(
            f"can't choose {count} standards from {len(rows)} usable spectra; ask for at least 2, "
            "and no more than there are"
        )
    filled = fill_gaps(X[rows], Covariance.from_sd(1.0, X[rows]))
    return rows[methods[method](filled - filled.mean(axis=0), count)].tolist()


def places(spectra: Spectra, among: Spectra) -> Array:
    """Return the row of ``among`` that holds the very same measurement as each spectrum, or -1."""
    rows = {fingerprint(values): row for row, values in enumerate(among.values)}
    return np.array([rows.get(fingerprint(values), -1) for values in spectra.values], dtype=int)


def fingerprint(values: Array) -> bytes:
    """Return what identifies some values, even once they have been kept in single precision."""
    return np.where(np.isfinite(values), values, np.inf).astype(np.float32).tobytes()


def _kennard_stone(X: Array, count: int) -> list[int]:
    blocks = np.array_split(X, len(X) // _BLOCK + 1)
    # Each row's squared distance to the one furthest from it.
    squares = np.sum(X**2, axis=1)
    reach = squares + np.concatenate([np.max(squares - 2 * b @ X.T, axis=1) for b in blocks])
    first = int(np.argmax(reach))
    second = int(np.argmax(np.where(np.arange(len(X)) == first, -1, cdist(X[[first]], X)[0])))
    chosen = sorted([first, second])
    nearest = cdist(X[chosen], X).min(axis=0)
    while len(chosen) < count:
        nearest[chosen] = -1
        chosen.append(int(np.argmax(nearest)))
        nearest = np.minimum(nearest, cdist(X[chosen[-1:]], X)[0])
    return chosen


def _leverage(X: Array, count: int) -> list[int]:
    chosen: list[int] = []
    while len(chosen) < count:
        squares = np.sum(X**2, axis=1)
        squares[chosen] = -1
        chosen.append(row := int(np.argmax(squares)))
        X = X - np.outer(X @ X[row], X[row] / (squares[row] or 1))
    return chosen
