"""The figures of merit of a calibration that is linear in the spectrum (Andrews 1997, 5.4.2).

For the regression vector ``b``, the sensitivity is ``1 / |b|``, and the net analyte signal is
``b / |b|²``.
"""

from abc import abstractmethod
from typing import TYPE_CHECKING

import numpy as np

from sigmaspec import Array, Dataset, base

from .._inputs import property_ranks

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class LinearCalibration(base.Regressor):
    """Adds the net analyte signal and the sensitivity (Andrews 1997, 5.4.2)."""

    @property
    @abstractmethod
    def _regression_vectors(self) -> Array:
        """The (channels, properties) weights that a complete spectrum of uniform noise gets."""

    @property
    def net_analyte_signal_(self) -> Array:
        """The part of each analyte's unit spectrum that no other explains."""
        return (self._regression_vectors * self.sensitivity_**2).T

    @property
    def sensitivity_(self) -> Array:
        """The length of each net analyte signal: signal for each unit of the property."""
        length = np.linalg.norm(self._regression_vectors, axis=0)
        return np.divide(1, length, out=np.zeros(len(length)), where=length > 0)

    @property
    def property_ranks_(self) -> Array | None:
        """Each property's own number of components, or None. Averaged ranks give their mean."""
        if (given := getattr(self, "property_components", None)) is None:
            return None
        return property_ranks(given, self.n_components, len(self.rmsecv_))

    def summary(self, data: Dataset) -> dict[str, str]:
        lines, ranks = super().summary(data), self.property_ranks_
        for column, name in enumerate(data.properties):
            lines[name] += f", sensitivity {self.sensitivity_[column]:.4g}"
            lines[name] += "" if ranks is None else f", using {ranks[column]} of the components"
        rank = getattr(self, "n_components", None)
        return lines if rank is None else {"components": str(rank)} | lines

    def plots(self, data: Dataset) -> "dict[str, Figure]":
        from .._plots import curves

        signals = dict(zip(data.properties, self.net_analyte_signal_, strict=True))
        return {"Net analyte signal": curves(data.spectra, signals)}
