"""Fits a model, choosing its rank and its samples where asked."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import mean_of_known, ratio
from .._data.dataset import Dataset
from .._data.folds import Progress
from .._data.matching import sample_key
from .._exceptions import SigmaspecError, UnusableSamples, describe
from .._interfaces.error_model import ErrorModel
from .._interfaces.estimator import Estimator
from .._model.batch_errors import warn_of_false_replicates
from .._model.calibration import Calibration
from .._model.model import Model
from .ranks import choose_ranks

# Leaving out one sample can unmask another, so the fit is repeated. If samples still disagree after
# this many rounds, the fault is more likely the model's than theirs.
_ROBUST_ROUNDS = 3
# A gap of this share of the channels could hide a band. It only decides whether a fit without such
# spectra is tried; the held-out errors decide whether that fit is kept.
_WIDE_GAP = 0.05


def fit_model(
    estimator: Any,
    data: Dataset,
    instrument: str = "primary",
    error_model: ErrorModel | None = None,
    preprocessing: Sequence[Any] = (),
    *,
    exclude: Iterable[str] = (),
    robust: bool = False,
    n_jobs: int | None = None,
    progress: Progress | None = None,
) -> Model:
    """Calibrate a method on one instrument's data.

    Parameters
    ----------
    estimator : Estimator or scikit-learn regressor
        The method; a copy is fitted. If its ``n_components`` is ``"auto"``, cross-validation
        chooses that.
    data : Dataset
        The calibration set.
    instrument : str, default="primary"
        The name of the instrument that measured it.
    error_model : ErrorModel, optional
        The errors of spectra that have no standard deviations of their own.
    preprocessing : sequence of Preprocessor or of scikit-learn transformers
        Steps, in the order in which they apply.
    exclude : iterable of str
        The names of samples to leave out.
    robust : bool, default=False
        Also leave out the samples whose reference value or spectrum disagrees with the rest.
    n_jobs : int, optional
        Processes for choosing the rank.
    progress : callable, optional
        Is called with the folds of that choice that are done, and their total.

    Returns
    -------
    Model
        ``model.calibration.excluded`` says which samples were left out, and why.

    Examples
    --------
    >>> from sklearn.preprocessing import StandardScaler
    >>> from sklearn.svm import SVR
    >>> from sigmaspec import fit_model
    >>> from sigmaspec.testing import simulated_dataset
    >>> from sigmaspec_plugins import MLPCR
    >>> data = simulated_dataset()
    >>> fit_model(MLPCR("auto"), data).calibration.estimator.n_components
    3
    >>> fit_model(SVR(epsilon=0.01), data, preprocessing=[StandardScaler()]).properties
    ['a', 'b', 'c']
    """
    excluded = dict.fromkeys([exclude] if isinstance(exclude, str) else exclude, "on request")
    rank = getattr(estimator, "n_components", None)

    def fit(excluded: dict[str, str]) -> Model:
        kept, chosen = without_samples(data, excluded), estimator
        try:
            if isinstance(estimator, Estimator) and isinstance(rank, str) and rank == "auto":
                chosen = choose_ranks(estimator, kept, error_model, preprocessing, n_jobs, progress)
            prepared = Calibration._prepare(chosen, kept, error_model, preprocessing)
        except UnusableSamples as error:
            if not robust:
                raise
            return fit(excluded | dict.fromkeys(error.names, error.reason))
        return Model(replace(prepared, excluded=excluded)._fitted(), instrument)

    model = _without_harmful_gaps(fit(excluded), fit)
    for _ in range(_ROBUST_ROUNDS if robust else 0):
        names = model.template().samples
        found = {names[row]: why for row, why in model._disagreements.reasons().items()}
        if not found:
            break
        model = fit(model.calibration.excluded | found)
    _check_serves(model)
    warn_of_false_replicates(model.calibration.data)
    return model


def _without_harmful_gaps(model: Model, fit: Callable[[dict[str, str]], Model]) -> Model:
    """Leave out the spectra with wide gaps, if the others are then predicted far better.

    A gap that hides an analyte's bands leaves a spectrum that can't explain its reference value.
    """
    data, names = model.calibration.data, np.array(model.template().samples)
    X, Y = data.spectra.values, data.references
    if X.ndim != 2 or not model.calibration._predicts_references:
        return model
    lost = np.isnan(X).mean(axis=1)
    gapped = names[lost > lost.min() + _WIDE_GAP]
    if not len(gapped) or (others := np.isin(names, gapped, invert=True)).mean() < 1 / 3:
        return model
    try:
        with warnings.catch_warnings(action="ignore"):
            reason = "its gaps hide what the calibration needs"
            rival = fit(model.calibration.excluded | dict.fromkeys(gapped.tolist(), reason))
    except SigmaspecError:
        return model
    before = mean_of_known((model.calibration.cross_evaluate().values - Y)[others] ** 2)
    held_out = rival.calibration.cross_evaluate().values - rival.calibration.data.references
    change = ratio(mean_of_known(held_out**2), before, 1)
    # Some property's mean squared error must halve, and their geometric mean must not rise.
    if change.min() > 1 / 2 or change.prod() > 1:
        return model
    message = f"{len(gapped)} spectra are left out, as their gaps spoil the calibration"
    warnings.warn(f"{message}; the first is '{gapped[0]}'", RuntimeWarning, stacklevel=3)
    return rival


def without_samples(data: Dataset, names: Iterable[str]) -> Dataset:
    """Leave out every row that has one of the names: as spelled, or else in any case or spacing."""
    samples, unwanted = data.spectra.samples, set[str]()
    for name in names:
        alike = (sample for sample in samples if sample_key(sample) == sample_key(name))
        if not (found := {name} if name in samples else set(alike)):
            raise SigmaspecError(
                f"{data.spectra.source} has no sample '{name}' to exclude; check its name"
            )
        unwanted |= found
    return data.take(np.flatnonzero([s not in unwanted for s in samples])) if unwanted else data


def _check_serves(model: Model) -> None:
    """Refuse a method that raises on every one of its own samples."""
    spectra, first = model.template(), None
    for row in range(len(spectra.values)):
        one = spectra.take([row])
        try:
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                model._serve(one.values, one.sd, model.instrument)
        except Exception as error:
            first = first or error
        else:
            return
    if first:
        raise SigmaspecError(
            f"{type(model.calibration.estimator).__name__} fails on every calibration sample "
            f"({describe(first)}); set SIGMASPEC_TRACEBACK=1 to see where"
        ) from first
