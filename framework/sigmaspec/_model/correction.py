"""What a model has learnt of one instrument from the laboratory, and how that changes a result.

An ``Adjustment`` turns a prediction ``p`` with the error bar ``sd`` into::

    value    = p + bias + slope * d,  where d = p - centre
    variance = (scale * sd)² + (1, d) C (1, d)ᵀ

``C`` is the covariance of the bias and the slope; ``bias.py`` estimates them all. A ``Shift``
changes no prediction. It lets spectra like those that the laboratory has checked, as after a new
lamp, pass the limits of T² and Q.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np

from .._arrays import Array
from .._data.dataset import Dataset
from .._data.evaluation import Evaluation
from .bias import Line

Serve: TypeAlias = Callable[[Array, Array | None], Evaluation]


@dataclass(frozen=True, eq=False)
class Adjustment:
    """Each property's bias and slope, (properties, 2), about ``centre``, with their covariance.

    ``scale`` multiplies the standard deviations.
    """

    centre: Array
    terms: Array
    covariance: Array
    scale: Array

    @classmethod
    def of(cls, lines: Sequence[Line]) -> Self:
        names = ("centre", "terms", "covariance", "scale")
        return cls(*(np.array([getattr(line, name) for line in lines]) for name in names))

    def or_else(self, other: Self, where: Array) -> Self:
        """Return this adjustment, with the ``other`` for the properties marked ``where``."""
        parts = {name: part.copy() for name, part in vars(self).items()}
        for name, part in parts.items():
            part[where] = getattr(other, name)[where]
        return type(self)(**parts)

    def __call__(self, values: Array, sd: Array) -> tuple[Array, Array]:
        away, error = values - self.centre, self.covariance
        variance = error[:, 0, 0] + away * (2 * error[:, 0, 1] + away * error[:, 1, 1])
        corrected = values + self.terms[:, 0] + self.terms[:, 1] * away
        return corrected, np.sqrt((self.scale * sd) ** 2 + variance)


@dataclass(frozen=True, eq=False)
class Shift:
    """Spectra that were outside the model, but that the laboratory has since vouched for.

    A new spectrum is like them if, once ``offset`` is subtracted, it is within the limits of T² and
    of Q, each multiplied by its entry of ``widening``.
    """

    offset: Array
    widening: Array

    def evaluate(self, X: Array, sd: Array | None, serve: Serve) -> tuple[Evaluation, Array]:
        """Judge each outlier again, less the offset. Also mark the rows whose result is new."""
        result = serve(X, sd)
        rows = np.flatnonzero(np.array(result.status) == "outlier")
        shifted = np.zeros(len(X), dtype=bool)
        if not len(rows):
            return result, shifted
        sd = None if sd is None else sd[rows]
        again = serve(X[rows] - self.offset, sd)
        again.t2_limit, again.q_limit = self.widening[:, None] * [again.t2_limit, again.q_limit]
        again.values = result.values[rows]
        if again.imputed is not None:
            # Gaps are imputed without the offset, which is then added back, and predicted again.
            again.imputed = np.where(np.isfinite(X[rows]), X[rows], again.imputed + self.offset)
            gapped = np.flatnonzero(~np.isfinite(X[rows]).reshape(len(rows), -1).all(axis=1))
            if len(gapped):
                again.values[gapped] = serve(again.imputed[gapped], None).values
        # An outlier keeps the statistics that put it nearer to the model, with the shift or
        # without. Faulty channels are then sought against the spectrum that it resembles.
        nearer = excess(again) < excess(result)[rows]
        better = np.flatnonzero((np.array(again.status) == "ok") | nearer)
        result._put(rows[better], _take(again, better), X)
        shifted[rows[better]] = True
        return result, shifted


@dataclass(frozen=True, eq=False)
class Correction:
    """An instrument's ``adjustment`` and ``shift``, with the ``samples`` that they come from.

    The samples are oldest first. ``predicted`` holds their predictions, before the adjustment, by
    a fit that hadn't seen them, and ``unseen`` those by a fit that hadn't seen their batch either.
    ``outside`` marks the samples that were outside the model when they came. ``refitted`` is how
    many of them the last refit had.

    If there is an adjustment ``within``, it is for spectra within the model's own limits, and
    ``adjustment`` is only for those like the shift. A new lamp's bias is then not taken off the
    old lamp's spectra.
    """

    samples: Dataset
    predicted: Array
    outside: Array
    adjustment: Adjustment
    shift: Shift | None = None
    refitted: int = 0
    within: Adjustment | None = None
    unseen: Array | None = None

    def evaluate(self, X: Array, sd: Array | None, serve: Serve) -> Evaluation:
        """Correct what ``serve`` makes of the measurements."""
        result, shifted = self.shift.evaluate(X, sd, serve) if self.shift else (serve(X, sd), None)
        result.values, result.sd = self.adjusted(result.values, result.sd, shifted)
        return result

    def adjusted(self, values: Array, sd: Array, shifted: Array | None) -> tuple[Array, Array]:
        """Return corrected values and standard deviations, given which rows are like the shift."""
        found = self.adjustment(values, sd)
        if self.within is None or shifted is None:
            return found
        values, sd = np.where(shifted[:, None], found, self.within(values, sd))
        return values, sd


def excess(result: Evaluation) -> Array:
    """Return the larger of T² and Q, each as a multiple of its limit; NaN without either."""
    return np.fmax(result.t2 / result.t2_limit, result.q / result.q_limit)


def _take(result: Evaluation, rows: Array) -> Evaluation:
    """Return the given rows of a result."""
    places = {row: place for place, row in enumerate(rows.tolist())}
    parts: dict[str, Any] = {}
    for name, part in vars(result).items():
        if isinstance(part, dict):
            parts[name] = {places[row]: entry for row, entry in part.items() if row in places}
        else:
            parts[name] = part[rows] if isinstance(part, np.ndarray) else part
    return Evaluation(**parts)
