"""The one writer of the database."""

import sqlite3
import time
import zlib
from os.path import samestat
from pathlib import Path

from sigmaspec import Measurement, SigmaspecError

from .._config import Config
from .._lock import take_lock
from .._record import SUPERSEDED, Record
from .._schema import check_database, connect
from .rows import Writes, latest_writes, raw_values, result_writes

_EXPIRED_AT_ONCE = 4000


class StorageBlocked(Exception):
    """The database can't take a commit now, and may later."""


class Store:
    """Numbers records, and commits them durably."""

    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        check_database(path)
        self._lock = take_lock(self.path)
        self.db = connect(path, "rwc")
        self._sql: sqlite3.Connection = self.db.conn
        self._last_id = self._sql.execute("SELECT max(id) FROM results").fetchone()[0] or 0
        self._file = self.path.stat()
        self._wal = Path(f"{self.path}-wal")
        self._wal_limit = 0
        self._keep_days: float | None = None
        self._latest: dict[str, Record] = {}
        self._commits = 0
        self._sql.create_function("crc32", 1, zlib.crc32)
        # The monitor does its own waiting, so that it can raise an alarm and hear signals.
        self._sql.execute("PRAGMA busy_timeout = 100")
        # Some builds overwrite what is deleted, which would write each spectrum twice.
        self._sql.execute("PRAGMA secure_delete = OFF")
        # A whole batch fits, so none of its pages is written before the commit, and then again.
        self._sql.execute("PRAGMA cache_size = -16000")

    def configure(self, config: Config) -> None:
        self._keep_days, self._wal_limit = config.keep_raw_days, config.wal_limit_mb * 1024**2
        usual = min(32 * 1024**2, self._wal_limit // 4)
        (page_size,) = self._sql.execute("PRAGMA page_size").fetchone()
        self._sql.execute(f"PRAGMA wal_autocheckpoint = {usual // page_size}")
        self._sql.execute(f"PRAGMA journal_size_limit = {2 * usual}")

    def close(self) -> None:
        self.db.close()
        self._lock.close()

    def commit(self, writes: Writes, despite_readers: bool = False) -> None:
        """Make all of ``writes`` durable, or raise ``StorageBlocked`` having made none."""
        self._check_in_place()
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

    def differs(self, m: Measurement) -> bool | None:
        """Say whether a measurement is stored with other values, or None if it isn't stored."""
        row = self._sql.execute(
            "SELECT ifnull(data != ?1, crc32 != crc32(?1)) FROM results "
            "LEFT JOIN spectra ON spectra.result = id LEFT JOIN checksums ON checksums.result = id "
            "WHERE instrument = ?2 AND run = ?3 AND seq = ?4",
            (raw_values(m), m.instrument, m.run, m.seq),
        ).fetchone()
        return None if row is None else bool(row[0])

    def take(self, records: list[Record]) -> Writes:
        """Number records that are about to be committed, and return their rows."""
        for record in records:
            record.number = self._last_id = self._last_id + 1
            if record.placed and SUPERSEDED not in record.result.flags:
                self._latest[record.result.instrument] = record
        return result_writes(records, keep_raw=self._keep_days != 0)

    def periodic_writes(self) -> Writes:
        """Return what needn't be in every commit: the latest spectra, and expiry of old ones."""
        latest, self._latest = list(self._latest.values()), {}
        return latest_writes(latest) + self._expiry()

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
        steps = (
            "REPLACE INTO checksums SELECT result, crc32(data) FROM spectra",
            "DELETE FROM spectra",
            "DELETE FROM imputations",
        )
        return [(f"{step} WHERE result <= ?", [(last,)]) for step in steps]

    def _check_in_place(self) -> None:
        """SQLite would go on committing to a file that has been deleted."""
        if not (self.path.exists() and samestat(self.path.stat(), self._file)):
            raise SigmaspecError(
                f"{self.path} was moved or deleted while in use, so nothing more can be stored; "
                "start the monitor again"
            )

    def _bound_wal(self) -> None:
        """Stop writing while a reader's snapshot keeps the log from being reused."""
        if self._wal.exists() and self._wal.stat().st_size > self._wal_limit:
            busy, _, _ = self._sql.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()
            if busy:
                raise StorageBlocked(
                    f"a reader's open transaction holds over {self._wal_limit >> 20} MB in the "
                    "write-ahead log"
                )
