"""The maximum-likelihood projection of spectra onto a subspace (Andrews 1997, eq. 5.15).

A centred spectrum ``x`` has the scores ``t = C L' W x`` on the loadings ``L``, and their error
covariance is ``C = (L' W L)⁻¹``. ``W`` is the inverse of the spectrum's error covariance over its
measured channels, and zero at the missing ones.
"""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .._noise.covariance import Covariance
from .._noise.precision import LowRankPrecision, Precision, ScaledPrecision, row_products

# The largest variance inflation factor of a score that counts as determined. Beyond it, fewer than
# five of the sixteen digits of double precision are left in the score's variance.
_MAX_INFLATION = 1e11


@dataclass(frozen=True, eq=False)
class Projection:
    """A batch of spectra, projected. A first axis of length one is shared by all of them.

    Attributes
    ----------
    loadings : array of shape (n_channels, rank)
        The directions that were projected onto.
    observed : bool array of shape (n_samples, n_channels)
        The channels that took part.
    precision : object
        The inverse of each spectrum's error covariance, zero at its missing channels.
    gram : array of shape (n_samples or 1, terms, terms)
        The weighted Gram matrix of the loadings, followed by any probes.
    scores : array of shape (n_samples, rank)
        The maximum-likelihood scores.
    covariance : array of shape (n_samples or 1, rank, rank)
        Their error.
    residuals : array of shape (n_samples, n_channels)
        What the scores leave; zero at missing channels.
    weighted : array of shape (n_samples, n_channels)
        The precision times the residuals.
    q : array of shape (n_samples,)
        The weighted sum of squared residuals.
    determined : bool array of shape (n_samples,)
        False where too few channels are left to fix the scores.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec import Covariance, project
    >>> X = np.array([[1.0, 3.0]])
    >>> found = project(X, Covariance.from_sd(1, X), np.ones((2, 1)))
    >>> found.residuals.round(6).tolist(), found.q.round(6).tolist()
    ([[-1.0, 1.0]], [2.0])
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
    _missing_indices: Array
    _channel_counts: Array

    @property
    def vague(self) -> Array:
        """Which spectra's gaps leave a score undetermined, or with ten times its usual error."""
        variance = np.diagonal(self.covariance, axis1=1, axis2=2)
        unusual = (variance > 100 * np.median(variance, axis=0)).any(axis=1)
        return ~self.determined | (unusual & (self._channel_counts < self.observed.shape[1]))

    def gains(self, directions: Array) -> Array:
        """Return the derivative of ``scores @ directions``: (spectra, outputs, channels)."""
        precision, covariance = self.precision, self.covariance
        if isinstance(precision, ScaledPrecision):
            # A row's scale cancels between its precision and its scores' covariance.
            precision = precision.shared
            covariance = _invert(precision.gram(self.loadings))[0]
        shape = max(len(covariance), len(precision.weights)), self.observed.shape[1]
        spectra = (covariance @ directions).mT @ self.loadings.T
        rows = [precision.times(np.broadcast_to(s, shape)) for s in spectra.swapaxes(0, 1)]
        return np.broadcast_to(np.stack(rows, axis=1), (len(self.observed), len(rows), shape[1]))


def project(
    X: Array,
    noise: Covariance,
    loadings: Array,
    offset: Array | float = 0.0,
    probes: Array | None = None,
) -> Projection:
    """Project spectra onto ``offset + loadings @ scores``, by maximum likelihood.

    Parameters
    ----------
    X : array of shape (n_samples, n_channels)
        Spectra. NaN marks a missing channel, which gets no weight.
    noise : Covariance
        Their errors.
    loadings : array of shape (n_channels, rank)
        The directions to project onto. They need not be orthogonal.
    offset : float or array of shape (n_channels,), default=0.0
        What is subtracted first.
    probes : array of shape (n_channels, n_probes), optional
        Further directions that take no part in the fit, but whose weighted products with the
        loadings come at little cost.

    Returns
    -------
    Projection

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec import Covariance, project
    >>> X = np.array([[2.0, np.nan, 6.0]])
    >>> loadings = np.array([[1.0], [2.0], [3.0]])
    >>> project(X, Covariance.from_sd(0.1, X), loadings).scores.round(6).tolist()
    [[2.0]]
    """
    rank = loadings.shape[1]
    centred = np.subtract(X, offset, order="C", dtype=float)
    observed = np.isfinite(centred)
    gaps = np.flatnonzero(~observed)
    centred.put(gaps, 0)
    basis = loadings if probes is None else np.hstack([loadings, probes])
    precision, gram, covariance, determined = _normal_equations(noise, observed, basis, rank)

    scores, residuals, weighted = np.zeros((len(X), rank)), centred, precision.times(centred)
    # A dense covariance loses digits to cancellation, which a second pass wins back.
    for _ in range(1 if noise.dense is None else 2):
        step = row_products(
            weighted @ loadings, covariance[0] if len(covariance) == 1 else covariance
        )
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
        _missing_indices=gaps,
        _channel_counts=count,
    )


def _normal_equations(
    noise: Covariance, observed: Array, basis: Array, rank: int
) -> tuple[Precision, Array, Array, Array]:
    """Return the precision, the Gram matrix, the scores' covariance and whether that exists.

    Rows with the same gaps, whose errors differ at most in scale, are solved once for all.
    """
    alike = noise.dense is None and len(observed) > 1 and (observed == observed[0]).all()
    if not (alike and (separated := noise.separated())):
        precision = noise.precision(observed)
        gram = precision.gram(basis)
        return precision, gram, *_invert(gram[:, :rank, :rank])
    unit, scale = separated
    shared = LowRankPrecision(unit.variance, unit.factors, observed[:1])
    gram = shared.gram(basis)
    covariance, determined = _invert(gram[:, :rank, :rank])
    if np.all(scale == 1):
        return shared, gram, covariance, determined
    sizes = scale[:, None, None]
    return ScaledPrecision(shared, scale), gram / sizes, covariance * sizes, determined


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
