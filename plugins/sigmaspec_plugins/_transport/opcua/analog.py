"""The unit and range that make a value an ``AnalogItemType`` (OPC UA Part 8)."""

import math
from collections.abc import Collection
from typing import Any

from asyncua import ua

from sigmaspec import InstrumentSetup, split_unit

_UNECE = "http://www.opcfoundation.org/UA/units/un/cefact"
# The common codes of UNECE Recommendation 20. Any other unit is given by its name alone.
_CODES = {
    "%": "P1", "ppm": "59", "g/l": "GL", "mg/l": "M1", "mg/kg": "NA", "mol/l": "C38", "°C": "CEL",
}  # fmt: skip


def unit_of(setup: InstrumentSetup, products: Collection[str | None], name: str) -> Any:
    """Return the ``EUInformation`` of a property, which is blank unless its products agree."""
    units = {setup.units.get(product, {}).get(name, "") for product in products} - {""}
    # A model of release 1.2 has a unit only in the property's name.
    units = units or {split_unit(name)[1] or ""}
    unit = units.pop() if len(units) == 1 else ""
    code = _CODES.get(unit.replace("/L", "/l"))
    # Part 8 packs a code's letters into one number, and has -1 for none.
    number, text = int.from_bytes(code.encode()) if code else -1, ua.LocalizedText(unit)
    fields: Any = _UNECE, number, text, text
    return ua.EUInformation(*fields)


def range_of(
    setup: InstrumentSetup, products: Collection[str | None], name: str
) -> tuple[float, float]:
    """Return the span of a property's calibrations. As in Part 8, an unknown end is NaN."""
    ends = [end for product in products for end in setup.ranges.get(product, {}).get(name, ())]
    return float(min(ends, default=math.nan)), float(max(ends, default=math.nan))
