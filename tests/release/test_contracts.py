"""The checks of ``sigmaspec.testing`` catch a breach. Other folders check the other built-ins."""

import numpy as np
import pytest

from sigmaspec import Covariance, ErrorModel, Jacobian, Preprocessor, make_plugin, testing
from sigmaspec._registry import registry
from sigmaspec_plugins import MLLRR, MLPCR, PLS, SPA


def built_in(kind):
    return [entry.name for entry in registry().entries(kind) if entry.package == "sigmaspec"]


@pytest.mark.parametrize("name", built_in("preprocessors"))
def test_preprocessors(name):
    testing.check_preprocessor(make_plugin("preprocessors", name))


@pytest.mark.parametrize("estimator", [MLPCR(3), MLLRR(3), PLS(3), SPA(5)], ids=str)
def test_regressors(estimator):
    testing.check_estimator(estimator)


def test_the_folder_reader(tmp_path):
    for name, value in (("a", 0.5), ("b", 0.7)):
        (tmp_path / f"{name}.csv").write_text(f"nm,absorbance\n400,{value}\n402,0.1\n404,0.3\n")
    expected = np.array([[0.5, 0.1, 0.3], [0.7, 0.1, 0.3]])
    testing.check_reader(make_plugin("readers", "folder"), tmp_path, expected)


class Centring(MLPCR):
    def evaluate(self, X, sd=None):
        return super().evaluate(X - np.nanmean(X, axis=0) + self.offset_, sd)


class Overwriting(MLPCR):
    def evaluate(self, X, sd=None):
        return super().evaluate(np.nan_to_num(X, copy=False), sd)


class Forgetful(MLPCR):
    def get_state(self):
        return super().get_state() | {"intercept_": 0}


class Careless(MLPCR):
    def evaluate(self, X, sd=None):
        result = super().evaluate(X, sd)
        result.values += 0 * X.sum(axis=1, keepdims=True)
        return result


@pytest.mark.parametrize(
    ("broken", "message"),
    [
        (Centring, "alone and in a batch"),
        (Overwriting, "changed the spectra"),
        (Forgetful, "saving and loading"),
        (Careless, "missing values"),
    ],
)
@pytest.mark.filterwarnings("ignore:Mean of empty slice")
def test_a_method_that_breaks_the_contract_is_caught(broken, message):
    with pytest.raises(AssertionError, match=message):
        testing.check_estimator(broken(3))


def test_a_wrong_jacobian_is_caught():
    class Doubling(Preprocessor):
        def apply(self, X):
            return 2 * X, Jacobian()

    with pytest.raises(AssertionError, match="Jacobian"):
        testing.check_preprocessor(Doubling())


def test_an_error_model_that_fails_at_a_gap_is_caught():
    class Poisson(ErrorModel):
        def covariance(self, X):
            return Covariance(np.abs(X))

    with pytest.raises(AssertionError, match="finite"):
        testing.check_error_model(Poisson())
