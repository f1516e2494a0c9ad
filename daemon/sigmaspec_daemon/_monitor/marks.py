"""Names what is remembered of the rows of files.

A *mark* is the hash of one fact, such as "log.csv has had a row after this one". The table
``fingerprints`` gives each mark the time of the last measurement of which it was true. So a fact is
known if its mark is in the table, and two facts are of one measurement if their times are equal.

Each function below returns the mark of the fact that its docstring states.
"""

import hashlib
import re
import sqlite3

from sigmaspec import Measurement

from .likeness import partial_checksums

# Release 1.2 kept no marks, but a file's row has its file's name in its run, before "#" and a
# digest of 16 characters.
_EARLIER_ROWS = """
    SELECT substr(run, 1, length(run) - 17), ifnull(sample, ''), product, measured_at, data
    FROM results LEFT JOIN spectra ON result = id
    WHERE id IN (SELECT id FROM results WHERE instrument = ?1 ORDER BY measured_at DESC LIMIT ?3)
        AND id <= ?2 AND seq = 0 AND substr(run, -17, 1) = '#' ORDER BY id
"""
# Marking so many rows of 700 channels holds up the first start by about 6 s.
_EARLIER_COUNT = 100_000
# If none of an instrument's latest so many results is from a file, none of its rows is marked.
_LAST_FEW = 100


def row(m: Measurement) -> bytes:
    """This row is stored."""
    return _mark(m.instrument, m.fingerprint)


def values(instrument: str, sample: str | None, raw: bytes) -> bytes:
    """These values are stored under this sample name; or, if it is None, under any name."""
    return _mark(instrument, "values", sample, hashlib.blake2b(raw).hexdigest())


def most_values(m: Measurement) -> list[bytes]:
    """These values, less a quarter, are stored under this sample name: one mark a quarter."""
    name = own_name(m.sample, m.file)
    return [_mark(m.instrument, name, *each) for each in partial_checksums(m.values)]


def row_of_table(m: Measurement) -> bytes:
    """This row was stored from a file with just these rows."""
    return _mark(m.instrument, "row", m.file_digest, m.fingerprint)


def version(m: Measurement) -> bytes:
    """The file of this name has had just these rows."""
    return _mark(m.instrument, "version", m.file, m.file_digest)


def place(m: Measurement) -> bytes:
    """The file has had a row in this place."""
    return _mark(m.instrument, "place", m.file, m.place)


def latest_in(instrument: str, file: str | None, product: str | None) -> bytes:
    """A measurement was this file's latest row of this product."""
    return _mark(instrument, "latest", file, product)


def newest(instrument: str, product: str | None) -> bytes:
    """A measurement was the newest of this product, in any file."""
    return _mark(instrument, "newest", product)


def series(m: Measurement) -> bytes:
    """The newest measurement's file had this name but for its digits, as scan7 and scan8 do."""
    return _mark(m.instrument, "series", re.sub("[0-9]+", "0", m.file or ""))


def reuse(m: Measurement) -> bytes:
    """The newest measurement overwrote a file that didn't hold the one before it."""
    return _mark(m.instrument, "reuse", m.product)


def of_earlier_release(db: sqlite3.Connection, last_id: int) -> dict[bytes, float]:
    """Return marks for the latest rows of files among the results up to an id."""
    found = {}
    names = [
        name
        for (name,) in db.execute("SELECT instrument FROM instruments").fetchall()
        if db.execute(_EARLIER_ROWS, [name, last_id, _LAST_FEW]).fetchone()
    ]
    for instrument in names:
        rows = db.execute(_EARLIER_ROWS, [instrument, last_id, _EARLIER_COUNT // len(names)])
        for file, sample, product, time, raw in rows:
            # A sample that has its file's name may have it inside the file too.
            for name in {sample, own_name(sample, file)} if raw else ():
                found[values(instrument, name, raw)] = time
            found[latest_in(instrument, file, product)] = found[newest(instrument, product)] = time
    return found


def own_name(sample: str | None, file: str | None) -> str:
    """Return a sample's name, or nothing if it is only named after its file."""
    sample, stem = sample or "", (file or "").rpartition("/")[2].partition(".")[0]
    # A table's unnamed rows are numbered, as in "log 7".
    is_the_files = sample.startswith(stem) and re.fullmatch(r"(\..*| \d+)?", sample[len(stem) :])
    return "" if is_the_files else sample


def _mark(*parts: object) -> bytes:
    return hashlib.blake2b(ascii(parts).encode(), digest_size=16).digest()
