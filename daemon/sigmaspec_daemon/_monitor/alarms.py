"""The alarms: their names, what each does to health, and how they rise and clear."""

import time
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

import numpy as np

from sigmaspec import InstrumentSetup, Model

from .._config import InstrumentConfig
from .._plant import Plant, Station
from .._record import CHECK, WRONG_PRODUCT, is_of_a_product
from .events import EventLog

STORAGE = "storage"
# An alarm that rises at a level of 1 clears below this one, so that noise can't make it chatter.
CLEARING_LEVEL = 0.5
# The monitor counts as hung after so long without a turn of its loop, which usually comes round
# several times a second, even while storage is blocked.
STALL_SECONDS = 10
# Each alarm's health state. Those states (NAMUR NE 107) describe the device, so the alarms of a
# product that is off specification have none, and leave it good.
_HEALTH = {
    "silent": "failure",
    "rejected": "failure",
    "conflict": "failure",
    "backdated": "failure",
    "outliers": "out-of-specification",
    "faulty-channels": "maintenance-required",
    "drift": "maintenance-required",
    STORAGE: "failure",
    "overdue": "out-of-specification",
    "delayed": "out-of-specification",
    "frozen": "failure",
    "shared-name": "failure",
    "source": "failure",
    "disk-space": "maintenance-required",
}
_WORST_FIRST = ("failure", "out-of-specification", "maintenance-required")


def health_of(alarms: Iterable[str]) -> str:
    """Return the state that follows from some active alarms."""
    states = {
        "maintenance-required" if alarm.startswith(("bias:", CHECK)) else _HEALTH.get(alarm)
        for alarm in alarms
    }
    return next((state for state in _WORST_FIRST if state in states), "good")


def instrument_alarms(config: InstrumentConfig) -> list[str]:
    """Return the alarms that an instrument can raise as a whole."""
    on = {"silent": config.silence, "frozen": config.max_repeats}
    alarms = [alarm for alarm in _HEALTH if not is_of_a_product(alarm) and on.get(alarm, True)]
    alarms += [WRONG_PRODUCT] * bool(config.identity)
    return alarms + [CHECK + name for name in config.checks]


def product_alarms(station: Station) -> list[str]:
    """Return the alarms that are kept for one product."""
    alarms = ["outliers", *["drift"] * station.watches_drift]
    for name, limits in station.specifications.items():
        alarms += [f"specification:{name}", *[f"drift:{name}"] * bool(limits.drift)]
    return alarms + [f"bias:{name}" for name in station.properties]


def setups(plant: Plant) -> dict[str, InstrumentSetup]:
    """Return what sources and sinks are told of the instruments."""
    found = {}
    for name, stations in plant.stations.items():
        alarms = instrument_alarms(plant.config.instruments[name])
        alarms += [alarm for station in stations.values() for alarm in product_alarms(station)]
        products = {product: tuple(s.properties) for product, s in stations.items()}
        units = {product: s.model.units for product, s in stations.items()}
        ranges = {product: _ranges(s.model) for product, s in stations.items()}
        models = [each.model for s in stations.values() for each in (s, s.identity) if each]
        classes = tuple(
            dict.fromkeys(each for model in dict.fromkeys(models) for each in model.classes)
        )
        found[name] = InstrumentSetup(
            products, tuple(dict.fromkeys(alarms)), units, ranges, classes
        )
    return found


def _ranges(model: Model) -> dict[str, tuple[float, float]]:
    """Return the lowest and highest reference value of each property that has any."""
    data = model.calibration.data
    if data.references is None:
        return {"probability": (0.0, 1.0)} if model.classes else {}
    columns = zip(data.properties, data.references.T, strict=True)
    known = {name: y[np.isfinite(y)] for name, y in columns if name in model.properties}
    return {name: (float(y.min()), float(y.max())) for name, y in known.items() if len(y)}


@dataclass(eq=False)
class Alarms:
    """The alarms of an instrument, or of one of its products.

    ``active`` maps an alarm to its time and detail. ``streaks`` counts, for each alarm, the results
    in a row that speak for raising it or, if it is active, for clearing it. ``changed`` says that
    ``active`` has yet to be written. While ``suspended``, for maintenance, only a check sample's
    alarm can rise. ``repairs`` counts the times that a check sample's alarm has cleared.
    """

    instrument: str
    product: str | None
    config: InstrumentConfig
    events: EventLog
    active: dict[str, tuple[float, str]] = field(default_factory=dict)
    streaks: dict[str, int] = field(default_factory=dict)
    changed: bool = True
    suspended: bool = False
    repairs: int = 0

    def suspend(self, suspended: bool) -> None:
        """Begin or end maintenance. A check sample's alarm stays, until its scans clear it."""
        self.suspended = suspended
        if suspended:
            kept = [alarm for alarm in self.active if alarm.startswith(CHECK)]
            self.keep_only(kept, "the instrument is in maintenance")

    def keep_only(self, possible: Collection[str], why: str) -> None:
        for alarm in sorted(self.active.keys() - possible):
            self.clear(alarm, why)
        self.streaks = {alarm: n for alarm, n in self.streaks.items() if alarm in possible}

    def count(self, alarm: str, trouble: str | None) -> None:
        """Raise an alarm after enough bad results in a row, and clear it after enough good."""
        active = alarm in self.active
        streak = self.streaks.pop(alarm, 0) + 1
        if (trouble is not None) == active:
            return
        if streak < (self.config.clearing if active else self.config.persistence):
            self.streaks[alarm] = streak
        elif trouble is None:
            self.clear(alarm, f"absent from {streak} results in a row")
        else:
            self.rise(alarm, f"{trouble} ({streak} in a row)")

    def follow(self, alarm: str, trouble: str | None, ended: str) -> None:
        """Keep an alarm active for exactly as long as there is trouble."""
        if trouble is None:
            self.clear(alarm, ended)
        else:
            self.rise(alarm, trouble)

    def crossed(self, alarm: str, level: float) -> bool:
        """Say whether an alarm should rise, at a ``level`` above 1, and clear it at a low level."""
        if alarm not in self.active:
            return level > 1
        if level < CLEARING_LEVEL:
            self.clear(alarm, "the average has come back")
        return False

    def rise(self, alarm: str, detail: str) -> None:
        self.streaks.pop(alarm, None)
        if alarm not in self.active and (not self.suspended or alarm.startswith(CHECK)):
            self.active[alarm], self.changed = (time.time(), detail), True
            self.events.add(self.instrument, "alarm", f"{alarm}: {detail}", self.product)

    def clear(self, alarm: str, detail: str) -> None:
        if self.active.pop(alarm, None):
            self.changed = True
            self.repairs += alarm.startswith(CHECK)
            self.events.add(self.instrument, "alarm-cleared", f"{alarm}: {detail}", self.product)
