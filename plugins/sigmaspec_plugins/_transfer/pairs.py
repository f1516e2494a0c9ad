"""What a map is fitted to: the gap-free standards, their channels, and the calibration's PCA."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import csr_array, diags_array

from sigmaspec import Array, calibration_folds

from .affine import Affine
from .axes import covers, interpolation
from .response import Response

# With this many calibration samples, the PCA isn't fitted again for each standard that is held out.
# At rank 10 a sample's mean leverage is then a twentieth, so leaving it in flatters a map little.
_MANY = 200
# The share of the primary's channels that the secondary must measure, for the maps that compare
# the instruments channel by channel. A judgement.
_LEAST_OVERLAP = 0.2


@dataclass(frozen=True, eq=False)
class Grid:
    """The channels that take part on each instrument: their axis values, and their noise."""

    primary_axis: Array
    secondary_axis: Array
    primary_sd: Array
    secondary_sd: Array

    @cached_property
    def measured(self) -> Array:
        """Which of the primary's channels lie on the secondary's axis."""
        return covers(self.secondary_axis, self.primary_axis)

    @cached_property
    def shared(self) -> Array:
        """Which of the secondary's channels lie on the primary's axis."""
        return covers(self.primary_axis, self.secondary_axis)

    @property
    def overlaps(self) -> bool:
        """Whether the secondary measures enough of the primary's axis to compare channels."""
        return bool(self.measured.mean() >= _LEAST_OVERLAP and self.shared.any())

    @cached_property
    def to_primary(self) -> csr_array:
        """Interpolates onto the primary's axis. Channels that aren't ``measured`` get zero."""
        matrix = interpolation(self.secondary_axis, self.primary_axis)
        return diags_array(self.measured * 1.0) @ matrix

    @cached_property
    def response(self) -> Response:
        """The response of an instrument that differs only in its axis."""
        return Response.identity(self.primary_axis, self.secondary_axis)


@dataclass(frozen=True, eq=False)
class CalibrationPCA:
    """The calibration spectra as ``mean + factors @ z``, with scores ``z`` of unit variance.

    ``factors``, (channels, components), are the loadings, each times its component's standard
    deviation. The first ``rank`` stand above the noise. ``z = (x - mean) @ projector``.
    """

    spectra: Array
    mean: Array
    factors: Array
    projector: Array
    rank: int

    @classmethod
    def fit(cls, X: Array, sd: Array, rank: int) -> Self:
        mean = X.mean(axis=0)
        _, singular, right = np.linalg.svd((X - mean) / sd, full_matrices=False)
        # A regression such as PLS also uses components beyond the leading ones, so more are kept.
        # How many more is a judgement.
        kept = max(min(2 * rank + 5, len(X) - 1, np.sum(singular > 1e-12 * singular[0])), 1)
        basis, size = right[:kept].T, singular[:kept] / np.sqrt(len(X) - 1)
        factors, projector = basis * sd[:, None] * size, basis / sd[:, None] / size
        return cls(X, mean, factors, projector, int(min(rank, kept)))

    def scores(self, X: Array) -> Array:
        return (X - self.mean) @ self.projector[:, : self.rank]

    def denoised(self, X: Array, rank: int | None = None) -> Array:
        return self.mean + (X - self.mean) @ self.projector[:, :rank] @ self.factors[:, :rank].T


@dataclass(frozen=True, eq=False)
class Pairs:
    """The standards on both instruments, each (standards, channels), row for row.

    ``calibration_rows`` is each standard's row in ``pca.spectra``, or -1. For ``unpaired`` the two
    arrays are each instrument's routine spectra, and their rows don't correspond.
    """

    primary: Array
    secondary: Array
    grid: Grid
    pca: CalibrationPCA
    calibration_rows: Array

    def __len__(self) -> int:
        return len(self.primary)

    def take(self, rows: Array) -> Self:
        standards = self.primary[rows], self.secondary[rows]
        return type(self)(*standards, self.grid, self.pca, self.calibration_rows[rows])

    @property
    def splits(self) -> list[tuple[Array, Array]]:
        """The (train, test) rows: each standard is held out alone, or in 20 folds if more."""
        return calibration_folds(len(self), folds=20)

    def fold(self, train: Array) -> Self:
        """Return the pairs ``train``, with a PCA that lacks the held-out standards too."""
        if (key := train.tobytes()) not in self._folds:
            pca, gone = self.pca, np.delete(self.calibration_rows, train)
            spectra = np.delete(pca.spectra, gone[gone >= 0], axis=0)
            if gone.max() >= 0 and 1 < len(spectra) < _MANY:
                pca = CalibrationPCA.fit(spectra, self.grid.primary_sd, pca.rank)
            self._folds[key] = replace(self.take(train), pca=pca)
        return self._folds[key]

    @cached_property
    def _folds(self) -> dict[bytes, Self]:
        return {}

    @cached_property
    def resampling(self) -> Affine:
        """The simplest map: interpolation onto the primary's axis, plus the mean difference.

        Channels that the secondary doesn't measure are inferred from the calibration's PCA.
        """
        grid, factors = self.grid, self.pca.factors
        if grid.measured.all():
            plain = Affine.low_rank(factors[:, :0], np.empty((len(grid.shared), 0)))
        else:
            gains = posterior_gains((grid.response(factors.T) / grid.secondary_sd).T)
            left = factors * ~grid.measured[:, None]
            plain = Affine.low_rank(left, gains / grid.secondary_sd[:, None])
        return replace(plain, band=grid.to_primary).matching(self.secondary, self.primary)

    @cached_property
    def response(self) -> Response:
        """The second instrument's gain, shift and line width, fitted to the standards."""
        primary = self.pca.denoised(self.primary, self.pca.rank)
        return self.grid.response.fit(primary, self.secondary, self.grid.secondary_sd)


def posterior_gains(basis: Array) -> Array:
    """Return ``G`` such that ``x @ G`` is the expected ``z``, where ``x = basis @ z + e``.

    ``basis`` is (channels, terms), and ``z`` and ``e`` have unit variance.
    """
    left, singular, right = np.linalg.svd(basis, full_matrices=False)
    return left * (singular / (1 + singular**2)) @ right


def held_out_residuals(rows: Array, ridge: float) -> Array:
    """Return each row's residual from a ridge fit by the other rows, whose weights sum to one.

    With ``P`` the pseudo-inverse of the centred rows' Gram matrix plus the ridge, the residual of
    row ``i`` is ``(P @ rows)[i] / P[i, i]``. So one SVD serves all the rows.
    """
    count = len(rows)
    centred = np.c_[rows - rows.mean(axis=0), np.sqrt(ridge) * (np.eye(count) - 1 / count)]
    left, singular, right = np.linalg.svd(centred, full_matrices=False)
    left = left[:, :-1] / singular[:-1]
    return left @ right[:-1, :-count] / np.sum(left**2, axis=1, keepdims=True)
