"""The interface of a method."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from sklearn.base import clone

from .._arrays import Array
from .._data.dataset import Dataset
from .._data.evaluation import Evaluation
from .._data.folds import hold_out
from .._data.spectra import Spectra
from .._exceptions import SigmaspecError
from .component import Component

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Estimator(Component, ABC):
    """A scikit-learn estimator that can be saved, and can evaluate a batch of measurements.

    A method needs only ``fit`` and ``evaluate``. In both, NaN is a missing value, and ``sd`` is
    an array of standard deviations, a ``Covariance``, or None where the errors are unknown.
    ``ImputingRegressor`` and ``MatrixRegressor`` write both for you, with error bars and limits.

    Attributes
    ----------
    needs_references : bool
        False for a method that fits without reference values, and so overrides ``outputs``.
    finds_rank : bool
        True for a method whose own ``fit`` counts the components for ``n_components="auto"``.
    dimensions : tuple of int
        What one measurement may be: a vector (1), a matrix (2), or either.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec import Estimator, Evaluation
    >>> class Mean(Estimator):
    ...     def fit(self, X, y, sd=None):
    ...         self.mean_, self.spread_ = y.mean(axis=0), y.std(axis=0)
    ...         return self
    ...     def evaluate(self, X, sd=None):
    ...         return Evaluation(*(np.tile(v, (len(X), 1)) for v in (self.mean_, self.spread_)))
    >>> Mean().fit(np.ones((2, 5)), np.array([[1.0], [3.0]])).predict(np.ones((1, 5))).tolist()
    [[2.0]]
    """

    needs_references: ClassVar[bool] = True
    finds_rank: ClassVar[bool] = False
    dimensions: ClassVar[tuple[int, ...]] = (1,)

    @abstractmethod
    def fit(self, X: Any, y: Any, sd: Any = None) -> Self:
        """Learn from measurements ``X`` and references ``y``, (samples, properties)."""

    @abstractmethod
    def evaluate(self, X: Any, sd: Any = None) -> Evaluation:
        """Evaluate each measurement on its own. Reject one that has no result; don't raise."""

    def predict(self, X: Any, sd: Any = None, return_std: bool = False) -> Any:
        """Return the values of ``evaluate``, and their standard deviations if asked.

        A rejected row is NaN, with a warning. A gross outlier gives a warning too.
        """
        return self.evaluate(X, sd)._prediction(return_std)

    def arrange(self, spectra: Spectra) -> Spectra:
        """Turn what a file holds into measurements, for a method that takes a table as one."""
        return spectra

    def template(self) -> Spectra:
        """Return no measurements, but their shape and axes, for saving the bare estimator."""
        if not hasattr(self, "n_features_in_") or self.dimensions != (1,):
            raise SigmaspecError(
                f"this {type(self).__name__} isn't fitted to spectra; build a model with fit_model"
            )
        channels = self.n_features_in_
        return Spectra(np.empty((0, channels)), np.arange(channels, dtype=float), [], "channel")

    def calibrate(self, data: Dataset) -> Self:
        """Fit for a model. Override this to use the axis, the groups or the references' errors."""
        return self.fit(data.spectra.values, data.references, sd=data.errors)

    def outputs(self, properties: list[str]) -> list[str]:
        """Name the columns that ``evaluate`` returns, given the names of the references."""
        return properties

    def predict_fold(self, train: Dataset, test: Dataset) -> Array:
        """Predict ``test`` from ``train`` alone. ``self``, fitted to both, may be a warm start."""
        return clone(self).calibrate(train).evaluate(test.spectra.values, test.errors).values

    def predict_refitted(self, train: Dataset, test: Dataset) -> Array:
        """Predict as ``predict_fold`` does, but any settings that ``self`` chose may be kept."""
        return self.predict_fold(train, test)

    def sweep_ranks(
        self, data: Dataset, ranks: Sequence[int]
    ) -> Callable[[Array, Array], Array] | None:
        """Return a quick way to validate several values of ``n_components``, if there is one.

        It takes the rows to train on and to test, and returns (test rows, ranks, properties).
        ``self`` is an unfitted copy.
        """
        return None

    def has_nested_ranks(self, data: Dataset) -> bool:
        """Say whether ``sweep_ranks`` serves all ranks for about the cost of the highest."""
        return False

    def set_ranks(self, best: int, each: Sequence[int], weights: Array) -> Self:
        """Adopt what cross-validation chose, for ``n_components="auto"``.

        ``best`` serves all properties, and ``each`` has one rank for each. ``weights``,
        (properties, ranks from 1), is for a method that can average its ranks.
        """
        return self.set_params(n_components=best)

    def cross_evaluate(self, data: Dataset) -> Evaluation:
        """Evaluate each sample of the fitted ``data`` by a fit made without its fold.

        ``outlier`` marks the gross outliers of such a fit. A fold that can't be fitted is NaN.
        """
        X, outputs = data.spectra.values, len(self.outputs(data.properties))

        def fold(train: Array, test: Array) -> tuple[Array, Array, Array]:
            try:
                with warnings.catch_warnings(action="ignore"):
                    fitted = clone(self).calibrate(data.take(train))
                    found = fitted.evaluate(X[test], data.take(test).errors)
            except ValueError:
                found = Evaluation._blank(len(test), outputs)
            return found.values, found.sd, found._far_outside

        values, sd, far = hold_out(fold, data.folds())
        return Evaluation(values, sd, outlier=far)

    def leave_one_score_out(self, data: Dataset) -> Array:
        """Predict each sample of the fitted ``data`` with only the final regression refitted."""
        raise SigmaspecError(
            f"{type(self).__name__} has no regression on scores; choose another validation scheme"
        )

    def summary(self, data: Dataset) -> dict[str, str]:
        """Return labelled lines on the fit to ``data``, for ``fit`` to print and the report."""
        return {}

    def plots(self, data: Dataset) -> "dict[str, Figure]":
        """Return this method's own plots of its fit to ``data``, by title."""
        return {}
