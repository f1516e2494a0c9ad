"""Results are filed by batch, summed up, and matched with the laboratory by it."""

import json
import time
from dataclasses import replace

import numpy as np
import pytest

from sigmaspec import fit_model, load_model, read_references, read_spectra, save_model
from sigmaspec_plugins import MLPCR
from tests.status.history import api
from tests.support import cli, mixtures
from tests.support.monitor import forked_monitor
from tests.transport.bench import free_port

LEVELS = {"007": np.linspace(0.8, 1.0, 9), "=B2": np.linspace(1.02, 1.2, 10), "B 3": np.ones(4)}


@pytest.fixture(scope="module")
def monitor(tmp_path_factory, sim):
    """Three batches, a scan a second. Each ends with a check, and the last with an empty scan."""
    folder, rng = tmp_path_factory.mktemp("batches"), np.random.default_rng(5)
    data = replace(mixtures.dataset(*sim.draw(rng, 100)), units={"c0": "g/L"})
    save_model(fit_model(MLPCR(n_components=3), data, "nir"), folder / "nir.model")
    nir = {"model": "nir.model", "specifications": {"c0": {"high": 1.09}}, "checks": {"tile": {}}}
    with forked_monitor(
        folder, {"nir": nir, "odd": nir | {"profile": "nir"}}, status={"port": free_port()}
    ) as monitor:
        now = time.time() - 100
        for batch, levels in LEVELS.items():
            for level in levels:
                X = sim.spectra(rng, np.array([[level, 1, 1]]))
                monitor.deliver("nir", X, batch=batch, time=(now := now + 1))
            monitor.deliver("nir", sim.steady(rng, 1), batch=batch, check="tile", time=now + 0.5)
        monitor.deliver("nir", np.full((1, 120), np.nan), batch="B 3", time=now + 1)
        yield monitor


def table(monitor, command, *options):
    return json.loads(cli.run(command, monitor.database, *options, "--format=json").stdout)


def test_each_batch_has_its_bounds_mean_spread_and_share_in_specification(monitor):
    rows = table(monitor, "results", "--show=batches")
    summaries = [row for row in rows if row["property"] == "c0"]
    assert [(row["batch"], row["results"], row["rejected"]) for row in summaries] == [
        ("007", 9, 0), ("=B2", 10, 0), ("B 3", 5, 1),
    ]  # fmt: skip
    assert [row["in_specification"] for row in summaries] == [1, 0.4, 1]
    for row in summaries:
        own = table(monitor, "results", "--batch", row["batch"])
        values = [each["c0"] for each in own if each["status"] != "rejected"]
        assert values == pytest.approx(LEVELS[row["batch"]], abs=0.005)
        assert [row["mean"], row["sd"]] == pytest.approx([np.mean(values), np.std(values, ddof=1)])
        assert (row["start"], row["end"]) == (own[0]["measured_at"], own[-1]["measured_at"])
        assert row["unit"] == own[0]["c0_unit"] == "g/L"
    assert {row["in_specification"] for row in rows if row["property"] != "c0"} == {None}
    assert table(monitor, "results", "--show=batches", "--last=1") == rows[-3:]
    assert table(monitor, "results", "--show=batches", "--since", rows[3]["start"]) == rows[3:]
    assert "'007', '=B2', 'B 3'" in cli.refusal("results", monitor.database, "--batch=7")
    assert "--batch" in cli.refusal("results", monitor.database, "--show=events", "--batch=007")


def test_the_status_page_has_the_batches_and_keeps_checks_out_of_the_trend(monitor):
    url = f"http://127.0.0.1:{monitor.config['status']['port']}"
    batches = [each["batch"] for each in api(url, "trend", instrument="nir")["results"]]
    assert batches == ["007"] * 9 + ["=B2"] * 10 + ["B 3"] * 5
    assert api(url, "instruments")["instruments"][0]["units"] == {"c0": "g/L"}
    (chart,) = api(url, "checks", instrument="nir")["checks"]
    assert (chart["check"], len(chart["readings"])) == ("tile", 9)


@pytest.mark.parametrize(
    ("text", "options", "results", "bias"),
    [
        ("Batch,c0\n007,0.85\n=b2,1.06\n", [], 19, 0.05),
        ("sample,lot,c0\nx,007,0.85\ny,=B2,1.06\n", ["--batch-column=lot"], 19, 0.05),
        ("lot,c0\n007,1.0\n=B2,1.2\n", ["--batch-column=lot", "--window=0.5s"], 2, 0),
    ],
    ids=["headed batch", "a named column", "the end of each"],
)
def test_the_laboratory_matches_by_batch(monitor, tmp_path, text, options, results, bias):
    (path := tmp_path / "lab.csv").write_text(text)
    (row,) = table(monitor, "lab", path, *options)
    assert (row["samples"], row["results"]) == (2, results)
    assert row["bias"] == pytest.approx(bias, abs=0.003)


def test_an_update_from_the_database_knows_the_batches(monitor, tmp_path):
    (path := tmp_path / "lab.csv").write_text("batch,c0\n007,0.9\n=B2,1.11\nB 3,1\n")
    table(monitor, "lab", path)
    assert read_references(monitor.database).labels["batch"] == list(LEVELS)
    model, new = monitor.path.with_name("nir.model"), tmp_path / "new.model"
    cli.run("update", model, "--database", monitor.database, "-o", new)
    assert list(load_model(new).corrections["nir"].samples.batches) == list(LEVELS)


def test_only_the_process_shapes_a_batch_a_bias_or_an_update(tmp_path, sim, rng):
    def scan(level, sample="s", **header):
        X = sim.spectra(rng, np.array([[level, 1, 1]]))
        monitor.deliver("nir", X, samples=[sample], batch="B", **header)

    with forked_monitor(tmp_path, {"nir": sim.instrument()}) as monitor:
        scan(0.9)
        scan(1.3, seqs=[0])
        scan(1.3, check="tile")
        monitor.tell("nir", "maintenance")
        scan(1.3)
        scan(1.1, "off line")
        monitor.tell("nir", "measuring")
        # A clock that has jumped may have dated it out of maintenance.
        scan(1.3, time=time.time() + 2)
    assert "in-doubt superseded" in monitor.column("SELECT flags FROM results")
    assert [row["seq"] for row in table(monitor, "results", "--batch=B")] == [0]
    assert table(monitor, "results", "--show=batches")[0]["mean"] == pytest.approx(0.9, abs=0.005)
    for samples, (text, *options) in enumerate(
        [
            ("batch,c0\nB,0.9\n",),
            ("sample,c0\ns,0.9\n",),
            (f"time,c0\n{time.time()},0.9\n", "--window=1h"),
            ("sample,c0\noff line,1.1\n",),
        ],
        1,
    ):
        (path := tmp_path / "lab.csv").write_text(text)
        (row,) = table(monitor, "lab", path, *options)
        assert row["samples"] == row["results"] == samples and row["rmse"] < 0.005
    learnt = sim.model.evaluate(read_spectra(monitor.database).values).values[:, 0]
    assert learnt == pytest.approx([0.9, 0.9, 0.9, 1.1], abs=0.005)


def test_a_blank_is_counted_and_left_out_of_a_batchs_figures_but_a_mild_outlier_isnt(
    monitor, sim, rng
):
    mild = sim.steady(rng, 1) + 0.002 * (-1) ** np.arange(120)
    monitor.deliver("odd", np.vstack([mild, rng.normal(0, 0.002, 120)]), batch="last")
    row = table(monitor, "results", "--show=batches", "--batch=last")[0]
    assert (row["results"], row["outliers"], row["in_specification"]) == (2, 2, 1)
    assert row["mean"] == pytest.approx(1, abs=0.005)
