"""The tables that ``sigmaspec results`` prints, from one database or several."""

import heapq
import json
import math
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from sqlite_utils import Database

from sigmaspec import Measurement, SigmaspecError, write_csv

from .._lock import is_locked
from .._record import is_of_a_product
from .._text import log
from .selection import Row, Selection, format_time, layouts, measurement, pages

Table = tuple[Sequence[Any], Iterable[Sequence[Any]]]
Databases = Sequence[Database]

KEY = ["instrument", "run", "seq", "sample"]
_DIAGNOSTICS = [
    *("t2", "t2_limit", "q", "q_limit", "missing", "status"),
    *("flags", "faults", "worst_channels", "reason", "model"),
]


def print_table(table: Table, as_json: bool) -> None:
    """Write CSV, or a JSON array with an object on each line."""
    header, rows = table
    if not as_json:
        write_csv(sys.stdout, header, rows)
        return
    print("[", end="")
    for place, row in enumerate(rows):
        cells = [None if isinstance(c, float) and not math.isfinite(c) else c for c in row]
        print(",\n" if place else "\n", json.dumps(dict(zip(header, cells, strict=True))), end="")
    print("\n]")


def product_heading(properties: Sequence[str]) -> str:
    """Return the heading of the products' column. A reaction may have a property of that name."""
    return "product (name)" if "product" in properties else "product"


def _results(databases: Databases, selection: Selection, last: int | None) -> Table:
    """One row for each instrument, run and seq."""
    where, parameters = replace(selection, statuses=(), products=()).where("time")
    sql = f"SELECT 1 FROM events WHERE kind = 'conflict' AND {where} LIMIT 1"
    if any(db.execute(sql, parameters).fetchall() for db in databases):
        log.warning("note: a seq has come again with other values; see --show conflicts")
    return _predictions(databases, replace(selection, reused=False), last)


def _conflicts(databases: Databases, selection: Selection, last: int | None) -> Table:
    return _predictions(databases, replace(selection, reused=True), last)


def _predictions(databases: Databases, selection: Selection, last: int | None) -> Table:
    known = [layout for db in databases for layout in layouts(db).values()]
    names = list(dict.fromkeys(name for layout in known for name in layout["properties"]))
    header = [*KEY, "measured_at", "received_at"]
    for name in names:
        # A property may be called "q" or "run", too.
        label = f"{name} (property)" if name in (*header, *_DIAGNOSTICS) else name
        header += [label, f"{label}_sd"]
    return [*header, *_DIAGNOSTICS, product_heading(names)], (
        [
            *(row[key] for key in KEY),
            *(format_time(row[key]) for key in ("measured_at", "received_at")),
            *(number for name in names for number in row["predictions"].get(name, (None, None))),
            *(row[key] for key in (*_DIAGNOSTICS, "product")),
        ]
        for row in _merged(databases, selection, last)
    )


def _imputed(databases: Databases, selection: Selection, last: int | None) -> Table:
    def rows() -> Iterator[list[Any]]:
        known = {key: layout for db in databases for key, layout in layouts(db).items()}
        for row in _merged(databases, selection, last, "imputations", among="imputations"):
            # It may have expired since it was chosen.
            if row["channels"] is not None:
                axis = known[row["model"], row["profile"]]["axis"].tolist()
                channels = np.frombuffer(row["channels"], "<u4").tolist()
                values, sds = (np.frombuffer(row[key], "<f8").tolist() for key in ("data", "sd"))
                for j, value, sd in zip(channels, values, sds, strict=True):
                    yield [*(row[key] for key in KEY), j, axis[j % len(axis)], value, sd]

    return [*KEY, "channel", "axis", "value", "sd"], rows()


def _spectra(databases: Databases, selection: Selection, last: int | None) -> Table:
    known = {key: layout for db in databases for key, layout in layouts(db).items()}

    def found() -> Iterator[Measurement]:
        skipped = 0
        for row in _merged(databases, selection, last, "spectra"):
            m = None if row["data"] is None else measurement(row, known)
            if m is None or m.problem or m.axis is None or m.values.shape != m.axis.shape:
                skipped += 1
            else:
                yield m
        if skipped:
            log.warning("warning: left out %d that have expired, or aren't sound spectra", skipped)

    def line(m: Measurement, first: Measurement) -> list[Any]:
        name = m.sample or f"{m.instrument}/{m.run}/{m.seq}"
        if m.channels != first.channels or not np.array_equal(np.asarray(m.axis), axis):
            raise SigmaspecError(
                f"{name!r} is on another axis than the spectra before it; choose one axis "
                "with --instrument, --since or --until"
            )
        return [name, *m.values.tolist()]

    spectra = found()
    if (first := next(spectra, None)) is None:
        return ["sample"], []
    axis = np.asarray(first.axis)
    headings = first.channels or [np.format_float_positional(x, trim="-") for x in axis]
    return ["sample", *headings], (line(m, first) for m in chain([first], spectra))


def _events(databases: Databases, selection: Selection, last: int | None) -> Table:
    header = ["time", "instrument", "kind", "detail", "product"]
    newest = f"ORDER BY time DESC, rowid DESC LIMIT {last or -1}"
    source = f"SELECT {', '.join(header)} FROM events"
    rows = _plain(databases, source, "time", selection, last, newest)
    return header, ((format_time(r[0]), *r[1:]) for r in rows)


def _alarms(databases: Databases, selection: Selection, last: int | None) -> Table:
    header = ["since", "instrument", "alarm", "detail", "product"]
    rows = _plain(databases, f"SELECT {', '.join(header)} FROM alarms", "since", selection, last)
    return header, ((format_time(r[0]), *r[1:]) for r in rows)


def _health(databases: Databases, selection: Selection, last: int | None) -> Table:
    # A monitor that was killed had no chance to write that it has stopped.
    for db in databases:
        running = is_locked(Path(db.execute("PRAGMA database_list").fetchone()[2]))
        db.conn.create_function("monitored", 0, partial(bool, running))
        db.conn.create_function("of_a_product", 1, is_of_a_product)
    source = """SELECT * FROM (
        SELECT i.instrument, iif(monitored(), health, 'failure'),
            (SELECT group_concat(alarm, ' ') FROM (
                SELECT 'stopped' AS alarm WHERE NOT monitored()
                UNION ALL SELECT alarm FROM alarms WHERE instrument = i.instrument AND (
                    product IS i.product OR product IS NULL AND NOT of_a_product(alarm)
                )
            )),
            status, received_at, i.model, i.product, iif(monitored(), quality, 'bad')
        FROM instruments AS i LEFT JOIN results ON id = last_result
    )"""
    rows = _plain(databases, source, None, selection, last)
    header = ["instrument", "health", "alarms", "last_status", "last_received_at", "model"]
    return [*header, "product", "quality"], ((*r[:4], format_time(r[4]), *r[5:]) for r in rows)


def _gaps(databases: Databases, selection: Selection, last: int | None) -> Table:
    header = ["instrument", "run", "first_seq", "last_seq"]
    if selection.products:
        raise SigmaspecError("gaps can't be filtered by --product; leave that out")
    source = f"SELECT {', '.join(header)} FROM gaps"
    return header, _plain(databases, source, None, selection, last)


TABLES: dict[str, Callable[[Databases, Selection, int | None], Table]] = {
    "results": _results,
    "conflicts": _conflicts,
    "imputed": _imputed,
    "spectra": _spectra,
    "events": _events,
    "alarms": _alarms,
    "health": _health,
    "gaps": _gaps,
}


def _merged(
    databases: Databases, selection: Selection, last: int | None, join: str = "", among: str = ""
) -> Iterable[Row]:
    streams = [
        chain.from_iterable(pages(db, selection.ids(db, last, among=among), join))
        for db in databases
    ]
    rows = heapq.merge(*streams, key=lambda row: row["measured_at"] or 0)
    return rows if last is None else deque(rows, maxlen=last)


def _plain(
    databases: Databases,
    source: str,
    clock: str | None,
    selection: Selection,
    last: int | None,
    newest: str = "",
) -> Iterable[Sequence[Any]]:
    """Return the rows of a query, in the order of its first column.

    ``newest`` ends the query of a large table, and must give the latest rows first.
    """
    timeless = replace(selection, since=None, until=None)
    if selection.statuses or (clock is None and selection != timeless):
        options = "--status" if selection.statuses else "--since or --until"
        raise SigmaspecError(f"this table can't be filtered by {options}; leave that out")
    where, parameters = selection.where(clock or "")
    sql = f"{source} WHERE {where} {newest}"
    rows = [
        row
        for db in databases
        for row in db.execute(sql, parameters).fetchall()[:: -1 if newest else 1]
    ]
    return deque(sorted(rows, key=lambda row: row[0]), maxlen=last)
