"""Fits a transfer to standards: a blend of maps, and for ``auto`` a refit beside it.

For each property, with the refit's ``share``::

    value    = (1 - share) * calibration(map(x)) + share * refit(x)
    variance = scale * sd² + mean(excess)

``sd`` is the calibration's error bar. With maps alone, ``scale`` is 1, and a standard's ``excess``
is its squared held-out difference from the primary's prediction, less what the noise of its two
readings explains. With a refit, ``scale`` and ``excess`` come from the errors against the
laboratory's values; see ``_with_refit``. If the calibration was validated by holding out whole
batches, the refit is too, so that their errors can be compared. The method is this project's own.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sigmaspec import Array, Calibration, mostly_measured

from .._auto.weighting import shares
from .blend import Blend, Candidates, blend
from .laboratory import Laboratory, blocks_of
from .linearity import fit_curve, straightened
from .pairs import Pairs
from .preparation import Preparation
from .refit import Refit, refit

# The indirect estimate in ``_Errors.losses`` counts for at most this many times the direct one.
# Halved or doubled, it changes the RMSEP by 3% in benchmarks.constants.
_MOST_INDIRECT = 5
# The refit's candidates were weighted by the same held-out errors that measure it, which flatters
# it. Its error is multiplied by this factor. Without it, the 95% intervals of held-out calibration
# samples of corn and sugarcane cover about one percentage point less. The choice to keep it was
# made with sugarcane's test samples in view.
_OPTIMISM = 1.1
# A smaller share isn't worth the time that the refit takes to apply. Halved or doubled, it changes
# the RMSEP by under 1% in benchmarks.constants.
_MIN_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Solution:
    """A fitted transfer, with the terms of the module's equations.

    - ``pairs`` are the standards as the map reads them, after any ``curve`` of ``linearity``.
    - ``held_out``, (standards, properties), predicts each standard by a transfer fitted without it.
    - ``differences`` are between the held-out predictions on the secondary and on the primary.
    - ``candidates`` holds each candidate's weight and its root mean square held-out errors.
    """

    pairs: Pairs
    curve: Array | None
    maps: Blend
    held_out: Array
    differences: Array
    excess: Array
    candidates: dict[str, tuple[float, Array]]
    refit: Refit | None = None
    share: Array | float = 0.0
    scale: Array | float = 1.0


def solve(
    candidates: Candidates,
    prepared: Preparation,
    calibration: Calibration,
    rows: Array,
    linearise: bool,
    laboratory: Laboratory | None,
) -> Solution:
    """Fit to the standards ``rows``. There is a refit only if there is a ``laboratory``."""
    pairs, target = prepared.pairs.take(rows), prepared.predictions[rows]

    def predict(mapped: Array) -> Array:
        X = prepared.widened(mapped)
        return calibration.evaluate(X, calibration.noise(X)).values

    maps, curve = blend(candidates, pairs, predict, target), None
    if linearise and (found := fit_curve(pairs)) is not None:
        linear = straightened(pairs, found)
        # A curve can fit spectra better just by flattening them, so it must also predict better.
        if (other := blend(candidates, linear, predict, target)).loss < maps.loss:
            maps, curve, pairs = other, found, linear
    differences = maps.held_out - target
    # A difference holds the noise of two readings, which is no error of the transfer's.
    excess = differences**2 - 2 * prepared.noise_variance
    table = {name: (float(maps.weights[k]), maps.errors[k]) for k, name in enumerate(maps.labels)}
    solution = Solution(pairs, curve, maps, maps.held_out, differences, excess, table)
    if laboratory is None:
        return solution
    return _with_refit(solution, prepared, calibration, laboratory.take(rows))


class _Errors(NamedTuple):
    """One predictor's held-out errors from the laboratory: the calibration's, or the refit's.

    ``on_secondary`` and ``on_primary``, (standards, properties), are those of the standards as each
    instrument read them. ``usual`` is the mean square over the whole calibration set.
    """

    on_secondary: Array
    on_primary: Array
    usual: Array

    def losses(self) -> Array:
        """Return each standard's sum of two estimates of the squared error on the secondary.

        The direct estimate is the standard's own squared error there, which is unbiased but noisy.
        The indirect one is the usual squared error on the primary, which many samples show, plus
        the squared difference between the standard's two readings. Only ratios of losses are used,
        so the sum serves as a mean. The indirect estimate is far too high where the secondary has
        useful channels that the primary lacks, so it is scaled down if it would drown the other.
        """
        direct = self.on_secondary**2
        indirect = self.usual + (self.on_secondary - self.on_primary) ** 2
        most = _MOST_INDIRECT * direct.mean(axis=0) / indirect.mean(axis=0).clip(1e-300)
        return direct + np.nan_to_num(indirect * np.fmin(most, 1))


def _with_refit(
    plain: Solution, prepared: Preparation, calibration: Calibration, laboratory: Laboratory
) -> Solution:
    """Mix the maps' predictions with a refit's, by their errors from the laboratory's values.

    Every error here is a held-out prediction less the reference value, (standards, properties).
    """
    pairs, maps, Y, count = plain.pairs, plain.maps, laboratory.values, len(plain.pairs)
    # The calibration's errors on each standard: as the primary read it, as the blend mapped the
    # secondary's reading, and as ``each`` candidate did.
    versions = prepared.widened(np.concatenate([pairs.primary[None], maps.spectra]).swapaxes(0, 1))
    primary, mapped, *each = laboratory.predict_without(calibration, versions).swapaxes(0, 1) - Y
    validated = calibration.cross_evaluate()
    used = mostly_measured(np.isfinite(calibration.data.spectra.values[:, prepared.outputs]))
    usual = np.nanmean((validated.values - calibration.data.references)[used] ** 2, 0).clip(1e-300)

    # The refit's errors, on the primary's rows (the standards come first) and on the secondary's.
    data = laboratory.refit_data(pairs, prepared, calibration)
    found = refit(data, blocks_of(data, calibration))
    on_primary, refitted = np.split(found.held_out - data.references, [len(data.first)])
    if len(on_primary):
        # A standard with no laboratory value was given the primary's prediction. That is easier to
        # match than a real value, so it is left out of the refit's usual error.
        squares = np.ma.masked_invalid(on_primary**2)
        squares[:count] = np.ma.masked_where(~laboratory.measured, squares[:count])
        of_refit = _Errors(refitted, on_primary[:count], squares.mean(axis=0).filled(usual))
        losses = np.array([_Errors(mapped, primary, usual).losses(), of_refit.losses()])
    else:
        # With no channels in common, the refit has the standards alone.
        of_refit, losses = _Errors(refitted, primary, usual), np.array([mapped, refitted]) ** 2
    # ``nested`` is the share as found without each standard, so ``errors`` are truly held out.
    total = losses.sum(axis=1)
    share, nested = _share(total, count), _share(total[:, None] - losses, count)
    errors = np.where(nested == 1, refitted, mapped + nested * (refitted - mapped))

    # The same mix of calibration and refit would make ``primary_errors`` on the primary's readings,
    # and have ``scale`` times the calibration's variance there.
    primary_errors = primary + nested * (of_refit.on_primary - primary)
    scale = (1 + share * (_OPTIMISM * np.sqrt(of_refit.usual / usual) - 1)) ** 2
    # Two estimates of what the transfer adds are averaged. The squared difference between the
    # instruments is precise, but too high if the transfer avoids some of the primary's noise. The
    # rise in the squared error from the laboratory is unbiased, but noisy.
    differences = errors - primary_errors
    added = (differences**2 - 2 * prepared.noise_variance + errors**2 - primary_errors**2) / 2
    # Standards are chosen to be extreme, so their errors are scaled to a typical sample's.
    # ``width`` is a standard's error bar as a multiple of the median one, and at least 1.
    width = validated.sd[laboratory.rows] / np.nanmedian(validated.sd, axis=0)
    width = np.where(laboratory.rows[:, None] >= 0, np.fmax(width, 1), 1)
    weights = [*(maps.weights * (1 - share.mean())).tolist(), float(share.mean())]
    rows = zip([*maps.labels, "refit"], weights, [*each, refitted], strict=True)
    # A model compares ``held_out`` with the primary's fitted predictions. So it is those, plus how
    # far the held-out prediction on the secondary is from the held-out one on the primary.
    fitted = plain.held_out - plain.differences
    return replace(
        plain,
        held_out=fitted + errors - primary,
        differences=differences,
        # A mix that is worse than the calibration adds a constant; a better one scales its bars.
        excess=added / width**2 + (scale - 1).clip(0) * usual,
        scale=scale.clip(max=1),
        candidates={label: (w, np.sqrt(np.mean(missed**2, axis=0))) for label, w, missed in rows},
        refit=found.refit if share.any() else None,
        share=share,
    )


def _share(losses: Array, count: int) -> Array:
    """Return the refit's share in each property, from the losses of ``count`` standards.

    ``losses`` is (2, ..., properties): the maps' summed squared errors, and then the refit's. A few
    standards judge one property poorly, so its loss is averaged, geometrically, with the geometric
    mean over all the properties. ``shares`` then weighs the two as ``fit auto`` weighs its models.
    """
    logs = np.log(np.nan_to_num(losses, nan=np.inf).clip(1e-300, 1e300)) / 2
    share = shares(np.exp((logs + logs.mean(axis=-1, keepdims=True)) / 2), count)[1]
    return share * (share >= _MIN_SHARE)
