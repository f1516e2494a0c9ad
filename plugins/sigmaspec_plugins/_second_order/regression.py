"""What BLLS and the SVD estimator share: the calibration, and a specimen's concentrations.

``blls`` gives the model. Numbered results are those of Linder and Sundberg (1998).
"""

import warnings
from abc import abstractmethod
from dataclasses import replace
from functools import cached_property, partial
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np
from sklearn.utils.validation import check_is_fitted

from sigmaspec import Array, Dataset, MatrixFit, MatrixStack, SigmaspecError, lack_of_fit

from .amounts import AmountsFit
from .base import SecondOrderMethod
from .bilinear import Dyads, blocks, dyads, fit_dyads, invert, unit
from .design import refuse_singular
from .interferents import fit_with_interferents
from .profile_plots import profile_plots
from .responses import Responses

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Real instruments are never quite bilinear, but residuals beyond this share of the standards' norm
# suggest that the model is wrong. It decides only a warning, which gives the share.
_UNEXPLAINED = 0.1


class BilinearRegression(SecondOrderMethod):
    """A specimen is the sum over analytes of concentration x scale x row profile x column profile.

    The two estimators differ only in the weights of their normal equations.
    """

    interferents: int | str
    row_profiles_: Array
    column_profiles_: Array
    weights_: Array
    score_covariance_: Array

    @abstractmethod
    def _estimate(
        self, weights: Array, sums: Array, separate: Dyads, cells: Array
    ) -> tuple[Dyads, Dyads, Array, Array]:
        """Return the least-squares fit, and this estimator's fit, weights and scores' covariance.

        The scores are the right-hand sides of its normal equations. ``weights`` and ``sums`` are as
        in ``bilinear``. ``separate`` is the SVD estimate, and ``cells`` the covariance of the
        slopes that it was fitted to.
        """

    def parameter_covariance(self) -> Array:
        """Return the covariance of all row profiles, column profiles and scales, in that order.

        Each profile's values stand together. This is Result 3.1 or 3.2, for any weights and gaps.
        """
        check_is_fitted(self, "n_analytes_")
        return self._responses.parameter_covariance(self.scales_)

    def summary(self, data: Dataset) -> dict[str, str]:
        lines = super().summary(data)
        spare = len(data.spectra.values) > self.n_analytes_
        for name, scale, lack in zip(data.properties, self.scales_, self.lack_of_fit_, strict=True):
            fit = f"lack of fit {np.sqrt(lack):.3g}" if spare else "no spare standard to check it"
            lines[name] = f"sensitivity {scale:.4g}, {fit}"
        return lines

    def plots(self, data: Dataset) -> "dict[str, Figure]":
        return profile_plots(data, self.row_profiles_, self.column_profiles_)

    def learn(self, standards: MatrixStack, C: Array) -> tuple[Array, Array]:
        allowed = self.interferents
        if allowed != "auto" and not (isinstance(allowed, Integral) and int(allowed) >= 0):
            raise SigmaspecError(f"interferents is {allowed!r}; give a whole number, or 'auto'")
        refuse_singular(C, self.labels_)

        count, size = len(C.T), np.linalg.norm(C, axis=0)
        w, design, filled = standards.weights, C / size, standards.filled
        w = np.broadcast_to(w, (len(C), *w.shape[1:]))
        weights = np.tensordot(design.T[:, None] * design.T, w, 1)
        sums = np.tensordot(design.T, w * filled, 1)
        best, found, weights, scores = self._estimate(weights, sums, *_separately(weights, sums))

        self._keep(found, weights, scores, size)
        seen: Array = np.any(standards.observed, axis=0)
        self.usable_ = seen & np.isfinite(self.row_profiles_ @ self.column_profiles_.T)

        # Errors of concentration are lack of fit. Left in the residuals, they would pass for noise.
        responses = dyads(best.rows, best.columns / size)
        errors, _ = _amount_errors(standards, C, responses)
        # Count the parameters that are fitted to each standard. Its leverage is its share in the
        # profiles, which have a value for each row and column. The rest, 1 - leverage, is its share
        # in the fitted errors of its own concentrations.
        leverage = np.einsum("kr,rk->k", design, np.linalg.pinv(design))
        lines = seen.any(axis=0).sum() + seen.any(axis=1).sum() - 1
        parameters = lines * leverage + count * (1 - leverage)
        return np.tensordot(C + errors, responses, 1), parameters

    def learn_errors(self, standards: MatrixStack, level: float) -> None:
        self.weights_ = self.weights_ / level
        self.score_covariance_ = self.score_covariance_ / level
        C, unexplained = self.concentrations_, self.misfit_
        if dof := len(C) - len(C.T):
            profiles = self.row_profiles_, self.column_profiles_ * self.scales_
            responses = dyads(*map(np.nan_to_num, profiles))
            errors, covariance = _amount_errors(standards, C, responses)
            pairs = zip(errors.T, level * np.einsum("krr->rk", covariance), strict=True)
            self.lack_of_fit_ = np.array([lack_of_fit(e, v, dof) for e, v in pairs])
            if self.lack_of_fit_.any():
                squares = np.einsum("kr,krs,ks->", errors, invert(covariance), errors)
                unexplained += squares / level / len(C)
        if (share := np.sqrt(unexplained / self.signal_)) > _UNEXPLAINED:
            warnings.warn(
                f"the concentrations leave {share:.0%} of the standards' signal unexplained; "
                "list every constituent, check their values and remove any background, or use GRAM",
                RuntimeWarning,
                stacklevel=4,
            )

    def _keep(self, found: Dyads, weights: Array, scores: Array, size: Array) -> None:
        """Store profiles of unit length, with NaN where the standards don't determine them."""
        lengths = np.linalg.norm(found.columns, axis=0)
        if lengths.min() <= 1e-12 * lengths.max():
            label = self.labels_[lengths.argmin()]
            raise SigmaspecError(f"{label} gives no signal in the standards; leave it out")
        sign = np.where(found.rows.sum(axis=0) < 0, -1, 1)
        rows, columns = found.rows * sign, found.columns * sign / lengths
        products = np.outer(lengths, lengths)[..., None, None]
        self.scales_ = lengths / size
        self.weights_, self.score_covariance_ = weights * products, scores * products
        self.row_profiles_ = np.where(_undetermined(blocks(weights, columns)), np.nan, rows)
        self.column_profiles_ = np.where(_undetermined(blocks(weights.mT, rows)), np.nan, columns)

    @cached_property
    def _responses(self) -> Responses:
        rows, columns = np.nan_to_num(self.row_profiles_), np.nan_to_num(self.column_profiles_)
        return Responses(rows, columns, self.weights_, self.score_covariance_)

    def solve(self, specimen: MatrixStack) -> MatrixFit:
        if not self.usable_.all():
            specimen = replace(specimen, values=np.where(self.usable_, specimen.values, np.nan))
        if not specimen.observed.any():
            raise SigmaspecError("every cell that the standards cover is missing")
        return fit_with_interferents(
            specimen,
            self._responses,
            partial(self._concentrations, specimen),
            partial(self.assess, specimen),
            None if isinstance(self.interferents, str) else int(self.interferents),
            imperfect=bool(self.misfit_),
        )

    def _concentrations(self, specimen: MatrixStack, fit: AmountsFit) -> MatrixFit:
        """Scale amounts, with the errors that noise and their profiles' misfit give them."""
        own = specimen.propagate(fit.gains)
        learned = self._responses.covariance(fit.gains, fit.amounts)
        # The standards were fitted as if their errors were independent. Correlation widens the
        # specimen's own errors by some factor, so the standards' part is widened by the same.
        correlated = np.sqrt(own.diagonal() / fit.covariance.diagonal())
        hidden, first, second = self._responses.examine(fit, specimen.filled, specimen.weights)
        covariance = own + learned * np.outer(correlated, correlated) + hidden
        dof = np.count_nonzero(specimen.observed) - fit.parameters
        return MatrixFit(
            fit.amounts / self.scales_,
            fit.gains / self.scales_[:, None, None],
            np.where(self.usable_, fit.fitted, np.nan),
            covariance / np.outer(self.scales_, self.scales_),
            q_moments=(dof + first, dof + 2 * first + second) if dof > 0 else (0, 0),
            interferents=fit.interferents,
        )


def diagonal_weights(precision: Array) -> Array:
    """Return the weights under which each analyte is fitted alone, to its own slopes."""
    return np.eye(len(precision))[..., None, None] * precision


def _separately(weights: Array, sums: Array) -> tuple[Dyads, Array]:
    """Return the SVD estimate, and the covariance of the slopes that it is fitted to."""
    count = len(sums)
    cells = invert(weights.reshape(count, count, -1).T).T.reshape(weights.shape)
    precision = 1 / np.einsum("rr...->r...", cells)
    slopes = precision * np.einsum("rs...,s...->r...", cells, sums)
    strongest = np.einsum("rij,rij->ri", slopes, slopes).argmax(axis=1)
    start = slopes[np.arange(count), strongest].T
    # Under equal weights this is the power method. The limit of 500 rounds only bounds the time.
    return fit_dyads(diagonal_weights(precision), slopes, start, 1e-10, 500), cells


def _undetermined(normal: Array) -> Array:
    """Mark the profile values that their (n, R, R) normal matrices don't determine."""
    # The ridge of ``invert`` makes this product 1e12 or more for such a value.
    return np.einsum("nii->ni", invert(normal)) * np.einsum("nii->ni", normal).max(axis=0) > 1e10


def _amount_errors(standards: MatrixStack, C: Array, responses: Array) -> tuple[Array, Array]:
    """Return each standard's scatter about the calibration, (K, R), and its noise's covariance."""
    flat, weights = responses.reshape(len(responses), -1), standards.weights
    weights = weights.reshape(len(weights), 1, -1)
    values = standards.filled.reshape(len(C), -1)
    normal, sums = (weights * flat) @ flat.T, (weights[:, 0] * values) @ flat.T
    covariance = invert(normal)
    errors = (covariance @ (sums[..., None] - normal @ C[..., None]))[..., 0]
    errors -= unit(C) @ np.linalg.lstsq(unit(C), errors)[0]
    return errors, np.broadcast_to(covariance, (len(C), *covariance.shape[1:]))
