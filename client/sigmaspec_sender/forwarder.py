"""Sends a folder's files to the monitor, with what it has seen of their writer.

The forwarder reads no spectra. It sends a file whenever a folder source could find something new
in it, and the monitor decides what that is, with the folder source's own code.
"""

from __future__ import annotations

import logging
import os
import sqlite3
import time
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from . import arrivals
from .arrivals import Arrival, Arrivals, Sighting, label_of, subfolder_of, with_subfolders
from .encoding import FOLDER, encode_file
from .errors import SigmaspecError
from .instrument_client import InstrumentClient
from .sqlite_state import open_state

log = logging.getLogger("sigmaspec")

# A file that is still being written is sent no faster than this, to spare the link.
_BYTES_A_SECOND = 1_000_000


class _Sent(NamedTuple):
    """When a file was last sent, in which version, and what ``_waits_over`` then gave."""

    at: float
    stamp: str
    waits: int


class Forwarder:
    """Never changes a file. The file ``ledger`` remembers which have gone into the spool.

    The ledger only saves work: the monitor knows a measurement by its content, so one that a
    crash makes this send twice is still stored once.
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
        stamps = {os.fsdecode(name): stamp for name, stamp in rows}
        # Under the name FOLDER, the ledger keeps the text that identifies the monitor's last
        # restore.
        self._restored = stamps.pop(FOLDER, None)
        patterns = with_subfolders(pattern) if product_subfolders else [pattern]
        self._files = Arrivals(folder, patterns, stamps)
        # The files that have been sent unfinished, and will be sent again.
        self._unfinished: dict[str, _Sent] = {}
        # By file, when its fault was last reported.
        self._faults: dict[str, float] = {}
        # The stamps of files that are being sent again after a restore.
        self._history: dict[str, str] = {}
        # By label, the files of which a part awaits its answer.
        self._parts: dict[str, Arrival] = {}
        # For each log that is too long for one message, the byte at which its next part starts.
        self._starts: dict[str, int] = {}
        self._warned: set[str] = set()

    def run(self) -> None:
        """Go on until the process is interrupted."""
        with closing(self._db):
            while True:
                try:
                    self._scan()
                except (SigmaspecError, sqlite3.Error) as error:
                    # Later files wait too, so that they keep their order.
                    self._warn(f"files wait in their folder: {error}")
                time.sleep(self._files.pause(self._settle))

    def _scan(self) -> None:
        self._follow_restores()
        self._follow_answers()
        try:
            waiting, gone = self._files.scan()
        except OSError as error:
            self._report(FOLDER, time.time(), f"can't watch {self._files.folder}: {error}")
            return
        with self._db:
            names = [[os.fsencode(name)] for name in gone]
            self._db.executemany("DELETE FROM forwarded WHERE name = ?", names)
        self._starts = {name: start for name, start in self._starts.items() if name not in gone}
        for name in {*self._faults, *self._unfinished} - {each.name for each in waiting}:
            self._send(name, time.time(), b"", fault=None)
            self._forget(name)
        for arrival in waiting:
            seen = arrival.sighting(self._settle)
            if time.monotonic() >= arrival.not_before and self._is_due(arrival, seen):
                self._forward(arrival, seen)

    def _is_due(self, arrival: Arrival, seen: Sighting) -> bool:
        """Say whether the monitor could now read something new in a file."""
        if label_of(arrival.name) in self._parts:
            return False
        last = self._unfinished.get(arrival.name, _Sent(-float("inf"), "", 0))
        if seen.whole or (seen.paused and arrival.ending.in_row):
            return last.stamp != arrival.stamp or last.waits < _waits_over(seen)
        if seen.growing or seen.never_settles:
            # A later version has these rows too, so none is sent while anything still waits in the
            # spool.
            pause = max(self._settle, arrival.status.st_size / _BYTES_A_SECOND)
            changed = last.stamp != arrival.stamp
            return changed and not self._client.pending and time.monotonic() - last.at > pause
        return False

    def _forward(self, arrival: Arrival, seen: Sighting) -> None:
        name, label, size = arrival.name, label_of(arrival.name), arrival.status.st_size
        start = min(self._starts.get(name, 0), size) if size > self._max_bytes else 0
        try:
            with (self._files.folder / name).open("rb") as file:
                file.seek(start)
                content = file.read(min(size - start, self._max_bytes))
        except OSError as error:
            # A writer may hold a lock for as long as it is writing.
            if (seen.paused or seen.never_settles) and not self._files.has_changed(arrival):
                self._report(name, arrival.written, f"can't read {label}: {error.strerror}")
                arrival.postpone(arrivals.RETRY_SECONDS)
            return
        if seen.paused and self._files.has_changed(arrival):
            return
        goes_on = size - start > self._max_bytes
        overtaken = self._files.is_overtaken(arrival)
        seen = seen._replace(overtaken=overtaken, start=start, goes_on=goes_on)
        history = self._history.get(name) == arrival.stamp
        self._send(name, arrival.written, content, seen=seen._asdict(), history=history)
        self._forget(name)
        if start or goes_on:
            self._parts[label] = arrival
        if goes_on:
            return
        if seen.whole:
            arrival.count_afresh()
            self._warned.clear()
            log.info("spooled %s", label)
        unended = arrival.ending.in_row and seen.still < arrivals.UNFINISHED_LINE_SECONDS
        if seen.whole and not unended:
            self._files.finish(arrival)
            self._history.pop(name, None)
            # The answer to a last part may yet ask for the whole log, so a restart sends it again.
            self._remember(name, "" if start else arrival.stamp)
        else:
            self._unfinished[name] = _Sent(time.monotonic(), arrival.stamp, _waits_over(seen))

    def _report(self, name: str, written: float, fault: str) -> None:
        """Tell the monitor of a lasting fault. It forgets one that isn't repeated."""
        self._warn(f"{fault}; trying again")
        last = self._faults.get(name)
        due = last and time.monotonic() - last >= arrivals.RETRY_SECONDS
        if last is None or (due and not self._client.pending):
            self._send(name, written, b"", fault=fault)
            self._faults[name] = time.monotonic()

    def _send(self, name: str, written: float, content: bytes, **watch: Any) -> None:
        product = (self._product_subfolders and subfolder_of(name)) or self._product
        known = written, label_of(name), content, watch
        self._client._add(
            self._client.run, lambda run, seq: encode_file(run, seq, *known, product=product)
        )

    def _follow_answers(self) -> None:
        """Act on the monitor's answers to the parts of long files.

        An answer is the byte at which the next part starts: 0 to send the file from its top again,
        or None if it is no log, and so can't be sent in parts.
        """
        answers = self._client._sender.next_parts
        while answers:
            run, label, start = answers.popleft()
            if run != self._client.run or not (arrival := self._parts.pop(label, None)):
                continue
            self._starts[arrival.name] = start or 0
            if start is None:
                cure = "raise --max-message-bytes, and the monitor's max_message_bytes"
                self._warn(f"{label} is not sent: it has {arrival.status.st_size} bytes; {cure}")
                self._files.finish(arrival)
            elif not start:
                self._files.handled.pop(arrival.name, None)
                self._forget(arrival.name)

    def _follow_restores(self) -> None:
        """Send every file again once the monitor has gone back to a backup, which may lack some."""
        restored = self._client._sender.restored
        if restored and restored != self._restored:
            log.info("the monitor's database was restored; sending the files again")
            self._history, self._files.handled = self._history | self._files.handled, {}
            self._db.execute("DELETE FROM forwarded")
            self._remember(FOLDER, restored)
            self._restored = restored

    def _remember(self, name: str, stamp: str) -> None:
        with self._db:
            self._db.execute("REPLACE INTO forwarded VALUES (?, ?)", (os.fsencode(name), stamp))

    def _forget(self, name: str) -> None:
        self._faults.pop(name, None)
        self._unfinished.pop(name, None)

    def _warn(self, trouble: str) -> None:
        if trouble not in self._warned:
            self._warned.add(trouble)
            log.warning("warning: %s", trouble)


def _waits_over(seen: Sighting) -> int:
    """Count the waits that are over. After each, the monitor may read more of an unended log."""
    long_waits = arrivals.CUT_NUMBER_SECONDS, arrivals.UNFINISHED_LINE_SECONDS
    return seen.paused + seen.whole + sum(seen.still >= each for each in long_waits)
