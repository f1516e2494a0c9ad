"""The monitor's loop: receive, evaluate, commit, acknowledge, publish.

This thread alone touches the sources and the database. Models are evaluated in the workers'
threads, sinks run in theirs, and files are loaded again in the loader's.
"""

import gc
import os
import time
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from importlib.metadata import version
from pathlib import Path

from threadpoolctl import threadpool_limits

from sigmaspec import Event, LiveValue, Result, SigmaspecError

from .._plant import Plant, PlantLoader
from .._record import Record
from .._schema import explained
from .._text import log
from .alarms import STORAGE
from .bias import BiasWatch
from .endpoints import Endpoints, OpenSink, OpenSource, failed, update_of
from .events import EventLog, announce
from .health import FleetHealth
from .inputs import Inputs
from .intake import Intake
from .page import Page
from .rows import Writes, event_writes, plant_writes, stored_size
from .saved_state import blocked_writes
from .signals import Signals
from .store import StorageBlocked, Store
from .systemd import notify
from .workers import Workers

_TICK_SECONDS = 0.2
# A lock that is over sooner than this is no cause for an alarm.
_BLOCKED_SECONDS = 1
# How long a stop or a reload goes on reading from a source whose senders keep sending. A source
# whose senders don't resend would lose what it has queued, so a stop reads from that kind for
# longer.
_DRAIN_SECONDS = 2
_LONG_DRAIN_SECONDS = 10


def run(path: Path, signals: Signals) -> None:
    """Monitor until a signal says to stop."""
    loader = PlantLoader(path, keep_models=True)
    plant = loader.load()
    _tune_interpreter()
    with explained(plant.database), ExitStack() as stack:
        monitor = Monitor(plant, loader, signals)
        stack.callback(monitor.close)
        loader.watch(plant)
        stack.callback(loader.stop)
        monitor.start()
        while signals.stopped_at is None:
            monitor.step()
            if signals.hung_up:
                signals.hung_up, loader.wanted = False, True
            while not loader.reloads.empty():
                monitor.reload(loader.reloads.get())
                loader.serving = monitor.plant
        notify("STOPPING=1")
        monitor.stop()


def _tune_interpreter() -> None:
    # Left alone, the garbage collector would go over every library's objects, and each batch in
    # flight, many times.
    gc.freeze()
    gc.set_threshold(20_000)
    # Freeing one large block raises glibc's threshold for mmap (see mallopt(3)). It then reuses the
    # memory of a batch's arrays, and no longer asks the system for it each time.
    bytes(30 << 20)


class Monitor:
    """Joins the sources, the workers, the database and the sinks."""

    def __init__(self, plant: Plant, loader: PlantLoader, signals: Signals) -> None:
        self.plant, self._loader, self._signals = plant, loader, signals
        self._events = EventLog()
        self._store = store = Store(plant.database, self._events)
        self._inputs = Inputs(signals.wake)
        self._sources = Endpoints("sources", OpenSource, self._events, self._inputs)
        self._sinks = Endpoints("sinks", OpenSink, self._events, self._inputs)
        self._page = Page()
        self._connections = self._sources, self._sinks, self._page
        self._workers = Workers(signals.wake)
        self._health = FleetHealth(store.db, self._events)
        self._intake = Intake(store, self._health, self._events)
        self._biases = BiasWatch(store.path)
        self._published: Mapping[str, LiveValue] = {}
        self._started = time.monotonic()
        self._next_tick = 0.0
        self._received = False

    def start(self) -> None:
        for connections in self._connections:
            connections.configure(self.plant)
        detail = f"sigmaspec {version('sigmaspec')}, process {os.getpid()}, {self.plant.path}"
        self._events.add(None, "start", detail)
        self._serve(self.plant)
        log.info("ready: monitoring %s", ", ".join(self.plant.stations))
        notify("READY=1")

    def step(self, sources: list[OpenSource] | None = None) -> None:
        """Wait for something to do, and do it. Read from ``sources``, by default all."""
        sources = self._sources.open if sources is None else sources
        sources = [] if self._workers.congested else sources
        pollables = [each for source in sources for each in source.pollables()]
        # A source that has just given something may have more, and no socket to say so.
        if not self._signals.wait(pollables, 0) and not self._received:
            if not self._intake.in_flight:
                self._store.rest()
            self._signals.wait(pollables, max(0, self._next_tick - time.monotonic()) + 0.001)
        self._received = any([self._receive(source) for source in sources])  # noqa: C419
        for change in self._inputs.take():
            self._health.change(change)
        self._commit(self._workers.collect())
        self._inputs.answer()
        if time.monotonic() >= self._next_tick:
            self._tick(deaf=not sources)

    def reload(self, plant: Plant | str) -> None:
        """Take a new plant whole, or keep the old one and log why."""
        if isinstance(plant, str):
            self._events.add(None, "reload-failed", f"{plant}; nothing has changed")
            return
        deadline = time.monotonic() + _DRAIN_SECONDS
        for source in self._sources.leaving(plant):
            while self._receive(source) and time.monotonic() < deadline:
                self._commit(self._workers.collect())
        try:
            for connections in self._connections:
                connections.configure(plant)
        except SigmaspecError as error:
            self._events.add(None, "reload-failed", f"{error}; going back to the old configuration")
            self._reopen()
            return
        for name, problem in plant.problems.items():
            self._events.add(name, "reload-failed", f"{problem}; the old model still serves")
        self._events.add(None, "reload", str(plant.path))
        self._serve(plant)

    def stop(self) -> None:
        """Store all that has been received, and tell the sinks that no value is current."""
        began = time.monotonic()
        while not self._signals.out_of_time:
            seconds = time.monotonic() - began
            sources = [
                source
                for source in self._sources.open
                if seconds < (_DRAIN_SECONDS if source.resends else _LONG_DRAIN_SECONDS)
            ]
            unread = sources and self._workers.congested
            self.step(sources)
            if not (self._intake.in_flight or self._received or unread):
                break
        self._commit(self._workers.collect() + self._workers.abandon())
        while self._health.follow_shapes() and not self._signals.out_of_time:
            self._beat()
        writes = self._store.periodic_writes() + self._intake.sequences.settle(now=True)
        self._events.summarise(now=True)
        self._events.add(None, "stop", "everything received is stored")
        self._commit([], writes)
        self._published = failed(self._published)
        self._publish([], [])

    def close(self) -> None:
        self._inputs.close()
        for connections in self._connections:
            connections.close()
        self._biases.close()
        self._store.close()

    def _reopen(self) -> None:
        for connections in self._connections:
            try:
                connections.configure(self.plant)
            except SigmaspecError as error:
                self._events.add(None, "reload-failed", f"{error}; it is closed")

    def _serve(self, plant: Plant) -> None:
        self.plant = plant
        threadpool_limits(plant.config.threads)
        self._events.instruments = set(plant.stations)
        self._store.configure(plant.config)
        self._workers.configure(plant)
        self._health.configure(plant)
        self._biases.configure(self._health.serving())
        self._commit([], plant_writes(plant))

    def _receive(self, source: OpenSource) -> bool:
        if (batch := source.receive(self._workers.batch)) is None:
            return False
        for record in self._intake.admit(source, batch, self.plant.stations):
            self._workers.add(record)
        # A source may end a fault by giving a measurement. The fault's alarm is cleared now, or the
        # new value would be withdrawn because of it. An event may announce a fault that will be
        # over before the next tick.
        if self._health.faulty or batch.events:
            self._follow_sources()
        return True

    def _follow_sources(self) -> None:
        self._health.follow_sources(self._intake.faults(self._sources.open, self.plant.stations))

    def _tick(self, deaf: bool) -> None:
        self._next_tick = time.monotonic() + _TICK_SECONDS
        self._follow_sources()
        if self._health.follow_shapes():
            # Spectra pile up while a baseline waits for its filters, so the next tick comes after
            # one batch.
            self._next_tick = 0.0
        self._health.listen(deaf, self._store.disk.warning(self.plant.config.min_free_mb))
        if biases := self._biases.take():
            self._health.compare(biases)
        for sink in self._sinks.open:
            sink.report()
        writes = self._store.periodic_writes() + self._intake.sequences.settle()
        self._events.summarise()
        self._commit([], writes)
        self._beat()

    def _commit(self, records: list[Record], more: Writes | None = None) -> None:
        """Commit records with the pending events, and only then tell the sources and sinks."""
        writes = (more or []) + self._store.clock_writes()
        news = records or self._events.pending or self._health.unwritten
        if not (news or any(rows for _, rows in writes)):
            # Duplicates of what is stored need no commit.
            self._intake.acknowledge([])
            return
        self._store.number(records)
        self._health.take(records)
        writes += self._store.take(records)
        writes += self._intake.sequences.advance(records)
        writes += self._health.writes()
        events = self._events.take()
        if seconds := self._commit_with_retry(writes + event_writes(events), records):
            self._page.storage_alarm = None
            self._health.unblock(seconds, records)
            self._events.add(
                None, "alarm-cleared", f"{STORAGE}: it was blocked for {seconds:.0f} s"
            )
        self._intake.acknowledge(records)
        # After a block the live values are decided anew, in the commit that follows at once.
        self._published = self._published if seconds else self._health.live
        if self._sinks.open:
            results = [r.result for r in records if r.result.instrument in self._published]
            self._publish(results, events)
        if seconds:
            self._commit([])

    def _commit_with_retry(self, writes: Writes, records: list[Record]) -> float:
        """Commit, however long it takes. Nothing is read meanwhile, which holds senders back.

        Return the seconds that it took, if that raised the alarm.
        """
        began, alarm = time.monotonic(), None
        size = sum(map(stored_size, records))
        while True:
            try:
                self._store.commit(writes, size)
                return time.monotonic() - began if alarm else 0
            except StorageBlocked as error:
                if self._signals.out_of_time:
                    raise SigmaspecError(
                        f"{self._store.path}: {error}; stopped with {len(self._intake.in_flight)} "
                        "measurements neither stored nor acknowledged"
                    ) from error
                if alarm is None and time.monotonic() - began > _BLOCKED_SECONDS:
                    detail = f"{STORAGE}: {error}; nothing is stored or acknowledged meanwhile"
                    alarm = Event(time.time(), None, "alarm", detail)
                    writes += self._raise_storage_alarm(alarm)
            self._beat()
            # A shorter retention can't wait for the reload, since that needs a commit.
            self._store.retention.configure(self._loader.latest)
            if not self._store.make_room():
                time.sleep(0.05 if alarm is None else 0.25)

    def _raise_storage_alarm(self, alarm: Event) -> Writes:
        """Show the alarm on every output. Return its event's row if that can't be stored yet."""
        unwritten = event_writes([alarm])
        with suppress(StorageBlocked):
            shown = blocked_writes(
                self._health.instruments, alarm.time, alarm.detail.partition(" ")[2]
            )
            self._store.commit(shown + unwritten, despite_readers=True)
            unwritten = []
        announce(alarm)
        self._page.storage_alarm = alarm
        self._published = failed(self._published or self._health.live, STORAGE)
        self._publish([], [alarm])
        return unwritten

    def _publish(self, results: list[Result], events: list[Event]) -> None:
        update = update_of(self._published, int(time.monotonic() - self._started), results, events)
        for sink in self._sinks.open:
            sink.publish(update)

    def _beat(self) -> None:
        """Tell systemd, the status page and the sinks that the loop is alive."""
        notify("WATCHDOG=1")
        self._page.beat()
        for sink in self._sinks.open:
            sink.beat(update_of(self._published, int(time.monotonic() - self._started)))
