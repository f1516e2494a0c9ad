"""The one place that settles which errors apply to a measurement."""

from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array
from .._exceptions import SigmaspecError
from .covariance import Covariance


class _ErrorModel(Protocol):
    def covariance(self, X: Array) -> Covariance: ...

    def calibration_covariance(self, X: Array, groups: Array | None = None) -> Covariance: ...


def applicable_errors(
    X: Array,
    sd: ArrayLike | Covariance | None = None,
    error_model: _ErrorModel | None = None,
    otherwise: Covariance | None = None,
    *,
    calibrating: bool = False,
    groups: Any = None,
) -> Covariance | None:
    """Return the errors of measurements: their own, or the error model's, or the calibration's.

    Parameters
    ----------
    X : array of shape (n_samples, ...)
        The measurements.
    sd : float, array or Covariance, optional
        Their own errors, which come first.
    error_model : ErrorModel, optional
        A fitted error model, which comes next.
    otherwise : Covariance, optional
        What applies failing both, such as the calibration's typical errors.
    calibrating : bool, default=False
        Whether ``X`` is what the error model was fitted to, of which it may know more.
    groups : array of shape (n_samples,), optional
        The replicates' labels, when calibrating.

    Returns
    -------
    Covariance or None
        None if nothing is known.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec import applicable_errors
    >>> from sigmaspec_plugins import UniformError
    >>> X = np.ones((1, 2))
    >>> applicable_errors(X, None, UniformError(2)).variance.tolist()
    [[4.0, 4.0]]
    >>> applicable_errors(X, 3, UniformError(2)).variance.tolist()
    [[9.0, 9.0]]
    """
    if sd is None and error_model is not None:
        modelled = error_model.calibration_covariance
        sd = modelled(X, groups) if calibrating else error_model.covariance(X)
    sd = otherwise if sd is None else sd
    return None if sd is None else as_covariance(sd, X)


def as_covariance(sd: ArrayLike | Covariance, X: Array) -> Covariance:
    """Return the ``sd`` argument of an estimator as a covariance.

    Parameters
    ----------
    sd : float, array shaped like X or one row, or Covariance
        Standard deviations, or a covariance, whose shape is checked.
    X : array of shape (n_samples, ...)
        The measurements that it describes.

    Returns
    -------
    Covariance

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec import as_covariance
    >>> as_covariance([1, 2], np.ones((5, 2))).variance.tolist()
    [[1.0, 4.0]]
    """
    if not isinstance(sd, Covariance):
        return Covariance.from_sd(sd, X)
    channels = int(np.prod(X.shape[1:]))
    parts = [part for part in (sd.variance, sd.factors, sd.dense) if part is not None]
    for part in parts:
        if len(part) not in (1, len(X)) or part.shape[1] != channels:
            raise SigmaspecError(
                f"the error covariance is for {len(part)} measurements of {part.shape[1]} "
                f"channels, but the data have {len(X)} of {channels}"
            )
    return sd
