"""The built-in bases against their definitions, and their derivatives against differences."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.linalg import expm

from sigmaspec import SigmaspecError
from sigmaspec_plugins import (
    GaussianPeaks,
    HavriliakNegami,
    LorentzianPeaks,
    ParallelDecays,
    RateScheme,
    SequentialDecays,
    VariableProjection,
)

T = np.linspace(-2, 12, 29)
# Round rates recur, and equal ones leave a rate matrix short of eigenvectors.
RATE = st.floats(0.01, 20) | st.sampled_from([0.5, 1.0, 2.0])
RESPONSE = st.just(()) | st.tuples(st.floats(-1, 3), st.floats(0.1, 2))
STEP = st.sampled_from([(a, b) for a in "ABCD" for b in [*"ABCD", ""] if a != b])
SCHEME = st.dictionaries(STEP, RATE, min_size=1, max_size=6)


def assert_derivatives(basis, t, theta):
    theta = np.array(theta, dtype=float)
    for slope, step in zip(basis.derivatives(t, theta), 1e-4 * np.eye(len(theta)), strict=True):
        near, far = (basis(t, theta + k * step) - basis(t, theta - k * step) for k in (1, 2))
        assert_allclose(slope, (8 * near - far) / 12e-4, rtol=1e-6, atol=1e-6)


def scheme_of(steps, **options):
    return RateScheme([f"{a} -> {b}" for a, b in steps], **options)


@pytest.mark.parametrize("kind", [ParallelDecays, SequentialDecays])
@settings(max_examples=20)
@given(st.lists(RATE, min_size=1, max_size=3), RESPONSE, st.booleans())
def test_derivatives_of_decays(kind, rates, response, baseline):
    assert_derivatives(kind(bool(response), baseline), T, [*rates, *response])


@given(SCHEME, RESPONSE)
def test_derivatives_of_any_scheme(steps, response):
    assert_derivatives(scheme_of(steps, irf=bool(response)), T, [*steps.values(), *response])


@pytest.mark.parametrize("kind", [GaussianPeaks, LorentzianPeaks])
@given(st.lists(st.tuples(st.floats(-5, 15), st.floats(0.2, 20)), min_size=1, max_size=3))
def test_derivatives_of_peaks(kind, peaks):
    assert_derivatives(kind(baseline=True), T, np.ravel(peaks))


@given(st.floats(-5, 25), st.floats(0.1, 1.2), st.floats(0.1, 2))
def test_derivatives_of_havriliak_negami(log_f0, alpha, beta):
    assert_derivatives(HavriliakNegami(), np.geomspace(1e-2, 1e9, 23), [log_f0, alpha, beta])


@given(SCHEME)
@example({("A", "B"): 1.0, ("B", ""): 2.0, ("A", "C"): 1.0})
@example({("A", "B"): 1.0, ("B", "C"): 1.0, ("C", "A"): 1.0})
@example({("A", "B"): 0.0, ("B", "C"): 0.0, ("C", "D"): 1.0})
@example({("A", "B"): 1.0, ("B", "C"): 1.0 + 1e-9, ("C", "D"): 1.0, ("D", ""): 1.0})
def test_a_scheme_equals_the_matrix_exponential(steps):
    basis = scheme_of(steps)
    species = basis.terms(len(steps))
    matrix = np.zeros((len(species) + 1,) * 2)
    for (a, b), rate in steps.items():
        matrix[[species.index(a), [*species, ""].index(b)], species.index(a)] += -rate, rate
    expected = expm(T.clip(0)[:, None, None] * matrix)[:, :-1, 0] * (T >= 0)[:, None]
    assert_allclose(basis(T, np.array(list(steps.values()))), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("basis", "rates"),
    [
        (ParallelDecays(), [0.0, 0.3, 200.0]),
        (SequentialDecays(), [0.7, 0.7]),
        (RateScheme(["A -> B", "B -> C", "C -> A"]), [1.0, 2.0, 1.5]),
    ],
)
def test_the_instrument_response_is_a_convolution_with_a_gaussian(basis, rates):
    centre, width, rates = 1.0, 0.4, np.array(rates)
    nodes, weights = np.polynomial.legendre.leggauss(400)
    delays = 8 * (nodes + 1)
    pulse = np.exp(-0.5 * ((T[:, None] - delays - centre) / width) ** 2)
    area = quad(lambda x: np.exp(-0.5 * (x / width) ** 2), -9, 9)[0]
    expected = 8 * (pulse * weights) @ basis(delays, rates) / area
    found = basis.set_params(irf=True)(T, np.r_[rates, centre, width])
    assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("gaussian-peaks", lambda z: 0.5 ** (4 * z**2)),
        ("lorentzian-peaks", lambda z: 1 / (1 + 4 * z**2)),
    ],
)
def test_overlapping_peaks_on_a_baseline_are_resolved(name, shape):
    x = np.linspace(1580, 1720, 141)
    y = 0.3 + 2 * shape((x - 1640) / 20) + shape((x - 1660) / 12)
    fit = VariableProjection(f"{name}:baseline=true", [1635, 15, 1665, 15]).fit(x, y)
    assert fit.estimates_.names == ["centre_1", "width_1", "centre_2", "width_2"]
    assert_allclose(np.r_[fit.parameters_, fit.coefficients_], [1640, 20, 1660, 12, 2, 1, 0.3])


def test_a_users_narrow_peak_far_from_zero_gets_the_errors_of_analytic_derivatives(rng):
    x = 1e6 + np.linspace(-1, 1, 80)
    y = rng.normal(GaussianPeaks()(x, np.array([1e6, 0.3]))[:, 0], 0.01)
    own, built_in = (
        VariableProjection(basis, [1e6 + 0.1, 0.4], restarts=0).fit(x, y)
        for basis in (lambda x, p: 0.5 ** (4 * ((x - p[0]) / p[1]) ** 2), "gaussian-peaks")
    )
    assert_allclose(own.parameters_, built_in.parameters_, rtol=0, atol=1e-8)
    assert_allclose(own.standard_errors_, built_in.standard_errors_, rtol=1e-6)


@pytest.mark.parametrize(
    ("basis", "message"),
    [
        (RateScheme(["A + B -> C"]), "not one first-order step"),
        (RateScheme("A -> B"), "give a list"),
        (RateScheme(["A -> B"], initial={"X": 1}), "no species 'X'; choose from: A, B"),
        (RateScheme(["A -> B", "B ->"]), "start has 1 values.*rate_A_B, rate_B"),
        (ParallelDecays(irf=True), "rate_1, irf_centre, irf_width"),
        ("exponentials", "no basis 'exponentials'.*parallel-decays"),
        (lambda t, theta: np.ones((2, len(t))), "a row for each point"),
    ],
)
def test_a_basis_that_cannot_be_used_is_refused(basis, message):
    with pytest.raises(SigmaspecError, match=message):
        VariableProjection(basis, [1.0]).fit(T, np.exp(-T))
