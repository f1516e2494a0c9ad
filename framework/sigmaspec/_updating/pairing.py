"""Refuses laboratory values that aren't those of their spectra.

If a table has slipped by a row, no value stands out, since all are wrong alike. There are two
checks, and a bias of the instrument changes neither.

``check_order`` looks for a pairing of values and predictions that fits better than the given one.
For Laplace errors of unknown size, the likelihood ratio of two pairings of ``n`` values is::

    (misfit as given / misfit of the other) ** (n - 1)

``check_agreement`` needs no other pairing. It asks whether the values rise and fall with the
predictions. It compares their *steps*, the differences from one sample to the next, which a drift
or a batch's error hardly changes. Both checks are this project's own.

``benchmarks/updating.py`` counts how often sound values of real data sets are refused, and how
often muddled ones pass.
"""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import Self

import numpy as np

from .._arrays import Array
from .._data.wrong_references import FEWEST, SUSPECT
from .._exceptions import SigmaspecError
from .._model.model import Model
from .record import Record

# The furthest that a table is tried as having slipped, in rows. A judgement.
_FURTHEST = 12
# Another pairing is believed at these odds. Halving or doubling them moves the share of slipped
# tables that benchmarks.constants refuses by 4 percentage points, and refuses no more sound ones.
_ODDS = 100
# A longer table counts as this many values. Otherwise a slight gain, as from the lag of a slow
# process, would reach _ODDS. Doubled, it refuses 1% more slipped tables in benchmarks.constants.
_MOST_COUNTED = 12
# Values follow their predictions if those explain half the variance of their steps. A judgement.
_LEAST_CORRELATION = np.sqrt(0.5)
# Predictions that vary by fewer error bars than this give the values nothing to follow. Doubled, it
# passes a third of the shuffled tables that benchmarks.constants refuses.
_LEAST_SIGNAL = 1.5
# A misfit of this many error bars is usual on a new season. Chance adds more, the fewer the steps.
# Halved, it refuses 3% of the sound tables in benchmarks.constants, and not 0.5%.
_TOLERATED = 1.5


@dataclass(frozen=True, eq=False)
class Pairing:
    """One instrument's new values with their predictions, each (samples, properties).

    ``values`` lacks the few that were found wrong, which ``given`` still has. ``sd`` is each
    property's error bar.
    """

    instrument: str
    names: list[str]
    predicted: Array
    values: Array
    given: Array
    sd: Array

    @classmethod
    def of(cls, model: Model, instrument: str, record: Record) -> Self:
        rows = np.flatnonzero(record.new)
        spectra = record.samples.spectra.take(rows)
        values, given = record.sound_values[rows], record.values[rows]
        # Where over a quarter of a column seems wrong, the whole of it is in question.
        wrong = np.sum(np.isnan(values) & np.isfinite(given), axis=0)
        many = (wrong >= FEWEST) & (wrong > np.isfinite(given).sum(axis=0) / 4)
        values = np.where(many, given, values)
        sd = model.evaluate(spectra.values, spectra.sd, instrument).sd
        # The median, since one outlier's wide error bar would otherwise excuse the whole table.
        sd = np.ma.median(np.ma.masked_invalid(sd + 0 * values), axis=0).filled(np.nan)
        return cls(instrument, model.properties, record.predicted[rows], values, given, sd)

    def check_order(self) -> None:
        """Refuse values that fit far better in other rows or columns, and say which."""
        best, found = np.log(_ODDS), None
        failing = [verdict is False for verdict in self._verdicts()]
        for cause, prior, other in _other_pairings(self.predicted, self.names):
            each = _log_ratios(self.predicted, other, self.values, self.sd)
            # Each property is as likely to have slipped as not, so it multiplies the odds by the
            # mean of its likelihood ratio and 1. The pairing must help every ``failing`` property.
            odds = np.log(prior) + np.sum(np.logaddexp(each, 0) - np.log(2))
            if odds > best and (each > 0)[failing].all():
                best, found = odds, f"{self._subject(np.flatnonzero(each > 0))}: {cause}"
        if found:
            raise SigmaspecError(found)

    def check_agreement(self) -> None:
        """Refuse values that have little to do with their predictions, or warn of a weak property.

        If another property follows its predictions, the rows are right. Then the values are refused
        only if they are the predicted ones in another order, as when one column was sorted.
        """
        verdicts, predicted, sd = self._verdicts(), self.predicted, self.sd
        if not (columns := [j for j, verdict in enumerate(verdicts) if verdict is False]):
            return
        first = columns[0]
        found = (
            f"{self._subject(columns)}: {self.names[first]} scatters by "
            f"{_misfit((self.values - predicted)[:, first]):.3g} about its predictions, whose "
            f"error bar is {sd[first]:.3g}"
        )
        shuffled = any(_shuffled(predicted[:, j], self.given[:, j], sd[j]) for j in columns)
        if shuffled or not any(verdicts):
            raise SigmaspecError(
                f"{found}. They are probably other samples' values, as when a table is sorted or "
                "has lost a row; check the names or times. If they are right, the model no longer "
                "predicts that property: calibrate again"
            )
        warnings.warn(f"{found}; check them before you serve this model", stacklevel=3)

    def _verdicts(self) -> list[bool | None]:
        """Say of each property whether its values follow their predictions, or None if unclear."""
        return list(map(_follows, self.predicted.T, self.values.T, self.sd))

    def _subject(self, columns: Iterable[int]) -> str:
        listed = ", ".join(self.names[j] for j in columns)
        return f"the laboratory's values of {listed} don't follow the spectra of {self.instrument}"


def _other_pairings(predicted: Array, names: list[str]) -> Iterator[tuple[str, float, Array]]:
    """Yield each likely slip, its prior odds, and the prediction that each value would then get.

    The odds fall with the square of the rows slipped. Other muddles count as the furthest slip.
    """
    count, rare = len(predicted), 1 / _FURTHEST**2
    for rows in range(1, min(_FURTHEST, count - FEWEST) + 1):
        gap, size = np.full((rows, len(names)), np.nan), f"{rows} row{'s' * (rows > 1)}"
        for side, moved in (
            ("before", [gap, predicted[:-rows]]),
            ("after", [predicted[rows:], gap]),
        ):
            yield (
                f"they are out of step, and each fits the spectrum {size} {side} its own; look for "
                "a row too many or too few, or a wrong --delay",
                1 / rows**2,
                np.concatenate(moved),
            )
    yield "they fit in the reverse order; put both tables in one order", rare, predicted[::-1]
    for one, other in combinations(range(len(names)), 2):
        swapped = np.full(predicted.shape, np.nan)
        swapped[:, [one, other]] = predicted[:, [other, one]]
        cause = f"they fit if {names[one]} and {names[other]} change places; check the headings"
        yield cause, rare, swapped


def _log_ratios(given: Array, other: Array, values: Array, sd: Array) -> Array:
    """Return the log of how much likelier each property's values are under ``other`` predictions.

    A misfit is the mean distance of the residuals from their median, as a standard deviation. The
    error bar is added in quadrature, so that a fit that is closer by chance gains little.
    """
    ratios = np.zeros(len(sd))
    for j, rows in enumerate(np.isfinite(given + other + values).T):
        if (count := rows.sum()) >= FEWEST:
            residuals = values[rows, j] - [given[rows, j], other[rows, j]]
            distances = np.abs(residuals - np.median(residuals, axis=1, keepdims=True))
            misfits = np.sqrt(np.pi / 2) * distances.sum(axis=1) / (count - 1)
            # A drift or a jump of the bias is no fault of the given pairing, and steps omit it.
            before, after = np.hypot([min(misfits[0], _misfit(residuals[0])), misfits[1]], sd[j])
            ratios[j] = (min(count, _MOST_COUNTED) - 1) * np.log(before / after)
    return ratios


def _follows(predicted: Array, values: Array, sd: float) -> bool | None:
    """Whether one property's values vary with its predictions. None if that can't be told."""
    if np.isfinite(predicted + values).sum() < FEWEST:
        return None
    dp, dy = _steps(predicted, values)
    if not _sd_of_steps(dp) > _LEAST_SIGNAL * sd:
        return None
    if dp @ dy > _LEAST_CORRELATION * np.linalg.norm(dp) * np.linalg.norm(dy):
        return True
    far = _sd_of_steps(dy - dp) > (_TOLERATED + SUSPECT / np.sqrt(len(dp))) * sd
    return False if far else None


def _steps(predicted: Array, values: Array) -> Array:
    """Return the steps of the predictions and of the values, (2, steps).

    A sound table may have one bad value and one sudden change of the bias. So the worst value and
    then the worst step are left out, if there are enough to spare.
    """
    pairs = np.array([predicted, values])[:, np.isfinite(predicted + values)]
    if pairs.shape[1] > FEWEST:
        residuals = pairs[1] - pairs[0]
        pairs = np.delete(pairs, np.argmax(np.abs(residuals - np.median(residuals))), axis=1)
    steps = np.diff(pairs)
    if pairs.shape[1] < 2 * FEWEST - 1:
        return steps
    return np.delete(steps, np.argmax(np.abs(steps[1] - steps[0])), axis=1)


def _shuffled(predicted: Array, values: Array, sd: float) -> bool:
    """Whether the values would be within their error bars, but for a bias, once both are sorted."""
    known = np.isfinite(predicted + values)
    misfit = np.std(np.sort(values[known]) - np.sort(predicted[known]))
    return bool(known.sum() >= 2 * FEWEST and misfit < _TOLERATED * sd)


def _misfit(residuals: Array) -> float:
    """Return the residuals' standard deviation from their steps, which leaves out any drift."""
    return _sd_of_steps(np.diff(residuals[np.isfinite(residuals)]))


def _sd_of_steps(steps: Array) -> float:
    """Return the standard deviation of independent normal values that have such steps."""
    return float(np.sqrt(np.pi) / 2 * np.mean(np.abs(steps)))
