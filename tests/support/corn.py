"""The corn protocol: every fourth sample tests, and the other 60 calibrate 15 components."""

import numpy as np

from sigmaspec import Dataset, read_references, read_spectra

TEST = np.arange(3, 80, 4)
TRAIN = np.setdiff1d(np.arange(80), TEST)
RANK = 15


def load(data, instrument):
    """Return all 80 samples of one instrument, with their references."""
    table = read_references(data / "corn" / "references.csv")
    spectra = read_spectra(data / "corn" / f"{instrument}.csv")
    assert table.samples == spectra.samples
    return Dataset(spectra, table.values, table.properties)


def score(predictions, corn):
    """The RMS test error, in units of each property's spread in the calibration set."""
    spread = corn.references[TRAIN].std(axis=0)
    return float(np.sqrt(np.mean(((predictions - corn.references[TEST]) / spread) ** 2)))


def with_gaps(X, width=70):
    """Yield copies of the spectra with a block of channels missing, at seven positions."""
    for start in np.linspace(0, X.shape[1] - width, 7).astype(int):
        gapped = X.copy()
        gapped[:, start : start + width] = np.nan
        yield gapped
