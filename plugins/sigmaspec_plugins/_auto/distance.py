"""How far a spectrum is from the calibration, as a Gaussian process's predictive variance.

    variance = k(x, x) − k(x, L) (k(L, L) + ridge)⁻¹ k(L, x) + ridge

for a kernel k and landmarks L (Rasmussen and Williams 2006, eq. 2.26). It sizes the error bars.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from sigmaspec import Array

from .kernels import MOST_COMPONENTS, Geometry, View, matern, stretch
from .members import Member
from .ridge import BLOCK, RIDGES, Groups
from .treatments import Treated, treat

# It bounds the time to serve a spectrum, which grows with the square of the landmarks.
_MOST_LANDMARKS = 250


@dataclass(frozen=True, eq=False)
class Distance:
    """A member's kernel on principal components, for landmarks whose scores are ``scores``.

    A spectrum's residual from the components is treated as independent noise. ``nuggets`` are the
    landmarks' squared residuals plus the ``ridge``. ``stretch`` gives the Matérn kernel's scores.
    ``edge`` is the squared distance from the mean of the farthest landmark.
    """

    view: View
    mean: Array
    loadings: Array
    stretch: Array
    scores: Array
    nuggets: Array
    ridge: float
    edge: float

    @classmethod
    def fit(cls, member: Member, X: Array, groups: Groups) -> tuple[Self, Array]:
        """Return it, and each row's variance with its block, or else its group, left out."""
        rows = groups.sample(_MOST_LANDMARKS)
        geometry = Geometry.of(member.view.features(treat(X[rows])))
        vectors, singular = geometry.leading(MOST_COMPONENTS)
        scores, ridge = vectors * singular, float(RIDGES[member.ridge])
        distance = cls(
            replace(member.view, weights=member.view.weights / geometry.size),
            geometry.mean / geometry.size,
            geometry.features.T @ vectors / singular,
            stretch(member.kernel, singular[: member.kernel.components], len(rows)),
            scores,
            (np.diag(geometry.gram) - np.sum(scores**2, axis=1)).clip(0) + ridge,
            ridge,
            float(np.diag(geometry.gram).max()),
        )
        if groups.blocks:
            held_out, labels = np.empty(len(X)), groups.blocks.labels
            for block in range(groups.blocks.count):
                kept = labels[rows] != block
                others = replace(distance, scores=scores[kept], nuggets=distance.nuggets[kept])
                held_out[labels == block] = others._variances(X[labels == block])
            return distance, held_out
        held_out = distance._variances(X)
        for stack in groups.take(rows).stacks:
            root = distance._root[stack]
            held_out[rows[stack]] = np.diagonal(np.linalg.inv(root @ root.mT), axis1=1, axis2=2)
        return distance, held_out

    def measure(self, treated: Treated) -> tuple[Array, Array]:
        """Return the predictive variance, and how far the squared distance is past the edge."""
        centred = self.view.features(treated) - self.mean
        explained = self._kernel(centred @ self.loadings) @ self._root
        squared = np.einsum("ij,ij->i", centred, centred)
        prior = squared + 1 + bool(len(self.stretch))
        variance = (prior - np.einsum("ij,ij->i", explained, explained)).clip(0) + self.ridge
        return variance, (squared - self.edge).clip(0)

    def _variances(self, X: Array) -> Array:
        parts = np.array_split(X, len(X) // BLOCK + 1)
        return np.concatenate([self.measure(treat(part))[0] for part in parts])

    def _kernel(self, scores: Array) -> Array:
        kernel, count = 1 + scores @ self.scores.T, len(self.stretch)
        if count:
            kernel += matern(
                scores[:, :count] * self.stretch, self.scores[:, :count] * self.stretch
            )
        return kernel

    @cached_property
    def _root(self) -> Array:
        """A factor of the inverse of the landmarks' covariance."""
        values, vectors = np.linalg.eigh(self._kernel(self.scores) + np.diag(self.nuggets))
        return vectors / np.sqrt(values.clip(self.ridge))
