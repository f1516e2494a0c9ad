"""Keeps each instrument's state in the database, for readers and for the next start."""

import json
from collections.abc import Iterable, Mapping

from pydantic_core import to_json
from sqlite_utils import Database

from sigmaspec import LiveValue

from .._plant import Station
from .._record import CHECK, is_of_a_product
from .alarms import STORAGE
from .checks import CheckChart
from .drift import ShapeDrift
from .events import EventLog
from .live import InstrumentState
from .order import Pace
from .rows import Writes, served_row
from .states import INSERT_STATE


class SavedState:
    """Writes each instrument's state, and reads it back.

    ``shown`` has the station whose model each row of the table ``instruments`` now names.
    """

    def __init__(self, db: Database, events: EventLog) -> None:
        self.shown: dict[str, Station] = {}
        self._db, self._events = db, events
        self._dropped_charts: list[tuple[str, str]] = []

    def writes(self, touched: Iterable[InstrumentState], values: Mapping[str, LiveValue]) -> Writes:
        """Return the rows of some instruments, and mark all that they hold as written."""
        changed, active, served, instruments, products = [], [], [], [], []
        periods, readings, charts = [], [], []
        dropped, self._dropped_charts = self._dropped_charts, []
        baselines: list[tuple[str, str | None, ShapeDrift | None]] = []
        for state in touched:
            name, live = state.name, values[state.name]
            if any(alarms.changed for alarms in state.every_alarms):
                changed.append((name,))
                for alarms in state.every_alarms:
                    alarms.changed = False
                    active += [
                        (name, a, *rest, alarms.product) for a, rest in alarms.active.items()
                    ]
            for product, each in state.products.items():
                if each.new_baseline:
                    each.new_baseline = False
                    baselines.append((name, product, each.shapes))
            if state.states.unwritten:
                periods += state.states.unwritten
                state.states.unwritten = []
            for chart in state.checks.values():
                if chart.unwritten:
                    readings += chart.unwritten
                    charts.append((name, chart.name, chart.basis, chart.to_json()))
                    chart.unwritten = []
            # With no model for the live result, the instrument is shown with its first.
            serving = state.products.get(state.product) or next(iter(state.products.values()))
            if (station := serving.station) is not self.shown.get(name):
                self.shown[name] = station
                served.append(served_row(station))
            shown = live.health, live.quality, live.reason
            instruments.append((*shown, state.live.number, _saved(state), name))
            for product, value in live.products.items():
                products.append((value.quality, state.products[product].live.number, name, product))
        return [
            (INSERT_STATE, periods),
            (f"INSERT INTO checks VALUES (?{', ?' * 11})", readings),
            ("DELETE FROM check_charts WHERE instrument = ? AND check_sample = ?", dropped),
            ("REPLACE INTO check_charts VALUES (?, ?, ?, ?)", charts),
            ("DELETE FROM alarms WHERE instrument = ?", changed),
            ("INSERT INTO alarms VALUES (?, ?, ?, ?, ?)", active),
            (
                "DELETE FROM baselines WHERE instrument = ? AND product IS ?",
                [row[:2] for row in baselines],
            ),
            (
                "INSERT INTO baselines VALUES (?, ?, ?)",
                [(*key, shapes.filters.to_json()) for *key, shapes in baselines if shapes],
            ),
            (
                "INSERT INTO instruments (instrument, product, model, profile, specifications) "
                "VALUES (?1, ?2, ?3, ?4, ?5) ON CONFLICT (instrument) "
                "DO UPDATE SET product = ?2, model = ?3, profile = ?4, specifications = ?5",
                served,
            ),
            (
                "UPDATE instruments SET health = ?, quality = ?, reason = ?, "
                "last_result = ifnull(?, last_result), state = ? WHERE instrument = ?",
                instruments,
            ),
            (
                "UPDATE products SET quality = ?, last_result = ifnull(?, last_result) "
                "WHERE instrument = ? AND product = ?",
                products,
            ),
        ]

    def restore_checks(self, state: InstrumentState) -> None:
        """Keep each chart whose readings are still comparable, and begin the others anew."""
        config, state.checks = state.alarms.config, {}
        sql = "SELECT check_sample, basis, chart FROM check_charts WHERE instrument = ?"
        saved = {name: rest for name, *rest in self._db.execute(sql, [state.name])}
        for name, settings in config.checks.items():
            product = config.product_of(name)
            serving = state.products[product]
            values = serving.station.by_property(settings.values)
            tolerances = serving.station.by_property(settings.tolerances)
            basis = json.dumps([product, serving.calibration, settings.lot, sorted(values.items())])
            then, chart = saved.get(name, (basis, None))
            if then == basis:
                saved.pop(name, None)
            else:
                why = "the calibration or the standard has changed"
                self._events.add(state.name, "check", f"the chart of '{name}' begins anew: {why}")
                state.alarms.clear(CHECK + name, why)
                chart = None
            state.checks[name] = CheckChart(name, values, tolerances, basis, chart)
        self._dropped_charts += [(state.name, name) for name in saved]

    def restore(self, state: InstrumentState) -> dict[str | None, tuple[str | None, str]]:
        """Take up what the last monitor left, and return what served each product then."""
        served: dict[str | None, tuple[str | None, str]] = {}
        sql = "SELECT product, bands FROM baselines WHERE instrument = ?"
        baselines = dict(self._db.execute(sql, [state.name]).fetchall())
        for row in self._db.query("SELECT * FROM instruments WHERE instrument = ?", [state.name]):
            saved = json.loads(row["state"] or "{}")
            if isinstance(saved, list):  # As release 1.0 wrote it.
                own = [None, row["model"], row["profile"], saved]
                saved = {"streaks": dict(saved[0]), "products": [own]}
            state.alarms.streaks, state.pace = saved.get("streaks", {}), Pace(saved.get("pace"))
            state.states.clock.lead = saved.get("lead", 0.0)
            for product, model, profile, rest in saved.get("products", ()):
                served[product] = model, profile
                if product in state.products:
                    state.products[product].restore(rest, baselines.get(product))
            state.product = row["product"]
            sql = "SELECT run, seq, ifnull(measured_at, 0), received_at FROM results WHERE id = ?"
            if place := self._db.execute(sql, [row["last_result"]]).fetchone():
                state.newest.advance(*place)
        for row in self._db.query("SELECT * FROM alarms WHERE instrument = ?", [state.name]):
            alarm, product = row["alarm"], row["product"]
            owner = state.products.get(product) if is_of_a_product(alarm) else state
            if owner and alarm != STORAGE:
                owner.alarms.active[alarm] = row["since"], row["detail"]
            else:
                detail = f"{alarm}: the monitor has started without it"
                self._events.add(state.name, "alarm-cleared", detail, product)
        return served


def blocked_writes(instruments: Iterable[str], since: float, detail: str) -> Writes:
    """Return rows that show every instrument as failed, until the next ordinary commit."""
    return [
        ("UPDATE instruments SET health = 'failure', quality = 'bad'", [()]),
        ("UPDATE products SET quality = 'bad'", [()]),
        (
            "INSERT INTO alarms VALUES (?, ?, ?, ?, NULL)",
            [(name, STORAGE, since, detail) for name in instruments],
        ),
    ]


def _saved(state: InstrumentState) -> str:
    """Return what a restart must not forget, beside the active alarms."""
    products = [
        [key, *each.station.calibrated_by, each.state()] for key, each in state.products.items()
    ]
    saved = {"streaks": state.alarms.streaks, "pace": state.pace.allowance, "products": products}
    saved["lead"] = state.states.clock.lead
    # This is written for each instrument in each commit, and json is slow at floats.
    return to_json(saved).decode()
