"""The database's layout, and the way to open it. ``docs/database.md`` describes each column."""

import errno
import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from tempfile import TemporaryFile

from sqlite_utils import Database

from sigmaspec import SigmaspecError

from ._lock import take_lock

APPLICATION_ID = int.from_bytes(b"SgSp")
# SQL for "is one of these", given as one parameter in JSON, since SQLite limits their number.
IN_LIST = "IN (SELECT value FROM json_each(?))"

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
    """,
    """
    ALTER TABLE results ADD COLUMN product TEXT;
    CREATE INDEX results_by_product ON results (instrument, product, measured_at)
        WHERE product IS NOT NULL;
    ALTER TABLE events ADD COLUMN product TEXT;
    CREATE INDEX events_by_time ON events (time);
    ALTER TABLE instruments ADD COLUMN product TEXT;
    ALTER TABLE instruments ADD COLUMN quality TEXT;
    CREATE TABLE products (
        instrument TEXT NOT NULL, product TEXT NOT NULL, model TEXT NOT NULL,
        profile TEXT NOT NULL, specifications TEXT NOT NULL, quality TEXT, last_result INTEGER,
        PRIMARY KEY (instrument, product)
    ) WITHOUT ROWID;
    CREATE TABLE baselines (instrument TEXT NOT NULL, product TEXT, bands TEXT NOT NULL);
    CREATE INDEX baselines_by_name ON baselines (instrument);
    ALTER TABLE alarms RENAME TO old_alarms;
    CREATE TABLE alarms (
        instrument TEXT NOT NULL, alarm TEXT NOT NULL, since REAL NOT NULL, detail TEXT NOT NULL,
        product TEXT
    );
    CREATE INDEX alarms_by_name ON alarms (instrument, alarm, product);
    INSERT INTO alarms SELECT *, NULL FROM old_alarms;
    DROP TABLE old_alarms;

    ALTER TABLE spectra ADD COLUMN axes INTEGER;
    CREATE TABLE axes (
        axes INTEGER PRIMARY KEY, unit TEXT, axis BLOB, row_axis BLOB, channels TEXT
    );

    ALTER TABLE laboratory ADD COLUMN instrument TEXT;
    ALTER TABLE laboratory ADD COLUMN product TEXT;
    ALTER TABLE laboratory ADD COLUMN sampled_at REAL;
    ALTER TABLE laboratory ADD COLUMN delay REAL;
    ALTER TABLE laboratory ADD COLUMN width REAL;

    CREATE TABLE progress (last_result INTEGER NOT NULL, clock REAL);
    INSERT INTO progress VALUES (
        max(
            (SELECT ifnull(max(last_result), 0) FROM instruments),
            (SELECT ifnull(max(result), 0) FROM latest_spectra)
        ),
        max(
            (SELECT time FROM events ORDER BY rowid DESC LIMIT 1),
            ifnull((SELECT received_at FROM results ORDER BY id DESC LIMIT 1), 0)
        )
    );
    CREATE TRIGGER results_keep_their_ids AFTER DELETE ON results BEGIN
        UPDATE progress SET last_result = old.id WHERE last_result < old.id;
    END;
    UPDATE instruments SET last_result = NULL
        WHERE instrument != (SELECT instrument FROM results WHERE id = last_result);
    DELETE FROM latest_spectra
        WHERE instrument != (SELECT instrument FROM results WHERE id = result);
    CREATE TABLE clock_jumps (
        time REAL NOT NULL, last_result INTEGER NOT NULL, seconds REAL NOT NULL
    );
    """,
    """
    ALTER TABLE results ADD COLUMN batch TEXT;
    ALTER TABLE results ADD COLUMN check_sample TEXT;
    ALTER TABLE results ADD COLUMN state TEXT NOT NULL DEFAULT 'measuring';
    ALTER TABLE results ADD COLUMN class TEXT;
    ALTER TABLE results ADD COLUMN class_probability REAL;
    ALTER TABLE results ADD COLUMN runner_up TEXT;
    ALTER TABLE results ADD COLUMN verdict TEXT;
    CREATE INDEX results_by_batch ON results (instrument, batch, measured_at)
        WHERE batch IS NOT NULL;
    DROP VIEW predictions;
    CREATE VIEW predictions AS
        SELECT instrument, run, seq, sample, property, value, sd,
            instr(' ' || ifnull(flags, '') || ' ', ' too-uncertain:' || property || ' ') > 0
                AS too_uncertain
        FROM results JOIN estimates ON result = id;
    ALTER TABLE instruments ADD COLUMN reason TEXT;
    ALTER TABLE models ADD COLUMN classes TEXT;
    CREATE TABLE units (
        model TEXT NOT NULL, property TEXT NOT NULL, unit TEXT NOT NULL,
        PRIMARY KEY (model, property)
    ) WITHOUT ROWID;
    ALTER TABLE laboratory ADD COLUMN batch TEXT;

    CREATE TABLE states (
        instrument TEXT NOT NULL, since REAL NOT NULL, state TEXT NOT NULL, product TEXT,
        batch TEXT, told TEXT NOT NULL, origin TEXT NOT NULL, key TEXT
    );
    CREATE INDEX states_by_name ON states (instrument);
    CREATE INDEX states_by_key ON states (instrument, key) WHERE key IS NOT NULL;

    CREATE TABLE batches (
        instrument TEXT NOT NULL, batch TEXT NOT NULL, product TEXT NOT NULL,
        started REAL NOT NULL, ended REAL NOT NULL, results INTEGER NOT NULL,
        outliers INTEGER NOT NULL, rejected INTEGER NOT NULL,
        PRIMARY KEY (instrument, batch, product)
    ) WITHOUT ROWID;
    CREATE TABLE batch_estimates (
        instrument TEXT NOT NULL, batch TEXT NOT NULL, product TEXT NOT NULL,
        property TEXT NOT NULL, position INTEGER NOT NULL, count INTEGER NOT NULL, mean REAL,
        squares REAL, judged INTEGER NOT NULL, within INTEGER NOT NULL,
        PRIMARY KEY (instrument, batch, product, property)
    ) WITHOUT ROWID;

    CREATE TABLE checks (
        result INTEGER NOT NULL, instrument TEXT NOT NULL, product TEXT,
        check_sample TEXT NOT NULL, measured_at REAL, property TEXT NOT NULL, value REAL, sd REAL,
        target REAL, allowance REAL, level REAL, alarm INTEGER NOT NULL
    );
    CREATE INDEX checks_by_name ON checks (instrument, check_sample);
    CREATE TABLE check_charts (
        instrument TEXT NOT NULL, check_sample TEXT NOT NULL, basis TEXT NOT NULL,
        chart TEXT NOT NULL, PRIMARY KEY (instrument, check_sample)
    ) WITHOUT ROWID;

    CREATE TABLE fingerprints (digest BLOB PRIMARY KEY, measured_at REAL) WITHOUT ROWID;
    ALTER TABLE progress ADD COLUMN before_fingerprints INTEGER;
    UPDATE progress SET before_fingerprints = (SELECT max(id) FROM results);
    """,
]
# The older versions that can be read without migration, since the later scripts only add to them.
_ONLY_ADDED_TO = (1, 2)


def connect(path: Path, mode: str) -> Database:
    """Open a results database in SQLite's ``mode``: ro, rw, or rwc to create or migrate it."""
    if mode != "rwc" and not path.is_file():
        raise SigmaspecError(f"there is no file {path}; name the database of a monitor")
    uri = f"{path.absolute().as_uri()}?mode={mode}"
    db = Database(sqlite3.connect(uri, uri=True, isolation_level=None, timeout=10))
    try:
        version = _version(db, path, may_create=mode == "rwc")
        db.execute("PRAGMA synchronous = FULL")
        if mode == "rwc":
            # A commit writes a whole page of every table and index that it touches. Pages twice
            # this size are a little faster for batches, and write twice as much for one spectrum.
            db.execute("PRAGMA page_size = 4096")
            db.execute("PRAGMA journal_mode = WAL")
            _migrate(db, version)
        elif version < len(MIGRATIONS):
            if version not in _ONLY_ADDED_TO:
                raise SigmaspecError(
                    f"{path} has the older schema version {version}; start 'sigmaspec monitor' on "
                    "it once, to upgrade it"
                )
            if mode == "ro":
                _show_as_migrated(db)
            else:
                with closing(take_lock(path)):
                    _migrate(db, _version(db, path, may_create=False))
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
            else "name a monitor's database, or put a backup in its place with 'sigmaspec restore'"
        )
        raise SigmaspecError(f"{path}: {error}; {cure}") from error


def check_database(path: Path) -> None:
    """Refuse what the monitor would refuse, and change nothing."""
    if not path.parent.is_dir():
        raise SigmaspecError(f"database: the folder {path.parent} doesn't exist; create it")
    try:
        # Permissions alone don't tell of a file system that is mounted read-only.
        TemporaryFile(dir=path.resolve().parent).close()
        if path.is_file() and not os.access(path, os.W_OK):
            raise PermissionError(0, f"{path.name} is read-only")
    except OSError as error:
        if error.errno != errno.ENOSPC:
            raise SigmaspecError(
                f"database: the monitor can't write in {path.resolve().parent}: {error.strerror}; "
                "give its user the right to, or choose another folder"
            ) from error
    if path.exists():
        uri = f"{path.absolute().as_uri()}?mode=ro"
        with explained(path), closing(sqlite3.connect(uri, uri=True)) as connection:
            _version(Database(connection), path, may_create=True)


def _migrate(db: Database, version: int) -> None:
    """Each step is one transaction, so a kill leaves the version before it, whole."""
    for number, script in enumerate(MIGRATIONS[version:], version + 1):
        db.conn.executescript(
            f"BEGIN IMMEDIATE; {script}; PRAGMA application_id = {APPLICATION_ID}; "
            f"PRAGMA user_version = {number}; COMMIT"
        )


def _show_as_migrated(db: Database) -> None:
    """Let a reader take an older version for the present one, and change nothing in the file.

    Temporary views and tables, which hide those of the file, add the columns and tables it lacks.
    """
    db.execute("PRAGMA temp_store = MEMORY")
    columns = "SELECT name, ifnull(dflt_value, 'NULL') FROM pragma_table_info(?, 'main')"
    with closing(sqlite3.connect(":memory:")) as present:
        present.executescript("".join(MIGRATIONS))
        for (table,) in present.execute("SELECT name FROM sqlite_master WHERE type = 'table'"):
            wanted = dict(present.execute(columns, [table]).fetchall())
            if not (found := dict(db.execute(columns, [table]).fetchall())):
                db.execute(f"CREATE TEMP TABLE {table} ({', '.join(wanted)})")
            elif added := [f"{x} AS {name}" for name, x in wanted.items() if name not in found]:
                # Events are ordered by their rowid, which a view doesn't have of itself.
                shown = ", ".join([*added, *["rowid AS rowid"] * (table == "events")])
                db.execute(f"CREATE TEMP VIEW {table} AS SELECT *, {shown} FROM main.{table}")


def _version(db: Database, path: Path, may_create: bool) -> int:
    owner, version, objects = db.execute(
        "SELECT *, (SELECT count(*) FROM sqlite_master) "
        "FROM pragma_application_id, pragma_user_version"
    ).fetchone()
    if owner != APPLICATION_ID and (owner or version or objects or not may_create):
        raise SigmaspecError(f"{path} is not a sigmaspec results database; name another file")
    if version > len(MIGRATIONS):
        raise SigmaspecError(
            f"{path} has the newer schema version {version}, and this sigmaspec knows up to "
            f"{len(MIGRATIONS)}; upgrade sigmaspec"
        )
    return version
