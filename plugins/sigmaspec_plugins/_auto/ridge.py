"""Kernel ridge regression with an intercept, at every ridge from one eigendecomposition.

The residuals of a group that is left out follow from those of the whole fit, as
``(I - H[group, group])⁻¹ residuals[group]``, where ``H`` is the hat matrix. For a group of one this
is the leave-one-out formula (Rasmussen and Williams 2006, section 5.4.2).
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Self

import numpy as np
from scipy.linalg import eigh

from sigmaspec import Array, calibration_folds

# As multiples of the kernel's mean variance: from interpolation to little more than the mean.
RIDGES = np.logspace(-10, 1, 23)
# Rows that are worked on at once, which bounds the temporary arrays.
BLOCK = 2048
# A smaller eigenvalue, as a share of the largest, is rounding error.
_ROUNDING = 1e-13
# For many groups up to this size, a call of LAPACK for each costs more than its arithmetic.
_SMALL_GROUP = 10
# Ridges are solved together while their arrays hold no more numbers than a processor's cache.
_CACHED = 100_000


@dataclass(frozen=True, eq=False)
class Groups:
    """Rows that are held out together. Each of ``stacks`` is (groups, rows), for one size.

    ``blocks`` are the coarser groups of a process: runs of batches, or stretches of time.
    """

    labels: Array
    stacks: list[Array]
    blocks: "Groups | None" = None

    @classmethod
    def of(cls, labels: Array, blocks: Array | None = None) -> Self:
        _, labels, sizes = np.unique(labels, return_inverse=True, return_counts=True)
        order, stacks = np.argsort(labels, kind="stable"), []
        for size in np.unique(sizes):
            rows = order[sizes[labels[order]] == size].reshape(-1, size)
            stacks += np.array_split(rows, min(rows.size // BLOCK + 1, len(rows)))
        coarser = Groups.of(blocks) if blocks is not None and np.ptp(blocks) else None
        return cls(labels, stacks, coarser)

    @property
    def count(self) -> int:
        return int(self.labels.max()) + 1

    def take(self, rows: Array) -> Self:
        return self.of(self.labels[rows], self.blocks.labels[rows] if self.blocks else None)

    def only(self, rows: Array) -> Self:
        """Keep only the ``stacks`` of these rows' groups, to save computing the others' errors."""
        stacks = [stack[np.isin(stack[:, 0], rows)] for stack in self.stacks]
        return replace(self, stacks=[stack for stack in stacks if len(stack)])

    def folds(self, count: int = 10) -> list[tuple[Array, Array]]:
        """Return folds of whole blocks or, if there are none, of whole groups."""
        return calibration_folds(len(self.labels), (self.blocks or self).labels, count)

    def sample(self, most: int) -> Array:
        """Return at most ``most`` rows: whole groups, cut down only as needed to include 50."""
        if len(self.labels) <= most:
            return np.arange(len(self.labels))
        # At random, since a stride could fall in step with a design. The seed makes it repeatable.
        rng = np.random.default_rng(0)
        share = most // min(self.count, 50)
        members = np.split(np.argsort(self.labels), np.cumsum(np.bincount(self.labels))[:-1])
        chosen = rng.permutation(self.count)[:most]
        rows = np.concatenate([rng.permutation(np.sort(members[k]))[:share] for k in chosen])
        return np.sort(rows[:most])


@dataclass(frozen=True, eq=False)
class RidgePath:
    """A centred kernel matrix as ``vectors * values @ vectors.T``, ascending.

    A prediction is a weighted sum of kernels at landmarks, which are all the rows unless they are
    many. ``dual`` is (landmarks, values), and ``mean`` is the rows' mean kernel at each landmark.
    """

    values: Array
    vectors: Array
    dual: Array
    mean: Array

    @classmethod
    def exact(cls, kernel: Array) -> Self:
        """Decompose the kernel between all rows."""
        mean = kernel.mean(axis=0)
        # The shift gives the constant vector the only negative eigenvalue. So it comes first and
        # can be dropped, even if the kernel has other zero eigenvalues.
        shift = np.trace(kernel) / len(kernel) or 1.0
        centred = kernel - mean - (mean - mean.mean() + shift)[:, None]
        values, vectors = eigh(centred, driver="evd", overwrite_a=True, check_finite=False)
        return cls(values[1:].clip(0), vectors[:, 1:], vectors[:, 1:], mean)

    @classmethod
    def nystroem(cls, kernel: Array, landmarks: Array) -> Self:
        """Decompose the kernel between all rows and some (Williams and Seeger 2001), in place."""
        values, vectors = _positive_part(kernel[landmarks])
        root, mean = vectors / np.sqrt(values), kernel.mean(axis=0)
        kernel -= mean
        features = _multiply_in_place(kernel, root)
        values, vectors = _positive_part(features.T @ features)
        left = _multiply_in_place(features, vectors / np.sqrt(values))
        return cls(values, left, root @ vectors * np.sqrt(values), mean)

    @classmethod
    def linear(cls, features: Array) -> Self:
        """Decompose the linear kernel of centred features that are fewer than the rows."""
        values, vectors = _positive_part(features.T @ features)
        left = features @ (vectors / np.sqrt(values))
        return cls(values, left, left, np.zeros(len(features)))

    @property
    def ridges(self) -> Array:
        return RIDGES * (self.values.sum() / len(self.vectors) or 1.0)

    def coefficients(self, y: Array) -> tuple[Array, Array]:
        """Return the landmarks' weights, (landmarks, ridges), and the intercepts."""
        rotated = (y - y.mean()) @ self.vectors
        weights = self.dual @ (rotated / (self.values + self.ridges[:, None])).T
        return weights, y.mean() - self.mean @ weights

    def held_out_errors(self, Y: Array, groups: Groups, first: int = 0) -> Array:
        """Return prediction less reference with each group left out: (properties, rows, ridges).

        The ridges start at the place ``first``.
        """
        rows, centred = len(Y), Y - Y.mean(axis=0)
        shrink = self.values[:, None] / (self.values[:, None] + self.ridges[first:])
        fitted = self.vectors @ ((centred.T @ self.vectors)[:, :, None] * shrink)
        errors = fitted - centred.T[:, :, None]
        shrink = np.vstack([shrink, np.ones(len(RIDGES) - first)])
        for stack in groups.stacks:
            if stack.shape[1] == 1:
                errors[:, stack[:, 0]] /= self.unexplained(shrink[:-1], stack[:, 0])
                continue
            basis = np.concatenate([self.vectors[stack], np.full((*stack.shape, 1), rows**-0.5)], 2)
            if stack.shape[1] <= min(len(stack), _SMALL_GROUP):
                errors[:, stack] = _without_small(basis, shrink, errors[:, stack])
            else:
                own = errors[:, stack].swapaxes(0, 3)
                errors[:, stack] = _without(basis, shrink.T, own).swapaxes(0, 3)
        return errors

    def unexplained(self, shrink: Array, rows: Array | slice = slice(None)) -> Array:
        """Return one less each row's leverage, given ``values / (values + ridge)``."""
        return (1 - self.vectors[rows] ** 2 @ shrink - 1 / len(self.vectors)).clip(_ROUNDING)

    def block_errors(self, Y: Array, blocks: Groups, within: Array) -> Array:
        """Return ``held_out_errors`` for blocks, given those for samples, ``within``.

        Holding out blocks is costly, and favours no smaller a ridge than holding out samples. So
        it starts one ridge below the samples' best, and smaller ridges get that ridge's errors.
        """
        first = max(int(np.abs(within).sum(axis=1).argmin(axis=1).min()) - 1, 0)
        errors = self.held_out_errors(Y, blocks, first)
        return errors[:, :, (np.arange(len(RIDGES)) - first).clip(0)]

    def freedom(self, groups: Groups) -> Array:
        """Return the degrees of freedom in the held-out errors, by ridge (as Satterthwaite's).

        A fit with nearly as many terms as rows leaves few, and its errors may be small by luck.
        """
        kept = self.ridges / (self.values[:, None] + self.ridges)
        count = (kept.sum(axis=0) + self._zeros) ** 2 / (np.sum(kept**2, axis=0) + self._zeros)
        return np.minimum(count, groups.count)

    def log_evidence(self, y: Array) -> Array:
        """Return twice the log marginal likelihood for each row, less a constant, by ridge."""
        variance = np.pad(self.values, (0, self._zeros))[:, None] + self.ridges
        rotated = (y - y.mean()) @ self.vectors
        outside = np.sum((y - y.mean() - self.vectors @ rotated) ** 2)
        scale = rotated**2 @ (1 / variance[: len(rotated)]) + outside / self.ridges
        return -np.log(scale.clip(1e-300)) - np.log(variance).mean(axis=0)

    @property
    def _zeros(self) -> int:
        """The number of eigenvalues that are zero and left out, beside the constant vector's."""
        return len(self.vectors) - 1 - len(self.values)


def _without_small(basis: Array, shrink: Array, errors: Array) -> Array:
    """Leave out groups by Gauss-Jordan elimination, in all of them and at every ridge at once."""
    groups, rows, _ = basis.shape
    system = np.empty((rows, rows, groups, shrink.shape[1]))
    for i, j in combinations_with_replacement(range(rows), 2):
        system[i, j] = system[j, i] = (i == j) - basis[:, i] * basis[:, j] @ shrink
    system = np.concatenate([system, errors.transpose(2, 0, 1, 3)], axis=1)
    for k in range(rows):
        pivot = system[k, k + 1 :] / system[k, k].clip(_ROUNDING)
        system[:, k + 1 :] -= system[:, k, None] * pivot
        system[k, k + 1 :] = pivot
    return system[:, rows:].transpose(1, 2, 0, 3)


def _without(basis: Array, shrink: Array, errors: Array) -> Array:
    """Leave out groups, given their (groups, rows, terms) basis, by the smaller of two systems.

    ``shrink`` is (ridges, terms), and ``errors`` is (ridges, groups, rows, properties).
    """
    _, rows, terms = basis.shape
    identity, found = (1 + _ROUNDING) * np.eye(min(rows, terms)), np.empty(errors.shape)
    gram = basis.mT @ basis if rows > terms else None
    step = _CACHED // basis.size + 1
    for part in (slice(start, start + step) for start in range(0, len(shrink), step)):
        own = shrink[part, None, None, :]
        if gram is None:
            found[part] = np.linalg.solve(identity - (basis * own) @ basis.mT, errors[part])
        else:  # Woodbury's identity
            solved = np.linalg.solve(identity - gram * own, basis.mT @ errors[part])
            found[part] = errors[part] + basis @ (own.mT * solved)
    return found


def _positive_part(matrix: Array) -> tuple[Array, Array]:
    values, vectors = eigh(matrix, driver="evd", overwrite_a=True, check_finite=False)
    kept = values > _ROUNDING * values.max(initial=0)
    return values[kept], vectors[:, kept]


def _multiply_in_place(tall: Array, matrix: Array) -> Array:
    result = tall[:, : matrix.shape[1]]
    for start in range(0, len(tall), BLOCK):
        result[start : start + BLOCK] = tall[start : start + BLOCK] @ matrix
    return result
