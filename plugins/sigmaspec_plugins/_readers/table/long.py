"""Long tables, which have a row for each sample and axis value."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np

from sigmaspec import Array, SigmaspecError, Spectra

from ..axes import is_count, is_ordered
from ..cells import TEXT
from ..scans import Scan, combine
from . import headings
from .columns import Columns
from .series import channels
from .signals import signal

# A column with no telling heading is the axis only if so many values recur in it. Fewer could be
# the levels of an experiment.
_LEAST_POINTS = 8
_FLUORESCENCE = re.compile(r"e[xm]($|[^a-z]|citation|ission)", re.IGNORECASE)


class LongTable(Columns):
    """A grid with a column for the axis, one for the signal, and keys that tell spectra apart."""

    def find_axes(self, headed: list[int]) -> list[int]:
        width = len(self.top)
        channels = sum(map(headings.is_value, self.top[:99])) > 1
        if width < 3 or channels or (width > 4 and not self.start):
            return []
        # Whatever its heading, the axis is usually just before the values.
        before = [width - 2, *[j for j in range(width) if not self.is_text(j)][-2:-1]]
        return list(filter(self._is_axis, headed)) or list(filter(self._is_axis, before))[:1]

    def _is_axis(self, j: int) -> bool:
        x, heading = self._axis_values(j), self.top[j]
        if x is None or [j] == self.names[:1]:
            return False
        if len(counts := np.unique(x, return_counts=True)[1]) < 2:
            return False
        named = any(self.is_text(k) and self._recurs(k) for k in self.names)
        if not (named or all(map(self._recurs, self.names))):
            return False
        if headings.is_spectral(heading):
            worded = (self._recurs(k) for k in range(len(self.top)) if self.is_text(k) and k != j)
            return named or (not is_ordered(x) and (2 * len(counts) <= len(x) or any(worded)))
        complete = len(counts) >= _LEAST_POINTS and counts.min() == counts.max() > 1
        return bool(complete and self._may_be_axis(j) and self._keys(j, x))

    def _may_be_axis(self, j: int) -> bool:
        """Say whether a column of recurring values is no time or label, and has keys beside it."""
        design = headings.is_time(self.top[j]) or headings.is_label(self.top[j])
        return not design and bool(self.names or (j and len(self.top) < 5) or TEXT in self.body[0])

    def _recurs(self, j: int) -> bool:
        return 2 * len(set(self.texts(j))) <= len(self.body)

    def _axis_values(self, j: int) -> Array | None:
        """Return a column that has an axis value in every row, as ``1100`` or ``X1100``."""
        if len(self.numbers(j)) == len(self.body):
            return self.body[:, j]
        cells = list(dict.fromkeys(self.texts(j)))
        found = channels(cells, self.grid.notation.decimal)
        if len(found.values) < len(cells) or not found.sure:
            return None
        values = dict(zip(cells, found.values.values(), strict=True))
        return np.array([values[cell] for cell in self.texts(j)])

    def _keys(self, axis: int, x: Array) -> list[int] | None:
        """Return the names and positions that tell the spectra apart, or None if none do."""
        others = [j for j, heading in enumerate(self.top) if not signal(heading)]
        others.sort(key=lambda j: not self.is_text(j))
        keys: list[int] = []
        points: list[object] = x.tolist()
        for j in dict.fromkeys(j for j in (*self.names, *others) if j != axis and self._recurs(j)):
            finer: list[object] = list(zip(points, self.texts(j), strict=True))
            if len(set(finer)) > len(set(points)) or (j in self.names and not keys):
                keys, points = [*keys, j], finer
        return keys if len(set(points)) == len(x) else None

    def _groups(self, keys: list[int]) -> list[list[int]]:
        """Return the rows of each spectrum."""
        rows = defaultdict(list)
        for row, (_, *key) in enumerate(zip(self.body, *map(self.texts, keys), strict=True)):
            rows[tuple(" ".join(cell.split()) for cell in key)].append(row)
        return list(rows.values())

    def _labels(self, groups: list[list[int]], keys: list[int]) -> dict[int, list[str]]:
        """Return, by column, the keys and whatever else is the same throughout each spectrum."""
        labels = {}
        for j, heading in enumerate(self.top):
            cells = self.texts(j)
            fixed = all(cells[i] == cells[group[0]] for group in groups for i in group)
            if j in keys or (fixed and not signal(heading)):
                labels[j] = [cells[group[0]] for group in groups]
        return labels

    def _numbers_points(self, j: int) -> bool:
        return is_count(self.body[:, j]) or headings.is_pixel(self.top[j])

    def spectra(self) -> Spectra:
        axis = self.axis()
        top = [heading.lstrip("#") or f"column {j + 1}" for j, heading in enumerate(self.top)]
        if (x := self._axis_values(axis)) is None or (keys := self._keys(axis, x)) is None:
            raise SigmaspecError(
                f"{self.path}: a sample has several rows for one value of {top[axis]!r}; add a "
                "column 'sample' that gives each spectrum its own name"
            )
        groups = self._groups(keys)
        labels = self._labels(groups, keys)
        others = [j for j in range(len(top)) if j not in labels and not self._numbers_points(j)]
        if len(signals := self.chosen(self.measured(others), axis)) > 1:
            raise self.undecided(signals)
        y, unit = self.grid.numbers(self.start, signals)[:, 0], self.grid.unit(axis)

        names = [""] * len(groups)
        # A place on a map names no sample.
        if keys and (not keys[1:] or keys[0] in self.names or self.is_text(keys[0])):
            names = labels.pop(keys[0])
            if keys[1:] and _FLUORESCENCE.match(top[keys[1]]):
                top[keys[1]] = "row_axis"
        scans = [Scan(name, x[g], y[g], unit, "") for name, g in zip(names, groups, strict=True)]
        return replace(
            combine(self.path, scans, {}, merge=True),
            samples=names,
            labels={top[j]: cells for j, cells in labels.items()},
            notes=[f"pivoted {top[signals[0]]!r} on {top[axis]!r}"],
        )
