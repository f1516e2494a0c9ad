"""The outlier limits of a decomposition, from refits that leave samples out."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sigmaspec import Array, Covariance, SigmaspecError, Subspace, calibration_folds, project

from .decomposition import Decomposition


def span(X: Array, noise: Covariance, found: Decomposition, row_offsets: bool) -> Subspace:
    """Return the subspace that was ``found`` for ``X``, as yet without limits."""
    basis = np.c_[found.loadings, np.ones((X.shape[1], int(row_offsets)))]
    return Subspace.span(project(X, noise, basis, found.offset), found.offset, row_offsets)


@dataclass(frozen=True, eq=False)
class PendingLimits:
    """Limits take ten more fits, so they wait until they are needed."""

    whole: Subspace
    X: Array
    noise: Covariance
    groups: Array | None
    confidence: float
    refit: Callable[[Array, Covariance], Decomposition]

    def __post_init__(self) -> None:
        if not 0.5 < self.confidence < 1:
            raise SigmaspecError(f"confidence is {self.confidence}; give a fraction such as 0.99")

    @cached_property
    def subspace(self) -> Subspace:
        held_out, row_offsets = [], self.whole.loadings.shape[1] > len(self.whole.score_mean)
        for train, test in calibration_folds(len(self.X), self.groups):
            X, noise = self.X[train], self.noise.take(train)
            # The rows left out may be the only ones that fix a component.
            with suppress(SigmaspecError):
                fold = span(X, noise, self.refit(X, noise), row_offsets)
                held_out.append(fold.place(self.X[test], self.noise.take(test)))
        if held_out:
            return self.whole.with_limits(held_out, self.confidence)
        message = "there are no outlier limits, as no sample can be spared; use fewer components"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return self.whole
