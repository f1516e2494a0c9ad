"""The automatic classifier: a blend of models that are chosen by their held-out log loss.

Each model gives every class a score, by regularised discriminant analysis (Friedman 1989) or by
kernel ridge regression. ``search`` chooses and weighs them, ``probabilities`` turns scores into
``softmax(scale * scores + bias)`` (Guo and others 2017), and ``limits`` decides when a spectrum is
none of the classes. The search and the blend are this project's own.
"""

import warnings
from typing import Any, Self

import numpy as np

from sigmaspec import (
    Array,
    Covariance,
    Dataset,
    ErrorModel,
    Evaluation,
    SigmaspecError,
    base,
    estimate_noise,
    fill_gaps,
    mostly_measured,
)

from .._auto.account import describe_view, recipe
from .._auto.estimator import usable_axis
from .._auto.kernels import View
from .._auto.search import plain_views
from .._auto.treatments import Treatment, whole_spectrum
from .._auto.work import shown_work
from .._inputs import check_confidence
from .blend import Blend
from .members import feature_variance
from .samples import FEWEST_SAMPLES, Design, distinct, unnamed_replicates
from .search import Found, search

# Multiples of the calibration's variance. A stated error is allowed for once it is twice the usual
# standard deviation. At ten times, a reading has a hundredth of the weight, and counts as missing.
# Both are round numbers, which no benchmark varies.
_NOISY, _WORTHLESS = 4.0, 100.0


class AutoClassifier(base.Classifier):
    """Says which material a spectrum is of, or that it is none of them, with nothing to tune.

    It blends regularised discriminants and kernel ridge regressions on derivatives and the standard
    normal variate, by their held-out log loss, and calibrates the probabilities on held-out
    samples. A spectrum too far from its likeliest class is an ``outlier``. With a single class,
    that is a test of authenticity.

    Parameters
    ----------
    error_model : ErrorModel, optional
        The spectra's errors, where ``sd`` isn't given.
    confidence : float, default=0.99
        The share of new samples of the known classes that aren't outliers.
    n_jobs : int, optional
        How many candidates joblib runs at once. The result doesn't depend on it.

    Attributes
    ----------
    classes_ : array of shape (n_classes,)
        The sorted labels. Those that differ only in case or spacing are one class.
    held_out_ : array of shape (n_samples, n_classes)
        Each calibration spectrum's probabilities, without its replicates or its batch. NaN for one
        that was left out, or is the only sample of its class.
    groups_ : array of shape (n_samples,)
        Numbers that replicates share, whether they were named or found.

    Notes
    -----
    In an evaluation, ``q`` is the squared Mahalanobis distance from the likeliest class, as a
    multiple of what is usual there. ``t2`` is the same for the untreated spectrum, whose wider
    limit catches a signal that is far too weak or too strong.

    References
    ----------
    The blend is this project's own. It builds on Friedman (1989) for the discriminants; Guo and
    others (2017) and Platt (1999) for the probabilities; Vovk, Gammerman and Shafer (2005) for the
    limit.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec_plugins import AutoClassifier
    >>> rng = np.random.default_rng(0)
    >>> salt, sugar, chalk = rng.random((3, 30))
    >>> X = rng.normal([salt, sugar] * 20, 0.02)
    >>> model = AutoClassifier().fit(X, ["salt", "sugar"] * 20)
    >>> model.predict([sugar]).tolist(), model.evaluate([salt, chalk]).status
    (['sugar'], ['ok', 'outlier'])
    """

    def __init__(
        self,
        error_model: ErrorModel | None = None,
        confidence: float = 0.99,
        n_jobs: int | None = None,
    ) -> None:
        self.error_model = error_model
        self.confidence = confidence
        self.n_jobs = n_jobs

    def fit(
        self,
        X: Any,
        y: Any,
        sd: Any = None,
        groups: Any = None,
        batches: Any = None,
        axis: Any = None,
    ) -> Self:
        """Choose the blend, and calibrate its probabilities and its limit.

        Parameters
        ----------
        X : array of shape (n_samples, n_channels)
            Spectra. NaN marks a missing channel.
        y : array of shape (n_samples,)
            Their labels, as text or whole numbers.
        sd : float, array of shape (n_channels,) or like X, or Covariance, optional
            Measurement errors. By default those of ``error_model``, or else white noise of an
            estimated level.
        groups : array of shape (n_samples,), optional
            Labels that replicates share. By default, spectra that seem to repeat each other are.
        batches : array of shape (n_samples,), optional
            Labels that the samples of one lot or day share. They are held out together.
        axis : array of shape (n_channels,), optional
            Derivatives follow it, and stop at its gaps. By default the channels are evenly spaced.
        """
        check_confidence(self.confidence)
        X, noise = self.calibration_input(X, sd, groups)
        codes = self.label_input(y, len(X))
        treatments = whole_spectrum(usable_axis(axis, X.shape[1]))
        batches = Dataset.from_arrays(X, batches=batches).batches
        filled, measured = self._filled_calibration(X, codes, noise, groups)
        if not np.ptp(filled, axis=0).any():
            raise SigmaspecError("the spectra are all the same; check the file")
        if groups is None:
            views = [each.apply(filled) for each in (treatments[0], treatments[-1])]
            samples = unnamed_replicates(views, codes)
        else:
            samples = np.unique(groups, return_inverse=True)[1]
        self.groups_ = samples
        self.n_joined_ = len(X) - len(np.unique(samples)) if groups is None else 0
        lots = None if batches is None else np.unique(batches, return_inverse=True)[1]
        self.single_batch_ = np.flatnonzero([] if lots is None else distinct(lots, codes) < 2)

        def fitted(rows: Array) -> tuple[Found, Array]:
            design = Design.of(codes[rows], samples[rows], None if lots is None else lots[rows])
            if design.count < FEWEST_SAMPLES:
                raise SigmaspecError(
                    f"only {design.count} samples share their class with another, so nothing shows "
                    f"how a class varies; measure {FEWEST_SAMPLES} or more samples of each"
                )
            spectra, risk = filled[rows], 1 - self.confidence
            with shown_work("Trying candidates", self.n_jobs) as work:
                views = self._views(treatments, spectra)
                return search(spectra, measured[rows], design, views, risk, work), rows[design.rows]

        usable = np.flatnonzero(mostly_measured(np.isfinite(X)))
        if len(lost := np.setdiff1d(codes, codes[usable])):
            raise SigmaspecError(
                f"the spectra of '{self.classes_[lost[0]]}' are mostly missing; measure them "
                "again, or leave the class out"
            )
        found, rows = fitted(usable)
        # A blank among the samples would teach that blanks are part of a class's variation. So
        # gross outliers are left out, unless they are all that their class has.
        self.unlike_ = rows[found.gross]
        rest = np.setdiff1d(usable, self.unlike_)
        kept = usable[np.isin(usable, rest) | ~np.isin(codes[usable], codes[rest])]
        if len(kept) < len(usable):
            found, rows = fitted(kept)
        self.blend_, self.held_out_ = found.blend, np.full((len(X), len(self.classes_)), np.nan)
        self.held_out_[rows] = found.probabilities
        return self

    def _filled_calibration(
        self, X: Array, codes: Array, noise: Covariance | None, groups: Any
    ) -> tuple[Array, Array]:
        """Learn the errors, and how to fill gaps. Return the spectra and their measured shares."""
        known, members = np.isfinite(X), np.eye(len(self.classes_))[codes].T
        counts, sums = members @ known, members @ np.where(known, X, 0)
        overall = sums.sum(axis=0) / counts.sum(axis=0).clip(1)
        self.means_ = np.where(counts > 0, sums / counts.clip(1), overall)
        residuals = X - self.means_[codes]
        if not (usable := mostly_measured(known)).all():
            message = f"{np.count_nonzero(~usable)} rows have too few values, and are left out"
            warnings.warn(f"{message}; the first is row {usable.argmin()}", RuntimeWarning, 3)
        shape = Covariance.from_sd(1.0, X) if noise is None else noise.typical()
        self.fit_imputer(residuals, Covariance(shape.diagonal()), groups)
        residuals = fill_gaps(residuals, shape)
        if noise is None:
            noise = self.assume_noise(estimate_noise(residuals[:: len(X) // 1000 + 1]), X)
            self.imputer_ = self.imputer_.with_errors_scaled(self.typical_sd_[0])
        # The limit is set on calibration spectra of which nine in ten have errors within these. So
        # only what a new spectrum has beyond them is allowed for.
        self.usual_variance_ = np.quantile(noise.diagonal(), 0.9, axis=0)
        return np.where(known, X, residuals + self.means_[codes]), known.mean(axis=1)

    def _views(self, treatments: list[Treatment], X: Array) -> list[View]:
        """Return ``auto``'s views and, where the channels' errors differ, ones weighted by them."""
        views = [view for each in treatments for view in plain_views(each, X)]
        variance = self.typical_sd_**2
        for treatment in treatments if variance.max() > _NOISY * variance.min() else ():
            weights = feature_variance(treatment, variance) ** -0.5
            size = np.linalg.norm(treatment.apply(X).std(axis=0) * weights) or 1.0
            views.append(View((treatment,), weights / size))
        return views

    def calibrate(self, data: Dataset) -> Self:
        numbered = data.labels is None and data.references is not None
        labels = np.squeeze(np.asarray(data.references)) if numbered else data.labels
        given = data.spectra.values, labels, data.errors, data.groups, data.batches
        return self.fit(*given, data.spectra.axis)

    def classify(self, X: Array, noise: Covariance) -> Evaluation:
        ratios = noise.diagonal() / self.usual_variance_
        if np.isfinite(X.sum()) and ratios.max() <= _NOISY:
            return self.blend_.evaluate(X, None, 1.0)
        # Each channel's standard deviation is rounded to a power of two times the usual one. Many
        # spectra then have one pattern of errors and gaps, and are evaluated together. A spectrum
        # is ``drowned`` if most channels are worthless; it keeps them, and is flagged.
        steps = np.where(ratios > _NOISY, np.rint(np.log(ratios) / np.log(4)), 0)
        drowned = np.broadcast_to(np.median(ratios, axis=1) > _WORTHLESS, len(X))
        lost = ~np.isfinite(X) | ((ratios > _WORTHLESS) & ~drowned[:, None])
        patterns = np.where(lost, np.inf, steps).astype(np.float16)
        alike: dict[bytes, list[int]] = {}
        for row, pattern in enumerate(patterns):
            alike.setdefault(pattern.tobytes(), []).append(row)

        values, sd = np.zeros((2, len(X), len(self.classes_)))
        result = Evaluation(values, sd, outlier=drowned.copy())
        result.flags = {row: ["too-uncertain"] for row in np.flatnonzero(drowned).tolist()}
        filled, filled_sd = X.copy(), np.zeros(X.shape)
        for rows in alike.values():
            growth = 4.0 ** patterns[rows[0]].astype(float)
            gaps, excess = np.isinf(growth), (growth - 1) * self.usual_variance_
            if gaps.mean() > 0.5:
                left = f"{np.count_nonzero(~gaps)} of {len(gaps)}"
                result.rejected |= dict.fromkeys(rows, f"too few channels are left ({left})")
                continue
            if gaps.any():
                filled[rows], filled_sd[rows] = self._filled(X[rows], gaps, excess)
            trust = float(np.mean(growth[~gaps]) ** -0.5)
            part = self.blend_.evaluate(filled[rows], excess if excess.any() else None, trust)
            for name in ("values", "sd", "t2", "t2_limit", "q", "q_limit"):
                getattr(result, name)[rows] = getattr(part, name)
        if lost.any():
            result.imputed, result.imputed_sd = filled, filled_sd
        for row, reason in list(result.rejected.items()):
            result.reject(row, reason)
        return result

    def _filled(self, X: Array, gaps: Array, excess: Array) -> tuple[Array, Array]:
        """Return the spectra with the channels ``gaps`` filled, and the filled values' sd.

        A gap gets the mean of the classes, weighted by their probability on the other channels,
        plus what the variation within the classes implies.
        """
        chances = self.blend_.first_guess(np.where(gaps, self.means_.mean(axis=0), X), excess)
        expected, noise = chances @ self.means_, Covariance(self.typical_noise_.diagonal())
        found = self.imputer_.impute(np.where(gaps, np.nan, X - expected), noise)
        between = (chances @ self.means_**2 - expected**2).clip(0) * gaps
        return np.where(gaps, expected + found.X, X), np.sqrt(found.sd**2 + between)

    def unlike_rows(self, data: Dataset) -> Array:
        return self.unlike_

    def summary(self, data: Dataset) -> dict[str, str]:
        blend, shares, lines = self.blend_, dict[str, float](), {}
        weights = blend.votes / blend.scales.clip(1e-300) if blend.votes.any() else blend.judges
        for member, weight in zip(blend.members, weights / weights.sum(), strict=True):
            name = describe_view(member.view, data.spectra)
            shares[name] = shares.get(name, 0) + weight
        lines["made of"] = recipe(dict(sorted(shares.items(), key=lambda each: -each[1])))
        if self.n_joined_:
            lines["replicates"] = (
                f"none were named, but {self.n_joined_} of the spectra may repeat others, and were "
                "held out with them"
            )
        if len(self.single_batch_):
            names = ", ".join(np.array(self.outputs([]))[self.single_batch_])
            warning = "another batch may well be taken for an outlier"
            lines["from a single batch"] = f"{names}; {warning}"
        return lines

    def get_state(self) -> dict[str, Any]:
        state = super().get_state()
        return state | {"blend_": self.blend_.to_state()} if "blend_" in state else state

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        if "blend_" in state:
            state = state | {"blend_": Blend.from_state(state["blend_"])}
        return super().from_state(state)
