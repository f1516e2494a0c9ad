import json
from contextlib import closing, suppress
from dataclasses import replace
from http.client import HTTPConnection

import pytest
import zmq
from prometheus_client.parser import text_string_to_metric_families

from sigmaspec import (
    Event,
    InstrumentSetup,
    LiveValue,
    SigmaspecError,
    Update,
    find_plugin,
    testing,
)
from tests.support.monitor import free_address, until
from tests.transport.bench import curve_socket, free_port, result

GOOD = {"nir1": "good", "nir10": "good"}


def make(kind, **settings):
    place = {"bind": free_address()} if kind == "zeromq" else {"port": free_port()}
    return find_plugin("sinks", kind)(**place, **settings)


def join(sink, subscriber):
    """Publish until a subscriber to nir1's results is heard, and clear its queue."""
    subscriber.subscribe(b"result/nir1/")
    subscriber.connect(sink.bind[0])
    until(lambda: sink.publish(Update([result()], [], GOOD)) or subscriber.poll(0))
    sink.publish(Update([result(seq=1)], [], GOOD))
    while json.loads(subscriber.recv_multipart()[1]).get("seq") != 1:
        pass


def get(sink, route):
    with closing(HTTPConnection("127.0.0.1", sink.port, timeout=60)) as connection:
        connection.request("GET", route)
        response = connection.getresponse()
        return response.status, response.read().decode()


def scrape(sink):
    return {
        (sample.name.removeprefix("sigmaspec_"), *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(get(sink, "/metrics")[1])
        for sample in family.samples
    }


@pytest.mark.parametrize("kind", ["zeromq", "prometheus"])
def test_the_sinks_keep_their_contract(tmp_path, kind):
    testing.check_sink(make(kind), tmp_path)


def test_results_alarms_and_health_are_published_by_topic(tmp_path, context):
    with closing(make("zeromq")) as sink:
        sink.open(tmp_path)
        subscriber = context.socket(zmq.SUB)
        subscriber.subscribe(b"alarm/")
        subscriber.subscribe(b"health/")
        join(sink, subscriber)
        results = [result("nir10", 2), result("nir1", 2, water=(10.5, float("inf")))]
        events = [Event(5, "nir1", "gap", "1"), Event(7, "nir1", "alarm", "drift:fat: up: 2")]
        sink.publish(Update(results, events, GOOD | {"nir1": "failure"}))
        topics, bodies = zip(*(subscriber.recv_multipart() for _ in range(3)), strict=True)
    assert topics == (b"result/nir1/", b"alarm/nir1/", b"health/nir1/")
    found, alarm, health = map(json.loads, bodies)
    assert found["predictions"] == {"water": {"value": 10.5, "sd": None}}
    assert [found[key] for key in ("seq", "status", "q", "health")] == [2, "ok", 2, "failure"]
    known = {"v": 1, "instrument": "nir1"}
    assert alarm == known | {"time": 7, "alarm": "drift:fat", "active": True, "detail": "up: 2"}
    assert health == known | {"health": "failure"}


def test_a_subscriber_that_never_reads_holds_nothing_up(tmp_path, context):
    with closing(make("zeromq", queue_length=5)) as sink:
        sink.open(tmp_path)
        subscriber = context.socket(zmq.SUB)
        subscriber.rcvhwm = 5
        join(sink, subscriber)
        sink.publish(Update([result()._replace(reason="x" * 200_000)] * 300, [], GOOD))
        received = 0
        while True:
            # A later result gets through once the queue has room, and so marks the end.
            until(lambda: subscriber.poll(0) or sink.publish(Update([result(seq=2)], [], GOOD)))
            if json.loads(subscriber.recv_multipart()[1])["seq"] == 2:
                break
            received += 1
    assert 0 < received < 300


def test_only_an_allowed_key_may_subscribe(keys, context):
    with closing(
        make("zeromq", secret_key="monitor.key_secret", allowed_keys=["nir1.key"])
    ) as sink:
        sink.open(keys)
        join(sink, allowed := curve_socket(context, zmq.SUB, keys, "nir1"))
        stranger = curve_socket(context, zmq.SUB, keys, "stranger")
        with pytest.raises(SigmaspecError, match="not in allowed_keys"):
            join(sink, stranger)
        # Any further refusal is raised only after the result is sent.
        with suppress(SigmaspecError):
            sink.publish(Update([result(seq=2)], [], GOOD))
        while json.loads(allowed.recv_multipart()[1])["seq"] != 2:
            pass
        assert not stranger.poll(0)


def test_metrics_show_only_a_prediction_that_is_current(tmp_path):
    with closing(make("prometheus")) as sink:
        sink.open(tmp_path)
        name = 'fat "%"\n'
        results = [result(seq=k, **{name: (3.0 + k, 0.25)}) for k in (1, 5, 2)]
        results[2] = results[2]._replace(flags=("superseded",))
        events = [Event(0, who, "unreadable", "") for who in ("nir1", "x", "y")]
        sink.publish(Update(results, events, GOOD))
        metrics = scrape(sink)
        assert (metrics["prediction", "nir1", name], metrics["prediction_sd", "nir1", name]) == (
            8,
            0.25,
        )
        assert [metrics["results_total", each, "ok"] for each in GOOD] == [3, 0]
        assert [metrics["events_total", who, "unreadable"] for who in ("nir1", "")] == [1, 2]
        assert (metrics["health", "nir1", "good"], metrics["q_limit", "nir1"]) == (1, 8)

        for health in ("failure", "good"):
            sink.publish(Update([], [], {"nir1": health}))
            assert ("prediction", "nir1", name) not in scrape(sink)
        sink.publish(Update([result(seq=6, status="outlier", fat=(1, 1))], [], GOOD))
        assert scrape(sink)["outlier", "nir1"] == 1
        sink.publish(Update([result(seq=7, status="rejected")], [], GOOD))
        assert not [key for key in scrape(sink) if key[0] == "prediction"]


def test_the_health_route_fails_with_any_instrument(tmp_path):
    with closing(make("prometheus")) as sink:
        sink.open(tmp_path)
        assert get(sink, "/health")[0] == 503
        for state, code in (("out-of-specification", 200), ("failure", 503), ("good", 200)):
            sink.publish(Update([], [], states := GOOD | {"nir10": state}))
            status, body = get(sink, "/health")
            assert (status, json.loads(body)) == (code, {"health": state, "instruments": states})


def test_a_late_subscriber_learns_the_present_health(tmp_path, context):
    live = {"nir1": LiveValue("failure", alarms=frozenset({"silent"})), "nir10": LiveValue("good")}
    update = Update([], [], {name: each.health for name, each in live.items()}, live=live)
    with closing(make("zeromq")) as sink:
        sink.open(tmp_path)
        sink.publish(update)
        for subscriber in [context.socket(zmq.SUB) for _ in range(2)]:
            subscriber.subscribe(b"health/nir1/")
            subscriber.connect(sink.bind[0])
            until(lambda: sink.publish(update) or subscriber.poll(0))  # noqa: B023
            body = json.loads(subscriber.recv_multipart()[1])
            assert (body["health"], body["quality"], body["alarms"]) == (
                "failure",
                "bad",
                ["silent"],
            )


def test_metrics_begin_at_zero_and_show_alarms_and_products(tmp_path):
    oats = result(water=(10.0, 0.1))._replace(product="oats")
    own = LiveValue("good", oats, True, frozenset({"specification:water"}))
    state = replace(own, products={"oats": own, "rye": LiveValue("good")})
    with closing(make("prometheus")) as sink:
        sink.set_instruments({"nir1": InstrumentSetup({}, ("silent",))}, tmp_path)
        sink.open(tmp_path)
        results = [oats, oats._replace(product="made up", status="rejected")]
        sink.publish(Update(results, [], {"nir1": "good"}, live={"nir1": state}))
        metrics = scrape(sink)
        sink.publish(
            Update([], [], {"nir1": "failure"}, live={"nir1": LiveValue("failure", result())})
        )
        assert not {"q", "t2", "prediction"} & {key[0] for key in scrape(sink)}
    assert [metrics["events_total", who, "gap"] for who in ("nir1", "")] == [0, 0]
    assert [metrics["results_total", "nir1", each, "ok"] for each in ("oats", "rye")] == [1, 0]
    assert metrics["results_total", "nir1", "rejected"] == 1
    assert [metrics["alarm_active", a, "nir1"] for a in ("silent", "specification:water")] == [0, 1]
    assert [metrics["active_alarms", "nir1", each] for each in ("oats", "rye")] == [1, 0]
    predictions = {key: value for key, value in metrics.items() if key[0] == "prediction"}
    assert predictions == {("prediction", "nir1", "oats", "water"): 10}


def test_a_property_that_is_too_uncertain_is_marked_and_the_others_stay_good(tmp_path, context):
    weak = result(water=(10.0, 0.1), pH=(6.7, 0.2))._replace(flags=("too-uncertain:pH",))
    update = Update([weak], [], GOOD, live={"nir1": LiveValue("good", weak, True)})
    with closing(make("zeromq")) as sink:
        sink.open(tmp_path)
        join(sink, subscriber := context.socket(zmq.SUB))
        sink.publish(update)
        found = json.loads(subscriber.recv_multipart()[1])
    assert found["quality"] == "good" and "quality" not in found["predictions"]["water"]
    assert found["predictions"]["pH"]["quality"] == "uncertain"
    with closing(make("prometheus")) as sink:
        sink.open(tmp_path)
        sink.publish(update)
        states = {key[2:] for key, on in scrape(sink).items() if on and "prediction_quality" in key}
    assert states == {("water", "good"), ("pH", "uncertain")}
