"""Independent errors whose size the user states."""

from typing import Any

import numpy as np

from sigmaspec import Array, Covariance, ErrorModel


class UniformError(ErrorModel):
    """The same standard deviation ``sd`` for every value."""

    def __init__(self, sd: float) -> None:
        self.sd = sd

    def covariance(self, X: Array) -> Covariance:
        return Covariance.from_sd(self.sd, X)


class ChannelError(ErrorModel):
    """A standard deviation for each channel."""

    def __init__(self, sd: Any) -> None:
        self.sd = sd

    def covariance(self, X: Array) -> Covariance:
        return Covariance.from_sd(self.sd, X)


class ProportionalError(ErrorModel):
    """A constant error and one proportional to the signal (Andrews 1997, eq. 5.22)."""

    def __init__(self, constant: float, proportional: float) -> None:
        self.constant = constant
        self.proportional = proportional

    def covariance(self, X: Array) -> Covariance:
        return Covariance.from_sd(np.hypot(self.constant, self.proportional * X), X)
