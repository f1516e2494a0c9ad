import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sigmaspec import Dataset, SigmaspecError
from sigmaspec_plugins import GRAM
from sigmaspec_plugins._second_order.rank import leading
from tests.second_order.simulation import DESIGN, VARIANTS, bands, mixtures, profiles

PURE, SPECIMEN = [[1.0, 0, 0]], [0.6, 1.0, 1.5]


def measure(rng, C, **options):
    return rng.normal(mixtures(C, **options), 0.003)


@given(st.integers(0, 999), st.sampled_from(VARIANTS), st.integers(-12, 12), st.booleans())
def test_exact_data_give_exact_concentrations_and_profiles(seed, variant, power, wide):
    rng = np.random.default_rng(seed)
    X, Y = rng.random((9 if wide else 20, 3)), rng.random((14, 3))
    C = np.r_[PURE, rng.uniform(0.2, 2, (1, 3))]
    Z = np.einsum("kr,ir,jr->kij", C, X, Y) * 10.0**power
    model = GRAM(3, variant=variant).fit(Z[:1], [1e-6])
    assert_allclose(model.predict(Z[1:]), 1e-6 * C[1, 0], rtol=1e-7)
    found = model.resolve(Z[1])
    assert_allclose(found.row_profiles[:, 0], X[:, 0] / np.linalg.norm(X[:, 0]), atol=1e-7)
    assert_allclose(found.column_profiles[:, 0], Y[:, 0] / np.linalg.norm(Y[:, 0]), atol=1e-7)


@pytest.mark.parametrize(
    ("standards", "known"),
    [
        pytest.param(np.eye(3), [2, 0, 1], id="pure standards"),
        pytest.param(DESIGN, [0, 1, 2], id="mixed standards"),
        pytest.param(DESIGN, [1], id="one analyte of mixed standards"),
        pytest.param(DESIGN[:2], [0, 1, 2], id="fewer standards than analytes"),
        pytest.param([[0, 0, 0], [1, 0, 0], [2, 0, 0]], [0], id="a series with a blank"),
        pytest.param([[1, 1, 0], [2, 1, 0], [3, 1, 0]], [0], id="a constant interferent"),
    ],
)
@pytest.mark.parametrize("specimen", [SPECIMEN, [0.5, 0.5, 0.5], [0, 1, 0]])
def test_each_analyte_is_matched_without_help(rng, standards, known, specimen):
    model = GRAM().fit(measure(rng, standards), np.array(standards)[:, known])
    found = model.evaluate(measure(rng, [specimen]))
    assert found.status == ["ok"]
    assert (np.abs(found.values - np.array(specimen)[known]) < 4 * found.sd).all()
    assert found.sd.max() < 0.02


def test_one_mixed_standard_needs_rough_spectra(rng):
    Z, C = measure(rng, DESIGN[:1]), DESIGN[:1]
    with pytest.raises(SigmaspecError, match=r"confound constituent 1 and .* 2.*pure_spectra"):
        GRAM().fit(Z, C)
    rough = bands(30, np.array([0.33, 0.67, 0.5]), 0.2).T
    found = GRAM(pure_spectra=rough).fit(Z, C).predict(measure(rng, [SPECIMEN]))
    assert_allclose(found[0], SPECIMEN, atol=0.03)
    twice = GRAM(pure_spectra=rough[[0, 0, 2]]).fit(Z, C).evaluate(measure(rng, [SPECIMEN]))
    assert "same profiles as another analyte" in twice.rejected[0]


def test_the_analyte_of_an_impure_standard_is_the_one_shared_constituent(rng):
    with pytest.warns(RuntimeWarning, match="holds more than constituent 1"):
        model = GRAM().fit(measure(rng, [[1, 2, 0]]), [1])
    found = model.evaluate(measure(rng, [[0.6, 0, 1], SPECIMEN[::-1]]))
    assert_allclose(found.values[0], 0.6, atol=0.01)
    assert found.flags == {0: ["matched-by-elimination:1"]}
    assert "any of 2 constituents" in found.rejected[1]


def test_an_impurity_that_follows_wrong_references_best_does_not_pass_for_the_analyte(rng):
    series = measure(rng, [[0.5, 0.17, 0], [1, 0.31, 0], [1.5, 0.42, 0]])
    specimen = measure(rng, [[0.6, 1, 0]])
    misled, exact = (GRAM().fit(series, C) for C in ([0.55, 1.06, 1.39], [0.5, 1, 1.5]))
    assert misled.evaluate(specimen).flags == {0: ["poor-match:1"]}
    assert exact.evaluate(specimen).status == ["ok"]
    assert_allclose(exact.predict(specimen), 0.6, atol=0.02)


def test_complex_and_coinciding_eigenvalues_are_reported_and_cost_no_other_specimen():
    (X, Y), N = profiles(2), mixtures([[1, 1]])
    rotated = X @ [[0.5, 0.2], [-0.2, 0.5]] @ Y.T
    Z = np.r_[rotated[None], mixtures([[0.5, 0.5], [0.5, 0.8]])]
    model = GRAM(2, pure_spectra=Y[:, 0]).fit(N, [1], 0.001)
    found = model.evaluate(Z)
    assert found.status == ["rejected", "outlier", "ok"]
    assert "eigenvalue is complex" in found.rejected[0]
    assert "coinciding-eigenvalues:1" in found.flags[1]
    with pytest.warns(RuntimeWarning, match="2 specimens .* row 0: .* complex"):
        assert_allclose(model.predict(Z)[:, 0], [np.nan, 0.5, 0.5])
    assert GRAM(2).fit(N).resolve(rotated).flags == ["unresolved:complex-eigenvalues"]


def test_interferents_that_one_pure_standard_cannot_part_get_no_profiles(rng):
    found = GRAM().fit(measure(rng, PURE), [1]).resolve(measure(rng, [SPECIMEN]))
    assert_allclose(found.ratios, [0.6], atol=0.01)
    assert found.flags[0].startswith("unresolved:")


def test_a_wrong_rank_is_reported(rng):
    N, M = measure(rng, PURE), measure(rng, [SPECIMEN])
    low, high = (GRAM(rank).fit(N, [1]).evaluate(M) for rank in (2, 6))
    assert (low.status, low.flags[0][0]) == (["outlier"], "rank-too-low:3")
    assert abs(low.values - 0.6) < 2 * low.sd
    assert (high.status, high.flags[0]) == (["ok"], ["rank-too-high:3"])
    assert_allclose(high.values, GRAM(3).fit(N, [1]).predict(M))


def test_lorbers_variant_rejects_a_specimen_that_lacks_the_analyte(rng):
    N, M = measure(rng, PURE), measure(rng, [[0, 1, 1]])
    assert "Lorber" in GRAM(3, variant="lorber").fit(N, [1]).evaluate(M).rejected[0]


def test_moved_peaks_widen_the_error_and_then_make_an_outlier(rng):
    Z = np.concatenate([measure(rng, [SPECIMEN], shift=shift) for shift in (0.01, 0.06)])
    found = GRAM().fit(measure(rng, PURE), [1]).evaluate(Z)
    assert (np.abs(found.values - 0.6) < 2 * found.sd).all()
    assert found.flags[1] == ["profile-mismatch:1"]


def test_balanced_scaling_silences_noisy_channels(rng):
    sd = np.where(np.arange(30) % 3, 0.002, 0.05) * np.ones((40, 1))
    N, M = rng.normal(mixtures([*PURE, SPECIMEN]), sd)
    plain, balanced = (GRAM(3, balanced=b).fit([N], [1], sd).evaluate(M) for b in (False, True))
    assert balanced.sd < plain.sd / 5
    assert abs(balanced.values - 0.6) < 4 * balanced.sd


def test_gaps_are_imputed_openly_and_empty_rows_left_out(rng):
    Z = measure(rng, [*PURE, SPECIMEN])
    band = np.abs(np.arange(40)[:, None] - np.arange(30)) < 2
    Z[:, band] = Z[0, 35] = Z[1, :, 20] = np.nan
    found = GRAM().fit(Z[:1], [1]).evaluate(Z[1:])
    band[:, 20] = False
    assert found.flags[0] == [f"imputed:{band.sum()}"]
    assert abs(found.values - 0.6) < 4 * found.sd < 0.01
    assert_allclose(found.imputed[0, band], mixtures([SPECIMEN])[0, band], atol=0.015)


def test_an_analyte_that_no_standard_holds_is_nan(rng):
    with pytest.warns(RuntimeWarning, match="no standard holds constituent [23]"):
        model = GRAM(3).fit(measure(rng, PURE), PURE)
    assert_allclose(model.predict(measure(rng, [SPECIMEN])), [[0.6, np.nan, np.nan]], atol=0.01)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"n_components": 2}, "from 3, for the analytes"),
        ({"n_components": 31}, "to 30"),
        ({"variant": "best"}, "choose from: hybrid"),
        ({"modulation": "shot"}, "choose from: relative"),
        ({"modulation_sd": -1}, "0 or more"),
        ({"pure_spectra": np.ones((3, 40))}, r"\(3, 30\)"),
        ({"confidence": 99}, "like 0.99"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(SigmaspecError, match=message):
        GRAM(**settings).fit(mixtures(DESIGN), DESIGN)


@given(st.integers(2, 70), st.integers(2, 70), st.sampled_from([0, 1e-3]), st.integers(-60, 60))
def test_the_leading_components_are_those_of_the_whole_decomposition(rows, columns, sd, power):
    rng = np.random.default_rng(0)
    X = rng.normal(rng.normal(size=(rows, 2)) @ rng.normal(size=(2, columns)), sd) * 10.0**power
    left, singular, right, evident = leading(X, 5)
    exact = np.linalg.svd(X, compute_uv=False)
    assert len(singular) >= min(5, rows, columns)
    assert_allclose(singular, exact[: len(singular)], atol=1e-7 * exact[0])
    assert_allclose(left[:, :2] * singular[:2] @ right[:, :2].T, X, atol=10.0 ** (power - 2))
    short = right if rows >= columns else left
    assert_allclose(short.T @ short, np.eye(len(singular)), atol=1e-9)
    assert evident == 2 or min(rows, columns) < 10


def test_a_file_of_rough_spectra_is_read_on_the_standards_axis(rng, tmp_path):
    nm, path = 200.0 + np.arange(30), tmp_path / "rough.csv"
    rough = bands(30, np.array([0.33, 0.67, 0.5]), 0.2).T
    data = Dataset.from_arrays(measure(rng, DESIGN[:1]), DESIGN[:1], axis=nm, properties="abc")

    def calibrated(axis, spectra):
        table = np.c_[["sample", *"abc"], np.vstack([axis, spectra])]
        np.savetxt(path, table, "%s", ",")
        return GRAM(pure_spectra=str(path)).calibrate(data)

    for places in (slice(None, None, -1), [*range(0, 30, 2), 29]):
        found = calibrated(nm[places], rough[:, places]).evaluate(measure(rng, [SPECIMEN]))
        assert_allclose(found.values[0], SPECIMEN, atol=0.03)
    with pytest.raises(SigmaspecError, match="is not on the axis"):
        calibrated(nm + 100, rough)
