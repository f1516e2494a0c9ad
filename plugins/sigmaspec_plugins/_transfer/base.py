"""What the transfers from standards share: how they are fitted, and judged on held-out ones."""

import warnings
from abc import abstractmethod
from collections.abc import Callable
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np

from sigmaspec import Array, Calibration, SigmaspecError, Standards

from .blend import Candidates, overall_loss
from .laboratory import Laboratory
from .limits import ControlLimits
from .linearity import fit_curve, slope, straightened
from .outlying_standards import dominant, spectral_misfit
from .pairs import Pairs
from .preparation import Preparation, prepare
from .serving import ServedTransfer
from .solution import Solution, solve

# A standard is left out only if this many stay: one more than a transfer needs at all.
_FEWEST_LEFT = 4


class MappedTransfer(ServedTransfer):
    """A transfer whose map is a blend of candidates, fitted to standards.

    A subclass gives the ``_candidates``, and sets three switches. ``_needs_overlap``: its maps need
    channels that both instruments measure. ``_linearises``: a nonlinearity of the secondary is
    looked for. ``_drops_standards``: a standard that disagrees with the rest may be left out.
    """

    _needs_overlap: ClassVar[bool] = True
    _linearises: ClassVar[bool] = False
    _drops_standards: bool = False

    @abstractmethod
    def _candidates(self, pairs: Pairs) -> Candidates:
        """Return, by label, the functions that fit each candidate map to some standards."""

    def _laboratory(
        self, standards: Standards, calibration: Calibration, prepared: Preparation
    ) -> Laboratory | None:
        """Return the reference values, if a refit is to be a candidate too."""
        return None

    def fit(self, standards: Standards, calibration: Calibration) -> Self:
        prepared = prepare(standards, calibration, self._reads_whole_axis)
        if self._needs_overlap:
            prepared.require_overlap(
                "use the transfer auto, mlpca or ds, which need no channels in common"
            )
        candidates = self._candidates(prepared.pairs)
        laboratory = self._laboratory(standards, calibration, prepared)

        def solved(rows: Array) -> Solution:
            return solve(candidates, prepared, calibration, rows, self._linearises, laboratory)

        found, rows, suspect = self._screen(solved, prepared, np.array(standards.secondary.samples))
        if found.curve is not None:
            self.summary_["nonlinearity"] = "found, and corrected first"
        if laboratory and laboratory.doubted:
            self.summary_["reference values not used"] = ", ".join(laboratory.doubted)

        # One bad standard must not set the error bars. If it is still in the fit, its squared error
        # is capped at the largest of the other standards'.
        excess = found.excess
        capped = suspect | dominant(found.differences, prepared.prediction_variance)[1]
        if capped.sum() < len(rows) / 2:
            excess = np.minimum(excess, np.fmax.reduce(excess[~capped]))
        self.added_variance_ = mean_of_held_out(excess).clip(0)
        self.candidates_ = found.candidates if len(found.candidates) > 1 else {}
        self.map_, self.curve_ = found.maps.map, found.curve
        self.refit_, self.refit_share_ = found.refit, found.share
        self.variance_scale_ = found.scale
        sd = prepared.pairs.grid.secondary_sd * slope(prepared.pairs.secondary[rows], found.curve)
        limits = ControlLimits.fit(found.pairs, sd, prepared.confidence, prepared.dispersion)
        self._adopt(prepared, limits, found.pairs, calibration)
        self._learn_misfit(prepared.widened(found.maps.spectra[0, ~capped]), calibration)
        return self

    def _screen(
        self, solved: Callable[[Array], Solution], prepared: Preparation, names: Array
    ) -> tuple[Solution, Array, Array]:
        """Fit to all the standards and, if some disagree and may be left out, again without those.

        Return the solution, the rows of the standards in it, and a mask of those that disagree. A
        standard is ``odd`` if its spectrum disagrees, and ``leading`` if its held-out error does.
        """
        rows = np.arange(len(names))
        found = solved(rows)
        misfit, odd = spectral_misfit(straightened(prepared.pairs, fit_curve(prepared.pairs)))
        shares, leading = dominant(found.differences, prepared.prediction_variance)
        # A mislabelled standard also raises the others' held-out errors. So if any spectrum is odd,
        # only the odd ones can be blamed for a large error.
        leading &= odd | ~odd.any()
        self.summary_ = _verdict(names, misfit, odd, shares, leading)
        self.held_out_, suspect = found.held_out, odd | leading
        if self._drops_standards and suspect.any() and np.sum(~suspect) >= _FEWEST_LEFT:
            other = solved(rows[~suspect])
            helps = overall_loss(other.differences) < overall_loss(found.differences[~suspect])
            if odd.any() or helps:
                self.summary_["left out of the fit"] = ", ".join(names[suspect])
                self.left_out_ = rows[suspect].tolist()
                found, rows = other, rows[~suspect]
                self.held_out_[rows], self.held_out_[suspect] = found.held_out, np.nan
        if odd.any() or len(rows) < len(names):
            message = f"standards that disagree with the rest: {', '.join(names[suspect])}"
            warnings.warn(f"{message}; check their names, or measure them again", stacklevel=3)
        return found, rows, suspect[rows]


def _verdict(
    names: Array, misfit: Array, odd: Array, shares: Array, leading: Array
) -> dict[str, str]:
    """Return the summary's lines on standards with an ``odd`` spectrum or a ``leading`` error."""
    lines = {}
    if len(misfit):
        size = f"{misfit.max():.1f} times the typical misfit"
        lines["worst standard"] = f"{names[np.argmax(misfit)]}, with {size}"
    if len(misfit) or leading.any():
        lines["disagreeing standards"] = ", ".join(names[odd | leading]) or "none"
    if leading.any():
        worst = np.argmax(shares * leading)
        size = f"{shares[worst]:.0%} of a property's held-out squared error"
        lines["largest error"] = f"{names[worst]}, with {size}"
    return lines


def mean_of_held_out(squares: Array) -> Array:
    """Return each property's mean of (standards, properties) squared errors, skipping NaN.

    The divisor is n - 1 and not n, which widens the error bars where the standards are few.
    """
    count = np.isfinite(squares).sum(axis=0)
    if count.min() < 2:
        raise SigmaspecError(
            "the calibration rejects the transferred standards; check them, or choose another "
            "transfer"
        )
    return np.nansum(squares, axis=0) / (count - 1)


def component_count(wanted: Any, standards: int, default: int) -> int:
    """Return a transfer's ``n_components``, but at most the rank of the centred standards."""
    if wanted is not None and (not isinstance(wanted, Integral) or int(wanted) < 1):
        raise SigmaspecError(f"n_components is {wanted!r}; give a positive whole number")
    return min(int(wanted or default), standards - 1)
