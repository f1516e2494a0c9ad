"""Multivariate curve resolution (Lawton and Sylvestre 1971; Tauler 1995), weighted by the errors.

It finds non-negative profiles ``C`` and spectra ``S`` with ``X ≈ C S``. MLPCA without offsets gives
the product, under the errors and past any gaps (Dadashi, Abdollahi and Tauler 2013). ``rotation``
then splits it into species, and ``ambiguity`` finds the other splits that would do as well.
"""

import warnings
from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from sklearn.base import TransformerMixin
from sklearn.utils.validation import _check_feature_names_in, check_array, check_is_fitted

from sigmaspec import (
    Array,
    Covariance,
    Dataset,
    ErrorModel,
    Evaluation,
    Projection,
    SigmaspecError,
    Spectra,
    base,
    project,
)

from .._mlpca.mlpca import MLPCA
from .ambiguity import Ambiguity, envelope
from .constraints import constrained, non_negative, unimodal
from .factors import (
    NEGLIGIBLE_MISFIT,
    Curves,
    components_above_noise,
    count_species,
    factor_curves,
    with_totals,
)
from .known import basis_with, known_spectra
from .mcr_report import AMBIGUOUS, plots, summary
from .noise import spikes, uneven_noise
from .rotation import resolve

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class MCR(TransformerMixin, base.SpectralEstimator):
    """Multivariate curve resolution: the species of a run, from its spectra alone.

    It fits ``profiles_ @ components_`` to ``X``, with both non-negative, weighting by the errors.
    Other solutions usually fit as well. The bands show their range, and the standard deviations of
    ``evaluate`` include it.

    Amounts are relative, unless ``closure`` or ``known`` fixes their scale: each spectrum is scaled
    to a mean of one, so an amount is the mean signal that its species gives.

    Parameters
    ----------
    n_components : int, optional
        The number of species, with the known ones. By default, or with ``"auto"``, as many as stand
        above the noise.
    closure : bool, default=False
        Whether the amounts in each spectrum sum to one.
    unimodal : bool, default=False
        Whether each profile has one peak in each run. The rows must then be in order of time.
    known : array of shape (n_known, n_channels), or path, optional
        Spectra of one unit of some species, which are held fixed and come first. A file's sample
        names become those species' names.
    error_model : ErrorModel, optional
        Gives the errors wherever ``sd`` isn't passed.
    confidence : float, default=0.99
        The share of spectra without a new species that the limit of Q lets pass, at least.

    Attributes
    ----------
    components_ : array of shape (n_components, n_channels)
        The species' spectra: the known ones, then the others in order of appearance. A channel with
        too few values is NaN.
    profiles_ : array of shape (n_samples, n_components)
        Their amounts in the fitted spectra; NaN for a row with too few values.
    spectrum_bands_ : array of shape (2, n_components, n_channels)
        The lowest and the highest spectra among the solutions that fit as well, with their noise.
    profile_bands_ : array of shape (2, n_samples, n_components)
        The lowest and the highest amounts, likewise. Bands are worked out when first needed.
    ambiguity_ : array of shape (n_components,)
        The greatest width of each profile's band, less the noise, over its largest amount.
    species_ : list of str
        The species' names.
    n_features_in_ : int
        The number of channels.

    References
    ----------
    Lawton and Sylvestre (1971); Tauler (1995) for the constraints and several runs; Dadashi,
    Abdollahi and Tauler (2013) for the weighting; Tauler (2001) for the bands.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec_plugins import MCR
    >>> left = np.exp(-np.linspace(0, 8, 50))  # a simulated reaction, A to B
    >>> pure = np.exp(-0.5 * ((np.arange(80) - np.array([[30], [50]])) / 8) ** 2)
    >>> X = np.random.default_rng(0).normal(np.c_[left, 1 - left] @ pure, 0.002)
    >>> mcr = MCR(n_components=2, closure=True).fit(X, sd=0.002)
    >>> mcr.profiles_[[0, 4, -1]].round(1).tolist()
    [[1.0, 0.0], [0.5, 0.5], [0.0, 1.0]]
    >>> bool((mcr.ambiguity_ < 0.05).all())
    True
    """

    needs_references: ClassVar[bool] = False
    finds_rank: ClassVar[bool] = True
    _solutions: Ambiguity | Array

    def __init__(
        self,
        n_components: int | str | None = None,
        closure: bool = False,
        unimodal: bool = False,
        known: Any = None,
        error_model: ErrorModel | None = None,
        confidence: float = 0.99,
    ) -> None:
        self.n_components = n_components
        self.closure = closure
        self.unimodal = unimodal
        self.known = known
        self.error_model = error_model
        self.confidence = confidence

    def fit(
        self, X: Any, y: Any = None, sd: Any = None, groups: Any = None, *, batches: Any = None
    ) -> Self:
        """Resolve one run, or several that share their species.

        Parameters
        ----------
        X : array of shape (n_samples, n_channels)
            Spectra, with one run below another. NaN marks a missing channel.
        y : None
            Ignored.
        sd : float, array of shape (n_channels,) or like X, or Covariance, optional
            Measurement errors. By default those of ``error_model``, or else white noise of an
            estimated level, which is one for each channel if the noise is clearly uneven.
        groups : array of shape (n_samples,), optional
            Labels that replicates share.
        batches : array of shape (n_samples,), optional
            The run that each spectrum belongs to.

        Returns
        -------
        MCR
            The fitted estimator.
        """
        return self._fit(X, sd, groups, batches, None)

    def calibrate(self, data: Dataset) -> Self:
        spectra = data.spectra
        batches = spectra.labels.get("matrix") if data.batches is None else data.batches
        if (faulty := spikes(spectra.values)).any():
            # A strong spike would take the place of a weak species.
            row, channel = np.argwhere(faulty)[0]
            where = f"sample {spectra.samples[row]!r} at {spectra.axis[channel]:g}"
            message = f"spikes are treated as gaps: {faulty.sum()} in all, the first in {where}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        X = np.where(faulty, np.nan, spectra.values)
        self._fit(X, data.errors, data.groups, batches, spectra)
        # ``fit`` leaves the limits and the bands until they are needed. A model will be served, so
        # they are computed now.
        self.pca_.subspace_, self._solutions = self.pca_.subspace_, self._rotations
        return self

    def arrange(self, spectra: Spectra) -> Spectra:
        """Take each matrix of a file as a run, whose rows are spectra."""
        if spectra.values.ndim != 3:
            return spectra
        _, rows, channels = spectra.values.shape
        labels = spectra.labels | {"matrix": spectra.samples}
        return replace(
            spectra,
            values=spectra.values.reshape(-1, channels),
            sd=None if spectra.sd is None else spectra.sd.reshape(-1, channels),
            samples=[f"{name}:{row + 1}" for name in spectra.samples for row in range(rows)],
            labels={name: np.repeat(column, rows).tolist() for name, column in labels.items()},
            row_axis=None,
        )

    def _fit(self, X: Any, sd: Any, groups: Any, batches: Any, template: Spectra | None) -> Self:
        X, noise = self.calibration_input(X, sd, groups)
        batches = np.zeros(len(X)) if batches is None else np.asarray(batches)
        if batches.shape != (len(X),):
            raise SigmaspecError(f"there are {batches.size} batch labels for {len(X)} spectra")
        if not np.nansum(X) > 0:
            raise SigmaspecError(
                "the spectra are no more positive than negative, so non-negative species can't "
                "explain them; give absorbances or intensities, without centring or a derivative"
            )
        noise = noise or uneven_noise(X)
        known, names = known_spectra(self.known, X.shape[1], template)
        rank: Any = self.n_components
        if rank in (None, "auto"):
            rank = max(count_species(X, noise), len(known))
        self.pca_ = MLPCA(rank, "none", confidence=self.confidence).fit(X, sd=noise, groups=groups)
        self.typical_noise_, self.known_count_ = self.pca_.typical_noise_, len(known)
        self.species_ = names + [f"species{j + 1}" for j in range(len(names), rank)]
        noise = noise or self.typical_noise_

        found = project(X, noise, basis_with(known, self.pca_).T, self.pca_.offset_)
        rows = np.flatnonzero(np.broadcast_to(found.determined, len(X)))
        channels = np.flatnonzero(np.isfinite(self.pca_.offset_))
        profiles, spectra = factor_curves(found, rows, channels)
        if (strong := components_above_noise(profiles, spectra)) < rank > len(known):
            message = f"only {strong} of the {rank} components stand above the noise and misfit"
            warnings.warn(f"{message}, so the species are in doubt; use fewer", RuntimeWarning, 3)
        if self.unimodal:
            runs = [np.flatnonzero(batches[rows] == name) for name in np.unique(batches[rows])]
            profiles = replace(profiles, runs=runs)
        bounded = with_totals(spectra, profiles) if self.closure else spectra
        rotation = resolve(profiles, bounded, len(known))
        rotation, self.scales_ = self._scaled_and_sorted(rotation, profiles, bounded)
        profiles, inverse = profiles.rotated(rotation), np.linalg.inv(rotation).T
        spectra, bounded = spectra.rotated(inverse), bounded.rotated(inverse)
        self._solutions = Ambiguity(profiles, bounded, self.scales_, len(known))

        # The bands start from the curves as they are, before noise below zero is taken off.
        self.raw_profiles_, self.profile_noise_ = profiles.spread(rows, len(X))
        self.raw_spectra_, self.spectrum_noise_ = spectra.spread(channels, X.shape[1])
        self._apply_constraints(X, noise, profiles, spectra)
        return self

    def _scaled_and_sorted(
        self, rotation: Array, profiles: Curves, spectra: Curves
    ) -> tuple[Array, Array]:
        """Return the rotation with its species scaled and in order, and their spectra's sizes."""
        amounts, known = rotation @ profiles.values, self.known_count_
        curves = np.linalg.solve(rotation.T, spectra.values * spectra.sizes)
        # Under closure, the last channel is what one unit of each species adds to the total.
        sizes = curves[:, -1] if self.closure else curves.mean(axis=1)
        if self.closure and (sizes[known:] <= 0).any():
            raise SigmaspecError(
                "no positive amounts of these species sum to one; leave out closure, or use fewer "
                "components"
            )
        sizes = np.abs(sizes)
        factors = np.r_[np.ones(known), sizes[known:]]
        shares = (amounts * profiles.sizes).clip(0) ** 2 + 1e-300
        times = shares @ np.arange(shares.shape[1]) / shares.sum(axis=1)
        order = np.r_[:known, known + np.argsort(times[known:])]
        return (rotation * factors[:, None])[order], (sizes / factors)[order]

    def _apply_constraints(
        self, X: Array, noise: Covariance, profiles: Curves, spectra: Curves
    ) -> None:
        """Set the spectra and the profiles, and warn where the data resist the constraints."""
        count, channels = self.known_count_, np.isfinite(self.raw_spectra_[0])
        self.components_ = self.raw_spectra_.copy()
        if count < len(self.components_):
            errors = np.linalg.inv(np.linalg.inv(spectra.covariance)[count:, count:])
            moved = non_negative(spectra.values[count:].T, errors[None]).T
            self.components_[count:, channels] = moved * spectra.sizes
        found = self._project(X, noise)
        self.profiles_ = self._amounts(found)
        if not np.any(self.profiles_ > 0, axis=0)[count:].all():
            raise SigmaspecError(
                f"the spectra don't hold {len(self.components_)} non-negative species; use fewer "
                "components, and state the errors or leave out the noisiest channels"
            )
        if profiles.runs:
            rows = np.isfinite(self.raw_profiles_[0])
            self.profiles_[rows] = unimodal(np.nan_to_num(self.profiles_[rows]), profiles.runs)

        def squares(amounts: Array) -> float:
            return float(np.nansum((amounts[:, None] @ found.gram)[:, 0] * amounts))

        unexplained = found.q.sum() + squares(self.profiles_ - found.scores), self.pca_.objective_
        self.lack_of_fit_ = np.sqrt(np.array(unexplained) / (found.q.sum() + squares(found.scores)))
        with_constraints, without = self.lack_of_fit_
        if with_constraints > max(2 * without, NEGLIGIBLE_MISFIT):
            warnings.warn(
                f"the constraints raise the lack of fit from {without:.2%} to "
                f"{with_constraints:.2%}, so the species are in doubt; leave out channels that go "
                "below zero, and check the number of components, and any closure, unimodality or "
                "known spectra",
                RuntimeWarning,
                stacklevel=4,
            )

    def _project(self, X: Array, noise: Covariance) -> Projection:
        return project(X, noise, np.nan_to_num(self.components_.T), self.pca_.offset_)

    def _amounts(self, found: Projection) -> Array:
        determined = np.broadcast_to(found.determined, len(found.scores))[:, None]
        amounts = constrained(found.scores * determined, found.covariance, self.closure, True)[0]
        return np.where(determined, amounts, np.nan)

    @property
    def _rotations(self) -> Array:
        solutions = self._solutions
        return solutions.rotations if isinstance(solutions, Ambiguity) else solutions

    @property
    def profile_bands_(self) -> Array:
        """The lowest and the highest amounts among the solutions that fit as well."""
        bands = envelope(self._rotations, self.raw_profiles_, self.profile_noise_, self.scales_).mT
        bands = bands.clip(0, 1 if self.closure else None)
        low, high = np.minimum(bands[0], self.profiles_), np.maximum(bands[1], self.profiles_)
        return np.array([low, high])

    @property
    def spectrum_bands_(self) -> Array:
        """The lowest and the highest spectra among the solutions that fit as well."""
        inverses, spectra = np.linalg.inv(self._rotations).mT, self.components_
        bands = envelope(inverses, self.raw_spectra_, self.spectrum_noise_).clip(0)
        bands[:, : self.known_count_] = spectra[: self.known_count_]
        return np.array([np.minimum(bands[0], spectra), np.maximum(bands[1], spectra)])

    @property
    def ambiguity_(self) -> Array:
        """The greatest width of each profile's band, less the noise, over its largest amount."""
        low, high = envelope(self._rotations, self.raw_profiles_, None, self.scales_).mT.clip(0)
        return np.nanmax(high - low, axis=0) / np.nanmax(self.profiles_, axis=0).clip(1e-300)

    def fit_transform(
        self, X: Any, y: Any = None, sd: Any = None, groups: Any = None, *, batches: Any = None
    ) -> Array:
        """Fit ``X``, and return ``transform(X)``."""
        return self.fit(X, sd=sd, groups=groups, batches=batches).transform(X, sd)

    def transform(self, X: Any, sd: Any = None) -> Array:
        """Return the amounts of the species in each spectrum, by maximum likelihood.

        Each spectrum is taken by itself, so unimodality isn't imposed as it is on ``profiles_``.

        Parameters
        ----------
        X : array of shape (n_samples, n_channels)
            Spectra. NaN marks a missing channel.
        sd : float, array of shape (n_channels,) or like X, or Covariance, optional
            Measurement errors. By default those of ``error_model``, or else the run's.

        Returns
        -------
        array of shape (n_samples, n_components)
            The amounts. A row with too few channels left is NaN.
        """
        return self._amounts(self._project(*self.new_input(X, sd)))

    def inverse_transform(self, X: Any) -> Array:
        """Return the spectra of mixtures with the amounts ``X``."""
        check_is_fitted(self)
        return check_array(X, ensure_all_finite="allow-nan") @ self.components_

    def evaluate(self, X: Any, sd: Any = None) -> Evaluation:
        X, noise = self.new_input(X, sd)
        found = self._project(X, noise)
        values = self._amounts(found)
        low, high = envelope(self._rotations, found.scores.T, None, self.scales_).mT
        # Two standard deviations reach the farthest solution, and the amounts without constraints.
        reach = np.max(np.abs([high - values, low - values, found.scores - values]), axis=0)
        variance = noise.variance_of(found.gains(np.eye(values.shape[1])))
        placed = self.pca_.subspace_.place(X, noise)
        result = placed.evaluation(values, np.sqrt(variance + (reach / 2) ** 2))
        # Beer's law holds beyond the run's range of amounts, so only Q judges a spectrum.
        result.t2_limit = np.full(len(X), np.nan)
        for row, j in np.argwhere(high - low > AMBIGUOUS * np.nanmax(self.profiles_, axis=0)):
            result.flags.setdefault(int(row), []).append(f"ambiguous:{self.species_[j]}")
        return result

    def outputs(self, properties: list[str]) -> list[str]:
        return list(self.species_)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Name the species, as ``sigmaspec predict`` does."""
        check_is_fitted(self)
        _check_feature_names_in(self, input_features)
        return np.array(self.species_, dtype=object)

    def get_state(self) -> dict[str, Any]:
        state = super().get_state()
        if isinstance(self.known, PathLike):
            state["known"] = str(self.known)
        return state | ({"rotations_": self._rotations} if "components_" in state else {})

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        mcr = super().from_state({k: v for k, v in state.items() if k != "rotations_"})
        if "rotations_" in state:
            mcr._solutions = state["rotations_"]
        return mcr

    def summary(self, data: Dataset) -> dict[str, str]:
        return summary(self)

    def plots(self, data: Dataset) -> "dict[str, Figure]":
        return plots(self, data)
