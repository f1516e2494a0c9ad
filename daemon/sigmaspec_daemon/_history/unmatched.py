"""Says why no laboratory sample matches a result."""

from sqlite_utils import Database

from sigmaspec import sample_key

from .selection import Row, format_time

_LEFT_OUT = "rejected, in doubt, of another product or state, or outside what the options select"
_UNITS = [(86400, "days"), (3600, "hours"), (60, "minutes"), (1, "seconds")]


def why_unmatched(db: Database) -> str:
    """Compare the sample that was imported last with the results, and name the likely cure."""
    [lab] = db.query("SELECT * FROM laboratory ORDER BY imported_at DESC, sample_key LIMIT 1")
    if not db.execute("SELECT 1 FROM results LIMIT 1").fetchone():
        return "the database holds no results yet; the values are kept until they arrive"
    return _by_name(db, lab) if lab["sampled_at"] is None else _by_time(db, lab)


def _by_name(db: Database, lab: Row) -> str:
    column = "sample" if lab["batch"] is None else "batch"
    # The newest results are enough to show how they are named.
    sql = f"SELECT {column} FROM results ORDER BY id DESC LIMIT 10000"
    names = [name for (name,) in db.execute(sql).fetchall() if name]
    if not names:
        return f"the results have no {column} names; match by time, with --window"
    if lab["sample_key"] in map(sample_key, names):
        return f"the results of {lab['sample']!r} are {_LEFT_OUT}"
    return (
        f"the laboratory's names are like {lab['sample']!r}, and the results' {column} names like "
        f"{names[0]!r}; name the right column with --read sample_column=HEADING, or match by time, "
        "with --window"
    )


def _by_time(db: Database, lab: Row) -> str:
    middle = lab["sampled_at"] + lab["delay"]
    sql = "SELECT {}(measured_at) FROM results WHERE instrument = ? AND measured_at {} ?"
    queries = sql.format("max", "<="), sql.format("min", ">=")
    near = [db.execute(query, [lab["instrument"], middle]).fetchone()[0] for query in queries]
    if not (times := [each for each in near if each is not None]):
        return f"{lab['instrument']} has no results"
    nearest = min(times, key=lambda each: abs(each - middle))
    if (gap := abs(nearest - middle)) <= lab["width"] / 2:
        return f"the results around {_shown(middle)} are {_LEFT_OUT}"
    size, unit = next(pair for pair in _UNITS if gap >= 2 * pair[0] or pair[0] == 1)
    return (
        f"the result of {lab['instrument']} nearest to {_shown(middle)} is at {_shown(nearest)}, "
        f"{gap / size:.0f} {unit} {'later' if nearest > middle else 'earlier'}; check the dates, "
        "--time-zone, --delay and --window"
    )


def _shown(seconds: float) -> str:
    return str(format_time(round(seconds))).replace(".000000Z", "Z")
