"""Absorbance, EMSC, baseline and normalisation. ``test_contracts.py`` checks their derivatives."""

import numpy as np
import pybaselines
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.preprocessing import normalize

from sigmaspec import Dataset, SigmaspecError, fit_model, make_plugin, testing
from sigmaspec_plugins import EMSC, MLPCR, MSC, Absorbance, Baseline, Normalise
from tests.support.mixtures import bands, dataset, mixtures
from tests.support.raman import raman


def test_absorbance_makes_transmittance_linear_and_imputes_what_is_not_positive(rng):
    Y = rng.normal(1, 0.2, (260, 3))
    T = rng.normal(100 * 10 ** -(Y @ bands(60)), 0.01)
    data = Dataset.from_arrays(T[:60], Y[:60], sd=np.full((60, 60), 0.01))
    model = fit_model(MLPCR(3), data, preprocessing=[Absorbance(100)])
    new = T[60:].copy()
    new[:, 5], new[:, 30] = 0, -0.1
    result = model.evaluate(new)
    assert 0.9 <= np.mean(np.abs(result.values - Y[60:]) < 1.96 * result.sd) <= 0.99
    assert result.status.count("ok") >= 190
    assert set(result.missing) == {2}
    np.testing.assert_allclose(result.imputed[:, [5, 30]], T[60:, [5, 30]], atol=0.1)


@given(st.integers(0, 3), st.floats(0.1, 10), st.integers(0, 100))
def test_emsc_undoes_a_scale_and_a_polynomial(order, scale, seed):
    rng = np.random.default_rng(seed)
    X, axis = mixtures(rng, 5, bands(50))[0], np.cumsum(rng.uniform(1, 2, 50))
    step = EMSC(order).fit(X, axis)
    scattered = scale * X + np.polyval(rng.normal(size=order + 1), axis / 50)
    np.testing.assert_allclose(step.transform(scattered), step.transform(X), atol=1e-9)
    design = np.c_[X.mean(axis=0), np.vander(axis / 50, order + 1)]
    fit = np.linalg.lstsq(design, X[0])[0]
    np.testing.assert_allclose(step.transform(X)[0], (X[0] - design[:, 1:] @ fit[1:]) / fit[0])


def test_emsc_of_order_zero_is_msc(rng):
    X = mixtures(rng, 5, bands(50))[0]
    np.testing.assert_allclose(EMSC(0).fit_transform(X), MSC().fit_transform(X), atol=1e-12)


@pytest.mark.parametrize("norm", ["l1", "l2", "max"])
def test_normalise_agrees_with_scikit_learn(rng, norm):
    X = rng.normal(size=(4, 20))
    np.testing.assert_allclose(Normalise(norm).fit_transform(X), normalize(X, norm))
    testing.check_preprocessor(Normalise(norm, 1020, 1070))


def test_normalise_gives_a_band_unit_area_on_an_uneven_descending_axis(rng):
    X, axis = rng.random((4, 20)), np.cumsum(rng.uniform(1, 2, 20))[::-1]
    found = Normalise("area", axis[12], axis[4]).fit(X, axis).transform(X)
    np.testing.assert_allclose(-np.trapezoid(found[:, 4:13], axis[4:13]), 1)
    testing.check_preprocessor(Normalise("area"))


def test_a_baseline_leaves_a_peak_and_stops_at_a_gap(rng):
    axis = np.r_[np.arange(300.0), np.arange(400.0, 700)][::-1]
    peak = np.exp(-(((axis - 150) / 5) ** 2))
    X = rng.normal(peak + 3 * ((axis - 200) / 500) ** 2 + 2 * (axis > 350), 0.002, (2, 600))
    assert np.abs(Baseline().fit(X, axis).transform(X) - peak).max() < 0.06


@pytest.mark.parametrize(
    ("method", "ours", "theirs"),
    [
        ("asls", {"lam": 1e3, "p": 0.05}, {"lam": 1e3, "p": 0.05}),
        ("arpls", {}, {"lam": 20**4}),
        ("airpls", {"lam": 1e5}, {"lam": 1e5}),
        ("modpoly", {"poly_order": 4}, {"poly_order": 4}),
        ("imodpoly", {}, {}),
        ("snip", {"half_window": 9}, {"max_half_window": 9}),
        ("rubberband", {}, {}),
    ],
)
def test_each_baseline_is_that_of_pybaselines(rng, method, ours, theirs):
    axis, X, _ = raman(rng, 1, 800)
    expected = X[0] - getattr(pybaselines.Baseline(axis), method)(X[0], **theirs)[0]
    np.testing.assert_allclose(Baseline(method, **ours).fit(X, axis).transform(X)[0], expected)


def test_baseline_and_normalisation_calibrate_raman_with_honest_error_bars(rng):
    axis, X, Y = raman(rng, 140, 500)
    data = Dataset.from_arrays(X[:60], Y[:60, :2], axis=axis)
    plain = fit_model(MLPCR(7), data).evaluate(X[60:])
    result = fit_model(MLPCR(7), data, preprocessing=[Baseline(), Normalise()]).evaluate(X[60:])
    errors = np.abs(result.values - Y[60:, :2])
    assert errors.mean() < np.abs(plain.values - Y[60:, :2]).mean() / 2
    assert np.mean(errors < 1.96 * result.sd) >= 0.88


@pytest.mark.parametrize(
    ("step", "message"),
    [
        ("absorbance:full_scale=0", "positive number"),
        ("emsc:order=-1", "order is -1"),
        ("emsc", "sample 's3'.*no bands"),
        ("normalise:norm=l3", "choose from"),
        ("normalise:low=5000,high=6000", "keeps no channel"),
        ("normalise", "sample 's3'.*not positive"),
        ("baseline:method=magic", "choose from"),
        ("baseline:method=snip,lam=10", "takes no lam"),
        ("baseline:lam=stiff", "lam"),
        ("baseline:method=asls,p=2", "between 0 and 1"),
    ],
)
def test_bad_input_is_named(rng, step, message):
    X, Y = mixtures(rng, 12, bands(40))
    X[3] = 0
    with pytest.raises(SigmaspecError, match=message):
        fit_model(MLPCR(3), dataset(X, Y), preprocessing=[make_plugin("preprocessors", step)])
