"""The studies that the tests sample, and the benchmark runs in full."""

from dataclasses import dataclass
from itertools import permutations

import numpy as np

from sigmaspec import Dataset, Model, Spectra, add_instrument, fit_model, select_standards
from sigmaspec_plugins import MLPCR
from tests.support import corn

from .instruments import AXIS, PROPERTIES, Instrument, Plant, error

SINGLE = ("offset", "ds", "pds", "sst", "mlpca", "error-covariance", "response")
CORN_PAIRS = list(permutations(("m5", "mp5", "mp6"), 2))


@dataclass(frozen=True)
class CornPair:
    """A calibration on one instrument, and its ten standards on both."""

    model: Model
    primary: Spectra
    secondary: Spectra
    second: Dataset

    @classmethod
    def load(cls, data, first, second):
        one, two = corn.load(data, first), corn.load(data, second)
        model = fit_model(MLPCR(corn.RANK), one.take(corn.TRAIN), first)
        rows = corn.TRAIN[select_standards(model.template().values, 10)]
        return cls(model, one.spectra.take(rows), two.spectra.take(rows), two)

    @property
    def test(self):
        return self.second.spectra.values[corn.TEST]

    def transferred(self, method="auto"):
        return add_instrument(self.model, "second", self.primary, self.secondary, method)

    def score(self, fleet, X=None):
        values = fleet.predict(self.test if X is None else X, instrument="second")
        return corn.score(values, self.second)


def flagged(result):
    return float(np.mean(np.array(result.status) != "ok"))


def coverage(result, truth):
    """The share of 95% intervals that hold the truth."""
    return float(np.mean(np.abs(result.values - truth[:, : result.sd.shape[1]]) < 1.96 * result.sd))


def simulated_errors(difference, standards, seed=0):
    """Return the error of each transfer on fresh simulated samples, ``auto`` included."""
    plant, second = Plant(seed), Instrument(**difference)
    model = plant.calibrate()
    pairs, amounts = plant.standards(model, second, standards), plant.samples(500)
    X = plant.measure(amounts, second).values
    fleets = {name: add_instrument(model, "second", *pairs, name) for name in ("auto", *SINGLE)}
    return {
        name: error(f.evaluate(X, None, "second").values, amounts) for name, f in fleets.items()
    }


def simulated_alarms(difference, seeds, method="auto"):
    """Return the mean shares of false alarms, of interferents caught, and of truths covered.

    The interferent is a band whose peak is 5 times the noise. No limit can see one that is a mix
    of the constituents, so of eleven positions it takes the one with the median overlap.
    """
    second, shares = Instrument(**difference), []
    bands = np.exp(-0.5 * ((AXIS - np.linspace(1150, 1650, 11)[:, None]) / 15) ** 2)
    for seed in seeds:
        plant = Plant(seed, constituents=PROPERTIES + seed % 4)
        model = plant.calibrate()
        fleet = add_instrument(model, "second", *plant.standards(model, second), method)
        pure = plant.measure(np.eye(len(plant.centres)), Instrument(noise=0)).values
        overlap = np.linalg.norm(bands @ np.linalg.pinv(pure) @ pure, axis=1)
        band, amounts = 5 * second.noise * bands[np.argsort(overlap)[5]], plant.samples(600)
        X = plant.measure(amounts, second).values
        clean, dirty = (fleet.evaluate(x, instrument="second") for x in (X, X[:40] + band))
        shares.append((flagged(clean), flagged(dirty), coverage(clean, amounts)))
    return np.mean(shares, axis=0)
