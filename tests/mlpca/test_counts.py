"""The Poisson error model on simulated counts, whose expected values are known."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from sklearn.decomposition import PCA

from sigmaspec import Dataset, SigmaspecError, Spectra, fit_model, make_plugin, testing
from sigmaspec_plugins import MLPCA, PoissonError
from tests.support.cli import rows, run, write_table

AXIS = np.linspace(0, 1, 120)
CALIBRATION, NEW = slice(100), slice(100, None)


def poisson(**settings):
    return make_plugin("error_models", "poisson", settings)


def counts(rng, mean=4.0, background=0.0, samples=700):
    """Return amounts, the expected counts of three peaks, and counts."""
    peaks = background + np.exp(-0.5 * ((AXIS - np.c_[[0.25, 0.45, 0.7]]) / 0.06) ** 2)
    amounts = rng.random((samples, 3))
    expected = amounts @ peaks * mean / np.mean(amounts @ peaks)
    return amounts, expected, rng.poisson(expected).astype(float)


def flagged(result):
    return np.mean(np.array(result.status) != "ok")


@pytest.mark.parametrize(("mean", "background"), [(4, 0), (4, 0.1), (1, 0), (100, 0)])
def test_mlpca_keeps_the_total_beats_pca_and_flags_few(rng, mean, background):
    _, expected, X = counts(rng, mean, background)
    ours, peer = MLPCA(3, error_model=poisson()).fit(X[CALIBRATION]), PCA(3).fit(X[CALIBRATION])
    for part, scores in ((CALIBRATION, ours.scores_), (NEW, ours.transform(X[NEW]))):
        fitted = ours.inverse_transform(scores)
        plain = peer.inverse_transform(peer.transform(X[part]))
        assert fitted.sum() == pytest.approx(X[part].sum(), rel=0.01)
        assert np.linalg.norm(fitted - expected[part]) < np.linalg.norm(plain - expected[part])
    assert flagged(ours.evaluate(X[NEW])) <= 0.03


def test_a_new_spectrums_variances_solve_the_poisson_likelihood_equations(rng):
    X = counts(rng, 20, 0.3)[2]
    errors = poisson().fit(X[CALIBRATION])
    mean, loadings = errors.covariance(X[NEW]).variance, errors.components_
    assert len(loadings) == 3
    gradient = (X[NEW] / mean - 1) @ loadings.T
    assert np.quantile(np.abs(gradient) / np.sqrt(1 / mean @ loadings.T**2), 0.99) < 0.02


@pytest.mark.study
@pytest.mark.parametrize("method", ["mlpcr", "mllrr", "pls"])
def test_a_regression_on_counts_is_unbiased_and_its_intervals_cover(rng, method):
    # A limit varies from one calibration to the next, so its rate is that over several.
    bias, covered, outside = np.mean([regression_figures(rng, method) for _ in range(3)], axis=0)
    assert abs(bias) < 0.02
    assert 0.92 < covered < 0.99
    assert outside <= 0.03


def regression_figures(rng, method):
    Y, _, X = counts(rng)
    X[NEW][rng.random(X[NEW].shape) < 0.02] = np.nan
    spectra = Spectra(X[CALIBRATION], AXIS, [f"s{k}" for k in range(100)])
    estimator = make_plugin("estimators", method, {"n_components": 3})
    model = fit_model(estimator, Dataset(spectra, Y[CALIBRATION], [*"abc"]), error_model=poisson())
    result = model.evaluate(X[NEW])
    covered = np.mean(np.abs(result.values - Y[NEW]) < 1.96 * result.sd)
    return np.mean(result.values) / np.mean(Y[NEW]) - 1, covered, flagged(result)


@pytest.mark.study
def test_a_small_calibration_does_not_set_its_limits_too_low(rng):
    batches = [counts(rng, background=0.1, samples=340)[2] for _ in range(8)]
    results = [MLPCA(3, error_model=poisson()).fit(X[:40]).evaluate(X[40:]) for X in batches]
    assert np.mean([flagged(result) for result in results]) < 0.02


def test_an_unknown_peak_does_not_widen_its_own_errors(rng):
    X = counts(rng, samples=150)[2]
    X[NEW] += rng.poisson(4 * np.exp(-0.5 * ((AXIS - 0.9) / 0.02) ** 2), X[NEW].shape)
    assert flagged(MLPCA(3, error_model=poisson()).fit(X[CALIBRATION]).evaluate(X[NEW])) > 0.9


@pytest.mark.parametrize("gain", [1e-9, 2.5])
def test_gain_and_read_noise_give_the_variance_in_the_unit_of_the_spectra(rng, gain):
    _, expected, X = counts(rng, 10, samples=200)
    X = gain * rng.normal(X, 2)
    X[rng.random(X.shape) < 0.1] = np.nan
    variance = poisson(gain=gain, read_noise=2 * gain).fit(X).covariance(X).variance
    assert np.median(np.abs(variance / (gain**2 * (expected + 4)) - 1)) < 0.1


def test_a_matrix_gets_the_variances_of_its_own_fit(rng):
    _, expected, X = counts(rng, 10, 0.2, samples=120)
    matrices = np.stack([X, rng.poisson(5 * expected)])
    variance = poisson().fit(matrices[:1]).covariance(matrices).variance.reshape(matrices.shape)
    assert np.median(np.abs(variance / [expected, 5 * expected] - 1)) < 0.1


SHAPES = st.tuples(st.integers(1, 8), st.integers(1, 8))


@given(arrays(float, SHAPES, elements=st.sampled_from([0, 0, 1, 3, 1e6, np.nan])))
def test_any_counts_get_positive_variances_that_are_the_same_alone_as_in_a_batch(X):
    errors = poisson().fit(X)
    variance = errors.covariance(X).variance
    assert np.all((variance > 0) & (variance < np.inf))
    assert_allclose(errors.covariance(X[:1]).variance, variance[:1], rtol=1e-3)


def test_the_error_model_contract(rng):
    X = counts(rng, samples=20)[2]
    testing.check_error_model(poisson(), Dataset(Spectra(X, AXIS, [f"s{k}" for k in range(20)])))


def test_the_saved_model_scores_counts_as_python_does(rng, tmp_path):
    X = counts(rng, samples=110)[2]
    write_table(tmp_path / "x.csv", X[CALIBRATION], AXIS)
    write_table(tmp_path / "new.csv", X[NEW], AXIS)
    options = "--components", "3", "--error-model", "poisson", "-o", "x.model"
    run("fit", "mlpca", "x.csv", *options, cwd=tmp_path)
    found = rows(run("predict", "x.model", "new.csv", cwd=tmp_path).stdout)
    scores = MLPCA(3, error_model=poisson()).fit(X[CALIBRATION]).transform(X[NEW])
    assert_allclose([[float(row[f"pc{k}"]) for k in (1, 2, 3)] for row in found], scores, 1e-5)


@pytest.mark.parametrize(
    ("settings", "shift", "message"),
    [
        ({}, -3, "down to -3, but a count can't be negative"),
        ({"gain": 0}, 0, "gain is 0"),
        ({"read_noise": -1}, 0, "read_noise -1"),
        ({"rank": 21}, 0, "whole number from 1 to 20"),
    ],
)
def test_what_cannot_be_counts_is_refused(rng, settings, shift, message):
    with pytest.raises(SigmaspecError, match=message):
        poisson(**settings).fit(counts(rng, samples=20)[2] + shift)


@pytest.mark.parametrize("gain", [0.01, 10])
@pytest.mark.parametrize("stacked", [False, True])
def test_data_that_are_not_counts_at_the_gain_are_given_one(rng, gain, stacked):
    X = gain * rng.poisson(50 * rng.random((40, 2)) @ rng.random((2, 60))).astype(float)
    X[3, 5] = np.nan
    X = X[None] if stacked else X
    with pytest.warns(RuntimeWarning, match=f"poisson:gain={gain} would suit"):
        PoissonError().fit(X)
    with warnings.catch_warnings(action="error"):
        PoissonError(gain).fit(X)
        PoissonError(gain, rank=1).fit(X)
