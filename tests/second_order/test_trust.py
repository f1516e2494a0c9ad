"""A result that is ``ok`` is right to within its error bar, whatever the matrix."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sigmaspec import Dataset, MatrixFit, fit_model, testing
from sigmaspec.base import MatrixRegressor
from sigmaspec_plugins import BLLS, GRAM, BilinearSVD
from tests.second_order import real_data
from tests.second_order.real_data import PURE, SATURATED, named
from tests.second_order.simulation import DESIGN, mixtures, runs

SD, SHAPE, SPECIMEN = 0.003, (24, 18), np.array([0.8, 1.0, 0.6])


class Unfolded(MatrixRegressor):
    """A third party's method: least squares on every cell."""

    def learn(self, standards, C):
        self.responses_ = np.tensordot(np.linalg.pinv(C), standards.values, 1)
        return np.tensordot(C, self.responses_, 1), self.responses_.size

    def solve(self, specimen):
        weighted = specimen.weights * self.responses_
        gains = np.tensordot(
            np.linalg.inv(np.einsum("rij,sij->rs", weighted, self.responses_)), weighted, 1
        )
        values = np.tensordot(gains, specimen.filled)
        return MatrixFit(values, gains, np.tensordot(values, self.responses_, 1))


each_method = pytest.mark.parametrize("method", [BLLS, BilinearSVD, GRAM, Unfolded])


def measure(rng, C, **options):
    return rng.normal(mixtures(C, SHAPE, **options), SD)


@pytest.fixture(scope="module")
def dorrit(data):
    return real_data.prepared_by_hand(real_data.dorrit(data))


@pytest.mark.study
@each_method
@pytest.mark.parametrize("spare", [False, True])
@pytest.mark.parametrize("sd", [None, 5 * SD])
def test_no_spoilt_matrix_gives_a_wrong_number_that_is_ok(rng, method, spare, sd):
    C = rng.uniform(0.2, 1.5, (10, 3)) if spare else np.eye(3)
    (Z,), model = measure(rng, [SPECIMEN]), method().fit(measure(rng, C), C, SD)
    top = Z.max()
    spoilt = {
        "dead": 0 * Z,
        "constant": np.full(SHAPE, top / 2),
        "clipped": Z.clip(max=0.7 * top),
        "saturated": np.where(0.4 * top < Z, np.nan, Z),
        "reversed": Z[:, ::-1],
        "negated": -Z,
        "tenfold": 10 * Z,
        "in other units": Z / 1000,
        "offset": Z + 0.1 * top,
        "noise": rng.normal(0, top / 3, SHAPE),
        "tails alone": np.where(0.02 * top < Z, np.nan, Z),
        "moved": np.roll(Z, 3, axis=0),
    }
    found = model.evaluate(np.array(list(spoilt.values())), sd)
    wrong = (np.abs(found.values - SPECIMEN) > 4 * found.sd).any(axis=1)
    assert wrong.sum() > 4
    assert [
        name for name, w, s in zip(spoilt, wrong, found.status, strict=True) if w and s == "ok"
    ] == []


@each_method
def test_a_blank_is_zero_and_ok(rng, method):
    found = method().fit(measure(rng, DESIGN), DESIGN).evaluate(measure(rng, [[0, 0, 0]]))
    assert found.status == ["ok"]
    assert (np.abs(found.values) < 4 * found.sd).all()


@each_method
def test_a_specimen_cannot_raise_its_limit_without_bound_by_its_signal(rng, method):
    model = method().fit(measure(rng, DESIGN), DESIGN)
    found = model.evaluate(measure(rng, np.outer([10, 1000], SPECIMEN)))
    assert found.q_limit[1] < 1.01 * found.q_limit[0]
    assert (found.t2 > found.t2_limit).all()


def test_an_overstated_sd_does_not_hide_a_foreign_matrix_but_a_true_one_is_believed(rng):
    model = BLLS(interferents=0).fit(measure(rng, DESIGN), DESIGN)
    (Z,), ripple = measure(rng, [SPECIMEN]), 0.1 * np.sin(np.arange(SHAPE[1]) / 1.5)
    found = model.evaluate(np.array([Z + ripple, rng.normal(Z, 0.3)]), 0.3)
    assert found.status == ["outlier", "ok"]


def test_t2_is_hotellings_about_zero_and_any_mixture_of_pure_series_is_within_it(rng):
    C = np.kron(np.eye(3), np.linspace(0.1, 1, 10)[:, None])
    specimens = np.array([[1, 1, 1], [0.5, 0, 0], [2, 0, 0]])
    found = BLLS().fit(measure(rng, C), C).evaluate(measure(rng, specimens))
    assert_allclose(found.t2, np.sum(specimens**2 / np.mean(C**2, axis=0), axis=1), rtol=0.02)
    assert found.status == ["ok", "ok", "outlier"]
    assert found.flags == {2: ["beyond-standards"]}


@pytest.mark.parametrize("method", [BLLS, GRAM])
def test_a_small_misfit_widens_the_error_bar_and_keeps_the_result(rng, method):
    model = method().fit(runs(rng, [[1, 0]], [0]), [1])
    exact, wider = (model.evaluate(runs(rng, [[0.8, 0]], [0], width=w)) for w in (4, 4.3))
    assert wider.status == ["ok"]
    assert 20 * exact.sd < wider.sd < 0.1
    assert abs(wider.values - 0.8) < 2 * wider.sd


@pytest.mark.parametrize("interferents", [0, "auto"])
def test_a_faint_interferent_does_not_pass_for_misfit(rng, interferents):
    model = BLLS(interferents=interferents).fit(runs(rng, [[1, 0]], [0]), [1])
    assert model.evaluate(runs(rng, [[1, 0.04]], [0])).status == ["outlier"]


@pytest.mark.study
@pytest.mark.parametrize("method", [BLLS, GRAM, Unfolded])
def test_intervals_cover_with_three_standards_whose_references_err(rng, method):
    C, scores = np.array([[0.5], [1.0], [1.5], [1.0]]), []
    for _ in range(300):
        Z = rng.normal(mixtures(rng.normal(C, 0.03), (8, 6)), SD)
        found = method().fit(Z[:3], C[:3]).evaluate(Z[3:])
        scores.append((found.values[0, 0] - 1) / found.sd[0, 0])
    assert 0.92 <= np.mean(np.abs(scores) < 1.96) <= 0.99


def test_with_no_spare_standard_the_fit_says_so_and_stated_references_errors_count(rng):
    data = Dataset.from_arrays(runs(rng, [[2, 0]], [0]), [2])
    assert "no spare standard" in fit_model(BLLS(), data).summary()["warning"]
    model = fit_model(BLLS(), replace(data, reference_sd=np.array([[0.1]])))
    assert "warning" not in model.summary()
    assert_allclose(model.evaluate(runs(rng, [[1, 0]], [0])).sd, 0.05, rtol=0.01)


def test_a_third_partys_method_gets_error_bars_that_match_the_spread(rng):
    testing.check_estimator(Unfolded(), Dataset.from_arrays(measure(rng, DESIGN), DESIGN))
    scores, statuses = [], []
    for _ in range(40):
        found = Unfolded().fit(measure(rng, DESIGN), DESIGN).evaluate(measure(rng, [SPECIMEN] * 2))
        scores.append((found.values - SPECIMEN) / found.sd)
        statuses += found.status
    assert 0.85 < np.sqrt(np.mean(np.square(scores))) < 1.15
    assert statuses.count("ok") >= 76


@pytest.mark.parametrize("method", [BLLS, BilinearSVD])
def test_of_dorrits_samples_just_the_saturated_are_outliers(dorrit, method):
    model = fit_model(method(), named(dorrit, SATURATED, False))
    status = zip(dorrit.spectra.samples, model.evaluate(dorrit.spectra.values).status, strict=True)
    assert [name for name, state in status if state != "ok"] == SATURATED


@pytest.mark.study
@pytest.mark.parametrize("method", [BLLS, GRAM])
def test_dorrits_pure_standards_pass_no_saturated_sample_that_they_get_wrong(dorrit, method):
    saturated = named(dorrit, SATURATED)
    found = fit_model(method(), named(dorrit, PURE)).evaluate(saturated.spectra.values)
    right = (np.abs(found.values - saturated.references) < 3 * found.sd).all(axis=1)
    assert found.status.count("ok") <= 1
    assert right[np.array(found.status) == "ok"].all()


@pytest.mark.study
@pytest.mark.parametrize("method", [BLLS(interferents=3), GRAM()], ids=repr)
def test_one_pure_standard_gives_honest_errors_in_dorrits_mixtures(dorrit, method):
    scores = real_data.beside_interferents(dorrit, method)
    assert len(scores) >= 50
    assert np.mean(scores > 3) <= 0.1
    assert np.median(scores) > 0.3


@pytest.mark.study
def test_a_wrong_reference_of_dorrits_is_named_and_left_out(dorrit):
    ordinary = named(dorrit, SATURATED, False)
    references = ordinary.references.copy()
    references[ordinary.spectra.samples.index("SAG"), 3] = 400
    wrong = replace(ordinary, references=references)
    with pytest.warns(RuntimeWarning, match="unexplained"):
        assert "SAG (dopa is 400" in fit_model(BLLS(), wrong).summary()["disagreeing references"]
    with pytest.warns(RuntimeWarning, match="unexplained"):
        model = fit_model(BLLS(), wrong, robust=True)
    assert "SAG" in model.calibration.excluded
    errors = model.evaluate(ordinary.spectra.values).values - ordinary.references
    assert np.sqrt(np.mean(errors[:, 3] ** 2)) < 1.1 * real_data.BY_HAND[3]


@pytest.mark.study
def test_the_correction_for_a_barely_visible_interferent_has_an_honest_error(rng):
    scores = []
    for _ in range(60):
        Z = runs(rng, [[1, 0], [1, rng.uniform(0.005, 0.02)]], [0, 0], times=(40, 44))
        found = BLLS().fit(Z[:1], [1]).evaluate(Z[1:])
        if "interferents:1" in found.flags.get(0, []):
            scores.append((found.values[0, 0] - 1) / found.sd[0, 0])
    assert len(scores) > 30
    assert np.mean(np.abs(scores) < 1.96) >= 0.85


def injected(rng, levels, injections, preparation=0.0, injection=0.0):
    """Return standards that are each prepared once, and measured several times."""
    groups = np.repeat(np.arange(len(levels)), injections)
    amounts = rng.normal(rng.normal(levels, preparation)[groups], injection)
    Z = rng.normal(mixtures(amounts[:, None], (8, 6)), SD)
    return Dataset.from_arrays(Z, np.array(levels)[groups], groups=groups)


@pytest.mark.parametrize("method", [BLLS, GRAM, Unfolded])
def test_injecting_each_standard_again_does_not_shrink_the_errors_of_preparation(rng, method):
    data, specimen = injected(rng, [0.5, 1.0, 1.5], 6, 0.1), mixtures([[1.0]], (8, 6))
    once = BLLS().calibrate(data.take([0, 6, 12])).evaluate(specimen)
    often = method().calibrate(data).evaluate(specimen)
    assert_allclose(often.sd, once.sd, rtol=0.03)


def test_injections_of_one_preparation_are_no_spare_standards_and_share_its_error(rng):
    data = injected(rng, [2.0], 4)
    assert "no spare standard" in fit_model(BLLS(), data).summary()["warning"]
    model = BLLS().calibrate(replace(data, reference_sd=np.full((4, 1), 0.1)))
    assert_allclose(model.evaluate(mixtures([[1.0]], (8, 6))).sd, 0.05, rtol=0.01)


@pytest.mark.study
@pytest.mark.parametrize("injection", [0, 0.03])
def test_intervals_cover_with_three_preparations_of_six_injections(rng, injection):
    scores = []
    for _ in range(250):
        fitted = BLLS().calibrate(injected(rng, [0.5, 1.0, 1.5], 6, 0.03, injection))
        found = fitted.evaluate(injected(rng, [1.0] * 6, 1, 0.03, injection).spectra.values)
        scores.append((found.values - 1) / found.sd)
    assert 0.92 <= np.mean(np.abs(scores) < 1.96) <= 0.99
