"""Chooses the cheapest exact path to the least S², and looks further where that is in doubt."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np

from sigmaspec import Array, Covariance

from .closed_form import fit_separable
from .descent import Minimum, descend
from .factors import Factors, Form, Scales
from .joint import JointCovariance, JointWeights
from .starts import error_scales, first_fit, relative_weights
from .surface import Surface
from .weights import LowRankWeights, RowDenseWeights, SharedDenseWeights, Weights, row_blocks

# Loadings and column offsets.
Guess: TypeAlias = tuple[Array, Array]

# A descent that ends within this many iterations is trusted, and no other start is tried: rival
# minima come with weak components, which also make a descent slow. In ``benchmarks.constants``,
# trusting every descent leaves a false minimum, and half of this value finds the same minima in
# twice the time.
_EASY = 10
# Minima closer than this share of S² are the same one. S² is about its degrees of freedom, so up to
# a million cells that is less than one unit of chi-squared.
_SAME = 1e-6
# Annealing first adds this multiple of the typical variance to every value's. It only makes a
# start, which is kept if it leads lower. Half or twice this serves as well in
# ``benchmarks.constants``.
_FIRST_FLOOR = 300.0


@dataclass(frozen=True, eq=False)
class Problem:
    """A matrix to fit. ``X`` is zero where it isn't ``observed``."""

    X: Array
    observed: Array
    noise: Covariance
    form: Form
    scales: Scales

    @classmethod
    def of(cls, X: Array, observed: Array, noise: Covariance, form: Form) -> Self:
        X = X if observed.all() else np.where(observed, X, 0)
        return cls(X, observed, noise, form, error_scales(noise.diagonal(), observed))

    def solve(self, guess: Guess | None, tol: float, max_iter: int, restarts: int) -> Minimum:
        """Return the lowest minimum found. A ``guess`` is trusted to be in the right valley."""
        if shared := self._separable():
            return Minimum(*fit_separable(self.X, shared, self.scales.rows, self.form), True, 1)
        best = self._descend(guess or self._first_fit(10), tol, max_iter)
        if guess or best.iterations <= _EASY:
            return best
        rng = np.random.default_rng(0)
        # Attempt -1 is the annealed start, which needs independent errors and is no restart.
        for attempt in range(-1 if self._independent else 0, restarts):
            start = (
                self._annealed_start() if attempt < 0 else self._perturbed_start(best, attempt, rng)
            )
            # A trial needs only enough digits to be compared, and is finished if it wins.
            found = self._descend(start, _SAME / 10, min(max_iter, 100))
            if abs(found.objective - best.objective) <= _SAME * best.objective and attempt >= 0:
                break
            if found.objective < best.objective * (1 - _SAME):
                best = self._descend(found.factors, tol, max_iter)
                best = best._replace(iterations=best.iterations + found.iterations)
        return best

    @property
    def _independent(self) -> bool:
        return self.noise.factors is None and self.noise.dense is None

    def _separable(self) -> Covariance | None:
        """Return the covariance that the rows of a complete matrix share up to scale, if any."""
        if not self.observed.all() or isinstance(self.noise, JointCovariance):
            return None
        if separated := self.noise.separated():
            shared, scale = separated
            return shared.scaled(np.sqrt(scale[0]) / self.scales.rows[0])
        blocks = row_blocks(self.X.shape)
        relative = (relative_weights(self.noise.variance, self.scales, rows) for rows in blocks)
        # Equal but for rounding, with five digits to spare.
        if self._independent and all(np.abs(block - 1).max() < 1e-11 for block in relative):
            return Covariance(self.scales.columns[None] ** 2)
        return None

    def _first_fit(self, max_rounds: int) -> Factors:
        return first_fit(self.X, self.observed, self.noise, self.form, self.scales, max_rounds)

    def _annealed_start(self) -> Factors:
        """Fit under a falling floor on the variances, as very precise values make local minima."""
        fit, typical = None, np.outer(*self.scales) ** 2
        # The stages and their limits have no derivation. They shape only this start.
        for floor in _FIRST_FLOOR / np.array([1, 30, 3000]):
            noise = Covariance(self.noise.variance + floor * typical)
            annealed = replace(
                self, noise=noise, scales=error_scales(noise.variance, self.observed)
            )
            fit = annealed._descend(fit or annealed._first_fit(100), 1e-3, 30).factors
        assert fit is not None
        return fit

    def _perturbed_start(self, best: Minimum, attempt: int, rng: np.random.Generator) -> Guess:
        """Draw the weaker components afresh. Those that only fit noise have many minima."""
        factors, kept = best.factors.principal(self.form, self.scales), attempt % self.form.rank
        fresh = rng.normal(size=factors.loadings[:, kept:].shape) * self.scales.columns[:, None]
        return np.hstack([factors.loadings[:, :kept], fresh]), factors.offset

    def _descend(self, start: Factors | Guess, tol: float, max_iter: int) -> Minimum:
        if isinstance(start, tuple):
            start = self._surface.at(*start).factors()
        if not (self._independent and len(self.X) < self.X.shape[1]):
            return descend(self._surface, start, tol, max_iter)
        # Eliminating the longer side leaves fewer unknowns, and fewer local minima.
        found = descend(self._transposed()._surface, start.transposed(), tol, max_iter)
        return found._replace(factors=found.factors.transposed())

    def _transposed(self) -> "Problem":
        noise = Covariance(np.broadcast_to(self.noise.variance, self.X.shape).T.copy())
        form, scales = self.form.transposed(), self.scales.transposed()
        return Problem(self.X.T, self.observed.T.copy(), noise, form, scales)

    @cached_property
    def _surface(self) -> Surface:
        return Surface(np.ascontiguousarray(self.X), self._weights(), self.form, self.scales)

    def _weights(self) -> Weights:
        if isinstance(self.noise, JointCovariance):
            return JointWeights(self.noise, self.observed)
        if self.noise.dense is None:
            return LowRankWeights(self.noise, self.observed, self.scales.rows)
        if self.noise.shared:
            return SharedDenseWeights(self.noise, self.observed)
        return RowDenseWeights(self.noise, self.observed, self.scales.rows)
