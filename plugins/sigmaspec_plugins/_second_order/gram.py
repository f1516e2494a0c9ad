"""The generalised rank annihilation method (Faber, Lorber and Kowalski 1997).

A specimen ``M = X @ diag(m) @ Y.T`` and a standard ``N = X @ diag(n) @ Y.T`` share their row
profiles ``X`` and column profiles ``Y``. Within the spaces that those span, the eigenvalues of

    M @ eta = eigenvalue * N @ eta

are the ratios ``m / n``, whatever else the specimen holds. The module ``standards`` prepares the
standards, and ``specimen`` solves the problem for each specimen. Equation numbers are the paper's.
"""

from typing import TYPE_CHECKING, Any

from sigmaspec import Dataset, ErrorModel, MatrixFit, MatrixStack, SigmaspecError

from .profile_plots import profile_plots
from .specimen import Resolution, quantify, resolution
from .standards import GramCalibration

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class GRAM(GramCalibration):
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

    def solve(self, specimen: MatrixStack) -> MatrixFit:
        if not self.candidates_.any():
            raise SigmaspecError("the standards have no concentrations; fit with some")
        return quantify(self, specimen)
