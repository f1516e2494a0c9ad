"""Finds the faults of a matrix that a good fit may hide: saturation, gaps, and other units."""

from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .matrix_residuals import noise_floor
from .matrix_stack import MatrixStack

IMPOSSIBLE = 4
"""A number of standard deviations that noise exceeds three times in 100,000.

It also serves as the factor by which a signal or its noise has plainly fallen. Doubled, it lets
wrong results pass in benchmarks.constants; halved, it changes nothing.
"""

# A share of a squared signal, which is half of its norm. A matrix is mostly missing if its measured
# cells cover less, and saturated if more lies in gaps above its highest cell. Halved or doubled, it
# flags a few more good results in benchmarks.constants.
_SHARE = 0.25
# A top is flat if over _TIES cells equal the highest, since a peak that is symmetric along both
# axes can have four. They must also hold the share _FLAT of the squared signal. Halved or doubled,
# it changes nothing in benchmarks.constants.
_TIES, _FLAT = 4, 0.05
# Other units lower the signal and the noise by one factor, whereas dilution lowers the noise less.
# So a matrix is rescaled if its noise fell by _ALIKE times the signal's factor, or by _QUIETEST.
# _ALIKE is under 1 to allow for the error of a noise estimate: doubled, it lets wrong results pass
# in benchmarks.constants. Halving it, or halving or doubling _QUIETEST, changes nothing there.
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
    # Rounded noise has many equal cells too, so the top must be 16 standard deviations high.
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
