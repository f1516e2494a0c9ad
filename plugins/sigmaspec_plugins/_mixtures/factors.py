"""A run as profiles times spectra, each with its noise, before they are rotated into species.

MLPCA gives ``X ≈ C S``. So does ``(C R') (R'⁻¹ S)`` for any invertible ``R``, called a rotation:
each of its rows says how much of each old profile a new profile holds.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sigmaspec import (
    Array,
    Covariance,
    Projection,
    fill_gaps,
    noise_edge,
    signal_rank,
    truncated_svd,
)

from .constraints import valley_rims

# In a square matrix, a component of s times the noise has a singular value of (s + 1/s) / 2 times
# the noise's largest, and vectors of which 1/s² is noise. This factor is s = 2.6, or 15% noise.
# Weaker components can't be resolved, and in real data are mostly the baseline's errors.
_RESOLVABLE = 1.5
# Misfit below this share of the signal is put down to the instrument, and not to a species. It is a
# round number, which no benchmark varies.
NEGLIGIBLE_MISFIT = 0.01


@dataclass(frozen=True, eq=False)
class Curves:
    """Profiles or spectra, ``values * sizes``, which are (species, points).

    ``sizes`` is each point's relative noise, so that every column of ``values`` has the same error
    ``covariance``, (species, species). ``runs`` lists the points of each run, if the curves must be
    unimodal there.
    """

    values: Array
    sizes: Array
    covariance: Array
    runs: Sequence[Array] = ()

    def rotated(self, rotation: Array) -> "Curves":
        """Return the curves that a rotation, or a stack of rotations, makes of these."""
        covariance = rotation @ self.covariance @ rotation.mT
        return Curves(rotation @ self.values, self.sizes, covariance, self.runs)

    def take(self, points: Array) -> "Curves":
        """Return some of the points, which must be in ascending order."""
        runs = [np.flatnonzero(np.isin(points, run)) for run in self.runs]
        kept = [run for run in runs if len(run)]
        return replace(self, values=self.values[:, points], sizes=self.sizes[points], runs=kept)

    def spread(self, places: Array, points: int) -> tuple[Array, tuple[Array, Array]]:
        """Return the curves and their noise at ``places`` among more points; the rest are NaN."""
        curves, sizes = np.full((len(self.values), points), np.nan), np.full(points, np.nan)
        curves[:, places], sizes[places] = self.values * self.sizes, self.sizes
        return curves, (sizes, self.covariance)

    @property
    def sd(self) -> Array:
        """The noise of ``values``, (..., species, 1)."""
        return np.sqrt(np.diagonal(self.covariance, axis1=-2, axis2=-1))[..., None]

    def valleys(self) -> Array:
        """Return each curve less its value at species j's rims, (stack, j, curve, points).

        ``valley_rims`` defines those. For curve j itself the result is negative in a valley between
        two peaks, which unimodality forbids. It is scaled to have the same noise as ``values``.
        """
        curves = self.values * self.sizes
        rims = valley_rims(curves, self.runs)
        at_rims = np.take_along_axis(curves[:, None], rims[:, :, None], axis=3)
        return (curves[:, None] - at_rims) / np.hypot(self.sizes, self.sizes[rims])[:, :, None]


def factor_curves(found: Projection, rows: Array, channels: Array) -> tuple[Curves, Curves]:
    """Return the scores of some ``rows``, and the loadings at some ``channels``, as curves."""
    weights = np.broadcast_to(found.precision.weights, found.residuals.shape)
    weights, weighted = weights[rows][:, channels], found.weighted[rows][:, channels]
    level = _noise_level(weighted / np.sqrt(np.where(weights > 0, weights, 1)), weights > 0, found)
    channel_sizes = level / np.sqrt(weights.mean(axis=0))
    spectra = found.loadings[channels].T / channel_sizes

    rank = len(spectra)
    errors = level**2 * (found.covariance if len(found.covariance) == 1 else found.covariance[rows])
    variances = np.einsum("nij,ij->n", errors, spectra @ spectra.T) / rank
    row_sizes = np.broadcast_to(np.sqrt(variances), len(rows))
    profiles = found.scores[rows].T / row_sizes
    return (
        Curves(profiles, row_sizes, np.mean(errors / variances[:, None, None], axis=0)),
        Curves(spectra, channel_sizes, np.linalg.pinv(profiles @ profiles.T, 0, hermitian=True)),
    )


def components_above_noise(profiles: Curves, spectra: Curves) -> int:
    """Count the singular values of the curves' product that are more than noise."""
    singular = np.linalg.svdvals(np.linalg.qr(profiles.values.T)[1] @ spectra.values)
    return int(np.sum(singular > noise_edge(len(profiles.sizes), len(spectra.sizes))))


def with_totals(spectra: Curves, profiles: Curves) -> Curves:
    """Add a channel that reads the sum of the amounts, as closure makes it: one in every row.

    Like any channel it must be positive for each species, or no scaling could achieve closure.
    """
    totals = np.linalg.lstsq(profiles.values.T, 1 / profiles.sizes)[0]
    # It counts as much as the strongest real channel.
    size = np.linalg.norm(totals @ profiles.values)
    size /= np.linalg.norm(profiles.values.T @ spectra.values, axis=0).max()
    values, sizes = np.c_[spectra.values, totals / size], np.r_[spectra.sizes, size]
    return Curves(values, sizes, spectra.covariance)


def _noise_level(residuals: Array, observed: Array, found: Projection) -> float:
    """Return the multiple of the stated errors that standardised residuals show.

    Misfit is smooth, and moves a profile more than white noise of its size would. So the level is
    at least that of the noise which would give the residuals' largest singular value.
    """
    (rows, channels), rank = residuals.shape, found.loadings.shape[1]
    squares = np.einsum("ij,ij->i", residuals, residuals)
    level = np.sqrt(squares.sum() / max(observed.sum() - rank * (rows + channels - rank), 1))
    direction = residuals[squares.argmax()]
    for _ in range(3):  # Power iteration converges quickly if a singular value stands out.
        direction = residuals @ direction @ residuals
        direction /= np.linalg.norm(direction) or 1
    largest = np.linalg.norm(residuals @ direction) / (np.sqrt(rows) + np.sqrt(channels))
    # Data without noise get a trace of it, which keeps every ratio to the noise finite.
    signal = np.sqrt(np.mean(found.scores @ found.gram[0] * found.scores) / channels)
    return float(max(level, largest, 1e-6 * signal))


def count_species(X: Array, noise: Covariance | None) -> int:
    """Count the components of the uncentred spectra that are neither noise nor misfit."""
    errors = noise or Covariance.from_sd(1.0, X)
    X = fill_gaps(X, errors)
    typical = errors.typical()
    sd = np.sqrt(typical.diagonal())
    # Correlated sources, such as a baseline, are noise too, however large.
    sources = np.empty((X.shape[1], 0)) if typical.factors is None else typical.factors[0]
    sd = np.sqrt(typical.variance) if sources.size else sd
    scaled = X / sd / np.sqrt(np.mean(errors.diagonal() / typical.diagonal(), axis=1))[:, None]
    directions, sizes, _ = np.linalg.svd(sources / sd.T, full_matrices=False)
    scaled -= scaled @ directions * (1 - 1 / np.hypot(1, sizes)) @ directions.T

    rank = signal_rank(scaled, Covariance.from_sd(1.0, scaled), centred=False)
    singular = np.r_[truncated_svd(scaled, rank + 1)[1], 0][: rank + 1]
    own, following = singular[:-1], singular[1:]
    # The singular values of misfit fall off gradually. So a component that is weak enough to be
    # misfit is a species only if it is twice the next.
    species = (own > NEGLIGIBLE_MISFIT * own[0]) | (own > 2 * following)
    return 1 + int(np.flatnonzero(species & (own > _RESOLVABLE * singular[-1])).max(initial=0))
