"""Variable projection: the sum of squares with the linear coefficients eliminated."""

from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dgeqrf

from sigmaspec import Array, SigmaspecError

from .marquardt import Quadratic
from .model import SeparableModel
from .weights import Errors, weights_for

_EPS = np.finfo(float).eps
_RANK_TOLERANCE = 1e-12


class Problem:
    """A model and a (points, responses) table to fit it to. NaN is a missing cell."""

    def __init__(self, model: SeparableModel, Y: Array, errors: Errors | None) -> None:
        if len(Y) != len(model.t):
            raise SigmaspecError(
                f"Y has {len(Y)} rows for {len(model.t)} values of t; give it a row for each, "
                "and a column for each response"
            )
        if model.shared and model.shape[1] != Y.shape[1]:
            raise SigmaspecError(
                f"the model gives {model.shape[1]} responses, but the data have {Y.shape[1]}; "
                "give a column for each"
            )
        self.model, self.Y, self.errors = model, Y, errors
        self.observed = np.isfinite(Y)
        self.weights = weights_for(self.observed, errors, model.shared)
        table = np.where(self.observed, Y, 0).reshape(-1, len(self.weights.columns))
        self.values = self.weights.whiten(table)
        self.size = float(np.linalg.norm(self.values))
        self.linear = np.isnan(model.held)
        columns = self.weights.columns
        ones = columns.sum(axis=0) if columns.ndim == 2 else columns
        self.held = np.nan_to_num(model.held)[:, None] * ones[: self.values.shape[2]]


class ResponseProjection:
    """The least-squares fit at the nonlinear parameters ``x`` (Golub and Pereyra 1973).

    Arrays are whitened, and grouped as ``Weights`` describes. ``span`` is an orthonormal basis
    of the fitted terms, and ``inverse`` takes coordinates in it to their coefficients.
    """

    def __init__(self, problem: Problem, x: Array) -> None:
        self.problem, self.x, self.objective = problem, x, np.inf
        self.matrix = problem.weights.weigh(problem.model.matrix(x)[None, None])[:, 0]
        if not np.isfinite(self.matrix).all():
            return
        target, terms = problem.values, self.matrix
        if not problem.linear.all():
            target, terms = target - terms @ problem.held, terms[:, :, problem.linear]
        # Terms are scaled alike, so that the rank doesn't depend on their units.
        sizes = np.abs(np.ascontiguousarray(terms.mT)).max(axis=2)
        self.scales = np.divide(1, sizes, out=np.zeros(sizes.shape), where=sizes > 1e-150)
        span, self.singular, self.directions = np.linalg.svd(
            terms * self.scales[:, None], full_matrices=False
        )
        self.kept = self.singular > _RANK_TOLERANCE * self.singular[:, :1]
        self.span = span * self.kept[:, None]
        reciprocal = self.kept / np.where(self.kept, self.singular, 1)
        self.inverse = self.scales[:, :, None] * self.directions.mT * reciprocal[:, None]
        coordinates = self.span.mT @ target
        self.coefficients = np.repeat(problem.held[None], len(target), axis=0)
        self.coefficients[:, problem.linear] = self.inverse @ coordinates
        self.residuals = self.span @ coordinates
        np.subtract(target, self.residuals, out=self.residuals)
        total = float(np.vdot(self.residuals, self.residuals))
        self.objective = total if np.isfinite(total) else np.inf
        # Terms that nearly cancel are rounded at their own size, not that of their sum.
        amplified = float(
            np.linalg.norm(coordinates * (reciprocal * self.singular[:, :1])[..., None])
        )
        self.rounding = 4 * _EPS * (problem.size + amplified)

    @cached_property
    def dof(self) -> int:
        """The observations less the coefficients and parameters that are fitted."""
        fitted = self.kept.sum() * self.residuals.shape[2] + len(self.x)
        return int(np.count_nonzero(self.problem.observed) - fitted)

    @property
    def variance(self) -> float:
        return self.objective / max(self.dof, 1)

    @cached_property
    def slopes(self) -> Array:
        """The basis's derivatives."""
        return self.problem.model.slopes(self.x)

    @cached_property
    def kaufman(self) -> tuple[Array, Array, Array]:
        """The model's derivatives outside the span (Kaufman 1975), their coordinates in it, and V.

        Both are (groups, parameters, any, columns), and give the responses when multiplied by
        ``V.T``. The coefficients have no more rank than there are terms, so however many
        responses a group has, that many columns carry their derivatives.
        """
        coefficients = self.coefficients
        mixtures = np.ones((1, 1))
        if coefficients.shape[2] > 1:
            mixtures, triangle = np.linalg.qr(coefficients[0].T)
            coefficients = triangle.T[None]
        # Products are taken transposed, which keeps the long axis contiguous.
        moved = self.problem.weights.weigh((coefficients.mT[:, None] @ self.slopes.mT).mT)
        inside = self.span.mT[:, None] @ moved
        moved -= (inside.mT @ self.span.mT[:, None]).mT
        return moved, inside, mixtures

    @cached_property
    def quadratic(self) -> Quadratic:
        outside, inside, mixtures = self.kaufman
        residuals = mixtures.T @ self.residuals.mT
        jacobian = outside.mT.swapaxes(0, 1).reshape(len(self.x), residuals.size)
        factor, target = triangulate(jacobian, residuals.ravel())
        unprojected_norms = np.sqrt(np.sum(factor**2, axis=0) + np.sum(inside**2, axis=(0, 2, 3)))
        return Quadratic(factor, target, unprojected_norms)

    def residual_table(self) -> Array:
        """Return the whitened residuals as (points, responses)."""
        return np.moveaxis(self.residuals, 0, -1).reshape(self.problem.Y.shape)


def triangulate(jacobian: Array, residuals: Array) -> tuple[Array, Array]:
    """Reduce (parameters, observations) and the residuals to a triangular factor and a target."""
    count = len(jacobian)
    packed = dgeqrf(np.concatenate([jacobian, residuals[None]]).T, overwrite_a=True)[0]
    triangle = np.triu(packed[: count + 1])
    return triangle[:count, :count], triangle[:count, count]
