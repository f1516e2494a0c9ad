"""``auto`` on simulated spectra, where the truth is known."""

import re
from dataclasses import replace

import numpy as np
import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

from sigmaspec import (
    Covariance,
    Dataset,
    SigmaspecError,
    cross_validate,
    fit_model,
    load_model,
    testing,
)
from sigmaspec_plugins import MLPCR, AutoRegressor, SelectRange
from tests.support.cli import rows, run, write_table
from tests.support.mixtures import bands, dataset, mixtures

PURE = bands(36)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def covered(result, truth):
    return np.mean(np.abs(result.values - truth.reshape(result.values.shape)) <= 1.96 * result.sd)


def curved(Y):
    """One property that saturates, and one that is linear."""
    return np.c_[np.sqrt(Y[:, 0].clip(0)), Y[:, 1]]


@pytest.fixture(scope="module")
def calibration():
    X, Y = mixtures(np.random.default_rng(1), 80, PURE)
    return dataset(X, curved(Y))


@pytest.fixture(scope="module")
def model(calibration):
    return AutoRegressor().calibrate(calibration)


def test_it_keeps_the_contract_of_a_method():
    testing.check_estimator(AutoRegressor())


@pytest.mark.study
@parametrize_with_checks([AutoRegressor()])
def test_it_is_a_scikit_learn_estimator(estimator, check):
    check(estimator)


def test_it_follows_a_curve_and_loses_little_on_a_line(model, calibration, rng):
    X, Y = mixtures(rng, 500, PURE)
    result, linear = model.evaluate(X), MLPCR(3).calibrate(calibration).predict(X)
    errors, linear_errors = np.abs(result.values - curved(Y)), np.abs(linear - curved(Y))
    assert errors[:, 0].mean() < linear_errors[:, 0].mean() / 3
    assert errors[:, 1].mean() < 1.1 * linear_errors[:, 1].mean()
    assert 0.92 <= covered(result, curved(Y)) <= 0.99
    assert result.status.count("ok") >= 0.96 * len(X)


def test_far_from_the_calibration_it_follows_the_trend_with_a_wide_interval(model):
    Y = np.c_[[2.0, 3.0, 6.0], np.ones((3, 2))]
    result = model.evaluate(Y @ PURE)
    values, sd = result.values[:, 0], result.sd[:, 0]
    assert np.all(np.diff(values) / np.diff(Y[:, 0]) > 0.25)
    assert np.all(np.abs(values - np.sqrt(Y[:, 0])) < 3 * sd)
    assert sd.min() > 10 * model.evaluate(np.ones((1, 3)) @ PURE).sd[0, 0]
    assert "ok" not in result.status


def test_its_error_bars_take_in_noise_and_gaps(model, rng):
    X, Y = mixtures(rng, 400, PURE, sd=0.01)
    assert 0.9 <= covered(model.evaluate(X, 0.01), curved(Y)) <= 0.99
    X, Y = mixtures(rng, 400, PURE)
    whole = model.evaluate(X)
    X[:, 13:22] = np.nan
    result = model.evaluate(X)
    assert np.median(result.sd[:, 1] / whole.sd[:, 1]) > 1.5
    assert covered(result, curved(Y)) >= 0.9
    assert rms((result.imputed - Y @ PURE)[:, 13:22] / result.imputed_sd[:, 13:22]) < 1.2


def test_it_finds_the_few_channels_that_matter(rng):
    X = rng.normal(size=(160, 300))
    y = X[:, 100:103].sum(axis=1) + rng.normal(0, 0.1, 160)
    data = dataset(X[:80], y[:80, None])
    fitted = AutoRegressor().calibrate(data)
    assert rms(fitted.predict(X[80:])[:, 0] - y[80:]) < 0.3 * y.std()
    regions = fitted.summary(data)["c0, regions that matter"]
    low, high = map(int, re.fullmatch(r"(\d+) to (\d+) \(\d+%\)", regions).groups())
    assert 1170 < low <= 1200 < 1204 <= high < 1240


def test_choosing_among_many_candidates_finds_no_skill_in_noise(rng):
    X, Y = mixtures(rng, 30, bands(100))[0], rng.normal(size=(30, 6))
    assert np.mean(AutoRegressor().fit(X, Y).rmsecv_ / Y.std(axis=0, ddof=1)) > 0.97


@pytest.mark.parametrize("named", [True, False])
def test_a_replicate_is_not_predicted_from_its_twin(rng, named):
    groups = np.repeat(np.arange(20), 3)
    X, Y = rng.normal(mixtures(rng, 20, PURE)[0][groups], 1e-4), rng.normal(size=(20, 3))[groups]
    fitted = AutoRegressor().fit(X, Y, groups=groups if named else None)
    assert np.mean(fitted.rmsecv_ / Y.std(axis=0)) > 0.9


@pytest.mark.study
def test_unnamed_scans_of_several_packings_count_as_if_they_were_named(rng):
    groups = np.repeat(np.arange(10), 4)
    packings = rng.normal(mixtures(rng, 10, PURE)[0][groups[::2]], 3e-4)
    X, y = rng.normal(packings.repeat(2, axis=0), 1e-4), rng.normal(size=10)[groups]
    X[13, 5] += 0.5
    X[20, 8:12] = np.nan
    unnamed = replace(dataset(X, y[:, None]), noise=Covariance.from_sd(1e-4, X))
    sets = unnamed, replace(unnamed, groups=groups)
    fits = [AutoRegressor().calibrate(data) for data in sets]
    found, named = (fitted.evaluate(X) for fitted in fits)
    for name in ("values", "sd", "q_limit"):
        np.testing.assert_allclose(getattr(found, name), getattr(named, name))
    assert fits[0].unlike_rows(unnamed).tolist() == [13]
    assert "no better than by its mean" in fits[0].summary(unnamed)["warning on c0"]


def test_where_each_value_has_its_own_error_it_is_as_good_as_mlpcr(rng):
    sd = 1e-4 + 0.02 * (rng.random((216, 36)) < 0.5)
    X, Y = mixtures(rng, 216, PURE, sd)
    ours, mlpcr = (
        method.fit(X[:16], Y[:16, 0], sd=sd[:16]).evaluate(X[16:], sd[16:])
        for method in (AutoRegressor(), MLPCR(3))
    )
    assert rms(ours.values - Y[16:, :1]) < 1.1 * rms(mlpcr.values - Y[16:, :1])
    assert covered(ours, Y[16:, 0]) >= 0.9


def test_a_region_that_never_varies_does_not_win_in_a_process_by_being_insensitive(rng):
    X, Y = mixtures(rng, 50, bands(40))
    X[:, 30:] = 0
    fitted = AutoRegressor().fit(X[:24], Y[:24, 0], batches=np.arange(24) // 6)
    assert rms(fitted.predict(X[24:]) - Y[24:, 0]) < 0.05 * Y[:, 0].std()


def test_a_region_that_never_varies_gives_no_wild_prediction_of_a_weak_property():
    rng = np.random.default_rng(0)
    X, Y = mixtures(rng, 50, bands(40))[0], rng.normal(size=(24, 3))
    X[:, 20:] = 0
    assert np.abs(AutoRegressor().fit(X[:24], Y).predict(X[24:])).max() < np.abs(Y).max()


def test_it_fits_where_mlpcr_alone_would_leave_out_spectra_for_their_gaps(rng):
    X, Y = mixtures(rng, 50, bands(20, width=0.03))
    X[:5, 3:9] = np.nan
    data = dataset(X[:24], Y[:24, :1], noise=Covariance.from_sd(0.002, X))
    with pytest.warns(RuntimeWarning, match="5 spectra are left out"):
        model = fit_model(AutoRegressor(), data)
    assert rms(model.predict(X[24:]) - Y[24:, :1]) < 0.05 * Y[:, 0].std()


def test_channels_that_turn_noisy_after_the_calibration_are_weighted_down(rng):
    X, Y = mixtures(rng, 30, PURE)
    fitted = AutoRegressor().fit(X, Y[:, 0], sd=0.002)
    sd = np.where(rng.random((200, 36)) < 0.2, 0.015, 0.002)
    X, Y = mixtures(rng, 200, PURE, sd)
    plain = rms(fitted.predict_complete(X) - Y[:, :1])
    assert rms(fitted.predict(X, sd) - Y[:, 0]) < plain / 2


def test_absent_references_and_missing_cells_cost_little(rng):
    X, Y = mixtures(rng, 260, PURE)
    cells, known = X[:60].copy(), Y[:60, :2].copy()
    cells[rng.random(cells.shape) < 0.02] = np.nan
    known[::2, 0], known[1::3, 1] = np.nan, np.nan
    best = rms(X[60:] @ np.linalg.pinv(PURE)[:, :2] - Y[60:, :2])
    assert rms(AutoRegressor().fit(cells, known).predict(X[60:]) - Y[60:, :2]) < 1.4 * best


@pytest.mark.parametrize(("samples", "channels"), [(8, 36), (30, 3)])
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_few_samples_or_channels_at_any_scale(rng, samples, channels, scale):
    pure = PURE[:, np.linspace(0, 35, channels + 2).astype(int)[1:-1]]
    X, Y = mixtures(rng, samples + 200, pure)
    fitted = AutoRegressor().fit(scale * X[:samples], Y[:samples, 0])
    result, truth = fitted.evaluate(scale * X[samples:]), Y[samples:, :1]
    assert rms(result.values - truth) < 2.5 * rms(X[samples:] @ np.linalg.pinv(pure)[:, :1] - truth)
    assert covered(result, truth) >= 0.85


def test_the_users_range_comes_first(calibration):
    steps = [SelectRange(low=1020)]
    fitted = fit_model(AutoRegressor(), calibration, preprocessing=steps)
    X = calibration.spectra.values[:5]
    np.testing.assert_allclose(fitted.predict(X + (np.arange(36) < 10) * 0.01), fitted.predict(X))


def test_threads_change_nothing(model, calibration):
    X = calibration.spectra.values
    np.testing.assert_allclose(
        AutoRegressor(n_jobs=2).calibrate(calibration).predict(X), model.predict(X)
    )


def test_a_refit_keeps_the_choices_and_follows_the_new_samples(model, calibration, rng):
    X, Y = mixtures(rng, 50, PURE)
    train = replace(calibration, references=calibration.references + 1)
    before = model.predict(X)
    np.testing.assert_allclose(model.predict_refitted(train, dataset(X, Y)), before + 1, atol=1e-6)
    np.testing.assert_array_equal(model.predict(X), before)


def test_validation_lets_no_reference_into_its_own_prediction(rng):
    X, Y = mixtures(rng, 24, PURE)
    data, y = dataset(X, Y[:, :1]), Y[:, :1] + (np.arange(24) == 0)[:, None]
    found = [
        cross_validate(AutoRegressor(), d, folds=2) for d in (data, replace(data, references=y))
    ]
    np.testing.assert_array_equal(found[0].predictions[0, ::2], found[1].predictions[0, ::2])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"groups": [0, 1]}, "2 group labels for 10 samples"),
        ({"groups": [0] * 10}, "only 1 sample or group"),
        ({"axis": [1, 2]}, "give it 36 values"),
    ],
)
def test_bad_input_is_named(rng, settings, message):
    with pytest.raises(SigmaspecError, match=message):
        AutoRegressor().fit(*mixtures(rng, 10, PURE), **settings)


def test_the_commands_say_what_it_chose_and_serve_the_saved_model(model, calibration, tmp_path):
    X, names = calibration.spectra.values, ["root", "<line>"]
    spectra = write_table(tmp_path / "x.csv", X, calibration.spectra.axis)
    lab = write_table(tmp_path / "lab.csv", calibration.references, names)
    printed = run("fit", "auto", spectra, "--reference", lab, "-o", tmp_path / "a.model").stdout
    gain = int(re.search(r"root, non-linear part: lowers the error by (\d+)%", printed)[1]) / 100
    assert gain == pytest.approx(1 - model.rmsecv_[0] / model.linear_rmsecv_[0], abs=0.005)
    assert model.linear_rmsecv_[0] < MLPCR(3).calibrate(calibration).rmsecv_[0]
    assert "<line>, non-linear part: gains nothing" in printed
    assert re.search(r"root, made of: \d+% \w+", printed)
    served = [
        float(row["root"]) for row in rows(run("predict", tmp_path / "a.model", spectra).stdout)
    ]
    np.testing.assert_allclose(served, model.predict(X)[:, 0], atol=1e-4)
    np.testing.assert_allclose(load_model(tmp_path / "a.model").predict(X), model.predict(X))
    run("report", tmp_path / "a.model")
    page = (tmp_path / "a.html").read_text()
    assert "What each blend is made of" in page
    assert "&lt;line&gt;, regions that matter" in page


def test_a_wrong_reference_is_named_and_robustly_left_out(rng):
    X, Y = mixtures(rng, 30, PURE)
    y = Y[:, 0] * np.where(np.arange(30) == 7, 10, 1)
    data = Dataset.from_arrays(X, y, samples=[f"s{k}" for k in range(30)])
    fitted = fit_model(AutoRegressor(), data, robust=True)
    assert "s7" in fitted.calibration.excluded
    assert rms(fitted.predict(X)[:, 0] - Y[:, 0]) < 0.002
