"""The one place that decides an instrument's live value, and whether it is current.

The database, the status page and every sink show the ``LiveValue`` that is made here.
"""

import math
import time
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import lru_cache

from sigmaspec import LiveValue, Result

from .._config import InstrumentConfig
from .._record import REUSED, SUPERSEDED, Record
from .alarms import Alarms, health_of, instrument_alarms
from .events import EventLog
from .order import WILD_SECONDS, Newest, Pace, Senders
from .products import RECONFIGURED, ProductState

# A backlog is soon over. Old times that keep coming may be a clock that is wrong.
_BACKLOG_SECONDS = 10
# The year 2000. An earlier time is from a clock that was never set, and tells no age.
_FIRST_DATE = 946_684_800
_RENEWED = "a new measurement is stored"


class InstrumentState:
    """Takes an instrument's results in the order of storage, and the passing of time.

    Every ``now`` is monotonic. ``number`` and ``product`` are those of the live result.
    """

    def __init__(self, name: str, config: InstrumentConfig, events: EventLog) -> None:
        self.name, self._config, self._events = name, config, events
        self.alarms = Alarms(name, None, config, events)
        self.products: dict[str | None, ProductState] = {}
        self.newest, self.pace = Newest(), Pace()
        self.result: Result | None = None
        self.number: int | None = None
        self.product: str | None = None
        self._current = False
        self._count = 0
        self._age = 0.0
        # When the live result came; and the same, moved on by any time that the monitor was deaf.
        self._renewed_at = self._heard_at = time.monotonic()
        self._senders: dict[str | None, Senders] = defaultdict(Senders)
        self._spectrum: bytes | None = None
        self._repeats = 0
        self._since: dict[str, float] = {}

    def reconfigure(self, config: InstrumentConfig) -> None:
        """Take new settings, and clear the alarms that they no longer provide for."""
        if config.silence != self._config.silence or self._config.maintenance:
            self._renewed_at = self._heard_at = time.monotonic()
        if config.maintenance:
            self.newest, self.pace = Newest(), Pace()
        self._config = self.alarms.config = config
        self.alarms.keep_only([] if config.maintenance else instrument_alarms(config), RECONFIGURED)

    def take(self, records: Sequence[Record], now: float, clock: float) -> None:
        """Rank results and count them towards alarms. ``clock`` is the monitor's Unix time."""
        alarms, count, before = self.alarms, self._count, self.newest.measured_at
        for record in records:
            r = record.result
            product = self.products.get(r.product)
            if record.reused:
                record.result = r._replace(flags=(*r.flags, REUSED, SUPERSEDED))
                alarms.rise("conflict", record.reused)
                self._compare(record.raw)
            else:
                self._rank(record, product, now, clock)
            if self._config.maintenance:
                continue
            rejected = r.status == "rejected"
            # The usual case has nothing to count.
            if rejected or record.faults or alarms.active or alarms.streaks:
                alarms.count("rejected", r.reason if rejected else None)
                if not rejected:
                    alarms.count("faulty-channels", record.faults and _imputing(record.faults))
            if product and not rejected:
                product.observe(record)
        if self._count > count:
            self._renewed_at = self._heard_at = now
            self.pace.deliver(now, (self.newest.measured_at - before) / (self._count - count))

    def listen(self, now: float, deaf_for: float) -> None:
        """Look at the time. That for which the monitor has been deaf is no silence."""
        self._heard_at = min(now, self._heard_at + deaf_for)
        silence = self._config.silence
        allowance = silence or self.pace.allowance
        if silence and now - self._heard_at > silence:
            self.alarms.rise("silent", f"no new measurement for {silence:g} s")
        elif (
            allowance and now - self._renewed_at > allowance and "silent" not in self.alarms.active
        ):
            self.alarms.rise("overdue", f"no new result for {allowance:.3g} s")

    def resume(self, seconds: float, renewed: bool) -> None:
        """Go on after storage was blocked. Only a result that was being stored is still current."""
        self._renewed_at, self._heard_at = self._renewed_at + seconds, self._heard_at + seconds
        self._age += seconds
        if not renewed:
            self._withdraw()

    def decide(self) -> LiveValue:
        """Return the present state."""
        serving = self.products.get(self.product)
        # What was measured before a failure doesn't become current again when that ends.
        if self._health(self.alarms.active.keys()) == "failure":
            self._withdraw()
        doubtful = self.newest.disputed or self.newest.doubted or math.isnan(self._age)
        products = {}
        for name, each in self.products.items():
            if name is not None:
                held = doubtful or each is not serving
                products[name] = self._value(each, each.result, each.current, each.count, held)
        whole = self._value(serving, self.result, self._current, self._count, doubtful)
        return replace(whole, products=products) if products else whole

    def _value(
        self, of: ProductState | None, result: Result | None, current: bool, count: int, held: bool
    ) -> LiveValue:
        alarms = frozenset((*self.alarms.active, *(of.alarms.active if of else ())))
        return LiveValue(self._health(alarms), result, current, alarms, count, held=held)

    def _health(self, alarms: Collection[str]) -> str:
        if self._config.maintenance:
            return "function-check"
        if self._age > self._config.max_age:
            if self._age > WILD_SECONDS:
                return "failure"
            alarms = {*alarms, "delayed"}
        return health_of(alarms) if alarms else "good"

    def _withdraw(self) -> None:
        self._current = False
        for product in self.products.values():
            product.current = False

    def _rank(self, record: Record, product: ProductState | None, now: float, clock: float) -> None:
        """Make a result the live one, or flag it as superseded."""
        r, newest, alarms = record.result, self.newest, self.alarms
        run, seq, doubted = newest.run, newest.seq, newest.doubted
        place = r.run, r.seq, r.measured_at, record.received_at
        # A source may invent a run for a message that it couldn't read.
        sound = product and not record.measurement.problem
        if sound and self._senders[r.product].shared(*place):
            alarms.rise("shared-name", "two senders take turns; give each a name of its own")
        elif alarms.active:
            alarms.count("shared-name", None)
        if not newest.advance(*place):
            self._supersede(record, newest.doubted and not doubted, now)
            return
        if self._since:
            self._since.pop("backdated", None)
        if r.run == run and r.seq < seq:
            detail = f"run '{run}': seq went back from {seq} to {r.seq}; change run at a restart"
            self._events.limited(self.name, "restart", detail)
        self.result, self.number, self.product = r, record.number, r.product
        self._current, self._count = r.status != "rejected", self._count + 1
        if product:
            product.result, product.number = r, record.number
            product.current, product.count = self._current, product.count + 1
        self._age = clock - r.measured_at if r.measured_at > _FIRST_DATE else math.nan
        if self._age > self._config.max_age or self._since or alarms.active:
            self._follow_age(now)
        if self._current:
            self._compare(record.raw)
        if alarms.active:
            for alarm in ("backdated", "overdue", "silent", *["conflict"] * (r.run != run)):
                alarms.clear(alarm, _RENEWED)
            alarms.count("conflict", None)

    def _supersede(self, record: Record, casts_doubt: bool, now: float) -> None:
        r = record.result
        record.result = r._replace(flags=(*r.flags, SUPERSEDED))
        if casts_doubt:
            detail = f"run '{r.run}' seq {r.seq} is dated before the live result"
            cause = "which is uncertain, since the instrument's clock may have been set back"
            self._events.limited(self.name, "restart", f"{detail}, {cause}")
        if self._lasts("backdated", now):
            detail = f"run '{r.run}' keeps sending what is older than the live result"
            self.alarms.rise("backdated", f"{detail}; check the instrument's clock")

    def _follow_age(self, now: float) -> None:
        age = self._age
        if not age > self._config.max_age:
            self._since.pop("delayed", None)
            self.alarms.clear("delayed", _RENEWED)
        elif self._lasts("delayed", now):
            detail = f"measurements are {age:.0f} s old when they are stored"
            self.alarms.rise("delayed", f"{detail}; check the instrument's clock and its link")

    def _lasts(self, trouble: str, now: float) -> bool:
        return now - self._since.setdefault(trouble, now) > _BACKLOG_SECONDS

    def _compare(self, spectrum: bytes) -> None:
        """No real measurement repeats the one before in every channel, time after time."""
        before, self._spectrum = self._spectrum, spectrum
        if spectrum == before:
            self._repeats += 1
            if self._repeats >= self._config.max_repeats > 0:
                self.alarms.rise("frozen", f"the same spectrum has come {self._repeats + 1} times")
        elif before is not None and (self._repeats or self.alarms.active):
            self._repeats = 0
            self.alarms.clear("frozen", "the spectrum has changed")


@lru_cache(maxsize=64)
def _imputing(faults: str) -> str:
    channels = faults.split()
    more = f" and {len(channels) - 3} more" if len(channels) > 3 else ""
    return f"imputing {' '.join(channels[:3])}{more}"
