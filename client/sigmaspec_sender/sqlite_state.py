"""Opens the small SQLite files in which senders and sources keep their place."""

from __future__ import annotations

import os
import sqlite3
import zlib

from .errors import SigmaspecError


def open_state(
    path: str | os.PathLike[str] | None, table: str, columns: str, *, durable: bool = False
) -> sqlite3.Connection:
    """Return a database of one table, for any thread of this process alone.

    Without a path it ends with the process. Commits survive a power cut only if it is ``durable``.
    """
    mark, db = zlib.crc32(f"sigmaspec {table}".encode()) >> 1, None
    try:
        db = sqlite3.connect(path or "", timeout=0.5, check_same_thread=False)
        db.execute("PRAGMA locking_mode = EXCLUSIVE")
        (found,) = db.execute("PRAGMA application_id").fetchone()
        if found != mark and db.execute("SELECT 1 FROM sqlite_master").fetchall():
            raise sqlite3.DatabaseError("it is another kind of database")
        db.executescript(f"""
            PRAGMA journal_mode = WAL;
            PRAGMA journal_size_limit = {4 << 20};
            PRAGMA synchronous = {"FULL" if durable else "NORMAL"};
            PRAGMA application_id = {mark};
            CREATE TABLE IF NOT EXISTS {table} ({columns});
        """)
    except sqlite3.Error as error:
        if db:
            db.close()
        cause = "it is in use" if "locked" in str(error) else error
        raise SigmaspecError(
            f"can't use {path} as a {table}: {cause}; name a file of its own, in a folder that "
            "can be written"
        ) from error
    return db
