"""Simulated instruments that strain the transfers."""

from dataclasses import replace
from functools import cache

import numpy as np

from sigmaspec import SigmaspecError, add_instrument
from sigmaspec_plugins import MLPCR
from tests.transfer.instruments import DIFFERENCES, PROPERTIES, SMALL, Instrument, Plant, error
from tests.transfer.studies import coverage, flagged

# An interferent of eight times the noise.
BAND = 4e-3 * np.exp(-0.5 * ((SMALL - 1400) / 15) ** 2)


@cache
def pair(seed, difference):
    """Return a model, its standards, and new samples. With an odd seed the baselines drift."""
    plant, drift = Plant(seed, 4), 2e-3 * (seed % 2)
    second = Instrument(axis=SMALL, drift=drift, **DIFFERENCES[difference])
    model = plant.calibrate(MLPCR(4 + 3 * (seed % 2)), 40, Instrument(axis=SMALL, drift=drift / 2))
    amounts = plant.samples(200)
    return model, plant.standards(model, second, 8), plant.measure(amounts, second), amounts


def figures(fleet, X, amounts):
    result = fleet.evaluate(X, instrument="second")
    caught = flagged(fleet.evaluate(X[:40] + BAND, instrument="second"))
    found = np.log(error(result.values, amounts)), coverage(result, amounts), flagged(result)
    return *found, caught


def means(found):
    log_error, covered, alarms, caught = np.mean(found, axis=0)
    shares = {"covered": covered, "false alarms": alarms, "interferents caught": caught}
    return {"RMSEP": np.exp(log_error)} | {name: round(share, 2) for name, share in shares.items()}


def standards():
    """Transfer by ``auto``. In the last case, one standard is another sample on the secondary."""
    found, cases = [], ["gain", "wavelength", "stray light", "all four", "resolution"]
    for seed, difference in enumerate(cases):
        model, (first, second), new, amounts = pair(seed, difference)
        if seed == len(cases) - 1:
            second = replace(second, values=np.r_[new.values[-1:], second.values[1:]])
        found.append(figures(add_instrument(model, "second", first, second), new.values, amounts))
    return means(found)


def unpaired():
    """Transfer by 30 routine spectra, of which one is a blank."""
    found, refused = [], 0
    for seed, difference in enumerate(2 * list(DIFFERENCES)):
        model, _, new, amounts = pair(seed, difference)
        routine = new.take(range(30))
        routine.values[0] = 0
        try:
            fleet = add_instrument(model, "second", None, routine, "unpaired")
        except SigmaspecError:
            refused += 1
        else:
            found.append(figures(fleet, new.values[30:], amounts[30:, :PROPERTIES]))
    return means(found) | {"refused": refused}


PACKAGE = "sigmaspec_plugins._transfer"
STUDIES = {
    standards: {
        f"{PACKAGE}.blend": "_MIN_WEIGHT",
        f"{PACKAGE}.covariance": "_DRIFT_SHARE",
        f"{PACKAGE}.limits": "_USUAL_DISPERSION",
        f"{PACKAGE}.linearity": "_MAX_SHARE",
        f"{PACKAGE}.outlying_standards": "_LIMIT",
        f"{PACKAGE}.response": "_GAIN_TERMS _FILTER_TERMS _ROUNDS",
        f"{PACKAGE}.solution": "_MOST_INDIRECT _MIN_SHARE",
    },
    unpaired: {f"{PACKAGE}.unpaired": "_ERROR_FACTOR _ASSUMED_ERROR _NOISY _FAR"},
}
