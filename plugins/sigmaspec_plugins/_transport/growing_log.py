"""Follows a text table that gains rows, by its whole lines.

The readers take only whole files. So new lines are given to them as a small file: the table's
header, one or two earlier rows, and then the new lines. If the earlier rows come out with the
values that they had before, the reader has understood the new lines in the same way.
"""

import codecs
import re
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from sigmaspec import SigmaspecError, Spectra
from sigmaspec_sender.arrivals import label_of

from .._readers.axes import EitherWay
from .file_reading import FileOptions, read_content
from .log_lines import bare, corner, is_failed_row, samplings, width

# So much is read at a time, and no line may be longer.
CHUNK_BYTES = 4 * 1024**2
# A file counts as only added to if so many bytes before the last position are unchanged.
CHECKED_BYTES = 4096
# The header and the form of a row are learnt from so many lines.
_FIRST_LINES = 256
# A table with no axis in its header and no sample names may be the top of a file of spectra in
# columns. With this many lines it isn't, or the reader would have found an axis in the first
# column.
_SURE_ROWS = 8
_LINE_BREAK = re.compile(r"\r\n|\r|\n")
_MARKS = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}


@dataclass(frozen=True)
class Position:
    """How far a file has been read. A ``header`` and ``known_rows`` are there if it is a log.

    ``check`` is a checksum of the bytes just before ``offset``. ``ends_lines`` is set once the
    writer is known to end its lines, so that a last line with no line break is unfinished: the
    file has ended in a break, or a line has grown after a pause. ``paused_after`` is the length
    of the unfinished line during the last pause. ``outline`` has the fields of an ``Outline``.
    """

    offset: int
    check: int
    ends_lines: bool = False
    paused_after: int = 0
    lines: int = 0
    rows: int = 0
    codec: str = "latin-1"
    header: list[str] = field(default_factory=list)
    known_rows: list[str] = field(default_factory=list)
    outline: list[Any] = field(default_factory=list)

    @classmethod
    def at(cls, path: Path, offset: int) -> "Position":
        with path.open("rb") as file:
            file.seek(max(0, offset - CHECKED_BYTES))
            tail = file.read(min(offset, CHECKED_BYTES))
        return cls(offset, zlib.crc32(tail), tail.removesuffix(b"\0").endswith((b"\n", b"\r")))

    def holds(self, path: Path, size: int) -> bool:
        """Say whether the file has at most been added to."""
        return 0 <= self.offset <= size and Position.at(path, self.offset).check == self.check


@dataclass(frozen=True)
class Step:
    """What the whole lines of one chunk hold. ``rest`` is the unfinished line after them.

    ``problems`` describes the lines that were left out, and it ``ends_badly`` if the last is one of
    them. ``is_last`` says that the chunk reaches the end of the file.
    """

    parts: list[Spectra]
    problems: list[str]
    ends_badly: bool
    after: Position
    rest: str
    is_last: bool


class Log:
    """A file, of which the first ``size`` bytes may be read. It ``goes_on`` if more exist."""

    def __init__(
        self, path: Path, name: str, size: int, options: FileOptions, goes_on: bool = False
    ) -> None:
        self._path, self._name, self._size, self._goes_on = path, name, size, goes_on
        self._is_matrix = options.matrix
        # The reader would number each chunk's samples from one.
        self._numbered = options.read.get("number_samples", False)
        read = {key: value for key, value in options.read.items() if key != "number_samples"}
        self._options = FileOptions(read=read)

    def find_start(self) -> Position | None:
        """Return the position of the first row, or None if this isn't a table of rows."""
        if self._is_matrix:
            return None
        with self._path.open("rb") as file:
            codec = _MARKS.get(file.read(2), "latin-1")
        lines = self._lines(0, codec)[0][:_FIRST_LINES]
        if not lines or "\0" in lines[0]:
            return None
        for chosen in samplings(lines):
            places, table = self._longest_table(lines, chosen, codec)
            if table is None or not self._may_be_rows(table):
                continue
            if split := self._split([lines[place] for place in places], table, codec):
                header, known_rows = split
                passed = lines[: places[len(header) - 1] + 1] if header else []
                return replace(
                    Position.at(self._path, _length(passed, codec)), ends_lines=False,
                    lines=len(passed), codec=codec, header=header, known_rows=known_rows,
                )  # fmt: skip
        return None

    def step(self, position: Position) -> Step:
        lines, rest = self._lines(position.offset, position.codec)
        is_last = self._size - position.offset <= CHUNK_BYTES
        if not lines and not is_last:
            raise SigmaspecError(
                f"{label_of(self._name)} has a line of over {CHUNK_BYTES} bytes; split it"
            )
        is_last &= not self._goes_on
        found, header = self._read_under_headers(position, lines)
        parts, rows = [], position.rows
        for part in found:
            if isinstance(part, Spectra):
                parts.append(self._named(part, rows))
                rows += len(part.samples)
        end = Position.at(self._path, position.offset + _length(lines, position.codec))
        resumed = 0 < position.paused_after < len([*lines, rest][0].rstrip("\r\n"))
        after = replace(
            position, offset=end.offset, check=end.check, lines=position.lines + len(lines),
            rows=rows, ends_lines=position.ends_lines or resumed or (is_last and not rest),
            paused_after=0 if lines else position.paused_after, header=header,
        )  # fmt: skip
        problems = [each for each in found if isinstance(each, str)]
        ends_badly = bool(found) and isinstance(found[-1], str)
        return Step(parts, problems, ends_badly, after, rest if is_last else "", is_last)

    def read_rest(self, step: Step) -> Spectra | str:
        """Return the row of a last line that has no line break, or what is wrong with it."""
        ((_, found),) = self._read_around_faults(
            step.after, [(step.after.lines + 1, step.rest + "\n")]
        )
        return self._named(found, step.after.rows) if isinstance(found, Spectra) else found

    def _lines(self, offset: int, codec: str) -> tuple[list[str], str]:
        with self._path.open("rb") as file:
            file.seek(offset)
            content = file.read(min(self._size - offset, CHUNK_BYTES))
        text = codecs.getincrementaldecoder(codec)("surrogatepass").decode(content)
        ends = [0, *(match.end() for match in _LINE_BREAK.finditer(text))]
        return [text[start:end] for start, end in pairwise(ends)], text[ends[-1] :]

    def _read(self, lines: list[str], codec: str, *, in_rows: bool = True) -> Spectra:
        try:
            return self._read_every_row(lines, codec, self._options.read)
        except SigmaspecError as error:
            # The first column of a few rows can rise by chance, and so pass for an axis.
            if not (in_rows and isinstance(error.__cause__, EitherWay)):
                raise
        return self._read_every_row(lines, codec, self._options.read | {"layout": "rows"})

    def _read_every_row(self, lines: list[str], codec: str, read: dict[str, Any]) -> Spectra:
        """Keep a row that the readers' check would leave out or refuse, for the model to judge."""
        content, checked = "".join(lines).encode(codec, "surrogatepass"), None
        with suppress(SigmaspecError):
            checked = read_content(content, self._name, FileOptions(read=read), quiet=True)
            headed = checked.unit != "channel" or bool(checked.channels)
            if len(checked.samples) + headed >= len(lines):
                return checked
        options = FileOptions(read=read | {"check": False})
        whole = read_content(content, self._name, options, quiet=True)
        # If the axes differ, the check took a further line of headings, or left out channels.
        return whole if checked is None or np.array_equal(checked.axis, whole.axis) else checked

    def _longest_table(
        self, lines: list[str], places: list[int], codec: str
    ) -> tuple[list[int], Spectra | None]:
        """Return the longest start of the lines at ``places`` that reads as a table, by halving."""
        halved = (len(places) >> k for k in range(1, len(places).bit_length()))
        for count in filter(None, dict.fromkeys([len(places), len(places) - 1, *halved])):
            with suppress(SigmaspecError):
                some = [lines[place] for place in places[:count]]
                return places[:count], self._read(some, codec, in_rows=False)
        return [], None

    def _may_be_rows(self, table: Spectra) -> bool:
        """Say whether there is evidence that the table has a spectrum in each row."""
        if table.values.ndim != 2 or table.values.shape[1] < 3:
            return False
        headed = table.unit != "channel" and not table.channels
        named = any(re.search(r"[^\W\deE]|:", s) and "(unnamed" not in s for s in table.samples)
        told = self._options.read.get("layout") == "rows"
        return headed or named or told or len(table.samples) >= _SURE_ROWS

    def _split(
        self, lines: list[str], table: Spectra, codec: str
    ) -> tuple[list[str], list[str]] | None:
        """Split off the header and the last rows, or return None unless each row is one line."""
        count = len(table.samples)
        known = min(count, 2)
        # Comments among the rows make the header seem longer than it is.
        comments = sum(line.lstrip().startswith("#") for line in lines[-count:])
        for length in range(len(lines) - count, max(len(lines) - count - 2 * comments, 0) - 1, -1):
            with suppress(SigmaspecError):
                header, rows = lines[:length], lines[-known:]
                again = self._read([*header, *rows, rows[0]], codec, in_rows=False)
                expected = table.take([*range(count - known, count), count - known])
                if _alike(again, expected):
                    return header, rows
        return None

    def _read_under_headers(
        self, position: Position, lines: list[str]
    ) -> tuple[list[Spectra | str], list[str]]:
        """Return what lines hold, and the header that applies after them.

        An instrument that restarts may write its header again, and perhaps with another axis.
        """
        found: list[Spectra | str] = []
        first = position.lines
        while position.lines < first + len(lines):
            more, position = self._read_to_new_axis(position, lines[position.lines - first :])
            found += more
        return found, position.header

    def _read_to_new_axis(
        self, position: Position, lines: list[str]
    ) -> tuple[list[Spectra | str], Position]:
        """Read as far as a new header. Only the position's ``lines`` and ``header`` move on."""
        wanted, end = [], replace(position, lines=position.lines + len(lines))
        passed = {"", *map(bare, position.header)}
        corners = {*map(corner, position.header)} - {*map(corner, position.known_rows)}
        for number, line in enumerate(lines, position.lines + 1):
            if bare(line) in passed:
                continue
            if corner(line) in corners and (header := self._with_new_axis(position, line)):
                end = replace(position, lines=number, header=header)
                break
            wanted.append((number, line))
        found: list[Spectra | str] = []
        for number, part in self._read_around_faults(position, wanted):
            # In a log without sample names, a header is known only by being refused as a row.
            line = lines[number - position.lines - 1]
            if isinstance(part, str) and (header := self._with_new_axis(position, line)):
                return found, replace(position, lines=number, header=header)
            found.append(part)
        return found, end

    def _with_new_axis(self, position: Position, line: str) -> list[str] | None:
        """Return the header with this line in it, if that gives the known rows other channels."""
        for place, old in enumerate(position.header):
            header = [*position.header[:place], line, *position.header[place + 1 :]]
            alike = corner(old) == corner(line)
            fits = alike or width(old) == width(line)
            if fits and self._changes_the_axis(position, header, may_be_words=alike):
                return header
        return None

    def _changes_the_axis(
        self, position: Position, header: list[str], *, may_be_words: bool
    ) -> bool:
        """Say whether the known rows keep their values under this header, on another axis."""
        try:
            old, new = (
                self._read(each + position.known_rows, position.codec)
                for each in (position.header, header)
            )
        except SigmaspecError:
            return False
        ordered = len(set(np.sign(np.diff(new.axis)))) == 1
        changed = new.channels != old.channels or not np.array_equal(new.axis, old.axis)
        same_rows = np.array_equal(new.values, old.values, equal_nan=True)
        numbers = new.unit != "channel" and not new.channels
        return ordered and changed and same_rows and (numbers or may_be_words)

    def _read_around_faults(
        self, position: Position, lines: list[tuple[int, str]]
    ) -> Iterator[tuple[int, Spectra | str]]:
        """Yield the rows of numbered lines, or a message for a bad one, each with its number."""
        if not lines:
            return
        header, codec = position.header, position.codec
        known, waiting = self._read(header + position.known_rows, codec), [lines]
        usual = width(position.known_rows[0])
        while waiting:
            lines = waiting.pop()
            texts = [line for _, line in lines]
            # The reader takes a column of distinct values for the names, so no row may come twice.
            others = [k for k, row in enumerate(position.known_rows) if row not in texts]
            count = len(others)
            try:
                table = self._read(header + [position.known_rows[k] for k in others] + texts, codec)
                if not _alike(
                    table.take(range(min(count, len(table.samples)))), known.take(others)
                ):
                    raise SigmaspecError("it is not written like the other rows")
                # The reader skips a last line of words as a remark. But a line with a word in every
                # cell is a failed measurement, and must be reported.
                passed_over = len(table.samples) - count < len(texts)
                if passed_over and any(is_failed_row(text, usual) for text in texts):
                    raise SigmaspecError("it has words in place of numbers")
            except SigmaspecError as error:
                if len(lines) > 1:
                    waiting += [lines[len(lines) // 2 :], lines[: len(lines) // 2]]
                else:
                    number = f"line {lines[0][0]}"
                    cause = re.sub(r"line \d+", number, str(error), count=1)
                    yield lines[0][0], f"{number} of {label_of(self._name)} is left out: {cause}"
            else:
                yield lines[0][0], table.take(range(count, len(table.samples)))

    def _named(self, part: Spectra, rows_before: int) -> Spectra:
        if not self._numbered:
            return part
        numbered = enumerate(part.samples, rows_before + 1)
        return replace(part, samples=[str(k) if "(unnamed" in s else s for k, s in numbered])


def _alike(first: Spectra, second: Spectra) -> bool:
    same_values = np.array_equal(first.values, second.values, equal_nan=True)
    return same_values and np.array_equal(first.axis, second.axis)


def _length(lines: list[str], codec: str) -> int:
    return len("".join(lines).encode(codec, "surrogatepass"))
