"""Lets scikit-learn's regressors and transformers, and chemotools', be parts of a model.

A fitted one is never saved. Its parameters and its data are, and loading fits it again, which
runs no code from the file and doesn't depend on how a version of scikit-learn keeps its state.
"""

import warnings
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from scipy.sparse import issparse
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.pipeline import make_pipeline
from sklearn.utils import get_tags

from .._arrays import Array, mean_of_known, ratio, root_mean_square
from .._data.dataset import Dataset
from .._exceptions import SigmaspecError
from .._interfaces.component import Component
from .._interfaces.estimator import Estimator
from .._interfaces.preprocessor import Preprocessor
from .imputing import ImputingRegressor

# The calibration spectra whose results are kept, to compare a refit with.
_CHECKED = 20


class SklearnRegressor(ImputingRegressor):
    """A scikit-learn regressor, fitted to each property in turn unless it takes them together."""

    takes_absent_references = True

    def __init__(self, estimator: Any, confidence: float = 0.99) -> None:
        self.estimator = estimator
        self.confidence = confidence

    def __repr__(self) -> str:
        return " ".join(repr(self.estimator).split())

    def fit_complete(self, X: Array, Y: Array) -> None:
        self.spectra_, self.references_, known = X, Y, np.isfinite(Y)
        targets = get_tags(self.estimator).target_tags
        if known.all() and targets.multi_output and (Y.shape[1] > 1 or not targets.single_output):
            tables = [(X, Y)]
        else:
            tables = [(X[rows], y[rows]) for y, rows in zip(Y.T, known.T, strict=True)]
        self._fitted = [_seeded(self.estimator).fit(x.copy(), y.copy()) for x, y in tables]

    def predict_complete(self, X: Array) -> Array:
        # A sigmaspec method inside a pipeline would warn of outliers, which this class reports.
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            return np.column_stack([model.predict(X.copy()) for model in self._fitted])

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | {"check_": self.predict_complete(self.spectra_[:_CHECKED])}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        model = super().from_state(state)
        with warnings.catch_warnings(action="ignore"):
            model.fit_complete(model.spectra_, model.references_)
        change = root_mean_square(model.predict_complete(model.spectra_[:_CHECKED]) - model.check_)
        if np.any(change > model.rmsecv_ / 100):
            # The old and the new fit are two estimates, and the error bars must cover both.
            model.lack_of_fit_ = model.lack_of_fit_ + change**2
            model.least_variance_ = model.least_variance_ + change**2
            warnings.warn(
                f"{type(model.estimator).__name__} fits differently than when the model was made, "
                "as after an upgrade; its error bars are widened by the difference, until you fit "
                "the model again",
                RuntimeWarning,
                stacklevel=2,
            )
        return model


class SklearnStep(Preprocessor):
    """A scikit-learn transformer that needs no references."""

    def __init__(self, transformer: Any) -> None:
        self.transformer = transformer

    def __repr__(self) -> str:
        return " ".join(repr(self.transformer).split())

    def fit(self, X: Any, axis: Any = None) -> Self:
        super().fit(X, axis)
        self.spectra_ = np.array(X, dtype=float)
        self._fitted = _seeded(self.transformer).fit(self.spectra_.copy())
        self.check_ = self.transform(self.spectra_[:_CHECKED])
        self.keeps_channels_ = self.check_.shape[1] == len(self.axis_)
        if hasattr(self._fitted, "get_support"):
            self.axis_, self.keeps_channels_ = self.axis_[self._fitted.get_support()], True
        elif not self.keeps_channels_:
            self._find_axis()
        return self

    def _find_axis(self) -> None:
        """Put each output at the centre of the channels that it reads, if those are few."""
        matrix = self.apply(self.typical_[None])[1].matrix
        shares = (matrix.toarray() if issparse(matrix) else matrix) ** 2
        centres = ratio(shares, shares.sum(axis=1, keepdims=True), 0) @ self.axis_
        steps = np.diff(centres)
        self.keeps_channels_ = issparse(matrix) and bool((steps > 0).all() or (steps < 0).all())
        self.axis_ = centres if self.keeps_channels_ else np.arange(len(centres), dtype=float)

    def transform(self, X: Any) -> Array:
        found = self._fitted.transform(np.array(X, dtype=float))
        return np.asarray(found.toarray() if issparse(found) else found, dtype=float)

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        step = super().from_state(state)
        with warnings.catch_warnings(action="ignore"):
            step._fitted = _seeded(step.transformer).fit(step.spectra_.copy())
        found, kept = step.transform(step.spectra_[:_CHECKED]), step.check_
        if found.shape != kept.shape or np.abs(found - kept).max() > 1e-6 * np.ptp(kept):
            raise SigmaspecError(
                f"its step {step!r} gives other spectra than when the model was made, so what "
                "follows it would be wrong; fit the model again, or install the earlier version"
            )
        return step


def adapt(estimator: Any, steps: Sequence[Any], data: Dataset) -> tuple[Estimator, list[Any]]:
    """Return a method and steps of sigmaspec's own kinds, for any of scikit-learn's.

    A transformer that learns from the references joins the regressor in a pipeline, with all that
    follows it, so that every fold fits it afresh. So does one whose outputs aren't channels, such
    as a PCA, since the spectra must be judged before it drops their residuals.
    """
    for part in (estimator, *steps):
        wanted = "predict" if part is estimator else "transform"
        if not isinstance(part, Component) and (
            not (isinstance(part, BaseEstimator) and hasattr(part, wanted)) or is_classifier(part)
        ):
            kind = "regressor" if part is estimator else "transformer"
            raise SigmaspecError(f"{part!r} is not a {kind} of sigmaspec's or of scikit-learn's")
    own, rest = list(steps), list[Any]()
    if not all(isinstance(step, Component) for step in steps):
        own, rest = _split(steps, data, getattr(estimator, "needs_references", True))
    if late := [step for step in rest if isinstance(step, Component)]:
        raise SigmaspecError(f"{late[0]!r} needs the spectra's axis; put it before {rest[0]!r}")
    if rest or not isinstance(estimator, Estimator):
        estimator = SklearnRegressor(make_pipeline(*rest, estimator) if rest else estimator)
    return estimator, own


def _split(steps: Sequence[Any], data: Dataset, regressing: bool) -> tuple[list[Any], list[Any]]:
    """Fit the steps in turn. Return the model's own steps, and those that join the regressor."""
    X, axis, own = data.spectra.values, data.spectra.axis, list[Any]()
    if X.ndim != 2:
        raise SigmaspecError("scikit-learn's transformers take spectra, not matrices")
    for place, given in enumerate(steps):
        step = given if isinstance(given, Component) else SklearnStep(given)
        X = np.where(np.isfinite(X), X, mean_of_known(X))
        try:
            supervised = step is not given and get_tags(given).target_tags.required
            trial = None if supervised and regressing else clone(step).fit(X, axis)
        except (TypeError, ValueError):
            if step is given or not regressing:
                raise
            trial = None
        if regressing and not (trial is not None and getattr(trial, "keeps_channels_", True)):
            return own, list(steps[place:])
        assert trial is not None
        own.append(step)
        if all(isinstance(later, Component) for later in steps[place + 1 :]):
            return [*own, *steps[place + 1 :]], []
        X, axis = trial.transform(X), trial.axis_
    return own, []


def _seeded(estimator: Any) -> Any:
    """Return a copy that fits alike every time, and keeps no cache on disk."""
    estimator, fixed = clone(estimator), dict[str, Any]()
    for key, value in estimator.get_params().items():
        name = key.rpartition("__")[2]
        if name == "random_state" and not isinstance(value, int | np.integer):
            fixed[key] = 0
        elif name == "memory" and value is not None:
            fixed[key] = None
    return estimator.set_params(**fixed)
