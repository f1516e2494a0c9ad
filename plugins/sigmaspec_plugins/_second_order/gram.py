"""The generalised rank annihilation method (Faber, Lorber and Kowalski 1997).

A specimen ``M = X @ diag(m) @ Y.T`` and a standard ``N = X @ diag(n) @ Y.T`` share their row
profiles ``X`` and column profiles ``Y``. Within the spaces that those span, the eigenvalues of

    M @ eta = eigenvalue * N @ eta

are the ratios ``m / n``, whatever else the specimen holds. This module prepares the standards, and
``specimen`` solves the problem for each specimen. Equation numbers are the paper's.
"""

import warnings
from functools import cached_property
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from sigmaspec import Array, Dataset, ErrorModel, MatrixFit, MatrixStack, SigmaspecError, Spectra

from .base import SecondOrderMethod
from .bilinear import unit
from .design import SINGULAR, check_spectra, refuse_absent, refuse_proportional
from .misfit import TRACE
from .profile_plots import profile_plots
from .rank import Completion, covered, leading, own_fit
from .spaces import balance
from .specimen import Resolution, quantify, resolution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_VARIANTS = ("hybrid", "wilson", "sanchez-kowalski", "lorber")
# The highest rank at which gaps are filled, unless n_components says otherwise. It bounds the time.
_MAX_RANK = 10


class GRAM(SecondOrderMethod):
    """The generalised rank annihilation method (Faber, Lorber and Kowalski 1997).

    It quantifies analytes among unknown constituents, from as little as one standard.

    Parameters
    ----------
    n_components : int, optional
        The most constituents in a specimen and the standards together. By default it is found for
        each specimen.
    variant : {"hybrid", "wilson", "sanchez-kowalski", "lorber"}, default="hybrid"
        Where the row and column spaces come from: the matrices side by side and stacked (the
        first two), the specimen plus the standards' mean, or the specimen alone.
    balanced : bool, default=True
        Scale rows and columns by the rank-one approximation of ``1 / sd`` (eqs. 51 and 52).
    modulation_sd : float, default=0.0
        The error of each constituent's row profile, as when a chromatogram's flow varies.
    modulation : {"relative", "additive"}, default="relative"
        Whether that is a share of the profile, or in its units for a spectrum of unit length.
    pure_spectra : array of shape (n_analytes, n_columns) or str, optional
        A rough column profile of each analyte, or a file of them by name. They serve only to tell
        components apart.
    confidence : float, default=0.99
        Of the limits of Q and Hotelling's T².
    error_model : ErrorModel, optional
        The errors of matrices that come without ``sd``.

    Attributes
    ----------
    standards_ : array of shape (n_standards, n_rows, n_columns)
        The standards, with their gaps filled.
    usable_ : bool array of shape (n_rows, n_columns)
        The cells of the rows and columns that every standard covers well enough.
    contrasts_ : array of shape (n_analytes, n_standards)
        The combination of standards that holds each analyte and least of the others.
    candidates_ : int array of shape (n_analytes,)
        How many components each such combination shows.

    See Also
    --------
    sigmaspec.base.MatrixRegressor : The attributes that every second-order method has.

    Notes
    -----
    The pencils of ``hybrid`` and ``wilson`` have the same eigenvectors, so their results are the
    same. ``sanchez-kowalski`` suffers less from moved peaks. Under ``lorber``, a specimen that
    lacks a constituent of the standards is rejected. Modulation follows eqs. 36 to 45.

    Each analyte gets its own eigenvalue problem, against the combination of standards that holds
    least of the others. Real peaks bring slight components that can make an eigenvalue complex, or
    the match ambiguous. The rank is then lowered, dropping at most a quarter of the signal's norm,
    which counts as misfit. An analyte that no standard holds is NaN, with a warning.

    A matrix's gaps are filled from its own low-rank fit, and the errors allow for that. A row or
    column that is under a quarter full, in the specimen or any standard, is left out. Filling a
    band of scatter costs little, but filling a corner is extrapolation, and widens the errors.

    References
    ----------
    Faber, Lorber and Kowalski (1997), whose equation numbers are used above.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec_plugins import GRAM
    >>> rng = np.random.default_rng(0)
    >>> pure = rng.random((3, 30, 1)) * rng.random((3, 1, 20))
    >>> Z = rng.normal(np.tensordot([[2.0, 0, 0], [0.5, 1, 1]], pure, 1), 0.001)
    >>> c, c_sd = GRAM(n_components=3).fit(Z[:1], [2.0]).predict(Z[1:], return_std=True)
    >>> bool(abs(c[0, 0] - 0.5) < 4 * c_sd[0, 0])
    True
    """

    needs_concentrations = False
    # The standards on their axes, while ``calibrate`` runs.
    _spectra: Spectra | None = None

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
            refuse_absent(data.references, [f"'{name}'" for name in data.properties])
        self._spectra = data.spectra
        try:
            return super().calibrate(data)
        finally:
            del self._spectra

    def resolve(self, matrix: Any, sd: Any = None) -> Resolution:
        """Return the pure profiles that one specimen and the standards determine."""
        specimens = self.specimens(matrix, sd)
        if len(specimens) != 1:
            raise SigmaspecError(
                f"resolve takes one matrix, not {len(specimens)}; call it for each"
            )
        return resolution(self, specimens[0])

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

    def learn(self, standards: MatrixStack, C: Array) -> tuple[Array, list[int]]:
        Z, labels = standards.values, self.labels_
        self._check_parameters(Z.shape[1:], int(np.sum(C.any(axis=0))))
        shape = len(labels), Z.shape[2]
        self.pure_spectra_ = check_spectra(self.pure_spectra, labels, shape, self._spectra)
        if self.pure_spectra_ is None:
            refuse_proportional(C, labels)
        for r in np.flatnonzero(~C.any(axis=0)):
            message = f"no standard holds {labels[r]}, so its predictions are NaN"
            warnings.warn(message, RuntimeWarning, stacklevel=4)
        return self._fit_standards(standards)

    def learn_errors(self, standards: MatrixStack, level: float) -> None:
        # The lack of fit is that of a resolved component, and so is found for each specimen.
        self.noise_ = standards.noise.scaled(np.sqrt(level))
        self._isolate_analytes()

    def solve(self, specimen: MatrixStack) -> MatrixFit:
        if not self.candidates_.any():
            raise SigmaspecError("the standards have no concentrations; fit with some")
        return quantify(self, specimen)

    def _fit_standards(self, standards: MatrixStack) -> tuple[Array, list[int]]:
        """Fit each standard on its own, to fill its gaps and to learn the noise."""
        C, labels = self.concentrations_, self.labels_
        Z, observed, variance = standards.values, standards.observed, standards.variance
        self.usable_ = covered(observed, max(self.n_components or len(labels), 2))
        lines = self.usable_.any(axis=0).sum() + self.usable_.any(axis=1).sum()
        observed = observed & self.usable_
        self.standards_, self.gaps_ = np.where(observed, Z, 0), ~observed & self.usable_
        self.standard_fits_, fitted, parameters = [], np.zeros(Z.shape), []
        for k, matrix in enumerate(self.standards_):
            weights = 1 / variance[k % len(variance)]
            weights = weights if observed[k].all() else weights * observed[k]
            found = own_fit(matrix, weights, int(np.count_nonzero(C[k])) or 1, self._most)
            fitted[k], rank = found.rows @ found.columns.T, len(found.rows.T)
            # In a blank the fitted component is the largest direction of noise, which removes
            # about twice as much variance as its number of parameters implies.
            parameters.append(rank * (lines - rank) + lines * (bool(labels) and not C[k].any()))
            np.copyto(matrix, fitted[k], where=self.gaps_[k])
            self.standard_fits_.append((found.rows, found.columns))
        return np.where(self.usable_, fitted, np.nan), parameters

    def _isolate_analytes(self) -> None:
        """Find the contrast of the standards with most of each analyte, and count what it holds."""
        C, labels = self.concentrations_, self.labels_
        self.contrasts_ = np.linalg.pinv(unit(C), rcond=SINGULAR)
        listed = np.count_nonzero(np.abs(self.contrasts_ @ unit(C)) > SINGULAR, axis=1)
        scales = np.outer(*balance(self.typical_sd_))
        isolated = np.tensordot(self.contrasts_, self.standards_, 1) * scales
        parts = [leading(matrix) for matrix in isolated]
        self.candidates_ = np.maximum([part.evident for part in parts], listed).astype(int)
        for label, count, (_, singular, *_) in zip(labels, self.candidates_, parts, strict=True):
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
    def _standards(self) -> MatrixStack:
        return MatrixStack(self.standards_, self.noise_)

    @cached_property
    def _variances(self) -> Array:
        variances = self._standards.variance
        return np.broadcast_to(variances, (len(self.standards_), *variances.shape[1:]))

    @cached_property
    def _completions(self) -> list[Completion | None]:
        parts = zip(self.standard_fits_, self._variances, self.gaps_, strict=True)
        return [
            Completion(*fit, (self.usable_ & ~gaps) / variance, gaps) if gaps.any() else None
            for fit, variance, gaps in parts
        ]
