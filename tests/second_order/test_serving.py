"""All three methods as plugins: their contract, real data, the command line and the monitor."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat

from sigmaspec import (
    Dataset,
    SigmaspecError,
    Spectra,
    cross_validate,
    fit_model,
    load_model,
    make_plugin,
    plot_model,
    save_model,
    testing,
)
from sigmaspec_plugins import BLLS, GRAM, BilinearSVD, ProportionalError
from tests.second_order import simulation
from tests.second_order.simulation import DESIGN, mixtures
from tests.support import cli
from tests.support.monitor import forked_monitor

NAMES = ["gram", "blls", "bilinear-svd"]
TOLERANCE = [0.05, 0.05, 0.15]
each_method = pytest.mark.parametrize("method", [GRAM, BLLS, BilinearSVD])


@pytest.fixture(scope="module")
def amino(data):
    return simulation.amino_acids(data)


def dataset(rng, C):
    Z = rng.normal(mixtures(C, (16, 12)), 0.003)
    return Dataset(Spectra(Z, np.arange(12.0), [f"s{k}" for k in range(len(C))]), C, list("abc"))


@pytest.mark.parametrize("name", NAMES)
def test_the_contract(rng, name):
    testing.check_estimator(make_plugin("estimators", name), dataset(rng, DESIGN))


@each_method
def test_a_bare_estimator_is_saved_with_its_gaps_and_error_model(rng, method, tmp_path):
    Z = dataset(rng, DESIGN).spectra.values
    Z[0, 5, 5] = np.nan
    model = method(error_model=ProportionalError(0.003, 0.01)).fit(Z, DESIGN)
    save_model(model, tmp_path / "bare.model")
    again = load_model(tmp_path / "bare.model").evaluate(Z)
    assert_allclose([again.values, again.sd], model.predict(Z, return_std=True))


@each_method
def test_a_refit_forgets_the_first(rng, method):
    first, second = (dataset(rng, DESIGN).spectra.values for _ in range(2))
    model = method().fit(first, DESIGN)
    model.evaluate(first)
    model.fit(second[:, ::-1], DESIGN)
    assert_allclose(model.evaluate(first[:, ::-1]).values, DESIGN, atol=0.02)


@each_method
def test_hopeless_specimens_cost_no_other(rng, method):
    Z = dataset(rng, DESIGN).spectra.values
    model, batch = method().fit(Z, DESIGN), Z[[3] * 5]
    batch[1], batch[2, 1:], batch[3] = np.nan, np.nan, 1e200
    batch[2, 0, 2:] = np.nan
    found = model.evaluate(batch)
    assert sorted(found.rejected) == [1, 2, 3]
    assert_allclose(found.values[[0, 4]], DESIGN[[3, 3]], atol=0.02)


@each_method
@pytest.mark.parametrize(
    ("Z", "C", "message"),
    [
        (np.ones((4, 30)), DESIGN, r"give \(standards, rows, columns\)"),
        (mixtures(DESIGN), DESIGN.T, "one row for each of the 4 standards"),
        (mixtures(DESIGN) * 0, DESIGN, "all zero"),
        (mixtures(DESIGN) * [[[1]], [[np.nan]], [[1]], [[1]]], DESIGN, "standard 2 is missing"),
        ([np.ones((3, 3)), np.ones((3, 4))], [1, 2], "not a regular array"),
    ],
)
def test_bad_standards_are_refused(method, Z, C, message):
    with pytest.raises(SigmaspecError, match=message):
        method().fit(Z, C)


@each_method
def test_a_transposed_specimen_is_refused(method):
    Z = mixtures(DESIGN)
    with pytest.raises(SigmaspecError, match=r"\(specimens, 40, 30\)"):
        method().fit(Z, DESIGN).predict(Z.mT)


@pytest.mark.parametrize("method", [GRAM(), GRAM(3), BLLS(), BilinearSVD()], ids=repr)
def test_amino_acids_are_recovered_despite_scatter(amino, method):
    values, sd, statuses = simulation.amino_evaluations(amino, method)
    errors = np.abs(values - amino.references[3:])
    assert (errors < TOLERANCE * amino.references[3:]).all()
    assert statuses == {"ok"}
    assert (errors < 2 * sd)[:, :2].all()


def test_an_uncalibrated_amino_acid_is_detected_and_predicted_past(amino):
    Z, C = amino.spectra.values, amino.references
    found = BLLS().fit(Z[:2], C[:2, :2]).evaluate(Z[3:])
    assert found.status == ["outlier"] * 2
    assert_allclose(found.values, C[3:, :2], rtol=0.05)


@pytest.mark.parametrize("variant", simulation.VARIANTS)
def test_the_resolved_pesticide_spectra_are_the_pure_ones(data, variant):
    assert simulation.pesticide_cosines(data, variant).min() > 0.98


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("file", ["z.npz", "z.mat", "folder"])
def test_fit_and_predict_from_each_kind_of_file(rng, tmp_path, name, file):
    spectra = dataset(rng, DESIGN).spectra
    np.savez(tmp_path / "z.npz", X=spectra.values, sample=spectra.samples)
    savemat(tmp_path / "z.mat", {"X": spectra.values, "sample": spectra.samples})
    (tmp_path / "folder").mkdir()
    for sample, matrix in zip(spectra.samples, spectra.values, strict=True):
        cli.write_table(
            tmp_path / "folder" / f"{sample}.csv", matrix, 200 + spectra.axis, range(16)
        )
    cli.write_table(tmp_path / "c.csv", DESIGN, list("abc"))
    summary = cli.run("fit", name, file, "--reference", "c.csv", "-o", "m.model", cwd=tmp_path)
    assert "standards: 4, of 16 x 12 cells" in summary.stdout
    rows = cli.rows(cli.run("predict", "m.model", file, cwd=tmp_path).stdout)
    assert_allclose([[float(row[p]) for p in "abc"] for row in rows], DESIGN, atol=0.02)


@each_method
def test_the_plots_show_each_analytes_profiles(rng, method):
    plots = plot_model(fit_model(method(), dataset(rng, DESIGN)))
    drawn = [line.get_ydata() for line in plots["Resolved column profiles"].axes[0].lines]
    assert_allclose(drawn, simulation.profiles(3, (16, 12))[1].T, atol=0.02)


def test_validation_says_that_pure_standards_cannot_be_spared(rng):
    with pytest.raises(SigmaspecError, match="once a standard is left out, no standard holds"):
        cross_validate(BLLS(), dataset(rng, np.eye(3)))


def test_the_monitor_serves_the_amino_acids(amino, tmp_path):
    for name in NAMES:
        model = fit_model(make_plugin("estimators", name), amino.take(np.arange(3)), name)
        save_model(model, tmp_path / f"{name}.model")
    Z = np.r_[amino.spectra.values[3:], np.full((1, 201, 61), np.nan)]
    with forked_monitor(tmp_path, {name: {"model": f"{name}.model"} for name in NAMES}) as monitor:
        for name in NAMES:
            monitor.deliver(name, Z)
            statuses = "SELECT status FROM results WHERE instrument = ? ORDER BY seq"
            assert monitor.column(statuses, name) == ["ok", "ok", "rejected"]
            values = (
                "SELECT value FROM predictions WHERE instrument = ? AND property = ? ORDER BY seq"
            )
            for r, analyte in enumerate(amino.properties):
                stored = monitor.column(values, name, analyte)
                assert_allclose(stored, amino.references[3:, r], rtol=TOLERANCE[r])
