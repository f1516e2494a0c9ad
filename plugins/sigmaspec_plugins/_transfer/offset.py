"""The two simplest transfers: an offset of the spectra, and a line through the predictions."""

from typing import Self

import numpy as np

from sigmaspec import Array, Calibration, Evaluation, SigmaspecError, Standards

from .base import MappedTransfer
from .blend import Candidates
from .pairs import Pairs


class OffsetTransfer(MappedTransfer):
    """Take the standards' mean difference off every spectrum."""

    def _candidates(self, pairs: Pairs) -> Candidates:
        return {"offset": lambda pairs: pairs.bridge}


class SlopeBiasTransfer(OffsetTransfer):
    """Regress the standards' reference values on their predictions (Bouveresse and others 1996).

    The line follows a mean offset, which for a linear calibration changes only its intercept.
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
        for row, values in enumerate(plain.values):
            slope, bias = _lines(np.delete(plain.values, row, 0), np.delete(Y, row, 0))
            self.held_out_[row] = bias + slope * values
        # These errors are from the truth, so they include all that the calibration's bars do.
        excess = self._mean_square(self.held_out_ - Y) - np.nanmean(
            (self.slope_ * plain.sd) ** 2, 0
        )
        self.line_variance_ = excess.clip(0)
        self.summary_ |= {
            f"line for {name}": f"slope {slope:.4g}, bias {bias:.4g}"
            for name, slope, bias in zip(
                calibration.properties, self.slope_, self.bias_, strict=True
            )
        }
        return self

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
