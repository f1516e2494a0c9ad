"""The interfaces through which measurements reach the monitor, and results leave it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

from pydantic import BaseModel, ConfigDict

from .._arrays import Array
from .._data.classes import Identity


@dataclass(slots=True, eq=False)
class Measurement:
    """One vector or matrix, as a source hands it to the monitor.

    Parameters
    ----------
    instrument, run, seq : str, str and int
        Together these identify it. ``seq`` rises within a run.
    time : float
        When it was measured, in Unix seconds.
    values : array of shape (n_channels,) or (n_rows, n_channels)
        float32 or float64. NaN marks a missing channel.
    sd : array like ``values``, optional
        The standard deviation of each value.
    sample : str, optional
        The sample's name.
    axis, unit, row_axis, channels : optional
        As in ``Spectra``. The monitor compares them with the model's.
    problem : str, optional
        Has it stored as rejected, for this reason. Floating-point ``values`` can still be
        exported and reprocessed, so give bytes (uint8) for what can't be trusted as numbers.
    product : str, optional
        Chooses among the instrument's products. Without one, the product of the instrument's
        state serves, or else its own model.
    batch : str, optional
        The batch of the process that it belongs to. By default that of the instrument's state,
        and with "" none.
    check : str, optional
        Names the check sample that was scanned. Such a scan is never live, and is in no batch.
    history : bool
        True if the instrument has measured something newer, as for the earlier rows of a log.
        It is then stored, and is never live.
    fingerprint : str, optional
        A digest of its content, for a source whose ``run`` may change, as a file's name does.
        The monitor remembers it for good, and leaves out what it has stored, unless
        ``file_digest`` or ``place`` shows that it was written anew.
    file : str, optional
        The name of the file that it came from, for the ``pattern`` of a check sample. With a
        ``fingerprint`` too, numbers that are a copy or an edit of stored ones are flagged
        ``repeated``, and are never live.
    doubt : str, optional
        Why the source can't tell whether this is the newest measurement. It is then stored, and is
        never live. Unless it is ``history``, the live value becomes uncertain, for this reason.
    waited : float
        For how many seconds its sender has held it, if that is known. The monitor can then tell
        the instrument's state at the scan, even if the scan is late and the clock is fast.
    place : str, optional
        Its place in ``file``, such as its time stamp or the fingerprint of the row before it.
        If the file is rewritten with another row in that place, that row is in doubt.
    file_digest : str, optional
        A digest of the fingerprints of all the rows of ``file``; for a file of one row, that row's
        fingerprint. It reveals a copy of a stored file. None for a row that was appended to a file.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec import Measurement
    >>> Measurement("nir1", "monday", 0, 1.8e9, np.ones(700), product="diesel").values.shape
    (700,)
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
    product: str | None = None
    batch: str | None = None
    check: str | None = None
    history: bool = False
    fingerprint: str | None = None
    file: str | None = None
    doubt: str | None = None
    waited: float = 0.0
    place: str | None = None
    file_digest: str | None = None


@dataclass(eq=False)
class StateChange:
    """Tells the monitor what the plant is doing. It is taken whole, or refused whole.

    A source gives it to ``Batch.announce``, and a sink to the function of ``Sink.set_inputs``.

    Parameters
    ----------
    instrument : str
        One of the configuration's.
    origin : str
        Where it came from, for the event log.
    state : {"measuring", "idle", "maintenance"}, optional
        None leaves it as it is.
    product, batch : str, optional
        For the measurements that name none. None leaves each as it is, and "" clears it.
    time : float, optional
        When it happened, by the clock that dates the instrument's measurements. By default, now.
    key : str, optional
        Identifies a change that may be sent twice. The second is acknowledged, and does nothing.
    waited : float
        For how many seconds its sender has held it. Changes made in that time stay in force.

    Attributes
    ----------
    refusal : str or None
        Why the monitor refused it. A source reads this once it is told that the batch is stored.

    Examples
    --------
    >>> from sigmaspec import StateChange
    >>> StateChange("nir1", "the control room", "measuring", batch="B17").product is None
    True
    """

    instrument: str
    origin: str
    state: str | None = None
    product: str | None = None
    batch: str | None = None
    time: float | None = None
    key: str | None = None
    waited: float = 0.0
    refusal: str | None = field(default=None, init=False)


@dataclass(frozen=True)
class Loss:
    """Tells the monitor that what may have been a newer measurement was lost or unreadable.

    The live value is then uncertain at best, until the next measurement. Trouble that lasts
    belongs in ``DataSource.current_faults``. A loss logs no event of its own.

    Parameters
    ----------
    instrument : str or None
        None if that is unknown. It then stands for each instrument that the source has brought.
    reason : str
        Shown beside the live value.

    Examples
    --------
    >>> from sigmaspec import Batch, Loss
    >>> Batch().announce(Loss("nir1", "a message's header isn't JSON"))
    """

    instrument: str | None
    reason: str


class _NamedOnly:
    """Gives a named tuple attributes beyond its items, as ``os.stat_result`` has.

    Programs unpack these tuples, so their length can never change.
    """

    def _with(self, **attributes: Any) -> Self:
        for name, value in attributes.items():
            if value is not None:
                setattr(self, name, value)
        return self

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**self._asdict() | vars(self) | changes)  # type: ignore[attr-defined]


class _EventItems(NamedTuple):
    time: float
    instrument: str | None
    kind: str
    detail: str


class Event(_NamedOnly, _EventItems):
    """A line of the event log. It unpacks as its first four parameters.

    Parameters
    ----------
    time : float
        Unix seconds.
    instrument : str or None
        None for the monitor as a whole.
    kind, detail : str
        For ``alarm`` and ``alarm-cleared``, the detail begins with the alarm's name and ": ".
    product : str, optional
        The product whose alarm or model it is.

    Examples
    --------
    >>> from sigmaspec import Event
    >>> Event(1.8e9, "nir1", "unreadable", "the header isn't JSON").kind
    'unreadable'
    """

    product: str | None = None

    def __new__(
        cls,
        time: float,
        instrument: str | None,
        kind: str,
        detail: str,
        *,
        product: str | None = None,
    ) -> Self:
        return tuple.__new__(cls, (time, instrument, kind, detail))._with(product=product)


@dataclass(eq=False)
class Batch:
    """What a source has received.

    Parameters
    ----------
    measurements : list of Measurement
        In the order of arrival.
    events : list of Event
        What the source wants logged, such as a message that it couldn't read.
    receipt : object, optional
        The source's own, for when it is told that the batch is stored.

    Attributes
    ----------
    notices : list of (int, StateChange or Loss)
        What was announced, each with the number of measurements that came before it.

    Examples
    --------
    >>> from sigmaspec import Batch
    >>> Batch().measurements
    []
    """

    measurements: list[Measurement] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    receipt: Any = None
    notices: list[tuple[int, StateChange | Loss]] = field(default_factory=list, init=False)

    def announce(self, notice: StateChange | Loss) -> None:
        """Add a change or a loss, which takes effect after the measurements added so far."""
        self.notices.append((len(self.measurements), notice))


class _ResultItems(NamedTuple):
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


class Result(_NamedOnly, _ResultItems):
    """A stored result. It unpacks as its parameters up to ``predictions``.

    Parameters
    ----------
    instrument, run, seq, sample, measured_at
        Those of the measurement.
    model : str
        The content hash of the model that evaluated it.
    status : {"ok", "outlier", "rejected"}
        An outlier is predicted, but is outside the model. A rejection has no prediction.
    reason : str or None
        Why it was rejected.
    flags : tuple of str
        Remarks, such as ``out-of-range:protein`` or ``superseded``. ``too-uncertain:pH`` says
        that this one value isn't to be used, even if the status is ``ok``.
    missing : int
        How many channels weren't used.
    t2, t2_limit, q, q_limit : float or None
        Hotelling's T², the Q residual, and their limits.
    predictions : dict
        Maps a property to its value and standard deviation.
    product : str, optional
        The product that the measurement, or the instrument's state, named.
    batch : str, optional
        The batch that it belongs to.
    check : str, optional
        The check sample that was scanned, if it is no measurement of the process.
    identity : Identity, optional
        Its class, where the model is a classifier or the instrument has an ``identity``. If that
        isn't its product, it is an outlier with the flag ``wrong-product``.

    Examples
    --------
    >>> from sigmaspec import Result
    >>> result = Result(
    ...     "nir1", "monday", 0, None, 1.8e9, "5be1c0", "ok", None, (), 0,
    ...     2.1, 9.5, 640.0, 810.0, {"protein": (8.7, 0.1)}, product="maize",
    ... )
    >>> result.product, result.predictions["protein"]
    ('maize', (8.7, 0.1))
    """

    product: str | None = None
    batch: str | None = None
    check: str | None = None
    identity: Identity | None = None

    def __new__(
        cls, instrument: str, run: str, seq: int, sample: str | None, measured_at: float,
        model: str, status: str, reason: str | None, flags: tuple[str, ...], missing: int,
        t2: float | None, t2_limit: float | None, q: float | None, q_limit: float | None,
        predictions: dict[str, tuple[float, float]], *, product: str | None = None,
        batch: str | None = None, check: str | None = None, identity: Identity | None = None,
    ) -> Self:  # fmt: skip
        result = tuple.__new__(cls, (
            instrument, run, seq, sample, measured_at, model, status, reason, flags, missing,
            t2, t2_limit, q, q_limit, predictions,
        ))  # fmt: skip
        return result._with(product=product, batch=batch, check=check, identity=identity)


@dataclass(frozen=True, slots=True)
class LiveValue:
    """An instrument's present state, as the monitor has decided it. Every output shows this.

    Parameters
    ----------
    health : str
        Its NAMUR NE 107 state: ``good``, ``maintenance-required``, ``out-of-specification``,
        ``function-check`` or ``failure``.
    result : Result, optional
        Its newest result, of whichever product. None until one has come.
    current : bool
        Whether ``result`` still describes the process. A result from before a failure never does.
    alarms : frozenset of str
        The active alarms of the instrument as a whole, and of the product of ``result``.
    count : int
        How many results have become the live one since the monitor started.
    products : mapping of str to LiveValue
        The same for each of its named products, with that product's newest result and alarms.
    held : bool
        True while ``result`` may be out of date, as for a product while another is being measured.
        Its value is then uncertain at best.
    state : {"measuring", "idle", "maintenance"}
        What the plant has said that the instrument is doing.
    product, batch : str, optional
        What the plant has named, for the measurements that name none. See ``StateChange``.
    reason : str, optional
        Why ``result`` is held, or isn't current.

    Examples
    --------
    >>> from sigmaspec import LiveValue
    >>> LiveValue("failure").prediction("protein")
    (nan, nan, 'bad')
    """

    health: str
    result: Result | None = None
    current: bool = False
    alarms: frozenset[str] = frozenset()
    count: int = 0
    products: Mapping[str, "LiveValue"] = field(default_factory=dict)
    held: bool = False
    state: str = "measuring"
    product: str | None = None
    batch: str | None = None
    reason: str | None = None

    @property
    def quality(self) -> str:
        """``good``, ``uncertain`` or ``bad``: how far to trust ``result``.

        A single property may be worse: ``prediction`` gives the quality of each.
        """
        status = self.result.status if self.result and self.current else "rejected"
        if status == "rejected" or self.health == "failure":
            return "bad"
        valid = status == "ok" and self.health in ("good", "maintenance-required")
        # Each of these alarms means that the values' errors exceed their error bars.
        biased = any(a == "drift" or a.startswith(("bias:", "check:")) for a in self.alarms)
        doubted = "wrong-product" in self.alarms or (self.result and "doubt" in self.result.flags)
        return "good" if valid and not (self.held or biased or doubted) else "uncertain"

    def prediction(self, name: str) -> tuple[float, float, str]:
        """Return a property's value, standard deviation and quality. Bad ones are NaN.

        A property that is flagged ``too-uncertain:NAME`` is uncertain at best.
        """
        value, sd = (self.result.predictions if self.result else {}).get(name, (math.nan,) * 2)
        if self.quality == "bad" or not math.isfinite(value):
            return math.nan, math.nan, "bad"
        weak = self.result is not None and f"too-uncertain:{name}" in self.result.flags
        return value, sd, "uncertain" if weak else self.quality


class _UpdateItems(NamedTuple):
    results: list[Result]
    events: list[Event]
    health: dict[str, str]


class Update(_NamedOnly, _UpdateItems):
    """What one commit stored, and the state after it. It unpacks as its first three parameters.

    Parameters
    ----------
    results : list of Result
        In the order of storage.
    events : list of Event
        Alarms that rose or cleared are those of kind ``alarm`` and ``alarm-cleared``.
    health : dict
        Each instrument's ``LiveValue.health``.
    live : mapping of str to LiveValue, optional
        Each instrument's whole state. The monitor always gives it, so a sink that has missed
        updates is right again with the next.
    heartbeat : int, optional
        Rises by one each second, for as long as the monitor is working.

    Examples
    --------
    >>> from sigmaspec import LiveValue, Update
    >>> update = Update([], [], {"nir1": "good"}, live={"nir1": LiveValue("good")})
    >>> update.live["nir1"].quality
    'bad'
    """

    live: Mapping[str, LiveValue] | None = None
    heartbeat: int = 0

    def __new__(
        cls,
        results: list[Result],
        events: list[Event],
        health: dict[str, str],
        *,
        live: Mapping[str, LiveValue] | None = None,
        heartbeat: int = 0,
    ) -> Self:
        return tuple.__new__(cls, (results, events, health))._with(live=live, heartbeat=heartbeat)


@dataclass(frozen=True)
class InstrumentSetup:
    """What the configuration and the models say that an instrument can report.

    Parameters
    ----------
    products : mapping
        Each product's properties, in the configuration's order. The key None is the
        instrument's own model, if it has one.
    alarms : tuple of str
        Every alarm that it or one of its products can raise.
    units : mapping
        By product and then by property: its unit, where the model knows one.
    ranges : mapping
        By product and then by property: the lowest and highest value that was calibrated, where
        the model has reference values.
    classes : tuple of str
        Every class that its results' ``identity`` can name.

    Examples
    --------
    >>> from sigmaspec import InstrumentSetup
    >>> InstrumentSetup({None: ("water",), "maize": ("water", "oil")}, ("silent",)).properties
    ('water', 'oil')
    """

    products: Mapping[str | None, tuple[str, ...]]
    alarms: tuple[str, ...] = ()
    units: Mapping[str | None, Mapping[str, str]] = field(default_factory=dict)
    ranges: Mapping[str | None, Mapping[str, tuple[float, float]]] = field(default_factory=dict)
    classes: tuple[str, ...] = ()

    @property
    def properties(self) -> tuple[str, ...]:
        """The properties of all its products, each once."""
        return tuple(dict.fromkeys(name for names in self.products.values() for name in names))


class Endpoint(BaseModel):
    """A source or a sink. Its pydantic fields are its keys in the configuration.

    Validating one opens nothing. What ``open`` makes goes into private attributes.
    """

    model_config = ConfigDict(extra="forbid")

    def set_instruments(self, instruments: Mapping[str, InstrumentSetup], directory: Path) -> None:
        """Learn the configured instruments, or raise to refuse them.

        The monitor's own thread calls this before ``open`` and at each reload. So does
        ``monitor --check``, so it must change no file.
        """

    def open(self, directory: Path) -> None:
        """Get ready. Paths in the configuration are relative to ``directory``."""

    def close(self) -> None:
        """Release whatever ``open`` took."""


class DataSource(Endpoint, ABC):
    """Yields batches of measurements, and is told when each is stored.

    One thread makes all the calls. The monitor stores a repeated measurement only once, so a
    source should offer again whatever it wasn't told is stored. Its pydantic fields are its keys
    in the configuration.

    Examples
    --------
    >>> from sigmaspec import Batch, DataSource
    >>> class Idle(DataSource):
    ...     def receive(self, limit):
    ...         return Batch()
    >>> Idle().receive(256).measurements
    []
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

    def current_faults(self) -> Mapping[str | None, str]:
        """Return, by instrument, what now keeps its measurements from arriving.

        It is asked several times a second, and the ``source`` alarm is active for as long as
        there is an entry. The key None stands for every instrument that this source serves.
        """
        return {}


class Sink(Endpoint, ABC):
    """Passes results on. It has a thread of its own, and misses updates if it falls behind.

    Its pydantic fields are its keys in the configuration.

    Attributes
    ----------
    wants_heartbeats : bool
        Set it on the class to get several updates a second, even when nothing is committed.

    Examples
    --------
    >>> from sigmaspec import Sink, Update
    >>> class Printer(Sink):
    ...     def publish(self, update):
    ...         print(update.health)
    >>> Printer().publish(Update([], [], {"nir1": "good"}))
    {'nir1': 'good'}
    """

    wants_heartbeats: ClassVar[bool] = False

    @abstractmethod
    def publish(self, update: Update) -> None:
        """Pass on what has just been committed."""

    def set_inputs(self, submit: Callable[[StateChange], Future[None]]) -> None:
        """Receive, before ``open``, the function that hands the monitor a change of state.

        Any thread may call ``submit``. Its future is done once the change is stored, or raises
        ``SigmaspecError`` with the reason why it was refused. It waits while storage is blocked;
        if ``cancel`` then succeeds, nothing changes.
        """

    def address_table(self) -> Sequence[Sequence[object]]:
        """Return a header and rows that tell clients where each value is, or nothing.

        ``monitor --check`` calls this after ``set_instruments``, and prints it as CSV.
        """
        return []
