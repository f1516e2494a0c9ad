"""Tables with a row for each sample: the roles of their columns, and what is built from them."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from enum import Enum, auto
from typing import Any

import numpy as np

from sigmaspec import Reader, References, SigmaspecError, Spectra, sample_key

from ..axes import is_count, is_even, is_ordered, is_wavelengths
from ..cells import LARGEST, TEXT, is_number, is_qualified
from ..files import listed, texts
from . import headings
from .grid import Grid
from .series import Channels, channels
from .signals import signal


def _are_dates(cells: list[str]) -> bool:
    """Say whether cells hold dates or times of day."""
    form = r"(\d{1,4}([-./])\d\d?\2\d{1,4}[ T]*)?(\d\d?:\d\d[-+:.\dZ ]*([AP]M)?)?"
    return any(cells) and all(re.fullmatch(form, cell[:40]) for cell in cells[:50])


def find(wanted: list[str], names: list[str]) -> list[int]:
    """Return the places of some names, whatever their case. ``water`` also finds ``Water (%)``."""
    keys = set(map(sample_key, wanted))
    found: list[int | None] = [j for j, x in enumerate(names) if keys and sample_key(x) in keys]
    if absent := [name for name in wanted if len(found) < len(keys) and name not in names]:
        found += References(np.empty((0, len(names))), names, []).columns(absent)
    return sorted({j for j in found if j is not None})


class Role(Enum):
    NAME = auto()
    CHANNEL = auto()
    PROPERTY = auto()
    POSITION = auto()
    NOTE = auto()


class Rows:
    """A grid with a row for each sample, and a role for each column."""

    def __init__(self, grid: Grid, header: bool, options: Mapping[str, Any], spectra: bool) -> None:
        self.grid, self.start, self.body = grid, int(header), grid.values[int(header) :]
        self.top = grid.row(0) if header else [""] * grid.values.shape[1]
        self.words = (self.body == TEXT).sum(axis=0)
        self.numbers = len(self.body) - self.words - np.isnan(self.body).sum(axis=0)
        self.roles = dict.fromkeys(self._named(options, "text"), Role.NOTE)
        self.stated = self._named(options, "properties")
        self.roles |= dict.fromkeys(self.stated, Role.PROPERTY)
        # If the properties are named, what the other columns hold doesn't matter.
        self.lenient = bool(self.stated) and not spectra
        self.found, self.settled = self._channels(), "layout" in options
        # A map has its positions before the spectrum, often under no headings.
        keys = map(headings.key_of, self.top)
        places = next((j for j, key in enumerate(keys) if key not in ("", "xyz"[j : j + 1])), 0)
        if spectra and places > 1 and places in self.found.values and not self.words[:places].any():
            self.roles |= dict.fromkeys(range(places), Role.POSITION)
        elif (names := self._names(options, spectra)) is not None:
            self.roles[names] = Role.NAME
            self.found = self._channels() if names in self.found.values else self.found
        if self.found.values and not self.found.counted and spectra:
            self.roles |= dict.fromkeys(self.found.values, Role.CHANNEL)
            self._check_axis()
            if not grid.turned:
                self._check_rows()
        else:
            self.roles = {j: self.roles.get(j) or self._role(j) for j in range(len(self.top))}
            self._tell_channels_from_properties(spectra)

    @classmethod
    def described(
        cls, grid: Grid, columns: list[int], options: Mapping[str, Any]
    ) -> tuple[list[str], dict[str, list[str]]]:
        """Return the rows' names and labels, from some columns that are all taken as text."""
        if not columns:
            return [""] * (len(grid.values) - 1), {}
        grid = grid.keep(columns)
        rows = cls(grid, True, {**options, "text": grid.row(0), "properties": []}, spectra=False)
        return rows._samples(), rows._labels(Role.NAME)

    def having(self, role: Role) -> list[int]:
        return sorted(j for j in self.roles if self.roles[j] is role)

    def _named(self, options: Mapping[str, Any], option: str) -> list[int]:
        """Return the columns that an option names."""
        wanted = texts(options, option)
        named = find(wanted, self.top)
        if wanted and not named:
            Reader.unused(option, f"its columns are {listed(self.top)}")
        return named

    def _channels(self) -> Channels:
        free = [heading * (j not in self.roles) for j, heading in enumerate(self.top)]
        return channels(free, self.grid.notation.decimal)

    def _names(self, options: Mapping[str, Any], spectra: bool) -> int | None:
        """Return the column of the samples' names."""
        top, first, is_text = self.top, self.body[:, 0], self.body[:50] == TEXT
        if options.get("sample_column") is False:
            if not headings.is_sample(top[0]):
                return None
        elif named := self._named(options, "sample_column"):
            return named[0]
        # `sample` goes before `id`, wherever it stands.
        marked = {j: sample_key(head) for j, head in enumerate(top) if headings.is_sample(head)}
        if marked and not self.grid.turned:
            return min(marked, key=lambda j: (marked[j] != "sample", marked[j][:6] != "sample"))
        if not self.start:
            return 0 if is_text[:, 0].any() or (len(first) > 2 and is_count(first)) else None
        if headings.is_value(top[0]):
            return 0 if self._is_corner_a_number() else None
        if not spectra and (lots := self._lots()) is not None:
            self.roles.setdefault(0, Role.NOTE)
            return lots
        if self.grid.turned or is_text[:, 0].any() or headings.is_time(top[0]):
            return 0
        return self._unheaded_names(spectra)

    def _is_corner_a_number(self) -> bool:
        """Say whether a number stands over the names, as where a program saves only numbers."""
        axis, first = self.grid.values[0], self.body[:50, 0]
        zero = axis[0] == 0 and len(axis) > 3 and is_ordered(axis[1:]) and not is_even(axis[:3])
        return bool(zero or ((first == TEXT).all() and (len(first) > 1 or not self.grid.turned)))

    def _lots(self) -> int | None:
        """Find the column that names a laboratory's samples, if the first has dates or the like."""
        grid, top = self.grid, self.top
        first, notes = grid.column(0)[1:], len(self.having(Role.NOTE)) == len(top)
        dated = headings.is_date(top[0]) or headings.is_time(top[0]) or _are_dates(first)
        lots = [j for j, heading in enumerate(top) if headings.is_lot(heading)]
        # With a row for each analysis, every column is text, and the names recur.
        if notes and lots:
            return lots[0]
        if grid.turned or 0 in lots or not (dated or self._is_no_name(first)):
            return None
        if dated and not lots:
            lots = [j for j in range(1, len(top)) if self._has_codes(j)]
        return next((j for j in lots if len(set(grid.column(j)[1:])) == len(first)), None)

    def _is_no_name(self, first: list[str]) -> bool:
        return len(set(first)) < len(first) or is_count(self.body[:, 0])

    def _has_codes(self, j: int) -> bool:
        """Say whether a column has text with a number in each cell, like ``lot101``."""
        if self.words[j] < len(self.body) or re.search("(?i)instrument|product", self.top[j]):
            return False
        cells = self.grid.column(j)[1:]
        return all(re.search(r"\d", cell) for cell in cells) and not _are_dates(cells)

    def _unheaded_names(self, spectra: bool) -> int | None:
        """Find the names of a table that begins with a column of numbers, under any heading."""
        heading, first, found = self.top[0], self.body[:, 0], self.found
        serial = (first == np.floor(first)).all() and len(np.unique(first)) == len(first)
        if not serial or (is_count(first) and headings.is_blank(heading)):
            for j in np.flatnonzero(self.words == len(first)).tolist():
                if len(set(self.grid.column(j)[1:])) == len(first):
                    return j
        if 0 in self.roles or (0 in found.values and (spectra or found.sure)):
            return None
        if headings.is_blank(heading) or (spectra and found.values and not found.counted):
            return 0
        if spectra and serial and not found.values and not is_count(first):
            raise SigmaspecError(
                f"{self.grid.text.path}: the column {heading!r} could hold names or measurements; "
                f"pass --read sample_column={heading} or --read sample_column=false"
            )
        return 0 if serial else None

    def _role(self, j: int) -> Role:
        """Tell numbers from notes. Text in a column that seems meant for numbers is refused."""
        grid, heading = self.grid, self.top[j]
        if headings.is_date(heading) or (headings.is_time(heading) and self._is_excel_time(j)):
            return Role.NOTE
        excused = self.lenient or headings.is_label(heading) or headings.is_sample(heading)
        if self.words[j] and not excused:
            rows, cells = np.flatnonzero(self.body[:, j] == TEXT) + self.start, grid.column(j)
            near = sum(is_qualified(cells[i]) or is_number(cells[i]) for i in rows)
            if self.numbers[j] >= len(rows) or 2 * near > len(rows):
                raise grid.stray(rows[0], j, f", or --read {'text=' + heading!r} for a text column")
            if self.numbers[j]:
                grid.warn(f"{grid.cell(rows[0], j)} makes {heading!r} a text column")
        if self.words[j] or not self.start:
            return Role.NOTE if self.words[j] else Role.PROPERTY
        if not headings.is_blank(heading):
            if not self.numbers[j]:
                grid.warn(f"{grid.text.path}: the column {heading!r} has no values")
            return Role.PROPERTY if self.numbers[j] else Role.NOTE
        if j and self.numbers[j]:
            raise SigmaspecError(f"{grid.cell(0, j)} is no heading for its numbers; add one")
        return Role.NOTE

    def _is_excel_time(self, j: int) -> bool:
        """Say whether a column has Excel's days from 2000 to 2050 or, after a date, its hours."""
        x, dated = self.body[:, j], j > 0 and headings.is_date(self.top[j - 1])
        return bool((((x >= 36526) & (x < 54789)) | ((x >= 0) & (x < 1) & dated)).all())

    def _tell_channels_from_properties(self, spectra: bool) -> None:
        """Beside a series like ``X1`` to ``X100``, the other numbers are properties."""
        numeric = self.having(Role.PROPERTY)
        for heading, count in Counter(self.top[j] for j in numeric if self.start).items():
            if count > 1:
                raise SigmaspecError(
                    f"{self.grid.text.path} has {count} columns {heading!r}; rename them"
                )
        free = [j for j in numeric if j not in self.stated]
        channels = [j for j in free if j in self.found.values and self.found.sure]
        if spectra:
            channels = channels or [j for j in free if not headings.is_label(self.top[j])]
        elif not 2 < len(channels) < len(numeric):
            channels = []
        self.roles |= dict.fromkeys(channels, Role.CHANNEL)

    def _check_axis(self) -> None:
        """Check that the channels have one axis, and that no other column was meant for one."""
        grid, top, columns = self.grid, self.top, list(self.found.values)
        if len({unit.lower() for unit in self.found.units}) > 1:
            raise SigmaspecError(
                f"{grid.text.path} has channels in several units "
                f"({listed(sorted(self.found.units))}); give each unit its own file"
            )
        for j in sorted(set(range(max(columns[0] - 1, 0), len(top))) - self.roles.keys()):
            no_word = j and grid.values[0, j] != TEXT and any(top[: j + 1])
            if self.numbers[j] and (
                columns[0] < j < columns[-1] or top[j][:1].isdigit() or no_word
            ):
                raise SigmaspecError(
                    f"{grid.cell(0, j)} stands among the channels, but is no axis value; mend it"
                )
            if re.search(r"\d{3}", top[j]) and j in (columns[0] - 1, columns[-1] + 1):
                grid.warn(f"{grid.cell(0, j)} is no axis value, so it heads no channel")
        # An instrument's own axis may repeat a value where it is rounded, or where its detectors
        # overlap, but it doesn't begin again.
        axis = self.found.axis
        again = np.setdiff1d(np.arange(len(axis)), np.unique(axis, return_index=True)[1])
        if grid.turned:
            again = again[axis[again] != axis[again - 1]]
            again = again[:0] if is_ordered(axis) else again
        if len(again):
            raise SigmaspecError(
                f"{grid.cell(0, columns[again[0]])} is on the axis twice; give each channel its "
                "own value, and each table its own file"
            )

    def _samples(self) -> list[str]:
        if not (columns := self.having(Role.NAME)):
            return [""] * len(self.body)
        heading, *_ = names = self.grid.column(columns[0])
        corner = headings.is_sample(heading) or headings.is_time(heading)
        if self.start and corner and heading in names[1:]:
            raise self._second_table(names.index(heading, 1), columns[0])
        return names[self.start :]

    def _check_rows(self) -> None:
        """Refuse a row that is a second table's header: an axis with about the header's ends."""
        columns, axis = list(self.found.values), self.found.axis
        ends = np.sort(self.body[:, [columns[0], columns[-1]]].clip(-LARGEST))
        near = (np.abs(ends - np.sort(axis[[0, -1]])) < np.ptp(axis) / 10).all(axis=1)
        for i in np.flatnonzero(near).tolist():
            if is_wavelengths(self.body[i, columns], self.body[:1, columns]):
                raise self._second_table(i + self.start, columns[0])

    def _second_table(self, i: int, j: int) -> SigmaspecError:
        return SigmaspecError(
            f"{self.grid.cell(i, j)} begins a second table; give each its own file"
        )

    def _labels(self, *others: Role) -> dict[str, list[str]]:
        """Return the text of the columns that have none of the given roles."""
        labels: dict[str, list[str]] = {}
        columns = [j for j in range(len(self.top)) if self.roles.get(j) not in others]
        for j, cells in zip(columns, self.grid.several_columns(columns), strict=True):
            heading = "xyz"[j] if self.roles.get(j) is Role.POSITION and j < 3 else self.top[j]
            if any(cells := cells[self.start :]):
                labels[heading if heading and heading not in labels else f"column {j + 1}"] = cells
        return labels

    def spectra(self) -> Spectra:
        grid, found, columns = self.grid, self.found, self.having(Role.CHANNEL)
        if not columns:
            raise SigmaspecError(f"{grid.text.path} has no column of numbers; check the file")
        labels = self._labels(Role.NAME, Role.CHANNEL)
        if labels.keys() - {"row_axis"}:
            grid.text.notes.append(f"kept out of the channels: {listed(labels)}")
        spectra = Spectra(
            grid.numbers(self.start, columns), np.arange(len(columns), dtype=float),
            self._samples(), "channel", labels=labels,
        )  # fmt: skip
        if found.values and not found.counted:
            # A unit in the corner cell is the axis's, unless that column has times or positions.
            own = self.roles.get(0) in (Role.CHANNEL, Role.POSITION)
            own = own or headings.is_time(self.top[0])
            unit = next(iter(found.units), None if own and not grid.turned else grid.unit(0))
            return replace(spectra, axis=found.axis, unit=unit)
        names = [self.top[j] for j in columns]
        axes, distinct = list(filter(headings.is_spectral, names)), len(set(spectra.samples))
        if axes and any(map(signal, names)) and 2 * distinct < len(self.body) and not self.settled:
            raise SigmaspecError(
                f"{grid.text.path}: the column {axes[0]!r} is headed like an axis, but doesn't "
                "hold one; mend it, or pass --read layout=rows if each row is a sample"
            )
        return replace(spectra, channels=names if self.start else None)

    def references(self) -> References:
        columns = self.stated or self.having(Role.PROPERTY)
        values = self.grid.numbers(1, columns) if columns else self.body[:, :0]
        if np.isinf(values).any():
            i, j = np.argwhere(np.isinf(values))[0]
            raise SigmaspecError(
                f"{self.grid.cell(i + 1, columns[j])} is infinite; mend it, or leave it empty"
            )
        self.roles |= dict.fromkeys(set(self.having(Role.PROPERTY)) - set(columns), Role.NOTE)
        labels = self._labels(Role.NAME, Role.CHANNEL, Role.PROPERTY)
        # A line under the headings may give the units.
        lines = self.grid.below[:1] if not self.grid.turned else []
        lines = [x for x in lines if not x[0].strip("-()[]") or headings.is_unit(x[0])]
        units = {self.top[j]: unit for x in lines for j in columns if (unit := _bare(x[j]))}
        properties = [self.top[j] for j in columns]
        return References(values, properties, self._samples(), labels, units=units)


def _bare(unit: str) -> str:
    return re.sub(r"^[(\[](.*)[)\]]$", r"\1", unit).strip("- ")
