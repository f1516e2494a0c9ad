"""No wrong number is ``ok``, whatever the method, the step and the transfer."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sigmaspec import (
    Covariance,
    MatrixPreprocessor,
    References,
    SigmaspecError,
    add_instrument,
    fit_model,
    make_plugin,
)
from sigmaspec._registry import registry
from sigmaspec.base import Classifier, SpectralEstimator
from sigmaspec.testing import check_verdicts
from sigmaspec_plugins import MLPCA, MLPCR, PLS, SNV, AutoRegressor, SavitzkyGolay
from tests.support import corpus
from tests.support.mixtures import bands, dataset, mixtures


def built_in(kind, wanted):
    entries = (entry for entry in registry().entries(kind) if entry.package == "sigmaspec")
    return [entry.name for entry in entries if wanted(entry.load())]


# Classifiers need labels, and have a sweep of their own.
METHODS = built_in(
    "estimators", lambda cls: issubclass(cls, SpectralEstimator) and not issubclass(cls, Classifier)
)
STEPS = built_in("preprocessors", lambda cls: not issubclass(cls, MatrixPreprocessor))
TRANSFERS = built_in("transfers", lambda cls: True)
# Unequal bands on a sloping background, so that no mishap makes another honest spectrum.
PURE = bands(48) * np.array([[0.1], [0.06], [0.03]])
BACKGROUND = 0.3 + 0.3 * np.linspace(0, 1, 48) ** 2 + 0.1 * np.sin(np.arange(48) / 3)


# To curve resolution, the background is a fourth species.
SETTINGS = {"spa": {"max_channels": 5}, "auto": {}, "cls": {}, "mcr": {"n_components": 4}}


def measure(rng, samples, method=None):
    if method != "cls":
        X, Y = mixtures(rng, samples, PURE, 5e-5)
        return X + BACKGROUND, Y
    # It needs the background's amount too. As it takes any amounts, the bands are put off centre,
    # or a reversed spectrum without its background would be another honest one.
    X, Y = mixtures(rng, samples, np.roll(PURE, 4, axis=1), 5e-5)
    amount = rng.uniform(0.8, 1.2, (samples, 1))
    return X + amount * BACKGROUND, np.c_[Y, amount]


def sweep(rng, method, step, transfers):
    settings = SETTINGS.get(method, {"n_components": 3})
    data, (X, Y) = dataset(*measure(rng, 30, method)), measure(rng, 12, method)
    steps = [make_plugin("preprocessors", step)] if step else []
    estimator, unsupervised = (
        make_plugin("estimators", method, settings),
        method in ("mlpca", "mcr"),
    )
    if method == "mcr" and step in ("snv", "detrend"):
        with pytest.raises(SigmaspecError, match="without centring"):
            fit_model(estimator, data, preprocessing=steps)
        return
    model = fit_model(estimator, data, preprocessing=steps)
    good = model.evaluate(X)
    assert good.status.count("ok") >= 9
    truth = good.values if unsupervised else Y
    check_verdicts(model, X, truth)
    primary = data.take(np.arange(8)).spectra
    secondary = replace(primary, values=rng.normal(1.02 * primary.values + 0.01, 5e-5))
    own = model.predict(primary.values) if unsupervised else data.references[:8]
    table = References(own, model.properties, primary.samples)
    for name in transfers:
        if make_plugin("transfers", name).needs_pairs:
            fleet = add_instrument(model, "second", primary, secondary, name, references=table)
        else:
            routine = dataset(1.02 * measure(rng, 30, method)[0] + 0.01, data.references).spectra
            fleet = add_instrument(model, "second", None, routine, name)
        assert fleet.evaluate(1.02 * X + 0.01, None, "second").status.count("ok") >= 6, name
        check_verdicts(fleet, 1.02 * X + 0.01, truth, "second")


@pytest.mark.study
@pytest.mark.parametrize("step", [None, *STEPS])
@pytest.mark.parametrize("method", METHODS)
def test_no_mishap_is_ok_and_wrong_with_any_method_step_and_transfer(rng, method, step):
    # cls refits every mishap many times, so it takes each transfer with one step.
    turn = [None, *STEPS].index(step) % len(TRANSFERS)
    transfers = TRANSFERS[turn :: len(STEPS) + 1] if method == "cls" else TRANSFERS
    sweep(rng, method, step, transfers)


@pytest.mark.parametrize("method", [MLPCR(8), PLS(6)], ids=str)
@pytest.mark.parametrize("more", [[], [SavitzkyGolay(7, 2, 1)]], ids=len)
def test_after_snv_neither_a_blank_nor_another_make_is_ok_on_sugarcane(data, rng, method, more):
    known = corpus.load(data, "sugarcane").calibration
    model, channels = (
        fit_model(method, known, preprocessing=[SNV(), *more]),
        len(known.spectra.axis),
    )
    assert "ok" not in model.evaluate(rng.normal(0, 1e-4, (20, channels))).status
    for make in ("nano", "tellspec", "micronir2200"):
        X = corpus.load(data, "sugarcane", make).test.spectra.values
        X = X[:, np.linspace(0, X.shape[1] - 1, channels).astype(int)]
        assert "ok" not in model.evaluate(X).status


@given(st.floats(0, 8), st.floats(0, 0.99), st.integers(0, 99))
def test_no_stated_sd_and_no_gap_makes_a_foreign_spectrum_ok(power, missing, seed):
    model = MLPCR(3).fit(*measure(np.random.default_rng(0), 30))
    rng = np.random.default_rng(seed)
    X = measure(rng, 5)[0] + 0.05 * rng.choice([-1, 1], (5, 48))
    X[:, rng.permutation(48)[: min(int(missing * 48), 42)]] = np.nan
    assert "ok" not in model.evaluate(X, 5e-5 * 10**power).status


def test_a_result_that_says_less_than_the_calibrations_mean_is_not_ok(rng):
    X, Y = measure(rng, 30)
    result = fit_model(PLS(3), dataset(X, Y)).evaluate(X[:2], np.array([[5e-5], [0.5]]) + 0 * X[:2])
    assert result.status == ["ok", "outlier"]
    assert "too-uncertain" in result.flags[1]


@pytest.mark.parametrize("method", [MLPCR(1), PLS(1)], ids=str)
def test_three_samples_give_a_warning_and_intervals_that_cover(rng, method):
    covered = []
    for _ in range(30):
        X, Y = mixtures(rng, 103, PURE[:1], 5e-5)
        Y = rng.normal(Y, 0.01)
        with pytest.warns(RuntimeWarning, match="3 samples are too few"):
            result = method.fit(X[:3], Y[:3]).evaluate(X[3:])
        covered.append(np.mean(np.abs(result.values - Y[3:]) < 1.96 * result.sd))
    assert np.mean(covered) > 0.9


@pytest.mark.parametrize("varying", ["variance", "factors", "dense"])
def test_correlated_errors_still_apply_without_sd_when_some_part_was_per_row(rng, varying):
    pure, size = bands(40), rng.uniform(0.8, 1.25, (60, 1, 1))

    def draw(count):
        X, Y = mixtures(rng, count, pure)
        return X + 0.5 * rng.normal(size=(count, 1)), Y

    white, baseline = np.full((1, 40), 0.002**2), np.full((1, 40, 1), 0.5)
    noise = {
        "variance": Covariance(white * size[:, 0], baseline),
        "factors": Covariance(white, baseline * size),
        "dense": Covariance(white, dense=baseline * baseline.mT * size),
    }[varying]
    model, (X, Y) = fit_model(MLPCR(3), dataset(*draw(60), noise=noise)), draw(300)
    values, sd = model.predict(X, return_std=True)
    assert np.std(values - Y) < 0.003
    assert np.mean(np.abs(values - Y) < 1.96 * sd) > 0.9


def test_overstated_and_very_unequal_errors_do_not_make_good_spectra_outliers(rng):
    pure = bands(30, 4) * np.array([[1], [1], [0.1], [0.1]])
    sd = 0.002 * np.exp(1.5 * rng.normal(size=(800, 1))) * rng.uniform(0.5, 2, (800, 30))
    X = mixtures(rng, 800, pure, sd)[0]
    result = MLPCA(4).fit(X[:300], sd=2 * sd[:300]).evaluate(X[300:], 2 * sd[300:])
    assert result.status.count("ok") >= 0.97 * 500


def test_heavy_tails_in_the_calibration_are_not_false_alarms(rng):
    def draw(count):
        Y = 1 + 0.1 * rng.standard_t(3, (count, 3))
        return Y @ PURE + 5e-5 * rng.normal(size=(count, 48)) * rng.lognormal(0, 0.3, (count, 1)), Y

    rates = [MLPCR(3).fit(*draw(300)).evaluate(draw(1000)[0]).status.count("ok") for _ in range(4)]
    assert 0.97 <= np.mean(rates) / 1000 < 0.998


def test_fit_says_when_a_property_will_keep_every_result_from_being_ok(rng):
    X, Y = measure(rng, 30)
    Y[:, 2] = rng.normal(size=30)
    summary = fit_model(MLPCR(3), dataset(X, Y)).summary()
    assert [label for label in summary if "warning" in label] == ["warning on c2"]


def test_channels_that_read_zero_give_what_they_give_when_marked_missing(rng):
    model, X = fit_model(MLPCR(3), dataset(*measure(rng, 30))), measure(rng, 5)[0]
    dead = np.isin(np.arange(48), [7, 8, 30])
    marked, unmarked = (model.evaluate(np.where(dead, value, X)) for value in (np.nan, 0))
    np.testing.assert_allclose([unmarked.values, unmarked.sd], [marked.values, marked.sd])
    assert (unmarked.faults[4], unmarked.missing[4]) == ({7: "dead", 8: "dead", 30: "dead"}, 3)


def raman(rng, samples):
    """Narrow bands on fluorescence, with shot noise."""
    axis = np.linspace(0, 1, 150)
    pure = 1 / (1 + ((axis - np.array([[0.3], [0.5], [0.8]])) / 0.012) ** 2)
    Y, size = rng.uniform(0.2, 1, (samples, 3)), rng.lognormal(7, 0.5, (samples, 1))
    glow = size * np.exp(-((axis - rng.normal(0.4, 0.1, (samples, 1))) ** 2))
    return rng.poisson(3000 * Y @ pure + glow).astype(float), Y


def test_a_clipped_band_is_not_taken_for_a_smaller_one(rng):
    model, (X, Y) = fit_model(PLS(6), dataset(*raman(rng, 60))), raman(rng, 60)
    result = model.evaluate(np.minimum(X, np.sort(X)[:, -4:-3]))
    wrong = (np.abs(result.values - Y) > 5 * result.sd).any(axis=1)
    assert "ok" not in np.array(result.status)[wrong]
    assert "saturated" in result.faults[0].values()


@pytest.mark.parametrize("method", [MLPCR(6, property_components=[5, 6, 6]), PLS(6)], ids=str)
@pytest.mark.parametrize("steps", [[], [SavitzkyGolay(5)]], ids=len)
def test_a_huge_sd_on_a_band_counts_as_its_being_missing(rng, method, steps):
    model, X = fit_model(method, dataset(*raman(rng, 60)), preprocessing=steps), raman(rng, 9)[0]
    band, usual = (
        np.abs(np.arange(150) - 75) < 20,
        np.sqrt(model.calibration.estimator.typical_noise_.variance.mean()),
    )
    marked = model.evaluate(np.where(band, np.nan, X), usual)
    noisy = model.evaluate(np.where(band, 0, X), np.where(band, 1e6, usual))
    np.testing.assert_allclose(noisy.values, marked.values, rtol=1e-3)
    assert noisy.status == marked.status


def test_calibration_spectra_whose_gaps_hide_a_band_are_left_out(rng):
    method = PLS(6)
    (X, Y), (new, truth) = raman(rng, 60), raman(rng, 100)
    expected = np.std(fit_model(method, dataset(X[20:], Y[20:])).evaluate(new).values - truth)
    X[:20, 55:95] = np.nan
    with pytest.warns(RuntimeWarning, match="20 spectra are left out"):
        model = fit_model(method, dataset(X, Y))
    assert np.std(model.evaluate(new).values - truth) == pytest.approx(expected)


def test_a_noise_level_that_was_only_assumed_for_a_step_is_not_taken_as_stated(rng):
    data = dataset(*(part[:, :24] for part in measure(rng, 20)))
    model = fit_model(
        AutoRegressor(),
        replace(data, references=data.references[:, :1], properties=["a"]),
        preprocessing=[SavitzkyGolay(5)],
    )
    assert model.calibration.estimator.mlpcr_ is None
