"""Curve resolution, and its bands."""

import numpy as np
import pytest

from sigmaspec import (
    Dataset,
    SigmaspecError,
    fit_model,
    load_model,
    plot_model,
    read_references,
    read_spectra,
    save_model,
    testing,
)
from sigmaspec_plugins import MCR, MLPCA
from tests.mixtures import simulation
from tests.mixtures.simulation import matched
from tests.support.cli import refusal, rows, run, write_table
from tests.support.monitor import forked_monitor


def test_the_contract():
    testing.check_estimator(MCR(3))


@pytest.mark.parametrize("species", range(3, 9))
@pytest.mark.parametrize("profile", ["elution", "fractions"])
@pytest.mark.parametrize("spectrum", simulation.SPECTRA)
def test_overlapping_species_are_counted_and_resolved(species, profile, spectrum):
    X, _, C, S = simulation.run(species, profile, spectrum, species, noise=0.001)
    mcr = MCR().fit(X)
    assert mcr.components_.shape == S.shape
    assert min(mcr.components_.min(), mcr.profiles_.min()) >= 0
    assert np.min(matched(mcr.profiles_, mcr.components_, C, S)[1:]) > 0.98


def test_weights_and_gaps_are_used(rng):
    X, sd, C, S = simulation.run(1, "elution", "raman", 4, noise=0.01, uneven=True)
    plain = MCR(4).fit(X, sd=sd.mean())
    X[rng.random(X.shape) < 0.2] = X[20:30, 50:90] = X[7] = X[:, 11] = np.nan
    with pytest.warns(RuntimeWarning, match="too few values"):
        mcr = MCR(4).fit(X, sd=sd)
    assert np.isnan(mcr.profiles_[7]).all() and np.isnan(mcr.components_[:, 11]).all()
    assert np.isfinite(mcr.ambiguity_).all()
    found = [
        matched(np.delete(m.profiles_, 7, 0), np.nan_to_num(m.components_), np.delete(C, 7, 0), S)
        for m in (mcr, plain)
    ]
    assert 1 - found[0][1].min() < min(0.01, (1 - found[1][1].min()) / 3)


def test_the_bands_of_two_species_are_those_of_lawton_and_sylvestre(rng):
    # The profiles' ratio lies between 1/3 and 3, and the spectra's between 1/4 and 4.
    share, level = np.linspace(0.25, 0.75, 30), np.linspace(0.4, 1.6, 40)
    X = rng.normal(np.c_[share, 1 - share] @ [level, 2 - level], 1e-5)
    mcr = MCR(2).fit(X, sd=1e-5)
    # A spectrum lies between the purest row and the one that touches zero, at a share of 4/3.
    falling = np.argmax(mcr.components_[:, 0])
    np.testing.assert_allclose(mcr.spectrum_bands_[:, falling, 0], [1.3, 2], atol=0.01)
    np.testing.assert_allclose(mcr.profile_bands_[:, 0, falling], [6 / 13, 1], atol=0.01)
    result = mcr.evaluate(X)
    assert np.all(np.abs(result.values[:, falling] - (1 - share)) <= 2 * result.sd[:, falling])
    assert "ambiguous:species1" in result.flags[0]


@pytest.mark.study
def test_true_profiles_lie_within_the_bands():
    inside = []
    for seed in range(40):
        kinds = simulation.PROFILES[seed % 4], simulation.SPECTRA[seed // 4 % 2]
        X, sd, C, _ = simulation.run(seed, *kinds, species := 3 + seed % 5)
        inside.append(simulation.inside(MCR(species).fit(X, sd=sd), C).all())
    assert np.mean(inside) >= 0.9


def test_closure_and_known_spectra_fix_the_scale_and_narrow_the_bands(rng):
    C, S = simulation.profiles(rng, "reaction", 3), simulation.spectra(rng, "bands", 3) + 0.1
    X = rng.normal(C @ S, 0.002)
    free, fixed = MCR(3, closure=True).fit(X), MCR(3, closure=True, known=S[[2, 0]]).fit(X)
    np.testing.assert_allclose(free.transform(X).sum(axis=1), 1)
    np.testing.assert_allclose(fixed.components_[:2], S[[2, 0]], rtol=1e-9)
    assert simulation.inside(free, C).all() and simulation.inside(fixed, C).all()
    assert fixed.ambiguity_.sum() < free.ambiguity_.sum()
    np.testing.assert_allclose(MCR(known=S).fit(X).profiles_, C, atol=0.01)


def test_profiles_have_one_peak_in_each_run(rng):
    X, sd, C, S = simulation.run(3, "elution", "bands", 3, rows=50, noise=0.01)
    C = np.vstack([C, C[::-1] * [1, 2, 0.5]])
    X, batches = rng.normal(C @ S, sd), np.repeat(["a", "b"], 50)
    mcr = fit_model(MCR(3, unimodal=True), Dataset.from_arrays(X, batches=batches))
    mcr = mcr.calibration.estimator
    for profile in np.vstack(np.split(mcr.profiles_.T, 2, axis=1)):
        assert np.all(np.diff(profile) * np.sign(profile.argmax() - 0.5 - np.arange(49)) >= 0)
    assert matched(mcr.profiles_, mcr.components_, C, S)[1].min() > 0.99
    assert simulation.inside(mcr, C).all()
    assert mcr.ambiguity_.sum() < MCR(3).fit(X).ambiguity_.sum()
    with pytest.warns(RuntimeWarning, match="the constraints raise the lack of fit"):
        MCR(3, unimodal=True).fit(X)


def test_more_components_than_the_data_hold_are_warned_of():
    with pytest.warns(RuntimeWarning, match="only 3 of the 4 components stand above the noise"):
        MCR(4).fit(simulation.run(0, "elution", "bands", 3)[0])


def test_noise_that_is_clearly_uneven_is_weighted_without_being_stated():
    X, _, C, S = simulation.run(1, "elution", "raman", 4, noise=0.01, uneven=True)
    mcr = MCR().fit(np.pad(X, [(0, 0), (0, 30)]))
    assert len(mcr.species_) == 4
    assert matched(mcr.profiles_, mcr.components_[:, :-30], C, S)[1].min() > 0.99
    # Narrow bands in quiet spectra aren't taken for noise.
    quiet = MCR(4).fit(simulation.run(1, "elution", "raman", 4, noise=1e-4)[0])
    assert np.ptp(quiet.typical_sd_) == 0


def test_a_cosmic_ray_does_not_take_the_place_of_a_species():
    X, _, C, S = simulation.run(1, "reaction", "raman", 3, rows=40)
    X[9, 120:122] += 10 * X.max()
    with pytest.warns(RuntimeWarning, match="spikes are treated as gaps: 2 in all"):
        mcr = fit_model(MCR(), Dataset.from_arrays(X)).calibration.estimator
    assert len(mcr.species_) == 3
    assert matched(mcr.profiles_, mcr.components_, C, S)[2].min() > 0.98


def test_the_misfit_of_real_runs_is_not_counted_as_many_species(data):
    # Three amino acids, and Rayleigh scatter; three pesticides, and a baseline.
    amino = np.load(data / "amino-acids-eem/eem.npz")["X"].mT
    for runs in (amino, np.load(data / "pesticides-hplc-dad/hplc.npz")["X"]):
        assert len(MCR().fit(np.vstack(runs)).species_) in (3, 4)


def test_a_faint_new_species_is_flagged_and_another_run_is_not(rng):
    X, sd, C, S = simulation.run(2, "elution", "bands", 4)
    model, again = fit_model(MCR(4), Dataset.from_arrays(X)), rng.normal(1.5 * C @ S, sd)
    assert model.evaluate(again).status.count("ok") >= 97
    faint = 5 * sd * simulation.band(np.arange(200), 100, 6)
    assert model.evaluate(again + faint).status.count("outlier") >= 97


def test_the_unit_of_the_signal_does_not_matter():
    X = simulation.run(0, "elution", "bands", 3)[0]
    usual, tiny = MCR(3).fit(X), MCR(3).fit(1e-9 * X)
    np.testing.assert_allclose(1e9 * tiny.profile_bands_, usual.profile_bands_, atol=1e-3)


@pytest.mark.parametrize(
    ("estimator", "sign", "message"),
    [
        (MCR(2), -1, "without centring or a derivative"),
        (MCR(1, known=np.eye(2, 200)), 1, "2 spectra are known, but n_components is 1"),
        (MCR(2, known=np.ones(7)), 1, "a row of 200 values"),
    ],
)
def test_what_cannot_be_resolved_is_refused(estimator, sign, message):
    with pytest.raises(SigmaspecError, match=message):
        estimator.fit(sign * simulation.run(0, "elution", "bands", 3)[0])


def test_a_bare_estimator_is_saved_with_its_bands(tmp_path):
    mcr = MCR(2).fit(simulation.run(0, "elution", "bands", 2)[0])
    save_model(mcr, tmp_path / "a.model")
    saved = load_model(tmp_path / "a.model").calibration.estimator
    np.testing.assert_array_equal(saved.spectrum_bands_, mcr.spectrum_bands_)
    assert len(rows(run("curves", tmp_path / "a.model").stdout)) == 100


def test_from_a_run_to_its_curves_and_the_monitor(rng, tmp_path):
    C, S = simulation.profiles(rng, "reaction", 3, 60), simulation.spectra(rng, "raman", 4)
    axis = 400 + np.arange(200)
    write_table(tmp_path / "run.csv", rng.normal(C @ S[:3], 0.003), axis)
    write_table(tmp_path / "known.csv", S[:1, ::-1], axis[::-1], ["ester"])
    fit = ["fit", "mcr", "run.csv", "--components", "auto", "--set", "known=known.csv"]
    printed = run(*fit, "-o", "mcr.model", cwd=tmp_path).stdout
    # Centred, the spectra of this closed reaction would have two components.
    assert "components: 3" in printed
    assert "ester: in units of its known spectrum" in printed
    assert "species2: relative amount" in printed
    (tmp_path / "known.csv").unlink()

    table = rows(run("curves", "mcr.model", "--bands", cwd=tmp_path).stdout)
    low, found, high = ([float(r[f"ester{end}"]) for r in table] for end in ("_low", "", "_high"))
    assert np.all((low <= C[:, 0]) & (C[:, 0] <= high))
    np.testing.assert_allclose(found, C[:, 0], atol=0.05)
    printed = run("curves", "mcr.model", "--show", "spectra", cwd=tmp_path).stdout
    (tmp_path / "spectra.csv").write_text(printed)
    np.testing.assert_allclose(read_spectra(tmp_path / "spectra.csv").values[0], S[0])
    run("fit", "cls", "spectra.csv", "-o", "cls.model", cwd=tmp_path)
    assert "make it with 'fit mcr'" in refusal("curves", "cls.model", cwd=tmp_path)
    plots = plot_model(load_model(tmp_path / "mcr.model"))
    banded = plots["Profiles, with the band of solutions that fit as well"]
    assert [len(axes.collections) for axes in banded.axes] == [1, 1, 1]

    new = rng.normal([[0.5, 0.3, 0.2, 0], [0.5, 0.3, 0.2, 0.02]] @ S, 0.003)
    with forked_monitor(tmp_path, {"primary": {"model": "mcr.model"}}) as monitor:
        monitor.deliver("primary", new)
        served = monitor.query(
            "SELECT value FROM predictions WHERE property = 'ester' ORDER BY seq"
        )
        status = monitor.column("SELECT status FROM results ORDER BY seq")
    assert status == ["ok", "outlier"]
    assert served[0]["value"] == pytest.approx(0.5, abs=0.03)


def test_spectra_that_go_far_below_zero_are_fitted_as_well_as_can_be(data):
    X = read_spectra(data / "nir-corpus/wulfert/spectra.csv").values
    with pytest.warns(RuntimeWarning, match="the constraints raise the lack of fit"):
        mcr = MCR(4).fit(X)
    unavoidable = np.linalg.norm(X.clip(max=0))
    assert np.linalg.norm(X - mcr.profiles_ @ mcr.components_) < 1.1 * unavoidable


@pytest.mark.parametrize("errors", ["each value", "each channel", "unstated"])
def test_metal_ions_are_resolved(data, errors):
    spectra = read_spectra(data / "metal-ions/spectra.csv", data / "metal-ions/sd.csv")
    sd = {"each value": spectra.sd, "each channel": np.sqrt(np.mean(spectra.sd**2, axis=0))}.get(
        errors
    )
    truth = read_references(data / "metal-ions/references.csv").values[:, 2:]
    mcr = MCR(3 if sd is None else None).fit(spectra.values, sd=sd)
    pure = read_spectra(data / "metal-ions/pure_spectra.csv").values
    assert len(mcr.species_) == 3
    assert matched(mcr.transform(spectra.values, sd), mcr.components_, truth, pure)[1].min() >= 0.98


@pytest.mark.parametrize("unimodal", ["false", "true"])
def test_both_pesticides_are_found_in_a_file_of_two_runs(data, tmp_path, unimodal):
    arrays = np.load(data / "pesticides-hplc-dad/hplc.npz")
    np.save(tmp_path / "runs.npy", arrays["X"])
    settings = ["--components", 3, "--set", f"unimodal={unimodal}"]
    run("fit", "mcr", "runs.npy", *settings, "-o", "a.model", cwd=tmp_path)
    spectra = load_model(tmp_path / "a.model").calibration.estimator.components_
    assert simulation.cosines(spectra, arrays["pure_spectra"]).max(axis=1).min() >= 0.98


@pytest.mark.parametrize(
    ("method", "rank"), [(MCR("auto"), 3), (MLPCA("auto", "none"), 3), (MLPCA("auto"), 2)], ids=str
)
def test_only_a_method_that_centres_finds_a_component_fewer_in_a_closed_reaction(method, rank):
    data = Dataset.from_arrays(simulation.run(1, "reaction", "raman", 3, rows=30)[0])
    assert len(fit_model(method, data).properties) == rank
