"""The open sources and sinks. One that fails is logged, and costs the others nothing."""

import queue
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Generic, TypeVar

from sigmaspec import Batch, DataSource, SigmaspecError, Sink, Update

from .._config import make_endpoints
from .._plant import Plant
from .._text import describe
from .events import EventLog

_SINK_BACKLOG = 256


class Inlet:
    """An open source. ``resends`` is true if it cares whether what it gave was stored."""

    def __init__(self, table: dict[str, Any], source: DataSource, events: EventLog) -> None:
        self.table, self.source, self._events = table, source, events
        self.resends = type(source).stored is not DataSource.stored
        self._resting_until = 0.0
        self._open = True

    def pollables(self) -> list[Any]:
        return self._call(self.source.pollables) or [] if self._awake() else []

    def receive(self, limit: int) -> Batch | None:
        batch = self._call(self.source.receive, limit) if self._awake() else None
        if batch and (batch.measurements or batch.events or batch.receipt):
            return batch
        return None

    def stored(self, batch: Batch, rows: list[int] | None = None) -> None:
        """Tell the source that a batch, or some rows of it, are committed."""
        if self._open and rows is None:
            self._call(self.source.stored, batch)
        elif self._open:
            self._call(self.source.partly_stored, batch, rows)

    def close(self) -> None:
        self._open = False
        self._call(self.source.close)

    def _awake(self) -> bool:
        return time.monotonic() >= self._resting_until

    def _call(self, method: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return method(*arguments)
        except Exception as error:
            self._events.limited(None, "source-error", f"{self.table['kind']}: {describe(error)}")
            self._resting_until = time.monotonic() + 0.25
            return None


class Outlet:
    """An open sink, with its thread. If it falls behind, the oldest updates are dropped."""

    def __init__(self, table: dict[str, Any], sink: Sink, events: EventLog) -> None:
        self.table, self._sink, self._events = table, sink, events
        self._updates: queue.SimpleQueue[Update | None] = queue.SimpleQueue()
        self._missed = 0
        self._error: str | None = None
        self._thread = threading.Thread(target=self._work, name="sink", daemon=True)
        self._thread.start()

    def publish(self, update: Update) -> None:
        if self._updates.qsize() >= _SINK_BACKLOG:
            with suppress(queue.Empty):
                self._updates.get_nowait()
                self._missed += 1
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
        while update := self._updates.get():
            try:
                self._sink.publish(update)
            except Exception as error:
                self._error = describe(error)
        with suppress(Exception):
            self._sink.close()


_Open = TypeVar("_Open", Inlet, Outlet)


class Endpoints(Generic[_Open]):
    """Keeps the tables under one key of the configuration open, across reloads."""

    def __init__(self, key: str, wrap: type[_Open], events: EventLog) -> None:
        self.open: list[_Open] = []
        self._key, self._events = key, events
        self._wrap: type[_Open] = wrap

    def leaving(self, plant: Plant) -> list[_Open]:
        """Return those that ``plant`` no longer has."""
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
        kept = [each.table for each in self.open]
        endpoints = make_endpoints(plant.config, self._key, plant.path)
        for place, table in enumerate(getattr(plant.config, self._key)):
            if table in kept:
                continue
            try:
                # ZeroMQ lets go of an address a moment after its socket is closed.
                _open(endpoints[place], plant.path.parent, patience=0.5 if leaving else 0)
            except Exception as error:
                where = f"{plant.path}: {self._key}[{place + 1}]"
                raise SigmaspecError(f"{where}: {describe(error)}") from error
            self.open.append(self._wrap(table, endpoints[place], self._events))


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
