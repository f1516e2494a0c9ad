"""The contract of an error model, and of a preprocessing step."""

import copy

import numpy as np
from sklearn.base import clone

from .._arrays import Array
from .._data.dataset import Dataset
from .._data.spectra import Spectra
from .._interfaces.error_model import ErrorModel
from .._interfaces.matrix_preprocessor import MatrixPreprocessor
from .._interfaces.preprocessor import Preprocessor
from .._noise.precedence import as_covariance
from ._assertions import reloaded, require, same
from ._simulation import simulated_dataset, with_gaps


def check_error_model(error_model: ErrorModel, data: Dataset | None = None) -> None:
    """Check an error model, on ``data`` if it doesn't suit ``simulated_dataset``.

    Parameters
    ----------
    error_model : ErrorModel
        Unfitted.
    data : Dataset, optional
        What to fit it to.

    Examples
    --------
    >>> from sigmaspec.testing import check_error_model
    >>> from sigmaspec_plugins import UniformError
    >>> check_error_model(UniformError(0.01))
    """
    data = data or simulated_dataset()
    fitted = clone(error_model).calibrate(given := copy.deepcopy(data))
    same(given.spectra.values, data.spectra.values, "fitting changed the spectra")
    X = with_gaps(data.spectra.values[:6])

    def dense(model: ErrorModel, X: Array) -> Array:
        covariance = as_covariance(model.covariance(X), X).to_dense()
        return np.broadcast_to(covariance, (len(X), *covariance.shape[1:]))

    together = dense(fitted, X)
    same(X, with_gaps(data.spectra.values[:6]), "covariance changed its input")
    require(np.isfinite(together).all(), "the covariance must be finite, at missing channels too")
    require((np.linalg.eigvalsh(together) > 0).all(), "the covariance must be positive definite")
    same(dense(fitted, X[1:2]), together[1:2], "a row differs alone and in a batch")
    same(dense(reloaded(fitted), X), together, "saving and loading changed the covariance")


def check_preprocessor(preprocessor: Preprocessor | MatrixPreprocessor) -> None:
    """Check a preprocessing step, and its Jacobian against a numerical derivative.

    Parameters
    ----------
    preprocessor : Preprocessor or MatrixPreprocessor
        Unfitted.

    Examples
    --------
    >>> from sigmaspec.testing import check_preprocessor
    >>> from sigmaspec_plugins import SNV
    >>> check_preprocessor(SNV())
    """
    if isinstance(preprocessor, MatrixPreprocessor):
        _check_matrix_preprocessor(preprocessor)
        return
    spectra = simulated_dataset().spectra
    X = spectra.values.copy()
    fitted = clone(preprocessor).fit(X, spectra.axis)
    fitted._prepare_derivative(X)
    result, jacobian = fitted._applied(X)
    same(X, spectra.values, "the step changed its input")
    require(result.shape == (len(X), len(fitted.axis_)), "axis_ must be the output's axis")
    same(fitted.transform(X[1:2]), result[1:2], "a row differs alone and in a batch")
    same(reloaded(fitted).transform(X), result, "saving and loading changed the result")
    change = np.random.default_rng(0).normal(0, 1e-5, X.shape)
    numerical = (fitted.transform(X + change) - fitted.transform(X - change)) / 2
    expected = jacobian.forward(change[:, None])[:, 0]
    if fitted.exact_derivative and "_linearisation" not in vars(fitted):
        same(expected, numerical, "the Jacobian is wrong", 1e-5)
    else:
        miss = np.median(np.abs(expected - numerical))
        require(miss <= np.median(np.abs(numerical)) / 2, "the Jacobian is far from the truth")
    if not fitted.mixes_channels:
        X[:, 5] = np.nan
        spoiled = np.isnan(fitted.transform(X)).sum(axis=1)
        require((spoiled <= 1).all(), "a gap spreads, so mixes_channels must be true")


def _check_matrix_preprocessor(step: MatrixPreprocessor) -> None:
    rows, columns = np.arange(250.0, 450, 5), np.arange(240.0, 300, 5)
    peaks = np.exp(-0.5 * ((rows - np.array([[340], [347], [331]])) / 15) ** 2)
    X = np.random.default_rng(0).normal(peaks[:, :, None] * np.sin(columns / 20), 0.002)
    X[1, 5, 5] = np.nan
    given = X.copy()
    data = Dataset(Spectra(given, columns, list("abc"), "nm", rows), np.ones((3, 1)), ["a"])
    fitted = clone(step).fit(data)
    result = fitted.apply(given).values
    same(given, X, "the step changed its input")
    shape = len(X), len(fitted.rows_), len(fitted.columns_)
    require(result.shape == shape, "rows_ and columns_ must be the places that are kept")
    same(fitted.apply(X[1:2]).values, result[1:2], "a matrix differs alone and in a batch")
    same(reloaded(fitted).apply(X).values, result, "saving and loading changed the result")
