"""The live value is the newest measurement's, and is good only while that is current."""

import json
import math
import time
from contextlib import contextmanager

import numpy as np
import pytest

from sigmaspec_daemon._monitor.order import Pace, Senders
from tests.status.history import api, request
from tests.support import cli
from tests.support.monitor import forked_monitor
from tests.transport.bench import free_port

NAMES = "restarted wild skewed frozen old backdated shared backlog paced replayed new same"


@pytest.fixture(scope="module")
def monitor(tmp_path_factory, sim):
    """A monitor with every output that shows a quality. Each test has an instrument of its own."""
    pytest.importorskip("asyncua")
    sinks = [{"kind": kind, "port": free_port()} for kind in ("opcua", "prometheus")]
    instruments = {name: sim.instrument() for name in NAMES.split()}
    folder, status = tmp_path_factory.mktemp("live"), {"port": free_port()}
    with forked_monitor(folder, instruments, sinks=sinks, status=status) as monitor:
        yield monitor


@contextmanager
def opcua(monitor):
    from asyncua.sync import Client

    with Client(f"opc.tcp://127.0.0.1:{monitor.config['sinks'][0]['port']}", timeout=60) as client:
        yield client


def shows(monitor, name, quality, value=None):
    """Check that the database, the page, a real OPC UA client and Prometheus all agree."""
    assert monitor.state(name)[0] == quality
    everyone = api(f"http://127.0.0.1:{monitor.config['status']['port']}", "instruments")
    (page,) = [each for each in everyone["instruments"] if each["instrument"] == name]
    assert page["quality"] == quality
    wanted = pytest.approx(value, abs=0.01) if value else None
    assert not value or page["latest"]["predictions"]["c0"]["value"] == wanted
    with opcua(monitor) as client:

        def agrees():
            node = client.get_node(f"ns=2;s={name}/predictions/c0/value")
            read = node.read_data_value(raise_on_bad_status=False)
            return read.StatusCode.name.lower().startswith(quality) and read.Value.Value == wanted

        monitor.wait_for(agrees, f"OPC UA to show {quality}")
    metrics = f"http://127.0.0.1:{monitor.config['sinks'][1]['port']}/metrics"
    series = f'sigmaspec_prediction{{instrument="{name}"'.encode()
    monitor.wait_for(lambda: (series in request(metrics)[2]) == (quality != "bad"))


def at(sim, rng, level, count=1):
    return sim.spectra(rng, np.tile([level, 1, 1], (count, 1)))


@pytest.mark.parametrize(("name", "seqs"), [("restarted", [5000, 5001]), ("wild", [0, 10**12])])
def test_the_live_value_follows_a_seq_that_goes_back(monitor, sim, rng, name, seqs):
    monitor.deliver(name, at(sim, rng, 0.9, 2), seqs=seqs, time=time.time() - 1)
    monitor.deliver(name, at(sim, rng, 1.1), seqs=[1])
    # One that was measured before the restart, and has been held up.
    monitor.deliver(name, at(sim, rng, 0.9), seqs=[4999], time=time.time() - 100)
    monitor.deliver(name, at(sim, rng, 1.2), seqs=[2])
    shows(monitor, name, "good", 1.2)
    sql = "SELECT seq FROM results WHERE instrument = ? AND flags = 'superseded'"
    assert monitor.column(sql, name) == [4999]
    assert f"went back from {seqs[1]} to 1" in " ".join(monitor.events("restart"))


def test_a_restart_on_a_slow_clock_is_uncertain_until_it_is_confirmed(monitor, sim, rng):
    monitor.deliver("skewed", at(sim, rng, 0.9), seqs=[5000], time=time.time() - 120)
    monitor.deliver("skewed", at(sim, rng, 1.1), seqs=[0], time=time.time() - 119)
    shows(monitor, "skewed", "uncertain", 0.9)
    monitor.deliver("skewed", at(sim, rng, 1.1), seqs=[1], time=time.time() - 118)
    shows(monitor, "skewed", "good", 1.1)


@pytest.mark.parametrize(("name", "run"), [("new", "b"), ("same", "a")])
def test_a_restart_with_the_clock_set_back_is_not_good_for_a_moment(monitor, sim, rng, name, run):
    monitor.deliver(name, at(sim, rng, 0.9, 2), seqs=[50, 52])
    monitor.deliver(name, at(sim, rng, 0.8), seqs=[51], time=time.time() - 100)
    assert monitor.state(name) == ["good", "good"], "what fills a gap is merely late"
    for seq in (0, 1):
        monitor.deliver(name, at(sim, rng, 1.1), run=run, seqs=[seq], time=time.time() - 3600)
        assert monitor.state(name)[0] == "uncertain"
    shows(monitor, name, "uncertain", 0.9)
    sql = "SELECT detail FROM events WHERE instrument = ? AND kind = 'restart'"
    assert ["set back" in detail for detail in monitor.column(sql, name)] == [True]
    monitor.deliver(name, at(sim, rng, 1.2), run=run, seqs=[2])
    assert monitor.state(name) == ["good", "good"]


def test_a_spectrum_that_keeps_repeating_is_a_failure_and_still_gets_results(monitor, sim, rng):
    monitor.deliver("frozen", at(sim, rng, 1)[[0] * 20])
    assert monitor.state("frozen") == ["bad", "failure", "frozen"]
    shows(monitor, "frozen", "bad")
    assert monitor.column("SELECT count(*) FROM predictions WHERE instrument = 'frozen'") == [60]
    monitor.deliver("frozen", at(sim, rng, 1.1))
    shows(monitor, "frozen", "good", 1.1)


def test_a_replay_of_repeated_rows_gets_every_result(monitor, sim, rng, tmp_path):
    path = cli.write_table(tmp_path / "x.csv", at(sim, rng, 1)[[0] * 30], sim.axis)
    cli.run("replay", path, "--instrument=replayed", "--acked", "--connect", monitor.address)
    rows = cli.rows(cli.run("results", monitor.database, "--instrument=replayed").stdout)
    assert [float(row["c0"]) for row in rows] == pytest.approx([1] * 30, abs=0.01)


def test_what_was_measured_long_ago_is_not_good_when_it_arrives(monitor, sim, rng):
    for age, state, value in [
        (7 * 86400, ["bad", "failure"], None),
        (3600, ["uncertain", "out-of-specification"], 1),
        (time.time() - 50, ["uncertain", "good"], 1),
        (0, ["good", "good"], 1),
    ]:
        monitor.deliver("old", at(sim, rng, 1), time=time.time() - age)
        assert monitor.state("old")[:2] == state
        shows(monitor, "old", state[0], value)


def test_two_senders_under_one_name_are_a_failure_until_one_stops(monitor, sim, rng):
    for _ in range(3):
        monitor.deliver("shared", at(sim, rng, 0.8), run="a")
        monitor.deliver("shared", at(sim, rng, 1.2), run="b")
    assert monitor.state("shared") == ["bad", "failure", "shared-name"]
    shows(monitor, "shared", "bad")

    def recovered():
        monitor.deliver("shared", at(sim, rng, 1.2), run="b")
        return monitor.state("shared") == ["good", "good"]

    monitor.wait_for(recovered)


def test_a_backlog_between_new_measurements_is_no_second_sender(monitor, sim, rng):
    for k in range(6):
        monitor.deliver("backlog", at(sim, rng, 1.2), run="new")
        monitor.deliver("backlog", at(sim, rng, 0.8), run="old", time=time.time() - 5000 + 600 * k)
    assert monitor.state("backlog") == ["good", "good"]


@pytest.mark.parametrize(
    ("second", "shared"),
    [
        pytest.param(lambda k: ("b", k, k - 3600), True, id="a clock an hour behind"),
        pytest.param(lambda k: ("a", k + 5000, k + 0.5), True, id="the same run"),
        pytest.param(lambda k: ("b", k, 60 * k - 3600), False, id="a backlog"),
        pytest.param(lambda k: (f"file {k}", 0, k + 0.5), False, id="a run for each file"),
    ],
)
def test_senders_are_told_apart_by_their_counts_and_their_clocks(second, shared):
    senders = Senders()
    for k in range(10):
        senders.shared("a", k, k, k)
        found = senders.shared(*second(k), k + 0.5)
    assert found == shared


@pytest.mark.study
def test_an_instrument_that_has_kept_a_pace_turns_uncertain_when_long_overdue(monitor, sim, rng):
    for _ in range(12):
        monitor.deliver("paced", at(sim, rng, 1.1))
        time.sleep(0.06)
    assert monitor.state("paced") == ["good", "good"]
    monitor.wait_for(lambda: "overdue" in monitor.state("paced"))
    shows(monitor, "paced", "uncertain", 1.1)
    monitor.deliver("paced", at(sim, rng, 1.1))
    assert monitor.state("paced") == ["good", "good"]


def test_the_pace_is_that_of_measuring_whatever_a_backlog_or_an_outage_does():
    pace, now = Pace(), 0
    for interval, step in [(60, 60)] * 10 + [(86400, 60)] + [(0.1, 60)] * 30:
        pace.deliver(now := now + interval, step)
        assert pace.allowance in (None, 300)
    assert pace.allowance == 300
    burst = Pace()
    for k in range(100):
        burst.deliver(k / 1000, math.inf)
    assert burst.allowance is None


@pytest.mark.study
def test_wrong_clocks_raise_alarms_once_they_have_outlasted_a_backlog(monitor, sim, rng):
    def send():
        monitor.deliver("backdated", at(sim, rng, 1), run="b", time=time.time() - 3600)
        return monitor.state("backdated")

    monitor.deliver("backdated", at(sim, rng, 1))
    assert send() == ["uncertain", "good"]
    monitor.wait_for(lambda: send() == ["bad", "failure", "backdated"])
    for maintenance in (True, False):
        before = len(monitor.events("reload"))
        changed = {"backdated": sim.instrument(maintenance=maintenance)}
        monitor.configure(instruments=monitor.config["instruments"] | changed)
        monitor.wait_for(lambda before=before: len(monitor.events("reload")) > before)
    monitor.wait_for(lambda: send() == ["uncertain", "out-of-specification", "delayed"])


@pytest.fixture
def mirrored(tmp_path, sim, awkward):
    """A monitor with a faulty source, and a function that returns what a sink last saw."""
    options = {"process": awkward[0] | {"cwd": tmp_path}, "sinks": [{"kind": "mirror"}]}
    options["status"], seen = {"port": free_port()}, tmp_path / "live.json"
    with forked_monitor(tmp_path, {"nir": sim.instrument()}, [{"kind": "faulty"}], **options) as m:
        m.wait_for(seen.exists)
        yield m, lambda: json.loads(seen.read_text())


def test_a_value_from_before_a_sources_fault_stays_bad_after_it(mirrored, tmp_path, sim, rng):
    monitor, seen = mirrored
    monitor.deliver("nir", at(sim, rng, 1))
    (tmp_path / "fault").touch()
    monitor.wait_for(lambda: seen()["live"]["nir"]["alarms"] == ["source"])
    (tmp_path / "fault").unlink()
    monitor.wait_for(lambda: monitor.state("nir") == ["bad", "good"])
    monitor.deliver("nir", at(sim, rng, 1))
    good = {"quality": "good", "alarms": [], "count": 2, "products": {}}
    monitor.wait_for(lambda: seen()["live"]["nir"] == good)
    beat = seen()["heartbeat"]
    monitor.wait_for(lambda: seen()["heartbeat"] > beat)
    assert monitor.stop() == 0 and seen()["live"]["nir"]["quality"] == "bad"


@pytest.mark.study
def test_outputs_show_failure_while_the_monitors_own_loop_hangs(mirrored, tmp_path, sim, rng):
    monitor, seen = mirrored

    def qualities():
        page = api(f"http://127.0.0.1:{monitor.config['status']['port']}", "instruments")
        return {seen()["live"]["nir"]["quality"], page["instruments"][0]["quality"]}

    monitor.deliver("nir", at(sim, rng, 1))
    monitor.wait_for(lambda: qualities() == {"good"})
    (tmp_path / "hang").touch()
    monitor.wait_for(lambda: qualities() == {"bad"})
    (tmp_path / "hang").unlink()
    monitor.wait_for(lambda: qualities() == {"good"})


def test_neither_an_old_measurement_nor_a_wild_clock_takes_the_live_value(tmp_path, sim, rng):
    page, metrics, now = free_port(), free_port(), time.time()
    outputs = {"status": {"port": page}, "sinks": [{"kind": "prometheus", "port": metrics}]}

    def shown():
        return api(f"http://127.0.0.1:{page}", "instruments")["instruments"][0]["latest"]

    def scraped():
        return request(f"http://127.0.0.1:{metrics}/metrics")[2].decode()

    with forked_monitor(tmp_path, {"nir": sim.instrument()}, **outputs) as monitor:
        for count, (run, seq, age, live) in enumerate(
            [
                ("a", 1, 900, ("a", 1)),
                ("a", 0, 800, ("a", 1)),
                ("last week", 0, 600_000, ("a", 1)),
                ("wild", 0, -1e9, ("wild", 0)),
                ("a", 2, 700, ("a", 2)),
                ("a", 3, 750, ("a", 3)),
                ("fast", 0, -3600, ("fast", 0)),
                ("b", 0, -1800, ("b", 0)),
            ],
            1,
        ):
            monitor.deliver("nir", sim.steady(rng, 1), run=run, seqs=[seq], time=now - age)
            latest = shown()
            assert (latest["run"], latest["seq"]) == live
            monitor.wait_for(lambda count=count: f'status="ok"}} {count}.0' in scraped())
            assert f'property="c0"}} {latest["predictions"]["c0"]["value"]}' in scraped()

        monitor.stop()
        del monitor.config["status"]
        monitor.configure(sinks=[])
        monitor.start()
        monitor.deliver("nir", sim.steady(rng, 1), run="last month", time=now - 3e6)
    assert monitor.column("SELECT run FROM results JOIN instruments ON id = last_result") == ["b"]
    flagged = monitor.column("SELECT run FROM results WHERE flags = 'superseded' ORDER BY id")
    assert flagged == ["a", "last week", "last month"]
