"""One instrument's alarms, and the health that follows from them."""

import math
import time
from dataclasses import dataclass, field
from typing import Any

from .._config import InstrumentConfig, Specification
from .._record import SUPERSEDED, Record
from .events import EventLog
from .live import Live

# NAMUR NE 107 describes the device, so a product that is off specification leaves it good.
_HEALTH = {
    "silent": "failure",
    "rejected": "failure",
    "conflict": "failure",
    "backdated": "failure",
    "outliers": "out-of-specification",
    "faulty-channels": "maintenance-required",
    "drift": "maintenance-required",
}
_WORST_FIRST = ("failure", "out-of-specification", "maintenance-required")
# A backlog is soon over. Old times that keep coming may be a clock that was set back.
_BACKLOG_SECONDS = 10


@dataclass(slots=True)
class ResidualDrift:
    """An EWMA (Roberts 1959) of Q over its limit, against what the first good results showed."""

    count: int = 0
    mean: float = 0.0
    squares: float = 0.0
    average: float = 0.0

    def learn(self, ratio: float) -> None:
        self.count += 1
        step = ratio - self.mean
        self.mean += step / self.count
        self.squares += step * (ratio - self.mean)
        self.average = self.mean

    def follow(self, ratio: float, weight: float) -> float:
        """Take a result, and return how far the average has risen: the alarm is at 1."""
        # A plant's results are autocorrelated, which the textbook limit mistakes for drift. This
        # one lies halfway to Q's own limit, and well clear of the scatter of single results.
        margin = max((1 - self.mean) / 2, 1.5 * math.sqrt(self.squares / self.count), 1e-3)
        # The cap keeps a few gross outliers from passing for drift.
        self.average += weight * (min(ratio, self.mean + 2 * margin) - self.average)
        return (self.average - self.mean) / margin


@dataclass(eq=False)
class Alarms:
    """``active`` maps an alarm to its time and detail. ``streaks`` counts results against it."""

    name: str
    config: InstrumentConfig
    events: EventLog
    active: dict[str, tuple[float, str]] = field(default_factory=dict)
    streaks: dict[str, int] = field(default_factory=dict)
    averages: dict[str, float] = field(default_factory=dict)
    residuals: ResidualDrift = field(default_factory=ResidualDrift)
    heard: float = field(default_factory=time.monotonic)
    # Something new has come since the last silence or conflict, and not merely out of a queue.
    renewed: bool = False
    live: Live = field(default_factory=Live)
    backdated_since: float = math.inf
    changed: bool = True

    @property
    def health(self) -> str:
        if self.config.maintenance:
            return "function-check"
        if not self.active:
            return "good"
        states = {_HEALTH.get(alarm) for alarm in self.active}
        return next((state for state in _WORST_FIRST if state in states), "good")

    def state(self) -> list[Any]:
        """Return what a restart must not forget, beside the active alarms."""
        r = self.residuals
        return [self.streaks, self.averages, [r.count, r.mean, r.squares, r.average]]

    def restore(self, state: list[Any]) -> None:
        self.streaks, self.averages, self.residuals = state[0], state[1], ResidualDrift(*state[2])

    def reconfigure(self, config: InstrumentConfig, new_model: bool) -> None:
        """Take new settings, and clear the alarms that they no longer provide for."""
        if config.silence != self.config.silence or self.config.maintenance:
            self.heard = time.monotonic()
        if config.maintenance:
            self.live = Live()
        self.config = config
        possible = set() if config.maintenance else _possible(config)
        if new_model or "drift" not in possible:
            self.residuals = ResidualDrift()
            possible.discard("drift")
        for alarm in sorted(self.active.keys() - possible):
            self._clear(alarm, "the model or the configuration has changed")
        self.streaks = {alarm: n for alarm, n in self.streaks.items() if alarm in possible}
        self.averages = {alarm: x for alarm, x in self.averages.items() if alarm in possible}

    def hear(self, now: float) -> None:
        self.heard, self.renewed = now, True

    def conflict(self, detail: str) -> None:
        self.renewed = False
        if "conflict" not in self.active and not self.config.maintenance:
            self._raise("conflict", detail)

    def rank(self, record: Record) -> None:
        """Make a result the live one, or flag it as superseded."""
        r, now = record.result, record.received_at
        if self.live.advance(r.run, r.seq, r.measured_at, now):
            self.backdated_since = math.inf
            if self.active and self.renewed:
                for alarm in sorted(self.active.keys() & {"silent", "conflict", "backdated"}):
                    self._clear(alarm, "a new measurement is stored")
            return
        record.result = r._replace(flags=(*r.flags, SUPERSEDED))
        if r.run != self.live.run and "backdated" not in self.active:
            self.backdated_since = min(self.backdated_since, now)
            if now - self.backdated_since > _BACKLOG_SECONDS and not self.config.maintenance:
                self._raise(
                    "backdated",
                    f"run '{r.run}' is dated {self.live.time - r.measured_at:.0f} s before the "
                    "live result, and nothing newer comes; check the instrument's clock",
                )

    def listen(self, now: float) -> None:
        limit = None if self.config.maintenance else self.config.silence
        if limit and now - self.heard > limit and "silent" not in self.active:
            self.renewed = False
            self._raise("silent", f"no measurement for {limit:g} s")

    def observe(self, record: Record) -> None:
        """Count one result for or against each alarm."""
        result, config = record.result, self.config
        if config.maintenance:
            return
        # The usual case has nothing to count.
        if result.status != "ok" or record.faults or self.active or self.streaks:
            self._count("rejected", result.reason if result.status == "rejected" else None)
            if result.status == "rejected":
                return
            self._count("outliers", _outlier(record) if result.status == "outlier" else None)
            self._count("faulty-channels", record.faults and _imputing(record.faults.split()))
        if config.drift_baseline and result.q is not None and result.q_limit:
            self._follow_residuals(result.q / result.q_limit, result.status == "ok")
        for name, specification in config.specifications.items():
            if name in result.predictions:
                self._check(name, result.predictions[name][0], specification)

    def _follow_residuals(self, ratio: float, good: bool) -> None:
        drift = self.residuals
        if drift.count < self.config.drift_baseline:
            if good:
                drift.learn(ratio)
        elif self._crossed("drift", drift.follow(ratio, self.config.drift_weight)):
            self._raise(
                "drift", f"Q averages {drift.average:.0%} of its limit, from {drift.mean:.0%}"
            )

    def _check(self, name: str, value: float, limits: Specification) -> None:
        trouble = None
        if limits.low is not None and value < limits.low:
            trouble = f"{name} is {value:.6g}, below {limits.low:g}"
        elif limits.high is not None and value > limits.high:
            trouble = f"{name} is {value:.6g}, above {limits.high:g}"
        self._count(f"specification:{name}", trouble)
        if limits.target is not None and limits.drift is not None:
            alarm = f"drift:{name}"
            average = self.averages.get(alarm, limits.target)
            reach = 4 * limits.drift
            average += self.config.drift_weight * min(max(value - average, -reach), reach)
            self.averages[alarm] = average
            if self._crossed(alarm, abs(average - limits.target) / limits.drift):
                self._raise(
                    alarm, f"{name} averages {average:.6g}; its target is {limits.target:g}"
                )

    def _crossed(self, alarm: str, level: float) -> bool:
        """Say whether to raise an alarm on an average. It clears at half way, and can't chatter."""
        if alarm not in self.active:
            return level > 1
        if level < 0.5:
            self._clear(alarm, "the average has come back")
        return False

    def _count(self, alarm: str, trouble: str | None) -> None:
        """Raise an alarm after enough bad results in a row, and clear it after enough good."""
        active = alarm in self.active
        streak = self.streaks.pop(alarm, 0) + 1
        if (trouble is not None) == active:
            return
        if streak < (self.config.clearing if active else self.config.persistence):
            self.streaks[alarm] = streak
        elif trouble is None:
            self._clear(alarm, f"absent from {streak} results in a row")
        else:
            self._raise(alarm, f"{trouble} ({streak} in a row)")

    def _raise(self, alarm: str, detail: str) -> None:
        self.active[alarm], self.changed = (time.time(), detail), True
        self.events.add(self.name, "alarm", f"{alarm}: {detail}")

    def _clear(self, alarm: str, detail: str) -> None:
        del self.active[alarm]
        self.changed = True
        self.events.add(self.name, "alarm-cleared", f"{alarm}: {detail}")


def _possible(config: InstrumentConfig) -> set[str]:
    alarms = dict.fromkeys(_HEALTH, True)
    alarms |= {"silent": bool(config.silence), "drift": bool(config.drift_baseline)}
    for name, limits in config.specifications.items():
        alarms |= {f"specification:{name}": True, f"drift:{name}": bool(limits.drift)}
    return {alarm for alarm, possible in alarms.items() if possible}


def _imputing(faults: list[str]) -> str:
    more = f" and {len(faults) - 3} more" if len(faults) > 3 else ""
    return f"imputing {' '.join(faults[:3])}{more}"


def _outlier(record: Record) -> str:
    result = record.result
    beyond = [
        f"{name} is {value:.3g} against a limit of {limit:.3g}"
        for name, value, limit in (
            ("T2", result.t2, result.t2_limit),
            ("Q", result.q, result.q_limit),
        )
        if value is not None and limit is not None and value > limit
    ]
    worst = f", most at {record.worst_channels}" if record.worst_channels else ""
    return (" and ".join(beyond) or "outside the model") + worst
