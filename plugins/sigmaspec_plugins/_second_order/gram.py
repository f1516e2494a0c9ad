"""The generalised rank annihilation method (Faber, Lorber and Kowalski 1997)."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from sigmaspec import Array, Covariance, Dataset, ErrorModel, SigmaspecError

from .annihilation import Analyte, annihilate
from .base import MatrixEstimator, Outcome, cell_variances, profile_plots, propagate
from .bilinear import decompose, unit
from .design import (
    SINGULAR,
    check_concentrations,
    check_spectra,
    refuse_absent,
    refuse_proportional,
)
from .matching import TRACE, match
from .pencil import resolve
from .rank import Completion, covered, evident_rank, own_fit
from .spaces import Spaces, balance, common_spaces, scale

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_VARIANTS = ("hybrid", "wilson", "sanchez-kowalski", "lorber")
# The highest rank at which gaps are filled, if n_components doesn't say.
_MAX_RANK = 10


@dataclass(frozen=True, eq=False)
class Resolution:
    """Profiles of unit length, (I, n) and (J, n): the analytes', then other constituents'.

    ``ratios`` is each one's amount in the specimen over its mean amount in the standards.
    ``flags`` are those of the evaluation.
    """

    row_profiles: Array
    column_profiles: Array
    ratios: Array
    flags: list[str]


class GRAM(MatrixEstimator):
    """Quantifies analytes among unknown constituents, from as little as one standard.

    ``n_components`` counts the constituents of a specimen and the standards together; None finds
    it for each specimen. ``modulation_sd`` is the error of each constituent's row profile.

    >>> rng = np.random.default_rng(0)
    >>> pure = rng.random((3, 30, 1)) * rng.random((3, 1, 20))
    >>> Z = rng.normal(np.tensordot([[2.0, 0, 0], [0.5, 1, 1]], pure, 1), 0.001)
    >>> c, c_sd = GRAM(n_components=3).fit(Z[:1], [2.0]).predict(Z[1:], return_std=True)
    >>> bool(abs(c[0, 0] - 0.5) < 4 * c_sd[0, 0])
    True
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        variant: str = "hybrid",
        balanced: bool = True,
        modulation_sd: float = 0.0,
        modulation: str = "relative",
        pure_spectra: Any = None,
        confidence: float = 0.99,
        error_model: ErrorModel | None = None,
    ) -> None:
        self.n_components = n_components
        self.variant = variant
        self.balanced = balanced
        self.modulation_sd = modulation_sd
        self.modulation = modulation
        self.pure_spectra = pure_spectra
        self.confidence = confidence
        self.error_model = error_model

    def calibrate(self, data: Dataset) -> Self:
        if data.references is not None:
            count = len(data.spectra.values)
            refuse_absent(*check_concentrations(data.references, count, data.properties))
        return super().calibrate(data)

    def resolve(self, matrix: Any, sd: Any = None) -> Resolution:
        """Return the pure profiles that one specimen and the standards determine."""
        Z, noise = self._specimens(matrix, sd)
        if len(Z) != 1:
            raise SigmaspecError(f"resolve takes one matrix, not {len(Z)}; call it for each")
        spaces = self._spaces(Z[0], cell_variances(noise, Z)[0])
        analytes, flags, _ = self._analytes(spaces)
        mean = np.full(len(self.standards_), 1 / len(self.standards_))
        found, chosen = (
            resolve(spaces.cores, mean[None])[0],
            [(a.found, a.component) for a in analytes],
        )
        known = [np.argmax(analyte.cosines(found)) for analyte in analytes]
        for k in np.setdiff1d(np.arange(spaces.rank), known).tolist():
            others = set(range(spaces.rank)) - {k}
            if found.complex[k]:
                flags.append("unresolved:complex-eigenvalues")
            elif any(found.coinciding(k, other, mean, spaces.noise) for other in others):
                flags.append("unresolved:coinciding-eigenvalues")
            else:
                chosen.append((found, k))
        rows, columns = (
            np.reshape([spaces.profile(*each, axis) for each in chosen], (-1, size)).T
            for axis, size in enumerate(Z.shape[1:])
        )
        ratios = np.array([part.amounts[0, k] / part.amounts[1:, k].mean() for part, k in chosen])
        return Resolution(rows, columns, ratios, list(dict.fromkeys(flags)))

    def summary(self, data: Dataset) -> dict[str, str]:
        rank = str(self.n_components or "found for each specimen")
        lines = super().summary(data) | {"variant": self.variant, "components": rank}
        for name, count in zip(data.properties, self.candidates_, strict=True):
            others = f"its standards show {count} components, counting any scatter"
            lines[name] = "isolated by the standards" if count == 1 else others
        return lines

    def plots(self, data: Dataset) -> "dict[str, Figure]":
        for matrix in data.spectra.values[::-1]:
            try:
                found = self.resolve(matrix)
            except SigmaspecError:
                continue
            if not any(flag.startswith("coinciding") for flag in found.flags):
                count = self.n_analytes_
                return profile_plots(
                    data, found.row_profiles[:, :count], found.column_profiles[:, :count]
                )
        return {}

    def _fit(self, Z: Array, y: Any, noise: Covariance | None, names: list[str]) -> None:
        C, labels = check_concentrations(np.empty((len(Z), 0)) if y is None else y, len(Z), names)
        self._check_parameters(Z.shape[1:], int(np.sum(C.any(axis=0))))
        self.pure_spectra_ = check_spectra(self.pure_spectra, names, (len(labels), Z.shape[2]))
        if self.pure_spectra_ is None:
            refuse_proportional(C, labels)
        for r in np.flatnonzero(~C.any(axis=0)):
            message = f"no standard holds {labels[r]}, so its predictions are NaN"
            warnings.warn(message, RuntimeWarning, stacklevel=4)

        self.concentrations_, self.labels_ = C, labels
        self._keep_standards(Z, noise)
        self._isolate_analytes()
        self.n_analytes_ = len(labels)

    def _keep_standards(self, Z: Array, noise: Covariance | None) -> None:
        """Fit each standard on its own, to fill its gaps and to learn the noise."""
        C, labels = self.concentrations_, self.labels_
        observed, variance = ~np.isnan(Z), cell_variances(noise, Z)
        self.usable_ = covered(observed, max(self.n_components or len(labels), 2))
        lines = self.usable_.any(axis=0).sum() + self.usable_.any(axis=1).sum()
        observed &= self.usable_
        self.standards_, self.gaps_ = np.where(observed, Z, 0), ~observed & self.usable_
        self.standard_fits_, residuals, parameters = [], np.zeros(Z.shape), []
        for k, matrix in enumerate(self.standards_):
            weights = 1 / variance[k % len(variance)]
            weights = weights if observed[k].all() else weights * observed[k]
            found = own_fit(matrix, weights, int(np.count_nonzero(C[k])) or 1, self._most)
            fitted, rank = found.rows @ found.columns.T, len(found.rows.T)
            residuals[k] = (matrix - fitted) * np.sqrt(weights)
            # A blank's one component is its largest noise, which takes twice the usual share.
            parameters.append(rank * (lines - rank) + lines * (bool(labels) and not C[k].any()))
            np.copyto(matrix, fitted, where=self.gaps_[k])
            self.standard_fits_.append((found.rows, found.columns))
        dof, Z = float(observed.sum() - sum(parameters)), np.where(observed, Z, np.nan)
        level = self._learn_noise(Z, noise, residuals, dof, max(parameters))
        self.noise_ = (noise or Covariance(np.ones((1, Z[0].size)))).scaled(np.sqrt(level))

    def _isolate_analytes(self) -> None:
        """Find the contrast of the standards with most of each analyte, and count what it holds."""
        C, labels = self.concentrations_, self.labels_
        self.contrasts_ = np.linalg.pinv(unit(C), rcond=SINGULAR)
        listed = np.count_nonzero(np.abs(self.contrasts_ @ unit(C)) > 1e-6, axis=1)
        scales = np.outer(*balance(self.typical_sd_))
        isolated = np.tensordot(self.contrasts_, self.standards_, 1) * scales
        parts = [decompose(matrix) for matrix in isolated]
        self.candidates_ = np.maximum([evident_rank(*part) for part in parts], listed).astype(int)
        for label, count, (_, singular, _) in zip(labels, self.candidates_, parts, strict=True):
            mixed = count > 1 and singular[1] > TRACE * singular[0]
            if mixed and len(C) == 1 and self.pure_spectra_ is None:
                warnings.warn(
                    f"the standard holds more than {label}, which will be taken to be the one "
                    "constituent that a specimen shares with it; to be sure, give pure_spectra",
                    RuntimeWarning,
                    stacklevel=5,
                )

    def _check_parameters(self, shape: tuple[int, ...], analytes: int) -> None:
        rank, least = self.n_components, max(analytes, 1)
        if rank is not None and not (isinstance(rank, Integral) and least <= rank <= min(shape)):
            raise SigmaspecError(
                f"n_components is {rank!r}; give a whole number from {least}, for the analytes, "
                f"to {min(shape)}, for the matrices' size, or leave it out"
            )
        for name, choices in (("variant", _VARIANTS), ("modulation", ("relative", "additive"))):
            if getattr(self, name) not in choices:
                raise SigmaspecError(
                    f"there is no {name} {getattr(self, name)!r}; choose from: {', '.join(choices)}"
                )
        if not (isinstance(self.modulation_sd, Real) and 0 <= self.modulation_sd < np.inf):
            raise SigmaspecError(f"modulation_sd is {self.modulation_sd!r}; give 0 or more")

    @property
    def _most(self) -> int:
        return self.n_components or _MAX_RANK

    @cached_property
    def _variances(self) -> Array:
        variances = cell_variances(self.noise_, self.standards_)
        return np.broadcast_to(variances, (len(self.standards_), *variances.shape[1:]))

    @cached_property
    def _completions(self) -> list[Completion | None]:
        parts = zip(self.standard_fits_, self._variances, self.gaps_, strict=True)
        return [
            Completion(*fit, (self.usable_ & ~gaps) / variance, gaps) if gaps.any() else None
            for fit, variance, gaps in parts
        ]

    def _spaces(self, matrix: Array, variance: Array) -> Spaces:
        """Fill a specimen's gaps, and find the spaces that it and the standards share."""
        observed, completion = self.usable_ & ~np.isnan(matrix), None
        if not observed.all():
            kept = covered(observed[None], max(self.n_components or self.n_analytes_, 2))
            observed &= kept
            matrix = np.where(observed, matrix, 0)
            if (gaps := kept & ~observed).any():
                found = own_fit(matrix, observed / variance, 1, self._most)
                completion = Completion(found.rows, found.columns, observed / variance, gaps)
                matrix = np.where(gaps, found.rows @ found.columns.T, matrix)
        completions = [completion, *self._completions]
        matrices = np.concatenate([matrix[None], self.standards_])
        variances = np.array(np.broadcast_arrays(variance, *self._variances))
        stack = scale(matrices, variances, completions, observed, self.balanced, self.misfit_)
        least = max(
            int(np.count_nonzero(self.candidates_)), len(completion.rows.T) if completion else 1
        )
        shares = self.misfit_ / self.signal_, self.noise_growth_
        return common_spaces(stack, self.variant, self.n_components, least, *shares)

    def _analytes(self, spaces: Spaces) -> tuple[list[Analyte], list[str], bool]:
        """Annihilate each analyte. Return them, the flags, and whether any makes an outlier."""
        analytes: list[Analyte] = []
        low = spaces.rank < spaces.needed
        flags = [f"rank-too-low:{spaces.needed}"] * low
        flags += [f"rank-too-high:{spaces.rank}"] * (spaces.rank < (self.n_components or 0))
        outlier = low
        held = np.flatnonzero(self.candidates_)
        for r, found in zip(held, resolve(spaces.cores, self.contrasts_[held]), strict=True):
            contrast, C, label = self.contrasts_[r], self.concentrations_[:, r], self.labels_[r]
            likeness = None
            if self.pure_spectra_ is not None:
                likeness = spaces.likeness(found, self.pure_spectra_[r])
            try:
                chosen = match(found, C, contrast, self.candidates_[r], spaces.noise, likeness)
                analyte = annihilate(
                    spaces, found, chosen.component, C, self.modulation_sd, self.modulation
                )
                if any(other.cosines(found)[chosen.component] > 0.9999 for other in analytes):
                    raise SigmaspecError("it resolves to the same profiles as another analyte")
            except SigmaspecError as error:
                cause = f"n_components is too low, as {spaces.needed} constituents show"
                raise SigmaspecError(f"{label} isn't found: {cause if low else error}") from None
            doubts = chosen.doubts + ["profile-mismatch"] * analyte.mismatched
            name = label.strip("'").removeprefix("constituent ")
            flags += [f"{flag}:{name}" for flag in doubts + chosen.remarks]
            outlier |= bool(doubts)
            analytes.append(analyte)
        return analytes, flags, outlier

    def _solve(self, matrix: Array, noise: Covariance, variance: Array) -> Outcome:
        if not self.candidates_.any():
            raise SigmaspecError("the standards have no concentrations; fit with some")
        spaces = self._spaces(matrix, variance)
        completion = spaces.stack.completions[0]
        analytes, flags, outlier = self._analytes(spaces)

        # Eqs. 24 and 45, for concentrations: each matrix acts through one dyad for each analyte.
        gains = np.array([np.outer(analyte.xi, analyte.eta) for analyte in analytes])
        shares = np.array([analyte.shares for analyte in analytes]).T
        own = completion.measured_gains(gains) if completion else gains
        theirs = gains[None]
        if any(self._completions):
            theirs = np.array([c.measured_gains(gains) if c else gains for c in self._completions])
        products = shares[:, :, None] * shares[:, None]
        found = propagate(noise, own[None])[0] * products[0]
        found += np.sum(propagate(self.noise_, theirs) * products[1:], axis=0)

        held = np.flatnonzero(self.candidates_)
        values = np.full(self.n_analytes_, np.nan)
        covariance = np.full((self.n_analytes_, self.n_analytes_), np.nan)
        values[held] = [analyte.concentration for analyte in analytes]
        covariance[np.ix_(held, held)] = found + np.diag([a.variance for a in analytes])
        contributions, dof = spaces.residual()
        limit = self._q_limit(dof, dof, np.where(spaces.stack.observed, matrix, 0), variance)
        fitted = np.array(np.nan)
        if completion:
            fitted = np.where(completion.gaps, completion.rows @ completion.columns.T, np.nan)
            flags.append(f"imputed:{completion.gaps.sum()}")
        return Outcome(values, covariance, contributions, limit, fitted, flags, outlier)
