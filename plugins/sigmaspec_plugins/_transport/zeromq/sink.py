"""Publishes every result, alarm and change of health."""

import json
import math
from pathlib import Path
from typing import Any

import zmq
from pydantic import Field, PrivateAttr

from sigmaspec import Result, SigmaspecError, Sink, Update

from .curve import read_key
from .endpoint import ZeroMQEndpoint


class PublishingSink(ZeroMQEndpoint, Sink):
    """A PUB socket. ``allowed_keys`` lists the public key files of those who may subscribe."""

    allowed_keys: list[str] = Field(default=[])
    queue_length: int = Field(default=10_000, gt=0, lt=2**31)

    _health: dict[str, str] = PrivateAttr()

    def open(self, directory: Path) -> None:
        allowed = {read_key(directory / name, "public") for name in self.allowed_keys}
        socket = self._create(zmq.PUB)
        # All that comes in is subscriptions.
        socket.sndhwm, socket.maxmsgsize = self.queue_length, 4096
        self._health = {}
        self._attach(directory, allowed)

    def publish(self, update: Update) -> None:
        for result in update.results:
            self._send("result", result.instrument, _described(result, update))
        for time, instrument, kind, text in update.events:
            if kind in ("alarm", "alarm-cleared"):
                alarm, _, detail = text.partition(": ")
                body = {"time": time, "alarm": alarm, "active": kind == "alarm", "detail": detail}
                self._send("alarm", instrument, body)
        for instrument, health in update.health.items():
            if health != self._health.get(instrument):
                self._send("health", instrument, {"health": health})
        self._health = update.health
        # A sink's only way into the event log.
        if troubles := self._check_connections():
            raise SigmaspecError(troubles[-1].detail)

    def _send(self, kind: str, instrument: str | None, body: dict[str, Any]) -> None:
        # The last slash keeps a subscription to nir1 from matching nir10.
        topic = f"{kind}/{instrument or ''}/".encode()
        content = json.dumps({"v": 1, "instrument": instrument} | body).encode()
        self._socket.send_multipart([topic, content])


def _described(result: Result, update: Update) -> dict[str, Any]:
    body = {key: _finite(value) for key, value in result._asdict().items()}
    body["predictions"] = {
        name: {"value": _finite(value), "sd": _finite(sd)}
        for name, (value, sd) in result.predictions.items()
    }
    return body | {"health": update.health.get(result.instrument)}


def _finite(value: Any) -> Any:
    """JSON has neither NaN nor infinity."""
    return None if isinstance(value, float) and not math.isfinite(value) else value
