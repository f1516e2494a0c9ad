"""The alarms of the whole fleet, kept in the database so that they outlive a restart."""

import json
import time

from sqlite_utils import Database

from .._plant import Plant
from .._record import SUPERSEDED, Record
from .alarms import Alarms
from .events import EventLog
from .rows import Writes

STORAGE = "storage"


class FleetHealth:
    """Holds each instrument's ``Alarms``, and writes what has changed with each commit."""

    def __init__(self, db: Database, events: EventLog) -> None:
        self.alarms: dict[str, Alarms] = {}
        self._db, self._events = db, events
        self._listened = time.monotonic()
        self._models: dict[str, tuple[str | None, str]] = {}

    def configure(self, plant: Plant) -> None:
        for name in sorted(self.alarms.keys() - plant.stations.keys()):
            for alarm in self.alarms.pop(name).active:
                self._events.add(name, "alarm-cleared", f"{alarm}: the instrument was removed")
        for name, station in plant.stations.items():
            serving = station.model.hash, station.profile
            new = name not in self.alarms
            if new:
                self.alarms[name] = Alarms(name, station.config, self._events)
                self._restore(self.alarms[name])
            changed = self._models.get(name) != serving
            if new or changed:
                detail = f"{serving[0]} from {station.config.model}, profile '{station.profile}'"
                self._events.add(name, "model", detail)
            self._models[name] = serving
            self.alarms[name].reconfigure(station.config, changed)
            self.alarms[name].changed = True

    def states(self) -> dict[str, str]:
        return {name: alarms.health for name, alarms in self.alarms.items()}

    def hear(self, names: set[str]) -> None:
        """Note that these instruments have sent something new."""
        now = time.monotonic()
        for name in self.alarms.keys() & names:
            self.alarms[name].hear(now)

    def conflict(self, name: str, detail: str) -> None:
        self._events.limited(name, "conflict", detail)
        if name in self.alarms:
            self.alarms[name].conflict(detail)

    def listen(self, deaf: bool) -> None:
        """Look for silent instruments. Time for which the monitor was ``deaf`` doesn't count."""
        now = time.monotonic()
        for alarms in self.alarms.values():
            if deaf:
                alarms.heard = min(now, alarms.heard + now - self._listened)
            alarms.listen(now)
        self._listened = now

    def rank(self, records: list[Record]) -> None:
        """Flag the records that are older than their instrument's live result."""
        for record in records:
            if alarms := self.alarms.get(record.result.instrument):
                alarms.rank(record)

    def observe(self, records: list[Record]) -> Writes:
        """Count records that are about to be committed, and return the state after them."""
        last: dict[Alarms, int | None] = {}
        for record in records:
            if alarms := self.alarms.get(record.result.instrument):
                alarms.observe(record)
                superseded = SUPERSEDED in record.result.flags
                last[alarms] = last.get(alarms) if superseded else record.number
        changed = [alarms for alarms in self.alarms.values() if alarms.changed]
        for alarms in changed:
            alarms.changed = False
        touched = last.keys() | changed
        return [
            ("DELETE FROM alarms WHERE instrument = ?", [(alarms.name,) for alarms in changed]),
            (
                "INSERT INTO alarms VALUES (?, ?, ?, ?)",
                [(a.name, alarm, *since) for a in changed for alarm, since in a.active.items()],
            ),
            (
                "UPDATE instruments SET health = ?, last_result = ifnull(?, last_result), "
                "state = ? WHERE instrument = ?",
                [(a.health, last.get(a), json.dumps(a.state()), a.name) for a in touched],
            ),
        ]

    def blocked_writes(self, since: float, detail: str) -> Writes:
        """Return rows that show every instrument as failed, until the next ordinary commit."""
        return [
            ("UPDATE instruments SET health = 'failure'", [()]),
            (
                "INSERT OR REPLACE INTO alarms VALUES (?, ?, ?, ?)",
                [(name, STORAGE, since, detail) for name in self.alarms],
            ),
        ]

    def unblock(self) -> None:
        self.listen(deaf=True)
        for alarms in self.alarms.values():
            alarms.changed = True

    def _restore(self, alarms: Alarms) -> None:
        for row in self._db.query("SELECT * FROM instruments WHERE instrument = ?", [alarms.name]):
            self._models[alarms.name] = row["model"], row["profile"]
            if row["state"]:
                alarms.restore(json.loads(row["state"]))
            sql = "SELECT run, seq, measured_at, received_at FROM results WHERE id = ?"
            if live := self._db.execute(sql, [row["last_result"]]).fetchone():
                alarms.live.advance(live[0], live[1], live[2] or 0, live[3])
        for row in self._db.query("SELECT * FROM alarms WHERE instrument = ?", [alarms.name]):
            alarms.active[row["alarm"]] = row["since"], row["detail"]
