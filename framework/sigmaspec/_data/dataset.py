"""Everything that a calibration learns from."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array
from .._exceptions import SigmaspecError
from .._noise.covariance import Covariance
from .._noise.precedence import applicable_errors
from .batches import batch_names, validation_blocks
from .classes import holds_text, label_array
from .folds import calibration_folds
from .spectra import Spectra


@dataclass(frozen=True, eq=False)
class Dataset:
    """Measurements with their reference values, row for row.

    Parameters
    ----------
    spectra : Spectra
        The measurements, with their axis, their names and any standard deviations.
    references : array of shape (n_samples, n_properties), optional
        The laboratory's values; NaN where one is absent.
    properties : list of str
        Their names.
    reference_sd : array of shape (n_samples, n_properties), optional
        Their standard deviations.
    groups : array of shape (n_samples,), optional
        Numbers that replicates share.
    noise : Covariance, optional
        The measurements' errors, where ``spectra.sd`` doesn't give them. Read ``errors``.
    noise_assumed : bool, default=False
        True where nobody stated ``noise``, and it is only a level that was found for the steps.
    batches : array of shape (n_samples,), optional
        The name of each sample's run, day or reactor. Batches decide what validation holds out,
        and never what the noise is.
    units : dict of str to str
        The unit of each property that has one.
    labels : array of shape (n_samples,), optional
        Each sample's class, as text. A classifier learns these in place of ``references``.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec import Dataset
    >>> X, y = np.ones((4, 3)), [1.0, 2.0, 3.0, 4.0]
    >>> data = Dataset.from_arrays(X, y, axis=[900, 902, 904], properties=["fat"], sd=0.01)
    >>> data.references.shape, data.spectra.samples
    ((4, 1), ['1', '2', '3', '4'])
    """

    spectra: Spectra
    references: Array | None = None
    properties: list[str] = field(default_factory=list)
    reference_sd: Array | None = None
    groups: Array | None = None
    noise: Covariance | None = None
    noise_assumed: bool = field(default=False, metadata={"saved": False})
    batches: Array | None = None
    units: dict[str, str] = field(default_factory=dict)
    labels: Array | None = None

    @classmethod
    def from_arrays(
        cls,
        X: ArrayLike,
        y: ArrayLike | None = None,
        *,
        axis: ArrayLike | None = None,
        properties: Sequence[str] | None = None,
        samples: Sequence[str] | None = None,
        sd: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        batches: ArrayLike | None = None,
    ) -> Self:
        """Make a data set of plain arrays, and check that their shapes agree.

        Parameters
        ----------
        X : array of shape (n_samples, n_channels) or (n_samples, n_rows, n_channels)
            The measurements. NaN marks a missing value.
        y : array of shape (n_samples,) or (n_samples, n_properties), optional
            The reference values or, as text, the labels of classes.
        axis : array of shape (n_channels,), optional
            Wavelengths or the like. By default the channels are counted from 0.
        properties, samples : sequence of str, optional
            Names. By default they are numbered from 1.
        sd : float, or array shaped like X or one row, optional
            The standard deviations of ``X``.
        groups : array of shape (n_samples,), optional
            Labels that replicates share.
        batches : array of shape (n_samples,), optional
            Labels that the samples of one run, day or reactor share. They are kept as text.
        """
        X = np.asarray(X, dtype=float)
        if X.ndim not in (2, 3):
            raise SigmaspecError(f"X has shape {X.shape}; give it a row for each sample")
        classes = label_array(y) if holds_text(y) else None
        numeric = y is not None and classes is None
        Y = np.column_stack([np.asarray(y, dtype=float)]) if numeric else None
        count = int(classes is not None) if Y is None else Y.shape[1]
        runs = None if batches is None else batch_names(batches)
        sizes: dict[str, tuple[Any, int]] = {
            "y": (Y if numeric else classes, len(X)),
            "axis": (axis, X.shape[-1]),
            "properties": (properties, count),
            "samples": (samples, len(X)),
            "groups": (groups, len(X)),
            "batches": (runs, len(X)),
        }
        for name, (given, size) in sizes.items():
            if given is not None and len(given) != size:
                raise SigmaspecError(f"{name} has {len(given)} entries; give it {size}")
        if sd is not None:
            Covariance.from_sd(sd, X)
        spectra = Spectra(
            X,
            np.asarray(np.arange(X.shape[-1]) if axis is None else axis, dtype=float),
            list(map(str, range(1, len(X) + 1) if samples is None else samples)),
            "channel" if axis is None else None,
            sd=None if sd is None else np.broadcast_to(sd, X.shape).astype(float),
        )
        names = [f"y{k + 1}" for k in range(count)] if properties is None else list(properties)
        numbers = None if groups is None else np.unique(groups, return_inverse=True)[1]
        return cls(spectra, Y, names, groups=numbers, batches=runs, labels=classes)

    @property
    def errors(self) -> Covariance | None:
        """The errors that the data state: ``spectra.sd``, or else ``noise``, or else None."""
        return applicable_errors(self.spectra.values, self.spectra.sd, otherwise=self.noise)

    @property
    def _has_batches(self) -> bool:
        """Whether there are two batches or more, so that one can be held out."""
        return self.batches is not None and len(set(self.batches)) > 1

    def _batches_or(self, otherwise: Any) -> Any:
        """Return the batches' labels if there are two or more, and else the labels given."""
        return self.batches if self._has_batches else otherwise

    def folds(self, count: int = 10) -> list[tuple[Array, Array]]:
        """Return the rows to train on and to test, for up to ``count`` folds.

        Whole batches are held out or, if none are named and the rows are in time order, stretches
        of rows (see ``validation_blocks``). Otherwise the samples are dealt out in turn, with
        their replicates. Classes usually come one after another, so where there are ``labels``
        even batches are dealt out, lest a fold take all of a class.
        """
        X = self.spectra.values
        if self.labels is not None:
            return calibration_folds(len(X), self._batches_or(self.groups), count)
        blocks = validation_blocks(X, self.references, self.groups, self.batches, count)
        return calibration_folds(len(X), self.groups if blocks is None else blocks, count)

    def take(self, rows: Array) -> Self:
        """Return the samples at the given positions, or those that a mask marks."""
        return replace(
            self,
            spectra=self.spectra.take(rows),
            references=None if self.references is None else self.references[rows],
            reference_sd=None if self.reference_sd is None else self.reference_sd[rows],
            groups=None if self.groups is None else self.groups[rows],
            noise=self.noise and self.noise.take(rows),
            batches=None if self.batches is None else self.batches[rows],
            labels=None if self.labels is None else self.labels[rows],
        )
