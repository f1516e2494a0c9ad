"""Turns records, events and the plant into rows of the database."""

import hashlib
import json
import zlib
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import chain, compress, count, islice, repeat
from typing import Any

import numpy as np

from sigmaspec import Array, Event, Measurement, Result

from .._plant import Plant, Station
from .._record import Record
from .._schema import IN_LIST
from .._text import storable

Writes = list[tuple[str, Sequence[Sequence[Any]]]]
"""Statements, each with its rows of parameters, that are committed together or not at all."""

_Columns = Sequence[Sequence[Any]]

_ROWS_AT_ONCE = 32
_DTYPES = {name: np.dtype("<" + name) for name in ("u1", "f4", "f8")}


def result_writes(records: list[Record], keep_raw: bool) -> Writes:
    """Return the rows of records that have their results and their numbers."""
    if not records:
        return []
    # The table is built column by column, which takes far less Python for each record than row by
    # row.
    numbers, results = [each.number for each in records], [each.result for each in records]
    *identity, model, status, reason, flags, missing, t2, t2_limit, q, q_limit, predictions = zip(
        *results, strict=True
    )
    columns = [
        *identity, [each.received_at for each in records], [each or None for each in model],
        status, missing, t2, t2_limit, q, q_limit, reason,
        [storable(" ".join(each)) if each else None for each in flags],
        [each.faults for each in records], [each.worst_channels for each in records],
        [each.station and each.station.profile for each in records], numbers,
        [each.measurement.product for each in records],
        [each.measurement.batch for each in records], [each.measurement.check for each in records],
        [each.period.state for each in records], *_identities(results),
    ]  # fmt: skip
    writes = _inserts("results", columns) + _inserts("estimates", _estimates(numbers, predictions))
    known = [mark for each in records if each.marks for mark in each.marks.items()]
    writes.append(("REPLACE INTO fingerprints VALUES (?, ?)", known))
    if not keep_raw:
        return writes + _inserts("checksums", [numbers, [zlib.crc32(r.raw) for r in records]])
    axes: dict[int, tuple[Any, ...]] = {}
    spectra = _columns([_raw(record, axes) for record in records])
    return [
        *writes,
        ("INSERT OR IGNORE INTO axes VALUES (?, ?, ?, ?, ?)", list(axes.values())),
        *_inserts("spectra (result, dtype, shape, data, sd, problem, axes)", spectra),
        *_inserts("imputations", _columns([(r.number, *r.imputed) for r in records if r.imputed])),
    ]


def latest_writes(records: list[Record]) -> Writes:
    """Return the rows that show these as their instruments' latest spectra."""
    rows = []
    for record in records:
        assert record.evaluated is not None
        values, found, row = record.evaluated.values, record.evaluated.found, record.row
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
    return _inserts("events", _columns((*event, event.product) for event in events))


def plant_writes(plant: Plant) -> Writes:
    """Return the rows that say what is being monitored, and with which models."""
    models = {}
    for station in plant.with_identities:
        key, like = (station.model.hash, station.profile), station.model.template(station.profile)
        if key not in models:
            models[key] = (
                *key, station.path, _json(station.properties),
                _shape(like.values.shape[1:]), like.unit, _json(like.axis), _json(like.row_axis),
                _json(like.channels), _json(station.model.classes or None),
            )  # fmt: skip
    products = [served_row(each) for each in plant.every_station if each.product is not None]
    served = {station.model for station in plant.every_station}
    units = [(model.hash, *each) for model in served for each in model.units.items()]
    others = f"instrument NOT {IN_LIST}"
    return [
        (f"INSERT OR IGNORE INTO models VALUES (?{', ?' * 9})", list(models.values())),
        ("INSERT OR IGNORE INTO units VALUES (?, ?, ?)", units),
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
            for table in ("instruments", "alarms", "baselines", "latest_spectra", "check_charts")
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
    return _blob(m.values, _dtype(m))


def _columns(rows: Iterable[Sequence[Any]]) -> _Columns:
    return list(zip(*rows, strict=True))


def _identities(results: list[Result]) -> _Columns:
    found = [each.identity for each in results]
    return _columns(each or [None] * 4 for each in found) if any(found) else [found] * 4


def _estimates(numbers: list[int], predictions: Sequence[dict[str, Any]]) -> _Columns:
    counts, flat = list(map(len, predictions)), chain.from_iterable
    pairs = list(flat(flat(map(dict.values, predictions))))
    places = map(repeat, numbers, counts), map(range, counts), predictions
    return [*(list(flat(each)) for each in places), pairs[::2], pairs[1::2]]


def _inserts(table: str, columns: _Columns) -> Writes:
    """Insert many rows with each statement, during which SQLite releases Python's global lock."""
    if not columns:
        return []
    # OR ROLLBACK spares SQLite a journal with which to undo half a statement.
    insert, size = f"INSERT OR ROLLBACK INTO {table} VALUES ", len(columns[0])
    odd = size % _ROWS_AT_ONCE
    singly = list(islice(zip(*columns, strict=True), odd))
    writes: Writes = [(f"{insert}(?{', ?' * (len(columns) - 1)})", singly)]
    if size > odd:
        # Binding costs more than inserting, so what all the rows share is bound once.
        same = tuple(c[0] == c[-1] and c.count(c[0]) == size for c in columns)
        shared = [column[0] for column in compress(columns, same)]
        own = [column for column, common in zip(columns, same, strict=True) if not common]
        blocks = [
            list(chain(shared, *(column[k : k + _ROWS_AT_ONCE] for column in own)))
            for k in range(odd, size, _ROWS_AT_ONCE)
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
        axis, row_axis = (None if a is None else _blob(a) for a in (m.axis, m.row_axis))
        row = m.unit, axis, row_axis, _json(m.channels)
        key = _axes_key(row)
        axes[key] = key, *row
    dtype, problem = _dtype(m), m.problem and storable(str(m.problem))
    sd = None if m.sd is None else _blob(m.sd, dtype)
    return record.number, dtype, _shape(m.values.shape), record.raw, sd, problem, key


@lru_cache(maxsize=16)
def _axes_key(axes: tuple[Any, ...]) -> int:
    return int.from_bytes(hashlib.blake2b(repr(axes).encode(), digest_size=8).digest(), signed=True)


def _dtype(m: Measurement) -> str:
    size = m.values.itemsize
    if size == 1 and m.problem and m.values.dtype == np.uint8:
        return "u1"
    single = size == 4 and all(a is None or a.dtype == np.float32 for a in (m.values, m.sd))
    return "f4" if single else "f8"


def _blob(array: Array, dtype: str = "f8") -> bytes:
    array = np.ascontiguousarray(array, _DTYPES[dtype])
    # An array that is a view of a whole ZeroMQ frame needs no copy.
    frame: object = array.base
    return frame if type(frame) is bytes and len(frame) == array.nbytes else array.tobytes()


def _json(items: Array | list[str] | None) -> str | None:
    return None if items is None else json.dumps(np.asarray(items).tolist())


@lru_cache(maxsize=64)
def _shape(shape: tuple[int, ...]) -> str:
    return json.dumps(shape)
