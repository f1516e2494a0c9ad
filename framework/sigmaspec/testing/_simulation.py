"""Simulated data to check a plugin on."""

from collections.abc import Iterator

import numpy as np

from .._arrays import Array, mean_of_known
from .._data.dataset import Dataset
from .._data.spectra import Spectra


def simulated_dataset(seed: int = 0) -> Dataset:
    """Return 20 simulated mixtures of three bands, each measured twice, with noise of 0.002.

    Parameters
    ----------
    seed : int, default=0
        Of the concentrations and the noise. The bands are always the same.

    Examples
    --------
    >>> from sigmaspec.testing import simulated_dataset
    >>> simulated_dataset().spectra.values.shape
    (40, 60)
    """
    rng, axis = np.random.default_rng(seed), np.arange(1000.0, 1120, 2)
    groups = np.repeat(np.arange(20), 2)
    Y = rng.uniform(0.5, 1.5, (20, 3))[groups]
    X = Y @ np.exp(-0.5 * ((axis - np.array([[1035], [1060], [1085]])) / 12) ** 2)
    spectra = Spectra(rng.normal(X, 0.002), axis, [f"s{row}" for row in range(len(X))], "nm")
    return Dataset(spectra, Y, ["a", "b", "c"], groups=groups)


def simulated_classes() -> Dataset:
    """Return the mixtures of ``simulated_dataset``, with one of the bands raised in each class."""
    data = simulated_dataset()
    assert data.groups is not None
    axis, codes = data.spectra.axis, data.groups % 3
    X = data.spectra.values + 2 * np.exp(-0.5 * ((axis - 1035 - 25 * codes[:, None]) / 12) ** 2)
    return Dataset.from_arrays(X, np.array(data.properties)[codes], axis=axis, groups=data.groups)


def with_gaps(X: Array) -> Array:
    X = X.copy()
    cells = X.reshape(len(X), -1)
    cells[1::2, cells.shape[1] // 3 :: 17] = np.nan
    return X


def mishaps(X: Array) -> Iterator[tuple[str, Array, tuple[float, ...]]]:
    """Yield what goes wrong with spectra: its name, its result, and what would still be right.

    The right results are given as multiples of the true values. A blank may read zero. A rescaled
    spectrum may give values that are rescaled too or, after a normalisation, the true ones.
    """
    rng, size = np.random.default_rng(0), np.nanmax(np.abs(X))
    yield "blank", rng.normal(0, 1e-4 * size, X.shape), (0,)
    yield "saturated", np.minimum(X, np.nanquantile(X, 0.7, axis=1, keepdims=True)), (1,)
    # Reversing a spectrum that is all but symmetric only makes another honest one.
    if np.corrcoef(mean := mean_of_known(X), mean[::-1])[0, 1] < 0.9:
        yield "reversed", X[:, ::-1], (1,)
    yield "inverted", np.nanmax(X) + np.nanmin(X) - X, (1,)
    for factor in (0.01, 0.3, 3, 100):
        yield f"{factor:g} times too large", X * factor, (1, factor)
    place = np.linspace(0, 1, X.shape[1])
    # One slow wave could pass for a broad band.
    waves = np.cos(rng.uniform(12, 40, (len(X), 1)) * place + rng.uniform(0, 6, (len(X), 1)))
    for factor in (0.05, 1):
        yield "foreign", factor * size * (1 + waves) / 2, ()
