"""The tables that ``sigmaspec results`` prints, from one database or several."""

import heapq
import json
import math
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, groupby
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
IDENTITY = ["class", "class_probability", "runner_up", "verdict"]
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


def name_heading(heading: str, properties: Sequence[str]) -> str:
    """Return the heading of a column of names. A reaction may have a property called "product"."""
    return f"{heading} (name)" if heading in properties else heading


def _results(databases: Databases, selection: Selection, last: int | None) -> Table:
    """One row for each instrument, run and seq."""
    where, parameters = replace(selection, statuses=(), products=(), batches=()).where("time")
    sql = f"SELECT 1 FROM events WHERE kind = 'conflict' AND {where} LIMIT 1"
    if any(db.execute(sql, parameters).fetchall() for db in databases):
        log.warning("note: a seq has come again with other values; see --show conflicts")
    return _predictions(databases, selection, last, reused=False)


def _predictions(
    databases: Databases, selection: Selection, last: int | None, reused: bool
) -> Table:
    known = [layout for db in databases for layout in layouts(db).values()]
    # A classifier's one number is its probability, which is shown beside the class.
    amounts = [layout for layout in known if not layout["classes"]]
    names = list(dict.fromkeys(name for layout in amounts for name in layout["properties"]))
    identity = IDENTITY if len(amounts) < len(known) else []
    header = [*KEY, "measured_at", "received_at"]
    for name in names:
        # A property may be called "q" or "run", too.
        label = f"{name} (property)" if name in (*header, *_DIAGNOSTICS) else name
        header += [label, f"{label}_sd"]
    header += _DIAGNOSTICS
    header += [name_heading(each, names) for each in ("product", "batch", "check", *identity)]
    units = {(each["model"], each["profile"]): each["units"] for each in known}
    with_units = [name for name in names if any(name in each for each in units.values())]
    return [*header, *(f"{name}_unit" for name in with_units)], (
        [
            *(row[key] for key in KEY),
            *(format_time(row[key]) for key in ("measured_at", "received_at")),
            *(number for name in names for number in row["predictions"].get(name, (None, None))),
            *(row[key] for key in (*_DIAGNOSTICS, "product", "batch", "check_sample", *identity)),
            *(units.get((row["model"], row["profile"]), {}).get(name) for name in with_units),
        ]
        for row in _merged(databases, replace(selection, reused=reused), last)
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
            status, received_at, i.model, i.product, iif(monitored(), quality, 'bad'),
            ifnull(s.state, 'measuring'), s.batch,
            iif(monitored(), i.reason, 'the monitor isn''t running')
        FROM instruments AS i LEFT JOIN results ON id = last_result LEFT JOIN states AS s
            ON s.rowid = (SELECT max(rowid) FROM states WHERE instrument = i.instrument)
    )"""
    rows = _plain(databases, source, None, selection, last)
    header = ["instrument", "health", "alarms", "last_status", "last_received_at", "model"]
    header += ["product", "quality", "state", "batch", "reason"]
    return header, ((*r[:4], format_time(r[4]), *r[5:]) for r in rows)


def _gaps(databases: Databases, selection: Selection, last: int | None) -> Table:
    header = ["instrument", "run", "first_seq", "last_seq"]
    if selection.products:
        raise SigmaspecError("gaps can't be filtered by --product; leave that out")
    source = f"SELECT {', '.join(header)} FROM gaps"
    return header, _plain(databases, source, None, selection, last)


def _batches(databases: Databases, selection: Selection, last: int | None) -> Table:
    """One row for each batch, instrument, product and property. ``last`` counts batches."""
    source = """SELECT * FROM (
        SELECT started, ended, instrument, nullif(product, '') AS product, batch, results, outliers,
            rejected, property, mean, squares / nullif(count - 1, 0),
            1.0 * within / nullif(judged, 0)
        FROM batches LEFT JOIN batch_estimates USING (instrument, batch, product)
        ORDER BY instrument, batch, product, position
    )"""
    # A batch is chosen if any of it lies between the times.
    rows = _plain(databases, source, "started", replace(selection, since=None), None, batches=True)
    rows = [row for row in rows if selection.since is None or row[1] >= selection.since]
    units = _units(databases)
    header = ["batch", "instrument", "product", "start", "end", "results", "outliers", "rejected"]
    return [*header, "property", "mean", "sd", "in_specification", "unit"], (
        [
            *(batch, instrument, product, format_time(started), format_time(ended), *counts, name),
            *(mean, variance and math.sqrt(variance), share),
            units.get((instrument, product, name)),
        ]
        for started, ended, instrument, product, batch, *counts, name, mean, variance, share
        in _last_groups(rows, lambda row: row[2:5], last)
    )  # fmt: skip


def _checks(databases: Databases, selection: Selection, last: int | None) -> Table:
    """One row for each scan of a check sample and each property. ``last`` counts scans."""
    source = """SELECT ifnull(measured_at, 0), instrument, check_sample, product, property, value,
        sd, target, value - target, allowance, level, iif(alarm, 'alarm', 'ok'), result
        FROM checks"""
    rows = list(_plain(databases, source, "measured_at", selection, None, "ORDER BY rowid DESC"))
    units = _units(databases)
    header = ["measured_at", "instrument", "check", "product", "property", "value", "sd", "target"]
    return [*header, "deviation", "allowance", "level", "status", "unit"], (
        (format_time(r[0]), *r[1:-1], units.get((r[1], r[3], r[4])))
        for r in _last_groups(rows, lambda row: (row[1], row[-1]), last)
    )


def _units(databases: Databases) -> dict[tuple[str, str | None, str], str]:
    """Return the units of the models that serve, by instrument, product and property."""
    served = "SELECT instrument, product, model FROM"
    sql = (
        "SELECT instrument, product, property, unit "
        f"FROM ({served} instruments UNION {served} products) JOIN units USING (model)"
    )
    return {row[:3]: row[3] for db in databases for row in db.execute(sql).fetchall()}


def _last_groups(
    rows: list[Sequence[Any]], key: Callable[[Sequence[Any]], Any], last: int | None
) -> Iterable[Sequence[Any]]:
    return chain.from_iterable(deque((list(each) for _, each in groupby(rows, key)), maxlen=last))


TABLES: dict[str, Callable[[Databases, Selection, int | None], Table]] = {
    "results": _results,
    "conflicts": partial(_predictions, reused=True),
    "imputed": _imputed,
    "spectra": _spectra,
    "events": _events,
    "alarms": _alarms,
    "health": _health,
    "gaps": _gaps,
    "batches": _batches,
    "checks": _checks,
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
    batches: bool = False,
) -> Iterable[Sequence[Any]]:
    """Return the rows of a query, in the order of its first column.

    ``newest`` ends the query of a large table, and must give the latest rows first.
    ``batches`` says that it can be filtered by batch.
    """
    if selection.batches and not batches:
        raise SigmaspecError("this table can't be filtered by --batch; leave that out")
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
