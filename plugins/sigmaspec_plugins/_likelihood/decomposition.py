"""The maximum-likelihood low-rank fit of a matrix (Andrews 1997, chapter 4)."""

import warnings
from dataclasses import dataclass

import numpy as np

from sigmaspec import Array, Covariance

from .closed_form import fit_separable
from .descent import Minimum, descend
from .factors import Form, Scales
from .joint import JointCovariance, JointWeights
from .pattern import check_linked, determined
from .starts import error_scales, mean_covariance, relative_weights, rough_fit, trusted
from .surface import Surface
from .weights import LowRankWeights, RowDenseWeights, SharedDenseWeights, Weights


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
    complete, variance = observed.all(), noise.diagonal()
    independent = noise.factors is None and noise.dense is None
    scales = error_scales(variance, observed)
    if complete and noise.shared and not isinstance(noise, JointCovariance):
        return Minimum(*fit_separable(X, noise, scales.rows, form), True, 1)
    trust = relative_weights(variance, scales)
    if complete and independent and np.ptp(trust) < 1e-11:
        shared = Covariance(scales.columns[None] ** 2)
        return Minimum(*fit_separable(X, shared, scales.rows, form), True, 1)

    if not complete:
        X, trust = np.where(observed, X, 0), np.where(observed, trust, 0)
    if guess is None:
        filled = trusted(X, trust, form, scales)
        if independent:
            start = rough_fit(filled, form, scales)
        else:
            start = fit_separable(filled, mean_covariance(noise, scales.rows), scales.rows, form)[0]
        del filled
    del trust
    flip = independent and len(X) < X.shape[1]
    if guess is not None or not flip:
        surface = Surface(np.ascontiguousarray(X), _weights(noise, observed, scales), form, scales)
    if guess is not None:
        start = surface.at(*guess).factors()
    if not flip:
        return descend(surface, start, tol, max_iter)
    # Eliminating the longer side leaves fewer unknowns, and fewer local minima.
    flipped = Covariance(np.broadcast_to(variance, X.shape).T.copy())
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
