"""Laboratory values, and how well each instrument agrees with them."""

import math
import time
from collections import defaultdict

import numpy as np
from sqlite_utils import Database

from sigmaspec import References, SigmaspecError, sample_key

from .._text import log, storable
from .selection import Selection, layouts
from .tables import Table

_HEADER = "instrument property samples results outliers bias bias_se rmse sep coverage model"

# Predicted minus laboratory, the prediction's standard deviation, and whether it is an outlier.
_Comparison = tuple[float, float, bool]


def import_values(db: Database, table: References) -> None:
    """Store the values of the properties that a model gives. A new value replaces an old one."""
    names = {name for layout in layouts(db).values() for name in layout["properties"]}
    keys, given = set(map(sample_key, names)), map(sample_key, table.properties)
    columns = {j: name for j, name in enumerate(given) if name in keys}
    if not columns:
        raise SigmaspecError(
            f"{table.source} has no numeric column of a monitored property; head one with: "
            f"{', '.join(sorted(names))}"
        )
    if unused := [name for j, name in enumerate(table.properties) if j not in columns]:
        log.warning("warning: no model gives %s; left out", ", ".join(map(repr, unused)))
    now, source = time.time(), storable(table.source)
    rows: dict[tuple[str, str], tuple[str | float, ...]] = {}
    for sample, values in zip(table.samples, table.values.tolist(), strict=True):
        for j, name in columns.items():
            key = sample_key(sample), name
            if not math.isfinite(values[j]):
                continue
            if key in rows and rows[key][3] != values[j]:
                raise SigmaspecError(
                    f"{source} has two values of {table.properties[j]} for sample {sample!r}; "
                    "keep one, or their mean"
                )
            rows[key] = (*key, sample, values[j], now, source)
    detail = f"imported {len(rows)} values from {source}"
    with db.conn:
        db.conn.execute("BEGIN IMMEDIATE")
        db.conn.executemany("REPLACE INTO laboratory VALUES (?, ?, ?, ?, ?, ?)", rows.values())
        db.conn.execute("INSERT INTO events VALUES (?, NULL, 'lab', ?)", (now, detail))
    log.info("%s", detail)


def agreement(db: Database, selection: Selection) -> Table:
    """Compare predictions with laboratory values, for each instrument, property and model."""
    db.conn.create_function("key_of", 1, sample_key, deterministic=True)
    where, parameters = selection.where()
    # CROSS JOIN fixes the order, so that only a result with a laboratory value costs much.
    found = db.execute(
        "SELECT instrument, e.property, model, sample_key, e.value - l.value, sd, status "
        "FROM results AS r CROSS JOIN laboratory AS l CROSS JOIN estimates AS e "
        "WHERE r.sample IS NOT NULL AND sample_key = key_of(r.sample) AND result = id "
        f"AND key_of(e.property) = l.property AND {where} ORDER BY instrument, id, position",
        parameters,
    )
    groups: dict[tuple[str, str, str], dict[str, list[_Comparison]]] = {}
    for instrument, name, model, sample, error, sd, status in found:
        samples = groups.setdefault((instrument, name, model), defaultdict(list))
        samples[sample].append((error, sd, status == "outlier"))
    matched = {sample for samples in groups.values() for sample in samples}
    known = dict(db.execute("SELECT sample_key, sample FROM laboratory").fetchall())
    if not known:
        raise SigmaspecError("the database holds no laboratory values; name a file of them")
    if absent := [name for key, name in known.items() if key not in matched]:
        log.warning(
            "note: %d laboratory samples have no result, such as %r", len(absent), absent[0]
        )
    return _HEADER.split(), [
        [instrument, name, *_statistics(list(samples.values())), model]
        for (instrument, name, model), samples in groups.items()
    ]


def _statistics(samples: list[list[_Comparison]]) -> list[float]:
    """Every sample counts once, however often it was measured."""
    parts = [np.array(results).T for results in samples]
    means = np.array([errors.mean() for errors, _, _ in parts])
    count, bias = len(parts), float(means.mean())
    square = np.mean([np.mean(errors**2) for errors, _, _ in parts])
    scatter = np.mean([np.mean((errors - bias) ** 2) for errors, _, _ in parts])
    bessel = count / (count - 1) if count > 1 else math.nan
    return [
        count,
        sum(map(len, samples)),
        int(sum(outliers.sum() for _, _, outliers in parts)),
        bias,
        math.sqrt(means.var() * bessel / count),
        math.sqrt(square),
        math.sqrt(scatter * bessel),
        float(np.mean([np.mean(np.abs(errors) <= 1.96 * sd) for errors, sd, _ in parts])),
    ]
