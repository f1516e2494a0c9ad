"""Everything that a calibration learns from."""

from dataclasses import dataclass, field, replace
from typing import Self

from .._arrays import Array
from .._noise.covariance import Covariance
from .spectra import Spectra


@dataclass(frozen=True, eq=False)
class Dataset:
    """Measurements with their references, row for row.

    ``references`` and ``reference_sd`` are (samples, properties). Replicates share a number in
    ``groups``. ``noise`` is None where nothing is known of the errors.
    """

    spectra: Spectra
    references: Array | None = None
    properties: list[str] = field(default_factory=list)
    reference_sd: Array | None = None
    groups: Array | None = None
    noise: Covariance | None = None

    def take(self, rows: Array) -> Self:
        """Return the samples at the given positions."""
        return replace(
            self,
            spectra=self.spectra.take(rows),
            references=None if self.references is None else self.references[rows],
            reference_sd=None if self.reference_sd is None else self.reference_sd[rows],
            groups=None if self.groups is None else self.groups[rows],
            noise=self.noise and self.noise.take(rows),
        )
