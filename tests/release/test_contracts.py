"""Every built-in keeps the contract of ``sigmaspec.testing``, and the checks catch a breach."""

import numpy as np
import pytest

from sigmaspec import Covariance, ErrorModel, Jacobian, Preprocessor, make_plugin, testing
from sigmaspec._registry import registry
from sigmaspec_plugins import MLPCR


def built_in(kind):
    return [entry.name for entry in registry().entries(kind) if entry.package == "sigmaspec"]


@pytest.mark.parametrize("name", built_in("preprocessors"))
def test_preprocessors(name):
    testing.check_preprocessor(make_plugin("preprocessors", name))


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
