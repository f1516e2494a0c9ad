"""Which errors apply in validation, what it can vary, and which rank it chooses."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.linear_model import Ridge

from sigmaspec import Covariance, Dataset, SigmaspecError, cross_validate, fit_model
from sigmaspec_plugins import MLPCR, PLS, SNV, ChannelError, SavitzkyGolay
from tests.support import corpus
from tests.support.cli import refusal, rows, run, write_table
from tests.support.mixtures import bands, dataset, mixtures

PURE = bands(40)


def test_a_data_sets_own_standard_deviations_apply_everywhere(rng):
    sd = np.where(rng.random((40, 40)) < 0.2, 1.0, 0.001)
    data = Dataset.from_arrays(*mixtures(rng, 40, PURE, sd), sd=sd)
    expected = fit_model(MLPCR(3), data).calibration.estimator.rmsecv_
    assert expected.max() < 0.002
    np.testing.assert_allclose(MLPCR(3).calibrate(data).rmsecv_, expected)
    np.testing.assert_allclose(cross_validate(MLPCR(3), data).rmsecv[0], expected, rtol=1e-4)


@pytest.mark.parametrize("method", [MLPCR(3), PLS(3)], ids=str)
def test_validation_takes_the_steps_and_the_error_model_of_a_fit(rng, method):
    sd = np.geomspace(0.001, 0.05, 40)
    data = dataset(*mixtures(rng, 30, PURE, sd))
    recipe = {"preprocessing": [SavitzkyGolay(5), SNV()], "error_model": ChannelError(sd)}
    expected = fit_model(method, data, **recipe).calibration.estimator.rmsecv_
    np.testing.assert_allclose(cross_validate(method, data, **recipe).rmsecv[0], expected)


@pytest.mark.parametrize(
    "method",
    [MLPCR(), MLPCR(offsets="both"), MLPCR(offsets="none"), PLS(), PLS(2, None, 0.99, [1, 1, 1])],
    ids=str,
)
def test_one_decomposition_for_all_ranks_gives_what_a_fit_of_each_does(rng, method):
    X, Y = mixtures(rng, 30, PURE, 0.02)
    scale = rng.uniform(1, 2, (30, 1, 1))
    noise = Covariance(scale[:, 0] ** 2 * np.linspace(1, 3, 40), scale * np.ones((40, 1)))
    found = cross_validate(method, dataset(X, Y, noise=noise), [2, 5], folds=2).predictions
    odd, even = np.arange(1, 30, 2), np.arange(0, 30, 2)
    for rank, predictions in zip([2, 5], found, strict=True):
        alone = method.set_params(n_components=rank)
        if method.property_components:
            alone.set_params(property_components=[rank] * 3)
        fresh = alone.fit(X[odd], Y[odd], noise.take(odd)).evaluate(X[even], noise.take(even))
        np.testing.assert_allclose(predictions[even], fresh.values, rtol=1e-7)


def test_a_property_with_its_own_rank_gets_the_regression_of_that_rank(rng):
    sd = np.geomspace(0.005, 0.05, 40)
    X, Y = mixtures(rng, 40, PURE, sd)
    found = MLPCR(5, property_components=[2, 5, [0, 1, 3]]).fit(X, Y, sd).evaluate(X).values
    two, three, five = (MLPCR(k).fit(X, Y, sd).evaluate(X).values for k in (2, 3, 5))
    expected = np.c_[two[:, 0], five[:, 1], (two[:, 2] + 3 * three[:, 2]) / 4]
    np.testing.assert_allclose(found, expected, rtol=1e-7)
    with pytest.raises(SigmaspecError, match="give 3 whole numbers"):
        MLPCR(5, property_components=[2, 6, 1]).fit(X, Y)


@pytest.mark.parametrize("method", [MLPCR, PLS])
def test_each_property_gets_the_components_that_it_needs_even_past_twenty(rng, method):
    pure = np.linalg.qr(rng.normal(size=(80, 26)))[0].T * np.geomspace(1, 0.002, 26)[:, None]
    amounts = rng.normal(size=(300, 26))
    X = rng.normal(amounts @ pure, 2e-5)
    Y = np.c_[rng.normal(amounts[:, 0], 0.5), amounts[:, -1]]
    estimator = fit_model(method("auto"), dataset(X, Y)).calibration.estimator
    assert estimator.property_ranks_[0] < 15 < 20 < estimator.property_ranks_[1]
    assert estimator.rmsecv_[1] < 0.03


def test_blocks_show_the_drift_that_interleaved_folds_hide(rng):
    batch = np.repeat(np.arange(5), 12)
    X, Y = mixtures(rng, 60, PURE)
    data = dataset(X + 0.02 * rng.normal(size=(5, 40))[batch], Y)
    interleaved, blocks = (
        cross_validate(PLS(8), data, scheme=scheme, folds=5).rmsecv.mean()
        for scheme in ("k-fold", "blocks")
    )
    assert blocks > 3 * interleaved


def test_any_parameter_of_a_method_or_a_step_can_be_varied(rng):
    data = dataset(*mixtures(rng, 30, PURE, 0.01))
    vary = {"alpha": [1e-3, 10], "savgol.window": [3, 9]}
    found = cross_validate(Ridge(), data, preprocessing=[SavitzkyGolay(5, 1)], vary=vary)
    last = cross_validate(Ridge(10), data, preprocessing=[SavitzkyGolay(9, 1)])
    assert found.settings[-1] == {"alpha": 10, "savgol.window": 9}
    assert len(set(found.rmsecv[:, 0])) == 4
    np.testing.assert_allclose(found.rmsecv[-1], last.rmsecv[0])


def test_validate_varies_a_parameter_on_the_command_line(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X, Y = mixtures(rng, 30, PURE)
    write_table(tmp_path / "x.csv", X + rng.normal(size=(30, 1)), 1000 + 2 * np.arange(40))
    write_table(tmp_path / "lab.csv", Y[:, :1], ["a"])
    command = ("validate", "mlpcr", "x.csv", "--reference", "lab.csv", "--components", 3)
    plain, rowwise = rows(run(*command, "--vary", "offsets=columns,both").stdout)
    assert (plain["offsets"], rowwise["offsets"]) == ("columns", "both")
    assert float(rowwise["rmsecv"]) < 0.01 < float(plain["rmsecv"])
    assert "no parameter 'colour' to vary" in refusal(*command, "--vary", "colour=red,blue")
    assert "KEY=VALUE,VALUE" in refusal(*command, "--vary", "offsets")


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"y": np.ones(3)}, "y has 3 entries; give it 4"),
        ({"axis": [1, 2]}, "axis has 2 entries; give it 5"),
        ({"sd": np.ones(4)}, "sd has shape"),
    ],
)
def test_arrays_that_do_not_agree_are_named(wrong, message):
    with pytest.raises(SigmaspecError, match=message):
        Dataset.from_arrays(np.ones((4, 5)), **wrong)


def against_pls(split):
    """MLPCR's RMSEP on raw spectra, over that of PLS at each property's best of 20 ranks."""
    known, X, pls = split.calibration, split.test.spectra.values, []
    for column in range(len(known.properties)):
        one = replace(known, references=known.references[:, [column]], properties=["y"])
        rank = int(cross_validate(PLS(), one, range(1, 21)).rmsecv.argmin()) + 1
        pls.append(PLS(rank).calibrate(one).evaluate(X).values)
    ours = fit_model(MLPCR("auto"), known).evaluate(X).values
    return split.ratio(ours) / split.ratio(np.hstack(pls))


@pytest.mark.study
def test_mlpcr_with_its_ranks_chosen_is_no_worse_than_pls_over_the_corpus(data):
    assert corpus.geometric_mean(against_pls(corpus.load(data, n)) for n in corpus.NAMES) <= 1
