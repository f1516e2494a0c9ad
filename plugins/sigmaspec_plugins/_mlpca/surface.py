"""S² as a function of the loadings alone, with the scores eliminated (Wiberg 1976)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sigmaspec import Array

from .factors import Factors, Form, Scales, orthonormal
from .weights import Solver, Weights

_EPS = float(np.finfo(float).eps)


@dataclass(frozen=True, eq=False)
class Surface:
    """A fitting problem. ``X`` is finite, and ``weights`` ignores its missing values."""

    X: Array
    weights: Weights
    form: Form
    scales: Scales

    @cached_property
    def rounding(self) -> float:
        """The S² that the rounding of the data would give."""
        return _EPS**2 * float(np.vdot(self.X, self.weights.times(self.X)))

    def at(self, loadings: Array, offset: Array) -> "Point":
        """Fit the scores, and any row offsets, for these loadings and column offsets."""
        basis = orthonormal(loadings, self.scales.columns[:, None], self.form.rows)
        solve, residuals = self.weights.score_solver(basis), self.X - offset
        weighted = self.weights.times(residuals)
        scores = step = solve(weighted @ basis)
        # Uneven or correlated weights lose digits, which a further pass wins back.
        for passes_left in (2, 1, 0):
            residuals -= np.matmul(step, basis.T, out=weighted)
            weighted = self.weights.times(residuals)
            objective, slope = max(float(np.vdot(residuals, weighted)), 0.0), weighted @ basis
            step = solve(slope)
            if not passes_left or np.vdot(step, slope) <= 1e-20 * objective + 10 * self.rounding:
                break
            scores = scores + step
        return Point(self, basis, offset, scores, weighted, objective, solve)


@dataclass(frozen=True, eq=False)
class Point:
    """A place on a surface. A step from it is (channels, rank), then a column for any offset.

    With row offsets, ``basis`` and ``scores`` have a first column for them. ``weighted`` is the
    precision times the residuals. Derivatives are those of half of S².
    """

    surface: Surface
    basis: Array
    offset: Array
    scores: Array
    weighted: Array
    objective: float
    solve_scores: Solver

    @cached_property
    def design(self) -> Array:
        form = self.surface.form
        scores = self.scores[:, form.rows :]
        return np.hstack([scores, np.ones((len(scores), 1))]) if form.columns else scores

    @cached_property
    def negative_gradient(self) -> Array:
        return (self.design.T @ self.weighted).T

    def preconditioner(self, coupled: bool) -> Solver:
        """Return a rough solver for steps. Unless ``coupled``, the scores stand still in it.

        Steps within the present subspace change nothing, and are projected out.
        """
        basis, dual = self.basis, self.basis / self.surface.scales.columns[:, None] ** 2
        solve = self.surface.weights.loading_solver(self.design, basis if coupled else None)

        def precondition(slope: Array) -> Array:
            step = solve(slope - dual @ (basis.T @ slope))
            return step - basis @ (dual.T @ step)

        return precondition

    def curvature(self, step: Array, exact: bool) -> Array:
        """Multiply a step by the Hessian or, if not ``exact``, by its Gauss-Newton part."""
        times, (rank, _, rows) = self.surface.weights.times, self.surface.form
        change = self.design @ step.T
        slope = times(change) @ self.basis
        if exact:
            slope[:, rows:] -= self.weighted @ step[:, :rank]
        follow = self.solve_scores(slope)
        change -= follow @ self.basis.T
        product = self.design.T @ times(change)
        if exact:
            product[:rank] += follow[:, rows:].T @ self.weighted
        return product.T

    def moved(self, step: Array) -> "Point":
        rank, columns, rows = self.surface.form
        offset = self.offset + step[:, -1] if columns else self.offset
        return self.surface.at(self.basis[:, rows:] + step[:, :rank], offset)

    def factors(self) -> Factors:
        rows = self.surface.form.rows
        row_offsets = self.scores[:, :rows] @ self.basis[0, :rows]
        return Factors(self.offset, row_offsets, self.basis[:, rows:], self.scores[:, rows:])
