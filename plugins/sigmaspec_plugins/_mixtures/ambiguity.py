"""Rotational ambiguity: the other species that would explain a run as well as those reported.

A rotation is feasible if its profiles and spectra are non-negative, and unimodal if that is asked,
to within their noise. As in MCR-BANDS (Tauler 2001), constrained optimisation finds the extremes of
the feasible set. Here each species' amount is raised and lowered as far as it will go, in each of
the rows that are most unlike each other, by a logarithmic barrier method on all searches at once.
The envelope of the solutions is the band. The searches are local, so it is an inner bound.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sigmaspec import Array

from .factors import Curves
from .rotation import free_elements, newton_step, purest_points

# Both are in standard deviations. A feasible curve may go _WALL below zero, as noise does once in
# 700 values. _NOISE is added around the bands: all of a run's 500 or so amounts are within that 97
# times in 100. ``benchmarks/mixtures.py`` measures the coverage that they give.
_WALL, _NOISE = 3.0, 4.0
# As a rotation makes two species alike their noise grows, and in the end any curve would be
# feasible. So no curve's noise counts as more than this multiple of the reported curve's. Halved or
# doubled, it changes the bands' width by under 1% in benchmarks.constants.
_NOISIER = 3
# Longer curves constrain the search at so many evenly spaced points, and at their purest ones.
# Halved or doubled, it changes the bands' width by 3% at most in benchmarks.constants.
_POINTS = 100
# The objective's weight against the barrier grows by this factor in each step, to about a million.
# With half the steps, benchmarks.constants finds the bands far too narrow; twice as many don't
# widen them.
_GROWTH, _STEPS = 1.36, 45
# Searches that are made at once, which bounds the memory.
_BLOCK = 64


@dataclass(frozen=True, eq=False)
class Ambiguity:
    """The reported solution, from which others are found when they are first needed.

    The first ``known`` spectra are fixed. Every solution's spectra have the same ``scales``, a
    linear measure of their size such as their mean, as the reported ones have.
    """

    profiles: Curves
    spectra: Curves
    scales: Array
    known: int

    @cached_property
    def rotations(self) -> Array:
        """The extreme solutions, (solutions, species, species). The first is the reported one."""
        count = len(self.scales)
        if not free_elements(count, self.known).any():
            return np.eye(count)[None]
        rows = self.profiles.values[:, purest_points(self.profiles)].T
        species = np.tile(np.arange(count), 2 * count)
        aims = np.vstack([rows, -rows]).repeat(count, axis=0)
        blocks = np.array_split(np.arange(len(aims)), -(-len(aims) // _BLOCK))
        found = [self._extremes(species[block], aims[block]) for block in blocks]
        return np.concatenate([np.eye(count)[None], *found])

    def _extremes(self, species: Array, aims: Array) -> Array:
        """Maximise ``R[j] @ aim`` for each species j. An aim is a row's amounts, or minus them."""
        stack, count = aims.shape
        searches, identity = np.arange(stack), np.eye(count)
        free = free_elements(count, self.known)
        profiles, spectra = _thinned(self.profiles), _thinned(self.spectra)
        rotations = np.tile(identity, (stack, 1, 1))
        walls = _Walls(profiles), _Walls(spectra)
        # An amount is measured against the largest that the species reaches.
        aims = aims / np.abs(profiles.values).max(axis=1)[species, None]

        for step in range(_STEPS):
            first = walls[0].barrier(rotations)
            second = walls[1].barrier(np.linalg.inv(rotations).mT)
            # Profile j gains from the others, and shrinks as its spectrum is scaled back to size.
            amounts = _GROWTH**step * np.einsum("bjl,bl->bj", rotations, aims)
            gradient = first[0] - second[0].mT
            gradient[searches, species] -= amounts
            own = amounts[searches, species] / self.scales[species]
            gradient[searches, :, species] += own[:, None] * self.scales
            steps = newton_step(gradient, first[1], second[1], free)
            room = np.minimum(walls[0].room(steps), walls[1].room(-steps.mT))
            # A step stops short of the nearest wall, where the barrier is infinite.
            steps *= np.minimum(0.8 * room, 1)[:, None, None]

            # That room was to first order in the step, so a step may still have to be shortened.
            pending = searches
            for _ in range(8):
                trials = rotations[pending] + steps[pending] @ rotations[pending]
                inverses = np.linalg.inv(trials).mT
                growth = (inverses @ self.scales / self.scales)[:, :, None]
                trials, inverses = trials * growth, inverses / growth
                fits = walls[0].admit(trials, pending, growth) & (growth > 0).all(axis=(1, 2))
                fits &= walls[1].admit(inverses, pending, 1 / growth)
                moved = pending[fits]
                rotations[moved] = trials[fits]
                walls[0].margins[moved] *= growth[fits]
                walls[1].margins[moved] /= growth[fits]
                if not len(pending := pending[~fits]):
                    break
                steps[pending] /= 2
        return rotations


def envelope(
    rotations: Array,
    curves: Array,
    noise: tuple[Array, Array] | None = None,
    scales: Array | None = None,
) -> Array:
    """Return the least and the greatest of the rotated curves, (2, species, points).

    ``noise``, the ``sizes`` and the ``covariance`` of the curves, widens them to cover it too.
    Profiles come with their spectra's ``scales``, since no species can give more than all together.
    """
    sizes, covariance = noise or (np.zeros(1), np.eye(len(curves)))
    sds = np.sqrt(np.einsum("bij,jk,bik->bi", rotations, covariance, rotations))[:, :, None]
    sds = sds.clip(max=_NOISIER * sds[0])
    low, high = np.full(curves.shape, np.inf), np.full(curves.shape, -np.inf)
    block = 10**6 // curves.size + 1  # It bounds the memory for a long run.
    for start in range(0, len(rotations), block):
        values = rotations[start : start + block] @ curves
        values = values if scales is None else values.clip(max=scales @ curves / scales[:, None])
        margins = _NOISE * sds[start : start + block] * sizes
        low = np.minimum(low, np.min(values - margins, axis=0))
        high = np.maximum(high, np.max(values + margins, axis=0))
    return np.array([low, high])


class _Walls:
    """The inequality constraints on the profiles or on the spectra, for a stack of searches.

    ``margins``, (stack, species, constraints), is how far below zero each may go. It follows a
    curve's noise up but never down, so that a search which is inside the walls stays inside.
    """

    def __init__(self, curves: Curves) -> None:
        self.curves = curves
        reported = curves.rotated(np.eye(len(curves.values))[None])
        # Where the reported solution is itself below the wall, the wall is moved just beyond it.
        self._sds = np.maximum(_WALL, 0.5 - self._values(reported) / reported.sd)
        # A valley is measured from the highest of many noisy points, so it may seem deeper.
        self._sds[..., curves.values.shape[1] :] += 1
        self.margins, self._most_sd = np.zeros(1), _NOISIER * reported.sd

    def barrier(self, rotations: Array) -> tuple[Array, Array]:
        """Move to ``rotations``, and return the gradient and the curvature of -Σ log(slack)."""
        curves = self.curves.rotated(rotations)
        self.margins = np.maximum(self.margins, self._sds * curves.sd.clip(max=self._most_sd))
        slopes = curves.values[:, None]
        if curves.runs:
            slopes = np.concatenate(np.broadcast_arrays(slopes, curves.valleys()), axis=3)
        self._slopes = slopes / (self._values(curves) + self.margins)[:, :, None]
        return -self._slopes.sum(axis=3), self._slopes @ self._slopes.mT

    def room(self, steps: Array) -> Array:
        """Return the multiple of each step that reaches the nearest wall, to first order."""
        return 1 / (-steps[:, :, None] @ self._slopes).max(axis=(1, 2, 3)).clip(1e-300)

    def admit(self, rotations: Array, searches: Array, growth: Array) -> Array:
        """Say which rotations are inside the walls, once those have grown with their curves."""
        slack = self._values(self.curves.rotated(rotations)) + growth * self.margins[searches]
        return slack.min(axis=(1, 2)) > 0

    @staticmethod
    def _values(curves: Curves) -> Array:
        if not curves.runs:
            return curves.values
        return np.concatenate([curves.values, np.einsum("bjjn->bjn", curves.valleys())], axis=2)


def _thinned(curves: Curves) -> Curves:
    """Keep the points that matter most. Leaving out a constraint can only widen a band."""
    if (points := curves.values.shape[1]) <= 2 * _POINTS:
        return curves
    slack = (curves.values / curves.sd).clip(0) + _WALL
    # For each pair of species, the points that first stop one being taken from the other.
    tightest = [np.argpartition(own / slack, 2, axis=1)[:, :2].ravel() for own in slack]
    even = np.linspace(0, points - 1, _POINTS).astype(int)
    return curves.take(np.unique(np.concatenate([even, *tightest])))
