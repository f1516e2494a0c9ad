"""Turns records, events and the plant into rows of the database."""

import json
import zlib
from collections.abc import Sequence
from functools import lru_cache
from itertools import chain
from typing import Any

import numpy as np

from sigmaspec import Array, Event, Measurement

from .._plant import Plant
from .._record import Record
from .._text import storable

Writes = list[tuple[str, Sequence[Sequence[Any]]]]
"""Statements, each with its rows of parameters, that are committed together or not at all."""

_ROWS_AT_ONCE = 32


def result_writes(records: list[Record], keep_raw: bool) -> Writes:
    """Return the rows of records that have their results and their numbers."""
    results, estimates, spectra, imputations, checksums = [], [], [], [], []
    for record in records:
        r, station, number = record.result, record.station, record.number
        results.append((
            r.instrument, r.run, r.seq, r.sample, r.measured_at, record.received_at,
            r.model or None, r.status, r.missing, r.t2, r.t2_limit, r.q, r.q_limit, r.reason,
            storable(" ".join(r.flags)) if r.flags else None, record.faults,
            record.worst_channels, station and station.profile, number,
        ))  # fmt: skip
        for position, (name, (value, sd)) in enumerate(r.predictions.items()):
            estimates.append((number, position, name, value, sd))
        if keep_raw:
            spectra.append(_raw(number, record.measurement))
            if record.imputed:
                imputations.append((number, *record.imputed))
        else:
            checksums.append((number, zlib.crc32(raw_values(record.measurement))))
    return [
        *_inserts("results", results),
        *_inserts("estimates", estimates),
        *_inserts("spectra", spectra),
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
    return [("REPLACE INTO latest_spectra VALUES (?, ?, ?, ?, ?, ?)", rows)]


def event_writes(events: list[Event]) -> Writes:
    return _inserts("events", events)


def plant_writes(plant: Plant) -> Writes:
    """Return the rows that say what is being monitored, and with which models."""
    models, instruments = {}, []
    for name, station in plant.stations.items():
        key, like = (station.model.hash, station.profile), station.model.template(station.profile)
        if key not in models:
            models[key] = (
                *key, station.config.model, _json(station.model.properties),
                _shape(like.values.shape[1:]), like.unit, _json(like.axis), _json(like.row_axis),
                _json(like.channels),
            )  # fmt: skip
        limits = station.config.model_dump(exclude_none=True)["specifications"]
        instruments.append((name, *key, json.dumps(limits)))
    others = "instrument NOT IN (SELECT value FROM json_each(?))"
    return [
        (f"INSERT OR IGNORE INTO models VALUES (?{', ?' * 8})", list(models.values())),
        (
            "INSERT INTO instruments (instrument, model, profile, specifications) "
            "VALUES (?1, ?2, ?3, ?4) ON CONFLICT (instrument) "
            "DO UPDATE SET model = ?2, profile = ?3, specifications = ?4",
            instruments,
        ),
        *(
            (f"DELETE FROM {table} WHERE {others}", [(json.dumps(list(plant.stations)),)])
            for table in ("instruments", "alarms", "latest_spectra")
        ),
    ]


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


def _raw(number: int, m: Measurement) -> tuple[Any, ...]:
    dtype = _dtype(m)
    return (
        number, dtype, _shape(m.values.shape), m.unit, _blob(m.axis), _blob(m.row_axis),
        _json(m.channels), _blob(m.values, dtype), _blob(m.sd, dtype),
        m.problem and storable(str(m.problem)),
    )  # fmt: skip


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
