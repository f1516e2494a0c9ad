"""The interface of a calibration transfer."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np
from sklearn.base import clone

from .._arrays import Array
from .._data.evaluation import Evaluation
from .._data.folds import calibration_folds, hold_out
from .._data.spectra import Spectra
from .._model.calibration import Calibration
from .component import Component


@dataclass(frozen=True, eq=False)
class Standards:
    """The same samples, row for row, as the two instruments measured them.

    ``primary`` is on the calibration's axis, and ``secondary`` on its instrument's own.
    ``references`` is (standards, properties), if they are known.
    """

    primary: Spectra
    secondary: Spectra
    references: Array | None = None

    def take(self, rows: Array) -> "Standards":
        """Return the standards at the given positions."""
        references = None if self.references is None else self.references[rows]
        return Standards(self.primary.take(rows), self.secondary.take(rows), references)


class Transfer(Component, ABC):
    """Serves a calibration on another instrument. It needs only ``fit`` and ``evaluate``."""

    @abstractmethod
    def fit(self, standards: Standards, calibration: Calibration) -> Self:
        """Learn how the instruments differ. ``calibration`` is shared, and must stay as it is."""

    @abstractmethod
    def evaluate(self, X: Array, sd: Array | None, calibration: Calibration) -> Evaluation:
        """Evaluate the second instrument's spectra. Channels in the result are that one's own."""

    def held_out(self, standards: Standards, calibration: Calibration) -> Array:
        """Predict each of the fitted ``standards`` by a transfer fitted without it."""

        def predict(train: Array, test: Array) -> Array:
            fold = clone(self).fit(standards.take(train), calibration)
            spectra = standards.secondary.take(test)
            return fold.evaluate(spectra.values, spectra.sd, calibration).values

        return hold_out(predict, calibration_folds(len(standards.secondary.samples), folds=20))

    def summary(self) -> dict[str, str]:
        """Return labelled lines on the fit, for ``transfer`` to print and for the report."""
        return {}


@dataclass(frozen=True, eq=False)
class Profile:
    """What a model keeps of a second instrument.

    Three arrays, (standards, properties), hold the predictions of the standards: on the
    ``primary`` instrument, and on the second ``before`` the transfer (NaN if its axis differs)
    and ``after`` one fitted without that standard. ``expected_error`` is the standard deviation
    that a prediction of each property typically gets.
    """

    transfer: Transfer
    standards: Standards
    method: str
    primary: Array
    before: Array
    after: Array
    expected_error: Array

    @property
    def transfer_error(self) -> Array:
        """The root mean square of ``after - primary``, for each property."""
        return root_mean_square(self.after - self.primary)


def root_mean_square(values: Array) -> Array:
    """Return that of each column's finite values, or NaN if it has none."""
    return np.sqrt(np.ma.mean(np.ma.masked_invalid(values) ** 2, axis=0).filled(np.nan))
