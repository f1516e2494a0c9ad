"""How ``auto`` is scored on real data, for the tests and the benchmarks alike."""

from typing import NamedTuple

import numpy as np

from sigmaspec import Dataset, fit_model, read_references, read_spectra
from sigmaspec_plugins import MLPCR, AutoRegressor, SelectRange
from tests.support import corn


class Score(NamedTuple):
    """``gap_cost`` is the RMSEP with a tenth of the channels missing, over that with none."""

    rmsep: np.ndarray
    ratio: float
    coverage: float
    flagged: float
    gap_cost: float


def score(split):
    model = fit_model(AutoRegressor(), split.calibration, error_model=split.error_model)
    X = split.test.spectra.values
    result, mean = model.evaluate(X), np.nanmean(split.calibration.references, axis=0)
    assert not result.rejected
    # A spectrum that is rejected for its gap scores as if it had been given the calibration's mean.
    gapped = [model.evaluate(x).values for x in corn.with_gaps(X, X.shape[1] // 10)]
    with_gaps = np.mean([split.ratio(np.where(np.isnan(each), mean, each)) for each in gapped])
    ratio, flagged = split.ratio(result.values), 1 - result.status.count("ok") / len(X)
    coverage = split.coverage(result.values, result.sd)
    return Score(split.rmsep(result.values), ratio, coverage, flagged, with_gaps / ratio)


def load_metal_ions(data):
    folder = data / "metal-ions"
    spectra = read_spectra(folder / "spectra.csv", folder / "sd.csv")
    table = read_references(folder / "references.csv")
    return Dataset(spectra, table.values[:, -3:], table.properties[-3:], groups=np.arange(130) // 5)


def metal_ions(data):
    """Return auto's RMSEP over that of MLPCR at rank 3 or 5, whichever is less, for each ion.

    Every fourth mixture is tested, with its standard deviations.
    """
    whole = load_metal_ions(data)
    mixture = whole.groups
    train, test = (whole.take(np.flatnonzero(rows)) for rows in (mixture % 4 < 3, mixture % 4 == 3))

    def rmsep(method):
        values = fit_model(method, train).evaluate(test.spectra.values, test.spectra.sd).values
        return np.sqrt(np.mean((values - test.references) ** 2, axis=0))

    return rmsep(AutoRegressor()) / np.minimum(rmsep(MLPCR(3)), rmsep(MLPCR(5)))


def fermentation(data):
    """Return the RMSEP of glucose over a run, from the 21 made-up solutions, at 950 to 1550 /cm."""
    folder = data / "fermentation-mir"
    solutions, run = (
        read_spectra(folder / n) for n in ("train_spectra.csv", "online_spectra.csv.gz")
    )
    glucose = read_references(folder / "train_references.csv").values
    hplc = np.genfromtxt(folder / "online_hplc.csv", delimiter=",", names=True)
    model = fit_model(
        AutoRegressor(),
        Dataset(solutions, glucose, ["glucose"]),
        preprocessing=[SelectRange(950, 1550)],
    )
    # Scans are 1.25 minutes apart. The first is a background, and the last two follow a jump.
    scans = np.rint(hplc["time_h"] * 48).astype(int).clip(1, 1626)
    errors = model.evaluate(run.values[scans]).values[:, 0] - hplc["glucose"]
    return float(np.sqrt(np.mean(errors**2)))
