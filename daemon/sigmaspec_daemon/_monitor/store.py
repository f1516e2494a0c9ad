"""The one writer of the database."""

import sqlite3
import zlib
from contextlib import suppress
from os.path import samestat
from pathlib import Path

from sigmaspec import SigmaspecError

from .._config import Config
from .._lock import take_lock
from .._record import SUPERSEDED, Record
from .._schema import check_database, connect
from .batches import batch_writes
from .disk import MB, RESERVE, USUAL_LOG, Disk
from .events import EventLog
from .retention import Retention
from .rows import Writes, latest_writes, result_writes

_EXPIRED_AT_ONCE = 4000
# On a full disk, each step must fit into the reserve.
_EXPIRED_WHEN_FULL = 200
_LONG_LOG = 256 * MB
# Release 1.2 gave all the rows of a log the file's time. Only this many of the last with one time
# are compared, since no earlier row could become live again.
_COMPARED = 16
_WITH_VALUES = (
    "results LEFT JOIN spectra ON spectra.result = id LEFT JOIN checksums ON checksums.result = id"
)
_OTHER_VALUES = "ifnull(data != ?1, crc32 != crc32(?1))"


class StorageBlocked(Exception):
    """The database can't take a commit now, and may later."""


class Store:
    """Numbers records, and commits them durably.

    ``before_fingerprints`` is the id of the last result that an earlier release stored, if any.
    """

    def __init__(self, path: Path, events: EventLog) -> None:
        self.path, self._events = path.resolve(), events
        self.disk = Disk(self.path)
        if self.path.parent.is_dir() and self.disk.free < MB:
            self.disk.release()
        check_database(path)
        self._lock = take_lock(self.path)
        self.db = connect(path, "rwc")
        self._sql: sqlite3.Connection = self.db.conn
        self.retention = Retention(self._sql, events)
        self._last_id, self.before_fingerprints = self._sql.execute(
            "SELECT max(last_result, (SELECT ifnull(max(id), 0) FROM results)), "
            "before_fingerprints FROM progress"
        ).fetchone()
        self._file = self.path.stat()
        self._wal = Path(f"{self.path}-wal")
        self._wal_limit: int | None = None
        self._long_log = False
        self._keep_raw = True
        self._latest: dict[str, Record] = {}
        self._commits = 0
        (self._page_size,) = self._sql.execute("PRAGMA page_size").fetchone()
        self._sql.create_function("crc32", 1, zlib.crc32)
        # The monitor does its own waiting, so that it can raise an alarm and hear signals.
        self._sql.execute("PRAGMA busy_timeout = 100")
        # Some builds overwrite what is deleted, which would write each spectrum twice.
        self._sql.execute("PRAGMA secure_delete = OFF")
        # A whole batch fits, so none of its pages is written before the commit, and then again.
        self._sql.execute("PRAGMA cache_size = -16000")

    def configure(self, config: Config) -> None:
        self.retention.configure(config)
        self._keep_raw = config.keep_raw_days != 0
        self._wal_limit = config.wal_limit_mb and config.wal_limit_mb * MB
        usual = min(USUAL_LOG, self._wal_limit // 4) if self._wal_limit else USUAL_LOG
        self._sql.execute(f"PRAGMA wal_autocheckpoint = {usual // self._page_size}")
        self._sql.execute(f"PRAGMA journal_size_limit = {2 * usual}")

    def close(self) -> None:
        self.db.close()
        self._lock.close()

    def commit(self, writes: Writes, size: int = 0, despite_readers: bool = False) -> None:
        """Make all of ``writes`` durable, or raise ``StorageBlocked`` having made none.

        ``size`` is about how many bytes of measurements they add.
        """
        self._check_in_place()
        try:
            if not despite_readers:
                self._watch_log()
            if size:
                self._check_room(size)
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

    def make_room(self) -> bool:
        """Spend the reserve on deleting some of what has expired. Say whether anything went."""
        with suppress(StorageBlocked, sqlite3.OperationalError):
            if self.disk.free < RESERVE and (
                writes := self.retention.expiry_writes(_EXPIRED_WHEN_FULL)
            ):
                self.disk.release()
                self._sql.execute("PRAGMA wal_checkpoint(TRUNCATE)")
                self.commit(writes)
                return True
        return False

    def rest(self) -> None:
        """Use an idle moment for a short checkpoint, which spares some later commit a long one."""
        if self._commits >= 20:
            self._commits = 0
            # The next commit meets any trouble again, and reports it.
            with suppress(sqlite3.OperationalError):
                self._sql.execute("PRAGMA wal_checkpoint(PASSIVE)")

    def differs(self, record: Record, product: str | None) -> bool | None:
        """Say whether a measurement is stored with other values, or None if it isn't stored.

        Another product than ``product``, if that is given, counts as a difference.
        """
        m = record.measurement
        row = self._sql.execute(
            f"SELECT {_OTHER_VALUES} OR product IS NOT ifnull(?5, product) FROM {_WITH_VALUES} "
            "WHERE instrument = ?2 AND run = ?3 AND seq = ?4",
            (record.raw, m.instrument, m.run, m.seq, product),
        ).fetchone()
        return None if row is None else bool(row[0])

    def last_seen(self, mark: bytes) -> float | None:
        """Return the time of the last stored measurement that had this mark (see ``marks``)."""
        sql = "SELECT ifnull(measured_at, 0) FROM fingerprints WHERE digest = ?"
        row = self._sql.execute(sql, [mark]).fetchone()
        return None if row is None else float(row[0])

    def has_with_same_time(self, record: Record) -> bool:
        """Say whether an earlier release stored a measurement with this time and these values."""
        m = record.measurement
        found = self._sql.execute(
            f"SELECT 1 FROM (SELECT {_OTHER_VALUES} AS other FROM {_WITH_VALUES} "
            "WHERE instrument = ?2 AND measured_at = ?3 AND id <= ?4 "
            f"ORDER BY id DESC LIMIT {_COMPARED}) WHERE NOT other",
            (record.raw, m.instrument, m.time, self.before_fingerprints),
        )
        return found.fetchone() is not None

    def number(self, records: list[Record]) -> None:
        """Give records their ids, none of which has ever been used."""
        for record in records:
            record.number = self._last_id = self._last_id + 1

    def take(self, records: list[Record]) -> Writes:
        """Return the rows of records that are numbered and ranked."""
        for record in records:
            if record.evaluated and SUPERSEDED not in record.result.flags:
                self._latest[record.result.instrument] = record
        return result_writes(records, self._keep_raw) + batch_writes(records)

    def clock_writes(self) -> Writes:
        """Return the record of any jump of the clock. Call it before each ``number``."""
        return self.retention.clock_writes(self._last_id)

    def periodic_writes(self) -> Writes:
        """Return what needn't be in every commit: the latest spectra, and expiry of old ones."""
        self.disk.reserve()
        latest, self._latest = list(self._latest.values()), {}
        most = _EXPIRED_AT_ONCE if self.disk.free > RESERVE else _EXPIRED_WHEN_FULL
        return latest_writes(latest) + self.retention.expiry_writes(most)

    def _check_in_place(self) -> None:
        """Raise if the file has been moved or deleted, since SQLite would go on writing to it."""
        if not (self.path.exists() and samestat(self.path.stat(), self._file)):
            raise SigmaspecError(
                f"{self.path} was moved or deleted while in use, so nothing more can be stored; "
                "start the monitor again"
            )

    def _check_room(self, size: int) -> None:
        """On a nearly full disk, empty the write-ahead log, and keep room for deleting."""
        if self.disk.free > RESERVE + 3 * size:
            return
        busy, _, _ = self._sql.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()
        (unused,) = self._sql.execute("PRAGMA freelist_count").fetchone()
        growth = max(0, 2 * size - unused * self._page_size)
        floor = 0 if self.disk.reserved or not (growth or busy) else USUAL_LOG
        if self.disk.free < floor + growth + 2 * size:
            cure = "end the read that holds the log" if busy else "shorten keep_raw_days"
            raise StorageBlocked(f"the disk is full; make room, or {cure}")

    def _watch_log(self) -> None:
        """Report a write-ahead log that a long read keeps growing, and block at its limit."""
        size = self._wal.stat().st_size if self._wal.exists() else 0
        held = "a reader's open transaction holds over {} MB in the write-ahead log"
        if size > _LONG_LOG and not self._long_log:
            self._events.add(None, "long-read", held.format(_LONG_LOG // MB))
        self._long_log = size > _LONG_LOG
        if self._wal_limit and size > self._wal_limit:
            busy, _, _ = self._sql.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()
            if busy:
                raise StorageBlocked(held.format(self._wal_limit // MB))
