"""Chooses stored results, and reads them without holding the monitor up."""

import heapq
import json
import math
import re
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import islice, product
from typing import Any, Self

import numpy as np
from sqlite_utils import Database

from sigmaspec import Array, Measurement, SigmaspecError

from .._record import OF_THE_PROCESS, REUSED
from .._schema import IN_LIST

Row = dict[str, Any]

_PAGE = 256
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400}
# Steps from name to name in an index, where DISTINCT would read all of it.
_INSTRUMENTS = """
    WITH RECURSIVE names(name) AS (
        SELECT min(instrument) FROM results UNION ALL
        SELECT (SELECT min(instrument) FROM results WHERE instrument > name) FROM names
        WHERE name IS NOT NULL
    )
    SELECT name FROM names WHERE name IS NOT NULL
"""


@dataclass(frozen=True)
class Selection:
    """The filters that commands share. ``since`` is included, and ``until`` is not."""

    instruments: Sequence[str] = ()
    since: float | None = None
    until: float | None = None
    statuses: Sequence[str] = ()
    products: Sequence[str] = ()
    batches: Sequence[str] = ()
    # True chooses only the results flagged ``reused-seq``, and False only the others.
    reused: bool | None = None

    @classmethod
    def parse(
        cls,
        instruments: Sequence[str] | None,
        since: str | None,
        until: str | None,
        statuses: Sequence[str] | None,
        products: Sequence[str] | None,
        batches: Sequence[str] | None = None,
    ) -> Self:
        times = (
            None if since is None else parse_time(since, "--since"),
            None if until is None else parse_time(until, "--until"),
        )
        statuses = [str(status) for status in statuses or ()]
        return cls(instruments or (), *times, statuses, products or (), batches or ())

    @property
    def _named(self) -> list[tuple[str, Sequence[str]]]:
        """Each column that is filtered by name, with the names that are chosen."""
        chosen = self.instruments, self.products, self.batches, self.statuses
        columns = zip(("instrument", "product", "batch", "status"), chosen, strict=True)
        return [(column, names) for column, names in columns if names]

    def where(self, clock: str = "measured_at") -> tuple[str, list[Any]]:
        """Return a condition, and its parameters. ``clock`` is the column of times."""
        terms: dict[str, Any] = {
            **{f"{column} {IN_LIST}": json.dumps(list(names)) for column, names in self._named},
            f"(instr(ifnull(flags, ''), '{REUSED}') > 0) = ?": self.reused,
            f"{clock} >= ?": self.since,
            f"{clock} < ?": self.until,
        }
        given = {term: value for term, value in terms.items() if value is not None}
        return " AND ".join(given) or "TRUE", list(given.values())

    def check(self, databases: Sequence[Database]) -> None:
        """Refuse a name that no database knows, which would otherwise look like no results."""
        _require("instrument", self.instruments, "SELECT instrument FROM instruments", databases)
        sql = "SELECT batch FROM batches UNION SELECT batch FROM states WHERE batch IS NOT NULL"
        _require("batch", self.batches, sql, databases)
        _require("product", self.products, "SELECT product FROM products", databases)

    def ids(self, db: Database, last: int | None = None, among: str = "") -> Array:
        """Return the ids of the chosen results, or of the ``last`` few, oldest first.

        ``among`` is a table in which they must have a row.
        """
        where, parameters = Selection(
            since=self.since, until=self.until, reused=self.reused
        ).where()
        where += f" AND EXISTS (SELECT 1 FROM {among} WHERE result = id)" if among else ""
        where += f" AND {OF_THE_PROCESS}" if self.batches and not self.reused else ""
        instruments = self.instruments or [name for (name,) in db.execute(_INSTRUMENTS)]
        columns = {"instrument": set(instruments)} | {k: set(names) for k, names in self._named}
        where += "".join(f" AND {name} = ?" for name in columns)
        # SQLite uses a partial index only for a query that repeats its condition.
        where += " AND status != 'ok'" if self.statuses and "ok" not in self.statuses else ""
        # Each combination is one stretch of an index, which is read from its newest end.
        sql = f"SELECT ifnull(measured_at, 0), id FROM results WHERE {where} "
        sql += "ORDER BY measured_at DESC, id DESC"
        stretches = [db.execute(sql, [*parameters, *each]) for each in product(*columns.values())]
        newest = islice(heapq.merge(*stretches, reverse=True), last)
        ids = np.fromiter((number for _, number in newest), np.int64)[::-1]
        for cursor in stretches:
            cursor.close()
        return ids


def _require(column: str, names: Sequence[str], sql: str, databases: Sequence[Database]) -> None:
    """Refuse a name that ``sql`` doesn't give, unless the slower search of the results finds it."""
    known: set[str] = set()
    for query in (sql, f"SELECT DISTINCT {column} FROM results WHERE {column} IS NOT NULL"):
        if set(names) - known:
            known.update(name for db in databases for (name,) in db.execute(query).fetchall())
    if unknown := sorted(set(names) - known):
        choices = ", ".join(map(repr, sorted(known)[:30])) or "none"
        raise SigmaspecError(f"there is no {column} {unknown[0]!r}; choose from: {choices}")


def pages(db: Database, ids: Array, join: str = "") -> Iterator[list[Row]]:
    """Yield results with their ``predictions``, and with their row of the table ``join``.

    Each page is a transaction of its own, so output that is read slowly pins no snapshot.
    """
    joined = f"LEFT JOIN {join} ON result = id" if join else ""
    axes: dict[int | None, Row] = {None: {}}
    for start in range(0, len(ids), _PAGE):
        page = ids[start : start + _PAGE].tolist()
        listed = [json.dumps(page)]
        found = db.query(f"SELECT * FROM results {joined} WHERE id {IN_LIST}", listed)
        rows: dict[int, Any] = {row["id"]: row | {"predictions": {}} for row in found}
        for key in {row.get("axes") for row in rows.values()} - axes.keys():
            (axes[key],) = db.query("SELECT * FROM axes WHERE axes = ?", [key])
        for row in rows.values():
            row.update(axes[row.get("axes")])
        sql = f"SELECT * FROM estimates WHERE result {IN_LIST} ORDER BY result, position"
        for number, _, name, value, sd in db.execute(sql, listed).fetchall():
            rows[number]["predictions"][name] = value, sd
        yield [rows[number] for number in page if number in rows]


def measurement(row: Row, known: dict[tuple[str, str], Row]) -> Measurement:
    """Return a result that is joined with ``spectra`` as it was received.

    One that came with no axes is given those of the model which took it, from ``layouts``.
    """
    values, sd = (_array(row[name], row["dtype"]) for name in ("data", "sd"))
    assert values is not None
    values = values.reshape(json.loads(row["shape"]))
    if sd is not None and sd.size == values.size:
        sd = sd.reshape(values.shape)
    layout = known.get((row["model"], row["profile"]))
    if row["axis"] is None and layout and list(values.shape) == layout["shape"]:
        axes = {name: layout[name] for name in ("axis", "row_axis", "unit", "channels")}
    else:
        axes = {name: _array(row[name]) for name in ("axis", "row_axis")}
        axes |= {"unit": row["unit"], "channels": json.loads(row["channels"] or "null")}
    key = row["instrument"], row["run"], row["seq"], row["measured_at"]
    # What was wrong with its header doesn't spoil values that could be decoded.
    problem = row["problem"] if row["dtype"] == "u1" or not values.size else None
    return Measurement(
        *key, values, sd, row["sample"], problem=problem, product=row["product"], **axes
    )


def layouts(db: Database) -> dict[tuple[str, str], Row]:
    """Return the properties, units, shape and axes of each model and profile, oldest first."""
    found = {}
    for row in db.query("SELECT * FROM models ORDER BY rowid"):
        for name in ("properties", "shape", "channels"):
            row[name] = row[name] and json.loads(row[name])
        for name in ("axis", "row_axis"):
            row[name] = row[name] and np.array(json.loads(row[name]), dtype=float)
        sql = "SELECT property, unit FROM units WHERE model = ?"
        row["units"] = dict(db.execute(sql, [row["model"]]).fetchall())
        found[row["model"], row["profile"]] = row
    return found


def format_time(seconds: float | None) -> str | None:
    """Return ISO 8601 in UTC, or the bare number for a clock that is beyond the calendar."""
    if seconds is None:
        return None
    try:
        return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="microseconds")[:-6] + "Z"
    except (ValueError, OverflowError, OSError):
        return repr(seconds)


def _array(blob: bytes | None, dtype: str = "f8") -> Array | None:
    return None if blob is None else np.frombuffer(blob, "<" + dtype)


def parse_time(text: str, what: str) -> float:
    """Return Unix seconds."""
    if ago := re.fullmatch(r"(\d+\.?\d*)([smhd])", text):
        return time.time() - float(ago[1]) * _SECONDS[ago[2]]
    try:
        # Eight digits are a date: as Unix seconds they would be before 1974.
        number = re.fullmatch(r"(?!\d{8}$)\d+\.?\d*", text)
        seconds = float(text) if number else datetime.fromisoformat(text).timestamp()
    except (ValueError, OverflowError, OSError):
        seconds = math.nan
    if not math.isfinite(seconds):
        raise SigmaspecError(
            f"{what} is {text!r}; write 2026-03-01, 2026-03-01T06:00Z, Unix seconds, or an age "
            "such as 30m, 8h or 7d"
        )
    return seconds


def parse_window(delay: str | None, window: str | None) -> tuple[float | None, float | None]:
    """Return a delay and a window's width in seconds, or None for one that isn't given."""
    lag, width = _parse_span(delay, "--delay"), _parse_span(window, "--window")
    if width is not None and width <= 0:
        raise SigmaspecError(f"--window is {window!r}; make it longer than zero")
    return lag, width


def _parse_span(text: str | None, option: str) -> float | None:
    if text is None:
        return None
    if not (span := re.fullmatch(r"([+-]?\d{1,12}\.?\d*)([smhd]?)", text)):
        raise SigmaspecError(
            f"{option} is {text!r}; write seconds, or a span such as 90s, 10m or 1h"
        )
    return float(span[1]) * _SECONDS[span[2] or "s"]
