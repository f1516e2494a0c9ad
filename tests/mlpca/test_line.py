import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sigmaspec import SigmaspecError
from sigmaspec_plugins import MLPCA, fit_line


@pytest.mark.parametrize("unit", [1, 1e-7, 1e7])
def test_pearsons_points_with_yorks_weights(data, unit):
    _, x, y, *weights = np.loadtxt(data / "pearson-york" / "data.csv", delimiter=",", skiprows=1).T
    line = fit_line(x * unit, y / unit, weights[0] ** -0.5 * unit, weights[1] ** -0.5 / unit)
    found = line.intercept * unit, line.slope * unit**2, line.objective / line.dof
    np.testing.assert_allclose(found, [5.4799, -0.4805, 1.4833], atol=5e-5)


def test_exact_x_gives_weighted_least_squares(rng):
    x, sd = rng.random(12), rng.uniform(0.1, 1, 12)
    y = rng.normal(2 - 3 * x, sd)
    (slope, intercept), covariance = np.polyfit(x, y, 1, w=1 / sd, cov="unscaled")
    line = fit_line([*x, 0.5], [*y, np.nan], 0, [*sd, np.nan])
    assert (line.intercept, line.slope, line.dof) == pytest.approx((intercept, slope, 10))
    np.testing.assert_allclose(line.covariance, covariance[::-1, ::-1])


def test_it_is_mlpca_of_rank_one(rng):
    sd = rng.uniform(0.01, 0.2, (15, 2))
    points = rng.normal(1 + np.outer(rng.random(15), [1, 2]), sd)
    line, fit = fit_line(*points.T, *sd.T), MLPCA(1).fit(points, sd=sd)
    assert line.slope == pytest.approx(fit.components_[0, 1] / fit.components_[0, 0])
    assert line.p_value == pytest.approx(fit.p_value_)


@given(st.integers(0, 10**6), st.integers(3, 12))
def test_no_slope_fits_better_even_in_a_cloud(seed, count):
    rng = np.random.default_rng(seed)
    x, y = rng.normal(size=(2, count))
    (x_sd, y_sd), r = 10 ** rng.uniform(-2, 1, (2, count)), rng.uniform(-0.9, 0.9, count)
    slopes = np.tan(np.linspace(-1.57, 1.57, 5000))[:, None]
    weights = 1 / (y_sd**2 + slopes**2 * x_sd**2 - 2 * slopes * r * x_sd * y_sd)
    levels = np.average(y - slopes * x, axis=1, weights=weights, keepdims=True)
    least = np.sum(weights * (y - slopes * x - levels) ** 2, axis=1).min()
    assert fit_line(x, y, x_sd, y_sd, r).objective <= least * (1 + 1e-9)


def test_the_standard_errors_are_those_that_the_stated_errors_propagate_to(rng):
    x, (x_sd, y_sd), r = np.arange(6.0), rng.uniform(0.05, 0.3, (2, 6)), 0.6
    y, line = 1 + 2 * x, fit_line(x, 1 + 2 * x, x_sd, y_sd, r)
    shifts = []
    for step in 1e-6 * np.eye(6):
        for dx, dy in ((x_sd, r * y_sd), (0, np.sqrt(1 - r**2) * y_sd)):
            moved = fit_line(x + step * dx, y + step * dy, x_sd, y_sd, r)
            shifts.append([1e6 * (moved.intercept - 1), 1e6 * (moved.slope - 2)])
    expected = np.linalg.norm(shifts, axis=0)
    np.testing.assert_allclose([line.intercept_sd, line.slope_sd], expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2, 3], [1, 2], 1, 1), "shapes"),
        (([1, 2, 3], [1, 2, 3], [1, 0, 1], 0), "point 1"),
        (([1, 2, 3], [1, 2, 3], -1, 1), "point 0"),
        (([1, 2, 3], [1, 2, 3], 1, 1, 1), "correlation"),
        (([1, 1, 1], [1, 2, 3], 1, 1), "two or more values of x"),
        (([0, 1, 0, 1], [0, 0, 9, 9], 1, 1), "no finite slope"),
        (([0, 1, 0, 1], [0, 0, 1, 1], 1, 1), "no finite slope"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(SigmaspecError, match=message):
        fit_line(*arguments)
