"""Finds the samples that are axes: pixel numbers, wavelengths, wavenumbers or Raman shifts."""

import re
from dataclasses import replace

import numpy as np

from ..._arrays import Array
from ..._data.spectra import Spectra
from ..._exceptions import SigmaspecError
from ..._registry.loading import log
from .findings import (
    LEAST_POINTS,
    OPAQUE,
    PLAIN,
    called,
    doubt,
    is_monotonic,
    loners,
    named_after_file,
    without_samples,
)

_AXIS = re.compile(
    r"(?i)\W*(wave ?(length|number)s?|wellen(länge|zahl)|raman[ _]?shift|lambda|λ|wv?l|wn|nm|cm-1"
    r"|1/cm|pixels?|channels?|index|energy|frequency|(x[- ]?)?axis)"
    r"([ _/]+(in )?(nm|[uµ]m|cm-1|1/cm|ev|hz|no\.?|number)| *[(\[].*)?\W*"
)
_UNITS = {"cm-1": r"cm-1|1/cm|wave ?number|wellenzahl|raman", "nm": r"nm\b", "µm": r"[uµ]m\b"}
# The product of two axes that are each other's inverse: nm by 1/cm, µm by 1/cm, and nm by eV.
_INVERSE = (1e7, 1e4, 1239.842)
# Wavelengths in nm, and wavenumbers, are at least this.
_LEAST_AXIS = 100
# In 1/cm. It is 2,000 nm, beyond any laser that excites Raman spectra.
_LEAST_LASER = 5000


def without_axes(spectra: Spectra) -> Spectra:
    """Leave out the samples that are axes. One of them takes the place of mere pixel numbers."""
    X, names = spectra.values, spectra.samples
    steps = np.sign(np.diff(X[:, :LEAST_POINTS]))
    ordered = np.flatnonzero(np.abs(steps.sum(axis=1)) == max(steps.shape[1], 2)).tolist()
    stated = [row for row in ordered if _AXIS.fullmatch(names[row][:100]) and is_monotonic(X[row])]
    if len(stated) == len(X):
        raise SigmaspecError(f"{spectra.source} has axes but no signal; export it with its values")
    found = _unstated(spectra, [row for row in ordered if row not in stated], stated)
    if not (rows := sorted(stated + found)):
        return spectra
    mended = without_samples(spectra, rows, "as an axis" if len(rows) == 1 else "as axes")
    physical = [row for row in rows if not (_counts_up(X[row]) and X[row, 0] in (0, 1))]
    if physical and _is_numbered(spectra, from_anywhere=bool(stated)):
        row = min(physical, key=lambda row: "raman" not in names[row].lower())
        units = (unit for unit, words in _UNITS.items() if re.search(words, names[row].lower()))
        notes = [*spectra.notes, f"took {called(names, row, 'sample')!r} for the axis"]
        mended = replace(mended, axis=X[row], unit=next(units, None), channels=None, notes=notes)
    if found:
        log.warning("warning: %s: %s", spectra.source, mended.notes[-1])
    return named_after_file(mended) if mended.samples == [""] else mended


def _counts_up(line: Array) -> bool:
    return bool(line[0] % 1 == 0 and (np.diff(line) == 1).all())


def _is_numbered(spectra: Spectra, from_anywhere: bool = False) -> bool:
    """Say whether the axis only numbers the channels."""
    numbered = _counts_up(spectra.axis) and (spectra.axis[0] in (0, 1) or from_anywhere)
    return spectra.unit == "channel" or (spectra.unit is None and numbered)


def _unstated(spectra: Spectra, ordered: list[int], stated: list[int]) -> list[int]:
    """Return the samples whose numbers prove them axes, and doubt any that may be one."""
    X, names = spectra.values, spectra.samples
    alone = set(loners(names)) if ordered else set()
    # Programs write further axes first or last, perhaps under no name, or under one like V2.
    likely = [row for row in ordered if row in alone or not 2 < row < len(X) - 3]
    axes = [row for row in likely if converts(X[row], spectra.axis)]
    if not ordered or (first := _first_measurement(X, stated + axes)) is None:
        return axes
    peak = np.fmax.reduce(np.abs(X[first]))
    for row in sorted(set(ordered) - set(axes)):
        line, name = X[row], names[row]
        in_a_series = row > first and name and row not in alone
        if in_a_series or PLAIN.search(name) or not _is_exact(line):
            continue
        above = line.min() > 10 * peak
        # Programs write the wavelengths before the samples, as a ``heading``.
        heading = row < first and line.min() >= _LEAST_AXIS and _is_numbered(spectra)
        proven = (heading and (above or row in alone)) or _repeats(line, spectra.axis)
        if proven and (row in alone or (row < first and not name)):
            axes.append(row)
        else:
            # A ramp among absorbances, and of their size, may be a sloping background.
            ramp = np.abs(line).max() < min(2 * peak, OPAQUE)
            refuse = proven or above or heading or (row in alone and not ramp)
            doubt(spectra, called(names, row, "sample"), "runs as evenly as an axis", refuse)
    return axes


def _first_measurement(X: Array, axes: list[int]) -> int | None:
    """Return the first sample with bands or noise, beside which an exact line stands out."""
    for row in range(len(X)):
        steps = np.diff(X[row])
        if row not in axes and not _is_exact(X[row]) and np.nansum(np.abs(steps)) > 0:
            # Beside a curve that only rises or falls, as in kinetics, it doesn't stand out.
            return row if (steps > 0).any() and (steps < 0).any() else None
    return None


def _is_exact(line: Array) -> bool:
    """Say whether values run one way with no noise, as a spectrometer's calibration does."""
    if len(line) < LEAST_POINTS or not is_monotonic(line):
        return False
    digits = (10.0**-k for k in range(9) if np.allclose(line.round(k), line, rtol=1e-12, atol=0))
    digit, step = next(digits, 0), np.abs(np.diff(line)).max()
    # Wavelengths and wavenumbers bend along a detector, so only their third differences are small.
    # Smaller numbers, such as times, must be straight.
    order, bend = (3, step / 50) if np.abs(line).max() >= _LEAST_AXIS else (2, 0)
    # Rounding adds up to half a digit to each of the 2^order terms of a difference.
    rounding = min(2 ** (order - 1) * digit, step / 2) + step / 1000
    return bool(np.abs(np.diff(line, order)).max() <= rounding + bend)


def _repeats(line: Array, axis: Array) -> bool:
    """Say whether a line counts the channels, or is the axis to within half a step."""
    same = np.abs(line - axis).max() < np.abs(np.diff(line)).mean() / 2
    return bool(same) or _counts_up(line) or _counts_up(line[::-1])


def converts(line: Array, axis: Array) -> bool:
    """Say whether a line is the axis in another unit, to within half a step."""
    within = np.abs(np.diff(line)).mean() / 2
    inverse = any(np.abs(line - product / axis).max() < within for product in _INVERSE)
    # A Raman shift and the wavenumber of its wavelength add up to the laser's wavenumber.
    sums = (line + 1e7 / axis, axis + 1e7 / line, axis + line)
    within = min(within, np.abs(np.diff(axis)).mean())
    shift = any(np.ptp(total) < within and total[0] > _LEAST_LASER for total in sums)
    return len(line) > 5 and is_monotonic(line) and (inverse or shift)
