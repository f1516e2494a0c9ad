"""Finds the faults of a matrix that a good fit may hide: saturation, gaps, and other units."""

from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .matrix_residuals import noise_floor
from .matrix_stack import MatrixStack

IMPOSSIBLE = 4
"""So many standard deviations, or times less noise, are no matter of chance."""

# Of a squared signal: the least that measured cells must cover, and the most that may be lost
# above the highest of them.
_SHARE = 0.25
# A flat top has more equal cells than symmetry gives, and this share of the squared signal.
_TIES, _FLAT = 4, 0.05
# Dilution lowers the noise less than the signal, and never a hundredfold. Other units lower both
# alike: the noise by at least this share of the signal's factor.
_ALIKE, _QUIETEST = 0.7, 100


class Usual(NamedTuple):
    """What the standards are like.

    ``coverage`` is each cell's share of their squared signal and ``variance`` its noise. ``signal``
    is a standard's sum of squares in those units, and ``floor`` is their ``noise_floor``.
    """

    coverage: Array
    variance: Array
    signal: float
    floor: float

    def covered(self, matrix: Array) -> Array:
        """Return a complete matrix, with zeros in the cells that the standards don't cover."""
        return matrix if self.coverage.min() > 0 else matrix * (self.coverage > 0)


def flat_top(cells: Array, usual: Usual) -> bool:
    """Say whether a real share of a matrix's signal is in cells that equal its highest."""
    top = cells == cells.max()
    if np.count_nonzero(top) <= _TIES:
        return False
    squares = cells**2 / usual.variance
    # Rounded noise has many equal cells too, but they don't stand above it.
    return bool(squares[top].mean() > IMPOSSIBLE**4 and squares[top].sum() > _FLAT * squares.sum())


def faults(specimen: MatrixStack, fitted: Array, usual: Usual) -> list[str]:
    """Return the flag of each fault of a specimen, in the cells that the standards cover."""
    cells = usual.covered(specimen.filled)
    saturated, total = flat_top(cells, usual), float(np.vdot(cells / usual.variance, cells))
    flags = []
    if not specimen.observed.all():
        energy = np.nan_to_num(fitted) ** 2
        above = energy > energy.max(where=specimen.observed, initial=0)
        saturated |= bool(np.vdot(energy, above) > _SHARE * energy.sum())
        flags += ["mostly-missing"] * bool(np.vdot(usual.coverage, specimen.observed) < _SHARE)
    if total * IMPOSSIBLE**2 < usual.signal:
        fall = np.clip(_ALIKE * np.sqrt(usual.signal / (total + 1e-100)), IMPOSSIBLE, _QUIETEST)
        flags += ["rescaled"] * bool(noise_floor(specimen.values) * fall**2 < usual.floor)
    return ["saturated"] * saturated + flags
