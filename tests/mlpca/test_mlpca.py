from pathlib import Path

import numpy as np
import pytest
import sklearn
from scipy.stats import multivariate_normal
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from sigmaspec import SigmaspecError, load_model, save_model, testing
from sigmaspec_plugins import MLPCA
from tests.support.cli import rows, run, write_table
from tests.support.mixtures import bands, mixtures

PURE = bands(40)


@pytest.fixture
def uneven(rng):
    """Sixty mixtures, their concentrations and their errors."""
    sd = rng.uniform(0.002, 0.05, (60, 40))
    return *mixtures(rng, 60, PURE, sd), sd


@parametrize_with_checks([MLPCA(1)])
def test_scikit_learn_contract(estimator, check):
    check(estimator)


@pytest.mark.parametrize("offsets", ["columns", "rows", "both", "none"])
def test_sigmaspec_contract(offsets):
    testing.check_estimator(MLPCA(3, offsets))


def test_without_errors_it_is_pca_and_estimates_the_noise(rng):
    X = mixtures(rng, 50, PURE, 0.01)[0]
    ours, pca = MLPCA(3).fit(X), PCA(3, svd_solver="full").fit(X)
    np.testing.assert_allclose(ours.components_, pca.components_, atol=1e-10)
    np.testing.assert_allclose(ours.transform(X), pca.transform(X), atol=1e-10)
    rebuilt = pca.inverse_transform(pca.transform(X))
    np.testing.assert_allclose(ours.inverse_transform(ours.scores_), rebuilt, atol=1e-10)
    np.testing.assert_allclose(ours.typical_sd_, 0.01, rtol=0.05)
    assert np.isnan(ours.p_value_)


def test_scores_and_their_errors_follow_equation_6_8(uneven):
    X, _, sd = uneven
    X[0, 5:15] = np.nan
    fit = MLPCA(3)
    scores, kept = fit.fit_transform(X, sd=sd), np.isfinite(X[0])
    design = (fit.components_ / sd[0]).T[kept]
    expected = np.linalg.lstsq(design, ((X[0] - fit.offset_) / sd[0])[kept])[0]
    np.testing.assert_allclose(scores[0], expected)
    errors = np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    np.testing.assert_allclose(fit.evaluate(X, sd).sd[0], errors, rtol=0.05)
    filled = np.where(kept, X[0], fit.offset_ + expected @ fit.components_)
    np.testing.assert_allclose(fit.impute(X, sd)[0], filled)


@pytest.mark.parametrize("offsets", ["columns", "both"])
def test_intervals_and_limits_hold_on_new_spectra_with_gaps(uneven, rng, offsets):
    fit = MLPCA(3, offsets).fit(uneven[0], sd=uneven[2])
    sd = rng.uniform(0.002, 0.05, (2000, 40))
    complete, Y = mixtures(rng, 2000, PURE, sd)
    gaps = rng.random(sd.shape) < 0.2
    X = np.where(gaps, np.nan, complete)
    X[0] += 0.5 * np.sin(np.arange(40))

    result = fit.evaluate(X, sd)

    inside = np.abs(result.values - fit.transform(Y @ PURE)) < 1.96 * result.sd
    assert 0.92 < inside.mean() < 0.98
    assert (
        0.92 < np.mean((np.abs(result.imputed - complete) < 1.96 * result.imputed_sd)[gaps]) < 0.98
    )
    assert result.status[0] == "outlier"
    assert 0.001 < result.status.count("outlier") / 2000 < 0.025


def test_a_row_with_too_few_channels_is_nan_with_a_warning(uneven):
    fit, X = MLPCA(3).fit(uneven[0]), uneven[0][:2].copy()
    X[1, 2:] = np.nan
    with pytest.warns(RuntimeWarning, match="row 1"):
        scores, filled = fit.transform(X), fit.impute(X)
    assert np.isnan(scores).all(axis=1).tolist() == [False, True]
    np.testing.assert_array_equal(filled, X)


@pytest.mark.parametrize("offsets", ["columns", "both"])
@pytest.mark.parametrize("stated", [True, False])
def test_results_do_not_depend_on_units(uneven, rng, offsets, stated):
    X, _, sd = uneven
    X[rng.random(X.shape) < 0.03] = np.nan

    def results(unit):
        errors = sd * unit if stated else None
        fit = MLPCA(3, offsets).fit(X * unit, sd=errors)
        found = fit.evaluate(X * unit, errors)
        sized = np.c_[found.values, found.sd, found.imputed] / unit
        return np.r_[fit.objective_, np.c_[sized, found.t2, found.q, found.q_limit].ravel()]

    expected = results(1)
    for scale in (1e-7, 1e7):
        np.testing.assert_allclose(results(scale), expected, rtol=1e-6, atol=1e-8)


def test_the_score_is_the_normal_log_likelihood(uneven):
    X, _, sd = uneven
    fit = MLPCA(3).fit(X, sd=sd)
    signal = fit.components_.T @ fit.subspace_.score_covariance @ fit.components_
    centre = fit.inverse_transform(fit.subspace_.score_mean[None])[0]
    expected = multivariate_normal(centre, signal + np.diag(sd[0] ** 2)).logpdf(X[0])
    assert fit.score(X[:1], sd=sd[:1]) == pytest.approx(expected)


def test_sd_is_routed_through_a_search_and_a_pipeline(uneven):
    X, Y, sd = uneven
    scores = MLPCA(3).fit(X, sd=sd).transform(X, sd)
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(MLPCA(), {"n_components": [2, 3, 4]}, cv=3).fit(X, sd=sd)
        found = make_pipeline(MLPCA(3), LinearRegression()).fit(X, Y, sd=sd).predict(X, sd=sd)
    assert search.best_params_ == {"n_components": 3}
    np.testing.assert_allclose(search.best_estimator_.transform(X, sd), scores)
    np.testing.assert_allclose(found, LinearRegression().fit(scores, Y).predict(scores))


def test_limits_are_those_of_the_fitted_data_and_are_saved(uneven, tmp_path):
    X, _, sd = uneven
    expected = MLPCA(3).fit(X, sd=sd).evaluate(X, sd).q_limit
    fit = MLPCA(3).fit(overwritten := X.copy(), sd=sd)
    overwritten[:] = 0
    save_model(fit, tmp_path / "a.model")
    np.testing.assert_allclose(load_model(tmp_path / "a.model").evaluate(X, sd).q_limit, expected)
    assert np.isfinite(expected).all()


def test_with_no_sample_to_spare_there_are_scores_but_no_limits(uneven):
    X, _, sd = (part[:4] for part in uneven)
    with pytest.warns(RuntimeWarning, match="no outlier limits"):
        result = MLPCA(4, "none").fit(X, sd=sd).evaluate(X, sd)
    assert np.isfinite(result.values).all()
    assert np.isnan(result.q_limit).all()


def test_the_commands_fit_serve_and_report_it(uneven, tmp_path):
    X, _, sd = uneven
    X[0, 7] = np.nan
    for name, values in {"x.csv": X, "sd.csv": sd}.items():
        write_table(tmp_path / name, values, 1000 + np.arange(40))
    fit = MLPCA(3).fit(X, sd=sd)
    options = "x.csv", "--sd", "sd.csv"

    summary = run("fit", "mlpca", *options, "--components", 3, "-o", "a.model", cwd=tmp_path)
    table = rows(run("predict", "a.model", *options, cwd=tmp_path).stdout)
    run("report", "a.model", "-o", "a.html", cwd=tmp_path)

    assert f"{fit.objective_:.6g} with {56 * 37 - 1} degrees of freedom" in summary.stdout
    assert ",".join(table[0]) == "sample,pc1,pc1_sd,pc2,pc2_sd,pc3,pc3_sd,t2,q,missing,status"
    np.testing.assert_allclose([float(row["pc2"]) for row in table], fit.transform(X, sd)[:, 1])
    assert "Scores, with 95% intervals" in (tmp_path / "a.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"n_components": 0}, "positive whole number"),
        ({"n_components": 40, "offsets": "rows"}, "at most 39"),
        ({"offsets": "mean"}, "choose from"),
        ({"confidence": 99}, "a fraction"),
        ({"restarts": "many"}, "whole number"),
        ({"tol": -1}, "tol"),
        ({"max_iter": 0}, "max_iter"),
    ],
)
def test_a_bad_setting_is_named_when_fitting(uneven, settings, message):
    with pytest.raises(SigmaspecError, match=message):
        MLPCA(**settings).fit(uneven[0])


def test_the_explained_variance_is_scikit_learns_also_from_a_file_of_release_1_0(uneven):
    ours, peer = MLPCA(2).fit(uneven[0]), PCA(2).fit(uneven[0])
    state = ours.get_state()
    del state["residual_variance_"]
    for pca in (ours, MLPCA.from_state(state)):
        assert pca.explained_variance_ == pytest.approx(peer.explained_variance_)
        assert pca.explained_variance_ratio_ == pytest.approx(peer.explained_variance_ratio_)

    released = load_model(Path(__file__).parents[1] / "release" / "files" / "1.0.0" / "mlpca.model")
    expected = PCA(2).fit(released.template().values).explained_variance_ratio_
    ratio = released.calibration.estimator.explained_variance_ratio_
    assert ratio == pytest.approx(expected, abs=1e-3)


def test_the_explained_variance_under_uneven_errors_and_gaps_is_near_the_complete_datas(uneven):
    X, _, sd = uneven
    expected = PCA(3).fit(X).explained_variance_ratio_
    X[::7, ::5] = np.nan
    assert MLPCA(3).fit(X, sd=sd).explained_variance_ratio_ == pytest.approx(expected, abs=0.01)
