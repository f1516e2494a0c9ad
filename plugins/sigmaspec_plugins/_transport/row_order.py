"""Finds the order in which a file's rows were measured, and so which of them may be live.

The newest row is at the end where the file grows. Until it has been seen to grow, the rows' own
time stamps or numbered names say which end that is. A new row anywhere else is in doubt.

Whether a row's numbers are new is for the monitor to say, since it remembers all that it stored.
"""

import hashlib
import re
from contextlib import suppress
from datetime import datetime
from itertools import pairwise
from typing import NamedTuple

from sigmaspec_sender.arrivals import Sighting

from .file_reading import Row

# Time zones differ by whole half hours, but for a very few, and by 26 hours at most. A file that
# was written within a minute of such a difference from its newest stamp is taken to show one.
_ZONE_STEP, _ZONE_SPAN, _ZONE_SLACK = 1800, 26 * 3600, 60
# Names run one way if so many times more steps do than don't. A judgement: four sampling points
# in turn (1, 2, 3, 4, 1) just pass, and names in a random order seldom do.
_MAJORITY = 3


class Outline(NamedTuple):
    """What is remembered of a file's last reading."""

    # The fingerprints of its top and bottom rows, and the time stamp of the bottom one.
    top: str = ""
    bottom: str = ""
    stamp: str = ""
    newest_on_top: bool = False
    # Above zero while the file counts as a log, which grows downwards. Growth sets this to the
    # number of rows. A rewrite with as many rows takes one off, so a short file that was only
    # caught half written soon stops counting as a log.
    log_credit: int = 0
    # Set if only a part was read, which wasn't the last.
    has_more: bool = False


class Look(NamedTuple):
    """How some rows of a file came to be read."""

    seen: Sighting
    # ``from_start``: the rows begin at the file's top. ``has_more``: the file goes on below them.
    from_start: bool
    has_more: bool
    # How many rows the file has so far, and how many it had at its last reading.
    rows_now: int
    rows_before: int
    # A later measurement is known of: a last line that is unreadable, or a later part of the log.
    is_outdated: bool
    # It is a table with one row for each product, of which any may be the newest.
    is_by_product: bool


def arrange(rows: list[Row], before: Outline, look: Look) -> tuple[list[Row], Outline]:
    """Return the rows, oldest first, and the file's new outline.

    The rows come as history. Each is given what its position says of it, as ``Measurement``
    describes: ``history``, ``doubt``, ``place``, ``file_digest``, and its own time.
    """
    appended = not (look.from_start or before.has_more)
    on_top, end_is_clear = _newest_end(rows, before, look, appended)
    top = rows[0].fingerprint if look.from_start else before.top
    credit = _log_credit(rows, before, look)
    outline = Outline(top, rows[-1].fingerprint, rows[-1].stamp, on_top, credit, look.has_more)
    if not appended:
        _give_digest(rows, look)
    if look.is_by_product and not look.is_outdated:
        for row in rows:
            row.measurement.history = False
        return rows, outline
    rows = rows[::-1] if on_top else rows
    if look.from_start or on_top:
        # A file that has only just appeared overwrites no row, even if its name was used before. So
        # its first row's place is named after the file's time.
        _give_places(rows, f"made at {rows[0].measurement.time}" if look.seen.appeared else "", "")
    else:
        _give_places(rows, before.bottom, before.stamp)
    has_newest = look.from_start if on_top else not look.has_more
    if has_newest and not look.is_outdated:
        _mark_newest(rows)
    _date(rows, has_newest, may_be_old=look.seen.found or look.has_more or before.has_more)
    _cast_doubt(rows, before, look, end_is_clear)
    return rows, outline


def _newest_end(rows: list[Row], before: Outline, look: Look, appended: bool) -> tuple[bool, bool]:
    """Say whether the newest row is on top, and whether that is clear."""
    kept = {row.fingerprint for row in rows if not row.is_new}
    if appended or (rows[-1].is_new and before.bottom in kept):
        return False, not before.newest_on_top
    order = _order(rows)
    if not kept:
        if order < 0:
            return True, all(row.stamp for row in rows)
        # With nothing to go by, a file that was written just now is taken from top to bottom.
        is_old_table = look.seen.found and len(rows) > 1 and not before.log_credit
        return False, order > 0 or not is_old_table
    # The file has grown at its top. A person may have put a forgotten row there, so that end is
    # clearly the newest only if the names or stamps fall, or it has grown there before.
    if rows[0].is_new and before.top in kept and not (before.log_credit or order > 0):
        return True, order < 0 or before.newest_on_top
    return before.newest_on_top, True


def _cast_doubt(rows: list[Row], before: Outline, look: Look, end_is_clear: bool) -> None:
    """Give each row that may be an edit, or may not be the newest, its ``doubt``."""
    last_known = max((k for k, row in enumerate(rows) if not row.is_new), default=-1)
    among_old = [row.measurement for k, row in enumerate(rows) if row.is_new and k < last_known]
    growth = look.rows_now - look.rows_before if look.from_start else -1
    is_replaced = before.log_credit and last_known < 0 and not growth and not rows[-1].stamp
    for k, row in enumerate(rows):
        m = row.measurement
        if k < last_known:
            m.doubt = f"{m.file} has a new row among its old ones"
        elif is_replaced:
            m.doubt = f"{m.file} was a log, and has had all its rows replaced"
        elif not (end_is_clear or m.history):
            m.doubt = f"{m.file} may have its newest row at either end"
    # A table that is kept sorted by name may gain its newest row anywhere. That row is in doubt,
    # and by not being history it makes the live value uncertain.
    if among_old and growth > 0 and not rows[-1].is_new:
        among_old[-1].history = False


def _order(rows: list[Row]) -> int:
    """Return 1 if the rows' stamps or names rise, -1 if they fall, and 0 if neither is clear."""
    # In turn a text and a number, so that "s10" comes after "s9".
    keys = [re.split("([0-9]{1,18})", row.stamp or row.own_name) for row in rows]
    numbered = [[int(part) if k % 2 else part for k, part in enumerate(key)] for key in keys]
    rises = sum(a < b for a, b in pairwise(numbered))
    # Words may fall by chance, as "sample" and "reference" do. It takes numbers to show an order.
    drops = [a[0] == b[0] for a, b in pairwise(numbered) if a > b]
    falls = sum(drops)
    if rises and rises >= _MAJORITY * len(drops):
        return 1
    return -1 if falls and falls >= _MAJORITY * rises else 0


def _log_credit(rows: list[Row], before: Outline, look: Look) -> int:
    """Return the file's new ``Outline.log_credit``."""
    if not rows[-1].is_new or before.has_more:
        return before.log_credit
    if not look.from_start or any(row.fingerprint == before.bottom for row in rows):
        return look.rows_now
    return max(before.log_credit - 1, 0) if look.rows_now == look.rows_before else 0


def _give_digest(rows: list[Row], look: Look) -> None:
    digest = rows[0].fingerprint
    if len(rows) > 1:
        # One part of a long log stays the same while the log grows, so it can't show a copy.
        part = [] if look.from_start and not look.has_more else [rows[0].measurement.run]
        joined = "".join([*part, *(row.fingerprint for row in rows)])
        digest = hashlib.sha256(joined.encode()).hexdigest()
    for row in rows:
        row.measurement.file_digest = digest


def _give_places(rows: list[Row], follows: str, stamp: str) -> None:
    """Give each row its ``place``: its own stamp if that has seconds, or else the row before it."""
    for row in rows:
        is_distinct = row.stamp != stamp and row.stamp.count(":") > 1
        row.measurement.place = row.stamp if is_distinct else follows or None
        follows, stamp = row.fingerprint, row.stamp


def _mark_newest(rows: list[Row]) -> None:
    """Let the last new row of each product be live, for an instrument that takes them in turn."""
    products = set()
    for row in reversed(rows):
        if not row.is_new or row.measurement.product in products:
            break
        row.measurement.history = False
        products.add(row.measurement.product)


def _date(rows: list[Row], has_newest: bool, may_be_old: bool) -> None:
    """Date the earlier rows by their stamps, if the newest stamp agrees with the file's time.

    A row that can't be dated keeps the file's time, and is in no batch if it may be much older.
    """
    written, newest = rows[-1].measurement.time, _seconds(rows[-1].stamp)
    zone = _zone(written - newest) if newest is not None and has_newest else None
    for row in rows:
        m, own = row.measurement, _seconds(row.stamp)
        if m.history and zone is not None and own is not None:
            m.time = min(own + zone, written)
        elif m.history and (may_be_old or own is not None):
            m.batch = m.batch or ""


def _zone(lag: float) -> float | None:
    """Return what to add to the stamps of a file that is ``lag`` later than the newest of them."""
    zone = _ZONE_STEP * round(lag / _ZONE_STEP)
    return zone if not zone or (abs(zone) <= _ZONE_SPAN and abs(lag - zone) < _ZONE_SLACK) else None


def _seconds(stamp: str) -> float | None:
    with suppress(ValueError, OverflowError, OSError):
        return datetime.fromisoformat(stamp).timestamp()
    return None
