"""One instrument's calibration: error model, preprocessing and method, applied in that order."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from sklearn.base import clone

from .._arrays import Array
from .._data.dataset import Dataset
from .._data.evaluation import Evaluation
from .._exceptions import SigmaspecError
from .._interfaces.error_model import ErrorModel
from .._interfaces.estimator import Estimator
from .._interfaces.preprocessor import Preprocessor
from .._noise.covariance import Covariance
from .._noise.precedence import applicable_errors
from .._subspace.pca import estimate_noise
from .preprocessing import Preprocessing


@dataclass(frozen=True, eq=False)
class Calibration:
    """A fitted method with all that precedes it. ``data`` holds the raw calibration spectra.

    A new spectrum's errors are its own standard deviations, or else the ``error_model``'s, or
    else the calibration's typical ones. With none of them the estimator judges for itself.
    """

    data: Dataset
    estimator: Estimator
    error_model: ErrorModel | None = None
    preprocessing: Preprocessing | None = None
    errors_stated: bool = True

    @classmethod
    def _prepare(
        cls,
        estimator: Estimator,
        data: Dataset,
        error_model: ErrorModel | None,
        steps: Sequence[Preprocessor],
    ) -> Self:
        """Fit copies of everything but the estimator."""
        X, noise = data.spectra.values, data.errors
        if X.ndim - 1 not in estimator.dimensions:
            kind = "a spectrum" if X.ndim == 2 else "a matrix"
            raise SigmaspecError(
                f"{data.spectra.source} holds {kind} for each sample, which "
                f"{type(estimator).__name__} doesn't take; choose another method or file"
            )
        error_model = error_model or getattr(estimator, "error_model", None)
        if error_model is not None:
            error_model = clone(error_model).calibrate(data)
        noise = applicable_errors(X, noise, error_model, calibrating=True, groups=data.groups)
        stated = noise is not None
        if steps and not stated:
            noise = Covariance.from_sd(_white_noise(estimator, data, steps), X)
        preprocessing = None
        if steps and noise:
            preprocessing = Preprocessing.fit(steps, X, data.spectra.axis, noise, data.groups)
        data = replace(data, noise=noise)
        return cls(data, clone(estimator), error_model, preprocessing, stated)

    def _fitted(self) -> Self:
        return replace(self, estimator=clone(self.estimator).calibrate(self.prepared()))

    @property
    def properties(self) -> list[str]:
        """The names of the values that it gives."""
        return self.estimator.outputs(self.data.properties)

    def noise(self, X: Array, sd: Array | None = None) -> Covariance | None:
        """Return the errors of raw measurements, or None if nothing is known of them."""
        return applicable_errors(X, sd, self.error_model, self._typical)

    @cached_property
    def _typical(self) -> Covariance | None:
        return self.data.noise and self.data.noise.typical()

    def preprocess(self, X: Array, noise: Covariance | None) -> tuple[Array, Covariance | None]:
        """Return raw spectra and their errors as the estimator takes them."""
        if self.preprocessing is None:
            return X, noise
        processed = self.preprocessing.apply(X, self._known(X, noise))
        return processed.X, processed.noise

    def prepared(self) -> Dataset:
        """Return the calibration data as the estimator saw them."""
        if self.preprocessing is None:
            return self.data
        X, noise = self.preprocess(self.data.spectra.values, self.data.noise)
        axis = self.preprocessing.steps[-1].axis_
        spectra = replace(self.data.spectra, values=X, axis=axis, sd=None)
        return replace(self.data, spectra=spectra, noise=noise)

    def evaluate(self, X: Array, noise: Covariance | None) -> Evaluation:
        """Evaluate raw measurements. Channels in the result are the raw ones."""
        if self.preprocessing is None:
            return self.estimator.evaluate(X, noise)
        processed = self.preprocessing.apply(X, self._known(X, noise))
        result = self.estimator.evaluate(processed.X, processed.noise)
        return self.preprocessing.restore(result, X, processed)

    def _known(self, X: Array, noise: Covariance | None) -> Covariance:
        noise = noise or self.noise(X)
        assert noise is not None, "a calibration with preprocessing always has errors"
        return noise


def _white_noise(estimator: Estimator, data: Dataset, steps: Sequence[Preprocessor]) -> float:
    """Find the raw white noise that would leave the residuals seen after preprocessing."""
    X = data.spectra.values
    guess = estimate_noise(X.reshape(len(X), -1))
    noise = Covariance.from_sd(guess, X)
    after = Preprocessing.fit(steps, X, data.spectra.axis, noise, data.groups).apply(X, noise)
    return guess * estimate_noise(after.X, getattr(estimator, "n_components", None), after.noise)
