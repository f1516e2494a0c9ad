"""The maximum-likelihood low-rank fit of a matrix (Andrews 1997, chapter 4)."""

import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np

from sigmaspec import Array, Covariance

from .closed_form import fit_separable
from .descent import Minimum, descend
from .factors import Factors, Form, Scales
from .joint import JointCovariance, JointWeights
from .pattern import check_linked, determined
from .starts import error_scales, first_fit, relative_weights
from .surface import Surface
from .weights import LowRankWeights, RowDenseWeights, SharedDenseWeights, Weights

# A descent into the true valley seldom takes more iterations.
_EASY = 10
_FLOORS = (300, 10, 0.1)


@dataclass(frozen=True, eq=False)
class Decomposition:
    """``X ~ offset + row_offsets[:, None] + scores @ loadings.T``.

    ``loadings`` is (channels, rank) and orthonormal, in order of falling variance. Offsets that
    weren't fitted are zero. ``objective`` is S², with ``dof`` degrees of freedom.

    A row with too few values has NaN scores. A channel with too few has zero loadings and a NaN
    offset, so that a projection takes it for missing.
    """

    offset: Array
    row_offsets: Array
    loadings: Array
    scores: Array
    objective: float
    dof: int
    converged: bool
    iterations: int


def decompose(
    X: Array,
    noise: Covariance,
    rank: int,
    offsets: str,
    start: Decomposition | None = None,
    tol: float = 1e-10,
    max_iter: int = 500,
) -> Decomposition:
    """Fit ``X``, NaN where missing. Only the offset and the loadings of ``start`` are used."""
    form, observed = Form.named(rank, offsets), np.isfinite(X)
    rows, channels = determined(observed, form)
    if not (rows.all() and channels.all()):
        if start is None:
            _warn_of(rows, "rows", rank)
            _warn_of(channels, "channels", rank)
        kept = np.ix_(rows, channels)
        X, observed, noise = X[kept], observed[kept], _part(noise, rows, channels)
    guess = None
    if start is not None and np.isfinite(start.offset[channels]).all():
        guess = start.loadings[channels], start.offset[channels] * form.columns
    check_linked(observed, form)

    found = _minimise(X, observed, noise, form, guess, tol, max_iter)
    factors = found.factors.principal(form, Scales(np.ones(len(X)), np.ones(X.shape[1])))
    largest = factors.loadings[np.abs(factors.loadings).argmax(axis=0), np.arange(rank)]
    free = (len(X) - rank - form.columns) * (X.shape[1] - rank - form.rows)
    return Decomposition(
        _spread(factors.offset, channels, np.nan),
        _spread(factors.row_offsets, rows, np.nan if form.rows else 0),
        _spread(factors.loadings * np.sign(largest), channels, 0),
        _spread(factors.scores * np.sign(largest), rows, np.nan),
        found.objective,
        int(free - observed.size + np.count_nonzero(observed)),
        bool(found.converged),
        found.iterations,
    )


def _minimise(
    X: Array,
    observed: Array,
    noise: Covariance,
    form: Form,
    guess: tuple[Array, Array] | None,
    tol: float,
    max_iter: int,
) -> Minimum:
    """Take the cheapest exact path that the errors and the gaps allow."""
    scales = error_scales(noise.diagonal(), observed)
    if observed.all() and (shared := _separable(noise, scales)):
        return Minimum(*fit_separable(X, shared, scales.rows, form), True, 1)
    X = X if observed.all() else np.where(observed, X, 0)
    descend_from = partial(_descend, X, observed, form)
    first = guess or first_fit(X, observed, noise, form, scales)
    found = descend_from(scales, noise, first, tol, max_iter)
    if guess or found.iterations <= _EASY or not _independent(noise):
        return found
    # A hard descent may have ended in a false valley, which very precise values carve. Another
    # starts with the errors evened out, and lets them back to their true sizes in stages.
    start = None
    for floor in _FLOORS:
        eased = Covariance(noise.variance + floor * np.outer(scales.rows, scales.columns) ** 2)
        own = error_scales(eased.variance, observed)
        start = start or first_fit(X, observed, eased, form, own, max_rounds=100)
        start = descend_from(own, eased, start, 1e-3, min(max_iter, 30)).factors
    again = descend_from(scales, noise, start, tol, max_iter)
    return again if again.objective < found.objective * (1 - 10 * tol) else found


def _independent(noise: Covariance) -> bool:
    return noise.factors is None and noise.dense is None


def _separable(noise: Covariance, scales: Scales) -> Covariance | None:
    """Return the covariance that all rows have up to their scales, if there is one."""
    if noise.shared and not isinstance(noise, JointCovariance):
        return noise
    if _independent(noise) and np.ptp(relative_weights(noise.variance, scales)) < 1e-11:
        return Covariance(scales.columns[None] ** 2)
    return None


def _descend(
    X: Array,
    observed: Array,
    form: Form,
    scales: Scales,
    noise: Covariance,
    start: Factors | tuple[Array, Array],
    tol: float,
    max_iter: int,
) -> Minimum:
    """Go downhill from whole factors, or from loadings and an offset."""
    flip = _independent(noise) and len(X) < X.shape[1]
    if isinstance(start, tuple) or not flip:
        surface = Surface(np.ascontiguousarray(X), _weights(noise, observed, scales), form, scales)
    if isinstance(start, tuple):
        start = surface.at(*start).factors()
    if not flip:
        return descend(surface, start, tol, max_iter)
    # Eliminating the longer side leaves fewer unknowns, and fewer local minima.
    flipped = Covariance(np.broadcast_to(noise.variance, X.shape).T.copy())
    weights = LowRankWeights(flipped, observed.T.copy(), scales.columns)
    del flipped
    surface = Surface(X.T.copy(), weights, form.transposed(), scales.transposed())
    found = descend(surface, start.transposed(), tol, max_iter)
    return found._replace(factors=found.factors.transposed())


def _weights(noise: Covariance, observed: Array, scales: Scales) -> Weights:
    if isinstance(noise, JointCovariance):
        return JointWeights(noise, observed)
    if noise.dense is None:
        return LowRankWeights(noise, observed, scales.rows)
    if noise.shared:
        return SharedDenseWeights(noise, observed)
    return RowDenseWeights(noise, observed, scales.rows)


def _part(noise: Covariance, rows: Array, channels: Array) -> Covariance:
    noise = noise.take(np.flatnonzero(rows))
    if isinstance(noise, JointCovariance):
        return noise.of(noise.whole[:, channels][..., channels])
    return Covariance(
        noise.variance[:, channels],
        None if noise.factors is None else noise.factors[:, channels],
        None if noise.dense is None else noise.dense[:, channels][..., channels],
    )


def _spread(values: Array, kept: Array, otherwise: float) -> Array:
    result = np.full((len(kept), *values.shape[1:]), float(otherwise))
    result[kept] = values
    return result


def _warn_of(kept: Array, name: str, rank: int) -> None:
    if lost := np.flatnonzero(~kept).tolist():
        listed = ", ".join(map(str, lost[:5])) + (", ..." if len(lost) > 5 else "")
        message = f"{name} with too few values for {rank} components are left out: {listed}"
        warnings.warn(message, RuntimeWarning, stacklevel=4)
