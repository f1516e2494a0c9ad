"""How near a transferred instrument comes to the truth, and whether it knows."""

from dataclasses import replace

import numpy as np
import pytest

from sigmaspec import add_instrument, fit_model, select_standards
from sigmaspec.testing import check_verdicts
from sigmaspec_plugins import MLPCR, SNV
from tests.support import corn, corpus
from tests.transfer.instruments import AXIS, DIFFERENCES, Instrument, Plant, error
from tests.transfer.studies import (
    CORN_PAIRS,
    CornPair,
    corn_with_auto,
    coverage,
    flagged,
    share_as_expected,
    simulated_alarms,
    simulated_errors,
    sugarcane_with_auto,
)

pytestmark = pytest.mark.study


@pytest.fixture(scope="module")
def fleets(data):
    pairs = {names: CornPair.load(data, *names) for names in CORN_PAIRS}
    return {names: (pair, pair.transferred()) for names, pair in pairs.items()}


def test_auto_comes_near_a_recalibration_over_corns_six_pairs(fleets):
    assert np.mean([pair.score(fleet) for pair, fleet in fleets.values()]) <= 0.45


@pytest.mark.parametrize("method", ["auto", "error-covariance"])
def test_m5_serves_mp5_with_or_without_a_block_of_channels(fleets, method):
    pair, fleet = fleets["m5", "mp5"]
    fleet = fleet if method == "auto" else pair.transferred(method)
    assert pair.score(fleet) <= 0.52
    assert max(pair.score(fleet, X) for X in corn.with_gaps(pair.test)) <= 1.15 * pair.score(fleet)


@pytest.mark.parametrize("names", CORN_PAIRS, ids="-".join)
def test_limits_and_intervals_hold_on_corn(fleets, names):
    pair, fleet = fleets[names]
    result = fleet.evaluate(pair.test, instrument="second")
    assert flagged(result) <= 0.15
    assert coverage(result, pair.second.references[corn.TEST]) >= 0.85


def test_auto_calibrations_transfer_with_honest_error_bars(data):
    pairs, makes = list(corn_with_auto(data)), list(sugarcane_with_auto(data))
    # This guards what has been reached. The benchmark holds it to the target, 0.40.
    assert np.mean([outcome.score for outcome in pairs]) <= 0.42
    assert corpus.geometric_mean(outcome.score for outcome in makes) <= 0.55
    assert min(outcome.covered for outcome in pairs + makes) >= 0.85
    assert max(outcome.flagged for outcome in pairs + makes) <= 0.15
    # In file order, mp6's error bars describe a stretch of rows that the model hasn't seen, but the
    # test samples lie inside the calibration's stretches. Shuffled, both are about the same thing.
    assert share_as_expected([*corn_with_auto(data, shuffled=True), *makes]) >= 0.8


def test_corn_transfers_from_routine_spectra_alone(data):
    outcomes = list(corn_with_auto(data, unpaired=True))
    assert np.mean([outcome.score for outcome in outcomes]) <= 0.6
    assert min(outcome.covered for outcome in outcomes) >= 0.85


@pytest.mark.filterwarnings("ignore:standards that disagree")
@pytest.mark.parametrize(("method", "shift"), [("auto", 0), ("auto", 5000), ("unpaired", 0)])
def test_no_mishap_is_ok_and_wrong_on_another_make_of_instrument(data, method, shift):
    first, second = (corpus.load(data, "sugarcane", name) for name in (None, "nano"))
    model = fit_model(MLPCR(8), first.calibration, preprocessing=[SNV()])
    rows = select_standards(model.template().values, 40 if method == "unpaired" else 10)
    spectra = second.calibration.spectra.take(rows)
    fleet = add_instrument(model, "b", None, replace(spectra, axis=spectra.axis + shift), method)
    check_verdicts(fleet, second.test.spectra.values, second.test.references, "b")


def test_an_instrument_passed_off_as_another_is_flagged(fleets, data):
    pair, fleet = fleets["m5", "mp5"]
    assert flagged(fleet.evaluate(pair.second.spectra.values)) == 1
    assert flagged(fleet.evaluate(corn.load(data, "m5").spectra.values, instrument="second")) == 1


@pytest.mark.parametrize(
    ("difference", "standards"),
    [("gain", 10), ("wavelength", 5), ("stray light", 5)],
)
def test_auto_is_within_a_tenth_of_the_best_single_method(difference, standards):
    errors = simulated_errors(DIFFERENCES[difference], standards)
    assert errors.pop("auto") <= 1.1 * min(errors.values())


def test_limits_and_intervals_hold_in_simulation():
    optics = {"gain": 0.05, "shift": 2, "offset": 0.02, "drift": 1e-3}
    false_alarms, caught, covered = simulated_alarms(optics, range(24), "response")
    assert 0.005 <= false_alarms <= 0.02
    assert caught > 0.95
    assert 0.92 <= covered <= 0.98


def test_stray_light_is_straightened_out_and_imputed_back_in(fleet):
    linear, curved = fleet("sst", stray=0.02), fleet(stray=0.02)
    assert "nonlinearity" in curved.summary
    errors = [error(f.evaluate().values, f.amounts) for f in (linear, curved)]
    assert errors[1] < errors[0] / 3
    gaps = np.arange(101) % 5 == 0
    result = curved.evaluate(np.where(gaps, np.nan, curved.X))
    np.testing.assert_array_equal(result.imputed[:, ~gaps], curved.X[:, ~gaps])
    assert np.mean((np.abs(result.imputed - curved.X) < 2 * result.imputed_sd)[:, gaps]) > 0.85


def test_a_gain_that_differs_from_pixel_to_pixel_is_not_taken_for_a_nonlinearity(rng):
    plant, gain = Plant(3, constituents=3), rng.normal(1, 0.05, len(AXIS))
    model, amounts = plant.calibrate(), plant.samples(200)
    primary, secondary = plant.standards(model, Instrument())
    fleet = add_instrument(model, "b", primary, replace(secondary, values=secondary.values * gain))
    X = plant.measure(amounts).values
    own = error(model.predict(X), amounts)
    assert error(fleet.predict(X * gain, instrument="b"), amounts) < 1.5 * own


def test_a_poor_transfer_says_so_in_its_error_bars(fleet):
    f = fleet("offset")
    result = f.evaluate()
    assert error(result.values, f.amounts) > 10 * f.own_error
    assert coverage(result, f.amounts) > 0.85
    expected = np.sqrt(np.mean(f.model.profiles["second"].expected_error ** 2))
    assert expected == pytest.approx(error(result.values, f.amounts), rel=0.6)
