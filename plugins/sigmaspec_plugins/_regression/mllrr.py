"""Maximum-likelihood latent root regression (Andrews 1997, 5.2.3).

MLPCA of the spectra and the references side by side gives ``[x, y] ≈ [μx, μy] + t [Lx', Ly']``.
A new spectrum's scores ``t`` come from its projection onto ``Lx``, under its own errors, and its
prediction is ``μy + t Ly'``.
"""

from typing import Any

import numpy as np

from sigmaspec import Array, Covariance, SigmaspecError

from .._mlpca.joint import JointCovariance
from .latent import LatentFit, LatentRegressor
from .mlpcr import regress


class MLLRR(LatentRegressor):
    """Maximum-likelihood latent root regression (Andrews 1997, 5.2.3).

    MLPCA is fitted to the spectra and the references side by side, each with its errors, and a
    new spectrum's references are its missing values. Without ``reference_sd``, each property's
    error is taken to be the residual that MLPCR leaves.

    Parameters
    ----------
    n_components : int, default=2
        The rank of the subspace.
    offsets : {"columns", "none"}, default="columns"
        ``columns`` is the counterpart of mean-centring.
    error_model : ErrorModel, optional
        The spectra's errors, where ``sd`` isn't given.
    confidence : float, default=0.99
        The share of in-control spectra that are within the limits of T² and Q.
    tol : float, default=1e-10
        The fit ends when a Newton step expects to gain less than this share of S².
    max_iter : int, default=500
        The most iterations. A fit that needs more warns.

    Attributes
    ----------
    coef_ : array of shape (n_properties, n_channels)
        A complete spectrum with the typical errors gets ``x @ coef_.T + intercept_``.
    intercept_ : array of shape (n_properties,)
        See ``coef_``.
    components_ : array of shape (n_components, n_channels + n_properties)
        The loadings.
    coefficients_ : array of shape (n_components, n_properties)
        Each property's slopes on the scores that ``transform`` returns.
    objective_, dof_ : float, int
        The weighted sum of squares S², and its degrees of freedom.
    converged_, n_iter_ : bool, int
        Whether the fit converged, and in how many iterations.
    rmsecv_ : array of shape (n_properties,)
        The root-mean-square error of ten-fold cross-validation.
    net_analyte_signal_ : array of shape (n_properties, n_channels)
        The part of each analyte's unit spectrum that no other explains.
    sensitivity_ : array of shape (n_properties,)
        Its length.
    subspace_ : Subspace
        Gives Hotelling's T², Q and their limits.

    References
    ----------
    Andrews (1997), section 5.2.3, eq. 5.19.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec_plugins import MLLRR
    >>> rng = np.random.default_rng(0)
    >>> Y = rng.random((20, 2))
    >>> X = Y @ rng.random((2, 50)) + rng.normal(0, 0.001, (20, 50))
    >>> model = MLLRR(n_components=2).fit(X, Y, sd=0.001, reference_sd=0.01)
    >>> bool(np.allclose(model.predict(X), Y, atol=0.005))
    True
    """

    def _reference_sd(self, X: Array, Y: Array, noise: Covariance, given: Any) -> Array:
        if self._nuisances:
            raise SigmaspecError(
                "MLLRR can't have row offsets, which would shift the references too; "
                "use MLPCR, or detrend the spectra"
            )
        if isinstance(noise, JointCovariance):
            raise SigmaspecError("MLLRR can't take errors that correlate between rows; use MLPCR")
        if given is None:
            found = self._decompose(X, noise, None)
            scores = self._span(X, noise, found.offset, found.loadings)[1]
            slopes, intercept = regress(scores, Y, self._centred)
            squares = (intercept + scores @ slopes - Y) ** 2
            dof = np.isfinite(squares).sum(axis=0) - len(slopes) - self._centred
            sd = np.broadcast_to(np.sqrt(np.nansum(squares, axis=0) / dof.clip(1)), Y.shape)
        elif np.isnan((sd := self.reference_errors(given, Y))[np.isfinite(Y)]).any():
            raise SigmaspecError("a reference value has no standard deviation; fill them all in")
        # An exact reference would have infinite weight. This floor's square is 1e-12 of the
        # references' variance, which is still above rounding.
        return np.fmax(sd, 1e-6 * self._spread)

    @property
    def _spread(self) -> Array:
        return np.where(self.reference_spread_ > 0, self.reference_spread_, 1)

    def _solve(
        self, X: Array, Y: Array, noise: Covariance, reference_sd: Array | None, start: Any
    ) -> LatentFit:
        assert reference_sd is not None
        channels, extra = X.shape[1], Y.shape[1]
        variance = reference_sd[:1] ** 2 if np.ptp(reference_sd, 0).max() == 0 else reference_sd**2
        rows = max(len(variance), len(noise.variance))
        # References are put in units of the spectra's noise, to keep the loadings well scaled.
        unit = self.typical_sd_.mean() / self._spread
        parts = noise.variance, variance * unit**2
        joint = Covariance(
            np.hstack([np.broadcast_to(part, (rows, part.shape[1])) for part in parts]),
            None if noise.factors is None else np.pad(noise.factors, ((0, 0), (0, extra), (0, 0))),
            None if noise.dense is None else np.pad(noise.dense, ((0, 0), (0, extra), (0, extra))),
        )
        found = self._decompose(np.c_[X, Y * unit], joint, start)
        loadings, triangle = np.linalg.qr(found.loadings[:channels])
        slopes = np.linalg.lstsq(triangle.T, found.loadings[channels:].T)[0] / unit
        subspace, _ = self._span(X, noise, found.offset[:channels], loadings)
        return LatentFit(found, subspace, slopes, found.offset[channels:] / unit)
