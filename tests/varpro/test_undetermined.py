"""Fits that determine only some parameters, and measurements that determine none."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sigmaspec import Dataset, SigmaspecError, Spectra, fit_model, make_plugin
from sigmaspec_plugins import ParallelDecays, RateScheme, SequentialDecays, VariableProjection
from tests.support.cli import rows, run, write_table
from tests.varpro.simulated import CLEAN, RATES, SPECTRA, START, T, exponentials

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
THIRD = np.r_[SPECTRA, [[1.0, -1.0, 2.0, 1.0]]]


def undetermined(fit):
    """Return the names with a remark, which must be just those with an infinite error."""
    found = fit.estimates_
    names = [name for name in found.names if f"undetermined:{name}" in found.remarks]
    assert names == np.array(found.names)[np.isinf(found.standard_errors)].tolist()
    assert all(name in found.remarks[f"undetermined:{name}"] for name in names)
    return names


@pytest.mark.parametrize(
    ("rates", "start", "names", "others"),
    [
        (lambda k: k[:2], [1, 0.1, 3], ["theta_3"], [0, 1]),
        (lambda k: [k[0] * k[1], k[2]], [1, 1, 0.1], ["theta_1", "theta_2"], [1]),
        (lambda k: [k[0] + k[1] ** 0.02, k[2]], [0.1, 1e-20, 0.1], ["theta_1", "theta_2"], [1]),
    ],
)
def test_redundant_parameters_cost_the_others_and_the_curves_nothing(
    rng, rates, start, names, others
):
    Y = rng.normal(CLEAN, 0.02)
    plain = VariableProjection(exponentials, START).fit(T, Y)
    with pytest.warns(RuntimeWarning, match=" and ".join(names)):
        fit = VariableProjection(lambda t, k: exponentials(t, rates(k)), start, restarts=1).fit(
            T, Y
        )
    known = np.isfinite(fit.standard_errors_)
    assert undetermined(fit) == names
    assert_allclose(fit.parameters_[known], plain.parameters_[others], rtol=1e-3)
    assert_allclose(fit.standard_errors_[known], plain.standard_errors_[others], rtol=0.01)
    assert_allclose(fit.predict(T, return_std=True), plain.predict(T, return_std=True), 0.01, 1e-4)
    assert fit.estimates_.in_region(fit.parameters_ + 100 * ~known)


def test_two_rates_that_merge_are_named_and_the_third_is_returned(rng):
    # The limit of two decays whose rates meet, and whose amplitudes grow without end.
    curves = np.c_[exponentials(T, [2.0, 0.2]), T * np.exp(-0.2 * T) / 3]
    for _ in range(5):
        fit = VariableProjection("parallel-decays", [3, 0.3, 0.1], restarts=1)
        fit.fit(T, rng.normal(curves @ THIRD, 0.02))
        assert abs(fit.parameters_[0] - 2) < 3 * fit.standard_errors_[0] < 0.3
        if undetermined(fit):
            assert undetermined(fit) == ["rate_2", "rate_3"]
            assert "rate_2 and rate_3 merge near 0.2" in str(fit.estimates_.remarks).replace(
                "0.19", "0.2"
            )
            assert np.isinf(fit.coefficient_errors_).all(axis=1).tolist() == [False, True, True]
            return
    pytest.fail("the rates never merged")


@pytest.mark.study
@pytest.mark.parametrize(
    ("basis", "rates", "clean"),
    [
        ("parallel-decays", RATES, CLEAN),
        ("parallel-decays", RATES, CLEAN[:, 0]),
        ("sequential-decays", [40, *RATES], SequentialDecays()(T, np.r_[40, RATES]) @ THIRD),
    ],
    ids=["spare", "spare-in-one-trace", "too-fast"],
)
def test_every_rate_that_is_given_an_error_is_within_it(rng, basis, rates, clean):
    returned = 0
    for _ in range(8):
        fit = VariableProjection(basis, [3, 0.5, 0.1], restarts=0).fit(T, rng.normal(clean, 0.02))
        known = np.isfinite(fit.standard_errors_)
        misses = np.abs(fit.parameters_[known, None] - rates).min(axis=1)
        assert undetermined(fit)
        assert np.all(misses < 4 * fit.standard_errors_[known])
        returned += known.sum()
    # A spare rate may merge with either true one, which leaves the other.
    assert returned >= 8


@pytest.mark.parametrize(
    ("basis", "start", "curves"),
    [
        ("sequential-decays", [1, 0.1], SequentialDecays()(T, np.full(2, 0.3))),
        ("parallel-decays", [1, 0.1], SequentialDecays()(T, np.full(2, 0.3))),
        ("sequential-decays", [1, 0.4, 0.1], SequentialDecays()(T, np.full(3, 0.3))),
    ],
    ids=["chain", "parallel", "chain-of-three"],
)
def test_equal_rates_are_not_returned_as_distinct_ones(rng, basis, start, curves):
    for _ in range(8):
        Y = rng.normal(curves @ THIRD[: len(start)], 0.005)
        try:
            fit = VariableProjection(basis, start, restarts=0).fit(T, Y)
        except SigmaspecError as error:  # The descent made them equal, which leaves none.
            assert re.search("don't determine|can't be told apart", str(error))
        else:
            assert undetermined(fit) == fit.estimates_.names


def test_close_rates_that_the_data_do_tell_apart_are_returned(rng):
    Y = rng.normal(SequentialDecays()(T, np.array([0.38, 0.25])) @ SPECTRA, 0.005)
    fit = VariableProjection("sequential-decays", [1, 0.1]).fit(T, Y)
    assert np.all(np.abs(fit.parameters_ - [0.38, 0.25]) < 3 * fit.standard_errors_)
    assert not undetermined(fit)


def test_a_reactant_that_starts_at_zero_is_named(rng):
    steps = ["A + B -> C"]
    Y = rng.normal(RateScheme(steps, {"A": 1, "B": 0.6})(T, [0.7]) @ THIRD, 0.005)
    with pytest.raises(SigmaspecError, match=r"^'A \+ B -> C' never runs, as there is no B"):
        VariableProjection(RateScheme(steps, {"A": 1}), [1], restarts=0).fit(T, Y)
    initial = {"full": {"A": 1, "B": 0.6}, "short": {"A": 1}}
    joint = VariableProjection(RateScheme(steps), [1], initial=initial, restarts=0)
    with pytest.warns(RuntimeWarning, match="never runs in short, as there is no B"):
        joint.fit(np.r_[T, T], np.r_[Y, Y], experiments=np.repeat(list(initial), len(T)))


def test_an_assumed_amount_is_remarked_on_where_it_scales_a_rate(rng):
    Y = rng.normal(RateScheme(["2 A -> B"])(T, [0.7]) @ SPECTRA, 0.005)
    with pytest.warns(RuntimeWarning, match="initial amount of A is assumed to be 1"):
        VariableProjection(RateScheme(["2 A -> B"]), [1]).fit(T, Y)
    for scheme in (RateScheme(["2 A -> B"], {"A": 1}), RateScheme(["A -> B"])):
        fit = VariableProjection(scheme, [1], restarts=0).fit(T, Y)
        assert not {"assumed-amount", "idle-step"} & set(fit.estimates_.remarks)


def test_a_step_that_no_measured_species_shows_is_named_on_the_command_line(rng, tmp_path):
    scheme = RateScheme(["A -> B", "B -> C", "C -> D"], measured=["A", "B"])
    Y = rng.normal(scheme(T, np.array([0.8, 0.15, 0.3]))[..., 0], 0.005)
    write_table(tmp_path / "y.csv", np.c_[T, Y], ["time", "A", "B"])
    basis = 'basis=rate-scheme:steps=["A -> B", "B -> C", "C -> D"],measured=["A", "B"]'
    settings = "--set", basis, "--set", "start=[1, 0.1, 0.5]", "--set", "restarts=1"
    printed = run("fit", "varpro", "y.csv", *settings, "-o", "k.model", cwd=tmp_path).stdout
    assert "rate_C_D: undetermined" in printed
    assert "the data don't determine rate_C_D" in printed
    (row,) = rows(run("predict", "k.model", "y.csv", "--details", cwd=tmp_path).stdout)
    assert (row["status"], row["rate_C_D_sd"]) == ("outlier", "1e+30")
    assert "undetermined:rate_C_D" in row["flags"]
    assert_allclose([float(row["rate_A_B"]), float(row["rate_B_C"])], RATES, rtol=0.02)
    run("report", "k.model", cwd=tmp_path)


def faulty(rng, clean, sd):
    """Yield measurements that keep the rates, and others in which there are none."""
    for _ in range(2):
        X, peak = rng.normal(clean, sd), clean.max()
        for share in (0.9, 0.7, 0.3):
            yield True, X.clip(max=share * peak)
        yield from ((True, each) for each in (-X, 1000 * X, X + 0.1 * peak))
        yield True, rng.normal(clean * 0.03, sd)
        yield False, X[::-1]
        yield False, rng.normal(0, sd, clean.shape)
        yield False, rng.normal(peak, sd, clean.shape)
        yield False, rng.normal(0, 10 * sd, clean.shape).cumsum(axis=0)
        yield False, rng.normal((clean.T * 0 + np.exp(-((T - 4) ** 2) / 20)).T, sd)
    yield from ((False, np.full(clean.shape, level)) for level in (0.0, 4.0))


@pytest.mark.study
@pytest.mark.parametrize("errors", [None, "uniform:sd=0.01"])
@pytest.mark.parametrize(
    ("basis", "rates", "clean"),
    [
        ("parallel-decays", [0.3], 2 * np.exp(-0.3 * T)),
        ("parallel-decays:baseline=true", [0.3], 2 * np.exp(-0.3 * T) + 0.5),
        ("sequential-decays", RATES, CLEAN),
    ],
    ids=["one", "baseline", "matrix"],
)
def test_no_faulty_or_foreign_measurement_is_ok_with_wrong_rates(rng, basis, rates, clean, errors):
    X = rng.normal(clean, 0.01, (3, *clean.shape))
    axes = (T, [*"abc"]) if X.ndim == 2 else (np.arange(4.0), [*"abc"], None, T)
    model = fit_model(
        VariableProjection(basis, rates, restarts=1, max_iter=50),
        Dataset(Spectra(X, *axes)),
        error_model=errors and make_plugin("error_models", errors),
    )
    assert model.evaluate(rng.normal(clean, 0.01, (20, *clean.shape))).status.count("ok") >= 18
    kinetic, batch = zip(*faulty(rng, clean, 0.01), strict=True)
    result = model.evaluate(batch)
    right = np.array(kinetic) & np.all(np.abs(result.values - rates) < 4 * result.sd, axis=1)
    assert np.flatnonzero((np.array(result.status) == "ok") & ~right).tolist() == []


def test_clipped_cells_are_left_out_but_a_rounded_plateau_is_not(rng):
    X = rng.normal(CLEAN[:, 0], 0.01, (2, 60))
    fit = VariableProjection("parallel-decays", START).fit(T, X[0])
    result = fit.evaluate(X[1:].clip(max=2))
    assert (result.status, result.flags) == (["outlier"], {0: ["saturated"]})
    assert np.all(np.abs(result.values - RATES) < 3 * result.sd)

    rising = rng.normal(1 - np.exp(-0.8 * T), 0.01, (50, 60)).round(2)
    fit = VariableProjection("parallel-decays:baseline=true", [1]).fit(T, rising[0])
    assert fit.evaluate(rising).status.count("ok") >= 48
    assert "saturated" not in str(fit.evaluate([(1 - np.exp(-0.8 * T)).round(3)]).flags)


@pytest.mark.parametrize("decimals", [2, 12], ids=["rounded", "unrounded"])
def test_a_plateau_that_is_clipped_within_its_noise_is_saturated(rng, decimals):
    rising = rng.normal(1 - np.exp(-0.8 * T), 0.01, (6, 60)).round(decimals)
    fit = VariableProjection("parallel-decays:baseline=true", [1], restarts=0).fit(T, rising[0])
    result = fit.evaluate(rising.clip(max=0.99))
    assert result.status == ["outlier"] * 6
    assert all("saturated" in flags for flags in result.flags.values())


def test_the_error_of_time_zero_allows_for_a_decay_that_is_too_fast_to_resolve(rng):
    t, truth = np.linspace(-1, 20, 80), np.array([20, 0.3, 2, 0.3])
    basis, errors = ParallelDecays(irf=True), []
    for _ in range(12):
        Y = rng.normal(basis(t, truth) @ rng.normal(size=(2, 30)), 0.01)
        fit = VariableProjection(basis, truth, restarts=0).fit(t, Y)
        errors.append(fit.standard_errors_[2])
        assert "rate_1" in undetermined(fit)
        assert abs(fit.parameters_[2] - 2) < 4 * errors[-1]
        assert fit.predict(t, return_std=True)[1].max() < 0.02
    assert np.median(errors) < truth[3] / 2
