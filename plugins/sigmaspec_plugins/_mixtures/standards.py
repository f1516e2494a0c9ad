"""What classical least squares learns from its standards: the species' spectra, and misfit.

With the standards' amounts ``A`` and weights ``W``, each channel's values ``x`` give the species'
spectra there as ``(A' W A)⁻¹ A' W x``, with the covariance ``(A' W A)⁻¹``.
"""

from dataclasses import replace

import numpy as np

from sigmaspec import Array, Covariance, Projection, SigmaspecError

from .unknown_species import match_bands

# A bias of this many standard deviations takes 1% from the coverage of 95% intervals.
_HARMLESS_BIAS = 0.3


def pure_spectra(X: Array, amounts: Array, variance: Array) -> tuple[Array, Array]:
    """Fit ``X ≈ amounts @ spectra`` at each channel, by weighted least squares.

    Returns the spectra, (species, channels), and each channel's covariance between the species,
    (channels, species, species). Where gaps hide a species, they are NaN and zero.
    """
    sizes = np.linalg.norm(amounts, axis=0)
    design, count = amounts / np.where(sizes > 0, sizes, 1), amounts.shape[1]
    if (rank := np.linalg.matrix_rank(design, rtol=1e-7)) < count:
        raise SigmaspecError(
            f"the amounts in these n_samples={len(X)} spectra tell only {rank} of {count} species "
            "apart; add pure spectra, or mixtures in other proportions"
        )
    observed, products = np.isfinite(X), design[:, :, None] * design[:, None, :]
    seen = np.linalg.eigvalsh(np.tensordot(observed.T, products, 1))[:, 0] > 1e-14
    weights = (observed / variance)[:, seen].T
    covariance = np.zeros((X.shape[1], count, count))
    covariance[seen] = np.linalg.inv(np.tensordot(weights, products, 1))
    spectra = np.full((count, X.shape[1]), np.nan)
    sums = weights * np.where(observed, X, 0)[:, seen].T @ design
    spectra[:, seen] = np.einsum("jkl,jl->kj", covariance[seen], sums)
    return spectra / sizes[:, None], covariance / np.outer(sizes, sizes)


def unattenuated(
    found: Projection, noise: Covariance, covariance: Array, share: float
) -> Projection:
    """Undo the shrinking of amounts by noise in the species' spectra (regression dilution).

    That noise has ``share`` of the ``covariance`` from ``pure_spectra``, and adds its weighted sum
    ``E`` to the Gram matrix ``G``. So the scores ``t`` are too small by about ``G⁻¹ E t``.
    """
    (channels, count), weights = covariance.shape[:2], found.observed / noise.diagonal()
    amounts = found.scores[:, :count]
    excess = (weights @ covariance.reshape(channels, -1)).reshape(-1, count, count)
    pull = share * np.einsum("nkl,nl->nk", excess, amounts)
    # The spectra's noise is part of the residuals, so there can't be more of it than those show.
    pull *= (found.q / np.maximum(np.sum(pull * amounts, axis=1), found.q).clip(1e-300))[:, None]
    step = (found.covariance[:, :, :count] @ pull[:, :, None])[:, :, 0]
    # The correction fades out where it is harmless, which leaves weighted least squares as it is.
    size = np.sum(step[:, :count] * pull, axis=1, keepdims=True)
    step *= 1 - _HARMLESS_BIAS**2 / size.clip(_HARMLESS_BIAS**2)
    residuals = found.residuals - found.observed * (step @ found.loadings.T)
    weighted = found.precision.times(residuals)
    q = np.sum(residuals * weighted, axis=1)
    return replace(found, scores=found.scores + step, residuals=residuals, weighted=weighted, q=q)


def misfit(found: Projection, amounts: Array, noise: Covariance) -> tuple[Array, Array, float]:
    """Return what more standards than species show beyond their ``noise``.

    That is a further variance for each species' amount; the variance of each trial band's match;
    and the factor on the variance of Q. ``found`` is their projection under that noise.
    """
    (rows, count), terms = amounts.shape, found.scores.shape[1]
    spare = rows - count
    # Only what exceeds the expected variance by over two standard errors counts as misfit.
    chance = 1 + 2 * np.sqrt(2 / spare)
    bands = np.sum(match_bands(found, np.ones(1))[0] ** 2, axis=0) / spare / chance
    expected = noise.variance_of(found.gains(np.eye(terms, count))).mean(axis=0)
    errors = (found.scores[:, :count] - amounts)[np.broadcast_to(found.determined, rows)]
    lack_of_fit = (np.sum(errors**2, axis=0) / spare - chance * expected).clip(0)

    # The unbiased sum of the squared eigenvalues of the residuals' covariance is half Q's variance.
    some = slice(None, None, rows // 500 + 1)
    products = found.residuals[some] @ found.weighted[some].T
    if (dof := spare * len(products) / rows) < 2:
        return lack_of_fit, bands, 1.0
    squares = np.vdot(products, products.T) - products.trace() ** 2 / dof
    channels = max(found.observed.sum() / rows - terms, 1)
    return lack_of_fit, bands, float(squares / (dof - 1) / (dof + 2) / channels)
