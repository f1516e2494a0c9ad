"""The derivative of a step that doesn't give its own.

Central differences in every channel cost two applications of the step for each channel. So they are
taken once, at a typical spectrum. One further difference, along a random direction, then finds the
factor by which each spectrum's derivative differs from that. This is exact for a linear step and
for one that acts on each channel alone, and close for a normalisation.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._arrays import Array, ratio
from .jacobian import Jacobian

# The difference's step, as a share of each channel's size. It is about the cube root of the machine
# precision, which balances the rounding and the truncation error of a central difference.
_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class Linearisation:
    """A ``function`` of spectra, differentiated at the spectrum ``typical``."""

    function: Callable[[Array], Array]
    typical: Array

    @cached_property
    def matrix(self) -> Any:
        """The derivative, (outputs, inputs); sparse if it is mostly zeros."""
        steps = np.diag(self._steps)
        changes = self.function(self.typical + steps) - self.function(self.typical - steps)
        changes = np.nan_to_num(changes, posinf=0, neginf=0)
        changes[np.abs(changes) <= 1e-9 * np.abs(changes).max(axis=0)] = 0
        matrix = changes.T / (2 * self._steps)
        return csr_array(matrix) if np.count_nonzero(matrix) <= matrix.size / 4 else matrix

    def at(self, X: Array) -> Jacobian:
        """Return the derivative at each spectrum."""
        found = self.function(X + self._probe) - self.function(X - self._probe)
        found, expected = found / 2, self.matrix @ self._probe
        found = np.where(np.isfinite(found), found, expected)
        if self._channel_by_channel:
            scale = ratio(found * expected, expected**2, 1)
        else:
            scale = np.sqrt(ratio(np.sum(found**2, axis=1, keepdims=True), expected @ expected, 1))
        linear = np.abs(scale - 1) < 1e-6
        # A scale of zero, as where a step clips, would give that value infinite weight.
        scale = np.where(linear, 1, np.copysign(np.abs(scale).clip(1e-3), scale))
        return Jacobian(self.matrix, None if linear.all() else scale)

    @cached_property
    def _steps(self) -> Array:
        size = np.abs(self.typical)
        return _STEP * size.clip(1e-2 * size.mean() or 1)

    @cached_property
    def _probe(self) -> Array:
        return self._steps * np.random.default_rng(0).choice([-1, 1], len(self._steps))

    @cached_property
    def _channel_by_channel(self) -> bool:
        return bool(np.all((self.matrix != 0).sum(axis=1) <= 1))
