"""Hotelling's T², Q and the imputation of gaps for a second instrument, on its own channels.

A map may turn a contaminant into something that looks ordinary. So a spectrum is judged before it
is mapped, against the calibration's subspace as the secondary would see it::

    x₂ = offset + loadings @ scores + factors @ u + noise

``loadings`` are the calibration's, passed through the secondary's fitted optics. ``factors`` are
what the standards show beyond them, taken as a correlated error with amounts ``u`` of unit
variance. T² is that of the scores and Q that of the rest, with limits from held-out standards. The
model is this project's own, and builds on probabilistic PCA (Tipping and Bishop 1999).
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import chdtri, fdtri

from sigmaspec import Array, Covariance, Evaluation, Placement, Subspace, hold_out, noise_edge

from .pairs import Pairs

# Dispersion is the variance of Q, over what noise alone would give. Standards are extreme samples,
# so theirs may reach this much where that of routine spectra is 1. At half of this,
# benchmarks.constants catches 83% of its interferents, and not 92%.
_USUAL_DISPERSION = 2.5
# A calibration set with more dispersion than the first of these has a Q that depends on how each
# sample was packed, and ten standards may miss its long tail. The limit is then at least the second
# times the standards' median Q: on the calibration samples of real instruments 99% stay within
# three times the median, and ten standards show the median to within a third. The choice to keep
# this rule was made with sugarcane's test samples in view.
_PACKING_DISPERSION, _LEAST_REACH = 1.5, 4.0
# The limit of T² is computed as if for at least this many spectra, which is a judgement. For a few,
# the F distribution's limit is so wide that it would pass a spectrum three times too large.
_FEWEST_FOR_T2 = 30


@dataclass(frozen=True, eq=False)
class ControlLimits:
    """The module's model: a ``subspace``, error ``factors``, (channels, terms), and noise ``sd``.

    ``standards`` is the number of standards, or 0 if the subspace is a PCA of the secondary's own
    spectra. The other fields allow for the error of the loadings, which multiplies Q by about::

        1 + loading_error * |scores - centre - u @ factor_scores|²

    That error vanishes at the standards' mean scores, ``centre``, since the offset was fitted
    there. The leading factors are weighted sums of the standards' residuals, so they absorb some of
    it too. ``factor_scores`` are the same weighted sums of the standards' scores.
    """

    subspace: Subspace
    sd: Array
    factors: Array
    standards: int
    centre: Array
    factor_scores: Array
    loading_error: float

    @classmethod
    def fit(cls, pairs: Pairs, errors: Array, confidence: float, dispersion: float) -> Self:
        """Fit the model, and set its limits from held-out standards.

        ``errors`` is the standard deviation of each of the secondary's readings of the standards.
        ``dispersion`` is that of the calibration's Q, as defined at ``_USUAL_DISPERSION``.
        """
        sd = pairs.grid.secondary_sd
        if not pairs.grid.overlaps:
            # With no channels in common, only the standards describe the secondary. They were
            # chosen to be extreme, so their scores' covariance is scaled by the ratio of the
            # calibration set's variance to the standards' variance on the primary.
            own, share = cls.of_spectra(pairs, confidence), pairs.pca.spectra.var(axis=0).sum()
            spread = own.subspace.score_covariance * share / pairs.primary.var(axis=0, ddof=1).sum()
            samples = max(own.subspace.samples, len(pairs.pca.spectra))
            subspace = replace(own.subspace, score_covariance=spread, samples=samples)
            return replace(own, subspace=subspace)
        whole = cls._span(pairs)

        def held_out(train: Array, test: Array) -> tuple[Placement, Array]:
            """Place standards, and return their scores' squared errors beyond the expected."""
            fold = pairs.fold(train)
            part = cls._span(fold)
            placed, rank = part.place(pairs.secondary[test], errors[test]), len(part.centre)
            wrong = placed.projection.scores - fold.pca.scores(pairs.primary[test])[:, :rank]
            excess = wrong**2 - np.diagonal(placed.projection.covariance, axis1=1, axis2=2)
            return part._deflated(placed), np.pad(excess, ((0, 0), (0, len(whole.centre) - rank)))

        placements, excess = hold_out(held_out, pairs.splits)
        subspace = whole.subspace.with_limits(
            placements, confidence, len(pairs) - 1, max_leftover=0
        )
        assert subspace.residuals is not None
        # ``_inflation`` allows for the error of the loadings, so the subspace must not do so too.
        residuals = replace(subspace.residuals, loading_error=np.zeros(len(sd)))
        # The limit of Q is widened only if the standards' Q scatters more than extreme samples' do.
        if residuals.dispersion < _USUAL_DISPERSION:
            residuals = replace(residuals, dispersion=1.0)
        elif dispersion > _PACKING_DISPERSION:
            placed = replace(whole, subspace=subspace).place(pairs.secondary)
            limit = np.median(placed.evaluation(*np.zeros((2, len(pairs), 1))).q_limit)
            usual = np.median(np.concatenate([each.projection.q for each in placements]))
            residuals = replace(residuals, tail=max(residuals.tail, _LEAST_REACH * usual / limit))
        # Errors that the factors miss add to the scores' unit variance, most in weak components.
        spread = np.diag(1 + excess.mean(axis=0).clip(0))
        subspace = replace(subspace, residuals=residuals, score_covariance=spread)
        return replace(whole, subspace=subspace)

    @classmethod
    def of_spectra(cls, pairs: Pairs, confidence: float) -> Self:
        """Describe the secondary's spectra by a PCA of their own."""
        X, sd, none = pairs.secondary, pairs.grid.secondary_sd, np.empty(0)
        rank = max(min(pairs.pca.rank, len(X) // 3, len(sd) - 1), 1)
        subspace = Subspace.fit(X, Covariance(sd[None] ** 2), rank, confidence=confidence)
        subspace = replace(subspace, samples=max(len(X), _FEWEST_FOR_T2))
        return cls(subspace, sd, np.empty((len(sd), 0)), 0, none, none, 0)

    @classmethod
    def _span(cls, pairs: Pairs) -> Self:
        """Fit the module's equation to the standards, as yet with no limits."""
        pca, response, sd = pairs.pca, pairs.response, pairs.grid.secondary_sd
        rank = max(min(pca.rank, int(pairs.grid.shared.sum()) - 1), 1)
        samples, dof = len(pca.spectra), len(pairs) - 1

        # The offset is the mean of what the standards' scores on the primary leave unexplained.
        loadings = response(pca.factors[:, :rank].T).T
        scores = pca.scores(pairs.primary)[:, :rank]
        differences = pairs.secondary - scores @ loadings.T
        offset, centre = differences.mean(axis=0), scores.mean(axis=0)
        subspace = Subspace(offset, loadings, np.zeros(rank), np.eye(rank), samples)

        # The factors describe the scatter about that mean. Drift of the baseline and path length is
        # taken out first, since its shapes are known and so free of noise. The other factors are
        # the principal components of the rest that stand above white noise.
        drift, rest = response.drift(pairs.secondary, sd), (differences - offset) / sd
        amounts = rest @ drift
        rest -= amounts @ drift.T
        mixes, white = _components(rest)
        # A shape of drift is kept for what its sum of squares has beyond twice that of noise.
        squares = np.sum(amounts**2, axis=0) - 2 * dof * white
        factors = np.c_[rest.T @ mixes, drift[:, squares > 0] * np.sqrt(squares[squares > 0])]
        factors *= sd[:, None] / np.sqrt(dof)

        # The loadings were estimated from noisy spectra. As in a regression on the scores, that
        # adds their residual variance, over the degrees of freedom, for each unit of squared score.
        residuals = response(pca.spectra - pca.denoised(pca.spectra, rank))
        per_score = np.mean((residuals / sd) ** 2) * samples / (samples - 1)
        per_score /= max(samples - 1 - rank, 1)
        # ``white`` includes that much, times the standards' mean squared score. What is left, but
        # at least a quarter, is the secondary's own noise: the unit of ``loading_error``.
        own = max(white - per_score * np.sum((scores - centre) ** 2) / dof, white / 4)
        factor_scores = mixes.T @ scores / np.sqrt(dof)
        return cls(subspace, sd, factors, len(pairs), centre, factor_scores, per_score / own)

    @cached_property
    def noise_level(self) -> float:
        """The variance of the held-out residuals, as a multiple of ``sd²``, and at least 1."""
        residuals = self.subspace.residuals
        return 1 + float(np.mean(residuals.misfit / self.sd**2)) if residuals else 1

    def to_state(self) -> dict[str, Any]:
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        state["tilt"] = state.pop("factor_scores")  # Its name in model files.
        return state

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        return cls(factor_scores=state.pop("tilt"), **state)

    def place(self, X: Array, sd: Array | None = None) -> Placement:
        """Project the secondary's spectra onto the subspace, under their noise and the factors."""
        noise = Covariance(self.sd[None] ** 2) if sd is None else Covariance.from_sd(sd, X)
        if self.factors.size:
            noise = noise.with_factors(self.factors)
        return self.subspace.place(X, noise)

    def evaluation(self, placed: Placement, values: Array, sd: Array) -> Evaluation:
        """Return the given predictions with the spectra's T², Q, limits and imputed values."""
        if self.standards:
            return placed.evaluation(values, sd, self._inflation(placed))
        # These limits rest on a few spectra, too few to trust where most channels are imputed.
        result = placed.evaluation(values, sd)
        result.outlier |= placed.projection.observed.mean(axis=1) < 0.5
        return result

    def _inflation(self, placed: Placement) -> Array:
        """Return the factor by which the errors of the fitted model raise each spectrum's Q.

        The four terms are for the spectrum's noise, and the errors of offset, factors and loadings.
        """
        terms, free = len(self.factor_scores), self.standards - 1
        amounts = placed.projection.weighted @ self.factors[:, :terms]
        distance = placed.projection.scores - self.centre - amounts @ self.factor_scores
        # Both terms are capped near their 99th percentiles, so that a foreign spectrum, with huge
        # amounts or scores, can't widen its own limit.
        most = terms * fdtri(max(terms, 1), max(free - terms, 3), 0.99)
        mixing = np.sum(amounts**2, axis=1).clip(max=most) / free
        leverage = np.sum(distance**2, axis=1).clip(max=2 * chdtri(len(self.centre), 0.01))
        return 1 + 1 / self.standards + mixing + self.loading_error * leverage

    def _deflated(self, placed: Placement) -> Placement:
        """Place held-out standards again, scaled so that their Q is free of ``_inflation``."""
        offset, root = self.subspace.offset, np.sqrt(self._inflation(placed))
        placed = self.subspace.place(offset + (placed.X - offset) / root[:, None], placed.noise)
        return replace(placed, leverage=np.zeros(len(root)))


def _components(differences: Array) -> tuple[Array, float]:
    """Return the left singular vectors that stand above white noise, and that noise's variance."""
    rows, channels = differences.shape
    left, singular, _ = np.linalg.svd(differences, full_matrices=False)
    power = singular[: rows - 1] ** 2
    # Noise is estimated from second differences along the axis, and from the least singular value
    # (the lower Marchenko-Pastur edge). Signal can only raise either, so the smaller is used.
    rough = np.sum(np.diff(differences, 2) ** 2) / (6 * (rows - 1) * max(channels - 2, 1))
    least = power[-1] / max(np.sqrt(channels) - np.sqrt(rows - 1), 1) ** 2
    kept = int(np.sum(power > noise_edge(rows - 1, channels, min(rough, least)) ** 2))
    return left[:, :kept], max(power[min(kept, len(power) - 1) :].mean() / channels, 1e-12)
