"""Follows one instrument, and makes the ``LiveValue`` that every output shows.

``rule`` says whether a value stands for the process. This module feeds it, and keeps the alarms
that concern the instrument as a whole.
"""

import math
import time
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import lru_cache

from sigmaspec import LiveValue

from .._config import InstrumentConfig
from .._record import IDLE, IN_DOUBT, MAINTENANCE, MEASURING, SUPERSEDED, WRONG_PRODUCT, Record
from .alarms import Alarms, health_of, instrument_alarms
from .checks import CheckChart
from .clock import BACKLOG_SECONDS
from .events import EventLog
from .order import WILD_SECONDS, Newest, Pace, Senders
from .products import RECONFIGURED, ProductState
from .rule import LiveResult, Present, exclusion
from .states import StateHistory

# The year 2000. An earlier time is from a clock that was never set, and tells no age.
_FIRST_DATE = 946_684_800
_RENEWED = "a new measurement is stored"


class InstrumentState:
    """Takes an instrument's results in the order of storage, and the passing of time.

    Every ``now`` is monotonic. ``product`` is that of the live result. ``losses`` counts what its
    sources have reported lost, and ``loss`` is the last reason that one gave.
    """

    def __init__(
        self, name: str, config: InstrumentConfig, states: StateHistory, events: EventLog
    ) -> None:
        self.name, self.states, self._config, self._events = name, states, config, events
        self.alarms = Alarms(name, None, config, events)
        self.products: dict[str | None, ProductState] = {}
        self.checks: dict[str, CheckChart] = {}
        self.newest, self.pace, self.live = Newest(), Pace(), LiveResult()
        self.product: str | None = None
        self.losses, self.loss = 0, ""
        self._state = MEASURING
        # How old the live result was when it was stored.
        self._age = 0.0
        # ``_renewed_at`` is when the live result came, and times ``overdue``. ``_heard_at`` times
        # ``silent``: it is later by any time for which the monitor has since read from no source.
        self._renewed_at = self._heard_at = time.monotonic()
        self._senders: dict[str | None, Senders] = defaultdict(Senders)
        self._spectrum: bytes | None = None
        self._repeats = 0
        # The file that had the last row of the process, if that row was history and so didn't
        # become live.
        self._passed_over: str | None = None
        # When the cause of ``delayed`` or ``backdated`` began. Each rises only if that outlasts a
        # backlog.
        self._since: dict[str, float] = {}

    @property
    def every_alarms(self) -> list[Alarms]:
        """The instrument's own alarms, and each product's."""
        return [self.alarms, *(product.alarms for product in self.products.values())]

    @property
    def _every_live(self) -> list[LiveResult]:
        return [self.live, *(product.live for product in self.products.values())]

    def reconfigure(self, config: InstrumentConfig) -> None:
        """Take new settings, and clear the alarms that they no longer provide for."""
        if config.silence != self._config.silence:
            self._renewed_at = self._heard_at = time.monotonic()
        self._config = self.alarms.config = config
        self.alarms.keep_only(instrument_alarms(config), RECONFIGURED)
        self.states.configure(config.maintenance)
        self.follow_state()

    def follow_state(self) -> None:
        """Do what a change between measuring, idle and maintenance calls for."""
        before, self._state = self._state, self.states.present.state
        backdated = "backdated" in self.alarms.active
        for alarms in self.every_alarms:
            alarms.suspend(self._state == MAINTENANCE)
        if self._state == before:
            return
        # A pause is no silence, and says nothing of the pace.
        self._renewed_at = self._heard_at = time.monotonic()
        self.pace.interrupt()
        self._since, self._age = {}, 0.0
        if self._state == IDLE:
            for alarm in ("silent", "overdue", "delayed"):
                self.alarms.clear(alarm, "the instrument is idle")
        if self._state == MAINTENANCE:
            # Maintenance may change the lamp, the pace or the clock, so what was learnt of them is
            # dropped. The newest measurement is remembered, or a late arrival could pass for it,
            # unless the order of arrivals is already in doubt.
            self.newest = Newest() if self.newest.doubt or backdated else self.newest
            self.pace = Pace()
            for product in self.products.values():
                product.forget_drift()

    def take(self, records: Sequence[Record], now: float, clock: float) -> None:
        """Rank results and count them towards alarms. ``clock`` is the monitor's Unix time."""
        alarms, count, before = self.alarms, self.live.count, self.newest.measured_at
        for record in records:
            r = record.result
            product = self.products.get(r.product)
            if (flags := exclusion(record)) is None:
                self._rank(record, product, now, clock)
            elif not self._set_aside(record, product, flags):
                continue
            # What was measured before maintenance says nothing of the instrument as it is now.
            if alarms.suspended or record.period.since < self.states.serviced_at:
                continue
            rejected = r.status == "rejected"
            # The usual case has nothing to count.
            if rejected or record.faults or record.mismatch or alarms.active or alarms.streaks:
                alarms.count("rejected", r.reason if rejected else None)
                if not rejected:
                    alarms.count("faulty-channels", record.faults and _imputing(record.faults))
                    alarms.count(WRONG_PRODUCT, record.mismatch)
            if product and not rejected:
                product.observe(record)
        if renewed := self.live.count - count:
            self._renewed_at = self._heard_at = now
            self.pace.deliver(now, (self.newest.measured_at - before) / renewed)

    def listen(self, now: float, deaf_for: float) -> None:
        """Raise ``silent`` or ``overdue``. Seconds in which no source was read are no silence."""
        if self._state != MEASURING:
            return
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
            for live in self._every_live:
                live.withdraw("storage has been blocked since it was measured")

    def decide(self) -> LiveValue:
        """Return the present state."""
        failed = self._health(self.alarms.active.keys()) == "failure"
        doubt = "its time is before the year 2000" if math.isnan(self._age) else self.newest.doubt
        now = Present(
            self.states.present, failed, self.losses, self.loss, self.alarms.repairs, doubt
        )
        serving, products = self.products.get(self.product), {}
        for name, each in self.products.items():
            if name is not None:
                other = None if each is serving else "another product has been measured since"
                in_force = each.is_in_force(each.live.calibration)
                each.live.review(now._replace(doubt=other or doubt), in_force)
                products[name] = self._value(each.live, each)
        self.live.review(now, bool(serving and serving.is_in_force(self.live.calibration)))
        whole = self._value(self.live, serving)
        return replace(whole, products=products) if products else whole

    def _value(self, live: LiveResult, of: ProductState | None) -> LiveValue:
        alarms = frozenset((*self.alarms.active, *(of.alarms.active if of else ())))
        period = self.states.present
        return LiveValue(
            self._health(alarms), live.result, live.current, alarms, live.count,
            held=live.current and live.reason is not None, reason=live.reason,
            state=period.state, product=period.product, batch=period.batch,
        )  # fmt: skip

    def _health(self, alarms: Collection[str]) -> str:
        if self._state == MAINTENANCE:
            return "function-check"
        if self._age > self._config.max_age:
            if self._age > WILD_SECONDS:
                return "failure"
            alarms = {*alarms, "delayed"}
        return health_of(alarms) if alarms else "good"

    def _set_aside(
        self, record: Record, product: ProductState | None, flags: tuple[str, ...]
    ) -> bool:
        """Take a result that can't be live. Return whether it counts towards the alarms."""
        r, m = record.result, record.measurement
        record.result = r._replace(flags=(*r.flags, *flags, SUPERSEDED))
        if record.reused:
            self.alarms.rise("conflict", record.reused)
        if m.check:
            if m.file and m.file == self._passed_over and not m.history:
                # The file ends in a check, so its newest row of the process was taken for history.
                for live in self._every_live:
                    live.doubt(f"{m.file} may hold a newer measurement, before its check sample")
            if not record.repeated:
                self._chart(record, product, m.check)
            return False
        if record.period.state != MEASURING:
            return False
        if record.doubt:
            self._events.limited(self.name, IN_DOUBT, record.doubt)
            for live in () if m.history else self._every_live:
                live.doubt(record.doubt)
            return False
        if record.reused or (record.repeated and record.raw == self._spectrum):
            self._compare(record.raw)
        if m.history and not record.repeated:
            self._passed_over = m.file
            # A file's earlier rows count only if they were read, and are newer than the live one.
            return r.status != "rejected" and r.measured_at > self.newest.measured_at
        return not record.repeated

    def _chart(self, record: Record, product: ProductState | None, name: str) -> None:
        station = record.station
        if name not in self.checks:
            cure = f"add [instruments.{self.name}.checks.{name}]"
            self._events.limited(self.name, "check", f"'{name}' is stored, and not charted; {cure}")
        elif record.result.status == "rejected":
            self._events.limited(
                self.name, "check", f"'{name}' is rejected: {record.result.reason}"
            )
        elif station and product and product.is_in_force(station.calibrated_by):
            self.checks[name].observe(record, self.alarms)

    def _rank(self, record: Record, product: ProductState | None, now: float, clock: float) -> None:
        """Make a result the live one, or flag it as superseded."""
        r, newest, alarms = record.result, self.newest, self.alarms
        run, seq, doubted = newest.run, newest.seq, newest.doubted
        place = r.run, r.seq, r.measured_at, record.received_at
        # A source may invent a run for a message that it couldn't read, which would look like a
        # second sender.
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
        self.product, self._passed_over = r.product, None
        self.live.renew(record, alarms.repairs)
        if product and r.product is not None:
            product.live.renew(record, alarms.repairs)
        # A fast clock makes an old measurement look fresh, but it is at least as old as the time
        # for which its sender says that it has waited.
        made_at = min(r.measured_at, record.received_at - record.measurement.waited)
        self._age = clock - made_at if r.measured_at > _FIRST_DATE else math.nan
        if self._age > self._config.max_age or self._since or alarms.active:
            self._follow_age(now)
        if r.status != "rejected":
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
        """Raise or clear ``delayed``, by the live result's age when it was stored."""
        age = self._age
        if not age > self._config.max_age:
            self._since.pop("delayed", None)
            self.alarms.clear("delayed", _RENEWED)
        elif self._lasts("delayed", now):
            detail = f"measurements are {age:.0f} s old when they are stored"
            self.alarms.rise("delayed", f"{detail}; check the instrument's clock and its link")

    def _lasts(self, trouble: str, now: float) -> bool:
        return now - self._since.setdefault(trouble, now) > BACKLOG_SECONDS

    def _compare(self, spectrum: bytes) -> None:
        """Raise or clear ``frozen``. Noise keeps real spectra from repeating in every channel."""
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
