"""Simulations for the test of time order, and for the breadth of ``auto``'s search."""

import numpy as np

from sigmaspec import validation_blocks
from sigmaspec_plugins import AutoRegressor
from tests.support.batches import process
from tests.support.mixtures import bands, mixtures
from tests.support.raman import raman


def time_order():
    """Processes of 3 to 40 unnamed batches with faint to strong effects, and the same shuffled."""
    rng, noticed, split, shuffled = np.random.default_rng(0), [], [], []
    for count, size in [(3, 8), (4, 20), (7, 20), (10, 6), (12, 15), (40, 3)] * 5:
        for effect in (0.1, 0.3, 1):
            data = process(rng, count, size, effect=effect, drift=effect)
            X, y, order = data.spectra.values, data.references, rng.permutation(count * size)
            blocks = validation_blocks(X, y)
            noticed.append(blocks is not None)
            split += [] if blocks is None else [np.ptp(blocks.reshape(count, -1), axis=1) > 0]
            shuffled.append(validation_blocks(X[order], y[order]) is not None)
    return {
        "noticed": np.mean(noticed),
        "batches split": np.mean([each.mean() for each in split]),
        "shuffled but taken for ordered": np.mean(shuffled),
    }


def auto_search():
    """The geometric mean RMSEP of three fits each: to Raman spectra, and to a curved property."""
    rng, errors = np.random.default_rng(0), []
    for _ in range(3):
        X, Y = mixtures(rng, 260, bands(100, 6, 0.04), 0.01)
        for spectra, y in (raman(rng, 260, 400)[1:], (X, Y * Y[:, 1:2] + np.sin(3 * Y[:, 2:3]))):
            found = AutoRegressor().fit(spectra[:60], y[:60, 0]).predict(spectra[60:])
            errors.append(np.log(np.mean((found - y[60:, 0]) ** 2)) / 2)
    return {"Raman": np.exp(np.mean(errors[::2])), "curved": np.exp(np.mean(errors[1::2]))}


AUTO = "sigmaspec_plugins._auto"
STUDIES = {
    time_order: {
        "sigmaspec._data.batches": "_SHARED _STANDARD_ERRORS _COMPONENTS _SHORTEST "
        "_FEWEST_STRETCHES _MOST_STEPS"
    },
    auto_search: {
        f"{AUTO}.search": "_VIEWS_FOR_ALL_KERNELS _VIEWS_FOR_REGIONS _FOLDS",
        f"{AUTO}.treatments": "_OUTPUTS_IN_A_WINDOW",
    },
}
