import numpy as np
import pytest
from scipy.signal import detrend, savgol_filter
from scipy.sparse import csr_array, csr_matrix
from scipy.stats import zscore

from sigmaspec import Covariance, Jacobian, SigmaspecError, fit_model
from sigmaspec_plugins import MLPCR, MSC, SNV, Detrend, SavitzkyGolay, SelectRange
from tests.support.mixtures import bands, dataset, mixtures

AXIS = 1000 + 2.0 * np.arange(60)
PURE = bands(60)


@pytest.mark.parametrize(
    ("step", "expected"),
    [
        (SavitzkyGolay(9, 2), lambda X: savgol_filter(X, 9, 2)),
        (SavitzkyGolay(11, 3, 2), lambda X: savgol_filter(X, 11, 3, 2, delta=2)),
        (SNV(), lambda X: zscore(X, axis=1, ddof=1)),
        (Detrend(), detrend),
        (SelectRange(1010, 1020, [[1013, 1015]]), lambda X: X[:, [5, 6, 8, 9, 10]]),
    ],
    ids=lambda value: type(value).__name__,
)
def test_each_step_matches_its_textbook_form(rng, step, expected):
    X = rng.normal(size=(5, 60))
    np.testing.assert_allclose(step.fit(X, AXIS).apply(X)[0], expected(X), atol=1e-12)


def test_msc_undoes_a_gain_and_an_offset(rng):
    X = rng.uniform(0.5, 2, (5, 1)) * PURE[0] + rng.normal(size=(5, 1))
    np.testing.assert_allclose(MSC().fit(X, AXIS).apply(X)[0], np.tile(X.mean(axis=0), (5, 1)))


def test_a_derivative_is_right_on_an_uneven_descending_axis_with_a_gap():
    axis = np.r_[np.geomspace(900, 700, 20), np.geomspace(300, 200, 20)]
    X = (axis**2 + 1e4 * (axis < 500))[None]
    np.testing.assert_allclose(SavitzkyGolay(7, 2, 1).fit(X, axis).apply(X)[0][0], 2 * axis)


@pytest.mark.parametrize("step", [SavitzkyGolay(9, 2, 1), SNV(), MSC(), Detrend(2)], ids=str)
def test_errors_are_carried_as_simulation_finds_them(rng, step):
    x, sd = PURE.sum(axis=0)[None], np.linspace(0.001, 0.004, 60)
    carried = Covariance.from_sd(sd, x).through(step.fit(x, AXIS).apply(x)[1]).to_dense()[0]
    simulated = np.cov(step.apply(x + sd * rng.normal(size=(20000, 60)))[0].T)
    spread = np.sqrt(np.diag(carried))
    assert np.abs((carried - simulated) / np.outer(spread, spread)).max() < 0.04


@pytest.mark.parametrize("step", [SavitzkyGolay(9, 2, 1), SNV(), MSC(), Detrend(2)], ids=str)
def test_a_gap_spoils_neither_its_neighbours_nor_the_prediction(rng, step):
    steps = [SelectRange(low=1010), step]
    model = fit_model(MLPCR(3), dataset(*mixtures(rng, 40, PURE)), preprocessing=steps)
    X = mixtures(rng, 20, PURE)[0]
    gapped = X.copy()
    gapped[:, 25:31] = np.nan

    whole, result = model.evaluate(X), model.evaluate(gapped)

    assert result.status.count("ok") >= 18
    assert np.all(np.abs(result.values - whole.values) < 3 * result.sd)
    assert np.all(np.abs(result.imputed - X) <= 5 * result.imputed_sd)
    assert np.flatnonzero(result.imputed_sd[0]).tolist() == list(range(25, 31))


def test_channels_outside_the_range_have_no_effect(rng):
    X, Y = mixtures(rng, 40, PURE)
    model = fit_model(MLPCR(3), dataset(X, Y), preprocessing=[SelectRange(low=1020), SNV()])
    wild = X.copy()
    wild[:, :10] = rng.normal(0, 100, (40, 10))
    wild[:, 3] = np.nan
    np.testing.assert_allclose(model.evaluate(wild).q, model.evaluate(X).q)


def test_a_flat_spectrum_is_rejected_alone(rng):
    X, Y = mixtures(rng, 40, PURE)
    model = fit_model(MLPCR(3), dataset(X, Y), preprocessing=[SNV()])
    X[7] = 0.5
    assert model.evaluate(X).rejected == {
        7: "a spectrum is flat, so its scatter can't be corrected"
    }


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (SavitzkyGolay(8), "odd window"),
        (SavitzkyGolay(99), "shorten"),
        (SelectRange(1, 2), "runs from 1000 to 1118"),
        (Detrend(-1), "order"),
    ],
)
def test_a_wrong_setting_is_named(step, message):
    with pytest.raises(SigmaspecError, match=message):
        step.fit(PURE, AXIS)


@pytest.mark.parametrize("kind", [np.array, csr_array, csr_matrix])
def test_a_derivative_may_be_any_kind_of_matrix(kind):
    jacobian = Jacobian(kind(np.array([[1.0, 2.0], [3.0, 1.0]])))
    assert jacobian.variance(np.ones((1, 2))).tolist() == [[5, 10]]
