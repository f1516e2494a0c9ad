"""Cross-validation of a method, rank by rank."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from joblib import Parallel, delayed
from sklearn.base import clone

from .._arrays import Array
from .._data.dataset import Dataset
from .._data.folds import calibration_folds
from .._exceptions import SigmaspecError
from .._interfaces.estimator import Estimator

Scheme = Literal["k-fold", "grouped", "leave-one-sample-out", "leave-one-score-out"]


@dataclass(frozen=True, eq=False)
class Validation:
    """Held-out ``predictions``, (ranks, samples, properties). Each figure is (ranks, properties).

    The one rank of a method without ``n_components`` is None. A prediction is NaN where a sample
    was rejected, and the figures leave it out.
    """

    ranks: list[int | None]
    predictions: Array
    references: Array

    @property
    def rmsecv(self) -> Array:
        """The root-mean-square error."""
        return np.sqrt(np.nanmean((self.predictions - self.references) ** 2, axis=1))

    @property
    def bias(self) -> Array:
        """The mean of prediction less reference."""
        return np.nanmean(self.predictions - self.references, axis=1)

    @property
    def r2(self) -> Array:
        """The share of the references' variance that the predictions explain."""
        return 1 - self.rmsecv**2 / np.nanvar(self.references, axis=0)

    @property
    def best_rank(self) -> int | None:
        """The lowest rank that is within one standard error of the best, over all properties."""
        errors = (self.predictions - self.references) ** 2 / np.nanvar(self.references, axis=0)
        loss = np.ma.masked_invalid(errors).mean(axis=2)
        mean = loss.mean(axis=1).filled(np.inf)
        best = int(np.argmin(mean))
        margin = loss[best].std() / np.sqrt(loss[best].count())
        return self.ranks[int(np.argmax(mean <= mean[best] + margin))]


def cross_validate(
    estimator: Estimator,
    data: Dataset,
    ranks: Sequence[int] | None = None,
    scheme: Scheme = "k-fold",
    folds: int = 10,
    n_jobs: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Validation:
    """Predict each sample from the others, for each ``n_components`` of ``ranks``.

    ``k-fold`` and ``grouped``, which leaves out one group at a time, keep replicates together.
    The leave-one-out schemes take one row at a time, as in Andrews (1997, 5.4.2). Folds run
    through joblib, so ``joblib.parallel_config("dask")`` sends them to a cluster. ``progress``
    is called with the folds done and their total.
    """
    if data.references is None:
        raise SigmaspecError("validation needs reference values; pass --reference")
    if ranks is not None and "n_components" not in estimator.get_params():
        raise SigmaspecError(f"{type(estimator).__name__} has no rank; leave out --components")
    models = [clone(estimator).set_params(n_components=rank) for rank in ranks or ()]
    models = models or [clone(estimator)]
    splits = _splits(data, scheme, folds)
    predictions = np.full((len(models), *data.references.shape), np.nan)
    with Parallel(n_jobs=n_jobs, return_as="generator") as parallel:
        models = list(parallel(delayed(model.calibrate)(data) for model in models))
        if models[0].outputs(data.properties) != data.properties:
            raise SigmaspecError(f"{type(estimator).__name__} doesn't predict the references")
        if scheme == "leave-one-score-out":
            predictions[:] = [model.leave_one_score_out(data) for model in models]
            splits = []
        jobs = (delayed(_fold)(models, data.take(train), data.take(test)) for train, test in splits)
        for done, values in enumerate(parallel(jobs)):
            predictions[:, splits[done][1]] = values
            if progress:
                progress(done + 1, len(splits))
    found = [getattr(model, "n_components", None) for model in models]
    return Validation(found, predictions, data.references)


def candidate_ranks(data: Dataset) -> list[int]:
    """Return the ranks worth trying: up to 20, and few enough for every fold."""
    smallest = min(len(train) for train, _ in _splits(data, "k-fold", 10))
    return list(range(1, max(min(20, smallest - 2, data.spectra.values.shape[-1]), 1) + 1))


def _splits(data: Dataset, scheme: Scheme, folds: int) -> list[tuple[Array, Array]]:
    samples = len(data.spectra.values)
    if scheme == "grouped" and data.groups is None:
        raise SigmaspecError("grouped validation needs the replicates named; pass --replicates")
    if scheme == "k-fold" and folds < 2:
        raise SigmaspecError(f"{folds} folds are too few; give 2 or more")
    plans = {
        "k-fold": (data.groups, folds),
        "grouped": (data.groups, samples),
        "leave-one-sample-out": (None, samples),
        "leave-one-score-out": (None, samples),
    }
    if scheme not in plans:
        raise SigmaspecError(f"there is no scheme '{scheme}'; choose from: {', '.join(plans)}")
    return calibration_folds(samples, *plans[scheme])


def _fold(models: list[Estimator], train: Dataset, test: Dataset) -> list[Array]:
    return [model.predict_fold(train, test) for model in models]
