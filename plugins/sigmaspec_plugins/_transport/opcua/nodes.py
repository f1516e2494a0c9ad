"""The OPC UA server's address space."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from datetime import UTC, datetime
from typing import Any

from asyncua import ua
from asyncua.common.node import Node
from asyncua.server.server import Server
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.status_codes import StatusCodes

from sigmaspec import InstrumentSetup, LiveValue, split_unit
from sigmaspec_sender.encoding import LAST_TIME

from ..live_state import States
from .analog import range_of, unit_of
from .inputs import Inputs

# The index of sigmaspec's namespace, after the standard's and the server's own.
_INDEX = 2
_TEXT, _NUMBER, _COUNT = ua.VariantType.String, ua.VariantType.Double, ua.VariantType.UInt32
_FIELDS = {
    "status": _TEXT, "sample": _TEXT, "product": _TEXT, "batch": _TEXT,
    "missing": ua.VariantType.Int32,
    "t2": _NUMBER, "t2_limit": _NUMBER, "q": _NUMBER, "q_limit": _NUMBER,
}  # fmt: skip
_IDENTITY = {"name": _TEXT, "probability": _NUMBER, "runner_up": _TEXT, "verdict": _TEXT}
_ANALOG = "value", "sd"
_INPUTS = "state", "product", "batch"
_REMOVED = LiveValue("failure")
# Configured, and not yet in an update.
_AWAITED = LiveValue("")
_UNKNOWN = InstrumentSetup({})

_Path = tuple[str, ...]


class Nodes:
    """Keeps the nodes under Objects equal to the instruments' states. A node is never removed.

    An instrument and each of its products is a folder of the same nodes.
    """

    def __init__(self, server: Server, properties: list[str], inputs: Inputs | None) -> None:
        self._server, self._inputs = server, inputs
        self._nodes: dict[_Path, Node] = {(): server.nodes.objects}
        self._written: dict[_Path, tuple[Any, int, datetime | None]] = {}
        self._shown: dict[_Path, LiveValue] = {}
        # For each folder, the property that each node under "predictions" shows.
        self._properties: dict[_Path, dict[str, str]] = defaultdict(lambda: _node_names(properties))
        self._alarms: dict[_Path, set[str]] = defaultdict(set)
        self._setups: Mapping[str, InstrumentSetup] = {}

    async def declare(self, setups: Mapping[str, InstrumentSetup]) -> None:
        """Make every node that the configuration provides for, so that clients can subscribe."""
        if setups is self._setups:
            return
        self._setups = setups
        for name, setup in setups.items():
            await self._declare((name,), setup, setup.products)
            for product in setup.products:
                if product is not None:
                    await self._declare((name, "products", product), setup, [product])

    async def show(self, states: States, heartbeat: int) -> None:
        folders = {path: _REMOVED for path, live in self._shown.items() if live is not _AWAITED}
        for name, live in states.items():
            folders[name,] = live
            folders |= {(name, "products", each): own for each, own in live.products.items()}
        for folder, live in folders.items():
            if live is not self._shown.get(folder):
                await self._show(folder, live)
        await self._write(("sigmaspec", "heartbeat"), _COUNT, heartbeat % 2**32)

    async def _declare(
        self, folder: _Path, setup: InstrumentSetup, products: Collection[str | None]
    ) -> None:
        """Make a folder's nodes, with the units and ranges that a new model may change."""
        labels = dict.fromkeys(label for each in products for label in setup.products[each])
        self._properties[folder].update(_node_names(labels))
        self._alarms[folder].update(setup.alarms)
        await self._show(folder, self._shown.get(folder, _AWAITED))
        for name, label in self._properties[folder].items():
            path, unit = (*folder, "predictions", name), unit_of(setup, products, label)
            await self._scale(path, unit, *range_of(setup, products, label))

    async def _scale(self, path: _Path, unit: Any, low: Any, high: Any) -> None:
        """Write the unit and range of a property's value, and of its sd."""
        zero: Any = 0.0
        for name, span in (("value", ua.Range(low, high)), ("sd", ua.Range(zero, high - low))):
            for key, content in (("EURange", span), ("EngineeringUnits", unit)):
                await self._write((*path, name, key), ua.VariantType.ExtensionObject, content)

    async def _show_plant(self, folder: _Path, live: LiveValue) -> None:
        """Show what the plant has said of an instrument."""
        code = StatusCodes.BadWaitingForInitialData if live is _AWAITED else StatusCodes.Good
        code = StatusCodes.BadDeviceFailure if live is _REMOVED else code
        await self._write((*folder, "state"), _TEXT, live.state, code)
        for field in _INPUTS if self._inputs else ():
            await self._write((*folder, "inputs", field), _TEXT, getattr(live, field) or "", code)

    async def _show(self, folder: _Path, live: LiveValue) -> None:
        self._shown[folder], result, measured = live, live.result, None
        if result and 0 <= result.measured_at <= LAST_TIME:
            measured = datetime.fromtimestamp(result.measured_at, UTC)
        known = StatusCodes.BadWaitingForInitialData if live is _AWAITED else StatusCodes.Good
        await self._write((*folder, "health"), _TEXT, live.health, known)
        if len(folder) == 1:
            await self._show_plant(folder, live)
        self._alarms[folder] |= live.alarms
        for alarm in sorted(self._alarms[folder]):
            active = alarm in live.alarms
            await self._write((*folder, "alarms", alarm), ua.VariantType.Boolean, active, known)

        # An outlier's statistics are themselves sound, and so is the news of a rejection.
        rejected = result is not None and result.status == "rejected" and live.health != "failure"
        code = StatusCodes.Good if rejected else _status_code(live, live.quality)
        code = StatusCodes.Good if code == StatusCodes.UncertainSensorNotAccurate else code
        for field, kind in _FIELDS.items():
            value = getattr(result, field, None)
            value = "" if value is None and result and field in ("product", "batch") else value
            own = StatusCodes.BadNoData if value is None and live.health != "failure" else code
            await self._write((*folder, field), kind, value, own, measured)

        if self._setups.get(folder[0], _UNKNOWN).classes or (*folder, "class") in self._nodes:
            await self._show_class(folder, live, measured)
        for label in result.predictions if result else ():
            self._properties[folder].setdefault(label, label)
        for name, label in self._properties[folder].items():
            value, sd, quality = live.prediction(label)
            path, code = (*folder, "predictions", name), _status_code(live, quality)
            await self._write((*path, "value"), _NUMBER, value, code, measured)
            await self._write((*path, "sd"), _NUMBER, sd, code, measured)
            if (*path, "value", "EURange") not in self._nodes:
                await self._scale(path, unit_of(_UNKNOWN, [], label), math.nan, math.nan)
            await self._write((*path, "quality"), _TEXT, quality, StatusCodes.Good, measured)
        # Last, so that a client that acts on it finds the values that it counts.
        await self._write((*folder, "result_count"), _COUNT, live.count % 2**32)

    async def _show_class(self, folder: _Path, live: LiveValue, measured: datetime | None) -> None:
        """Show the live result's identity, which is as good as the result."""
        identity = live.result and live.result.identity
        code = _status_code(live, live.quality if identity else "bad")
        for field, kind in _IDENTITY.items():
            value = getattr(identity, field, None)
            await self._write(
                (*folder, "class", field), kind, "" if value is None else value, code, measured
            )

    async def _write(
        self, path: _Path, kind: Any, value: Any, code: Any = StatusCodes.Good, time: Any = None
    ) -> None:
        if self._written.get(path) == (value, code, time):
            return
        self._written[path] = value, code, time
        status = ua.StatusCode(code)
        variant = ua.Variant() if status.is_bad() else ua.Variant(value, kind)
        now: Any = datetime.now(UTC)
        content = ua.DataValue(variant, status, SourceTimestamp=time or now, ServerTimestamp=now)
        node = await self._node(path, kind)
        await self._server.write_attribute_value(node.nodeid, content)

    async def _node(self, path: _Path, kind: Any = None) -> Node:
        """Return a variable of this kind, or else an object."""
        if path not in self._nodes:
            parent = await self._node(path[:-1])
            text: Any = "/".join(part.replace("%", "%25").replace("/", "%2F") for part in path)
            index: Any = _INDEX
            identifier, name = ua.NodeId(text, index), ua.QualifiedName(path[-1], index)
            if kind is None:
                node = await parent.add_object(identifier, name)
            elif kind == ua.VariantType.ExtensionObject:
                node = await _add_property(parent, identifier, path[-1])
            elif path[-3:-2] == ("predictions",) and kind == _NUMBER and path[-1] in _ANALOG:
                node = await _add_analog_item(parent, identifier, name)
            else:
                node = await parent.add_variable(identifier, name, ua.get_default_value(kind), kind)
            if self._inputs and kind and len(path) == 3 and path[1] == "inputs":
                await node.set_writable()
                self._inputs.nodes[identifier] = path[0], path[2]
            self._nodes[path] = node
        return self._nodes[path]


def _node_names(properties: Collection[str]) -> dict[str, str]:
    """Name each property as it is headed, and also without its unit if that is unambiguous."""
    bare = [split_unit(label)[0] for label in properties]
    short = {b: label for b, label in zip(bare, properties, strict=True) if bare.count(b) == 1}
    return {label: label for label in properties} | short


async def _add_analog_item(parent: Node, identifier: Any, name: Any) -> Node:
    attributes: Any = ua.VariableAttributes()
    attributes.DisplayName = attributes.Description = ua.LocalizedText(name.Name)
    attributes.DataType, attributes.ValueRank = _standard(ObjectIds.Double), ua.ValueRank.Scalar
    attributes.Value, attributes.ArrayDimensions = ua.Variant(0.0, _NUMBER), None
    attributes.AccessLevel = attributes.UserAccessLevel = ua.AccessLevel.CurrentRead.mask
    item = ua.AddNodesItem(
        parent.nodeid, _standard(ObjectIds.HasComponent), identifier, name, ua.NodeClass.Variable,
        attributes, _standard(ObjectIds.AnalogItemType),
    )  # fmt: skip
    (added,) = await parent.session.add_nodes([item])
    added.StatusCode.check()
    return Node(parent.session, identifier)


async def _add_property(parent: Node, identifier: Any, name: str) -> Node:
    """Add one of an analog item's properties, whose names are in the standard's namespace."""
    blank = ua.Range() if name == "EURange" else ua.EUInformation()
    kind = _standard(getattr(ObjectIds, type(blank).__name__))
    return await parent.add_property(identifier, ua.QualifiedName(name), blank, datatype=kind)


def _standard(number: Any) -> Any:
    """Return the id of one of the standard's own nodes."""
    return ua.NodeId(number)


def _status_code(live: LiveValue, quality: str) -> int:
    """Return the code that gives the cause of a quality."""
    if quality == "good":
        return StatusCodes.Good
    if quality == "uncertain":
        old = live.held or "overdue" in live.alarms
        return (
            StatusCodes.UncertainLastUsableValue if old else StatusCodes.UncertainSensorNotAccurate
        )
    if live.health == "failure":
        return StatusCodes.BadDeviceFailure
    if live.state != "measuring":
        return StatusCodes.BadOutOfService
    return StatusCodes.BadNoData if live.result else StatusCodes.BadWaitingForInitialData
