"""Remembers which files of a folder have been stored."""

import os
import threading
from collections.abc import Iterable
from pathlib import Path

from ..sqlite_state import open_state


class Ledger:
    """Holds, for each file, its ``stamp`` when it was read and the digests of its measurements.

    It only saves work: the monitor recognises whatever is offered again. So a stamp counts only
    under the same ``reading``: the settings that turn a file into measurements.
    """

    def __init__(self, path: Path | None, reading: str) -> None:
        columns = "name BLOB PRIMARY KEY, stamp TEXT, digests TEXT"
        self._db = open_state(path, "ledger", columns, durable=False)
        self._lock, self._suffix = threading.Lock(), f" {reading}"

    def stamps(self) -> dict[str, str]:
        with self._lock:
            rows = self._db.execute("SELECT name, stamp FROM ledger").fetchall()
        return {os.fsdecode(name): stamp.removesuffix(self._suffix) for name, stamp in rows}

    def digests(self, name: str) -> set[str]:
        with self._lock:
            rows = self._db.execute(
                "SELECT digests FROM ledger WHERE name = ?", [os.fsencode(name)]
            ).fetchall()
        return set(rows[0][0].split()) if rows else set()

    def enter(self, name: str, stamp: str, digests: list[str]) -> None:
        row = os.fsencode(name), stamp + self._suffix, " ".join(digests)
        with self._lock, self._db:
            self._db.execute("REPLACE INTO ledger VALUES (?, ?, ?)", row)

    def forget(self, names: Iterable[str]) -> None:
        rows = [[os.fsencode(name)] for name in names]
        with self._lock, self._db:
            self._db.executemany("DELETE FROM ledger WHERE name = ?", rows)

    def close(self) -> None:
        with self._lock:
            self._db.close()
