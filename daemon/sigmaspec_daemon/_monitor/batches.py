"""Keeps a summary of each batch of the process, which outlasts the batch's results."""

import math
from collections import Counter, defaultdict

from sigmaspec import Evaluation

from .._config import Specification
from .._record import Record
from .rows import Writes

_BOUNDS = """
    INSERT INTO batches VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8)
    ON CONFLICT (instrument, batch, product) DO UPDATE SET
        started = min(started, ?4), ended = max(ended, ?5),
        results = results + ?6, outliers = outliers + ?7, rejected = rejected + ?8
"""
# Two groups' means and sums of squared deviations are pooled exactly, with no large sums that
# would cancel: the squares gain n m / (n + m) times the squared difference of the means.
_ESTIMATES = """
    INSERT INTO batch_estimates VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10)
    ON CONFLICT (instrument, batch, product, property) DO UPDATE SET
        count = count + ?6, mean = mean + (?7 - mean) * ?6 / (count + ?6),
        squares = squares + ?8 + (?7 - mean) * (?7 - mean) * count * ?6 / (count + ?6),
        judged = judged + ?9, within = within + ?10
"""


def batch_writes(records: list[Record]) -> Writes:
    """Return what results add to their batches. Only measurements of the process count."""
    groups = defaultdict(list)
    for record in records:
        m = record.measurement
        if m.batch and record.is_of_the_process:
            groups[m.instrument, m.batch, m.product or ""].append(record)
    bounds, estimates = [], []
    for key, own in groups.items():
        times = [each.result.measured_at for each in own]
        times = [t for t in times if math.isfinite(t)] or [own[0].received_at]
        statuses = Counter(each.result.status for each in own)
        counts = len(own), statuses["outlier"], statuses["rejected"]
        bounds.append((*key, min(times), max(times), *counts))
        results = [each.result for each in own if not _is_foreign(each)]
        limits = station.specifications if (station := own[-1].station) else {}
        for place, name in enumerate(dict.fromkeys(n for r in results for n in r.predictions)):
            unusable = f"too-uncertain:{name}"
            usable = (r.predictions for r in results if unusable not in r.flags)
            if values := [each[name][0] for each in usable if name in each]:
                estimates.append((*key, name, place, *_summary(values, limits.get(name))))
    return [(_BOUNDS, bounds), (_ESTIMATES, estimates)]


def _is_foreign(record: Record) -> bool:
    """Say whether a spectrum is plainly not of the batch's material, as of a probe in air.

    A mild outlier stays in the figures, since material that is off specification is often one.
    """
    r = record.result
    pairs = (r.q, r.q_limit), (r.t2, r.t2_limit)
    gross = (x and limit and x > Evaluation.gross_factor * limit for x, limit in pairs)
    return r.status == "outlier" and bool(record.mismatch or any(gross))


def _summary(values: list[float], limits: Specification | None) -> tuple[float, ...]:
    """Return the count, mean and squared deviations, and how many had limits and were within."""
    count = len(values)
    mean = sum(values) / count
    squares = sum((value - mean) * (value - mean) for value in values)
    if limits is None or (limits.low is None and limits.high is None):
        return count, mean, squares, 0, 0
    low = -math.inf if limits.low is None else limits.low
    high = math.inf if limits.high is None else limits.high
    return count, mean, squares, count, sum(low <= value <= high for value in values)
