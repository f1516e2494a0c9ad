import numpy as np
import pytest

from sigmaspec import SigmaspecError, fit_model
from sigmaspec_plugins import MLPCR, SNV
from tests.support.mixtures import bands, dataset, mixtures

PURE = bands(60)


@pytest.fixture
def model(rng):
    return fit_model(MLPCR(3), dataset(*mixtures(rng, 30, PURE)), "nir1")


def test_bad_rows_are_rejected_with_their_reasons_and_change_no_other(model, rng):
    X, sd = mixtures(rng, 8, PURE)[0], np.full((8, 60), 0.002)
    expected = model.evaluate(X, sd)
    sd[0, 4], sd[1, 5], X[2], X[3, 2:], X[4] = 0, np.nan, np.nan, np.nan, X[4] * 1e300

    result = model.evaluate(X, sd)

    assert result.status[:5] == ["rejected"] * 5
    reasons = ["channel 4 is 0", "channel 5 is nan", "every channel", "too few", "not finite"]
    assert all(reason in result.rejected[row] for row, reason in enumerate(reasons))
    assert np.isnan(result.values[:5]).all()
    np.testing.assert_allclose(result.values[5:], expected.values[5:], rtol=1e-12)


def test_an_infinite_value_or_error_counts_as_missing(model, rng):
    X, sd = np.tile(mixtures(rng, 1, PURE)[0], (3, 1)), np.full((3, 60), 0.002)
    X[0, 9], X[1, 9], sd[2, 9] = np.nan, -np.inf, np.inf
    result = model.evaluate(X, sd)
    assert result.missing.tolist() == [1, 1, 1]
    np.testing.assert_allclose(result.values, np.tile(result.values[0], (3, 1)))


def test_an_infinite_value_in_the_calibration_counts_as_missing_ahead_of_a_step(rng):
    X, Y = mixtures(rng, 22, PURE)
    found = []
    for X[3, 9] in (np.nan, np.inf):
        model = fit_model(MLPCR(2), dataset(X[:20].copy(), Y[:20]), preprocessing=[SNV()])
        found.append(model.predict(X[20:], return_std=True))
    np.testing.assert_allclose(*found)


def test_a_method_that_raises_costs_only_its_own_measurement(rng):
    class Fragile(MLPCR):
        def evaluate(self, X, sd=None):
            if (X > 100).any():
                raise KeyError("boom")
            return super().evaluate(X, sd)

    X, Y = mixtures(rng, 30, PURE)
    model = fit_model(Fragile(3), dataset(X, Y))
    X[11] = 1000
    result = model.evaluate(X)
    assert result.rejected == {11: "KeyError: 'boom'"}
    np.testing.assert_allclose(np.delete(result.values - Y, 11, axis=0), 0, atol=0.01)


def test_a_long_batch_equals_its_parts(model, rng):
    X = mixtures(rng, 1300, PURE)[0]
    X[1200, 5] = np.nan
    whole, tail = model.evaluate(X), model.evaluate(X[1190:])
    for name in ("values", "sd", "q", "q_limit", "imputed", "imputed_sd", "missing"):
        np.testing.assert_allclose(getattr(whole, name)[1190:], getattr(tail, name), rtol=1e-9)
    assert model.evaluate(X[:0]).status == []


def test_a_prediction_outside_the_calibrated_range_is_flagged(model):
    result = model.evaluate(np.array([[1, 1, 1], [1, 2, 1]]) @ PURE)
    assert result.flags == {1: ["out-of-range:c1"]}


def test_a_wrong_call_is_refused(model):
    with pytest.raises(SigmaspecError, match=r"shape \(60,\), not \(59,\)"):
        model.evaluate(np.ones((1, 59)))
    with pytest.raises(SigmaspecError, match="doesn't know instrument 'nir2', only nir1"):
        model.evaluate(np.ones((1, 60)), instrument="nir2")
