"""Gives records their results, by the same ``Model.evaluate`` as ``sigmaspec predict``."""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from sigmaspec import Array, Evaluation, Model, Result, SigmaspecError, Spectra

from ._bands import FEWEST_CHANNELS, band_weights
from ._plant import Station
from ._record import Record
from ._text import describe

# A channel is stuck once chance would repeat its value so often less than once in a million.
_STUCK_SURPRISE = math.log(1e6)

_Row = tuple[Record, Array, Array | None, Array | None]


class StuckChannels:
    """Follows one instrument's spectra, to find the channels that have stopped changing."""

    def __init__(self) -> None:
        self._last: Array | None = None
        self._surprise: Any = 0.0

    def update(self, values: Array) -> Array | None:
        """Take the next spectrum, and return a mask of its stuck channels if any may be."""
        last, self._last = self._last, values
        if last is None or not (count := np.count_nonzero(same := values == last)):
            self._surprise = 0.0
            return None
        # Where many channels repeat, as with coarse rounding, a repeat says little of any one.
        chance = count / np.count_nonzero(~np.isnan(values))
        self._surprise = same * (self._surprise - math.log(chance))
        return self._surprise > _STUCK_SURPRISE


class Evaluator:
    """Evaluates the records of the instruments that share a model, each instrument's in order."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._stuck: dict[tuple[str, str], StuckChannels] = defaultdict(StuckChannels)
        self._shapes = {name: model.template(name).values.shape[1:] for name in model.instruments}

    def __call__(self, records: list[Record]) -> None:
        """Give every record a result, whatever a plugin may do."""
        groups: dict[tuple[str, bool], list[_Row]] = defaultdict(list)
        for record in records:
            station = record.station
            assert station is not None
            try:
                values, sd = self._conform(record, station)
                history = self._stuck[station.name, station.profile]
                stuck = history.update(values) if values.ndim == 1 else None
                groups[station.profile, sd is None].append((record, values, sd, stuck))
            except Exception as error:
                record.reject(describe(error))
        for (profile, _), rows in groups.items():
            self._isolate(profile, rows)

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
            spectra = Spectra(
                values[None],
                m.axis,
                [name],
                m.unit,
                m.row_axis,
                sd,
                source=name,
                channels=m.channels,
            )
            spectra = self._model.conform(spectra, station.profile, station.config.resample)
            values, sd = spectra.values[0], None if spectra.sd is None else spectra.sd[0]
        if values.shape != shape:
            raise SigmaspecError(
                f"the measurement has shape {list(values.shape)}, but the model takes "
                f"{list(shape)} from '{station.profile}'; send every channel, NaN where missing"
            )
        return values, sd

    def _isolate(self, profile: str, rows: list[_Row]) -> None:
        try:
            self._evaluate(profile, rows)
        # This thread gets no signals, so even SystemExit can only come from a plugin.
        except BaseException as error:
            if len(rows) == 1:
                rows[0][0].reject(describe(error))
            else:
                self._isolate(profile, rows[: len(rows) // 2])
                self._isolate(profile, rows[len(rows) // 2 :])

    def _evaluate(self, profile: str, rows: list[_Row]) -> None:
        records, values, sds, masks = zip(*rows, strict=True)
        X = np.array(values, dtype=float)
        sd = None if sds[0] is None else np.array(sds, dtype=float)
        stuck = None
        if marked := [row for row, mask in enumerate(masks) if mask is not None]:
            stuck = np.zeros(X.shape, dtype=bool)
            stuck[marked] = [masks[row] for row in marked]
        found = self._model.evaluate(X, sd, profile, stuck)
        _attach_results(records, found, self._model)
        _attach_channels(records, found, self._model.template(profile).axis)
        if X.ndim == 2 and X.shape[1] >= FEWEST_CHANNELS:
            with np.errstate(all="ignore"):
                bands = (X if found.imputed is None else found.imputed) @ band_weights(X.shape[1])
            for record, own, whole in zip(
                records, bands, np.isfinite(bands).all(axis=1).tolist(), strict=True
            ):
                record.bands = own if whole else None
        for row, record in enumerate(records):
            record.placed = None if row in found.rejected else (values[row], found, row)


def _attach_results(records: tuple[Record, ...], found: Evaluation, model: Model) -> None:
    statistics: Any = np.array([found.t2, found.t2_limit, found.q, found.q_limit], dtype=float).T
    statistics = np.where(np.isnan(statistics), np.array(None), statistics).tolist()
    values, sd, missing = found.values.tolist(), found.sd.tolist(), found.missing.tolist()
    names, digest, flags = model.properties, model.hash or "", found.flags
    for row, (record, status) in enumerate(zip(records, found.status, strict=True)):
        if status == "rejected":
            record.reject(str(found.rejected[row]), missing[row])
            continue
        m = record.measurement
        t2, t2_limit, q, q_limit = statistics[row]
        record.result = Result(
            m.instrument, m.run, m.seq, m.sample, m.time, digest, status, None,
            tuple(map(str, flags[row])) if row in flags else (), missing[row],
            t2, t2_limit, q, q_limit,
            dict(zip(names, zip(values[row], sd[row], strict=True), strict=True)),
            product=m.product,
        )  # fmt: skip


def _attach_channels(records: tuple[Record, ...], found: Evaluation, axis: Array) -> None:
    for row, faults in found.faults.items():
        records[row].faults = " ".join(f"{kind}@{axis[j]:g}" for j, kind in faults.items())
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
