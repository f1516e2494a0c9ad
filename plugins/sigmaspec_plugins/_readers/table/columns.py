"""Tables with an axis down a column: the roles of their columns, and their spectra."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sigmaspec import Array, Reader, SigmaspecError, Spectra, sample_key

from ..axes import EitherWay, is_count, is_ordered, is_wavelengths, one_period
from ..cells import LARGEST, TEXT, is_qualified, numeric
from ..files import listed, stem, texts
from ..scans import IN_COLUMNS, Scan, combine, pick
from . import headings
from .grid import Grid
from .layout import first_column_is_axis, has_header
from .rows import Rows
from .series import channels
from .signals import processed, signal

_COUNTS = re.compile(r"\W*(cps|counts?|cts)\W*", re.IGNORECASE)
# One measurement may have so many columns: dark, reference, raw and processed.
_SIGNALS = 4


class Columns:
    """A grid whose columns are axes, signals or notes. If ``axes`` is empty, it is no such table.

    ``converted`` are the axes that only restate the first in another unit.
    """

    def __init__(self, grid: Grid, options: Mapping[str, Any]) -> None:
        self.grid, self.options, self.path = grid, options, grid.text.path
        first = grid.values[0]
        worded = (first == TEXT).any() and not numeric(first[:2]).all()
        # A first line with words is the header, unless its only word is a sample's name that recurs
        # below. So is an empty cell followed by 0, 1, 2 and so on, as pandas writes it.
        words = np.flatnonzero(first == TEXT).tolist()
        named = len(first) == 3 and [grid.column(j).count(grid.top[j]) > 8 for j in words] == [True]
        self.start = int((worded and not named) or (np.isnan(first[0]) and is_count(first[1:])))
        self.top = grid.row(0) if self.start else [""] * len(first)
        self.body = grid.values[self.start :]
        self.names = [j for j, heading in enumerate(self.top) if headings.is_sample(heading)]
        self.converted: set[int] = set()
        self.axes = self.find_axes([j for j, h in enumerate(self.top) if headings.is_axis(h)])

    def numbers(self, j: int) -> Array:
        return self.body[:, j][numeric(self.body[:, j])]

    def texts(self, j: int) -> list[str]:
        return self.grid.column(j)[self.start :]

    def is_text(self, j: int) -> bool:
        return bool((self.body[:, j] == TEXT).any())

    def varies(self, j: int) -> bool:
        return len(np.unique(self.numbers(j))) > 1

    def find_axes(self, headed: list[int]) -> list[int]:
        """Return the columns that hold an axis. ``headed`` are those with an axis's heading."""
        if (first := self._first_axis(headed)) is None:
            return []
        # After a physical axis of another name, a rising `x` is a sample.
        lone = headings.key_of(self.top[first]) != "x" and not is_count(self.body[:, first])
        samples = [j for j in headed if lone and j > first and headings.key_of(self.top[j]) == "x"]
        axes = {j for j in headed if is_ordered(self.numbers(j)) and j not in samples}
        axes |= {first, *(j for j in headed if not self.varies(j))}
        x = self.body[:, first]
        if not (len(x) > 3 and is_ordered(x) and x.max() > 50):
            return sorted(axes)
        # Each scan may have its own copy of the axis, to within a step.
        body = self.body[[*range(min(len(x), 20)), -1]].clip(-LARGEST, LARGEST)
        copies = (np.abs(body[:-1] - x[:20, None]) < np.abs(np.diff(x)).mean()).all(axis=0)
        # The range of wavenumbers or Raman shifts follows from that of the wavelengths.
        inverse = np.isclose(np.abs(body[-1] - body[0]), np.ptp(1e7 / x.clip(1)), rtol=1e-3)
        self.converted = self._unheaded(inverse & (len(x) > 20)) - axes
        return sorted(axes | self.converted | self._unheaded(copies))

    def _unheaded(self, marked: Array) -> set[int]:
        """Return the marked columns that are ordered, and aren't headed as signals."""
        columns = np.flatnonzero(marked).tolist()
        return {j for j in columns if not signal(self.top[j]) and is_ordered(self.numbers(j))}

    def _first_axis(self, headed: list[int]) -> int | None:
        top = self.top
        if headed == [1] and len(top) == 2 and headings.is_quantity(top[0]):
            return 1
        for j in headed:
            named = any(k < j or self.is_text(k) for k in self.names)
            if j and not named and headings.is_spectral(top[j]) and is_ordered(self.numbers(j)):
                return j
        if self._is_indexed():
            return 1
        if "layout" not in self.options:
            return 0 if first_column_is_axis(self.grid) else None
        # With names down the side and an axis across, `layout` is meant for another file.
        across = channels(self.grid.row(0), self.grid.notation.decimal, affixed=False)
        down = 0 in headed or any(map(headings.is_value, self.texts(0)))
        return 0 if down or not across.values else None

    def _is_indexed(self) -> bool:
        """Say whether an axis under no telling heading follows the numbers of the lines."""
        if len(self.top) < 3 or not is_count(self.body[:, 0]) or 0 in self.names:
            return False
        unnamed = re.fullmatch(r"(?i)x|0|[vx]1", self.top[1])
        bare = not self.start and (len(self.top) == 3 or "layout" in self.options)
        indexed = bool(unnamed or bare) and is_wavelengths(self.body[:, 1], self.body.T[2:])
        # In a wide table, the second column may as well be a property that is sorted.
        if indexed and len(self.body) < 2 * len(self.top) and "layout" not in self.options:
            raise EitherWay(self.path)
        return indexed

    def _is_raman(self, j: int) -> bool:
        """Say whether an axis is a Raman shift. Unlike a wavenumber, it grows with wavelength."""
        others = (k for k in self.axes if headings.key_of(self.top[k]).startswith("wavel"))
        if self.grid.unit(j) == "cm-1" and (k := next(others, j)) != j:
            steps = np.diff(self.body[:, [j, k]].clip(-LARGEST), axis=0)
            if np.nansum(np.sign(steps).prod(axis=1)) > 0:
                return True
        return headings.is_raman(self.top[j])

    def preference(self, j: int) -> tuple[bool, ...]:
        """Order axes: Raman shift, then any other that is physical, and last the pixels."""
        heading = self.top[j]
        pixel, spectral = headings.is_pixel(heading), headings.is_spectral(heading)
        shift = not headings.is_raman(heading), not self._is_raman(j)
        return not self.varies(j), *shift, not spectral, pixel

    def axis(self) -> int:
        """Return the axis that the option names, or else the physical one."""
        if "axis" not in self.options:
            return min(self.axes, key=self.preference)
        return self.axes[pick(self.path, [self.top[j] for j in self.axes], self.options, "axis")]

    def measured(self, among: Iterable[int]) -> list[int]:
        """Return the signals: not axes, remarks, spacers or the numbers of the lines."""
        remarks = {sample_key(heading) for heading in texts(self.options, "text")}

        def is_signal(j: int) -> bool:
            if not len(numbers := self.numbers(j)):
                worded = self.is_text(j)
                return any(map(is_qualified, self.texts(j))) if worded else bool(self.grid.top[j])
            return not (is_count(numbers) and (j < self.axes[0] or headings.is_pixel(self.top[j])))

        among = (j for j in among if j not in self.axes and sample_key(self.top[j]) not in remarks)
        return list(filter(is_signal, among))

    def _asides(self, signals: list[int]) -> set[int]:
        """Return the columns that only describe the measurement."""
        top = self.top
        asides = {j for j in signals if headings.is_aside(top[j]) or headings.is_baseline(top[j])}
        # A thermometer is one steady column. Samples named after temperatures are several.
        warm = [j for j in signals if headings.mentions_temperature(top[j])]
        if len(warm) == 1 and len(readings := self.numbers(warm[0])):
            asides.update(warm * bool(np.ptp(readings) <= abs(np.median(readings)) / 10))
        return asides

    def _candidates(self, signals: list[int]) -> list[int]:
        """Return the signals, less those that only describe the measurement."""
        if "layout" in self.options:
            return signals
        asides = self._asides(signals)
        signals = [j for j in signals if j not in asides] or signals
        # Beside one signal, SD is its standard deviation. Among several, it may be a sample.
        lone_sd = [headings.key_of(self.top[j]) for j in signals[1:]] == ["sd"]
        return signals[:1] if lone_sd else signals

    def _mixes_counts(self, signals: list[int]) -> bool:
        """Say whether a line of units gives only some in counts, so that they aren't samples."""
        units = {line[j] for line in self.grid.below[:1] for j in signals} - {""}
        return len(units) > 1 and any(map(_COUNTS.fullmatch, units))

    def _processed(self, every: list[int], axis: int) -> list[int]:
        """Return one measurement's processed signal, or all the columns if they are samples."""
        signals = self._candidates(every)
        # Programs fill the signals that weren't measured with zeros.
        live = [j for j in signals if self.varies(j)] or signals
        kept = processed({j: self.top[j] for j in live}, self._is_raman(axis))
        if kept is None or self._mixes_counts(kept):
            if "layout" in self.options:
                return signals
            raise self.undecided(every, ", or pass --read layout=columns if each is a sample")
        # A flat column among samples is a sample too.
        kinds = [signal(self.top[j]) for j in signals]
        lone = len(live) == 1 and (kind := signal(self.top[live[0]])) and kinds.count(kind) == 1
        return signals if kept == live and not lone else kept

    def undecided(self, signals: list[int], cure: str = "") -> SigmaspecError:
        return SigmaspecError(
            f"{self.path} has several columns that could be the signal "
            f"({listed(self.top[j] for j in signals)}); choose one with --read scan=NAME{cure}"
        )

    def chosen(self, signals: list[int], axis: int) -> list[int]:
        """Return the signals to take, and note what is left out."""
        if not signals:
            raise SigmaspecError(f"{self.path} has no column of numbers; check the file")
        if "scan" in self.options:
            kept = [signals[pick(self.path, [self.top[j] for j in signals], self.options, "scan")]]
        else:
            kept = self._processed(signals, axis)
        top = [heading or f"column {j + 1}" for j, heading in enumerate(self.top)]
        if left := [top[j] for j in (*self.axes, *signals) if j not in (axis, *kept)]:
            took = f"took {listed(top[j] for j in kept)} on {top[axis]!r}"
            self.grid.text.notes.append(f"{took}; left out {listed(left)}")
        return kept

    def spectra(self) -> Spectra:
        signals = self.measured(range(len(self.top)))
        for j in set(range(len(self.top))) - {*signals, *self.axes}:
            if self.is_text(j) and not len(self.numbers(j)):
                self.grid.warn(f"{self.grid.cell(0, j)} heads no numbers, and is left out")
        titles = [self.top[j] for j in self.axes if j not in self.converted]
        kinds = {re.sub(r"\d", "", headings.key_of(x)) for x in titles if headings.is_axis(x)}
        if len(kinds) < len(titles) and any(self.axes[0] < j < self.axes[-1] for j in signals):
            return self._side_by_side(signals)
        axis = self.axis()
        if len(signals) == 1 and (scans := self._stacked(axis, signals[0])):
            return combine(self.path, scans, self.options)
        kept = self.chosen(signals, axis)
        if not self.start and 1 < len(kept) <= _SIGNALS and "layout" not in self.options:
            self.grid.warn(
                f"{self.path} has no headings, so its {len(kept)} signals are taken for samples; "
                "pass --read layout=columns if they are, or --read scan=NUMBER if some are dark, "
                "reference or raw signals"
            )
        spectra = self._turned(axis, kept)
        return self._named(spectra, kept, len(kept) < len(signals)) if spectra.notes else spectra

    def _stacked(self, axis: int, signal: int) -> list[Scan]:
        """Return the scans that stand one below the other, if the axis begins again unchanged."""
        once = one_period(self.body[:, axis])
        if len(once) == len(self.body) or not is_ordered(once):
            return []
        rows = self.grid.numbers(self.start, [signal]).reshape(-1, len(once))
        self.grid.text.notes.append(f"{len(rows)} scans, one below the other")
        name, unit = stem(self.path), self.grid.unit(axis)
        return [Scan(f"{name}_{k}", once, y, unit, self.top[signal]) for k, y in enumerate(rows, 1)]

    def _turned(self, axis: int, signals: list[int]) -> Spectra:
        """Transpose the axis and the signals, and read them as a table with a row for each."""
        grid = self.grid.keep([axis, *signals]).turn()
        header = "layout" not in self.options or has_header(grid, self.options.get("header"))
        # Pixels beyond the calibrated range have no axis value.
        valued = np.flatnonzero(~np.isnan(grid.values[0, 1:])) + 1
        if header and len(valued) and (outside := len(grid.lines) - 2 - np.ptp(valued)):
            self.grid.text.notes.append(f"left out {outside} lines with no axis value")
            grid = self.grid.keep([axis, *signals], np.r_[0, valued[0] : valued[-1] + 1]).turn()
        if header != self.options.get("header"):
            Reader.unused("header", "its axis is known")
        # `measured` has applied the option `text`, whose columns are rows from here on.
        options = {key: value for key, value in self.options.items() if key != "text"}
        spectra = Rows(grid, header, options, spectra=True).spectra()
        return replace(spectra, notes=[IN_COLUMNS] * header)

    def _named(self, spectra: Spectra, signals: list[int], chosen: bool) -> Spectra:
        """Name a lone signal after its file, and several by any further lines of headings."""
        names, grid = spectra.samples, self.grid
        if len(signals) == 1:
            return self._named_alone(spectra, chosen)
        further = (x for x in (*grid.above, *grid.below) if not re.search("(?i)=|^units?$", x[0]))
        lines = {x[0].rstrip(": "): row for x in further if all(row := [x[j] for j in signals])}
        marked = [key for key in lines if headings.is_sample(key)]
        if len(set(names)) == 1 and headings.is_quantity(names[0]):
            marked += [key for key in lines if len(set(lines[key])) > 1]
        if marked and not headings.is_sample(grid.top[0]):
            names = lines.pop(marked[0])
        labels = {key: cells for key, cells in lines.items() if key and not headings.is_axis(key)}
        return replace(spectra, samples=names, labels=spectra.labels | labels)

    def _named_alone(self, spectra: Spectra, chosen: bool) -> Spectra:
        [name] = spectra.samples
        if chosen and signal(name):
            return replace(spectra, samples=[stem(self.path)], labels={"quantity": [name]})
        own = name and not headings.is_quantity(name)
        return spectra if own else replace(spectra, samples=[stem(self.path)])

    def _side_by_side(self, signals: list[int]) -> Spectra:
        """Return the scans of a table in which each has its own axis column, as Cary's do."""
        Reader.unused("axis", "each of its scans has one axis")
        scans, top, above = [], self.top, next(iter(self.grid.above), [""] * len(self.top))
        for axis, end in zip(self.axes, [*self.axes[1:], len(top)], strict=True):
            for j in self._processed([j for j in signals if axis < j < end], axis):
                pairs = self.grid.numbers(self.start, [axis, j])
                x, y = pairs[np.isfinite(pairs[:, 0])].T
                quantity = top[j] if headings.is_quantity(top[j]) else ""
                name = above[axis] or above[j] if quantity else top[j]
                scans += [Scan(name, x, y, self.grid.unit(axis), quantity)] * bool(len(x))
        samples = [scan for scan in scans if not headings.is_baseline(scan.name)]
        if len(samples) in (0, len(scans)) or self.options.keys() & {"scan", "layout"}:
            return combine(self.path, scans, self.options, merge=True)
        left = listed(scan.name for scan in scans if headings.is_baseline(scan.name))
        self.grid.text.notes.append(f"left out {left}")
        names = [scan.name for scan in samples]
        return replace(combine(self.path, samples, self.options, merge=True), samples=names)
