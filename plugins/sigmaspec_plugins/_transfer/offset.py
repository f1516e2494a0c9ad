"""The two simplest transfers: an offset of the spectra, and a line through the predictions.

The offset turns a spectrum ``x₂`` of the secondary into ``x₂ - m₂ + m₁``, where ``m₁`` and ``m₂``
are the standards' mean spectra on the primary and on the secondary. The slope and bias correction
(Bouveresse and others 1996) then turns a prediction ``y`` into ``bias + slope y``.
"""

from typing import Self

import numpy as np

from sigmaspec import (
    Array,
    Calibration,
    Dataset,
    Evaluation,
    SigmaspecError,
    Standards,
    calibration_folds,
    hold_out,
)

from .base import MappedTransfer, mean_of_held_out
from .blend import Candidates
from .pairs import Pairs


class OffsetTransfer(MappedTransfer):
    """Take the standards' mean difference off every spectrum.

    Attributes
    ----------
    held_out_ : array of shape (n_standards, n_properties)
        Each standard's prediction by a transfer that was fitted without it.
    added_variance_ : array of shape (n_properties,)
        What the transfer adds to the variance of a prediction.

    References
    ----------
    Bouveresse and others (1996). For a linear calibration, this is their slope and bias correction
    with the slope held at one.

    Examples
    --------
    >>> from dataclasses import replace
    >>> from sigmaspec import add_instrument, fit_model
    >>> from sigmaspec.testing import simulated_dataset
    >>> from sigmaspec_plugins import MLPCR, OffsetTransfer
    >>> data = simulated_dataset()
    >>> model, first = fit_model(MLPCR(3), data), data.spectra.take(range(10))
    >>> second = replace(first, values=first.values + 0.05)
    >>> transfer = OffsetTransfer()
    >>> fleet = add_instrument(model, "nir2", first, second, transfer)
    >>> bool(fleet.profiles["nir2"].transfer_error.max() < 0.01)
    True
    """

    def _candidates(self, pairs: Pairs) -> Candidates:
        return {"offset": lambda pairs: pairs.resampling}


class SlopeBiasTransfer(OffsetTransfer):
    """Regress the standards' reference values on their predictions (Bouveresse and others 1996).

    The line follows a mean offset, which for a linear calibration changes only its intercept.

    Attributes
    ----------
    held_out_ : array of shape (n_standards, n_properties)
        Each standard's prediction by a transfer that was fitted without it.
    added_variance_ : array of shape (n_properties,)
        Zero. What this transfer adds to the variance is found from the line's held-out errors.
    slope_, bias_ : array of shape (n_properties,)
        The line from the predictions to the reference values.

    References
    ----------
    Bouveresse and others (1996).

    Examples
    --------
    >>> from dataclasses import replace
    >>> from sigmaspec import References, add_instrument, fit_model
    >>> from sigmaspec.testing import simulated_dataset
    >>> from sigmaspec_plugins import MLPCR, SlopeBiasTransfer
    >>> data = simulated_dataset()
    >>> model, first = fit_model(MLPCR(3), data), data.spectra.take(range(10))
    >>> second = replace(first, values=first.values + 0.05)
    >>> lab = References(data.references, data.properties, data.spectra.samples)
    >>> transfer = SlopeBiasTransfer()
    >>> fleet = add_instrument(model, "nir2", first, second, transfer, references=lab)
    >>> bool(fleet.profiles["nir2"].transfer_error.max() < 0.01)
    True
    """

    def fit(self, standards: Standards, calibration: Calibration) -> Self:
        Y = standards.references
        if Y is None:
            raise SigmaspecError("slope-bias needs the standards' lab values; pass --reference")
        for name, column in zip(calibration.properties, Y.T, strict=True):
            if len(np.unique(column[np.isfinite(column)])) < 3:
                raise SigmaspecError(
                    f"slope-bias needs 3 standards with different reference values of '{name}'; "
                    "add them, or choose another transfer"
                )
        super().fit(standards, calibration)
        self.added_variance_ = np.zeros(Y.shape[1])
        spectra = standards.secondary
        plain = super().evaluate(spectra.values, spectra.sd, calibration)
        self.slope_, self.bias_ = _lines(plain.values, Y)

        def held_out(train: Array, test: Array) -> Array:
            slope, bias = _lines(plain.values[train], Y[train])
            return bias + slope * plain.values[test]

        self.held_out_ = hold_out(held_out, calibration_folds(len(Y), folds=len(Y)))
        # These errors are from the reference values, so they include the calibration's own error.
        # Only what they have beyond its error bars is added.
        expected = np.nanmean((self.slope_ * plain.sd) ** 2, axis=0)
        self.line_variance_ = (mean_of_held_out((self.held_out_ - Y) ** 2) - expected).clip(0)
        for name, slope, bias in zip(calibration.properties, self.slope_, self.bias_, strict=True):
            self.summary_[f"line for {name}"] = f"slope {slope:.4g}, bias {bias:.4g}"
        return self

    def learn(self, samples: Dataset, standards: Standards, calibration: Calibration) -> None:
        """Make no refit, to which the line wouldn't apply. An update corrects bias and slope."""

    def evaluate(self, X: Array, sd: Array | None, calibration: Calibration) -> Evaluation:
        result = super().evaluate(X, sd, calibration)
        result.values = self.bias_ + self.slope_ * result.values
        result.sd = np.sqrt((self.slope_ * result.sd) ** 2 + self.line_variance_)
        return result


def _lines(X: Array, Y: Array) -> tuple[Array, Array]:
    """Return the slope and the intercept of each column of ``Y`` on that of ``X``."""
    known = np.isfinite(X + Y)
    x_mean, y_mean = X.mean(axis=0, where=known), Y.mean(axis=0, where=known)
    spread = np.sum((X - x_mean) ** 2, axis=0, where=known)
    product = np.sum((X - x_mean) * (Y - y_mean), axis=0, where=known)
    slope = np.divide(product, spread, out=np.ones(len(spread)), where=spread > 0)
    return slope, y_mean - slope * x_mean
