"""A scan belongs to the state in which it was made, however late it is and wrong its clock."""

import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sigmaspec_daemon._monitor.clock import InstrumentClock
from sigmaspec_plugins import InstrumentClient
from tests.support.monitor import forked_monitor, free_address

CLOCKS = "known", "unknown", "prompt"
NAMES = (
    *CLOCKS,
    "spooled",
    "graded",
    "slow",
    "stale",
    "overtaken",
    "backlog",
    "first",
    "own",
    "other",
)


@pytest.fixture(scope="module")
def monitor(tmp_path_factory, sim):
    products = {"lean": {"model": sim.path}, "rich": {"model": sim.other_path}}
    instruments = dict.fromkeys(NAMES, sim.instrument(products=products))
    with forked_monitor(tmp_path_factory.mktemp("clocks"), instruments) as monitor:
        yield monitor


def at(sim, rng, level):
    return sim.spectra(rng, np.array([[level, 1, 1]]))


def stored(monitor, name, column="flags"):
    return monitor.column(f"SELECT {column} FROM results WHERE instrument = ? ORDER BY id", name)


def set_ago(monitor, name, seconds, **changes):
    """Change the state, as of so many seconds ago."""
    with InstrumentClient(monitor.address, name, None, timeout=60) as client:
        client.set_state(**changes, time=time.time() - seconds)


@pytest.mark.parametrize("name", CLOCKS)
def test_a_fast_clock_doesnt_date_a_scan_out_of_maintenance(monitor, sim, rng, name):
    """These messages don't say how long they have waited, as those of release 1.2 don't."""

    def measure(level, at_time=None):
        monitor.deliver(name, at(sim, rng, level), time=(at_time or time.time()) + 90, batch="B")

    if name != "unknown":
        measure(0.9)
    with InstrumentClient(monitor.address, name, None, timeout=60) as client:
        client.set_state("maintenance")
        client.flush()
        scanned_at = time.time()
        client.set_state("measuring")
    if name == "prompt":
        measure(1.1, time.time() + 0.5)
        assert monitor.live(name) == ("good", 1.1)
        return
    measure(1.2, scanned_at - 1.5)
    measure(1.2, scanned_at - 1.4)
    assert monitor.live(name) == (("uncertain", 0.9) if name == "known" else ("bad", None))
    assert stored(monitor, name)[-2:] == ["in-doubt superseded"] * 2
    counted = monitor.column("SELECT results FROM batches WHERE instrument = ?", name)
    assert counted == [1] * (name == "known")
    if name == "known":
        # The rest of the backlog is of the process.
        measure(1.1, time.time() + 0.5)
        assert monitor.live(name) == ("good", 1.1)


def test_a_scan_that_waited_in_the_spool_for_longer_than_its_clock_is_fast(
    monitor, sim, rng, tmp_path
):
    monitor.deliver("spooled", at(sim, rng, 0.9))
    monitor.tell("spooled", "maintenance")
    # The link is down, and the clock has just been set two seconds ahead.
    with InstrumentClient(free_address(), "spooled", tmp_path / "spool", timeout=0.01) as client:
        client.send(at(sim, rng, 1.2)[0], time=(dated := time.time() + 2))
    monitor.wait_for(lambda: time.time() > dated - 0.7)
    monitor.tell("spooled", "measuring")
    with InstrumentClient(monitor.address, "spooled", tmp_path / "spool", timeout=60) as client:
        client.flush()
        assert monitor.live("spooled") == ("uncertain", 0.9)
        assert stored(monitor, "spooled")[-1] == "maintenance superseded"
        client.send(at(sim, rng, 1.1)[0], time=time.time() + 2)
    assert monitor.live("spooled") == ("good", 1.1)


def test_a_late_scan_from_a_fast_clock_keeps_its_product_and_batch(monitor, sim, rng):
    def measure(ago):
        monitor.deliver("graded", at(sim, rng, 1), time=time.time() - ago + 90, waited=ago)

    set_ago(monitor, "graded", 300, product="lean", batch="A")
    measure(250)
    monitor.tell("graded", "--product=rich", "--batch=B")
    measure(60)
    assert monitor.live("graded") == ("uncertain", 1)
    measure(0)
    assert monitor.live("graded") == ("good", 1)
    assert stored(monitor, "graded", "product || batch") == ["leanA", "leanA", "richB"]


@pytest.mark.parametrize(("name", "scans_lead"), [("own", 90), ("other", 0)])
def test_a_fast_clock_that_dates_the_changes_costs_no_scan(monitor, sim, rng, name, scans_lead):
    with InstrumentClient(monitor.address, name, None, timeout=60) as client:
        for batch in "ABC":
            client.set_state("idle", time=time.time() + 90)
            client.set_state("measuring", batch=batch, time=time.time() + 90)
            client.flush()
            client.send(at(sim, rng, 1)[0], time=time.time() + scans_lead)
    assert stored(monitor, name, "batch") == list("ABC") and monitor.live(name) == ("good", 1)


def test_a_scan_from_before_the_first_change_is_not_of_what_that_named(monitor, sim, rng):
    monitor.tell("first", "--product=rich", "--batch=B")
    monitor.deliver("first", at(sim, rng, 1), time=time.time() - 60, waited=60)
    assert monitor.live("first") == ("uncertain", 1) and stored(monitor, "first", "batch") == [None]


def test_a_slow_clock_puts_no_scan_of_a_pause_or_a_later_batch_into_a_batch(monitor, sim, rng):
    def measure(ago):
        monitor.deliver("slow", at(sim, rng, 1), time=time.time() - ago - 90, waited=ago)

    set_ago(monitor, "slow", 300, batch="A")
    for ago in (60, 30, 0):
        measure(ago)
    for change in (["--batch=B"], ["maintenance"]):
        monitor.tell("slow", *change)
        measure(0)
    assert stored(monitor, "slow") == [None] * 3 + ["in-doubt superseded"] * 2
    assert monitor.column("SELECT results FROM batches WHERE instrument = 'slow'") == [3]


def test_a_fast_clock_doesnt_make_an_old_scan_fresh(monitor, sim, rng):
    monitor.deliver("stale", at(sim, rng, 1), waited=3600)
    assert monitor.state("stale") == ["uncertain", "out-of-specification"]
    # A sender may have had a key of that name all along.
    monitor.deliver("stale", at(sim, rng, 1), waited="a while")
    assert monitor.state("stale") == ["good", "good"]


def test_a_late_change_doesnt_undo_what_has_been_set_since(monitor, sim, rng, tmp_path):
    with InstrumentClient(free_address(), "overtaken", tmp_path / "spool", timeout=0.01) as client:
        for batch in "AB":
            client.set_state("measuring", batch=batch)
            client.send(at(sim, rng, 0.9)[0])
        # Longer than a message takes to arrive, even on a busy machine.
        time.sleep(0.5)
    monitor.tell("overtaken", "maintenance")
    with InstrumentClient(monitor.address, "overtaken", tmp_path / "spool", timeout=60) as client:
        client.send(at(sim, rng, 1.2)[0])
    assert monitor.state("overtaken") == ["uncertain", "function-check"]
    monitor.restart()
    monitor.tell("overtaken", "measuring")
    monitor.deliver("overtaken", at(sim, rng, 1.1))
    assert stored(monitor, "overtaken", "batch") == ["A", "B", None, "B"]


def test_a_backlog_from_before_maintenance_stays_out_of_the_new_baseline(monitor, sim, rng):
    set_ago(monitor, "backlog", 300, state="measuring", batch="old lamp")
    monitor.tell("backlog", "maintenance")
    monitor.tell("backlog", "measuring", "--batch=new lamp")
    monitor.deliver("backlog", sim.steady(rng, 60) + 0.0006, time=time.time() - 100)
    monitor.deliver("backlog", sim.steady(rng, 130))
    assert monitor.state("backlog")[1:] == ["good"]


@given(
    error=st.sampled_from([-86400, -90, 0, 0.5, 90, 3e7]),
    made=st.lists(st.floats(21, 1000), min_size=1, max_size=20).map(sorted),
)
def test_a_clock_that_has_been_heard_promptly_dates_no_scan_of_a_backlog_late(error, made):
    clock = InstrumentClock()
    for now in (0, 20):
        clock.date(now + error, now, changed_at=0)
    for place, moment in enumerate(made):
        found = clock.date(moment + error, now := 1000 + place / 10, changed_at=500)
        assert found.earliest <= min(moment + 1, found.likeliest)
        assert found.likeliest <= found.latest <= now + 1


def test_a_clock_that_is_put_right_is_trusted_again():
    clock = InstrumentClock(lead=90)
    assert [clock.date(now, now, 995).earliest for now in (1000, 1005, 1011)] == [910, 915, 1011]
