"""Alarms rise when they should, clear when they should, and stay quiet otherwise."""

import signal

import numpy as np
import pytest

from tests.support import cli
from tests.support.monitor import forked_monitor


@pytest.fixture(scope="module")
def monitor(tmp_path_factory, sim):
    instruments = {
        **{name: sim.instrument() for name in ("calm", "outlying", "broken", "faulty", "ageing")},
        "limited": sim.instrument(specifications={"c0": {"low": 0.8, "high": 1.2}}, persistence=2),
        "wandering": sim.instrument(specifications={"c1": {"target": 1, "drift": 0.1}}),
        "restarted": sim.instrument(),
        "echoing": sim.instrument(silence=0.3),
        "serviced": sim.instrument(maintenance=True, silence=0.1),
    }
    with forked_monitor(tmp_path_factory.mktemp("alarms"), instruments) as monitor:
        yield monitor


def state(monitor, name):
    """Return an instrument's health, and then its active alarms."""
    health = monitor.column("SELECT health FROM instruments WHERE instrument = ?", name)
    return health + monitor.column("SELECT alarm FROM alarms WHERE instrument = ?", name)


def history(monitor, name):
    sql = "SELECT kind, detail FROM events WHERE instrument = ? AND kind LIKE 'alarm%'"
    rows = monitor.query(sql + " ORDER BY rowid", name)
    return [f"{row['kind']} {row['detail'].split(': ')[0]}" for row in rows]


def test_the_defaults_raise_nothing_in_a_long_run_with_single_outliers(monitor, sim, rng):
    X = sim.draw(rng, 10_000)[0]
    X[70::200] += sim.interferent(5)
    monitor.deliver("calm", X)
    assert (history(monitor, "calm"), state(monitor, "calm")) == ([], ["good"])


def test_outliers_must_persist_to_raise_and_stay_away_to_clear(monitor, sim, rng):
    def send(pattern):
        bad = np.array([mark == "x" for mark in pattern])[:, None]
        monitor.deliver("outlying", np.ones(3) @ sim.pure + bad * sim.interferent())
        return state(monitor, "outlying")

    assert send("xxxx.xxxx") == ["good"]
    assert send("x") == ["out-of-specification", "outliers"]
    assert send("....x....") == ["out-of-specification", "outliers"]
    assert send(".") == ["good"]
    assert history(monitor, "outlying") == ["alarm outliers", "alarm-cleared outliers"]


def test_an_instrument_whose_measurements_are_all_rejected_has_failed(monitor, sim, rng):
    monitor.deliver("broken", np.full((5, 120), np.nan))
    assert state(monitor, "broken") == ["failure", "rejected"]
    shown = cli.run("results", monitor.database, "--show", "health", "--instrument", "broken")
    (row,) = cli.rows(shown.stdout)
    assert (row["health"], row["alarms"], row["last_status"]) == ("failure", "rejected", "rejected")
    shown = cli.run("results", monitor.database, "--show", "alarms", "--instrument", "broken")
    assert "every channel is missing" in cli.rows(shown.stdout)[0]["detail"]
    monitor.deliver("broken", sim.steady(rng, 5))
    assert state(monitor, "broken") == ["good"]


def test_dead_channels_ask_for_maintenance(monitor, sim, rng):
    X = sim.steady(rng, 5)
    X[:, 60:70] = 0
    monitor.deliver("faulty", X)
    assert state(monitor, "faulty") == ["maintenance-required", "faulty-channels"]
    (detail,) = monitor.column("SELECT detail FROM alarms WHERE instrument = 'faulty'")
    assert detail == "imputing dead@1120 dead@1122 dead@1124 and 7 more (5 in a row)"


@pytest.mark.parametrize("level", [0.75, 1.25])
def test_a_product_off_specification_alarms_and_the_instrument_stays_good(monitor, sim, rng, level):
    monitor.deliver("limited", sim.spectra(rng, np.array([[level, 1, 1]])))
    assert state(monitor, "limited") == ["good"]
    monitor.deliver("limited", sim.spectra(rng, np.array([[level, 1, 1]])))
    assert state(monitor, "limited") == ["good", "specification:c0"]
    monitor.deliver("limited", sim.steady(rng, 5))
    assert state(monitor, "limited") == ["good"]


def test_a_property_drifts_when_the_textbook_ewma_crosses_its_limit(monitor, sim, rng):
    # After n results of a step of 0.2 the average has moved 0.2 (1 - 0.95^n): past 0.1 at 14.
    X = sim.spectra(rng, np.tile([1, 1.2, 1], (14, 1)))
    monitor.deliver("wandering", X[:13])
    assert state(monitor, "wandering") == ["good"]
    monitor.deliver("wandering", X[13:])
    assert state(monitor, "wandering") == ["good", "drift:c1"]
    monitor.deliver("wandering", sim.steady(rng, 20))
    assert state(monitor, "wandering") == ["good"]


def test_slow_drift_of_an_instrument_is_caught_before_it_gives_outliers(monitor, sim, rng):
    growth = np.r_[np.zeros(100), np.linspace(0, 1, 2000)][:, None]
    monitor.deliver("ageing", sim.draw(rng, 2100)[0] + growth * sim.interferent(0.012))
    assert history(monitor, "ageing")[:2] == ["alarm drift", "alarm outliers"]
    monitor.deliver("ageing", sim.draw(rng, 200)[0])
    assert state(monitor, "ageing") == ["good"]


def test_silence_is_a_failure_until_a_measurement_arrives(tmp_path, sim, rng):
    # A monitor of its own: one that is too busy to listen rightly raises `overdue` first.
    with forked_monitor(tmp_path, {"mute": sim.instrument(silence=0.5)}) as monitor:
        monitor.wait_for(lambda: state(monitor, "mute") == ["failure", "silent"])
        monitor.deliver("mute", sim.steady(rng, 1))
        assert history(monitor, "mute")[:2] == ["alarm silent", "alarm-cleared silent"]


def test_duplicates_dont_break_a_silence(monitor, sim, rng):
    X = sim.steady(rng, 1)
    monitor.deliver("echoing", X)
    monitor.wait_for(
        lambda: monitor.deliver("echoing", X, seqs=[0]) or "silent" in state(monitor, "echoing")
    )


def test_a_sender_that_starts_seq_again_has_failed_until_it_sends_something_new(monitor, sim, rng):
    for _ in range(2):
        monitor.deliver("restarted", sim.steady(rng, 3), seqs=range(3))
    monitor.deliver("restarted", sim.steady(rng, 1), run="old", time=5)
    assert state(monitor, "restarted") == ["failure", "conflict"]
    monitor.deliver("restarted", sim.steady(rng, 1), run="b")
    assert history(monitor, "restarted") == ["alarm conflict", "alarm-cleared conflict"]
    assert state(monitor, "restarted") == ["good"]


@pytest.mark.parametrize("days", [0, 1e-9], ids=["never kept", "expired"])
def test_a_conflict_is_told_from_a_repeat_without_the_raw_values(tmp_path, sim, rng, days):
    X = sim.steady(rng, 2)
    with forked_monitor(tmp_path, {"nir": sim.instrument()}, keep_raw_days=days) as monitor:
        monitor.deliver("nir", X[:1], time=5)
        monitor.wait_for(lambda: not monitor.query("SELECT * FROM spectra"))
        monitor.deliver("nir", X[:1], seqs=[0], time=6)
        assert state(monitor, "nir") == ["good"]
        monitor.deliver("nir", X[1:], seqs=[0], time=5)
        assert state(monitor, "nir") == ["failure", "conflict"]


def test_an_instrument_under_maintenance_is_stored_and_raises_nothing(monitor, sim, rng):
    monitor.deliver("serviced", sim.steady(rng, 10) + sim.interferent())
    assert (state(monitor, "serviced"), history(monitor, "serviced")) == (["function-check"], [])


def test_alarms_and_half_counted_streaks_survive_a_kill(tmp_path, sim, rng):
    bad = sim.steady(rng, 5) + sim.interferent()
    with forked_monitor(
        tmp_path, {name: sim.instrument() for name in ("raised", "rising")}
    ) as monitor:
        monitor.deliver("raised", bad)
        monitor.deliver("rising", bad[:4])
        monitor.stop(signal.SIGKILL)
    shown = cli.rows(cli.run("results", monitor.database, "--show", "health").stdout)
    assert [(row["health"], row["alarms"]) for row in shown] == [
        ("failure", "stopped outliers"),
        ("failure", "stopped"),
    ]
    with forked_monitor(tmp_path, monitor.config["instruments"]) as monitor:
        assert state(monitor, "raised") == ["out-of-specification", "outliers"]
        monitor.deliver("rising", bad[4:], run="b")
        monitor.deliver("raised", bad, run="b")
        assert history(monitor, "raised") == history(monitor, "rising") == ["alarm outliers"]
