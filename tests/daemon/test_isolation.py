"""A plugin that is slow, hangs or raises costs only its own measurements."""

import signal

import numpy as np
import pytest

from tests.support.monitor import forked_monitor

RAISE, EXIT, SLEEP, SPIN, PAUSE, PLOD = ([order, 1.0, 1.0, 1.0] for order in range(1, 7))
PLAIN = [0, 1.0, 2.0, 3.0]


@pytest.fixture(scope="module")
def monitor(tmp_path_factory, sim, awkward):
    folder, (options, odd) = tmp_path_factory.mktemp("isolation"), awkward
    names = "raises", "slow", "flooding", "modest", "scripted", "pausing"
    with forked_monitor(
        folder,
        {"nir": sim.instrument(), **dict.fromkeys(names, odd)},
        [{"kind": "scripted"}],
        options | {"cwd": folder},
        sinks=[{"kind": "hanging"}, {"kind": "raising"}],
        queue_limit=50,
    ) as monitor:
        monitor.wait_for(lambda: len(outcomes(monitor, "scripted")) == 3)
        yield monitor


@pytest.fixture
def gate(monitor):
    """The file that lets a slow evaluation finish."""
    path = monitor.path.with_name("go")
    path.unlink(missing_ok=True)
    yield path
    path.touch()


def outcomes(monitor, name):
    sql = "SELECT ifnull(value, reason) FROM results LEFT JOIN estimates ON result = id"
    return monitor.column(sql + " WHERE instrument = ? ORDER BY seq", name)


def test_a_method_that_raises_or_exits_costs_only_that_measurement(monitor):
    monitor.deliver("raises", [PLAIN, PLAIN, RAISE, PLAIN, EXIT, PLAIN])
    assert outcomes(monitor, "raises") == [
        *(6, 6, "ZeroDivisionError: as ordered"),
        *(6, "SystemExit: as ordered", 6),
    ]


@pytest.mark.parametrize("slow", [SLEEP, SPIN])
def test_others_are_acknowledged_while_a_slow_method_works(monitor, gate, sim, rng, slow):
    held, served = set(), set()
    for x in sim.steady(rng, 20):
        held |= monitor.send("slow", [slow])
        served |= monitor.send("nir", [x])
    monitor.wait(served)
    monitor.deliver("nir", sim.steady(rng, 500))
    assert not held & monitor.acknowledgements()
    gate.touch()
    monitor.wait(held)
    assert set(outcomes(monitor, "slow")) == {3}


def test_a_slow_queue_that_overflows_keeps_raw_values_and_starves_no_one(monitor, gate, sim, rng):
    keys = monitor.send("flooding", [SLEEP] * 1000)
    monitor.deliver("nir", sim.steady(rng, 5))
    keys |= monitor.send("modest", [PLAIN])
    monitor.deliver("nir", sim.steady(rng, 1))
    gate.touch()
    monitor.wait(keys)

    found = outcomes(monitor, "flooding")
    assert 50 <= found.count(3) < 600
    assert all(outcome == 3 or outcome.startswith("overload") for outcome in found)
    sql = "SELECT count(*) FROM results JOIN spectra ON result = id WHERE instrument = 'flooding'"
    assert monitor.column(sql) == [1000]
    assert outcomes(monitor, "modest") == [6]
    assert not monitor.query("SELECT * FROM gaps") and not monitor.events("gap")


def test_a_method_that_is_slow_to_call_still_gets_batches(monitor, gate):
    monitor.deliver("pausing", [PAUSE])
    monitor.deliver("pausing", [PAUSE] * 30)
    sizes = list(map(int, monitor.path.with_name("calls.txt").read_text().split()))[1:]
    assert sum(sizes) == 30 and len(sizes) < 15


def test_a_burst_for_a_quick_method_waits_and_none_of_it_is_turned_away(monitor, sim, rng):
    monitor.deliver("nir", sim.steady(rng, 3000))
    assert not monitor.query("SELECT * FROM results WHERE instrument = 'nir' AND reason NOT NULL")


def test_sinks_that_hang_or_raise_are_logged_and_stall_nothing(monitor, sim, rng):
    for x in sim.steady(rng, 300):
        monitor.deliver("nir", [x])
    for words in ("hanging is behind", "raising: RuntimeError: no luck"):
        monitor.wait_for(lambda words=words: words in " ".join(monitor.events("sink-error")))


def test_a_source_that_raises_is_asked_again_and_its_axes_are_compared(monitor):
    turned, shifted, refused = outcomes(monitor, "scripted")
    assert (turned, refused) == (7, "the lamp is off")
    assert "axis" in shifted or "resample" in shifted
    assert "scripted: OSError: unplugged" in monitor.events("source-error")


def test_a_backlog_for_one_model_doesnt_stand_in_another_s_way(tmp_path, sim, awkward, rng):
    instruments = {"odd": awkward[1], "nir": sim.instrument()}
    with forked_monitor(tmp_path, instruments, process=awkward[0] | {"cwd": tmp_path}) as monitor:
        backlog = monitor.send("odd", [PLOD] * 6000)
        monitor.deliver("nir", sim.steady(rng, 1))
        assert len(monitor.acknowledged) < 5000
        (tmp_path / "go").touch()
        monitor.wait(backlog)
    assert set(outcomes(monitor, "odd")) == {3}


def test_a_second_signal_stores_what_a_hung_method_holds(tmp_path, sim, awkward, rng):
    instruments = {"odd": awkward[1], "nir": sim.instrument()}
    with forked_monitor(tmp_path, instruments, process=awkward[0] | {"cwd": tmp_path}) as monitor:
        monitor.send("odd", [SLEEP] * 3)
        monitor.deliver("nir", sim.steady(rng, 1))
        monitor.process.send_signal(signal.SIGINT)
        assert monitor.stop() == 0
    assert all("stopped first" in reason for reason in outcomes(monitor, "odd"))
    raw = monitor.column("SELECT data FROM spectra WHERE shape = '[4]'")
    assert raw == [np.array(SLEEP).tobytes()] * 3
