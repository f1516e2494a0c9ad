"""One instrument's calibration: error model, preprocessing and method, applied in that order."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from sklearn.base import clone, is_regressor

from .._arrays import Array
from .._data.batches import validation_blocks
from .._data.classes import NOT_AMOUNTS, Confusion, class_codes
from .._data.dataset import Dataset
from .._data.evaluation import Evaluation
from .._exceptions import SigmaspecError
from .._interfaces.error_model import ErrorModel
from .._interfaces.estimator import Estimator
from .._interfaces.matrix_preprocessor import MatrixPreprocessor
from .._methods.class_checks import flag_weak
from .._methods.classifier import Classifier, with_labels
from .._methods.sklearn_adapters import adapt
from .._methods.spectral import SpectralEstimator
from .._noise.covariance import Covariance
from .._noise.precedence import applicable_errors
from .._subspace.imputer import mostly_measured
from .._subspace.pca import estimate_noise
from .._subspace.subspace import Subspace
from .batch_errors import unexplained_variance
from .matrix_preprocessing import MatrixPreprocessing
from .preprocessing import Preprocessing, Processed


@dataclass(frozen=True, eq=False)
class Calibration:
    """A fitted method with all that precedes it. ``fit_model`` makes one.

    Attributes
    ----------
    data : Dataset
        The raw calibration set.
    estimator : Estimator
        The fitted method.
    error_model : ErrorModel or None
        Gives the errors of a new spectrum that has none of its own. Without it the calibration's
        typical ones apply, and without those the estimator judges for itself.
    preprocessing : object or None
        Its ``steps`` are the fitted steps, in order.
    errors_stated : bool
        False if the errors were estimated from the residuals.
    excluded : dict
        Maps each sample that was left out to the reason.
    batch_variance : array of shape (n_properties,) or None
        What a new batch adds to the variances of a method that doesn't allow for batches itself.

    Examples
    --------
    >>> from sigmaspec import fit_model
    >>> from sigmaspec.testing import simulated_dataset
    >>> from sigmaspec_plugins import MLPCR
    >>> calibration = fit_model(MLPCR(3), simulated_dataset()).calibration
    >>> calibration.properties, calibration.cross_evaluate().values.shape
    (['a', 'b', 'c'], (40, 3))
    """

    data: Dataset
    estimator: Estimator
    error_model: ErrorModel | None = None
    preprocessing: Preprocessing | MatrixPreprocessing | None = None
    errors_stated: bool = True
    excluded: dict[str, str] = field(default_factory=dict)
    batch_variance: Array | None = None

    @classmethod
    def _prepare(
        cls, estimator: Any, data: Dataset, error_model: ErrorModel | None, steps: Sequence[Any]
    ) -> Self:
        """Fit copies of everything but the estimator."""
        if isinstance(estimator, Classifier):
            data = with_labels(data)
        elif data.labels is not None and data.references is None and is_regressor(estimator):
            raise SigmaspecError(NOT_AMOUNTS)
        if np.isinf(X := data.spectra.values).any():
            X = np.where(np.isinf(X), np.nan, X)
            data = replace(data, spectra=replace(data.spectra, values=X))
        estimator, steps = adapt(estimator, steps, data)
        if X.ndim - 1 not in estimator.dimensions:
            kind = "a spectrum" if X.ndim == 2 else "a matrix"
            raise SigmaspecError(
                f"{data.spectra.source} holds {kind} for each sample, which "
                f"{type(estimator).__name__} doesn't take; choose another method or file"
            )
        error_model = error_model or getattr(estimator, "error_model", None)
        if error_model is not None:
            error_model = clone(error_model).calibrate(data)
        noise = applicable_errors(X, data.errors, error_model, calibrating=True, groups=data.groups)
        stated = noise is not None
        preprocessing: Preprocessing | MatrixPreprocessing | None = None
        if any(X.ndim == 3 or isinstance(step, MatrixPreprocessor) for step in steps):
            preprocessing = MatrixPreprocessing.fit(steps, data)
        elif steps:
            preprocessing, noise = _preprocessing(steps, data, noise, estimator)
            if getattr(estimator, "error_model", None) is not None:
                # The error model is for raw spectra. The estimator gets the propagated errors.
                estimator = clone(estimator).set_params(error_model=None)
        return cls(replace(data, noise=noise), clone(estimator), error_model, preprocessing, stated)

    def _fitted(self) -> Self:
        """Fit the estimator of what ``_prepare`` returned."""
        fitted = replace(self, estimator=clone(self.estimator).calibrate(self.prepared()))
        # ``replace`` drops the cached properties, which are costly and still valid.
        vars(fitted)["_prepared"] = self._prepared
        if self.error_model is not None and self.data.spectra.sd is None:
            _widen_q_limit(fitted.estimator, self.error_model.optimism)
        own = getattr(fitted.estimator, "blocks_", None)
        if own is None and self.data._has_batches and fitted._predicts_references:
            held_out = fitted._held_out
            fitted = replace(fitted, batch_variance=unexplained_variance(self.data, held_out))
            vars(fitted).update(_prepared=self._prepared, _held_out=held_out)
        return fitted

    @property
    def _predicts_references(self) -> bool:
        return self.data.references is not None and self.properties == self.data.properties

    @property
    def blocks(self) -> Array | None:
        """Each sample's held-out block (see ``validation_blocks``); None without any."""
        if self.batch_variance is None:
            return getattr(self.estimator, "blocks_", None)
        data = self.data
        return validation_blocks(data.spectra.values, data.references, batches=data.batches)

    def refit(self, data: Dataset) -> Self:
        """Return the same method, steps and error model, fitted to other raw data."""
        if not self.errors_stated and data.noise is not None and self.data.noise is not None:
            # Rows taken from this calibration carry the noise level that was estimated for it.
            estimated = np.array_equal(data.noise.variance, self.data.noise.variance)
            data = replace(data, noise=None) if estimated else data
        steps = self.preprocessing.steps if self.preprocessing else ()
        unfitted = self._prepare(self.estimator, data, self.error_model, steps)
        return replace(unfitted, excluded=self.excluded)._fitted()

    def cross_evaluate(self) -> Evaluation:
        """Evaluate each calibration sample by a fit of the method that was made without it."""
        return copy.deepcopy(self._held_out)

    def predict_refitted(self, train: Dataset, test: Dataset) -> Array:
        """Predict ``test`` from ``train``, both raw, keeping the steps and the settings."""
        return self.estimator.predict_refitted(self._preprocessed(train), self._preprocessed(test))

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
        if isinstance(self.preprocessing, MatrixPreprocessing):
            return self.preprocessing.apply(X, noise)
        processed = self._process(X, noise)
        return processed.X, processed.noise

    def prepared(self) -> Dataset:
        """Return the calibration data as the estimator saw them."""
        return self._prepared

    def evaluate(self, X: Array, noise: Covariance | None) -> Evaluation:
        """Evaluate raw measurements. Channels in the result are the raw ones."""
        if self.preprocessing is None:
            result = self.estimator.evaluate(X, noise)
        elif isinstance(self.preprocessing, MatrixPreprocessing):
            result = self.preprocessing.evaluate(self.estimator, X, noise)
        else:
            processed = self._process(X, noise)
            result = self.estimator.evaluate(processed.X, processed.noise)
            if isinstance(self.estimator, Classifier):
                flag_weak(result, X, *self._class_examples)
            result = self.preprocessing.restore(result, X, processed)
        if self.batch_variance is not None:
            result.sd = np.sqrt(result.sd**2 + self.batch_variance)
        return result

    @cached_property
    def _class_examples(self) -> tuple[Array, Array]:
        """A classifier's raw spectra, and the number of each one's class."""
        assert self.data.labels is not None
        return self.data.spectra.values, class_codes(self.data.labels, self.properties)

    @property
    def _confusion(self) -> Confusion:
        """A classifier's held-out probabilities, beside the labels."""
        assert self.data.labels is not None
        return Confusion.of(self.data.labels, self.properties, self._held_out.values)

    @cached_property
    def _held_out(self) -> Evaluation:
        return self.estimator.cross_evaluate(self.prepared())

    @cached_property
    def _prepared(self) -> Dataset:
        return self._preprocessed(self.data)

    def _preprocessed(self, data: Dataset) -> Dataset:
        raw = data.spectra.values
        noise = data.errors or self.noise(raw)
        if self.preprocessing is None:
            return data if noise is data.noise else replace(data, noise=noise)
        if isinstance(self.preprocessing, MatrixPreprocessing):
            return self.preprocessing.prepared(replace(data, noise=noise))
        processed = self._process(raw, noise)
        X = processed.X
        if processed.imputation and (sd := processed.imputation.imputed_sd) is not None:
            # A spectrum that is mostly imputed is blanked, so that the method can't learn from it.
            X = np.where(mostly_measured(sd == 0)[:, None], X, np.nan)
        spectra = replace(data.spectra, values=X, axis=self.preprocessing.steps[-1].axis_, sd=None)
        assumed = not self.errors_stated
        return replace(data, spectra=spectra, noise=processed.noise, noise_assumed=assumed)

    def _process(self, X: Array, noise: Covariance | None) -> Processed:
        noise = noise or self.noise(X)
        assert isinstance(self.preprocessing, Preprocessing) and noise, "steps always have errors"
        # Only a SpectralEstimator is known to allow for the errors of imputed values. Any other
        # method gets those channels as gaps again. So does a classifier, since values that are
        # imputed from all the classes together resemble none of them.
        method = self.estimator
        keep_filled = isinstance(method, SpectralEstimator) and not isinstance(method, Classifier)
        return self.preprocessing.apply(X, noise, keep_filled)


def _widen_q_limit(estimator: Estimator, factor: float) -> None:
    """Multiply the limit of Q of a fitted method that keeps it in a ``subspace_``."""
    subspace = getattr(estimator, "subspace_", None) if factor > 1 else None
    if isinstance(subspace, Subspace) and (old := subspace.residuals):
        estimator.subspace_ = replace(subspace, residuals=replace(old, tail=old.tail * factor))


def _preprocessing(
    steps: Sequence[Any], data: Dataset, noise: Covariance | None, estimator: Estimator
) -> tuple[Preprocessing, Covariance]:
    """Fit the steps. Unknown errors become the white noise that would leave the residuals seen."""
    X = data.spectra.values
    if noise is not None:
        return Preprocessing.fit(steps, data.spectra, noise, data.groups), noise
    # A bound on the time. A few thousand spectra fix one noise level well enough.
    some = X[:: len(X) // 2500 + 1]
    guess = Covariance.from_sd(np.nanstd(X) or 1.0, X)
    fitted = Preprocessing.fit(steps, data.spectra, guess, data.groups)
    after, rank = fitted.apply(some, guess, True), getattr(estimator, "n_components", None)
    factor = estimate_noise(after.X, rank if isinstance(rank, int) else None, after.noise)
    return fitted.with_errors_scaled(factor), guess.scaled(factor)
