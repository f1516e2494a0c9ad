import numpy as np
import pytest
import sklearn
from sklearn.base import clone
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from sigmaspec import Covariance, Dataset, SigmaspecError, cross_validate, fit_model
from sigmaspec_plugins import MLLRR, MLPCR, PLS, SNV, SPA, ChannelError, PoissonError
from tests.support import corn
from tests.support.mixtures import bands, dataset, mixtures

PURE = bands(60)
METHODS = pytest.mark.parametrize("method", [MLPCR(3), MLLRR(3), PLS(3), SPA(6)], ids=str)


@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks([MLPCR(), MLLRR(), PLS(), SPA(3)])
def test_scikit_learn_contract(estimator, check):
    check(estimator)


def test_without_errors_mlpcr_is_pcr_and_estimates_the_noise(rng):
    X, Y = mixtures(rng, 50, PURE, 0.01)
    ours = MLPCR(3).fit(X[:40], Y[:40])
    pcr = make_pipeline(PCA(3, svd_solver="full"), LinearRegression()).fit(X[:40], Y[:40])
    np.testing.assert_allclose(ours.predict(X[40:]), pcr.predict(X[40:]), rtol=1e-10)
    np.testing.assert_allclose(ours.typical_sd_, 0.01, rtol=0.05)


def test_pls_is_scikit_learns(rng):
    X, Y = mixtures(rng, 50, PURE, 0.01)
    expected = PLSRegression(3, scale=False).fit(X[:40], Y[:40]).predict(X[40:])
    np.testing.assert_allclose(PLS(3).fit(X[:40], Y[:40]).predict(X[40:]), expected, rtol=1e-8)


@METHODS
@pytest.mark.parametrize("stated", [True, False])
def test_results_do_not_depend_on_units(rng, method, stated):
    sd = rng.uniform(0.005, 0.02, (30, 60))
    X, Y = mixtures(rng, 30, PURE, sd)
    X[rng.random(X.shape) < 0.03] = np.nan

    def results(x_unit, y_unit):
        errors = sd * x_unit if stated else None
        found = clone(method).fit(X * x_unit, Y * y_unit, errors).evaluate(X * x_unit, errors)
        return np.c_[found.values / y_unit, found.sd / y_unit, found.t2, found.q, found.q_limit]

    expected = results(1, 1)
    for scale in (1e-7, 1e7):
        np.testing.assert_allclose(results(scale, 1 / scale), expected, rtol=1e-4)


@METHODS
def test_gaps_in_the_calibration_spectra_and_references_are_tolerated(rng, method):
    X, Y = mixtures(rng, 60, PURE)
    gapped, partial = X[:40].copy(), Y[:40].copy()
    gapped[rng.random(gapped.shape) < 0.1] = np.nan
    gapped[0, 0], partial[:5, 0] = np.inf, np.nan
    np.testing.assert_allclose(
        clone(method).fit(gapped, partial).predict(X[40:]), Y[40:], atol=0.01
    )


@pytest.mark.parametrize("offsets", ["rows", "both"])
def test_row_offsets_make_a_baseline_harmless(rng, offsets):
    X, Y = mixtures(rng, 60, PURE)
    model = MLPCR(3, offsets).fit(X[:40] + rng.normal(size=(40, 1)), Y[:40])
    result = model.evaluate(X[40:] + 50)
    np.testing.assert_allclose(result.values, Y[40:], atol=0.01)
    assert result.status.count("ok") >= 18


def test_sd_is_routed_through_a_grid_search_over_a_pipeline(rng):
    sd = np.where(rng.random((60, 60)) < 0.2, 1.0, 0.001)
    X, Y = mixtures(rng, 60, PURE, sd)
    with sklearn.config_context(enable_metadata_routing=True):
        grid = GridSearchCV(make_pipeline(MLPCR()), {"mlpcr__n_components": [1, 2, 3]}, cv=3)
        grid.fit(X, Y, sd=sd)
        np.testing.assert_allclose(grid.best_estimator_.predict(X, sd=sd), Y, atol=0.005)
    assert grid.best_params_ == {"mlpcr__n_components": 3}
    assert grid.best_score_ > 0.999


def test_the_error_model_applies_where_sd_is_not_given(rng):
    sd = np.geomspace(0.001, 0.1, 60)
    X, Y = mixtures(rng, 30, PURE, sd)
    modelled = MLPCR(3, error_model=ChannelError(sd)).fit(X, Y).predict(X, return_std=True)
    np.testing.assert_allclose(modelled, MLPCR(3).fit(X, Y, sd).predict(X, sd, return_std=True))


def test_the_net_analyte_signal_is_what_the_other_spectra_leave(rng):
    model = MLPCR(3).fit(*mixtures(rng, 40, PURE, 1e-5))
    for k, spectrum in enumerate(PURE):
        others = np.delete(PURE, k, axis=0).T
        expected = spectrum - others @ np.linalg.lstsq(others, spectrum)[0]
        np.testing.assert_allclose(model.net_analyte_signal_[k], expected, atol=1e-4)
        assert model.sensitivity_[k] == pytest.approx(np.linalg.norm(expected), rel=1e-4)


@pytest.mark.parametrize("method", [MLPCR(3), PLS(3)], ids=str)
def test_a_spectrum_with_only_blank_channels_left_is_rejected(rng, method):
    X, Y = mixtures(rng, 30, np.c_[PURE, np.zeros((3, 600))])
    model = clone(method).fit(X, Y)
    X[0, :60] = np.nan
    assert "too few channels" in model.evaluate(X).rejected[0]
    with pytest.warns(RuntimeWarning, match="row 0: too few channels"):
        predictions = model.predict(X)
    assert np.isnan(predictions).any(axis=1).tolist() == [True] + [False] * 29


@pytest.mark.parametrize(
    ("method", "message"),
    [(MLPCR(30), "at most 29"), (MLPCR(0), "positive"), (MLPCR(3, "mean"), "choose from")],
)
def test_a_wrong_setting_is_named(rng, method, message):
    with pytest.raises(SigmaspecError, match=message):
        method.fit(*mixtures(rng, 30, PURE))


def test_corn_scores_with_and_without_a_block_of_channels(data):
    m5 = corn.load(data, "m5")
    model, X = fit_model(MLPCR(corn.RANK), m5.take(corn.TRAIN)), m5.spectra.values[corn.TEST]
    whole = corn.score(model.predict(X), m5)
    assert whole <= 0.32
    assert (
        max(corn.score(model.predict(gapped), m5) for gapped in corn.with_gaps(X)) <= 1.15 * whole
    )


def test_a_shared_covariance_given_to_fit_serves_new_spectra_whole(rng):
    X, Y = mixtures(rng, 30, bands(40))
    noise = Covariance(np.full((1, 40), 0.002**2), factors=np.full((1, 40, 1), 0.1))
    X += 0.1 * rng.normal(size=(30, 1))
    bare, model = MLPCR(3).fit(X, Y, noise), fit_model(MLPCR(3), dataset(X, Y, noise=noise))
    for predict in (bare.predict, model.predict):
        np.testing.assert_allclose(predict(X), bare.predict(X, sd=noise), rtol=1e-9)


def test_one_huge_sd_in_the_calibration_does_not_blind_its_channel(rng):
    X, Y = mixtures(rng, 30, bands(40))
    sd = np.full(X.shape, 0.002)
    sd[3, 7] = 1e5
    np.testing.assert_allclose(MLPCR(3).fit(X, Y, sd).typical_sd_, 0.002)


@METHODS
@pytest.mark.filterwarnings("ignore:.*too few values")
def test_a_calibration_spectrum_that_is_nearly_all_gaps_does_no_harm(rng, method):
    (X, Y), (new, truth) = mixtures(rng, 40, PURE), mixtures(rng, 200, PURE)
    usual = np.std(clone(method).fit(X, Y).predict(new) - truth)
    for left in (4, 0):
        X[3, left:] = np.nan
        result = clone(method).fit(X, Y).evaluate(new)
        assert np.std(result.values - truth) < 1.3 * usual
        assert result.status.count("ok") > 190


def test_a_property_with_too_few_references_is_refused(rng):
    X, Y = mixtures(rng, 30, PURE)
    Y[4:, 1] = np.nan
    with pytest.raises(SigmaspecError, match="property 2 has 4 reference values, and needs 6"):
        MLLRR(3).fit(X, Y)


def test_leave_one_score_out_gives_each_property_its_own_ranks(rng):
    X, Y = mixtures(rng, 15, PURE)
    method = MLPCR(3, property_components=[1, [0, 0.25, 0.75], 3])
    found = cross_validate(method, dataset(X, Y), scheme="leave-one-score-out").predictions[0]
    scores = PCA(3).fit_transform(X)
    one, two, three = (
        cross_val_predict(LinearRegression(), scores[:, :rank], Y, cv=15) for rank in (1, 2, 3)
    )
    expected = np.c_[one[:, 0], (0.25 * two + 0.75 * three)[:, 1], three[:, 2]]
    np.testing.assert_allclose(found, expected)


def test_pls_validates_its_ranks_on_spectra_that_all_lack_most_channels(rng):
    X, Y = mixtures(rng, 30, PURE)
    X[rng.permuted(np.tile(np.arange(60) < 32, (30, 1)), axis=1)] = np.nan
    assert cross_validate(PLS(), dataset(X, Y), ranks=[3]).rmsecv.max() < Y.std() / 4


@pytest.mark.parametrize("method", [MLPCR(), MLLRR(), PLS()], ids=str)
def test_a_worthless_reading_does_not_spoil_the_comparison_of_ranks(rng, method):
    sd = np.full((20, 60), 0.002)
    sd[3, 20] = 100
    X, Y = mixtures(rng, 20, PURE, sd)
    found = cross_validate(method, Dataset.from_arrays(X, Y, sd=sd), ranks=[2, 3], folds=4)
    least = 0.002 * np.linalg.norm(np.linalg.pinv(PURE), axis=0)
    assert np.all(found.rmsecv[1] < 2 * least)


def test_an_estimators_own_error_model_describes_the_spectra_ahead_of_the_steps(rng):
    X, Y = mixtures(rng, 40, 1e4 * (PURE + 0.1))
    data, steps = dataset(rng.poisson(X).astype(float), Y), [SNV()]
    own = fit_model(MLPCR(2, error_model=PoissonError()), data, preprocessing=steps)
    given = fit_model(MLPCR(2), data, error_model=PoissonError(), preprocessing=steps)
    np.testing.assert_allclose(own.evaluate(X).sd, given.evaluate(X).sd)
