"""Classical least squares, by maximum likelihood (Andrews 1997, eq. 5.15).

Beer's law makes a spectrum ``x = c K + baseline + error``, where the rows of ``K`` are the species'
spectra. The amounts ``c`` are the scores of the projection of ``x`` onto ``K`` and the baseline,
under its errors. An error ``δK`` in the pure spectra acts as a further error ``c δK`` in ``x``.
"""

import warnings
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from scipy.special import chdtri, ndtri, stdtrit
from sklearn.base import RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_array

from sigmaspec import (
    Array,
    Covariance,
    Dataset,
    ErrorModel,
    Evaluation,
    Jacobian,
    Projection,
    SigmaspecError,
    base,
    project,
    q_limit,
)

from .._counts import CountCovariance
from .._inputs import check_confidence
from .constraints import constrained
from .noise import STEPS_FOR_ONE, effects_of_filters, roughness, smoothed
from .standards import misfit, pure_spectra, unattenuated
from .unknown_species import despite_unknowns, match_bands, widening, with_variance

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BASELINES = ("none", "offset", "linear", "quadratic", "cubic")
# As for every other method, a spectrum can't widen its limits without end by stating large errors.
# If they are over five times the standards', its limits allow for twice the noise that it shows.
# Both factors are round numbers, which no benchmark varies for this method.
_MAX_WIDENING = 5.0**2
# There is a warning if the standards' amounts leave this share of their signal unexplained, which
# is ten times ``factors.NEGLIGIBLE_MISFIT``. It changes no number.
_GROSS_MISFIT = 0.1


class CLS(RegressorMixin, base.SpectralEstimator):
    """Classical least squares: the amounts of species whose spectra are known.

    It calibrates on pure spectra, or on as few mixtures as there are species. Its error bars cover
    the noise of each spectrum and of the standards, and assume Beer's law. A spectrum that shows a
    species which wasn't given is an outlier, with the flag ``unknown-species``. Its amounts then
    come from the channels that the unknown leaves clear, above any smooth background, with wider
    error bars.

    Parameters
    ----------
    baseline : {"offset", "none", "linear", "quadratic", "cubic"}, default="offset"
        The polynomial that is fitted to each spectrum, along with the species.
    non_negative : bool, default=False
        Whether amounts can't be negative.
    closure : bool, default=False
        Whether the amounts in each spectrum sum to one.
    error_model : ErrorModel, optional
        Gives the errors wherever ``sd`` isn't passed.
    confidence : float, default=0.99
        The share of spectra without an unknown species that aren't called outliers.

    Attributes
    ----------
    components_ : array of shape (n_species, n_channels)
        The spectrum of one unit of each species. A channel that the standards lack is NaN.
    species_ : list of str
        The species' names.
    n_features_in_ : int
        The number of channels.

    References
    ----------
    Andrews (1997, eq. 5.15) for the projection; Kim and Park (2011) for non-negative amounts.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec_plugins import CLS
    >>> pure = np.exp(-0.5 * ((np.arange(80) - np.array([[30], [50]])) / 8) ** 2)
    >>> X = np.random.default_rng(0).normal([[0.2, 0.7]] @ pure, 0.01)  # simulated
    >>> amounts, sd = CLS().fit(pure, np.eye(2), sd=0.01).predict(X, sd=0.01, return_std=True)
    >>> amounts.round(1).tolist(), sd.round(3).tolist()
    ([[0.2, 0.7]], [[0.004, 0.004]])
    """

    needs_references: ClassVar[bool] = False

    def __init__(
        self,
        baseline: str = "offset",
        non_negative: bool = False,
        closure: bool = False,
        error_model: ErrorModel | None = None,
        confidence: float = 0.99,
    ) -> None:
        self.baseline = baseline
        self.non_negative = non_negative
        self.closure = closure
        self.error_model = error_model
        self.confidence = confidence

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output, tags.target_tags.required = True, False
        tags.regressor_tags.poor_score = True
        return tags

    def fit(self, X: Any, y: Any = None, sd: Any = None, groups: Any = None) -> Self:
        """Learn the species' spectra from standards.

        Parameters
        ----------
        X : array of shape (n_samples, n_channels)
            Pure spectra, or mixtures. NaN marks a missing channel.
        y : array of shape (n_samples, n_species) or (n_samples,), optional
            The amount of each species in each spectrum. By default each spectrum is one unit of a
            species of its own.
        sd : float, array of shape (n_channels,) or like X, or Covariance, optional
            The standards' errors. By default those of ``error_model``, or else white noise of an
            estimated level.
        groups : array of shape (n_samples,), optional
            Labels that replicates share, for ``error_model``.

        Returns
        -------
        CLS
            The fitted estimator.
        """
        return self._fit(X, y, sd, groups, None)

    def calibrate(self, data: Dataset) -> Self:
        spectra, amounts, names = data.spectra, data.references, data.properties
        if amounts is None:
            # Replicates are one species, and go by the name of the first.
            labels = np.array(spectra.samples) if data.groups is None else data.groups
            first = np.sort(np.unique(labels, return_index=True)[1])
            amounts = 1.0 * (labels[:, None] == labels[first])
            names = [spectra.samples[row] for row in first]
        self._fit(spectra.values, amounts, data.errors, data.groups, data)
        self.species_ = list(names)
        return self

    def _fit(self, X: Any, y: Any, sd: Any, groups: Any, data: Dataset | None) -> Self:
        if self.baseline not in _BASELINES:
            choices = ", ".join(_BASELINES)
            raise SigmaspecError(f"baseline is {self.baseline!r}; choose from: {choices}")
        check_confidence(self.confidence)
        if len(check_array(X, ensure_all_finite=False)) == 1:
            # One standard is enough here, but not for the checks that all methods share.
            X, noise = self.calibration_input(np.repeat(X, 2, axis=0), sd)
            X, noise = X[:1], noise and noise.take(np.arange(1))
        else:
            X, noise = self.calibration_input(X, sd, groups)
        amounts = self._checked_amounts(y, len(X))
        self.species_ = [f"y{j + 1}" for j in range(amounts.shape[1])]
        self.errors_assumed_ = bool(data and data.noise_assumed)
        stated = noise is not None and not self.errors_assumed_
        noise = noise or Covariance.from_sd(1.0, X)
        if isinstance(noise, CountCovariance):
            # Counting noise depends on the true signal, which is usually taken from a low-rank fit.
            # A few unlike spectra have no such fit, so they are smoothed instead.
            noise = noise.at(smoothed(X))

        self.components_, self.covariance_ = pure_spectra(X, amounts, noise.diagonal())
        axis = np.arange(X.shape[1]) if data is None else data.spectra.axis
        places = 2 * (axis - axis.min()) / (np.ptp(axis) or 1) - 1
        self.baselines_ = np.vander(places, _BASELINES.index(self.baseline), increasing=True).T
        # If the known spectra are mostly positive, an unknown's is taken to be so too. That isn't
        # true of derivatives or centred spectra.
        spectra = self.components_
        self.positive_ = bool(np.nansum(spectra) > np.nansum(np.abs(spectra)) / 2)
        found = project(self._usable(X), noise, self._basis)
        if not np.any(found.determined):
            raise SigmaspecError(
                f"the spectra of the species and the baseline can't be told apart on these "
                f"n_features={X.shape[1]} channels; leave out a species that is a mixture of "
                "others or is flat, or set baseline=none"
            )
        self._learn_errors(self._usable(X), amounts, noise, found, stated)
        # An error δA in the standards' amounts A moves the amounts c by c A⁺ δA.
        given = None if data is None else data.reference_sd
        variance = np.nan_to_num(0 * amounts if given is None else given**2)
        inverse = self.design_ @ amounts.T
        self.preparation_ = np.einsum("ki,li,ij->klj", inverse, inverse, variance)
        return self

    def _checked_amounts(self, y: Any, samples: int) -> Array:
        given = np.eye(samples) if y is None else y
        amounts = check_array(given, ensure_2d=False, dtype=float, ensure_all_finite="allow-nan")
        if len(amounts) != samples:
            raise SigmaspecError(f"there are {len(amounts)} rows of amounts for {samples} spectra")
        self.one_dimensional_, amounts = amounts.ndim == 1, amounts.reshape(samples, -1)
        if np.isnan(amounts).any():
            row, column = np.argwhere(np.isnan(amounts))[0] + 1
            raise SigmaspecError(
                f"standard {row} has no amount of species {column}; give every amount, with 0 "
                "where a species is absent"
            )
        return amounts

    def _learn_errors(
        self, X: Array, amounts: Array, noise: Covariance, found: Projection, stated: bool
    ) -> None:
        """Set the level of the noise, and learn any misfit that spare standards show.

        The level is a multiple of the variance ``noise``. It comes from the residuals if there are
        more standards than species, and is never below what was ``stated``. ``visible_share_`` is
        the part of it that is rough, and so is noise and not misfit.
        """
        (rows, count), terms = amounts.shape, found.scores.shape[1]
        dof = (found.observed.sum() - rows * terms) * (rows - count) / rows
        signal = np.nansum(X**2 * found.precision.weights)
        least = 1.0 if stated else 1e-20 * signal / X.size
        visible = np.mean(roughness(X, noise, smoothed(X)) ** 2, axis=0)
        rough = visible.clip(least)
        # Without stated errors or spare standards, each spectrum has to show its own noise.
        self.own_noise_ = not (stated or dof > 0)
        shown = found.q.sum() / dof if dof > 0 else 0.0
        level = rough.mean() if self.own_noise_ else max(shown, least)
        self.covariance_ *= rough[:, None, None] if self.own_noise_ else level
        self.visible_share_ = min(visible.mean() / level, 1.0)
        self.noise_inflation_ = level if stated or self.errors_assumed_ else 1.0
        self.typical_noise_ = noise.typical().scaled(np.sqrt(level / self.noise_inflation_))

        first = noise.take(np.arange(1))
        self.band_variance_, self.redundancy_ = effects_of_filters(first, self._basis)
        self.lack_of_fit_, self.design_ = np.zeros(count), np.linalg.inv(amounts.T @ amounts)
        if dof <= 0:
            return
        noise = noise.scaled(np.sqrt(level))
        self.lack_of_fit_, bands, spread = misfit(project(X, noise, self._basis), amounts, noise)
        self.band_variance_ = np.maximum(self.band_variance_, bands)
        self.redundancy_ = max(self.redundancy_, spread)
        share = np.sqrt(found.q.sum() / signal)
        if share > _GROSS_MISFIT and level > _MAX_WIDENING * rough.mean():
            warnings.warn(
                f"the amounts leave {share:.0%} of the standards' signal unexplained; give a "
                "column of amounts for every species in them",
                RuntimeWarning,
                stacklevel=4,
            )

    @property
    def _basis(self) -> Array:
        return np.nan_to_num(np.vstack([self.components_, self.baselines_]).T)

    def _usable(self, X: Array) -> Array:
        return np.where(np.isfinite(X) & np.isfinite(self.components_[0]), X, np.nan)

    def evaluate(self, X: Any, sd: Any = None) -> Evaluation:
        X, noise = self.new_input(X, sd)
        usable, count = self._usable(X), len(self.components_)
        estimated = self.own_noise_ and (sd is None or self.errors_assumed_)
        found, noise, inflation = self._project(usable, noise, estimated)
        limit, unknown, wider = self._look_for_unknowns(found, noise, inflation, estimated)

        gains = found.gains(np.eye(found.scores.shape[1], count)) * np.sqrt(inflation)[:, None]
        variance = (noise.variance_of(gains) * wider).clip(1e-300)
        scores = found.scores.copy()
        covariance = with_variance(found.covariance[:, :count, :count], variance)
        if len(rows := np.flatnonzero(unknown)):
            scores[rows], covariance[rows] = despite_unknowns(
                usable[rows], noise.take(rows), inflation[rows], self._basis, count, self.positive_
            )
        amounts = scores[:, :count]
        # The lack of fit includes the errors in the standards' amounts. So the two aren't added.
        leverage = np.sum(amounts @ self.design_ * amounts, axis=1, keepdims=True)
        preparation = np.einsum("nk,nl,klj->nj", amounts, amounts, self.preparation_)
        standards = np.maximum(self.lack_of_fit_ * (1 + leverage), preparation)

        result = self._constrained(amounts, covariance + standards[:, None] * np.eye(count))
        residuals = np.where(found.observed, usable - scores @ self._basis.T, 0)
        result.contributions = residuals * found.precision.times(residuals)
        result.q, result.q_limit = result.contributions.sum(axis=1), limit
        _flag(result, unknown, "unknown-species")
        self._account_for_gaps(result, X, scores, found, noise.diagonal() * inflation)
        return result

    @property
    def _risk(self) -> float:
        """The risk of a false alarm from each of the two tests for an unknown species."""
        return (1 - self.confidence) / 2

    def _project(
        self, X: Array, noise: Covariance, estimated: bool
    ) -> tuple[Projection, Covariance, Array]:
        """Return the projection, the errors that weighted it, and the inflation of their variance.

        The inflation, shaped like ``X``, adds the noise of the standards. If the errors are to be
        ``estimated``, their level comes from the roughness of each spectrum's residuals.
        """
        # Counts are weighted by the smoothed signal. Weights from their own values would favour the
        # counts that happen to be low, and bias the amounts.
        signal = smoothed(X)
        noise = noise.at(signal) if isinstance(noise, CountCovariance) else noise
        found, variance = project(X, noise, self._basis), noise.diagonal()
        if estimated:
            # The residuals hold the standards' noise too, so there is no further inflation.
            levels = roughness(np.where(found.observed, found.residuals, np.nan), noise, signal)
            size = np.nanmax(np.abs(X) / np.sqrt(variance), axis=1, initial=1e-9, keepdims=True)
            noise = noise.through(Jacobian(scale=np.maximum(levels, 1e-10 * size)))
            found = project(X, noise, self._basis)
        found = unattenuated(found, noise, self.covariance_, self.visible_share_)
        if estimated:
            return found, noise, np.ones(X.shape)
        amounts = found.scores[:, : len(self.components_)]
        products = (amounts[:, :, None] * amounts[:, None, :]).reshape(len(X), -1)
        standards = products @ self.covariance_.reshape(X.shape[1], -1).T
        return found, noise, self.noise_inflation_ + standards / variance

    def _look_for_unknowns(
        self, found: Projection, noise: Covariance, inflation: Array, estimated: bool
    ) -> tuple[Array, Array, Array]:
        """Return Q's limit, which spectra show an unknown, and a factor on the amounts' variance.

        The factor allows for an unknown that is too weak to be detected.
        """
        # ``restraint`` scales down a stated variance that is far beyond what the spectrum shows.
        measured, restraint = found.observed.sum(axis=1), np.ones(len(inflation))
        claimed = restraint * np.median(noise.diagonal() / self.typical_sd_**2, axis=1)
        if not estimated and len(rows := np.flatnonzero(claimed > _MAX_WIDENING)):
            residuals = np.where(found.observed, found.residuals, np.nan)[rows]
            shown = np.mean((2 * roughness(residuals, noise.take(rows))) ** 2, axis=1)
            shown /= inflation[rows].mean(axis=1)
            restraint[rows] = np.maximum(shown, 1 / claimed[rows]).clip(max=1)

        # The first test is Q's. ``free`` is the share of degrees of freedom that the fit leaves.
        free = (1 - found.scores.shape[1] / measured.clip(1)).clip(0)
        first, second = (free * np.sum(inflation**k, axis=1, where=found.observed) for k in (1, 2))
        dof = (measured / STEPS_FOR_ONE).clip(1) if estimated else 1e9
        limit = restraint * q_limit(first, second * self.redundancy_, None, dof, 1 - self._risk)

        # The second is on the best-matching band, with Bonferroni's bound over all that are tried.
        matches, distinct = match_bands(found, inflation)
        matches /= np.sqrt(self.band_variance_ * restraint[:, None])
        strongest = np.max(matches if self.positive_ else np.abs(matches), axis=1)
        trials = matches.shape[1] * (1 if self.positive_ else 2)
        unknown = (found.q > limit) | (strongest > -stdtrit(dof, self._risk / trials))
        wider = widening(matches, distinct, self.positive_)
        return limit, unknown & found.determined & (free > 0), wider

    def _constrained(self, amounts: Array, whole: Array) -> Evaluation:
        """Apply the constraints to amounts whose errors have the covariance ``whole``."""
        values, left = constrained(amounts, whole, self.closure, self.non_negative)
        moved, far = values - amounts, chdtri(amounts.shape[1], self._risk)
        broken = np.sum(moved * np.linalg.solve(whole, moved[:, :, None])[:, :, 0], axis=1) > far
        variance = np.einsum("nii->ni", left).clip(0) + broken[:, None] * moved**2
        result = Evaluation(values, np.sqrt(variance))
        _flag(result, broken, "constraints-broken")
        # An inverted spectrum, as from a swapped reference, fits perfectly with negative amounts.
        z = amounts / np.sqrt(np.einsum("nii->ni", whole))
        _flag(result, (z.max(axis=1) < 0) & (z.min(axis=1) < ndtri(self._risk**2)), "negative")
        return result

    def _account_for_gaps(
        self, result: Evaluation, X: Array, scores: Array, found: Projection, variance: Array
    ) -> None:
        """Fill the gaps from the fit, and distrust or reject a spectrum that has too many."""
        basis, measured = found.loadings, found.observed.sum(axis=1)
        if (gaps := ~np.isfinite(X) & np.isfinite(self.components_[0])).any():
            result.imputed = np.where(gaps, scores @ basis.T, X)
            variance = variance + np.sum(basis @ found.covariance * basis, axis=2)
            result.imputed_sd = gaps * np.sqrt(variance)
        # If gaps leave only as many channels as terms, any spectrum fits, and Q is blind.
        result.outlier |= (measured == basis.shape[1]) & (measured < X.shape[1])
        for row in np.flatnonzero(~found.determined).tolist():
            left = f"{measured[row]} of {X.shape[1]}"
            result.flags.pop(row, None)
            result.reject(row, f"too few channels are left ({left}) to tell the species apart")

    def outputs(self, properties: list[str]) -> list[str]:
        return properties or list(self.species_)

    def summary(self, data: Dataset) -> dict[str, str]:
        blank = np.zeros((1, self.n_features_in_))
        noise = data.errors.typical() if data.errors else self.typical_noise_
        found = project(self._usable(blank), noise, self._basis)
        sd = np.sqrt(np.diag(found.covariance[0]) * self.noise_inflation_)
        selectivity = (np.diag(found.covariance[0]) * np.diag(found.gram[0])) ** -0.5
        lines = {
            name: f"selectivity {selectivity[j]:.2f}; sd {sd[j]:.2g} at the standards' noise"
            for j, name in enumerate(self.outputs(data.properties))
        }
        if self.own_noise_:
            lines["noise"] = "none stated; it is estimated from the roughness of each spectrum"
        lines["error bars"] = (
            "they assume Beer's law: that the species' spectra add up in proportion to their "
            "amounts, and are the same in the mixture as in the standards"
        )
        return lines

    def plots(self, data: Dataset) -> "dict[str, Figure]":
        from .._plots import curves

        spectra = dict(zip(self.outputs(data.properties), self.components_, strict=True))
        return {"Spectrum of one unit of each species": curves(data.spectra, spectra)}


def _flag(result: Evaluation, marked: Array, flag: str) -> None:
    """Make outliers of the marked rows, and say why."""
    result.outlier |= marked
    for row in np.flatnonzero(marked).tolist():
        result.flags.setdefault(row, []).append(flag)
