"""Nominal 95% intervals, on simulated spectra and on corn."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.linear_model import Ridge

from sigmaspec import Covariance, Dataset, cross_validate, fit_model
from sigmaspec_plugins import MLLRR, MLPCR, MSC, PLS, SNV, SPA, Detrend, SavitzkyGolay, SelectRange
from tests.support import corn
from tests.support.mixtures import bands, dataset, mixtures

PURE = bands(80)
SD = 0.01 * np.linspace(0.5, 2, 80)
STEPS = {
    "raw": [],
    "smoothed": [SavitzkyGolay(9)],
    "derivative": [SelectRange(1010, 1150), SavitzkyGolay(9, 2, 1)],
    "detrended": [Detrend()],
    "snv": [SNV()],
    "msc": [MSC()],
}


def coverage(rng, estimator, steps="raw", missing=0.0, stated=True, misfit=0.0):
    """Return the share of values within their intervals, for one share ``missing`` or for each."""

    def draw(count):
        X, Y = mixtures(rng, count, PURE, 0)
        if steps in ("snv", "msc"):
            # A strong fixed background keeps the corrected spectra close to linear.
            X = (X + 20 * np.sin(np.linspace(0, 25, 80))) * rng.uniform(0.95, 1.05, (count, 1))
        sd = SD if stated else SD.mean()
        return X + sd * rng.normal(size=X.shape), Y + misfit * rng.normal(size=Y.shape)

    covered = []
    for _ in range(12):
        data = dataset(*draw(40))
        if stated:
            data = replace(data, spectra=replace(data.spectra, sd=np.tile(SD, (40, 1))))
        model = fit_model(estimator, data, preprocessing=STEPS[steps])
        X, Y = draw(150)
        chance = rng.random(X.shape)
        for share in np.ravel(missing):
            values, sd = model.predict(np.where(chance < share, np.nan, X), return_std=True)
            covered.append(np.mean(np.abs(values - Y) < 1.96 * sd))
    return np.reshape(covered, (-1, *np.shape(missing))).mean(axis=0)


@pytest.mark.parametrize("steps", STEPS)
@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.study
def test_mlpcr_intervals_cover_with_gaps_and_preprocessing(rng, steps, stated):
    whole, gapped = coverage(rng, MLPCR(3), steps, (0, 0.3), stated)
    assert 0.92 <= whole <= 0.98
    assert 0.92 <= gapped <= 0.98


@pytest.mark.parametrize("misfit", [0, 0.02])
@pytest.mark.parametrize("estimator", [MLPCR(3), MLLRR(3), PLS(3)], ids=str)
@pytest.mark.study
def test_each_methods_intervals_cover_with_lack_of_fit(rng, estimator, misfit):
    whole, gapped = coverage(rng, estimator, missing=(0, 0.3), misfit=misfit)
    assert 0.92 <= whole <= 0.98
    assert 0.92 <= gapped <= 0.98


def test_spa_intervals_cover_although_the_samples_chose_the_channels(rng):
    assert 0.92 <= coverage(rng, SPA(8)) <= 0.98


@pytest.mark.parametrize("width", [40, 60, 75])
def test_intervals_cover_when_a_gap_takes_nearly_all_of_a_band(rng, width):
    pure, covered = bands(600, 3, 0.02), []
    for _ in range(8):
        model = MLPCR(3).fit(*mixtures(rng, 30, pure))
        X, Y = mixtures(rng, 100, pure)
        X[:, 180 - width : 180 + width] = np.nan
        values, sd = model.predict(X, return_std=True)
        covered.append(np.mean(np.abs(values - Y)[:, 0] < 1.96 * sd[:, 0]))
    assert np.mean(covered) >= 0.92


def test_a_noisier_spectrum_gets_a_wider_interval_that_still_covers(rng):
    model = MLPCR(3).fit(*mixtures(rng, 60, PURE, SD), sd=SD)
    X, Y = mixtures(rng, 2000, PURE, 10 * SD)
    values, sd = model.predict(X, sd=10 * SD, return_std=True)
    assert 0.92 <= np.mean(np.abs(values - Y) < 1.96 * sd) <= 0.98


@pytest.mark.parametrize("estimator", [MLPCR(15), MLLRR(15), PLS(15), SPA()], ids=str)
def test_intervals_cover_on_corn(data, estimator):
    m5 = corn.load(data, "m5")
    model, X = fit_model(estimator, m5.take(corn.TRAIN)), m5.spectra.values[corn.TEST]
    for spectra in [X, *corn.with_gaps(X)]:
        values, sd = model.predict(spectra, return_std=True)
        assert np.mean(np.abs(values - m5.references[corn.TEST]) < 1.96 * sd) >= 0.85


@pytest.mark.parametrize("estimator", [MLPCR(3), PLS(3)], ids=str)
def test_replicates_of_one_laboratory_value_count_as_one_sample(rng, estimator):
    groups, covered = np.repeat(np.arange(15), 10), []
    for _ in range(25):
        X, Y = mixtures(rng, 15, PURE, 0)
        X, Y = rng.normal(X[groups], 0.002), rng.normal(Y, 0.03)[groups]
        estimator.fit(X, Y, sd=0.002, reference_sd=0.03, groups=groups)
        X, Y = mixtures(rng, 100, PURE)
        values, sd = estimator.predict(X, return_std=True)
        covered.append(np.mean(np.abs(values - Y) < 1.96 * sd))
    assert 0.92 <= np.mean(covered) <= 0.98


@pytest.mark.parametrize("estimator", [PLS(3), SPA()], ids=str)
def test_a_photometers_few_channels_are_not_taken_for_noise(rng, estimator):
    filters = PURE[:, [24, 40, 56]]
    estimator.fit(*mixtures(rng, 60, filters))
    X, Y = mixtures(rng, 500, filters)
    values, sd = estimator.predict(X, return_std=True)
    assert 0.7 < np.std((values - Y) / sd) < 1.3


def test_imputed_channels_have_honest_errors_beside_a_shared_baseline(rng):
    def draw(count):
        X, Y = mixtures(rng, count, PURE)
        return X + 0.1 * rng.normal(size=(count, 1)), Y

    noise = Covariance(np.full((1, 80), 0.002**2), factors=np.full((1, 80, 1), 0.1))
    model, X = MLPCR(3).fit(*draw(200), sd=noise), draw(500)[0]
    gaps = rng.random(X.shape) < 0.3
    result = model.evaluate(np.where(gaps, np.nan, X))
    assert 0.9 < np.std((result.imputed - X)[gaps] / result.imputed_sd[gaps]) < 1.1


@pytest.mark.parametrize(("channels", "size"), [(20, 1000), (slice(None), 100)])
def test_noisy_calibration_readings_that_say_so_hide_no_lack_of_fit(rng, channels, size):
    X, Y = mixtures(rng, 30, PURE, 0.002)
    Y += rng.normal(0, 0.03, Y.shape)
    sd = np.full(X.shape, 0.002)
    clean = fit_model(Ridge(1e-2), Dataset.from_arrays(X, Y, sd=sd))
    sd[3, channels] *= size
    X[3] += rng.normal(0, sd[3])
    data = Dataset.from_arrays(X, Y, sd=sd)
    model, new = fit_model(Ridge(1e-2), data), mixtures(rng, 20, PURE, 0.002)[0]
    np.testing.assert_allclose(model.evaluate(new).sd, clean.evaluate(new).sd, rtol=0.25)
    found = cross_validate(Ridge(1e-2), data).rmsecv[0]
    np.testing.assert_allclose(found, model.calibration.estimator.rmsecv_, rtol=0.02)


@pytest.mark.parametrize("estimator", [MLPCR(3), MLLRR(3), PLS(3), SPA(4), Ridge(1e-3)], ids=str)
@pytest.mark.study
def test_intervals_allow_for_references_that_cover_only_part_of_the_calibration(rng, estimator):
    errors, sd = np.empty((2, 6, 100))
    for draw in range(6):
        # The first property is known only for 15 samples, whose other constituents hardly vary.
        Y = rng.normal(1, np.where((np.arange(60) < 15)[:, None], [0.2, 0.01, 0.01], 0.2))
        references = np.c_[rng.normal(Y[:, 0], 0.01), Y[:, 1]]
        references[15:, 0] = np.nan
        X, new = mixtures(rng, 100, PURE)
        data = Dataset.from_arrays(rng.normal(Y @ PURE, 0.002), references)
        result = fit_model(estimator, data).evaluate(X)
        errors[draw], sd[draw] = result.values[:, 0] - new[:, 0], result.sd[:, 0]
    assert 0.5 < np.linalg.norm(sd) / np.linalg.norm(errors) < 2
