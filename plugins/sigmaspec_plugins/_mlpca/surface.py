"""S² as a function of the loadings alone, with the scores eliminated (Wiberg 1976).

For loadings ``V`` and a row's precision ``P``, its best scores are ``inv(V.T @ P @ V) @ V.T @ P @
x``. With those scores and residuals ``R``, the gradient of half of S² is ``-P(R).T @ scores``.
"""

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
        X, weights = self.X, self.weights
        squares = (np.vdot(X[rows], weights.times(X[rows], rows)) for rows in weights.blocks)
        return _EPS**2 * float(sum(squares))

    def at(self, loadings: Array, offset: Array) -> "Point":
        """Fit the scores, and any row offsets, for these loadings and column offsets."""
        basis = orthonormal(loadings, self.scales.columns[:, None], self.form.rows)
        solve, slope = self.weights.score_solver(basis), np.empty((len(self.X), basis.shape[1]))
        for rows in self.weights.blocks:
            slope[rows] = self.weights.times(self.X[rows] - offset, rows) @ basis
        steps = [solve(slope)]
        # Uneven or correlated weights lose digits, which a further pass wins back.
        for passes_left in (2, 1, 0):
            scores = sum(steps[1:], steps[0])
            design = scores[:, self.form.rows :]
            design = np.hstack([design, np.ones((len(design), int(self.form.columns)))])
            objective, gradient = 0.0, np.zeros(design.shape[1:] + offset.shape)
            for rows in self.weights.blocks:
                residuals = self.residuals(basis, offset, steps, rows)
                weighted = self.weights.times(residuals, rows)
                objective += max(float(np.vdot(residuals, weighted)), 0.0)
                slope[rows] = weighted @ basis
                gradient += design[rows].T @ weighted
            step = solve(slope)
            if not passes_left or np.vdot(step, slope) <= 1e-20 * objective + 10 * self.rounding:
                break
            steps.append(step)
        return Point(self, basis, offset, steps, scores, design, objective, gradient.T, solve)

    def residuals(self, basis: Array, offset: Array, steps: list[Array], rows: slice) -> Array:
        """Return a block's residuals. Each of ``steps`` corrects the last one's rounding."""
        residuals = self.X[rows] - offset
        for step in steps:
            residuals -= step[rows] @ basis.T
        return residuals


@dataclass(frozen=True, eq=False)
class Point:
    """The fit at given loadings and offsets, with the derivatives of half of S² there.

    A step from it is (channels, rank), with one more column if the offsets are fitted. ``design``
    times a step's transpose is the change of the fitted matrix: it holds the scores, and a column
    of ones for the offsets. With row offsets, ``basis`` and ``scores`` have a first column for
    them, which ``design`` lacks. ``steps`` sum to the scores, and are kept apart to save digits.
    """

    surface: Surface
    basis: Array
    offset: Array
    steps: list[Array]
    scores: Array
    design: Array
    objective: float
    negative_gradient: Array
    solve_scores: Solver

    def weighted(self, rows: slice) -> Array:
        """Return the precision times a block's residuals."""
        residuals = self.surface.residuals(self.basis, self.offset, self.steps, rows)
        return self.surface.weights.times(residuals, rows)

    def preconditioner(self, coupled: bool) -> Solver:
        """Return a rough solver for steps. If ``coupled``, it allows for the scores following.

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
        weights, (rank, _, first) = self.surface.weights, self.surface.form
        slope, product = np.empty(self.scores.shape), np.zeros(step.T.shape)
        for rows in weights.blocks:
            slope[rows] = weights.times(self.design[rows] @ step.T, rows) @ self.basis
            if exact:
                slope[rows, first:] -= self.weighted(rows) @ step[:, :rank]
        follow = self.solve_scores(slope)
        # The step's change of the fit, less what the scores take back as they follow it.
        amounts, shapes = np.hstack([self.design, -follow]), np.hstack([step, self.basis]).T
        for rows in weights.blocks:
            product += self.design[rows].T @ weights.times(amounts[rows] @ shapes, rows)
            if exact:
                product[:rank] += follow[rows, first:].T @ self.weighted(rows)
        return product.T

    def moved(self, step: Array) -> "Point":
        rank, columns, rows = self.surface.form
        offset = self.offset + step[:, -1] if columns else self.offset
        return self.surface.at(self.basis[:, rows:] + step[:, :rank], offset)

    def factors(self) -> Factors:
        rows = self.surface.form.rows
        row_offsets = self.scores[:, :rows] @ self.basis[0, :rows]
        return Factors(self.offset, row_offsets, self.basis[:, rows:], self.scores[:, rows:])
