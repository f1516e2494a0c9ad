"""The interface of a calibration transfer."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

from ._arrays import Array
from ._calibration import Calibration
from ._component import Component
from ._evaluation import Evaluation
from ._spectra import Spectra


@dataclass(frozen=True, eq=False)
class Standards:
    """The same samples, row for row, as the two instruments measured them.

    ``primary`` is on the calibration's axis, and ``secondary`` on its instrument's own.
    ``references`` is (standards, properties), if they are known.
    """

    primary: Spectra
    secondary: Spectra
    references: Array | None = None


class Transfer(Component, ABC):
    """Serves a calibration on another instrument."""

    @abstractmethod
    def fit(self, standards: Standards, calibration: Calibration) -> Self:
        """Learn how the instruments differ. ``calibration`` is shared, and must stay as it is."""

    @abstractmethod
    def evaluate(self, X: Array, sd: Array | None, calibration: Calibration) -> Evaluation:
        """Evaluate the second instrument's spectra. Channels in the result are that one's own."""


@dataclass(frozen=True, eq=False)
class Profile:
    """What a model keeps of a second instrument."""

    transfer: Transfer
    standards: Standards
