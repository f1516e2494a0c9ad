"""Calibration samples that disagree with the rest are named, and can be left out."""

import numpy as np
import pytest
from sklearn.linear_model import Ridge

from sigmaspec import SigmaspecError, fit_model, load_model
from sigmaspec_plugins import MLLRR, MLPCA, MLPCR, PLS, SNV, SPA
from tests.support.cli import refusal, run, write_table
from tests.support.mixtures import bands, dataset, mixtures

PURE = bands(40)
METHODS = pytest.mark.parametrize(
    "method", [MLPCR(3), MLLRR(3), PLS(3), SPA(4), Ridge(1e-3)], ids=str
)
FIT = ("fit", "mlpcr", "x.csv", "--reference", "lab.csv", "--components", 3, "-o", "a.model")


def laboratory(rng, samples):
    X, Y = mixtures(rng, samples, PURE)
    return X, rng.normal(Y, 0.01)


@METHODS
@pytest.mark.parametrize(("samples", "factor"), [(14, 10), (40, 10), (40, 1.15), (150, 0.1)])
@pytest.mark.study
def test_a_wrong_reference_is_named_alone_and_robust_leaves_it_out(rng, method, samples, factor):
    X, Y = laboratory(rng, samples)
    Y[5, 1] *= factor
    named = fit_model(method, dataset(X, Y)).summary()["disagreeing references"]
    assert named.startswith(f"s5 (c1 is {Y[5, 1]:.4g}, but predicted ")
    assert ";" not in named
    robust, (new, truth) = fit_model(method, dataset(X, Y), robust=True), mixtures(rng, 50, PURE)
    assert list(robust.calibration.excluded) == ["s5"]
    assert np.std(robust.evaluate(new).values - truth) < 0.015


def test_wrong_references_do_not_hide_each_other_nor_in_their_replicates(rng):
    X, Y = laboratory(rng, 25)
    Y[[3, 9], 0] = 5
    groups = np.repeat(np.arange(25), 2)
    data = dataset(rng.normal(X[groups], 0.002), Y[groups], groups=groups)
    assert sorted(fit_model(PLS(3), data, robust=True).calibration.excluded) == [
        "s18",
        "s19",
        "s6",
        "s7",
    ]


def test_good_samples_are_seldom_named(rng):
    sizes = [12, 20, 40, 80] * 10
    models = [fit_model(MLPCR(3), dataset(*laboratory(rng, n)), robust=True) for n in sizes]
    assert sum(bool(model.calibration.excluded) for model in models) <= 2


@pytest.mark.parametrize("method", [MLPCR(3), PLS(3), MLPCA(3)], ids=str)
def test_a_spectrum_in_the_wrong_unit_is_named(rng, method):
    X, Y = laboratory(rng, 40)
    X[11] *= 3
    assert fit_model(method, dataset(X, Y)).summary()["unlike the other samples"] == "s11"


def test_the_sample_that_a_step_fails_on_is_named(rng):
    X, Y = laboratory(rng, 20)
    X[7] = 0.5
    with pytest.raises(SigmaspecError, match=r"sample 's7': a spectrum is flat.*--exclude"):
        fit_model(MLPCR(2), dataset(X, Y), preprocessing=[SNV()])
    model = fit_model(MLPCR(2), dataset(X, Y), preprocessing=[SNV()], robust=True)
    assert "flat" in model.calibration.excluded["s7"]


def test_one_replicate_that_disagrees_is_blamed_on_its_spectrum(rng):
    groups = np.repeat(np.arange(15), 4)
    X, Y = (part[groups] for part in mixtures(rng, 15, PURE, 0))
    X[9] += 0.05 * PURE[0]
    summary = fit_model(MLPCR(3), dataset(rng.normal(X, 0.002), Y, groups=groups)).summary()
    assert (summary["unlike the other samples"], summary["disagreeing references"]) == (
        "s9",
        "none",
    )


def test_the_command_names_and_excludes_and_the_file_and_the_report_remember(
    rng, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    X, Y = laboratory(rng, 30)
    Y[4, 0] *= 10
    write_table(tmp_path / "x.csv", X, 1000 + 2 * np.arange(40))
    write_table(tmp_path / "lab.csv", Y, list("abc"))
    plain = run(*FIT)
    assert "disagreeing references: s4 (a is " in plain.stdout
    assert "--robust" in plain.stderr

    assert "excluded: s9 (on request); s4 (a is " in run(*FIT, "--robust", "--exclude", "s9").stdout
    calibration = load_model("a.model").calibration
    assert list(calibration.excluded) == ["s9", "s4"]
    assert len(calibration.data.references) == 28
    run("report", "a.model")
    assert "s9 (on request); s4 (a is " in (tmp_path / "a.html").read_text("utf-8")
    assert "no sample 's99' to exclude" in refusal(*FIT, "--exclude", "s99")
