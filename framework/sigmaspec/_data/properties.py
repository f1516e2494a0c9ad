"""Compares names, and finds a property among headings that may state its unit: ``Water (%)``."""

import re
import unicodedata
from collections.abc import Mapping, Sequence

from .._exceptions import SigmaspecError

_SYMBOL = (
    r"pp[mbt]|[kmµμun]?(g|l|m|mol|pa|s)|cp|cst|bar|psi|k|ntu|brix|bx|api|kcal|kj|iu|meq|degc|pct"
)
# Square brackets always hold a unit. Round ones may hold a remark, as in `Cr (VI)`.
_UNIT = re.compile(rf"(?i).*[%‰°º/].*|({_SYMBOL})([ .·*].*|\d)?|percent")
# East Asian keyboards type these signs at full width.
_NARROW = {ord(sign) + 0xFEE0: sign for sign in "()[]%/,"}
_HEADINGS = [
    re.compile(r"(?P<name>.*\S)\s*\[(?P<stated>[^\[\]]+)\]"),
    re.compile(r"(?P<name>.*\))\s*\((?P<unit>[^()]+)\)"),
    re.compile(r"(?P<name>.*?\S)\s*\((?P<unit>.+)\)"),
    re.compile(r"(?P<name>.*?\S)(,\s*| / | in )(?P<unit>\S.*)"),
    re.compile(r"(?P<name>.*?[^\s_])[\s_]*(?P<unit>(wt\.? ?|vol\.? ?)?%.*|°[a-zA-Z]+)"),
    re.compile(r"(?P<name>.*?[^\s_])[\s_]+(?P<unit>[kmµμun]?(g|mol)/\w+|pp[mb])"),
    re.compile(r"(?P<unit>%)\s*(?P<name>[^\W\d].*)"),
]


def split_unit(heading: str) -> tuple[str, str | None]:
    """Return a heading without its unit, and the unit if it states one.

    Parameters
    ----------
    heading : str
        The heading of a laboratory's column, or a property that is named after one.

    Returns
    -------
    name : str
    unit : str or None

    Examples
    --------
    >>> from sigmaspec import split_unit
    >>> split_unit("fat (%)"), split_unit("Cr (VI)")
    (('fat', '%'), ('Cr (VI)', None))
    """
    for form in _HEADINGS if len(heading) < 200 else ():
        if found := form.fullmatch(heading.translate(_NARROW).strip()):
            parts = found.groupdict()
            if "stated" in parts or _UNIT.fullmatch(parts["unit"].strip()):
                return parts["name"], (parts.get("stated") or parts["unit"]).strip()
    return heading, None


def describe_units(units: Mapping[str, str]) -> str:
    """Return a line like ``water in %, sugar in g/L``."""
    return ", ".join(f"{split_unit(name)[0]} in {unit}" for name, unit in units.items())


def sample_key(name: str) -> str:
    """Return the form in which names are compared: without case or spacing.

    Parameters
    ----------
    name : str
        The name of a sample, a property or a channel.

    Examples
    --------
    >>> from sigmaspec import sample_key
    >>> sample_key("Corn 17")
    'corn17'
    """
    return "".join(unicodedata.normalize("NFKC", name).split()).casefold()


def same_unit(first: str | None, second: str | None) -> bool:
    """Say whether two units may be one. One that isn't stated goes with any."""

    def spelling(unit: str) -> str:
        unit = re.sub(r"percent|pct", "%", sample_key(unit).replace("μ", "u"))
        return re.sub(r"^(wt\.?-?%|%\(?(wt|w/w|m/m)\)?)$", "%", unit)

    return not (first and second) or spelling(first) == spelling(second)


def find_names(wanted: Sequence[str], names: Sequence[str]) -> list[int | None]:
    """Return the place of each among ``names``. An exact spelling goes first, for Co is not CO."""
    exact = {name: place for place, name in reversed(list(enumerate(names)))}
    spare = set(names) - set(wanted)
    loose = {sample_key(name): place for name, place in exact.items() if name in spare}
    return [exact.get(name, loose.get(sample_key(name))) for name in wanted]


def find_properties(
    wanted: Sequence[str],
    wanted_units: Mapping[str, str],
    names: Sequence[str],
    units: Mapping[str, str],
    source: str,
) -> list[int | None]:
    """Return the place of each wanted property among ``names``, with or without its unit.

    Units are never converted, so a property that is found only in another unit is an error.
    """
    places = find_names(wanted, names)
    headed = [split_unit(name) for name in names]
    for k, name in enumerate(wanted):
        bare, unit = split_unit(name)
        unit, place, parts = wanted_units.get(name, unit), places[k], headed
        if place is None and unit:
            # Where a unit is wanted, whatever stands in brackets in its place is one too.
            parts = [x if x[1] else split_unit(re.sub(r"\((.*)\)$", r"[\1]", x[0])) for x in headed]
        stated = [units.get(each, x[1]) for each, x in zip(names, parts, strict=True)]
        namesakes = [j for j, part in enumerate(parts) if find_names([bare], part[:1]) == [0]]
        found = [j for j in namesakes if j not in places] if place is None else [place]
        found = [j for j in found if parts[j][0] == bare] or found
        agreeing = [j for j in found if same_unit(unit, stated[j])]
        if found and not agreeing:
            raise SigmaspecError(
                f"{source} gives {bare} in {stated[found[0]]}, where {unit} is wanted; units are "
                f"never converted, so give it in {unit}"
            )
        if len(agreeing) > 1:
            raise SigmaspecError(
                f"{source} has both {names[agreeing[0]]!r} and {names[agreeing[1]]!r} for "
                f"{name!r}; keep one, or name it in full"
            )
        places[k] = agreeing[0] if agreeing else None
    return places
