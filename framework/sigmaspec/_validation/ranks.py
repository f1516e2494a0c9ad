"""Chooses the number of components, by cross-validation in venetian blinds.

Ranks are tried up to the number of principal components that stand above the noise. Higher ones
count only if they pass a likelihood-ratio test: for ``n`` samples, ``2 n log`` of the ratio of the
two RMSECVs must exceed ``_BEYOND_DOUBT``. ``Validation.best_rank`` then picks the lowest rank that
is about as good as the best. A method that can average its ranks also gets a weight for each.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone

from .._data.dataset import Dataset
from .._data.folds import Progress, Splits
from .._exceptions import SigmaspecError
from .._interfaces.error_model import ErrorModel
from .._model.batch_errors import FEW_BLOCKS
from .._model.calibration import Calibration
from .._noise.covariance import Covariance
from .._registry.loading import log
from .._subspace.pca import signal_rank
from .cross_validation import held_out, split
from .recipe import Recipe
from .results import Validation

# Bounds on the time: the highest rank tried, and the usual one where each rank costs a fit.
_MAX_RANK = 50
_MAX_COSTLY_RANK = 20
# Where every rank costs a fit, the search tries _STRIDE ranks at a time, and ends once it is
# _PATIENCE ranks beyond the best. Both are judgements that bound the time.
_STRIDE = 2
_PATIENCE = 5
# A rank's weight is the least RMSECV over its own, to this power, which nested cross-validation
# on the calibration samples of nine data sets favoured (no benchmark repeats that). Weights under
# _LEAST_WEIGHT are dropped, which leaves the ranks within a third of the least RMSECV.
_SHARPNESS = 8
_LEAST_WEIGHT = 0.1
# Ranks beyond the components that stand above the noise must raise twice the log-likelihood by this
# much. For one needless term that is a chi-square, which exceeds 15 once in ten thousand times.
_BEYOND_DOUBT = 15


def _folds(data: Dataset) -> Splits:
    """Return venetian blinds of whole batches or, if those are few, of the samples."""
    few = data.batches is not None and len(set(data.batches)) < FEW_BLOCKS
    return split(replace(data, batches=None) if few else data)


def candidate_ranks(data: Dataset) -> list[int]:
    """Return the ranks worth trying: those that leave every fold some samples to spare."""
    assert data.references is not None
    known = np.isfinite(data.references)
    fewest = min(known[train].sum(axis=0).min() for train, _ in _folds(data))
    most = min(_MAX_RANK, max(3 * fewest // 4, min(fewest - 3, 8)), data.spectra.values.shape[-1])
    # With more than eight channels, one is left free, since MLPCR's row offsets would take it up.
    return list(range(1, max(most - (most == data.spectra.values.shape[-1] > 8), 1) + 1))


def usual_ranks(recipe: Recipe, data: Dataset) -> list[int] | None:
    """Return the ranks to show when none are asked for; None for a method that has no rank."""
    if not recipe.has("n_components") or data.spectra.values.ndim != 2 or data.references is None:
        return None
    calibration = recipe.with_settings({"n_components": 1}).prepared(data)
    ranks = candidate_ranks(prepared := calibration.prepared())
    return ranks if calibration.estimator.has_nested_ranks(prepared) else ranks[:_MAX_COSTLY_RANK]


def choose_ranks(
    estimator: Any,
    data: Dataset,
    error_model: ErrorModel | None,
    steps: Sequence[Any],
    n_jobs: int | None = None,
    progress: Progress | None = None,
) -> Any:
    """Return a copy whose rank is set."""
    estimator = clone(estimator)
    if estimator.finds_rank:
        return estimator
    if data.spectra.values.ndim != 2:  # A method for matrices finds its own.
        return estimator.set_params(n_components=type(estimator)().n_components)
    if not estimator.needs_references:
        prepared = Calibration._prepare(estimator, data, error_model, steps).prepared()
        X = prepared.spectra.values
        # A method that fits no mean spectrum needs a component for it.
        centred = getattr(estimator, "offsets", None) != "none"
        rank = signal_rank(X, prepared.errors or Covariance.from_sd(1.0, X), centred=centred)
        log.info("%d components stand above the noise", rank)
        return estimator.set_params(n_components=rank)
    if data.references is None:
        raise SigmaspecError("choosing the rank needs reference values; pass --reference")

    # A method that can give each property its own rank is validated so.
    probe, properties = clone(estimator).set_params(n_components=1), data.references.shape[1]
    probe.set_ranks(1, [1] * properties, np.ones((properties, 1)))
    calibration = Calibration._prepare(probe, data, error_model, steps)
    prepared = calibration.prepared()
    X = prepared.spectra.values[:: len(prepared.spectra.values) // 2000 + 1]
    signal = signal_rank(X, (prepared.errors or Covariance.from_sd(1.0, X)).typical(), _MAX_RANK)
    found = _search(calibration, signal, n_jobs, progress)
    errors = found.rmsecv.T.clip(1e-300)
    weights = (np.nanmin(errors, axis=1, keepdims=True) / errors) ** _SHARPNESS
    weights = np.where(weights >= _LEAST_WEIGHT, weights, 0)
    each = [rank or 1 for rank in found.best_ranks]
    estimator.set_ranks(found.best_rank or 1, each, weights / weights.sum(axis=1, keepdims=True))
    log.info("cross-validation chose %d components", estimator.n_components)
    return estimator


def _search(
    calibration: Calibration, signal: int, n_jobs: int | None, progress: Progress | None
) -> Validation:
    """Validate the ranks up to ``signal``, and higher ones if they are better beyond doubt."""
    data = calibration.prepared()
    assert data.references is not None
    ranks, splits = candidate_ranks(data)[: max(signal + _PATIENCE, _MAX_COSTLY_RANK)], _folds(data)
    size = len(ranks) if calibration.estimator.has_nested_ranks(data) else _STRIDE
    labels = np.arange(len(data.references)) if data.groups is None else data.groups
    samples = np.array([len(np.unique(labels[known])) for known in np.isfinite(data.references).T])
    found = Validation([], np.empty((0, *data.references.shape)), data.references, [], data.groups)
    for start in range(0, len(ranks), size):
        more = held_out(calibration, ranks[start:][:size], splits, "k-fold", n_jobs, progress)
        tried, predictions = start + len(more), np.concatenate([found.predictions, more])
        found = replace(found, ranks=[*ranks[:tried]], predictions=predictions)
        least = np.fmin.accumulate(found.rmsecv).clip(1e-300)
        gain = 2 * samples * np.log(least[:signal][-1] / least[-1])
        if tried > signal and np.all(gain <= _BEYOND_DOUBT):
            return replace(found, ranks=found.ranks[:signal], predictions=predictions[:signal])
        if max(rank or 0 for rank in found.best_ranks) <= tried - _PATIENCE:
            break
    return found
