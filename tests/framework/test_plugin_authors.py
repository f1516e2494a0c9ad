"""What the author of a method or a step is given, and is told when it is wrong."""

import numpy as np
import pytest

from sigmaspec import (
    Estimator,
    Evaluation,
    Preprocessor,
    SigmaspecError,
    fit_model,
    make_plugin,
    testing,
)
from sigmaspec.base import ImputingRegressor
from sigmaspec_plugins import MLPCR, SNV, SavitzkyGolay
from tests.framework.test_plugins import REGISTER, install  # noqa: F401
from tests.support.cli import refusal, run, write_table
from tests.support.mixtures import bands, dataset, mixtures

PURE = bands(60)


class Ridge(ImputingRegressor):
    def fit_complete(self, X, Y):
        self.coef_ = X.T @ np.linalg.solve(X @ X.T + 1e-6 * np.eye(len(X)), Y)

    def predict_complete(self, X):
        return X @ self.coef_


class Zeros(Estimator):
    def fit(self, X, y, sd=None):
        self.shape_ = y.shape[1]
        return self

    def evaluate(self, X, sd=None):
        return Evaluation(*np.zeros((2, len(X), self.shape_)))


class Boastful(MLPCR):
    def evaluate(self, X, sd=None):
        result = super().evaluate(X, sd)
        result.sd /= 1000
        return result


class Trusting(MLPCR):
    def evaluate(self, X, sd=None):
        result = super().evaluate(X, sd)
        return Evaluation(result.values, result.sd, rejected=result.rejected)


class Bins(Preprocessor):
    def fit(self, X, axis=None):
        self.axis_ = super().fit(X, axis).axis_.reshape(-1, 3).mean(axis=1) + 0.1
        return self

    def transform(self, X):
        return X.reshape(len(X), -1, 3).mean(axis=2)


class Exponential(Preprocessor):
    mixes_channels = False

    def apply(self, X):
        return np.exp(X / 5)


class Standardised(Preprocessor):
    def transform(self, X):
        return (X - X.mean(axis=1, keepdims=True)) / X.std(axis=1, ddof=1, keepdims=True)


@pytest.mark.parametrize("missing", [0, 0.2])
def test_a_regression_that_fits_its_samples_exactly_still_gets_intervals_that_cover(rng, missing):
    covered = []
    for _ in range(8):
        X, Y = mixtures(rng, 30, PURE, 0.01)
        model, (X, Y) = Ridge().fit(X, rng.normal(Y, 0.01)), mixtures(rng, 200, PURE, 0.01)
        result = model.evaluate(np.where(rng.random(X.shape) < missing, np.nan, X))
        covered.append(np.mean(np.abs(result.values - rng.normal(Y, 0.01)) < 1.96 * result.sd))
    assert 0.92 <= np.mean(covered) <= 0.985


def test_the_base_class_keeps_the_contract_for_its_author():
    testing.check_estimator(Ridge())


@pytest.mark.parametrize(
    ("method", "message"),
    [(Zeros(), "is zero"), (Boastful(3), "don't cover"), (Trusting(3), "ok with a wrong result")],
    ids=lambda part: type(part).__name__,
)
def test_a_method_whose_numbers_mislead_breaks_the_contract(method, message):
    with pytest.raises(AssertionError, match=message):
        testing.check_estimator(method)


@pytest.mark.parametrize("step", [Bins(), Exponential(), Standardised()], ids=str)
def test_a_step_needs_no_jacobian(step):
    testing.check_preprocessor(step)


def test_a_numerical_derivative_gives_the_error_bars_of_the_exact_one(rng):
    X, Y = mixtures(rng, 50, PURE)
    X = (X + 20 * np.sin(np.arange(60))) * rng.uniform(0.5, 2, (50, 1))
    exact, numerical = (
        fit_model(MLPCR(3), dataset(X, Y), preprocessing=[step]).evaluate(X, 0.02).sd
        for step in (SNV(), Standardised())
    )
    np.testing.assert_allclose(numerical, exact, rtol=0.03)


@pytest.mark.parametrize("steps", [[Bins()], [SavitzkyGolay(5), Bins()]], ids=len)
def test_after_binning_q_still_points_at_the_channels_that_are_wrong(rng, steps):
    model = fit_model(MLPCR(3), dataset(*mixtures(rng, 40, PURE)), preprocessing=steps)
    X = mixtures(rng, 1, PURE)[0] + 0.1 * np.exp(-0.5 * ((np.arange(60) - 52) / 1.5) ** 2)
    result = model.evaluate(X)
    assert sorted(result.worst_channels(0, 3)) == [51, 52, 53]
    assert result.contributions.sum() == pytest.approx(result.q[0])


@pytest.mark.parametrize("more", [[], [SavitzkyGolay(5)]], ids=len)
def test_imputed_values_are_in_the_unit_that_was_measured(rng, more):
    X, Y = mixtures(rng, 60, PURE)
    X = 5 * np.log(X + 1)
    model = fit_model(MLPCR(3), dataset(X[:40], Y[:40]), preprocessing=[Exponential(), *more])
    result = model.evaluate(np.where(np.arange(60) % 9 == 0, np.nan, X[40:]))
    z = (result.imputed - X[40:])[:, ::9] / result.imputed_sd[:, ::9]
    assert 0.6 < np.sqrt(np.mean(z**2)) < 1.4


@pytest.mark.parametrize("target", ["dict", "'builtins:dict'"])
def test_a_plugin_of_the_wrong_class_is_named(install, target):  # noqa: F811
    install(REGISTER.format(f"{{'odd': {target}}}"))
    (line,) = [line for line in run("plugins").stdout.splitlines() if "odd" in line.split()]
    assert "'acme' is dict, which is not a subclass of sigmaspec.Estimator" in line
    with pytest.raises(SigmaspecError, match=r"not a subclass of sigmaspec\.Estimator"):
        make_plugin("estimators", "odd")


def test_a_method_that_cannot_evaluate_is_not_saved_and_can_be_traced(
    install,  # noqa: F811
    rng,
    tmp_path,
    monkeypatch,
):
    broken = """
from sigmaspec_plugins import MLPCR
class Broken(MLPCR):
    def evaluate(self, X, sd=None):
        return self.misspelt_
"""
    install(broken + REGISTER.format("{'broken': Broken}"))
    monkeypatch.chdir(tmp_path)
    X, Y = mixtures(rng, 20, PURE)
    write_table(tmp_path / "x.csv", X, 1000 + np.arange(60))
    write_table(tmp_path / "lab.csv", Y, list("abc"))
    command = ("fit", "broken", "x.csv", "--reference", "lab.csv", "-o", "a.model")
    assert "fails on every calibration sample (AttributeError" in refusal(*command)
    assert not (tmp_path / "a.model").exists()
    monkeypatch.setenv("SIGMASPEC_TRACEBACK", "1")
    with pytest.raises(SigmaspecError) as caught:
        run(*command)
    assert "misspelt_" in str(caught.value.__cause__)


def test_savgol_takes_a_detectors_splice_for_no_gap():
    axis = np.r_[np.arange(1090, 1099, 2.0), 1098.3, np.arange(1100.3, 1110, 2)]
    X = (axis[None] - 1100) ** 2
    slopes = SavitzkyGolay(7, 2, 1).fit(X, axis).transform(X)
    np.testing.assert_allclose(slopes[0], 2 * (axis - 1100), atol=1e-9)
