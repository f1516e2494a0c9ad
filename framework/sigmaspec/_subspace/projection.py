"""The maximum-likelihood projection of spectra onto a subspace (Andrews 1997, eq. 5.15)."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .._noise.covariance import Covariance
from .._noise.precision import Precision

# Past this variance inflation, rounding decides a score as much as the data does.
_MAX_INFLATION = 1e11


@dataclass(frozen=True, eq=False)
class Projection:
    """A batch of spectra, projected. A first axis of length one is shared by all of them.

    ``scores`` is (spectra, rank) and ``covariance``, their error, is (spectra, rank, rank).
    ``residuals`` is zero at missing channels, ``weighted`` is the precision times it, and ``q``
    is their product. A row that isn't ``determined`` has too few channels to fix its scores.
    ``gram`` is the weighted Gram matrix of the loadings and the probes.
    """

    loadings: Array
    observed: Array
    precision: Precision
    gram: Array
    scores: Array
    covariance: Array
    residuals: Array
    weighted: Array
    q: Array
    determined: Array
    _gaps: Array
    _count: Array

    @property
    def vague(self) -> Array:
        """Which spectra have gaps that leave their scores ten times less certain than is usual."""
        variance = np.diagonal(self.covariance, axis1=1, axis2=2)
        unusual = (variance > 100 * np.median(variance, axis=0)).any(axis=1)
        return ~self.determined | (unusual & (self._count < self.observed.shape[1]))

    def gains(self, directions: Array) -> Array:
        """Return the derivative of ``scores @ directions``: (spectra, outputs, channels)."""
        shape = self.observed.shape
        spectra = (self.covariance @ directions).mT @ self.loadings.T
        rows = [self.precision.times(np.broadcast_to(s, shape)) for s in spectra.swapaxes(0, 1)]
        return np.stack(rows, axis=1)


def project(
    X: Array,
    noise: Covariance,
    loadings: Array,
    offset: Array | float = 0.0,
    probes: Array | None = None,
) -> Projection:
    """Project each row of ``X``, NaN where missing, onto ``offset + loadings @ scores``.

    ``loadings`` is (channels, rank). ``probes`` are further directions that take no part in the
    fit, but whose weighted products with the loadings come at little cost.
    """
    rank = loadings.shape[1]
    centred = np.subtract(X, offset, order="C", dtype=float)
    observed = np.isfinite(centred)
    gaps = np.flatnonzero(~observed)
    centred.put(gaps, 0)
    precision = noise.precision(observed)
    gram = precision.gram(loadings if probes is None else np.hstack([loadings, probes]))
    covariance, determined = _invert(gram[:, :rank, :rank])

    scores, residuals, weighted = np.zeros((len(X), rank)), centred, precision.times(centred)
    # Correlated errors lose digits to cancellation, which a second pass wins back.
    for _ in range(1 if noise.factors is None and noise.dense is None else 2):
        step = ((weighted @ loadings)[:, None, :] @ covariance)[:, 0]
        scores += step
        residuals -= step @ loadings.T
        weighted = precision.times(residuals)
    residuals.put(gaps, 0)
    count = X.shape[1] - np.bincount(gaps // X.shape[1], minlength=len(X))
    q = np.einsum("ij,ij->i", residuals, weighted).clip(0)
    return Projection(
        scores=scores,
        covariance=covariance,
        residuals=residuals,
        q=q,
        observed=observed,
        determined=determined & (count >= rank),
        loadings=loadings,
        precision=precision,
        gram=gram,
        weighted=weighted,
        _gaps=gaps,
        _count=count,
    )


def _invert(normal: Array) -> tuple[Array, Array]:
    """Invert normal matrices at unit diagonal, so that neither units nor one bad row matter."""
    identity = np.eye(normal.shape[-1])
    diagonal = np.diagonal(normal, axis1=1, axis2=2)
    usable = np.all((diagonal > 0) & (diagonal < np.inf), axis=1)
    if not usable.all():
        normal = np.where(usable[:, None, None], normal, identity)
    root = np.diagonal(normal, axis1=1, axis2=2) ** -0.5
    scale = root[:, :, None] * root[:, None, :]
    inverse = np.linalg.inv(normal * scale + 1e-15 * identity)
    inflation = np.diagonal(inverse, axis1=1, axis2=2)
    usable &= np.all((inflation > 0) & (inflation < _MAX_INFLATION), axis=1)
    inverse[~usable] = identity
    return inverse * scale, usable
