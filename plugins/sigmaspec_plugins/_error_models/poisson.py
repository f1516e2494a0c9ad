"""Counting errors, whose variances come from fitted values.

A Poisson count's variance is its mean, so a value with the expectation ``m`` has the variance
``gain m + read_noise²``. ``m`` comes from a low-rank fit, in which weights and fitted values are
updated in turn. That is Fisher scoring, and its fixed point is the maximum of the likelihood.
"""

import warnings
from numbers import Integral, Real
from typing import Self

import numpy as np

from sigmaspec import Array, Covariance, ErrorModel, SigmaspecError, noise_edge, project

from .._counts import CountCovariance
from .._scaling import noise_scales

# The least variance, in counts. A fit can't tell a smaller mean from zero, where the weight would
# be infinite and one stray count an outlier. Half of it flags more good spectra in
# ``benchmarks.constants``.
_FLOOR = 0.5
# Rounds of Fisher scoring. A fixed number gives a row the same errors alone as in a batch. Twice as
# many change nothing in ``benchmarks.constants``.
_FITTING_ROUNDS, _PROJECTION_ROUNDS = 6, 3
# The highest automatic rank, as for the framework's PCA. A higher one can be asked for by number.
_MAX_AUTO_RANK = 20
# Readout noise never takes a value this many of its standard deviations below zero.
_IMPOSSIBLE = 10
# A warning doubts the gain if the residuals' variance is off by the factor _DISPERSED. With
# _FEWEST_DOF degrees of freedom a variance is right to 20%, so chance never causes that warning.
_DISPERSED, _FEWEST_DOF = 3, 50


class PoissonError(ErrorModel):
    """Counting errors: a value's variance is its expected count.

    The observed count is no substitute for that: it gives the low readings more weight, which
    biases every fit downwards. So ``fit`` finds a low-rank model of the counts by iteratively
    reweighted least squares, and each spectrum gets the variances of its fit to that model. A
    matrix gets those of a low-rank model of itself.

    No variance is below half a count, or one stray count in an empty channel would be an outlier.
    With many empty channels, S² is therefore below its degrees of freedom. The outlier limits come
    from held-out spectra, and allow for that.

    ``fit`` warns if the scatter about the model has over three times the variance of counts, or
    under a third of it. A larger scatter may be misfit, so it isn't judged if ``rank`` is given or
    reaches its limit.

    Parameters
    ----------
    gain : float, default=1.0
        The signal that one count gives, in the unit of the spectra.
    read_noise : float, default=0.0
        The standard deviation of any further error that doesn't depend on the signal, in the
        unit of the spectra.
    rank : int or "auto", default="auto"
        The rank of the model of the counts, with no offsets. By default, as many components as
        stand above the noise, up to 20.

    Attributes
    ----------
    components_ : array of shape (rank, n_channels) or None
        The loadings of the model of the counts. None for matrices.

    References
    ----------
    Andrews (1997, chapter 4) for the weighted low-rank fit.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec_plugins import MLPCA, PoissonError
    >>> rng = np.random.default_rng(0)
    >>> X = rng.poisson(8 * rng.random((100, 2)) @ rng.random((2, 200)))
    >>> pca = MLPCA(2, error_model=PoissonError()).fit(X)
    >>> round(float(pca.inverse_transform(pca.scores_).sum() / X.sum()), 2)
    1.0
    """

    def __init__(
        self, gain: float = 1.0, read_noise: float = 0.0, rank: int | str = "auto"
    ) -> None:
        self.gain = gain
        self.read_noise = read_noise
        self.rank = rank

    def fit(self, X: Array, groups: Array | None = None) -> Self:
        X = np.asarray(X, dtype=float)
        self._check(X)
        self.components_ = self._loadings(X).T if X.ndim == 2 else None
        table = X if X.ndim == 2 else X[np.nansum(X, axis=(1, 2)).argmax()]
        loadings = self._loadings(table) if self.components_ is None else self.components_.T
        self._check_gain(table, loadings)
        return self

    def covariance(self, X: Array) -> Covariance:
        X = np.asarray(X, dtype=float)
        if not hasattr(self, "components_"):
            self.fit(X)
        if X.ndim == 3:
            expected = np.array([self._expected(M, self._loadings(M)) for M in X])
        elif self.components_ is None:
            expected = self._expected(X, self._loadings(X))
        elif X.shape[1] == self.components_.shape[1]:
            expected = self._expected(X, self.components_.T)
        else:
            raise SigmaspecError(
                f"the error model wasn't fitted to spectra of {X.shape[1]} channels; fit it to "
                "counts on the same axis"
            )
        variance = self._variance(expected).reshape(len(X), -1)
        return CountCovariance(variance, law=self._variance, components=self.components_)

    def _variance(self, expected: Array, cells: int = 1) -> Array:
        """Return the variance of values whose expectation was estimated from so many ``cells``."""
        counts = np.fmax(expected / self.gain + (self.read_noise / self.gain) ** 2, _FLOOR / cells)
        return self.gain**2 * counts

    def _expected(self, X: Array, loadings: Array) -> Array:
        """Return each row's maximum-likelihood fit, starting from the first component's shape."""
        expected = np.abs(loadings[:, :1].T) * np.ones((len(X), 1))
        seen = np.isfinite(X)
        totals = np.sum(X, axis=1, where=seen), np.sum(expected, axis=1, where=seen)
        expected *= (totals[0] / totals[1].clip(1e-300))[:, None]
        for _ in range(_PROJECTION_ROUNDS):
            found = project(X, Covariance(self._variance(expected)), loadings)
            rows = found.determined
            expected[rows] = found.scores[rows] @ loadings.T
        return expected

    def _loadings(self, X: Array) -> Array:
        """Fit the scores and the loadings in turn, each weighted by the last fitted values."""
        seen = np.isfinite(X)
        expected = _independence_fit(X, seen)
        filled = np.where(seen, X, expected)
        # The scales are means over many cells, so their floor can be far lower. The usual floor
        # would overstate the noise of nearly empty channels, and hide their components.
        rows, columns = noise_scales(self._variance((filled + expected) / 2, len(X)), rounds=5)
        left, singular, right = np.linalg.svd(filled / np.outer(rows, columns), full_matrices=False)
        rank = _rank(singular, *X.shape) if self.rank == "auto" else int(self.rank)
        scores, loadings = (left * singular * rows[:, None])[:, :rank], (right[:rank] * columns).T
        for _ in range(_FITTING_ROUNDS):
            for table, known, unknown in ((X, loadings, scores), (X.T, scores, loadings)):
                found = project(table, Covariance(self._variance(unknown @ known.T)), known)
                unknown[found.determined] = found.scores[found.determined]
        # The loadings are turned to their principal axes, so the first is like a typical spectrum.
        basis, triangle = np.linalg.qr(loadings)
        return basis @ np.linalg.svd(scores @ triangle.T, full_matrices=False)[2].T

    def _check_gain(self, X: Array, loadings: Array) -> None:
        """Warn if the scatter about the model of the counts is far from what the gain implies."""
        seen, rank = np.isfinite(X), loadings.shape[1]
        dof = seen.sum() - rank * (seen.any(axis=0).sum() + seen.any(axis=1).sum() - rank)
        if dof < _FEWEST_DOF or (level := X[seen].mean()) <= 0:
            return
        residuals = np.where(seen, X - self._expected(X, loadings), np.nan)
        variance = np.nansum(residuals**2) / dof
        stated = self.gain * level + self.read_noise**2
        if variance > stated:
            # Misfit also raises the scatter. If components may have been left out, nothing can be
            # said. Other misfit is smooth, so differences between neighbours show the noise alone.
            if self.rank != "auto" or rank >= min(_MAX_AUTO_RANK, min(X.shape) // 2):
                return
            steps = (np.diff(residuals, axis=axis) for axis in (0, 1))
            rough = min(np.nansum(s**2) / max(2 * np.isfinite(s).sum(), 1) for s in steps)
            variance = max(min(variance, rough * seen.sum() / dof), stated)
        if not 1 / _DISPERSED < variance / stated < _DISPERSED:
            gain = float(f"{(variance - self.read_noise**2) / level:.1g}")
            cure = f"poisson:gain={gain:g} would suit them" if gain > 0 else "lower read_noise"
            warnings.warn(
                f"the data scatter far {'less' if variance < stated else 'more'} than counts at "
                f"gain={self.gain:g}; give raw counts, or the signal of one count ({cure})",
                RuntimeWarning,
                stacklevel=3,
            )

    def _check(self, X: Array) -> None:
        numbers = all(isinstance(value, Real) for value in (self.gain, self.read_noise))
        if not (numbers and 0 < self.gain < np.inf and 0 <= self.read_noise < np.inf):
            raise SigmaspecError(
                f"the error model's gain is {self.gain!r} and its read_noise {self.read_noise!r}; "
                "give a positive number, and one that isn't negative"
            )
        most = min(X.shape[-2:])
        if self.rank != "auto" and not (
            isinstance(self.rank, Integral) and 1 <= int(self.rank) <= most
        ):
            raise SigmaspecError(
                f"the error model's rank is {self.rank!r}; give auto, or a whole number from 1 to "
                f"{most}"
            )
        if (least := np.min(X, initial=0, where=np.isfinite(X))) < -_IMPOSSIBLE * self.read_noise:
            raise SigmaspecError(
                f"the data go down to {least:g}, but a count can't be negative; give raw counts, "
                "or the standard deviation of what was subtracted as poisson:read_noise=VALUE"
            )


def _independence_fit(X: Array, seen: Array) -> Array:
    """Return each row's mean times each column's, over the mean of all."""
    rows, columns, whole = (
        np.sum(X, axis, where=seen, keepdims=True).clip(0) / seen.sum(axis, keepdims=True).clip(1)
        for axis in (1, 0, None)
    )
    return rows * columns / np.where(whole > 0, whole, np.inf)


def _rank(singular: Array, rows: int, columns: int) -> int:
    """Count the components that stand above the noise.

    The noise is estimated from the smaller components, since the gain may be misstated.
    """
    rank = 1
    # Beyond half of the matrix's size, fitted values would follow each count's own error.
    while rank < min(_MAX_AUTO_RANK, min(rows, columns) // 2):
        rest = np.sum(singular[rank + 1 :] ** 2) / ((rows - rank - 1) * (columns - rank - 1))
        if singular[rank] <= noise_edge(rows - rank, columns - rank, rest):
            break
        rank += 1
    return rank
