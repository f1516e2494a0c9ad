"""Calibrates afresh, on the calibration set together with samples from the second instrument.

A sample that is there as both instruments measured it teaches the regression to ignore how they
differ. Whatever the model's method is, the refit is a blend of kernel ridge regressions, as in
``fit auto``, because their errors with each standard left out are exact and cost nothing::

    prediction(x) = intercept + k(x, X) (K + ridge * I)⁻¹ y
    k(a, b)       = a · b + extra(a, b) + 10 * [a and b are both the second instrument's]

``a`` and ``b`` are the features of one view (``views.py``). The last term is a bias of the second
instrument. ``extra`` is nothing, or a Matérn kernel, or a small linear part that only the second
instrument has. Each view, kernel and ridge is a candidate, and the candidates are weighted by their
held-out errors on the second instrument. The method is this project's own.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from sigmaspec import Array

from .._auto.kernels import matern
from .._auto.ridge import RIDGES, Groups, RidgePath
from .._auto.weighting import loss, shares
from .views import RefitData, Term, View, views

# benchmarks/transfer.py varies all these but _MOST_FOR_EMPHASIS, on held-out calibration samples of
# corn and sugarcane.
# The Matérn kernel's principal components, and its length in units of the samples' spread.
_COMPONENTS, _LENGTH = 12, 1.0
# Prior variances, against 1 for the shared linear part: of the second instrument's own bias, and
# of a part of the regression that is its alone.
_BIAS, _OWN = 10.0, 0.1
# The ridge, as a share of the mean eigenvalue, of a pilot fit that shows which features matter, so
# that they can be emphasised. With more rows than the second figure that step is skipped: it costs
# much time, and so many rows show which features matter without it.
_PILOT_RIDGE, _MOST_FOR_EMPHASIS = 0.03, 300
# Neighbouring features pool their coefficients, by a Gaussian of this standard deviation.
_POOLING = 2.0
# A smaller share of the best candidate's weight isn't worth the time that it takes to apply.
_MIN_WEIGHT = 0.01


@dataclass(frozen=True, eq=False)
class Refit:
    """A weighted sum of regressions, from the secondary's channels to the properties.

    The regressions on one view make one of the ``terms``.
    """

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
    """A ``refit``, and ``held_out``: each row's prediction by regressions fitted without that row.

    For the second instrument's rows, the candidates were also weighted without it.
    """

    refit: Refit
    held_out: Array


class _Member(NamedTuple):
    """A kernel on one view, for the properties ``columns``.

    It is linear in the shared features, each times the root of its ``emphasis``. It may add the
    secondary's ``own`` features, or a Matérn kernel on the scores along ``directions``.
    """

    shared: View
    emphasis: Array
    columns: Array
    own: View | None = None
    directions: Array | None = None

    def kernel(self) -> Array:
        """Return the (rows, rows) kernel matrix."""
        features = self.shared.features
        kernel = features * self.emphasis @ features.T
        if self.own is not None:
            kernel += _OWN * self.own.features @ self.own.features.T
        if self.directions is not None:
            kernel += matern(features @ self.directions, features @ self.directions)
        return kernel


def refit(data: RefitData, blocks: Array | None = None) -> RefitResult:
    """Fit each kernel on each view, and weigh them by their errors on the second instrument.

    ``blocks`` labels each row with its batch. The held-out predictions are then made without the
    row's whole batch. The weights still come from holding out single groups, since a few batches
    are enough to measure an error but too few to choose among candidates.
    """
    first, Y = len(data.first), data.references
    members = [member for pair in views(data) for member in _members(*pair, data)]
    secondary = np.arange(len(Y)) >= first
    bias = _BIAS * np.outer(secondary, secondary)
    fits = [_ridges(member.kernel() + bias, data, member.columns) for member in members]

    errors = np.concatenate([fit[0] for fit in fits])
    weights, nested = error_weights(errors[:, first:], np.isnan(errors).all(axis=1))
    ends = np.cumsum([len(fit[0]) for fit in fits])[:-1]
    if blocks is not None:
        by_block, used = replace(data, groups=blocks), np.split(weights + nested.sum(axis=1), ends)
        for member, own, weight in zip(members, np.split(errors, ends), used, strict=True):
            if weight.any():
                own[:] = _ridges(member.kernel() + bias, by_block, member.columns)[0]
    errors = np.nan_to_num(errors)
    blended = (
        np.einsum("cp,cnp->np", weights, errors[:, :first]),
        np.sum(nested * errors[:, first:], 0),
    )

    # Sum each member's ridges, by their weights. The secondary's bias joins the intercept.
    duals, intercept = [], np.zeros(Y.shape[1])
    for (_, dual, intercepts), share in zip(fits, np.split(weights, ends), strict=True):
        duals.append(np.einsum("rp,rnp->np", share, dual))
        intercept += np.sum(share * intercepts, axis=0) + _BIAS * duals[-1][first:].sum(axis=0)
    return RefitResult(Refit(intercept, _terms(members, duals)), Y + np.concatenate(blended))


def _members(shared: View | None, own: View, data: RefitData) -> Iterator[_Member]:
    """Yield the kernels to try on a view. With no channels in common, ``shared`` is None."""
    Y = data.references
    every = np.arange(Y.shape[1])
    if shared is None:
        yield _Member(own, np.ones(len(own.scale)), every)
        return
    features, even = shared.features, np.ones(len(shared.scale))
    values, vectors = np.linalg.eigh(features @ features.T)
    leading = np.flatnonzero(values > 1e-10 * values[-1])[-_COMPONENTS:]
    directions = features.T @ (vectors[:, leading] / np.sqrt(values[leading]) / _LENGTH)
    yield _Member(shared, even, every, own=own)
    yield _Member(shared, even, every, directions=directions)
    if not shared.filtered or len(Y) > _MOST_FOR_EMPHASIS:
        yield _Member(shared, even, every)
        return
    # For each property, emphasise the bands in which a first, plain fit has large coefficients.
    centred = np.ma.masked_invalid(Y).anom(axis=0).filled(0)
    dual = vectors / (values.clip(0) + _PILOT_RIDGE * values.mean()) @ (vectors.T @ centred)
    relevance = gaussian_filter1d((features.T @ dual) ** 2, _POOLING, axis=0)
    for column in np.flatnonzero(relevance.any(axis=0)):
        yield _Member(shared, relevance[:, column] / relevance[:, column].mean(), every[[column]])


def error_weights(errors: Array, excluded: Array | bool = False) -> tuple[Array, Array]:
    """Weigh candidates as ``fit auto`` does, by their (candidates, rows, properties) errors.

    Return the weights, (candidates, properties), and those found without each row, which are shaped
    like the errors. NaN marks an absent error, and ``excluded`` a candidate that gets no weight.
    """
    known = np.count_nonzero(np.isfinite(errors), axis=0) > 0
    # The first subset has every row, and each of the others lacks one.
    subsets = 1 - np.eye(len(known) + 1, len(known), -1)
    weights = np.empty((len(errors), len(subsets), known.shape[1]))
    for j, rows in enumerate(known.T):
        losses = loss(np.nan_to_num(errors[..., j].T), subsets * rows / max(rows.sum(), 1)).T
        losses[np.broadcast_to(excluded, weights[:, 0].shape)[:, j]] = 1e300
        weights[..., j] = shares(losses, max(rows.sum(), 1))
    weights[weights < _MIN_WEIGHT * weights.max(axis=0)] = 0
    weights /= weights.sum(axis=0)
    return weights[:, 0], weights[:, 1:]


def _terms(members: list[_Member], duals: list[Array]) -> list[Term]:
    """Turn the members' dual coefficients, each (rows, properties), into a term for each view."""
    linear: dict[View, Any] = defaultdict(float)
    curved: dict[View, tuple[Array, Array]] = {}
    for member, dual in zip(members, duals, strict=True):
        if dual.any():
            linear[member.shared] += member.emphasis[:, None] * (member.shared.features.T @ dual)
            if member.own is not None:
                linear[member.own] += _OWN * member.own.features.T @ dual
            if member.directions is not None:
                curved[member.shared] = member.directions, dual
    none = np.empty((0, 0))
    return [
        view.term(part, *curved.get(view, (part[:, :0], none))) for view, part in linear.items()
    ]


def _ridges(kernel: Array, data: RefitData, columns: Array) -> tuple[Array, Array, Array]:
    """Return the held-out errors, the dual coefficients and the intercepts, at each ridge.

    The first two are (ridges, rows, properties). An error is NaN where there was no fit.
    """
    Y, known = data.references, np.isfinite(data.references)
    errors, dual = np.full((len(RIDGES), *Y.shape), np.nan), np.zeros((len(RIDGES), *Y.shape))
    intercept, kept = np.zeros((len(RIDGES), Y.shape[1])), np.zeros(len(RIDGES), dtype=bool)
    # Properties that have values in the same rows share one eigendecomposition.
    for pattern in {known[:, j].tobytes(): known[:, j] for j in columns}.values():
        rows, alike = np.flatnonzero(pattern), columns[(known.T[columns] == pattern).all(axis=1)]
        if len(rows) < 2:
            continue
        path = RidgePath.exact(kernel[np.ix_(rows, rows)])
        found = path.held_out_errors(Y[np.ix_(rows, alike)], Groups.of(data.groups[rows]))
        for column, each in zip(alike, found, strict=True):
            weights, intercept[:, column] = path.coefficients(Y[rows, column])
            errors[:, rows, column], dual[:, rows, column] = each.T, weights.T
        # Ridges far below the least eigenvalue all give one fit, which must count only once.
        least = path.values[path.values > 1e-12 * path.values.max()].min(initial=np.inf)
        kept |= path.ridges >= min(least / 10, path.ridges[-1])
    return errors[kept], dual[kept], intercept[kept]
