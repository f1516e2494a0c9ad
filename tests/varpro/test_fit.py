"""Separable fits beside a general optimiser that is given every unknown, and their diagnoses."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from sklearn.exceptions import NotFittedError

from sigmaspec import Covariance, Dataset, SigmaspecError, Spectra, load_model, save_model
from sigmaspec_plugins import ProportionalError, ReplicateError, VariableProjection
from tests.varpro.simulated import (
    CLEAN,
    RATES,
    SPECTRA,
    START,
    T,
    exponentials,
    residuals,
    unknowns,
)

TRUTH = np.r_[RATES, SPECTRA.T.ravel()]


@pytest.fixture
def Y(rng):
    return rng.normal(CLEAN, 0.02)


def general(function, start=TRUTH, **options):
    tight = dict.fromkeys(["xtol", "ftol", "gtol"], 1e-14)
    return least_squares(function, start, "3-point", **tight, **options)


def assert_agrees(fit, reference):
    """The covariance is eq. IV.45, from the whole Jacobian."""
    dof = len(reference.fun) - len(reference.x)
    covariance = 2 * reference.cost / dof * np.linalg.inv(reference.jac.T @ reference.jac)
    errors = np.sqrt(np.diag(covariance))
    assert (fit.dof_, fit.objective_) == (dof, pytest.approx(2 * reference.cost, rel=1e-9))
    assert_allclose(unknowns(fit) / errors, reference.x / errors, rtol=0, atol=1e-4)
    assert_allclose(np.r_[fit.standard_errors_, fit.coefficient_errors_.T.ravel()], errors, 1e-5)
    scale = np.outer(errors, errors)
    assert_allclose(fit.estimates_.joint_covariance() / scale, covariance / scale, atol=1e-5)


@pytest.mark.parametrize("basis", [exponentials, "parallel-decays"])
def test_a_function_or_a_name_is_all_that_a_fit_needs(basis, Y):
    assert_agrees(VariableProjection(basis, start=[1.0, 0.1]).fit(T, Y), general(residuals(Y)))


def test_a_fitted_curve_has_the_errors_that_all_the_unknowns_give_it(Y):
    fit, reference = VariableProjection(exponentials, START).fit(T, Y), general(residuals(Y))
    leverage = np.sum(np.linalg.qr(reference.jac)[0] ** 2, axis=1)
    curves, errors = fit.predict(T, return_std=True)
    assert_allclose((curves - Y).ravel(), reference.fun, atol=1e-7)
    assert_allclose(errors.ravel() ** 2, leverage * 2 * reference.cost / (240 - 10), rtol=1e-5)


def test_one_response_is_fitted_from_plain_lists(Y):
    fit = VariableProjection(exponentials, START).fit(T.tolist(), Y[:, 0].tolist())
    assert_agrees(fit, general(residuals(Y[:, :1]), TRUTH[:4]))
    assert (fit.coefficients_.shape, fit.predict(T[:5]).shape) == ((2,), (5,))


@pytest.mark.parametrize("gaps", [0, 0.2])
@pytest.mark.parametrize("shape", [(), (4,), (60, 1), (60, 4)])
def test_weights_and_missing_cells(rng, shape, gaps):
    sd = rng.uniform(0.005, 0.05, shape)
    Y = np.where(rng.random(CLEAN.shape) < gaps, np.nan, rng.normal(CLEAN, 1.5 * sd))
    fit = VariableProjection(exponentials, START).fit(T, Y, sd=sd)
    assert_agrees(fit, general(residuals(Y, sd)))


def test_an_error_model_supplies_the_weights(Y):
    fit = VariableProjection(exponentials, START, error_model=ProportionalError(0.005, 0.01))
    assert_agrees(fit.fit(T, Y), general(residuals(Y, np.hypot(0.005, 0.01 * Y))))


def test_errors_correlated_between_responses_are_whitened(rng):
    root = 0.01 * (np.eye(4) + np.tri(4))
    Y = CLEAN + 1.5 * rng.normal(size=CLEAN.shape) @ root.T
    noise = Covariance(np.zeros((1, 4)), dense=(root @ root.T)[None])
    fit = VariableProjection(exponentials, START).fit(T, Y, sd=noise)
    whitened = general(lambda x: np.linalg.solve(root, residuals(Y)(x).reshape(-1, 4).T).ravel())
    assert_agrees(fit, whitened)


def test_errors_correlated_along_a_trace_are_whitened_around_its_gaps(rng):
    dense = 1e-4 * 0.8 ** np.abs(np.subtract.outer(range(60), range(60)))
    y = rng.multivariate_normal(CLEAN[:, 0], 2 * dense)
    y[10:15] = np.nan
    root = np.linalg.cholesky(dense[np.isfinite(y)][:, np.isfinite(y)])
    noise = Covariance(np.zeros((1, 60)), dense=dense[None])
    fit = VariableProjection(exponentials, START).fit(T, y, sd=noise)
    assert_agrees(
        fit, general(lambda x: np.linalg.solve(root, residuals(y[:, None])(x)), TRUTH[:4])
    )


def test_stated_errors_are_believed_where_the_residuals_are_smaller(Y):
    fit = VariableProjection(exponentials, START).fit(T, Y, sd=0.2)
    jacobian = general(residuals(Y, 0.2)).jac
    assert_allclose(fit.covariance_, np.linalg.inv(jacobian.T @ jacobian)[:2, :2], rtol=1e-5)


def test_a_response_with_too_few_cells_has_no_coefficients_and_costs_no_other(Y):
    Y[1:, 3] = np.nan
    fit = VariableProjection(exponentials, START).fit(T, Y)
    assert np.isnan(fit.coefficients_[:, 3]).all()
    assert list(fit.estimates_.remarks) == ["unseen-responses"]
    assert_allclose(unknowns(fit)[:8], general(residuals(Y[:, :3]), TRUTH[:8]).x, rtol=1e-6)


@pytest.mark.parametrize("bounds", [{"theta_1": [0.85, None]}, [[0.85, 5], [0, 1]]])
def test_a_bound_is_kept_at_every_evaluation_and_remarked_on(bounds, Y):
    def guarded(t, rates):
        assert rates[0] >= 0.85
        return exponentials(t, rates)

    fit = VariableProjection(guarded, START, bounds=bounds).fit(T, Y)
    reference = general(residuals(Y), TRUTH + 0.1, bounds=([0.85] + [-np.inf] * 9, np.inf))
    assert_allclose(unknowns(fit), reference.x, rtol=1e-6)
    assert fit.parameters_[0] == 0.85
    assert list(fit.estimates_.remarks) == ["at-bound:theta_1"]


def test_one_pair_bounds_every_parameter(Y):
    fit = VariableProjection(exponentials, [0.7, 0.2], bounds=(0.152, 0.78)).fit(T, Y)
    assert fit.parameters_.tolist() == [0.78, 0.152]


@pytest.mark.parametrize("fixed", [["rate_2"], [1], "rate_2"])
def test_a_fixed_parameter_keeps_its_start_and_has_no_error(fixed, Y):
    fit = VariableProjection("parallel-decays", [1.0, 0.15], fixed=fixed).fit(T, Y)
    reference = general(lambda x: residuals(Y)(np.insert(x, 1, 0.15)), np.delete(TRUTH, 1))
    variance = 2 * reference.cost / (240 - 9) * np.linalg.inv(reference.jac.T @ reference.jac)[0, 0]
    assert_allclose(unknowns(fit), np.insert(reference.x, 1, 0.15), rtol=1e-6)
    assert_allclose(fit.standard_errors_, [np.sqrt(variance), 0], rtol=1e-5)


def test_with_every_parameter_fixed_the_fit_is_linear(Y):
    fit = VariableProjection(exponentials, RATES, fixed=[0, 1]).fit(T, Y)
    assert_allclose(fit.coefficients_, np.linalg.lstsq(exponentials(T, RATES), Y)[0])


@pytest.mark.parametrize(("time", "signal"), [(1e-12, 1e9), (1e6, 1e-15)])
def test_units_and_the_order_of_points_do_not_matter(rng, Y, time, signal):
    plain, order = VariableProjection(exponentials, START).fit(T, Y), rng.permutation(60)
    fit = VariableProjection(exponentials, np.divide(START, time))
    fit.fit(T[order] * time, Y[order] * signal)
    assert_allclose(fit.parameters_ * time, plain.parameters_, rtol=1e-7)
    assert_allclose(fit.standard_errors_ * time, plain.standard_errors_, rtol=1e-6)


@pytest.mark.parametrize("start", [[1e3, 1e2], [1e-6, 1e-7], [1, 1], [0, 0], [-5, 1], [0.1, 90]])
def test_a_poor_start_ends_at_the_minimum_with_the_rates_in_its_order(start, Y):
    fit, best = VariableProjection(exponentials, start).fit(T, Y), general(residuals(Y)).x[:2]
    assert_allclose(np.sort(fit.parameters_), np.sort(best), rtol=1e-6)
    assert np.diff(fit.parameters_) * np.diff(start) >= 0


@pytest.mark.parametrize(
    ("basis", "start", "options", "diagnosis"),
    [
        (exponentials, [1e4, 1e5], {"restarts": 0}, "rank-deficient.*another start"),
        (exponentials, [-100, 0.1], {"restarts": 0}, r"not finite at \[-100, 0.1\]"),
        (exponentials, [3, 0.01], {"restarts": 0, "max_iter": 1}, "didn't converge in 1 "),
        (lambda t, k: exponentials(t, k[[0, 1, 0]]), START, {}, "term_1 and term_3 can't be told"),
        (lambda t, k: np.c_[exponentials(t, k), 0 * t], START, {}, "term_3 vanishes"),
        (lambda t, k: exponentials(t, [k[0] * k[1]]), [1, 1], {}, "theta_1 and theta_2 at"),
        ("gaussian-peaks", [500, 1], {"restarts": 0}, "height_1 vanishes"),
    ],
)
def test_a_fit_that_fails_raises_its_diagnosis(basis, start, options, diagnosis, Y):
    with pytest.raises(SigmaspecError, match=diagnosis):
        VariableProjection(basis, start, **{"restarts": 2} | options).fit(T, Y)


def test_too_few_terms_are_warned_of(Y):
    with pytest.warns(RuntimeWarning, match="the residuals have a pattern"):
        VariableProjection(exponentials, [0.3], restarts=1).fit(T, Y)


def test_a_term_that_is_not_in_the_data_is_warned_of(rng):
    y = rng.normal(np.exp(-0.15 * T), 0.02)
    with pytest.warns(RuntimeWarning, match="don't determine rate_1, whose terms are lost"):
        VariableProjection("parallel-decays", [2, 0.1], bounds={0: [1, 3]}, restarts=1).fit(T, y)


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({}, (T, CLEAN.T), "4 rows for 60 values of t"),
        ({}, (T[:4], CLEAN[:4, 0]), "4 observations are too few"),
        ({}, (T, CLEAN * np.nan), "0 observations are too few"),
        ({}, (T, CLEAN * 1j), "not an array of real numbers"),
        ({}, (T * np.nan, CLEAN), "finite numbers"),
        ({}, (T, CLEAN, 0.0), "not a positive finite number"),
        ({}, (T, CLEAN, np.ones(7)), "sd has shape"),
        ({"bounds": {0: [2, 3]}}, (T, CLEAN), r"theta_1 starts at 1, outside its bounds \[2, 3\]"),
        ({"bounds": [[0, 1]] * 3}, (T, CLEAN), "for each of theta_1, theta_2"),
        ({"fixed": ["k"]}, (T, CLEAN), "no parameter 'k'"),
        ({"fixed_coefficients": {0: SPECTRA[0]}}, (T, CLEAN), "4 values for 0; give one"),
        ({"criterion": "trace"}, (T, CLEAN), "no criterion 'trace'"),
        ({"restarts": -1}, (T, CLEAN), "whole numbers"),
    ],
)
def test_bad_input_is_refused(options, arguments, message):
    with pytest.raises(SigmaspecError, match=message):
        VariableProjection(exponentials, START, **options).fit(*arguments)


def test_a_failed_fit_does_not_leave_its_errors_to_the_one_before(Y):
    fit = VariableProjection(exponentials, START).fit(T, Y, sd=0.01)
    with pytest.raises(SigmaspecError, match="60 rows for 5 values"):
        fit.fit(T[:5], Y, sd=5)
    with pytest.raises(NotFittedError):
        fit.evaluate(Y[None])


@pytest.mark.parametrize("given", ["along a trace", "between responses", "by a data set"])
def test_correlated_errors_serve_new_measurements_that_have_none(rng, tmp_path, given):
    clean = CLEAN if given == "between responses" else CLEAN[:, 0]
    places = np.arange(clean.shape[-1])
    dense = 1e-4 * 0.5 ** np.abs(places - places[:, None])
    Y = clean + 0.5 * rng.normal(size=clean.shape) @ np.linalg.cholesky(dense).T
    noise = Covariance(np.zeros((1, len(places))), dense=dense[None])
    # Saving proves the model on pure noise, from which every restart would be tried in vain.
    fit = VariableProjection("parallel-decays", START, restarts=0)
    if given == "by a data set":
        fit.calibrate(Dataset(Spectra(Y[None], T, ["a"]), noise=noise))
    else:
        fit.fit(T, Y, sd=noise)
    save_model(fit, tmp_path / "bare.model")
    for each in (fit, load_model(tmp_path / "bare.model")):
        assert_allclose(each.evaluate(Y[None]).sd[0], fit.standard_errors_, rtol=1e-3)


def test_an_error_model_that_was_calibrated_on_matrices_is_given_matrices(rng):
    X = rng.normal(CLEAN, 0.02, (4, *CLEAN.shape))
    spectra = Spectra(X, np.arange(4.0), list("abcd"), "nm", T)
    fit = VariableProjection("parallel-decays", START, error_model=ReplicateError(rank=0))
    found = fit.calibrate(Dataset(spectra, groups=np.zeros(4))).evaluate(X[:1])
    assert found.status == ["ok"]
    assert_allclose(found.sd, fit.evaluate(X[:1], fit.error_model_.covariance(X[:1])).sd)
