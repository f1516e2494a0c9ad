"""Serves metrics for Prometheus, and a health route for anything that speaks HTTP."""

import threading
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Self

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.exposition import choose_encoder
from prometheus_client.registry import Collector
from pydantic import Field, PrivateAttr, ValidationInfo, model_validator
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from sigmaspec import HttpServer, Sink, Update, check_exposure

from .config_checks import claim
from .live_state import State, advance

# From best to worst.
_HEALTH = ("good", "maintenance-required", "function-check", "out-of-specification", "failure")
_STATUSES = ("ok", "outlier", "rejected")
_STATISTICS = {
    "measured_at": ("measured_timestamp_seconds", "When the newest result was measured."),
    "missing": ("missing_channels", "Channels missing from the newest measurement."),
    "t2": ("t2", "The newest result's T2."),
    "t2_limit": ("t2_limit", "The limit of that T2."),
    "q": ("q", "The newest result's Q."),
    "q_limit": ("q_limit", "The limit of that Q."),
}


class PrometheusSink(Sink, strict=True):
    """Serves ``/metrics`` and ``/health``. Neither has authentication."""

    host: str = Field(default="127.0.0.1", min_length=1)
    port: int = Field(default=9464, gt=0, lt=2**16)
    allow_unauthenticated: bool = False

    _fleet: "_Fleet" = PrivateAttr()
    _server: HttpServer | None = None

    @model_validator(mode="after")
    def _check(self, info: ValidationInfo) -> Self:
        allowed = self.allow_unauthenticated
        check_exposure(self.host, authenticated=False, allow_unauthenticated=allowed)
        claim(info, self.host, self.port)
        return self

    def open(self, directory: Path) -> None:
        self._fleet = fleet = _Fleet()
        routes = [Route("/metrics", fleet.metrics), Route("/health", fleet.health)]
        self._server = HttpServer(Starlette(routes=routes), self.host, self.port)

    def publish(self, update: Update) -> None:
        self._fleet.take(update)

    def close(self) -> None:
        if self._server:
            self._server.close()
            self._server = None


class _Fleet(Collector):
    def __init__(self) -> None:
        self._states: dict[str, State] = {}
        self._results: Counter[tuple[str, str]] = Counter()
        self._events: Counter[tuple[str, str]] = Counter()
        self._counting = threading.Lock()
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def take(self, update: Update) -> None:
        self._states = advance(self._states, update)
        with self._counting:
            self._results.update((result.instrument, result.status) for result in update.results)
            for _, name, kind, _ in update.events:
                # Senders choose names freely, and each would be a new series.
                self._events[name if name and name in update.health else "", kind] += 1

    async def metrics(self, request: Request) -> Response:
        encode, kind = choose_encoder(request.headers.get("accept", ""))
        return Response(encode(self._registry), media_type=kind)

    async def health(self, _: Request) -> Response:
        states = {name: state.health for name, state in self._states.items()}
        worst = max(states.values(), key=_HEALTH.index, default="starting")
        code = 503 if worst in ("starting", "failure") else 200
        return JSONResponse({"health": worst, "instruments": states}, code)

    def collect(self) -> Iterator[Metric]:
        states = self._states
        results = _counter("results", "Results stored.", "status")
        events = _counter("events", "Events logged.", "kind")
        with self._counting:
            for key in ((name, status) for name in states for status in _STATUSES):
                results.add_metric(key, self._results[key])
            for key, count in self._events.items():
                events.add_metric(key, count)
        yield from (results, events, *_gauges(states))


def _gauges(states: dict[str, State]) -> list[Metric]:
    health = _gauge("health", "1 for the instrument's NAMUR NE 107 state.", "state")
    values = _gauge("prediction", "The current prediction.", "property")
    errors = _gauge("prediction_sd", "Its standard deviation.", "property")
    outlier = _gauge("outlier", "1 if the current prediction is outside the model.")
    statistics = {field: _gauge(*described) for field, described in _STATISTICS.items()}
    for name, (state, result, current) in states.items():
        for each in _HEALTH:
            health.add_metric([name, each], int(each == state))
        for field, gauge in statistics.items():
            if (number := getattr(result, field, None)) is not None:
                gauge.add_metric([name], number)
        if result and current:
            outlier.add_metric([name], int(result.status == "outlier"))
            for label, (value, sd) in result.predictions.items():
                values.add_metric([name, label], value)
                errors.add_metric([name, label], sd)
    return [health, values, errors, outlier, *statistics.values()]


def _gauge(name: str, meaning: str, *labels: str) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"sigmaspec_{name}", meaning, labels=["instrument", *labels])


def _counter(name: str, meaning: str, label: str) -> CounterMetricFamily:
    return CounterMetricFamily(f"sigmaspec_{name}", meaning, labels=["instrument", label])
