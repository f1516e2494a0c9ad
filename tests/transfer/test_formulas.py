"""Each classical transfer against its textbook formula, and the thesis's study, in simulation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sigmaspec import Dataset, References, add_instrument, fit_model, select_standards
from sigmaspec_plugins import MLPCR, PLS
from sigmaspec_plugins._transfer.axes import interpolation
from sigmaspec_plugins._transfer.pairs import held_out_residuals
from tests.transfer.instruments import Instrument, Plant


def offset(one, two, X):
    return X


def direct(one, two, X):
    return X @ np.linalg.pinv(two, rtol=1e-10) @ one


def piecewise(one, two, X):
    mapped = np.empty(X.shape)
    for channel in range(X.shape[1]):
        window = np.clip(channel - 1, 0, X.shape[1] - 3) + np.arange(3)
        mapped[:, channel] = X[:, window] @ np.linalg.lstsq(two[:, window], one[:, channel])[0]
    return mapped


def spectral_space(one, two, X):
    first, second = np.hsplit(np.linalg.svd(np.c_[one, two])[2][:3], 2)
    return X + X @ np.linalg.pinv(second) @ (first - second)


@pytest.mark.parametrize(
    ("method", "formula"),
    [
        ("offset", offset),
        ("ds", direct),
        ("pds:window=3,n_components=3", piecewise),
        ("sst:n_components=3", spectral_space),
    ],
)
def test_a_transfer_predicts_as_its_formula_on_centred_standards_does(fleet, method, formula):
    f = fleet(method, PLS(3))
    one, two = (spectra.values for spectra in f.standards)
    centred = one - one.mean(axis=0), two - two.mean(axis=0), f.X - two.mean(axis=0)
    expected = f.model.predict(one.mean(axis=0) + formula(*centred))
    np.testing.assert_allclose(f.evaluate().values, expected, atol=1e-7)


def test_slope_and_bias_are_the_line_from_predictions_to_references(fleet):
    f, names = fleet("offset", PLS(3)), ["a", "b", "c"]
    data, (primary, secondary) = f.model.calibration.data, f.standards
    table = References(data.references, names, data.spectra.samples)
    model = add_instrument(f.model, "line", primary, secondary, "slope-bias", references=table)
    Y = data.references[[table.samples.index(name) for name in secondary.samples]]
    raw, fresh = f.model.predict(secondary.values), f.model.predict(f.X)
    for k in range(3):
        expected = np.polyval(np.polyfit(raw[:, k], Y[:, k], 1), fresh[:, k])
        np.testing.assert_allclose(model.predict(f.X, instrument="line")[:, k], expected)


def test_five_standards_match_a_recalibration_as_in_the_thesis():
    """Andrews (1997, 6.4.3): 30 ternary mixtures, another range and step, and a rank of three."""
    one = Instrument(axis=np.linspace(1100, 1300, 201))
    two = Instrument(gain=0.1, shift=2, blur=6, noise=1e-3, axis=np.linspace(1100, 1500, 201))
    squares = np.zeros(2)
    for seed in range(3):
        plant = Plant(seed, constituents=3)
        plant.centres = plant.rng.uniform(1110, 1450, plant.centres.shape)
        plant.centres[:, 0, 0] = 1150, 1190, 1230
        amounts = plant.rng.dirichlet([5, 5, 2], 330)
        Y = amounts + plant.rng.normal(0, 0.002, amounts.shape)
        A, B = plant.measure(amounts[:30], one), plant.measure(amounts, two)
        master, again = (
            fit_model(MLPCR(3, offsets="none"), Dataset(X, Y[:30], ["a", "b", "c"]))
            for X in (A, B.take(range(30)))
        )
        fleet = add_instrument(master, "B", A, B.take(select_standards(A.values, 5)), "mlpca")
        values = fleet.predict(B.values[30:], instrument="B"), again.predict(B.values[30:])
        squares += np.mean((np.array(values) - Y[30:]) ** 2, axis=(1, 2))
    transferred, recalibrated = np.sqrt(squares)
    # Table 6.2's ratios are 0.89 to 0.97, from 30 samples, which leave them 13% uncertain.
    assert transferred < 1.1 * recalibrated


@given(st.lists(st.floats(0.5, 2), min_size=4, max_size=20), st.booleans())
def test_interpolation_is_exact_for_a_cubic_on_any_axis(steps, falling):
    source = np.cumsum(steps)[:: -1 if falling else 1]
    target, cubic = np.linspace(source[0], source[-1], 17), np.polynomial.Polynomial([1, -2, 3, 1])
    np.testing.assert_allclose(interpolation(source, target) @ cubic(source), cubic(target))


@given(st.integers(3, 9), st.floats(0.01, 100))
def test_held_out_residuals_are_those_of_a_fit_without_each_row(count, ridge):
    rows = np.random.default_rng(count).normal(size=(count, 12))
    for row, found in enumerate(held_out_residuals(rows, ridge)):
        others = np.delete(rows, row, axis=0)
        mix = np.linalg.solve(
            (others - rows[row]) @ (others - rows[row]).T + ridge * np.eye(count - 1),
            np.ones(count - 1),
        )
        np.testing.assert_allclose(found, rows[row] - mix @ others / mix.sum(), atol=1e-9)
