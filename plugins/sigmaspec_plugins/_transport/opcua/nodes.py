"""The OPC UA server's address space."""

import math
from datetime import UTC, datetime
from typing import Any

from asyncua import ua
from asyncua.common.node import Node
from asyncua.server.server import Server
from asyncua.ua.status_codes import StatusCodes

from ..live_state import State
from ..zeromq.encoding import LAST_TIME

_INDEX = 2
_TEXT, _NUMBER = ua.VariantType.String, ua.VariantType.Double
_FIELDS = {
    "status": _TEXT, "sample": _TEXT, "missing": ua.VariantType.Int32,
    "t2": _NUMBER, "t2_limit": _NUMBER, "q": _NUMBER, "q_limit": _NUMBER,
}  # fmt: skip

_Path = tuple[str, ...]


class Nodes:
    """Keeps the nodes under Objects equal to the instruments' states. Nodes are made on demand."""

    def __init__(self, server: Server, properties: list[str]) -> None:
        self._server, self._expected = server, properties
        self._nodes: dict[_Path, Node] = {(): server.nodes.objects}
        self._shown: dict[str, State] = {}
        self._properties: dict[str, dict[str, Any]] = {}

    async def show(self, states: dict[str, State]) -> None:
        for name in self._shown.keys() - states.keys():
            await self._show(name, State("failure"))
        for name, state in states.items():
            if state != self._shown.get(name):
                await self._show(name, state)
        self._shown = states

    async def _show(self, name: str, state: State) -> None:
        result, now = state.result, datetime.now(UTC)
        measured = now
        if result and 0 <= result.measured_at <= LAST_TIME:
            measured = datetime.fromtimestamp(result.measured_at, UTC)
        await self._write((name, "health"), _TEXT, state.health, StatusCodes.Good, now)
        for field, kind in _FIELDS.items():
            value = getattr(result, field, None)
            code = StatusCodes.Good if value is not None else StatusCodes.BadNoData
            await self._write((name, field), kind, value, code, measured)

        # A property that a new model lacks keeps its nodes, and turns bad.
        properties = self._properties.setdefault(name, dict.fromkeys(self._expected))
        predictions = result.predictions if result else {}
        properties.update(predictions)
        for label in properties:
            value, sd = predictions.get(label, (math.nan, math.nan))
            quality, code = _quality(state, value)
            path = name, "predictions", label
            await self._write((*path, "value"), _NUMBER, value, code, measured)
            await self._write((*path, "sd"), _NUMBER, sd, code, measured)
            await self._write((*path, "quality"), _TEXT, quality, StatusCodes.Good, measured)

    async def _write(self, path: _Path, kind: Any, value: Any, code: Any, time: Any) -> None:
        status = ua.StatusCode(code)
        variant = ua.Variant() if status.is_bad() else ua.Variant(value, kind)
        now: Any = datetime.now(UTC)
        content = ua.DataValue(variant, status, SourceTimestamp=time, ServerTimestamp=now)
        node = await self._node(path, kind)
        await self._server.write_attribute_value(node.nodeid, content)

    async def _node(self, path: _Path, kind: Any = None) -> Node:
        """Return a variable of this kind, or else an object."""
        if path not in self._nodes:
            parent = await self._node(path[:-1])
            text: Any = "/".join(part.replace("%", "%25").replace("/", "%2F") for part in path)
            index: Any = _INDEX
            names = ua.NodeId(text, index), ua.QualifiedName(path[-1], index)
            if kind is None:
                self._nodes[path] = await parent.add_object(*names)
            else:
                self._nodes[path] = await parent.add_variable(
                    *names, ua.get_default_value(kind), kind
                )
        return self._nodes[path]


def _quality(state: State, value: float) -> tuple[str, int]:
    """Return a prediction's quality, as a word and as a status code."""
    if state.health == "failure":
        return "bad", StatusCodes.BadDeviceFailure
    if state.result is None:
        return "bad", StatusCodes.BadWaitingForInitialData
    if not (state.current and math.isfinite(value)):
        return "bad", StatusCodes.BadNoData
    if state.result.status != "ok" or state.health not in ("good", "maintenance-required"):
        return "uncertain", StatusCodes.UncertainSensorNotAccurate
    return "good", StatusCodes.Good
