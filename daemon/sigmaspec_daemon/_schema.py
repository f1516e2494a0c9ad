"""The database's layout, and the way to open it. ``docs/database.md`` describes each column."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from sqlite_utils import Database

from sigmaspec import SigmaspecError

APPLICATION_ID = int.from_bytes(b"SgSp")

# Script n takes version n to n + 1. A released script never changes; a release adds one.
MIGRATIONS = [
    """
    CREATE TABLE results (
        instrument TEXT NOT NULL, run TEXT NOT NULL, seq INTEGER NOT NULL, sample TEXT,
        measured_at REAL, received_at REAL NOT NULL, model TEXT, status TEXT NOT NULL,
        missing INTEGER NOT NULL, t2 REAL, t2_limit REAL, q REAL, q_limit REAL,
        reason TEXT, flags TEXT, faults TEXT, worst_channels TEXT, profile TEXT,
        id INTEGER PRIMARY KEY
    );
    CREATE UNIQUE INDEX results_by_key ON results (instrument, run, seq);
    CREATE INDEX results_by_time ON results (instrument, measured_at);
    CREATE INDEX results_in_trouble ON results (instrument, status, measured_at)
        WHERE status != 'ok';

    CREATE TABLE estimates (
        result INTEGER NOT NULL, position INTEGER NOT NULL, property TEXT NOT NULL,
        value REAL, sd REAL, PRIMARY KEY (result, position)
    ) WITHOUT ROWID;
    CREATE VIEW predictions AS
        SELECT instrument, run, seq, sample, property, value, sd
        FROM results JOIN estimates ON result = id;

    CREATE TABLE spectra (
        result INTEGER PRIMARY KEY, dtype TEXT NOT NULL, shape TEXT NOT NULL,
        unit TEXT, axis BLOB, row_axis BLOB, channels TEXT, data BLOB NOT NULL, sd BLOB,
        problem TEXT
    );
    CREATE TABLE checksums (result INTEGER PRIMARY KEY, crc32 INTEGER NOT NULL);
    CREATE TABLE imputations (
        result INTEGER PRIMARY KEY, channels BLOB NOT NULL, data BLOB NOT NULL, sd BLOB NOT NULL
    );
    CREATE TRIGGER results_delete_whole AFTER DELETE ON results BEGIN
        DELETE FROM estimates WHERE result = old.id;
        DELETE FROM spectra WHERE result = old.id;
        DELETE FROM checksums WHERE result = old.id;
        DELETE FROM imputations WHERE result = old.id;
    END;

    CREATE TABLE events (time REAL NOT NULL, instrument TEXT, kind TEXT NOT NULL, detail TEXT);
    CREATE INDEX events_by_kind ON events (kind, time);
    CREATE INDEX events_of_alarms ON events (instrument, time)
        WHERE kind IN ('alarm', 'alarm-cleared');
    CREATE TRIGGER events_never_change BEFORE UPDATE ON events
        BEGIN SELECT raise(ABORT, 'the event log is append-only'); END;
    CREATE TRIGGER events_never_go BEFORE DELETE ON events
        BEGIN SELECT raise(ABORT, 'the event log is append-only'); END;

    CREATE TABLE gaps (
        instrument TEXT NOT NULL, run TEXT NOT NULL, first_seq INTEGER NOT NULL,
        last_seq INTEGER NOT NULL, logged INTEGER NOT NULL,
        PRIMARY KEY (instrument, run, last_seq)
    ) WITHOUT ROWID;
    CREATE INDEX gaps_to_log ON gaps (instrument) WHERE NOT logged;

    CREATE TABLE models (
        model TEXT NOT NULL, profile TEXT NOT NULL, path TEXT NOT NULL, properties TEXT NOT NULL,
        shape TEXT NOT NULL, unit TEXT, axis TEXT NOT NULL, row_axis TEXT, channels TEXT,
        PRIMARY KEY (model, profile)
    );
    CREATE TABLE instruments (
        instrument TEXT PRIMARY KEY, model TEXT NOT NULL, profile TEXT NOT NULL,
        specifications TEXT NOT NULL, health TEXT, last_result INTEGER, state TEXT
    );
    CREATE TABLE alarms (
        instrument TEXT NOT NULL, alarm TEXT NOT NULL, since REAL NOT NULL, detail TEXT NOT NULL,
        PRIMARY KEY (instrument, alarm)
    ) WITHOUT ROWID;
    CREATE TABLE latest_spectra (
        instrument TEXT PRIMARY KEY, result INTEGER NOT NULL,
        data BLOB NOT NULL, imputed BLOB, imputed_sd BLOB, contributions BLOB
    );
    CREATE TABLE laboratory (
        sample_key TEXT NOT NULL, property TEXT NOT NULL, sample TEXT NOT NULL,
        value REAL NOT NULL, imported_at REAL NOT NULL, source TEXT NOT NULL,
        PRIMARY KEY (sample_key, property)
    ) WITHOUT ROWID;
    """
]


def connect(path: Path, mode: str) -> Database:
    """Open a results database in SQLite's ``mode``: ro, rw, or rwc to create or migrate it."""
    if mode != "rwc" and not path.is_file():
        raise SigmaspecError(f"there is no file {path}; name the database of a monitor")
    uri = f"{path.absolute().as_uri()}?mode={mode}"
    db = Database(sqlite3.connect(uri, uri=True, isolation_level=None, timeout=10))
    try:
        version = _version(db, path, may_migrate=mode == "rwc")
        db.execute("PRAGMA synchronous = FULL")
        if mode == "rwc":
            # Spectra fill pages quickly, and a page twice the usual size halves the system calls.
            db.execute("PRAGMA page_size = 8192")
            db.execute("PRAGMA journal_mode = WAL")
            for number, script in enumerate(MIGRATIONS[version:], version + 1):
                db.conn.executescript(
                    f"BEGIN IMMEDIATE; {script}; PRAGMA application_id = {APPLICATION_ID}; "
                    f"PRAGMA user_version = {number}; COMMIT"
                )
    except BaseException:
        db.close()
        raise
    return db


@contextmanager
def opened(path: Path, mode: str = "ro") -> Iterator[Database]:
    """Lend an open database, and turn SQLite's errors into ones that name it."""
    with explained(path):
        db = connect(path, mode)
        try:
            yield db
        finally:
            db.close()


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turn SQLite's errors into ones that name the database, and the cure."""
    try:
        yield
    except sqlite3.DatabaseError as error:
        passing = isinstance(error, sqlite3.OperationalError)
        cure = (
            "check its folder, its permissions, the free space, and what else has it open"
            if passing
            else "name a monitor's database, or restore it from a copy"
        )
        raise SigmaspecError(f"{path}: {error}; {cure}") from error


def check_database(path: Path) -> None:
    """Refuse what the monitor would refuse, and change nothing."""
    if not path.parent.is_dir():
        raise SigmaspecError(f"database: the folder {path.parent} doesn't exist; create it")
    if path.exists():
        uri = f"{path.absolute().as_uri()}?mode=ro"
        with explained(path), closing(sqlite3.connect(uri, uri=True)) as connection:
            _version(Database(connection), path, may_migrate=True)


def _version(db: Database, path: Path, may_migrate: bool) -> int:
    owner, version, objects = db.execute(
        "SELECT *, (SELECT count(*) FROM sqlite_master) "
        "FROM pragma_application_id, pragma_user_version"
    ).fetchone()
    if owner != APPLICATION_ID and (owner or version or objects or not may_migrate):
        raise SigmaspecError(f"{path} is not a sigmaspec results database; name another file")
    if version > len(MIGRATIONS):
        raise SigmaspecError(
            f"{path} has the newer schema version {version}, and this sigmaspec knows up to "
            f"{len(MIGRATIONS)}; upgrade sigmaspec"
        )
    if version < len(MIGRATIONS) and not may_migrate:
        raise SigmaspecError(
            f"{path} has the older schema version {version}; start 'sigmaspec monitor' on it "
            "once, to upgrade it"
        )
    return version
