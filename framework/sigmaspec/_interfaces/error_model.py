"""The error-model interface."""

from abc import ABC, abstractmethod
from typing import Self

from .._arrays import Array
from .._data.dataset import Dataset
from .._noise.covariance import Covariance
from .component import Component


class ErrorModel(Component, ABC):
    """Says how uncertain a measurement is. It is saved with the model.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec import Covariance, ErrorModel
    >>> class RisingNoise(ErrorModel):
    ...     def covariance(self, X):
    ...         return Covariance.from_sd(np.linspace(1, 2, X.shape[1]), X)
    >>> RisingNoise().covariance(np.ones((4, 3))).variance.tolist()
    [[1.0, 2.25, 4.0]]
    """

    @property
    def optimism(self) -> float:
        """The ratio of a new measurement's Q to the Q of a measurement that ``fit`` saw.

        Correlated errors that are estimated from the calibration also absorb some of its
        independent noise, which makes the ratio exceed 1. A model widens its limit of Q by it.
        """
        return 1.0

    def fit(self, X: Array, groups: Array | None = None) -> Self:
        """Learn from calibration measurements, in which replicates share a ``groups`` label."""
        return self

    def calibrate(self, data: Dataset) -> Self:
        """Fit for a model. Override this to use the axis."""
        return self.fit(data.spectra.values, data.groups)

    @abstractmethod
    def covariance(self, X: Array) -> Covariance:
        """Return the covariance of each new measurement. It is finite where ``X`` is NaN too."""

    def calibration_covariance(self, X: Array, groups: Array | None = None) -> Covariance:
        """Return the covariance of the measurements that ``fit`` saw, if more is known of them."""
        return self.covariance(X)
