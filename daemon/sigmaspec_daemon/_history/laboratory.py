"""How well each instrument agrees with the laboratory."""

import json
import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from sqlite_utils import Database

from sigmaspec import Array, SigmaspecError, sample_key

from .._schema import IN_LIST
from .._text import log
from .matching import Match
from .tables import Table
from .unmatched import why_unmatched

_HEADER = (
    "instrument property samples results outliers bias bias_se rmse sep coverage model product"
)


class Comparison(NamedTuple):
    """One sample: predicted minus laboratory, and each prediction's standard deviation."""

    errors: Array
    sd: Array
    results: int
    outliers: int


Comparisons = dict[tuple[str, str | None, str, str], list[Comparison]]
"""By instrument, product, model and property; and then oldest first."""


def compare(db: Database, matches: list[Match]) -> Comparisons:
    """Set each laboratory value against the predictions that match it."""
    sql = f"SELECT * FROM estimates WHERE result {IN_LIST} ORDER BY result, position"
    found: Comparisons = defaultdict(list)
    for match in matches:
        results, parts = {row["id"]: row for row in match.results}, defaultdict(list)
        for number, _, name, value, sd in db.execute(sql, [json.dumps(list(results))]).fetchall():
            if (reference := match.values.get(sample_key(name))) is not None:
                row = results[number]
                parts[row["model"], name].append((value - reference, sd, row["status"] != "ok"))
        for (model, name), rows in parts.items():
            errors, sd, outliers = np.array(rows, dtype=float).T
            if match.blended:
                errors, sd = errors.mean(keepdims=True), sd.mean(keepdims=True)
            comparison = Comparison(errors, sd, len(rows), int(outliers.sum()))
            found[match.instrument, match.product, model, name].append(comparison)
    return found


def agreement(db: Database, matches: list[Match], ambiguous: set[str]) -> Table:
    """Return a row for each instrument, product, model and property."""
    known = dict(db.execute("SELECT sample_key, sample FROM laboratory").fetchall())
    if not known:
        raise SigmaspecError("the database holds no laboratory values; name a file of them")
    if ambiguous:
        log.warning(
            "note: %d laboratory samples have two products in their window, such as %r; import "
            "them with a column 'product' or with --product, or narrow --window",
            len(ambiguous),
            known[min(ambiguous)],
        )
    matched = ambiguous | {match.key for match in matches}
    if absent := [name for key, name in known.items() if key not in matched]:
        log.warning(
            "note: %d laboratory samples have no result, such as %r", len(absent), absent[0]
        )
    if not matched:
        log.warning("warning: nothing matches: %s", why_unmatched(db))
    groups = sorted(compare(db, matches).items(), key=lambda item: (item[0][0], item[0][1] or ""))
    return _HEADER.split(), [
        [instrument, name, *_statistics(samples), model, product]
        for (instrument, product, model, name), samples in groups
    ]


def _statistics(samples: list[Comparison]) -> list[float]:
    """Return the columns from ``samples`` to ``coverage``. Each sample has the same weight."""
    means = np.array([each.errors.mean() for each in samples])
    count, bias = len(samples), float(means.mean())
    square = np.mean([np.mean(each.errors**2) for each in samples])
    scatter = np.mean([np.mean((each.errors - bias) ** 2) for each in samples])
    bessel = count / (count - 1) if count > 1 else math.nan
    return [
        count,
        sum(each.results for each in samples),
        sum(each.outliers for each in samples),
        bias,
        math.sqrt(means.var() * bessel / count),
        math.sqrt(square),
        math.sqrt(scatter * bessel),
        float(np.mean([np.mean(np.abs(each.errors) <= 1.96 * each.sd) for each in samples])),
    ]
