"""Saved kinetic models: from the command line, in the monitor, and with a third party's basis."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

from sigmaspec import Dataset, SigmaspecError, Spectra, fit_model, load_model, save_model, testing
from sigmaspec._registry import registry
from sigmaspec_plugins import ParallelDecays, RateScheme, UniformError, VariableProjection
from tests.support.cli import refusal, rows, run, write_table
from tests.support.monitor import forked_monitor
from tests.varpro.simulated import CLEAN, RATES, SPECTRA, START, T, exponentials

DECAYS = ["--set", "basis=parallel-decays", "--set", "start=[1, 0.1]"]
WAVELENGTHS = np.array([400.0, 450, 500, 550])


def traces(rng, count=6):
    Y = rng.normal(CLEAN[:, 0], 0.01, (count, 60))
    return Dataset(Spectra(Y, T, [f"s{k}" for k in range(count)]))


def matrices(rng, count=3):
    Z = rng.normal(CLEAN, 0.01, (count, *CLEAN.shape))
    return Dataset(Spectra(Z, WAVELENGTHS, [f"s{k}" for k in range(count)], row_axis=T))


def time_resolved(path, Y, headings=WAVELENGTHS):
    return write_table(path, Y, headings, T.tolist())


def reference(Y, sd=None):
    """Return the rates and their errors from scipy, which is given every unknown."""
    Y = Y.reshape(60, -1)
    seen, start = np.isfinite(Y), np.r_[RATES, SPECTRA[:, : Y.shape[1]].ravel()]

    def model(_, *x):
        return (exponentials(T, x[:2]) @ np.reshape(x[2:], (2, -1)))[seen]

    sigma = None if sd is None else np.broadcast_to(sd, Y.shape)[seen]
    x, covariance = curve_fit(model, None, Y[seen], start, sigma, xtol=1e-13, ftol=1e-13)
    return np.c_[x, np.sqrt(np.diag(covariance))][:2]


def predicted(row):
    return [[float(row[f"rate_{k}{suffix}"]) for suffix in ("", "_sd")] for k in (1, 2)]


@pytest.mark.parametrize("data", [traces, matrices])
@pytest.mark.parametrize(
    "estimator",
    [
        VariableProjection("sequential-decays", START, bounds={0: [0, 5]}),
        VariableProjection(ParallelDecays(), START, error_model=UniformError(0.01)),
    ],
)
def test_the_estimator_contract(rng, estimator, data):
    testing.check_estimator(estimator, data(rng, 2))


def test_a_time_resolved_table_is_fitted_refitted_and_reported(rng, tmp_path):
    Y, new = rng.normal(CLEAN, 0.01), rng.normal(exponentials(T, [0.9, 0.2]) @ SPECTRA, 0.01)
    new[5:9, 1] = np.nan
    first = time_resolved(tmp_path / "first.csv", Y)
    printed = run("fit", "varpro", first, *DECAYS, "-o", tmp_path / "k.model").stdout
    value, _, error = printed.partition("rate_1: ")[2].split()[:3]
    assert_allclose([float(value), float(error)], reference(Y)[0], rtol=5e-3)

    second = time_resolved(tmp_path / "second.csv", new[:, ::-1], WAVELENGTHS[::-1])
    (row,) = rows(run("predict", tmp_path / "k.model", second).stdout)
    assert (row["sample"], row["missing"], row["status"]) == ("second", "4", "ok")
    assert_allclose(predicted(row), reference(new), rtol=1e-5)

    run("report", tmp_path / "k.model")
    page = (tmp_path / "k.html").read_text(encoding="utf-8")
    assert all(text in page for text in ("Fit and residuals", value, "95% interval"))


def test_a_file_of_standard_deviations_weights_a_table(rng, tmp_path):
    sd = rng.uniform(0.005, 0.05, CLEAN.shape)
    Y = rng.normal(CLEAN, 1.5 * sd)
    files = time_resolved(tmp_path / "y.csv", Y), "--sd", time_resolved(tmp_path / "sd.csv", sd)
    run("fit", "varpro", *files, *DECAYS, "-o", tmp_path / "k.model")
    (row,) = rows(run("predict", tmp_path / "k.model", *files).stdout)
    assert_allclose(predicted(row), reference(Y, sd), rtol=1e-5)


def test_traces_in_rows_are_each_refitted_and_judged_as_single_traces(rng, tmp_path):
    Y = rng.normal([exponentials(T, RATES * k) @ [2, 1] for k in (0.6, 1, 1.5)], 0.01)
    run("fit", "varpro", write_table(tmp_path / "y.csv", Y, T), *DECAYS, "-o", tmp_path / "k.model")
    new = write_table(tmp_path / "new.csv", [*Y, Y[1] + 0.03 * np.sin(T)], T)
    found = rows(run("predict", tmp_path / "k.model", new).stdout)
    assert [row["status"] for row in found] == ["ok", "ok", "ok", "outlier"]
    assert_allclose([predicted(row) for row in found[:3]], [reference(y) for y in Y], rtol=1e-5)


def test_measured_species_are_matched_to_columns_by_name(tmp_path):
    a, b = np.exp(-0.8 * T), 0.8 / 0.65 * (np.exp(-0.15 * T) - np.exp(-0.8 * T))
    basis = 'basis=rate-scheme:steps=["A -> B", "B ->"],measured=["A", "B"]'
    fit = "fit", "varpro", "y.csv", "--set", basis, "--set", "start=[1, 0.1]", "-o", "k.model"
    write_table(tmp_path / "y.csv", np.c_[b, T, a], ["B", "Time (s)", "A"])
    run(*fit, cwd=tmp_path)
    assert_allclose(load_model(tmp_path / "k.model").calibration.estimator.parameters_, RATES)
    write_table(tmp_path / "y.csv", np.c_[b, T, a], ["B", "Time (s)", "reactant"])
    assert "no column 'A'; set responses" in refusal(*fit, cwd=tmp_path)
    run(*fit, "--set", 'responses=["reactant", "B"]', cwd=tmp_path)
    assert_allclose(load_model(tmp_path / "k.model").calibration.estimator.parameters_, RATES)


def test_a_column_of_times_beside_wavelengths_is_preferred_to_the_row_numbers(tmp_path):
    fit, numbers = ("fit", "varpro", "y.csv", *DECAYS, "-o", "k.model"), list(range(60))
    write_table(tmp_path / "y.csv", np.c_[T, CLEAN], ["t (s)", *WAVELENGTHS], numbers)
    assert "from t = 0 to 25," in run(*fit, cwd=tmp_path).stdout
    write_table(tmp_path / "y.csv", np.c_[T, CLEAN], ["delay", *WAVELENGTHS], numbers)
    assert "time=COLUMN" in refusal(*fit, cwd=tmp_path)
    run(*fit, "--set", "time=delay", cwd=tmp_path)
    (row,) = rows(run("predict", "k.model", "y.csv", cwd=tmp_path).stdout)
    assert_allclose(np.array(predicted(row))[:, 0], RATES)


@pytest.mark.parametrize("heading", ["T1", "t2", "t-BuOH", "T", "T (%)", "T (K)"])
def test_a_response_headed_with_a_t_is_not_taken_for_the_times(heading):
    table = Spectra(CLEAN[:, :2], np.arange(2.0), list(map(str, T)), channels=["S1", heading])
    estimator = VariableProjection("parallel-decays", START)
    assert_allclose(estimator.calibrate(Dataset(estimator.arrange(table))).parameters_, RATES)


@pytest.mark.parametrize("heading", ["t", "t_s", "T (ns)", "Time (min)", "frequency"])
def test_a_column_of_times_goes_before_serial_numbers_but_not_before_other_times(heading):
    def arranged(samples, **settings):
        names = list(map(str, samples))
        table = Spectra(np.c_[CLEAN[:, 0], T], np.arange(2.0), names, channels=["A", heading])
        return VariableProjection("parallel-decays", START, **settings).arrange(table)

    assert_allclose(arranged(range(100, 220, 2)).row_axis, T)
    assert_allclose(arranged(60 * T, time="sample").row_axis, 60 * T)
    with pytest.raises(SigmaspecError, match="may be its samples or its column"):
        arranged(60 * T)


def test_samples_that_may_be_times_or_names_are_not_guessed_at(rng, tmp_path):
    write_table(tmp_path / "y.csv", traces(rng).spectra.values, T, list("123456"))
    fit = "fit", "varpro", "y.csv", *DECAYS, "-o", "k.model"
    assert "may be times or names" in refusal(*fit, cwd=tmp_path)
    assert "traces in rows (6)" in run(*fit, "--set", "traces=rows", cwd=tmp_path).stdout


def test_a_failed_fit_writes_no_model(tmp_path):
    time_resolved(tmp_path / "y.csv", 0 * CLEAN)
    line = refusal("fit", "varpro", "y.csv", *DECAYS, "-o", "k.model", cwd=tmp_path)
    assert "don't determine rate_1 and rate_2" in line
    assert not (tmp_path / "k.model").exists()


def test_the_monitor_logs_the_rates_of_traces_and_matrices_with_their_errors(rng, tmp_path):
    estimator = VariableProjection("parallel-decays", START, restarts=2)
    save_model(fit_model(estimator, traces(rng), "probe"), tmp_path / "trace.model")
    save_model(fit_model(estimator, matrices(rng), "camera"), tmp_path / "matrix.model")
    Z = rng.normal([exponentials(T, RATES * k) @ SPECTRA for k in (0.7, 1.4)], 0.015)
    Z[1, 20:26, 0] = np.nan
    sd = rng.uniform(0.005, 0.01, CLEAN.shape)
    dark, ringing = rng.normal(0, 0.01, 60), Z[0, :, 0] + 0.1 * np.sin(T)

    models = {"probe": {"model": "trace.model"}, "camera": {"model": "matrix.model"}}
    with forked_monitor(tmp_path, models) as monitor:
        monitor.deliver("probe", np.array([*Z[:, :, 0], dark, ringing]))
        monitor.deliver("camera", Z)
        monitor.deliver("camera", Z[:1], sd=sd)

    def logged(instrument, seq):
        query = "SELECT * FROM predictions WHERE instrument = ? AND seq = ? ORDER BY property"
        found = monitor.query(query, instrument, seq)
        assert [row["property"] for row in found] == ["rate_1", "rate_2"]
        return [[row["value"], row["sd"]] for row in found]

    for seq, matrix in enumerate(Z):
        assert_allclose(logged("probe", seq), reference(matrix[:, 0]), rtol=1e-5)
        assert_allclose(logged("camera", seq), reference(matrix), rtol=1e-5)
    assert_allclose(logged("camera", 2), reference(Z[0], sd), rtol=1e-5)
    results = monitor.query("SELECT status, missing FROM results ORDER BY instrument, seq")
    assert [tuple(row.values()) for row in results] == [
        *[("ok", 0), ("ok", 6), ("outlier", 0)],
        *[("ok", 0), ("ok", 6), ("rejected", 0), ("outlier", 0)],
    ]


def test_a_gap_is_filled_from_the_fitted_curve(rng):
    model, X = fit_model(VariableProjection("parallel-decays", START), traces(rng)), traces(rng, 1)
    X.spectra.values[0, 8:12] = np.nan
    result = model.evaluate(X.spectra.values)
    assert_allclose(result.imputed[0, 8:12], CLEAN[8:12, 0], atol=0.015)
    assert_allclose(result.imputed_sd[0, 8:12], 0.011, rtol=0.3)


def test_a_bare_fit_is_saved_unless_its_basis_is_code(rng, tmp_path):
    Y, new = rng.normal(CLEAN, 0.01, (2, *CLEAN.shape))
    save_model(
        VariableProjection("parallel-decays", START, restarts=0).fit(T, Y), tmp_path / "k.model"
    )
    model = load_model(tmp_path / "k.model")
    assert model.properties == ["rate_1", "rate_2"]
    assert_allclose(np.r_[model.predict([new], return_std=True)].T, reference(new), rtol=1e-5)
    with pytest.raises(SigmaspecError, match=r"holds no code.*register_bases"):
        save_model(VariableProjection(exponentials, START).fit(T, Y), tmp_path / "own.model")


def test_a_position_is_not_saved_where_it_would_become_the_name_of_another_term(rng, tmp_path):
    scheme, path = RateScheme(["1 -> 2", "2 -> 3"]), tmp_path / "k.model"
    Y = rng.normal(scheme(T, RATES)[:, ::2] @ SPECTRA, 0.001)
    with pytest.raises(SigmaspecError, match="would mean the term '1'"):
        save_model(VariableProjection(scheme, START, fixed_coefficients={1: 0}).fit(T, Y), path)
    save_model(
        VariableProjection(scheme, START, fixed_coefficients={"2": 0}, restarts=0).fit(T, Y), path
    )
    assert_allclose(load_model(path).predict([Y]), [RATES], rtol=0.01)


def test_a_measurement_that_overflows_costs_no_other(rng):
    Z = matrices(rng).spectra.values
    Z[1, 5, 1] = 1e200
    fit = VariableProjection("parallel-decays", START, criterion="determinant", restarts=0)
    assert fit.fit(T, Z[0]).evaluate(Z).status == ["ok", "rejected", "ok"]


PLUGIN = """
import numpy as np
from sigmaspec import hookimpl
from sigmaspec_plugins import Basis

class Stretched(Basis):
    def __init__(self, unit=1.0):
        self.unit = unit

    def __call__(self, t, theta):
        return np.exp(-((t[:, None] / self.unit / theta[0]) ** theta[1]))

    def names(self, count):
        return ["lifetime", "stretch"]

@hookimpl
def register_bases():
    return {"stretched": Stretched}
"""


def test_a_third_partys_basis_is_fitted_by_name_and_saved(tmp_path, monkeypatch, request):
    (tmp_path / "kohlrausch.py").write_text(PLUGIN)
    (info := tmp_path / "kohlrausch-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: kohlrausch\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[sigmaspec]\nbases = kohlrausch\n")
    request.addfinalizer(registry.cache_clear)
    time_resolved(tmp_path / "y.csv", np.exp(-((T[:, None] / 4) ** 0.7)) * SPECTRA[0])
    with monkeypatch.context() as patch:
        patch.syspath_prepend(tmp_path)
        registry.cache_clear()
        settings = "--set", "basis=stretched:unit=2", "--set", "start=[1, 1]"
        run("fit", "varpro", "y.csv", *settings, "-o", "k.model", cwd=tmp_path)
        (row,) = rows(run("predict", "k.model", "y.csv", cwd=tmp_path).stdout)
    assert_allclose([float(row["lifetime"]), float(row["stretch"])], [2, 0.7])

    del sys.modules["kohlrausch"]
    registry.cache_clear()
    line = refusal("predict", "k.model", "y.csv", cwd=tmp_path)
    assert "no basis 'stretched'; install its plugin" in line
