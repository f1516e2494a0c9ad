"""Batches and rows in time order, on a simulated process."""

import re
from dataclasses import replace

import numpy as np
import pytest

from sigmaspec import (
    Dataset,
    Estimator,
    Evaluation,
    SigmaspecError,
    cross_validate,
    fit_model,
    load_model,
    plot_model,
    save_model,
    validation_blocks,
)
from sigmaspec_plugins import MLPCA, MLPCR, PLS, SPA, AutoRegressor
from tests.support import corpus
from tests.support.batches import past_and_next, process
from tests.support.cli import refusal, rows, run, write_table
from tests.support.mixtures import bands, mixtures


class LeastSquares(Estimator):
    """A plugin's method that knows nothing of batches."""

    def fit(self, X, y, sd=None):
        self.slopes_ = np.linalg.lstsq(X, y, rcond=1e-3)[0]
        self.sd_ = np.std(X @ self.slopes_ - y)
        return self

    def evaluate(self, X, sd=None):
        return Evaluation(X @ self.slopes_, np.full((len(X), 1), self.sd_))


def offset_batches(rng, batches=8, size=6, offset=0.05):
    """Spectra with noise of 0.002, and references with an offset for each batch."""
    X, Y = mixtures(rng, batches * size, bands(24))
    batch, offsets = np.repeat(np.arange(batches), size), offset * (-1) ** np.arange(batches)
    return Dataset.from_arrays(X, Y[:, 0] + offsets[batch], batches=batch)


def test_blocks_are_runs_of_whole_batches_in_the_order_of_the_file():
    names = np.repeat([f"day{k}" for k in range(20, 0, -1)], 3)
    blocks = validation_blocks(np.ones((60, 5)), batches=names)
    assert blocks.tolist() == np.repeat(np.arange(10), 6).tolist()


def test_a_property_that_was_measured_only_at_first_is_spread_over_the_blocks():
    y = np.where(np.arange(100) < 10, np.arange(100.0), np.nan)
    blocks = validation_blocks(np.ones((100, 5)), y, batches=np.arange(100) // 2)
    assert len(set(blocks[:10])) == 5


def test_stretches_end_where_unnamed_batches_do(rng):
    batch = np.repeat(np.arange(4), [17, 24, 16, 23])
    X = rng.normal(rng.normal(size=(4, 30))[batch], 0.1)
    for blocks in (4, 10):
        assert validation_blocks(X, rng.random(80), blocks=blocks).tolist() == batch.tolist()


def test_stretches_have_from_half_to_twice_their_mean_length(rng):
    for _ in range(20):
        drifting = np.cumsum(rng.standard_t(2, size=(200, 12)), axis=0)
        lengths = np.bincount(validation_blocks(drifting, rng.random(200)))
        assert len(lengths) == 10 and 10 <= lengths.min() <= lengths.max() <= 40


def test_unnamed_batches_are_not_held_out_whole_if_one_has_nearly_all_the_samples(rng):
    X = rng.normal(rng.normal(size=(3, 30))[np.repeat(np.arange(3), [16, 168, 16])], 0.1)
    blocks = validation_blocks(X, rng.random(200))
    assert blocks is None or np.bincount(blocks).max() <= 40


def test_a_batch_with_nearly_all_the_samples_is_held_out_in_parts(rng):
    X, Y = mixtures(rng, 40, bands(24))
    model = fit_model(PLS(3), Dataset.from_arrays(X, Y[:, 0], batches=["a"] * 38 + ["b"] * 2))
    assert model.calibration.estimator.rmsecv_[0] < 0.003
    assert "'a' has nearly all the samples" in model.summary()["batches"]


def test_order_is_noticed_but_not_in_shuffled_sorted_designed_or_repeated_rows(rng):
    data = process(rng, 10, 6)
    X, y, pure = data.spectra.values, data.references, bands(48)
    assert validation_blocks(X, y) is not None
    for order in (rng.permutation(60) for _ in range(20)):
        assert validation_blocks(X[order], y[order]) is None
    dilution = np.linspace(0, 2, 40)
    assert (
        validation_blocks(rng.normal(np.tanh(dilution[:, None] * pure[0]), 1e-4), dilution) is None
    )
    design = np.indices((5, 5, 3)).reshape(3, -1).T
    assert validation_blocks(rng.normal(design @ pure, 0.002), design[:, 2]) is None
    X, Y = mixtures(rng, 30, pure)
    assert validation_blocks(rng.normal(X.repeat(3, 0), 1e-4), Y[:, 0].repeat(3)) is None


@pytest.mark.parametrize("name", ["wulfert", "mayonnaise", "tecator", "wheat-kernels"])
def test_real_designed_and_sorted_sets_are_not_taken_for_ordered(data, name):
    known = corpus.load(data, name).calibration
    for groups in (known.groups, None):
        assert validation_blocks(known.spectra.values, known.references, groups) is None


@pytest.mark.parametrize("method", [PLS(6), MLPCR(6), SPA(5), LeastSquares()], ids=str)
def test_the_rmsecv_is_that_of_refitting_without_each_batch(rng, method):
    data = process(rng, 5, 8, channels=24)
    errors = np.empty(data.references.shape)
    for out in (data.batches == name for name in set(data.batches)):
        fitted = fit_model(method, replace(data.take(np.flatnonzero(~out)), batches=None))
        errors[out] = fitted.evaluate(data.spectra.values[out]).values - data.references[out]
    printed = float(re.match(r"RMSECV ([^,]+)", fit_model(method, data).summary()["y1"])[1])
    assert printed == pytest.approx(np.sqrt(np.mean(errors**2)), rel=0.002)


@pytest.mark.parametrize("method", [PLS(3), LeastSquares()], ids=str)
def test_three_batches_count_as_three_values_however_many_samples_they_have(rng, method):
    data = offset_batches(rng, 3, 30)
    model = fit_model(method, data)
    # Held out, the batches are off by 0.05, 0.1 and 0.05; t is 4.3 for two degrees of freedom.
    expected = 4.3 / 1.96 * np.sqrt(0.015 / 3)
    assert np.median(model.evaluate(data.spectra.values).sd) == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize("method", [PLS(5), MLPCR(5), MLPCA(5)], ids=str)
def test_the_limits_accept_new_batches_and_catch_an_interferent(rng, method):
    flagged, caught = [], []
    for past, new in (past_and_next(rng, 3, 12, channels=32) for _ in range(6)):
        model, X = fit_model(method, past), new.spectra.values
        flagged.append(np.mean([state != "ok" for state in model.evaluate(X).status]))
        caught += [state != "ok" for state in model.evaluate(X + 0.2 * bands(32, 1, 0.03)).status]
    # Three batches are now and then alike by chance, and that calibration's limits too tight.
    assert np.median(flagged) < 0.02
    assert np.mean(caught) > 0.9


def test_a_subclass_whose_fit_takes_no_batches_gets_the_same_limits_and_error_bars(rng):
    class Older(PLS):
        def fit(self, X, y, sd=None, reference_sd=None, groups=None):
            return super().fit(X, y, sd, reference_sd, groups)

    class Sorting(PLS):
        def fit(self, X, y, sd=None, reference_sd=None, groups=None):
            return super().fit(X[np.argsort(y[:, 0])], np.sort(y, axis=0))

    past, new = past_and_next(rng, 3, 12, channels=32)
    past, X = past.take(rng.permutation(36)), new.spectra.values
    older, usual = (fit_model(method(5), past).evaluate(X) for method in (Older, PLS))
    for name in ("sd", "t2_limit", "q_limit"):
        np.testing.assert_allclose(getattr(older, name), getattr(usual, name))
    # The labels no longer fit its rows, so the model allows for the batches instead.
    assert fit_model(Sorting(5), past).calibration.batch_variance > 0


def test_a_batchs_offset_is_not_blamed_on_its_references_but_a_wrong_value_is(rng):
    data = offset_batches(rng, 12, 6, offset=0)
    data.references[:6] += 0.05
    data.references[40] += 0.5
    assert list(fit_model(PLS(3), data, robust=True).calibration.excluded) == ["41"]


def test_batches_named_as_replicates_get_a_warning(rng):
    data = offset_batches(rng)
    with pytest.warns(RuntimeWarning, match="different reference values.*--batches"):
        fit_model(PLS(3), replace(data, groups=np.arange(48) // 6, batches=None))


def test_a_property_of_one_batch_is_refused(rng):
    data = offset_batches(rng, 3, 10)
    data.references[10:] = np.nan
    with pytest.raises(SigmaspecError, match="known in only one batch"):
        fit_model(PLS(3), data)


def test_with_replicates_the_limit_of_t2_can_still_act(data):
    known = corpus.load(data, "wulfert").calibration
    model, X = fit_model(PLS(20), known), known.spectra.values
    mean = X.mean(axis=0)
    usual, stretched = (model.evaluate(mean + k * (X - mean)) for k in (1, 10))
    assert np.all(usual.t2 < usual.t2_limit)
    assert np.mean(stretched.t2 > stretched.t2_limit) > 0.9


def test_auto_prefers_the_band_that_carries_over_to_one_that_only_tells_the_batch(rng, tmp_path):
    def made(batches):
        data = offset_batches(rng, batches, 8, offset=0)
        batch = np.arange(8 * batches) // 8
        ripple = rng.normal(0, 1e-4, (batches, 24))[batch] + rng.normal(0, 1e-6, (len(batch), 24))
        y = data.references[:, 0] + rng.normal(0, 0.03, batches)[batch]
        return np.c_[data.spectra.values, ripple], y, batch

    (X, y, batch), (new, truth, _) = made(8), made(60)
    order = rng.permutation(len(y))
    named = AutoRegressor().fit(X, y, batches=batch)
    shuffled = AutoRegressor().fit(X[order], y[order])
    errors = [np.std(each.evaluate(new).values[:, 0] - truth) for each in (named, shuffled)]
    assert errors[0] < errors[1]
    assert shuffled.rmsecv_[0] < 0.01 < 0.015 < named.rmsecv_[0]
    save_model(named, tmp_path / "a.model")
    loaded = load_model(tmp_path / "a.model").calibration.estimator
    np.testing.assert_array_equal(loaded.evaluate(new).sd, named.evaluate(new).sd)


def test_the_commands_hold_out_batches_and_say_so(rng, tmp_path):
    data, model = offset_batches(rng), tmp_path / "a.model"
    spectra = write_table(tmp_path / "x.csv", data.spectra.values, 1000 + np.arange(24))
    table = np.c_[data.references, 20260301 + np.arange(48) // 6]
    given = "pls", spectra, "--reference", write_table(tmp_path / "lab.csv", table, ["fat", "day"])
    given += "--components", 3, "--batches", "day"
    printed = run("fit", *given, "-o", model).stdout
    total = float(re.search(r"^fat: RMSECV ([\d.]+), sensitivity", printed, re.M)[1])
    within = float(re.search(r"fat, error within a batch: ([\d.]+); more batches", printed)[1])
    assert 0.05 < total < 0.07 and within < 0.02
    assert "batches: 8, held out one at a time" in printed
    (row,) = rows(run("validate", *given).stdout)
    assert float(row["rmsecv"]) == pytest.approx(total, rel=1e-3)
    axes = plot_model(load_model(model))["Held-out errors in order"].axes[0]
    assert axes.get_xticklabels()[1].get_text() == "20260302"

    table[5, 1] = np.nan
    write_table(tmp_path / "lab.csv", table, ["fat", "day"])
    assert "blank for sample 's5'" in refusal("fit", *given, "-o", model)


@pytest.mark.parametrize("lots", [["1.1", "1.10", "1.2"], [f"{10**18 + k}" for k in range(3)]])
def test_lots_that_are_equal_only_as_numbers_stay_apart(rng, tmp_path, lots):
    data, model = offset_batches(rng, 3), tmp_path / "a.model"
    spectra = write_table(tmp_path / "x.csv", data.spectra.values, 1000 + np.arange(24))
    table = np.c_[data.references.astype(str), np.repeat(lots, 6)]
    lab = write_table(tmp_path / "lab.csv", table, ["fat", "lot"])
    run("fit", "pls", spectra, "--reference", lab, "--batches", "Lot", "-o", model)
    assert load_model(model).calibration.data.batches[::6].tolist() == lots
    run("fit", "pls", spectra, "--reference", lab, "--replicates", "Lot", "-o", model)
    assert len(set(load_model(model).calibration.data.groups)) == 3


def test_the_summary_says_when_few_batches_leave_no_result_usable(rng):
    few, many = (fit_model(PLS(3), offset_batches(rng, k, 12, offset=0.06)) for k in (2, 8))
    assert "ok" not in few.evaluate(few.template().values).status
    assert "error bars of y1 are wider" in few.summary()["warning on batches"]
    assert "warning on batches" not in many.summary()


def test_ordered_rows_are_held_out_in_stretches(rng):
    data = replace(process(rng, 10, 6), batches=None)
    summary = fit_model(PLS(8), data).summary()
    assert re.search(r"\d+ stretches of rows were held out", summary["batches"])
    errors = [cross_validate(PLS(8), data, scheme=s).rmsecv[0, 0] for s in ("auto", "k-fold")]
    assert errors[0] > 1.25 * errors[1]
    assert summary["y1"].startswith(f"RMSECV {errors[0]:.4g}")
    assert "batches" not in fit_model(PLS(8), data.take(rng.permutation(60))).summary()
