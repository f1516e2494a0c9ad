"""The base of second-order methods: their input, their noise, error bars and limits.

A method fits a specimen's matrix, and gives the derivative ``g`` of each concentration by the
cells. With the cells' covariance ``Σ`` and the leverage ``h`` among the standards::

    variance = (g Σ g' + lack of fit) (1 + h)

Real matrices also have *misfit*: smooth residuals, as from drifting peaks or scatter, that don't
average out as noise does (``matrix_residuals``). It raises both this variance and the limit of Q.
"""

import warnings
from abc import abstractmethod
from contextlib import suppress
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from .._arrays import Array, mean_of_known
from .._data.dataset import Dataset
from .._data.evaluation import GROSS, Evaluation
from .._data.folds import calibration_folds, hold_out
from .._data.spectra import Spectra
from .._exceptions import SigmaspecError
from .._interfaces.error_model import ErrorModel
from .._interfaces.estimator import Estimator
from .._noise.covariance import Covariance
from .._noise.precedence import applicable_errors
from .._subspace.q_limit import q_limit
from .matrix_design import REACH, design_inverse, hotelling_t2
from .matrix_faults import IMPOSSIBLE, Usual, faults, flat_top
from .matrix_inputs import check_concentrations, check_specimens, check_standards
from .matrix_replicates import preparations, replicate_variances
from .matrix_residuals import (
    beyond_chance,
    first_mode,
    lack_of_fit,
    noise_floor,
    noise_growth,
    roughness,
    smooth_misfit,
    typical_misfit,
)
from .matrix_stack import MatrixFit, MatrixStack

# The share of a signal's norm that may be misfit: _SMALL_MISFIT beyond what spare standards have
# shown, or _UNCHECKED_MISFIT if there are none. A Gaussian peak that moves by d standard deviations
# changes by about d / sqrt(2), so they allow d of 0.07 and 0.35. Halved, they flag up to a tenth of
# the good results in benchmarks.constants; doubled, they pass no wrong one.
_SMALL_MISFIT, _UNCHECKED_MISFIT = 0.05, 0.25


class Assessment(NamedTuple):
    """A fit's full ``covariance``, and its Q with the ``limit`` that noise and the standards set.

    Misfit may add ``tolerance`` to that before the specimen is an outlier. An interferent
    whose sum of squares is under ``slight`` can't be told from misfit.
    """

    covariance: Array
    contributions: Array
    q: float
    limit: float
    tolerance: float
    slight: float


class MatrixRegressor(Estimator):
    """A calibration on a matrix for each specimen, whose signal is proportional to concentration.

    A method writes ``learn`` and ``solve``. This class checks the input, settles the noise, and
    adds error bars, Q, Hotelling's T² and their limits. The error bars hold the noise of the
    specimen and the standards, the errors of held-out standards, and the specimen's misfit.
    A method may have the parameters ``confidence`` and ``error_model``.

    Attributes
    ----------
    concentrations_ : array of shape (n_standards, n_analytes)
        The standards' concentrations. Like ``labels_``, they are set before ``learn``.
    labels_ : list of str
        How messages name each analyte.
    spare_ : int
        The standards, other than blanks, beyond the fewest that the design needs.
    typical_sd_ : array of shape (n_rows, n_columns)
        The errors of a specimen that has neither its own nor an error model's.
    noise_inflation_ : float
        The factor of stated variances: over 1 if the standards' residuals exceeded them.
    lack_of_fit_ : array of shape (n_analytes,)
        The variance of the standards about the calibration, beyond their noise.
    preparations_ : int array of shape (n_standards,)
        A number that replicates share. Only a fit with replicates has it, and the next.
    replicate_variances_ : array of shape (2, n_analytes)
        The lack of fit of a preparation's mean, and what a single measurement adds to it.
    correlated_noise_ : Covariance
        Only where the standards' errors were stated as correlated: it replaces ``typical_sd_``.
    signal_, misfit_ : float
        A standard's sum of squares, and the part that isn't fitted or noise, in units of noise.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec import MatrixFit
    >>> from sigmaspec.base import MatrixRegressor
    >>> class Unfolded(MatrixRegressor):
    ...     def learn(self, standards, C):
    ...         self.responses_ = np.tensordot(np.linalg.pinv(C), standards.values, 1)
    ...         return np.tensordot(C, self.responses_, 1), self.responses_.size
    ...     def solve(self, specimen):
    ...         weighted = specimen.weights * self.responses_
    ...         normal = np.einsum("rij,sij->rs", weighted, self.responses_)
    ...         gains = np.tensordot(np.linalg.inv(normal), weighted, 1)
    ...         values = np.tensordot(gains, specimen.filled)
    ...         return MatrixFit(values, gains, np.tensordot(values, self.responses_, 1))
    >>> rng = np.random.default_rng(0)
    >>> C = rng.random((9, 2))
    >>> Z = rng.normal(np.tensordot(C, rng.random((2, 20, 10)), 1), 0.001)
    >>> c, c_sd = Unfolded().fit(Z[:8], C[:8]).predict(Z[8:], return_std=True)
    >>> bool(np.all(np.abs(c - C[8:]) < 4 * c_sd))
    True
    """

    dimensions = (2,)
    __metadata_request__fit: ClassVar = {"sd": True}
    __metadata_request__predict: ClassVar = {"sd": True}

    needs_concentrations: ClassVar[bool] = True
    """False for a method that can resolve profiles without any."""

    error_model: ErrorModel | None = None
    confidence: float = 0.99
    n_analytes_: int
    design_rank_: int

    # A model file of release 1.0 may lack these, and then gets none of the checks that need them.
    coverage_: Array | None = None
    reference_sd_: Array | None = None
    spare_ = 1

    @abstractmethod
    def learn(self, standards: MatrixStack, C: Array) -> tuple[Array, ArrayLike]:
        """Calibrate on concentrations ``C``, (standards, analytes), or raise ``SigmaspecError``.

        Return the standards as fitted, NaN in any cell that is ignored, and the number of
        parameters that it took: in all, or from each standard. If no errors were stated, every
        variance is 1.
        """

    @abstractmethod
    def solve(self, specimen: MatrixStack) -> MatrixFit:
        """Fit one specimen, or raise ``SigmaspecError`` with the reason for rejecting it."""

    def learn_errors(self, standards: MatrixStack, level: float) -> None:
        """Set ``lack_of_fit_``, from standards that are held out in turn.

        It is called after ``learn``. The residuals have shown that the variances in ``standards``
        need multiplying by ``level``. Override it where a formula saves the refits.
        """
        C, Z, noise = self.concentrations_, standards.values, standards.noise

        def predict(train: Array, test: Array) -> Array:
            found = np.full((len(test), 2, len(C.T)), np.nan)
            inverse, rank = design_inverse(C[train])
            if rank < self.design_rank_:
                return found
            with suppress(SigmaspecError):
                fold = clone(self)
                fold.concentrations_, fold.labels_ = C[train], self.labels_
                fold.learn(MatrixStack(Z[train], noise.take(train)), C[train])
                for k, row in enumerate(test):
                    fit = fold.solve(specimen := MatrixStack(Z[row], noise.take(test[[k]])))
                    errors = (fit.values - C[row]) / np.sqrt(1 + C[row] @ inverse @ C[row])
                    found[k] = errors, level * specimen.propagate(fit.gains).diagonal()
            return found

        if self.spare_:
            found = hold_out(predict, calibration_folds(len(C)))
            errors, variances = found[np.isfinite(found).all(axis=(1, 2))].transpose(1, 2, 0)
            if count := errors.shape[1]:
                # Each standard has a held-out error, but only spare ones add degrees of freedom.
                dof = min(count, len(C) - self.design_rank_)
                pairs = zip(errors * np.sqrt(dof / count), variances, strict=True)
                self.lack_of_fit_ = np.array([lack_of_fit(e, v, dof) for e, v in pairs])

    def assess(self, specimen: MatrixStack, fit: MatrixFit) -> Assessment:
        """Return a fit's full errors and its Q, as ``evaluate`` will, to choose between fits."""
        used = specimen.observed & ~np.isnan(fit.fitted)
        precision = 1 / specimen.variance
        fitted, measured = fit.fitted * np.sqrt(precision), specimen.filled * np.sqrt(precision)
        if not used.all():
            fitted, measured = np.where(used, [fitted, measured], 0)
        residual = measured - fitted
        contributions = residual**2 if fit.contributions is None else fit.contributions
        # Sums of squares are in units of this specimen's noise. ``quieter``, the standards' noise
        # variance over the specimen's, converts a standard's sum of squares to those units. The
        # specimen's signal widens the limit only up to REACH times a standard's norm.
        quieter = self.noise_inflation_ * float((self._typical_variance * precision).mean())
        usual, own = self.signal_ * quieter, float(np.vdot(fitted, fitted))
        signal = min(own, REACH**2 * usual)
        moments = fit.q_moments or self._q_moments(fit.values, int(used.sum()))
        limit = self._noise_limit(moments, fitted, usual, signal / own if own else 1)
        if GROSS**2 * quieter < 1 and specimen.noise.factors is specimen.noise.dense is None:
            # Errors stated far above the calibration's could excuse any matrix. So they count only
            # up to twice the variance that the roughness of its residual shows.
            shown = mean_of_known(roughness(np.where(used, residual, np.nan)).reshape(-1, 1))[0]
            limit *= min(max(GROSS**2 * quieter, 2 * shown), 1)
        # A specimen may show twice the standards' misfit: its own, and theirs in the responses.
        # That is taken as a chi-square of one degree of freedom, whose tail is the longest.
        ordinary = max(usual, signal) * min(2 * self.misfit_ / self.signal_, _SMALL_MISFIT**2)
        limit += ordinary * self._one_mode
        tolerance = signal * (_SMALL_MISFIT if self.spare_ else _UNCHECKED_MISFIT) ** 2

        # Ordinary misfit is in the lack of fit already, so only the rest is added to the variance.
        # If an interferent was fitted, or no spare standard gave a lack of fit, all of it is added.
        misfit = smooth_misfit(residual) - ordinary * bool(self.spare_ and not fit.interferents)
        if misfit > 0:
            misfit = min(misfit, first_mode(residual))
        # If the standards show misfit, a small fitted interferent may really be misfit too.
        slight = own * _SMALL_MISFIT**2 * bool(self.misfit_)
        misfit = max([0, misfit, *(size for size in fit.interferents if size < slight)])
        covariance, q = self._covariance(specimen, fit, misfit), float(contributions.sum())
        return Assessment(covariance, contributions, q, limit, tolerance, slight)

    def fit(self, X: Any, y: Any = None, sd: Any = None) -> Self:
        """Calibrate.

        Parameters
        ----------
        X : array of shape (n_standards, n_rows, n_columns)
            The standards' matrices. NaN marks a missing cell.
        y : array of shape (n_standards, n_analytes)
            Their concentrations.
        sd : float, array shaped like X or one matrix, or Covariance, optional
            Measurement errors. By default those of ``error_model``, or else white noise of the
            level that the residuals show.
        """
        return self._calibrate(X, y, sd, [], None)

    def calibrate(self, data: Dataset) -> Self:
        X = data.spectra.values
        self._calibrate(X, data.references, data.errors, data.properties, data.groups)
        if data.reference_sd is not None:
            self.reference_sd_ = np.nan_to_num(data.reference_sd)
        return self

    def evaluate(self, X: Any, sd: Any = None) -> Evaluation:
        return self.evaluate_with_covariance(X, sd)[0]

    def predict(self, X: Any, sd: Any = None, return_std: bool = False) -> Any:
        """Return concentrations, (specimens, analytes), and their standard deviations if asked.

        A rejected specimen is NaN. It gives a warning, and so does an outlier.
        """
        result = self.evaluate(X, sd)
        if doubtful := [row for row, status in enumerate(result.status) if status != "ok"]:
            row = min(result.rejected, default=doubtful[0])
            why = result.rejected.get(row) or ", ".join(result.flags.get(row, ["Q is too high"]))
            message = f"{len(doubtful)} specimens are outliers or rejected; row {row}: {why}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return (result.values, result.sd) if return_std else result.values

    def evaluate_with_covariance(self, X: Any, sd: Any = None) -> tuple[Evaluation, Array]:
        """Return ``evaluate``, and the values' covariances, (specimens, analytes, analytes)."""
        specimens, shape = self.specimens(X, sd), self.typical_sd_.shape
        result = Evaluation._blank(len(specimens), self.n_analytes_)
        covariance = np.full((len(specimens), self.n_analytes_, self.n_analytes_), np.nan)
        result.missing = np.array([np.count_nonzero(~s.observed) for s in specimens], dtype=int)
        result.contributions = np.zeros((len(specimens), *shape))
        if result.missing.any():
            result.imputed = np.array([specimen.values for specimen in specimens])
        for row, specimen in enumerate(specimens):
            try:
                with np.errstate(over="raise", invalid="raise", divide="raise"):
                    fit = self.solve(specimen)
                    found = self.assess(specimen, fit)
            except SigmaspecError as error:
                result.reject(row, str(error))
                continue
            except (np.linalg.LinAlgError, FloatingPointError) as error:
                result.reject(row, f"the matrix is degenerate ({error}); check its values")
                continue
            covariance[row], errors = found.covariance, np.sqrt(found.covariance.diagonal())
            result.values[row], result.sd[row] = fit.values, errors
            result.q[row], result.contributions[row] = found.q, found.contributions
            result.q_limit[row] = found.limit + found.tolerance * (not fit.outlier)
            doubts = self._doubts(specimen, fit, errors)
            result.outlier[row] = fit.outlier or bool(doubts)
            tolerated = bool(found.limit < found.q <= result.q_limit[row])
            if flags := fit.flags + doubts + ["misfit"] * tolerated:
                result.flags[row] = flags
            if result.imputed is not None:
                np.copyto(result.imputed[row], fit.fitted, where=~specimen.observed)
        if self.coverage_ is not None:
            result._flag_uninformative(np.abs(self.concentrations_).max(axis=0))
        self._add_t2(result)
        return result, covariance

    def specimens(self, X: Any, sd: Any = None) -> list[MatrixStack]:
        """Check what ``evaluate`` was given, and return each matrix with the errors that apply."""
        if not hasattr(self, "n_analytes_"):
            check_is_fitted(self, "n_analytes_")
        Z = check_specimens(X, self.typical_sd_.shape)
        typical = getattr(self, "correlated_noise_", self._typical_noise)
        noise = applicable_errors(Z, sd, self.error_model_, typical)
        assert noise is not None
        if self.noise_inflation_ > 1:
            noise = noise.scaled(np.sqrt(self.noise_inflation_))
        return [MatrixStack(matrix, noise.take(np.array([row]))) for row, matrix in enumerate(Z)]

    def predict_fold(self, train: Dataset, test: Dataset) -> Array:
        try:
            return super().predict_fold(train, test)
        except SigmaspecError as error:
            cause = str(error).partition(";")[0]
            raise SigmaspecError(f"once a standard is left out, {cause}; add more") from None

    def template(self) -> Spectra:
        check_is_fitted(self)
        rows, columns = (np.arange(size, dtype=float) for size in self.typical_sd_.shape)
        return Spectra(np.empty((0, len(rows), len(columns))), columns, [], "channel", rows)

    def summary(self, data: Dataset) -> dict[str, str]:
        noise = f"{np.sqrt(np.mean(self.typical_sd_**2) * self.noise_inflation_):.3g}"
        if self.noise_inflation_ > 1:
            noise += f", {np.sqrt(self.noise_inflation_):.3g} times what was stated"
        lines = {
            "standards": "{}, of {} x {} cells".format(*data.spectra.values.shape),
            "residual standard deviation": noise,
            "misfit beyond noise": f"{np.sqrt(self.misfit_ / self.signal_):.1%} of the signal",
        }
        spare = self.spare_
        if hasattr(self, "preparations_"):
            spare = len(set(self.preparations_[self.concentrations_.any(axis=1)]))
            spare -= self.design_rank_
        if not spare and self.reference_sd_ is None:
            lines["warning"] = (
                "no spare standard checks the calibration, so the error bars leave out errors of "
                "preparation and of sensitivity; add standards, or pass --reference-sd"
            )
        return lines

    def _calibrate(self, X: Any, y: Any, sd: Any, names: list[str], groups: Array | None) -> Self:
        if not (isinstance(self.confidence, float) and 0 < self.confidence < 1):
            raise SigmaspecError(f"confidence is {self.confidence!r}; give a number like 0.99")
        Z = check_standards(X)
        if self.needs_concentrations and (y is None or not np.size(y)):
            raise SigmaspecError(f"{type(self).__name__} needs the standards' concentrations")
        C, labels = check_concentrations(y, len(Z), names)
        self._forget()
        self.concentrations_, self.labels_, self.lack_of_fit_ = C, labels, np.zeros(len(labels))
        self.design_inverse_, self.design_rank_ = design_inverse(C)
        self.spare_ = int(C.any(axis=1).sum()) - self.design_rank_
        self.error_model_ = self.error_model and clone(self.error_model).fit(Z, groups)
        noise = applicable_errors(Z, sd, self.error_model_, calibrating=True, groups=groups)
        standards = MatrixStack(Z, noise or Covariance(np.ones((1, Z[0].size))))
        fitted, parameters = self.learn(standards, C)
        level = self._learn_noise(standards, fitted, np.asarray(parameters), noise is not None)
        self.learn_errors(standards, level)
        self.n_analytes_ = len(labels)
        if (shared := preparations(C, groups)) is not None:
            self._learn_replicates(standards, level, shared)
        return self

    def _forget(self) -> None:
        """Drop an earlier fit and its caches, so that a fit that fails leaves no stale state."""
        for name in list(vars(self)):
            if name.endswith("_") or isinstance(getattr(type(self), name, None), cached_property):
                delattr(self, name)

    def _learn_noise(
        self, standards: MatrixStack, fitted: Array, parameters: Array, stated: bool
    ) -> float:
        """Learn from the standards' residuals, and return the factor that their variances need."""
        Z, variance = standards.filled, standards.variance
        used = standards.observed & ~np.isnan(fitted)
        residuals = Z - fitted
        if not used.all():
            Z, residuals = Z * used, np.where(used, residuals, 0)
        residuals /= np.sqrt(variance)
        total, dof = float(np.vdot(residuals, residuals)), float(used.sum() - parameters.sum())
        if not stated and dof < 1:
            raise SigmaspecError(
                "the standards have too few cells to estimate the noise from; give sd"
            )
        estimated = not stated or beyond_chance(total, dof, dof)
        level = total / dof if estimated else 1.0
        if not stated:
            # Noise-free data still have the rounding of single precision.
            level = max(level, (1e-7 * max(Z.max(), -Z.min())) ** 2)
        typical = variance.mean(axis=0) * (1 if stated else level)
        self.typical_sd_ = np.broadcast_to(np.sqrt(typical), Z.shape[1:]).copy()
        noise = standards.noise
        if self.error_model_ is None and not (noise.factors is noise.dense is None):
            self.correlated_noise_ = noise.typical()
        self.noise_inflation_ = level if stated else 1.0
        self.noise_dof_ = dof if estimated else np.inf
        signal = Z / np.sqrt(variance * level)
        residuals /= np.sqrt(level)
        squares = np.einsum("kij,kij->ij", signal, signal)
        self.signal_, self.coverage_ = float(squares.sum() / len(Z)), squares / squares.sum()
        self.misfit_ = typical_misfit(residuals, used, parameters.max())
        cells = slice(None) if used.all() else used.ravel()
        self.noise_growth_ = noise_growth(residuals.ravel()[cells], signal.ravel()[cells])
        self.noise_floor_ = noise_floor(standards.values)
        return level

    def _learn_replicates(self, standards: MatrixStack, level: float, labels: Array) -> None:
        """Find the scatter of the preparations, which a method's own lack of fit understates."""
        C = self.concentrations_
        errors, variances = np.full((2, *C.shape), np.nan)
        for row, matrix in enumerate(standards.values):
            noise = standards.noise.take(np.array([row])).scaled(np.sqrt(level))
            with suppress(SigmaspecError, np.linalg.LinAlgError):
                fit = self.solve(specimen := MatrixStack(matrix, noise))
                errors[row] = fit.values - C[row]
                variances[row] = specimen.propagate(fit.gains).diagonal()
        pairs = zip(errors.T, variances.T, strict=True)
        found = [replicate_variances(C, labels, *pair) for pair in pairs]
        self.preparations_, self.replicate_variances_ = labels, np.transpose(found)

    @cached_property
    def _typical_noise(self) -> Covariance:
        return Covariance(self.typical_sd_.reshape(1, -1) ** 2)

    @cached_property
    def _typical_variance(self) -> Array:
        return MatrixStack(self.typical_sd_, self._typical_noise).variance

    @cached_property
    def _usual(self) -> Usual:
        assert self.coverage_ is not None
        noise = self._typical_variance * self.noise_inflation_
        return Usual(self.coverage_, noise, self.signal_, self.noise_floor_)

    @cached_property
    def _one_mode(self) -> float:
        return float(q_limit(1, 1, confidence=self.confidence))

    def _leverage(self, values: Array) -> float:
        return float(values @ self.design_inverse_ @ values)

    def _q_moments(self, values: Array, cells: int) -> tuple[float, float]:
        """Return Q's mean and half its variance, if the standards' noise is in every cell."""
        dof, size = cells - len(values), 1 + self._leverage(values)
        return dof * size, dof * size**2

    def _noise_limit(
        self, moments: tuple[float, float], fitted: Array, usual: float, counted: float
    ) -> float:
        """Return Q's limit under noise alone, for the share ``counted`` of a squared signal.

        ``fitted`` and the standards' ``usual`` sum of squares are in units of that noise.
        """
        first, second = moments
        # The errors of the responses, and any noise that wasn't stated, grow with the signal.
        factor = 1 - (1 - counted) * max(1 - fitted.size / first, 0) if first > 0 else 1
        first, second = first * factor, second * factor**2
        if growth := 2 * self.noise_growth_:
            # The growth is doubled, as the standards' fit absorbed up to half of the noise at their
            # peaks. At least a tenth of the noise is taken not to grow, which keeps it positive.
            level, squares = max(1 - growth * usual / fitted.size, 0.1), fitted**2
            slope = growth * counted
            rise = slope * squares.sum() / squares.size
            spread = slope**2 * np.vdot(squares, squares) / squares.size - rise**2
            mean = max(level + rise, 1)
            first, second = first * mean, second * mean**2 * (1 + spread / (level + rise) ** 2)
        return float(q_limit(first, second, None, self.noise_dof_, self.confidence))

    def _covariance(self, specimen: MatrixStack, fit: MatrixFit, misfit: float) -> Array:
        """Add up a fit's errors. ``misfit`` is a sum of squares, in units of the noise."""
        values, covariance = np.where(np.isnan(fit.values), 0, fit.values), fit.covariance
        if covariance is None or np.any(getattr(self, "lack_of_fit_", 0)):
            leverage = self._leverage(values)
            if covariance is None:
                covariance = specimen.propagate(fit.gains) * (1 + leverage)
            covariance = covariance + np.diag(self.lack_of_fit_) * (1 + leverage)
        prepared = self.reference_sd_ is not None or hasattr(self, "preparations_")
        if not misfit and not prepared:
            return covariance
        # Misfit along an analyte's own response leaves no residual. It is taken to be as large as
        # the misfit that does.
        least = (1 + misfit) * np.einsum("rij,rij->r", fit.gains * specimen.variance, fit.gains)
        if prepared:
            least += self._preparation_variance(values)
        return covariance + np.diag(np.fmax(least - covariance.diagonal(), 0))

    def _preparation_variance(self, values: Array) -> Array:
        """Return the variance from preparation: as stated, or more if replicates show more."""
        shares = self.concentrations_ @ self.design_inverse_ @ values
        labels = getattr(self, "preparations_", np.arange(len(shares)))
        between, within = getattr(self, "replicate_variances_", np.zeros((2, len(values))))
        seen = between * (1 + np.sum(np.bincount(labels, shares) ** 2)) + within
        if self.reference_sd_ is None:
            return seen
        stated = [np.sum(np.bincount(labels, shares * sd) ** 2) for sd in self.reference_sd_.T]
        return np.maximum(seen, stated)

    def _doubts(self, specimen: MatrixStack, fit: MatrixFit, sd: Array) -> list[str]:
        """Flag what no residual shows: a result or a matrix that can't be a specimen's."""
        if self.coverage_ is None:
            return []
        C = self.concentrations_
        negative = fit.values + IMPOSSIBLE * sd < np.minimum(C.min(axis=0), 0)
        names = [self.labels_[r] for r in np.flatnonzero(negative)]
        flags = ["negative:" + name.strip("'").removeprefix("constituent ") for name in names]
        return flags + faults(specimen, fit.fitted, self._usual)

    def _flag_clipped(self, result: Evaluation, raw: Array) -> None:
        """Flag the specimens that were clipped, given each cell's value before any step."""
        if self.coverage_ is None:
            return
        for row, matrix in enumerate(np.where(np.isfinite(raw), raw, 0)):
            judged = row in result.rejected or "saturated" in result.flags.get(row, ())
            if not judged and flat_top(self._usual.covered(matrix), self._usual):
                result.flags.setdefault(row, []).append("saturated")
                result.outlier[row] = True

    def _add_t2(self, result: Evaluation) -> None:
        if self.coverage_ is None or not self.design_rank_:
            return
        design = self.concentrations_, self.design_inverse_, self.design_rank_
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.where(np.isnan(result.values), 0, result.values)
            found = hotelling_t2(values, *design, self.confidence)
        result.t2, result.t2_limit = np.where(np.isnan(result.q), np.nan, found)
        for row in np.flatnonzero(result.t2 > result.t2_limit).tolist():
            result.flags.setdefault(row, []).append("beyond-standards")
