"""Models the secondary's optics: how its reading ``x₂`` follows from the primary's, ``x₁``.

Each channel of the secondary is a short filter over the primary's spectrum. The central weight is
the gain ``g``; first differences move a band, and second differences widen it. Stray light and a
detector's nonlinearity change the gain with the level of the signal. Every coefficient is a
polynomial along the axis, so all channels share the few that the standards must fix::

    x₂(λ) = g(λ) x₁(λ) + Σ a(λ) [x₁(λ + h) - x₁(λ - h)] + Σ b(λ) [x₁(λ + h) - 2 x₁(λ) + x₁(λ - h)]

The sums run over a few lags ``h``, and both spectra are centred. Terms that the standards don't
support are shrunk away by automatic relevance determination (MacKay 1992). The model is this
project's own.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.fft import dct
from scipy.sparse import csr_array, diags_array, vstack

from sigmaspec import Array

from .axes import covers, interpolation, octaves

# In channels. Each is three times the last, to cover small and large shifts with few terms; that
# spacing is a judgement.
_LAGS = (1, 3, 9)
# Legendre polynomials along the axis. A gain has more structure than a shift or a line width. With
# half of either, benchmarks.constants catches a fifth to two fifths fewer interferents; twice as
# many gain 3% at most.
_GAIN_TERMS, _FILTER_TERMS = 12, 4
# Iterations of MacKay's re-estimation of the priors. Halved or doubled, it changes the RMSEP by 1%
# at most in benchmarks.constants.
_ROUNDS = 15


@dataclass(frozen=True, eq=False)
class Response:
    """A linear map from the primary's channels to the secondary's.

    ``filters`` stacks one (secondary, primary) matrix for each row of ``coefficients``, which
    is (filters, secondary). The first filter interpolates, and then come the first and the second
    difference at each lag. ``shared`` marks the secondary's channels that are on the primary's
    axis, and ``position`` runs from -1 to 1 along those.
    """

    filters: csr_array
    coefficients: Array
    position: Array
    shared: Array

    @classmethod
    def identity(cls, source: Array, target: Array) -> Self:
        """Return the response that only interpolates from the axis ``source`` to ``target``."""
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
        curves, owners = self._curves(primary)
        amounts, _ = self.regress(primary, secondary, sd, np.empty((0, *secondary.shape)))
        coefficients = self.coefficients.copy()
        np.add.at(coefficients, owners, amounts[:, None] * curves)
        return replace(self, coefficients=coefficients)

    def regress(
        self, primary: Array, secondary: Array, sd: Array, extra: Array
    ) -> tuple[Array, float]:
        """Return the coefficients of the ``_curves`` and then of the ``extra`` terms, and a misfit.

        ``extra`` is (terms, standards, channels), and centred. The misfit is the geometric mean of
        the residual variance over the frequency bands and the shapes of drift.
        """
        curves, owners = self._curves(primary)
        features = self._filtered(primary - primary.mean(axis=0))
        target = (secondary - secondary.mean(axis=0)).T - features[0]
        joint = np.concatenate([features[owners] * curves[:, :, None], extra.mT, target[None]])
        joint, drift = (joint / sd[:, None])[:, self.shared], self.drift(secondary, sd)[self.shared]
        # The residuals are smooth, not white. So they are split into the shapes of drift and bands
        # of a cosine transform, and each part is weighted by a variance of its own.
        drifts = drift.T @ joint
        joint = dct(joint - drift @ drifts, axis=1, norm="ortho")
        bands = np.split(joint, octaves(joint.shape[1]), axis=1)
        bands += [drifts[:, [shape]] for shape in range(drift.shape[1])]
        flat = [band.reshape(len(joint), -1) for band in bands]
        counts = np.array([band.shape[1] for band in bands]) * (len(primary) - 1)
        amounts, variances = _sparse_regression(np.array([part @ part.T for part in flat]), counts)
        return amounts, float(np.exp(np.log(variances).mean()))

    def drift(self, secondary: Array, sd: Array) -> Array:
        """Return what varies between readings of one sample: a baseline, and the path length.

        The columns are a quadratic and the mean spectrum, made orthonormal in units of ``sd``. At
        most one is kept for every ten channels, so that they can't absorb a short spectrum.
        """
        shapes = np.c_[legvander(self.position, 2), secondary.mean(axis=0)]
        shapes = shapes * (self.shared / sd)[:, None]
        return np.linalg.qr(shapes)[0][:, : self.shared.sum() // 10]

    def _curves(self, primary: Array) -> tuple[Array, Array]:
        """Return the basis of the coefficients along the axis, and the filter of each basis curve.

        The curves, (terms, channels), are Legendre polynomials and, for the gain, three powers of
        the mean spectrum's height.
        """
        level = self._filtered(primary.mean(axis=0)[None])[0, :, 0]
        smooth = legvander(self.position, _GAIN_TERMS - 1).T
        height = (level - level[self.shared].mean()) / (np.ptp(level[self.shared]) or 1)
        groups = [np.vstack([smooth, height, height**2, height**3])]
        groups += [smooth[:_FILTER_TERMS]] * (len(self.coefficients) - 1)
        return np.vstack(groups), np.repeat(np.arange(len(groups)), list(map(len, groups)))


def _sparse_regression(parts: Array, counts: Array) -> tuple[Array, Array]:
    """Regress the last term on the rest, each with a prior set by the evidence (MacKay 1992).

    The data come in parts, each with an error variance of its own that is unknown but at least 1.
    ``parts``, (parts, terms, terms), holds each one's sums of products, over ``counts`` values.
    Return the coefficients and those variances.
    """
    squares = np.diag(parts.sum(axis=0))
    terms, total = len(squares) - 1, squares[-1]
    if not total > 0:
        return np.zeros(terms), np.ones(len(parts))
    size = np.sqrt(np.where(squares > 1e-18 * squares[:-1].max(), squares, np.inf))
    size[-1] = 1
    parts = parts / size / size[:, None]
    prior, amounts, posterior = np.full(terms, total), np.zeros(terms), np.zeros((terms, terms))
    for _ in range(_ROUNDS):
        error = np.r_[amounts, -1]
        squares = parts @ error @ error + np.sum(parts[:, :-1, :-1] * posterior, axis=(1, 2))
        variance = (squares / counts).clip(max(1, 1e-12 * total))
        normal, root = np.tensordot(1 / variance, parts, 1), np.sqrt(prior)
        shrunk = np.linalg.inv(root[:, None] * normal[:-1, :-1] * root + np.eye(terms))
        posterior = root[:, None] * shrunk * root
        amounts = posterior @ normal[:-1, -1]
        prior = np.minimum(amounts**2 / (1 - np.diag(shrunk)).clip(1e-9), 100 * total)
    return amounts / size[:-1], variance
