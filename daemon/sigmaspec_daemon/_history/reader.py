"""Reads a monitor's database as spectra with laboratory values, for ``sigmaspec update``."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from sqlite_utils import Database

from sigmaspec import Measurement, Reader, References, SigmaspecError, Spectra, align, sample_key

from .._schema import APPLICATION_ID, opened
from .matching import Match, Matcher
from .selection import Row, Selection, format_time, layouts, measurement, pages, parse_window


class ResultsReader(Reader):
    """A row for each laboratory sample and each instrument that has stored spectra of it."""

    options = ("delay", "instrument", "product", "since", "until", "window")

    def accepts(self, path: Path, head: bytes) -> bool:
        # Until the first checkpoint, the application's id is only in the write-ahead log.
        return head.startswith(b"SQLite format 3\0") and (
            int.from_bytes(head[68:72]) == APPLICATION_ID or Path(f"{path}-lock").exists()
        )

    def read(self, path: Path, **options: Any) -> Spectra:
        with opened(path) as db:
            matches, known = _matches(db, path, options), layouts(db)
            if len(names := sorted({match.instrument for match in matches})) > 1:
                raise SigmaspecError(
                    f"{path} holds spectra of {', '.join(names)}; choose one with the reading "
                    "option instrument"
                )
            means = [_mean(list(_measured(db, m, known)), _name(m)) for m in matches]
        return _stacked(means)

    def read_references(self, path: Path, **options: Any) -> References:
        with opened(path) as db:
            matches = _matches(db, path, options)
            spelt = {sample_key(p): p for each in layouts(db).values() for p in each["properties"]}
        keys = [key for key in spelt if any(key in match.values for match in matches)]
        labels = {
            "instrument": [match.instrument for match in matches],
            "profile": [match.results[-1]["profile"] for match in matches],
            "time": [format_time(match.results[-1]["measured_at"]) or "" for match in matches],
        }
        if any(batches := [match.results[-1]["batch"] for match in matches]):
            # A sample that has no batch counts as a batch of its own.
            labels["batch"] = [b or _name(m) for b, m in zip(batches, matches, strict=True)]
        values = np.array([[match.values.get(key, np.nan) for key in keys] for match in matches])
        return References(values, [spelt[key] for key in keys], list(map(_name, matches)), labels)


def _matches(db: Database, path: Path, options: dict[str, Any]) -> list[Match]:
    """Return the matches of one product, with those of their results that still have spectra."""
    text = {key: str(value) for key, value in options.items() if value is not None}
    instruments, products = ([text[k]] if k in text else [] for k in ("instrument", "product"))
    selection = Selection.parse(instruments, text.get("since"), text.get("until"), [], products)
    selection.check([db])
    every = Matcher().matches(db, selection, *parse_window(text.get("delay"), text.get("window")))
    matches = [match for match in every if match.product == text.get("product")]
    for match in matches:
        sql = "SELECT 1 FROM spectra WHERE result = ?"
        match.results = [row for row in match.results if db.execute(sql, [row["id"]]).fetchone()]
    if kept := [match for match in matches if match.results]:
        return kept
    if matches:
        cause = "the spectra that match have expired; lengthen keep_raw_days"
    elif every:
        named = ", ".join(sorted({str(match.product) for match in every}))
        cause = f"those that match are of products; pass --product with one of: {named}"
    else:
        cause = "import some with 'sigmaspec lab', which shows what matches"
    raise SigmaspecError(f"{path} has no spectra with laboratory values: {cause}")


def _name(match: Match) -> str:
    return match.sample if match.timed else f"{match.instrument} {match.sample}"


def _measured(db: Database, match: Match, known: dict[Any, Row]) -> Iterator[Spectra]:
    """Yield each stored spectrum, without the channels that the monitor found faulty."""
    for page in pages(db, np.array([row["id"] for row in match.results]), "spectra"):
        for row in page:
            # It may have expired a moment ago.
            if row["data"] is not None:
                yield _spectra(measurement(row, known), row["faults"])


def _spectra(m: Measurement, faults: str | None) -> Spectra:
    assert m.axis is not None
    values = np.where(np.isfinite(m.values), m.values, np.nan).astype(float)
    for fault in (faults or "").split():
        values[..., np.abs(m.axis - float(fault.partition("@")[2])).argmin()] = np.nan
    sd = None if m.sd is None else m.sd[None].astype(float)
    return Spectra(
        values[None], m.axis, [m.sample or ""], m.unit, m.row_axis, sd, channels=m.channels
    )


def _stacked(parts: list[Spectra]) -> Spectra:
    """Put single spectra together, on the axes of the newest."""
    parts = [align(part, parts[-1], True) for part in parts]
    errors = [part.sd for part in parts if part.sd is not None]
    return replace(
        parts[-1],
        values=np.concatenate([part.values for part in parts]),
        sd=np.concatenate(errors) if len(errors) == len(parts) else None,
        samples=[part.samples[0] for part in parts],
    )


def _mean(parts: list[Spectra], name: str) -> Spectra:
    """Average the spectra that have no more gaps than the median.

    A gap in any of them is a gap in the mean, so that every channel is the mean of the same
    spectra.
    """
    spectra = _stacked(parts)
    gaps = np.isnan(spectra.values).reshape(len(parts), -1).sum(axis=1)
    spectra = spectra.take(np.flatnonzero(gaps <= np.median(gaps)))
    count, sd = len(spectra.samples), spectra.sd
    sd = None if sd is None else np.sqrt(np.sum(sd**2, axis=0, keepdims=True)) / count
    return replace(
        spectra, values=spectra.values.mean(axis=0, keepdims=True), sd=sd, samples=[name]
    )
