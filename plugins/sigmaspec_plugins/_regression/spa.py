"""The successive projections algorithm."""

from numbers import Integral
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted

from sigmaspec import (
    Array,
    Dataset,
    ErrorModel,
    Placement,
    SigmaspecError,
    Spectra,
    align,
    calibration_folds,
    read_spectra,
)

from .base import HeldOut
from .linear import LinearRegressor
from .mlpcr import regress
from .spa_chains import Search, contrasting_channels, search

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The searches that only estimate the error try this many starts, spread along the axis.
_INNER_STARTS = 100


class SPA(SelectorMixin, LinearRegressor):
    """Channel selection by successive projections, and MLR on them (Araújo and others 2001).

    Every start and every length from ``min_channels`` (by default the number of properties) to
    ``max_channels`` is tried. The winner has the least error by leave-one-out or, if
    ``validation`` lists rows, on those. ``autoscale`` gives channels equal spread, and
    ``scale_properties`` does so for the properties. ``pure_spectra``, one to a row or in a file,
    confine the search to where they differ.

    ``channels_`` holds the chosen columns in ascending order, ``chain_`` in the order of choice,
    and ``axis_values_`` their places on the axis. ``rmse_`` is the winning error, which flatters;
    ``rmsecv_`` is each property's error on samples that had no part in the choice.

    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(30, 8))
    >>> SPA(max_channels=1).fit(X, 2 * X[:, 5]).channels_.tolist()
    [5]
    """

    def __init__(
        self,
        max_channels: int = 25,
        min_channels: int | None = None,
        autoscale: bool = False,
        scale_properties: bool = False,
        validation: Any = None,
        pure_spectra: Any = None,
        error_model: ErrorModel | None = None,
        confidence: float = 0.99,
    ) -> None:
        self.max_channels = max_channels
        self.min_channels = min_channels
        self.autoscale = autoscale
        self.scale_properties = scale_properties
        self.validation = validation
        self.pure_spectra = pure_spectra
        self.error_model = error_model
        self.confidence = confidence

    def fit(
        self, X: Any, y: Any, sd: Any = None, reference_sd: Any = None, groups: Any = None
    ) -> Self:
        """Choose channels, and calibrate on them. Replicates share a label in ``groups``."""
        return self._fit(X, y, sd, reference_sd, groups, None)

    def calibrate(self, data: Dataset) -> Self:
        X, axis = data.spectra.values, data.spectra.axis
        return self._fit(X, data.references, data.errors, data.reference_sd, data.groups, axis)

    def predict_fold(self, train: Dataset, test: Dataset) -> Array:
        if self.validation is not None:
            raise SigmaspecError(
                "SPA's validation rows don't carry over to folds; leave them unset"
            )
        return super().predict_fold(train, test)

    def summary(self, data: Dataset) -> dict[str, str]:
        lines = super().summary(data)
        del lines["components"]
        return (
            {"channels": ", ".join(f"{value:g}" for value in self.axis_values_)}
            | lines
            | {"RMSECV": f"repeats the choice in ten folds, from up to {_INNER_STARTS} starts"}
        )

    def plots(self, data: Dataset) -> "dict[str, Figure]":
        from matplotlib.figure import Figure

        from .._plots import curves

        mean = self.subspace_.offset
        chosen = curves(data.spectra, {"mean spectrum": mean})
        chosen.axes[0].plot(self.axis_values_, mean[self.channels_], "o", color="C3")
        errors = Figure(figsize=(8, 3.5), layout="constrained")
        axes = errors.subplots()
        axes.plot(np.arange(len(self.rmse_by_length_)) + 1, self.rmse_by_length_, ".-")
        axes.plot(len(self.channels_), self.rmse_, "o", color="C3")
        axes.set(xlabel="channels", ylabel="least error of the search")
        return {"Selected channels": chosen, "Error against number of channels": errors}

    def _gap_variance(self, placed: Placement) -> Array:
        # MLR on few channels leans on fine structure, which counts as noise and isn't imputed.
        lost = (placed.noise.diagonal() * ~placed.projection.observed)[:, self.channels_]
        terms = self.coef_[:, self.channels_].T ** 2 * self.noise_inflation_
        leverage = np.sum(self.whitener_[self.channels_] ** 2, axis=1, keepdims=True)
        return lost @ (terms + leverage * self.residual_variance_)

    def _get_support_mask(self) -> Array:
        check_is_fitted(self)
        return np.isin(np.arange(self.n_features_in_), self.channels_)

    def _fit(self, X: Any, y: Any, sd: Any, reference_sd: Any, groups: Any, axis: Any) -> Self:
        raw, stated = self.calibration_input(X, sd, groups)
        X, Y = self._complete(raw, self._references(y, len(raw)), stated, None, groups)
        axis = np.arange(X.shape[1], dtype=float) if axis is None else axis
        shortest, judging = self._shortest(Y.shape[1]), self._validation_rows(len(X))
        allowed = self._allowed(axis) & (np.isfinite(raw).mean(axis=0) > 0.5)

        errors, leverage = np.empty(Y.shape), np.empty(len(X))
        for train, test in calibration_folds(len(X), groups):
            found = self._search(X[train], Y[train], judging[train], allowed, _INNER_STARTS)
            self._regress(X[train], Y[train], found.best(shortest)[0] if found else train[:0])
            errors[test] = self.intercept_ + X[test] @ self.coef_.T - Y[test]
            leverage[test] = self._leverage(X[test])

        found = self._search(X, Y, judging, allowed, X.shape[1])
        if found is None:
            raise SigmaspecError(
                "SPA needs at least 3 samples with every reference value, and a channel that "
                "varies among them"
            )
        self.chain_, self.rmse_ = found.best(shortest)
        self.rmse_by_length_ = found.rmse.min(axis=0)
        self.channels_ = np.sort(self.chain_)
        self.axis_values_ = axis[self.channels_]
        self._regress(X, Y, self.channels_)
        held_out = HeldOut(errors, leverage, Y, groups, len(self.chain_))
        self._conclude(raw, stated, held_out, reference_sd)
        return self

    def _search(
        self, X: Array, Y: Array, judging: Array, allowed: Array, starts: int
    ) -> Search | None:
        known = np.isfinite(Y).all(axis=1)
        rows = np.r_[np.flatnonzero(known & ~judging), np.flatnonzero(known & judging)]
        X, Y, n = X[rows], Y[rows], int(np.sum(known & ~judging))
        spread = X[:n].std(axis=0) if n > 2 else np.zeros(X.shape[1])
        channels = np.flatnonzero(allowed & (spread > 1e-12 * np.abs(X).max(axis=0, initial=0)))
        if not len(channels):
            return None
        X = (X - X[:n].mean(axis=0))[:, channels] / (spread[channels] if self.autoscale else 1)
        Y = Y - Y[:n].mean(axis=0)
        if self.scale_properties:
            Y = Y / np.where(Y[:n].any(axis=0), Y[:n].std(axis=0), 1)
        first = np.linspace(0, len(channels) - 1, min(starts, len(channels))).round().astype(int)
        found = search(X, Y, n, first, min(self.max_channels, n - 2, len(channels)))
        return Search(np.where(found.chains < 0, -1, channels[found.chains]), found.rmse)

    def _regress(self, X: Array, Y: Array, channels: Array) -> None:
        directions = np.zeros((X.shape[1], len(channels)))
        directions[channels, np.arange(len(channels))] = 1
        slopes, self.intercept_ = regress(X @ directions, Y, centred=True)
        self.coef_ = (directions @ slopes).T
        self._learn_leverage(X, directions)

    def _shortest(self, properties: int) -> int:
        longest = self.max_channels
        shortest = 1 if self.min_channels is None else self.min_channels
        if not (
            all(isinstance(n, Integral) for n in (shortest, longest)) and 0 < shortest <= longest
        ):
            raise SigmaspecError(
                f"min_channels is {self.min_channels} and max_channels is {longest}; give "
                "positive whole numbers, in that order"
            )
        return self.min_channels or min(properties, longest)

    def _validation_rows(self, samples: int) -> Array:
        judging = np.zeros(samples, dtype=bool)
        if self.validation is not None:
            try:
                judging[np.asarray(self.validation)] = True
            except IndexError:
                raise SigmaspecError(f"validation must list rows from 0 to {samples - 1}") from None
        return judging

    def _allowed(self, axis: Array) -> Array:
        if self.pure_spectra is None:
            return np.ones(len(axis), dtype=bool)
        pure = self.pure_spectra
        if isinstance(pure, str):
            pure = align(read_spectra(pure), Spectra(axis[None], axis, ["the calibration"])).values
        pure = np.asarray(pure, dtype=float)
        if pure.shape[1:] != axis.shape or len(pure) < 2 or not np.isfinite(pure).all():
            raise SigmaspecError(
                f"pure_spectra has shape {pure.shape}; give two or more complete spectra of "
                f"{len(axis)} channels"
            )
        return contrasting_channels(pure, axis)
