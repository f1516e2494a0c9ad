"""How the methods that take spectra check their input, and settle its errors."""

from typing import Any, ClassVar

import numpy as np
from sklearn.base import clone
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from .._arrays import Array
from .._data.batches import validation_blocks
from .._data.dataset import Dataset
from .._data.folds import calibration_folds
from .._exceptions import SigmaspecError
from .._interfaces.error_model import ErrorModel
from .._interfaces.estimator import Estimator
from .._noise.covariance import Covariance
from .._noise.precedence import applicable_errors
from .._subspace.imputer import Imputer


class SpectralEstimator(Estimator):
    """A method for spectra with gaps, which checks its input and settles which errors apply.

    They are ``sd``, or else those of the parameter ``error_model``, or else the calibration's.

    Attributes
    ----------
    error_model_ : ErrorModel or None
        The fitted copy of ``error_model``.
    typical_noise_ : Covariance
        The calibration's typical errors, or the estimated noise level.
    blocks_ : int array of shape (n_samples,) or None
        The blocks of batches, or the stretches of ordered rows, that validation held out. None if
        the samples were taken to be independent.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec import Evaluation
    >>> from sigmaspec.base import SpectralEstimator
    >>> class Total(SpectralEstimator):
    ...     def fit(self, X, y=None, sd=None):
    ...         X, noise = self.calibration_input(X, sd)
    ...         if noise is None:
    ...             self.assume_noise(np.diff(X).std() / np.sqrt(2), X)
    ...         return self
    ...     def evaluate(self, X, sd=None):
    ...         X, noise = self.new_input(X, sd)
    ...         variance = noise.variance_of(np.ones((len(X), 1, X.shape[1])))
    ...         return Evaluation(X.sum(axis=1, keepdims=True), np.sqrt(variance))
    >>> Total().fit(np.ones((2, 4)), sd=0.5).evaluate(np.ones((1, 4))).sd.tolist()
    [[1.0]]
    """

    __metadata_request__fit: ClassVar = {"sd": True, "reference_sd": True, "groups": False}
    __metadata_request__predict: ClassVar = {"sd": True}
    __metadata_request__score: ClassVar = {"sd": True}
    __metadata_request__transform: ClassVar = {"sd": True}

    error_model: ErrorModel | None = None
    blocks_: Array | None = None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    @property
    def typical_sd_(self) -> Array:
        """The standard deviation of each channel in ``typical_noise_``."""
        return np.sqrt(self.typical_noise_.diagonal()[0])

    def predict(self, X: Any, sd: Any = None, return_std: bool = False) -> Any:
        """Return the values, shaped as any ``y`` was, and their standard deviations if asked."""
        values, errors = super().predict(X, sd, return_std=True)
        if getattr(self, "one_dimensional_", False):
            values, errors = values[:, 0], errors[:, 0]
        return (values, errors) if return_std else values

    def unlike_rows(self, data: Dataset) -> Array:
        """Return the calibration rows whose held-out spectra were too far out to set the limits."""
        subspace = getattr(self, "subspace_", None)
        if subspace is None or not subspace.residuals or not subspace.residuals.outliers:
            return np.empty(0, dtype=int)
        rows = getattr(self, "monitored_rows_", np.arange(len(data.spectra.values)))
        labels = data.groups if self.blocks_ is None else self.blocks_
        folds = calibration_folds(len(rows), None if labels is None else labels[rows])
        order = np.concatenate([test for _, test in folds])
        return np.sort(rows[order[list(subspace.residuals.outliers)]])

    def calibration_input(
        self, X: Any, sd: Any, groups: Array | None = None
    ) -> tuple[Array, Covariance | None]:
        """Check what ``fit`` was given. Where the errors are None, call ``assume_noise``."""
        X = validate_data(self, X, dtype=np.float64, ensure_all_finite=False, ensure_min_samples=2)
        if groups is not None and len(groups) != len(X):
            raise SigmaspecError(f"there are {len(groups)} group labels for {len(X)} samples")
        if np.isinf(X).any():
            X = np.where(np.isinf(X), np.nan, X)
        self.error_model_ = self.error_model and clone(self.error_model).fit(X, groups)
        noise = applicable_errors(X, sd, self.error_model_, calibrating=True, groups=groups)
        if noise is not None:
            self.typical_noise_ = noise.typical()
        return X, noise

    def held_out_labels(self, X: Array, y: Any, groups: Any, batches: Any) -> Array | None:
        """Set ``blocks_``, and return labels for ``calibration_folds``: those, or ``groups``."""
        data = getattr(self, "_calibrating", None)
        # Equal references show that the plugin's ``fit`` has neither dropped nor moved a row.
        if batches is None and data and np.array_equal(y, data.references, equal_nan=True):
            batches = data.batches
        self.blocks_ = validation_blocks(X, y, groups, batches)
        if self.blocks_ is None:
            return None if groups is None else np.asarray(groups)
        for column, known in enumerate(() if y is None else np.isfinite(np.column_stack([y])).T):
            if len(np.unique(self.blocks_[known])) == 1:
                raise SigmaspecError(
                    f"property {column + 1} is known in only one batch, so its error on a new "
                    "batch can't be judged; leave it out, or calibrate it without the batches"
                )
        return self.blocks_

    def assume_noise(self, level: float, X: Array) -> Covariance:
        """Adopt an estimated standard deviation for spectra like ``X``, kept above rounding."""
        level = max(level, 1e-12 * np.nanmax(np.abs(X))) or 1.0
        self.typical_noise_ = Covariance.from_sd(level, X)
        return self.typical_noise_

    def fit_imputer(self, X: Array, noise: Covariance, groups: Any = None) -> None:
        """Learn to fill gaps with their conditional mean, from every component above the noise."""
        self.imputer_ = Imputer.fit(X, noise, None if groups is None else np.asarray(groups))

    def impute_gaps(self, X: Array, noise: Covariance) -> tuple[Array, Covariance]:
        """Return complete spectra, and errors that include the filled values' uncertainty."""
        found = self.imputer_.impute(*self._without_worthless(X, noise))
        return found.X, found.noise

    def _without_worthless(self, X: Array, noise: Covariance) -> tuple[Array, Covariance]:
        # After a step that mixes channels, very noisy readings have been imputed already.
        return (X, noise) if noise._mixed else self.imputer_.without_worthless(X, noise)

    def new_input(self, X: Any, sd: Any) -> tuple[Array, Covariance]:
        """Check what ``evaluate`` was given, and return the spectra with their errors."""
        # scikit-learn's checks cost more than a projection, so plain arrays skip them.
        plain = type(X) is np.ndarray and X.dtype == np.float64 and X.size
        if not (plain and X.shape[1:] == (getattr(self, "n_features_in_", None),)):
            check_is_fitted(self)
            X = validate_data(self, X, dtype=np.float64, ensure_all_finite=False, reset=False)
        noise = applicable_errors(X, sd, self.error_model_, self.typical_noise_)
        assert noise is not None
        return X, noise
