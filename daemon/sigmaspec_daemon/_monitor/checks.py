"""Charts the scans of a check sample: a stable standard, whose predictions should never move.

A gain that is the same at every wavelength looks like a stronger sample, so only a sample that is
known not to have changed can show it. Each property has a two-sided cumulative sum (CUSUM; Page
1954). With d a reading minus its target, and s the scatter of d while nothing changes,

    rising  <- max(0, rising  + (d - allowance) / s)
    falling <- max(0, falling - (d + allowance) / s)

The alarm rises when either sum passes ``_LIMIT``. The target is a stated value, or else the mean
of the first readings, which are judged against those before them (self-starting; Hawkins 1987).
"""

import math
from dataclasses import astuple, dataclass, field
from typing import Any

from pydantic_core import from_json, to_json

from .._record import CHECK, Record
from .alarms import Alarms

# The aim is to find a shift of three standard deviations (sd) of a prediction, even where s is as
# large as that sd. Page's allowance is half of the shift that is sought.
_ALLOWANCE = 1.5
# Chosen by simulation, which tests/daemon/test_checks.py repeats. With four properties and s up to
# half an sd, that shift is found within three readings. With s a whole sd, it is found so soon two
# times in three, and 500 steady readings raise 0.4 false alarms (``benchmarks.constants``).
_LIMIT = 3.0
# The allowance for a stated target, in sd. The model's own error for that sample is within 2 sd 95%
# of the time.
_STATED_ALLOWANCE = 2
# Until readings show their scatter it is taken to be one sd, with the weight of so many readings.
# Halved or doubled in ``benchmarks.constants``, it changes the share of shifts found by 0.04.
_PRIOR_READINGS = 4
# However well readings repeat, a single one must be over 2.5 sd out to raise the alarm: the
# allowance of one sd, and ``_LIMIT`` times this.
_LEAST_SCATTER = 0.5
# Readings join the target until its standard error is this share of an sd: 19 of them if they
# repeat well, and 100 if s is one sd.
_TARGET_ERROR = 0.1
# Bounds the memory of a sum that hovers between zero and the limit.
_MOST_PENDING = 20

_ByProperty = dict[str, float]


@dataclass(slots=True)
class Cusum:
    """One property's chart.

    ``mean`` and ``sd`` are the mean value and mean reported sd of the first ``count`` readings. The
    scatter s is estimated from the differences between successive readings, which a lasting shift
    hardly alters: ``squares`` is half the sum of squares of ``steps`` such differences. While
    ``rising`` or ``falling`` is above zero a shift may have begun, so readings are ``pending``.
    They join the estimates if both sums return to zero, and are dropped if the alarm rises.
    """

    count: int = 0
    mean: float = 0.0
    sd: float = 0.0
    steps: int = 0
    squares: float = 0.0
    last: float | None = None
    rising: float = 0.0
    falling: float = 0.0
    pending: list[tuple[float, float]] = field(default_factory=list)

    def follow(
        self, value: float, sd: float, stated: float | None, tolerance: float | None
    ) -> tuple[float, float, float]:
        """Take a reading. Return its target, its allowance, and the level: the alarm is above 1."""
        # A fault may widen the reported sd, and mustn't widen the limits with it.
        reported, sd = sd, self.sd or sd
        s = max(math.sqrt(self._variance(sd)), _LEAST_SCATTER * sd)
        if stated is None:
            target = self.mean if self.count else value
            # The target is a mean of readings, and so adds its own variance to d.
            s *= math.sqrt(1 + 1 / max(self.count, 1))
            # A shift of less than one sd leaves the predictions within their error bars.
            allowance = max(_ALLOWANCE * s, sd)
        else:
            target, allowance = stated, max(_ALLOWANCE * s, _STATED_ALLOWANCE * sd)
        if tolerance:
            # A tolerance replaces the allowance. It also caps s, or a large sd would hide a reading
            # that is far beyond a tight tolerance.
            allowance, s = tolerance, min(s, tolerance / _ALLOWANCE)
        d = value - target
        # The sums are carried over no higher than the limit, so that a repair shows at once.
        self.rising = max(0, min(self.rising, _LIMIT) + (d - allowance) / s)
        self.falling = max(0, min(self.falling, _LIMIT) - (d + allowance) / s)
        level = max(self.rising, self.falling) / _LIMIT
        self.pending = [*self.pending[-_MOST_PENDING:], (value, reported)] if level <= 1 else []
        if not (self.rising or self.falling):
            while self.pending:
                self._learn(*self.pending.pop(0))
        return target, allowance, level

    def _variance(self, sd: float) -> float:
        return (_PRIOR_READINGS * sd**2 + self.squares) / (_PRIOR_READINGS + self.steps)

    def _learn(self, value: float, sd: float) -> None:
        if self._variance(self.sd) >= self.count * (_TARGET_ERROR * self.sd) ** 2:
            self.count += 1
            self.mean += (value - self.mean) / self.count
            self.sd += (sd - self.sd) / self.count
        if self.last is not None:
            self.steps, self.squares = self.steps + 1, self.squares + (value - self.last) ** 2 / 2
        self.last = value


class CheckChart:
    """One check sample of one instrument. ``unwritten`` has rows for the table ``checks``.

    ``basis`` identifies the settings and the calibration under which its readings are comparable.
    """

    def __init__(
        self, name: str, stated: _ByProperty, tolerances: _ByProperty, basis: str, saved: str | None
    ) -> None:
        self.name, self.basis, self._stated, self._tolerances = name, basis, stated, tolerances
        self.unwritten: list[tuple[Any, ...]] = []
        charted_at, charts = from_json(saved or "[0, {}]")
        self._charted_at: float = charted_at
        self._charts = {label: Cusum(*each) for label, each in charts.items()}

    def to_json(self) -> str:
        charts = {label: astuple(each) for label, each in self._charts.items()}
        return to_json([self._charted_at, charts]).decode()

    def observe(self, record: Record, alarms: Alarms) -> None:
        """Chart a scan, unless a later one is charted already, and follow the alarm."""
        result = record.result
        if result.measured_at < min(self._charted_at, record.received_at):
            return
        readings = []
        for label, (value, sd) in result.predictions.items():
            if sd > 0:
                target, allowance, level = self._charts.setdefault(label, Cusum()).follow(
                    value, sd, self._stated.get(label), self._tolerances.get(label)
                )
                readings.append((label, value, sd, target, allowance, level))
        if not readings:
            return
        self._charted_at, alarm = min(result.measured_at, record.received_at), CHECK + self.name
        label, value, _, target, allowance, level = max(readings, key=lambda each: each[-1])
        if alarms.crossed(alarm, level):
            detail = f"{label} reads {value:.6g} for {target:.6g}, give or take {allowance:.2g}"
            alarms.rise(alarm, f"{detail}; check the standard, the lamp and the reference")
        scan = record.number, result.instrument, result.product, self.name, result.measured_at
        self.unwritten += [(*scan, *each, alarm in alarms.active) for each in readings]
