"""Finds the results that belong to each laboratory sample, by its name, time or batch."""

import json
import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

from sqlite_utils import Database

from sigmaspec import sample_key

from .._record import MEASURING, OF_THE_PROCESS, RELIABLE, WRONG_PRODUCT
from .._schema import IN_LIST
from .selection import Row, Selection

# Each read is this short, so that a search of the whole database pins no snapshot for long.
_SCANNED_AT_ONCE = 20_000
_BATCHES = "SELECT instrument, batch, max(ended) FROM batches GROUP BY instrument, batch"
# An SQL condition: the result is of the material from which a sample of a time or batch was drawn.
_SAMPLED = f"{OF_THE_PROCESS} AND NOT instr(' ' || ifnull(flags, ''), ' {WRONG_PRODUCT}')"


@dataclass(eq=False)
class Match:
    """A laboratory sample, and one instrument's results for it, of one product.

    ``values`` is by ``sample_key`` of the property. ``results`` are rows, none of them rejected.
    ``timed`` says that it was matched by time. It is ``blended`` if the results are of moving
    material, of which the laboratory saw a blend, and not repeated scans of the sample itself.
    """

    key: str
    sample: str
    instrument: str
    product: str | None
    values: dict[str, float]
    timed: bool
    blended: bool
    results: list[Row] = field(default_factory=list)


class Matcher:
    """Remembers which results bear the samples' names, so that asking again costs little.

    ``ambiguous`` holds the keys of the samples whose window, when last asked, held two products.
    """

    def __init__(self) -> None:
        self.ambiguous: set[str] = set()
        self._named: dict[str, list[int]] = {}
        self._scanned = 0

    def matches(
        self,
        db: Database,
        selection: Selection,
        delay: float | None = None,
        width: float | None = None,
    ) -> list[Match]:
        """Return the matches, oldest first. ``delay`` and ``width`` replace those imported."""
        samples: dict[str, list[Row]] = defaultdict(list)
        for row in db.query("SELECT * FROM laboratory"):
            samples[row["sample_key"]].append(row)
        self._scan(db, {key for key, rows in samples.items() if rows[0]["sampled_at"] is None})
        where, parameters = selection.where()
        sql = (
            "SELECT id, instrument, product, model, profile, status, measured_at, batch, state "
            f"FROM results WHERE {{}} AND status != 'rejected' AND {where} ORDER BY measured_at, id"
        )
        found: dict[tuple[str, str, str | None], Match] = {}
        self.ambiguous, batches = set(), defaultdict(list)
        for name, batch, ended in db.execute(_BATCHES).fetchall():
            batches[sample_key(batch)].append((name, batch, ended))
        for key, rows in samples.items():
            lab = max(rows, key=lambda row: row["imported_at"])
            timed = lab["sampled_at"] is not None
            by_batch = lab["batch"] is not None and not self._named[key]
            given: list[Any]
            if by_batch:
                last = lab["width"] and (width or lab["width"])
                among, given = f"id {IN_LIST}", [json.dumps(_in_batches(db, batches[key], last))]
            elif not timed:
                among, given = f"id {IN_LIST} AND {RELIABLE}", [json.dumps(self._named[key])]
            else:
                middle = lab["sampled_at"] + (lab["delay"] if delay is None else delay)
                half = (lab["width"] if width is None else width) / 2
                among = "instrument = ? AND measured_at BETWEEN ? AND ?"
                among += f" AND product IS ifnull(?, product) AND {_SAMPLED}"
                given = [lab["instrument"], middle - half, middle + half, lab["product"]]
                # Nothing says which of two products in one window was sampled.
                products = f"SELECT DISTINCT product FROM results WHERE {among}"
                if len(db.execute(products, given).fetchall()) > 1:
                    self.ambiguous.add(key)
                    continue
            values = {row["property"]: row["value"] for row in rows}
            for row in list(db.query(sql.format(among), [*given, *parameters])):
                whose = row["instrument"], row["product"]
                match = Match(key, lab["sample"], *whose, values, timed, timed or by_batch)
                found.setdefault((key, *whose), match).results.append(row)
        # A sample may be scanned off line, during a pause. But if its name was also used while
        # measuring, the scans in the pause may be of something else, for which the instrument only
        # kept the last name.
        for match in found.values():
            match.results = [r for r in match.results if r["state"] == MEASURING] or match.results
        return sorted(found.values(), key=lambda match: match.results[-1]["measured_at"] or 0)

    def _scan(self, db: Database, keys: set[str]) -> None:
        if not keys <= self._named.keys():
            self._named, self._scanned = {key: [] for key in keys}, 0
        sql = "SELECT (SELECT min(id) FROM results), (SELECT max(id) FROM results)"
        first, last = db.execute(sql).fetchone()
        if not keys or last is None:
            return
        sql = "SELECT id, sample FROM results WHERE id BETWEEN ? AND ? AND sample IS NOT NULL"
        for start in range(max(first, self._scanned + 1), last + 1, _SCANNED_AT_ONCE):
            end = min(start + _SCANNED_AT_ONCE - 1, last)
            for number, sample in db.execute(sql, (start, end)).fetchall():
                if (ids := self._named.get(sample_key(sample))) is not None:
                    ids.append(number)
            self._scanned = end


def _in_batches(
    db: Database, batches: list[tuple[str, str, float]], last: float | None
) -> list[int]:
    """Return the ids of what was measured of some batches, or in their ``last`` seconds."""
    sql = (
        "SELECT id FROM results WHERE instrument = ? AND batch = ? AND measured_at >= ? "
        f"AND {_SAMPLED}"
    )
    return [
        number
        for instrument, batch, ended in batches
        for (number,) in db.execute(sql, [instrument, batch, ended - (last or math.inf)])
    ]
