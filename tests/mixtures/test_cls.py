"""Classical least squares on known spectra."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls

from sigmaspec import Dataset, SigmaspecError, fit_model, read_references, read_spectra, testing
from sigmaspec_plugins import CLS, MLLRR, MLPCR, PLS, PoissonError, SavitzkyGolay
from sigmaspec_plugins._mixtures.constraints import constrained
from tests.mixtures import simulation
from tests.support.cli import refusal, rows, run, write_table
from tests.support.mixtures import bands
from tests.support.monitor import forked_monitor

PURE, SD = bands(100), 0.005
PLACES = np.linspace(0, 1, 100)
UNKNOWN = simulation.band(PLACES, 0.58, 0.03)


@pytest.mark.parametrize("estimator", [CLS(), CLS("linear", non_negative=True)], ids=str)
def test_the_contract(estimator):
    testing.check_estimator(estimator)


def test_amounts_and_error_bars_are_those_of_weighted_least_squares(rng):
    sd, amounts = rng.uniform(0.002, 0.02, 100), np.array([[2, 0, 0], [1, 1, 0], [0, 1, 3.0]])
    x = rng.normal([0.3, 0.6, 0.9] @ PURE + 0.2 + 0.1 * PLACES, sd)
    x[40:45] = np.nan
    result = CLS("linear").fit(amounts @ PURE, amounts, sd=sd).evaluate(x[None], sd)

    seen = np.isfinite(x)
    design = (np.c_[PURE.T, np.ones(100), PLACES] / sd[:, None])[seen]
    expected = np.linalg.lstsq(design, (x / sd)[seen])[0][:3]
    leverage = expected @ np.linalg.inv(amounts.T @ amounts) @ expected
    plain = np.sqrt(np.diag(np.linalg.inv(design.T @ design))[:3] * (1 + leverage))
    np.testing.assert_allclose(result.values[0], expected)
    assert np.all((plain <= result.sd[0]) & (result.sd[0] < 1.3 * plain))
    assert np.abs(result.imputed[0, 42] - (expected @ PURE[:, 42] + 0.24)) < 0.02


@pytest.mark.parametrize(
    ("sd", "standards", "steps"),
    [
        pytest.param(SD, 3, [], id="stated"),
        pytest.param(None, 3, [], id="unstated", marks=pytest.mark.study),
        pytest.param(None, 8, [], id="mixtures", marks=pytest.mark.study),
        pytest.param(SD, 3, [SavitzkyGolay(9, 2, 1)], id="derivative", marks=pytest.mark.study),
        pytest.param(None, 3, [SavitzkyGolay(9)], id="smoothed", marks=pytest.mark.study),
    ],
)
def test_intervals_cover_with_noisy_standards(rng, sd, standards, steps):
    z, status = [], []
    for _ in range(40):
        amounts = np.vstack([np.eye(3), rng.random((standards - 3, 3))])
        data = Dataset.from_arrays(rng.normal(amounts @ PURE, SD), amounts, sd=sd)
        truth = rng.uniform(0, 0.8, (10, 3))
        model = fit_model(CLS(), data, preprocessing=steps)
        result = model.evaluate(rng.normal(truth @ PURE, SD))
        z.append((result.values - truth) / result.sd)
        status += result.status
    assert 0.92 <= np.mean(np.abs(z) < 1.96) <= 0.98
    assert status.count("ok") >= 0.96 * len(status)


@pytest.mark.parametrize("size", [0.01, 0.03, 0.1, 1.0])
def test_an_unknown_species_costs_less_than_in_plain_least_squares(rng, size):
    truth, model = rng.random((40, 3)), CLS().fit(PURE, sd=SD / 10)
    X = rng.normal(truth @ PURE + size * UNKNOWN, SD)
    result, clean = model.evaluate(X, SD), model.evaluate(X - size * UNKNOWN, SD)
    errors, plain = result.values - truth, np.linalg.lstsq(PURE.T, X.T)[0].T - truth
    assert np.linalg.norm(errors) < np.linalg.norm(plain) * (0.2 if size == 1 else 1)
    assert np.all(np.abs(errors) < 4 * result.sd)
    assert result.sd.mean() > clean.sd.mean()
    if size >= 0.1:
        assert set(result.status) == {"outlier"}
        assert result.flags[0] == ["unknown-species"]
        assert all(UNKNOWN[channel] > 0.5 for channel in result.worst_channels(0))


def test_narrow_bands_are_measured_above_fluorescence(rng):
    pure, truth = simulation.spectra(rng, "raman", 3), rng.uniform(0.2, 1, (6, 3))
    X = rng.normal(truth @ pure + simulation.band(np.arange(200), 80, 60), SD)
    result = CLS().fit(pure, sd=SD).evaluate(X, SD)
    assert set(result.status) == {"outlier"}
    assert np.all(np.abs(result.values - truth) < np.minimum(3 * result.sd, 0.015))


@pytest.mark.parametrize("stated", [True, False])
def test_shot_noise_is_not_taken_for_an_unknown_species(rng, stated):
    z, status = [], []
    for _ in range(12):
        pure, truth = 3000 * simulation.spectra(rng, "raman", 3), rng.random((10, 3))
        cls = CLS(error_model=PoissonError() if stated else None).fit(rng.poisson(pure + 10))
        result = cls.evaluate(rng.poisson(truth @ pure + 10))
        z.append((result.values - truth) / result.sd)
        status += result.status
    assert 0.92 <= np.mean(np.abs(z) < 1.96) <= 0.98
    assert status.count("ok") >= 0.95 * len(status)


@pytest.mark.parametrize("sd", [0.05, None])
def test_noisy_standards_do_not_shrink_the_amounts(rng, sd):
    # Plain least squares finds amounts that are about 3% too small here.
    pure, truth = bands(1000), np.ones((1, 3))
    found = [
        CLS().fit(rng.normal(pure, 0.05), sd=sd).predict(rng.normal(truth @ pure, 0.05), sd)
        for _ in range(8)
    ]
    assert np.mean(found) == pytest.approx(1, abs=0.01)


def test_errors_in_the_amounts_of_the_standards_reach_the_error_bars(rng):
    amounts = np.diag([1.0, 2.0, 4.0])
    data = replace(
        Dataset.from_arrays(amounts @ PURE, amounts, sd=1e-5), reference_sd=0.02 * amounts
    )
    result = fit_model(CLS(), data).evaluate(rng.normal([[0.3, 0.6, 0.9]] @ PURE, 1e-5))
    np.testing.assert_allclose(result.sd, 0.02 * result.values, rtol=0.01)


def test_a_shifted_band_is_not_taken_for_an_unknown_species_to_be_avoided(rng):
    pure, truth = simulation.spectra(rng, "raman", 3), rng.uniform(0.2, 1, (20, 3))
    X = truth @ pure
    X = rng.normal(X + rng.normal(0, 0.3, (20, 1)) * np.gradient(X, axis=1), SD)
    found = CLS().fit(pure, sd=SD).evaluate(X, SD).values
    plain = np.linalg.lstsq(pure.T, X.T)[0].T
    assert np.linalg.norm(found - truth) < 1.5 * np.linalg.norm(plain - truth)


@given(st.integers(0, 10**6), st.integers(1, 8), st.booleans())
def test_constrained_amounts_are_those_of_scipys_nnls(seed, species, closure):
    rng = np.random.default_rng(seed)
    design, X = rng.random((12, species)), rng.normal(0.3, 1, (5, 12))
    amounts, covariance = np.linalg.lstsq(design, X.T)[0].T, np.linalg.inv(design.T @ design)
    heavy = 1e5 * closure
    expected = [nnls(np.vstack([design, [heavy] * species]), np.r_[x, heavy])[0] for x in X]
    found = constrained(amounts, covariance[None], closure, True)[0]
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_a_spectrum_that_breaks_closure_is_an_outlier(rng):
    X = rng.normal(np.array([[0.0, 0.4, 0.6], [0.0, 0.6, 0.9]]) @ PURE, SD)
    result = CLS(closure=True, non_negative=True).fit(PURE, sd=SD).evaluate(X)
    np.testing.assert_allclose(result.values.sum(axis=1), 1)
    assert result.values.min() >= 0
    assert result.flags == {1: ["constraints-broken"]}


def test_one_standard_of_one_species_is_enough(rng):
    found = CLS().fit(2 * PURE[:1], [2.0]).predict(rng.normal(0.7 * PURE[:1], SD))
    np.testing.assert_allclose(found, [0.7], atol=0.01)


@pytest.mark.parametrize(
    ("X", "amounts", "message"),
    [
        (PURE[:2], np.ones((2, 3)), "tell only 1 of 3 species apart"),
        (PURE, np.where(np.eye(3), 1, np.nan), "with 0 where a species is absent"),
        (np.vstack([PURE, PURE.sum(axis=0)]), None, "can't be told apart"),
    ],
)
def test_standards_that_cannot_calibrate_are_refused(X, amounts, message):
    with pytest.raises(SigmaspecError, match=message):
        CLS().fit(X, amounts)


def test_one_column_of_amounts_for_several_species_is_warned_of():
    with pytest.warns(RuntimeWarning, match="a column of amounts for every species"):
        CLS().fit(PURE, [0.1, 0.2, 0.3])


@pytest.mark.parametrize("method", [MLPCR, MLLRR, PLS])
def test_too_few_samples_for_a_regression_point_to_cls(rng, method):
    data = Dataset.from_arrays(rng.normal(PURE, SD), np.eye(3))
    with pytest.raises(SigmaspecError, match="'cls'"):
        fit_model(method(3), data)
    for rank in (2, "auto"):
        with pytest.warns(RuntimeWarning) as caught:
            fit_model(method(rank), data)
        assert any("'cls'" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("method", [MLPCR, MLLRR])
@pytest.mark.parametrize("shape", [(2, 30), (3, 4), (3, 50), (8, 100)])
def test_as_many_components_as_spectra_give_least_squares_and_a_warning(rng, method, shape):
    X, amounts = rng.random(shape), rng.random((1, shape[0]))
    with pytest.warns(RuntimeWarning) as caught:
        fitted = method(len(X), offsets="none").fit(X, np.eye(len(X)))
    assert any("'cls'" in str(warning.message) for warning in caught)
    np.testing.assert_allclose(fitted.predict(amounts @ X), amounts, atol=1e-6)


def test_from_pure_spectra_to_the_monitor(rng, tmp_path):
    pure, names = simulation.spectra(rng, "raman", 7), list("ABCDEFG")
    axis, truth = 400 + np.arange(200), rng.random((2, 7))
    write_table(tmp_path / "pure.csv", rng.normal(pure, SD), axis, names)
    X = rng.normal(truth @ pure + [[0], [1]] * simulation.band(axis, 500, 4), SD)
    write_table(tmp_path / "new.csv", X, axis)
    fit = ["fit", "cls", "pure.csv", "-o", "cls.model", "--set"]
    assert "Beer's law" in run(*fit, "non_negative=true", cwd=tmp_path).stdout
    assert "choose from: none, offset" in refusal(*fit, "baseline=wavy", cwd=tmp_path)
    found = rows(run("predict", "cls.model", "new.csv", cwd=tmp_path).stdout)
    np.testing.assert_allclose([[float(r[n]) for n in names] for r in found], truth, atol=0.03)

    with forked_monitor(tmp_path, {"primary": {"model": "cls.model"}}) as monitor:
        monitor.deliver("primary", X)
        served = monitor.query("SELECT value FROM predictions WHERE property = 'C' ORDER BY seq")
        status = monitor.column("SELECT status FROM results ORDER BY seq")
    assert status == ["ok", "outlier"]
    np.testing.assert_allclose([row["value"] for row in served], [float(r["C"]) for r in found])


@pytest.mark.parametrize("stated", [True, False])
def test_metal_ions_are_found_within_three_percent(data, stated):
    folder = data / "metal-ions"
    mixtures = read_spectra(folder / "spectra.csv", folder / "sd.csv")
    truth = read_references(folder / "references.csv").values[:, 2:]
    amounts = np.diag(read_references(folder / "pure_concentrations.csv").values[:, 0])
    sd = np.sqrt(np.mean(mixtures.sd**2, axis=0)) if stated else None
    standards = Dataset.from_arrays(
        read_spectra(folder / "pure_spectra.csv").values, amounts, sd=sd
    )
    found = fit_model(CLS(), standards).evaluate(mixtures.values).values
    assert np.all(np.sqrt(np.mean((found - truth) ** 2, axis=0)) < 0.03 * truth.mean(axis=0))


def test_validate_takes_a_method_that_needs_no_references_if_it_predicts_them(rng, tmp_path):
    axis, amounts = np.arange(60.0), rng.uniform(size=(12, 3))
    X = rng.normal(amounts @ np.exp(-((axis - np.c_[[15, 30, 45]]) ** 2) / 30), 0.002)
    spectra = write_table(tmp_path / "x.csv", X, 1000 + axis)
    given = spectra, "--reference", write_table(tmp_path / "y.csv", amounts, ["a", "b", "c"])
    errors = [float(row["rmsecv"]) for row in rows(run("validate", "cls", *given).stdout)]
    # A band's squares sum to sqrt(15 pi), so the noise alone gives an error of 0.00076.
    assert len(errors) == 3 and max(errors) < 0.002
    assert "doesn't predict the references" in refusal("validate", "mlpca", *given)
