"""Simulated streams that strain the ``drift`` alarm, and the chart of a check sample."""

from functools import cache

import numpy as np

from sigmaspec import Measurement, fit_model
from sigmaspec_daemon._config import InstrumentConfig
from sigmaspec_daemon._evaluation import Evaluator
from sigmaspec_daemon._monitor.events import EventLog
from sigmaspec_daemon._monitor.products import ProductState
from sigmaspec_daemon._plant import Station
from sigmaspec_daemon._record import Record
from sigmaspec_plugins import MLPCR
from tests.daemon.drifts import SHAPES, alarms_at, bias, drifting
from tests.support import mixtures

# Three analytes, and twelve minor constituents of which the model has room for only five.
PURE = np.vstack([mixtures.bands(120), 0.03 * mixtures.bands(120, 12, width=0.05)])


class Quiet(EventLog):
    def add(self, *_):
        pass


def draw(rng, count, each=1, spread=1.0):
    """Return spectra and their analytes, with ``each`` scans of one sample after another."""
    Y = np.repeat(1 + spread * rng.uniform(-0.4, 0.4, (count // each, len(PURE))), each, axis=0)
    return rng.normal(Y @ PURE, 0.002), Y[:, :3]


@cache
def model():
    return fit_model(MLPCR(8), mixtures.dataset(*draw(np.random.default_rng(0), 80)), "nir")


def first_alarm(X):
    """Return how many spectra have come when ``drift`` rises, or None."""
    station = Station("nir", InstrumentConfig(model="-"), model(), "nir")
    records = [Record(Measurement("nir", "a", k, 0.0, x), station) for k, x in enumerate(X)]
    Evaluator(model())(records)
    state = ProductState(station, Quiet())
    for count, record in enumerate(records, 1):
        state.observe(record)
        if count % 10 == 0:
            state.follow_shapes()
            if state.awaits_fit:
                state.fit_shapes()
        if "drift" in state.alarms.active:
            return count
    return None


def drift():
    """Five drifts, of varied samples and of a steady stream; and streams with no drift."""
    rng, biases, false = np.random.default_rng(1), [], 0
    for each in (1, 500):
        for shape in SHAPES:
            X = draw(rng, 500, each)[0]
            drifted = drifting(model(), X, shape, per_sd=60)
            end = first_alarm(drifted) or len(X)
            biases.append(bias(model(), X[end - 10 : end], drifted[end - 10 : end]))
    for each in (1, 20, 100, 100, 100, 200):
        false += bool(first_alarm(draw(rng, 600, each)[0]))
    # The baseline's samples are alike, and the later ones vary.
    false += bool(first_alarm(np.vstack([draw(rng, 60, spread=0.1)[0], draw(rng, 400)[0]])))
    # Three blanks in a row.
    false += bool(first_alarm(draw(rng, 300)[0] * (np.arange(300) % 100 < 97)[:, None]))
    return {"median sd at the alarm": np.median(biases), "most": max(biases), "false of 8": false}


def check_chart():
    """Four properties whose readings scatter by a tenth of a prediction's sd, or by all of it."""
    rng, figures = np.random.default_rng(0), {}
    for scatter in (0.1, 1):
        steady, shifted = rng.normal(0, scatter, (8, 500, 4)), rng.normal(0, scatter, (200, 13, 4))
        shifted[:, 10:, 0] += 3
        found = [max(alarms_at(each), default=0) >= 10 for each in shifted]
        figures[f"false in 500 at {scatter}"] = np.mean([len(alarms_at(each)) for each in steady])
        figures[f"found at {scatter}"] = np.mean(found)
    return figures


PACKAGE = "sigmaspec_daemon._monitor"
STUDIES = {
    drift: {
        f"{PACKAGE}.drift": "_LEAST_REACH _WILD_MARGINS _LEAST_MARGIN_SD _LARGEST_STEP _STRONGEST",
        f"{PACKAGE}.drift_filters": "SIGMAS _FOLDS _COMPONENTS _LEADING _HARMLESS",
    },
    check_chart: {f"{PACKAGE}.checks": "_LIMIT _PRIOR_READINGS _LEAST_SCATTER _TARGET_ERROR"},
}
