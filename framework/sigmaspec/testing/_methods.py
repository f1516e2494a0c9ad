"""The contract of a method, and of a transfer."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from sklearn.base import clone

from .._arrays import Array
from .._data.classes import class_codes
from .._data.dataset import Dataset
from .._data.evaluation import Evaluation
from .._interfaces.component import Component
from .._interfaces.estimator import Estimator
from .._interfaces.transfer import Profile, Standards, Transfer
from .._methods.classifier import Classifier, with_labels
from .._methods.spectral import SpectralEstimator
from .._model.calibration import Calibration
from .._model.model import Model
from .._validation.fitting import fit_model
from ._assertions import reloaded, require, same
from ._simulation import mishaps, simulated_classes, simulated_dataset, with_gaps

_Part = TypeVar("_Part", bound=Component)

# A result is wrong if its error is over this many of its standard deviations.
_WRONG = 5
# The spectra on which each mishap is tried.
_TRIED = 12


def check_estimator(estimator: Estimator, data: Dataset | None = None) -> None:
    """Check a method, on ``data`` if it doesn't take the spectra of ``simulated_dataset``.

    Parameters
    ----------
    estimator : Estimator
        Unfitted. Its error bars must cover its errors, and a method of spectra must not call a
        wrong result ``ok`` for a blank, saturated, reversed, rescaled or foreign spectrum. A
        classifier is given three simulated classes, and must accept no blank, saturated or foreign
        spectrum.
    data : Dataset, optional
        What to fit and evaluate.

    Examples
    --------
    >>> from sigmaspec.testing import check_estimator
    >>> from sigmaspec_plugins import MLPCR
    >>> check_estimator(MLPCR(3))
    """
    classifies = isinstance(estimator, Classifier)
    data = data or (simulated_classes() if classifies else simulated_dataset())
    given, parameters = copy.deepcopy(data), repr(estimator)
    fitted = clone(estimator).calibrate(given)
    require(repr(fitted) == parameters, "fitting changed a parameter")
    same(given.spectra.values, data.spectra.values, "fitting changed the spectra")
    if given.references is not None and data.references is not None:
        same(given.references, data.references, "fitting changed the references")
    outputs = len(fitted.outputs(data.properties))
    _check_evaluation(
        fitted, lambda part, X, sd: part.evaluate(X, sd), data.spectra.values, outputs
    )
    result = fitted.evaluate(data.spectra.values.copy(), data.errors)
    if classifies:
        _check_classes(Model(Calibration(replace(data, noise=data.errors), fitted)), result)
        return
    require(np.any(result.sd > 0), "every standard deviation is zero")
    predicts = data.references is not None and fitted.outputs(data.properties) == data.properties
    if predicts:
        _check_coverage(result, data.references)
    if data.spectra.values.ndim == 2 and (predicts or isinstance(fitted, SpectralEstimator)):
        model = Model(Calibration(replace(data, noise=data.errors), fitted))
        check_verdicts(model, data.spectra.values, data.references if predicts else result.values)


def check_transfer(transfer: Transfer, estimator: Estimator) -> None:
    """Check a transfer of ``estimator`` to a simulated instrument with a gain and an offset.

    Parameters
    ----------
    transfer : Transfer
        Unfitted. It must keep the same contract as a method.
    estimator : Estimator
        An unfitted method that suits ``simulated_dataset``.

    Examples
    --------
    >>> from sigmaspec.testing import check_transfer
    >>> from sigmaspec_plugins import MLPCR, OffsetTransfer
    >>> check_transfer(OffsetTransfer(), MLPCR(3))
    """
    data = simulated_dataset()
    calibration = fit_model(estimator, data).calibration
    standards = data.take(np.arange(0, 24, 2))
    X = np.random.default_rng(1).normal(1.05 * standards.spectra.values + 0.05, 0.001)
    pairs = Standards(standards.spectra, replace(standards.spectra, values=X), standards.references)
    before = calibration.evaluate(data.spectra.values, None).values
    fitted = clone(transfer).fit(pairs, calibration)
    after = calibration.evaluate(data.spectra.values, None).values
    same(after, before, "fitting the transfer changed the calibration")
    outputs = len(calibration.properties)
    _check_evaluation(fitted, lambda part, X, sd: part.evaluate(X, sd, calibration), X, outputs)
    served = fitted.evaluate(X, None, calibration)
    values = served.values
    profile = Profile(fitted, pairs, "checked", values, values, values, served.sd[0])
    truth = standards.references if calibration.properties == data.properties else served.values
    _check_coverage(served, truth)
    check_verdicts(Model(calibration, "first", {"second": profile}), X, truth, "second")


def check_verdicts(model: Model, X: Array, truth: Any, instrument: str | None = None) -> None:
    """Check that no mishap of the spectra ``X`` gives a wrong result that is ``ok``.

    Parameters
    ----------
    model : Model
        A model of spectra, with any steps and instruments.
    X : array of shape (n_samples, n_channels)
        Good spectra. They are blanked, saturated, reversed, rescaled and replaced, and each result
        is tried as it is, with a huge stated standard deviation, and with most channels missing.
    truth : array of shape (n_samples, n_properties)
        Their true values.
    instrument : str, optional
        The instrument that measured them.

    Examples
    --------
    >>> from sigmaspec import fit_model
    >>> from sigmaspec.testing import check_verdicts, simulated_dataset
    >>> from sigmaspec_plugins import PLS, SNV
    >>> data = simulated_dataset()
    >>> model = fit_model(PLS(2), data, preprocessing=[SNV()])
    >>> check_verdicts(model, data.spectra.values, data.references)
    """
    X, truth, size = X[:_TRIED], truth[:_TRIED], np.nanmax(np.abs(X))
    # An error that the good spectrum has too isn't the mishap's doing.
    excused = np.abs(model.evaluate(X, None, instrument).values - truth)
    kept = np.random.default_rng(0).random(X.shape[1]) < 0.4
    names, batches, rights = zip(*mishaps(X), strict=True)
    # One batch holds all the mishaps, which is several times quicker than a batch for each.
    spoilt = np.vstack(batches)
    trials = {
        "": (spoilt, None),
        ", with a huge stated sd,": (spoilt, 0.1 * size),
        ", with most channels missing,": (np.where(kept, spoilt, np.nan), None),
    }
    for manner, (values, sd) in trials.items():
        result = model.evaluate(values, sd, instrument)
        rows_of_each = np.arange(len(spoilt)).reshape(len(names), len(X))
        for name, right, rows in zip(names, rights, rows_of_each, strict=True):
            wrong = np.array(result.status)[rows] == "ok"
            for factor in right:
                error = np.abs(result.values[rows] - factor * truth) - max(factor, 1) * excused
                wrong &= (error > _WRONG * result.sd[rows]).any(axis=1)
            require(
                not wrong.any(),
                f"a spectrum that is {name}{manner} is ok with a wrong result; state the errors, "
                "or give the method limits as ImputingRegressor and Subspace do",
            )


def _check_classes(model: Model, fitted: Evaluation) -> None:
    """Check a classifier, whose results for its calibration spectra are ``fitted``."""
    P, data = fitted.values, with_labels(model.calibration.data)
    require(np.all(P >= 0) and np.allclose(P.sum(axis=1), 1), "the values aren't probabilities")
    assert data.labels is not None
    right = P.argmax(axis=1) == class_codes(data.labels, model.classes)
    require(
        np.mean(right & (np.array(fitted.status) == "ok")) > 1 / max(len(model.classes), 2),
        "the calibration spectra are identified no better than by chance, or are outliers",
    )
    X = data.spectra.values[:: len(P) // _TRIED + 1]
    for name, spoilt, _ in mishaps(X):
        if name in ("blank", "saturated", "foreign"):
            require(
                "ok" not in model.evaluate(spoilt).status,
                f"a spectrum that is {name} is given a class as ok; make it an outlier",
            )


def _check_coverage(result: Evaluation, truth: Any) -> None:
    errors = np.abs(result.values - truth)
    covered = errors <= _WRONG * result.sd + 1e-6 * np.nanmax(np.abs(truth))
    require(
        np.mean(covered[np.isfinite(errors)]) >= 0.75,
        "the error bars don't cover the errors, even of the samples that were fitted",
    )


def _check_evaluation(
    fitted: _Part,
    evaluate: Callable[[_Part, Array, Array | None], Evaluation],
    X: Array,
    outputs: int,
) -> None:
    complete = evaluate(fitted, X[:6].copy(), None)
    require(not complete.rejected, f"calibration samples are rejected: {complete.rejected}")
    X = with_gaps(X[:6])
    for sd in (None, np.full(X.shape, 0.002 * np.nanmax(np.abs(X)))):
        given = X.copy(), copy.copy(sd)
        result = evaluate(fitted, *given)
        same(given[0], X, "evaluate changed the spectra")
        require(sd is None or np.array_equal(sd, np.asarray(given[1])), "evaluate changed sd")
        shape = (len(X), outputs)
        require(result.values.shape == result.sd.shape == shape, f"values and sd must be {shape}")
        kept = [row for row in range(len(X)) if row not in result.rejected]
        sound = np.isfinite(result.values[kept]).all() and (result.sd[kept] >= 0).all()
        require(sound, "a row with missing values must get finite results, or be rejected")
        for row in range(len(X)):
            alone = evaluate(fitted, X[row : row + 1], None if sd is None else sd[row : row + 1])
            _same_results(alone, result, [row], "a row differs alone and in a batch")
        again = evaluate(reloaded(fitted), X, sd)
        _same_results(again, result, list(range(len(X))), "saving and loading changed a result")


def _same_results(found: Evaluation, whole: Evaluation, rows: list[int], message: str) -> None:
    for name in ("values", "sd", "t2", "q"):
        same(getattr(found, name), getattr(whole, name)[rows], f"{message} ({name})")
