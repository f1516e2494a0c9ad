"""Cross-validation of a method, over its ranks or any other parameters."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any, Literal

import numpy as np
from joblib import Parallel, delayed
from sklearn.base import clone

from .._arrays import Array
from .._data.dataset import Dataset
from .._data.folds import Progress, Splits, calibration_folds, hold_out
from .._exceptions import SigmaspecError
from .._interfaces.error_model import ErrorModel
from .._interfaces.estimator import Estimator
from .._methods.classifier import Classifier
from .._model.batch_errors import warn_of_false_replicates
from .._model.calibration import Calibration
from .recipe import Recipe
from .results import Validation

Scheme = Literal[
    "auto", "k-fold", "blocks", "grouped", "leave-one-sample-out", "leave-one-score-out"
]


def cross_validate(
    estimator: Any,
    data: Dataset,
    ranks: Sequence[int] | None = None,
    scheme: Scheme = "auto",
    folds: int = 10,
    n_jobs: int | None = None,
    progress: Progress | None = None,
    *,
    preprocessing: Sequence[Any] = (),
    error_model: ErrorModel | None = None,
    vary: Mapping[str, Sequence[Any]] | None = None,
) -> Validation:
    """Predict each sample from the others, for each setting.

    Parameters
    ----------
    estimator : Estimator or scikit-learn regressor
        The method.
    data : Dataset
        The calibration set. Its errors apply as they do in ``fit_model``.
    ranks : sequence of int, optional
        The values of ``n_components`` to try.
    scheme : str, default="auto"
        ``k-fold`` (venetian blinds), ``blocks`` (contiguous) and ``grouped`` (one at a time) hold
        out whole batches or, where none are named, keep replicates together. ``auto`` is
        ``blocks`` for batches and for rows in time order, and otherwise ``k-fold``.
        ``leave-one-sample-out`` and ``leave-one-score-out`` take one row at a time, as in Andrews
        (1997, 5.4.2).
    folds : int, default=10
        The number of folds or blocks.
    n_jobs : int, optional
        Processes. Folds run through joblib, so ``joblib.parallel_config("dask")`` sends them to
        a cluster.
    progress : callable, optional
        Is called with the folds done and their total.
    preprocessing : sequence of Preprocessor or of scikit-learn transformers
        As in ``fit_model``. Steps that don't see the references are fitted once, to all samples.
    error_model : ErrorModel, optional
        As in ``fit_model``; it too is fitted once.
    vary : dict, optional
        Maps a parameter to its values; every combination is tried. It is one of the method's, or
        ``STEP.NAME`` for a step's, as in ``savgol.window``, or ``error_model.NAME``.

    Returns
    -------
    Validation

    Examples
    --------
    >>> from sigmaspec import cross_validate
    >>> from sigmaspec.testing import simulated_dataset
    >>> from sigmaspec_plugins import PLS, SavitzkyGolay
    >>> steps, windows = [SavitzkyGolay()], {"savgol.window": [5, 9]}
    >>> found = cross_validate(PLS(3), simulated_dataset(), preprocessing=steps, vary=windows)
    >>> found.settings, found.rmsecv.shape
    ([{'savgol.window': 5}, {'savgol.window': 9}], (2, 3))
    """
    if isinstance(estimator, Classifier):
        raise SigmaspecError(
            "cross_validate is for amounts; validate a classifier with 'sigmaspec validate', or "
            "with scikit-learn's cross_val_predict"
        )
    if data.references is None:
        raise SigmaspecError("validation needs reference values; pass --reference")
    warn_of_false_replicates(data)
    recipe, splits = Recipe(estimator, error_model, preprocessing), split(data, scheme, folds)
    if ranks is not None and not recipe.has("n_components"):
        raise SigmaspecError(f"{type(estimator).__name__} has no rank; leave out --components")
    ranks, vary = None if ranks is None else np.asarray(ranks, dtype=object).tolist(), vary or {}
    combinations = [dict(zip(vary, each, strict=True)) for each in product(*vary.values())]
    found, settings, parts = [], [], []
    for done, setting in enumerate(combinations):
        varied = recipe.with_settings(setting)
        calibration = varied.prepared(data)
        report = progress and partial(_report, progress, done, len(combinations))
        tried = list(ranks or [varied.rank])
        parts.append(held_out(calibration, ranks and tried, splits, scheme, n_jobs, report))
        found += tried
        settings += [setting] * len(tried)
    return Validation(found, np.concatenate(parts), data.references, settings, data.groups)


def held_out(
    calibration: Calibration,
    ranks: Sequence[Any] | None,
    splits: Splits,
    scheme: Scheme = "k-fold",
    n_jobs: int | None = None,
    progress: Progress | None = None,
) -> Array:
    """Return the predictions of a prepared calibration, (ranks, samples, properties)."""
    data, estimator = calibration.prepared(), calibration.estimator
    # A method that can do without references may yet predict those that it is given.
    names = data.properties
    if not estimator.needs_references and clone(estimator).calibrate(data).outputs(names) != names:
        raise SigmaspecError(f"{type(estimator).__name__} doesn't predict the references")
    predict: Callable[[Array, Array], Array] | None = None
    if ranks and scheme != "leave-one-score-out":
        predict = clone(estimator).sweep_ranks(data, ranks)
    if predict is None:
        recipes = [Recipe(estimator).with_settings({"n_components": rank}) for rank in ranks or ()]
        models = [recipe.estimator for recipe in recipes] or [clone(estimator)]
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            models = Parallel(n_jobs=n_jobs)(delayed(model.calibrate)(data) for model in models)
        if scheme == "leave-one-score-out":
            return np.array([model.leave_one_score_out(data) for model in models])
        predict = partial(_fold, models, data)
    return hold_out(predict, splits, n_jobs, progress).swapaxes(0, 1)


def split(data: Dataset, scheme: Scheme = "k-fold", folds: int = 10) -> Splits:
    """Return the rows to train on and to test, for each fold of a scheme."""
    samples, labels = len(data.spectra.values), data._batches_or(data.groups)
    if scheme == "grouped" and labels is None:
        raise SigmaspecError(
            "grouped validation needs the replicates named, or the batches; pass --replicates or "
            "--batches"
        )
    if scheme in ("auto", "k-fold", "blocks") and folds < 2:
        raise SigmaspecError(f"{folds} folds are too few; give 2 or more")
    if scheme == "auto":
        return data.folds(folds)
    plans = {
        "k-fold": (labels, folds),
        "blocks": (labels, folds),
        "grouped": (labels, samples),
        "leave-one-sample-out": (None, samples),
        "leave-one-score-out": (None, samples),
    }
    if scheme not in plans:
        raise SigmaspecError(
            f"there is no scheme '{scheme}'; choose from: auto, {', '.join(plans)}"
        )
    return calibration_folds(samples, *plans[scheme], contiguous=scheme == "blocks")


def _fold(models: list[Estimator], data: Dataset, train: Array, test: Array) -> Array:
    parts = data.take(train), data.take(test)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.stack([model.predict_fold(*parts) for model in models], axis=1)


def _report(progress: Progress, before: int, rounds: int, done: int, total: int) -> None:
    progress(before * total + done, rounds * total)
