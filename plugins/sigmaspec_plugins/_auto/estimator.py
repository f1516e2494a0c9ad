"""The automatic calibration: a blend of kernel ridge regressions, weighted by held-out error.

A member predicts ``b + k' (K + ridge I)⁻¹ (y - b)``, the mean of a Gaussian process with an
intercept ``b`` (Rasmussen and Williams 2006). ``K`` is the kernel between the pretreated
calibration spectra, and ``k`` that between them and the new one. ``search`` tries pretreatments and
kernels, and ``weighting`` gives each its share. The search and the blend are this project's own.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from sigmaspec import (
    Array,
    Covariance,
    Dataset,
    ErrorModel,
    Estimator,
    Evaluation,
    HeldOut,
    Placement,
    SigmaspecError,
    base,
)

from . import account
from .blend import blends_from_state, blends_to_state
from .fitting import fit_blends
from .likelihood import compare, fit_mlpcr, mlpcr_shares
from .replicates import unnamed_replicates
from .treatments import treat, whole_spectrum
from .work import shown_work

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The calibration spectra at which the blend is differentiated. Their mean slope sizes the noise's
# part of an error bar, and each costs time whenever a spectrum is served.
_GRADIENTS = 4
# MLPCR gets a larger share of a spectrum whose stated errors harm the blend more than they harm
# MLPCR. That is switched off for a property if it raises the held-out loss by over this factor.
# The figure is a judgement: a root mean square of 200 errors is itself uncertain by 5%.
_HARM = 1.05


class AutoRegressor(base.ImputingRegressor):
    """A calibration that needs no tuning: a blend of pretreatments and models, by held-out error.

    For each property it tries derivatives, SNV, regions and channel weights, each under ridge
    regression and under several kernels with a linear trend. Where errors are stated or replicates
    named, it tries MLPCR too.

    Parameters
    ----------
    error_model : ErrorModel, optional
        The spectra's errors, where ``sd`` isn't given.
    confidence : float, default=0.99
        The share of in-control spectra that are within the limits of T² and Q.
    n_jobs : int, optional
        How many candidates joblib runs at once. The result doesn't depend on it.

    Attributes
    ----------
    rmsecv_ : array of shape (n_properties,)
        The root-mean-square error of cross-validation, allowing for the choosing.
    linear_rmsecv_ : array of shape (n_properties,)
        The same with linear models alone.
    held_out_ : array of shape (n_samples, n_properties)
        The predictions that ``rmsecv_`` is of.
    mlpcr_ : MLPCR or None
        The maximum-likelihood candidate.
    mlpcr_share_ : array of shape (n_properties,)
        Its weight in the prediction of a spectrum with the usual errors.
    subspace_ : Subspace
        Gives Hotelling's T², Q and their limits.

    References
    ----------
    The blend is this project's own. It builds on Rasmussen and Williams (2006) for the kernel
    regressions; MacKay (1992) for the channel weights; Williams and Seeger (2001) for large sets;
    Andrews (1997) for MLPCR.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec_plugins import AutoRegressor
    >>> rng = np.random.default_rng(0)
    >>> contents = rng.random((80, 2))
    >>> X = contents @ rng.random((2, 30)) + rng.normal(0, 0.001, (80, 30))
    >>> y = contents[:, 0] * contents[:, 1]
    >>> model = AutoRegressor().fit(X[:60], y[:60])
    >>> found, sd = model.predict(X[60:], return_std=True)
    >>> bool(np.abs(found - y[60:]).max() < 0.01 < model.linear_rmsecv_[0])
    True
    """

    takes_absent_references = True

    def __init__(
        self,
        error_model: ErrorModel | None = None,
        confidence: float = 0.99,
        n_jobs: int | None = None,
    ) -> None:
        self.error_model = error_model
        self.confidence = confidence
        self.n_jobs = n_jobs

    def fit(
        self,
        X: Any,
        y: Any,
        sd: Any = None,
        reference_sd: Any = None,
        groups: Any = None,
        axis: Any = None,
        *,
        batches: Any = None,
    ) -> Self:
        """Choose the blend, and calibrate it.

        Parameters
        ----------
        X : array of shape (n_samples, n_channels)
            Spectra. NaN marks a missing channel.
        y : array of shape (n_samples,) or (n_samples, n_properties)
            Reference values. NaN marks an absent one.
        sd : float, array of shape (n_channels,) or like X, or Covariance, optional
            Measurement errors. By default those of ``error_model``, or else white noise of an
            estimated level.
        reference_sd : float, array of shape (n_properties,) or like y, optional
            The references' errors. Error bars then leave them out, and describe the true value.
        groups : array of shape (n_samples,), optional
            Labels that replicates share. By default, like spectra with equal references are.
        axis : array of shape (n_channels,), optional
            Derivatives follow it, and stop at its gaps. By default the channels are evenly spaced.
        batches : array of shape (n_samples,), optional
            Labels that the samples of one run, day or reactor share. The choice, the RMSECV, the
            error bars and the limits are then for a new batch. Without them, stretches of rows are
            held out if the rows are in time order.
        """
        return self._fit(X, y, sd, reference_sd, groups, axis, batches, try_mlpcr=True)

    def calibrate(self, data: Dataset) -> Self:
        given = data.spectra.values, data.references, data.errors, data.reference_sd, data.groups
        return self._fit(*given, data.spectra.axis, data.batches, try_mlpcr=not data.noise_assumed)

    def _fit(
        self,
        X: Any,
        y: Any,
        sd: Any,
        reference_sd: Any,
        groups: Any,
        axis: Any,
        batches: Any,
        try_mlpcr: bool,
    ) -> Self:
        spectra, noise = self.calibration_input(X, sd, groups)
        Y = self.reference_input(y, len(spectra))
        self.axis_ = usable_axis(axis, spectra.shape[1])
        labels = unnamed_replicates(spectra, Y, self.axis_) if groups is None else groups
        self.n_joined_ = len(labels) - len(np.unique(labels)) if groups is None else 0
        # MLPCR needs errors. Unnamed replicates can't supply them, as they may be mere copies.
        try_mlpcr &= noise is not None or groups is not None
        self._replicates = np.asarray(labels)
        self.held_out_labels(spectra, Y, labels, batches)
        found = fit_mlpcr(spectra, Y, noise, labels, self.blocks_) if try_mlpcr else (None, None)
        self.mlpcr_, self.replicate_noise_ = found
        return super().fit(X, y, noise, reference_sd, labels, batches=batches)

    def unlike_rows(self, data: Dataset) -> Array:
        if data.groups is None and data.references is not None and self.n_joined_:
            labels = unnamed_replicates(data.spectra.values, data.references, self.axis_)
            data = replace(data, groups=labels)
        return super().unlike_rows(data)

    def fit_held_out(self, X: Array, Y: Array, noise: Covariance | None, groups: Any) -> HeldOut:
        labels = self._replicates
        samples = [len(np.unique(labels[known])) for known in np.isfinite(Y).T]
        if min(samples) < 2:
            raise SigmaspecError(
                f"property {np.argmin(samples) + 1} is known for only 1 sample or group, so "
                "nothing can be validated; measure more, or leave it out"
            )
        self.n_samples_ = min(samples)
        with shown_work("Trying candidates", self.n_jobs) as work:
            fitted = fit_blends(X, Y, labels, whole_spectrum(self.axis_), work, self.blocks_)
        blends, predictions, leverage = zip(*fitted, strict=True)
        self.blends_ = list(blends)
        return HeldOut(np.transpose(predictions), np.transpose(leverage))

    def fit_complete(self, X: Array, Y: Array) -> None:
        """Solve the chosen blends for other samples."""
        columns = zip(self.blends_, Y.T, np.isfinite(Y).T, strict=True)
        self.blends_ = [
            blend.refitted(X[known], y[known]) if known.sum() > 1 else blend
            for blend, y, known in columns
        ]

    def predict_complete(self, X: Array) -> Array:
        treated = treat(X)
        return np.transpose([blend.predict(treated) for blend in self.blends_])

    def predict_with_leverage(self, X: Array) -> tuple[Array, Array]:
        treated = treat(X)
        values, leverage = np.transpose(
            [blend.predict_with_leverage(treated) for blend in self.blends_], (1, 2, 0)
        )
        return values, leverage

    def gradients(self, X: Array) -> Array:
        # The fifth of the spectra furthest from the mean are passed over, since one may be a
        # blank, where the derivative of SNV is unbounded.
        some = X[:: len(X) // 1000 + 1]
        inner = np.argsort(np.linalg.norm(some - some.mean(axis=0), axis=1))[: len(some) * 4 // 5]
        points = some[inner[np.linspace(0, len(inner) - 1, _GRADIENTS).astype(int)]]
        return np.stack([blend.gradient(points) for blend in self.blends_], axis=1)

    def fit_error_bars(
        self,
        held_out: HeldOut,
        Y: Array,
        noise: Array,
        reference_sd: Any = None,
        groups: Any = None,
    ) -> None:
        self.linear_rmsecv_ = np.array([blend.linear_rmsecv for blend in self.blends_])
        self.mlpcr_share_ = np.zeros(Y.shape[1])
        if (mlpcr := self.mlpcr_) is not None:
            self.losses_ = compare(held_out.predictions, mlpcr.held_out_, Y)
            self.usual_noise_ = np.median(noise, axis=0)
            self.mlpcr_share_ = mlpcr_shares(self.losses_, self.n_samples_)
            other = mlpcr.held_out_, mlpcr.held_out_sd_
            parts = held_out.predictions, noise, held_out.leverage, 0.0, *other
            # Stated errors can mislead, as when a baseline's jump is given as each channel's sd.
            # So the shares follow them only where that doesn't harm the held-out predictions.
            following = self._mixed(*parts)[0]
            fixed = parts[0] + self.mlpcr_share_ * np.nan_to_num(mlpcr.held_out_ - parts[0])
            with_errors, without = compare(following, fixed, Y)
            self.usual_noise_[with_errors > _HARM * without] = np.inf
            values, noise, leverage, _ = self._mixed(*parts)
            held_out = replace(held_out, predictions=values, leverage=leverage)
            self.linear_rmsecv_ = np.minimum(self.linear_rmsecv_, mlpcr.rmsecv_)
        super().fit_error_bars(held_out, Y, noise, reference_sd, groups)

    def with_error_bars(
        self,
        placed: Placement,
        values: Array,
        noise: Array,
        leverage: Array,
        imputation: Array | float = 0.0,
        misfit: Array | float = 0.0,
    ) -> Evaluation:
        if self.mlpcr_ is not None:
            # Where no errors were stated, MLPCR gets the replicates' errors, to which it was
            # fitted. ``typical_noise_`` is then only an estimated level of white noise.
            own = self.replicate_noise_ if placed.noise is self.typical_noise_ else None
            other = self.mlpcr_.evaluate(placed.X, own or placed.noise)
            values, noise, leverage, imputation = self._mixed(
                values, noise, leverage, imputation, other.values, other.sd
            )
        return super().with_error_bars(placed, values, noise, leverage, imputation, misfit)

    def _mixed(
        self, values: Array, noise: Array, leverage: Any, imputation: Any, other: Array, sd: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Mix MLPCR's predictions, ``other`` with their ``sd``, into the blend's ``values``.

        MLPCR's share rises for a spectrum whose errors raise the blend's error by a larger factor
        than MLPCR's. Return the mixed values, noise, leverage and imputation.
        """
        assert self.mlpcr_ is not None
        usual = np.array([blend.rmsecv for blend in self.blends_]).clip(1e-150)
        growth = np.sqrt(1 + (noise - self.usual_noise_).clip(0) / usual**2)
        handicap = np.fmax(growth / (sd / self.mlpcr_.rmsecv_.clip(1e-150)).clip(1), 1)
        share = mlpcr_shares(self.losses_, self.n_samples_, handicap) * np.isfinite(other + sd)
        other, sd, rest = np.nan_to_num(other), np.nan_to_num(sd), 1 - share
        # Standard deviations add, since both see the same noise.
        noise = (rest * np.sqrt(noise) + share * sd) ** 2
        return rest * values + share * other, noise, rest**2 * leverage, rest**2 * imputation

    def predict_fold(self, train: Dataset, test: Dataset) -> Array:
        """Predict ``test`` from ``train`` alone, repeating the whole search."""
        return Estimator.predict_fold(self, train, test)

    def predict_refitted(self, train: Dataset, test: Dataset) -> Array:
        values = super().predict_fold(train, test)
        if self.mlpcr_ is None or self.mlpcr_share_.max() < 0.01:
            return values
        train, test = (
            replace(part, noise=part.noise or self.replicate_noise_) for part in (train, test)
        )
        other = self.mlpcr_.predict_refitted(train, test)
        return values + self.mlpcr_share_ * np.nan_to_num(other - values)

    def summary(self, data: Dataset) -> dict[str, str]:
        lines, errors = {}, super().summary(data)
        influences = account.influence(self.gradients_, data.spectra.values)
        for k, name in enumerate(data.properties):
            lines[name] = errors[name]
            lines[f"{name}, made of"] = account.recipe(self._ingredients(k, data))
            lines[f"{name}, non-linear part"] = account.curvature(
                self.rmsecv_[k], self.linear_rmsecv_[k]
            )
            lines[f"{name}, regions that matter"] = account.regions(influences[k], data.spectra)
        if self.n_joined_:
            lines["replicates"] = (
                f"none were named, but {self.n_joined_} of the spectra seemed to repeat others, "
                "and were held out with them"
            )
        return lines | errors

    def plots(self, data: Dataset) -> "dict[str, Figure]":
        from .._plots import curves, loadings
        from .plots import shares

        influences = account.smoothed(account.influence(self.gradients_, data.spectra.values))
        lines = dict(zip(data.properties, influences, strict=True))
        parts = {name: self._ingredients(k, data) for k, name in enumerate(data.properties)}
        influence = curves(data.spectra, lines)
        influence.axes[0].set_ylabel("share of the influence")
        return {
            "What each blend is made of": shares(parts),
            "Which channels matter": influence,
            "Loadings of the principal components behind T² and Q": loadings(
                data.spectra, self.subspace_
            ),
        }

    def _ingredients(self, column: int, data: Dataset) -> dict[str, float]:
        return account.ingredients(self.blends_[column], data.spectra, self.mlpcr_share_[column])

    def get_state(self) -> dict[str, Any]:
        state = super().get_state()
        return state | {"blends_": blends_to_state(self.blends_)} if "blends_" in state else state

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        if "blends_" in state:
            state = state | {"blends_": blends_from_state(state["blends_"])}
        return super().from_state(state)


def usable_axis(axis: Any, channels: int) -> Array:
    """Return the axis, or a count of the channels where it is absent or turns back on itself."""
    if axis is not None and np.shape(axis) != (channels,):
        raise SigmaspecError(f"the axis has shape {np.shape(axis)}; give it {channels} values")
    counted = np.arange(channels, dtype=float)
    axis = counted if axis is None else np.asarray(axis, dtype=float)
    return axis if (np.diff(axis) > 0).all() or (np.diff(axis) < 0).all() else counted
