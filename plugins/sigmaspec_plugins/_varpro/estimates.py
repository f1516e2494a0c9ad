"""What a fit found, with the linear approximation to its uncertainty."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import fdtri, stdtrit

from sigmaspec import Array, SigmaspecError


@dataclass(frozen=True, eq=False)
class Estimates:
    """The nonlinear ``parameters`` and linear ``coefficients`` of a fit.

    ``names`` and ``terms`` label them. ``coefficients`` is (terms, responses), or (terms,) where
    there is one set. Whatever was fixed has no error. ``objective`` is the weighted residual sum
    of squares, or the logarithm of the determinant. ``response_covariance`` is the covariance of
    the errors at one point, where it was estimated. ``remarks`` maps a short flag to a sentence.

    The coefficients would have ``conditional_covariance``, (sets, terms, terms), if the
    parameters were known, and they follow those with ``sensitivity``, (parameters, terms, sets).
    """

    names: list[str]
    terms: list[str]
    parameters: Array
    covariance: Array
    coefficients: Array
    conditional_covariance: Array
    sensitivity: Array
    objective: float
    dof: int
    response_covariance: Array | None = None
    remarks: dict[str, str] = field(default_factory=dict)

    @property
    def standard_errors(self) -> Array:
        """The standard errors of the parameters."""
        return np.sqrt(np.diag(self.covariance))

    @property
    def correlation(self) -> Array:
        """The correlations of the parameters."""
        errors = np.where(self.standard_errors > 0, self.standard_errors, 1)
        correlation = self.covariance / errors / errors[:, None]
        np.fill_diagonal(correlation, 1)
        return correlation

    @property
    def coefficient_errors(self) -> Array:
        """The standard errors of the coefficients, which include what the parameters' add."""
        own = np.diagonal(self.conditional_covariance, axis1=1, axis2=2).T
        added = np.sum(np.tensordot(self.covariance, self.sensitivity, 1) * self.sensitivity, 0)
        return np.sqrt(own + added).reshape(self.coefficients.shape)

    def joint_covariance(self) -> Array:
        """Return the covariance of the parameters, then the coefficients of each response."""
        count, terms, sets = self.sensitivity.shape
        follow = np.c_[np.eye(count), self.sensitivity.mT.reshape(count, sets * terms)]
        joint = follow.T @ self.covariance @ follow
        coupling = np.eye(sets)
        if self.response_covariance is not None and sets > 1:
            coupling = self.response_covariance / np.diag(self.response_covariance)[:, None]
        blocks = np.einsum("jl,jab->jalb", coupling, np.nan_to_num(self.conditional_covariance))
        joint[count:, count:] += blocks.reshape(sets * terms, sets * terms)
        return joint

    def intervals(self, confidence: float = 0.95) -> Array:
        """Return the lower and upper limit of each parameter, (parameters, 2)."""
        return self._limits(self.parameters, self.standard_errors, confidence)

    def coefficient_intervals(self, confidence: float = 0.95) -> Array:
        """Return the lower and upper limit of each coefficient, along a last axis."""
        return self._limits(self.coefficients, self.coefficient_errors, confidence)

    def in_region(self, parameters: ArrayLike, confidence: float = 0.95) -> bool:
        """Say whether ``parameters`` lie in the joint confidence region of those fitted."""
        free = self.standard_errors > 0
        distance = (np.asarray(parameters) - self.parameters)[free] / self.standard_errors[free]
        squared = distance @ np.linalg.solve(self.correlation[np.ix_(free, free)], distance)
        return bool(squared <= free.sum() * fdtri(free.sum(), self.dof, probability(confidence)))

    def _limits(self, values: Array, errors: Array, confidence: float) -> Array:
        half = stdtrit(self.dof, (1 + probability(confidence)) / 2) * errors
        return np.stack([values - half, values + half], axis=-1)


def probability(confidence: float) -> float:
    """Return ``confidence``, if it is a probability."""
    if not 0 < confidence < 1:
        raise SigmaspecError(f"confidence is {confidence}; give a number between 0 and 1")
    return confidence


def inverse_gram(factor: Array) -> Array:
    """Return the inverse of ``factor.T @ factor``, without squaring its condition."""
    lengths = np.linalg.norm(factor, axis=0)
    root = np.linalg.inv(factor / lengths) / lengths[:, None]
    return root @ root.T
