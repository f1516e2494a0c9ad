"""Publishes every result, alarm and change of health."""

from contextlib import suppress
from pathlib import Path
from typing import Any, ClassVar

import zmq
from pydantic import Field, PrivateAttr
from pydantic_core import to_json

from sigmaspec import Event, LiveValue, Result, SigmaspecError, Sink, Update
from sigmaspec_sender.keys import read_key

from ..live_state import States
from .endpoint import ZeroMQEndpoint

_MORE = int(zmq.SNDMORE)

_Message = tuple[bytes, dict[str, Any]]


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
        messages += [_result_message(result, update.health, live) for result in update.results]
        alarms = (event for event in update.events if event.kind in ("alarm", "alarm-cleared"))
        messages += map(_alarm_message, alarms)
        health_before, live_before = self._health, self._live
        self._health, self._live = update.health, live
        for name, health in update.health.items():
            before, now = live_before.get(name), live.get(name)
            if health != health_before.get(name) or _is_news(before, now):
                messages.append(self._health_message(name))
        # JSON has neither NaN nor infinity.
        encoded = [(topic, to_json(body, inf_nan_mode="null")) for topic, body in messages]
        send = self._socket.send
        for topic, content in encoded:
            send(topic, _MORE)
            send(content)
        # Raising is a sink's only way to write to the event log.
        if (troubles := self._check_connections()) or self._fault:
            raise SigmaspecError(self._fault or troubles[-1].detail)

    def _greetings(self) -> list[_Message]:
        """Return the health messages for new subscriptions. Earlier subscribers get them again."""
        prefixes = []
        while self._socket.poll(0):
            frame = self._socket.recv(copy=False)
            with suppress(zmq.ZMQError):
                self._accepted.limit.heard(frame.get(zmq.SRCFD))
            if (notice := frame.bytes)[:1] == b"\1":
                prefixes.append(notice[1:])
        names = self._health if prefixes else ()
        wanted = (name for name in names if _topic("health", name).startswith(tuple(prefixes)))
        return [self._health_message(name) for name in wanted]

    def _health_message(self, name: str) -> _Message:
        body: dict[str, Any] = {"v": 1, "instrument": name, "health": self._health[name]}
        if live := self._live.get(name):
            body |= _state(live) | _plant(live) | {"reason": live.reason}
            body["products"] = {p: _state(own) for p, own in live.products.items()}
        return _topic("health", name), body


def _topic(kind: str, instrument: str | None) -> bytes:
    # The last slash keeps a subscription to nir1 from matching nir10.
    return f"{kind}/{instrument or ''}/".encode()


def _state(live: LiveValue) -> dict[str, Any]:
    return {"health": live.health, "quality": live.quality, "alarms": sorted(live.alarms)}


def _plant(live: LiveValue) -> dict[str, Any]:
    return {"state": live.state, "product": live.product, "batch": live.batch}


def _is_news(before: LiveValue | None, now: LiveValue | None) -> bool:
    """Say whether the plant's state has changed, or the quality of a published result."""
    if before is None or now is None or before is now:
        return False
    lapsed = before.result is now.result and before.quality != now.quality
    return lapsed or _plant(before) != _plant(now)


def _result_message(r: Result, health: dict[str, str], states: States) -> _Message:
    live = states.get(r.instrument)
    return _topic("result", r.instrument), {
        "v": 1, "instrument": r.instrument, "product": r.product, "run": r.run, "seq": r.seq,
        "sample": r.sample, "measured_at": r.measured_at, "model": r.model, "status": r.status,
        "reason": r.reason, "flags": r.flags, "missing": r.missing, "batch": r.batch,
        "check": r.check, "identity": r.identity and r.identity._asdict(),
        "t2": r.t2, "t2_limit": r.t2_limit, "q": r.q, "q_limit": r.q_limit,
        "predictions": {name: _prediction(r, name) for name in r.predictions},
        "health": health.get(r.instrument),
        "quality": live.quality if live and live.result is r else None,
    }  # fmt: skip


def _prediction(result: Result, name: str) -> dict[str, Any]:
    value, sd = result.predictions[name]
    if result.flags and f"too-uncertain:{name}" in result.flags:
        return {"value": value, "sd": sd, "quality": "uncertain"}
    return {"value": value, "sd": sd}


def _alarm_message(event: Event) -> _Message:
    alarm, _, detail = event.detail.partition(": ")
    body = {"v": 1, "instrument": event.instrument, "time": event.time, "alarm": alarm}
    body |= {"active": event.kind == "alarm", "detail": detail}
    if event.product:
        body["product"] = event.product
    return _topic("alarm", event.instrument), body
