"""``update_model``, on simulated instruments."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from sklearn.linear_model import Ridge

from sigmaspec import (
    Dataset,
    SigmaspecError,
    add_instrument,
    fit_model,
    load_model,
    save_model,
    update_model,
)
from sigmaspec_plugins import PLS, SavitzkyGolay
from tests.transfer.instruments import SMALL, error
from tests.transfer.studies import coverage, flagged
from tests.updating.conftest import FIRST, SECOND, Works

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def judged(model, data, instrument=None):
    """Return the error, the coverage and the flagged share."""
    result = model.evaluate(data.spectra.values, instrument=instrument)
    return error(result.values, data.references), coverage(result, data.references), flagged(result)


def both(first, second):
    spectra = replace(
        first.spectra,
        values=np.r_[first.spectra.values, second.spectra.values],
        samples=first.spectra.samples + second.spectra.samples,
    )
    return Dataset(spectra, np.r_[first.references, second.references], first.properties)


@pytest.mark.parametrize(
    "options",
    [{}, {"estimator": PLS(3), "preprocessing": [SavitzkyGolay(7)]}, {"estimator": Ridge(1e-6)}],
    ids=["mlpcr", "pls after a step", "scikit-learn"],
)
def test_a_new_lamp_is_learnt_with_its_error_bars_and_limits(options):
    works = Works(**options)
    own, later = judged(works.model, works.sample(300))[0], works.sample(300, offset=0.02)
    updated = update_model(works.model, works.sample(10, offset=0.02))
    before, after = judged(works.model, later), judged(updated, later)
    assert before[0] > 10 * own
    assert before[2] == 1
    assert after[0] < 1.5 * own
    assert after[1] > 0.88
    assert after[2] < 0.05
    (revision,) = updated.lineage
    for expected, true in ((revision.before, before[0]), (revision.after, after[0])):
        assert np.sqrt(np.mean(expected["first"] ** 2)) == pytest.approx(true, rel=0.5)


def test_what_was_learnt_lets_nothing_else_through(works):
    updated = update_model(works.model, works.sample(10, offset=0.02))
    X = works.sample(30, offset=0.02).spectra.values
    band = 0.005 * np.exp(-(((SMALL - 1400) / 15) ** 2))
    assert flagged(updated.evaluate(X + band)) > 0.9
    for wrong in (X[:, ::-1], 2 * X, 0 * X, works.sample(30, offset=0.04).spectra.values):
        assert flagged(updated.evaluate(wrong)) == 1


def test_the_new_lamps_bias_is_not_taken_off_the_old_lamps_spectra(works):
    updated, test = update_model(works.model, works.sample(10, offset=0.02)), works.sample(100)
    assert judged(updated, test)[0] == pytest.approx(judged(works.model, test)[0], rel=0.2)


def test_another_instruments_spectra_are_not_learnt_by_default(works):
    fleet, new = works.with_second("response"), works.sample(6, SECOND, offset=0.025)
    with pytest.raises(SigmaspecError, match="more like second's than first's"):
        update_model(fleet, new)
    with pytest.warns(UserWarning) as caught:
        update_model(fleet, new, "first")
    assert "check the instrument's name" in str(caught[0].message)


def test_gaps_and_spikes_are_filled_as_the_new_lamp_would_read(works):
    updated, later = (
        update_model(works.model, works.sample(10, offset=0.02)),
        works.sample(50, offset=0.02),
    )
    X = later.spectra.values.copy()
    X[:, 70:90], X[:, 20] = np.nan, 5
    result = updated.evaluate(X)
    assert error(result.values, later.references) < 2 * judged(updated, later)[0]
    assert flagged(result) < 0.1
    assert np.abs(result.imputed - later.spectra.values).max() < 0.004


def test_a_gain_is_corrected_as_a_slope(works):
    def stronger(data):
        return replace(data, spectra=replace(data.spectra, values=1.1 * data.spectra.values))

    updated = update_model(works.model, stronger(works.sample(10)))
    own = judged(works.model, works.sample(300))[0]
    assert judged(updated, stronger(works.sample(300)))[0] < 1.5 * own


def test_recent_values_count_most(works):
    updated = update_model(
        works.model, both(works.sample(20, bias=-0.01), works.sample(5, bias=0.01))
    )
    assert judged(updated, works.sample(200, bias=0.01))[0] < 3e-4


@pytest.mark.parametrize("noise", [1, 3, 10])
def test_three_noisy_values_leave_a_good_model_as_good(works, noise):
    test = works.sample(200)
    own = judged(works.model, test)[0]
    with warnings.catch_warnings(action="ignore"):
        models = [update_model(works.model, works.sample(3, noise=noise * own)) for _ in range(8)]
    errors, _, flags = np.transpose([judged(model, test) for model in models])
    assert errors.mean() < 1.02 * own
    assert flags.max() < 0.05


def test_three_values_that_agree_are_never_passed_over_in_silence(works):
    own = judged(works.model, works.sample(200))[0]
    updated = update_model(works.model, works.sample(3, bias=4 * own))
    assert all(
        "possible bias" in a or "corrected" in a for a in updated.lineage[0].actions["first"]
    )
    assert judged(updated, works.sample(200, bias=4 * own))[1] > 0.9


def test_the_models_own_samples_are_named_but_routine_spectra_may_get_values(works):
    with pytest.warns(UserWarning, match=r"kept out s0 \(the model was fitted to it"):
        update_model(works.model, both(works.model.calibration.data.take([0]), works.sample(3)))
    routine = works.sample(30, SECOND)
    fleet = add_instrument(works.model, "b", None, routine.spectra, "unpaired")
    assert len(update_model(fleet, routine.take(range(10)), "b").lineage[0].samples["b"]) == 10


def test_a_standard_that_was_left_out_stays_out_and_out_of_the_figures(works):
    primary, secondary = works.plant.standards(works.model, SECOND)
    secondary.values[4] = works.sample(1, SECOND).spectra.values
    with pytest.warns(UserWarning, match=f"the rest: {secondary.samples[4]};"):
        fleet = add_instrument(works.model, "b", primary, secondary)
    updated = update_model(fleet, works.sample(20))
    assert updated.lineage[0].actions["b"][0] == "carried over"
    for profile in (fleet.profiles["b"], updated.profiles["b"]):
        assert profile.transfer.summary()["left out of the fit"] == secondary.samples[4]
        assert profile.transfer_error.max() < 1e-3


def test_values_that_come_one_at_a_time_add_up(works):
    model = works.model
    for _ in range(6):
        model = update_model(model, works.sample(1, bias=0.01))
    assert judged(model, works.sample(200, bias=0.01))[0] < 3e-4
    assert "too few values" in model.lineage[0].actions["first"][0]


@pytest.mark.parametrize("bias", [0, 0.01])
def test_a_wrong_value_is_named_and_kept_out(works, bias):
    new, test = works.sample(10, bias=bias), works.sample(200, bias=bias)
    new.references[6, 1] += 0.003
    with pytest.warns(UserWarning, match=r"kept out n6 \(b is"):
        updated = update_model(works.model, new)
    assert len(updated.lineage[0].left_out) == 1
    assert judged(updated, test)[0] < 2.5e-4
    assert new.references[6, 1] not in updated.calibration.data.references


def test_a_blank_or_empty_spectrum_is_named_and_kept_out(works):
    new = works.sample(10)
    new.spectra.values[2], new.spectra.values[5] = 1e-4 * np.cos(SMALL), np.nan
    with pytest.warns(UserWarning, match="kept out"):
        updated = update_model(works.model, new)
    assert [reason.split()[0] for reason in updated.lineage[0].left_out] == ["n2", "n5"]
    assert flagged(updated.evaluate(new.spectra.values[[2]])) == 1


def test_a_steady_product_does_not_flatten_the_calibration(works):
    spectra = works.plant.measure(np.ones((40, 3)), FIRST)
    updated = update_model(works.model, Dataset(spectra, np.full((40, 3), 1.001), ["a", "b", "c"]))
    assert judged(updated, works.sample(200, bias=0.001))[0] < 3e-4


@pytest.mark.parametrize("method", ["auto", "pds"])
def test_a_refit_carries_every_instrument_over(works, method):
    fleet, test = works.with_second(method), works.sample(200, SECOND)
    updated = update_model(fleet, works.sample(20))
    assert len(updated.template().values) == 50
    assert updated.lineage[0].actions["second"] == ["carried over"] * 3
    assert judged(updated, test, "second")[0] < 1.2 * judged(fleet, test, "second")[0]


def test_one_instruments_values_change_no_other(works):
    fleet, X = works.with_second(), works.sample(20).spectra.values
    updated = update_model(fleet, works.sample(10, SECOND, offset=0.04), "second")
    np.testing.assert_array_equal(updated.predict(X), fleet.predict(X))
    errors, covered, flags = judged(updated, works.sample(200, SECOND, offset=0.04), "second")
    assert errors < 2 * judged(fleet, works.sample(200, SECOND), "second")[0]
    assert covered > 0.88
    assert flags < 0.05


def test_an_instrument_without_standards_improves_as_values_arrive(works):
    fleet = add_instrument(works.model, "b", None, works.sample(30, SECOND).spectra, "unpaired")
    updated, test = update_model(fleet, works.sample(12, SECOND), "b"), works.sample(200, SECOND)
    before, after = judged(fleet, test, "b"), judged(updated, test, "b")
    assert after[0] < before[0] / 10
    assert after[1] > 0.88
    assert all(updated.profiles["b"].expected_error < fleet.profiles["b"].expected_error / 3)


def test_an_instrument_added_later_agrees_with_the_corrected_primary(works):
    updated = update_model(works.model, works.sample(4, offset=0.02))
    amounts = works.plant.samples(8)
    standards = [works.plant.measure(amounts, i) for i in (replace(FIRST, offset=0.02), SECOND)]
    anew = add_instrument(updated, "second", *standards, "offset")
    original = add_instrument(
        updated, "second", *works.plant.standards(works.model, SECOND), "offset"
    )
    test = works.sample(200, SECOND)
    for fleet in (anew, original):
        assert (
            np.abs(
                np.mean(fleet.predict(test.spectra.values, None, "second") - test.references, 0)
            ).max()
            < 0.01
        )
        assert len(fleet.lineage) == 1


def test_a_spectrum_with_two_laboratory_values_keeps_both_when_its_file_comes_again(works):
    log = works.sample(6).take([0, 0, 1, 2, 3, 4, 5])
    log.references[1] += 1e-4
    updated = update_model(works.model, log.take(range(5)))
    with pytest.raises(SigmaspecError, match="has had every one"):
        update_model(updated, log.take(range(5)))
    kept = update_model(updated, log).corrections["first"].samples
    np.testing.assert_array_equal(kept.references, log.references)


def test_samples_count_once_and_a_corrected_value_replaces_the_old(works):
    new = works.sample(10, bias=0.01)
    updated = update_model(works.model, new)
    for again in (new, works.model.calibration.data):
        with pytest.raises(SigmaspecError, match="has had every one"):
            update_model(updated, again)
    amended = update_model(updated, replace(new, references=new.references - 0.01))
    assert len(amended.corrections["first"].samples.references) == 10
    assert judged(amended, works.sample(200))[0] < 2.5e-4


def test_the_file_keeps_the_corrections_and_the_lineage(works, tmp_path):
    save_model(fleet := works.with_second(), tmp_path / "0.model")
    new = {"first": works.sample(6, offset=0.01), "second": works.sample(6, SECOND, offset=0.03)}
    save_model(updated := update_model(fleet, new), tmp_path / "1.model")
    loaded = load_model(tmp_path / "1.model")
    for name, data in new.items():
        one, two = (m.evaluate(data.spectra.values, None, name) for m in (updated, loaded))
        np.testing.assert_allclose([two.values, two.sd], [one.values, one.sd])
        assert one.status == two.status
    lineage = update_model(loaded, works.sample(3, offset=0.01)).lineage
    assert [revision.parent for revision in lineage] == [fleet.hash, loaded.hash]
    assert lineage[0].samples == {name: data.spectra.samples for name, data in new.items()}
    assert not fleet.lineage


@pytest.mark.parametrize(
    ("change", "instrument", "message"),
    [
        ({"references": None}, None, "needs laboratory values"),
        ({"properties": ["x", "y", "z"]}, None, "which the model doesn't give"),
        ({"references": np.full((5, 3), np.nan)}, None, "has a laboratory value"),
        ({"references": np.ones((4, 3))}, None, "4 rows of references for 5"),
        ({}, "third", "doesn't know instrument 'third'"),
    ],
)
def test_a_wrong_call_raises(works, change, instrument, message):
    with pytest.raises(SigmaspecError, match=message):
        update_model(works.model, replace(works.sample(5), **change), instrument)


def test_properties_are_found_by_name_and_may_be_absent(works):
    new = works.sample(8, bias=0.01)
    updated = update_model(works.model, Dataset(new.spectra, new.references[:, [2, 0]], ["C", "a"]))
    test = works.sample(100)
    bias = np.mean(updated.predict(test.spectra.values) - test.references, axis=0)
    np.testing.assert_allclose(bias, [0.01, 0, 0.01], atol=3e-4)


def test_correcting_an_old_value_does_not_make_its_batch_the_latest(works):
    old = works.sample(4, bias=-0.01)
    with warnings.catch_warnings(action="ignore"):
        updated = update_model(works.model, both(old, works.sample(4, bias=0.01)))
    old.references[1, 0] += 1e-4
    assert judged(update_model(updated, old), works.sample(50, bias=0.01))[0] < 5e-4


def test_a_late_value_takes_its_place_in_time(works):
    history = works.sample(4)
    updated = update_model(update_model(works.model, history.take([0, 2])), history)
    assert updated.corrections["first"].samples.spectra.samples == history.spectra.samples


def test_check_samples_that_are_measured_again_teach_the_new_lamp(works):
    checks = works.sample(4)
    again = works.plant.measure(checks.references, replace(FIRST, offset=0.02))
    again = replace(checks, spectra=replace(again, samples=checks.spectra.samples))
    updated = update_model(update_model(works.model, checks), again)
    assert judged(updated, works.sample(50, offset=0.02))[0] < 5e-4
    assert len(updated.corrections["first"].samples.references) == 4


def test_a_property_that_has_no_values_from_a_new_lamp_gets_wide_error_bars_there(works):
    new, later, usual = (
        works.sample(10, offset=0.02),
        works.sample(50, offset=0.02),
        works.sample(9),
    )
    updated = update_model(works.model, Dataset(new.spectra, new.references[:, :1], ["a"]))
    assert judged(updated, later)[1] > 0.9
    before, after = (m.evaluate(usual.spectra.values).sd for m in (works.model, updated))
    np.testing.assert_allclose(after, before)


def test_a_worthless_reading_costs_a_new_lamps_spectrum_nothing():
    works = Works(estimator=PLS(3))
    updated = update_model(works.model, works.sample(4, offset=0.02))
    sd = works.model.calibration.estimator.typical_sd_
    sd[5] *= 1e4
    assert not updated.evaluate(works.sample(2, offset=0.02).spectra.values, sd).rejected


def test_the_primarys_bias_is_no_part_of_a_later_transfers_error(works):
    updated = update_model(works.model, works.sample(4, bias=0.01))
    for first in (works.sample(6).spectra, works.model.template().take(range(6))):
        second = replace(first, values=first.values + 0.05)
        fleet = add_instrument(updated, "b", first, second, "offset")
        assert fleet.profiles["b"].transfer_error.max() < 2e-4


def test_properties_that_differ_only_in_case_keep_their_own_values(works):
    names, new = ["Co", "CO", "c"], works.sample(4, bias=[0.01, -0.01, 0])
    model = fit_model(PLS(3), replace(works.model.calibration.data, properties=names))
    updated = update_model(model, replace(new, properties=names))
    assert judged(updated, works.sample(50, bias=[0.01, -0.01, 0]))[0] < 5e-4


def test_a_sample_measured_again_replaces_its_old_spectrum_in_a_refit(works):
    checks = works.sample(10)
    again = replace(works.plant.measure(checks.references, FIRST), samples=checks.spectra.samples)
    updated = update_model(update_model(works.model, checks), replace(checks, spectra=again))
    expected = np.r_[works.model.template().values, again.values]
    np.testing.assert_array_equal(updated.template().values, expected)


def test_a_new_lamp_leaves_the_old_one_the_correction_that_came_from_the_primary(works):
    updated = update_model(works.model, works.sample(4, bias=0.01))
    amounts = works.plant.samples(8)
    standards = [works.plant.measure(amounts, each) for each in (FIRST, SECOND)]
    fleet = add_instrument(updated, "b", *standards, "offset")
    later = update_model(fleet, works.sample(4, SECOND, bias=0.01, offset=0.2), "b")
    X = works.sample(9, SECOND).spectra.values
    np.testing.assert_allclose(later.predict(X, None, "b"), fleet.predict(X, None, "b"))
