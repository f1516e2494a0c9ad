"""One instrument measures several products, each with its own model, limits and alarms."""

import json
import os
import signal
import subprocess

import numpy as np
import pytest

from sigmaspec import read_references
from tests.status.history import api
from tests.support import cli
from tests.support.monitor import forked_monitor
from tests.transport.bench import free_port


def products(sim):
    return {
        "lean": {"model": sim.path, "specifications": {"c0": {"high": 0.9}}},
        "rich": {"model": sim.other_path, "specifications": {"c0": {"low": 1.1}}},
    }


@pytest.fixture(scope="module")
def monitor(tmp_path_factory, sim, awkward):
    folder, names = (
        tmp_path_factory.mktemp("products"),
        ("mixed", "graded", "unknown", "shown", "timed"),
    )
    instruments = {name: sim.instrument(products=products(sim)) for name in names}
    instruments["only"] = {"profile": "nir", "products": products(sim)}
    options = {"sinks": [{"kind": "mirror"}], "status": {"port": free_port()}}
    with forked_monitor(folder, instruments, process=awkward[0] | {"cwd": folder}, **options) as m:
        yield m


def at(sim, rng, level, count):
    return sim.spectra(rng, np.tile([level, 1, 1], (count, 1)))


def table(monitor, command, *options):
    return cli.rows(cli.run(command, monitor.database, *options).stdout)


def mirrored(monitor):
    """What the sink was last told. It has a thread of its own, so that may be nothing yet."""
    monitor.wait_for((path := monitor.path.with_name("live.json")).exists)
    return json.loads(path.read_text())


def test_each_product_gets_its_own_model_and_results_keep_their_order(monitor, sim, rng):
    X, keys = sim.draw(rng, 90)[0], set()
    headers = [{"product": "lean"}, {"product": "rich"}, {}] * 30
    for x, header in zip(X, headers, strict=True):
        keys |= monitor.send("mixed", [x], **header)
    monitor.wait(keys)

    assert monitor.column("SELECT seq FROM results WHERE instrument = 'mixed' ORDER BY id") == [
        *range(90)
    ]
    rich = table(monitor, "results", "--instrument=mixed", "--product=rich")
    assert {(row["product"], row["model"]) for row in rich} == {("rich", sim.other.hash)}
    assert [float(row["c0"]) for row in rich] == pytest.approx(sim.other.predict(X[1::3])[:, 0])
    again = table(monitor, "reprocess", sim.path, "--instrument=mixed", "--product=lean")
    assert [float(row["c0_change"]) for row in again] == pytest.approx([0] * 30, abs=1e-9)
    assert "choose from: 'lean', 'rich'" in cli.refusal("results", monitor.database, "--product=x")


@pytest.mark.parametrize(
    ("name", "header", "words"),
    [("unknown", {"product": "Lean"}, "no product 'Lean'"), ("only", {}, "names no product")],
)
def test_a_product_with_no_model_is_rejected_and_kept(monitor, sim, rng, name, header, words):
    monitor.deliver(name, at(sim, rng, 0.8, 1), product="lean")
    monitor.deliver(name, x := at(sim, rng, 0.8, 1), **header)
    sql = "SELECT * FROM results JOIN spectra ON result = id WHERE instrument = ? AND seq = 1"
    (row,) = monitor.query(sql, name)
    assert (row["status"], row["model"], row["data"]) == ("rejected", None, x.tobytes())
    assert words in row["reason"] and "lean, rich" in row["reason"]
    assert monitor.state(name)[0] == "bad"
    (again,) = table(
        monitor, "reprocess", sim.path, "--instrument", name, "--status=rejected", "--profile=nir"
    )
    assert float(again["c0"]) == pytest.approx(0.8, abs=0.01)


def test_a_change_of_grade_raises_nothing_and_each_keeps_its_own_alarms(monitor, sim, rng):
    def live():
        return mirrored(monitor)["live"]["graded"]

    for _ in range(2):
        monitor.deliver("graded", at(sim, rng, 0.8, 80), product="lean")
        # An offset that would be drift, against the other product's baseline.
        monitor.deliver("graded", at(sim, rng, 1.2, 80) + 0.0005, product="rich")
    assert not monitor.query("SELECT * FROM events WHERE instrument = 'graded' AND kind = 'alarm'")

    monitor.deliver("graded", at(sim, rng, 1, 5), product="lean")
    monitor.deliver("graded", np.array([[1.2, 1, 1]]) @ sim.pure, product="rich")
    (alarm,) = table(monitor, "results", "--show=alarms", "--instrument=graded")
    assert (alarm["alarm"], alarm["product"]) == ("specification:c0", "lean")
    (health,) = table(monitor, "results", "--show=health", "--instrument=graded")
    assert (health["product"], health["alarms"], health["quality"]) == ("rich", "", "good")
    monitor.wait_for(lambda: live()["count"] == 326)
    lean, rich = live()["products"].values()
    assert (lean["quality"], lean["alarms"], lean["count"]) == (
        "uncertain",
        ["specification:c0"],
        165,
    )
    assert (rich["quality"], rich["alarms"], live()["alarms"]) == ("good", [], [])


def test_the_status_page_and_the_laboratory_go_by_product(monitor, sim, rng, tmp_path):
    monitor.deliver("shown", at(sim, rng, 1, 1), samples=["own"])
    monitor.deliver("shown", at(sim, rng, 0.8, 2), samples=["l1", "l2"], product="lean")
    monitor.deliver("shown", at(sim, rng, 1.2, 1), samples=["r1"], product="rich")
    url = f"http://127.0.0.1:{monitor.config['status']['port']}"
    (shown,) = [
        each for each in api(url, "instruments")["instruments"] if each["instrument"] == "shown"
    ]
    assert (shown["product"], shown["specifications"]) == ("rich", {"c0": {"low": 1.1}})
    assert [each["latest"]["sample"] for each in shown["products"]] == ["l2", "r1"]
    for product, samples in {"lean": ["l1", "l2"], "": ["own"]}.items():
        trend = api(url, "trend", instrument="shown", product=product)
        assert [result["sample"] for result in trend["results"]] == samples

    path = cli.write_table(tmp_path / "lab.csv", [[0.7], [0.7], [1.4]], ["c0"], ["l1", "l2", "r1"])
    biases = {row["product"]: float(row["bias"]) for row in table(monitor, "lab", path)}
    assert biases == pytest.approx({"lean": 0.1, "rich": -0.2}, abs=0.01)
    assert read_references(monitor.database, product="lean").samples == ["shown l1", "shown l2"]
    with pytest.raises(ValueError, match="--product with one of: lean, rich"):
        read_references(monitor.database)


def test_a_window_that_holds_two_products_matches_only_if_one_is_named(monitor, sim, rng, tmp_path):
    monitor.deliver("timed", at(sim, rng, 0.8, 1), product="lean", time=1772366400)
    monitor.deliver("timed", at(sim, rng, 1.2, 1), product="rich", time=1772366460)
    for product, matched in [("", []), ("rich", ["1"])]:
        (path := tmp_path / "lab.csv").write_text(f"time,product,c0\n1772366430,{product},1.2\n")
        table(monitor, "lab", path, "--window=5m", "--instrument=timed")
        rows = table(monitor, "lab", "--instrument=timed", "--product=rich")
        assert [row["results"] for row in rows] == matched


@pytest.mark.study
def test_sinks_are_told_the_products_and_the_check_prints_their_table_alone(monitor, awkward):
    told = mirrored(monitor)["told"]
    assert told["mixed"][:3] == ["None", "lean", "rich"]
    assert {"overdue", "specification:c0", "bias:c2"} <= set(told["only"]) - {"None", "silent"}
    checked = subprocess.run(
        [*cli.COMMAND, "monitor", monitor.path, "--check"],
        env=os.environ | {"PYTHONPATH": str(awkward[0]["path"][0])},
        capture_output=True,
        text=True,
    )
    assert cli.rows(checked.stdout)[1] == {"instrument": "graded", "address": "1"}
    assert "only, product 'rich': " in checked.stderr


def test_a_products_alarm_outlives_a_kill_and_goes_with_the_product(tmp_path, sim, rng):
    with forked_monitor(tmp_path, {"nir": sim.instrument(products=products(sim))}) as monitor:
        monitor.deliver("nir", at(sim, rng, 1, 5), product="rich")
        monitor.stop(signal.SIGKILL)
        monitor.start()
        assert monitor.column("SELECT product FROM alarms") == ["rich"]
        monitor.configure(instruments={"nir": sim.instrument()})
        monitor.wait_for(lambda: monitor.events("alarm-cleared"))
        assert not monitor.query("SELECT 1 FROM alarms UNION SELECT 1 FROM products")
