"""``results``, ``lab`` and ``reprocess``, on the databases of two real monitors."""

import json
import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from sigmaspec import fit_model, read_spectra, save_model
from sigmaspec_plugins import MLPCR
from tests.support import cli, mixtures
from tests.support.monitor import forked_monitor

NOON = 1772366400  # 2026-03-01T12:00:00Z
SAMPLES = ["=1+1", *(f"Lot {k}" for k in range(1, 8))]


@pytest.fixture(scope="module")
def spectra(sim):
    """Eight simulated spectra: the seventh is an outlier, and the last is empty."""
    X = sim.draw(np.random.default_rng(1), 8)[0]
    X[6] += sim.interferent()
    X[7] = np.nan
    return X


@pytest.fixture(scope="module")
def stored(tmp_path_factory, sim, spectra):
    """Instrument a measured on the even minutes after noon, and b, elsewhere, on the odd ones."""
    paths = []
    for offset, name in enumerate("ab"):
        with forked_monitor(tmp_path_factory.mktemp(name), {name: sim.instrument()}) as monitor:
            for k, x in enumerate(spectra):
                monitor.deliver(name, [x], samples=[SAMPLES[k]], time=NOON + 60 * (2 * k + offset))
        paths.append(monitor.database)
    return paths


@pytest.fixture
def database(stored, tmp_path):
    return shutil.copy(stored[0], tmp_path / "50% #1?.db")


def table(*arguments):
    return cli.rows(cli.run(*arguments).stdout)


def numbers(rows, column):
    return np.array([float(row[column] or "nan") for row in rows])


def test_results_prints_every_digit_and_keeps_a_formula_as_text(database, sim, spectra):
    rows, expected = table("results", database), sim.model.evaluate(spectra)
    np.testing.assert_allclose(numbers(rows, "c1"), expected.values[:, 1], rtol=1e-9)
    np.testing.assert_allclose(numbers(rows, "c1_sd"), expected.sd[:, 1], rtol=1e-9)
    assert (rows[0]["sample"], rows[0]["measured_at"]) == ("'=1+1", "2026-03-01T12:00:00.000000Z")

    objects = json.loads(cli.run("results", database, "--format", "json").stdout)
    assert (objects[0]["sample"], objects[0]["c1"]) == ("=1+1", float(rows[0]["c1"]))
    assert (objects[7]["c1"], objects[7]["reason"]) == (None, "every channel is missing")
    assert json.loads(cli.run("results", database, "--format=json", "--until", 1).stdout) == []


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (["--last", 3], "b6 a7 b7"),
        (["--instrument", "b", "--last", 2], "b6 b7"),
        (["--status", "outlier", "--status", "rejected"], "a6 b6 a7 b7"),
        (["--since", "2026-03-01T13:02+01:00", "--until", NOON + 300], "a1 b1 a2"),
        (["--since", "1s"], ""),
    ],
)
def test_several_databases_are_filtered_and_merged_by_time(stored, options, expected):
    rows = table("results", *stored, *options)
    assert [row["instrument"] + row["seq"] for row in rows] == expected.split()


def test_events_and_raw_spectra_can_be_exported(database, tmp_path, sim, spectra):
    kinds = [row["kind"] for row in table("results", database, "--show", "events")]
    assert kinds == ["start", "model", "stop"]
    (tmp_path / "x.csv").write_text(cli.run("results", database, "--show", "spectra").stdout)
    again = read_spectra(tmp_path / "x.csv")
    np.testing.assert_array_equal(again.values[:7], spectra[:7])
    np.testing.assert_array_equal(again.axis, sim.axis)


def test_wrong_filters_and_paths_are_refused(database, tmp_path):
    assert "choose from: 'a'" in cli.refusal("results", database, "--instrument", "A")
    assert "--since is '1/3/26'" in cli.refusal("results", database, "--since", "1/3/26")
    assert "--status" in cli.refusal("results", database, "--show", "events", "--status", "ok")
    assert "no file" in cli.refusal("results", tmp_path / "absent.db")
    assert not (tmp_path / "absent.db").exists()


def test_lab_matches_by_name_and_reports_known_errors(database, tmp_path, sim, spectra):
    errors = np.array([0.1, 0.2, 0.6, 0.0])
    values = sim.model.predict(spectra[[4, 2, 3, 1]])[:, 0] - errors
    names = ["LOT4", "lot 2", "Lot 3", "Lot 1", "Lot 99"]
    path = cli.write_table(tmp_path / "lab.csv", np.c_[[*values, 1], range(5)], ["C0", "pH"], names)

    done = cli.run("lab", database, path)
    (row,) = cli.rows(done.stdout)
    assert (row["instrument"], row["property"], row["samples"]) == ("a", "c0", "4")
    expected = {
        "bias": 0.225,
        "rmse": np.sqrt(0.41 / 4),
        "sep": errors.std(ddof=1),
        "bias_se": errors.std(ddof=1) / 2,
        "coverage": 0.25,
    }
    assert {key: float(row[key]) for key in expected} == pytest.approx(expected)
    assert "'pH'" in done.stderr and "'Lot 99'" in done.stderr

    cli.run("lab", database, cli.write_table(path, [[values[2] + 0.4]], ["c0"], ["lot 3"]))
    assert float(table("lab", database)[0]["bias"]) == pytest.approx(0.125)


def test_lab_refuses_what_it_cant_compare(database, tmp_path):
    assert "no laboratory values" in cli.refusal("lab", database)
    path = cli.write_table(tmp_path / "lab.csv", [[1.0]], ["fat"])
    assert "c0, c1, c2" in cli.refusal("lab", database, path)


def test_reprocess_shows_the_differences_and_changes_nothing(database, sim, spectra):
    before = database.read_bytes()
    same = table("reprocess", database, sim.path)
    assert np.nanmax(np.abs(numbers(same, "c0_change"))) < 1e-9
    assert all(row["status"] == row["status_was"] for row in same)

    done = cli.run("reprocess", database, sim.other_path, "--status", "ok")
    new, old = (model.predict(spectra[:6])[:, 2] for model in (sim.other, sim.model))
    for column, expected in {"c2": new, "c2_was": old, "c2_change": new - old}.items():
        np.testing.assert_allclose(numbers(cli.rows(done.stdout), column), expected, atol=1e-9)
    assert f"c2 changes by {np.mean(new - old):+.3g}" in done.stderr
    assert database.read_bytes() == before


def test_reprocess_never_guesses_a_profile_or_an_axis(database, tmp_path, sim, rng):
    data, path = mixtures.dataset(*sim.draw(rng, 30)), tmp_path / "moved.model"
    moved = replace(data, spectra=replace(data.spectra, axis=sim.axis + 500))
    save_model(fit_model(MLPCR(n_components=3), moved, "mir"), path)
    assert "--profile" in cli.refusal("reprocess", database, path)
    assert {r["status"] for r in table("reprocess", database, path, "--profile", "mir")} == {
        "rejected"
    }


def test_reprocess_says_how_many_raw_values_have_expired(database, sim):
    with closing(sqlite3.connect(database)) as connection, connection:
        connection.execute("DELETE FROM spectra WHERE result <= 3")
    done = cli.run("reprocess", database, sim.path)
    assert len(cli.rows(done.stdout)) == 5 and "left out 3" in done.stderr
