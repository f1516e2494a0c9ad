"""Finds how far a specimen's peaks lie from the standards', whatever else elutes beside them.

The standards' spectra span a few directions. What a specimen holds outside them can only be other
constituents, and gives their elution profiles with no need to know the shift. Those profiles are
then treated as correlated noise, which a matrix ``W`` whitens. The shift is the one with the least

    |W @ (specimen - moved standards @ amounts)|²

over the amounts. Every whole shift is scored first, by the sum of squares that it explains, and the
best is refined between rows. The method is sigmaspec's own.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import NamedTuple, Self

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.signal import fftconvolve

from sigmaspec import Array, noise_edge

from .bilinear import decompose
from .peak_template import Template, local_noise, noise_level

# These thresholds have no derivation. ``benchmarks.constants`` halves and doubles each, which
# changes the outcome of at most a tenth of its hard cases.
#
# An interferent is seen only by its part outside the standards' spectra. Its part inside them is
# taken to be up to _OVERLAP times as large when peaks are compared. The final fit allows
# _ANY_OVERLAP, so that the shift doesn't rest on that guess. They stand for spectra 18 and 2
# degrees from the standards'.
_OVERLAP, _ANY_OVERLAP = 3.0, 30.0
# The share of a signal by which peaks may differ in shape, until a fit has shown by how much.
# Doubled, it fails the test of a small analyte in tests/second_order/test_steps.py.
_SHAPE = 0.02
# A match must score _FOUND, and is beyond doubt at _CERTAIN. A lone peak whose spectrum is at an
# angle to the standards' scores 1 / (_OVERLAP * tan(angle))², so the two stand for 13 and 4
# degrees. With _FOUND halved, the test of a small analyte fails too.
_FOUND, _CERTAIN = 2.0, 20.0
# A match is ambiguous if another peak has the share _AS_GOOD of its score, or if a less shifted one
# has the share _NEARER. Scores are squares, so those are peaks 0.84 and 0.45 times as high.
_AS_GOOD, _NEARER = 0.7, 0.2
# A run may be stretched by up to _STRETCH, if that divides its residual sum of squares by _WORTH.
# A stretch can also mimic an interferent, so it must gain much.
_STRETCH, _WORTH = 0.1, 2.0
# The most Gauss-Newton steps of a refinement, which bounds its time. Four steps can reach either
# end of the range that it is allowed.
_MAX_STEPS = 25


@dataclass(frozen=True)
class Drift:
    """Row ``t`` of the standards is at ``t + shift + stretch * (t - centre)`` in a specimen.

    ``errors.T @ errors`` is the covariance of the shift and the stretch. The drift is ``ambiguous``
    if another peak could be the standards' too.
    """

    shift: float
    stretch: float
    errors: Array
    ambiguous: bool


def locate(
    template: Template, matrix: Array, measured: Array, start: int, limit: float
) -> Drift | None:
    """Return a completed matrix's drift, or None if nothing in it is like the standards.

    Rows that weren't ``measured`` help to find a peak, but have no say in its exact place.
    """
    around = partial(_Search.around, template, matrix, measured, start)
    match = _best_match(around, template, limit, len(matrix))
    if match is None:
        return None
    if abs(match.shift) > limit and (near := _match_within(around, template, limit)):
        # The limit isn't so sharp that it rules out a better match just beyond it.
        rivalled = bool(abs(match.shift) < limit + template.peak_width)
        match = near._replace(ambiguous=near.ambiguous or rivalled)
    search, best, ambiguous = match

    fit = search.refine([best])
    # Only peaks that lie apart can show a stretch. A change in one peak's width is more likely to
    # come from a neighbouring peak.
    if template.spread > template.peak_width:
        stretched = search.refine([*fit.drift, 0])
        if fit.squares > _WORTH * stretched.squares:
            return Drift(stretched.drift[0], stretched.drift[1], stretched.errors, ambiguous)
    return Drift(fit.drift[0], 0.0, np.pad(fit.errors, (0, 1)), ambiguous)


class _Match(NamedTuple):
    search: "_Search"
    shift: int
    ambiguous: bool


def _best_match(
    around: "Callable[[int, float], _Search]", template: Template, limit: float, rows: int
) -> _Match | None:
    """Look ever farther from the standards' place, since a missed peak would pass for absent."""
    near = {int(min(2 * drift + 1, rows)) for drift in (limit, max(limit, template.usual_drift))}
    reaches = [*((reach, _FOUND) for reach in sorted(near)), (rows, _CERTAIN)]
    # The first pass ignores peaks that are faint beside the largest, as flaws in its shape could
    # mimic them. The second takes any peak that stands above the noise.
    for shape, (reach, least) in product((_SHAPE, 0.0), reaches):
        search = around(reach, shape)
        shifts, scores = search.scores()
        if scores.max() > least:
            weights = np.where(np.abs(shifts) <= limit, 1, _NEARER)
            return _Match(search, *_choose(shifts, _summits(scores) * weights, template, shape))
    return None


def _match_within(
    around: "Callable[[int, float], _Search]", template: Template, limit: float
) -> _Match | None:
    """Return a match within the limit, which is preferred to a larger peak beyond it.

    It is ambiguous if it is faint, or if its spectrum isn't certainly the standards'.
    """
    for shape in (_SHAPE, 0.0):
        # A row more, to tell a summit at the limit from the flank of a peak beyond it.
        search = around(int(limit) + 1, shape)
        shifts, scores = search.scores()
        scores = _summits(scores) * (np.abs(shifts) <= limit)
        if scores.max() > _FOUND:
            shift, ambiguous = _choose(shifts, scores, template, shape)
            return _Match(search, shift, bool(ambiguous or not shape or scores.max() < _CERTAIN))
    return None


def _summits(scores: Array) -> Array:
    """Keep the local maxima, and make the other scores zero."""
    padded = np.pad(scores, 1)
    return scores * (scores >= np.maximum(padded[:-2], padded[2:]))


def _choose(shifts: Array, scores: Array, template: Template, shape: float) -> tuple[int, bool]:
    """Return the shift with the highest score, and whether another peak rivals it."""
    best = shifts[scores.argmax()]
    shares = np.where(np.abs(shifts) < abs(best), _NEARER, _AS_GOOD)
    rivals = scores > shares * scores.max()
    # If the standards have one peak, a nearer peak that would be a match by itself is a rival,
    # however much smaller it is. With no allowance for ``shape``, the noise that a large
    # interferent leaves can score as a match, so the rival must then be certain. If the standards
    # have several peaks, the nearer match could be one of them laid on another.
    if template.spread <= template.peak_width:
        rivals |= (np.abs(shifts) < abs(best)) & (scores > (_FOUND if shape else _CERTAIN))
    return best, bool(rivals[np.abs(shifts - best) > template.peak_width].any())


class _Fit(NamedTuple):
    drift: Array
    errors: Array
    squares: float


@dataclass(frozen=True, eq=False)
class _Search:
    """The rows of a specimen within ``reach`` of a template that would begin at ``start``.

    ``noise`` is a cell's standard deviation, and ``floor`` the norm of what may go unexplained.
    """

    template: Template
    matrix: Array
    measured: Array
    start: int
    reach: int
    noise: float
    floor: float

    @classmethod
    def around(
        cls,
        template: Template,
        matrix: Array,
        measured: Array,
        start: int,
        reach: int,
        shape: float,
    ) -> Self:
        first = max(start - reach, 0)
        kept = slice(first, start + len(template.rows) + reach)
        matrix = matrix[kept]
        noise = noise_level(matrix)
        # Four standard deviations, which noise exceeds at one shift in 30,000.
        floor = max(shape * np.linalg.norm(matrix @ template.columns, 2), 4 * noise)
        return cls(template, matrix, measured[kept], start - first, reach, noise, float(floor))

    def scores(self) -> tuple[Array, Array]:
        """Return the whole shifts, and the whitened sum of squares that each explains."""
        rows, columns, cores = self.template.rows, self.template.columns, self.template.cores
        whitening = _Whitening.of(self.matrix, columns, self.noise, self.floor / _OVERLAP)
        shifts = np.arange(-self.reach, self.reach + 1)
        lags = shifts + self.start + len(rows) - 1
        kept = (lags >= 0) & (lags < len(self.matrix) + len(rows) - 1)
        shifts, lags = shifts[kept], lags[kept]

        def overlaps(moved: Array, fixed: Array) -> Array:
            return fftconvolve(moved[::-1, :, None], fixed[:, None], axes=0)[lags]

        target, rank = whitening(self.matrix @ columns), len(rows.T)
        products = (rows[:, :, None] * rows[:, None]).reshape(len(rows), -1)
        gram = overlaps(products, np.ones((len(target), 1))).reshape(-1, rank, rank)
        if len(whitening.removed):
            shared = overlaps(rows, whitening.profiles)
            gram -= (shared * (1 - (1 - whitening.removed) ** 2)) @ shared.mT
        normal = np.einsum("kab,sac,lcb->skl", cores, gram, cores, optimize=True)
        right = np.einsum("kab,sab->sk", cores, overlaps(rows, whitening(target)))
        # The ridge silences a template that has all but left the run.
        amounts = np.linalg.solve(normal + 1e-6 * np.eye(len(cores)), right[..., None])[..., 0]
        # Removing an interferent brings in the noise of its profile.
        unit = max(self.floor, 4 * local_noise(target))
        return shifts, np.einsum("sk,sk->s", amounts, right) * (amounts[:, 0] > 0) / unit**2

    def refine(self, start: list[float]) -> _Fit:
        """Fit a shift between rows, or a shift and a stretch, by Gauss-Newton steps."""
        template, drift, guess, floor = self.template, np.array(start), np.array(start), self.floor
        rows, count, rank = template.rows, len(guess), len(template.columns.T)
        spline = CubicSpline(np.arange(len(self.matrix)), self.matrix)
        times = np.arange(len(rows))
        slopes = CubicSpline(times, rows)(times, 1)
        changes = np.array([slopes, slopes * (times - template.centre)[:, None]])[:count]
        # If the standards don't vary each constituent separately, the proportions are left free.
        cores = template.cores
        if len(cores) < max(shape := cores.shape[1:]):
            cores = np.eye(cores[0].size).reshape(-1, *shape)
        # The leeway is a prior, which holds the drift where the peaks don't determine it.
        leeway = np.array([template.peak_width, _STRETCH])[:count]
        for _ in range(_MAX_STEPS):
            positions = template.positions(self.start, *np.r_[drift, 0][:2])
            inside = (positions >= 0) & (positions <= len(self.matrix) - 1)
            for nearby in (np.floor(positions), np.ceil(positions)):
                inside &= self.measured.take(nearby.astype(int), mode="clip")
            if inside.sum() < 3:
                return _Fit(drift, np.diag(leeway), np.inf)
            block = spline(positions[inside])
            # If the standards' peaks aren't quite bilinear, an analyte shows outside its spectrum.
            own = template.misfit * np.linalg.norm(block @ template.columns)
            least = np.clip(own, floor / _ANY_OVERLAP, floor / _OVERLAP)
            whitening = _Whitening.of(block, template.columns, self.noise, least)
            design = (whitening(rows[inside]) @ cores).reshape(len(cores), -1).T
            inverse, target = np.linalg.pinv(design), whitening(block @ template.columns).ravel()
            core = np.tensordot(inverse @ target, cores, 1)
            jacobian = -(whitening(changes[:, inside]) @ core).reshape(count, -1).T
            jacobian, residual = (x - design @ (inverse @ x) for x in (jacobian, target))
            squares = float(residual @ residual)
            variance = max(squares / max(len(target) - len(cores) - count, 1), self.noise**2)
            covariance = np.linalg.inv(jacobian.T @ jacobian / variance + np.diag(leeway**-2))
            step = covariance @ (jacobian.T @ residual / variance - (drift - guess) / leeway**2)
            step = np.clip(
                step.clip(-leeway / 4, leeway / 4), guess - leeway - drift, guess + leeway - drift
            )
            drift, before = drift + step, floor
            # The floor is set to the smooth misfit. Noise averages out of the products of
            # neighbouring rows' residuals, so their sum measures that.
            floor = np.sqrt(max(residual[rank:] @ residual[:-rank], 0) + self.noise**2)
            # Converged, if the step is under a tenth of a standard error and the floor has settled.
            if (step**2 < 0.01 * covariance.diagonal()).all() and floor > before / 2:
                break
        return _Fit(drift, np.linalg.cholesky(covariance).T, squares)


@dataclass(frozen=True, eq=False)
class _Whitening:
    """Takes the share ``removed`` from each of the other constituents' elution ``profiles``."""

    profiles: Array
    removed: Array

    @classmethod
    def of(cls, matrix: Array, columns: Array, noise: float, floor: float) -> Self:
        """Find the profiles outside the standards' spectra, ``columns``, and shrink the large ones.

        Each is left with a norm of at most ``floor``.
        """
        left, singular, _ = decompose(matrix - matrix @ columns @ columns.T)
        excess = singular**2 - noise_edge(len(left), len(columns), noise**2) ** 2
        kept = excess > 0
        return cls(left[:, kept], 1 - (1 + excess[kept] / floor**2) ** -0.5)

    def __call__(self, profiles: Array) -> Array:
        return profiles - (self.profiles * self.removed) @ (self.profiles.T @ profiles)
