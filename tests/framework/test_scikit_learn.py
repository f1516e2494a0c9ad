"""Our parts in scikit-learn's tools, and its parts in our models."""

import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from chemotools.augmentation import AddNoise
from chemotools.baseline import LinearCorrection, RubberbandCorrection
from chemotools.derivative import SavitzkyGolay as TheirDerivative
from chemotools.feature_selection import RangeCut
from chemotools.scale import PointScaler
from chemotools.scatter import StandardNormalVariate
from sklearn.compose import TransformedTargetRegressor
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import PCA
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import DotProduct, WhiteKernel
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.svm import SVR

import sigmaspec
from sigmaspec import (
    Dataset,
    SigmaspecError,
    add_instrument,
    cross_validate,
    fit_model,
    load_model,
    plot_model,
    save_model,
)
from sigmaspec_plugins import MLLRR, MLPCR, MSC, PLS, SNV, Detrend, SavitzkyGolay, SelectRange
from tests.support import corpus
from tests.support.cli import run
from tests.support.mixtures import bands, dataset, mixtures
from tests.support.monitor import forked_monitor

PURE = bands(40)
AXIS = 1000 + 2.0 * np.arange(40)


def reloaded(model, folder, edit=lambda text: text):
    save_model(model, folder / "a.model")
    with (
        zipfile.ZipFile(folder / "a.model") as old,
        zipfile.ZipFile(folder / "b.model", "w") as new,
    ):
        for name in old.namelist():
            content = old.read(name)
            compact = name == "manifest.json" and json.dumps(json.loads(content))
            new.writestr(name, edit(compact) if compact else content)
    return load_model(folder / "b.model")


def test_the_version_is_that_of_the_command():
    assert sigmaspec.__version__ == run("--version").stdout.strip()


@pytest.mark.parametrize("step", [SNV(), MSC(), Detrend(), SavitzkyGolay(7, 2, 1)], ids=str)
@pytest.mark.parametrize("samples", [30, 40])
def test_a_step_in_a_pipeline_gives_what_it_gives_in_a_model(rng, step, samples):
    X, Y = mixtures(rng, samples, PURE)
    model = fit_model(PLS(3), Dataset.from_arrays(X, Y[:, 0]), preprocessing=[step])
    piped = make_pipeline(step, PLS(3)).fit(X, Y[:, 0])
    np.testing.assert_allclose(piped.predict(X), model.predict(X)[:, 0], rtol=1e-8)
    np.testing.assert_allclose(
        make_pipeline(step).fit(X, Y[:, 0]).transform(X), step.fit_transform(X)
    )


def test_a_pipeline_learns_the_axis_from_a_data_frame_or_from_a_parameter(rng):
    X, Y = mixtures(rng, 30, PURE)
    framed = make_pipeline(SelectRange(1010, 1020), PLS(2)).fit(pd.DataFrame(X, columns=AXIS), Y)
    told = make_pipeline(SelectRange(1010, 1020), PLS(2)).fit(X, Y, selectrange__axis=AXIS)
    assert framed[0].channels_.tolist() == told[0].channels_.tolist() == list(range(5, 11))
    with pytest.raises(SigmaspecError, match="give it 40 values"):
        SNV().fit(X, AXIS[:-1])


def test_headings_carry_the_axis_through_a_pipeline_and_a_lost_axis_is_noticed(rng):
    X, Y = mixtures(rng, 30, PURE)
    frame, steps = (
        pd.DataFrame(X, columns=AXIS),
        (SNV(), SelectRange(exclude=[[1010, 1020]]), PLS(2)),
    )
    with pytest.warns(RuntimeWarning, match="has no effect, as the axis runs from 0 to 39"):
        make_pipeline(*steps).fit(frame, Y)
    assert len(make_pipeline(*steps).set_output(transform="pandas").fit(frame, Y)[1].axis_) == 34


@pytest.mark.parametrize(
    "step", [LinearCorrection(), RubberbandCorrection(), PointScaler(20)], ids=str
)
def test_a_step_may_pin_a_channel_to_a_constant(rng, step):
    covered = []
    for _ in range(4):
        (X, Y), (new, truth) = mixtures(rng, 50, PURE), mixtures(rng, 100, PURE)
        result = fit_model(MLPCR(3), dataset(X + 9, Y), preprocessing=[step]).evaluate(new + 9)
        theirs = make_pipeline(step, PLSRegression(3, scale=False)).fit(X + 9, Y)
        assert np.std(result.values - truth) < 1.2 * np.std(theirs.predict(new + 9) - truth)
        covered.append(np.abs(result.values - truth) < 1.96 * result.sd)
    assert np.mean(covered) > 0.85


@pytest.mark.parametrize(
    ("step", "message"),
    [(AddNoise(scale=0.01), "at random"), (FunctionTransformer(np.log), "aren't finite")],
    ids=["noise", "log"],
)
@pytest.mark.filterwarnings("ignore:invalid value")
def test_a_step_that_could_not_be_served_is_named(rng, step, message):
    with pytest.raises(SigmaspecError, match=f"{type(step).__name__}.*{message}"):
        fit_model(PLS(3), dataset(*mixtures(rng, 20, PURE)), preprocessing=[step])


def test_an_absent_reference_does_not_spoil_a_grid_search(rng):
    X, Y = mixtures(rng, 45, PURE)
    Y[[3, 20, 40], 1] = np.nan
    grid = GridSearchCV(MLPCR(), {"n_components": [1, 2, 3]}, cv=3).fit(X, Y)
    assert grid.best_params_ == {"n_components": 3}
    assert grid.best_score_ > 0.999


@pytest.mark.parametrize("method", [MLPCR(3), MLLRR(3), MLPCR(3, "both"), PLS(3)], ids=str)
def test_coef_and_intercept_give_the_predictions(rng, method):
    sd = np.geomspace(0.001, 0.02, 40)
    X, Y = mixtures(rng, 30, PURE, sd)
    method.fit(X, Y, sd)
    np.testing.assert_allclose(X @ method.coef_.T + method.intercept_, method.predict(X))
    design = np.c_[method.transform(X), np.ones(30)]
    assert design.shape == (30, 4)
    np.testing.assert_allclose(design @ np.linalg.lstsq(design, Y)[0], Y, atol=0.02)


@pytest.mark.parametrize("properties", [1, 3])
def test_pls_has_its_own_factors_and_plots_them(rng, properties):
    X, Y = mixtures(rng, 30, PURE, 0.02)
    model = fit_model(PLS(3), dataset(X, Y[:, :properties]))
    ours, theirs = model.calibration.estimator, PLSRegression(3, scale=False)
    theirs.fit(X, Y[:, :properties])
    sign = np.sign(np.sum(ours.x_weights_ * theirs.x_weights_, axis=0))
    for name in ("x_scores_", "x_weights_", "x_loadings_", "y_loadings_"):
        np.testing.assert_allclose(getattr(ours, name) * sign, getattr(theirs, name), atol=1e-8)
    np.testing.assert_allclose(ours.transform(X), ours.x_scores_, atol=1e-10)
    drawn = plot_model(model)["Loadings"].axes[0].lines[1].get_ydata()
    np.testing.assert_allclose(drawn * sign[1], theirs.x_loadings_[:, 1], atol=1e-8)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("regressor", "steps"),
    [
        (Ridge(1e-3), []),
        (SVR(C=10, epsilon=0.005), [StandardScaler()]),
        (ExtraTreesRegressor(10), [SavitzkyGolay(5)]),
        (GaussianProcessRegressor(DotProduct() + WhiteKernel(1e-4), optimizer=None), []),
        (TransformedTargetRegressor(Ridge(1e-3), func=np.log, inverse_func=np.exp), []),
        (GridSearchCV(Ridge(), {"alpha": [1e-3, 1]}, cv=KFold(2, shuffle=True)), []),
        (LinearRegression(), [PCA(3)]),
        (Ridge(1e-4), [SelectKBest(f_regression, k=20)]),
        (make_pipeline(Detrend(0), PLSRegression(3)), []),
        (MLPCR(3), [RangeCut(2, 38), TheirDerivative(5, 2, 1), FunctionTransformer(np.negative)]),
    ],
    ids=lambda part: type(part).__name__,
)
def test_theirs_is_saved_and_served_with_imputation_error_bars_and_limits(
    rng, tmp_path, regressor, steps
):
    (X, Y), (new, truth) = mixtures(rng, 50, PURE), mixtures(rng, 100, PURE)
    model = fit_model(regressor, dataset(X, Y[:, :1]), preprocessing=steps)
    whole = new.copy()
    new[::2, 10:13], new[1, 25:] = np.nan, new[1, 25:] + 0.2
    result, again = model.evaluate(new), reloaded(model, tmp_path).evaluate(new)

    np.testing.assert_allclose([again.values, again.sd], [result.values, result.sd], rtol=1e-9)
    assert np.mean(np.abs(result.values - truth[:, :1]) < 1.96 * result.sd) > 0.85
    assert np.median(result.sd) < 0.07
    np.testing.assert_allclose(result.imputed[::2], whole[::2], atol=0.015)
    assert result.status[1] == "outlier"
    assert result.status.count("ok") > 90


def test_their_step_gets_the_error_bars_that_ours_gets_from_its_own_derivative(rng):
    X, Y = mixtures(rng, 60, PURE)
    X = (X + 20 * np.sin(np.arange(40))) * rng.uniform(0.5, 2, (60, 1))
    ours, theirs = (
        fit_model(MLPCR(3), dataset(X, Y), preprocessing=[step]).evaluate(X, 0.02)
        for step in (SNV(), StandardNormalVariate())
    )
    np.testing.assert_allclose(theirs.values, ours.values, atol=1e-3)
    np.testing.assert_allclose(theirs.sd, ours.sd, rtol=0.1)


def test_a_step_that_sees_the_references_is_fitted_afresh_in_each_fold(rng):
    data, steps = (
        dataset(rng.normal(size=(30, 500)), rng.normal(size=(30, 1))),
        [SelectKBest(f_regression)],
    )
    assert cross_validate(LinearRegression(), data, preprocessing=steps).r2[0, 0] < 0
    model = fit_model(LinearRegression(), data, preprocessing=steps)
    assert model.calibration.estimator.rmsecv_[0] > data.references.std()


def test_their_regressor_is_transferred(rng):
    data = dataset(*mixtures(rng, 40, PURE))
    primary = data.take(np.arange(10)).spectra
    secondary = dataset(rng.normal(1.05 * primary.values + 0.1, 0.002)).spectra
    model = add_instrument(fit_model(Ridge(1e-3), data), "second", primary, secondary)
    X, Y = mixtures(rng, 50, PURE)
    np.testing.assert_allclose(model.predict(1.05 * X + 0.1, instrument="second"), Y, atol=0.015)


@pytest.mark.parametrize(
    "name", ['["os", "system"]', '["sklearn", "set_config"]', '["numpy", "load"]']
)
def test_a_file_can_name_only_what_is_listed(rng, tmp_path, name):
    model = fit_model(Ridge(1e-3), dataset(*mixtures(rng, 20, PURE)))
    with pytest.raises(SigmaspecError, match="isn't one that a model may hold"):
        reloaded(model, tmp_path, lambda text: text.replace('["sklearn", "Ridge"]', name))


def test_a_file_cannot_point_a_pipeline_at_a_cache(rng, tmp_path):
    pipeline = make_pipeline(StandardScaler(), Ridge())
    model = fit_model(pipeline, dataset(*mixtures(rng, 20, PURE)))
    cache = f'"memory": {json.dumps(str(tmp_path / "cache"))}'
    opened = reloaded(model, tmp_path, lambda text: text.replace('"memory": null', cache))
    assert opened.calibration.estimator.estimator.memory is None
    assert not (tmp_path / "cache").exists()


def test_a_file_outlives_a_dropped_parameter_and_owns_up_to_another_fit(rng, tmp_path):
    X, Y = mixtures(rng, 30, PURE)
    model = fit_model(Ridge(0.001), dataset(X, Y))
    older = reloaded(model, tmp_path, lambda t: t.replace('"alpha"', '"normalize": false, "alpha"'))
    np.testing.assert_allclose(older.predict(X), model.predict(X))
    with pytest.warns(RuntimeWarning, match="Ridge fits differently"):
        other = reloaded(model, tmp_path, lambda t: t.replace('"alpha": 0.001', '"alpha": 0.3'))
    values, sd = other.predict(X, return_std=True)
    assert np.mean(np.abs(values - Y) < 1.96 * sd) > 0.85


def test_what_cannot_be_served_or_saved_is_named(rng, tmp_path):
    data = dataset(*mixtures(rng, 20, PURE))
    with pytest.raises(SigmaspecError, match=r"LogisticRegression\(\) is not a regressor"):
        fit_model(LogisticRegression(), data)
    with pytest.raises(SigmaspecError, match=r"needs the spectra's axis; put it before PCA"):
        fit_model(Ridge(), data, preprocessing=[PCA(3), SelectRange(1010)])
    model = fit_model(PLS(3), data, preprocessing=[FunctionTransformer(lambda X: 2 * X)])
    with pytest.raises(SigmaspecError, match="can't hold a function"):
        save_model(model, tmp_path / "a.model")


def test_the_monitor_serves_an_svr_on_tecator_with_intervals_that_cover(data, tmp_path):
    split = corpus.load(data, "tecator")
    model = fit_model(SVR(C=100), split.calibration, "nir1", preprocessing=[StandardScaler()])
    save_model(model, tmp_path / "svr.model")
    with forked_monitor(tmp_path, {"nir1": {"model": "svr.model"}}) as monitor:
        monitor.deliver("nir1", split.test.spectra.values)
        query = "SELECT {} FROM predictions WHERE property = ? ORDER BY seq"
        values, sd = (
            np.column_stack([monitor.column(query.format(what), name) for name in model.properties])
            for what in ("value", "sd")
        )
    assert split.coverage(values, sd) >= 0.85
    known = split.calibration
    theirs = make_pipeline(StandardScaler(), SVR(C=100)).fit(
        known.spectra.values, known.references[:, 0]
    )
    np.testing.assert_allclose(values[:, 0], theirs.predict(split.test.spectra.values), rtol=1e-6)
