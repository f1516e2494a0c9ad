"""Finds a line that, under a name of its own, holds another kind of quantity than the samples."""

import numpy as np

from ..._arrays import Array
from ..._data.spectra import Spectra
from .findings import (
    FAR,
    FULL_SCALE,
    LEAST_POINTS,
    OPAQUE,
    PLAIN,
    SMOOTH,
    called,
    doubt,
    loners,
    roughness,
)

# One order of magnitude. A line is steady if it varies by less than its size over this, and stands
# apart if it is this much higher or lower than all the others.
_APART = 10


def check_levels(spectra: Spectra) -> None:
    """Doubt a setting or a dark signal among the samples, and raw counts among ratios."""
    X, names = spectra.values, spectra.samples
    suspects = [row for row in loners(names) if not PLAIN.search(names[row])]
    if not suspects or X.shape[1] < 4:
        return
    low, high = np.fmin.reduce(X, 1), np.fmax.reduce(X, 1)
    peak, floor = np.fmax(high, -low), np.fmax(np.fmax(low, -high), 0)
    steady = high - low <= peak / _APART
    others = np.flatnonzero(~steady & np.isfinite(peak))
    if any(_is_measured(X[row]) for row in others[:20]):
        lowest, highest = floor[others].min(), peak[others].max()
        usual = np.nanmean(1 - floor / peak)
        for row in (row for row in suspects if steady[row] and peak[row]):
            _check_steady(spectra, row, lowest, highest, usual)
    _check_counts(spectra, suspects, floor, peak, steady)


def _is_measured(line: Array) -> bool:
    """Say whether a line is surely a signal: it has a dozen values, or a few that are smooth."""
    distinct = len(np.unique(line[np.isfinite(line)]))
    return distinct >= 12 or (distinct == len(line) and roughness(line) < SMOOTH)


def _check_steady(spectra: Spectra, row: int, lowest: float, highest: float, usual: float) -> None:
    """Doubt a line that is constant, or stands apart from the range of those that vary.

    On average, the lines vary by the fraction ``usual`` of their size.
    """
    line = np.abs(spectra.values[row][np.isfinite(spectra.values[row])])
    level, limit = line.max(initial=0), max(_APART * highest, OPAQUE)
    if len(line) >= LEAST_POINTS and line.min() == level:
        # A saturated scan lies over all the others, and a photometer clips at a whole absorbance.
        clipped = level in range(2, OPAQUE + 1) or OPAQUE < level <= limit or level in FULL_SCALE
        # A grey standard lies among them, and unlike a setting is no whole number.
        refuse = not (clipped if level >= highest else level >= lowest and level % 1)
    elif level > limit or 1 <= level < lowest / _APART:
        # A bright spectrum is about as flat as the others, and on a short stretch may be flatter.
        # A clear one transmits about 100 %.
        steadier = 1 - line.min() / level < usual / _APART
        clear, long = 80 < level < 110, len(line) > LEAST_POINTS
        refuse = steadier and not clear and (long or highest < OPAQUE)
    else:
        return
    problem = f"stays at about {np.nanmean(spectra.values[row]):.6g}, like a setting or dark signal"
    doubt(spectra, called(spectra.samples, row, "sample"), problem, refuse)


def _check_counts(
    spectra: Spectra, suspects: list[int], floor: Array, peak: Array, steady: Array
) -> None:
    """Doubt a detector's counts beside ratios, such as absorbances, that are far smaller."""
    X, names = spectra.values, spectra.samples
    counts = int(np.nan_to_num(floor).argmax())
    # A detector's counts are whole or, where scans were averaged, in the thousands.
    counted = peak[counts] >= 1000 or not np.nansum(X[counts] % 1)
    if floor[counts] < FAR or floor[counts] == peak[counts] or not counted:
        return
    small = FAR * peak < floor[counts]
    for row in np.flatnonzero(small).tolist():
        # A blank, or a scan with the lamp off, is all noise about zero.
        blank = roughness(X[row]) >= 2 * SMOOTH or PLAIN.search(names[row])
        if _is_measured(X[row]) and not blank and (counts in suspects or row in suspects):
            # Among several strong samples, and no dark signal, it may be a dilute one.
            refuse = (~small).sum() == 1 or steady[~small].any()
            pair = (counts, row) if refuse and counts in suspects else (row, counts)
            odd, other = (called(names, each, "sample") for each in pair)
            problem = f"is orders of magnitude unlike {other!r}, as raw and processed signals are"
            doubt(spectra, odd, problem, refuse)
