"""Remembers what has been stored of each of an instrument's files."""

import json
import os
import threading
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path

from sigmaspec_sender.sqlite_state import open_state

from .growing_log import Position

# Of the rows with one digest, ``passed`` lie before the file's position, and ``stored`` are stored.
_TABLES = """
    CREATE TABLE IF NOT EXISTS positions (name BLOB PRIMARY KEY, reading TEXT, position TEXT);
    CREATE TABLE IF NOT EXISTS copies (
        name BLOB, digest TEXT, passed INTEGER, stored INTEGER, PRIMARY KEY (name, digest)
    ) WITHOUT ROWID;
"""
_DIGEST = 20


@dataclass(eq=False)
class Entry:
    """What one reading of a file adds to the ledger, once none of its rows is ``unstored``.

    ``unstored`` counts its rows that are still in flight. It has the file's ``stamp`` if it leaves
    nothing unread. ``copies`` has its rows' counts for the table of that name.
    """

    name: str
    from_start: bool
    position: Position
    stamp: str = ""
    unstored: int = 0
    copies: dict[str, tuple[int, int]] = field(default_factory=dict)


class Ledger:
    """Holds each file's stamp when it was read, how far that was, and the digests of its rows.

    It only saves work: the monitor recognises whatever is offered again. So what it holds
    counts only under the same ``reading``: the settings that turn a file into measurements, and the
    database's last restore.
    """

    def __init__(self, path: Path | None, reading: str) -> None:
        self._db = open_state(path, "ledger", "name BLOB PRIMARY KEY, stamp TEXT")
        self._db.executescript(_TABLES)
        self._lock, self._reading = threading.Lock(), reading
        with self._db as db:
            lapsed = "SELECT name FROM positions WHERE reading != ?"
            db.execute(f"DELETE FROM copies WHERE name IN ({lapsed})", [reading])

    def stamps(self) -> dict[str, str]:
        with self._lock:
            rows = self._db.execute("SELECT name, stamp FROM ledger").fetchall()
        return {os.fsdecode(name): stamp.removesuffix(f" {self._reading}") for name, stamp in rows}

    def position(self, name: str) -> Position | None:
        query = "SELECT position FROM positions WHERE name = ? AND reading = ?"
        with self._lock:
            row = self._db.execute(query, [os.fsencode(name), self._reading]).fetchone()
        return Position(**json.loads(row[0])) if row else None

    def count_copy(self, entry: Entry, digest: str, *, passing: bool = True) -> tuple[int, bool]:
        """Return which copy of a row this is within its file, and whether it has yet to be stored.

        A row that lies beyond the entry's position is not ``passing``, and will be counted again.
        """
        digest = digest[:_DIGEST]
        if digest not in entry.copies:
            query = "SELECT passed, stored FROM copies WHERE name = ? AND digest = ?"
            with self._lock:
                row = self._db.execute(query, [os.fsencode(entry.name), digest]).fetchone()
            entry.copies[digest] = (0 if entry.from_start else row[0], row[1]) if row else (0, 0)
        passed, stored = entry.copies[digest]
        entry.copies[digest] = passed + passing, max(stored, passed + 1)
        return passed + 1, passed >= stored

    def enter(self, entry: Entry) -> None:
        name, position = os.fsencode(entry.name), json.dumps(asdict(entry.position))
        with self._lock, self._db as db:
            if entry.from_start:
                # The last version's rows are kept, since a later part of this one may have them.
                db.execute("DELETE FROM copies WHERE name = ? AND NOT passed", [name])
                db.execute("UPDATE copies SET passed = 0 WHERE name = ?", [name])
            rows = [(name, digest, *counts) for digest, counts in entry.copies.items()]
            db.executemany("REPLACE INTO copies VALUES (?, ?, ?, ?)", rows)
            db.execute("REPLACE INTO positions VALUES (?, ?, ?)", (name, self._reading, position))
            stamp = f"{entry.stamp} {self._reading}"
            db.execute("REPLACE INTO ledger (name, stamp) VALUES (?, ?)", (name, stamp))

    def forget(self, names: Iterable[str]) -> None:
        if rows := [[os.fsencode(name)] for name in names]:
            with self._lock, self._db as db:
                for table in ("ledger", "positions", "copies"):
                    db.executemany(f"DELETE FROM {table} WHERE name = ?", rows)

    def close(self) -> None:
        with self._lock:
            self._db.close()
