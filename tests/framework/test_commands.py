import subprocess
import sys

import numpy as np
import pytest

from sigmaspec import load_model
from sigmaspec_plugins import MLPCR
from tests.support.cli import refusal, rows, run, write_table
from tests.support.mixtures import bands, mixtures

AXIS, PURE = 1000 + 2 * np.arange(40), bands(40)
NAMES = [f"s{row}" for row in range(30)]
FIT = ("fit", "mlpcr", "x.csv", "--reference", "lab.csv", "-o", "a.model")


@pytest.fixture
def files(tmp_path, rng, monkeypatch):
    """Spectra, their errors, and references in another order."""
    monkeypatch.chdir(tmp_path)
    sd = rng.uniform(0.001, 0.01, (30, 40))
    X, Y = mixtures(rng, 30, PURE, sd)
    write_table(tmp_path / "x.csv", X, AXIS)
    write_table(tmp_path / "sd.csv", sd[::-1], AXIS, NAMES[::-1])
    write_table(tmp_path / "lab.csv", Y[::-1], ["a", "b", "c"], NAMES[::-1])
    return X, Y, sd


def columns(table, names):
    return np.array([[float(row[name]) for name in names] for row in table])


def test_fit_and_predict_match_samples_by_name_and_equal_the_python_calls(files):
    X, Y, sd = files
    run(*FIT, "--components", 3, "--sd", "sd.csv")
    table = rows(run("predict", "a.model", "x.csv", "--sd", "sd.csv").stdout)
    assert ",".join(table[0]) == "sample,a,a_sd,b,b_sd,c,c_sd,t2,q,missing,status"
    values, errors = MLPCR(3).fit(X, Y, sd).predict(X, sd, return_std=True)
    np.testing.assert_allclose(columns(table, "abc"), values, rtol=1e-9)
    np.testing.assert_allclose(columns(table, ["a_sd", "b_sd", "c_sd"]), errors, rtol=1e-9)


def test_the_rank_can_be_left_to_cross_validation(files):
    assert "chose 3 components" in run(*FIT, "--components", "auto").stderr
    assert load_model("a.model").calibration.estimator.n_components == 3


def test_without_references_the_rank_is_what_stands_above_the_noise(files):
    run("fit", "mlpca", "x.csv", "--sd", "sd.csv", "--components", "auto", "-o", "a.model")
    assert load_model("a.model").properties == ["pc1", "pc2", "pc3"]


def test_errors_are_estimated_from_a_replicate_column(tmp_path, rng):
    sd, mixture = np.geomspace(0.001, 0.1, 40), np.repeat(np.arange(15), 4)
    Y = rng.random((15, 3))[mixture]
    write_table(tmp_path / "x.csv", Y @ PURE + sd * rng.normal(size=(60, 40)), AXIS)
    write_table(tmp_path / "lab.csv", np.c_[mixture, Y], ["Mixture", "a", "b", "c"])
    run(*FIT, "--components", 3, "--replicates", "mixture", cwd=tmp_path)
    model = load_model(tmp_path / "a.model")
    assert model.properties == ["a", "b", "c"]
    found = np.sqrt(model.calibration.noise(Y @ PURE).diagonal().mean(axis=0))
    np.testing.assert_allclose(found, sd, rtol=0.4)


def test_preprocessing_and_settings_reach_the_model(files):
    steps = ["--preprocess", "range:low=1004,exclude=[[1010,1012],[1020,1020]]"]
    steps += ["--preprocess", "savgol:window=3,order=1"]
    run(*FIT, *steps, "--set", "n_components=3", "--property", "B", "--confidence", 0.95)
    model = load_model("a.model")
    assert len(model.calibration.prepared().spectra.axis) == 35
    assert (model.properties, model.calibration.estimator.confidence) == (["b"], 0.95)


def test_validate_prints_each_rank_and_property(files):
    table = rows(run("validate", *FIT[1:5], "--components", "2-3").stdout)
    assert [(row["components"], row["property"]) for row in table] == [
        (k, p) for k in "23" for p in "abc"
    ]
    assert columns(table[3:], ["r2"]).min() > 0.99 > columns(table[:3], ["r2"]).min()


def test_predict_reports_gaps_faults_and_rejections_and_keeps_names_as_text(files, tmp_path):
    X = files[0][:3].copy()
    run(*FIT, "--components", 3)
    X[0, 7], X[1, 20], X[2] = np.nan, 9, np.nan
    write_table(tmp_path / "new.csv", X, AXIS, ["=1+1", "b", "c"])

    result = run("predict", "a.model", "new.csv", "--details", "--imputed", "filled.csv")

    table, filled = rows(result.stdout), rows((tmp_path / "filled.csv").read_text())
    assert [row["sample"] for row in table] == ["'=1+1", "b", "c"]
    assert [row["missing"] for row in table] == ["1", "1", "40"]
    assert (table[1]["faults"], table[2]["status"], table[2]["a"]) == ("spike@1040", "rejected", "")
    assert "'c' is rejected: every channel is missing" in result.stderr
    expected = [[1014, files[0][0, 7]], [1040, files[0][1, 20]]]
    np.testing.assert_allclose(columns(filled, ["axis", "value"]), expected, atol=0.03)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("fit", "mlpcx", *FIT[2:]), "no method 'mlpcx'"),
        ((*FIT[:3], *FIT[5:]), "pass --reference"),
        (("fit", "mlpcr", "absent.csv", *FIT[3:]), "absent.csv"),
        ((*FIT, "--components", "many"), "whole number"),
        ((*FIT, "--components", 99), "at most 29"),
        ((*FIT, "--set", "colour=red"), "no setting 'colour'"),
        ((*FIT, "--set", "max_iter=lots"), "max_iter"),
        ((*FIT, "--set", "confidence=high"), "confidence"),
        ((*FIT, "--confidence", 99), "a fraction"),
        ((*FIT, "--property", "fat"), "choose from: a, b, c"),
        ((*FIT, "--replicates", "batch"), "column 'batch'"),
        ((*FIT, "--error-model", "uniform:sd=-1"), "positive"),
        ((*FIT, "--preprocess", "savgol:window=wide"), "window"),
        ((*FIT[:-1], "absent/a.model"), "can't write absent/a.model"),
        ((*FIT[:-1], "x.csv"), "x.csv is an input"),
        (("predict", "x.csv", "x.csv"), "not a sigmaspec model"),
        (("predict", "absent.model", "x.csv"), "absent.model"),
        (("validate", *FIT[1:5], "--components", "5-2"), "ranks such as"),
    ],
)
def test_bad_input_ends_in_one_line_that_names_it(files, arguments, message):
    assert message in refusal(*arguments)


def test_a_sample_without_references_is_named_or_skipped_on_request(files, tmp_path):
    write_table(tmp_path / "lab.csv", files[1][3:], ["a", "b", "c"], NAMES[3:])
    assert "lab.csv has no row for sample 's0' (and 2 more) of x.csv" in refusal(*FIT)
    assert "left out 3 samples" in run(*FIT, "--skip-unmatched").stderr


def test_help_imports_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "sigmaspec", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"sklearn", "matplotlib", "scipy"}


def test_rows_that_share_a_name_are_validated_together(files, tmp_path):
    write_table(
        tmp_path / "x.csv", np.repeat(files[0], 2, axis=0), AXIS, sorted(NAMES * 2, key=NAMES.index)
    )
    run(*FIT, "--components", 3)
    groups = load_model("a.model").calibration.data.groups
    assert (groups[::2] == groups[1::2]).all()
    assert len(set(groups)) == 30


@pytest.mark.parametrize("name", ["status", "a_sd"])
def test_a_property_may_not_take_the_name_of_another_column(files, tmp_path, name):
    write_table(tmp_path / "lab.csv", files[1], ["a", "b", name])
    assert f"'{name}' would clash" in refusal(*FIT)
    run(*FIT, "--property", "a")


def test_names_that_differ_only_in_case_stay_apart(files, tmp_path):
    X, Y, _ = files
    names = ["S1", *NAMES[1:]]
    write_table(tmp_path / "x.csv", X, AXIS, names)
    write_table(tmp_path / "lab.csv", Y, ["Co", "CO", "c"], names)
    run(*FIT, "--components", 3, "--exclude", "S1", "--exclude", "S 2")
    data = load_model("a.model").calibration.data
    assert data.properties == ["Co", "CO", "c"]
    np.testing.assert_array_equal(data.references, np.delete(Y, [0, 2], axis=0))
