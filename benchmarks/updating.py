"""Updates from ten laboratory values over the corpus, and the time that an update takes."""

import warnings

from sigmaspec import Dataset, add_instrument, fit_model, update_model
from sigmaspec_plugins import MLPCR, AutoRegressor
from tests.support import corpus
from tests.transfer.instruments import DIFFERENCES, PROPERTIES, Instrument, Plant
from tests.updating.studies import ten_values

from ._harness import DATA, Row, best_time

NEEDS_DATA = True


def run():
    warnings.filterwarnings("ignore", "kept out")
    yield from speed()
    for name in corpus.NAMES:
        split = corpus.load(DATA, name)
        ratio, *shares = ten_values(fit_model(AutoRegressor(), split.calibration), split, 5)
        most = 0.78 if name == "cassava" else 1.02
        figure = "{:.3f}; covered {:.0%} to {:.0%}; flagged {:.0%} to {:.0%}".format(ratio, *shares)
        met = ratio <= most and (name != "cassava" or shares[1] >= 0.88)
        yield Row(f"{name}: RMSEP after ten values, over that before", figure, str(most), met)


def speed():
    for estimator in (MLPCR(6), AutoRegressor()):
        yield _against_a_fresh_fit(estimator)


def _against_a_fresh_fit(estimator):
    plant = Plant()
    model = plant.calibrate(estimator, 500)
    others = [Instrument(**DIFFERENCES[name]) for name in ("gain", "all four")]
    standards, amounts = [plant.standards(model, other) for other in others], plant.samples(25)
    new, fleets = Dataset(plant.measure(amounts), amounts[:, :PROPERTIES], model.properties), []

    def afresh():
        fleet = fit_model(estimator, model.calibration.data, "first")
        for place, pair in enumerate(standards):
            fleet = add_instrument(fleet, f"other{place}", *pair)
        fleets.append(fleet)

    fresh, ours = (
        best_time(afresh, 1),
        best_time(lambda: fleets.append(update_model(fleets[0], new)), 1),
    )
    assert fleets[-1].lineage[0].actions["other0"][0] == "carried over", (
        "only a refit is a fair test"
    )
    label = f"Simulated, 500 samples and three instruments, {type(estimator).__name__}: update"
    figure = f"{ours / fresh:.2f}x ({ours:.1f} s)"
    return Row(f"{label} against a fresh fit and transfers", figure, "1x", ours <= fresh)
