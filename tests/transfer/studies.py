"""The studies that the tests sample, and the benchmark runs in full."""

from dataclasses import dataclass
from functools import cache
from itertools import permutations

import numpy as np

from sigmaspec import Dataset, Model, Spectra, add_instrument, fit_model, select_standards
from sigmaspec_plugins import MLPCR, AutoRegressor
from tests.support import corn, corpus

from .instruments import AXIS, PROPERTIES, Instrument, Plant, error

SINGLE = ("offset", "ds", "pds", "sst", "mlpca", "error-covariance", "response")
CORN_PAIRS = list(permutations(("m5", "mp5", "mp6"), 2))


@cache
def _linear_corn_model(data, name):
    return fit_model(MLPCR(corn.RANK), corn.load(data, name).take(corn.TRAIN), name)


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
        model = _linear_corn_model(data, first)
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


@dataclass(frozen=True)
class Outcome:
    """How an instrument did on test samples. ``ratios`` are expected errors over true ones."""

    name: str
    score: float
    covered: float
    flagged: float
    ratios: np.ndarray

    @classmethod
    def of(cls, name, fleet, test, spread):
        result = fleet.evaluate(test.spectra.values, instrument="second")
        errors = result.values - test.references
        true = np.sqrt(np.nanmean(errors**2, axis=0))
        covered = np.mean((np.abs(errors) < 1.96 * result.sd)[np.isfinite(test.references)])
        score, expected = (
            np.sqrt(np.mean((true / spread) ** 2)),
            fleet.profiles["second"].expected_error,
        )
        return cls(name, score, covered, flagged(result), expected / true)


@cache
def _corn_model(data, name, rows):
    return fit_model(AutoRegressor(), corn.load(data, name).take(np.array(rows)))


def corn_with_auto(data, unpaired=False, shuffled=False):
    """Yield the outcome of each pair, from ten standards or from 30 routine spectra."""
    train = np.random.default_rng(0).permutation(corn.TRAIN) if shuffled else corn.TRAIN
    for first, second in CORN_PAIRS:
        model = _corn_model(data, first, tuple(train[:: 1 + unpaired]))
        other = corn.load(data, second)
        rows = slice(1, None, 2) if unpaired else select_standards(model.template().values, 10)
        spectra, method = other.spectra.take(train[rows]), "unpaired" if unpaired else "auto"
        fleet = add_instrument(model, "second", None, spectra, method)
        spread = other.references[corn.TRAIN].std(axis=0)
        yield Outcome.of(f"{first} to {second}", fleet, other.take(corn.TEST), spread)


def sugarcane_with_auto(data):
    """Yield the outcome of each other make of instrument, from ten standards."""
    known = corpus.load(data, "sugarcane").calibration
    model, rows = fit_model(AutoRegressor(), known), select_standards(known.spectra.values, 10)
    for name in ("nano", "tellspec", "micronir2200"):
        other = corpus.load(data, "sugarcane", name)
        fleet = add_instrument(model, "second", None, other.calibration.spectra.take(rows))
        yield Outcome.of(name, fleet, other.test, np.nanstd(known.references, axis=0))


def share_as_expected(outcomes):
    """The share of properties whose expected error is within a factor of 1.5 of the true one."""
    return np.mean(np.abs(np.log([outcome.ratios for outcome in outcomes])) <= np.log(1.5))
