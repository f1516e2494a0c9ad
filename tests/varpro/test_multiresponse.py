"""The determinant criterion and the Gauss-Markoff fit, against their definitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares, minimize

from sigmaspec import SigmaspecError
from sigmaspec_plugins import VariableProjection, fit_gauss_markoff, fit_multiresponse
from tests.varpro.simulated import CLEAN, RATES, SPECTRA, START, T, exponentials

ROOT = 0.01 * (np.eye(4) + np.tri(4))
NAMES = ["a", "b", "c", "d"]


@pytest.fixture
def Y(rng):
    return CLEAN + rng.normal(size=CLEAN.shape) @ ROOT.T


def known_spectra(t, rates):
    return exponentials(t, rates) @ SPECTRA


def determinant(t, Y, **options):
    return VariableProjection(exponentials, START, criterion="determinant", **options).fit(t, Y)


@pytest.mark.parametrize("separable", [True, False])
def test_the_determinant_is_minimised(Y, separable):
    def criterion(rates):
        basis = exponentials(T, rates)
        misses = Y - basis @ (np.linalg.lstsq(basis, Y)[0] if separable else SPECTRA)
        return np.linalg.slogdet(misses.T @ misses)[1]

    if separable:
        found = determinant(T, Y).estimates_
    else:
        found = fit_multiresponse(known_spectra, T, Y, START, criterion="determinant")
    best = minimize(criterion, RATES, method="Nelder-Mead", tol=1e-10)
    assert_allclose(found.parameters, best.x, rtol=1e-6)
    assert found.objective == pytest.approx(best.fun, abs=1e-9)
    assert found.dof == 60 - 2 - 2 * separable
    assert_allclose(found.response_covariance, ROOT @ ROOT.T, rtol=0.6)


def test_the_determinant_fit_is_the_same_for_any_mixture_of_the_responses(rng, Y):
    plain, mixed = (
        determinant(T, Y),
        determinant(T, Y @ rng.normal(size=(4, 4)) * [1, 1e4, 1, 1e-4]),
    )
    assert_allclose(mixed.parameters_, plain.parameters_, rtol=1e-7)
    assert_allclose(mixed.covariance_, plain.covariance_, rtol=1e-5)


def test_the_determinant_of_one_response_is_least_squares(Y):
    one, plain = determinant(T, Y[:, 0]), VariableProjection(exponentials, START).fit(T, Y[:, 0])
    assert_allclose(one.parameters_, plain.parameters_, rtol=1e-7)
    assert_allclose(one.estimates_.joint_covariance(), plain.estimates_.joint_covariance(), 1e-5)


def test_the_determinant_leaves_out_incomplete_points_and_says_so(Y):
    without = determinant(np.delete(T, 7), np.delete(Y, 7, axis=0))
    Y[7, 2] = np.nan
    fit = determinant(T, Y)
    assert_allclose(fit.parameters_, without.parameters_, rtol=1e-7)
    assert_allclose(fit.covariance_, without.covariance_, rtol=1e-5)
    assert list(fit.estimates_.remarks) == ["incomplete-points"]


@pytest.mark.parametrize(("points", "responses"), [(5, 4), (4, 1)])
def test_the_counts_of_eq_iv_40_are_checked(Y, points, responses):
    with pytest.raises(SigmaspecError, match=f"there are {points} complete points less 2 terms"):
        determinant(T[:points], Y[:points, :responses])


@pytest.mark.parametrize(
    ("derive", "decimals"),
    [(lambda a, c: a + 2 * c, 15), (lambda a, c: 5 - a - c, 15), (lambda a, c: 0.7 * a + c, 3)],
)
def test_dependent_responses_are_named(Y, derive, decimals):
    Y[:, 3] = derive(Y[:, 0], Y[:, 2])
    with pytest.raises(SigmaspecError, match="responses a, c and d are linearly dependent"):
        determinant(T, Y.round(decimals), responses=NAMES, restarts=0)


def test_the_determinant_refuses_stated_errors(Y):
    with pytest.raises(SigmaspecError, match="estimates the errors itself"):
        VariableProjection(exponentials, START, criterion="determinant").fit(T, Y, sd=0.01)


def test_a_known_covariance_gives_generalised_least_squares(Y):
    known = ROOT @ ROOT.T * 2
    found = fit_multiresponse(known_spectra, T, Y, START, covariance=known)
    whiten = np.linalg.inv(np.linalg.cholesky(known)).T
    best = least_squares(lambda k: ((Y - known_spectra(T, k)) @ whiten).ravel(), RATES, "3-point")
    assert_allclose(found.parameters, best.x, rtol=1e-6)
    assert_allclose(found.covariance, np.linalg.inv(best.jac.T @ best.jac), rtol=1e-5)


def test_gauss_markoff_equals_the_kronecker_form(Y):
    X = np.c_[exponentials(T, RATES), np.ones(60)]
    found = fit_gauss_markoff(X, Y)
    noise = Y.T @ (np.eye(60) - X @ np.linalg.pinv(X)) @ Y / (60 - 3)
    design, weights = np.kron(np.eye(4), X), np.kron(np.linalg.inv(noise), np.eye(60))
    covariance = np.linalg.inv(design.T @ weights @ design)
    assert_allclose(found.response_covariance, noise)
    assert_allclose(found.coefficients.T.ravel(), covariance @ design.T @ weights @ Y.T.ravel())
    assert_allclose(found.joint_covariance(), covariance)
    assert_allclose(found.coefficient_errors.T.ravel(), np.sqrt(np.diag(covariance)))


def test_gauss_markoff_names_dependent_terms(Y):
    with pytest.raises(SigmaspecError, match="rank-deficient in term_1 and term_3"):
        fit_gauss_markoff(np.c_[T, T**2, 3 * T], Y)
