"""Sends each file that settles in a folder, whole, for the monitor to read."""

from __future__ import annotations

import logging
import os
import sqlite3
import time
from contextlib import closing
from pathlib import Path

from .arrivals import Arrival, Arrivals, label_of, subfolder_of, with_subfolders
from .encoding import LAST_TIME
from .errors import SigmaspecError
from .instrument_client import InstrumentClient
from .sqlite_state import open_state

log = logging.getLogger("sigmaspec")

_RETRY_SECONDS = 10


class Forwarder:
    """Never changes a file. The file ``ledger`` remembers which have gone into the spool.

    The ledger only saves work: the monitor knows a measurement by its file's name and content, so
    one that a crash makes this send twice is still stored once.
    """

    def __init__(
        self,
        client: InstrumentClient,
        folder: Path,
        ledger: Path,
        *,
        pattern: str,
        settle: float,
        max_bytes: int,
        product: str | None,
        product_subfolders: bool,
    ) -> None:
        self._client, self._settle, self._max_bytes = client, settle, max_bytes
        self._product, self._product_subfolders = product, product_subfolders
        self._db = open_state(ledger, "forwarded", "name BLOB PRIMARY KEY, stamp TEXT")
        rows = self._db.execute("SELECT name, stamp FROM forwarded")
        patterns = with_subfolders(pattern) if product_subfolders else [pattern]
        self._files = Arrivals(folder, patterns, {os.fsdecode(n): stamp for n, stamp in rows})
        self._warned: set[str] = set()

    def run(self) -> None:
        """Go on until the process is interrupted."""
        with closing(self._db):
            while True:
                try:
                    self._scan()
                except (OSError, sqlite3.Error) as error:
                    self._warn(f"can't watch {self._files.folder}: {error}")
                time.sleep(self._files.pause(self._settle))

    def _scan(self) -> None:
        arrivals, gone = self._files.scan()
        with self._db:
            names = [[os.fsencode(name)] for name in gone]
            self._db.executemany("DELETE FROM forwarded WHERE name = ?", names)
        for arrival in arrivals:
            if not arrival.is_whole(self._settle):
                if trouble := arrival.never_settles(self._settle):
                    self._warn(f"{trouble}, so it isn't sent; shorten --settle")
            elif time.monotonic() >= arrival.not_before:
                try:
                    self._forward(arrival)
                except OSError as error:
                    self._warn(f"can't read {arrival.name}: {error.strerror}; trying again")
                    arrival.postpone(_RETRY_SECONDS)
                except SigmaspecError as error:
                    # Later files wait too, so that they keep their order.
                    self._warn(f"{arrival.name} waits in its folder: {error}")
                    return

    def _forward(self, arrival: Arrival) -> None:
        name, status = arrival.name, arrival.status
        if not 0 < status.st_size <= self._max_bytes:
            cure = "raise --max-message-bytes, and the monitor's max_message_bytes"
            cause = f"has {status.st_size} bytes; {cure}" if status.st_size else "is empty"
            log.warning("warning: %s is not sent: it %s", label_of(name), cause)
            self._files.finish(arrival)
            return
        with (self._files.folder / name).open("rb") as file:
            content = file.read(status.st_size)
        if self._files.has_changed(arrival):
            return
        product = (self._product_subfolders and subfolder_of(name)) or self._product
        written = min(max(status.st_mtime, 0), LAST_TIME)
        self._client.send_file(label_of(name), content, time=written, product=product)
        self._files.finish(arrival)
        self._warned.clear()
        log.info("spooled %s", label_of(name))
        with self._db:
            row = os.fsencode(name), arrival.stamp
            self._db.execute("REPLACE INTO forwarded VALUES (?, ?)", row)

    def _warn(self, trouble: str) -> None:
        if trouble not in self._warned:
            self._warned.add(trouble)
            log.warning("warning: %s", trouble)
