import copy
from dataclasses import replace

import pytest

from sigmaspec import Dataset, add_instrument
from tests.transfer.instruments import SMALL, Instrument, Plant

FIRST = Instrument(axis=SMALL)
SECOND = Instrument(gain=0.05, shift=1.5, offset=0.02, axis=SMALL)


class Works:
    """A simulated plant with a calibrated instrument, and a laboratory."""

    def __init__(self, seed=1, estimator=None, **options):
        self.plant = Plant(seed, constituents=3)
        self.model = self.plant.calibrate(estimator, 30, FIRST, **options)
        self.count = 0

    def with_second(self, method="auto"):
        standards = self.plant.standards(self.model, SECOND, 8)
        return add_instrument(self.model, "second", *standards, method)

    def sample(self, count, instrument=FIRST, bias=0.0, noise=0.0, **changes):
        """Return new samples; the laboratory's values have that bias and noise."""
        amounts = self.plant.samples(count)
        spectra = self.plant.measure(amounts, replace(instrument, **changes))
        names = [f"n{self.count + row}" for row in range(count)]
        self.count += count
        values = amounts + bias + noise * self.plant.rng.normal(size=amounts.shape)
        return Dataset(replace(spectra, samples=names), values, ["a", "b", "c"])


@pytest.fixture(scope="session")
def calibrated_works():
    return Works()


@pytest.fixture
def works(calibrated_works):
    return copy.deepcopy(calibrated_works)
