"""The main job on real spectra: fit on m5, transfer to mp5 and mp6, and monitor all three."""

import numpy as np
import pytest

from tests.support import cli, corn
from tests.support.monitor import forked_monitor

INSTRUMENTS = ("m5", "mp5", "mp6")


def kennard_stone(X, count):
    distances = np.linalg.norm(X[:, None] - X, axis=2)
    chosen = list(np.unravel_index(distances.argmax(), distances.shape))
    while len(chosen) < count:
        chosen.append(distances[chosen].min(axis=0).argmax())
    return chosen


@pytest.fixture(scope="module")
def sets(data):
    return {name: corn.load(data, name) for name in INSTRUMENTS}


@pytest.fixture(scope="module")
def fleet(tmp_path_factory, data, sets):
    """A monitor that has had each test set whole, as run 'a', and with gaps, as runs 0 to 6."""
    folder = tmp_path_factory.mktemp("corn")
    standards = corn.TRAIN[kennard_stone(sets["m5"].spectra.values[corn.TRAIN], 10)]
    for name, dataset in sets.items():
        for part, rows in {"train": corn.TRAIN, "std": standards, "new": corn.TEST}.items():
            some = dataset.spectra.take(rows)
            cli.write_table(folder / f"{part}_{name}.csv", some.values, some.axis, some.samples)
    cli.run(
        *("fit", "mlpcr", "train_m5.csv", "--reference", data / "corn" / "references.csv"),
        *("--components", corn.RANK, "--instrument", "m5", "-o", "m5.model"),
        cwd=folder,
    )
    for old, name in (("m5", "mp5"), ("mp5", "mp6")):
        cli.run(
            *("transfer", f"{old}.model", "--instrument", name, "-o", f"{name}.model"),
            *("--primary", "std_m5.csv", "--secondary", f"std_{name}.csv"),
            cwd=folder,
        )
    with forked_monitor(folder, {name: {"model": "mp6.model"} for name in INSTRUMENTS}) as monitor:
        keys = set()
        for name, dataset in sets.items():
            test = dataset.spectra.take(corn.TEST)
            for _ in range(2):
                keys |= monitor.send(name, test.values, samples=test.samples, seqs=range(20))
            for position, X in enumerate(corn.with_gaps(test.values)):
                keys |= monitor.send(name, X, run=str(position))
        monitor.wait(keys)
    return monitor


def score(fleet, sets, name, run):
    sql = "SELECT value FROM predictions WHERE instrument = ? AND run = ? AND property = ?"
    columns = [fleet.column(sql + " ORDER BY seq", name, run, p) for p in sets[name].properties]
    return corn.score(np.transpose(columns), sets[name])


@pytest.mark.parametrize("name", INSTRUMENTS)
def test_every_spectrum_is_stored_once_and_equals_predict(fleet, name):
    arguments = "predict", "mp6.model", f"new_{name}.csv", "--instrument", name
    expected = {r["sample"]: r for r in cli.rows(cli.run(*arguments, cwd=fleet.path.parent).stdout)}
    chosen = "WHERE instrument = ? AND run = 'a' ORDER BY seq"
    results = fleet.query(f"SELECT * FROM results {chosen}", name)
    predictions = fleet.query(f"SELECT * FROM predictions {chosen}", name)

    assert [row["sample"] for row in results] == list(expected) and len(predictions) == 80
    for row in results:
        printed = expected[row["sample"]]
        assert (row["status"], row["missing"]) == (printed["status"], int(printed["missing"]))
        for key in ("t2", "q"):
            assert row[key] == pytest.approx(float(printed[key]), rel=1e-9)
    for row in predictions:
        printed = [float(expected[row["sample"]][row["property"] + end]) for end in ("", "_sd")]
        assert [row["value"], row["sd"]] == pytest.approx(printed, rel=0, abs=1e-9)


@pytest.mark.parametrize(("name", "most"), [("m5", 0.32), ("mp5", 0.52)])
def test_scores_hold_and_a_missing_block_costs_little(fleet, sets, name, most):
    whole = score(fleet, sets, name, "a")
    gapped = np.mean([score(fleet, sets, name, str(position)) for position in range(7)])
    assert whole <= most
    assert gapped <= 1.15 * whole


@pytest.mark.parametrize("name", ["m5", "mp5"])
def test_imputed_channels_read_back_close_to_what_was_measured(fleet, sets, name):
    shown = cli.run("results", fleet.database, "--show", "imputed", "--instrument", name)
    rows = [row for row in cli.rows(shown.stdout) if row["run"] == "3"]
    measured = sets[name].spectra.values[corn.TEST, 315:385]
    assert [int(row["channel"]) for row in rows] == [*range(315, 385)] * 20
    errors = np.reshape([float(row["value"]) for row in rows], (20, 70)) - measured
    assert np.sqrt(np.mean(errors**2)) < 0.05 * measured.std(axis=0).mean()


def test_the_laboratory_report_agrees_with_the_score(fleet, sets, data):
    rows = cli.rows(cli.run("lab", fleet.database, data / "corn" / "references.csv").stdout)
    rmse = np.array([float(row["rmse"]) for row in rows if row["instrument"] == "mp5"])
    spread = sets["mp5"].references[corn.TRAIN].std(axis=0)
    assert np.sqrt(np.mean((rmse / spread) ** 2)) == pytest.approx(score(fleet, sets, "mp5", "a"))
