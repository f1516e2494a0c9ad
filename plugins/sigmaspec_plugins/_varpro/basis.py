"""The interface of a basis: the matrix ``C(theta)`` in the model ``Y = C(theta) @ coefficients``.

Such a model is separable (Golub and Pereyra 1973): at any ``theta``, the best coefficients follow
by linear least squares, so only ``theta`` is searched for.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sigmaspec import Array, Component, SigmaspecError, make_plugin


class Hints(NamedTuple):
    """What a built-in basis can tell the fit about itself. The defaults suit any basis."""

    # The range of each parameter, (parameters, 2), that the points can show. Restarts look there.
    plausible: Array | None = None
    # At a given theta, for each positive parameter in whose reciprocal the basis is nearly linear:
    # the largest reciprocal for which that holds. It is zero for the other parameters.
    reciprocal: Callable[[Array], Array] | None = None
    # How many of the first parameters might change places and leave the fit the same; None for all.
    exchangeable: int | None = None
    # The relative error of the basis's values.
    accuracy: float = float(np.finfo(float).eps)
    # Whether linearly dependent terms are to be expected, and so no reason to refuse a fit.
    terms_may_depend: bool = False


class Basis(Component, ABC):
    """The matrix ``C(theta)`` of a separable model, ``Y = C(theta) @ coefficients``.

    A basis needs only ``__call__``. Register it with the hook ``register_bases``, so that it has
    a name on the command line and in model files.

    References
    ----------
    Golub and Pereyra (1973) for separable models.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec_plugins import Basis
    >>> class Power(Basis):
    ...     def __call__(self, t, theta):
    ...         return t[:, None] ** theta
    >>> Power()(np.array([2.0, 3.0]), np.array([2.0])).tolist()
    [[4.0], [9.0]]
    """

    @abstractmethod
    def __call__(self, t: Array, theta: Array) -> Array:
        """Return the basis.

        Parameters
        ----------
        t : array of shape (n_points,) or (n_points, n_predictors)
            The predictors, such as times.
        theta : array of shape (n_parameters,)
            The nonlinear parameters.

        Returns
        -------
        array of shape (n_points, n_terms) or (n_points, n_responses, n_terms)
            In the first form each response has coefficients of its own. In the second they all
            share one set.
        """

    def derivatives(self, t: Array, theta: Array) -> Array | None:
        """Return the basis's derivative by each parameter, stacked, or None to use differences."""
        return None

    def names(self, count: int) -> list[str]:
        """Name the nonlinear parameters, or refuse a start that has ``count`` of them."""
        return numbered("theta", count)

    def terms(self, count: int) -> list[str] | None:
        """Name the terms, given the number of parameters, or return None to have them numbered."""
        return None

    def responses(self) -> list[str] | None:
        """Name the responses that share coefficients, to match a table's columns by heading."""
        return None

    def bounds(self, count: int) -> list[tuple[float, float]]:
        """Return the least and the greatest value that each parameter can have."""
        return [(-np.inf, np.inf)] * count

    def _hints(self, t: Array, count: int) -> Hints:
        return Hints()


class FunctionBasis(Basis):
    """A user's own function, as a basis."""

    def __init__(self, function: Callable[[Array, Array], Any]) -> None:
        self.function = function

    def __call__(self, t: Array, theta: Array) -> Array:
        return self.function(t, theta)


def resolve(basis: Any) -> Basis:
    """Return a basis given as one, as a function, or as ``name`` or ``name:key=value,...``."""
    if isinstance(basis, str):
        return make_plugin("bases", basis)
    if isinstance(basis, type) or not callable(basis):
        raise SigmaspecError(f"basis is {basis!r}; give a name, a Basis, or a function of t, theta")
    return basis if isinstance(basis, Basis) else FunctionBasis(basis)


def numbered(stem: str, count: int) -> list[str]:
    """Return ``stem_1``, ``stem_2`` and so on."""
    return [f"{stem}_{k + 1}" for k in range(count)]


def one_predictor(t: Array) -> Array:
    """Return ``t`` as a vector, for a basis that is a function of one variable."""
    t = np.asarray(t, dtype=float)
    if t.size != len(t):
        raise SigmaspecError(f"t has shape {t.shape}; this basis takes one value for each point")
    return t.ravel()


def spacing_and_span(t: Array) -> tuple[float, float]:
    """Return the least distance between values of one predictor, and the greatest."""
    steps = np.diff(np.unique(t))
    return (steps.min(), steps.sum()) if len(steps) else (np.nan, np.nan)


def with_baseline(columns: Array, baseline: bool, level: float) -> Array:
    """Append a constant term if asked: ``level`` is 1 in a basis, and 0 in its derivatives."""
    if not baseline:
        return columns
    return np.concatenate([columns, np.full((*columns.shape[:-1], 1), level)], axis=-1)
