"""Range selection."""

from typing import Self

import numpy as np
from scipy.sparse import eye_array

from sigmaspec import Array, Jacobian, Preprocessor, SigmaspecError


class SelectRange(Preprocessor):
    """Keep the channels from ``low`` to ``high``, less any ``exclude`` pairs of axis values."""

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

    def fit(self, X: Array, axis: Array) -> Self:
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
        self.axis_ = axis[self.channels_]
        return self

    def apply(self, X: Array) -> tuple[Array, Jacobian]:
        return X[:, self.channels_], Jacobian(eye_array(X.shape[1], format="csr")[self.channels_])
