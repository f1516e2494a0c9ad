"""An instrument is measuring, idle or in maintenance, and the plant names its product and batch."""

import time
from functools import partial

import numpy as np
import pytest

from sigmaspec_plugins import InstrumentClient
from tests.support import cli
from tests.support.monitor import forked_monitor


@pytest.fixture(scope="module")
def monitor(tmp_path_factory, sim):
    products = {"lean": {"model": sim.path}, "rich": {"model": sim.other_path}}
    instruments = {
        name: sim.instrument(products=products) for name in ("graded", "refusing", "dropped")
    }
    instruments |= {name: sim.instrument(silence=0.3) for name in ("paused", "witness")}
    instruments |= {"late": sim.instrument(), "held": sim.instrument(maintenance=True)}
    with forked_monitor(tmp_path_factory.mktemp("states"), instruments) as monitor:
        yield monitor


def health(monitor, name):
    shown = cli.run("results", monitor.database, "--show=health", "--instrument", name)
    return cli.rows(shown.stdout)[0]


def changes(monitor, name):
    sql = "SELECT detail FROM events WHERE kind = 'state' AND instrument = ? ORDER BY rowid"
    return monitor.column(sql, name)


def test_an_idle_instrument_has_no_value_and_no_silence_even_after_a_kill(monitor, sim, rng):
    monitor.wait_for(lambda: "silent" in monitor.state("paused"))
    monitor.tell("paused", "idle", "--batch=B1")
    assert monitor.state("paused") == ["bad", "good"]
    monitor.restart()
    # A probe in air.
    monitor.deliver("paused", sim.steady(rng, 8) + sim.interferent())
    monitor.deliver("witness", sim.steady(rng, 1))
    monitor.wait_for(lambda: "silent" in monitor.state("witness"))
    assert monitor.state("paused") == ["bad", "good"]
    assert (health(monitor, "paused")["state"], health(monitor, "paused")["batch"]) == (
        "idle",
        "B1",
    )
    assert monitor.query(
        "SELECT DISTINCT state, batch FROM results WHERE instrument = 'paused'"
    ) == [{"state": "idle", "batch": None}]
    monitor.tell("paused", "measuring")
    monitor.wait_for(lambda: "silent" in monitor.state("paused"))
    first, second = changes(monitor, "paused")
    assert first.startswith("idle, batch 'B1'; set by ") and "command" in second


def test_the_state_names_the_product_and_the_last_ones_value_isnt_good(monitor, sim, rng):
    monitor.tell("graded", "--product=lean")
    monitor.deliver("graded", X := sim.steady(rng, 1))
    assert monitor.live("graded") == ("good", 1)
    monitor.tell("graded", "--product=rich")
    assert monitor.live("graded") == ("uncertain", 1)
    monitor.deliver("graded", X, seqs=[0])
    monitor.deliver("graded", sim.steady(rng, 1))
    monitor.deliver("graded", sim.steady(rng, 1), product="lean")
    assert monitor.state("graded") == ["good", "good"], "a resent message is no conflict"
    rows = monitor.query("SELECT product, model FROM results WHERE instrument = 'graded'")
    lean, rich = ("lean", sim.model.hash), ("rich", sim.other.hash)
    assert [tuple(row.values()) for row in rows] == [lean, rich, lean]


def test_a_product_that_a_reload_drops_isnt_served_by_another_model(monitor, sim, rng):
    monitor.tell("dropped", "--product=rich")
    instruments = monitor.config["instruments"] | {"dropped": sim.instrument()}
    monitor.reload(partial(monitor.configure, instruments=instruments))
    monitor.deliver("dropped", sim.steady(rng, 1))
    assert monitor.live("dropped") == ("bad", None)
    monitor.tell("dropped", "--product=")
    monitor.deliver("dropped", sim.steady(rng, 1))
    assert monitor.live("dropped") == ("good", 1)


def test_a_change_is_refused_whole(monitor):
    arguments = "idle", "--product=Lean", "--batch=B9", "--connect", monitor.address
    assert "lean, rich" in cli.refusal("state", "refusing", *arguments)
    assert "graded" in cli.refusal("state", "nobody", *arguments)
    assert not changes(monitor, "refusing") and health(monitor, "refusing")["state"] == "measuring"


def test_a_measurement_that_arrives_late_belongs_to_the_batch_in_which_it_was_made(
    monitor, sim, rng
):
    monitor.tell("late", "--batch=first")
    made_at = time.time()
    monitor.tell("late", "idle")
    monitor.tell("late", "measuring", "--batch=second   ")
    monitor.deliver("late", sim.steady(rng, 1), time=made_at)
    assert monitor.live("late") == ("uncertain", 1)
    monitor.deliver("late", sim.steady(rng, 1))
    assert monitor.live("late") == ("good", 1)
    sql = "SELECT batch FROM results WHERE instrument = 'late' ORDER BY id"
    assert monitor.column(sql) == ["first", "second"]


def test_the_configurations_maintenance_overrides_the_plant_until_it_is_taken_out(monitor, sim):
    monitor.tell("held", "idle")
    assert health(monitor, "held")["health"] == "function-check"
    instruments = monitor.config["instruments"] | {"held": sim.instrument()}
    monitor.reload(partial(monitor.configure, instruments=instruments))
    assert health(monitor, "held")["state"] == "idle"
    assert changes(monitor, "held")[::2] == [
        "maintenance; set by the configuration",
        "idle; set by the configuration",
    ]


@pytest.mark.study
@pytest.mark.parametrize("told", [True, False], ids=["told", "not told"])
def test_a_simulated_week_of_batches_raises_no_alarm(tmp_path, sim, rng, told):
    """An hour takes 0.05 s, so a night or the weekend is longer than ``silence``."""
    limits = {"c1": {"low": 0.6, "high": 1.4}}
    settings = sim.instrument(silence=0.6, specifications=limits, checks={"tile": {}})
    with (
        forked_monitor(tmp_path, {"nir": settings}) as monitor,
        InstrumentClient(monitor.address, "nir", None, timeout=60) as client,
    ):
        tell = client.set_state if told else lambda *_, **__: None
        tell("idle")
        for day in range(7):
            client.send(sim.steady(rng, 1)[0], check="tile")
            for shift in range(2 * (day not in (3, 4))):
                tell("measuring", batch=f"{day}-{shift}")
                # c0 turns into c2, from a charge that differs a little in each batch.
                done = 1 - np.exp(-np.linspace(0, 4, 60))[:, None]
                Y = rng.normal([1.2, 1, 0.8], 0.03) + done * [-0.4, 0, 0.4]
                for x in sim.spectra(rng, Y):
                    client.send(x)
                tell("idle")
                client.send(rng.normal(0, 0.002, 120)) if told else None
            client.flush()
            time.sleep(16 * 0.05)
        # The monitor has looked at the time of every pause before it stores this.
        tell("measuring", batch="next week")
        client.send(sim.steady(rng, 1)[0])
        client.flush()
        raised = monitor.events("alarm")
    if told:
        assert not raised
        assert monitor.column("SELECT results FROM batches ORDER BY started") == [60] * 10 + [1]
    else:
        assert sum(detail.startswith("silent") for detail in raised) >= 5
