"""The concentrations in one matrix, given the analytes' responses.

The matrix is fitted as ``sum(amounts[r] * responses[r])`` by weighted least squares. Residual
bilinearisation (Öhman, Geladi and Wold 1990) adds a matrix of low rank, for unknown constituents.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sigmaspec import Array, SigmaspecError, noise_edge

from .._lapack import orthonormal
from .bilinear import Dyads, NormalEquations, alike, decompose, dyads, fit_low_rank, inner

# The most Gauss-Newton steps of ``bilinearise``. Half as many are enough in
# ``benchmarks.constants``.
_MAX_STEPS = 30
# The least share of an interferent's profile that must lie outside those of the analytes. With
# less, an error in the profiles is amplified over thirtyfold. With zero,
# tests/second_order/test_trust.py fails; half or twice this changes nothing in
# ``benchmarks.constants``.
_DISTINCT = 0.03


@dataclass(frozen=True, eq=False)
class AmountsFit:
    """One matrix regressed on the analytes' responses.

    ``gains``, (R, I, J), holds each amount's derivative by each cell. ``covariance`` is that of the
    ``amounts``, if the weights are inverse variances. ``q`` is the weighted sum of squared
    residuals. ``fitted`` and the count of ``parameters`` include any unexpected constituents, and
    ``interferents`` has the weighted sum of squares of each of those.
    """

    amounts: Array
    gains: Array
    covariance: Array
    fitted: Array
    q: float
    parameters: int
    interferents: tuple[float, ...] = ()


def fit_amounts(matrix: Array, weights: Array, responses: Array) -> AmountsFit:
    """Regress a matrix on (R, I, J) ``responses``. ``weights`` is (I, J) or (1, 1)."""
    gains, covariance = _gains(weights, responses)
    amounts = np.tensordot(gains, matrix)
    fitted = np.tensordot(amounts, responses, 1)
    q = float(np.sum(weights * (matrix - fitted) ** 2))
    return AmountsFit(amounts, gains, covariance, fitted, q, len(amounts))


def bilinearise(
    matrix: Array, weights: Array, profiles: tuple[Array, Array], start: AmountsFit, rank: int
) -> AmountsFit | None:
    """Fit ``rank`` unexpected constituents beside the analytes, or return None if that fails.

    Each step regresses on the part of the responses that no small change of the interferents could
    mimic. That is a Gauss-Newton step, so a few serve where plain alternation needs thousands.
    """
    responses = dyads(*profiles)

    def trial(amounts: Array, columns: Array | None = None) -> _Trial:
        rest = matrix - np.tensordot(amounts, responses, 1)
        found = fit_low_rank(rest, weights, rank, columns)
        residual = rest - found.rows @ found.columns.T
        return _Trial(float(np.sum(weights * residual**2)), amounts, found, residual)

    # The better of two starts is used. The fit without interferents often lies in the wrong valley,
    # and rank annihilation fails for weak interferents.
    best = trial(start.amounts)
    filled = np.where(weights > 0, matrix, matrix - best.residual)
    best = min(best, trial(_annihilated(filled, profiles, rank)), key=lambda each: each.q)
    for _ in range(_MAX_STEPS):
        q, amounts, found, residual = best
        bases = orthonormal(found.rows), orthonormal(found.columns)
        mimicked = NormalEquations(alike(weights, rank), *bases).absorbed(weights * responses)
        try:
            gains, covariance = _gains(weights, responses - mimicked)
        except SigmaspecError:
            return None
        step = np.tensordot(gains, residual)
        # Converged, if the step is under 0.03 standard errors.
        if (step**2 < 1e-3 * max(q / matrix.size, 1) * covariance.diagonal()).all():
            if _is_drift(found, profiles, float(np.mean(1 / weights[weights > 0]))):
                return None
            parameters = len(amounts) + rank * (sum(matrix.shape) - rank)
            singular = decompose(found.rows @ found.columns.T * np.sqrt(weights))[1][:rank]
            fitted, sizes = matrix - residual, tuple(singular**2)
            return AmountsFit(amounts + step, gains, covariance, fitted, q, parameters, sizes)
        trials = (trial(amounts + length * step, bases[1]) for length in (1, 0.3, 0.05))
        if (better := next((each for each in trials if each.q < q), None)) is None:
            return None
        best = better
    return None


class _Trial(NamedTuple):
    q: float
    amounts: Array
    interferents: Dyads
    residual: Array


def _is_drift(found: Dyads, profiles: tuple[Array, Array], variance: float) -> bool:
    """Say whether an interferent's row or column profile lies within those of the analytes.

    An analyte whose peak has moved looks like that. Such a fit may leave no residual and still be
    far from the true amounts.
    """
    sides = found.rows, found.columns
    for axis in (0, 1):
        own = sides[axis] @ (sides[1 - axis].T @ orthonormal(sides[1 - axis]))
        outside = own - profiles[axis] @ np.linalg.lstsq(profiles[axis], own)[0]
        whole, new = np.linalg.svd([own, outside], compute_uv=False)[:, -1]
        if new < _DISTINCT * whole + noise_edge(len(own), 1, variance):
            return True
    return False


def _annihilated(matrix: Array, profiles: tuple[Array, Array], rank: int) -> Array:
    """Return the amounts whose removal leaves a matrix of ``rank``; exact if there is no noise."""
    (rows, columns), (down, across) = profiles, map(np.linalg.pinv, profiles)
    outside = matrix - rows @ (down @ matrix)
    left, _, right = (part[..., :rank] for part in decompose(outside - outside @ columns @ across))
    core = np.linalg.pinv(left.T @ matrix @ right)
    return np.diagonal(down @ (matrix - matrix @ right @ core @ (left.T @ matrix)) @ across.T)


def _gains(weights: Array, responses: Array) -> tuple[Array, Array]:
    """Return the least-squares amounts' derivatives by each cell, and their covariance."""
    weighted = weights * responses
    normal = inner(weighted, responses)
    size = np.sqrt(normal.diagonal())
    if not size.all() or np.linalg.eigvalsh(normal / size / size[:, None])[0] < 1e-12:
        raise SigmaspecError("the cells that are left don't tell the analytes apart")
    covariance = np.linalg.inv(normal)
    return np.tensordot(covariance, weighted, 1), covariance
