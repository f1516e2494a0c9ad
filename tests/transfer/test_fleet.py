"""What every transfer must cope with, on simulated instruments."""

from dataclasses import replace

import numpy as np
import pytest

from sigmaspec import (
    Dataset,
    Estimator,
    Evaluation,
    References,
    SigmaspecError,
    Transfer,
    add_instrument,
    fit_model,
    load_model,
    make_plugin,
    save_model,
    testing,
)
from sigmaspec._model.fleet import expected_error
from sigmaspec_plugins import CLS, MLLRR, MLPCR, PLS, SNV, SPA, SavitzkyGolay, SelectRange
from tests.transfer.instruments import SMALL, Instrument, Plant, error
from tests.transfer.studies import SINGLE, coverage, flagged

pytestmark = pytest.mark.filterwarnings("error")


def with_gap(X):
    return np.where(np.arange(X.shape[1]) * 10 // X.shape[1] == 4, np.nan, X)


class Ridge(Estimator):
    """A third party's method, with no subspace, no limits and no way with gaps."""

    def fit(self, X, y, sd=None):
        design = np.c_[X, np.ones(len(X))]
        self.slopes_ = np.linalg.solve(design.T @ design + 1e-3 * np.eye(102), design.T @ y)
        return self

    def evaluate(self, X, sd=None):
        values = np.c_[X, np.ones(len(X))] @ self.slopes_
        return Evaluation(values, np.full(values.shape, 0.002))


@pytest.mark.parametrize("name", ["auto", *SINGLE, "slope-bias", "unpaired"])
def test_each_transfer_keeps_the_contract(name):
    testing.check_transfer(make_plugin("transfers", name), MLPCR(3))


@pytest.mark.parametrize("name", ["auto", *SINGLE])
def test_gaps_in_standards_and_online_cost_little_on_another_axis(fleet, name):
    def holes(primary, secondary):
        one, two = primary.values.copy(), secondary.values.copy()
        one[2, 10:30] = two[0, 50:70] = two[:, 90] = np.nan
        two[3, ::7] = np.inf
        return replace(primary, values=one), replace(secondary, values=two)

    axis = np.arange(1720.0, 1090, -5)
    whole, f = fleet(name, axis=axis), fleet(name, edit=holes, axis=axis)
    X = with_gap(f.X)
    result, gaps = f.evaluate(X), np.isnan(X)
    assert error(result.values, f.amounts) < 2 * error(whole.evaluate().values, f.amounts)
    assert result.sd.mean() > f.evaluate().sd.mean()
    np.testing.assert_array_equal(result.imputed[~gaps], f.X[~gaps])
    assert 0.85 < np.mean((np.abs(result.imputed - f.X) < 2 * result.imputed_sd)[gaps]) < 0.995


@pytest.mark.parametrize(
    ("axis", "most"),
    [(SMALL[::-1], 1.5), (np.arange(1000.0, 1800, 2.5), 1.5), (np.arange(1250.0, 1900, 5), 3)],
    ids=["falling", "finer and wider", "partly beside"],
)
def test_auto_serves_another_axis(fleet, axis, most):
    f = fleet(axis=axis)
    assert error(f.evaluate().values, f.amounts) < most * f.own_error


def test_axes_with_nothing_in_common_need_a_transfer_that_can_do_without(fleet):
    def in_wavenumbers(primary, secondary):
        return primary, replace(secondary, axis=1e7 / secondary.axis)

    f = fleet(edit=in_wavenumbers)
    assert error(f.evaluate().values, f.amounts) < 2 * f.own_error
    with pytest.raises(SigmaspecError, match="only 0% of the calibration's axis"):
        add_instrument(f.model, "third", *f.standards, "pds")


@pytest.mark.parametrize("unit", [1e-7, 1e3])
def test_the_second_instrument_may_read_in_another_unit(fleet, unit):
    f = fleet(edit=lambda one, two: (one, replace(two, values=two.values * unit)))
    assert error(f.evaluate(with_gap(f.X) * unit).values, f.amounts) < 2 * f.own_error


@pytest.mark.parametrize(
    ("estimator", "steps"),
    [
        (MLLRR(3), []),
        (SPA(6), []),
        (Ridge(), []),
        (PLS(3), [SNV()]),
        (MLPCR(3), [SelectRange(1150, 1650), SavitzkyGolay(7, derivative=1)]),
    ],
    ids=str,
)
def test_auto_serves_any_calibration(fleet, estimator, steps):
    f = fleet(estimator=estimator, calibration={"preprocessing": steps})
    X = with_gap(f.X)
    result = f.evaluate(X)
    assert error(result.values, f.amounts) < 2 * f.own_error
    assert coverage(result, f.amounts) > 0.85
    assert flagged(result) < 0.05
    assert result.imputed_sd.max() < 3 * 5e-4


def test_a_baseline_that_the_standards_never_showed_is_flagged_whatever_the_preprocessing(fleet):
    f = fleet("ds", calibration={"preprocessing": [SavitzkyGolay(7, derivative=1)]})
    assert flagged(f.evaluate(f.X + 0.1)) == 1


def test_stated_errors_widen_the_bars_and_the_limits(fleet, rng):
    f, sd = fleet("response"), np.where(SMALL < 1500, 0.01, 5e-4)
    result = f.evaluate(f.X + np.sqrt(sd**2 - 5e-4**2) * rng.normal(size=f.X.shape), sd)
    assert result.sd.mean() > 1.2 * f.evaluate().sd.mean()
    assert coverage(result, f.amounts) > 0.9
    assert flagged(result) < 0.05


def test_a_spike_is_imputed_on_the_second_instruments_own_axis(fleet):
    f = fleet("response", axis=SMALL[::-1])
    X = f.X[:20] + 0.5 * (np.arange(101) == 20)
    result = f.evaluate(X)
    assert result.faults == {row: {20: "spike"} for row in range(20)}
    assert error(result.values, f.amounts[:20]) < 2 * f.own_error


def test_adding_an_instrument_and_saving_change_no_others_predictions(fleet, tmp_path):
    f = fleet(stray=0.02)
    primary, secondary = f.standards
    larger = add_instrument(f.model, "third", primary, replace(secondary, axis=SMALL + 1), "ds")
    save_model(larger, tmp_path / "fleet.model")
    loaded, X = load_model(tmp_path / "fleet.model"), with_gap(f.X)
    assert f.model.instruments == ["first", "second"]
    for name in f.model.instruments:
        before, after = (model.evaluate(X, instrument=name) for model in (f.model, loaded))
        for part in ("values", "sd", "q", "q_limit"):
            np.testing.assert_allclose(getattr(after, part), getattr(before, part), rtol=1e-10)


def test_standards_are_matched_by_name_and_three_are_enough(fleet):
    f = fleet(count=3, edit=lambda one, two: (one.take([2, 0, 1]), two))
    assert error(f.evaluate().values, f.amounts) < 3 * f.own_error


@pytest.mark.parametrize("fault", ["swapped", "contaminated"])
def test_a_standard_that_disagrees_is_named(fleet, fault):
    names = []

    def spoil(primary, secondary):
        X, rows = secondary.values.copy(), [2, 5] if fault == "swapped" else [4]
        X[rows] = X[rows[::-1]] + (len(rows) == 1) * 0.02 * np.exp(-(((SMALL - 1400) / 20) ** 2))
        names.extend(secondary.samples[row] for row in rows)
        return primary, replace(secondary, values=X)

    with pytest.warns(UserWarning, match="disagree with the rest"):
        f = fleet("offset", edit=spoil)
    assert f.summary["disagreeing standards"] == ", ".join(names)


def test_a_third_partys_transfer_gets_its_error_from_held_out_standards(fleet):
    class Shift(Transfer):
        def fit(self, standards, calibration):
            self.shift_ = np.mean(standards.primary.values - standards.secondary.values, axis=0)
            return self

        def evaluate(self, X, sd, calibration):
            return calibration.evaluate(X + self.shift_, calibration.noise(X, sd))

    ours, theirs = (fleet(method).model.profiles["second"] for method in ("offset", Shift()))
    np.testing.assert_allclose(theirs.transfer_error, ours.transfer_error)


@pytest.mark.parametrize(
    ("method", "edit", "message"),
    [
        ("auto", lambda two: two.take([0, 1]), "has 2 standards"),
        ("auto", lambda two: two.take([0, 1, 2, 2]), "more than once"),
        ("auto", lambda two: replace(two, samples=list("abcdefgh")), "'a'"),
        ("auto", lambda two: replace(two, values=two.values * np.nan), "is empty"),
        ("auto", lambda two: replace(two, values=two.values * 0), "same spectrum"),
        ("auto", lambda two: replace(two, sd=two.values * 0), "isn't positive"),
        ("slope-bias", replace, "pass --reference"),
        ("pds:window=0", replace, "window is 0"),
        ("sst:n_components=-1", replace, "n_components is -1"),
        ("response:coupling=-1", replace, "coupling is -1"),
        ("magic", replace, "magic"),
    ],
)
def test_a_wrong_call_raises(fleet, method, edit, message):
    with pytest.raises(SigmaspecError, match=message):
        fleet(method, edit=lambda one, two: (one, edit(two)))


@pytest.mark.parametrize(
    ("properties", "rows", "message"),
    [("xyz", [0, 1, 2], "doesn't give"), ("abc", [0, 1, 1], "more than one row")],
)
def test_references_that_cannot_be_told_are_refused(fleet, properties, rows, message):
    f = fleet("offset")
    table = References(np.eye(3), list(properties), f.standards[1].take(rows).samples)
    with pytest.raises(SigmaspecError, match=message):
        add_instrument(f.model, "third", *f.standards, references=table)


@pytest.mark.parametrize("method", ["offset", "sst", "pds"])
def test_cls_does_not_take_what_a_map_leaves_for_an_unknown_species(fleet, method):
    f = fleet(method, CLS(), shift=0, noise=1e-3)
    assert f.evaluate(f.X[:20]).status.count("ok") >= 18
    foreign = f.evaluate(f.X[:3] + 0.05 * np.exp(-0.5 * ((SMALL - 1400) / 15) ** 2))
    assert foreign.flags[0][0] == "unknown-species"
    assert set(foreign.status) == {"outlier"}


@pytest.mark.parametrize("mixtures", [0, 8])
def test_cls_from_three_pure_spectra_is_transferred_with_honest_error_bars(mixtures):
    plant, first = Plant(1, constituents=3), Instrument(axis=SMALL)
    second, pure = replace(first, noise=1e-3, offset=0.02), np.eye(3)
    known = replace(plant.measure(pure, first), sd=np.full((3, len(SMALL)), first.noise))
    model, standards = fit_model(CLS(), Dataset(known, pure, list("abc"))), plant.samples(mixtures)
    both = plant.measure(standards, first), plant.measure(standards, second)
    both = both if mixtures else (known, plant.measure(pure, second))
    truth = plant.samples(20)
    result = add_instrument(model, "second", *both).evaluate(
        plant.measure(truth, second).values, instrument="second"
    )
    assert np.all(np.abs(result.values - truth) < 4 * result.sd)
    assert result.sd.max() < 0.1


def test_the_primarys_expected_error_is_its_rmsecv():
    model = Plant(1, constituents=3).calibrate(PLS(10), 20, Instrument(axis=SMALL))
    np.testing.assert_allclose(expected_error(model, "first"), model.calibration.estimator.rmsecv_)
