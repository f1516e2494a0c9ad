"""Partial least squares (Wold, Sjöström and Eriksson 2001), as the baseline to compare with.

The centred spectra are ``X ≈ T P'`` and the centred references ``Y ≈ T Q'``. Each column of the
scores ``T`` has the greatest covariance with what the earlier ones leave of ``Y``. With the weights
``W``, the scores are ``T = X W (P' W)⁻¹``, and so the coefficients are ``W (P' W)⁻¹ Q'``.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy.linalg import block_diag
from sklearn.base import TransformerMixin
from sklearn.utils.validation import check_is_fitted

from sigmaspec import Array, Covariance, Dataset, ErrorModel, HeldOut, fill_gaps, mostly_measured

from .._inputs import check_rank, property_ranks
from .few_samples import regression_rank
from .linear import LinearRegressor
from .pls_factors import narrowed, pls_factors

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class PLS(TransformerMixin, LinearRegressor):
    """Partial least squares, unscaled, with error bars and outlier limits.

    The errors don't weight the fit; they enter the error bars and the imputation of gaps. The
    properties are fitted together (PLS2), unless some references are absent or
    ``property_components`` is given. Each then has factors of its own (PLS1), which stand side by
    side in the attributes.

    Parameters
    ----------
    n_components : int, default=2
        The number of latent variables, and the rank of the PCA that gives T² and Q.
    error_model : ErrorModel, optional
        The spectra's errors, where ``sd`` isn't given.
    confidence : float, default=0.99
        The share of in-control spectra that are within the limits of T² and Q.
    property_components : list of int, optional
        How many components each property's regression uses, up to ``n_components``.

    Attributes
    ----------
    coef_ : array of shape (n_properties, n_channels)
        A complete spectrum's prediction is ``x @ coef_.T + intercept_``.
    intercept_ : array of shape (n_properties,)
        See ``coef_``.
    x_weights_, x_loadings_, x_rotations_ : arrays of shape (n_channels, n_factors)
        The weights, the loadings, and the directions that give a centred spectrum's scores.
    x_scores_ : array of shape (n_samples, n_factors)
        The scores of the calibration spectra that have references.
    y_loadings_ : array of shape (n_properties, n_factors)
        Each property's slopes on the scores.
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
    Wold, Sjöström and Eriksson (2001) for the method; Dayal and MacGregor (1997) for the algorithm
    of PLS1.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec_plugins import PLS
    >>> rng = np.random.default_rng(0)
    >>> Y = rng.random((20, 2))
    >>> X = Y @ rng.random((2, 50)) + rng.normal(0, 0.001, (20, 50))
    >>> round(PLS(n_components=2).fit(X, Y).score(X, Y), 3)
    1.0
    """

    def __init__(
        self,
        n_components: int = 2,
        error_model: ErrorModel | None = None,
        confidence: float = 0.99,
        property_components: Sequence[int] | None = None,
    ) -> None:
        self.n_components = n_components
        self.error_model = error_model
        self.confidence = confidence
        self.property_components = property_components

    def calibration_input(
        self, X: Any, sd: Any, groups: Array | None = None
    ) -> tuple[Array, Covariance | None]:
        X, noise = super().calibration_input(X, sd, groups)
        regression_rank(self.n_components, len(X) - 1, X.shape[1])
        return X, noise

    def fit_complete(self, X: Array, Y: Array) -> None:
        fits = pls_factors(X, Y, self._ranks(Y), self.property_components is not None)
        self.x_weights_ = np.hstack([fit.weights for fit in fits])
        self.x_loadings_ = np.hstack([fit.loadings for fit in fits])
        self.x_rotations_ = np.hstack([fit.rotations for fit in fits])
        self.y_loadings_ = block_diag(*(fit.y_loadings for fit in fits))
        self.coef_ = self.y_loadings_ @ self.x_rotations_.T
        origin = np.zeros((1, X.shape[1]))
        self.intercept_ = np.concatenate([fit.by_rank(origin)[0, -1] for fit in fits])
        self._fit_leverage(X, [fit.rotations for fit in fits])
        self.x_scores_ = (X - self.mean_) @ self.x_rotations_

    def fit_held_out(self, X: Array, Y: Array, noise: Covariance | None, groups: Any) -> HeldOut:
        held_out = super().fit_held_out(X, Y, noise, groups)
        return replace(held_out, terms=self._ranks(Y), scores=self._regressors(X))

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Name the scores."""
        check_is_fitted(self)
        return np.array([f"score{k + 1}" for k in range(self.x_rotations_.shape[1])], dtype=object)

    def transform(self, X: Any, sd: Any = None) -> Array:
        """Return the scores, with any gaps imputed first."""
        X, _ = self.new_input(X, sd)
        filled = None if np.isfinite(X).all() else self.evaluate(X, sd).imputed
        return ((X if filled is None else filled) - self.mean_) @ self.x_rotations_

    def set_ranks(self, best: int, each: Sequence[int], weights: Array) -> Self:
        return self.set_params(n_components=max(each), property_components=list(each))

    def has_nested_ranks(self, data: Dataset) -> bool:
        return True

    def sweep_ranks(self, data: Dataset, ranks: Sequence[int]) -> Callable[[Array, Array], Array]:
        X, noise = self.calibration_input(data.spectra.values, data.errors, data.groups)
        Y, most = self.reference_input(data.references, len(X)), max(ranks)
        for rank in ranks:
            check_rank(rank, len(X) - 1, X.shape[1])
        Y = np.where(mostly_measured(np.isfinite(X))[:, None], Y, np.nan)
        if noise and not noise.separated():
            # Some readings may be worthless, and those are imputed, as in a fit.
            self.fit_imputer(X, noise, data.groups)
            X = self.impute_gaps(X, noise)[0]
        X = narrowed(fill_gaps(X, noise or Covariance.from_sd(1, X)))
        highest, separately = np.full(Y.shape[1], most), self.property_components is not None

        def predict(train: Array, test: Array) -> Array:
            fits = pls_factors(X[train], Y[train], highest, separately)
            return np.dstack([fit.by_rank(X[test]).take(ranks, 1, mode="clip") for fit in fits])

        return predict

    def plots(self, data: Dataset) -> "dict[str, Figure]":
        from .._plots import leading_curves

        fitted: Self = self
        if not hasattr(self, "x_loadings_"):  # Model format 1 doesn't hold the factors.
            assert data.references is not None
            (fitted := copy.copy(self)).fit_complete(
                fill_gaps(data.spectra.values, self.typical_noise_), data.references
            )
        owners = fitted.y_loadings_ != 0
        names = [f"component {k + 1}" for k in range(owners.shape[1])]
        if len(owners) > 1 and (owners.sum(axis=0) <= 1).all():
            place = owners.cumsum(axis=1)
            names = [f"{data.properties[j]}, {place[j, k]}" for k, j in enumerate(owners.argmax(0))]
        order = np.argsort(np.sum(owners.cumsum(axis=1) * owners, axis=0), kind="stable")
        return {
            title: leading_curves(data.spectra, {names[k]: lines[:, k] for k in order})
            for title, lines in (("Loadings", fitted.x_loadings_), ("Weights", fitted.x_weights_))
        } | super().plots(data)

    def _ranks(self, Y: Array) -> Array:
        return property_ranks(self.property_components, self.n_components, Y.shape[1])
