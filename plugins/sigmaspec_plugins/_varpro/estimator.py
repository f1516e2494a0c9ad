"""The estimator for separable models."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from sigmaspec import (
    Array,
    Covariance,
    Dataset,
    ErrorModel,
    Estimator,
    Evaluation,
    SigmaspecError,
    Spectra,
    as_covariance,
)

from . import layout
from .basis import Basis, resolve
from .estimates import Estimates, probability
from .fitting import fit_separable
from .inputs import response_table, stated_errors, warn_of_remarks
from .least_squares import Fit
from .model import SeparableModel, real_array, specify
from .refitting import curve, refit_each
from .search import Search
from .weights import Errors

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _estimate(name: str) -> Any:
    return property(lambda self: getattr(self.estimates_, name), doc=f"``estimates_.{name}``.")


class VariableProjection(Estimator):
    """SeparableModel nonlinear least squares (Golub and Pereyra 1973; Kaufman 1975).

    It fits ``Y = basis(t, theta) @ coefficients`` from ``theta = start``. ``basis`` is a function,
    a ``Basis``, or the name of one. ``bounds`` has a (lower, upper) for each parameter, or maps
    some to theirs. Parameters listed in ``fixed`` keep their start, and ``fixed_coefficients``
    maps terms to known coefficients. Parameters and terms go by name or by position.

    A descent that fails or fits badly is tried again from up to ``restarts`` other starts. A fit
    that still fails raises its diagnosis. ``traces``, ``time`` and ``responses`` say how a file
    holds its data.

    >>> t = np.linspace(0, 30, 200)
    >>> Y = np.exp(-t[:, None] * [0.8, 0.15]) @ [[1.0, 2.0, 0.5], [3.0, 1.0, 1.0]]
    >>> Y += np.random.default_rng(0).normal(0, 0.001, Y.shape)
    >>> VariableProjection("parallel-decays", start=[1.0, 0.1]).fit(t, Y).parameters_.round(2)
    array([0.8 , 0.15])
    """

    needs_references = False
    dimensions = (1, 2)

    parameters_ = _estimate("parameters")
    standard_errors_ = _estimate("standard_errors")
    covariance_ = _estimate("covariance")
    correlation_ = _estimate("correlation")
    coefficients_ = _estimate("coefficients")
    coefficient_errors_ = _estimate("coefficient_errors")
    objective_ = _estimate("objective")
    dof_ = _estimate("dof")

    def __init__(
        self,
        basis: str | Basis | Callable[[Array, Array], Any],
        start: Any,
        *,
        bounds: Any = None,
        fixed: Any = None,
        fixed_coefficients: Mapping[Any, float] | None = None,
        criterion: str = "least-squares",
        error_model: ErrorModel | None = None,
        max_iter: int = 200,
        restarts: int = 12,
        confidence: float = 0.99,
        report_coefficients: bool = False,
        traces: str = "auto",
        time: str | None = None,
        responses: list[str] | None = None,
    ) -> None:
        self.basis = basis
        self.start = start
        self.bounds = bounds
        self.fixed = fixed
        self.fixed_coefficients = fixed_coefficients
        self.criterion = criterion
        self.error_model = error_model
        self.max_iter = max_iter
        self.restarts = restarts
        self.confidence = confidence
        self.report_coefficients = report_coefficients
        self.traces = traces
        self.time = time
        self.responses = responses

    def fit(self, X: Any, y: Any, sd: Any = None) -> Self:
        """Fit responses ``y``, (points,) or (points, responses), at the predictors ``X``."""
        Y, model = response_table(y), self._model(X, self.start)
        rows = Y if Y.shape[1] > 1 else Y.T
        self.error_model_ = self.error_model and clone(self.error_model).fit(rows)
        errors = stated_errors(sd, Y)
        self.typical_sd_ = errors and errors.sd(Y.shape).reshape(np.shape(y))
        if errors is None and self.error_model_ is not None:
            errors = stated_errors(self.error_model_.calibration_covariance(rows), Y)
        self._learn(model, np.shape(y), self._solve(model, Y, errors, None))
        if np.ndim(y) == 2 and not model.shared:
            coefficients = self.coefficients_.reshape(-1, Y.shape[1])
            self.estimates_: Estimates = replace(self.estimates_, coefficients=coefficients)
        warn_of_remarks(self.estimates_)
        return self

    def predict(self, X: Any, sd: Any = None, return_std: bool = False) -> Any:
        """Return the fitted responses at the predictors ``X``, and their standard errors if asked.

        It is ``evaluate`` that fits new measurements.
        """
        check_is_fitted(self)
        if sd is not None or np.shape(X)[1:] != self.t_.shape[1:]:
            raise SigmaspecError("predict takes only predictors, like t; evaluate fits new data")
        values, variance = curve(self._model(X, self.parameters_), self.estimates_)
        shape = -1 if len(self.shape_) == 1 and values.shape[1] == 1 else values.shape
        values, errors = values.reshape(shape), np.sqrt(variance).reshape(shape)
        return (values, errors) if return_std else values

    def evaluate(self, X: Any, sd: Any = None) -> Evaluation:
        """Fit each trace or matrix of a batch, from the fitted parameters and at the same times."""
        check_is_fitted(self)
        X = real_array(X, "X")
        if X.shape[1:] != self.shape_:
            raise SigmaspecError(f"X has shape {X.shape}; give a batch of {self.shape_}")
        X[np.isinf(X)] = np.nan
        model, sd = self._model(self.t_, self.parameters_), self.typical_sd_ if sd is None else sd
        noise = None if sd is None else as_covariance(sd, X)

        usual = self.roughness_ if noise is None and self.error_model_ is None else self.misfit_
        confidence = probability(self.confidence)
        refit = partial(self._refit, model, X, noise)
        return refit_each(X, model, refit, usual, confidence, self.report_coefficients)

    def arrange(self, spectra: Spectra) -> Spectra:
        """Make one matrix of a time-resolved table; leave traces in rows, and matrices, be."""
        traces = self.traces
        if hasattr(self, "shape_"):
            traces = "rows" if len(self.shape_) == 1 else "columns"
        return layout.arrange(
            spectra, traces, self.time, self.responses, resolve(self.basis).responses()
        )

    def calibrate(self, data: Dataset) -> Self:
        """Fit all the traces or matrices together, with the parameters in common."""
        spectra, X, noise = data.spectra, data.spectra.values, data.noise
        if layout.arrange(spectra, self.traces, self.time, self.responses, None) is not spectra:
            raise SigmaspecError(f"{spectra.source} is a table of times; pass it through arrange")
        self.typical_sd_ = None
        self.error_model_ = self.error_model and clone(self.error_model).fit(X, data.groups)
        if noise is None and self.error_model_ is not None:
            noise = self.error_model_.calibration_covariance(X, data.groups)
        single = self._model(layout.times(spectra), self.start)
        t, Y, errors = layout.join(spectra, noise, single.shared)
        names = layout.response_names(spectra, single.shared)
        self._learn(single, X.shape[1:], self._solve(self._model(t, self.start), Y, errors, names))
        if len(X) > 1:
            self._learn_usual(X, noise)
        return self

    def outputs(self, properties: list[str]) -> list[str]:
        return self.estimates_.names + self.estimates_.terms * bool(self.report_coefficients)

    def template(self) -> Spectra:
        """Return no measurements, on the axes that they must have."""
        check_is_fitted(self)
        self._check_saveable()
        empty = np.empty((0, *self.shape_))
        if self.t_.ndim > 1:
            raise SigmaspecError("a model file has one axis of times; keep estimates_ instead")
        if len(self.shape_) == 1:
            return Spectra(empty, self.t_, [])
        return Spectra(empty, np.arange(self.shape_[1], dtype=float), [], "channel", self.t_)

    def summary(self, data: Dataset) -> dict[str, str]:
        from .report import summary

        return summary(self.estimates_, data, self.criterion)

    def plots(self, data: Dataset) -> "dict[str, Figure]":
        from .report import plots

        if not len(data.spectra.values):
            return {}
        shared = self._model(self.t_, self.parameters_).shared
        t, Y, _ = layout.join(data.spectra, None, shared)
        names = layout.response_names(data.spectra, shared)
        return plots(self.estimates_, data.spectra, t, Y, names, self.predict)

    def get_state(self) -> dict[str, Any]:
        self._check_saveable()
        state = super().get_state()
        for name in ("bounds", "fixed_coefficients"):
            if isinstance(state[name], Mapping):
                state[name] = {str(key): value for key, value in state[name].items()}
        if "estimates_" in state:
            state["estimates_"] = asdict(self.estimates_)
        return state

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        estimator = super().from_state(state)
        if "estimates_" in state:
            estimator.estimates_ = Estimates(**state["estimates_"])
            resolve(estimator.basis)
        return estimator

    def _check_saveable(self) -> None:
        if not isinstance(self.basis, str | Basis):
            raise SigmaspecError(
                "a model file holds no code, so it can't hold a function as its basis; use a "
                "built-in basis, or make yours a Basis and register it with register_bases"
            )

    def _model(self, t: Any, start: Any) -> SeparableModel:
        basis = resolve(self.basis)
        return specify(basis, t, start, self.bounds, self.fixed, self.fixed_coefficients)

    def _solve(
        self, model: SeparableModel, Y: Array, errors: Errors | None, names: Any, usual: float = 1.0
    ) -> Fit:
        names = names or self.responses or model.basis.responses()
        search = Search(self.max_iter, self.restarts, usual)
        return fit_separable(model, Y, errors, self.criterion, names, search)

    def _learn(self, model: SeparableModel, shape: tuple[int, ...], found: Fit) -> None:
        probability(self.confidence)
        if self.report_coefficients and not model.shared and np.prod(shape[1:]) > 1:
            raise SigmaspecError(
                "report_coefficients is for single traces, or responses that share their "
                "coefficients; leave it out"
            )
        self.estimates_, self.n_iter_ = found.estimates, found.iterations
        self.t_, self.shape_ = model.t, tuple(shape)
        self.misfit_, self.roughness_ = max(found.misfit, 1.0), max(found.roughness, 1.0)

    def _learn_usual(self, X: Array, noise: Covariance | None) -> None:
        """Measurements that differ in their parameters fit worse together, so fit a few alone."""
        model, alone = self._model(self.t_, self.parameters_), []
        for row in range(0, len(X), len(X) // 9 + 1):
            with suppress(SigmaspecError):
                found = self._refit(model, X, noise, row)[0]
                alone.append([found.misfit, found.roughness])
        self.misfit_, self.roughness_ = np.median(alone or [[1, 1]], axis=0).clip(1).tolist()

    def _refit(
        self, model: SeparableModel, X: Array, noise: Covariance | None, row: int
    ) -> tuple[Fit, Errors | None]:
        Y = X[row].reshape(len(self.t_), -1)
        errors = layout.errors_of(noise and noise.take(np.array([row])), X)
        if errors is None and self.error_model_ is not None:
            errors = stated_errors(self.error_model_.covariance(Y if Y[0].size > 1 else Y.T), Y)
        return self._solve(model, Y, errors, None, self.roughness_), errors
