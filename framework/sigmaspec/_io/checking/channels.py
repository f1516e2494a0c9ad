"""Checks that no channel is bookkeeping: a counter, a serial number, or the axis of the rows."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from ..._arrays import Array
from ..._data.spectra import Spectra
from .axes import converts
from .findings import (
    FAR,
    FULL_SCALE,
    LEAST_POINTS,
    OPAQUE,
    SMOOTH,
    called,
    doubt,
    form,
    is_monotonic,
    roughness,
    without_channels,
)

# So many channels with names of one form, like P1 to P10, are a spectrum.
_SERIES = 10
# A kinetic table's times may well be 0, 1, 2, and are a column like the others.
_TIME = re.compile(
    r"(?i).*(time|zeit|temps|tiempo|delay|elapsed).*"
    r"|([tx]|[munp]?s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|d|days?|weeks?)([\W_].*)?"
)
_COUNTER = re.compile(r"(?i)(.*[ _])?(n[or]|number|index|idx|row|col(umn)?|line|frame|record)\W*")
_COUNTS = "counts the rows"

# By channel, what is wrong with it, and whether that is sure enough to refuse the file.
_Faults = dict[int, tuple[str, bool]]


def checked_channels(spectra: Spectra) -> Spectra:
    """Return the spectra with no channel that is bookkeeping, or refuse them."""
    names = spectra.channels or [""] * len(spectra.axis)
    forms = list(map(form, spectra.channels or []))
    worded = len(set(forms)) > 1 or (bool(forms) and "9" not in forms[0])
    # A column that the file puts on the axis is a channel, whatever its values. One that it only
    # numbers, as in X1 or 0, 1, 2, gets a warning, unless it is the first, where an index stands.
    numbered = not worded and (bool(forms) or spectra.unit != "channel")
    if numbered and not forms and spectra.axis[0] not in (0, 1):
        return spectra
    faults = _among_variables(spectra, names) if worded else _among_unnamed(spectra.values)
    # Once the columns are known to be mixed, a lone series among them is the spectrum.
    series = [each for each, count in Counter(forms).items() if count >= _SERIES]
    if faults and len(series) == 1 and all(forms[j] != series[0] for j in faults):
        others = [j for j, each in enumerate(forms) if each != series[0]]
        return without_channels(spectra, others, "as no channels")
    sure = [j for j in faults if faults[j][1] and not (numbered and j)]
    for j in sure or faults:
        doubt(spectra, called(names, j, "channel"), faults[j][0], refuse=bool(sure))
    notes = ["every number is taken for a channel"] * (spectra.unit == "channel" and not numbered)
    return replace(spectra, notes=list(dict.fromkeys([*spectra.notes, *notes])))


def _among_variables(spectra: Spectra, names: list[str]) -> _Faults:
    """Find the counters and serial numbers among channels that have names of their own."""
    X = spectra.values
    counters = [j for j in _counters(X) if not _TIME.fullmatch(names[j][:100])]
    if 2 * len(counters) > len(names):  # A log has more measurements than counters.
        counters = []
    # A variable such as an age or a dose may run 1, 2, 3 too, unless the others are a spectrum.
    # Where the rows have no names, one that begins again or at zero is a scan's log.
    rest = np.delete(X[:100], counters, axis=1)
    spectrum = rest.shape[1] >= LEAST_POINTS and roughness(rest) < SMOOTH
    log = not re.search(r"[^\W\d]", spectra.samples[0])
    faults = {j: (_COUNTS, spectrum or (log and X[-1, j] < len(X))) for j in counters}
    # Under a heading like `No`, a counter is sure. One that pauses, as in 1, 1, 2, 2, may number
    # experiments, so it is sure only in a log that has several such columns.
    headed = [j for j, name in enumerate(names) if _COUNTER.fullmatch(name[:100])]
    headed = [j for j in headed if _counts(X[:, j], pauses=True)]
    faults |= {j: (_COUNTS, True) for j in headed if j in counters or (log and headed[1:])}
    # Size alone proves nothing, since each may have its own unit. But serial numbers, dates and
    # clock times have seven digits or more, of which the first stay, and they never fall.
    for j in _far_above(X) if len(X) > 1 else ():
        if X[0, j] >= 1e6 and np.ptp(X[:, j]) < X[0, j] / FAR:
            faults[j] = "is like a serial number or a time stamp", (np.diff(X[:, j]) >= 0).all()
    return faults


def _among_unnamed(X: Array) -> _Faults:
    """Find bookkeeping beside channels that have neither an axis nor names."""
    last, counters = X.shape[1] - 1, _counters(X)
    # In simulated standards of 1, 2, 3 and so on, most channels rise evenly, and one may count.
    if counters and 2 * np.sum(np.isclose(*np.diff(X[:3], axis=0)) & (X[0] != X[1])) > last + 3:
        counters = []
    # Weak counts rise by one with a chance of 1 in 5 at most, so 12 of them do with 2 in 10^8.
    if len(X) < 12 and (np.nan_to_num(X) % 1 == 0).all():
        counters = [j for j in counters if j in (0, last) and X[0, j] in (0, 1)]
    faults = _foreign_ends(X) | dict.fromkeys(counters, (_COUNTS, True))
    if last and len(X) >= LEAST_POINTS and is_monotonic(X[:, 0]) and converts(X[:, 1], X[:, 0]):
        faults[0] = "is an axis, so the samples may be columns (--read layout=columns)", True
    if last and _begins_with_repeated_axis(X):
        faults[0] = "is an axis that begins again and again", True
    return faults


def _counters(X: Array) -> list[int]:
    """Return the channels that count the rows, throughout or over and over."""
    if len(X) < 4:
        return []
    rising = np.flatnonzero((X[1] - X[0] == 1) & (X[2] - X[1] == 1)).tolist()
    return [j for j in rising if _counts(X[:, j])]


def _counts(column: Array, pauses: bool = False) -> bool:
    """Say whether a column counts. From 0 or 1 it may begin again, or pause as a map's rows do."""
    steps = np.diff(column)
    if column[0] not in (0, 1):
        return column[0] % 1 == 0 and len(column) >= LEAST_POINTS and bool((steps == 1).all())
    allowed = (steps == 1) | (column[1:] == column[0]) | (pauses & (steps == 0))
    return bool(allowed.all() and steps.any())


def _far_above(X: Array) -> list[int]:
    """Return the few channels that are, in every row, orders of magnitude above all the others."""
    sizes = np.abs(X[:: len(X) // 100 + 1])
    least, most = np.fmin.reduce(sizes), np.nan_to_num(np.fmax.reduce(sizes))
    order = np.argsort(-most)[: X.shape[1] // 2 + 1]
    gaps = np.minimum.accumulate(least[order[:-1]]) > FAR * most[order[1:]]
    gaps &= most[order[1:]] > 0
    return order[: np.flatnonzero(gaps).max(initial=-1) + 1].tolist()


def _foreign_ends(X: Array) -> _Faults:
    """Find the channels that stand far above the rest, if all are among the first or last three.

    Further in, or in only some of the samples, what stands out is a spike, a hot pixel or a
    detector of another gain.
    """
    last = X.shape[1] - 1
    ends = _far_above(X) if last >= LEAST_POINTS else []
    if not ends or any(min(j, last - j) > 2 for j in ends):
        return {}
    if len(X) == 1:
        ends = [j for j in ends if X[0, j] % 1 == 0 and (X % 1).any()]
    # Intensities may end in a hot pixel, or in scattered light, which varies as no setting does.
    intensities = np.nanmax(np.delete(X[:100], ends, axis=1)) > OPAQUE
    scatter = (np.ptp(X[:, ends], axis=0) > X[0, ends] / FAR**2) & (X[0, ends] < 1e6)
    return {
        j: ("is orders of magnitude unlike the others", not (intensities and light))
        for j, light in zip(ends, scatter | np.isin(X[0, ends], list(FULL_SCALE)), strict=True)
    }


def _begins_with_repeated_axis(X: Array) -> bool:
    """Say whether the first channel runs through the same values again, and the second doesn't."""
    again = np.flatnonzero(X[:, 0] == X[0, 0])
    if len(again) < 2 or (period := again[1]) < 4 or not is_monotonic(X[:period, 0]):
        return False
    first, second = (X[period:, :2] == X[:-period, :2]).all(axis=0)
    return bool(first and not second and len(X) >= 2 * period)
