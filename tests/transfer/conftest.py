from types import SimpleNamespace

import pytest

from sigmaspec import add_instrument
from tests.transfer.instruments import SMALL, Instrument, Plant, error


@pytest.fixture
def fleet():
    """Return a function that calibrates a small simulated instrument, and transfers to another."""

    def build(method="auto", estimator=None, count=8, edit=None, calibration=None, **optics):
        plant, first = Plant(1, constituents=3), Instrument(axis=SMALL)
        second = Instrument(**{"gain": 0.05, "shift": 1.5, "offset": 0.02, "axis": SMALL} | optics)
        model = plant.calibrate(estimator, 30, first, **calibration or {})
        standards = plant.standards(model, second, count)
        standards = edit(*standards) if edit else standards
        model = add_instrument(model, "second", *standards, method)
        amounts = plant.samples(300)
        X = plant.measure(amounts, second).values
        return SimpleNamespace(
            model=model,
            standards=standards,
            amounts=amounts,
            X=X,
            own_error=error(model.evaluate(plant.measure(amounts, first).values).values, amounts),
            evaluate=lambda X=X, sd=None: model.evaluate(X, sd, "second"),
            summary=model.profiles["second"].transfer.summary(),
        )

    return build
