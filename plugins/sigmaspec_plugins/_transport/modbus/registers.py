"""What each register holds."""

import math
import struct
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from sigmaspec import LiveValue

from ..live_state import HEALTH, QUALITY, States
from .addresses import BLOCK, GROUP, Addresses, Group

# In either word order two of these are NaN, and one is no code.
NOTHING = 0xFFFF
WORD_ORDER_TEST = 1234.5678
# The places of these are their bits, so the lists can only be added to.
_ALARMS = (
    "silent", "rejected", "conflict", "backdated", "outliers", "faulty-channels", "drift",
    "storage", "overdue", "delayed", "frozen", "shared-name", "source", "disk-space",
)  # fmt: skip
_PROPERTY_ALARMS = ("specification", "drift", "bias")
_ANY_PROPERTY_BIT, _OTHER_BIT = 28, 31
# Zero is the worst, since that is what a client's own memory holds before its first reading.
_QUALITY, _HEALTH = QUALITY[::-1], HEALTH[::-1]
_REMOVED = LiveValue("failure")


class Field(NamedTuple):
    name: str
    offset: int
    type: str
    meaning: str


def _legend(names: Iterable[str], prefix: str = "", first: int = 0) -> str:
    return " / ".join(f"{prefix}{code} {name}" for code, name in enumerate(names, first))


_MONITOR = [
    Field("heartbeat", 0, "uint16", "rises each second while the monitor works"),
    Field("word_order_test", 2, "float32", f"always {WORD_ORDER_TEST}"),
]
_STATE = [
    Field("quality", 0, "uint16", _legend(_QUALITY)),
    Field("health", 1, "uint16", _legend(_HEALTH)),
    Field("alarms", 2, "uint32", " / ".join([
        _legend(_ALARMS, "bit "),
        _legend((f"any {each}:NAME" for each in _PROPERTY_ALARMS), "bit ", _ANY_PROPERTY_BIT),
        f"bit {_OTHER_BIT} other",
    ])),
    Field("result_count", 4, "uint32", "rises with each new live result"),
    Field("product", 6, "uint16", f"the product's first address / 0 none / {NOTHING} unknown"),
]  # fmt: skip
_PROPERTY = [
    Field("value", 0, "float32", "NaN if bad"),
    Field("sd", 2, "float32", "its standard deviation / NaN if bad"),
    Field("quality", 4, "uint16", _legend(_QUALITY)),
    Field("alarms", 5, "uint16", _legend(_PROPERTY_ALARMS, "bit ")),
]
_FORMATS = {"uint16": ">H", "uint32": ">I", "float32": ">f"}
_LARGEST_FLOAT32 = 3.4e38


class Registers:
    """Works out the registers that a client asks for."""

    def __init__(self, addresses: Addresses, word_order: str) -> None:
        self._addresses, self._word_order = addresses, word_order
        self._groups = {address: group for group, address in addresses.items()}
        # A client that reads whole blocks can read the last one too.
        self.end = (max(self._groups, default=0) // BLOCK + 1) * BLOCK

    def table(self, groups: Iterable[Group]) -> Iterator[list[object]]:
        """Yield a header, and a row for each field of the monitor and of these groups."""
        yield ["address", *Group._fields, "field", "type", "word_order", "meaning"]
        described = [(0, Group(""), _MONITOR)]
        described += sorted((self._addresses[g], g, _fields(g)) for g in groups)
        for address, group, fields in described:
            for name, offset, kind, meaning in fields:
                order = "" if kind == "uint16" else self._word_order
                yield [address + offset, *group, name, kind, order, meaning]

    def read(self, first: int, count: int, states: States, heartbeat: int) -> list[int]:
        words: list[int] = []
        for address in range(first - first % GROUP, first + count, GROUP):
            if address == 0:
                words += self._packed(_MONITOR, [heartbeat % 2**16, WORD_ORDER_TEST])
            elif group := self._groups.get(address):
                live = states.get(group.instrument, _REMOVED)
                live = live.products.get(group.product, _REMOVED) if group.product else live
                numbers = _property(live, group) if group.property else self._state(live, group)
                words += self._packed(_fields(group), numbers)
            else:
                words += [NOTHING] * GROUP
        return words[first % GROUP :][:count]

    def _state(self, live: LiveValue, group: Group) -> list[float]:
        product = NOTHING
        if result := live.result:
            named = Group(group.instrument, result.product or "")
            product = self._addresses.get(named, NOTHING) if result.product else 0
        codes = _QUALITY.index(live.quality), _HEALTH.index(live.health)
        alarms = sum({1 << _bit(alarm) for alarm in live.alarms})
        return [*codes, alarms, live.count % 2**32, product]

    def _packed(self, fields: list[Field], numbers: list[float]) -> list[int]:
        words = [NOTHING] * GROUP
        for field, number in zip(fields, numbers, strict=True):
            if not math.isnan(number):
                content = struct.pack(_FORMATS[field.type], number)
                high_first = struct.unpack(f">{len(content) // 2}H", content)
                ordered = high_first if self._word_order == "high-first" else high_first[::-1]
                words[field.offset : field.offset + len(ordered)] = ordered
        return words


def _fields(group: Group) -> list[Field]:
    return _PROPERTY if group.property else _STATE


def _property(live: LiveValue, group: Group) -> list[float]:
    value, sd, quality = live.prediction(group.property)
    if not abs(value) < _LARGEST_FLOAT32:
        value, sd, quality = math.nan, math.nan, "bad"
    active = [f"{kind}:{group.property}" in live.alarms for kind in _PROPERTY_ALARMS]
    alarms = sum(each << bit for bit, each in enumerate(active))
    return [value, math.inf if sd > _LARGEST_FLOAT32 else sd, _QUALITY.index(quality), alarms]


def _bit(alarm: str) -> int:
    kind, of_property, _ = alarm.partition(":")
    if of_property and kind in _PROPERTY_ALARMS:
        return _ANY_PROPERTY_BIT + _PROPERTY_ALARMS.index(kind)
    return _ALARMS.index(alarm) if alarm in _ALARMS else _OTHER_BIT
