"""How one spectrometer's reading follows from another's, by physics that varies smoothly.

Each channel of the second instrument is a short filter over the first one's spectrum. Its
central tap is the gain; odd differences move a band, and even ones widen it. Stray light and a
detector's nonlinearity change the gain with the level of the signal. Every coefficient is a
polynomial along the axis, so all channels share the few that the standards must fix.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.sparse import csr_array, diags_array, vstack

from sigmaspec import Array

from .axes import covers, interpolation

_LAGS = (1, 3, 9)
_GAIN_TERMS, _FILTER_TERMS, _BASELINE_TERMS = 12, 4, 10
_ROUNDS = 15


@dataclass(frozen=True, eq=False)
class Response:
    """A linear map from the primary's channels to the secondary's.

    ``filters`` stacks one (secondary, primary) matrix for each row of ``coefficients``, which
    is (filters, secondary). ``position`` runs from -1 to 1 along the secondary's axis.
    """

    filters: csr_array
    coefficients: Array
    position: Array
    shared: Array

    @classmethod
    def identity(cls, source: Array, target: Array) -> Self:
        shared = covers(source, target)
        step = np.median(np.abs(np.diff(source))) if len(source) > 1 else 0

        def shifted(lag: int) -> csr_array:
            return diags_array(shared * 1.0) @ interpolation(source, target + lag * step)

        filters = [shifted(0)]
        for lag in _LAGS:
            ahead, behind = shifted(lag), shifted(-lag)
            filters += [ahead - behind, ahead + behind - 2 * filters[0]]
        coefficients = np.zeros((len(filters), len(target)))
        coefficients[0] = 1
        span = target[shared] if shared.any() else target
        position = (2 * (target - span.min()) / (np.ptp(span) or 1) - 1).clip(-1, 1)
        return cls(vstack(filters, format="csr"), coefficients, position, shared)

    def __call__(self, X: Array) -> Array:
        return np.einsum("kjn,kj->nj", self._filtered(X), self.coefficients)

    def _filtered(self, X: Array) -> Array:
        return (self.filters @ X.T).reshape(*self.coefficients.shape, len(X))

    def fit(self, primary: Array, secondary: Array, sd: Array) -> Self:
        """Fit to standards, (standards, channels), whose ``primary`` spectra are free of noise."""
        weights, mean = self.shared / sd, primary.mean(axis=0)
        features = self._filtered(primary - mean) * weights[:, None]
        target = (secondary - secondary.mean(axis=0)).T * weights[:, None] - features[0]
        level = self._filtered(mean[None])[0, :, 0]
        curves, owners = self._curves(level)
        design = (features[owners] * curves[:, :, None]).reshape(len(owners), -1)
        # Each measurement has its own baseline and path length, which say nothing of the optics.
        shapes = np.c_[legvander(self.position, _BASELINE_TERMS), level] * weights[:, None]
        drifts = np.linalg.qr(shapes)[0][:, : self.shared.sum() // 8]
        amounts = _sparse_regression(design, target, drifts, self.shared.sum())
        coefficients = self.coefficients.copy()
        np.add.at(coefficients, owners, amounts[:, None] * curves)
        return replace(self, coefficients=coefficients)

    def _curves(self, level: Array) -> tuple[Array, Array]:
        """Return the curves, (terms, channels), and the filter whose coefficient each is in."""
        smooth = legvander(self.position, _GAIN_TERMS - 1).T
        height = (level - level[self.shared].mean()) / (np.ptp(level[self.shared]) or 1)
        groups = [np.vstack([smooth, height, height**2, height**3])]
        groups += [smooth[:_FILTER_TERMS]] * (len(self.coefficients) - 1)
        return np.vstack(groups), np.repeat(np.arange(len(groups)), list(map(len, groups)))


def _sparse_regression(design: Array, target: Array, drifts: Array, channels: int) -> Array:
    """Regress with a prior variance for each term, set by the evidence (MacKay 1992).

    ``target`` is (channels, standards), centred, and ``design`` is (terms, its cells). Errors
    are white, but for an unknown variance along each orthonormal column of ``drifts``.
    """
    terms, free = len(design), target.shape[1] - 1
    size = np.linalg.norm(design, axis=1)
    size = np.where(size > 1e-9 * size.max(), size, np.inf)
    joint = np.vstack([design / size[:, None], target.ravel()])
    along = (drifts.T @ joint.reshape(-1, *target.shape)).swapaxes(0, 1)
    parts = along @ along.mT
    parts = np.concatenate([parts, [joint @ joint.T - parts.sum(axis=0)]])
    counts = np.r_[np.ones(drifts.shape[1]), channels - drifts.shape[1]] * free
    total = joint[-1] @ joint[-1]
    if not total > 0:
        return np.zeros(terms)

    prior, amounts, posterior = np.full(terms, total), np.zeros(terms), np.zeros((terms, terms))
    for _ in range(_ROUNDS):
        error = np.r_[amounts, -1]
        squares = parts @ error @ error + np.sum(parts[:, :-1, :-1] * posterior, axis=(1, 2))
        variance = (squares / counts).clip(max(squares[-1] / counts[-1], 1e-12 * total))
        normal, root = np.tensordot(1 / variance, parts, 1), np.sqrt(prior)
        shrunk = np.linalg.inv(root[:, None] * normal[:-1, :-1] * root + np.eye(terms))
        posterior = root[:, None] * shrunk * root
        amounts = posterior @ normal[:-1, -1]
        prior = np.minimum(amounts**2 / (1 - np.diag(shrunk)).clip(1e-9), 100 * total)
    return amounts / size
