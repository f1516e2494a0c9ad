"""Preprocessing steps in sequence, with gaps imputed ahead of any step that would spread them.

A step with the derivative ``J`` turns errors of covariance ``C`` into ones of ``J C Jᵀ``.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import csr_array
from sklearn.base import clone

from .._arrays import Array
from .._data.evaluation import Evaluation
from .._data.spectra import Spectra
from .._interfaces.preprocessor import Preprocessor
from .._noise.covariance import Covariance, Propagated
from .._noise.jacobian import Jacobian
from .._subspace.imputer import Imputer
from .._subspace.subspace import Subspace
from .channel_maps import channel_origins, raw_values
from .step_checks import checked_application

# A step may scale a spectrum's weights this far beyond what it did to any calibration spectrum.
# Doubled, it changes nothing in benchmarks.constants; below 1, it flags good spectra.
_SCALE_MARGIN = 1.2


@dataclass(frozen=True, eq=False)
class Processed:
    """Spectra after preprocessing. ``imputation`` holds the filling of their gaps, if any."""

    X: Array
    noise: Covariance
    imputation: Evaluation | None = None


@dataclass(frozen=True, eq=False)
class Preprocessing:
    """Fitted steps for spectra on ``axis``; ``imputer`` precedes the first that mixes channels.

    A spectrum's errors have two uses. Its error bars come from the errors as they really pass
    through each step's derivative. Its weights, which also give Q, pass through the derivative at
    the step's ``typical`` spectrum, times one factor for the whole spectrum. ``largest_scales``
    bounds that factor. Otherwise SNV would scale a blank's noise up until it passed any limit.

    Model format 1 has no such bounds, and has a ``Subspace`` for its imputer.
    """

    axis: Array
    steps: tuple[Preprocessor, ...]
    imputer: Imputer | Subspace | None
    largest_scales: tuple[float, ...] | None = None
    typical: tuple[Array, ...] = ()

    def __post_init__(self) -> None:
        # A plugin's step that saves its own state may not have kept its typical spectrum.
        for step, spectrum in zip(self.steps, self.typical, strict=False):
            step.typical_ = spectrum

    @classmethod
    def fit(
        cls,
        steps: Sequence[Preprocessor],
        spectra: Spectra,
        noise: Covariance,
        groups: Array | None,
    ) -> Self:
        X, axis = spectra.values, spectra.axis
        fitted, imputer, scales = [], None, []
        for given in steps:
            if given.mixes_channels and imputer is None:
                imputer = Imputer.fit(X, noise, groups)
                X = imputer.impute(X, noise).X
            fitted.append(step := clone(given).fit(X, axis))
            step._prepare_derivative(X)
            X, jacobian = checked_application(step, X, spectra.samples)
            scales.append(_SCALE_MARGIN * float(np.quantile(_scale(jacobian), 0.99)))
            noise, axis = noise.through(jacobian), step.axis_
        typical = tuple(step.typical_ for step in fitted)
        return cls(spectra.axis, tuple(fitted), imputer, tuple(scales), typical)

    def with_errors_scaled(self, factor: float) -> Self:
        """Return what ``fit`` would have, for errors ``factor`` times as large."""
        if not isinstance(self.imputer, Imputer):
            return self
        return replace(self, imputer=self.imputer.with_errors_scaled(factor))

    def apply(self, X: Array, noise: Covariance, keep_filled: bool) -> Processed:
        """Preprocess. Filled channels count as missing again, unless ``keep_filled``."""
        # ``noise`` follows the exact errors. ``weights`` are those at the typical spectrum, which
        # each spectrum's ``scale`` multiplies; see the class.
        raw, stated = X, noise
        imputation, weights, scale, gaps = None, noise, np.ones(1), None
        for place, step in enumerate(self.steps):
            if place == self._first_mixing and isinstance(self.imputer, Imputer):
                X, noise = self.imputer.without_worthless(X, noise)
                weights = noise
            if place == self._first_mixing and (gaps := ~np.isfinite(X)).any():
                X, noise, imputation = self._impute(X, noise)
            X, jacobian = step._applied(X)
            if step.mixes_channels and self.largest_scales:
                usual, own = self._typical_jacobians[place], _scale(jacobian)
                weights = weights.through(usual)._weighting()
                scale = scale * own.clip(max=self.largest_scales[place]) / _scale(usual)
            else:
                weights = weights.through(jacobian)._weighting()
            noise = replace(weights, _exact=Propagated(noise, jacobian), _measured=noise._measured)
        # A subclass of Covariance ties the errors to the signal, as for counts. That tie still
        # holds, and the subclass is kept, if the steps only select channels.
        if type(stated) is not Covariance and self._only_selects(raw, X):
            return Processed(X, stated._selected(self._raw_channels[None]))
        if len(scale) > 1 or scale[0] != 1:
            scaled = weights._rows_scaled(scale)
            noise = replace(scaled, _exact=noise._exact, _measured=noise._measured)
        if imputation and gaps is not None and not (keep_filled and self.largest_scales):
            X, noise = self._reopen(X, noise, gaps)
        return Processed(X, noise, imputation)

    def restore(self, result: Evaluation, X: Array, processed: Processed) -> Evaluation:
        """Put a result for ``processed`` in terms of the channels of the raw spectra ``X``."""
        if result.contributions is not None and self._origins is not None:
            result.contributions = result.contributions @ self._origins
        filled = result if self.imputer is None else processed.imputation
        values, sd = (filled.imputed, filled.imputed_sd) if filled else (None, None)
        if values is not None and sd is not None and (before := self.steps[: self._first_mixing]):
            start = self.typical[0] if self.typical else np.ones(len(self.axis))
            values, sd = raw_values(before, self._raw_channels, values, sd, start)
            values = np.where(sd > 0, values, X)
        result.imputed, result.imputed_sd = values, sd
        for row, reason in [*(filled.rejected.items() if filled else ()), *result.rejected.items()]:
            result.reject(row, reason)
        return result

    def _only_selects(self, raw: Array, X: Array) -> bool:
        """Whether ``X`` holds raw values, to which a law such as that of counts still applies."""
        if self.imputer is not None or np.any(np.diff(self._raw_channels) <= 0):
            return False
        return np.array_equal(X, raw[:, self._raw_channels], equal_nan=True)

    def _impute(self, X: Array, noise: Covariance) -> tuple[Array, Covariance, Evaluation]:
        record = Evaluation._blank(len(X), 0)
        if isinstance(self.imputer, Subspace):
            placed = self.imputer.place(X, noise)
            X, completed = placed.completed()
            completed = replace(completed, _measured=placed.projection.observed.mean(axis=1))
            return X, completed, placed.evaluation(record.values, record.sd)
        assert self.imputer is not None
        found = self.imputer.impute(X, noise)
        record.imputed, record.imputed_sd = found.X.copy(), found.sd
        return found.X, found.noise, record

    def _reopen(self, X: Array, noise: Covariance, gaps: Array) -> tuple[Array, Covariance]:
        """Make gaps again of the outputs that come mostly from missing channels.

        The returned errors' ``_measured`` is the share of the remaining outputs' variance that
        comes from measured channels.
        """
        real, total = 1.0 * ~gaps, np.ones((1, gaps.shape[1]))
        jacobians = []
        exact = noise._exact
        for _ in self.steps[self._first_mixing :]:
            assert exact is not None
            jacobians.append(exact.jacobian)
            exact = exact.source._exact
        for jacobian in reversed(jacobians):
            real, total = jacobian.variance(real), jacobian.variance(total)
        origins = self._origins_after_imputing
        kept = ~gaps if origins is None else gaps @ origins.T < 0.5
        measured = np.sum(real / total * kept, axis=1) / kept.sum(axis=1).clip(1)
        return np.where(kept, X, np.nan), replace(noise, _measured=measured)

    @cached_property
    def _first_mixing(self) -> int:
        return [*(step.mixes_channels for step in self.steps), True].index(True)

    @cached_property
    def _typical_jacobians(self) -> list[Jacobian]:
        return [step._applied(step.typical_[None])[1] for step in self.steps]

    @cached_property
    def _origins(self) -> csr_array | None:
        return channel_origins(self.axis, self.steps)

    @cached_property
    def _raw_channels(self) -> Array:
        """The raw channel that each input of the first mixing step comes from."""
        origins = channel_origins(self.axis, self.steps[: self._first_mixing])
        return np.arange(len(self.axis)) if origins is None else origins.argmax(axis=1)

    @cached_property
    def _origins_after_imputing(self) -> csr_array | None:
        axes = [self.axis, *(step.axis_ for step in self.steps)]
        return channel_origins(axes[self._first_mixing], self.steps[self._first_mixing :])


def _scale(jacobian: Jacobian) -> Array:
    """Return the factor by which a step multiplies each spectrum's errors as a whole."""
    if jacobian.scale is None:
        return np.ones(1)
    return np.sqrt(np.mean(np.nan_to_num(jacobian.scale) ** 2, axis=1))
