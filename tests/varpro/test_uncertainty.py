"""Reported errors, intervals and regions against the scatter of simulated fits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sigmaspec_plugins import HavriliakNegami, VariableProjection
from tests.varpro.simulated import CLEAN, RATES, SPECTRA, T, unknowns

RUNS = 150
# Three standard errors of a standard deviation, and of a proportion of 0.9.
SPREAD, COVERAGE = 3 / np.sqrt(2 * RUNS), 3 * np.sqrt(0.09 / RUNS)
ROOT = 0.01 * (np.eye(4) + np.tri(4))


def plain(rng):
    return rng.normal(CLEAN, 0.02), None


def weighted_with_gaps(rng):
    sd = 0.003 + 0.03 * np.abs(CLEAN)
    gaps = np.random.default_rng(1).random(CLEAN.shape) < 0.2
    return np.where(gaps, np.nan, rng.normal(CLEAN, sd)), sd


def correlated(rng):
    return CLEAN + rng.normal(size=CLEAN.shape) @ ROOT.T, None


def assert_honest(fits, parameters, coefficients):
    found = [fit.estimates_ for fit in fits]
    truth = np.r_[parameters, np.ravel(coefficients)]
    values = np.array([np.r_[e.parameters, e.coefficients.ravel()] for e in found])
    errors = np.array([np.r_[e.standard_errors, e.coefficient_errors.ravel()] for e in found])
    assert_allclose(np.sqrt(np.mean(((values - truth) / errors) ** 2, axis=0)), 1, atol=SPREAD)

    limits = [np.r_[e.intervals(0.9), e.coefficient_intervals(0.9).reshape(-1, 2)] for e in found]
    lower, upper = np.moveaxis(limits, -1, 0)
    assert np.mean((lower < truth) & (truth < upper)) == pytest.approx(0.9, abs=COVERAGE)
    inside = [e.in_region(parameters, 0.9) for e in found]
    assert np.mean(inside) == pytest.approx(0.9, abs=COVERAGE)
    scatter = np.corrcoef(values[:, :2].T)[0, 1]
    reported = np.mean([e.correlation[0, 1] for e in found])
    assert np.arctanh(reported) == pytest.approx(np.arctanh(scatter), abs=3 / np.sqrt(RUNS))


@pytest.mark.parametrize(
    ("simulate", "criterion"),
    [(plain, "least-squares"), (weighted_with_gaps, "least-squares"), (correlated, "determinant")],
)
@pytest.mark.filterwarnings("error")
def test_the_errors_of_rates_and_spectra_match_their_scatter(rng, simulate, criterion):
    fits = [
        VariableProjection("parallel-decays", RATES, criterion=criterion, restarts=0).fit(
            T, *simulate(rng)
        )
        for _ in range(RUNS)
    ]
    assert_honest(fits, RATES, SPECTRA)


def test_determinant_errors_match_their_scatter_where_responses_share_coefficients(rng):
    frequency, theta, limits = np.geomspace(10, 1e6, 50), np.array([8, 0.55, 0.6]), [4.3, 2.5]
    clean = HavriliakNegami()(frequency, theta) @ limits
    noise = rng.multivariate_normal([0, 0], [[1e-4, 1.5e-5], [1.5e-5, 4e-6]], (RUNS, 50))
    fits = [
        VariableProjection(HavriliakNegami(), theta, criterion="determinant", restarts=0).fit(
            frequency, Y
        )
        for Y in clean + noise
    ]
    assert_honest(fits, theta, limits)


@pytest.mark.parametrize("shape", [1, np.linspace(0, 2, 4), CLEAN], ids=["flat", "shaped", "shot"])
def test_errors_widen_to_the_scatter_where_responses_share_noise(rng, shape):
    clean, sd = np.tile(CLEAN, 5), np.linspace(0.004, 0.006, 20)
    flicker = rng.normal(0, 0.02, (60, len(T), 1)) * np.tile(shape + 0 * CLEAN, 5)
    batch = rng.normal(clean + flicker, sd)
    batch[::2, 5::7, ::3] = np.nan
    fits = [VariableProjection("parallel-decays", RATES, restarts=0).fit(T, Y, sd) for Y in batch]
    assert all("shared-noise" in fit.estimates_.remarks for fit in fits)
    misses = [unknowns(fit) - np.r_[RATES, np.tile(SPECTRA, 5).T.ravel()] for fit in fits]
    errors = np.array([np.r_[f.standard_errors_, f.coefficient_errors_.T.ravel()] for f in fits])
    # A jackknife's errors are themselves uncertain, so only their coverage is held to account.
    scores = np.abs(misses / errors)
    for part in (scores[:, :2], scores[:, 2:]):
        assert np.mean(part < 1.96) > 0.85
        assert np.mean(part < 0.674) < 0.75

    refits = fits[0].evaluate(batch[:2])
    assert_allclose(refits.sd, errors[:2, :2], rtol=1e-4)
