"""Turns records, events and the plant into rows of the database."""

import hashlib
import json
import zlib
from collections.abc import Sequence
from functools import lru_cache
from itertools import chain, compress, count
from typing import Any

import numpy as np

from sigmaspec import Array, Event, Measurement

from .._plant import Plant, Station
from .._record import Record
from .._text import storable

Writes = list[tuple[str, Sequence[Sequence[Any]]]]
"""Statements, each with its rows of parameters, that are committed together or not at all."""

_ROWS_AT_ONCE = 32
_DTYPES = {name: np.dtype("<" + name) for name in ("u1", "f4", "f8")}


def result_writes(records: list[Record], keep_raw: bool) -> Writes:
    """Return the rows of records that have their results and their numbers."""
    results, estimates, spectra, imputations, checksums = [], [], [], [], []
    axes: dict[int, tuple[Any, ...]] = {}
    for record in records:
        r, station, number = record.result, record.station, record.number
        instrument, run, seq, sample, time, model, status, reason, flags, *statistics, values = r
        results.append((
            instrument, run, seq, sample, time, record.received_at, model or None, status,
            *statistics, reason, storable(" ".join(flags)) if flags else None, record.faults,
            record.worst_channels, station and station.profile, number, r.product,
        ))  # fmt: skip
        for position, (name, (value, sd)) in enumerate(values.items()):
            estimates.append((number, position, name, value, sd))
        if keep_raw:
            spectra.append(_raw(record, axes))
            if record.imputed:
                imputations.append((number, *record.imputed))
        else:
            checksums.append((number, zlib.crc32(record.raw)))
    return [
        *_inserts("results", results),
        *_inserts("estimates", estimates),
        ("INSERT OR IGNORE INTO axes VALUES (?, ?, ?, ?, ?)", list(axes.values())),
        *_inserts("spectra (result, dtype, shape, data, sd, problem, axes)", spectra),
        *_inserts("imputations", imputations),
        *_inserts("checksums", checksums),
    ]


def latest_writes(records: list[Record]) -> Writes:
    """Return the rows that show these as their instruments' latest spectra."""
    rows = []
    for record in records:
        assert record.placed is not None
        values, found, row = record.placed
        parts = found.imputed, found.imputed_sd, found.contributions
        blobs = [None if part is None else _blob(part[row]) for part in parts]
        rows.append((record.result.instrument, record.number, _blob(values[row]), *blobs))
    # An update overwrites the row's pages, where a REPLACE would free them and take others.
    statement = (
        "INSERT INTO latest_spectra VALUES (?1, ?2, ?3, ?4, ?5, ?6) ON CONFLICT (instrument) "
        "DO UPDATE SET result = ?2, data = ?3, imputed = ?4, imputed_sd = ?5, contributions = ?6"
    )
    return [(statement, rows)]


def event_writes(events: list[Event]) -> Writes:
    return _inserts("events", [(*event, event.product) for event in events])


def plant_writes(plant: Plant) -> Writes:
    """Return the rows that say what is being monitored, and with which models."""
    models = {}
    for station in plant.every_station:
        key, like = (station.model.hash, station.profile), station.model.template(station.profile)
        if key not in models:
            models[key] = (
                *key, station.path, _json(station.model.properties),
                _shape(like.values.shape[1:]), like.unit, _json(like.axis), _json(like.row_axis),
                _json(like.channels),
            )  # fmt: skip
    products = [served_row(each) for each in plant.every_station if each.product is not None]
    others = "instrument NOT IN (SELECT value FROM json_each(?))"
    return [
        (f"INSERT OR IGNORE INTO models VALUES (?{', ?' * 8})", list(models.values())),
        (
            "INSERT INTO products (instrument, product, model, profile, specifications) "
            "VALUES (?1, ?2, ?3, ?4, ?5) ON CONFLICT (instrument, product) "
            "DO UPDATE SET model = ?3, profile = ?4, specifications = ?5",
            products,
        ),
        (
            "DELETE FROM products WHERE (instrument, product) NOT IN "
            "(SELECT json_extract(value, '$[0]'), json_extract(value, '$[1]') FROM json_each(?))",
            [(json.dumps([row[:2] for row in products]),)],
        ),
        *(
            (f"DELETE FROM {table} WHERE {others}", [(json.dumps(list(plant.stations)),)])
            for table in ("instruments", "alarms", "baselines", "latest_spectra")
        ),
    ]


def served_row(station: Station) -> tuple[Any, ...]:
    """Return an instrument and a product, with their model, profile and specifications."""
    limits = {name: s.model_dump(exclude_none=True) for name, s in station.specifications.items()}
    return station.name, station.product, station.model.hash, station.profile, json.dumps(limits)


def stored_size(record: Record) -> int:
    """Return about how many bytes a record takes."""
    return 500 + len(record.raw) * (1 if record.measurement.sd is None else 2)


def raw_values(m: Measurement) -> bytearray:
    """Return a measurement's values as they are stored."""
    return _blob(m.values, _dtype(m))


def _inserts(table: str, rows: Sequence[Sequence[Any]]) -> Writes:
    """Put many rows in each statement, which SQLite then runs while the workers have Python."""
    if not rows:
        return []
    # OR ROLLBACK spares SQLite a journal with which to undo half a statement.
    insert, odd = f"INSERT OR ROLLBACK INTO {table} VALUES ", len(rows) % _ROWS_AT_ONCE
    writes: Writes = [(f"{insert}(?{', ?' * (len(rows[0]) - 1)})", rows[:odd])]
    if columns := list(zip(*rows[odd:], strict=True)):
        # Binding costs more than inserting, so what all the rows share is bound once.
        same = tuple(c[0] == c[-1] and c.count(c[0]) == len(c) for c in columns)
        shared = [column[0] for column in compress(columns, same)]
        own = [column for column, common in zip(columns, same, strict=True) if not common]
        blocks = [
            list(chain(shared, *(column[k : k + _ROWS_AT_ONCE] for column in own)))
            for k in range(0, len(rows) - odd, _ROWS_AT_ONCE)
        ]
        writes.append((insert + _placeholders(same), blocks))
    return writes


@lru_cache(maxsize=256)
def _placeholders(same: tuple[bool, ...]) -> str:
    """Number the shared columns' parameters first, and then the others' a column at a time."""
    shared, own = count(1), count(sum(same) + 1, _ROWS_AT_ONCE)
    firsts = [(next(shared), 0) if common else (next(own), 1) for common in same]
    rows = (", ".join(f"?{n + k * step}" for n, step in firsts) for k in range(_ROWS_AT_ONCE))
    return ", ".join(f"({row})" for row in rows)


def _raw(record: Record, axes: dict[int, tuple[Any, ...]]) -> tuple[Any, ...]:
    """Return a row of ``spectra``, and add any axes that it brings to ``axes``."""
    m, key = record.measurement, None
    if not (m.axis is None and m.row_axis is None and m.unit is None and m.channels is None):
        axis, row_axis = (None if a is None else bytes(_blob(a)) for a in (m.axis, m.row_axis))
        row = m.unit, axis, row_axis, _json(m.channels)
        key = _fingerprint(row)
        axes[key] = key, *row
    dtype, problem = _dtype(m), m.problem and storable(str(m.problem))
    return (
        record.number,
        dtype,
        _shape(m.values.shape),
        record.raw,
        None if m.sd is None else _blob(m.sd, dtype),
        problem,
        key,
    )


@lru_cache(maxsize=16)
def _fingerprint(axes: tuple[Any, ...]) -> int:
    return int.from_bytes(hashlib.blake2b(repr(axes).encode(), digest_size=8).digest(), signed=True)


def _dtype(m: Measurement) -> str:
    size = m.values.itemsize
    if size == 1 and m.problem and m.values.dtype == np.uint8:
        return "u1"
    single = size == 4 and all(a is None or a.dtype == np.float32 for a in (m.values, m.sd))
    return "f4" if single else "f8"


def _blob(array: Array, dtype: str = "f8") -> bytearray:
    # The one kind of blob that sqlite3 binds without first looking for an adapter.
    return bytearray(np.ascontiguousarray(array, _DTYPES[dtype]).data)


def _json(items: Array | list[str] | None) -> str | None:
    return None if items is None else json.dumps(np.asarray(items).tolist())


@lru_cache(maxsize=64)
def _shape(shape: tuple[int, ...]) -> str:
    return json.dumps(shape)
