"""Preprocessing steps in sequence, with gaps imputed ahead of any step that would spread them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from sklearn.base import clone

from .._arrays import Array
from .._data.evaluation import Evaluation
from .._exceptions import SigmaspecError
from .._interfaces.preprocessor import Preprocessor
from .._noise.covariance import Covariance
from .._subspace.subspace import Placement, Subspace


@dataclass(frozen=True, eq=False)
class Processed:
    """Spectra after preprocessing. ``X`` is NaN wherever the raw channel was.

    ``imputation`` is the placement that filled the gaps, if there were any. ``measured`` is then
    the share of each spectrum's noise that is real, as filled channels bring none.
    """

    X: Array
    noise: Covariance
    imputation: Placement | None = None
    measured: Array | float = 1.0


@dataclass(frozen=True, eq=False)
class Preprocessing:
    """Fitted steps for spectra on ``axis``; ``imputer`` precedes the first that mixes channels."""

    axis: Array
    steps: tuple[Preprocessor, ...]
    imputer: Subspace | None

    @classmethod
    def fit(
        cls,
        steps: Sequence[Preprocessor],
        X: Array,
        axis: Array,
        noise: Covariance,
        groups: Array | None,
    ) -> Self:
        if X.ndim != 2:
            raise SigmaspecError("preprocessing applies to spectra, not matrices; leave it out")
        fitted, imputer, current = [], None, axis
        for step in steps:
            if step.mixes_channels and imputer is None:
                imputer = Subspace.fit(X, noise, groups=groups)
                X = imputer.place(X, noise).filled()
            fitted.append(clone(step).fit(X, current))
            X, jacobian = fitted[-1].apply(X)
            noise, current = noise.through(jacobian), fitted[-1].axis_
        return cls(axis, tuple(fitted), imputer)

    def apply(self, X: Array, noise: Covariance) -> Processed:
        gaps, imputation = ~np.isfinite(X), None
        real = total = noise.variance
        for step in self.steps:
            if step.mixes_channels and self.imputer and not imputation and gaps.any():
                imputation = self.imputer.place(X, noise)
                real, total = noise.variance * np.isfinite(X), noise.variance
                X, noise = imputation.completed()
            X, jacobian = step.apply(X)
            noise = noise.through(jacobian)
            if imputation:
                real, total = jacobian.variance(real), jacobian.variance(total)
        if imputation is None:
            return Processed(X, noise)
        raw, new = _common(self.axis, self.steps[-1].axis_)
        X = X.copy()
        X[:, new] = np.where(gaps[:, raw], np.nan, X[:, new])
        kept = np.isfinite(X)
        measured = np.sum(real / total * kept, axis=1) / kept.sum(axis=1).clip(1)
        return Processed(X, noise, imputation, measured)

    def restore(self, result: Evaluation, X: Array, processed: Processed) -> Evaluation:
        """Put a result for ``processed`` in terms of the channels of the raw spectra ``X``."""
        result.q_limit = result.q_limit * processed.measured
        axis, filled = self.steps[-1].axis_, result
        result.contributions = self._widen(result.contributions, axis, np.zeros(X.shape))
        if self.imputer:
            first = next(k for k, step in enumerate(self.steps) if step.mixes_channels)
            axis = self.steps[first - 1].axis_ if first else self.axis
            filled = Evaluation._blank(len(X), 0)
        if processed.imputation:
            filled = processed.imputation.evaluation(filled.values, filled.sd)
        result.imputed = self._widen(filled.imputed, axis, X.copy())
        result.imputed_sd = self._widen(filled.imputed_sd, axis, np.zeros(X.shape))
        for row, reason in list(filled.rejected.items()):
            result.reject(row, reason)
        return result

    def _widen(self, values: Array | None, axis: Array, wide: Array) -> Array | None:
        if values is None:
            return None
        raw, new = _common(self.axis, axis)
        wide[:, raw] = values[:, new]
        return wide


def _common(raw: Array, new: Array) -> tuple[Array, Array]:
    """Return where the channels that both axes have stand in each."""
    if np.array_equal(raw, new):
        return np.arange(len(raw)), np.arange(len(raw))
    return np.intersect1d(raw, new, return_indices=True)[1:]
