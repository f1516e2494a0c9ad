"""The standards' peaks, as a pattern to look for in a specimen."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.signal import peak_widths

from sigmaspec import Array, noise_edge

from .bilinear import PRECISION, decompose

# Flaws in a peak's shape give ever smaller components that tail off into the noise, whereas those
# of constituents end abruptly above it. So components under the share _MINOR of a standard count as
# constituents only if the smallest of them is over _CLEAR times the noise edge, and over _MINOR
# squared. Halving or doubling either changes at most one run in 32 of ``benchmarks.constants``.
_MINOR, _CLEAR = 0.1, 5


@dataclass(frozen=True, eq=False)
class Template:
    """The aligned standards on a window of rows, as combinations of ``rows @ core @ columns.T``.

    ``rows`` is (I, R) and ``columns`` (J, S), both orthonormal; ``cores`` is (K, R, S), and the
    first of them is like the standards' mean. ``misfit`` is the share of a standard's norm that
    lies outside ``columns`` and isn't noise.
    """

    rows: Array
    columns: Array
    cores: Array
    misfit: float

    @classmethod
    def of(cls, standards: Array, analytes: int) -> Self:
        """Summarise complete (standards, I, J) matrices, each scaled to the same norm."""
        standards = standards / np.linalg.norm(standards, axis=(1, 2), keepdims=True).clip(1e-300)
        sides = [decompose(np.hstack(list(side))) for side in (standards, standards.mT)]
        noise = max(noise_level(matrix) for matrix in standards)
        edge = float(noise_edge(len(sides[0][0]), len(sides[0][2]), noise**2))
        rows, columns = (left[:, : _rank(s, edge, analytes)] for left, s, _ in sides)
        shape = len(rows.T), len(columns.T)
        cores = (rows.T @ standards @ columns).reshape(len(standards), -1)
        left, singular, right = np.linalg.svd(cores, full_matrices=False)
        count = min(_rank(singular, edge, analytes), max(shape))
        right = right[:count] * np.copysign(1, left[:, :count].sum(axis=0))[:, None]
        rest = np.linalg.norm(standards - standards @ columns @ columns.T, 2, axis=(1, 2))
        excess = np.median(rest) ** 2 - noise_edge(len(rows), len(columns), noise**2) ** 2
        return cls(rows, columns, right.reshape(count, *shape), float(np.sqrt(max(excess, 0))))

    @cached_property
    def _trace(self) -> Array:
        return np.linalg.norm(self.rows @ self.cores[0], axis=1)

    @cached_property
    def centre(self) -> float:
        """The row about which the signal balances."""
        return float(np.average(np.arange(len(self.rows)), weights=self._trace**2))

    @cached_property
    def spread(self) -> float:
        """The standard deviation of the signal about that row."""
        offsets = np.arange(len(self.rows)) - self.centre
        return float(np.sqrt(np.average(offsets**2, weights=self._trace**2)))

    @cached_property
    def peak_width(self) -> float:
        """The highest peak's width at half height, in rows."""
        trace = np.pad(self._trace, 1)
        return max(float(peak_widths(trace, [trace.argmax()])[0][0]), 1.0)

    @property
    def usual_drift(self) -> float:
        """How far peaks may ordinarily move, in rows: four of their widths.

        This is only the default of ``Align``'s ``limit``. A larger shift is found too, and flagged.
        """
        return 4 * self.peak_width

    def on(self, seen: Array) -> "Template":
        """Return the template for a specimen in which only some columns were ``seen``."""
        if seen.all():
            return self
        columns, triangle = np.linalg.qr(self.columns[seen])
        return replace(self, columns=columns, cores=self.cores @ triangle.T)

    def positions(self, start: int, shift: float, stretch: float) -> Array:
        """Return where its rows lie in a specimen, if unmoved they would begin at ``start``."""
        rows = np.arange(len(self.rows))
        return start + rows + shift + stretch * (rows - self.centre)


def _rank(singular: Array, edge: float, analytes: int) -> int:
    """Count the components of standards of unit norm that stand for constituents."""
    shown = int(np.sum(singular > edge))
    if shown and singular[shown - 1] > max(_CLEAR * edge, _MINOR**2):
        return shown
    return max(min(max(int(np.sum(singular > _MINOR)), analytes), shown), 1)


def local_noise(matrix: Array) -> float:
    """Estimate a cell's standard deviation from the median second difference down the rows."""
    # A second difference of white noise has 1 + 4 + 1 times its variance, and the median size of a
    # standard normal value is 0.6745.
    return float(np.median(np.abs(np.diff(matrix, 2, axis=0))) / (0.6745 * np.sqrt(6)))


def noise_level(matrix: Array) -> float:
    """Estimate a cell's standard deviation from the singular values, or by ``local_noise``.

    Signal can only raise either estimate, so the smaller is taken.
    """
    short, long = sorted(matrix.shape)
    # The median singular value of noise, nearly, by the Marchenko-Pastur law.
    spectral = np.median(decompose(matrix)[1]) / np.sqrt(long - short / 3)
    level = min(spectral, local_noise(matrix) or spectral)
    return float(max(level, PRECISION * np.abs(matrix).max(), 1e-100))
