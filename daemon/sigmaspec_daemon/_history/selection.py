"""Chooses stored results, and reads them without holding the monitor up."""

import json
import math
import re
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, Self

import numpy as np
from sqlite_utils import Database

from sigmaspec import Array, Measurement, SigmaspecError

Row = dict[str, Any]

_PAGE = 256
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400}


@dataclass(frozen=True)
class Selection:
    """The filters that commands share. ``since`` is included, and ``until`` is not."""

    instruments: Sequence[str] = ()
    since: float | None = None
    until: float | None = None
    statuses: Sequence[str] = ()

    @classmethod
    def parse(
        cls,
        instruments: Sequence[str] | None,
        since: str | None,
        until: str | None,
        statuses: Sequence[str] | None,
    ) -> Self:
        times = _parse_time(since, "--since"), _parse_time(until, "--until")
        return cls(instruments or (), *times, [str(status) for status in statuses or ()])

    def where(self, clock: str = "measured_at") -> tuple[str, list[Any]]:
        """Return a condition, and its parameters. ``clock`` is the column of times."""
        terms: dict[str, Any] = {
            "instrument IN (SELECT value FROM json_each(?))": _listed(self.instruments),
            "status IN (SELECT value FROM json_each(?))": _listed(self.statuses),
            f"{clock} >= ?": self.since,
            f"{clock} < ?": self.until,
        }
        given = {term: value for term, value in terms.items() if value is not None}
        return " AND ".join(given) or "TRUE", list(given.values())

    def check(self, databases: Sequence[Database]) -> None:
        """Refuse a name that no database knows, which would otherwise look like no results."""
        sql = "SELECT instrument FROM instruments UNION SELECT DISTINCT instrument FROM results"
        if self.instruments:
            known = {name for db in databases for (name,) in db.execute(sql).fetchall()}
            for name in set(self.instruments) - known:
                choices = ", ".join(map(repr, sorted(known)[:30]))
                raise SigmaspecError(f"there is no instrument {name!r}; choose from: {choices}")

    def ids(
        self, db: Database, last: int | None = None, order: str = "measured_at", among: str = ""
    ) -> Array:
        """Return the ids of the chosen results, or of the ``last`` few, oldest first.

        ``among`` is a table in which they must have a row.
        """
        where, parameters = self.where()
        where += f" AND id IN (SELECT result FROM {among})" if among else ""
        sql = f"SELECT id FROM results WHERE {where} ORDER BY {order} DESC, id DESC LIMIT ?"
        rows = db.execute(sql, [*parameters, -1 if last is None else last])
        return np.fromiter((number for (number,) in rows), np.int64)[::-1]


def pages(db: Database, ids: Array, join: str = "") -> Iterator[list[Row]]:
    """Yield results with their ``predictions``, and with their row of the table ``join``.

    Each page is a transaction of its own, so output that is read slowly pins no snapshot.
    """
    joined = f"LEFT JOIN {join} ON result = id" if join else ""
    for start in range(0, len(ids), _PAGE):
        page = ids[start : start + _PAGE].tolist()
        among, listed = "IN (SELECT value FROM json_each(?))", [json.dumps(page)]
        found = db.query(f"SELECT * FROM results {joined} WHERE id {among}", listed)
        rows: dict[int, Any] = {row["id"]: row | {"predictions": {}} for row in found}
        sql = f"SELECT * FROM estimates WHERE result {among} ORDER BY result, position"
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
    return Measurement(*key, values, sd, row["sample"], problem=row["problem"], **axes)


def layouts(db: Database) -> dict[tuple[str, str], Row]:
    """Return the properties, shape and axes of each model and profile, oldest first."""
    found = {}
    for row in db.query("SELECT * FROM models ORDER BY rowid"):
        for name in ("properties", "shape", "channels"):
            row[name] = row[name] and json.loads(row[name])
        for name in ("axis", "row_axis"):
            row[name] = row[name] and np.array(json.loads(row[name]), dtype=float)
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


def _listed(names: Sequence[str]) -> str | None:
    return json.dumps(list(names)) if names else None


def _parse_time(text: str | None, option: str) -> float | None:
    if text is None:
        return None
    if ago := re.fullmatch(r"(\d+\.?\d*)([smhd])", text):
        return time.time() - float(ago[1]) * _SECONDS[ago[2]]
    try:
        # Eight digits are a date: as Unix seconds they would be before 1974.
        number = re.fullmatch(r"(?!\d{8}$)\d+\.?\d*", text)
        seconds = float(text) if number else datetime.fromisoformat(text).timestamp()
    except (ValueError, OverflowError):
        seconds = math.nan
    if not math.isfinite(seconds):
        raise SigmaspecError(
            f"{option} is {text!r}; write 2026-03-01, 2026-03-01T06:00Z, Unix seconds, or an age "
            "such as 30m, 8h or 7d"
        )
    return seconds
