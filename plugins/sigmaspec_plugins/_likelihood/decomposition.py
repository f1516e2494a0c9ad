"""The maximum-likelihood low-rank fit of a matrix (Andrews 1997, chapter 4)."""

from dataclasses import dataclass

import numpy as np

from sigmaspec import Array, Covariance, project


@dataclass(frozen=True, eq=False)
class Decomposition:
    """``X ~ offset + row_offsets[:, None] + scores @ loadings.T``.

    ``loadings`` is (channels, rank) and orthonormal, in order of falling variance. Offsets that
    weren't fitted are zero. ``objective`` is S², with ``dof`` degrees of freedom.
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
    observed, columns = np.isfinite(X), offsets == "columns"
    sd = np.sqrt(noise.diagonal().mean(axis=0))
    offset = np.nanmean(X, axis=0) * columns
    filled = np.where(observed, X, np.nanmean(X, axis=0))
    loadings = np.linalg.svd((filled - offset) / sd, full_matrices=False)[2][:rank].T * sd[:, None]
    exact = noise.shared and observed.all()
    if start and not exact:
        offset, loadings = start.offset, start.loadings
    loadings = np.linalg.qr(loadings)[0]
    fit, iterations, converged = project(X, noise, loadings, offset), 1, exact
    while not converged and iterations < max_iter:
        design = np.c_[fit.scores, np.ones(len(X))] if columns else fit.scores
        variance = Covariance(np.broadcast_to(noise.diagonal(), X.shape).T)
        solved = project(X.T, variance, design).scores
        offset, loadings = solved[:, -1] * columns, np.linalg.qr(solved[:, :rank])[0]
        previous, fit = fit.q.sum(), project(X, noise, loadings, offset)
        iterations, converged = iterations + 1, previous - fit.q.sum() <= tol * previous
    mean = fit.scores.mean(axis=0) * columns
    rotation = np.linalg.svd(fit.scores - mean, full_matrices=False)[2].T
    dof = (len(X) - rank - columns) * (X.shape[1] - rank) - int((~observed).sum())
    return Decomposition(
        offset + loadings @ mean,
        np.zeros(len(X)),
        loadings @ rotation,
        (fit.scores - mean) @ rotation,
        float(fit.q.sum()),
        dof,
        bool(converged),
        iterations,
    )
