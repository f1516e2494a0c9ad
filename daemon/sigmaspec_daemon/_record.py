"""A measurement on its way through the monitor."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import groupby
from operator import attrgetter

import numpy as np

from sigmaspec import Array, Batch, Evaluation, Measurement, Result

from ._drift_shapes import DriftShapes
from ._plant import Station
from ._text import storable

Key = tuple[str, str, int]
# The flag of every result that didn't become the live one when it was stored.
SUPERSEDED = "superseded"
# The flag of a result whose run and seq were already taken by other values.
REUSED = "reused-seq"
# The flag of a result whose numbers are a copy or an edit of an earlier one's.
REPEATED = "repeated"
# The flag of a result that may or may not be the newest measurement of the process.
IN_DOUBT = "in-doubt"
# The flag of a result that isn't of the product that it names, and the alarm for a run of them.
WRONG_PRODUCT = "wrong-product"
# An instrument's states. The last two are also the flags of what is measured in them.
MEASURING, IDLE, MAINTENANCE = "measuring", "idle", "maintenance"
# A restore that can't tell what was lost enters a gap whose run is named like "(all after TIME)
# RUN", with the time of the backup and the instrument's last run in it.
UNKNOWN_LOSS = "(all after "
# The alarm of a check sample is this and the sample's name.
CHECK = "check:"
# An SQL condition on ``results``: the row is no check sample's, no copy, and not in doubt.
RELIABLE = " AND ".join([
    "check_sample IS NULL",
    *(f"NOT instr(' ' || ifnull(flags, '') || ' ', ' {f} ')" for f in (REUSED, REPEATED, IN_DOUBT)),
])  # fmt: skip
# SQL for ``Record.is_of_the_process``.
OF_THE_PROCESS = f"state = '{MEASURING}' AND {RELIABLE}"


def is_of_a_product(alarm: str) -> bool:
    """Say whether an alarm is kept for each product, and not for the instrument as a whole."""
    return alarm in ("outliers", "drift") or (":" in alarm and not alarm.startswith(CHECK))


@dataclass(frozen=True, slots=True)
class Period:
    """What the plant was doing with an instrument, from ``since`` until the next change.

    ``told`` is the state that the plant gave, which the configuration may have overridden.
    ``origin`` made the change. ``pauses`` counts the periods so far that weren't measuring, so two
    periods with the same count have no pause between them. Equal periods say the same of the plant.
    """

    since: float = field(default=-math.inf, compare=False)
    state: str = MEASURING
    product: str | None = None
    batch: str | None = None
    told: str = MEASURING
    origin: str = field(default="", compare=False)
    pauses: int = field(default=0, compare=False)


@dataclass(slots=True, eq=False)
class PendingBatch:
    """A source's batch, and how many of its measurements aren't committed yet."""

    tell: Callable[[Batch, list[int] | None], None]
    batch: Batch
    waiting: int
    # The rows that are committed, and that the source hasn't heard of.
    ready: list[int] = field(default_factory=list)


Claim = tuple[PendingBatch, int]


@dataclass(frozen=True, slots=True, eq=False)
class Evaluated:
    """Measurements on the model's axis, their evaluation, and how drift would bias that model."""

    values: Array
    found: Evaluation
    shapes: DriftShapes | None


@dataclass(slots=True, eq=False)
class Record:
    """A measurement, and then its result. ``station`` is None if no model serves it.

    ``claims`` holds each batch and row on which it arrived, all of which its commit acknowledges.
    ``resent`` says whether its source sends again what isn't stored. ``raw`` is its values as they
    are stored, and ``reused`` describes the conflict if its ``seq`` was taken. ``number`` is its id
    in the database. ``imputed`` holds the imputed channels, their values and their sd, as they are
    stored. Unless it is rejected, its arrays are those at ``row`` in ``evaluated``.

    It was measured in ``period``, and arrived after so many ``losses`` of its instrument. It is
    ``repeated`` if it is a copy or an edit. ``digest`` and ``marks`` are what ``Contents`` will
    remember it by. ``doubt`` says why it may not be of the process as it is now.

    ``mismatch`` says why the classifier doesn't take it for its product. Its status is then
    ``outlier``, and ``within_model`` says whether the model alone would have called it ``ok``.
    """

    measurement: Measurement
    station: Station | None
    received_at: float = 0.0
    claims: list[Claim] = field(default_factory=list)
    resent: bool = False
    raw: bytes = b""
    period: Period = field(default_factory=Period)
    losses: int = 0
    digest: bytes = b""
    marks: dict[bytes, float] = field(default_factory=dict)
    repeated: bool = False
    doubt: str | None = None
    reused: str | None = None
    result: Result = field(init=False)
    number: int = 0
    faults: str | None = None
    worst_channels: str | None = None
    imputed: tuple[bytes, bytes, bytes] | None = None
    evaluated: Evaluated | None = None
    row: int = 0
    mismatch: str | None = None
    within_model: bool = False

    @property
    def is_of_the_process(self) -> bool:
        """Whether it may count towards what is said of the process, such as a batch's mean."""
        return self.period.state == MEASURING and not (
            self.measurement.check or self.reused or self.repeated or self.doubt
        )

    def reject(self, reason: str, missing: int = 0) -> None:
        """Give it a result that has no prediction."""
        m, model = self.measurement, self.station.model.hash if self.station else None
        self.result = Result(
            m.instrument, m.run, m.seq, m.sample, m.time, model or "", "rejected",
            storable(reason)[:1000], (), missing, None, None, None, None, {},
            product=m.product, batch=m.batch, check=m.check,
        )  # fmt: skip


def filled(records: list[Record]) -> tuple[Array, Array | None]:
    """Return some evaluated records' values with their gaps filled, and the sd of those gaps."""
    parts = []
    for batch, own in groupby(records, attrgetter("evaluated")):
        rows, found = [record.row for record in own], batch.found
        # A slice takes no copy.
        some = slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] == len(rows) - 1 else rows
        values = batch.values if found.imputed is None else found.imputed
        parts.append((values[some], None if found.imputed_sd is None else found.imputed_sd[some]))
    if len(parts) == 1:
        return parts[0]
    X = np.concatenate([values for values, _ in parts])
    if all(sd is None for _, sd in parts):
        return X, None
    return X, np.concatenate([np.zeros(values.shape) if sd is None else sd for values, sd in parts])
