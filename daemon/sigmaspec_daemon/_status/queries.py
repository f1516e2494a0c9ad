"""The answers of the status page's API. No query reads more rows as the database grows."""

import json
import math
import time
from typing import Any

import numpy as np
from sqlite_utils import Database
from starlette.exceptions import HTTPException

from sigmaspec import Event

from .._record import OF_THE_PROCESS
from .._schema import IN_LIST

Json = dict[str, Any]

LATEST = 120
"""How many results make a trend that is given no time span."""
WHOLE = 1000
"""A trend of more results than this is thinned."""
_INTERVALS = 500
_OF_PRODUCT = {None: "", "": " AND product IS NULL", "named": " AND product = :product"}
_CHECK_READINGS = 500
_MATRIX_ROWS = 24
_MATRIX_CELLS = 25_000


def instruments(db: Database, storage_alarm: Event | None) -> Json:
    """Return each configured instrument with its health, active alarms and latest result."""
    rows = list(
        db.query(
            "SELECT instrument, health, quality, product, model, profile, properties, "
            "specifications, last_result, reason, ifnull(state, 'measuring') AS state, batch "
            "FROM (SELECT instrument, health, quality, product, model, profile, specifications, "
            "last_result, reason FROM instruments) AS i JOIN models USING (model, profile) "
            "LEFT JOIN (SELECT rowid AS n, state, batch FROM states) "
            "ON n = (SELECT max(rowid) FROM states WHERE instrument = i.instrument) "
            "ORDER BY instrument"
        )
    )
    products = list(
        db.query(
            "SELECT instrument, product, quality, model, profile, properties, specifications, "
            "last_result FROM products JOIN models USING (model, profile) ORDER BY product"
        )
    )
    latest = _results(db, [row["last_result"] for row in rows + products])
    for row in rows + products:
        row["properties"] = json.loads(row["properties"])
        row["specifications"] = json.loads(row["specifications"])
        sql = "SELECT property, unit FROM units WHERE model = ?"
        row["units"] = dict(db.execute(sql, [row["model"]]).fetchall())
        row["latest"] = latest.get(row.pop("last_result"))
        row["quality"] = "bad" if storage_alarm else row["quality"]
    by_name: dict[str, Json] = {
        row["instrument"]: row | {"alarms": [], "products": []} for row in rows
    }
    for row in products:
        by_name[row.pop("instrument")]["products"].append(row)
    for alarm in db.query("SELECT * FROM alarms ORDER BY since"):
        if not (storage_alarm and alarm["alarm"] == "storage"):
            by_name[alarm.pop("instrument")]["alarms"].append(alarm)
    if storage_alarm:
        for row in by_name.values():
            row["health"] = "failure"
            row["alarms"].append(_alarm(storage_alarm.detail) | {"since": storage_alarm.time})
    return {"time": time.time(), "instruments": list(by_name.values())}


def trend(db: Database, instrument: str, seconds: float | None, product: str | None = None) -> Json:
    """Return an instrument's results of the process up to its latest, oldest first.

    The span ends at the live result, and not at the present or at the greatest
    time, so that neither a wrong clock nor one wild time stamp empties the trend.
    An empty ``product`` chooses the results that named none.
    """
    _require(db, instrument)
    whose = f"instrument = :name AND {OF_THE_PROCESS}" + _OF_PRODUCT[product and "named"]
    given: Json = {"name": instrument, "product": product}
    (end,) = db.execute(
        "SELECT ifnull((SELECT measured_at FROM instruments JOIN results ON id = last_result "
        "WHERE instruments.instrument = :name), "
        "(SELECT max(measured_at) FROM results WHERE instrument = :name))",
        given,
    ).fetchone()
    given |= {"end": end, "start": -math.inf if seconds is None or end is None else end - seconds}
    rows = db.execute(
        f"SELECT id FROM results WHERE {whose} AND measured_at BETWEEN :start AND :end "
        f"ORDER BY measured_at DESC, id DESC LIMIT {LATEST if seconds is None else WHOLE + 1}",
        given,
    )
    ids, interval = [number for (number,) in rows], None
    if len(ids) > WHOLE:
        ids, interval = _thin(db, whose, given)
    return {"interval": interval, "results": list(_results(db, ids).values())}


def _thin(db: Database, whose: str, given: Json) -> tuple[list[int], float]:
    """Return the last result, outlier and rejection of each interval, and the intervals' length.

    Each is one search of an index. The intervals end on multiples of a power of two, so that
    the same results stay in view while the span moves on.
    """
    sql = f"SELECT min(measured_at) FROM results WHERE {whose} AND measured_at >= :start"
    first, end = db.execute(sql, given).fetchone()[0], given["end"]
    width = 2.0 ** math.ceil(math.log2(max(end / _INTERVALS - first / _INTERVALS, 1e-6)))
    last = (
        f"(SELECT id FROM results WHERE {whose} {{}} AND measured_at BETWEEN "
        "max(:first, :origin + value * :width) AND min(:end, :origin + (value + 1) * :width) "
        "ORDER BY measured_at DESC, id DESC LIMIT 1)"
    )
    # SQLite uses a partial index only for a query that repeats its condition.
    troubles = [f"AND status != 'ok' AND status = '{each}'" for each in ("outlier", "rejected")]
    rows = db.execute(
        f"SELECT {', '.join(map(last.format, ['', *troubles]))} FROM json_each(:steps)",
        given | {
            "first": first, "width": width,
            "origin": first - (first % width or width), "steps": str(list(range(_INTERVALS + 1))),
        },
    )  # fmt: skip
    return [number for row in rows for number in row if number is not None], width


def spectrum(db: Database, instrument: str) -> Json:
    """Return an instrument's last evaluated measurement. A matrix gives evenly spaced rows."""
    _require(db, instrument)
    found = db.execute(
        "SELECT id, shape, axis, unit, data, imputed, imputed_sd, contributions "
        "FROM latest_spectra JOIN results ON id = result JOIN models USING (model, profile) "
        "WHERE latest_spectra.instrument = ?",
        [instrument],
    ).fetchone()
    if found is None:
        return {"spectrum": None}
    number, shape, axis, unit, *blobs = found
    shape = json.loads(shape)
    measured, imputed, sd, contributions = (
        np.frombuffer(blob or bytes(len(blobs[0])), "<f8").reshape(-1, shape[-1]) for blob in blobs
    )
    count = min(len(measured), _MATRIX_ROWS, max(1, _MATRIX_CELLS // shape[-1]))
    rows = np.linspace(0, len(measured) - 1, count).round().astype(int)
    filled = sd[rows] > 0
    return {
        "spectrum": {
            "result": _results(db, [number])[number],
            "shape": shape,
            "axis": json.loads(axis),
            "unit": unit,
            "rows": rows.tolist(),
            "measured": measured[rows].tolist(),
            "imputed": np.where(filled, imputed[rows], np.nan).tolist(),
            "imputed_sd": np.where(filled, sd[rows], np.nan).tolist(),
            "contributions": blobs[-1] and np.nansum(contributions, axis=0).tolist(),
        }
    }


def checks(db: Database, instrument: str) -> Json:
    """Return the latest readings of each of an instrument's check samples, oldest first."""
    _require(db, instrument)
    names = db.execute("SELECT check_sample FROM check_charts WHERE instrument = ?", [instrument])
    sql = (
        "SELECT measured_at, property, value, sd, target, allowance, level, alarm FROM checks "
        f"WHERE instrument = ? AND check_sample = ? ORDER BY rowid DESC LIMIT {_CHECK_READINGS}"
    )
    return {
        "checks": [
            {"check": name, "readings": list(db.query(sql, [instrument, name]))[::-1]}
            for (name,) in names.fetchall()
        ]
    }


def alarms(db: Database, instrument: str | None, limit: int) -> Json:
    """Return the latest times that an alarm rose or cleared, newest first."""
    if instrument is None:
        parts = ["kind = 'alarm'", "kind = 'alarm-cleared'"]
    else:
        _require(db, instrument)
        either = "kind IN ('alarm', 'alarm-cleared') AND instrument"
        parts = [f"{either} = :name", f"{either} IS NULL"]
    # Each part is read in the order of an index, so that only its newest rows are touched.
    newest = (
        "SELECT * FROM (SELECT rowid AS n, time, instrument, kind, detail, product FROM events "
        "WHERE {} ORDER BY time DESC, n DESC LIMIT :limit)"
    )
    union = " UNION ALL ".join(map(newest.format, parts))
    rows = db.query(
        f"SELECT time, instrument, kind, detail, product FROM ({union}) "
        "ORDER BY time DESC, n DESC LIMIT :limit",
        {"name": instrument, "limit": limit},
    )
    return {"events": [row | _alarm(row["detail"]) for row in rows]}


def _alarm(detail: str) -> Json:
    name, _, rest = detail.partition(": ")
    return {"alarm": name, "detail": rest}


def _require(db: Database, instrument: str) -> None:
    if not db.execute("SELECT 1 FROM instruments WHERE instrument = ?", [instrument]).fetchone():
        raise HTTPException(404, f"there is no instrument '{instrument}'; see /api/instruments")


def _results(db: Database, ids: list[int]) -> dict[int, Json]:
    """Return some results by their ids, in the order of measurement."""
    chosen = [json.dumps(ids)]
    rows = db.query(
        "SELECT id, run, seq, sample, measured_at, received_at, status, reason, flags, faults, "
        'missing, t2, t2_limit, q, q_limit, product, batch, state, check_sample AS "check", '
        "class, class_probability, runner_up, verdict "
        f"FROM results WHERE id {IN_LIST} ORDER BY measured_at, id",
        chosen,
    )
    results: dict[int, Any] = {row["id"]: row | {"predictions": {}} for row in rows}
    estimates = f"SELECT result, property, value, sd FROM estimates WHERE result {IN_LIST}"
    for number, name, value, sd in db.execute(estimates, chosen):
        # The standard deviation of a class's probability says nothing that its value doesn't.
        sd = None if (name, value) == ("probability", results[number]["class_probability"]) else sd
        results[number]["predictions"][name] = {"value": value, "sd": sd}
    return results
