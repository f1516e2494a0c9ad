"""The interface of a calibration transfer."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

from sklearn.base import clone

from .._arrays import Array, root_mean_square
from .._data.dataset import Dataset
from .._data.evaluation import Evaluation
from .._data.folds import calibration_folds, hold_out
from .._data.spectra import Spectra
from .._model.calibration import Calibration
from .component import Component


@dataclass(frozen=True, eq=False)
class Standards:
    """The same samples, row for row, as the two instruments measured them.

    For a transfer that needs no pairs, they are any samples of each.

    Attributes
    ----------
    primary : Spectra
        On the calibration's axis.
    secondary : Spectra
        On the second instrument's own axis.
    references : array of shape (n_standards, n_properties), optional
        Their laboratory values, NaN where one is absent.

    Examples
    --------
    >>> from dataclasses import replace
    >>> from sigmaspec import Standards
    >>> from sigmaspec.testing import simulated_dataset
    >>> first = simulated_dataset().spectra
    >>> Standards(first, replace(first, values=1.1 * first.values)).take([0, 2]).secondary.samples
    ['s0', 's2']
    """

    primary: Spectra
    secondary: Spectra
    references: Array | None = None

    def take(self, rows: Array) -> "Standards":
        """Return the standards at the given positions."""
        references = None if self.references is None else self.references[rows]
        return Standards(self.primary.take(rows), self.secondary.take(rows), references)


class Transfer(Component, ABC):
    """Serves a calibration on another instrument. It needs only ``fit`` and ``evaluate``.

    Examples
    --------
    >>> from dataclasses import replace
    >>> from sigmaspec import Transfer, add_instrument, fit_model
    >>> from sigmaspec.testing import simulated_dataset
    >>> from sigmaspec_plugins import MLPCR
    >>> class Gain(Transfer):
    ...     def fit(self, standards, calibration):
    ...         self.gain_ = standards.primary.values.sum() / standards.secondary.values.sum()
    ...         return self
    ...
    ...     def evaluate(self, X, sd, calibration):
    ...         X, sd = self.gain_ * X, None if sd is None else self.gain_ * sd
    ...         return calibration.evaluate(X, calibration.noise(X, sd))
    >>> model = fit_model(MLPCR(3), simulated_dataset())
    >>> first = model.template().take(range(10))
    >>> second = replace(first, values=2 * first.values)
    >>> fleet = add_instrument(model, "nir2", first, second, Gain())
    >>> float(fleet.profiles["nir2"].transfer.gain_)
    0.5
    """

    needs_pairs: ClassVar[bool] = True
    """False for a transfer that learns from different samples on the two instruments."""

    @abstractmethod
    def fit(self, standards: Standards, calibration: Calibration) -> Self:
        """Learn how the instruments differ. ``calibration`` is shared, and must stay as it is."""

    @abstractmethod
    def evaluate(self, X: Array, sd: Array | None, calibration: Calibration) -> Evaluation:
        """Evaluate the second instrument's spectra. Channels in the result are on its own axis."""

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

    def candidates(self) -> dict[str, tuple[float, Array]]:
        """Return, by name, the weight and the held-out errors of each candidate that it tried."""
        return {}

    def carry_over(self, standards: Standards, calibration: Calibration) -> Self:
        """Return a new transfer from the same ``standards``, for an updated ``calibration``."""
        return clone(self).fit(standards, calibration)

    def learn(
        self, samples: Dataset, standards: Standards, calibration: Calibration
    ) -> tuple[Self, Array] | None:
        """Refit with ``samples`` that the second instrument and the laboratory have measured.

        Return a new transfer and each sample's held-out prediction. Without this, an update can
        still correct the instrument's bias and slope.
        """
        return None


@dataclass(frozen=True, eq=False)
class Profile:
    """What a model keeps of a second instrument.

    Attributes
    ----------
    transfer : Transfer
        The fitted transfer.
    standards : Standards
        What it was fitted to.
    method : str
        Its name.
    primary, before, after : array of shape (n_standards, n_properties)
        The predictions of the standards: on the primary instrument; on the second with no transfer
        (NaN if its axis differs); and on the second by a transfer fitted without that standard.
        The last is NaN for a standard that was left out. They have no rows for a transfer that
        needs no pairs.
    expected_error : array of shape (n_properties,)
        The standard deviation that a prediction typically gets.

    Examples
    --------
    >>> from dataclasses import replace
    >>> from sigmaspec import add_instrument, fit_model
    >>> from sigmaspec.testing import simulated_dataset
    >>> from sigmaspec_plugins import MLPCR
    >>> model = fit_model(MLPCR(3), simulated_dataset())
    >>> first = model.template().take(range(10))
    >>> second = replace(first, values=first.values + 0.05)
    >>> profile = add_instrument(model, "nir2", first, second, "offset").profiles["nir2"]
    >>> profile.method, profile.after.shape
    ('offset', (10, 3))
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
