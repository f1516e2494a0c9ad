"""Maximum-likelihood principal component analysis (Andrews 1997, chapter 4), as an estimator.

It finds the offset ``μ``, the loadings ``L`` and each spectrum's scores ``t`` with the least
``S² = Σ r' W r``. The sum is over the spectra, ``r = x - μ - L t`` is the residual of one, and
``W`` is the inverse of its error covariance. ``decomposition`` does the fitting.
"""

import warnings
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from scipy.special import chdtrc
from sklearn.base import TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import _check_feature_names_in, check_array, check_is_fitted

from sigmaspec import (
    Array,
    Covariance,
    Dataset,
    ErrorModel,
    Evaluation,
    Placement,
    SigmaspecError,
    Subspace,
    base,
)

from .._inputs import check_rank
from .decomposition import decompose
from .factors import Form
from .limits import PendingSubspace
from .weights import row_blocks

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class MLPCA(TransformerMixin, base.SpectralEstimator):
    """Maximum-likelihood principal component analysis (Andrews 1997, chapter 4).

    It fits ``offset_ + row_offsets_[:, None] + scores_ @ components_`` to ``X``, weighting by the
    inverse of the errors' covariance. With no error information this is PCA.

    Parameters
    ----------
    n_components : int, default=2
        The rank, not counting offsets.
    offsets : {"columns", "rows", "both", "none"}, default="columns"
        The offsets that are fitted with the rest. ``"columns"`` is the counterpart of
        mean-centring.
    error_model : ErrorModel, optional
        Gives the errors wherever ``sd`` isn't passed.
    confidence : float, default=0.99
        The share of in-control spectra that the limits of Hotelling's T² and Q let pass.
    tol : float, default=1e-10
        The fit ends when a Newton step expects to gain less than this share of S².
    max_iter : int, default=500
        The most iterations. A fit that needs more warns.
    restarts : int, optional
        The most further starts, which are tried only where S² shows signs of several minima. By
        default 20, and fewer for a large matrix.

    Attributes
    ----------
    components_ : array of shape (n_components, n_channels)
        Orthonormal loadings, in order of falling variance.
    scores_ : array of shape (n_samples, n_components)
        The calibration's scores; NaN for a row with too few values.
    offset_ : array of shape (n_channels,)
        The column offsets, or zeros.
    row_offsets_ : array of shape (n_samples,)
        The row offsets, or zeros.
    explained_variance_ : array of shape (n_components,)
        Each component's sum of squared scores, over ``n_samples - 1``.
    explained_variance_ratio_ : array of shape (n_components,)
        Each one's share of the components' and the residuals' variance together.
    residual_variance_ : float
        The unweighted sum of squared residuals, over ``n_samples - 1``.
    objective_ : float
        The weighted sum of squared residuals, S².
    dof_ : int
        The degrees of freedom of S², which is chi-square if the rank and the errors are right.
    p_value_ : float
        The chance of a larger S²; NaN if the errors weren't given.
    converged_ : bool
        Whether ``tol`` was met.
    n_iter_ : int
        The iterations that the fit took.
    subspace_ : Subspace
        The fitted subspace, with its outlier limits.
    error_model_ : ErrorModel or None
        The fitted copy of ``error_model``.
    typical_noise_ : Covariance
        The errors of a new spectrum that has none, where there is no error model.
    typical_sd_ : array of shape (n_channels,)
        Each channel's standard deviation in ``typical_noise_``.
    n_features_in_ : int
        The number of channels.

    References
    ----------
    Andrews (1997), chapter 4, for the method; Wiberg (1976) for eliminating the scores; Steihaug
    (1983) for the Newton steps.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec_plugins import MLPCA
    >>> rng = np.random.default_rng(0)
    >>> sd = rng.uniform(0.001, 0.1, (20, 50))
    >>> X = rng.normal(rng.random((20, 2)) @ rng.random((2, 50)), sd)
    >>> pca = MLPCA(n_components=2, offsets="none").fit(X, sd=sd)
    >>> pca.dof_, pca.converged_, pca.p_value_ > 0.01
    (864, True, True)
    """

    needs_references: ClassVar[bool] = False

    def __init__(
        self,
        n_components: int = 2,
        offsets: str = "columns",
        error_model: ErrorModel | None = None,
        confidence: float = 0.99,
        tol: float = 1e-10,
        max_iter: int = 500,
        restarts: int | None = None,
    ) -> None:
        self.n_components = n_components
        self.offsets = offsets
        self.error_model = error_model
        self.confidence = confidence
        self.tol = tol
        self.max_iter = max_iter
        self.restarts = restarts

    def fit(
        self, X: Any, y: Any = None, sd: Any = None, groups: Any = None, *, batches: Any = None
    ) -> Self:
        """Find the maximum-likelihood subspace.

        Parameters
        ----------
        X : array of shape (n_samples, n_channels)
            Spectra. NaN marks a missing channel.
        y : None
            Ignored.
        sd : float, array of shape (n_channels,) or like X, or Covariance, optional
            Measurement errors. By default those of ``error_model``, or else white noise of an
            estimated level.
        groups : array of shape (n_samples,), optional
            Replicates share a label, and are held out together.
        batches : array of shape (n_samples,), optional
            The samples of one run, day or reactor share a label. The limits are for a new batch.

        Returns
        -------
        MLPCA
            The fitted estimator.
        """
        form = Form.named(self.n_components, self.offsets)
        X, noise = self.calibration_input(X, sd, groups)
        rank = check_rank(form.rank, len(X) - form.columns, X.shape[1] - form.rows)
        solve = partial(
            decompose, rank=rank, offsets=self.offsets, tol=self.tol, max_iter=self.max_iter
        )
        found = solve(X, noise or Covariance.from_sd(1.0, X), restarts=self._restarts(X))
        self.objective_, self.dof_, self.p_value_ = found.objective, found.dof, np.nan
        if noise is None:
            noise = self.assume_noise(np.sqrt(found.objective / max(found.dof, 1)), X)
            self.objective_ /= float(noise.variance[0, 0])
        elif found.dof > 0:
            self.p_value_ = float(chdtrc(found.dof, found.objective))
        self.components_, self.scores_ = found.loadings.T, found.scores
        self.offset_, self.row_offsets_ = found.offset, found.row_offsets
        squares = 0.0
        for rows in row_blocks(X.shape):
            fitted = found.scores[rows] @ self.components_ + found.row_offsets[rows, None]
            squares += float(np.nansum((X[rows] - found.offset - fitted) ** 2))
        self.residual_variance_ = squares / self._sample_dof
        self.converged_, self.n_iter_ = found.converged, found.iterations
        if not found.converged:
            message = f"MLPCA did not converge in {found.iterations} iterations"
            warnings.warn(f"{message}; raise max_iter or lower the rank", ConvergenceWarning, 2)
        labels = self.held_out_labels(X, None, groups, batches)
        self._subspace: Subspace | PendingSubspace = PendingSubspace(
            X.copy(),
            noise,
            labels,
            found,
            form.rows,
            self.confidence,
            solve,
            self.blocks_ is not None,
        )
        return self

    @property
    def explained_variance_(self) -> Array:
        """The variance of each component's scores."""
        return np.nansum(self.scores_**2, axis=0) / self._sample_dof

    @property
    def explained_variance_ratio_(self) -> Array:
        """Each component's share of the variance that the offsets leave."""
        explained = self.explained_variance_
        return explained / (explained.sum() + self.residual_variance_ or 1)

    @property
    def _sample_dof(self) -> int:
        return max(int(np.isfinite(self.scores_[:, 0]).sum()) - 1, 1)

    @property
    def subspace_(self) -> Subspace:
        """The fitted subspace, with its outlier limits."""
        known = self._subspace
        return known if isinstance(known, Subspace) else known.with_limits

    @subspace_.setter
    def subspace_(self, subspace: Subspace) -> None:
        self._subspace = subspace

    def calibrate(self, data: Dataset) -> Self:
        # A model is served at once, and has its own copy of the data.
        self.fit(data.spectra.values, sd=data.errors, groups=data.groups, batches=data.batches)
        self._subspace = self.subspace_
        return self

    def fit_transform(
        self, X: Any, y: Any = None, sd: Any = None, groups: Any = None, *, batches: Any = None
    ) -> Array:
        """Fit ``X``, and return its scores."""
        return self.fit(X, sd=sd, groups=groups, batches=batches).transform(X, sd)

    def transform(self, X: Any, sd: Any = None) -> Array:
        """Project spectra by maximum likelihood.

        Parameters
        ----------
        X : array of shape (n_samples, n_channels)
            Spectra. NaN marks a missing channel.
        sd : float, array of shape (n_channels,) or like X, or Covariance, optional
            Measurement errors. By default those of ``error_model``, or else the calibration's.

        Returns
        -------
        array of shape (n_samples, n_components)
            The scores. A row with too few channels left is NaN, with a warning.
        """
        projection = self._place(X, sd).projection
        scores = projection.scores[:, : len(self.components_)]
        return np.where(projection.determined[:, None], scores, np.nan)

    def inverse_transform(self, X: Any) -> Array:
        """Return the spectra that have the scores ``X``, and no row offsets."""
        check_is_fitted(self)
        scores = check_array(X, dtype=np.float64, ensure_all_finite="allow-nan")
        if scores.shape[1] != len(self.components_):
            raise SigmaspecError(
                f"there are {scores.shape[1]} scores in a row; give {len(self.components_)}"
            )
        return self.offset_ + scores @ self.components_

    def impute(self, X: Any, sd: Any = None) -> Array:
        """Return ``X`` with its gaps filled. ``evaluate`` gives their standard deviations too."""
        placed = self._place(X, sd)
        filled = np.where(placed.projection.determined[:, None], placed.filled(), np.nan)
        return np.where(np.isfinite(placed.X), placed.X, filled)

    def score(self, X: Any, y: Any = None, sd: Any = None) -> float:
        """Return the mean log-likelihood, for normal scores. Held out, it peaks at the true rank.

        Correlated errors and row offsets shift it, by an amount that the rank doesn't affect.
        """
        placed, rank = self._place(X, sd), len(self.components_)
        projection = placed.projection
        spread = placed.subspace.score_covariance + projection.covariance[:, :rank, :rank]
        volume = np.linalg.slogdet(spread)[1] - np.linalg.slogdet(projection.covariance)[1]
        noise = np.sum(np.log(2 * np.pi * placed.noise.diagonal()) * projection.observed, axis=1)
        deviance = projection.q + placed.t2 + volume + noise
        return -0.5 * float(np.mean(deviance[projection.determined]))

    def evaluate(self, X: Any, sd: Any = None) -> Evaluation:
        X, noise = self.new_input(X, sd)
        placed = self.subspace_.place(X, noise)
        picks = np.eye(placed.projection.scores.shape[1], len(self.components_))
        variance = placed.noise_variance(picks) + placed.leak_variance(picks)
        if residuals := placed.subspace.residuals:
            # What the model misses of each channel acts on the scores as further noise.
            missed = residuals.misfit + placed.leverage[:, None] * residuals.loading_error
            for k, pick in enumerate(picks.T):
                gains = placed.projection.gains(pick[:, None])[:, 0]
                variance[:, k] += np.sum(gains**2 * missed, axis=1)
        return placed.evaluation(placed.projection.scores @ picks, np.sqrt(variance))

    def outputs(self, properties: list[str]) -> list[str]:
        return [f"pc{k + 1}" for k in range(len(self.components_))]

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Name the scores, as ``sigmaspec predict`` does."""
        check_is_fitted(self)
        _check_feature_names_in(self, input_features)
        return np.array(self.outputs([]), dtype=object)

    def get_state(self) -> dict[str, Any]:
        fitted = hasattr(self, "components_")
        return super().get_state() | ({"subspace_": self.subspace_} if fitted else {})

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        pca = super().from_state(state)
        if "scores_" in state and "residual_variance_" not in state:
            # Release 1.0 kept only the weighted sum, which gives this exactly for uniform errors.
            squares = pca.objective_ * float(np.mean(pca.typical_sd_**2))
            pca.residual_variance_ = squares / pca._sample_dof
        return pca

    def summary(self, data: Dataset) -> dict[str, str]:
        squares = self.explained_variance_
        shares = ", ".join(f"{share:.1%}" for share in squares / (squares.sum() or 1))
        lines = {"components": str(len(self.components_)), "shares of the fit": shares}
        lines["explained variance"] = f"{self.explained_variance_ratio_.sum():.2%}"
        if data.errors is None and self.error_model is None:
            lines["noise"] = f"{self.typical_sd_[0]:.3g}, estimated from the residuals"
        else:
            lines["S²"] = f"{self.objective_:.6g} with {self.dof_} degrees of freedom"
            lines["chance of a larger S²"] = f"{self.p_value_:.3g}"
        if not self.converged_:
            lines["converged"] = f"NO, after {self.n_iter_} iterations"
        return lines

    def plots(self, data: Dataset) -> "dict[str, Figure]":
        from .plots import plots

        X, noise = self.new_input(data.spectra.values, data.errors)
        return plots(data, self.subspace_.place(X, noise), self.evaluate(X, noise))

    def _restarts(self, X: Array) -> int:
        if self.restarts is None:
            # Each restart costs about cells times components, so this bounds their time.
            return min(20, 10**6 // (X.size * self.n_components))
        if not isinstance(self.restarts, Integral) or self.restarts < 0:
            raise SigmaspecError(f"restarts is {self.restarts!r}; give a whole number, 0 or more")
        return self.restarts

    def _place(self, X: Any, sd: Any) -> Placement:
        X, noise = self.new_input(X, sd)
        known = self._subspace
        placed = (known if isinstance(known, Subspace) else known.without_limits).place(X, noise)
        if lost := np.flatnonzero(~placed.projection.determined).tolist():
            message = f"{len(lost)} rows have too few channels to fix their scores"
            warnings.warn(f"{message}; the first is row {lost[0]}", RuntimeWarning, stacklevel=3)
        return placed
