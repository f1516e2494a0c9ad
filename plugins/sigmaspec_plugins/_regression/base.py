"""What the linear calibrations share: their error bars, and their face to scikit-learn."""

from abc import abstractmethod
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags

from sigmaspec import (
    Array,
    Dataset,
    Evaluation,
    Placement,
    SigmaspecError,
    SpectralEstimator,
    Subspace,
    calibration_folds,
)

from .._inputs import check_references

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class HeldOut(NamedTuple):
    """Each sample's errors and leverage under a regression on ``terms`` made without it."""

    errors: Array
    leverage: Array
    references: Array
    groups: Any
    terms: int


class Regressor(RegressorMixin, SpectralEstimator):
    """A calibration whose prediction variance has three parts.

    They are the spectrum's own errors, gaps included; the calibration's uncertainty, which is
    ``residual_variance_`` times the leverage; and ``lack_of_fit_``, what cross-validation finds
    beyond those two. ``subspace_`` imputes, and gives T² and Q.
    """

    subspace_: Subspace

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.regressor_tags.poor_score = True
        return tags

    @abstractmethod
    def fit(
        self, X: Any, y: Any, sd: Any = None, reference_sd: Any = None, groups: Any = None
    ) -> Self:
        """Calibrate. Replicates share a label in ``groups``, and are validated together."""

    @property
    @abstractmethod
    def _regression_vectors(self) -> Array:
        """The (channels, properties) weights that a complete spectrum of uniform noise gets."""

    def calibrate(self, data: Dataset) -> Self:
        X = data.spectra.values
        return self.fit(X, data.references, data.errors, data.reference_sd, data.groups)

    def predict(self, X: Any, sd: Any = None, return_std: bool = False) -> Any:
        """Return predictions shaped as ``y`` was, and their standard deviations if asked."""
        values, errors = super().predict(X, sd, return_std=True)
        if self.one_dimensional_:
            values, errors = values[:, 0], errors[:, 0]
        return (values, errors) if return_std else values

    def score(self, X: Any, y: Any, sample_weight: Any = None, sd: Any = None) -> float:
        """Return R²."""
        return r2_score(y, self.predict(X, sd), sample_weight=sample_weight)

    @property
    def net_analyte_signal_(self) -> Array:
        """The part of each analyte's unit spectrum that no other explains (Andrews 1997, 5.4.2)."""
        return (self._regression_vectors * self.sensitivity_**2).T

    @property
    def sensitivity_(self) -> Array:
        """The length of each net analyte signal: signal for each unit of the property."""
        length = np.linalg.norm(self._regression_vectors, axis=0)
        return np.divide(1, length, out=np.zeros(len(length)), where=length > 0)

    def summary(self, data: Dataset) -> dict[str, str]:
        lines = {"components": str(len(self.subspace_.score_mean))}
        for name, error, slope in zip(
            data.properties, self.rmsecv_, self.sensitivity_, strict=True
        ):
            lines[name] = f"RMSECV {error:.4g}, sensitivity {slope:.4g}"
        # A foreign sample may take a component for itself, and then only held out does it show.
        if self.subspace_.residuals and (places := list(self.subspace_.residuals.outliers)):
            folds = calibration_folds(len(data.spectra.samples), data.groups)
            rows = np.sort(np.concatenate([test for _, test in folds])[places])
            lines["unlike the other samples"] = ", ".join(data.spectra.take(rows).samples)
        return lines

    def plots(self, data: Dataset) -> "dict[str, Figure]":
        from .._plots import curves, loadings

        signals = dict(zip(data.properties, self.net_analyte_signal_, strict=True))
        return {
            "Loadings": loadings(data.spectra, self.subspace_),
            "Net analyte signal": curves(data.spectra, signals),
        }

    def _references(self, y: Any, samples: int, terms: Any = 1) -> Array:
        Y = check_references(y, samples)
        count = np.isfinite(Y).sum(axis=0)
        for column in np.flatnonzero(count < min(terms + 3, samples)):
            raise SigmaspecError(
                f"property {column + 1} has {count[column]} reference values, and needs "
                f"{terms + 3}; add some, use fewer components, or leave it out"
            )
        self.one_dimensional_ = np.asarray(y).ndim == 1
        self.reference_spread_ = np.nanstd(Y, axis=0)
        return Y

    def _learn_errors(self, held_out: HeldOut, noise: Array, reference_sd: Any) -> None:
        """Learn from held-out errors, given the ``noise`` variance of each."""
        errors, references, groups = held_out.errors, held_out.references, held_out.groups
        known = np.isfinite(errors)
        count = known.sum(axis=0)
        for column in np.flatnonzero(count < 2):
            raise SigmaspecError(
                f"property {column + 1} has too few reference values to judge its error; add "
                "some, use fewer components, or leave it out"
            )
        # Replicates that share their references are one sample to the regression.
        replication = 1.0
        if groups is not None:
            distinct = len(np.unique(np.nan_to_num(references), axis=0))
            replication = len(errors) / max(len(np.unique(groups)), distinct)
        self.subspace_ = replace(self.subspace_, replication=replication)
        leverage = replication * held_out.leverage
        self.rmsecv_ = np.sqrt(np.sum(errors**2, axis=0, where=known) / count)
        variance = np.sum(errors**2 / (1 + leverage[:, None]), axis=0, where=known) / count
        explained = np.sum(noise, axis=0, where=known) / count
        # Where the residuals show more noise than was stated, gaps cost more too.
        residuals = self.subspace_.residuals
        shown = 1 + np.mean(residuals.misfit / self.typical_sd_**2) if residuals else 1
        self.noise_inflation_ = (variance / explained.clip(1e-300)).clip(1, shown)
        explained = explained * self.noise_inflation_
        if reference_sd is not None:
            explained += np.nanmean(reference_variance(reference_sd, errors.shape), axis=0)
        # The variance of Student's t, because these are estimates.
        dof = (count / replication - held_out.terms - 1).clip(3)
        student = dof / (dof - 2)
        self.residual_variance_ = student * variance * replication
        self.lack_of_fit_ = student * (variance - explained).clip(0)

    def _evaluation(
        self, placement: Placement, values: Array, noise: Array, leverage: Array, leak: Any = 0.0
    ) -> Evaluation:
        own = self.noise_inflation_ * noise + leak
        sd = np.sqrt(own + self.lack_of_fit_ + self.residual_variance_ * leverage[:, None])
        result = placement.evaluation(values, sd)
        observed = placement.projection.observed
        blind = np.flatnonzero((own > self.reference_spread_**2 / 2).all(axis=1))
        for row in blind[observed[blind].mean(axis=1) < 0.95].tolist():
            result.reject(
                row,
                f"too few channels are left ({observed[row].sum()} of {observed.shape[1]}): "
                "the prediction would say little more than the calibration's mean",
            )
        return result


def reference_variance(reference_sd: Any, shape: tuple[int, ...]) -> Array:
    """Return the variance of each reference, from one sd, one a property, or one a value."""
    sd = np.asarray(reference_sd, dtype=float)
    sd = sd[:, None] if sd.shape == shape[:1] and shape[1] == 1 else sd
    if sd.shape not in ((), shape[1:], shape) or (sd < 0).any():
        raise SigmaspecError(
            f"reference_sd must be shaped like the references, {shape}, or like one row of "
            "them, and can't be negative"
        )
    return np.broadcast_to(sd**2, shape)
