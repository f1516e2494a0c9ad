"""The covariance of counts, which follows the fitted values."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from sigmaspec import Array, Covariance, project

# Leaving out a value moves its fit by leverage / (1 - leverage) times its residual. This keeps that
# within the residual itself, beyond which the linear approximation is no guide.
_MAX_LEVERAGE = 0.5


@dataclass(frozen=True, eq=False)
class CountCovariance(Covariance):
    """Variances with the ``law`` that gave them, for a method that has better fitted values.

    ``law`` turns expected values into variances. ``components`` are the loadings of the model
    that gave the expected values, or None if each matrix had its own.
    """

    law: Callable[[Array], Array] = field(kw_only=True)
    components: Array | None = field(kw_only=True)

    def take(self, rows: Array) -> Covariance:
        return replace(self, variance=super().take(rows).variance)

    def at(self, expected: Array) -> "CountCovariance":
        """Return the covariance of measurements that have these ``expected`` values."""
        return replace(self, variance=self.law(expected))

    def held_out(self, X: Array) -> Covariance:
        """Return the variances that the law would give its calibration ``X``, each row unseen.

        A stray count raises its own fitted value, and so looks less odd than in a new spectrum.
        """
        loadings = self.components
        if loadings is None or X.shape != (len(self.variance), loadings.shape[1]):
            return self
        scores = project(X, self, loadings.T).scores
        channels = project(X.T, Covariance(self.variance.T), scores)
        leverage = np.sum(scores @ channels.covariance * scores, axis=2).T / self.variance
        leverage = leverage.clip(max=_MAX_LEVERAGE) * channels.determined
        return self.at(scores @ loadings - leverage / (1 - leverage) * channels.residuals.T)
