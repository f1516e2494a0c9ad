"""Range selection: keeps some of the channels, with their errors, and drops the rest.

A spectrum ``x`` becomes ``S x``, and its error covariance ``S Σ S'``, where ``S`` holds the rows of
the identity for the kept channels. Nørgaard and others (2000) show what a good range can gain.
"""

import warnings
from functools import lru_cache
from typing import Any, Self

import numpy as np
from scipy.sparse import eye_array

from sigmaspec import Array, Jacobian, Preprocessor, SigmaspecError


class SelectRange(Preprocessor):
    """Keep the channels in a range of the axis.

    Parameters
    ----------
    low, high : float, optional
        The ends of the range, which belong to it.
    exclude : list of [float, float], optional
        Ranges within it to leave out, such as a water band.

    Attributes
    ----------
    channels_ : int array of shape (n_outputs,)
        The channels that are kept.

    References
    ----------
    Nørgaard and others (2000) for calibrating on an interval of the spectrum.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec_plugins import SelectRange
    >>> step = SelectRange(low=902).fit(np.ones((1, 3)), [900, 902, 904])
    >>> step.axis_.tolist()
    [902.0, 904.0]
    """

    mixes_channels = False

    def __init__(
        self,
        low: float = -np.inf,
        high: float = np.inf,
        exclude: list[list[float]] | None = None,
    ) -> None:
        self.low = low
        self.high = high
        self.exclude = exclude

    def fit(self, X: Any, axis: Any = None) -> Self:
        axis = super().fit(X, axis).axis_
        try:
            ranges = np.sort(np.array([[self.low, self.high], *(self.exclude or [])], dtype=float))
        except (TypeError, ValueError):
            raise SigmaspecError(
                "a range takes numbers, as in range:low=1100,high=2400,exclude=[[1880,1960]]"
            ) from None
        inside = (axis >= ranges[:, :1]) & (axis <= ranges[:, 1:])
        self.channels_ = np.flatnonzero(inside[0] & ~inside[1:].any(axis=0))
        if not len(self.channels_):
            raise SigmaspecError(
                f"the range keeps no channel; the axis runs from {axis.min():g} to {axis.max():g}"
            )
        # A limit far beyond an axis that only counts channels was probably meant as a wavelength.
        counted = np.array_equal(axis, np.arange(len(axis)))
        if not inside[1:].any(axis=1).all() or (counted and len(axis) < ranges[0, 1] < np.inf):
            message = f"a part of {self!r} has no effect, as the axis runs from {axis.min():g}"
            warnings.warn(f"{message} to {axis.max():g}; check the axis", RuntimeWarning, 2)
        self.axis_ = axis[self.channels_]
        return self

    def apply(self, X: Array) -> tuple[Array, Jacobian]:
        channels = self.channels_.astype(np.int64).tobytes()
        return X[:, self.channels_], _selection(X.shape[1], channels)


@lru_cache(maxsize=16)
def _selection(inputs: int, channels: bytes) -> Jacobian:
    """Return the rows of the identity that pick the channels, which are bytes for the cache."""
    return Jacobian(eye_array(inputs, format="csr")[np.frombuffer(channels, dtype=np.int64)])
