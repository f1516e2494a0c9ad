"""How the methods that take spectra check their input, and settle its errors."""

from numbers import Integral
from typing import Any, ClassVar

import numpy as np
from sklearn.base import clone
from sklearn.utils import Tags
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from sigmaspec import Array, Covariance, ErrorModel, Estimator, SigmaspecError, as_covariance


class SpectralEstimator(Estimator):
    """A method for spectra with gaps, whose errors are ``sd``, or ``error_model``, or estimated.

    ``typical_noise_`` serves new spectra that come with neither: it is the calibration's typical
    error, or the estimated noise level.
    """

    __metadata_request__fit: ClassVar = {"sd": True, "reference_sd": True, "groups": False}
    __metadata_request__predict: ClassVar = {"sd": True}
    __metadata_request__score: ClassVar = {"sd": True}
    __metadata_request__transform: ClassVar = {"sd": True}

    error_model: ErrorModel | None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    @property
    def typical_sd_(self) -> Array:
        """The standard deviation of each channel in ``typical_noise_``."""
        return np.sqrt(self.typical_noise_.diagonal()[0])

    def _calibration_spectra(
        self, X: Any, sd: Any, groups: Array | None = None
    ) -> tuple[Array, Covariance | None]:
        """Check what ``fit`` was given. Where the errors are None, call ``_set_noise`` later."""
        X = validate_data(self, X, dtype=np.float64, ensure_all_finite=False, ensure_min_samples=2)
        if np.isinf(X).any():
            X = np.where(np.isinf(X), np.nan, X)
        self.error_model_ = self.error_model and clone(self.error_model).fit(X, groups)
        if sd is None and self.error_model_ is not None:
            sd = self.error_model_.calibration_covariance(X, groups)
        if sd is None:
            return X, None
        noise = as_covariance(sd, X)
        self.typical_noise_ = noise.typical()
        return X, noise

    def _set_noise(self, level: float, X: Array) -> Covariance:
        """Adopt an estimated noise level, kept above rounding error."""
        level = max(level, 1e-12 * np.nanmax(np.abs(X))) or 1.0
        self.typical_noise_ = Covariance.from_sd(level, X)
        return self.typical_noise_

    def _new_spectra(self, X: Any, sd: Any) -> tuple[Array, Covariance]:
        # scikit-learn's checks cost more than a projection, so plain arrays skip them.
        plain = type(X) is np.ndarray and X.dtype == np.float64 and X.size
        if not (plain and X.shape[1:] == (getattr(self, "n_features_in_", None),)):
            check_is_fitted(self)
            X = validate_data(self, X, dtype=np.float64, ensure_all_finite=False, reset=False)
        if sd is None:
            sd = self.error_model_.covariance(X) if self.error_model_ else self.typical_noise_
        return X, as_covariance(sd, X)


def check_references(y: Any, samples: int) -> Array:
    """Return references as (samples, properties), NaN where one is absent."""
    if y is None:
        raise SigmaspecError("this method requires y to be passed, but the target y is None")
    Y = check_array(y, ensure_2d=False, dtype=np.float64, ensure_all_finite="allow-nan")
    if len(Y) != samples:
        raise SigmaspecError(f"there are {len(Y)} rows of references for {samples} spectra")
    Y = Y.reshape(samples, -1)
    for column in np.flatnonzero(np.isfinite(Y).sum(axis=0) < 2):
        raise SigmaspecError(
            f"property {column + 1} has fewer than 2 reference values; add some, or leave it out"
        )
    return Y


def check_rank(rank: Any, samples: int, channels: int) -> int:
    """Return ``n_components``, if that many free samples and channels can carry it."""
    if not isinstance(rank, Integral) or int(rank) < 1:
        raise SigmaspecError(f"n_components is {rank!r}; give a positive whole number")
    if int(rank) > min(samples, channels):
        raise SigmaspecError(
            f"{rank} components are too many: after offsets there are n_samples={samples} and "
            f"n_features={channels}; use at most {min(samples, channels)}"
        )
    return int(rank)
