"""The estimator for separable models, ``Y = C(theta) @ coefficients``.

It turns settings into a ``model``, and hands that to ``fitting``. There ``search`` finds the
minimum of ``projection``'s objective by ``marquardt``'s descents, ``least_squares`` and
``jackknife`` give its errors, and ``identifiability`` marks what the data don't determine. The
method is that of Golub and Pereyra (1973) and Kaufman (1975).

For a saved model, ``layout`` finds the times in a file, ``refitting`` evaluates new measurements,
and ``saving`` says what the model's file holds.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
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
    applicable_errors,
)

from . import layout, saving
from .amounts import with_remarks_on_amounts
from .basis import Basis, resolve
from .design import Experiments
from .estimates import Estimates, probability
from .fitting import fit_separable
from .inputs import (
    correlated,
    experiment_labels,
    real_array,
    response_axis,
    response_table,
    stated_errors,
    warn_of_remarks,
)
from .least_squares import Fit
from .model import SeparableModel, specify
from .refitting import Refitter, curve
from .search import Search
from .weights import Errors

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _estimate(name: str) -> Any:
    return property(lambda self: getattr(self.estimates_, name), doc=f"``estimates_.{name}``.")


class VariableProjection(Estimator):
    """Separable nonlinear least squares (Golub and Pereyra 1973; Kaufman 1975).

    It fits ``Y = basis(t, theta) @ coefficients``, and only ``theta`` needs a start. Parameters
    and terms go by name, or by position from 0. A parameter that the data don't determine gets
    an infinite error and a remark; a fit that determines none raises its diagnosis.

    Parameters
    ----------
    basis : str, Basis or callable
        A name such as ``"parallel-decays:irf=true"``, a ``Basis``, or a function of ``t, theta``.
    start : array of shape (n_parameters,)
        Where the search for ``theta`` begins.
    bounds : pair, list of pairs or dict, optional
        A ``(lower, upper)`` for all parameters, for each, or for those that it maps.
    fixed : list, optional
        The parameters that keep their start.
    fixed_coefficients : dict, optional
        Maps terms to their known coefficients.
    criterion : {"least-squares", "determinant"}, default="least-squares"
        The determinant criterion also estimates the covariance of a few responses.
    error_model : ErrorModel, optional
        Gives the errors wherever ``sd`` isn't passed.
    max_iter : int, default=200
        The most iterations of one descent.
    restarts : int, default=12
        The most other starts to try, where a descent fails or fits badly.
    confidence : float, default=0.99
        The share of sound measurements that the limit of ``q`` lets pass.
    report_coefficients : bool, default=False
        Whether ``evaluate`` gives the coefficients too, where there is one set.
    traces : {"auto", "rows", "columns"}, default="auto"
        How the traces stand in a file.
    time : str, optional
        The heading of a file's column of times.
    responses : list of str, optional
        The headings of the columns to fit, in the basis's order.
    experiment : str, optional
        The heading of a file's column that names each row's experiment, or ``"sample"``.
    initial : dict of dict, optional
        Maps each experiment to its species' initial amounts, which override a ``RateScheme``'s.
    shared_coefficients : bool, optional
        Whether the experiments have one set of coefficients, such as the species' spectra. By
        default they do if ``initial`` is given, and otherwise each has its own.

    Attributes
    ----------
    estimates_ : Estimates
        All that the fit found, with names, intervals and remarks.
    parameters_, standard_errors_ : array of shape (n_parameters,)
        The estimates of ``theta``, and their errors.
    covariance_, correlation_ : array of shape (n_parameters, n_parameters)
        Of those estimates.
    coefficients_, coefficient_errors_ : array of shape (n_terms, n_responses) or (n_terms,)
        The linear coefficients, and errors that include what the uncertainty of ``theta`` adds.
    objective_ : float
        The weighted residual sum of squares, or the logarithm of the determinant.
    dof_ : int
        The degrees of freedom.
    n_iter_ : int
        The iterations of the descent that found the minimum.
    t_ : array of shape (n_points,)
        The predictors, at which ``evaluate`` takes new measurements.
    axis_ : array of shape (n_responses,) or None
        The responses' wavelengths, or their positions.
    experiments_ : list of str or None
        Each point's experiment, if they were named.
    shape_ : tuple of int
        The shape of one measurement.
    misfit_, roughness_ : float
        The calibration's own ``q``, with and without stated errors. Neither is below 1.
    error_model_ : ErrorModel or None
        The fitted copy of ``error_model``.
    typical_sd_ : array or None
        The ``sd`` that ``fit`` was given, which serves new measurements that have none.
    correlated_noise_ : Covariance or None
        Takes the place of ``typical_sd_``, where the stated errors were correlated.
    whole_matrices_ : bool
        Whether ``correlated_noise_`` and ``error_model_`` describe a whole matrix, or each row.

    Notes
    -----
    A parameter is undetermined if any of these holds:

    - it can change, alone or with others, without changing the fit;
    - it is interchangeable with others, as the rates of a chain are, and the best fit in which
      they are equal is within three standard errors;
    - it acts only on terms that are lost in the noise;
    - it is a rate or width whose error exceeds it, over a range that changes a term by a quarter;
    - it is a rate or width, and ten times its value fits within three standard errors.

    The coefficients of the terms that it shapes then get infinite errors too. The other errors, and
    those of the curves, allow for its being off by as much as its own size. A decay that is too
    fast to resolve may have any lifetime up to the instrument response's width, which widens the
    error of the response's centre. Terms that vanish or repeat each other for no fault of a
    parameter are refused, except in a ``RateScheme``.

    A pattern in the residuals brings restarts. To save time, it doesn't in a table of over 5,000
    cells that is 99% explained, and whose residuals are within about three times its noise.

    ``sd`` may be a ``Covariance``: between responses, if that is the same at all times and no cell
    is missing, or along a single trace. A chirp needs independent errors and least squares. Under
    ``PoissonError`` the weights come from the fitted curves, until they settle. That holds after
    ``crop`` and ``range``, but not after a step that changes the values of a trace.

    Where the responses share noise, the estimates stay and the errors become a jackknife's. Those
    are on average somewhat too wide, but can be too narrow where the noise is mostly in the first
    few times of a fast decay. ``joint_covariance`` relates different responses only through
    ``theta``, so give ``sd`` as a ``Covariance`` for the error of their sum, such as a band's area.

    The determinant criterion takes no ``sd``. The complete points, less the terms that each
    response has, must be at least as many as the responses and more than the parameters. It refuses
    responses that are linearly dependent, and a parameter that has no effect.

    Several experiments share all nonlinear parameters, and the noise level unless ``sd`` says
    otherwise. Coefficients that aren't shared are named like ``decay_1@lean``. A saved model refits
    only a repeat of the same experiments at the same times.

    In ``evaluate``, ``q`` is the reduced chi-squared or, without stated errors, the residuals'
    variance over the noise that their successive differences show. Its limit is relative to the
    calibration's own ``q``. There is no ``t2``.

    In a file, ``T`` heads times only with a unit of time, as in ``T (ns)``, and ``t1`` or ``T1``
    never does. If both the samples and another column look like times, ``time`` must choose.

    References
    ----------
    Golub and Pereyra (1973) and Kaufman (1975) for the method; Moré (1978) and Nielsen (1999) for
    the descent; Box and Draper (1965) for the determinant criterion; Bates and Watts (1988) for the
    errors; von Neumann (1941) for the test of the residuals.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec_plugins import VariableProjection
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
        experiment: str | None = None,
        initial: Mapping[Any, Mapping[str, float]] | None = None,
        shared_coefficients: bool | None = None,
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
        self.experiment = experiment
        self.initial = initial
        self.shared_coefficients = shared_coefficients

    def fit(
        self, X: Any, y: Any, sd: Any = None, *, axis: Any = None, experiments: Any = None
    ) -> Self:
        """Fit responses at the predictors.

        Parameters
        ----------
        X : array of shape (n_points,) or (n_points, n_predictors)
            The predictors, such as times.
        y : array of shape (n_points,) or (n_points, n_responses)
            The responses. NaN marks a missing cell.
        sd : float, array or Covariance, optional
            Their errors: one for all, one for each response, a column with one for each point,
            or like ``y``. By default those of ``error_model``, or else white noise of an
            estimated level.
        axis : array of shape (n_responses,), optional
            The responses' wavelengths, for a chirp. By default their positions, from 0.
        experiments : array of shape (n_points,), optional
            Each point's experiment, where several are fitted with ``theta`` in common.

        Returns
        -------
        VariableProjection
            The fitted estimator.
        """
        self._forget()
        Y, basis = response_table(y), resolve(self.basis)
        self.axis_: Array | None = response_axis(axis, Y, basis)
        self.experiments_ = experiment_labels(experiments, X)
        model = self._model(X, self.start, self.experiments_, basis=basis)
        rows = Y if Y.shape[1] > 1 else Y.T
        self.error_model_ = self.error_model and clone(self.error_model).fit(rows)
        errors = stated_errors(sd, Y)
        self.typical_sd_ = errors.sd(Y.shape).reshape(np.shape(y)) if errors else None
        self.whole_matrices_ = False
        self.correlated_noise_ = correlated(errors.covariance) if errors else None
        if errors is None and self.error_model_ is not None:
            errors = stated_errors(self.error_model_.calibration_covariance(rows), Y)
        self._learn(model, np.shape(y), partial(self._solve, model, Y, errors))
        if np.ndim(y) == 2 and not model.shared:
            coefficients = self.coefficients_.reshape(-1, Y.shape[1])
            self.estimates_: Estimates = replace(self.estimates_, coefficients=coefficients)
        warn_of_remarks(self.estimates_)
        return self

    def predict(
        self, X: Any, sd: Any = None, return_std: bool = False, *, experiments: Any = None
    ) -> Any:
        """Return the fitted curves. It is ``evaluate`` that fits new measurements.

        Parameters
        ----------
        X : array of shape (n_points,) or (n_points, n_predictors)
            The predictors, such as times.
        sd : None
            Not taken.
        return_std : bool, default=False
            Whether to return the curves' standard errors too.
        experiments : str or array of shape (n_points,), optional
            After a fit of several experiments, the one that is meant, or each point's.

        Returns
        -------
        array of shape (n_points,) or (n_points, n_responses), or a pair of them
            The responses, and their standard errors if asked.
        """
        check_is_fitted(self)
        if sd is not None or np.shape(X)[1:] != self.t_.shape[1:]:
            raise SigmaspecError("predict takes only predictors, like t; evaluate fits new data")
        if (experiments is None) != (self.experiments_ is None):
            raise SigmaspecError("pass experiments to predict if, and only if, the fit had them")
        model = self._model(X, self.parameters_, experiment_labels(experiments, X))
        values, variance = curve(model, self.estimates_)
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
        if sd is None and self.correlated_noise_ is None:
            sd = self.typical_sd_
        return self._refitter(applicable_errors(X, sd)).evaluate(X)

    def arrange(self, spectra: Spectra) -> Spectra:
        """Make one matrix of a time-resolved table or of experiments; leave anything else be."""
        fitted = self.__sklearn_is_fitted__()
        traces, known = self.traces, self.experiments_ if fitted else None
        if fitted and known is None:
            traces = "rows" if len(self.shape_) == 1 else "columns"
        expected = resolve(self.basis).responses()
        column = self.experiment or ("sample" if known or self.initial is not None else None)
        spectra = layout.arrange(spectra, traces, self.time, self.responses, expected, column)
        if known is not None:
            layout.check_experiments(spectra, known, self.t_)
        return spectra

    def calibrate(self, data: Dataset) -> Self:
        """Fit all the traces or matrices together, with the parameters in common."""
        self._forget()
        spectra, X = data.spectra, data.spectra.values
        if self.arrange(spectra) is not spectra:
            raise SigmaspecError(f"{spectra.source} is a table of times; pass it through arrange")
        self.typical_sd_, self.experiments_ = None, layout.experiments(spectra)
        self.axis_ = spectra.axis if X.ndim == 3 else None
        self.error_model_ = self.error_model and clone(self.error_model).fit(X, data.groups)
        noise = applicable_errors(
            X, data.errors, self.error_model_, calibrating=True, groups=data.groups
        )
        self.whole_matrices_ = X.ndim == 3
        self.correlated_noise_ = correlated(noise) if noise and self.error_model_ is None else None
        single = self._model(layout.times(spectra), self.start, self.experiments_)
        t, Y, errors = layout.join(spectra, noise, single.shared)
        joined = self._model(t, self.start, self.experiments_, len(X))
        names = layout.response_names(spectra, single.shared)
        self._learn(single, X.shape[1:], partial(self._solve, joined, Y, errors, names))
        if len(X) > 1:
            # Measurements that differ in their parameters fit worse together than each alone.
            self.misfit_, self.roughness_ = self._refitter(noise).usual_misfits(X)
        return self

    def outputs(self, properties: list[str]) -> list[str]:
        return self.estimates_.names + self.estimates_.terms * bool(self.report_coefficients)

    def template(self) -> Spectra:
        """Return no measurements, on the axes that they must have."""
        check_is_fitted(self)
        saving.check_basis(self.basis)
        empty = np.empty((0, *self.shape_))
        if self.t_.ndim > 1:
            raise SigmaspecError("a model file has one axis of times; keep estimates_ instead")
        if len(self.shape_) == 1:
            return Spectra(empty, self.t_, [])
        return Spectra(empty, np.arange(self.shape_[1], dtype=float), [], "channel", self.t_)

    def summary(self, data: Dataset) -> dict[str, str]:
        from .report import summary

        return summary(self.estimates_, data, self.criterion, resolve(self.basis))

    def plots(self, data: Dataset) -> "dict[str, Figure]":
        from .report import plots

        if not len(data.spectra.values):
            return {}
        shared = self._fitted_model().shared

        def fitted(t: Array, experiment: str | None) -> Array:
            labels, copies = experiment_labels(experiment, t), len(data.spectra.values)
            return curve(self._model(t, self.parameters_, labels, copies), self.estimates_)[0]

        return plots(self.estimates_, data.spectra, shared, fitted)

    def get_state(self) -> dict[str, Any]:
        return saving.to_saved(super().get_state())

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        return super().from_state(saving.from_saved(state))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "estimates_")

    def _forget(self) -> None:
        """Drop an earlier fit, so that a failed one can't leave it mixed with new attributes."""
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)

    def _model(
        self,
        t: Any,
        start: Any,
        labels: list[str] | None,
        copies: int = 1,
        basis: Basis | None = None,
    ) -> SeparableModel:
        """Specify the model, for so many ``copies`` of the responses side by side."""
        experiments, axis = None, None if self.axis_ is None else np.tile(self.axis_, copies)
        if labels is not None:
            names = list(dict.fromkeys(self.experiments_ or ()))
            experiments = Experiments.of(labels, names, self.initial, self.shared_coefficients)
        elif self.initial is not None:
            raise SigmaspecError(
                "initial has the amounts of several experiments; say whose each point is with "
                "fit(t, Y, experiments=...), or give one experiment's to the RateScheme"
            )
        choices = self.bounds, self.fixed, self.fixed_coefficients
        return specify(
            resolve(self.basis if basis is None else basis), t, start, *choices, axis, experiments
        )

    def _fitted_model(self) -> SeparableModel:
        return self._model(self.t_, self.parameters_, self.experiments_)

    def _solve(
        self,
        model: SeparableModel,
        Y: Array,
        errors: Errors | None,
        names: Any = None,
        usual: float = 1.0,
    ) -> Fit:
        names = names or self.responses or model.basis.responses()
        search = Search(self.max_iter, self.restarts, usual)
        return fit_separable(model, Y, errors, self.criterion, names, search)

    def _refitter(self, noise: Covariance | None) -> Refitter:
        """Return what fits new measurements, whose own errors are ``noise``."""
        model = self._fitted_model()
        stated = noise or self.correlated_noise_ or self.error_model_ is not None
        return Refitter(
            model,
            partial(self._solve, model, usual=self.roughness_),
            noise,
            lambda X: applicable_errors(X, self.correlated_noise_, self.error_model_),
            self.whole_matrices_,
            self.estimates_,
            self.misfit_ if stated else self.roughness_,
            probability(self.confidence),
            self.report_coefficients,
        )

    def _learn(
        self, model: SeparableModel, shape: tuple[int, ...], solve: Callable[[], Fit]
    ) -> None:
        """Keep what ``solve`` finds, as the fit of ``model`` to measurements of that ``shape``."""
        found = with_remarks_on_amounts(solve, model, self.experiments_)
        probability(self.confidence)
        if self.report_coefficients and not model.shared and np.prod(shape[1:]) > 1:
            raise SigmaspecError(
                "report_coefficients is for single traces, or responses that share their "
                "coefficients; leave it out"
            )
        self.estimates_, self.n_iter_ = found.estimates, found.iterations
        self.t_, self.shape_ = model.t, tuple(shape)
        self.misfit_, self.roughness_ = max(found.misfit, 1.0), max(found.roughness, 1.0)
