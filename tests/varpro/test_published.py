"""Certified and published fits to real data."""

from decimal import Decimal

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

from sigmaspec import SigmaspecError
from sigmaspec_plugins import RateScheme, VariableProjection, fit_multiresponse
from tests.varpro import nist

# Several of these published models leave a pattern in their residuals.
pytestmark = pytest.mark.filterwarnings("ignore:the residuals have a pattern")

SPECIES = ["pinene", "dipentene", "alloocimene", "pyronene", "dimer"]
STEPS = [(0, 1), (0, 2), (2, 3), (2, 4), (4, 2)]


def table(path):
    return np.genfromtxt(path, delimiter=",")[1:]


def test_every_nist_problem_is_covered(data):
    assert {path.stem for path in data.glob("nist-strd-nonlinear/*.dat")} == set(nist.MODELS)


@pytest.mark.parametrize("name", nist.MODELS)
def test_nist_certified_values_are_reached_from_both_starts_with_no_restart(data, name):
    problem = nist.read(data, name)
    for start in problem.starts:
        fit = nist.fit(name, problem, start, restarts=0)
        values, errors = nist.digits(fit, problem)
        assert values >= 6
        if name != "Lanczos1":
            assert errors >= 4
            assert fit.objective_ == pytest.approx(problem.squares, rel=1e-8)


@pytest.mark.parametrize("name", ["BoxBOD", "Eckerle4", "Kirby2", "Nelson"])
def test_the_search_from_other_starts_leaves_a_certified_minimum_alone(data, name):
    problem = nist.read(data, name)
    assert nist.digits(nist.fit(name, problem, problem.starts[0]), problem)[0] >= 6


def test_lanczos1_errors_are_limited_only_by_rounding_its_data_to_double_precision(data):
    problem = nist.read(data, "Lanczos1")
    fit = nist.fit("Lanczos1", problem, problem.starts[0])
    rates, amounts = problem.values.reshape(2, 3)
    pairs = [(Decimal(k), Decimal(a)) for k, a in zip(rates, amounts, strict=True)]
    exact = [
        float(Decimal(y) - sum(a * (-k * Decimal(x)).exp() for k, a in pairs))
        for x, y in zip(problem.x, problem.y, strict=True)
    ]
    decays = np.exp(-np.outer(problem.x, rates))
    best = np.linalg.lstsq(np.c_[decays, problem.x[:, None] * decays], exact)[1][0]
    # Even in 28-digit arithmetic, the rounded data miss the certified spread in its fourth digit.
    assert abs(np.sqrt(best / problem.squares) - 1) > 1e-4
    errors = np.r_[fit.standard_errors_, fit.coefficient_errors_]
    assert_allclose(errors * np.sqrt(problem.squares / fit.objective_), problem.errors, rtol=1e-6)
    assert_allclose(errors, problem.errors, rtol=1e-2)


def permittivity(frequency, theta):
    eps_0, eps_inf, log_f0, alpha, beta = theta
    relaxation = (1 + (2j * np.pi * frequency / np.exp(log_f0)) ** alpha) ** -beta
    eps = eps_inf + (eps_0 - eps_inf) * relaxation
    return np.c_[eps.real, -eps.imag]


@pytest.mark.parametrize("separable", [True, False])
def test_the_dielectric_fit_reproduces_table_iv_1(data, separable):
    rows = table(data / "spmma-dielectric" / "data.csv")
    frequency, Y, options = rows[:, 1], rows[:, 2:], {"criterion": "determinant", "restarts": 0}
    if separable:
        fit = VariableProjection("havriliak-negami", [8, 0.5, 0.5], **options).fit(frequency, Y)
        order = [3, 4, 0, 1, 2]
        theta = np.r_[fit.coefficients_, fit.parameters_]
        covariance = fit.estimates_.joint_covariance()[np.ix_(order, order)]
    else:
        found = fit_multiresponse(permittivity, frequency, Y, [4.4, 2.4, 8, 0.5, 0.5], **options)
        theta, covariance = found.parameters, found.covariance
    errors = np.sqrt(np.diag(covariance))
    correlations = (covariance / errors / errors[:, None])[np.tril_indices(5, -1)]

    assert theta.round(3).tolist() == [4.320, 2.522, 7.956, 0.531, 0.554]
    printed = [0.75, 0.46, 0.74, -0.57, -0.71, -0.93, 0.53, 0.84, 0.95, -0.95]
    assert correlations.round(2).tolist() == printed
    assert errors[[1, 3, 4]].round(3).tolist() == [0.018, 0.010, 0.030]

    # The table's other two errors, 0.006 and 0.09, don't follow from its own eq. IV.27 and IV.28.
    def determinant(step):
        misses = Y - permittivity(frequency, theta + step)
        return np.linalg.det(misses.T @ misses)

    def curvature(a, b):
        return determinant(a + b) - determinant(a - b) - determinant(b - a) + determinant(-a - b)

    steps = 1e-4 * np.eye(5)
    hessian = np.array([[curvature(a, b) for a in steps] for b in steps]) / 4e-8
    literal = np.sqrt(determinant(0) / (23 - 5) * np.diag(np.linalg.inv(hessian / 2)))
    assert_allclose(errors, literal, rtol=5e-3)


def pinene(data, run=1, species=SPECIES, **options):
    rows = table(data / "alpha-pinene" / f"run{run}.csv")
    steps = [f"{SPECIES[a]} -> {SPECIES[b]}" for a, b in STEPS]
    scheme = RateScheme(steps, {"pinene": 100}, measured=species)
    estimator = VariableProjection(
        scheme, [1e-4] * 5, fixed_coefficients={"amount": 1}, restarts=0, **options
    )
    return estimator.fit(rows[:, 1], rows[:, [2 + SPECIES.index(name) for name in species]])


def test_alpha_pinene_gives_its_least_squares_rates(data):
    fit = pinene(data)
    assert_allclose(fit.parameters_ * 1e5, [5.926, 2.963, 2.047, 27.45, 3.998], rtol=2.5e-4)
    assert fit.objective_ == pytest.approx(19.872, abs=5e-4)


def test_the_second_pinene_run_with_its_gap_agrees_with_the_matrix_exponential(data):
    def model(t, rates):
        matrix = np.zeros((5, 5))
        for rate, (a, b) in zip(rates, STEPS, strict=True):
            matrix[[a, b], a] += -rate, rate
        return 100 * expm(t[:, None, None] * matrix)[:, :, 0]

    rows, fit = table(data / "alpha-pinene" / "run2.csv"), pinene(data, 2)
    general = fit_multiresponse(model, rows[:, 1], rows[:, 2:], [1e-4] * 5, restarts=0)
    assert fit.dof_ == general.dof == 39 - 5
    assert_allclose(fit.parameters_, general.parameters, rtol=1e-6)
    assert_allclose(fit.standard_errors_, general.standard_errors, rtol=1e-5)


def test_the_two_dependencies_among_the_pinene_responses_are_named(data):
    named = "pinene, dipentene, alloocimene, pyronene and dimer are linearly dependent.*out 2"
    with pytest.raises(SigmaspecError, match=named):
        pinene(data, criterion="determinant")
    with pytest.warns(RuntimeWarning, match="8 points are few"):
        fit = pinene(data, species=["dipentene", "alloocimene", "dimer"], criterion="determinant")
    assert_allclose(fit.parameters_[:2], [5.93e-5, 2.96e-5], rtol=0.05)


@pytest.mark.parametrize(
    ("basis", "start"),
    [
        ("parallel-decays", [0.2, 0.06, 0.02, 0.0002, -84, 1.5]),
        ("sequential-decays", [0.2, 0.06, 0.02, 0.0002, -84, 1.5]),
        ("parallel-decays", [20, 6, 2, 0.02, -80, 5]),
    ],
)
def test_the_fluorescence_fit_reaches_pyglotarans_minimum(data, basis, start):
    rows = table(data / "glotaran-fluorescence" / "spectra.csv")
    fit = VariableProjection(f"{basis}:irf=true", start).fit(rows[:, 0], rows[:, 1:])
    assert fit.objective_ == pytest.approx(137_736_338.6, abs=0.1)
    assert_allclose(fit.parameters_, [0.2372, 0.0650, 0.0207, 0.000378, -83.898, 1.720], rtol=2e-3)
