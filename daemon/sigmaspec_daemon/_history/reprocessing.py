"""Runs stored measurements through another model, and changes nothing."""

import json
import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from sqlite_utils import Database

from sigmaspec import Model, SigmaspecError

from .._config import InstrumentConfig
from .._evaluation import Evaluator
from .._plant import Station, served_properties
from .._record import Record
from .._schema import IN_LIST
from .._text import log, printable
from .selection import Row, Selection, format_time, layouts, measurement, pages
from .tables import KEY, Table, name_heading

_SUFFIXES = ("", "_sd", "_was", "_change")


class Reprocessing:
    """Makes the table of new results beside old ones, and sums up the differences."""

    def __init__(self, model: Model, config: InstrumentConfig) -> None:
        self._model, self._config = model, config
        self._evaluate, self._properties = Evaluator(model), served_properties(model)
        self._expired = 0
        self._layouts: dict[tuple[str, str], Row] = {}
        self._statuses: dict[str, Counter[str]] = defaultdict(Counter)
        # For each instrument and property: the count, sum and sum of squares of the changes.
        self._sums: dict[tuple[str, str], list[float]] = defaultdict(lambda: [0, 0.0, 0.0])

    def table(self, db: Database, selection: Selection) -> Table:
        # In the order of arrival, which is how stuck channels were first found.
        ids = np.sort(selection.ids(db))
        sql = f"SELECT DISTINCT instrument, profile FROM results WHERE id {IN_LIST}"
        parts = (ids[k : k + 10_000].tolist() for k in range(0, len(ids), 10_000))
        pairs = {pair for part in parts for pair in db.execute(sql, [json.dumps(part)])}
        self._layouts = layouts(db)
        stations = {pair: self._station(*pair) for pair in pairs}
        if not any(stations.values()):
            raise SigmaspecError("no stored result is chosen; widen the filters")
        names = [name + suffix for name in self._properties for suffix in _SUFFIXES]
        diagnostics = "t2", "q", "missing", "status", "status_was", "reason"
        header = [*KEY, "measured_at", *names, *diagnostics]
        header += [name_heading(each, names) for each in ("product", "flags")]
        header += ["class", "runner_up", "verdict", "class_was"] * bool(self._model.classes)
        chosen = pages(db, ids, "spectra")
        return header, (row for page in chosen for row in self._rows(page, stations))

    def summarise(self) -> None:
        for instrument, statuses in self._statuses.items():
            changes = ", ".join(f"{count} {change}" for change, count in sorted(statuses.items()))
            log.info("%s", printable(f"{instrument}: {changes}"))
            for name in self._properties:
                count, total, squares = self._sums[instrument, name]
                if count:
                    mean, rms = total / count, math.sqrt(squares / count)
                    log.info("  %s changes by %+.3g on average, RMS %.3g", name, mean, rms)
        if self._expired:
            log.warning("warning: left out %d results whose raw values have expired", self._expired)

    def _station(self, name: str, borrowed: str | None) -> Station | None:
        """Choose the profile asked for, or the instrument's own, or the one that it borrowed."""
        known, asked = self._model.instruments, self._config.profile
        profile = asked or (name if name in known else borrowed)
        if profile in known:
            return Station(name, self._config, self._model, profile)
        if profile is None:
            log.warning("warning: left out %r, which no model has known; see --profile", name)
            return None
        raise SigmaspecError(
            f"{self._config.model} doesn't know instrument {asked or name!r}, only "
            f"{', '.join(known)}; add it with 'sigmaspec transfer', leave it out with "
            "--instrument, or borrow a calibration with --profile"
        )

    def _rows(self, page: list[Row], stations: dict[Any, Station | None]) -> Iterator[list[Any]]:
        self._expired += sum(old["data"] is None for old in page)
        pairs = [
            (old, Record(measurement(old, self._layouts), station))
            for old in page
            if old["data"] is not None
            and (station := stations.get((old["instrument"], old["profile"])))
        ]
        self._evaluate([record for _, record in pairs])
        for old, record in pairs:
            new, was = record.result, old["status"]
            change = f"still {was}" if new.status == was else f"{was} now {new.status}"
            self._statuses[new.instrument][change] += 1
            cells: list[Any] = [*new[:4], format_time(new.measured_at)]
            for name in self._properties:
                value, sd = new.predictions.get(name, (math.nan, math.nan))
                before = old["predictions"].get(name, (math.nan,))[0]
                cells += [value, sd, before, difference := value - before]
                if math.isfinite(difference):
                    sums = self._sums[new.instrument, name]
                    sums[:] = sums[0] + 1, sums[1] + difference, sums[2] + difference * difference
            cells += [new.t2, new.q, new.missing, new.status, was, new.reason, new.product]
            cells.append(" ".join(new.flags) or None)
            if self._model.classes:
                found, _, runner_up, verdict = new.identity or [None] * 4
                cells += [found, runner_up, verdict, old["class"]]
            yield cells
