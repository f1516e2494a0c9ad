"""The interfaces through which measurements reach the monitor, and results leave it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import BaseModel, ConfigDict

from .._arrays import Array


@dataclass(slots=True, eq=False)
class Measurement:
    """One vector or matrix, known by ``(instrument, run, seq)``; ``time`` is Unix seconds.

    ``values`` and ``sd`` are float32 or float64. A source that knows the ``axis`` gives it, with
    ``unit``, ``row_axis`` and ``channels`` as in ``Spectra``, and the monitor compares them with
    the model's. A measurement with a ``problem`` is stored as rejected for that reason.
    """

    instrument: str
    run: str
    seq: int
    time: float
    values: Array
    sd: Array | None = None
    sample: str | None = None
    axis: Array | None = None
    unit: str | None = None
    problem: str | None = None
    row_axis: Array | None = None
    channels: list[str] | None = None


class Event(NamedTuple):
    """A line of the event log."""

    time: float
    instrument: str | None
    kind: str
    detail: str


@dataclass(eq=False)
class Batch:
    """What a source has received. ``receipt`` is the source's own, for when it is stored."""

    measurements: list[Measurement] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    receipt: Any = None


class Result(NamedTuple):
    """A stored result. ``predictions`` maps a property to its value and standard deviation."""

    instrument: str
    run: str
    seq: int
    sample: str | None
    measured_at: float
    model: str
    status: str
    reason: str | None
    flags: tuple[str, ...]
    missing: int
    t2: float | None
    t2_limit: float | None
    q: float | None
    q_limit: float | None
    predictions: dict[str, tuple[float, float]]


class Update(NamedTuple):
    """What one commit stored, and each instrument's NAMUR NE 107 state after it.

    A state is ``good``, ``maintenance-required``, ``out-of-specification``, ``function-check``
    or ``failure``. Alarms are the events of kind ``alarm`` and ``alarm-cleared``.
    """

    results: list[Result]
    events: list[Event]
    health: dict[str, str]


class Endpoint(BaseModel):
    """A source or a sink. Its pydantic fields are its keys in the configuration.

    Validating one opens nothing. What ``open`` makes goes into private attributes.
    """

    model_config = ConfigDict(extra="forbid")

    def open(self, directory: Path) -> None:
        """Get ready. Paths in the configuration are relative to ``directory``."""

    def close(self) -> None:
        """Release whatever ``open`` took."""


class DataSource(Endpoint, ABC):
    """Yields batches of measurements, and is told when each is stored.

    One thread makes all the calls. The monitor stores a repeated measurement only once, so a
    source should offer again whatever it wasn't told is stored.
    """

    def pollables(self) -> list[Any]:
        """Return the ZeroMQ sockets or file descriptors that turn readable when data waits.

        A source that has none is asked several times a second.
        """
        return []

    @abstractmethod
    def receive(self, limit: int) -> Batch:
        """Return up to ``limit`` of the measurements that wait, without blocking."""

    def stored(self, batch: Batch) -> None:
        """Hear that all of a batch is committed. Batches may be committed out of order."""

    def partly_stored(self, batch: Batch, rows: list[int]) -> None:
        """Hear that these rows of a batch are committed early. ``stored`` still follows."""


class Sink(Endpoint, ABC):
    """Passes results on. It has a thread of its own, and misses updates if it falls behind."""

    @abstractmethod
    def publish(self, update: Update) -> None:
        """Pass on what has just been committed."""
