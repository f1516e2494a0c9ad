"""Variable projection: the sum of squares with the linear coefficients eliminated.

For a basis ``C(x)`` and whitened responses ``Y``, the best coefficients are ``B = pinv(C) @ Y``, so

    S(x) = |P @ Y|²,   where P = I - C @ pinv(C)

depends on the nonlinear parameters alone (Golub and Pereyra 1973). Its Jacobian is taken as ``P @
dC/dx @ B`` (Kaufman 1975), which also gives the parameters' covariance with the coefficients
allowed for.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dgeqrf

from sigmaspec import Array, SigmaspecError

from .marquardt import Quadratic
from .model import SeparableModel
from .weights import Errors, weights_for

# Singular values below this share of the largest, or near the basis's own error, count as zero.
# That is rounding, with four digits to spare.
_RANK_TOLERANCE = 1e-12
# A Gram matrix squares the condition number. Up to this one, eleven of sixteen digits remain.
_GRAM_CONDITION = 300
# Covers the rounding of a Gram matrix with a unit diagonal, so that it stays positive definite.
_GRAM_RIDGE = 1e-14


class Problem:
    """A model and a (points, responses) table to fit it to. NaN is a missing cell."""

    def __init__(self, model: SeparableModel, Y: Array, errors: Errors | None) -> None:
        if len(Y) != len(model.t):
            raise SigmaspecError(
                f"Y has {len(Y)} rows for {len(model.t)} values of t; give it a row for each, "
                "and a column for each response"
            )
        if model.responses not in (None, Y.shape[1]):
            raise SigmaspecError(
                f"the model gives {model.responses} responses, but the data have {Y.shape[1]}; "
                "give a column for each"
            )
        self.model, self.Y, self.errors = model, Y, errors
        self.observed = np.isfinite(Y)
        self.weights = weights_for(self.observed, errors, model.shared, model.chirp)
        table = np.where(self.observed, Y, 0).reshape(-1, len(self.weights.columns))
        self.values = self.weights.whiten(table)
        self.size = float(np.linalg.norm(self.values))
        self.count = int(np.count_nonzero(self.observed))
        self.linear = np.isnan(model.held)
        columns = self.weights.columns
        # A known coefficient is the same for every response, so it is whitened as a row of ones.
        ones = columns.sum(axis=0) if columns.ndim == 2 else columns
        self.held = np.nan_to_num(model.held)[:, None] * ones[: self.values.shape[2]]

    def holding(self, x: Array, fixed: Array) -> "ResponseProjection":
        """Return the fit at ``x``, as one in which the ``fixed`` parameters are no longer free."""
        model, free = self.model, self.model.free.copy()
        free[model.free] = ~fixed
        lower, upper = model.lower[~fixed], model.upper[~fixed]
        model = replace(model, start=model.theta(x), free=free, lower=lower, upper=upper)
        return ResponseProjection(Problem(model, self.Y, self.errors), x[~fixed])


class ResponseProjection:
    """The least-squares fit at the nonlinear parameters ``x`` (Golub and Pereyra 1973).

    Arrays are whitened, and grouped as ``Weights`` describes. ``span`` is an orthonormal basis
    of the fitted terms, and ``inverse`` takes coordinates in it to their coefficients.
    """

    def __init__(self, problem: Problem, x: Array) -> None:
        self.problem, self.x, self.objective = problem, x, np.inf
        self._chirped = problem.model.chirped(x)
        matrix = self._chirped.matrix if self._chirped else problem.model.matrix(x)
        self.matrix = problem.weights.weigh(matrix[:, None])[:, 0]
        if not np.isfinite(self.matrix).all():
            return
        target, terms = problem.values, self.matrix
        if not problem.linear.all():
            target, terms = target - terms @ problem.held, terms[:, :, problem.linear]
        # Terms are scaled alike, so that the rank doesn't depend on their units.
        terms = np.ascontiguousarray(terms.mT)
        sizes = np.maximum(terms.max(axis=2), -terms.min(axis=2))
        self.scales = np.divide(1, sizes, out=np.zeros(sizes.shape), where=sizes > 1e-150)
        span, self.singular, self.directions, loss = _svd((terms * self.scales[..., None]).mT)
        accuracy = problem.model.hints.accuracy
        self.kept = self.singular > max(_RANK_TOLERANCE, 10 * accuracy) * self.singular[:, :1]
        self.span = span if self.kept.all() else span * self.kept[:, None]
        reciprocal = self.kept / np.where(self.kept, self.singular, 1)
        self.inverse = self.scales[:, :, None] * self.directions.mT * reciprocal[:, None]
        coordinates = self.span.mT @ target
        self.coefficients = np.repeat(problem.held[None], len(target), axis=0)
        self.coefficients[:, problem.linear] = self.inverse @ coordinates
        self.residuals = self.span @ coordinates
        np.subtract(target, self.residuals, out=self.residuals)
        total = float(np.vdot(self.residuals, self.residuals))
        self.objective = total if np.isfinite(total) else np.inf
        # Where large terms nearly cancel, the rounding error is that of the terms, not of the fit.
        amplified = float(
            np.linalg.norm(coordinates * (reciprocal * self.singular[:, :1])[..., None] ** loss)
        )
        self.rounding = 4 * accuracy * (problem.size + amplified)

    @cached_property
    def dof(self) -> int:
        """The observations less the coefficients and parameters that are fitted."""
        fitted = self.kept.sum() * self.residuals.shape[2] + len(self.x)
        return int(self.problem.count - fitted)

    @property
    def variance(self) -> float:
        return self.objective / max(self.dof, 1)

    @cached_property
    def slopes(self) -> Array:
        """The basis's derivatives."""
        return self.problem.model.slopes(self.x)

    @cached_property
    def kaufman(self) -> tuple[Array, Array, Array]:
        """Return the fitted responses' derivatives, split by the span, as ``outside, inside, V``.

        ``outside`` is their part outside the span, which is the Jacobian of Kaufman (1975).
        ``inside`` holds their coordinates in it. The two are (groups, parameters, rows or terms,
        columns), and compressed: multiplied by ``V.T``, they have a column for each response. The
        coefficients have no higher rank than there are terms, so that many columns are enough
        however many responses a group has.
        """
        coefficients = self.coefficients
        mixtures = np.ones((1, 1))
        if coefficients.shape[2] > 1:
            mixtures, triangle = np.linalg.qr(coefficients[0].T)
            coefficients = triangle.T[None]
        # Products are taken transposed, which keeps the long axis contiguous.
        if slopes := self._chirped:
            moved = slopes.spread @ slopes.mixed(coefficients[..., 0]) @ slopes.functions
            moved = moved[..., None]
        else:
            moved = (coefficients.mT[:, None] @ self.slopes.mT).mT
        moved = self.problem.weights.weigh(moved).mT
        rows = moved.reshape(len(moved), -1, moved.shape[3])
        inside = rows @ self.span
        rows -= inside @ self.span.mT
        inside = inside.reshape(*moved.shape[:3], self.span.shape[2])
        return rows.reshape(moved.shape).mT, inside.mT, mixtures

    @cached_property
    def quadratic(self) -> Quadratic:
        outside, inside, mixtures = self.kaufman
        residuals = mixtures.T @ self.residuals.mT
        jacobian = outside.mT.swapaxes(0, 1).reshape(len(self.x), residuals.size)
        factor, target = triangulate(jacobian, residuals.ravel())
        unprojected_norms = np.sqrt((factor**2).sum(axis=0) + (inside**2).sum(axis=(0, 2, 3)))
        return Quadratic(factor, target, unprojected_norms)

    @cached_property
    def guide(self) -> Quadratic:
        """The quadratic by which a descent steps: Kaufman's, but under chirp Golub and Pereyra's.

        Kaufman omits the term ``-pinv(C).T @ dC.T @ r``, which vanishes with the residuals ``r``.
        A coherent artefact makes them large, and the term then halves the iterations
        (``benchmarks.varpro``). Steps need few digits, so this is built from each
        wavelength's normal equations, without the whole Jacobian.
        """
        if not (slopes := self._chirped):
            return self.quadratic
        weigh, spread = self.problem.weights.weigh, slopes.spread
        moved = slopes.mixed(self.coefficients[..., 0]) @ slopes.functions
        moved = weigh(moved[..., None])[..., 0]
        inside, whole = moved @ self.span, moved @ moved.mT
        overlaps = slopes.functions @ weigh(self.residuals[:, None])[:, 0]
        # The species come first among the terms. A baseline has no derivatives.
        species = self.problem.linear[: slopes.weights.shape[1]]
        omitted = np.tensordot(overlaps[..., 0], slopes.weights[:, species], (1, 2))
        omitted = omitted @ self.inverse[:, : species.sum()]
        normal = spread @ (whole - inside @ inside.mT + omitted @ omitted.mT) @ spread.mT
        gradient = np.sum(spread @ (moved @ self.residuals), axis=0)[:, 0]
        norms = np.sqrt(np.sum(spread @ whole * spread, axis=(0, 2)))
        sizes = np.where(norms > 0, norms, 1)
        scaled = normal.sum(axis=0) / sizes / sizes[:, None]
        try:
            lower = np.linalg.cholesky(scaled + _GRAM_RIDGE * np.eye(len(sizes)))
        except np.linalg.LinAlgError:
            return self.quadratic
        return Quadratic(lower.T * sizes, np.linalg.solve(lower, gradient / sizes), norms)

    def fitted(self) -> Array:
        """Return the fitted responses, in their own units, as (points, responses)."""
        coefficients = self.problem.weights.restore(self.coefficients)
        values = combine(self.problem.model.matrix(self.x), coefficients)
        return values.reshape(self.problem.Y.shape)

    def same_fit(self, other: "ResponseProjection") -> bool:
        """Say whether the two objectives differ by no more than rounding."""
        # Reordering the terms changes the last digits of the sum; 1e-11 allows for five.
        resolution = 1e-11 * self.objective + self.rounding * (self.objective**0.5 + self.rounding)
        return abs(other.objective - self.objective) <= resolution

    def residual_table(self) -> Array:
        """Return the whitened residuals as (points, responses)."""
        return np.moveaxis(self.residuals, 0, -1).reshape(self.problem.Y.shape)


def _svd(matrices: Array) -> tuple[Array, Array, Array, int]:
    """Return thin SVDs, and the power of the condition number by which rounding is amplified.

    Under chirp there is a matrix for each wavelength. Decomposing their Gram matrices, where that
    loses few digits, saves a sixth of the fit's time.
    """
    if len(matrices) > 1 and matrices.size:
        values, vectors = np.linalg.eigh(matrices.mT @ matrices)
        if np.all(values[:, 0] > values[:, -1] / _GRAM_CONDITION**2):
            singular, directions = np.sqrt(values[:, ::-1]), vectors[..., ::-1].mT
            return ((directions / singular[..., None]) @ matrices.mT).mT, singular, directions, 2
    return *np.linalg.svd(matrices, full_matrices=False), 1


def combine(matrices: Array, coefficients: Array) -> Array:
    """Multiply (groups, ..., rows, terms) by (..., terms, sets of coefficients).

    Either one group serves all the sets, or each set has its own.
    """
    if len(matrices) == 1:
        return matrices[0] @ coefficients
    return np.einsum("s...rk,...ks->...rs", matrices, coefficients)


def triangulate(jacobian: Array, residuals: Array) -> tuple[Array, Array]:
    """Reduce (parameters, observations) and the residuals to a triangular factor and a target."""
    count = len(jacobian)
    packed = dgeqrf(np.concatenate([jacobian, residuals[None]]).T, overwrite_a=True)[0]
    return np.triu(packed[:count, :count]), packed[:count, count].copy()
