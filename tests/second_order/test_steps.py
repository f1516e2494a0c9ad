"""``crop``, ``rayleigh`` and ``align``: alone, in a saved model, and through the monitor."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from sigmaspec import (
    Covariance,
    Dataset,
    SigmaspecError,
    Spectra,
    fit_model,
    load_model,
    make_plugin,
    plot_model,
    save_model,
    testing,
)
from sigmaspec_plugins import BLLS, GRAM, MLPCR, SNV, Align, Crop, Rayleigh
from tests.second_order import real_data, simulation
from tests.second_order.real_data import DORRIT_STEPS, SATURATED, named
from tests.second_order.simulation import DESIGN, mixtures, runs
from tests.support import cli
from tests.support.monitor import forked_monitor

EMISSION, EXCITATION = np.arange(250.0, 650, 10), np.arange(240.0, 330, 3)


def fluorescence(rng, C):
    Z = rng.normal(mixtures(C), 0.003)
    return Dataset(Spectra(Z, EXCITATION, list("wxyz"), "nm", EMISSION), C, list("abc"))


def aligned_model(rng, *steps, method=None, **options):
    standard = Dataset.from_arrays(runs(rng, [[1, 0]], [0], **options), [1])
    return fit_model(method or BLLS(interferents=1), standard, preprocessing=steps or [Align()])


def shifts(found):
    return [float(found.flags[row][0].removeprefix("shift:")) for row in range(len(found.values))]


def test_steps_give_the_results_of_preparing_by_hand_on_the_raw_cells(rng, tmp_path):
    data, sd = fluorescence(rng, DESIGN), rng.uniform(0.003, 0.004, (40, 30))
    X = data.spectra.values
    scatter = (np.abs(EMISSION[:, None] - [[EXCITATION], [2 * EXCITATION]]) <= 12).any(axis=0)
    X[:, scatter] += 50
    steps = [Rayleigh(), Crop(rows=[600, 300], columns=[246, np.inf])]
    stated = replace(data, noise=Covariance.from_sd(sd, X))
    save_model(model := fit_model(BLLS(), stated, preprocessing=steps), tmp_path / "m.model")
    assert "After preprocessing" in plot_model(model)
    X, kept = X.copy(), np.s_[..., 5:36, 2:]
    by_hand = BLLS().fit(np.where(scatter, np.nan, X)[kept], DESIGN, sd[kept])
    X[0, 18, 9] = X[0, 0, 0] = np.nan
    expected = by_hand.evaluate(np.where(scatter, np.nan, X)[kept])

    found = load_model(tmp_path / "m.model").evaluate(X)
    assert_allclose([found.values, found.sd], [expected.values, expected.sd])
    assert_allclose(found.contributions[kept], expected.contributions)
    assert_allclose(found.contributions.sum(axis=(1, 2)), expected.q)
    X[0, 18, 9] = expected.imputed[0, 13, 7]
    assert_allclose(found.imputed, X)


@pytest.mark.parametrize("part", ["factors", "dense"])
def test_a_correlated_error_follows_its_cells(rng, part):
    Z = mixtures(DESIGN, (10, 8))
    shared = 0.05 * mixtures([[1, 0, 0]], (10, 8)).reshape(1, -1, 1)
    noise = Covariance(
        np.full((1, 80), 1e-12), **{part: shared if part == "factors" else shared @ shared.mT}
    )
    steps = [Crop(rows=[1, 8], columns=[1, 7])]
    model = fit_model(BLLS(), Dataset.from_arrays(Z, DESIGN, sd=1e-6), preprocessing=steps)
    assert 0.05 <= model.calibration.evaluate(Z[3:], noise).sd[0, 0] < 0.051


def test_waters_raman_line_is_masked_whichever_axis_is_the_emission():
    emission, X = np.arange(300.0, 720), np.ones((1, 420, 1))
    down = Dataset(Spectra(X, np.array([350.0]), ["a"], "nm", emission))
    across = Dataset(Spectra(X.mT, emission, ["a"], "nm", np.array([350.0])))
    for data in (down, across):
        mask = make_plugin("preprocessors", "rayleigh:width=1,raman=true").fit(data).mask_
        # Excited at 350 nm, water scatters at 397 nm.
        assert emission[mask.ravel()].tolist() == [349, 350, 351, 397, 398, 699, 700, 701]


@pytest.mark.parametrize(
    ("step", "message"),
    [
        ("crop:rows=[700,800]", "keeps nothing; the axis of the rows runs from 250 to 640"),
        ("crop:rows=[295,305]", "crop keeps just the row at 300"),
        ("crop:columns=[242,244]", "two columns; widen any crop"),
        ("rayleigh:raman=1", "no solvent's Raman shift"),
        ("crop:columns=250", "give two axis values"),
        ("crop:rows=[a,b]", "give two axis values"),
        ("rayleigh:width=0", "give a positive number"),
        ("rayleigh:width=1000", "masks every cell"),
        ("rayleigh:raman=water", "give true, or a shift"),
        ("rayleigh:emission=down", "choose rows, columns or auto"),
        ("align:limit=-1", "give a positive shift"),
        ("align:rows=[300,320]", "needs 6 rows"),
        ("snv", "applies to spectra, not matrices"),
    ],
)
def test_bad_settings_are_refused(rng, step, message):
    steps = [make_plugin("preprocessors", step)]
    with pytest.raises(SigmaspecError, match=message):
        fit_model(BLLS(), fluorescence(rng, DESIGN), preprocessing=steps)


def test_data_that_a_step_cannot_serve_are_refused():
    with pytest.raises(SigmaspecError, match="wavelengths of both axes"):
        Rayleigh().fit(Dataset.from_arrays(mixtures(DESIGN)))
    with pytest.raises(SigmaspecError, match="Crop is a step for matrices"):
        fit_model(MLPCR(3), testing.simulated_dataset(), preprocessing=[SNV(), Crop()])
    broken = Spectra(mixtures(DESIGN), EXCITATION, list("wxyz"), "nm", np.r_[0:20, 50:70])
    with pytest.raises(SigmaspecError, match="have a gap"):
        Align().fit(Dataset(broken))


def test_crop_serves_a_time_resolved_table(rng, tmp_path):
    t, wavelengths = np.linspace(-1, 20, 43), [400, 420, 440, 460]
    Y = rng.normal(np.exp(-np.outer(t, [1, 0.2])) @ [[2, 1, 3, 1], [1, 3, 1, 2]], 0.002)
    Y[t < 0], Y[:, 0] = 0, rng.normal(0, 5, 43)
    cli.write_table(tmp_path / "run.csv", Y, wavelengths, t.tolist())
    method = "varpro:basis=parallel-decays,start=[2,0.1]"
    crop = "crop:rows=[0,inf],columns=[410,500]"
    cli.run("fit", method, "run.csv", "--preprocess", crop, "-o", "m.model", cwd=tmp_path)
    (row,) = cli.rows(cli.run("predict", "m.model", "run.csv", cwd=tmp_path).stdout)
    rates = [float(row[name]) for name in load_model(tmp_path / "m.model").properties]
    assert_allclose(rates, [1, 0.2], rtol=0.01)
    assert row["status"] == "ok"


@given(st.floats(-12, 12), st.floats(0, 3), st.integers(-9, 9))
def test_the_shift_is_found_beside_an_interferent_in_any_units(shift, interferent, power):
    rng = np.random.default_rng(0)
    X = runs(rng, [[1, 0], [0.7, interferent]], [0, shift], sd=1e-4) * 10.0**power
    times = 5 + np.arange(80) / 50
    step = Align().fit(Dataset(Spectra(X[:1], np.arange(30.0), ["a"], "nm", times)))
    (flag,) = step.apply(X[1:]).flags[0]
    assert float(flag.removeprefix("shift:")) == pytest.approx(shift / 50, abs=0.001)


@pytest.mark.study
@pytest.mark.parametrize("method", [BLLS(interferents=1), GRAM()], ids=repr)
def test_intervals_cover_with_shifts_and_an_interferent(rng, method):
    scores, statuses = simulation.drift_study(rng, method, calibrations=60)
    assert statuses.count("ok") >= 291
    assert 0.92 <= np.mean(np.abs(scores) < 1.96) <= 0.98


@pytest.mark.study
def test_the_shifts_error_counts_where_an_interferent_all_but_coelutes(rng):
    close, scores = {"times": (40, 42), "peaks": (12, 15)}, []
    for _ in range(8):
        found = aligned_model(rng, **close).evaluate(
            runs(rng, [[1, 2]] * 4, rng.uniform(-6, 6, 4), **close)
        )
        scores += ((found.values - 1) / found.sd).tolist()
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.5


def test_a_shift_beyond_the_limit_is_an_outlier_however_far(rng):
    found = aligned_model(rng, Align(limit=3)).evaluate(runs(rng, [[0.6, 1]] * 3, [2, 5, -25]))
    assert found.status == ["ok", "outlier", "outlier"]
    assert_allclose(shifts(found), [2, 5, -25], atol=0.05)
    assert all("shift-beyond-limit" in found.flags[row] for row in (1, 2))
    assert_allclose(found.values, 0.6, atol=0.01)


@pytest.mark.parametrize("limit", [3, None])
def test_a_small_analyte_is_found_far_from_a_large_interferent_whatever_the_limit(rng, limit):
    run = {"width": 2, "rows": 160}
    model = aligned_model(rng, Crop(rows=[30, 54]), Align(limit), **run)
    amounts, late = np.array(list(product([0.015, 0.1], [-28, 12, 25, 90]))).T
    X = runs(rng, np.c_[amounts, 0 * amounts], late, **run)
    found = model.evaluate(X + runs(rng, [[0, 3]], [-2], sd=0, **run))
    assert_allclose(shifts(found), late, atol=0.5)
    assert found.status == ["ok" if limit is None and each == 12 else "outlier" for each in late]


@pytest.mark.parametrize("method", [BLLS(interferents=2), GRAM()], ids=repr)
def test_clipping_is_judged_on_the_raw_cells_that_are_used(rng, method):
    model = aligned_model(rng, Crop(rows=[25, 55]), Align(), method=method)
    X = runs(rng, [[1, 0]] * 2, [2.4, 2.4])
    X[0], X[1, :3] = X[0].clip(max=0.8), 5
    found = model.evaluate(X)
    assert found.status == ["outlier", "ok"]
    assert found.flags[0].count("saturated") == 1


def test_align_names_its_axis_and_doubts_one_of_wavelengths(rng):
    X, times, wavelengths = runs(rng, [[1, 0]], [0]), 10 + np.arange(80) / 50, EXCITATION
    data = Dataset(Spectra(X, wavelengths, ["a"], None, times), np.ones((1, 1)), ["c"])
    steps = [Crop(rows=[10.5, 11.1]), Align()]
    (step,) = fit_model(BLLS(), data, preprocessing=steps).calibration.preprocessing.steps
    assert repr(step) == "Align(rows=[10.5, 11.1])"
    assert step.summary(data)["aligned along"].startswith("the rows, 10 to 11.58")
    with pytest.warns(RuntimeWarning, match="240 to 327, which look like wavelengths"):
        Align().fit(Dataset(Spectra(X.mT, times, ["a"], None, wavelengths)))


def test_rows_that_were_lost_from_a_peak_do_not_bias_its_shift(rng):
    X = runs(rng, [[1, 1]] * 2, [0.6, 3.3])
    X[:, 38:46] = np.nan
    found = aligned_model(rng).evaluate(X)
    assert_allclose(shifts(found), [0.6, 3.3], atol=0.06)
    assert_allclose(found.values, 1, atol=0.015)


def test_a_specimen_without_the_analyte_is_left_where_it_is(rng):
    found = aligned_model(rng).evaluate(runs(rng, [[0, 0], [0, 2]], [0, 3]))
    assert [flags[0] for flags in found.flags.values()] == ["not-aligned"] * 2
    assert found.status == ["ok", "ok"]
    assert (np.abs(found.values) < 4 * found.sd).all()


def test_two_peaks_with_the_analytes_spectrum_are_ambiguous(rng):
    isomers = {"times": (40, 52), "peaks": (12, 12), "width": 2}
    model = aligned_model(rng, Crop(rows=[34, 46]), Align(), **isomers)
    found = model.evaluate(runs(rng, [[0.8, 1]], [-5], **isomers))
    assert found.status == ["outlier"]
    assert "ambiguous-shift" in found.flags[0]


@pytest.mark.parametrize("spectrum", [12, 12.5])
def test_a_peak_within_the_limit_comes_before_a_larger_one_beyond_it(rng, spectrum):
    isomers = {"times": (60, 88), "peaks": (12, spectrum), "width": 2, "rows": 160}
    model = aligned_model(rng, Crop(rows=[50, 70]), Align(), **isomers)
    found = model.evaluate(runs(rng, [[0.3, 1], [0.1, 3], [0, 2]], [2] * 3, **isomers))
    assert_allclose(shifts(found), [2, 2, 30], atol=0.1)
    assert_allclose(found.values[:2, 0], [0.3, 0.1], atol=0.005)
    assert found.status[::2] == ["ok", "outlier"]


def test_a_larger_like_peak_within_the_limit_does_not_pass_for_the_analyte(rng):
    isomers = {"times": (60, 74), "peaks": (12, 12), "width": 2, "rows": 160}
    model = aligned_model(rng, Crop(rows=[53, 67]), Align(), **isomers)
    amounts = [[0.3, 1], [0.15, 1], [1, 0.9], [1, 0.65], [0.3, 0]]
    found = model.evaluate(runs(rng, amounts, [1] * 5, **isomers))
    assert found.status == ["outlier"] * 3 + ["ok"] * 2
    assert all("ambiguous-shift" in found.flags[row] for row in range(3))
    assert_allclose(found.values[2:, 0], [1, 1, 0.3], atol=0.01)


def test_a_small_analyte_beside_a_far_larger_like_peak_is_ambiguous(rng):
    isomers = {"times": (60, 74), "peaks": (12, 12), "width": 2, "rows": 160}
    model = aligned_model(rng, Crop(rows=[53, 67]), Align(), **isomers)
    found = model.evaluate(runs(rng, [[0.1, 2]], [1], **isomers))
    assert found.status == ["outlier"]
    assert "ambiguous-shift" in found.flags[0]


def test_a_peak_that_has_left_the_window_is_found_whichever_step_comes_first(rng):
    steps, X = [Crop(rows=[34, 46]), Align()], runs(rng, [[0.6, 1]], [7.3], width=2)
    X[0, 47, 10] = np.nan
    first, second = (
        aligned_model(np.random.default_rng(1), *steps[::order], width=2).evaluate(X)
        for order in (1, -1)
    )
    assert_array_equal(first.values, second.values)
    assert_allclose(first.values, 0.6, atol=0.005)
    assert_allclose(first.imputed[0, 47, 10], X[0, 47, [9, 11]].mean(), atol=0.03)
    assert np.flatnonzero(first.contributions[0].any(axis=1)).tolist() == list(range(41, 54))


def test_pure_standards_of_like_spectra_are_not_laid_on_one_another(rng):
    X = runs(rng, [[1, 0], [0, 0.9], [0.5, 0]], [0, 0, 2], peaks=(12, 12.5))
    step = Align().fit(Dataset.from_arrays(X, [[1, 0], [0, 0.9], [0.5, 0]]))
    assert_allclose(step.shifts_, [0, 0, 2], atol=0.05)


def test_one_mixed_standard_of_barely_parted_peaks_aligns_other_proportions(rng):
    run = {"times": (39, 42, 35), "peaks": (13, 16, 20)}
    step = Align().fit(Dataset.from_arrays(runs(rng, [[1, 1, 0]], [0], **run)))
    found = step.apply(runs(rng, [[0.3, 1.5, 0], [1.5, 0.3, 0]], [3, -2], **run))
    assert_allclose(shifts(found), [3, -2], atol=0.1)


def test_a_stretched_run_is_aligned_throughout(rng):
    run = {"times": (40, 100, 170), "peaks": (10, 20, 15), "width": 2.5, "rows": 210}
    standards = Dataset.from_arrays(runs(rng, DESIGN, np.zeros(4), **run), DESIGN)
    model = fit_model(BLLS(interferents=0), standards, preprocessing=[Align()])
    found = model.evaluate(runs(rng, [[1, 0.8, 0.6]], [4], stretches=[0.03], **run))
    assert found.status == ["ok"]
    assert (np.abs(found.values - [1, 0.8, 0.6]) < 2 * found.sd).all()
    assert found.sd.max() < 0.06


@pytest.mark.study
def test_goldenrods_raw_peaks_are_quantified(data):
    assert np.median(real_data.goldenrod(data, BLLS(interferents=0), aligned=False)[0]) > 0.5
    errors, statuses = real_data.goldenrod(data, BLLS())
    assert np.median(errors) <= 0.05
    assert statuses.count("ok") > 21 / 2
    with pytest.warns(RuntimeWarning, match="the standard holds more"):
        errors, _ = real_data.goldenrod(data, GRAM())
    assert np.isfinite(errors).sum() >= 15
    assert np.nanmedian(errors) <= 0.05


@pytest.mark.study
def test_raw_dorrit_files_are_calibrated_by_the_command_line_and_served(data, tmp_path):
    folder, raw = data / "dorrit-eem", real_data.dorrit(data)
    ordinary = named(raw, SATURATED, False)
    cli.write_table(
        tmp_path / "lab.csv", ordinary.references, raw.properties, ordinary.spectra.samples
    )
    inputs = ["blls", folder / "dorrit.npz", "--reference", "lab.csv", "--skip-unmatched"]
    inputs += [word for step in DORRIT_STEPS for word in ("--preprocess", step)]
    table = cli.run("validate", *inputs, "--scheme", "leave-one-sample-out", cwd=tmp_path).stdout
    assert_allclose([float(row["rmsecv"]) for row in cli.rows(table)], real_data.BY_HAND, rtol=0.05)

    cli.run("fit", *inputs, "--instrument", "eem", "-o", "eem.model", cwd=tmp_path)
    prepared = real_data.prepared_by_hand(raw)
    by_hand = fit_model(BLLS(), named(prepared, SATURATED, False))
    expected = by_hand.evaluate(prepared.spectra.values[:6])
    with forked_monitor(tmp_path, {"eem": {"model": "eem.model"}}) as monitor:
        monitor.deliver("eem", raw.spectra.values[:6])
        statuses = monitor.column("SELECT status FROM results ORDER BY seq")
        assert statuses == ["ok", *["outlier"] * 4, "ok"]
        dopa = monitor.column("SELECT value FROM predictions WHERE property = 'dopa' ORDER BY seq")
        assert_allclose(dopa, expected.values[:, 3], rtol=1e-4)


@pytest.mark.study
def test_the_monitor_aligns_each_run_and_records_its_shift(rng, tmp_path):
    standard = Dataset.from_arrays(runs(rng, [[1, 0]], [0]), [1])
    save_model(fit_model(GRAM(), standard, "lc", preprocessing=[Align(8)]), tmp_path / "lc.model")
    with forked_monitor(tmp_path, {"lc": {"model": "lc.model"}}) as monitor:
        monitor.deliver("lc", runs(rng, [[0.6, 1]] * 2, [4.5, -12]))
        good, late = monitor.query("SELECT status, flags FROM results ORDER BY seq")
        assert_allclose(monitor.column("SELECT value FROM predictions"), 0.6, atol=0.01)
    assert (good["status"], late["status"]) == ("ok", "outlier")
    assert "shift:+4.5" in good["flags"]
