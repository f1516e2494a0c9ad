"""What each register holds."""

import math
import re
import struct
import zlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from sigmaspec import InstrumentSetup, LiveValue, SigmaspecError, StateChange, sample_key
from sigmaspec_sender.encoding import STATES

from ..live_state import HEALTH, QUALITY, States
from .addresses import BATCH_NAME, BLOCK, CLASS, CLASS_NAME, GROUP, INPUTS, Addresses, Group

# Fills a register that has no value. Two make a float32 NaN in either word order, and it is no
# valid code.
NOTHING = 0xFFFF
WORD_ORDER_TEST = 1234.5678
# An alarm's place in its list is its bit, so the two lists may only be added to at their ends.
_ALARMS = (
    "silent", "rejected", "conflict", "backdated", "outliers", "faulty-channels", "drift",
    "storage", "overdue", "delayed", "frozen", "shared-name", "source", "disk-space",
    "check", "wrong-product",
)  # fmt: skip
_PROPERTY_ALARMS = ("specification", "drift", "bias")
_ANY_PROPERTY_BIT, _OTHER_BIT = 28, 31
# Code 0 is the worst, since that is what a client's own memory holds before its first reading.
_QUALITY, _HEALTH = QUALITY[::-1], HEALTH[::-1]
_VERDICTS = "bad", "none of these", "doubt", "identified"
_REMOVED = LiveValue("failure")
_NO_NUMBER = 2**32 - 1
_TEXT_BYTES = 2 * GROUP


class Field(NamedTuple):
    name: str
    offset: int
    type: str
    meaning: str

    @property
    def places(self) -> range:
        return range(self.offset, self.offset + struct.calcsize(_FORMATS[self.type]) // 2)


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
    Field("state", 7, "uint16", _legend(STATES, first=1)),
    Field("batch", 8, "uint32", f"the live result's batch / 0 none / {_NO_NUMBER} no number"),
]  # fmt: skip
# No state has the code 0, which a client's memory holds before it is given a value.
_WRITABLE = {
    INPUTS: [
        Field("set_state", 0, "uint16", f"writable: {_legend(STATES, first=1)}"),
        Field("set_product", 1, "uint16", "writable: the product's first address / 0 none"),
        Field("set_batch", 2, "uint32", "writable: the batch's number / 0 none"),
    ],
    BATCH_NAME: [
        Field("set_batch_name", 0, "text", f"writable: {_TEXT_BYTES} bytes padded with zeros"),
    ],
}
_CLASS = {
    CLASS: [
        Field("class", 0, "uint32", "0 none"),
        Field("runner_up", 2, "uint32", "coded as the class is"),
        Field("probability", 4, "float32", "of the class / NaN if there is none"),
        Field("verdict", 6, "uint16", _legend(_VERDICTS)),
    ],
    CLASS_NAME: [
        Field("class_name", 0, "text", f"its first {_TEXT_BYTES} bytes padded with zeros"),
    ],
}
_PROPERTY = [
    Field("value", 0, "float32", "NaN if bad"),
    Field("sd", 2, "float32", "its standard deviation / NaN if bad"),
    Field("quality", 4, "uint16", _legend(_QUALITY)),
    Field("alarms", 5, "uint16", _legend(_PROPERTY_ALARMS, "bit ")),
]
_FORMATS = {"uint16": ">H", "uint32": ">I", "float32": ">f", "text": f">{_TEXT_BYTES}s"}
_LARGEST_FLOAT32 = 3.4e38


class Registers:
    """Works out the registers that a client asks for."""

    def __init__(self, addresses: Addresses, word_order: str) -> None:
        self._addresses, self._word_order = addresses, word_order
        self._groups = {address: group for group, address in addresses.items()}
        # A client that reads whole blocks can read the last one too.
        self.end = (max(self._groups, default=0) // BLOCK + 1) * BLOCK

    def table(
        self, groups: Iterable[Group], setups: Mapping[str, InstrumentSetup]
    ) -> Iterator[list[object]]:
        """Yield a header, and a row for each field of the monitor and of these groups."""
        yield ["address", *Group._fields, "field", "type", "word_order", "meaning"]
        described = [(0, Group(""), _MONITOR)]
        described += sorted((self._addresses[g], g, _fields(g)) for g in groups)
        for address, group, fields in described:
            for name, offset, kind, meaning in fields:
                order = "" if kind in ("uint16", "text") else self._word_order
                if name == "class":
                    classes = setups[group.instrument].classes
                    meaning += "".join(f" / {_class_code(each)} {each}" for each in classes)
                yield [address + offset, *group, name, kind, order, meaning]

    def read(self, first: int, count: int, states: States, heartbeat: int) -> list[int]:
        words: list[int] = []
        for address in range(first - first % GROUP, first + count, GROUP):
            if address == 0:
                words += self._packed(_MONITOR, [heartbeat % 2**16, WORD_ORDER_TEST])
            elif group := self._groups.get(address):
                values = self._values(group, states.get(group.instrument, _REMOVED))
                words += self._packed(_fields(group), values)
            else:
                words += [NOTHING] * GROUP
        return words[first % GROUP :][:count]

    def change(self, first: int, words: list[int], origin: str) -> StateChange | None:
        """Return what a write asks for, or None unless it covers whole inputs and nothing else."""
        start, group = first % GROUP, self._groups.get(first - first % GROUP)
        if group is None:
            return None
        written = range(start, start + len(words))
        fields = [each for each in _WRITABLE.get(group.property, []) if each.offset in written]
        if [place for field in fields for place in field.places] != list(written):
            return None
        change = StateChange(group.instrument, origin)
        for field in fields:
            own = self._ordered(field, [words[place - start] for place in field.places])
            (value,) = struct.unpack(_FORMATS[field.type], struct.pack(f">{len(own)}H", *own))
            self._set(change, field.name, value)
        return change

    def _set(self, change: StateChange, name: str, value: Any) -> None:
        named = self._groups.get(value)
        is_product = named and named.product and named == Group(change.instrument, named.product)
        if name == "set_state" and 0 < value <= len(STATES):
            change.state = STATES[value - 1]
        elif name == "set_product" and not value:
            change.product = ""
        elif name == "set_product" and named and is_product:
            change.product = named.product
        elif name == "set_batch" and value != _NO_NUMBER:
            change.batch = str(value or "")
        elif name == "set_batch_name" and (text := _text(value)) is not None:
            change.batch = text
        else:
            raise SigmaspecError(f"{name} can't be {value!r}")

    def _values(self, group: Group, whole: LiveValue) -> list[Any]:
        """Return the value of each of a group's fields, from its instrument's state."""
        state = math.nan if whole is _REMOVED else STATES.index(whole.state) + 1
        if group.property == INPUTS:
            return [state, self._code(group, whole.product), _number(whole.batch)]
        if group.property == BATCH_NAME:
            name = (whole.batch or "").encode()
            return [name if len(name) <= _TEXT_BYTES else math.nan]
        if group.property in _CLASS:
            return _class(whole, group.property)
        live = whole.products.get(group.product, _REMOVED) if group.product else whole
        if group.property:
            return _property(live, group)
        result, codes = live.result, (_QUALITY.index(live.quality), _HEALTH.index(live.health))
        alarms = sum({1 << _bit(alarm) for alarm in live.alarms})
        product = self._code(group, result.product) if result else NOTHING
        batch = _number(result.batch if result else None)
        return [*codes, alarms, live.count % 2**32, product, state, batch]

    def _code(self, group: Group, product: str | None) -> int:
        return self._addresses.get(Group(group.instrument, product), NOTHING) if product else 0

    def _packed(self, fields: list[Field], values: list[Any]) -> list[int]:
        words = [NOTHING] * GROUP
        for field, value in zip(fields, values, strict=True):
            if isinstance(value, bytes) or not math.isnan(value):
                content, count = struct.pack(_FORMATS[field.type], value), len(field.places)
                high_first = list(struct.unpack(f">{count}H", content))
                words[field.offset : field.offset + count] = self._ordered(field, high_first)
        return words

    def _ordered(self, field: Field, words: list[int]) -> list[int]:
        """Turn a number's words from high-first to the configured order, or back."""
        return words if self._word_order == "high-first" or field.type == "text" else words[::-1]


def _fields(group: Group) -> list[Field]:
    return (_WRITABLE | _CLASS).get(group.property, _PROPERTY if group.property else _STATE)


def _class_code(name: str | None) -> int:
    """Return a checksum of the name, which unlike a place in a list no new class can change."""
    return zlib.crc32(sample_key(name).encode()) if name else 0


def _class(live: LiveValue, group: str) -> list[Any]:
    """Return the fields of a class. An outlier shows no class, so that none is acted on."""
    identity = live.result.identity if live.result and live.quality != "bad" else None
    verdict = _VERDICTS.index(identity.verdict) if identity else 0
    if identity is None or identity.verdict == "none of these":
        return [0, 0, math.nan, verdict] if group == CLASS else [b""]
    if group == CLASS_NAME:
        return [identity.name.encode()[:_TEXT_BYTES].decode(errors="ignore").encode()]
    return [*map(_class_code, (identity.name, identity.runner_up)), identity.probability, verdict]


def _number(batch: str | None) -> int:
    if not batch:
        return 0
    return min(int(batch), _NO_NUMBER) if re.fullmatch("0*[1-9][0-9]{0,9}", batch) else _NO_NUMBER


def _text(content: bytes) -> str | None:
    """Return what precedes the padding, if it is printable UTF-8."""
    try:
        text = content.partition(b"\0")[0].decode().strip(" ")
    except UnicodeDecodeError:
        return None
    return text if text.isprintable() else None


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
    return _ALARMS.index(kind) if kind in _ALARMS else _OTHER_BIT
