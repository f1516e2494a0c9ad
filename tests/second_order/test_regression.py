import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from sklearn.exceptions import ConvergenceWarning

from sigmaspec import Dataset, SigmaspecError, Spectra
from sigmaspec_plugins import BLLS, BilinearSVD
from tests.second_order.simulation import DESIGN, REGRESSIONS, mixtures

each_method = pytest.mark.parametrize("method", REGRESSIONS)


def responses(model):
    return np.einsum("r,ir,jr->rij", model.scales_, model.row_profiles_, model.column_profiles_)


@given(st.integers(0, 999), st.sampled_from(REGRESSIONS), st.integers(-12, 12), st.booleans())
def test_exact_data_give_exact_concentrations_in_any_units(seed, method, power, gaps):
    rng = np.random.default_rng(seed)
    C, units = rng.random((6, 3)), np.array([1e-6, 1, 1e3])
    Z = np.einsum("kr,ir,jr->kij", C, rng.random((8, 3)), rng.random((11, 3))) * 10.0**power
    Z[rng.random(Z.shape) < 0.1 * gaps] = np.nan
    found = method().fit(Z[:5], C[:5] * units).predict(Z[5:])
    assert_allclose(found / units, C[5:], atol=1e-6)


def test_blls_is_the_weighted_least_squares_solution(rng):
    sd = rng.uniform(0.01, 0.05, (4, 7, 6))
    Z = rng.normal(mixtures(DESIGN, (7, 6)), sd)
    Z[rng.random(Z.shape) < 0.1] = np.nan

    def dyads(x):
        return np.einsum("ir,jr->rij", x[:21].reshape(7, 3), x[21:].reshape(6, 3))

    def residuals(x):
        return np.nan_to_num((Z - np.tensordot(DESIGN, dyads(x), 1)) / sd).ravel()

    best = least_squares(residuals, np.ones(39), xtol=1e-13, ftol=1e-13).x
    assert_allclose(responses(BLLS().fit(Z, DESIGN, sd)), dyads(best), atol=1e-5)


def test_the_svd_estimator_is_result_2_2(rng):
    Z = rng.normal(mixtures(DESIGN), 0.1)
    u, s, v = np.linalg.svd(np.tensordot(np.linalg.pinv(DESIGN), Z, 1))
    expected = s[:, :1, None] * u[:, :, :1] * v[:, :1]
    assert_allclose(responses(BilinearSVD().fit(Z, DESIGN)), expected, atol=1e-8)


def test_blls_converges_in_a_poor_design_and_says_when_it_has_not(rng):
    C = 1 + 0.03 * np.eye(3)
    Z = rng.normal(mixtures(C), 0.001)
    assert BLLS().fit(Z, C).n_iter_ < 200
    with pytest.warns(ConvergenceWarning, match="raise max_iter"):
        assert not BLLS(max_iter=2).fit(Z, C).converged_


@each_method
@pytest.mark.parametrize("gaps", [0, 0.1])
def test_unexpected_constituents_are_detected_and_predicted_past(rng, method, gaps):
    C = np.array([[1, 0, 0, 0], [0, 1, 0, 0], [0.6, 1, 0, 0], [0.6, 1, 1, 0], [0.6, 1, 1, 1]])
    Z = rng.normal(mixtures(C), 0.003)
    Z[rng.random(Z.shape) < gaps] = np.nan
    found = method().fit(Z[:2], C[:2, :2]).evaluate(Z[2:])
    assert found.status == ["ok", "outlier", "outlier"]
    assert found.flags == {1: ["interferents:1"], 2: ["interferents:2"]}
    assert (np.abs(found.values - [0.6, 1]) < 4 * found.sd).all()
    assert found.sd.max() < 0.01

    expected = method(interferents=1).fit(Z[:2], C[:2, :2]).evaluate(Z[2:])
    assert expected.status == ["ok", "ok", "outlier"]
    plain = method(interferents=0).fit(Z[:2], C[:2, :2]).evaluate(Z[3:4])
    assert plain.flags[0] == ["unexplained-residual"]
    assert abs(plain.values[0, 1] - 1) > 0.1


def test_moved_peaks_are_not_taken_for_interferents(rng):
    model = BLLS().fit(rng.normal(mixtures(DESIGN), 0.01), DESIGN)
    found = model.evaluate(rng.normal(mixtures([[0.6, 1, 1.5]], shift=0.02), 0.01))
    assert (found.status, found.flags[0]) == (["outlier"], ["unexplained-residual"])
    assert (np.abs(found.values - [0.6, 1, 1.5]) < 2 * found.sd).all()


@each_method
def test_saturated_cells_are_recovered(rng, method):
    clean = mixtures([*DESIGN, [1.2, 1, 0.4]])
    Z = np.where(clean > 1, np.inf, rng.normal(clean, 0.003))
    found = method().fit(Z[:4], DESIGN).evaluate(Z[4:])
    assert found.missing[0] == np.sum(clean[4] > 1) > 0
    assert_allclose(found.values[0], [1.2, 1, 0.4], atol=0.005)
    assert_allclose(
        found.imputed[0], np.where(np.isnan(found.imputed[0]), np.nan, clean[4]), atol=0.02
    )


@each_method
def test_cells_that_no_standard_covers_are_ignored(rng, method):
    Z = rng.normal(mixtures([*DESIGN, [1.2, 1, 0.4]]), 0.003)
    Z[:4, 15] = Z[:4, 20, 5:9] = np.nan
    Z[4, 15] = Z[4, 20, 5:9] = 1e3
    model = method().fit(Z[:4], DESIGN)
    assert np.isnan(model.row_profiles_[15]).all()
    assert_allclose(model.predict(Z[4:])[0], [1.2, 1, 0.4], atol=0.005)


@each_method
@pytest.mark.parametrize(
    ("C", "message"),
    [
        ([[1, 0, 2], [2, 1, 4], [3, 0, 6], [0, 1, 0]], "confounds 'a' and 'c';"),
        ([[1, 0, 1], [0, 1, 1]], "confounds 'a', 'b' and 'c';"),
        ([[1, 0, 0], [0, 0, 1], [1, 0, 1]], "no standard holds 'b'"),
        ([[1, 0, 0], [0, np.nan, 1], [1, 1, 1]], "standard 2 has no concentration of 'b'"),
    ],
)
def test_a_bad_design_is_refused_by_name(method, C, message):
    spectra = Spectra(mixtures(np.nan_to_num(C)), np.arange(30.0), list("wxyz")[: len(C)])
    with pytest.raises(SigmaspecError, match=message):
        method().calibrate(Dataset(spectra, np.array(C, dtype=float), list("abc")))


def test_a_constituent_left_out_of_the_concentrations_is_noticed(rng):
    Z = rng.normal(mixtures(DESIGN), 0.003)
    with pytest.warns(RuntimeWarning, match="unexplained; list every constituent"):
        model = BLLS().fit(Z, DESIGN[:, :2])
    found = model.evaluate(Z)
    assert (np.abs(found.values - DESIGN[:, :2]) < 3 * found.sd).all()


def test_an_interferent_is_fitted_beside_missing_rows_as_if_they_had_never_been(rng):
    Z = rng.normal(mixtures([[1, 0], [0.6, 1]]), 0.003)
    cut = BLLS().fit(Z[:1, 12:], [1], 0.003).evaluate(Z[1:, 12:])
    Z[:, :12] = np.nan
    gapped = BLLS().fit(Z[:1], [1], 0.003).evaluate(Z[1:])
    assert gapped.flags == cut.flags == {0: ["interferents:1"]}
    assert_allclose([gapped.values, gapped.sd], [cut.values, cut.sd], rtol=1e-4)
