"""Copies a database with its models into one file, and puts such a copy back."""

import glob
import os
import re
import secrets
import shutil
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from sigmaspec import SigmaspecError, load_model

from .._lock import is_locked, take_lock
from .._model_archive import archive, archived
from .._schema import explained, opened
from .._text import log
from .catching_up import catch_up

# SQLite takes no value over 1 GB, and a model may have 2 GiB.
_PART_BYTES = 64 * 1024**2
_MODEL_FILES = """
    CREATE TABLE IF NOT EXISTS model_files (
        model TEXT NOT NULL, part INTEGER NOT NULL, content BLOB NOT NULL, PRIMARY KEY (model, part)
    )
"""
_SINK_FILES = "CREATE TABLE IF NOT EXISTS sink_files (ending TEXT PRIMARY KEY, content BLOB)"


def back_up(database: Path, copy: Path, overwrite: bool) -> None:
    """Write a verified copy of one moment of the database. A monitor may be running on it."""
    if copy.resolve() in _files_of(database) or Path(f"{copy.resolve()}-lock").exists():
        raise SigmaspecError(f"{copy} belongs to a monitor's database; name another file")
    if copy.exists() and not overwrite:
        raise SigmaspecError(f"{copy} already exists; name another file, or pass --overwrite")
    with _snapshot(database, copy) as partial:
        with explained(copy), closing(sqlite3.connect(partial)) as connection, connection:
            models = _add_models(connection, database)
            _add_tables(connection, database)
        results = _verify(partial, f"the copy of {database}")
        _put_in_place(partial, copy)
    log.info("%s holds %d results and %d models, and is verified", copy, results, models)


def restore(copy: Path, database: Path) -> None:
    """Put a verified copy in a database's place, and keep what was there beside it."""
    database = database.resolve()
    if copy.resolve() in _files_of(database):
        raise SigmaspecError(f"{copy} is the database itself; name a backup of it first")
    if is_locked(database):
        raise SigmaspecError(f"a monitor is running on {database}; stop it first")
    with opened(copy):
        _verify(copy, str(copy))
    with _snapshot(copy, database) as partial, explained(database), closing(take_lock(database)):
        missing = catch_up(partial, database)
        with closing(sqlite3.connect(partial)) as connection, connection:
            models = _take_out_models(connection, database)
            _take_out_tables(connection, database)
            event = time.time(), "; ".join(filter(None, [f"restored from {copy}", missing]))
            connection.execute(
                "INSERT INTO events (time, kind, detail) VALUES (?, 'restore', ?)", event
            )
        results = _verify(partial, f"the copy of {copy}")
        # A new random text in this file tells sources to offer their files again, since the backup
        # may lack some.
        Path(f"{database}-restored").write_text(secrets.token_hex(8))
        _hand_over(partial, database)
        kept = _set_aside(database)
        _put_in_place(partial, database)
    folder = archived(database, "").parent
    log.info("%s holds %d results; its %d models are in %s", database, results, models, folder)
    if missing:
        log.warning("warning: %s; see 'sigmaspec results --show gaps'", missing)
    if kept:
        log.info("what was there is kept as %s", kept)


def _files_of(database: Path) -> list[Path]:
    return [Path(f"{database.resolve()}{end}") for end in ("-wal", "-journal", "-shm", "")]


@contextmanager
def _snapshot(source: Path, beside: Path) -> Iterator[Path]:
    """Lend a copy that is made in one read transaction, so the write-ahead log is in it."""
    if not beside.parent.is_dir():
        raise SigmaspecError(f"the folder {beside.parent} doesn't exist; create it")
    partial = beside.with_name(f".{beside.name}.{secrets.token_hex(4)}.partial")
    try:
        with opened(source) as db, explained(beside), closing(sqlite3.connect(partial)) as copy:
            db.conn.backup(copy)
            # A copy is then one file, and can be read where nothing can be written.
            copy.execute("PRAGMA journal_mode = DELETE")
        yield partial
    finally:
        for path in _files_of(partial):
            path.unlink(missing_ok=True)


def _verify(path: Path, what: str) -> int:
    """Check every page and index, and return the number of results."""
    uri = f"{path.absolute().as_uri()}?mode=ro"
    with closing(sqlite3.connect(uri, uri=True)) as connection:
        try:
            (verdict,) = connection.execute("PRAGMA integrity_check(1)").fetchone()
        except sqlite3.DatabaseError as error:
            verdict = str(error)
        if verdict != "ok":
            raise SigmaspecError(f"{what} is damaged ({verdict}); nothing was changed")
        return connection.execute("SELECT count(*) FROM results").fetchone()[0]


def _add_models(copy: sqlite3.Connection, database: Path) -> int:
    """Put each model that has served into the copy, and return how many it holds."""
    copy.execute(_MODEL_FILES)
    sql = "SELECT model, path FROM models WHERE model NOT IN (SELECT model FROM model_files)"
    for digest, path in dict(copy.execute(sql).fetchall()).items():
        # Release 1.0 kept no copies, and its configuration is usually beside the database.
        places = archived(database, digest), database.parent / path
        if found := next((place for place in places if _hash(place) == digest), None):
            with found.open("rb") as file:
                parts = enumerate(iter(lambda: file.read(_PART_BYTES), b""))
                rows = ((digest, number, part) for number, part in parts)
                copy.executemany("INSERT INTO model_files VALUES (?, ?, ?)", rows)
        else:
            log.warning("warning: left out the model once at %s; copy it to %s", path, places[0])
    return copy.execute("SELECT count(DISTINCT model) FROM model_files").fetchone()[0]


def _take_out_models(copy: sqlite3.Connection, database: Path) -> int:
    copy.execute(_MODEL_FILES)
    digests = [digest for (digest,) in copy.execute("SELECT DISTINCT model FROM model_files")]
    for digest in digests:
        if not str(digest).isalnum():
            raise SigmaspecError(f"the backup is damaged: {digest!r:.80} is not a model's hash")
        parts = copy.execute(
            "SELECT content FROM model_files WHERE model = ? ORDER BY part", [digest]
        )
        if _hash(path := archived(database, digest)) != digest:
            archive(database, digest, b"".join(part for (part,) in parts))
        parts.close()
        if _hash(path) != digest:
            path.unlink()
            raise SigmaspecError(f"the backup's model {digest} is damaged; restore another backup")
    copy.execute("DROP TABLE model_files")
    return len(digests)


def _add_tables(copy: sqlite3.Connection, database: Path) -> None:
    """Put in the tables that sinks keep beside the database, such as Modbus's addresses."""
    copy.execute(_SINK_FILES)
    stem = database.resolve()
    for path in stem.parent.glob(f"{glob.escape(stem.name)}-*.csv"):
        row = path.name.removeprefix(stem.name), path.read_bytes()
        copy.execute("REPLACE INTO sink_files VALUES (?, ?)", row)


def _take_out_tables(copy: sqlite3.Connection, database: Path) -> None:
    """Write the sinks' tables that are missing, and a copy of every one as ``NAME.restored``.

    Only its sink can tell whether a table that is already there agrees with the backup's.
    """
    copy.execute(_SINK_FILES)
    for ending, content in copy.execute("SELECT * FROM sink_files").fetchall():
        if re.fullmatch(r"-[\w.-]+\.csv", ending):
            Path(f"{database}{ending}.restored").write_bytes(content)
            if not (path := Path(f"{database}{ending}")).exists():
                path.write_bytes(content)
    copy.execute("DROP TABLE sink_files")


def _hash(path: Path) -> str | None:
    try:
        return load_model(path).hash
    except SigmaspecError:
        return None


def _hand_over(partial: Path, database: Path) -> None:
    """Give the new files to whoever had the old, since it is often root that restores."""
    like = database if database.exists() else database.parent
    if like == database:
        shutil.copymode(database, partial)
    for path in (partial, *database.parent.glob(f"{glob.escape(database.name)}-*")):
        with suppress(OSError, AttributeError):
            os.chown(path, like.stat().st_uid, like.stat().st_gid)


def _set_aside(database: Path) -> Path | None:
    """Rename a database with its log, which would otherwise be replayed into the new one."""
    stamp = time.strftime("%Y%m%dT%H%M%S")
    kept = database.with_name(f"{database.name}.replaced-{stamp}-{secrets.token_hex(2)}")
    moves = [
        pair for pair in zip(_files_of(database), _files_of(kept), strict=True) if pair[0].exists()
    ]
    for old, new in moves:
        old.rename(new)
    return kept if moves else None


def _put_in_place(partial: Path, path: Path) -> None:
    with partial.open("r+b") as file:
        os.fsync(file.fileno())
    partial.replace(path)
    # Windows can't open a folder, and needs no more.
    with suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        os.fsync(folder)
        os.close(folder)
