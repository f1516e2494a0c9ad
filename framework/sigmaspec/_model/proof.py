"""Proves that a model survives its file: the copy read back must give the original's results.

Both evaluate a few measurements of every instrument through ``Model.evaluate``, so the steps, the
method, the transfers and the corrections are all proved, whatever their kinds.
"""

import warnings
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from .._arrays import Array
from .._data.evaluation import Evaluation
from .._data.spectra import Spectra
from .._interfaces.component import Component
from .model import Model

# Differences below this share of an error bar, or of a statistic, change no decision. Loading fits
# a scikit-learn regressor again, and allows it to move by the same share.
_NEGLIGIBLE = 0.01
# Rounding error, as a share of a value, with room for the digits that a fit loses.
_ROUNDING = 1e-9
# The spectra compared for each instrument: one with a gap, one outlier, and a few ordinary ones.
_SPECTRA = 5
# Attributes that are computed again on demand, so that a file may lack them.
_CACHES = ("hash", "_linearisation", "_baselines", "_usual_sd")


def find_loss(model: Model, copy: Model) -> str | None:
    """Say how ``copy``, read back from the file, fails to give ``model``'s results, if it does."""
    with warnings.catch_warnings(action="ignore"):
        for instrument in model.instruments:
            probes = *_probes(model.template(instrument)), instrument
            expected, found = model.evaluate(*probes), copy.evaluate(*probes)
            if failed := found.rejected.keys() - expected.rejected.keys():
                symptom = f"rejects measurements ({found.rejected[min(failed)]})"
            # The file is blamed only if the original repeats its results, as a random method won't.
            elif not _agree(expected, found) and _agree(expected, model.evaluate(*probes)):
                symptom = "gives other results"
            else:
                continue
            return f"it {symptom}{_blame(model, copy)}"
    return None


def _probes(known: Spectra) -> tuple[Array, Array | None]:
    """Return measurements to compare on, and their standard deviations.

    Of spectra there are a few, of which one is given a gap and one is made an outlier, since a
    method may treat those apart. A matrix may take a whole fit to evaluate, so one serves.
    """
    X, random = known.values, np.random.default_rng(0)
    count = _SPECTRA if X.ndim == 2 else 1
    if len(X):
        rows = np.linspace(0, len(X) - 1, count).astype(int)
        X, sd = X[rows].astype(float), None if known.sd is None else known.sd[rows]
    else:
        # An estimator that is saved alone keeps no data.
        X, sd = random.uniform(size=(count, *X.shape[1:])), None
    if X.ndim == 2:
        X[1, X.shape[1] // 2] = np.nan
        X[2] *= random.uniform(1, 2, X.shape[1])
    return X, sd


def _agree(expected: Evaluation, found: Evaluation) -> bool:
    """Compare two evaluations' arrays and classes, but for the channels' shares of Q."""
    rounding = _ROUNDING * np.abs(expected.values)
    slack = {
        "values": rounding + _NEGLIGIBLE * expected.sd,
        "sd": rounding + _NEGLIGIBLE * expected.sd,
        "q": _NEGLIGIBLE * np.fmax(expected.q, expected.q_limit),
        "t2": _NEGLIGIBLE * np.fmax(expected.t2, expected.t2_limit),
    }
    for name in (field.name for field in fields(expected) if field.name != "contributions"):
        a, b = getattr(expected, name), getattr(found, name)
        if isinstance(a, list) and a != b:
            return False
        if not isinstance(a, np.ndarray):
            continue
        if a.shape != np.shape(b):
            return False
        same = a == b
        if a.dtype.kind == "f":
            allowed = slack.get(name, _NEGLIGIBLE * np.abs(a))
            same |= (np.abs(a - b) <= allowed) | (np.isnan(a) & np.isnan(b))
        if not same.all():
            return False
    return True


def _blame(model: Model, copy: Model) -> str:
    """Name up to three attributes that the file lost, preferring those of third-party classes."""
    losses = list(_losses(model, copy, "the model", own=True, seen=set()))
    likeliest = [text for text, own in losses if not own] or [text for text, _ in losses]
    return f", because {' and '.join(list(dict.fromkeys(likeliest))[:3])}" * bool(likeliest)


def _losses(a: Any, b: Any, name: str, own: bool, seen: set[int]) -> Iterator[tuple[str, bool]]:
    """Yield how ``b`` differs from ``a``, and whether each such attribute is sigmaspec's own."""
    if isinstance(a, Component) or (is_dataclass(a) and not isinstance(a, type)):
        if id(a) in seen:
            return
        seen.add(id(a))
        own = type(a).__module__.partition(".")[0] in ("sigmaspec", "sigmaspec_plugins")
        for key, value in vars(a).items():
            label = f"{type(a).__name__}.{key}"
            if isinstance(getattr(type(a), key, None), cached_property) or key in _CACHES:
                continue
            if hasattr(b, key):
                yield from _losses(value, getattr(b, key), label, own, seen)
            else:
                yield f"{label} isn't saved", own
    elif isinstance(a, BaseEstimator) and isinstance(b, BaseEstimator):
        if any(key.endswith("_") for key in vars(a).keys() - vars(b).keys()):
            yield f"{name} holds a fitted {type(a).__name__}, which is saved unfitted", own
        else:
            yield from _losses(vars(a), vars(b), name, own, seen)
    elif isinstance(a, dict) and isinstance(b, dict) and a.keys() == b.keys():
        yield from _losses(list(a.values()), [b[key] for key in a], name, own, seen)
    elif isinstance(a, list | tuple) and isinstance(b, list | tuple) and len(a) == len(b):
        for pair in zip(a, b, strict=True):
            yield from _losses(*pair, name, own, seen)
    elif not _equal(a, b):
        yield f"{name} comes back changed", own


def _equal(a: Any, b: Any) -> bool:
    if not isinstance(a, np.ndarray | np.generic | float | int | str | list | tuple | dict):
        return type(a) is type(b)
    try:
        np.testing.assert_equal(a, b)
    except (AssertionError, ValueError):
        return False
    return True
