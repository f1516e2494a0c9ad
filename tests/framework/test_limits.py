"""99% limits on simulated spectra. Rates are means over calibration sets, as each one varies."""

import numpy as np
import pytest

from sigmaspec import Dataset, fit_model
from sigmaspec_plugins import MLPCR, PLS, SNV, ReplicateError, SavitzkyGolay
from tests.support.mixtures import bands, dataset, mixtures

PURE, SD = bands(700), 0.002


def flagged(result):
    return np.mean(np.array(result.status) != "ok")


def false_alarms(
    rng, estimator=None, steps=(), samples=30, missing=0.0, block=False, leftover=0.0, scale=1.0
):
    def draw(count):
        X, Y = mixtures(rng, count, PURE, SD)
        stray = leftover * rng.normal(size=(count, 1)) * np.sin(np.linspace(0, 40, 700))
        return (X + stray) * scale, Y

    rates = []
    for _ in range(30):
        model = fit_model(estimator or MLPCR(3), dataset(*draw(samples)), preprocessing=steps)
        X = draw(200)[0]
        start = rng.integers(0, 700 * (1 - missing), (len(X), 1))
        place = (np.arange(700) - start) % 700 / 700 if block else rng.random(X.shape)
        X[place < missing] = np.nan
        rates.append(flagged(model.evaluate(X)))
    return np.mean(rates)


@pytest.mark.parametrize(
    "case",
    [
        {},
        {"missing": 0.3},
        {"missing": 0.3, "block": True},
        {"leftover": 3 * SD},
        {"leftover": SD / 2},
        {"leftover": 3 * SD, "missing": 0.3, "block": True},
        {"scale": 1e-7},
        {"estimator": PLS(3)},
        {"steps": [SavitzkyGolay(9)]},
    ],
    ids=str,
)
@pytest.mark.study
def test_about_one_in_a_hundred_fresh_spectra_is_flagged(rng, case):
    assert 0.005 <= false_alarms(rng, **case) <= 0.02


def test_the_limit_follows_a_spectrums_own_stated_errors(rng):
    rates = []
    for _ in range(20):
        model = fit_model(MLPCR(3), dataset(*mixtures(rng, 30, PURE, SD)))
        sd = SD * rng.uniform(0.7, 4, (300, 1)) * np.ones(700)
        rates.append(flagged(model.evaluate(mixtures(rng, 300, PURE, sd)[0], sd)))
    assert 0.005 <= np.mean(rates) <= 0.02


@pytest.mark.parametrize("steps", [(), (SNV(),)], ids=str)
def test_an_interferent_at_five_times_the_noise_is_caught_and_located(rng, steps):
    model = fit_model(MLPCR(3), dataset(*mixtures(rng, 30, PURE, SD)), preprocessing=steps)
    band = np.exp(-0.5 * ((np.arange(700) - 250) / 10) ** 2)
    result = model.evaluate(mixtures(rng, 300, PURE, SD)[0] + 5 * SD * band)
    assert flagged(result) > 0.95
    assert not result.faults
    assert np.median(
        [result.worst_channels(row)[:1] or [0] for row in range(300)]
    ) == pytest.approx(250, abs=5)


@pytest.mark.parametrize("estimator", [MLPCR(3), PLS(3)], ids=str)
def test_a_contaminated_calibration_sample_is_named_and_blinds_no_limit(rng, estimator):
    band = 20 * SD * np.exp(-0.5 * ((np.arange(700) - 250) / 10) ** 2)
    X, Y = mixtures(rng, 30, PURE, SD)
    X[17] += band
    model, fresh = fit_model(estimator, dataset(X, Y)), mixtures(rng, 300, PURE, SD)[0]
    summary = model.summary()
    assert summary["outside the model"] == summary["unlike the other samples"] == "s17"
    assert flagged(model.evaluate(fresh + band / 2)) == 1
    assert flagged(model.evaluate(fresh)) < 0.03
    with pytest.warns(RuntimeWarning, match="far outside the model"):
        model.predict(fresh + 2 * band)


@pytest.mark.parametrize("sources", [np.geomspace(20, 1, 10), np.geomspace(30, 0.1, 25)], ids=len)
def test_limits_allow_for_errors_that_were_learnt_from_the_same_replicates(rng, sources):
    pure, rates, groups = bands(100), [], np.r_[np.arange(40) // 2, 20 + np.arange(300)]
    for _ in range(5):
        Y = rng.random((320, 3))[groups]
        correlated = rng.normal(0, sources, (340, len(sources))) @ rng.normal(
            size=(len(sources), 100)
        )
        X = rng.normal(Y @ pure + SD * correlated, SD)
        data = Dataset.from_arrays(X[:40], Y[:40], groups=groups[:40])
        model = fit_model(PLS(3), data, error_model=ReplicateError())
        result = model.evaluate(X[40:])
        rates.append(np.mean(result.q > result.q_limit))
        assert flagged(model.evaluate(X[40:] + 100 * SD * np.sin(np.arange(100)))) == 1
    assert np.mean(rates) <= 0.01
