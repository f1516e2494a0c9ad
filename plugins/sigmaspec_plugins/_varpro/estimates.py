"""What a fit found, with the linear approximation to its uncertainty."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import fdtri, stdtrit

from sigmaspec import Array, SigmaspecError


@dataclass(frozen=True, eq=False)
class Estimates:
    """The nonlinear parameters and the linear coefficients of a fit, with their uncertainty.

    Whatever was fixed has no error. Whatever the data don't determine has an infinite one, and a
    remark; its value is only where the search stopped.

    Attributes
    ----------
    names : list of str
        The names of the parameters.
    terms : list of str
        The names of the terms, whose coefficients are fitted.
    parameters : array of shape (n_parameters,)
        The nonlinear parameters.
    covariance : array of shape (n_parameters, n_parameters)
        Their covariance, in the linear approximation.
    coefficients : array of shape (n_terms, n_responses) or (n_terms,)
        The linear coefficients: a set for each response, or one for all.
    conditional_covariance : array of shape (n_sets, n_terms, n_terms)
        The covariance that the coefficients would have if the parameters were known.
    sensitivity : array of shape (n_parameters, n_terms, n_sets)
        How the coefficients follow the parameters.
    objective : float
        The weighted residual sum of squares, or the logarithm of the determinant.
    dof : int
        The degrees of freedom.
    response_covariance : array of shape (n_responses, n_responses) or None
        The covariance of the errors at one point, where it was estimated.
    remarks : dict of str to str
        Maps a short flag to a sentence.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec_plugins import VariableProjection
    >>> t = np.linspace(0, 5, 50)
    >>> y = np.random.default_rng(0).normal(2 * np.exp(-0.7 * t), 0.01)
    >>> estimates = VariableProjection("parallel-decays", [1.0]).fit(t, y).estimates_
    >>> estimates.names, estimates.intervals(0.95).round(1).tolist()
    (['rate_1'], [[0.7, 0.7]])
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
    _linearised: Array | None = field(default=None, repr=False)
    _undetermined_terms: tuple[int, ...] = field(default=(), repr=False)

    @property
    def _finite_covariance(self) -> Array:
        """The covariance before any error was made infinite, which still holds for the curves."""
        return self.covariance if self._linearised is None else self._linearised

    @property
    def standard_errors(self) -> Array:
        """The standard errors of the parameters."""
        return np.sqrt(np.diag(self.covariance))

    @property
    def correlation(self) -> Array:
        """The correlations of the parameters."""
        errors = np.where(self._fitted, self.standard_errors, 1)
        correlation = self.covariance / errors / errors[:, None]
        np.fill_diagonal(correlation, 1)
        return correlation

    @property
    def coefficient_errors(self) -> Array:
        """The standard errors of the coefficients, which include what the parameters' add."""
        own = np.diagonal(self.conditional_covariance, axis1=1, axis2=2).T
        moved = np.tensordot(self._finite_covariance, self.sensitivity, 1)
        variance = own + np.sum(moved * self.sensitivity, axis=0)
        variance[list(self._undetermined_terms)] = np.inf
        return np.sqrt(variance).reshape(self.coefficients.shape)

    def joint_covariance(self) -> Array:
        """Return the covariance of the parameters, then the coefficients of each response."""
        count, terms, sets = self.sensitivity.shape
        follow = np.c_[np.eye(count), self.sensitivity.mT.reshape(count, sets * terms)]
        joint = follow.T @ self._finite_covariance @ follow
        coupling = np.eye(sets)
        if self.response_covariance is not None and sets > 1:
            coupling = self.response_covariance / np.diag(self.response_covariance)[:, None]
        blocks = np.einsum("jl,jab->jalb", coupling, np.nan_to_num(self.conditional_covariance))
        joint[count:, count:] += blocks.reshape(sets * terms, sets * terms)
        errors = np.r_[self.standard_errors, self.coefficient_errors.T.ravel()]
        return without_values(joint, np.flatnonzero(np.isinf(errors)))

    def intervals(self, confidence: float = 0.95) -> Array:
        """Return the lower and upper limit of each parameter, (parameters, 2)."""
        return self._limits(self.parameters, self.standard_errors, confidence)

    def coefficient_intervals(self, confidence: float = 0.95) -> Array:
        """Return the lower and upper limit of each coefficient, along a last axis."""
        return self._limits(self.coefficients, self.coefficient_errors, confidence)

    def in_region(self, parameters: ArrayLike, confidence: float = 0.95) -> bool:
        """Say whether ``parameters`` lie in the joint confidence region of those determined."""
        free = self._fitted
        distance = (np.asarray(parameters) - self.parameters)[free] / self.standard_errors[free]
        squared = distance @ np.linalg.solve(self.correlation[np.ix_(free, free)], distance)
        return bool(squared <= free.sum() * fdtri(free.sum(), self.dof, probability(confidence)))

    @property
    def _fitted(self) -> Array:
        return (self.standard_errors > 0) & (self.standard_errors < np.inf)

    def _limits(self, values: Array, errors: Array, confidence: float) -> Array:
        half = stdtrit(self.dof, (1 + probability(confidence)) / 2) * errors
        return np.stack([values - half, values + half], axis=-1)


def without_values(covariance: Array, places: Array) -> Array:
    """Return a copy with infinite variances at ``places``, and NaN for their covariances."""
    covariance = covariance.copy()
    covariance[places] = covariance[:, places] = np.nan
    covariance[places, places] = np.inf
    return covariance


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
