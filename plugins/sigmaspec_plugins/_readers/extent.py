"""Finds the table among a file's titles, comments and trailing metadata."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cache
from statistics import median

from sigmaspec import SigmaspecError

from . import headings
from .cells import is_number, is_qualified
from .text import Text, probe

# Lines are judged by their first few filled cells.
_GLANCE = 24
# A table this narrow is no fuller than a line of metadata, which has a key and a value.
_NARROW = 3


@dataclass(frozen=True)
class Extent:
    """The table's lines, its header among them if it has one, and the line of units under that."""

    lines: list[int]
    units: int | None


@dataclass(frozen=True)
class _Line:
    """A line at a glance. ``filled`` counts all cells, and ``numbers`` those after the first."""

    first: str
    rest: list[str]
    width: int
    filled: int
    numbers: int

    @property
    def form(self) -> str:
        """What the first cells of a table's rows tend to share, such as ``corn9`` for corn17."""
        return "9" if is_number(self.first) else re.sub(r"\d+", "9", self.first.casefold())

    @property
    def heads(self) -> bool:
        tests = headings.is_sample, headings.is_axis, headings.is_time
        return any(test(self.first) for test in tests) and not self.first.endswith(":")


def find_table(text: Text) -> Extent:
    return _Search(text).extent()


class _Search:
    """Learns what a row looks like from all along the file, then looks for the first and last."""

    def __init__(self, text: Text) -> None:
        self.text = text
        padding = text.delimiter + ' \t"\u00a0'
        self.used = [i for i, line in enumerate(text.lines) if line.lstrip(padding)]
        self.line = cache(self._glance)
        # Probing by length as well finds a short table of long lines under many short titles.
        longest = sorted(range(len(self.used)), key=lambda i: len(text.lines[self.used[i]]))[-3:]
        sample = [self.line(i) for i in {*probe(range(len(self.used))), *longest}]
        most = max((line.numbers for line in sample), default=0)
        rows = [line for line in sample if 2 * line.numbers >= most and line.filled > 1]
        if not rows:
            raise SigmaspecError(
                f"{text.path} holds no table of two columns or more; check the file, or name its "
                "delimiter, as in --read delimiter=tab"
            )
        self.numbers = median(line.numbers for line in rows)
        self.filled = median(line.filled for line in rows)
        self.forms = Counter(line.form for line in rows if not line.heads)
        self.form = next((f for f, n in self.forms.items() if n > 0.6 * len(rows)), None)

    def _glance(self, place: int) -> _Line:
        first, *cells = self.text.cells(self.used[place])
        rest = [cell for cell in cells if cell]
        numbers = sum(map(is_number, rest[:_GLANCE]))
        return _Line(first, rest[:_GLANCE], len(cells) + 1, len(rest) + bool(first), numbers)

    def extent(self) -> Extent:
        places = range(len(self.used))
        first = next((i for i in places if self._is_row(self.line(i))), 0)
        start, units = self._header(first)
        ends = (i for i in reversed(places) if self._is_row(self.line(i)))
        last = max(next(ends, start), start)
        for i in places[last + 1 :]:
            adjacent = last == i - 1 and self.used[i] == self.used[last] + 1
            if self._continues(self.line(i), self.line(start), adjacent):
                last = i
        header = self.text.lines[self.used[start]]
        body = [
            self.used[i]
            for i in places[start + 1 : last + 1]
            if i != units and not self._is_aside(i, header if self.line(start).heads else None)
        ]
        return Extent([self.used[start], *body], None if units is None else self.used[units])

    def _is_row(self, line: _Line) -> bool:
        """Say whether a line is surely in the table, as a row or as its header."""
        if 2 * line.numbers < self.numbers or line.filled < max(2, self.filled / 2):
            return False
        if self.filled <= _NARROW + 1 and self.form is not None:
            return line.form == self.form
        return line.filled > 2 or self.filled <= _NARROW

    def _header(self, first: int) -> tuple[int, int | None]:
        """Return the place of the table's first line, and that of a line of units."""
        start = self._headings(first)
        line = self.line(start)
        if start and self.filled > 2 and self._is_units(line):
            above = self.line(start - 1)
            if above.filled >= line.filled // 2 and above.width >= line.width - 1 > 1:
                if above.heads or not above.first or above.filled > 1:
                    return start - 1, start
        if start + 1 < first and self._is_units(self.line(start + 1)):
            return start, start + 1
        return start, None

    def _headings(self, first: int) -> int:
        row = self.line(first)
        if row.heads or (not row.first and row.numbers > 1):
            return first
        # Under an axis every row begins with a number, so a header can only be just above.
        reach = 2 if self.form == "9" and self.filled <= _NARROW else 1000
        above = range(first - 1, max(first - 1 - reach, -1), -1)
        full = [i for i in above if self._is_full(self.line(i), adjacent=i == first - 1)]
        below = range(first + 1, min(first + 30, len(self.used) - 1))
        candidates = [
            *(i for i in full if self.line(i).heads),
            *(i for i in below if self._is_late_header(i)),
            *(i for i in full if reach > 2 or (i == first - 1 and not self.line(i).numbers)),
        ]
        return candidates[0] if candidates else first

    def _is_full(self, line: _Line, adjacent: bool) -> bool:
        if line.form in self.forms and "9" in line.form:
            return False
        if line.heads and line.filled > 1 and adjacent and self.filled > _NARROW:
            # Though too short, this may be the header, and then the rows are at fault.
            return line.filled > 2 or line.numbers > 0
        if line.heads and adjacent and headings.is_sample(line.first):
            return line.filled > 1
        enough = line.filled >= self.filled - 1 and (line.filled > 1 or not line.first)
        return (enough and not line.first.endswith(":")) or (adjacent and line.numbers > 2)

    def _is_late_header(self, place: int) -> bool:
        """Say whether a line heads a table whose titles looked like its rows."""
        line = self.line(place)
        heads = headings.is_sample(line.first) and line.filled >= self.filled
        return heads and not line.numbers and self._is_row(self.line(place + 1))

    def _is_units(self, line: _Line) -> bool:
        if line.numbers or not line.rest:
            return False
        if re.fullmatch(r"[-(\[]*(units?)?[)\]]*", line.first, re.IGNORECASE):
            return all(re.search(r"[%/(\[]|^(pp[mb]|-)$", cell) for cell in line.rest) or (
                bool(line.first) or len(set(line.rest)) == 1 < len(line.rest)
            )
        return all(headings.is_quantity(c) or headings.is_axis(c) for c in line.rest) and (
            headings.is_axis(line.first)
        )

    def _continues(self, line: _Line, header: _Line, adjacent: bool) -> bool:
        """Say whether a line after the last sure row is a row too, though sparse or damaged."""
        if line.form in self.forms and "9" in line.form:
            return adjacent or line.width > 1
        if line.numbers > 2 or (not line.first and line.numbers == line.filled > 1):
            return True
        if not adjacent or line.first.endswith((":", "=")) or line.first.startswith("#"):
            return False
        if self.form == "9" and not headings.is_sample(header.first):
            return False
        valued = line.numbers or any(map(is_qualified, line.rest))
        return bool(valued) and (self.filled < _GLANCE or line.filled > 2)

    def _is_aside(self, place: int, header: str | None) -> bool:
        """Say whether a line within the table is a comment, or the header over again."""
        line = self.text.lines[self.used[place]]
        if line[0] == "#" and not self._is_row(glance := self.line(place)):
            return glance.form not in self.forms
        return line.lstrip("\ufeff") == header
