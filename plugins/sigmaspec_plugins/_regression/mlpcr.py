"""Maximum-likelihood principal component regression (Andrews 1997, 5.2.2).

MLPCA gives the mean ``μ`` and the loadings ``L``. A spectrum ``x`` with the error covariance ``Σ``
has the scores ``t = (L' Σ⁻¹ L)⁻¹ L' Σ⁻¹ (x - μ)``, and the prediction ``y = a + b' t``. The
intercept ``a`` and the slopes ``b`` are fitted to the calibration's scores by least squares.
"""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from scipy.linalg import eigh

from sigmaspec import (
    Array,
    Covariance,
    Dataset,
    ErrorModel,
    Evaluation,
    Placement,
    Subspace,
    fill_gaps,
)

from .._inputs import property_ranks, rank_weights
from .._mlpca.factors import Form
from .latent import LatentFit, LatentRegressor
from .nested_ranks import nested_predictor

# If no more than this share of the values is missing, ranks are compared on spectra whose gaps are
# filled, which is several times quicker. In ``benchmarks.constants`` that moves the best rank's
# RMSECV by under 1%.
_FEW_GAPS = 0.05


class MLPCR(LatentRegressor):
    """Maximum-likelihood principal component regression (Andrews 1997, 5.2.2).

    The references are regressed on MLPCA's scores, and a new spectrum is projected under its
    own errors. With no error information this is PCR.

    Parameters
    ----------
    n_components : int, default=2
        The rank of the subspace.
    offsets : {"columns", "rows", "both", "none"}, default="columns"
        ``columns`` is the counterpart of mean-centring. ``rows`` makes a flat baseline harmless.
    error_model : ErrorModel, optional
        The spectra's errors, where ``sd`` isn't given.
    confidence : float, default=0.99
        The share of in-control spectra that are within the limits of T² and Q.
    tol : float, default=1e-10
        The fit ends when a Newton step expects to gain less than this share of S².
    max_iter : int, default=500
        The most iterations. A fit that needs more warns.
    property_components : list, optional
        How many components each property's regression uses, up to ``n_components``. A list in
        place of a number holds weights on the ranks 1, 2 and so on, whose regressions are then
        averaged. Gaps are then filled before the projection, since they would leave the scores of
        weak components too uncertain.

    Attributes
    ----------
    coef_ : array of shape (n_properties, n_channels)
        A complete spectrum with the typical errors gets ``x @ coef_.T + intercept_``.
    intercept_ : array of shape (n_properties,)
        See ``coef_``.
    components_ : array of shape (n_components, n_channels)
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
    Andrews (1997), section 5.2.2, eqs. 5.14 to 5.16.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec_plugins import MLPCR
    >>> rng = np.random.default_rng(0)
    >>> Y = rng.random((20, 2))
    >>> X = Y @ rng.random((2, 50)) + rng.normal(0, 0.001, (20, 50))
    >>> y, y_sd = MLPCR(n_components=2).fit(X, Y, sd=0.001).predict(X, return_std=True)
    >>> bool(np.all(np.abs(y - Y) < 4 * y_sd))
    True
    """

    def __init__(
        self,
        n_components: int = 2,
        offsets: str = "columns",
        error_model: ErrorModel | None = None,
        confidence: float = 0.99,
        tol: float = 1e-10,
        max_iter: int = 500,
        property_components: Sequence[int] | None = None,
    ) -> None:
        super().__init__(n_components, offsets, error_model, confidence, tol, max_iter)
        self.property_components = property_components

    def _solve(
        self, X: Array, Y: Array, noise: Covariance, reference_sd: Array | None, start: Any
    ) -> LatentFit:
        found = self._decompose(X, noise, start)
        subspace, scores = self._span(X, noise, found.offset, found.loadings)
        slopes, intercept = np.zeros((subspace.loadings.shape[1], Y.shape[1])), np.zeros(Y.shape[1])
        weights = rank_weights(self.property_components, self.n_components, Y.shape[1])
        directions = self._strongest_first(subspace)
        for rank in np.flatnonzero(weights.any(axis=0)) + 1:
            own, leading = np.flatnonzero(weights[:, rank - 1]), directions[:, :rank]
            part, level = regress(scores @ leading, Y[:, own], self._centred)
            slopes[: len(leading), own] += leading @ part * weights[own, rank - 1]
            intercept[own] += level * weights[own, rank - 1]
        return LatentFit(found, subspace, slopes, intercept)

    def fit(
        self,
        X: Any,
        y: Any,
        sd: Any = None,
        reference_sd: Any = None,
        groups: Any = None,
        *,
        batches: Any = None,
    ) -> Self:
        super().fit(X, y, sd, reference_sd, groups, batches=batches)
        if self.property_components is not None:
            self.fit_imputer(*self.new_input(X, sd), groups)
        return self

    def evaluate(self, X: Any, sd: Any = None) -> Evaluation:
        if self.property_components is not None:
            X, noise = self.new_input(X, sd)
            X, sd = self.impute_gaps(X, noise)
        return super().evaluate(X, sd)

    def set_ranks(self, best: int, each: Sequence[int], weights: Array) -> Self:
        # Ranks that held-out errors can't tell apart predict better averaged than any one alone.
        entries = [np.trim_zeros(row.round(3), "b").tolist() for row in weights]
        plain = [len(row) if np.count_nonzero(row) == 1 else row for row in entries]
        rank = max(map(len, entries))
        own = None if plain == [rank] * len(plain) else plain
        return self.set_params(n_components=rank, property_components=own)

    def has_nested_ranks(self, data: Dataset) -> bool:
        noise, gaps = data.errors, ~np.isfinite(data.spectra.values)
        alike = self.error_model is None if noise is None else noise.separated() is not None
        return alike and gaps.mean() <= _FEW_GAPS and gaps.mean(axis=1).max() < 0.5

    def sweep_ranks(self, data: Dataset, ranks: Sequence[int]) -> Callable[[Array, Array], Array]:
        if len(ranks) == 1 or not self.has_nested_ranks(data):
            return super().sweep_ranks(data, ranks)
        X, noise = self.calibration_input(data.spectra.values, data.errors, data.groups)
        noise = noise or Covariance.from_sd(1, X)
        Y = self.reference_input(data.references, len(X))
        form = Form.named(max(ranks), self.offsets)
        separated = noise.separated()
        assert separated is not None
        return nested_predictor(fill_gaps(X, noise), Y, *separated, form, ranks)

    def _of_rank(self, rank: int) -> Self:
        return super()._of_rank(rank).set_params(property_components=None)

    def _ranks(self, properties: int) -> Array:
        return property_ranks(self.property_components, self.n_components, properties)

    def _leverage(self, placed: Placement) -> Array:
        # A regression on some of the components has about that share of the leverage.
        share = self._ranks(len(self.reference_spread_)) / self.n_components
        return (placed.leverage - (least := 1 / placed.subspace.samples))[:, None] * share + least

    def _strongest_first(self, subspace: Subspace) -> Array:
        """Return combinations of the scores, as columns, in order of falling signal to noise."""
        rank = len(subspace.score_mean)
        if self.property_components is None:
            return np.eye(rank)
        typical = subspace.place(subspace.offset[None], self.typical_noise_).projection
        error = typical.covariance[0, :rank, :rank]
        return eigh(subspace.score_covariance + error, error)[1][:, ::-1]

    def leave_one_score_out(self, data: Dataset) -> Array:
        assert data.references is not None
        X, noise = self.new_input(data.spectra.values, data.errors)
        scores = self._span(X, noise, self.offset_, self.components_.T)[1]
        constant = np.ones((len(X), int(self._centred)))
        design = np.c_[constant, scores @ self._strongest_first(self.subspace_)]
        weights = rank_weights(self.property_components, self.n_components, len(self.rmsecv_))
        predictions = np.full(data.references.shape, np.nan)
        for column, y in enumerate(data.references.T):
            known, ranks = np.isfinite(y + scores.sum(axis=1)), np.flatnonzero(weights[column])
            basis, last = np.linalg.qr(design[known])[0], ranks + self._centred
            fitted, leverage = (
                np.cumsum(terms, axis=1).take(last, axis=1, mode="clip")
                for terms in (basis * (y[known] @ basis), basis**2)
            )
            errors = (fitted - y[known, None]) / (1 - leverage)
            predictions[known, column] = y[known] + errors @ weights[column, ranks]
        return predictions


def regress(scores: Array, Y: Array, centred: bool) -> tuple[Array, Array]:
    """Return the least-squares slopes and intercepts, each property from the rows that have it."""
    slopes, intercept = np.zeros((scores.shape[1], Y.shape[1])), np.zeros(Y.shape[1])
    for column, y in enumerate(Y.T):
        known = np.isfinite(y + scores.sum(axis=1))
        if known.any():
            centre, level = scores[known].mean(axis=0) * centred, y[known].mean() * centred
            slopes[:, column] = np.linalg.lstsq(scores[known] - centre, y[known] - level)[0]
            intercept[column] = level - centre @ slopes[:, column]
    return slopes, intercept
