"""The state of the whole fleet: hands each instrument its results, changes and the time."""

import time
from collections import defaultdict
from collections.abc import Iterable, Mapping

from sqlite_utils import Database

from sigmaspec import LiveValue, StateChange

from .._plant import Plant
from .._record import MAINTENANCE, Record
from .._text import storable
from .bias import Biases, Serving
from .events import EventLog
from .live import InstrumentState
from .products import ProductState
from .rows import Writes
from .saved_state import SavedState
from .states import StateHistory

# The drift filters cost about as much for one spectrum as for fifty. So if a commit has results of
# more instruments than this, their spectra wait for the loop's next call of ``follow_shapes``.
_FOLLOWED_AT_ONCE = 8
# The time for fitting drift filters in one turn of the loop. A fleet that starts together completes
# its baselines together, and fitting them all at once would hold up its measurements.
_FITTING_SECONDS = 0.05


class FleetHealth:
    """Holds each instrument's state, and writes what has changed with each commit.

    ``live`` is replaced and never changed, so other threads may read it. ``faulty`` names the
    instruments whose sources report a fault.
    """

    def __init__(self, db: Database, events: EventLog) -> None:
        self.live: dict[str, LiveValue] = {}
        self.faulty: set[str] = set()
        self.instruments: dict[str, InstrumentState] = {}
        self._db, self._events = db, events
        self._listened = time.monotonic()
        self._touched: set[InstrumentState] = set()
        self._saved = SavedState(db, events)
        self._biases: Biases = {}

    def configure(self, plant: Plant) -> None:
        for name in sorted(self.instruments.keys() - plant.stations.keys()):
            for alarms in self.instruments.pop(name).every_alarms:
                alarms.keep_only([], "the instrument was removed")
        self.live = {name: value for name, value in self.live.items() if name in plant.stations}
        for name, stations in plant.stations.items():
            config, new = plant.config.instruments[name], name not in self.instruments
            if new:
                history = StateHistory(name, self._db.conn, self._events)
                self.instruments[name] = InstrumentState(name, config, history, self._events)
            state = self.instruments[name]
            before = {key: each.station.calibrated_by for key, each in state.products.items()}
            for product in state.products.keys() - stations.keys():
                state.products.pop(product).alarms.keep_only([], "the product was removed")
            state.products = {
                product: state.products.get(product) or ProductState(station, self._events)
                for product, station in stations.items()
            }
            before = self._saved.restore(state) if new else before
            for product, station in stations.items():
                changed = before.get(product) != station.calibrated_by
                if new or changed:
                    detail = (
                        f"{station.model.hash} from {station.path}, profile '{station.profile}'"
                    )
                    self._events.add(name, "model", detail, product)
                state.products[product].reconfigure(station, changed)
            state.reconfigure(config)
            self._saved.restore_checks(state)
        self.faulty = {
            n for n, state in self.instruments.items() if "source" in state.alarms.active
        }
        self.compare(self._biases)
        self._rewrite()

    def change(self, change: StateChange) -> None:
        """Make a change of state, which the next commit stores, or give it its ``refusal``."""
        name, change.refusal = storable(str(change.instrument)), None
        if state := self.instruments.get(name):
            before = state.states.present
            state.states.apply(change, state.products)
            state.follow_state()
            if state.states.unwritten:
                self._touched.add(state)
            if before.state == MAINTENANCE:
                # Maintenance suspends the alarm of a bias, but only the laboratory can end it.
                self.compare(self._biases)
        else:
            known = ", ".join(list(self.instruments)[:30])
            change.refusal = f"there is no instrument {name!r:.80}; choose from: {known}"
        if change.refusal:
            self._events.limited(name, "state-refused", f"{change.refusal} (from {change.origin})")

    def lose(self, name: str, reason: str) -> None:
        """Hear that something newer than all that has arrived may have been lost."""
        if state := self.instruments.get(name):
            state.losses, state.loss = state.losses + 1, storable(str(reason))[:1000]
            # A value that is already in doubt stays so, and a flood of bad messages then needs no
            # commit for each.
            if not state.live.reason:
                self._touched.add(state)

    def serving(self) -> Serving:
        return {
            (name, product): (each.station.profile, each.models)
            for name, state in self.instruments.items()
            for product, each in state.products.items()
        }

    def take(self, records: list[Record]) -> None:
        """Take records that are numbered and about to be committed. This may add to their flags."""
        by_instrument = defaultdict(list)
        for record in records:
            by_instrument[record.measurement.instrument].append(record)
        now, clock = time.monotonic(), time.time()
        taken = []
        for name, own in by_instrument.items():
            if state := self.instruments.get(name):
                state.take(own, now, clock)
                taken.append(state)
        self._touched.update(taken)
        if len(taken) <= _FOLLOWED_AT_ONCE:
            self._follow_shapes(taken)

    def follow_shapes(self) -> bool:
        """Give the drift filters the spectra that wait. Say whether a fit is still to be done."""
        return self._follow_shapes(self.instruments.values())

    def listen(self, deaf: bool, disk: str | None) -> None:
        """Look for silent instruments, and raise or clear ``disk-space`` by the warning ``disk``.

        The monitor is ``deaf`` if it has read from no source since the last call.
        """
        now = time.monotonic()
        for state in self.instruments.values():
            state.listen(now, now - self._listened if deaf else 0)
            state.alarms.follow("disk-space", disk, "there is room again")
            if state.alarms.changed:
                self._touched.add(state)
        self._listened = now

    def follow_sources(self, faults: Mapping[str, str]) -> None:
        """Keep the alarm ``source`` active for the instruments that have a fault."""
        for name in self.faulty | faults.keys():
            if state := self.instruments.get(name):
                state.alarms.follow("source", faults.get(name), "the source works again")
                if state.alarms.changed:
                    self._touched.add(state)
        self.faulty = set(faults)

    def compare(self, biases: Biases) -> None:
        """Follow what the laboratory's values say of each model that is serving."""
        self._biases = biases
        for name, state in self.instruments.items():
            for product, each in state.products.items():
                if (found := biases.get((name, product, *each.station.calibrated_by))) is None:
                    continue
                for label in each.station.properties:
                    bias, alarm = found.get(label), f"bias:{label}"
                    if each.alarms.crossed(alarm, bias.level if bias else 0) and bias:
                        each.alarms.rise(alarm, bias.describe(label))
                if each.alarms.changed:
                    self._touched.add(state)

    @property
    def unwritten(self) -> bool:
        """Whether ``writes`` would give rows. A state may change with no result and no event."""
        return bool(self._touched)

    def writes(self) -> Writes:
        """Decide the live values anew, and return the rows that have changed."""
        touched, self._touched = self._touched, set()
        if not touched:
            return []
        self.live = self.live | {state.name: state.decide() for state in touched}
        return self._saved.writes(touched, self.live)

    def unblock(self, seconds: float, records: list[Record]) -> None:
        """Go on after the commit of ``records`` was blocked for some seconds."""
        numbers = {record.number for record in records}
        for state in self.instruments.values():
            state.resume(seconds, renewed=state.live.number in numbers)
        self._listened = time.monotonic()
        self._rewrite()

    def _follow_shapes(self, states: Iterable[InstrumentState]) -> bool:
        due = []
        for state in states:
            for product in state.products.values():
                if product.follow_shapes():
                    self._touched.add(state)
                if product.awaits_fit:
                    due.append((state, product))
        deadline = time.monotonic() + _FITTING_SECONDS
        for state, product in due:
            if time.monotonic() > deadline:
                return True
            product.fit_shapes()
            self._touched.add(state)
        return False

    def _rewrite(self) -> None:
        """Have the next commit write every instrument's rows, whether or not they have changed."""
        self._saved.shown.clear()
        self._touched = set(self.instruments.values())
        for state in self._touched:
            state.alarms.changed = True
