"""Finds the headings that are channels: axis values like ``1100``, or a series like ``X1100``."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from sigmaspec import Array

from ..cells import LARGEST, is_number, number, plain
from .headings import UNIT_ENDING, is_axis, is_band, is_channel_word, is_quantity, unit_in
from .signals import processed, signal

_NUMBERED = re.compile(r"([^\d]*?)(-?\d(?:[\d.,]|[ ']\d{3}\b)*(?:[eE][+-]?\d+)?)(.*)", re.DOTALL)
# So many headings of one form, like S1 to S10, are a spectrum's channels whatever their word.
_SERIES = 10

# The text before and after a heading's number.
_Affixes = tuple[str, str]
# By column, a heading's number as it reads with each decimal mark that suits it.
_Numbers = dict[int, dict[str, float]]


@dataclass(frozen=True)
class Channels:
    """The headings that are axis values: the value by column, and the units that they state.

    ``counted`` ones, like ``X1`` onwards, only number their columns. They are ``sure`` unless
    they might as well be a few properties, like ``C16`` and ``C18``.
    """

    values: dict[int, float]
    units: set[str]
    counted: bool = False
    sure: bool = True

    @property
    def axis(self) -> Array:
        return np.array(list(self.values.values()))


def channels(headings: list[str], decimal: str, affixed: bool = True) -> Channels:
    """Find headings like ``1100`` and ``1100 nm`` or else, with ``affixed``, like ``X1100``."""
    if (simple := _simple(headings, decimal)) is not None:
        return Channels(simple, set())
    groups = _by_affixes(headings)
    bare = {key: group for key, group in groups.items() if not key[0] and UNIT_ENDING.match(key[1])}
    if bare or not (affixed and groups):
        return _on_axis(bare, decimal)
    return _affixed(headings, groups, decimal)


def _simple(headings: list[str], decimal: str) -> dict[int, float] | None:
    """Convert at once a long axis that has nothing but plain numbers after its corner."""
    start = int(not is_number("".join(headings[:1])))
    digits = rf"(-?[0-9]{{1,15}}(\{decimal}[0-9]+)?\n)++"
    if re.search(r"\d", "".join(headings[:start])) or not re.fullmatch(
        digits, "\n".join([*headings[start:], ""])
    ):
        return None
    return {j: float(cell.replace(",", ".")) for j, cell in enumerate(headings[start:], start)}


def _by_affixes(headings: list[str]) -> dict[_Affixes, _Numbers]:
    """Group the headings that have a number by the text around it, the largest group first."""
    groups: dict[_Affixes, _Numbers] = defaultdict(dict)
    for column, heading in enumerate(headings):
        if found := _NUMBERED.fullmatch(plain(heading[:100]).removeprefix("'")):
            before, digits, after = found.groups()
            digits = digits.removeprefix("-") if before[-1:].isalpha() else digits
            values = {
                m: v for m in ".," if (v := number(digits, m)) is not None and abs(v) < LARGEST
            }
            if values:
                groups[before, after][column] = values
    return dict(sorted(groups.items(), key=lambda item: -len(item[1])))


def _on_axis(groups: dict[_Affixes, _Numbers], decimal: str) -> Channels:
    numbers = {j: values for group in groups.values() for j, values in group.items()}
    # Headings are often text, which a spreadsheet leaves with another decimal mark than its own.
    marks = [mark for mark in ".," if all(mark in values for values in numbers.values())]
    mark = marks[0] if len(marks) == 1 else decimal
    # Where either would do, 245.719 is a wavelength, and not one of so many thousands.
    if len(marks) == 2 and min((values[mark] for values in numbers.values()), default=0) >= 1e5:
        mark = min(marks, key=numbers[min(numbers)].__getitem__)
    axis = {j: numbers[j].get(mark, max(numbers[j].values())) for j in sorted(numbers)}
    return Channels(axis, set(filter(None, (unit_in(" ".join(key)) for key in groups))))


def _counted(columns: list[int]) -> Channels:
    return Channels({j: float(place) for place, j in enumerate(columns)}, set(), counted=True)


def _affixed(headings: list[str], groups: dict[_Affixes, _Numbers], decimal: str) -> Channels:
    """Choose among the series of a table that has no plain axis values."""
    series = {key: _on_axis({key: each}, decimal) for key, each in groups.items() if len(each) > 2}
    if key := _processed_series(series):
        return _one_series(headings, key, series[key])
    found = _longest(headings, series) if series else Channels({}, set(), sure=False)
    mangled, parts = _mangled(headings), _detectors(series, bool(found.values))
    # A few, like UV254 and VIS436, may be a laboratory's properties.
    many = sum(len(each.values) for each in parts.values()) >= max(_SERIES, len(mangled))
    if len(parts) > 1 and many and not any(_ends_in_a_digit(headings, *x) for x in parts.items()):
        return _joined(parts, found.sure or all(is_band(word) for word, _ in parts))
    return _counted(mangled) if len(mangled) > len(found.values) + 2 else found


def _longest(headings: list[str], series: dict[_Affixes, Channels]) -> Channels:
    """Return the longest series, if its word or its length shows it to be the channels."""
    key, longest = next(iter(series.items()))
    most = 2 * len(longest.values) >= len(headings)
    # Two series, like a plant's temperatures and flows, are no spectrum.
    if is_channel_word(key[0]) or (most and len(longest.values) >= _SERIES and len(series) == 1):
        return _one_series(headings, key, longest)
    possible = most and longest.axis[0] not in (0, 1)
    return replace(longest, values=longest.values if possible else {}, sure=False)


def _processed_series(series: dict[_Affixes, Channels]) -> _Affixes | None:
    """Return the spectrum's series, if raw or reference signals of its length stand beside it."""
    length = max((len(each.values) for each in series.values()), default=0)
    keys = [key for key, each in series.items() if len(each.values) == length][:5]
    best = processed({i: " ".join(key) for i, key in enumerate(keys)}, False) or []
    return keys[best[0]] if len(best) == 1 < len(keys) else None


def _detectors(series: dict[_Affixes, Channels], is_spectrum: bool) -> dict[_Affixes, Channels]:
    """Return the series that make one spectrum with the longest, like ``VIS_400`` and ``NIR_900``.

    Either their words name spectral ranges, or they are the same signal over different wavelengths.
    """
    if not series:
        return {}
    (word, _), longest = next(iter(series.items()))
    bands = {key: each for key, each in series.items() if is_band(key[0]) and is_band(word)}
    if len(bands) > 1 or not is_spectrum or longest.axis.min() < 100:
        return bands
    return {
        key: each
        for key, each in series.items()
        if signal(key[0]) == signal(word)
        and each.axis.min() >= 100
        and (each is longest or each.axis[0] != longest.axis[0])
    }


def _joined(parts: dict[_Affixes, Channels], sure: bool) -> Channels:
    """Put the detectors' channels on one axis or, if they overlap, count them."""
    values = dict(sorted(pair for each in parts.values() for pair in each.values.items()))
    units = set().union(*(each.units for each in parts.values()))
    spans = sorted((each.axis.min(), each.axis.max()) for each in parts.values())
    if len(units) > 1 or any(start <= end for (_, end), (start, _) in pairwise(spans)):
        return replace(_counted(list(values)), sure=sure)
    return Channels(values, units, sure=sure)


def _one_series(headings: list[str], affixes: _Affixes, found: Channels) -> Channels:
    """Return a series as it is, or as counted if its numbers are no axis."""
    if _ends_in_a_digit(headings, affixes, found):
        return _counted(list(found.values))
    return replace(found, counted=found.axis[0] in (0, 1))


def _ends_in_a_digit(headings: list[str], affixes: _Affixes, found: Channels) -> bool:
    """Say whether a series' word may end in a digit, as R writes 1100 in NIR2: ``NIR2.1100``."""
    word, unit = affixes
    stems = {headings[j].rpartition(".")[0] for j in found.values}
    attached = word[-1:].isalpha() and not (unit or is_axis(word) or is_quantity(word))
    return attached and len(stems) == 1 and stems.pop()[-1:].isdigit()


def _mangled(headings: list[str]) -> list[int]:
    """Find channels whose numbers are no one value, like ``x400_5`` or ``Band 1 (400 nm)``."""
    numbered = {j: heading[:100] for j, heading in enumerate(headings) if re.search(r"\d", heading)}
    forms = {j: re.sub(r"[\d\W_]+", "9", heading) for j, heading in numbered.items()}
    form = max(counts := Counter(forms.values()), key=counts.__getitem__)
    series = [j for j in forms if forms[j] == form]
    # In MATLAB's Var2_1, Var2_2 and so on, the first number is a part of the word.
    [(stem, count)] = Counter(numbered[j].rpartition("_")[0] for j in series).most_common(1)
    if stem and 2 * count > len(series):
        series = [j for j in series if numbered[j].startswith(f"{stem}_")]
    most = len(series) >= _SERIES and 2 * len(series) >= len(headings)
    # Fatty acids, like C18:1, have no number as large as a wavelength.
    large = all(re.search(r"\d{3}", numbered[j]) for j in series)
    return series if most and (large or is_channel_word(form.partition("9")[0])) else []
