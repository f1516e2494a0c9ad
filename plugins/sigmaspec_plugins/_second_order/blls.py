"""Bilinear least squares, and the SVD estimator (Linder and Sundberg 1998).

Both model standard ``k``, with concentrations ``c[k]``, as

    Z[k] = sum over r of c[k, r] * scale[r] * outer(rows[:, r], columns[:, r])

The SVD estimator regresses each cell on the concentrations, and takes the first singular component
of each analyte's slopes. Bilinear least squares goes on from there to the least weighted sum of
squares. A specimen is then regressed on the analytes' matrices. ``regression`` has the steps that
the two share.
"""

import warnings
from numbers import Integral

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from sigmaspec import Array, ErrorModel, SigmaspecError

from .bilinear import Dyads, fit_dyads
from .regression import BilinearRegression, diagonal_weights


class BLLS(BilinearRegression):
    """Bilinear least squares, started from the SVD estimator (Linder and Sundberg 1998, 2.1).

    It is the most precise method when all that the standards hold is known.

    Parameters
    ----------
    interferents : int or "auto", default="auto"
        How many unexpected constituents a specimen may have and be ``ok``. They are fitted by
        residual bilinearisation. With "auto" up to 4 are fitted, and they make an outlier.
    confidence : float, default=0.99
        Of the limits of Q and Hotelling's T².
    error_model : ErrorModel, optional
        The errors of matrices that come without ``sd``.
    tol : float, default=1e-8
        The fit stops when no row profile moves by this much.
    max_iter : int, default=1000
        The most rounds of alternation, after which it warns.

    Attributes
    ----------
    row_profiles_ : array of shape (n_rows, n_analytes)
        Of unit length, and NaN where the standards don't determine them.
    column_profiles_ : array of shape (n_columns, n_analytes)
        Likewise.
    scales_ : array of shape (n_analytes,)
        The norm of each analyte's matrix at unit concentration.
    usable_ : bool array of shape (n_rows, n_columns)
        The cells that the standards cover.
    n_iter_ : int
        The rounds that it took.
    converged_ : bool
        Whether they met ``tol``.

    See Also
    --------
    sigmaspec.base.MatrixRegressor : The attributes that every second-order method has.

    Notes
    -----
    A singular design is refused, with the names of the constituents that it confounds.
    ``parameter_covariance`` is the paper's Result 3.1 or 3.2: for each row profile, each column
    profile, and then the scales.

    An interferent with no profile of its own is refused, as it may be an analyte whose peak has
    moved. Where the standards themselves show misfit, an interferent under 5% of the signal can't
    be told from more of it. It then widens the error bar, and makes no outlier.

    References
    ----------
    Linder and Sundberg (1998); Öhman, Geladi and Wold (1990) for residual bilinearisation.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec_plugins import BLLS
    >>> rng = np.random.default_rng(0)
    >>> C, pure = rng.random((6, 2)), rng.random((2, 30, 1)) * rng.random((2, 1, 20))
    >>> Z = rng.normal(np.tensordot(C, pure, 1), 0.001)
    >>> c, c_sd = BLLS().fit(Z[:4], C[:4]).predict(Z[4:], return_std=True)
    >>> bool(np.all(np.abs(c - C[4:]) < 4 * c_sd))
    True
    """

    def __init__(
        self,
        *,
        interferents: int | str = "auto",
        confidence: float = 0.99,
        error_model: ErrorModel | None = None,
        tol: float = 1e-8,
        max_iter: int = 1000,
    ) -> None:
        self.interferents = interferents
        self.confidence = confidence
        self.error_model = error_model
        self.tol = tol
        self.max_iter = max_iter

    def _estimate(
        self, weights: Array, sums: Array, separate: Dyads, cells: Array
    ) -> tuple[Dyads, Dyads, Array, Array]:
        if not (isinstance(self.max_iter, Integral) and self.max_iter > 0 and self.tol >= 0):
            raise SigmaspecError("max_iter must be a positive whole number, and tol not negative")
        found = fit_dyads(weights, sums, separate.columns, self.tol, self.max_iter)
        self.n_iter_, self.converged_ = found.n_iter, found.converged
        if not found.converged:
            message = f"BLLS has not converged in {self.max_iter} rounds; raise max_iter"
            warnings.warn(message, ConvergenceWarning, stacklevel=5)
        return found, found, weights, weights


class BilinearSVD(BilinearRegression):
    """The SVD estimator (Linder and Sundberg 1998, 2.2).

    Each cell is regressed on the concentrations, and each analyte's matrix of slopes is reduced
    to its first singular component, weighted where cells are unequally precise or missing.

    Parameters
    ----------
    interferents : int or "auto", default="auto"
        How many unexpected constituents a specimen may have and be ``ok``. They are fitted by
        residual bilinearisation. With "auto" up to 4 are fitted, and they make an outlier.
    confidence : float, default=0.99
        Of the limits of Q and Hotelling's T².
    error_model : ErrorModel, optional
        The errors of matrices that come without ``sd``.

    Attributes
    ----------
    row_profiles_ : array of shape (n_rows, n_analytes)
        Of unit length, and NaN where the standards don't determine them.
    column_profiles_ : array of shape (n_columns, n_analytes)
        Likewise.
    scales_ : array of shape (n_analytes,)
        The norm of each analyte's matrix at unit concentration.
    usable_ : bool array of shape (n_rows, n_columns)
        The cells that the standards cover.

    See Also
    --------
    sigmaspec.base.MatrixRegressor : The attributes that every second-order method has.

    References
    ----------
    Linder and Sundberg (1998); Öhman, Geladi and Wold (1990) for residual bilinearisation.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec_plugins import BilinearSVD
    >>> rng = np.random.default_rng(0)
    >>> C, pure = rng.random((6, 2)), rng.random((2, 30, 1)) * rng.random((2, 1, 20))
    >>> Z = rng.normal(np.tensordot(C, pure, 1), 0.001)
    >>> c, c_sd = BilinearSVD().fit(Z[:4], C[:4]).predict(Z[4:], return_std=True)
    >>> bool(np.all(np.abs(c - C[4:]) < 4 * c_sd))
    True
    """

    def __init__(
        self,
        *,
        interferents: int | str = "auto",
        confidence: float = 0.99,
        error_model: ErrorModel | None = None,
    ) -> None:
        self.interferents = interferents
        self.confidence = confidence
        self.error_model = error_model

    def _estimate(
        self, weights: Array, sums: Array, separate: Dyads, cells: Array
    ) -> tuple[Dyads, Dyads, Array, Array]:
        # The noise is estimated from the least-squares fit, since the SVD estimator's residuals
        # hold its own errors too. That needs few digits, so the fit is cut short at 30 rounds.
        best = fit_dyads(weights, sums, separate.columns, 1e-8, 30)
        precision = 1 / np.einsum("rr...->r...", cells)
        return best, separate, diagonal_weights(precision), precision[:, None] * cells * precision
