"""Turns records, events and the plant into rows of the database."""

import hashlib
import json
import zlib
from collections.abc import Sequence
from functools import lru_cache
from itertools import chain
from typing import Any

import numpy as np

from sigmaspec import Array, Event, Measurement

from .._plant import Plant, Station
from .._record import Record
from .._text import storable

Writes = list[tuple[str, Sequence[Sequence[Any]]]]
"""Statements, each with its rows of parameters, that are committed together or not at all."""

_ROWS_AT_ONCE = 32


def result_writes(records: list[Record], keep_raw: bool) -> Writes:
    """Return the rows of records that have their results and their numbers."""
    results, estimates, spectra, imputations, checksums = [], [], [], [], []
    axes: dict[int, tuple[Any, ...]] = {}
    for record in records:
        r, station, number = record.result, record.station, record.number
        results.append((
            r.instrument, r.run, r.seq, r.sample, r.measured_at, record.received_at,
            r.model or None, r.status, r.missing, r.t2, r.t2_limit, r.q, r.q_limit, r.reason,
            storable(" ".join(r.flags)) if r.flags else None, record.faults,
            record.worst_channels, station and station.profile, number, r.product,
        ))  # fmt: skip
        for position, (name, (value, sd)) in enumerate(r.predictions.items()):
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
        rows.append((record.result.instrument, record.number, _blob(values), *blobs))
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


def raw_values(m: Measurement) -> bytes:
    """Return a measurement's values as they are stored."""
    return np.asarray(m.values, "<" + _dtype(m)).tobytes()


def _inserts(table: str, rows: Sequence[Sequence[Any]]) -> Writes:
    """Put many rows in each statement, which SQLite then runs while the lanes have Python."""
    if not rows:
        return []
    # OR ROLLBACK spares SQLite a journal with which to undo half a statement.
    insert, marks = f"INSERT OR ROLLBACK INTO {table} VALUES ", f"(?{', ?' * (len(rows[0]) - 1)})"
    starts = range(len(rows) % _ROWS_AT_ONCE, len(rows), _ROWS_AT_ONCE)
    blocks = [list(chain.from_iterable(rows[k : k + _ROWS_AT_ONCE])) for k in starts]
    return [
        (insert + marks, rows[: starts.start]),
        (insert + ", ".join([marks] * _ROWS_AT_ONCE), blocks),
    ]


def _raw(record: Record, axes: dict[int, tuple[Any, ...]]) -> tuple[Any, ...]:
    """Return a row of ``spectra``, and add any axes that it brings to ``axes``."""
    m, key = record.measurement, None
    if not (m.axis is None and m.row_axis is None and m.unit is None and m.channels is None):
        axis, row_axis = (
            None if a is None else bytes(_blob(a) or b"") for a in (m.axis, m.row_axis)
        )
        row = m.unit, axis, row_axis, _json(m.channels)
        key = _fingerprint(row)
        axes[key] = key, *row
    dtype, problem = _dtype(m), m.problem and storable(str(m.problem))
    return (
        record.number,
        dtype,
        _shape(m.values.shape),
        record.raw,
        _blob(m.sd, dtype),
        problem,
        key,
    )


@lru_cache(maxsize=16)
def _fingerprint(axes: tuple[Any, ...]) -> int:
    return int.from_bytes(hashlib.blake2b(repr(axes).encode(), digest_size=8).digest(), signed=True)


def _dtype(m: Measurement) -> str:
    if m.problem and m.values.dtype == np.uint8:
        return "u1"
    single = m.values.dtype == np.float32 and (m.sd is None or m.sd.dtype == np.float32)
    return "f4" if single else "f8"


def _blob(array: Array | None, dtype: str = "f8") -> memoryview | None:
    return None if array is None else np.ascontiguousarray(array, "<" + dtype).data


def _json(items: Array | list[str] | None) -> str | None:
    return None if items is None else json.dumps(np.asarray(items).tolist())


@lru_cache(maxsize=64)
def _shape(shape: tuple[int, ...]) -> str:
    return json.dumps(shape)
