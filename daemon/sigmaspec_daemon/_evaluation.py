"""Gives records their results, by the same ``Model.evaluate`` as ``sigmaspec predict``."""

import math
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from itertools import groupby
from typing import Any

import numpy as np

from sigmaspec import Array, Evaluation, Model, Result, SigmaspecError, Spectra

from ._drift_shapes import DriftShapes, drift_shapes
from ._identity import judge_product
from ._plant import Station, served_properties
from ._record import Evaluated, Record
from ._text import describe

# A channel is stuck once chance would repeat its value so often less than once in a million.
_STUCK_LOG_ODDS = math.log(1e6)

_Row = tuple[Record, Array, Array | None]


class StuckChannels:
    """Follows one instrument's spectra, to find the channels that have stopped changing."""

    def __init__(self) -> None:
        self._last: Array | None = None
        self._log_odds: Any = 0.0

    def update(self, X: Array) -> Array | None:
        """Take the next spectra, and return a mask of their stuck channels if any may be."""
        same = np.zeros(X.shape, dtype=bool)
        same[1:] = X[1:] == X[:-1]
        if self._last is not None:
            same[0] = X[0] == self._last
        self._last = X[-1].copy()
        if not same.any():
            self._log_odds = 0.0
            return None
        # The chance of a repeat is the share of the spectrum's channels that repeat. So where many
        # do, as with coarse rounding, a channel must repeat for longer to count as stuck.
        chances = np.maximum(same.sum(axis=1), 1) / np.maximum((~np.isnan(X)).sum(axis=1), 1)
        for row, log_odds in enumerate(-np.log(chances)):
            self._log_odds = same[row] * (self._log_odds + log_odds)
            same[row] = self._log_odds > _STUCK_LOG_ODDS
        return same


class Evaluator:
    """Evaluates the records of the instruments that share a model, each instrument's in order."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._stuck: dict[tuple[str, str], StuckChannels] = defaultdict(StuckChannels)
        self._drifts: dict[str, DriftShapes | None] = {}
        self._identifiers: dict[Model, Evaluator] = {}
        self._shapes = {name: model.template(name).values.shape[1:] for name in model.instruments}

    def __call__(self, records: list[Record]) -> None:
        """Give every record a result, whatever a plugin may do."""
        groups: dict[tuple[str, bool], list[_Row]] = defaultdict(list)
        for record in records:
            station = record.station
            assert station is not None
            try:
                values, sd = self._conform(record, station)
                groups[station.profile, sd is None].append((record, values, sd))
            except Exception as error:
                record.reject(describe(error))
        for (profile, _), rows in groups.items():
            own, spectra, errors = zip(*rows, strict=True)
            X = np.array(spectra, dtype=float)
            sds = None if errors[0] is None else np.array(errors, dtype=float)
            self._isolate(profile, own, X, sds, self._stuck_channels(profile, own, X))
        self._check_products(records)

    def _check_products(self, records: list[Record]) -> None:
        """Ask each instrument's ``identity`` about its records. A check sample is no product."""
        asked: dict[Model, list[tuple[Record, Record]]] = defaultdict(list)
        for record in records:
            identity = record.station and record.station.identity
            if not identity or record.result.status == "rejected" or record.measurement.check:
                continue
            if identity.model is self._model:
                judge_product(record, record.result)
            else:
                asked[identity.model].append((record, Record(record.measurement, identity)))
        if asked:
            # Only those in use are kept, so that a classifier that was replaced can go.
            self._identifiers = {m: self._identifiers.get(m) or Evaluator(m) for m in asked}
        for model, pairs in asked.items():
            self._identifiers[model]([twin for _, twin in pairs])
            for record, twin in pairs:
                judge_product(record, twin.result)

    def _stuck_channels(self, profile: str, records: Sequence[Record], X: Array) -> Array | None:
        stuck, start = None, 0
        names = [record.measurement.instrument for record in records] if X.ndim == 2 else []
        for name, turn in groupby(names):
            rows = slice(start, start := start + len(list(turn)))
            if (found := self._stuck[name, profile].update(X[rows])) is not None:
                stuck = np.zeros(X.shape, dtype=bool) if stuck is None else stuck
                stuck[rows] = found
        return stuck

    def _conform(self, record: Record, station: Station) -> tuple[Array, Array | None]:
        m, shape = record.measurement, self._shapes[station.profile]
        values, sd = m.values, m.sd
        if m.problem is not None:
            raise SigmaspecError(m.problem)
        if sd is not None and sd.shape != values.shape:
            raise SigmaspecError(f"the values have shape {values.shape}, but their sd {sd.shape}")
        if m.axis is not None:
            name = m.sample or "the measurement"
            sd = None if sd is None else sd[None]
            known = values[None], m.axis, [name], m.unit, m.row_axis, sd
            spectra = Spectra(*known, source=name, channels=m.channels)
            spectra = self._model.conform(spectra, station.profile, station.config.resample)
            values, sd = spectra.values[0], None if spectra.sd is None else spectra.sd[0]
        if values.shape != shape:
            raise SigmaspecError(
                f"the measurement has shape {list(values.shape)}, but the model takes "
                f"{list(shape)} from '{station.profile}'; send every channel, NaN where missing"
            )
        return values, sd

    def _isolate(self, profile: str, records: Sequence[Record], *arrays: Any) -> None:
        """Evaluate records. If that raises, halve them, until only the one at fault is rejected."""
        try:
            self._evaluate(profile, records, *arrays)
        # This thread gets no signals, so even SystemExit can only come from a plugin.
        except BaseException as error:
            if len(records) == 1:
                records[0].reject(describe(error))
                return
            for half in (slice(len(records) // 2), slice(len(records) // 2, None)):
                self._isolate(
                    profile, records[half], *(a if a is None else a[half] for a in arrays)
                )

    def _evaluate(
        self,
        profile: str,
        records: Sequence[Record],
        X: Array,
        sd: Array | None,
        stuck: Array | None,
    ) -> None:
        found = self._model.evaluate(X, sd, profile, stuck)
        _attach_results(records, found, self._model)
        _attach_channels(records, found, self._model.template(profile).axis)
        watched = (each.station and each.station.watches_drift for each in records)
        if profile not in self._drifts and any(watched):
            self._drifts[profile] = None
            # A method that fails on the trial spectra has still given the records their results.
            with suppress(BaseException):
                self._drifts[profile] = drift_shapes(self._model, profile)
        batch = Evaluated(X, found, self._drifts.get(profile))
        for row, record in enumerate(records):
            record.evaluated, record.row = None if row in found.rejected else batch, row


def _attach_results(records: Sequence[Record], found: Evaluation, model: Model) -> None:
    statistics: Any = np.array([found.t2, found.t2_limit, found.q, found.q_limit], dtype=float).T
    if (absent := np.isnan(statistics)).any():
        statistics = np.where(absent, np.array(None), statistics)
    # Viewed as a structured array, the (value, sd) pairs become tuples with no loop in Python.
    both = np.ascontiguousarray(np.dstack([found.values, found.sd]), float)
    if identities := model.classes and found.identities:
        both = both[np.arange(len(both)), found.values.argmax(axis=1), None]
    pairs = both.view("f8,f8")[..., 0].tolist()
    names, digest, flags = served_properties(model), model.hash or "", found.flags
    rows = zip(
        records, found.status, found.missing.tolist(), statistics.tolist(), pairs, strict=True
    )
    for row, (record, status, missing, (t2, t2_limit, q, q_limit), own) in enumerate(rows):
        if status == "rejected":
            record.reject(str(found.rejected[row]), missing)
            continue
        m = record.measurement
        record.result = Result._make((
            m.instrument, m.run, m.seq, m.sample, m.time, digest, status, None,
            tuple(map(str, flags[row])) if row in flags else (), missing,
            t2, t2_limit, q, q_limit, dict(zip(names, own)),  # noqa: B905
        ))  # fmt: skip
        if m.product is not None:
            record.result.product = m.product
        if m.batch or m.check:
            record.result.batch, record.result.check = m.batch, m.check
        if identities:
            record.result.identity = identities[row]


def _attach_channels(records: Sequence[Record], found: Evaluation, axis: Array) -> None:
    before, text = None, ""
    for row, faults in found.faults.items():
        # A dead stretch of a detector is the same in every spectrum, so its text is made once.
        if faults != before:
            before, text = faults, " ".join(f"{kind}@{axis[j]:g}" for j, kind in faults.items())
        records[row].faults = text
    for row in np.flatnonzero(found.q > found.q_limit).tolist():
        worst = " ".join(f"{axis[j]:g}" for j in found.worst_channels(row))
        records[row].worst_channels = worst or None
    if found.imputed is None or found.imputed_sd is None:
        return
    cells, size = np.flatnonzero(found.imputed_sd > 0), found.imputed_sd[0].size
    channels = (cells % size).astype("<u4")
    values, sd = (np.asarray(a.take(cells), "<f8") for a in (found.imputed, found.imputed_sd))
    edges = np.searchsorted(cells, size * np.arange(len(records) + 1)).tolist()
    for row, record in enumerate(records):
        if edges[row] < edges[row + 1]:
            part = slice(edges[row], edges[row + 1])
            record.imputed = channels[part].tobytes(), values[part].tobytes(), sd[part].tobytes()
