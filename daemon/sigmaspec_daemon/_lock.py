"""The lock that a monitor holds on its database for as long as it runs."""

import sqlite3
from contextlib import closing
from pathlib import Path

from sigmaspec import SigmaspecError


def take_lock(path: Path) -> sqlite3.Connection:
    """Take a lock that ends with the process. SQLite's own works on every system."""
    lock = sqlite3.connect(_file(path), timeout=0.5, isolation_level=None)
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


def is_locked(path: Path) -> bool:
    """Say whether a monitor is running on a database. This needs no right to write."""
    if not (file := _file(path)).exists():
        return False
    with closing(sqlite3.connect(f"{file.as_uri()}?mode=ro", uri=True, timeout=0)) as lock:
        try:
            lock.execute("PRAGMA schema_version")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise
            return True
    return False


def _file(database: Path) -> Path:
    return Path(f"{database.resolve()}-lock")
