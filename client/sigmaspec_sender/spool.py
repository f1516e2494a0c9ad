"""The messages that a client has taken, and the monitor hasn't yet acknowledged."""

from __future__ import annotations

import os
import sqlite3
import threading
from collections.abc import Callable
from typing import NamedTuple

from .errors import SigmaspecError
from .sqlite_state import open_state

_COLUMNS = """id INTEGER PRIMARY KEY AUTOINCREMENT, size INTEGER, run TEXT, seq INTEGER,
    name BLOB, header BLOB, numbers BLOB, sd BLOB"""


class Entry(NamedTuple):
    id: int
    size: int
    run: str
    seq: int
    frames: list[bytes]


class Spool:
    """A queue that any thread may use. ``count`` and ``size`` say how much it holds.

    ``refused`` has, by id, each message that the monitor has refused as too large, with its reason.
    """

    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        self.path = path
        self._db = open_state(path, "spool", _COLUMNS, durable=True)
        self._removal = threading.Condition()
        totals = self._db.execute("SELECT count(*), ifnull(sum(size), 0) FROM spool").fetchone()
        self.count: int = totals[0]
        self.size: int = totals[1]
        self.refused: dict[int, tuple[Entry, str]] = {}

    @property
    def pending(self) -> int:
        with self._removal:
            return self.count - len(self.refused)

    def add(self, run: str, seq: int, frames: list[bytes]) -> None:
        """Return once the message is on disk."""
        size = sum(map(len, frames))
        row = (size, run, seq, *frames, None)[:7]
        with self._removal:
            try:
                with self._db:
                    self._db.execute("INSERT INTO spool VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)", row)
            except sqlite3.Error as error:
                raise SigmaspecError(
                    f"can't write to the spool {self.path}: {error}; free some space, and send "
                    "this measurement again"
                ) from error
            self.count, self.size = self.count + 1, self.size + size

    def after(self, last_id: int) -> Entry | None:
        """Return the oldest message that was added after ``last_id``."""
        query = "SELECT * FROM spool WHERE id > ? ORDER BY id LIMIT 1"
        with self._removal:
            for place, size, run, seq, *frames in self._db.execute(query, [last_id]).fetchall():
                return Entry(place, size, run, seq, [each for each in frames if each is not None])
        return None

    def remove(self, ids: list[int]) -> None:
        rows = [[each] for each in ids]
        with self._removal:
            query = "SELECT size FROM spool WHERE id = ?"
            size = sum(self._db.execute(query, row).fetchone()[0] for row in rows)
            with self._db:
                self._db.executemany("DELETE FROM spool WHERE id = ?", rows)
            self.count, self.size = self.count - len(ids), self.size - size
            for each in ids:
                self.refused.pop(each, None)
            self._removal.notify_all()

    def set_aside(self, entry: Entry, reason: str) -> None:
        """Keep a message, but wait for it no longer."""
        with self._removal:
            self.refused[entry.id] = entry, reason
            self._removal.notify_all()

    def wait_until(self, condition: Callable[[], bool], patience: float | None) -> bool:
        """Wait for a condition, and give up once nothing has left for ``patience`` seconds."""
        with self._removal:
            while not condition():
                if not self._removal.wait(patience):
                    return False
        return True

    def close(self) -> None:
        with self._removal:
            self._db.close()
