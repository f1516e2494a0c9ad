"""The subspace of a decomposition, and its outlier limits, worked out when first needed."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sigmaspec import (
    Array,
    Covariance,
    Placement,
    SigmaspecError,
    Subspace,
    calibration_folds,
    hold_out,
    project,
)

from .._counts import CountCovariance
from .._inputs import check_confidence
from .decomposition import Decomposition


@dataclass(frozen=True, eq=False)
class PendingSubspace:
    """The decomposition that was ``found`` for ``X``, with what is needed to set its limits.

    The limits take ten more calls of ``decompose``, one for each fold, so they wait until used.
    """

    X: Array
    noise: Covariance
    groups: Array | None
    found: Decomposition
    row_offsets: bool
    confidence: float
    decompose: Callable[..., Decomposition]
    blocks: bool

    def __post_init__(self) -> None:
        check_confidence(self.confidence)

    @cached_property
    def without_limits(self) -> Subspace:
        return self._span(self.X, self.noise, self.found)

    @cached_property
    def with_limits(self) -> Subspace:
        folds = hold_out(self._place_held_out, calibration_folds(len(self.X), self.groups))
        held_out = [placed for placed in folds if placed is not None]
        if held_out:
            return self.without_limits.with_limits(held_out, self.confidence, blocks=self.blocks)
        message = "there are no outlier limits, as no sample can be spared; use fewer components"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return self.without_limits

    @cached_property
    def _unseen_noise(self) -> Covariance:
        return (
            self.noise.held_out(self.X) if isinstance(self.noise, CountCovariance) else self.noise
        )

    def _place_held_out(self, train: Array, test: Array) -> Placement | None:
        X, noise = self.X[train], self.noise.take(train)
        if len(train) > self.found.loadings.shape[1]:
            # The rows left out may be the only ones that fix a component.
            with suppress(SigmaspecError):
                fold = self._span(X, noise, self.decompose(X, noise, start=self.found))
                return fold.place(self.X[test], self._unseen_noise.take(test))
        return None

    def _span(self, X: Array, noise: Covariance, found: Decomposition) -> Subspace:
        basis = np.c_[found.loadings, np.ones((X.shape[1], int(self.row_offsets)))]
        return Subspace.span(project(X, noise, basis, found.offset), found.offset, self.row_offsets)
