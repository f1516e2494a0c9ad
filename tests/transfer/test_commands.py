"""``standards``, ``transfer`` and ``fleet``, on simulated files."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sigmaspec import save_model, select_standards
from tests.support.cli import refusal, rows, run, write_table
from tests.transfer.instruments import SMALL, Instrument, Plant

TRANSFER = ("transfer", "--instrument", "second", "--secondary", "two.csv", "-o", "fleet.model")


@pytest.fixture
def folder(tmp_path):
    plant = Plant(constituents=3)
    model = plant.calibrate(instrument=Instrument(axis=SMALL))
    save_model(model, tmp_path / "first.model")
    standards = model.template(), plant.standards(model, Instrument(0.1, axis=SMALL), 6)[1]
    for name, spectra in zip(("one.csv", "two.csv"), standards, strict=True):
        write_table(tmp_path / name, spectra.values, spectra.axis, spectra.samples)
    return tmp_path


def test_transfer_prints_each_candidate_and_fleet_lists_the_result(folder):
    printed = run(*TRANSFER, "first.model", "--primary", "one.csv", cwd=folder).stdout
    for name in ("offset", "ds", "pds", "sst", "mlpca", "error-covariance", "response"):
        assert f"tried {name}" in printed
    table = [line.split() for line in printed.partition("best first:\n")[2].splitlines()]
    assert table[0] == ["candidate", "weight", "a", "b", "c"]
    weights = [int(row[2].rstrip("%")) for row in table[1:]]
    assert weights == sorted(weights, reverse=True)
    assert sum(weights) == pytest.approx(100, abs=3)
    listed = rows(run("fleet", "fleet.model", cwd=folder).stdout)
    described = [(row["instrument"], row["method"], row["standards"]) for row in listed]
    assert described == [("first", "primary", "")] * 3 + [("second", "auto", "6")] * 3
    assert f"a: expected error {float(listed[3]['expected_error']):.3g}" in printed
    assert "--replace" in refusal(*TRANSFER, "fleet.model", cwd=folder)
    run(*TRANSFER, "fleet.model", "--replace", "--method", "ds", cwd=folder)
    assert rows(run("fleet", "fleet.model", cwd=folder).stdout)[3]["method"] == "ds"


def test_standards_come_from_a_table_or_a_model_alike(folder):
    table, model = (run("standards", f, "-n", 6, cwd=folder) for f in ("one.csv", "first.model"))
    measured = [row["sample"] for row in rows((folder / "two.csv").read_text())]
    assert [row["sample"] for row in rows(table.stdout)] == measured
    assert model.stdout == table.stdout
    assert "from 40 usable" in refusal("standards", "one.csv", "-n", 41, cwd=folder)


@given(st.integers(0, 1000))
def test_kennard_stone_always_adds_the_furthest_sample(seed):
    X = np.random.default_rng(seed).normal(size=(12, 4))
    distance, chosen = np.linalg.norm(X[:, None] - X, axis=2), select_standards(X, 6)
    assert tuple(chosen[:2]) == max(combinations(range(12), 2), key=lambda pair: distance[pair])
    for count in range(2, 6):
        assert chosen[count] == np.argmax(distance[chosen[:count]].min(axis=0))


@given(st.integers(0, 1000))
def test_leverage_always_adds_the_sample_that_those_chosen_explain_least(seed):
    X = np.random.default_rng(seed).normal(size=(12, 8))
    chosen, X = select_standards(X, 5, "leverage"), X - X.mean(axis=0)
    for count in range(5):
        left = X - X @ np.linalg.pinv(X[chosen[:count]]) @ X[chosen[:count]]
        assert chosen[count] == np.argmax(np.sum(left**2, axis=1))
