"""The outcome of a cross-validation, and the settings that it favours."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._arrays import Array, mean_of_known, ratio

# A lower rank wins unless its squared errors are worse than the best rank's by both these margins.
# This one is in standard errors of the paired difference. It is a milder form of the
# one-standard-error rule, and its size is a judgement.
_STANDARD_ERRORS = 0.25
# This one is in mean squared errors of one sample: Akaike's penalty for one more term.
_CHANCE_GAIN = 2


@dataclass(frozen=True, eq=False)
class Validation:
    """Held-out predictions, for each setting that was tried.

    Attributes
    ----------
    ranks : list
        Each setting's ``n_components``, or None for a method that has none.
    predictions : array of shape (n_settings, n_samples, n_properties)
        NaN where a sample was rejected. The figures leave it out.
    references : array of shape (n_samples, n_properties)
        What they are compared with.
    settings : list of dict
        The other parameters that were varied, for each setting.
    groups : array of shape (n_samples,), optional
        The replicates' labels. A group counts once when ranks are compared.

    Examples
    --------
    >>> from sigmaspec import cross_validate
    >>> from sigmaspec.testing import simulated_dataset
    >>> from sigmaspec_plugins import MLPCR
    >>> validation = cross_validate(MLPCR(), simulated_dataset(), ranks=range(1, 7))
    >>> validation.rmsecv.shape, validation.best_rank
    ((6, 3), 3)
    """

    ranks: list[int | None]
    predictions: Array
    references: Array
    settings: list[dict[str, Any]] = field(default_factory=list)
    groups: Array | None = None

    @property
    def rmsecv(self) -> Array:
        """The root-mean-square error, (settings, properties)."""
        return np.sqrt(_mean((self.predictions - self.references) ** 2))

    @property
    def bias(self) -> Array:
        """The mean of prediction less reference, (settings, properties)."""
        return _mean(self.predictions - self.references)

    @property
    def r2(self) -> Array:
        """The share of the references' variance that is explained, (settings, properties)."""
        return 1 - self.rmsecv**2 / np.nanvar(self.references, axis=0)

    @property
    def best_rank(self) -> int | None:
        """The lowest rank that is about as good as the best, over all properties."""
        squares = (self.predictions - self.references) ** 2
        relative = ratio(squares, np.nanvar(self.references, axis=0), 0)
        return self._simplest(_mean(relative.mT))

    @property
    def best_ranks(self) -> list[int | None]:
        """The lowest rank that is about as good as the best, for each property."""
        squares = (self.predictions - self.references) ** 2
        return [self._simplest(loss) for loss in squares.transpose(2, 0, 1)]

    def _simplest(self, loss: Array) -> int | None:
        """Compare each setting with the best on the same samples; ``loss`` is (settings, rows)."""
        known = np.isfinite(loss)
        # A setting can't win by giving no prediction for the hard samples.
        rivals = np.flatnonzero(known.sum(axis=1) >= 0.9 * known.sum(axis=1).max())
        rows = known[rivals].all(axis=0)
        labels = np.arange(loss.shape[1]) if self.groups is None else self.groups
        labels = np.unique(labels[rows], return_inverse=True)[1]
        if not len(labels):
            return self.ranks[rivals[0]]
        loss = np.array([np.bincount(labels, each) for each in loss[rivals][:, rows]])
        best, count = loss[np.argmin(loss.mean(axis=1))], loss.shape[1]
        excess = loss - best
        margin = np.maximum(
            _STANDARD_ERRORS * excess.std(axis=1) / np.sqrt(count),
            _CHANCE_GAIN * best.mean() / count,
        )
        good = [self.ranks[k] for k in rivals[excess.mean(axis=1) <= margin]]
        return min(good, key=lambda rank: rank or 0)


def _mean(values: Array) -> Array:
    """Average over the second axis, passing over NaN; NaN if nothing is left."""
    values = np.moveaxis(values, 1, 0)
    return np.where(np.isfinite(values).any(axis=0), mean_of_known(values), np.nan)
