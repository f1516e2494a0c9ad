"""The line through an instrument's residuals, against textbook formulas and simulation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sigmaspec._model.bias import fit_line
from sigmaspec._updating.wrong_values import wrong_values


def line(predicted, values, unit=1.0):
    return fit_line(predicted, values, np.full(len(values), unit), 4 * unit, 0.5, 0.6)


def test_a_plain_bias_is_the_mean_residual_with_its_standard_error(rng):
    residuals = 20 + rng.normal(size=16)
    found = line(np.zeros(16), residuals)
    assert found.terms[0] == pytest.approx(residuals.mean(), abs=0.1)
    assert found.covariance[0, 0] == pytest.approx(found.scale**2 / 16, rel=0.5)


def test_ten_values_cost_little_without_a_bias_and_remove_one_of_a_standard_deviation(rng):
    def left(bias):
        found = [line(np.zeros(10), rng.normal(bias, 1, 10)).terms[0] for _ in range(100)]
        return np.mean(np.hypot(1, np.array(found) - bias))

    assert left(0) < 1.02
    assert left(1) < 0.78 * np.hypot(1, 1)


@given(st.integers(0, 999), st.integers(0, 30), st.floats(-8, 8), st.floats(-1e3, 1e3))
def test_neither_the_unit_nor_the_origin_matters(seed, count, power, origin):
    rng, unit = np.random.default_rng(seed), 10**power
    x = rng.normal(0, 4, count)
    y = x + rng.normal(rng.normal(0, 3), 1, count)
    plain, moved = line(x, y), line(unit * (x + origin), unit * (y + origin), unit)
    np.testing.assert_allclose(moved.terms / [unit, 1], plain.terms, atol=1e-6)
    assert moved.scale == pytest.approx(plain.scale)


@pytest.mark.parametrize("step", [0, 3, 10, 17])
def test_only_a_value_that_stands_alone_is_wrong(rng, step):
    x = rng.normal(0, 4, 20)
    y = x + rng.normal(size=20) + 30 * (np.arange(20) >= step)
    assert not wrong_values(x, y, np.ones(20), 1).any()
    y[6] += 12
    assert np.flatnonzero(wrong_values(x, y, np.ones(20), 1)).tolist() == [6]
