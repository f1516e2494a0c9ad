"""The base of regressions on spectra: their error bars, and their scikit-learn interface.

    variance = noise + gaps + leverage × residual variance + lack of fit

The first two terms propagate a spectrum's errors. The last two come from cross-validation, and are
widened by Student's t for the samples, or the batches, that they rest on.
"""

import warnings
from abc import abstractmethod
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_array, has_fit_parameter

from .._arrays import Array, mean_of_known
from .._data.classes import NOT_AMOUNTS, holds_text
from .._data.dataset import Dataset
from .._data.evaluation import Evaluation
from .._exceptions import SigmaspecError
from .._subspace.placement import Placement
from .._subspace.subspace import Subspace
from .error_bars import HeldOut, block_factor, extrapolation, replication, student_factor
from .spectral import SpectralEstimator

# A fit warns below this many degrees of freedom. With four, the 95% interval of a variance reaches
# eight times its estimate.
_FEW_DOF = 5
# A property gets a warning if its RMSECV is over this share of its references' standard deviation.
# With a leverage of only 0.25, its error bar is then wider than that: 0.9 × √1.25 > 1.
_USELESS = 0.9
# A calibration spectrum is left out of the error bars if its stated noise gives its prediction this
# many times the usual squared error, as its error would outweigh that many others. A judgement.
_DROWNING = 20


class Regressor(RegressorMixin, SpectralEstimator):
    """A calibration of spectra against references, with error bars from held-out errors.

    A prediction's variance has three parts: the spectrum's own errors, gaps included; the
    calibration's uncertainty, which is ``residual_variance_`` times the leverage; and
    ``lack_of_fit_``, what cross-validation finds beyond those two.

    Subclass this for a method that projects each spectrum under its own errors, as MLPCR does:
    ``fit`` sets ``subspace_`` and calls ``fit_error_bars``, and ``evaluate`` returns
    ``with_error_bars``. A method that needs complete spectra is an ``ImputingRegressor``.

    Attributes
    ----------
    subspace_ : Subspace
        Gives Hotelling's T², Q and their limits.
    rmsecv_ : array of shape (n_properties,)
        The root-mean-square error of cross-validation.
    held_out_, held_out_sd_ : arrays of shape (n_samples, n_properties)
        Each calibration sample's cross-validated prediction, and its standard deviation.
    residual_variance_, lack_of_fit_, noise_inflation_ : arrays of shape (n_properties,)
        The parts of the error bars. The last is how much more noise the residuals show than was
        stated.
    least_variance_ : array of shape (n_properties,)
        Where batches were held out, the squared RMSECV less the noise's part. It is a floor under
        the calibration's uncertainty plus the lack of fit.
    reference_spread_ : array of shape (n_properties,)
        The references' standard deviation. A wider error bar is flagged ``too-uncertain``.

    Examples
    --------
    >>> from sigmaspec.base import Regressor
    >>> from sigmaspec.testing import simulated_dataset
    >>> from sigmaspec_plugins import MLPCR
    >>> model = MLPCR(3).calibrate(simulated_dataset())
    >>> isinstance(model, Regressor), model.rmsecv_.round(3).tolist()
    (True, [0.001, 0.001, 0.001])
    """

    subspace_: Subspace
    least_variance_: Array | float = 0.0

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.regressor_tags.poor_score = True
        return tags

    @abstractmethod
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
        """Calibrate.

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
            Labels that replicates share. They are validated together.
        batches : array of shape (n_samples,), optional
            Labels that the samples of one run, day or reactor share. The RMSECV, the error bars
            and the limits then describe a new batch. Without them, stretches of rows are held out
            if the rows are in time order.
        """

    def calibrate(self, data: Dataset) -> Self:
        given = data.spectra.values, data.references, data.errors, data.reference_sd, data.groups
        if data.batches is not None and has_fit_parameter(self, "batches"):
            return self.fit(*given, batches=data.batches)
        # A plugin's own ``fit`` need not take batches. ``held_out_labels`` then finds them here.
        self._calibrating = data
        try:
            return self.fit(*given)
        finally:
            del self._calibrating

    def score(self, X: Any, y: Any, sample_weight: Any = None, sd: Any = None) -> float:
        """Return R², averaged over the properties. Absent references are passed over."""
        Y, found = (np.column_stack([np.asarray(a, dtype=float)]) for a in (y, self.predict(X, sd)))
        weights = np.ones(len(Y)) if sample_weight is None else np.asarray(sample_weight)
        scores = [
            r2_score(truth[known], values[known], sample_weight=weights[known])
            for truth, values, known in zip(Y.T, found.T, np.isfinite(Y).T, strict=True)
            if known.sum() > 1
        ]
        return float(np.mean(scores)) if scores else np.nan

    def cross_evaluate(self, data: Dataset) -> Evaluation:
        of_these_rows = len(getattr(self, "held_out_", ())) == len(data.spectra.values)
        if not of_these_rows or (data._has_batches and self.blocks_ is None):
            return super().cross_evaluate(data)
        result = Evaluation(self.held_out_.copy(), self.held_out_sd_.copy())
        result.outlier[self.unlike_rows(data)] = True
        return result

    def summary(self, data: Dataset) -> dict[str, str]:
        lines = {}
        for name, error, spread in zip(
            data.properties, self.rmsecv_, self.reference_spread_, strict=True
        ):
            lines[name] = f"RMSECV {error:.4g}"
            if error > _USELESS * spread > 0:
                lines[f"warning on {name}"] = (
                    f"it is predicted no better than by its mean (sd {spread:.4g}), so its "
                    "values may be flagged too-uncertain; leave it out with --property"
                )
        return lines

    def reference_input(self, y: Any, samples: int, terms: int = 1) -> Array:
        """Check the references of a fit of ``terms``, and return them as (samples, properties)."""
        if y is None:
            raise SigmaspecError("this method requires y to be passed, but the target y is None")
        if holds_text(y):
            raise SigmaspecError(NOT_AMOUNTS)
        Y = check_array(y, ensure_2d=False, dtype=np.float64, ensure_all_finite="allow-nan")
        if len(Y) != samples:
            raise SigmaspecError(f"there are {len(Y)} rows of references for {samples} spectra")
        self.one_dimensional_, Y = Y.ndim == 1, Y.reshape(samples, -1)
        count = np.isfinite(Y).sum(axis=0)
        if (short := count < min(terms + 3, samples)).any():
            raise SigmaspecError(
                f"property {short.argmax() + 1} has {count[short.argmax()]} reference values, and "
                f"needs {terms + 3}; add some, use fewer components, or leave it out"
            )
        self.reference_spread_ = np.nanstd(Y, axis=0)
        return Y

    @staticmethod
    def reference_errors(reference_sd: Any, Y: Array) -> Array:
        """Check ``reference_sd``, and return a standard deviation for each value of ``Y``."""
        sd = np.asarray(reference_sd, dtype=float)
        sd = sd[:, None] if sd.shape == Y.shape[:1] and Y.shape[1] == 1 else sd
        if sd.shape not in ((), Y.shape[1:], Y.shape) or (sd < 0).any():
            raise SigmaspecError(
                f"reference_sd must be shaped like the references, {Y.shape}, or like one row of "
                "them, and can't be negative"
            )
        return np.broadcast_to(sd, Y.shape)

    def fit_error_bars(
        self,
        held_out: HeldOut,
        Y: Array,
        noise: Array,
        reference_sd: Any = None,
        groups: Any = None,
    ) -> None:
        """Learn the error bars from held-out predictions of ``Y``, once ``subspace_`` is set.

        ``noise`` is the variance that its spectrum's errors gave each of those predictions.
        """
        errors = held_out.predictions - Y
        count = np.isfinite(errors).sum(axis=0)
        if (count < 2).any():
            raise SigmaspecError(
                f"property {count.argmin() + 1} has too few reference values to judge its error; "
                "add some, use fewer components, or leave it out"
            )
        copies = replication(Y, groups)
        self.subspace_ = replace(self.subspace_, replication=copies)
        assert held_out.leverage is not None
        growth = 1 + copies * np.column_stack([held_out.leverage])
        self.rmsecv_ = np.sqrt(mean_of_known(errors**2))
        usual = np.nanmedian(errors**2 + noise, axis=0)
        errors = np.where(noise > _DROWNING * usual, np.nan, errors)
        variance = mean_of_known(errors**2 / growth)
        explained = mean_of_known(np.where(np.isfinite(errors), noise, np.nan))
        # Where the residuals show more noise than was stated, gaps cost more too.
        residuals = self.subspace_.residuals
        shown = 1 + np.mean(residuals.misfit / self.typical_sd_**2) if residuals else 1
        self.noise_inflation_ = (variance / explained.clip(1e-300)).clip(1, shown)
        explained = explained * self.noise_inflation_
        if reference_sd is not None:
            explained += mean_of_known(self.reference_errors(reference_sd, Y) ** 2)

        # Each term costs one of the distinct samples' degrees of freedom, but at most half of them
        # are spent: some terms describe what differs between replicates, such as a temperature.
        distinct, fitted = count / copies, held_out.terms + 1
        dof = np.minimum(count - fitted, np.maximum(distinct - fitted, distinct / 2))
        if dof.min() < _FEW_DOF:
            warnings.warn(
                f"{count[dof.argmin()] / copies:.0f} samples are too few for this model: they "
                f"leave {max(dof.min(), 0):.0f} degrees of freedom, so its error bars and "
                "limits are rough; measure more, or use fewer components",
                RuntimeWarning,
                stacklevel=3,
            )
        student = student_factor(dof)
        if self.blocks_ is not None:
            student = np.maximum(student, block_factor(errors / np.sqrt(growth), self.blocks_))
        widening = extrapolation(held_out.scores, np.isfinite(Y))
        self.residual_variance_ = student * variance * copies * widening
        self.lack_of_fit_ = student * (variance - explained).clip(0)
        # A new batch may be off even at low leverage, so the held-out error sets a floor.
        unexplained = (mean_of_known(errors**2) - explained).clip(0)
        self.least_variance_ = student * unexplained * (self.blocks_ is not None)
        self.held_out_ = held_out.predictions
        self.held_out_sd_ = np.sqrt(variance * growth + (noise - explained).clip(0))

    def with_error_bars(
        self,
        placed: Placement,
        values: Array,
        noise: Array,
        leverage: Array,
        imputation: Array | float = 0.0,
        misfit: Array | float = 0.0,
    ) -> Evaluation:
        """Return predictions with their standard deviations, and with T² and Q.

        Parameters
        ----------
        placed : Placement
            The spectra in ``subspace_``.
        values, noise : arrays of shape (n_samples, n_properties)
            The predictions, and the variance that the spectra's errors give them.
        leverage : array of shape (n_samples,) or like values
            As in ``HeldOut``.
        imputation : array like values, optional
            The part of ``noise`` that is from filled values.
        misfit : array like values, optional
            Any further variance that gaps bring.
        """
        own = self.noise_inflation_ * (noise - imputation).clip(0) + imputation + misfit
        calibration = self.lack_of_fit_ + self.residual_variance_ * np.column_stack([leverage])
        result = placed.evaluation(values, np.sqrt(own + calibration.clip(self.least_variance_)))
        measured, channels = placed._measured_channels, placed.X.shape[1]
        # A spectrum is rejected if over 5% of it is missing, and its own errors are then over half
        # of every property's variance in the calibration. Both figures are judgements.
        blind = (own > self.reference_spread_**2 / 2).all(axis=1) & (measured < 0.95 * channels)
        for row in np.flatnonzero(blind).tolist():
            result.reject(
                row,
                f"too few channels are left ({measured[row]} of {channels}): "
                "the prediction would say little more than the calibration's mean",
            )
        result._flag_uninformative(self.reference_spread_)
        return result
