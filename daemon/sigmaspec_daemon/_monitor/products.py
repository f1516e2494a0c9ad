"""What is kept for each product of an instrument, so that a change of grade raises no alarm."""

from typing import Any

from .._config import Specification
from .._plant import Station
from .._record import Record, filled
from .alarms import Alarms, product_alarms
from .calibration_key import calibration_key
from .drift import FirstSpectra, ResidualDrift, ShapeDrift
from .drift_filters import DriftFilters
from .events import EventLog
from .rule import LiveResult

RECONFIGURED = "the model or the configuration has changed"
# Bounds the saved state. The laboratory's comparisons with older model files no longer count.
_MODELS_REMEMBERED = 10
_CURE = "check the lamp, window and reference"


class ProductState:
    """One product's alarms and averages, and its own ``live`` result.

    ``shapes`` follows the shapes of drift once its baseline is complete. ``new_baseline`` says that
    it has been fitted or discarded since the last commit. ``calibration`` is the
    ``calibration_key`` in force, and ``models`` has the hashes of the model files that have had
    that key, oldest first.
    """

    def __init__(self, station: Station, events: EventLog) -> None:
        self.station = station
        self.alarms = Alarms(station.name, station.product, station.config, events)
        self.live = LiveResult()
        self.models: list[str | None] = []
        self.calibration: int | None = None
        # By the name of its alarm, ``drift:NAME``: the EWMA of each property that has a target.
        self._averages: dict[str, float] = {}
        self.shapes: ShapeDrift | None = None
        self.new_baseline = False
        self._residuals = ResidualDrift()
        self._first = FirstSpectra()
        # Good results that wait for ``follow_shapes``, which is much quicker for many at once.
        self._unfollowed: list[Record] = []

    def state(self) -> list[Any]:
        """Return what a restart must not forget, beside the active alarms and the baseline."""
        r = self._residuals
        residuals = r.count, r.mean, r.squares, r.average
        shapes = self.shapes and self.shapes.state()
        streaks = self.alarms.streaks
        return [streaks, self._averages, residuals, shapes, self.calibration, self.models]

    def restore(self, state: list[Any], baseline: str | None) -> None:
        self.alarms.streaks, self._averages = state[:2]
        self._residuals = ResidualDrift(*state[2])
        if baseline and (filters := DriftFilters.from_json(baseline)):
            self.shapes = ShapeDrift(filters, state[3])
        self.calibration, self.models = state[4:] or (None, [])

    def reconfigure(self, station: Station, new_model: bool) -> None:
        """Take new settings, and clear the alarms that they no longer provide for."""
        self.station, self.alarms.config = station, station.config
        possible = set(product_alarms(station))
        before, self.calibration = self.calibration, calibration_key(station)
        if new_model and self.calibration != before:
            possible -= {"drift", *(f"bias:{name}" for name in station.properties)}
            self.models = []
        earlier = [each for each in self.models if each != station.model.hash]
        self.models = [*earlier[1 - _MODELS_REMEMBERED :], station.model.hash]
        if "drift" not in possible:
            self._restart_baseline()
        self.alarms.keep_only(possible, RECONFIGURED)
        self._averages = {alarm: x for alarm, x in self._averages.items() if alarm in possible}

    def is_in_force(self, calibration: tuple[str | None, str] | None) -> bool:
        """Say whether a model's hash and a profile name the calibration that serves now."""
        model, profile = calibration or (None, None)
        return model in self.models and profile == self.station.profile

    def forget_drift(self) -> None:
        """Begin the baseline and the properties' averages anew."""
        self._restart_baseline()
        self._averages = {}

    def _restart_baseline(self) -> None:
        self._residuals, self._first, self._unfollowed = ResidualDrift(), FirstSpectra(), []
        self.shapes, self.new_baseline = None, True

    def observe(self, record: Record) -> None:
        """Count one result that isn't rejected for or against each alarm."""
        result, alarms, station = record.result, self.alarms, self.station
        good = result.status == "ok"
        # The usual case has nothing to count.
        if not good or alarms.active or alarms.streaks:
            alarms.count("outliers", None if good or record.within_model else _outlier(record))
        # A result of the model before a reload says nothing of the new one's baseline.
        then = record.station or station
        if station.watches_drift and (then is station or self.is_in_force(then.calibrated_by)):
            if result.q_limit and not record.mismatch:
                self._follow_residuals((result.q or 0) / result.q_limit, good)
            if good:
                self._unfollowed.append(record)
        for name, specification in station.specifications.items():
            if name in result.predictions:
                self._check(name, result.predictions[name][0], specification)

    def follow_shapes(self) -> bool:
        """Give the waiting spectra to ``shapes`` or its baseline. Say whether there were any."""
        records, self._unfollowed = self._unfollowed, []
        if not (records and (batch := records[-1].evaluated) and (known := batch.shapes)):
            return False
        if self.shapes:
            self.shapes.follow(*filled(records), self.station.config.drift_weight)
            self._judge_drift()
        else:
            self._first.add(*filled(records), known)
        return True

    @property
    def awaits_fit(self) -> bool:
        """Whether the baseline is complete, and has no filters yet."""
        return self._first.count >= self.station.config.drift_baseline > 0

    def fit_shapes(self) -> None:
        """Fit the filters to the baseline, and judge all that has come so far."""
        config, first, self._first = self.station.config, self._first, FirstSpectra()
        self.shapes, self.new_baseline = first.fit(config.drift_baseline, config.drift_weight), True
        self._judge_drift()

    def _follow_residuals(self, ratio: float, good: bool) -> None:
        drift, config = self._residuals, self.station.config
        if drift.is_learning(config.drift_baseline):
            if good:
                drift.learn(ratio)
            return
        level = drift.follow(ratio, config.drift_weight, self.shapes.moved if self.shapes else 0)
        if "drift" in self.alarms.active:
            self._judge_drift()
        elif level > 1:
            # Q's margin widens if the samples have moved, which the spectra that wait may show.
            self.follow_shapes()
            if self.awaits_fit:
                self.fit_shapes()
            self._judge_drift()

    def _judge_drift(self) -> None:
        """Raise or clear the alarm ``drift``, by the higher level of its two signs."""
        residuals, shapes = self._residuals, self.shapes
        level = residuals.level(shapes.moved if shapes else 0)
        if self.alarms.crossed("drift", max(level, shapes.level if shapes else 0)):
            sign = shapes if shapes and shapes.level > level else residuals
            self.alarms.rise("drift", f"{sign.describe()}; {_CURE}")

    def _check(self, name: str, value: float, limits: Specification) -> None:
        """Count a prediction towards its alarms ``specification:NAME`` and ``drift:NAME``."""
        trouble = None
        if limits.low is not None and value < limits.low:
            trouble = f"{name} is {value:.6g}, below {limits.low:g}"
        elif limits.high is not None and value > limits.high:
            trouble = f"{name} is {value:.6g}, above {limits.high:g}"
        self.alarms.count(f"specification:{name}", trouble)
        if limits.target is not None and limits.drift is not None:
            alarm = f"drift:{name}"
            average = self._averages.get(alarm, limits.target)
            # An EWMA, whose step is capped so that one wild result weighs little. The cap is a
            # judgement: at the default weight of 0.05, a result moves the average by a fifth of the
            # allowed drift at most.
            cap = 4 * limits.drift
            average += self.station.config.drift_weight * min(max(value - average, -cap), cap)
            self._averages[alarm] = average
            if self.alarms.crossed(alarm, abs(average - limits.target) / limits.drift):
                detail = f"{name} averages {average:.6g}; its target is {limits.target:g}"
                self.alarms.rise(alarm, detail)


def _outlier(record: Record) -> str:
    result = record.result
    statistics = ("T2", result.t2, result.t2_limit), ("Q", result.q, result.q_limit)
    beyond = [
        f"{name} is {value:.3g} against a limit of {limit:.3g}"
        for name, value, limit in statistics
        if value is not None and limit is not None and value > limit
    ]
    worst = f", most at {record.worst_channels}" if record.worst_channels else ""
    return (" and ".join(beyond) or "outside the model") + worst
