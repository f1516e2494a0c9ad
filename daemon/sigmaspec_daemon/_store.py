"""The one writer of the database."""

import json
import sqlite3
import time
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from sigmaspec import Array, Event, Measurement, SigmaspecError

from ._config import Config
from ._plant import Plant
from ._record import Key, Record, storable
from ._schema import check_database, connect, explained

Writes = list[tuple[str, Sequence[Sequence[Any]]]]
"""Statements, each with its rows of parameters, that are committed together or not at all."""

_EXPIRED_AT_ONCE = 4000


class StorageBlocked(Exception):
    """The database can't take a commit now, and may later."""


class Store:
    """Turns records into rows, and commits them durably."""

    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        check_database(path)
        with explained(path):
            self._lock = _lock(self.path)
            self.db = connect(path, "rwc")
            self._sql: sqlite3.Connection = self.db.conn
            self._last_id = self._sql.execute("SELECT max(id) FROM results").fetchone()[0] or 0
        self._wal = Path(f"{self.path}-wal")
        self._wal_limit = 0
        self._keep_days: float | None = None
        self._latest: dict[str, tuple[int, Record]] = {}
        self._commits = 0
        # The monitor does its own waiting, so that it can raise an alarm and hear signals.
        self._sql.execute("PRAGMA busy_timeout = 100")
        # Some builds overwrite what is deleted, which would write each spectrum twice.
        self._sql.execute("PRAGMA secure_delete = OFF")

    def configure(self, config: Config) -> None:
        self._keep_days, self._wal_limit = config.keep_raw_days, config.wal_limit_mb * 1024**2
        usual = min(32 * 1024**2, self._wal_limit // 4)
        self._sql.execute(f"PRAGMA wal_autocheckpoint = {usual // 4096}")
        self._sql.execute(f"PRAGMA journal_size_limit = {2 * usual}")

    def close(self) -> None:
        self.db.close()
        self._lock.close()

    def commit(self, writes: Writes, despite_readers: bool = False) -> None:
        """Make all of ``writes`` durable, or raise ``StorageBlocked`` having made none."""
        try:
            if not despite_readers:
                self._bound_wal()
            self._sql.execute("BEGIN IMMEDIATE")
            for statement, rows in writes:
                if rows:
                    self._sql.executemany(statement, rows)
            self._sql.execute("COMMIT")
            self._commits += 1
        except sqlite3.OperationalError as error:
            raise StorageBlocked(str(error)) from error
        finally:
            if self._sql.in_transaction:
                self._sql.execute("ROLLBACK")

    def rest(self) -> None:
        """Use an idle moment for a short checkpoint, which spares some later commit a long one."""
        if self._commits >= 20:
            self._commits = 0
            try:
                self._sql.execute("PRAGMA wal_checkpoint(PASSIVE)")
            except sqlite3.OperationalError:
                return  # The next commit meets the same trouble, and reports it.

    def holds(self, key: Key, measurement: Measurement) -> tuple[bool, bool]:
        """Say whether a measurement is stored, and whether with other values than these."""
        row = self._sql.execute(
            "SELECT data != ? FROM results LEFT JOIN spectra ON result = id "
            "WHERE instrument = ? AND run = ? AND seq = ?",
            (_raw(0, measurement)[5], *key),
        ).fetchone()
        return row is not None, bool(row and row[0])

    def result_writes(self, records: list[Record]) -> tuple[Writes, dict[str, int]]:
        """Return the rows of some records, and the id of each instrument's last."""
        results, estimates, spectra, imputations, last = [], [], [], [], {}
        for number, record in enumerate(records, self._last_id + 1):
            r, station = record.result, record.station
            results.append((
                *r[:5], record.received_at, r.model or None, r.status, *r[9:14], r.reason,
                storable(" ".join(r.flags)) if r.flags else None, record.faults,
                record.worst_channels, station and station.profile, number,
            ))  # fmt: skip
            for position, (name, (value, sd)) in enumerate(r.predictions.items()):
                estimates.append((number, position, name, value, sd))
            if self._keep_days != 0:
                spectra.append(_raw(number, record.measurement))
                if record.imputed:
                    imputations.append((number, *record.imputed))
            if record.placed:
                self._latest[r.instrument] = number, record
            last[r.instrument] = number
        self._last_id += len(records)
        return [
            (f"INSERT INTO results VALUES (?{', ?' * 18})", results),
            ("INSERT INTO estimates VALUES (?, ?, ?, ?, ?)", estimates),
            ("INSERT INTO spectra VALUES (?, ?, ?, ?, ?, ?, ?)", spectra),
            ("INSERT INTO imputations VALUES (?, ?, ?, ?)", imputations),
        ], last

    def periodic_writes(self) -> Writes:
        """Return what needn't be in every commit: the latest spectra, and expiry of old ones."""
        rows = []
        for name, (number, record) in self._latest.items():
            assert record.placed is not None
            values, found, row = record.placed
            parts = found.imputed, found.imputed_sd, found.contributions
            blobs = [None if part is None else _blob(part[row]) for part in parts]
            rows.append((name, number, _blob(values), *blobs))
        self._latest = {}
        latest = "INSERT OR REPLACE INTO latest_spectra VALUES (?, ?, ?, ?, ?, ?)"
        return [(latest, rows), *self._expiry()]

    def _expiry(self) -> Writes:
        if self._keep_days is None:
            return []
        cutoff = time.time() - 86400 * self._keep_days
        oldest = "SELECT received_at FROM results WHERE id = (SELECT min(result) FROM spectra)"
        if (self._sql.execute(oldest).fetchone() or (cutoff,))[0] >= cutoff:
            return []
        (last,) = self._sql.execute(
            "SELECT max(id) FROM results WHERE received_at < ? AND id IN "
            "(SELECT result FROM spectra ORDER BY result LIMIT ?)",
            (cutoff, _EXPIRED_AT_ONCE),
        ).fetchone()
        return [
            (f"DELETE FROM {t} WHERE result <= ?", [(last,)]) for t in ("spectra", "imputations")
        ]

    def _bound_wal(self) -> None:
        """Stop writing while a reader's snapshot keeps the log from being reused."""
        if self._wal.exists() and self._wal.stat().st_size > self._wal_limit:
            busy, _, _ = self._sql.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()
            if busy:
                raise StorageBlocked(
                    f"a reader's open transaction holds over {self._wal_limit >> 20} MB in the "
                    "write-ahead log"
                )


def event_writes(events: list[Event]) -> Writes:
    return [("INSERT INTO events VALUES (?, ?, ?, ?)", events)]


def plant_writes(plant: Plant) -> Writes:
    """Return the rows that say what is being monitored, and with which models."""
    models, instruments = {}, []
    for name, station in plant.stations.items():
        key, like = (station.model.hash, station.profile), station.model.template(station.profile)
        if key not in models:
            properties, shape = json.dumps(station.model.properties), _shape(like.values.shape[1:])
            axis = json.dumps(like.axis.tolist())
            models[key] = (*key, station.config.model, properties, shape, like.unit, axis)
        limits = station.config.model_dump(exclude_none=True)["specifications"]
        instruments.append((name, *key, json.dumps(limits)))
    others = "instrument NOT IN (SELECT value FROM json_each(?))"
    return [
        ("INSERT OR IGNORE INTO models VALUES (?, ?, ?, ?, ?, ?, ?)", list(models.values())),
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


def _lock(path: Path) -> sqlite3.Connection:
    """Take a lock that ends with the process. SQLite's own works on every system."""
    lock = sqlite3.connect(f"{path}-lock", timeout=0.5, isolation_level=None)
    try:
        lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
    except sqlite3.OperationalError as error:
        lock.close()
        if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
            raise
        raise SigmaspecError(
            f"{path} is in use by another monitor; stop that one, or give this one a database "
            "of its own"
        ) from error
    return lock


def _raw(number: int, m: Measurement) -> tuple[Any, ...]:
    single = m.values.dtype == np.float32 and (m.sd is None or m.sd.dtype == np.float32)
    dtype = "f4" if single else "f8"
    return (
        number, dtype, _shape(m.values.shape), m.unit, None if m.axis is None else _blob(m.axis),
        _blob(m.values, dtype), None if m.sd is None else _blob(m.sd, dtype),
    )  # fmt: skip


def _blob(array: Array, dtype: str = "f8") -> memoryview:
    return np.ascontiguousarray(array, "<" + dtype).data


@lru_cache(maxsize=64)
def _shape(shape: tuple[int, ...]) -> str:
    return json.dumps(shape)
