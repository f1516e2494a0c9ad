"""Tells a restored database what has happened since its backup: what it lacks, and the state."""

import sqlite3
import time
from contextlib import closing, suppress
from pathlib import Path

from .._record import CHECK, UNKNOWN_LOSS

# Enters as gaps the results that only the replaced database has. Within a run, consecutive numbers
# differ from their rank by the same amount, which groups them into stretches.
_MISSING = """
    INSERT OR IGNORE INTO main.gaps (instrument, run, first_seq, last_seq, logged)
    SELECT instrument, run, min(seq), max(seq), 1 FROM (
        SELECT instrument, run, seq,
            seq - row_number() OVER (PARTITION BY instrument, run ORDER BY seq) AS stretch
        FROM replaced.results AS r
        WHERE NOT EXISTS (
            SELECT 1 FROM main.results WHERE (instrument, run, seq) = (r.instrument, r.run, r.seq)
        ) AND NOT EXISTS (
            SELECT 1 FROM main.gaps WHERE (instrument, run) = (r.instrument, r.run)
                AND r.seq BETWEEN first_seq AND last_seq
        )
    ) GROUP BY instrument, run, stretch
"""
# The log is append-only, so a database that went on from the backup has the backup's last event.
_WENT_ON = "SELECT 1 FROM replaced.events WHERE time = (SELECT max(time) FROM main.events)"
_UNKNOWN = f"""
    INSERT OR IGNORE INTO gaps (instrument, run, first_seq, last_seq, logged)
    SELECT instrument, '{UNKNOWN_LOSS}' || ? || ') ' || ifnull((
        SELECT run FROM results WHERE instrument = i.instrument ORDER BY id DESC LIMIT 1
    ), ''), 0, 0, 1 FROM instruments AS i
"""
# A restore takes the records back, but not the plant: its state, and a failed check, still hold.
_STILL_TRUE = (
    "INSERT INTO main.states SELECT * FROM replaced.states "
    "WHERE rowid > (SELECT ifnull(max(rowid), 0) FROM main.states) ORDER BY rowid",
    f"INSERT INTO main.alarms SELECT * FROM replaced.alarms WHERE alarm GLOB '{CHECK}*' "
    "AND (instrument, alarm) NOT IN (SELECT instrument, alarm FROM main.alarms)",
)
_NO_STATES = (
    "the backup is from before release 1.3, so set any state, product or batch again, and scan "
    "the check samples"
)
_LAST_STORED = """
    SELECT max(ifnull((SELECT max(time) FROM events), 0),
        ifnull((SELECT received_at FROM results ORDER BY id DESC LIMIT 1), 0))
"""


def catch_up(restored: Path, replaced: Path) -> str | None:
    """Compare a restored copy with the database that it replaces, and say what is missing.

    Where that one is gone or damaged, each instrument gets one gap of ``UNKNOWN_LOSS``.
    """
    with closing(sqlite3.connect(restored.absolute().as_uri(), uri=True)) as db, db:
        (last,) = db.execute(_LAST_STORED).fetchone()
        since = time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime(last))
        with suppress(sqlite3.Error):
            db.execute("ATTACH ? AS replaced", [f"{replaced.absolute().as_uri()}?mode=ro"])
            went_on = db.execute(_WENT_ON).fetchone()
            stretches = db.execute(_MISSING).rowcount
            if went_on:
                missing = [f"results stored after {since} are missing"] * bool(stretches)
                if _has_states(db, "replaced") and _has_states(db, "main"):
                    for statement in _STILL_TRUE:
                        db.execute(statement)
                elif _has_states(db, "replaced"):
                    missing.append(_NO_STATES)
                return "; ".join(missing) or None
        db.execute(_UNKNOWN, [since])
    return (
        f"any results stored after {since} are missing, in runs that aren't known, and so is any "
        "change of state, product or batch, so set those again"
    )


def _has_states(db: sqlite3.Connection, name: str) -> bool:
    """Say whether a database has the table ``states``, which those before release 1.3 lack."""
    return bool(db.execute(f"SELECT 1 FROM {name}.sqlite_master WHERE name = 'states'").fetchall())
