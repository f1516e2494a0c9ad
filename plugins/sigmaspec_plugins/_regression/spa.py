"""The successive projections algorithm (Araújo and others 2001): a regression on a few channels.

A chain of channels grows from a start. The next is the column ``x`` of the centred spectra with the
longest remainder ``x - Q Q' x``, where ``Q`` is an orthonormal basis of the columns chosen so far.
The references are then fitted to the best chain by multiple linear regression (MLR).
"""

from numbers import Integral
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted

from sigmaspec import (
    Array,
    Covariance,
    Dataset,
    ErrorModel,
    Estimator,
    Evaluation,
    HeldOut,
    SigmaspecError,
    Spectra,
    align,
    calibration_folds,
    hold_out,
    read_spectra,
)

from .linear import LinearRegressor
from .mlpcr import regress
from .spa_chains import Search, contrasting_channels, search

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Cross-validation repeats the search in each fold, from at most this many starts spread along the
# axis. Half or twice as many move RMSECV by 1% in ``benchmarks.constants``.
_INNER_STARTS = 100


class SPA(SelectorMixin, LinearRegressor):
    """Channel selection by successive projections, and MLR on them (Araújo and others 2001).

    Every start and every length is tried, and the chain with the least error wins.

    Parameters
    ----------
    max_channels : int, default=25
        The longest chain.
    min_channels : int, optional
        The shortest; by default the number of properties.
    autoscale : bool, default=False
        Give every channel the same spread first.
    scale_properties : bool, default=False
        Judge by errors relative to each property's spread.
    validation : array of int, optional
        The rows to judge the chains on, in place of leave-one-out.
    pure_spectra : array of shape (n_constituents, n_channels) or str, optional
        The pure spectra, or their file. The search is confined to where they differ.
    error_model : ErrorModel, optional
        The spectra's errors, where ``sd`` isn't given.
    confidence : float, default=0.99
        The share of in-control spectra that are within the limits of T² and Q.

    Attributes
    ----------
    channels_, chain_ : int arrays of shape (n_selected,)
        The chosen columns in ascending order, and in the order of choice.
    axis_values_ : array of shape (n_selected,)
        Their places on the axis.
    coef_ : array of shape (n_properties, n_channels)
        A complete spectrum's prediction is ``x @ coef_.T + intercept_``.
    rmse_ : float
        The winning chain's error in the search, which is optimistic as it was chosen for it.
    rmsecv_ : array of shape (n_properties,)
        The error on samples that had no part in the choice.

    References
    ----------
    Araújo and others (2001).

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec_plugins import SPA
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
        self,
        X: Any,
        y: Any,
        sd: Any = None,
        reference_sd: Any = None,
        groups: Any = None,
        *,
        batches: Any = None,
    ) -> Self:
        self._axis = self.__dict__.pop("_given_axis", None)
        return super().fit(X, y, sd, reference_sd, groups, batches=batches)

    def calibrate(self, data: Dataset) -> Self:
        self._given_axis = data.spectra.axis
        return super().calibrate(data)

    def calibration_input(
        self, X: Any, sd: Any, groups: Array | None = None
    ) -> tuple[Array, Covariance | None]:
        X, noise = super().calibration_input(X, sd, groups)
        self._axis = np.arange(X.shape[1], dtype=float) if self._axis is None else self._axis
        self.candidates_ = self._allowed(self._axis) & (np.isfinite(X).mean(axis=0) > 0.5)
        return X, noise

    def fit_complete(self, X: Array, Y: Array) -> None:
        self._choose(X, Y, np.zeros(len(X), dtype=bool), X.shape[1])

    def fit_held_out(self, X: Array, Y: Array, noise: Covariance | None, groups: Any) -> HeldOut:
        judging = self._validation_rows(len(X))

        def fold(train: Array, test: Array) -> tuple[Array, Array]:
            self._choose(X[train], Y[train], judging[train], _INNER_STARTS)
            return self.predict_with_leverage(X[test])

        predictions, leverage = hold_out(fold, calibration_folds(len(X), groups))
        if (found := self._choose(X, Y, judging, X.shape[1])) is None:
            raise SigmaspecError(
                "SPA needs at least 3 samples with every reference value, and a channel that "
                "varies among them"
            )
        self.rmse_by_length_, self.axis_values_ = found.rmse.min(axis=0), self._axis[self.channels_]
        return HeldOut(predictions, leverage, len(self.chain_), self._regressors(X))

    def evaluate(self, X: Any, sd: Any = None) -> Evaluation:
        result = super().evaluate(X, sd)
        if result.imputed is not None:
            # A regression on few channels relies on fine structure that imputation doesn't restore.
            # So each missing channel's noise is added to the error.
            X, noise = self.new_input(X, sd)
            lost = (noise.diagonal() * ~np.isfinite(X))[:, self.channels_]
            terms = self.coef_[:, self.channels_].T ** 2 * self.noise_inflation_
            leverage = np.sum(self.whitener_[self.channels_] ** 2, axis=1, keepdims=True)
            result.sd = np.sqrt(result.sd**2 + lost @ (terms + leverage * self.residual_variance_))
        return result

    def predict_fold(self, train: Dataset, test: Dataset) -> Array:
        if self.validation is not None:
            raise SigmaspecError(
                "SPA's validation rows don't carry over to folds; leave them unset"
            )
        if not hasattr(self, "candidates_"):  # Model format 1.
            return Estimator.predict_fold(self, train, test)
        return super().predict_fold(train, test)

    def summary(self, data: Dataset) -> dict[str, str]:
        lines = super().summary(data)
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

    def _get_support_mask(self) -> Array:
        check_is_fitted(self)
        return np.isin(np.arange(self.n_features_in_), self.channels_)

    def _choose(self, X: Array, Y: Array, judging: Array, starts: int) -> Search | None:
        """Choose the channels, and regress on them. With nothing to choose from, use the mean."""
        shortest, found = self._shortest(Y.shape[1]), self._search(X, Y, judging, starts)
        self.chain_, self.rmse_ = found.best(shortest) if found else (np.empty(0, int), np.nan)
        self.channels_ = np.sort(self.chain_)
        directions = np.zeros((X.shape[1], len(self.channels_)))
        directions[self.channels_, np.arange(len(self.channels_))] = 1
        slopes, self.intercept_ = regress(X[:, self.channels_], Y, centred=True)
        self.coef_ = (directions @ slopes).T
        self._fit_leverage(X, [directions])
        return found

    def _search(self, X: Array, Y: Array, judging: Array, starts: int) -> Search | None:
        known = np.isfinite(Y).all(axis=1)
        rows = np.r_[np.flatnonzero(known & ~judging), np.flatnonzero(known & judging)]
        X, Y, n = X[rows], Y[rows], int(np.sum(known & ~judging))
        spread = X[:n].std(axis=0) if n > 2 else np.zeros(X.shape[1])
        varying = spread > 1e-12 * np.abs(X).max(axis=0, initial=0)
        channels = np.flatnonzero(self.candidates_ & varying)
        if not len(channels):
            return None
        X = (X - X[:n].mean(axis=0))[:, channels] / (spread[channels] if self.autoscale else 1)
        Y = Y - Y[:n].mean(axis=0)
        if self.scale_properties:
            Y = Y / np.where(Y[:n].any(axis=0), Y[:n].std(axis=0), 1)
        first = np.linspace(0, len(channels) - 1, min(starts, len(channels))).round().astype(int)
        found = search(X, Y, n, first, min(self.max_channels, n - 2, len(channels)))
        return Search(np.where(found.chains < 0, -1, channels[found.chains]), found.rmse)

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
