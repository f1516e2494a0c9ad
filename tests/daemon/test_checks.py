"""A check sample is charted, is never live, and finds the gain that no process spectrum shows."""

import shutil
from functools import partial

import numpy as np
import pytest

from sigmaspec import fit_model, save_model
from sigmaspec_plugins import MLPCR, InstrumentClient
from tests.daemon.drifts import alarms_at
from tests.support import cli, corn
from tests.support.monitor import forked_monitor

ALARMED = ["uncertain", "maintenance-required", "check:tile"]


@pytest.fixture(scope="module")
def monitor(tmp_path_factory, sim):
    folder = tmp_path_factory.mktemp("checks")
    (folder / "drop").mkdir()
    checks = {
        "own": {},
        "apart": {},
        "stated": {"values": {"c0": 1.05}, "tolerances": {"c0": 0.02, "c1": 1, "c2": 1}},
        "filed": {"pattern": "tile*"},
    }
    instruments = {name: sim.instrument(checks={"tile": each}) for name, each in checks.items()}
    instruments["own"]["model"] = shutil.copy(sim.path, folder)
    source = {"kind": "folder", "path": "drop", "instrument": "filed", "settle_seconds": 0.05}
    with forked_monitor(folder, instruments, [source]) as monitor:
        yield monitor


def chart(monitor, name):
    shown = cli.run("results", monitor.database, "--show=checks", "--instrument", name)
    return [row for row in cli.rows(shown.stdout) if row["property"] == "c0"]


def test_a_flat_gain_raises_an_alarm_that_only_the_standard_can_clear(monitor, sim, rng):
    def scan(count=1, gain=1):
        monitor.deliver("own", gain * sim.steady(rng, count), check="tile")
        monitor.deliver("own", gain * sim.steady(rng, 1))
        return monitor.state("own")

    assert scan(10) == ["good", "good"]
    assert scan(gain=1.02) == ALARMED
    *_, last = chart(monitor, "own")
    assert float(last["deviation"]) == pytest.approx(0.02, abs=0.003) and last["status"] == "alarm"
    monitor.tell("own", "maintenance")
    monitor.restart()
    monitor.tell("own", "measuring")
    monitor.deliver("own", 1.02 * sim.steady(rng, 10))
    assert monitor.state("own") == ALARMED
    monitor.deliver("own", sim.steady(rng, 3), check="tile")
    assert monitor.state("own") == ["uncertain", "good"], "it was measured with the gain"
    assert scan() == ["good", "good"]

    assert scan(gain=1.02) == ALARMED
    monitor.reload(partial(shutil.copy, sim.other_path, monitor.path.with_name("nir.model")))
    assert scan(gain=1.02) == ["good", "good"] and "begins anew" in monitor.events("check")[-1]


def test_a_check_is_never_live_and_counts_for_no_other_alarm_or_baseline(monitor, sim, rng):
    monitor.deliver("apart", sim.spectra(rng, np.array([[0.9, 1, 1]])))
    monitor.deliver("apart", sim.steady(rng, 60), check="tile")
    monitor.deliver("apart", sim.steady(rng, 6) + sim.interferent(), check="unheard of")
    monitor.deliver("apart", np.full((6, 120), np.nan), check="tile")
    assert monitor.live("apart") == ("good", 0.9) and monitor.state("apart") == ["good", "good"]
    assert not monitor.query("SELECT * FROM baselines WHERE instrument = 'apart'")
    assert len(chart(monitor, "apart")) == 60
    assert "checks.unheard of]" in " ".join(monitor.events("check"))


def test_a_stated_value_is_judged_from_the_first_scan_even_in_maintenance(monitor, sim, rng):
    monitor.tell("stated", "maintenance")
    monitor.deliver("stated", sim.steady(rng, 1), check="tile")
    assert monitor.state("stated")[1:] == ["function-check", "check:tile"]
    (row,) = chart(monitor, "stated")
    assert (row["target"], row["allowance"]) == ("1.05", "0.02")


def test_a_pattern_marks_the_files_of_a_check_sample(monitor, sim, rng, tmp_path):
    for name, level in [("a.csv", 0.9), ("TILE 1.csv", 1.2)]:
        X = sim.spectra(rng, np.array([[level, 1, 1]]))
        cli.write_table(tmp_path / name, X, sim.axis).replace(monitor.path.parent / "drop" / name)
    monitor.wait_for(lambda: chart(monitor, "filed"))
    assert monitor.live("filed") == ("good", 0.9)

    log = cli.write_table(tmp_path / "log.csv", sim.steady(rng, 2), sim.axis, ["newer", "tile"])
    log.replace(monitor.path.parent / "drop" / "log.csv")
    monitor.wait_for(lambda: len(chart(monitor, "filed")) == 2)
    assert monitor.live("filed") == ("uncertain", 0.9)


@pytest.mark.parametrize(
    ("checks", "words"),
    [
        ({"tile": {"values": {"c9": 1}}}, "checks.tile.values.c9"),
        ({"tile": {"product": "lean"}}, "checks.tile.product"),
        ({"tile": {"patern": "*"}}, "did you mean 'pattern'"),
        ({"tile": {"tolerances": {"c0": 0}}}, "greater than 0"),
        ({"a: b": {}}, "no colon"),
    ],
)
def test_a_mistake_in_a_check_is_named(tmp_path, sim, checks, words):
    monitor = forked_monitor(tmp_path, {"nir": sim.instrument(checks=checks)})
    assert words in cli.refusal("monitor", monitor.path, "--check")


@pytest.mark.parametrize(
    ("scatter", "most_false", "least_found"), [(0.1, 0, 1), (0.5, 0.2, 0.98), (1, 2, 0.5)]
)
def test_the_charts_false_alarms_and_power_in_simulation(rng, scatter, most_false, least_found):
    false = [len(alarms_at(rng.normal(0, scatter, (500, 4)))) for _ in range(20)]
    shifted = rng.normal(0, scatter, (200, 13, 4))
    shifted[:, 10:, 0] += 3
    assert np.mean(false) <= most_false
    assert np.mean([max(alarms_at(each), default=0) >= 10 for each in shifted]) >= least_found


@pytest.mark.study
@pytest.mark.parametrize("noise", [1e-4, 1e-3])
def test_on_corn_a_gain_of_three_sd_is_found_within_three_checks(tmp_path, data, rng, noise):
    whole = corn.load(data, "m5")
    model = fit_model(MLPCR(n_components=corn.RANK), whole.take(corn.TRAIN), "m5")
    save_model(model, tmp_path / "m5.model")
    standards = {f"corn{k + 1}": whole.spectra.values[k] for k in corn.TEST[::4]}
    table = {"model": "m5.model", "profile": "m5", "checks": {"corn": {}}}
    with forked_monitor(tmp_path, dict.fromkeys(standards, table)) as monitor:
        for name, x in standards.items():
            found = model.evaluate([x, 1.001 * x], noise)
            gain = 1 + 0.003 / np.max(np.abs(found.values[1] - found.values[0]) / found.sd[0])
            with InstrumentClient(monitor.address, name, None, timeout=60) as client:
                for gains in ([1] * 500, [gain] * 3):
                    for each in gains:
                        client.send(rng.normal(each * x, noise), noise, check="corn")
                    client.flush()
            sql = "SELECT max(alarm) FROM checks WHERE instrument = ? GROUP BY result"
            active = np.array(monitor.column(sql, name))
            false = np.sum(np.diff(active[:500]) > 0)
            print(f"{name}: {false} false; a gain of {gain:.4f} gives {active[500:]}")
            assert false <= 2 and not active[499] and active[502]
