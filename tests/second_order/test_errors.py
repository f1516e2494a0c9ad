"""Reported errors against Monte Carlo spreads, and against the papers' formulas written densely."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from sigmaspec import Covariance, Dataset
from sigmaspec_plugins import BLLS, GRAM, BilinearSVD, ReplicateError
from tests.second_order import simulation
from tests.second_order.simulation import DESIGN, REGRESSIONS, draws, mixtures, profiles


@pytest.mark.parametrize("errors", simulation.ERRORS)
@pytest.mark.parametrize("variant", ["lorber", "sanchez-kowalski", "hybrid"])
def test_gram_errors_match_the_spread(rng, variant, errors):
    assert_allclose(simulation.gram_study(rng, variant, errors), 1, atol=0.1)


@pytest.mark.parametrize("modulation", ["additive", "relative"])
def test_wilsons_variant_has_the_hybrids_values_and_errors(rng, modulation):
    clean = mixtures([[1.5, 0], [0.8, 1]])
    Z, results = rng.normal(clean, sd := 0.001 + 0.01 * clean), []
    for variant in ("wilson", "hybrid"):
        model = GRAM(2, variant=variant, modulation=modulation, modulation_sd=0.004)
        results.append(model.fit(Z[:1], [1.5], sd[:1]).predict(Z[1:], sd[1:], return_std=True))
    assert_allclose(*results, rtol=1e-12)


@pytest.mark.parametrize("errors", simulation.ERRORS)
def test_gram_errors_match_the_spread_with_several_standards(rng, errors):
    standards = [(1.5, 0.3), (0.5, 1)]
    assert_allclose(simulation.gram_study(rng, "sanchez-kowalski", errors, standards), 1, atol=0.1)


@pytest.mark.parametrize("uneven", [False, True])
@pytest.mark.parametrize("method", REGRESSIONS)
def test_regression_errors_match_the_spread(rng, method, uneven):
    parameters, predictions = simulation.regression_study(rng, method, uneven)
    assert_allclose(parameters, 1, atol=0.1)
    assert_allclose(predictions, 1, atol=0.1)


@pytest.mark.parametrize("model", [GRAM(2), BLLS(interferents=1)])
def test_errors_hold_beside_an_interferent_and_gaps(rng, model):
    clean, results = mixtures([[1.5, 0], [0.8, 1]], (7, 5)), []
    clean[0, 2, 1] = clean[1, 3, 2] = clean[1, 2, 2] = np.nan
    for (cells,) in draws(rng, [clean.shape]):
        Z = clean + 0.002 * cells
        found = model.fit(Z[:1], [1.5], 0.002).evaluate(Z[1:])
        results.append((found.values[0], found.sd[0]))
    assert_allclose(simulation.spread_over_reported(results), 1, atol=0.1)


def test_the_factorial_study_has_the_main_effects_of_table_3(rng):
    effects = simulation.factorial_effects(rng, replicates=5)
    assert_allclose(effects, [[1.1, 0.8, 0.7, 0.7, 0, 0]] * 2, atol=0.15)


@pytest.mark.parametrize("modulation", ["additive", "relative"])
def test_gram_follows_equations_33_and_43(modulation):
    (X, Y), (M, N) = profiles(3), mixtures([[0.5, 1, 2], [2, 0, 0]])
    X, ratio, sd = X * [0.5, 1, 2], 4, 0.01
    xi, eta = np.linalg.pinv(X)[0], np.linalg.pinv(Y)[0]
    first = xi @ xi if modulation == "additive" else np.sum((xi * X[:, 0]) ** 2)
    variance = 2 * ratio**2 * first * 0.003**2 + (1 + ratio**2) * (xi @ xi) * (eta @ eta) * sd**2
    model = GRAM(3, variant="lorber", modulation=modulation, modulation_sd=0.003)
    found = model.fit(N[None], [2], sd).evaluate(M)
    assert_allclose(found.sd, 2 / ratio**2 * np.sqrt(variance), rtol=1e-6)


@pytest.mark.parametrize("method", [GRAM, *REGRESSIONS])
def test_the_covariance_of_predictions_is_that_of_their_numerical_derivatives(rng, method):
    C = np.array([[1, 0.3], [0.4, 1], [0.7, 0.9]])
    Z = mixtures(C, (5, 4))
    sd = rng.uniform(0.001, 0.003, Z.shape)

    def predict(Z):
        return method().fit(Z[:2], C[:2], sd[:2]).predict(Z[2:], sd[2:])[0]

    steps = np.eye(Z.size).reshape(-1, *Z.shape) * sd / 10
    changes = 10 * (np.array([predict(Z + step) for step in steps]) - predict(Z))
    reported = method().fit(Z[:2], C[:2], sd[:2]).predict_covariance(Z[2:], sd[2:])[0]
    assert_allclose(reported, changes.T @ changes, rtol=0.01)


@pytest.mark.parametrize("method", [GRAM, *REGRESSIONS])
def test_a_correlated_error_along_an_analyte_goes_straight_into_it(method):
    Z = mixtures(DESIGN)
    factors = 0.05 * mixtures([[1, 0, 0]]).reshape(1, -1, 1)
    noise = Covariance(np.full((1, Z[0].size), 1e-12), factors)
    model = method().fit(Z, DESIGN, 1e-6)
    assert 0.05 <= model.evaluate(Z[3:], noise).sd[0, 0] < 0.051


def test_blls_covariance_is_result_3_1():
    model = BLLS().fit(mixtures(DESIGN, (7, 6)), DESIGN, 0.01)
    A, B, scales = model.row_profiles_, model.column_profiles_, model.scales_
    rows = np.einsum("kr,r,ia,jr->kijra", DESIGN, scales, np.eye(7), B).reshape(-1, 21)
    columns = np.einsum("kr,r,ir,ja->kijra", DESIGN, scales, A, np.eye(6)).reshape(-1, 18)
    X = np.c_[rows, columns, np.einsum("kr,ir,jr->kijr", DESIGN, A, B).reshape(-1, 3)]
    H = np.r_[block_diag(*A.T, *B.T).T, np.zeros((3, 6))]
    expected = 0.01**2 * np.linalg.inv(np.block([[X.T @ X, H], [H.T, np.zeros((6, 6))]]))[:42, :42]
    assert_allclose(model.parameter_covariance(), expected, atol=1e-7 * expected.max())


def test_svd_covariance_is_result_3_2():
    model = BilinearSVD().fit(mixtures(DESIGN, (7, 6)), DESIGN, 0.01)
    (a, b, _), (u, v, _), g = model.row_profiles_.T, model.column_profiles_.T, model.scales_
    D, found = 0.01**2 * np.linalg.inv(DESIGN.T @ DESIGN), model.parameter_covariance()

    def off(p):
        return np.eye(len(p)) - np.outer(p, p)

    pairs = [
        (found[:7, :7], D[0, 0] * off(a) / g[0] ** 2),
        (found[:7, 7:14], D[0, 1] * off(a) @ off(b) * (u @ v) / g[0] / g[1]),
        (found[:7, 27:33], D[0, 1] * off(a) @ np.outer(b, u) @ off(v) / g[0] / g[1]),
        (found[21:27, 27:33], D[0, 1] * off(u) @ off(v) * (a @ b) / g[0] / g[1]),
        (found[:7, 40], D[0, 1] * off(a) @ b * (u @ v) / g[0]),
        (found[39, 40], D[0, 1] * (a @ b) * (u @ v)),
        (found[:7, 21:27], 0),
    ]
    for block, expected in pairs:
        assert_allclose(block, expected, atol=1e-7 * found.max())


@pytest.mark.parametrize("method", [GRAM, *REGRESSIONS])
def test_wrong_references_widen_the_errors(rng, method):
    C = rng.uniform(0.5, 1.5, (30, 2))
    Z = rng.normal(mixtures(C), 0.001)
    model = method().fit(Z, rng.normal(C, 0.02))
    assert_allclose(model.evaluate(Z[:1]).sd, 0.02, rtol=0.4)


@pytest.mark.parametrize("method", [GRAM, *REGRESSIONS])
def test_understated_noise_is_corrected(rng, method):
    Z = rng.normal(mixtures(DESIGN), 0.01)
    true, understated = (method().fit(Z, DESIGN, sd).evaluate(Z) for sd in (0.01, 0.001))
    assert_allclose(understated.sd, true.sd, rtol=0.05)


@pytest.mark.parametrize("method", [GRAM, *REGRESSIONS])
@pytest.mark.parametrize("growth", [0, 0.02])
def test_ordinary_specimens_are_seldom_outliers_though_the_noise_is_unknown(rng, method, growth):
    C, statuses = np.r_[np.eye(3), np.tile([0.6, 1, 1.5], (4, 1))], []
    for _ in range(15):
        Z = rng.normal(clean := mixtures(C, (20, 15)), 0.003 + growth * clean)
        statuses += method().fit(Z[:3], C[:3]).evaluate(Z[3:]).status
    assert statuses.count("ok") >= 56


def test_a_methods_own_error_model_is_told_the_replicates(rng):
    groups = np.repeat(np.arange(4), 3)
    C = 1.0 + groups[:, None]
    Z = rng.normal(C[:, :, None] * np.outer(np.hanning(12), np.hanning(10)), 0.01)
    fitted = BLLS(error_model=ReplicateError()).calibrate(Dataset.from_arrays(Z, C, groups=groups))
    assert_allclose(fitted.typical_sd_.mean(), 0.01, rtol=0.15)


@pytest.mark.parametrize("method", [BLLS, GRAM])
def test_the_standards_correlated_errors_serve_specimens_that_have_none(rng, method):
    Z = rng.normal(mixtures([[1.0], [0.5]], (12, 10)), 0.003)
    noise = Covariance.from_sd(0.003, Z).with_factors(np.full((120, 1), 0.01))
    fitted = method().fit(Z[:1], [1.0], noise)
    assert_allclose(fitted.evaluate(Z[1:]).sd, fitted.evaluate(Z[1:], noise).sd)
