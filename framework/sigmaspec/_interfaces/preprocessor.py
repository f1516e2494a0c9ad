"""The interface of a preprocessing step."""

from abc import ABC, abstractmethod
from typing import ClassVar, Self

from .._arrays import Array
from .._noise.jacobian import Jacobian
from .component import Component


class Preprocessor(Component, ABC):
    """Turns spectra into other spectra, and says how their errors follow."""

    mixes_channels: ClassVar[bool] = True
    """Whether an output depends on several channels. The model then imputes gaps beforehand."""

    axis_: Array
    """The axis of the output. ``fit`` sets it."""

    def fit(self, X: Array, axis: Array) -> Self:
        """Learn from calibration spectra, (samples, channels), on ``axis``."""
        self.axis_ = axis
        return self

    @abstractmethod
    def apply(self, X: Array) -> tuple[Array, Jacobian]:
        """Return the new spectra, and their derivative with respect to the old."""
