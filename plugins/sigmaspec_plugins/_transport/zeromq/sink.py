"""Publishes every result, alarm and change of health."""

from pathlib import Path
from typing import Any, ClassVar

import zmq
from pydantic import Field, PrivateAttr
from pydantic_core import to_json

from sigmaspec import LiveValue, Result, SigmaspecError, Sink, Update
from sigmaspec_sender.keys import read_key

from ..live_state import States
from .endpoint import ZeroMQEndpoint

_MORE = int(zmq.SNDMORE)
_RESULT_KEYS = Result._fields

_Message = tuple[str, str | None, dict[str, Any]]


class PublishingSink(ZeroMQEndpoint, Sink):
    """A PUB socket. ``allowed_keys`` lists the public key files of those who may subscribe."""

    allowed_keys: list[str] = Field(default=[])
    queue_length: int = Field(default=10_000, gt=0, lt=2**31)

    wants_heartbeats: ClassVar[bool] = True
    _health: dict[str, str] = PrivateAttr()
    _live: States = PrivateAttr()

    def open(self, directory: Path) -> None:
        allowed = {read_key(directory / name, "public") for name in self.allowed_keys}
        # To subscribers XPUB is PUB, but it tells of each one that joins.
        socket = self._create(zmq.XPUB)
        socket.xpub_verbose = 1
        # All that comes in is subscriptions.
        socket.sndhwm, socket.maxmsgsize = self.queue_length, 4096
        self._health, self._live = {}, {}
        self._attach(directory, allowed)

    def publish(self, update: Update) -> None:
        live = update.live or {}
        messages = self._greetings()
        messages += [("result", r.instrument, _described(r, update, live)) for r in update.results]
        for event in update.events:
            if event.kind in ("alarm", "alarm-cleared"):
                alarm, _, detail = event.detail.partition(": ")
                body = {"time": event.time, "alarm": alarm, "active": event.kind == "alarm"}
                body |= {"detail": detail} | ({"product": event.product} if event.product else {})
                messages.append(("alarm", event.instrument, body))
        health_before, live_before = self._health, self._live
        self._health, self._live = update.health, live
        for name, health in update.health.items():
            if health != health_before.get(name) or _lapsed(live_before.get(name), live.get(name)):
                messages.append(self._health_message(name))
        send = self._socket.send
        for kind, instrument, body in messages:
            send(_topic(kind, instrument), _MORE)
            # JSON has neither NaN nor infinity.
            send(to_json({"v": 1, "instrument": instrument} | body, inf_nan_mode="null"))
        # A sink's only way into the event log.
        if (troubles := self._check_connections()) or self._fault:
            raise SigmaspecError(self._fault or troubles[-1].detail)

    def _greetings(self) -> list[_Message]:
        """Return the health that new subscribers have asked for. The others get it again."""
        prefixes = []
        while self._socket.poll(0):
            if (notice := self._socket.recv())[:1] == b"\1":
                prefixes.append(notice[1:])
        names = self._health if prefixes else ()
        wanted = (name for name in names if _topic("health", name).startswith(tuple(prefixes)))
        return [self._health_message(name) for name in wanted]

    def _health_message(self, name: str) -> _Message:
        body: dict[str, Any] = {"health": self._health[name]}
        if live := self._live.get(name):
            body |= _state(live) | {
                "products": {p: _state(own) for p, own in live.products.items()}
            }
        return "health", name, body


def _topic(kind: str, instrument: str | None) -> bytes:
    # The last slash keeps a subscription to nir1 from matching nir10.
    return f"{kind}/{instrument or ''}/".encode()


def _state(live: LiveValue) -> dict[str, Any]:
    return {"health": live.health, "quality": live.quality, "alarms": sorted(live.alarms)}


def _lapsed(before: LiveValue | None, now: LiveValue | None) -> bool:
    """Say whether a result that was already published has changed its quality."""
    if before is None or now is None or before is now:
        return False
    return before.result is now.result and before.quality != now.quality


def _described(result: Result, update: Update, states: States) -> dict[str, Any]:
    body: dict[str, Any] = dict(zip(_RESULT_KEYS, result, strict=True))
    body["predictions"] = {
        name: {"value": value, "sd": sd} for name, (value, sd) in result.predictions.items()
    }
    live = states.get(result.instrument)
    body["quality"] = live.quality if live and live.result is result else None
    body["product"], body["health"] = result.product, update.health.get(result.instrument)
    return body
