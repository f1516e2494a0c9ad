"""The determinant criterion (Box and Draper 1965), for responses of unknown covariance.

For residuals ``Z``, (points, responses), it minimises ``det(Z.T @ Z)``. That is the likelihood with
the responses' covariance replaced by its best estimate, ``Z.T @ Z / points``.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from sigmaspec import Array, SigmaspecError

from .diagnosis import involved, listed
from .marquardt import Quadratic
from .projection import Problem, ResponseProjection, triangulate

# Rounding hides an exact linear relation among the responses. But a combination of them is never
# taken for one if its spread is at least this share of what independent errors would give it. In
# ``benchmarks.constants``, half of this misses the relations in rounded data, and twice it refuses
# no independent responses.
_INDEPENDENT = 0.1


class Determinant:
    """The geometric mean of the eigenvalues of ``Z.T @ Z``, for the residuals ``Z`` at ``x``.

    Where each response has its own coefficients, least squares gives them under any covariance,
    so they are eliminated. Shared coefficients depend on it, and follow the parameters in ``x``.
    """

    def __init__(self, problem: Problem, x: Array) -> None:
        self.problem, self.x, self.objective = problem, x, np.inf
        self.projection = fit = ResponseProjection(problem, x[: problem.model.free.sum()])
        if not np.isfinite(fit.objective):
            return
        residuals, self.coefficients = fit.residual_table(), problem.held.copy()
        if problem.model.shared:
            self.coefficients[problem.linear, 0] = x[len(fit.x) :]
            residuals = (problem.values - fit.matrix @ self.coefficients).reshape(problem.Y.shape)
        self.span, self.triangle = np.linalg.qr(residuals)
        if (sizes := np.abs(np.diag(self.triangle))).all():
            self.objective = float(np.exp(2 * np.mean(np.log(sizes))))
            self.rounding = fit.rounding * self.objective**0.5 / sizes.min()

    @property
    def dof(self) -> int:
        """The complete points, less the terms and parameters that are fitted."""
        points = self.problem.observed.all(axis=1).sum()
        return int(points - self.problem.linear.sum() - len(self.projection.x))

    @property
    def variance(self) -> float:
        return self.objective / (len(self.triangle) * self.dof)

    @cached_property
    def _whitened_slopes(self) -> Array:
        fit = self.projection
        if self.problem.model.shared:
            by_parameter = self.problem.weights.weigh(fit.slopes @ self.coefficients)
            slopes = np.r_[by_parameter[0, :, :, 0], fit.matrix[0].T[self.problem.linear]]
        else:
            slopes = fit.kaufman[0][0] @ fit.kaufman[2].T
        return slopes.reshape(len(self.x), *self.span.shape) @ np.linalg.inv(self.triangle)

    @cached_property
    def curved(self) -> Array | None:
        """The Cholesky factor of half the Hessian of the logarithm (Bates and Watts 1988, 4.2).

        It leaves out the model's second derivatives, and is None if it isn't positive definite.
        """
        inside = self.span.T @ self._whitened_slopes
        outside = self._whitened_slopes - self.span @ inside
        hessian = np.tensordot(outside, outside, ([1, 2], [1, 2]))
        hessian -= np.tensordot(inside, inside, ([1, 2], [2, 1]))
        try:
            return np.linalg.cholesky(hessian).T
        except np.linalg.LinAlgError:
            return None

    @property
    def guide(self) -> Quadratic:
        return self.quadratic

    @cached_property
    def quadratic(self) -> Quadratic:
        slopes = self._whitened_slopes.reshape(len(self.x), self.span.size)
        if self.curved is None:
            # Weighting by the present covariance bounds the criterion from above.
            factor, target = triangulate(slopes, self.span.ravel())
        else:
            factor, target = self.curved, np.linalg.solve(self.curved.T, slopes @ self.span.ravel())
        unit = np.sqrt(self.objective / len(self.triangle))
        return Quadratic(unit * factor, unit * target, unit * np.linalg.norm(slopes, axis=1))


def check_counts(problem: Problem) -> None:
    """Refuse a table on which the determinant is zero, or has no degrees of freedom."""
    points, responses = int(problem.observed.all(axis=1).sum()), problem.Y.shape[1]
    terms, parameters = int(problem.linear.sum()), int(problem.model.free.sum())
    if problem.model.shared:
        terms, parameters = 0, parameters + terms
    if points - terms < responses or points - terms <= parameters:
        less = f" less {terms} terms" if terms else ""
        raise SigmaspecError(
            f"the determinant criterion needs at least as many observations as responses "
            f"({responses}) and more than parameters ({parameters}), but there are {points} "
            f"complete points{less}; use least squares, or fewer responses"
        )


def check_independence(Y: Array, residuals: Array, names: Sequence[str]) -> None:
    """Refuse responses that are linearly dependent, exactly or but for their last digit.

    The determinant would be ruled by that relation and not by the model (Box and others 1973).
    ``residuals`` are those of least squares.
    """
    lengths, sizes = np.linalg.norm(residuals, axis=0), np.linalg.norm(Y, axis=0)
    # Residuals under 1e-12 of the data are rounding, with four digits to spare. The determinant
    # squares the singular values, so the limit for those, below, is the root of that: 1e-6.
    exact = lengths <= 1e-12 * sizes
    if exact.any():
        found = np.array(names)[exact].tolist()
        raise SigmaspecError(
            f"the model fits {listed(found)} exactly, so the determinant is zero; "
            "leave that out, or use least squares"
        )
    _, singular, directions = np.linalg.svd(residuals / lengths, full_matrices=False)
    relations = directions[singular < 1e-6]
    if not len(relations) and len(Y) > len(names):
        _, singular, directions = np.linalg.svd((Y - Y.mean(axis=0)) / lengths, False)
        # ``relative`` is each combination's spread, as a share of what independent errors would
        # give it. ``digit`` is the share that the responses' last digit could account for.
        relative = singular * np.sqrt(len(Y) / (len(Y) - len(names)))
        digit = np.linalg.norm(directions * _resolution(Y) / lengths, axis=1) * np.sqrt(len(Y))
        relations = directions[relative < np.clip(digit, 1e-6, _INDEPENDENT)]
    if len(relations):
        found = involved(np.linalg.norm(relations, axis=0), names)
        raise SigmaspecError(
            f"the responses {listed(found)} are linearly dependent, which makes the determinant "
            f"meaningless; leave out {len(relations)} that others determine, or use least squares"
        )


def _resolution(Y: Array) -> Array:
    """Return the step to which each response was rounded, or next to nothing if it wasn't."""
    steps = []
    for column in Y.T:
        # Euclid's algorithm finds the gaps' greatest common divisor, to single precision.
        step, tolerance = 0.0, 1e-7 * np.ptp(column)
        for gap in np.diff(np.unique(column)).tolist():
            while gap > tolerance:
                step, gap = gap, abs(step - gap * round(step / gap))
        steps.append(step)
    return np.array(steps)
