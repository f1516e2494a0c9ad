"""The open sources and sinks. One that fails is logged, and costs the others nothing."""

import queue
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Generic, TypeVar

from sigmaspec import Batch, DataSource, Event, LiveValue, Result, SigmaspecError, Sink, Update

from .._config import make_endpoints
from .._plant import Plant
from .._text import describe
from .alarms import STALL_SECONDS, setups
from .events import EventLog
from .inputs import Inputs

_SINK_BACKLOG = 256


class OpenSource:
    """An open source. It ``resends`` what isn't stored if it overrides ``DataSource.stored``."""

    def __init__(self, table: dict[str, Any], source: DataSource, events: EventLog) -> None:
        self.table, self.endpoint, self._events = table, source, events
        self.resends = type(source).stored is not DataSource.stored
        self._resting_until = 0.0
        self._open = True

    def pollables(self) -> list[Any]:
        return self._call(self.endpoint.pollables) or [] if self._awake() else []

    def receive(self, limit: int) -> Batch | None:
        batch = self._call(self.endpoint.receive, limit) if self._awake() else None
        if batch and (batch.measurements or batch.events or batch.notices or batch.receipt):
            return batch
        return None

    def stored(self, batch: Batch, rows: list[int] | None = None) -> None:
        """Tell the source that a batch, or some rows of it, are committed."""
        if self._open and rows is None:
            self._call(self.endpoint.stored, batch)
        elif self._open:
            self._call(self.endpoint.partly_stored, batch, rows)

    def faults(self) -> Mapping[str | None, str]:
        return self._call(self.endpoint.current_faults) or {}

    def close(self) -> None:
        self._open = False
        self._call(self.endpoint.close)

    def _awake(self) -> bool:
        return time.monotonic() >= self._resting_until

    def _call(self, method: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return method(*arguments)
        except Exception as error:
            self._events.limited(None, "source-error", f"{self.table['kind']}: {describe(error)}")
            self._resting_until = time.monotonic() + 0.25
            return None


class OpenSink:
    """An open sink, with its thread. If it falls behind, the oldest updates are dropped."""

    def __init__(self, table: dict[str, Any], sink: Sink, events: EventLog) -> None:
        self.table, self.endpoint, self._events = table, sink, events
        self._updates: queue.SimpleQueue[Update | None] = queue.SimpleQueue()
        self._missed = 0
        self._beat_at = time.monotonic()
        self._stalled = False
        self._error: str | None = None
        self._thread = threading.Thread(target=self._work, name="sink", daemon=True)
        self._thread.start()

    def publish(self, update: Update) -> None:
        if self._updates.qsize() >= _SINK_BACKLOG:
            with suppress(queue.Empty):
                self._updates.get_nowait()
                self._missed += 1
        self._updates.put(update)

    def beat(self, update: Update) -> None:
        """Hear that the loop is alive, with an update that holds only the present state."""
        self._beat_at = time.monotonic()
        if (self.endpoint.wants_heartbeats or self._stalled) and self._updates.empty():
            self._updates.put(update)

    def report(self) -> None:
        """Log what has gone wrong since the last call."""
        if self._missed:
            detail = f"{self.table['kind']} is behind, and missed {self._missed} updates"
            self._events.limited(None, "sink-error", detail)
        if self._error:
            self._events.limited(None, "sink-error", f"{self.table['kind']}: {self._error}")
        self._missed, self._error = 0, None

    def close(self) -> None:
        self._updates.put(None)
        self._thread.join(timeout=3)

    def _work(self) -> None:
        for update in self._coming():
            try:
                self.endpoint.publish(update)
            except Exception as error:
                self._error = describe(error)
        with suppress(Exception):
            self.endpoint.close()

    def _coming(self) -> Iterator[Update]:
        """Yield the updates, and one of failure if the loop hangs and so can't say so itself."""
        last = None
        while True:
            try:
                if (last := self._updates.get(timeout=1)) is None:
                    return
                self._stalled = False
                yield last
            except queue.Empty:
                if last and not self._stalled and time.monotonic() - self._beat_at > STALL_SECONDS:
                    self._stalled = True
                    yield update_of(failed(last.live or {}), last.heartbeat)


def update_of(
    live: Mapping[str, LiveValue],
    heartbeat: int,
    results: Sequence[Result] = (),
    events: Sequence[Event] = (),
) -> Update:
    health = {name: value.health for name, value in live.items()}
    return Update(list(results), list(events), health, live=live, heartbeat=heartbeat)


def failed(live: Mapping[str, LiveValue], *alarms: str) -> dict[str, LiveValue]:
    """Return live values as they are shown while the monitor itself can't work."""
    return {
        name: replace(
            value,
            health="failure",
            current=False,
            reason="the monitor isn't working",
            alarms=value.alarms.union(alarms),
            products=failed(value.products, *alarms),
        )
        for name, value in live.items()
    }


_Open = TypeVar("_Open", OpenSource, OpenSink)


class Endpoints(Generic[_Open]):
    """Keeps the tables under one key of the configuration open, across reloads."""

    def __init__(self, key: str, wrap: type[_Open], events: EventLog, inputs: Inputs) -> None:
        self.open: list[_Open] = []
        self._key, self._events, self._inputs = key, events, inputs
        self._wrap: type[_Open] = wrap

    def leaving(self, plant: Plant) -> list[_Open]:
        """Return the open sources or sinks that ``plant`` no longer has."""
        return [each for each in self.open if each.table not in getattr(plant.config, self._key)]

    def close(self) -> None:
        while self.open:
            self.open.pop().close()

    def configure(self, plant: Plant) -> None:
        """Close what is gone, and open what is new."""
        leaving = self.leaving(plant)
        for each in leaving:
            self.open.remove(each)
            each.close()
        kept, instruments = list(self.open), setups(plant)
        endpoints = make_endpoints(plant.config, self._key, plant.path)
        for place, table in enumerate(getattr(plant.config, self._key)):
            new = endpoints[place]
            endpoint = next((each.endpoint for each in kept if each.table == table), new)
            with named_errors(plant, self._key, place):
                endpoint.set_instruments(instruments, plant.folder)
                if endpoint is new:
                    if isinstance(new, Sink):
                        new.set_inputs(self._inputs.submit)
                    # ZeroMQ lets go of an address a moment after its socket is closed.
                    _open(new, plant.folder, patience=0.5 if leaving else 0)
                    self.open.append(self._wrap(table, new, self._events))


@contextmanager
def named_errors(plant: Plant, key: str, place: int) -> Iterator[None]:
    """Turn whatever a source or sink raises into an error that names its table."""
    try:
        yield
    except Exception as error:
        raise SigmaspecError(f"{plant.path}: {key}[{place + 1}]: {describe(error)}") from error


def _open(endpoint: DataSource | Sink, directory: Path, patience: float) -> None:
    deadline = time.monotonic() + patience
    while True:
        try:
            return endpoint.open(directory)
        except Exception:
            with suppress(Exception):
                endpoint.close()
            if time.monotonic() >= deadline:
                raise
            time.sleep(0.05)
