"""Laboratory tables with a row for each analysis: ``lot101,water,10.1,%``."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from sigmaspec import Reader, References, SigmaspecError, sample_key

from ..cells import TEXT, is_number, is_qualified, numeric
from ..files import MAX_VALUES, check_size, listed, texts
from . import headings
from .grid import Grid
from .rows import Rows, find


class Analyses:
    """A grid with a column that names the property and one for its value, if ``found`` is true."""

    def __init__(self, grid: Grid, options: Mapping[str, Any]) -> None:
        self.grid, self.options, self.top = grid, options, grid.row(0)
        body = grid.values[1:]
        numbers = np.flatnonzero(numeric(body).any(axis=0)).tolist()
        worded = np.flatnonzero((body == TEXT).any(axis=0)).tolist()
        named = [j for j in worded if headings.is_analyte(self.top[j]) and j not in numbers]
        results = [j for j in numbers if headings.is_result(self.top[j])]
        # `Test` or `Method` may head a mere remark, unless the numbers' heading names no property.
        if results:
            named += [j for j in worded if headings.is_test(self.top[j]) and j not in numbers]
        elif named and len(numbers) == 1 and max(Counter(self._names()).values()) > 1:
            results = numbers
        if not (named and results):
            named, results = self._by_shape(worded, results or numbers)
        # The option `properties` may say that the column is one property after all.
        self.stated = texts(options, "properties")
        self.found = bool(named and results) and not find(self.stated, [self.top[results[0]]])
        self.analysis, self.result = (named[0], results[0]) if self.found else (0, 0)

    def _name_column(self) -> int:
        return next((j for j, heading in enumerate(self.top) if headings.is_sample(heading)), 0)

    def _names(self) -> list[str]:
        return self.grid.column(self._name_column())

    def _by_shape(self, worded: list[int], numbers: list[int]) -> tuple[list[int], list[int]]:
        """Find the columns of the analyses and of the results, where the headings don't say.

        The table must have a column of units and only one of numbers. The analyses are then the
        words that tell one sample's rows apart.
        """
        results = [j for j in numbers if j != self._name_column()]
        if len(results) != 1 or not any(map(headings.is_unit, self.top)):
            return [], []
        words = [j for j in worded if j not in numbers and not headings.is_unit(self.top[j])]
        # The likeliest is the last before the results.
        words.sort(key=lambda j: (j > results[0], abs(j - results[0])))
        return [j for j in words if self._tells_apart(self._names(), j)][:1], results

    def _tells_apart(self, names: list[str], column: int) -> bool:
        """Say whether names recur, but never with the same word, not a date, in another column."""
        cells = self.grid.column(column)
        distinct = len(set(names)) < len(set(zip(names, cells, strict=True))) == len(names)
        return distinct and not any(cell[:1].isdigit() for cell in cells[:3])

    def _without_line_numbers(self, columns: list[int]) -> list[int]:
        """Drop a column like `LIMS No` that numbers each analysis, beside one that has the lots."""
        lots = {j: self.grid.column(j) for j in columns if headings.is_lot(self.top[j])}
        if not any(self._tells_apart(names, self.analysis) for names in lots.values()):
            return columns
        return [j for j in columns if j not in lots or len(set(lots[j])) < len(lots[j])]

    def references(self) -> References:
        """Return the table with a row for each sample, and a column for each analysis."""
        others = [j for j in range(len(self.top)) if j not in (self.analysis, self.result)]
        if "sample_column" not in self.options and not any(map(headings.is_sample, self.top)):
            others = self._without_line_numbers(others)
        unit = next((j for j in others if headings.is_unit(self.top[j])), None)
        samples, labels = Rows.described(self.grid, others, self.options)
        analyses = _spelt_alike(self.grid.column(self.analysis)[1:], samples)
        values = self.grid.values[1:, self.result]
        if "" in analyses and not np.isnan(values[row := analyses.index("")]):
            raise SigmaspecError(
                f"{self.grid.cell(row + 1, self.result)} is the result of no analysis; name one "
                f"under {self.top[self.analysis]!r}"
            )
        rows = self._rows(samples, analyses)
        count, cells = max(rows) + 1, self.grid.column(self.result)[1:]
        check_size(self.grid.text.path, count * len(set(analyses)), MAX_VALUES // 10, "values")
        columns = {name: place for place, name in enumerate(self._properties(analyses, cells))}
        table = np.full((count, len(columns)), np.nan)
        first = np.unique(rows, return_index=True)[1].tolist()
        labels = {key: [each[i] for i in first] for key, each in labels.items()}
        for i, (row, name) in enumerate(zip(rows, analyses, strict=True)):
            if name in columns:
                table[row, columns[name]] = values[i]
            elif name:
                labels.setdefault(name, [""] * count)[row] = cells[i]
        units = {}
        if unit is not None:
            labels.pop(self.top[unit], None)
            units = self._units(unit, analyses, list(columns))
        return References(table, list(columns), [samples[i] for i in first], labels, units=units)

    def _rows(self, samples: list[str], analyses: list[str]) -> list[int]:
        """Return the row of each line. An analysis that is repeated begins another row."""
        # Lines that are matched by their times, and not by name, stay apart.
        if self.options.get("sample_column") is False:
            return list(range(len(samples)))
        seen: Counter[tuple[str, str]] = Counter()
        places: dict[tuple[object, int], int] = {}
        rows = []
        for line, pair in enumerate(zip(samples, analyses, strict=True)):
            seen[pair] += 1
            rows.append(places.setdefault((pair[0] or line, seen[pair]), len(places)))
        return rows

    def _properties(self, analyses: list[str], cells: list[str]) -> list[str]:
        """Return the analyses that give numbers. One with only words, like `pass`, is text."""
        values = self.grid.values[1:, self.result]
        pairs = zip(analyses, cells, strict=True)
        names = list(dict.fromkeys(name for name, x in pairs if is_number(x) or is_qualified(x)))
        if self.stated and not (names := [names[j] for j in find(self.stated, names)]):
            Reader.unused("properties", f"its analyses are {listed(dict.fromkeys(analyses))}")
        for i in np.flatnonzero((values == TEXT) | np.isinf(values)).tolist():
            if np.isinf(values[i]):
                raise SigmaspecError(f"{self.grid.cell(i + 1, self.result)} is infinite; mend it")
            if analyses[i] in names:
                raise self.grid.stray(i + 1, self.result)
        return names

    def _units(self, column: int, analyses: list[str], properties: list[str]) -> dict[str, str]:
        units: dict[str, str] = {}
        for i, (name, unit) in enumerate(zip(analyses, self.grid.column(column)[1:], strict=True)):
            if name in properties and unit.strip("-") and units.setdefault(name, unit) != unit:
                raise SigmaspecError(
                    f"{self.grid.cell(i + 1, column)} is not {units[name]!r}, the unit of {name} "
                    "further up; units are never converted, so give it in one"
                )
        return units


def _spelt_alike(analyses: list[str], samples: list[str]) -> list[str]:
    """Give each analysis its first spelling, unless a sample has two, as it may have Co and CO."""
    keys = {name: sample_key(name).rstrip(".") for name in analyses}
    pairs = {(sample, name) for sample, name in zip(samples, analyses, strict=True) if sample}
    counts = Counter((sample, keys[name]) for sample, name in pairs)
    distinct = {key for (_, key), count in counts.items() if count > 1}
    first = {key: name for name, key in reversed(keys.items())}
    return [name if keys[name] in distinct else first[keys[name]] for name in analyses]
