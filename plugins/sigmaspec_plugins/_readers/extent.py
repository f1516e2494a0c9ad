"""Finds the table among a file's titles, comments and trailing metadata."""

import re
from dataclasses import dataclass
from functools import cache
from itertools import islice
from statistics import median_high

from sigmaspec import SigmaspecError

from . import headings
from .cells import is_missing, is_qualified
from .text import Text, probe

# Lines are judged by their first few filled cells, and the table by its first few rows.
_GLANCE = 24
_UNIT = re.compile(r"[(\[].*|(wt\.? ?)?%.*|\w{1,4}/\w{1,4}|pp[mb]|[kmµu]?g|-")
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)


@dataclass(frozen=True)
class Extent:
    """The table's lines, its header among them if it has one, and the line of units under that.

    ``doubtful`` lines were left out, but might have been meant for rows.
    """

    lines: list[int]
    units: int | None
    doubtful: list[int]


@dataclass(frozen=True)
class _Line:
    """A line at a glance.

    It has ``width`` cells, and ``span`` up to the last that is filled. ``rest`` are the filled
    ones after the first, of which some are ``numbers``, some ``words``, and the others missing.
    """

    first: str
    rest: list[str]
    width: int
    span: int
    numbers: int
    words: int

    @property
    def form(self) -> str:
        """What the first cells of a table's rows tend to share: ``corn9`` for corn17."""
        return "9" if headings.is_value(self.first) else re.sub(r"\d+", "9", self.first.casefold())

    @property
    def is_key(self) -> bool:
        return self.first.endswith((":", "="))

    @property
    def heads(self) -> bool:
        tests = headings.is_sample, headings.is_axis, headings.is_time
        return any(test(self.first) for test in tests) and not self.is_key


def find_table(text: Text) -> Extent:
    return _Search(text).extent()


class _Search:
    """Learns what a row looks like from all along the file, then looks for the first and last.

    A line's place is its index among those that aren't empty.
    """

    def __init__(self, text: Text) -> None:
        self.text = text
        padding = text.delimiter + ' \t"\u00a0'
        self.used = [i for i, line in enumerate(text.lines) if line.lstrip(padding)]
        self.line = cache(self._glance)
        # Probing by length as well finds a short table of long lines under many short titles.
        longest = sorted(range(len(self.used)), key=lambda i: len(text.lines[self.used[i]]))[-3:]
        sample = sorted({*probe(range(len(self.used))), *longest})
        sample = [i for i in sample if self.line(i).rest]
        if not sample:
            raise SigmaspecError(
                f"{text.path} holds no table of two columns or more; put names or an axis in a "
                "first column, or name its delimiter, as in --read delimiter=tab"
            )
        # Prose with a number in it is a title, unless nothing else has numbers.
        lines = {i: self.line(i) for i in sample if self.line(i).numbers}
        plain = [i for i, line in lines.items() if not (line.is_key or self._is_prose(i))]
        sample = plain or list(lines) or sample
        most = max(self.line(i).numbers for i in sample)
        sample = [i for i in sample if 2 * self.line(i).numbers >= most]
        rows = [self.line(i) for i in sample]
        self.middle = median_high(sample)
        self.span = median_high(row.span for row in rows)
        self.numbers = median_high(row.numbers for row in rows)
        self.words = max(row.words for row in rows)
        self.name_length = max(len(row.first.split()) for row in rows)
        forms = [row.form for row in rows if row.first and not row.heads]
        self.forms = {form for form in forms if "9" in form}
        self.numbered = 2 * forms.count("9") > len(forms)

    def _glance(self, place: int) -> _Line:
        first, *cells = self.text.cells(self.used[place])
        rest = list(islice(filter(None, cells), _GLANCE))
        span = 1 + next((j for j in range(len(cells), 0, -1) if cells[j - 1]), 0)
        numbers = sum(map(headings.is_value, rest))
        words = len(rest) - numbers - sum(map(is_missing, rest))
        return _Line(first, rest, len(cells) + 1, span, numbers, words)

    def extent(self) -> Extent:
        places = range(len(self.used))
        start, units = self._with_units(self._start())
        header, last = self.line(start), self._last(start)
        repeated = self.text.lines[self.used[start]] if header.heads else None
        kept = [i for i in places[start + 1 : last + 1] if not self._is_aside(i, repeated)]

        # A line just outside may be a damaged row. Below a list of samples, so may any line.
        edges = [last + 1, *([start - 1] if self._is_row(header) and not header.heads else [])]
        near = (i for i in edges if i in places and self.line(i).width == header.width)
        doubtful = {i for i in near if self.line(i).numbers}
        if self._lists_samples(header):
            doubtful |= {i for i in places[last + 1 :] if not self._is_comment(i)}
            above = (i for i in places[:start] if self.line(i).span == self.span > 2)
            doubtful |= {i for i in above if self._is_row(self.line(i))}
        return Extent(
            [self.used[i] for i in (start, *kept) if i != units],
            None if units is None else self.used[units],
            [self.used[i] for i in sorted(doubtful)],
        )

    def _start(self) -> int:
        """Return the place of the header, or of the first row if there is none."""
        above: list[_Line] = []
        rows = 0
        while len(above) <= self.middle and rows < _GLANCE:
            above.append(line := self.line(len(above)))
            rows += self._is_row(line) and (line.form == "9" or not self.numbered)
        if (marked := next(filter(self._is_marked, range(len(above))), None)) is not None:
            return marked
        if self.numbered:
            return self._over_numbers(above)
        full = [i for i, line in enumerate(above) if self._is_full(line)]
        full = [i for i in full if not above[i].first.startswith("#") or self._opens(i)]
        # Titles that are as wide as the table are told from it by an empty line.
        fresh = [i for i in full if self._is_wordy(above[i]) and not self._is_adjacent(i)]
        return fresh[-1] if fresh else full[0] if full else 0

    def _is_marked(self, place: int) -> bool:
        """Say whether a line is the header by its first cell, such as ``sample``."""
        line = self.line(place)
        # ID or Scans before numbers may be a sample, or a title.
        sure = line.first.casefold().startswith("sample") or (line.words and not line.numbers)
        if not (sure and line.rest and line.heads and headings.is_sample(line.first)):
            return False
        # A header that is too short is still the header, and then the rows are at fault.
        short = self._opens(place) and line.numbers + line.words >= min(2, self.span - 2)
        return (self._is_full(line) or short) and not self._is_title(place)

    def _opens(self, place: int) -> bool:
        """Say whether a line is directly followed by a row."""
        below = self.line(place + 1) if place + 1 < len(self.used) else None
        return below is not None and self._is_row(below) and bool(below.first) and not below.heads

    def _is_title(self, place: int) -> bool:
        """Say whether a line like ``Sample,corn17`` is one of the titles over a column of data."""
        if not self.numbered or self.line(place).span > 2:
            return False
        below = (self.line(i) for i in range(place + 1, len(self.used)))
        return next((x for x in below if x.form == "9" or x.words), self.line(place)).form != "9"

    def _over_numbers(self, above: list[_Line]) -> int:
        """Find the start of a table whose rows begin with numbers, as they do under an axis."""
        rows = (i for i, line in enumerate(above) if line.form == "9" and self._fits(line))
        start = next(rows, 0)
        while start and above[start].first and not above[start].heads and self._fits(above[start]):
            line = above[start - 1]
            if not (self._is_full(line) or self._lacks_corner(line)) or self._is_entry(start - 1):
                break
            start -= 1
        return start

    def _is_entry(self, place: int) -> bool:
        """Say whether a line over two columns is metadata, like ``NPOINTS,1801`` or a date."""
        line = self.line(place)
        if self.span > 2 or not line.first or headings.is_axis(line.first):
            return False
        apart = place > 0 and not self._is_adjacent(place + 1)
        return apart or not re.search(r"[^\W\d]{2}|^\D", "".join(line.rest)) or bool(line.numbers)

    def _with_units(self, start: int) -> tuple[int, int | None]:
        """Return the place of the table's first line, and that of a line of units under it."""
        line = self.line(start)
        if start and self.span > 2 and self._is_units(line):
            above = self.line(start - 1)
            if above.span >= line.span - 1 and above.rest and above.width > 2:
                return start - 1, start
        if start + 1 < len(self.used):
            below = self.line(start + 1)
            # Words with neither a name before them nor a number among them are no sample.
            if self._is_units(below) or (below.words and not (below.first or below.numbers)):
                return start, start + 1
        return start, None

    def _last(self, start: int) -> int:
        """Return the place of the table's last line."""
        header = self.line(start)
        named = self._lists_samples(header)
        lines = ((i, self.line(i)) for i in range(len(self.used) - 1, start, -1))
        last = next((i for i, x in lines if self._is_row(x) and (named or x.form == "9")), start)
        for i in range(last + 1, len(self.used)):
            if self._continues(self.line(i), header, i == last + 1 and self._is_adjacent(i)):
                last = i
        return last - 1 if last > start + 2 and _TOTAL.fullmatch(self.line(last).first) else last

    def _continues(self, line: _Line, header: _Line, adjacent: bool) -> bool:
        """Say whether a line after the last sure row is a row too, though sparse or damaged."""
        if line.form in self.forms:
            return (adjacent or line.width > 1) and not (self.text.aligned and line.words > 1)
        if line.numbers > max(2, line.words) or (not line.first and line.numbers > 1):
            return True
        if not self._lists_samples(header):
            return False
        if line.is_key or line.first.startswith("# "):
            return adjacent and line.numbers > 0 and line.span == header.span and not line.words
        whole = line.width >= header.span
        if not line.rest:
            # A spreadsheet pads its notes with empty cells, so only the wording tells.
            prose = len(line.first.split()) > self.name_length + 1 or ": " in line.first
            return whole and not prose and (adjacent or " " not in line.first)
        if not self._fits(line) and not any(map(is_qualified, line.rest)):
            return False
        if line.span == 2 < self.span and not is_missing(line.rest[0]):
            # Under many columns, a word and one number are more likely metadata.
            return adjacent and bool(line.numbers) and self.span < (_GLANCE if whole else 6)
        return whole or adjacent

    def _lists_samples(self, header: _Line) -> bool:
        """Say whether the rows begin with names, and not with the values of an axis."""
        under_axis = header.numbers > 1 and header.form != "9" and not header.heads
        return not self.numbered or under_axis or headings.is_sample(header.first)

    def _is_row(self, line: _Line) -> bool:
        """Say whether a line is surely in the table, as a row or as a header of numbers."""
        enough = 2 * line.numbers >= self.numbers and line.span > min(2, self.span - 1)
        return enough and self._fits(line) and not line.is_key

    def _fits(self, line: _Line) -> bool:
        """Say whether a line has cells, and no more words in them than a row may have."""
        return line.width > 1 and (line.words <= self.words or line.numbers > line.words)

    def _is_wordy(self, line: _Line) -> bool:
        return not line.numbers and line.words > self.words

    def _is_full(self, line: _Line) -> bool:
        """Say whether a line has a cell over every column."""
        prose = line.span > self.span + (line.first in "#%") or 0 < line.numbers < line.words
        if self.text.aligned and prose and not line.heads:
            return False
        full = line.span >= self.span or (self._lacks_corner(line) and self.span > 3)
        return full and not line.is_key and not (line.first[:2] == "# " and line.span < self.span)

    def _lacks_corner(self, line: _Line) -> bool:
        """R leaves out the heading over the names."""
        return line.width == line.span == self.span - 1 > 1

    def _is_prose(self, place: int) -> bool:
        line = self.line(place)
        return self.text.aligned and not re.search(r"\d", line.first) and line.words >= line.numbers

    def _is_units(self, line: _Line) -> bool:
        if not line.rest or line.numbers or any(is_missing(c) and c != "-" for c in line.rest):
            return False
        if re.fullmatch(r"[-(\[]*(units?)?[)\]]*", line.first, re.IGNORECASE):
            alike = len(set(line.rest)) == 1 < len(line.rest)
            return bool(line.first) or alike or any(map(_UNIT.fullmatch, line.rest))
        return headings.is_axis(line.first) and all(
            headings.is_quantity(cell) or headings.is_axis(cell) for cell in line.rest
        )

    def _is_adjacent(self, place: int) -> bool:
        return place > 0 and self.used[place] == self.used[place - 1] + 1

    def _is_comment(self, place: int) -> bool:
        if not self.text.lines[self.used[place]].startswith("#"):
            return False
        line = self.line(place)
        # A sample may be called #12.
        named = line.width >= self.span and not line.first.startswith(("# ", "##"))
        valued = line.numbers and line.span >= self.span and self._fits(line)
        return not (named or valued or line.form in self.forms)

    def _is_aside(self, place: int, header: str | None) -> bool:
        """Say whether a line within the table is a comment, or the header over again."""
        line = self.text.lines[self.used[place]]
        return line.lstrip("\ufeff") == header or self._is_comment(place)
