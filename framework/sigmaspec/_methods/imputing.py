"""Gives any regression on complete spectra imputation, error bars and outlier limits.

Gaps are filled by ``_subspace/imputer.py``. A spectrum's errors, of covariance ``Σ``, give its
prediction the variance ``g Σ g'``, where ``g`` is the regression's gradient; ``regressor.py`` adds
what cross-validation finds beyond that. T² and Q come from a PCA beside the regression.
"""

import copy
import warnings
from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from .._arrays import Array, mean_of_known
from .._data.dataset import Dataset
from .._data.evaluation import Evaluation
from .._data.folds import calibration_folds, hold_out
from .._noise.covariance import Covariance
from .._subspace.imputer import mostly_measured
from .._subspace.pca import estimate_noise
from .._subspace.subspace import Subspace
from .error_bars import HeldOut
from .regressor import Regressor

# Bounds on the time. A regression is differentiated at so many calibration spectra, though one is
# enough for a linear one.
_GRADIENTS = 4
# The limits are set on at most so many spectra, of which 25 are beyond the 99th percentile.
_MAX_MONITORED = 2500


class ImputingRegressor(Regressor):
    """A regression on complete spectra, which this class serves with all the rest.

    Write ``fit_complete`` and ``predict_complete``. Gaps are imputed ahead of both. The error bars
    come from ten-fold cross-validation, and a principal component analysis gives Hotelling's T²
    and Q; its rank is the parameter ``n_components`` if there is one. The parameters
    ``error_model`` and ``confidence`` are used if you have them.

    A method that knows more may override ``fit_held_out``, ``predict_with_leverage``, and
    ``gradients`` or ``noise_variance``.

    Attributes
    ----------
    takes_absent_references : bool
        Whether ``fit_complete`` may get NaN in ``Y``. By default such rows are left out.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec.base import ImputingRegressor
    >>> from sigmaspec.testing import simulated_dataset
    >>> class Ridge(ImputingRegressor):
    ...     def fit_complete(self, X, Y):
    ...         self.coef_ = np.linalg.solve(X.T @ X + 1e-3 * np.eye(X.shape[1]), X.T @ Y)
    ...     def predict_complete(self, X):
    ...         return X @ self.coef_
    >>> new = simulated_dataset(seed=1)
    >>> result = Ridge().calibrate(simulated_dataset()).evaluate(new.spectra.values)
    >>> bool(np.mean(np.abs(result.values - new.references) < 1.96 * result.sd) > 0.9)
    True
    """

    takes_absent_references: ClassVar[bool] = False

    confidence: float = 0.99

    @abstractmethod
    def fit_complete(self, X: Array, Y: Array) -> None:
        """Learn from complete spectra and references, (samples, properties). Set attributes."""

    @abstractmethod
    def predict_complete(self, X: Array) -> Array:
        """Return the predictions of complete spectra, (samples, properties)."""

    def fit_held_out(self, X: Array, Y: Array, noise: Covariance | None, groups: Any) -> HeldOut:
        """Fit to complete spectra, and predict each from the others.

        ``noise`` is as stated. Rows that share a label of ``groups`` are held out together: they
        are replicates, or one of the ``blocks_``.
        """

        def fold(train: Array, test: Array) -> tuple[Array, Array]:
            part = self._refitted(X[train], Y[train])
            values, leverage = part.predict_with_leverage(X[test])
            return values, X[test, :0] if leverage is None else leverage

        predictions, leverage = hold_out(fold, calibration_folds(len(X), groups))
        self._fit_known(X, Y)
        return HeldOut(predictions, leverage if leverage.size else None, self._rank or 0)

    def predict_with_leverage(self, X: Array) -> tuple[Array, Array | None]:
        """Predict complete spectra. A leverage of None is taken from the subspace."""
        return self._predictions(X), None

    def gradients(self, X: Array) -> Array:
        """Differentiate the predictions at a few of the spectra: (few, properties, channels)."""
        # The steps are long, since a decision tree has no slope until a step crosses a threshold.
        size = np.maximum(X.std(axis=0) / 10, self.typical_sd_)
        gradients = []
        for x in X[np.linspace(0, len(X) - 1, _GRADIENTS).astype(int)]:
            ahead, behind = (self._predictions(x + sign * np.diag(size)) for sign in (1, -1))
            gradients.append(np.nan_to_num(ahead - behind).T / (2 * size))
        return np.array(gradients)

    def noise_variance(self, X: Array, noise: Covariance) -> Array:
        """Return the variance that the errors of complete spectra give their predictions.

        By default it is the mean over the ``gradients``.
        """
        points, properties, channels = self.gradients_.shape
        variance = noise.variance_of(self.gradients_.reshape(1, -1, channels))
        return variance.reshape(-1, points, properties).mean(axis=1)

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
        raw, stated = self.calibration_input(X, sd, groups)
        Y = references = self.reference_input(y, len(raw), self._rank or 1)
        noise = stated or self.assume_noise(float(np.nanstd(raw)), raw)
        self.fit_imputer(raw, noise, groups)
        filled, usable = self.impute_gaps(raw, noise)[0], mostly_measured(np.isfinite(raw))
        if not usable.all():
            message = f"{np.count_nonzero(~usable)} rows have too few values, and are left out"
            warnings.warn(f"{message}; the first is row {usable.argmin()}", RuntimeWarning, 2)
            Y = np.where(usable[:, None], Y, np.nan)
        rows = self.monitored_rows_ = np.flatnonzero(usable)[:: len(raw) // _MAX_MONITORED + 1]
        if stated is None:
            measured = np.isfinite(raw[rows]).mean()
            level = estimate_noise(filled[rows], self._rank) / np.sqrt(measured)
            noise = self._rescale_noise(level / self.typical_sd_[0], raw)

        labels = self.held_out_labels(raw, references, groups, batches)
        held_out, rank = self.fit_held_out(filled, Y, stated, labels), self._rank
        if type(self).noise_variance is ImputingRegressor.noise_variance:
            self.gradients_ = self.gradients(filled)
        if stated is None and (share := self._noise_share(filled[rows], held_out, Y)) < 1 / 4:
            # Among few channels a PCA takes signal for noise. The estimated noise is then over
            # twice what the held-out errors allow, in standard deviations, and is lowered to that.
            noise = self._rescale_noise(np.sqrt(share), raw)
            rank = rank or min(int(np.max(held_out.terms)), raw.shape[1] - 1) or None
        labels = None if labels is None else labels[rows]
        monitored = self.impute_gaps(raw[rows], noise.take(rows))
        self.subspace_ = Subspace.fit(
            *monitored, rank, labels, self.confidence, blocks=self.blocks_ is not None
        )

        variance, leverage = np.empty(Y.shape), np.empty(len(Y))
        scores = np.empty((len(Y), self.subspace_.loadings.shape[1]))
        for rows in np.array_split(np.arange(len(raw)), len(raw) // _MAX_MONITORED + 1):
            part = raw[rows], noise.take(rows)
            variance[rows] = self.noise_variance(*self.impute_gaps(*part))
            placed = self.subspace_.place(*part)
            leverage[rows], scores[rows] = placed.leverage, placed.projection.scores
        if held_out.leverage is None:
            scores[~usable] = np.nan
            held_out = replace(held_out, leverage=leverage, scores=[scores] * Y.shape[1])
        self.fit_error_bars(held_out, Y, variance, reference_sd, groups)
        return self

    def evaluate(self, X: Any, sd: Any = None) -> Evaluation:
        X, noise = self.new_input(X, sd)
        # Model format 1 has no imputer, and fills gaps from the subspace.
        if imputer := getattr(self, "imputer_", None):
            X, noise = self._without_worthless(X, noise)
        placed = self.subspace_.place(X, noise)
        found = imputer.impute(X, noise) if imputer else None
        filled, noise = (found.X, found.noise) if found else placed.completed()
        (values, leverage), gaps = self.predict_with_leverage(filled), noise._gaps_only()
        result = self.with_error_bars(
            placed,
            values,
            self.noise_variance(filled, noise),
            placed.leverage if leverage is None else leverage,
            0.0 if gaps is None else self.noise_variance(filled, gaps),
        )
        if found and result.imputed is not None:
            result.imputed, result.imputed_sd = found.X, found.sd
            for row, reason in list(result.rejected.items()):
                result.reject(row, reason)
        return result

    def predict_fold(self, train: Dataset, test: Dataset) -> Array:
        assert train.references is not None
        X, new = (self._filled(part) for part in (train, test))
        usable = mostly_measured(np.isfinite(train.spectra.values))
        return self._refitted(X[usable], train.references[usable])._predictions(new)

    @property
    def _rank(self) -> int | None:
        rank = getattr(self, "n_components", None)
        return int(rank) if isinstance(rank, int | np.integer) else None

    def _rescale_noise(self, factor: float, X: Array) -> Covariance:
        before = self.typical_sd_[0]
        noise = self.assume_noise(before * factor, X)
        self.imputer_ = self.imputer_.with_errors_scaled(self.typical_sd_[0] / before)
        return noise

    def _filled(self, data: Dataset) -> Array:
        X, noise = self.new_input(data.spectra.values, data.errors)
        if hasattr(self, "imputer_"):
            return self.impute_gaps(X, noise)[0]
        return self.subspace_.place(X, noise).filled()

    def _fit_known(self, X: Array, Y: Array) -> None:
        known = np.isfinite(Y)
        rows = known.any(axis=1) if self.takes_absent_references else known.all(axis=1)
        self.fit_complete(X[rows], Y[rows])

    def _refitted(self, X: Array, Y: Array) -> Self:
        part = copy.copy(self)
        part._fit_known(X, Y)
        return part

    def _predictions(self, X: Array) -> Array:
        return np.asarray(self.predict_complete(X), dtype=float).reshape(len(X), -1)

    def _noise_share(self, X: Array, held_out: HeldOut, Y: Array) -> float:
        """Return the held-out mean squared error over the variance that the noise alone implies.

        It is the least such ratio among the properties, and at most 1.
        """
        implied = self.noise_variance(X[:100], self.typical_noise_).mean(axis=0)
        seen = mean_of_known((held_out.predictions - Y) ** 2)
        return float(np.min(seen[implied > 0] / implied[implied > 0], initial=1))
