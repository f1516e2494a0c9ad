"""Stores laboratory values, each with its sample's name, time of sampling or batch."""

import math
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sqlite_utils import Database

from sigmaspec import References, SigmaspecError, read_references, sample_key

from .._text import log, storable
from .sampling_times import Timing
from .selection import Selection, format_time, layouts

# A sample's key and name, and then its instrument, product, time, delay, window's width and batch.
_Sample = tuple[Any, ...]


@dataclass(frozen=True)
class ByBatch:
    """Says that the samples' names are those of batches: whole, or their ``last`` seconds."""

    last: float | None = None


def import_values(
    db: Database, table: References, selection: Selection, how: Timing | ByBatch | None = None
) -> None:
    """Store the values of the properties that a model gives. A new value replaces an old one."""
    timing = how if isinstance(how, Timing) else None
    columns = _monitored(db, table, timing)
    if timing:
        samples = _timed_samples(db, table, selection, timing)
    elif isinstance(how, ByBatch):
        samples = [(sample_key(name), name, *[None] * 4, how.last, name) for name in table.samples]
    else:
        samples = [(sample_key(name), name, *[None] * 6) for name in table.samples]
    now, source = time.time(), storable(table.source)
    rows: dict[tuple[str, str], tuple[Any, ...]] = {}
    for (key, sample, *when), values in zip(samples, table.values.tolist(), strict=True):
        for name, j in columns.items():
            if not math.isfinite(values[j]):
                continue
            if (key, name) in rows and rows[key, name][3] != values[j]:
                raise SigmaspecError(
                    f"{source} has two values of {table.properties[j]} for sample {sample!r}; "
                    "keep one, or their mean"
                )
            rows[key, name] = (key, name, sample, values[j], now, source, *when)
    detail = f"imported {len(rows)} values from {source}"
    with db.conn:
        db.conn.execute("BEGIN IMMEDIATE")
        # A timed value that now names its product replaces the same one imported without, or it
        # would count twice.
        db.conn.executemany(
            "DELETE FROM laboratory WHERE sample_key = ? AND property = ?",
            [(_timed_key(r[6], None, r[8]), r[1]) for r in rows.values() if r[7]],
        )
        db.conn.executemany(f"REPLACE INTO laboratory VALUES (?{', ?' * 11})", rows.values())
        db.conn.execute("INSERT INTO events VALUES (?, NULL, 'lab', ?, NULL)", (now, detail))
    log.info("%s", detail)


def _monitored(db: Database, table: References, timing: Timing | None) -> dict[str, int]:
    """Return the table's column for each property that a model gives, by the property's key."""
    units = {
        name: layout["units"].get(name, "")
        for layout in layouts(db).values()
        for name in layout["properties"]
    }
    stated = {name: unit for name, unit in units.items() if unit}
    found = {name: table.columns([name], stated)[0] for name in units}
    columns = {sample_key(name): j for name, j in found.items() if j is not None}
    if not columns:
        raise SigmaspecError(
            f"{table.source} has no numeric column of a monitored property; head one with: "
            f"{', '.join(sorted(units))}"
        )
    others = [name for j, name in enumerate(table.properties) if j not in columns.values()]
    if timing:
        used = *timing.headings(_as_text(table), table.source), "sample", "instrument", "product"
        others = [name for name in others if sample_key(name) not in map(sample_key, used)]
    if others:
        log.warning("warning: no model gives %s; left out", ", ".join(map(repr, others)))
    return columns


def names_batches(path: Path, table: References, settings: dict[str, Any]) -> bool:
    """Say whether the column that names a table's samples is headed "batch"."""
    if _column(table, "batch") is not None:
        return False
    with suppress(SigmaspecError):
        by_batch = read_references(path, **settings | {"sample_column": "batch"})
        return by_batch.samples == table.samples
    return False


def _timed_samples(
    db: Database, table: References, selection: Selection, timing: Timing
) -> list[_Sample]:
    count, times = len(table.samples), timing.times(_as_text(table), table.source)
    if (instruments := _column(table, "instrument")) is None:
        chosen = selection.instruments or [row["instrument"] for row in db["instruments"].rows]
        if len(chosen) != 1:
            raise SigmaspecError(
                f"{table.source} doesn't say which instrument was sampled; add a column "
                "'instrument', or pass one --instrument"
            )
        instruments = [chosen[0]] * count
    only = selection.products[0] if len(selection.products) == 1 else ""
    products = _column(table, "product") or [only] * count
    Selection(instruments, products=list(filter(None, products))).check([db])
    samples = []
    for sampled_at, instrument, product in zip(times, instruments, products, strict=True):
        key = _timed_key(instrument, product, sampled_at)
        when = sampled_at, timing.delay, timing.width, None
        samples.append((key, key.replace(".000000Z", "Z"), instrument, product or None, *when))
    return samples


def _timed_key(instrument: str, product: str | None, sampled_at: float) -> str:
    # ``sample_key`` takes out all spaces, so no named sample can have this key.
    return " ".join(filter(None, (instrument, product, format_time(sampled_at))))


def _as_text(table: References) -> dict[str, list[str]]:
    """Return the columns as text, whether they were read as that or as numbers."""
    numbers = zip(table.properties, table.values.T.tolist(), strict=True)
    columns = {name: ["" if math.isnan(x) else f"{x:.16g}" for x in xs] for name, xs in numbers}
    return columns | table.labels


def _column(table: References, heading: str) -> list[str] | None:
    return {sample_key(name): cells for name, cells in _as_text(table).items()}.get(heading)
