"""Decides which rows are one sample, and which are held out together."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from sklearn.neighbors import NearestNeighbors

from sigmaspec import Array

from .._auto.ridge import Groups

# Unnamed replicates are looked for among so many nearest spectra. Those ahead of a jump in distance
# by this factor are taken for replicates; among independent spectra such jumps are rare. Halving or
# doubling either changes the log loss in benchmarks.constants by about 1% at most.
_NEIGHBOURS, _JUMP = 10, 2.0
# The fewest held-out samples that have a spread, and leave some over to choose by.
FEWEST_SAMPLES = 3


@dataclass(frozen=True, eq=False)
class Design:
    """How a library is validated: each row's class in ``codes``, and the ``groups`` held out whole.

    ``rows`` are those that can be held out, since their class has other samples. ``samples``
    numbers the samples of those rows.
    """

    codes: Array
    groups: Groups
    rows: Array
    samples: Array

    @classmethod
    def of(cls, codes: Array, samples: Array, batches: Array | None) -> Self:
        """Hold out whole batches, except in a class that is all in one; there, single samples."""
        units = samples
        if batches is not None:
            units = _joined(len(codes), _chain(samples), _chain(batches))
            alone = distinct(units, codes)[codes] < 2
            units = np.where(alone, -1 - samples, units)
        rows = np.flatnonzero(distinct(units, codes)[codes] > 1)
        batched = [rows[each] for each in Groups.of(units[rows]).stacks] if len(rows) else []
        groups = Groups(np.unique(units, return_inverse=True)[1], batched)
        return cls(codes, groups, rows, np.unique(samples[rows], return_inverse=True)[1])

    @property
    def count(self) -> int:
        """The number of samples that can be held out."""
        return int(self.samples.max(initial=-1)) + 1

    @property
    def independent(self) -> Array:
        """Like ``samples``, but the two samples of a class that has no others count as one.

        Each is held out against the other, so both show the same distance.
        """
        codes = self.codes[self.rows]
        paired = distinct(self.samples, codes)[codes] == 2
        return np.unique(np.where(paired, -1 - codes, self.samples), return_inverse=True)[1]

    @property
    def indicators(self) -> Array:
        return np.eye(self.codes.max() + 1)[self.codes]


def distinct(labels: Array, codes: Array) -> Array:
    """Count the different labels in each class."""
    return np.bincount(np.unique(np.c_[codes, labels], axis=0)[:, 0])


def unnamed_replicates(views: list[Array], codes: Array) -> Array:
    """Number the samples, where nobody said which rows are replicates.

    A row that is held out while its repeat stays in makes the probabilities too sure and the limit
    too tight. So rows of one class are joined if they seem to be repeats in any of the ``views``.
    """
    samples = _joined(len(codes), *(_repeats(features, codes) for features in views))
    lumped = distinct(samples, codes)[codes] < FEWEST_SAMPLES
    return np.unique(np.where(lumped, -1 - np.arange(len(codes)), samples), return_inverse=True)[1]


def _repeats(features: Array, codes: Array) -> Array:
    """Return the pairs of rows, (2, links), that seem to be replicates.

    A row is linked to those of its class that are far nearer to it than the rest. It is also linked
    to its nearest spectrum if that is the next row in the file, provided that the file has more
    such neighbours than chance would give it, by 2.5 standard deviations.
    """
    clear, adjacent, chance = [np.empty((2, 0), dtype=int)], [np.empty((2, 0), dtype=int)], 0.0
    for code in np.flatnonzero(np.bincount(codes) >= 2 * FEWEST_SAMPLES):
        rows = np.flatnonzero(codes == code)
        search = NearestNeighbors(n_neighbors=min(_NEIGHBOURS, len(rows) // 2))
        distances, others = search.fit(features[rows]).kneighbors()
        jumps = distances[:, 1:] > _JUMP * distances[:, :-1]
        near = np.cumsum(jumps[:, ::-1], axis=1)[:, ::-1] > 0
        clear.append(rows[np.array([np.nonzero(near)[0], others[:, :-1][near]])])
        nearest = np.array([rows, rows[others[:, 0]]])
        adjacent.append(nearest[:, np.abs(nearest[0] - nearest[1]) == 1])
        chance += 2 * np.count_nonzero(np.diff(rows) == 1) / (len(rows) - 1)
    # Nearest neighbours come in pairs, which doubles a Poisson count's variance.
    beyond_chance = np.hstack(adjacent).shape[1] > chance + 2.5 * np.sqrt(2 * chance)
    return np.hstack(clear + adjacent * bool(beyond_chance))


def _chain(labels: Array) -> Array:
    """Link each row to the first with its label."""
    _, first, numbers = np.unique(labels, return_index=True, return_inverse=True)
    return np.array([np.arange(len(labels)), first[numbers]])


def _joined(rows: int, *links: Array) -> Array:
    """Number the sets of rows that (2, links) pairs connect."""
    pairs = np.hstack(links)
    graph = coo_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(rows, rows))
    return connected_components(graph, directed=False)[1].astype(int)
