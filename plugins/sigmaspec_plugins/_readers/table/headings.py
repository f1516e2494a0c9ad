"""What a table's headings say: an axis value, a unit, or the role of a column."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from sigmaspec import Array

from ..cells import UNIT, is_number, number, plain
from .signals import processed

_ENDING = re.compile(rf"[ _]*[(\[]?({UNIT})?[)\]]?$", re.IGNORECASE)
_NUMBERED = re.compile(r"([^\d]*?)(-?\d(?:[\d.,]|[ ']\d{3}\b)*(?:[eE][+-]?\d+)?)(.*)", re.DOTALL)
# So many headings of one form, like S1 to S10, are a spectrum's channels whatever their word.
_SERIES = 10


class _Kind:
    """Says whether a heading is of a kind, by its letters and digits outside brackets."""

    def __init__(self, pattern: str) -> None:
        self.pattern = re.compile(pattern)

    def __call__(self, heading: str) -> bool:
        return bool((key := key_of(heading)) and self.pattern.fullmatch(key))


def key_of(heading: str) -> str:
    heading = heading[:100].casefold()
    return re.sub(r"[\W_]", "", re.sub(r"(?<=\w) *[(\[].*", "", heading)).replace("¹", "1")


is_sample = _Kind(
    r"(sample|specimen|spectrum|file|scan|probe|muestra|[eé]chantillon)s?"
    r"(id|name|no|nr|number|code)?|names?|id|identifier"
)
is_time = _Kind(r"t|(retention)?time(stamp)?(s|ms|ps|ns|sec|min|h)?|date(time)?")
is_date = _Kind("date|datetime|timestamp")
# About the design, even if it holds numbers.
is_label = _Kind(r"rep(licate|eat)?s?(no|id)?|batch|group(code)?|class|product|rowaxis")
is_raman = _Kind("raman(shift.*|cm1)?|relcm1|rel1cm")
is_pixel = _Kind(r"pixel.*|pix|px|channel|chan|column|index|point")
# An axis wherever it stands, unlike x or frequency, which may be measured.
is_spectral = _Kind(
    r"(wavelength|wavenumber|wellenl|wellenzahl|longueurd|ramanshift|lambda|nanomet).*"
    r"|(wave|wvl|wav|wl|wlength|wn|λ)(nm|[uµμ]m|cm1)?|nm|cm1|1cm"
)
is_axis = _Kind(
    rf"{is_spectral.pattern.pattern}|pixel.*|rel(cm1|1cm)"
    r"|(x|x?axis|channel|frequency|energy|shift)?(nm|[uµμ]m|cm1|1cm|ev|hz|ppm|mz)?"
)
# Beside an axis, these describe the measurement, and are neither its signals nor samples.
is_aside = _Kind(r"std?dev|standarddeviation|errors?|fwhm|bandwidth|temperaturec?|voltage")
# The instrument's own scans, as Cary names them. A mere `Baseline` may be a sample.
is_baseline = _Kind("baseline(100|0)[tr]")
# What was measured, and not of which sample.
is_quantity = _Kind(
    r"y|a|t|r|au|od|abs|ext|data|value|signal|counts?|log1r|km|kubelkamunk|spectrum"
    r"|(absorb|transmi|reflect|intensit).*"
)
_is_channel_word = _Kind(
    r"x|v|var|variable|ch|chan|channel|band|pix|pixel|px|feature|col|wl|wave.*|nm|[mn]ir"
    r"|spc|spec|spectra|abs|(absorb|transmi|reflect|intensit).*"
)


def is_value(cell: str) -> bool:
    """Say whether a cell is a number, or one with the unit of an axis."""
    return is_number(cell) or is_number(_ENDING.sub("", cell[:100]))


def is_corner(heading: str) -> bool:
    """Say whether a first cell shows its line to be the header."""
    return is_sample(heading) or is_axis(heading) or is_time(heading)


def mentions_temperature(heading: str) -> bool:
    return bool(re.search(r"(?i)\btemp(\b|[eé]rat)|\bt\W*[°º]", heading[:100].replace("_", " ")))


def is_blank(heading: str) -> bool:
    return heading in ("", "#", "Unnamed: 0")


def unit_in(heading: str) -> str | None:
    """Return the unit that a heading such as ``Wavelength (nm)`` gives its axis."""
    if found := re.search(rf"(?<![^\W\d_])({UNIT})(?![^\W_])", heading, re.IGNORECASE):
        unit = found[1].lower()
        return "cm-1" if "cm" in unit else "µm" if re.fullmatch("[uµμ]m", unit) else found[1]
    words = {"wavenumber": "cm-1", "ramanshift": "cm-1", "nanomet": "nm"}
    return next((unit for word, unit in words.items() if key_of(heading).startswith(word)), None)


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
    parts = {}
    for column, heading in enumerate(headings):
        if found := _NUMBERED.fullmatch(plain(heading[:100]).removeprefix("'")):
            before, digits, after = found.groups()
            if before and digits[0] == "-" and before[-1].isalpha():
                digits = digits[1:]
            values = {m: v for m in ".," if (v := number(digits, m)) is not None and abs(v) < 1e300}
            if values:
                parts[column] = before, values, after
    kept = [j for j, (before, _, after) in parts.items() if not before and _ENDING.match(after)]
    counted, sure = False, True
    if not kept and affixed and parts:
        [(form, count), *others] = Counter((p[0], p[2]) for p in parts.values()).most_common(5)
        # Raw and reference signals may stand beside the spectrum, each in a series as long.
        forms = [form, *(other for other, length in others if length == count)]
        best = processed({i: " ".join(each) for i, each in enumerate(forms)}, False) or []
        form = forms[best[0]] if (chosen := len(best) == 1 < len(forms)) else form
        kept = [j for j, (before, _, after) in parts.items() if (before, after) == form]
        counted, most = max(parts[kept[0]][1].values()) in (0, 1), 2 * count >= len(headings)
        # Two series, like a plant's temperatures and flows, are no spectrum.
        lone = most and count >= _SERIES and not (others and others[0][1] > 2)
        sure = _is_channel_word(form[0]) or lone or chosen
        kept *= count > 2 and (sure or (most and not counted))
        series = [] if chosen else _series(headings)
        series = series if len(series) > len(kept) + 2 else []
        if not series and sure and _ends_in_a_digit(form, [headings[j] for j in kept]):
            series = kept
        if series:
            return Channels({j: float(i) for i, j in enumerate(series)}, set(), counted=True)
    units = {unit_in(affix) for affix in {f"{parts[j][0]} {parts[j][2]}" for j in kept}}
    # Headings are often text, which a spreadsheet leaves with another decimal mark than its own.
    marks = [mark for mark in ".," if all(mark in parts[j][1] for j in kept)]
    mark = marks[0] if len(marks) == 1 else decimal
    # Where either would do, 245.719 is a wavelength, and not one of so many thousands.
    if len(marks) == 2 and kept and min(parts[j][1][mark] for j in kept) >= 1e5:
        mark = min(marks, key=parts[kept[0]][1].__getitem__)
    axis = {j: parts[j][1].get(mark, max(parts[j][1].values())) for j in kept}
    return Channels(axis, set(filter(None, units)), counted, sure)


def _ends_in_a_digit(form: tuple[str, str], headings: list[str]) -> bool:
    """Say whether a series' word may end in a digit, as R writes 1100 in NIR2: ``NIR2.1100``."""
    word, unit = form
    stems = {heading.rpartition(".")[0] for heading in headings}
    attached = word[-1:].isalpha() and not (unit or is_axis(word) or is_quantity(word))
    return attached and len(stems) == 1 and stems.pop()[-1:].isdigit()


def _series(headings: list[str]) -> list[int]:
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
    return series if most and (large or _is_channel_word(form.partition("9")[0])) else []


def _simple(headings: list[str], decimal: str) -> dict[int, float] | None:
    """Convert at once a long axis that has nothing but plain numbers after its corner."""
    start = int(not is_number("".join(headings[:1])))
    digits = rf"(-?[0-9]{{1,15}}(\{decimal}[0-9]+)?\n)++"
    if re.search(r"\d", "".join(headings[:start])) or not re.fullmatch(
        digits, "\n".join([*headings[start:], ""])
    ):
        return None
    return {j: float(cell.replace(",", ".")) for j, cell in enumerate(headings[start:], start)}
