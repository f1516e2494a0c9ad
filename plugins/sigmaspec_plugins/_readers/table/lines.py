"""Gives each line of a file its role: a heading, a row of the table, or a note."""

import re
from dataclasses import dataclass
from functools import cache
from itertools import islice, takewhile
from statistics import median_high

from sigmaspec import SigmaspecError

from ..cells import is_missing, is_qualified, number
from ..text import Text, probe
from . import headings

# For speed, a line is judged by this many filled cells, and the header is looked for above this
# many rows.
_GLANCE = 24
# A table with fewer columns is so narrow that a title may have as many words.
_WIDE = 8
# Stands for any number in the form of a name.
_DIGITS = "9"
_UNIT = re.compile(r"[(\[].*|(wt\.? ?)?%.*|\w{1,4}/\w{1,4}|pp[mb]|[kmµu]?g|-")
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)


@dataclass(frozen=True)
class LineRoles:
    """Line numbers by role. All others are notes.

    ``table`` is the header, if there is one, and the rows. ``above`` and ``below`` are further
    headings, such as names or units, nearest the header first. ``doubtful`` notes might have been
    meant for rows.
    """

    table: list[int]
    above: list[int]
    below: list[int]
    doubtful: list[int]


@dataclass(frozen=True)
class _Line:
    """A line at a glance.

    It has ``width`` cells, and ``span`` up to the last that is filled. ``rest`` are the filled
    ones after the first, of which some are ``numbers``, some ``words``, and the others missing.
    A line that ``is_key`` begins like metadata, as in ``Operator:``.
    """

    first: str
    rest: list[str]
    width: int
    span: int
    numbers: int
    words: int
    is_key: bool

    @property
    def form(self) -> str:
        """What the first cells of a table's rows tend to share: ``corn9`` for corn17."""
        return _DIGITS if self.is_value else re.sub(r"\d+", _DIGITS, self.first.casefold())

    @property
    def is_value(self) -> bool:
        """Whether it begins with a number, as a line of an axis does."""
        return headings.is_value(self.first) or self.first.isdecimal()

    @property
    def alike(self) -> bool:
        """Whether it has several cells after the first, and they are all the same."""
        return len(set(self.rest)) == 1 < len(self.rest)

    @property
    def heads(self) -> bool:
        """Whether it begins as a header does, with a word for the samples, an axis or a time."""
        return headings.is_corner(self.first)


def no_table(text: Text) -> SigmaspecError:
    return SigmaspecError(
        f"{text.path} holds no table of two columns or more; put names or an axis in a first "
        "column, or name its delimiter, as in --read delimiter=tab"
    )


class Lines:
    """Learns what a row looks like from all along the file, then looks for the first and last.

    A line's place is its index among those that aren't empty. A typical row has ``span`` cells, of
    which ``numbers`` are numbers and at most ``words`` are words. ``forms`` are those of the rows'
    first cells, and the table is ``numbered`` if most of those cells are numbers.
    """

    def __init__(self, text: Text) -> None:
        self.text = text
        padding = text.delimiter + ' \t"\u00a0'
        self.used = [i for i, line in enumerate(text.lines) if line.lstrip(padding)]
        self.line = cache(self._glance)
        # Probing by length as well finds a short table of long lines under many short titles.
        longest = sorted(range(len(self.used)), key=lambda i: len(text.lines[self.used[i]]))[-3:]
        sample = sorted({*probe(range(len(self.used))), *longest})
        lines = {i: line for i in sample if (line := self.line(i)).rest}
        if not lines:
            raise no_table(text)
        lines = self._likely_rows(lines)
        rows = lines.values()
        self.middle = median_high(lines)
        self.span = median_high(row.span for row in rows)
        self.numbers = median_high(row.numbers for row in rows)
        self.words = max(row.words for row in rows)
        self.name_length = max(len(row.first.split()) for row in rows)
        forms = [row.form for row in rows if row.first and not row.heads]
        self.forms = {form for form in forms if _DIGITS in form}
        self.numbered = 2 * forms.count(_DIGITS) > len(forms)

    def _likely_rows(self, lines: dict[int, _Line]) -> dict[int, _Line]:
        """Keep the lines with the most numbers. Prose is a title, unless nothing else has any."""
        lines = {i: x for i, x in lines.items() if x.numbers} or lines
        lines = {i: x for i, x in lines.items() if not (x.is_key or self._is_prose(x))} or lines
        most = max(line.numbers for line in lines.values())
        return {i: line for i, line in lines.items() if 2 * line.numbers >= most}

    def _glance(self, place: int) -> _Line:
        first, *cells = self.text.cells(self.used[place])
        rest = list(islice(filter(None, cells), _GLANCE))
        span = 1 + next((j for j in range(len(cells), 0, -1) if cells[j - 1]), 0)
        numbers = sum(map(headings.is_value, rest))
        words = len(rest) - numbers - sum(map(is_missing, rest))
        is_key = any(cell.endswith((":", "=")) for cell in [first, *rest[: 2 * self.text.aligned]])
        is_key = is_key or (first.startswith("##") and "=" in first)
        return _Line(first, rest, len(cells) + 1, span, numbers, words, is_key)

    def roles(self) -> LineRoles:
        places = range(len(self.used))
        # The header's place, or the first row's if there is none.
        start = self._start_of_numbered() if self.numbered else self._start_of_named()
        header, last = self.line(start), self._last(start)
        below = list(takewhile(lambda i: self._is_subheading(i, header), places[start + 1 :]))
        above = list(takewhile(self._is_over, reversed(places[:start])))
        repeated = self.text.lines[self.used[start]] if header.heads else None
        body = places[start + 1 + len(below) : last + 1]
        rows = [i for i in body if not self._is_aside(i, repeated)]
        if repeated and not self._lists_samples(header):
            rows = [i for i in rows if not self._is_scan_title(i, repeated)]
        doubtful = self._doubtful(start, last) - {*below}
        groups = [start, *rows], above, below, sorted(doubtful)
        return LineRoles(*([self.used[i] for i in group] for group in groups))

    def _doubtful(self, start: int, last: int) -> set[int]:
        """Return the lines outside the table that may be damaged rows.

        Those are its direct neighbours with numbers and, below a list of samples, any line.
        """
        places, header = range(len(self.used)), self.line(start)
        edges = [last + 1, *([start - 1] if self._is_row(header) and not header.heads else [])]
        near = (i for i in edges if i in places and self.line(i).width == header.width)
        doubtful = {i for i in near if self.line(i).numbers}
        if self._lists_samples(header):
            doubtful |= {i for i in places[last + 1 :] if not self._is_comment(i)}
            wide = (i for i in places[:start] if self.line(i).span == self.span > 2)
            doubtful |= {i for i in wide if self._is_row(self.line(i))}
        return doubtful

    def _marked(self, places: range) -> int | None:
        """Return the place of a header that begins like ``sample``, or else like ``sample:``."""
        return min(filter(self._is_marked, places), key=lambda i: self.line(i).is_key, default=None)

    def _start_of_numbered(self) -> int:
        full = self._headings_over(first := self._first_numbered())
        # Of `Wave` and `[nm]` below it, the upper is the header.
        if axes := [i for i in full if headings.is_axis(self.line(i).first)]:
            return next(i for i in axes if i - 1 not in axes)
        if (marked := self._marked(range(first))) is not None:
            return marked
        return next(filter(self._is_header, full), full[-1] if full else first)

    def _start_of_named(self) -> int:
        rows = (i for i in range(self.middle) if self._is_row(self.line(i)))
        places = range(next(islice(rows, _GLANCE, None), self.middle) + 1)
        if (marked := self._marked(places)) is not None:
            return marked
        full = [i for i in places if self._is_full(i)]
        # pandas writes the quantity over each value of the axis.
        if full[1:] and self.line(full[1]).heads and self.line(full[0]).alike:
            del full[0]
        # Titles that are as wide as the table are told from it by an empty line.
        fresh = [i for i in full if self._is_wordy(self.line(i)) and not self._is_adjacent(i)]
        return fresh[-1] if fresh else full[0] if full else 0

    def _first_numbered(self) -> int:
        """Return the place of the first row of a table whose rows begin with numbers."""
        lines = ((i, self.line(i)) for i in range(len(self.used)))
        first = next((i for i, x in lines if x.is_value and self._fits(x)), 0)
        # A line above is a row too, even with words for values, if its first cell continues the
        # axis.
        while 0 < first < len(self.used) - 1 and self.line(first - 1).width >= self.span:
            cells = (self.line(i).first.replace(",", ".") for i in range(first - 1, first + 2))
            a, b, c = (number(cell, ".") for cell in cells)
            if a is None or b is None or c is None or not abs(a - 2 * b + c) < abs(c - b) / 2:
                break
            first -= 1
        return first

    def _headings_over(self, first: int) -> list[int]:
        """Return the places of the lines that could head the row ``first``, nearest first."""
        full: list[int] = []
        for i in reversed(range(first)):
            line = self.line(i)
            if self._is_full(i) and not self._is_entry(i):
                full.append(i)
                if not self._is_adjacent(i) and (line.heads or self._is_wordy(line)):
                    break
            elif line.rest and not self._is_comment(i):
                # Units and sparse rows may stand between a header and the first full row.
                sparse = self.span > 2 and line.width >= self.span and self._fits(line)
                if line.is_key or not (sparse or self._is_units(line)):
                    break
        return full

    def _is_header(self, place: int) -> bool:
        """Say whether a full line over numbered rows is neither a row nor a line of units."""
        line = self.line(place)
        named = self._is_wordy(line) and not self._is_units(line) and not line.is_key
        return line.heads or (named if line.first else line.numbers == len(line.rest))

    def _is_entry(self, place: int) -> bool:
        """Say whether a line over two columns is metadata, like ``NPOINTS,1801`` or a date."""
        line = self.line(place)
        if self.span > 2 or not line.first or headings.is_axis(line.first):
            return False
        if headings.is_quantity(line.first) and headings.is_axis(line.rest[0]):
            return False
        apart = place > 0 and not self._is_adjacent(place + 1)
        apart = apart or not self.line(place + 1).is_value
        return apart or not re.search(r"[^\W\d]{2}|^\D", "".join(line.rest)) or bool(line.numbers)

    def _is_marked(self, place: int) -> bool:
        """Say whether a line is the header by its first cell, such as ``sample``."""
        line = self.line(place)
        # A line like `ID,7` or `Scans,32` may be a row or a title, so it must be all words.
        sure = line.first.casefold().startswith("sample") or (line.words and not line.numbers)
        if not (sure and line.rest and headings.is_sample(line.first)):
            return False
        if self.numbered and line.span == 2:
            # Over a column of data, a line like `Sample,corn17` may be one of the titles.
            below = (self.line(i) for i in range(place + 1, len(self.used)))
            if not next((x for x in below if x.is_value or x.words), line).is_value:
                return False
        # A header with too few cells is still taken, so that the refusal names the mismatch.
        short = self._opens(place) and line.numbers + line.words >= min(2, self.span - 2)
        return self._is_full(place) or (short and not line.is_key)

    def _opens(self, place: int) -> bool:
        """Say whether a line is directly followed by a row."""
        below = self.line(place + 1) if place + 1 < len(self.used) else None
        return below is not None and self._is_row(below) and bool(below.first) and not below.heads

    def _is_full(self, place: int) -> bool:
        """Say whether a line has a cell over every column."""
        line = self.line(place)
        # A title that is set out with spaces may happen to have as many words as a narrow table.
        longer = line.span > self.span and not _WIDE <= self.span >= line.span - 3
        if self.text.aligned and (longer or 0 < line.numbers < line.words < _WIDE):
            return line.heads and not line.is_key and line.span >= self.span
        if line.is_key and not self._heads_every_column(line):
            return False
        if (line.is_key or line.first.startswith("#")) and not self._opens(place):
            return line.span >= self.span and (line.heads or headings.is_label(line.first))
        return line.span >= self.span or self._lacks_one_heading(place)

    def _heads_every_column(self, line: _Line) -> bool:
        """Say whether a line that begins like metadata is a header all the same."""
        whole = len(line.rest) in (line.span - 1, _GLANCE) and line.span >= self.span
        entry = "=" in "".join([line.first, *line.rest[:2]])
        return whole and not entry and (line.span != 2 or line.rest[0].endswith(":"))

    def _lacks_one_heading(self, place: int) -> bool:
        """Say whether a line is a header without its last heading or, as R writes it, its first."""
        line = self.line(place)
        if line.width == line.span == self.span - 1 > 1:
            if self.span > 3:
                return True
            worded = not (line.numbers or line.heads)
            return worded and self._opens(place) and self.line(place + 1).is_value
        unfinished = line.width >= self.span == line.span + 1 > 3 and self._opens(place)
        return unfinished and self._is_wordy(line)

    def _is_over(self, place: int) -> bool:
        """Say whether a line may be a further heading, directly over those below it."""
        line = self.line(place)
        return (
            self._is_adjacent(place + 1) and line.width > 2 and line.span >= max(self.span - 1, 2)
        )

    def _is_subheading(self, place: int, header: _Line) -> bool:
        """Say whether a line under the header tells more about the columns, such as their units."""
        line = self.line(place)
        # Words with neither a name nor a number are no sample, nor is pandas' line `sample,,,`.
        nameless = line.words and not (line.first or line.numbers)
        pandas = not line.rest and line.first != header.first and headings.is_sample(line.first)
        if nameless or self._is_units(line) or pandas:
            return True
        if not self.numbered or not line.first or line.is_value or header.is_value:
            return False
        if headings.is_sample(header.first):
            return line.is_key or headings.is_label(line.first) or self._is_wordy(line)
        worded = headings.is_axis(header.first) or self._is_wordy(line)
        return not line.rest or (worded and _DIGITS not in line.form)

    def _last(self, start: int) -> int:
        """Return the place of the table's last line."""
        header = self.line(start)
        named = self._lists_samples(header)
        lines = ((i, self.line(i)) for i in range(len(self.used) - 1, start, -1))
        last = next((i for i, x in lines if self._is_row(x) and (named or x.is_value)), start)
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
        return self._lists_samples(header) and self._is_sparse_sample(line, header, adjacent)

    def _is_sparse_sample(self, line: _Line, header: _Line, adjacent: bool) -> bool:
        """Tell a sample with few values or none from a note below the table."""
        if line.is_key or line.first.startswith("# "):
            return adjacent and line.numbers > 0 and line.span == header.span and not line.words
        whole = line.width >= header.span
        if not line.rest:
            # A spreadsheet pads its notes with empty cells, so only the wording tells.
            prose = len(line.first.split()) > self.name_length + 1
            prose = prose or bool(re.search(r": |^(\W)\1\1.* ", line.first))
            return whole and not prose and (adjacent or " " not in line.first)
        if not self._fits(line) and not any(map(is_qualified, line.rest)):
            return False
        if line.span == 2 < self.span and not is_missing(line.rest[0]):
            # Under many columns, a word and one number are more likely metadata.
            return adjacent and bool(line.numbers) and self.span < (_GLANCE if whole else 6)
        return whole or adjacent

    def _lists_samples(self, header: _Line) -> bool:
        """Say whether the rows begin with names, and not with the values of an axis."""
        under_axis = header.numbers > 1 and not header.is_value and not header.heads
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

    def _is_prose(self, line: _Line) -> bool:
        return self.text.aligned and not re.search(r"\d", line.first) and line.words >= line.numbers

    def _is_units(self, line: _Line) -> bool:
        if not line.rest or line.numbers or any(is_missing(c) and c != "-" for c in line.rest):
            return False
        if re.fullmatch(r"[-(\[]*(units?)?[)\]]*", line.first, re.IGNORECASE):
            return bool(line.first) or line.alike or any(map(_UNIT.fullmatch, line.rest))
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
        if self.numbered and re.match(r"# [^\W\d]", line.first) and line.span == 2:
            return True  # Like `# scan 2`, between two scans.
        valued = line.numbers and line.span >= self.span and self._fits(line)
        return not (named or valued or line.form in self.forms)

    def _is_scan_title(self, place: int, header: str) -> bool:
        """Say whether a line of words stands over a repeated header, as between stacked scans."""
        below = [self.text.lines[i] for i in self.used[place + 1 : place + 2]]
        return below == [header] and not self.line(place).is_value

    def _is_aside(self, place: int, header: str | None) -> bool:
        """Say whether a line within the table is a comment, or the header over again."""
        line = self.text.lines[self.used[place]]
        return line.lstrip("\ufeff") == header or self._is_comment(place)
