"""Calibrates afresh, on the calibration set together with samples from the second instrument.

A sample that is there as both instruments measured it teaches the regression to ignore how they
differ. These are kernel ridge regressions, whatever the model's method is, because their errors
with each standard left out are exact and cost nothing, and they can be served by one product.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.signal import savgol_coeffs
from scipy.sparse import csr_array, eye_array

from sigmaspec import Array

from .._auto.kernels import matern
from .._auto.ridge import Groups, RidgePath
from .axes import banded

# The Matérn kernel's principal components, and its length in units of the samples' spread.
_COMPONENTS, _LENGTH = 12, 3.0
# Prior variances, against 1 for the shared linear part: of the second instrument's own bias, and
# of a part of the regression that is its alone.
_BIAS, _OWN = 10.0, 0.1
# A smaller share of the best candidate's weight isn't worth the time that it takes to apply.
_MIN_WEIGHT = 0.03


@dataclass(frozen=True, eq=False)
class RefitData:
    """``first`` holds the primary's spectra, moved onto the ``shared`` channels of ``second``.

    ``references`` and ``groups`` are for the rows of both, in that order; only those of ``second``
    may be NaN. ``paired`` is the row in ``first`` of each leading row of ``second``.
    """

    first: Array
    second: Array
    shared: Array
    references: Array
    groups: Array
    paired: Array

    def plus(self, X: Array, references: Array) -> "RefitData":
        """Add samples that only the second instrument has measured."""
        return replace(
            self,
            second=np.r_[self.second, X],
            references=np.r_[self.references, references],
            groups=np.r_[self.groups, self.groups.max() + 1 + np.arange(len(X))],
        )


class Term(NamedTuple):
    """A view's part in the predictions.

    ``X @ directions`` holds a divisor, to which ``level`` is added, and then what it divides: the
    linear part and the Matérn kernel's scores, from which ``centre`` is taken.
    """

    directions: Array
    level: float
    centre: Array
    landmarks: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class Refit:
    """A weighted sum of regressions, from the secondary's channels to the properties."""

    intercept: Array
    terms: list[Term]

    def __call__(self, X: Array) -> Array:
        values, count = np.tile(self.intercept, (len(X), 1)), len(self.intercept)
        directions, ends = self._stacked
        for term, product in zip(self.terms, np.split(directions @ X.T, ends[:-1]), strict=True):
            parts = (product[1:] / (product[0] + term.level)).T - term.centre
            values += parts[:, :count]
            if term.weights.size:
                values += matern(parts[:, count:], term.landmarks) @ term.weights
        return values

    @cached_property
    def _stacked(self) -> tuple[Array, Array]:
        parts = [term.directions.T for term in self.terms]
        return np.vstack(parts), np.cumsum(list(map(len, parts)))


class RefitResult(NamedTuple):
    """``held_out`` predicts each row of the data; for ``second``, not even the weights saw it."""

    refit: Refit
    held_out: Array


@dataclass(frozen=True, eq=False)
class _View:
    """``features = (X @ filter.T / (X @ divisor + level) - mean) * scale``, for the data's rows."""

    filter: csr_array
    divisor: Array
    level: float
    mean: Array
    scale: Array
    features: Array

    def term(self, linear: Array, directions: Array, weights: Array) -> Term:
        both = np.c_[linear, directions] * self.scale[:, None]
        folded = np.c_[self.divisor, self.filter.T @ both]
        return Term(folded, self.level, self.mean @ both, self.features @ directions, weights)


class _Candidate(NamedTuple):
    """A kernel on a view, at each ridge: ``errors`` and ``dual`` are (ridges, rows, properties)."""

    view: int
    kind: str
    errors: Array
    dual: Array
    intercept: Array


def refit(data: RefitData) -> RefitResult:
    """Fit each kernel on each view, and weigh them by their errors on the second instrument."""
    first, views = len(data.first), list(_views(data))
    secondary = np.arange(len(data.references)) >= first
    bias, candidates, directions = _BIAS * np.outer(secondary, secondary), [], []
    for place, (shared, own) in enumerate(views):
        gram = 0 if shared is None else shared.features @ shared.features.T
        kernels = {"own": gram + _OWN * own.features @ own.features.T}
        directions.append(_leading_directions(own if shared is None else shared, gram))
        if shared is not None:
            scores = shared.features @ directions[-1]
            kernels |= {"linear": gram, "curved": gram + matern(scores, scores)}
        candidates += [_Candidate(place, k, *_ridges(K + bias, data)) for k, K in kernels.items()]

    errors = np.concatenate([candidate.errors for candidate in candidates])
    squares = np.nan_to_num(errors[:, first:]) ** 2
    total, count = squares.sum(axis=1), np.isfinite(data.references[first:]).sum(axis=0)
    weights, nested = error_weights(total, count), error_weights(total[:, None] - squares, count)
    held_out = data.references + np.concatenate(
        [np.einsum("cp,cnp->np", weights, errors[:, :first]), np.sum(nested * errors[:, first:], 0)]
    )

    ends = np.cumsum([len(candidate.errors) for candidate in candidates])
    shares = np.split(weights, ends[:-1])
    intercept, terms = np.zeros(len(count)), []
    duals: list[dict[str, Array]] = [{} for _ in views]
    for candidate, share in zip(candidates, shares, strict=True):
        dual = duals[candidate.view][candidate.kind] = np.einsum(
            "rp,rnp->np", share, candidate.dual
        )
        intercept += np.sum(share * candidate.intercept, axis=0) + _BIAS * dual[first:].sum(axis=0)
    for pair, leading, found in zip(views, directions, duals, strict=True):
        terms += _terms(*pair, leading, found)
    return RefitResult(Refit(intercept, terms), held_out)


def error_weights(squares: Array, count: Array | float) -> Array:
    """Weigh the candidates along the first axis, given their squared errors on ``count`` samples.

    The power is half that of a likelihood, since errors have heavy tails and candidates are alike.
    """
    squares = np.nan_to_num(squares, nan=np.inf).clip(1e-300, 1e300)
    weights = (squares.min(axis=0) / squares) ** np.maximum(count / 4, 2)
    weights[weights < _MIN_WEIGHT] = 0
    return weights / weights.sum(axis=0)


def _terms(shared: _View | None, own: _View, leading: Array, duals: dict[str, Array]) -> list[Term]:
    terms, none = [], np.empty((0, 0))
    if duals["own"].any():
        linear = _OWN * own.features.T @ duals["own"]
        terms.append(own.term(linear, linear[:, :0], none))
    if shared is not None and any(dual.any() for dual in duals.values()):
        linear, curved = shared.features.T @ sum(duals.values()), duals["curved"]
        parts = (leading, curved) if curved.any() else (leading[:, :0], none)
        terms.append(shared.term(linear, *parts))
    return terms


def _ridges(kernel: Array, data: RefitData) -> tuple[Array, Array, Array]:
    """Return the held-out errors, the weights of the rows and the intercepts, at each ridge."""
    Y, known = data.references, np.isfinite(data.references)
    found, kept = {}, None
    for pattern in np.unique(known, axis=1).T:
        rows = np.flatnonzero(pattern)
        path = RidgePath.exact(kernel[np.ix_(rows, rows)])
        columns = np.flatnonzero((pattern == known.T).all(axis=1))
        errors = path.held_out_errors(Y[np.ix_(rows, columns)], Groups.of(data.groups[rows]))
        # Ridges far below every eigenvalue all interpolate, and would count that many times.
        least = path.values[path.values > 1e-12 * path.values.max()].min(initial=np.inf)
        kept = path.ridges >= min(least / 10, path.ridges[-1]) if kept is None else kept
        for column, each in zip(columns, errors, strict=True):
            weights, intercept = path.coefficients(Y[rows, column])
            spread = np.full((2, len(Y), len(intercept)), [[[np.nan]], [[0]]])
            spread[:, rows] = each, weights
            found[column] = spread[0, :, kept], spread[1, :, kept], intercept[kept]
    errors, dual, intercept = zip(*(found[column] for column in sorted(found)), strict=True)
    return np.stack(errors, axis=2), np.stack(dual, axis=2), np.stack(intercept, axis=1)


def _leading_directions(view: _View, gram: Array | int) -> Array:
    if not isinstance(gram, np.ndarray):
        return np.empty((len(view.scale), 0))
    values, vectors = (part[..., -_COMPONENTS:] for part in np.linalg.eigh(gram))
    kept = values > 1e-10 * values[-1]
    return view.features.T @ (vectors[:, kept] / np.sqrt(values[kept]) / _LENGTH)


def _views(data: RefitData) -> Iterator[tuple[_View | None, _View]]:
    """Yield the spectra and their derivatives, with and without a correction of their scale.

    Each comes on the shared channels for all rows, and on all channels for the secondary's rows.
    """
    first, (second, channels) = len(data.first), data.second.shape
    both = np.r_[np.zeros((first, channels)), data.second]
    both[:first, data.shared] = data.first
    secondary = np.arange(first + second) >= first
    width = max(7, channels // 60 | 1)
    for window, derivative in ((1, 0), (width, 1), (2 * width + 1, 1), (2 * width + 1, 2)):
        if derivative and 3 * window > channels:
            continue
        whole = _filter(channels, window, derivative)
        part = whole[np.flatnonzero(abs(whole) @ ~data.shared == 0)]
        for scaled in (False, True):
            own = _view(whole, both, secondary, scaled, data.paired[:0])
            shared = _view(part, both, secondary | True, scaled, data.paired, first)
            if own is not None and (shared is not None or not first):
                yield shared if first else None, own


def _filter(channels: int, window: int, derivative: int) -> csr_array:
    if not derivative:
        return eye_array(channels, format="csr")
    places = np.arange(channels - window + 1)[:, None] + np.arange(window)
    weights = savgol_coeffs(window, 2, derivative, use="dot")
    return banded(np.broadcast_to(weights, places.shape), places, channels)


def _view(
    matrix: csr_array, X: Array, rows: Array, scaled: bool, paired: Array, first: int = 0
) -> _View | None:
    """Autoscale the filtered ``rows``; the others get zeros. None if they can't be ``scaled``."""
    if not matrix.shape[0]:
        return None
    features, divisor = (matrix @ X[rows].T).T, np.zeros(X.shape[1])
    if scaled:
        # Like SNV, but the divisor is the slope on the mean spectrum, and so is linear in X.
        shape = features.mean(axis=0) - features.mean()
        divisor = matrix.T @ shape / (shape @ shape or 1)
        if len(shape) < 10 or np.min(X[rows] @ divisor) < 0.2:
            return None
        features = features / (X[rows] @ divisor)[:, None]
    mean, variance = features.mean(axis=0), features.var(axis=0)
    if len(paired):
        variance += np.var(features[first : first + len(paired)] - features[paired], axis=0)
    scale = np.where(variance > 1e-12 * variance.max(), variance, np.inf) ** -0.5
    whole = np.zeros((len(X), len(scale)))
    whole[rows] = (features - mean) * scale
    size = np.sqrt(np.sum(whole**2) / rows.sum()) or 1.0
    return _View(matrix, divisor, float(not scaled), mean, scale / size, whole / size)
