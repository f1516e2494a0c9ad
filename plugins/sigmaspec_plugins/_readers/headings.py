"""What a table's headings say: an axis value, a unit, or the role of a column."""

import re
from collections import Counter
from dataclasses import dataclass

from .cells import is_number, number, plain

UNIT = r"nm|[uµμ]m|1/cm|cm\^?[-−⁻][1¹]|eV|[kMG]?Hz|ppm|m/z|min"
_ENDING = re.compile(rf"[ _]*[(\[]?({UNIT})?[)\]]?$", re.IGNORECASE)
_SAMPLE = re.compile(
    r"(sample|specimen|spectrum|file|scan|probe|muestra|[eé]chantillon)s?"
    r"(id|name|no|nr|number|code)?|names?|id|identifier"
)
_TIME = re.compile(r"t|(retention)?time(stamp)?(s|ms|ps|ns|sec|min|h)?|date(time)?")
_SPECTRAL = r"(wavelength|wavenumber|wellenl|wellenzahl|longueurd|ramanshift|lambda|nanomet).*"
_AXIS = re.compile(
    rf"{_SPECTRAL}|pixel.*"
    r"|(x|wl|wn|λ|axis|channel|frequency|energy|shift)?(nm|[uµμ]m|cm1|1cm|ev|hz|ppm|mz)?"
)
_QUANTITY = re.compile(
    r"y|a|t|r|au|od|abs|ext|data|value|signal|counts?|log1r|km|kubelkamunk|spectrum"
    r"|(absorb|transmi|reflect|intensit).*"
)
_LABEL = re.compile(r"rep(licate|eat)?s?(no|id)?|batch|group|class|rowaxis")
_CHANNEL = re.compile(r"([^\d]*?)(-?\d(?:[\d.,]|[ ']\d{3}\b)*(?:[eE][+-]?\d+)?)(.*)", re.DOTALL)


def _key(heading: str) -> str:
    """Return a heading's letters and digits, without what is in brackets."""
    heading = heading[:100].casefold()
    return re.sub(r"[\W_]", "", re.sub(r"(?<=\w) *[(\[].*", "", heading)).replace("¹", "1")


def is_value(cell: str) -> bool:
    """Say whether a cell is a number, or one with the unit of an axis."""
    return is_number(cell) or is_number(_ENDING.sub("", cell[:100]))


def is_sample(heading: str) -> bool:
    return bool(_SAMPLE.fullmatch(_key(heading)))


def is_time(heading: str) -> bool:
    return bool(_TIME.fullmatch(_key(heading)))


def is_date(heading: str) -> bool:
    return _key(heading) in ("date", "datetime", "timestamp")


def is_axis(heading: str) -> bool:
    return bool(_key(heading) and _AXIS.fullmatch(_key(heading)))


def is_spectral(heading: str) -> bool:
    """Say whether a heading can only be an axis, wherever it stands."""
    return bool(re.fullmatch(_SPECTRAL, _key(heading)))


def is_quantity(heading: str) -> bool:
    """Say whether a heading tells what was measured, like ``Abs``, and not of which sample."""
    return bool(_QUANTITY.fullmatch(_key(heading)))


def is_label(heading: str) -> bool:
    """Say whether a column is about the design, even if it holds numbers."""
    return bool(_LABEL.fullmatch(_key(heading)))


def is_blank(heading: str) -> bool:
    return heading in ("", "#", "Unnamed: 0")


def unit_in(heading: str) -> str | None:
    """Return the unit that a heading such as ``Wavelength (nm)`` gives its axis."""
    if found := re.search(rf"(?<![^\W\d_])({UNIT})(?![^\W_])", heading, re.IGNORECASE):
        unit = found[1].lower()
        return "cm-1" if "cm" in unit else "µm" if re.fullmatch("[uµμ]m", unit) else found[1]
    words = {"wavenumber": "cm-1", "ramanshift": "cm-1", "nanomet": "nm"}
    return next((unit for word, unit in words.items() if _key(heading).startswith(word)), None)


@dataclass(frozen=True)
class Channels:
    """The headings that are axis values: the value by column, and the units that they state."""

    values: dict[int, float]
    units: set[str]


def channels(headings: list[str], decimal: str, affixed: bool = True) -> Channels:
    """Find headings like ``1100`` and ``1100 nm`` or else, with ``affixed``, like ``X1100``."""
    if (simple := _simple(headings, decimal)) is not None:
        return Channels(simple, set())
    parts = {}
    for column, heading in enumerate(headings):
        if found := _CHANNEL.fullmatch(plain(heading[:100]).removeprefix("'")):
            before, digits, after = found.groups()
            if before and digits[0] == "-" and before[-1].isalpha():
                digits = digits[1:]
            values = {m: v for m in ".," if (v := number(digits, m)) is not None and abs(v) < 1e300}
            if values:
                parts[column] = before, values, after
    kept = [j for j, (before, _, after) in parts.items() if not before and _ENDING.match(after)]
    if not kept and affixed and parts:
        [(form, count)] = Counter((p[0], p[2]) for p in parts.values()).most_common(1)
        kept = [j for j, (before, _, after) in parts.items() if (before, after) == form]
        # V1, V2, V3 count their columns, and measure nothing.
        if count < 3 or 2 * count < len(headings) or max(parts[kept[0]][1].values()) in (0, 1):
            kept = []
    units = {unit_in(affix) for affix in {f"{parts[j][0]} {parts[j][2]}" for j in kept}}
    # Headings are often text, which a spreadsheet leaves with another decimal mark than its own.
    marks = [mark for mark in ".," if all(mark in parts[j][1] for j in kept)]
    mark = marks[0] if len(marks) == 1 else decimal
    axis = {j: parts[j][1].get(mark, max(parts[j][1].values())) for j in kept}
    return Channels(axis, set(filter(None, units)))


def _simple(headings: list[str], decimal: str) -> dict[int, float] | None:
    """Convert at once a long axis that has nothing but plain numbers after its corner."""
    start = int(not is_number("".join(headings[:1])))
    digits = rf"(-?[0-9]{{1,15}}(\{decimal}[0-9]+)?\n)++"
    if re.search(r"\d", "".join(headings[:start])) or not re.fullmatch(
        digits, "\n".join([*headings[start:], ""])
    ):
        return None
    return {j: float(cell.replace(",", ".")) for j, cell in enumerate(headings[start:], start)}
