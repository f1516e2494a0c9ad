"""``auto`` on the corpus, on known errors, and on simulated Raman spectra."""

from dataclasses import replace

import numpy as np
import pytest

from sigmaspec import Dataset, fit_model
from sigmaspec_plugins import PLS, SNV, AutoRegressor, SavitzkyGolay
from tests.auto import studies
from tests.support import batches, corpus, process
from tests.support.raman import raman

pytestmark = pytest.mark.study


@pytest.fixture(scope="module")
def scores(data):
    return {name: studies.score(corpus.load(data, name)) for name in corpus.NAMES}


def test_it_beats_tuned_pls(scores):
    ratios = [score.ratio for score in scores.values()]
    assert corpus.geometric_mean(ratios) <= 0.65
    assert max(ratios) <= 1.05


def test_its_intervals_and_limits_hold_on_steady_data_and_flag_a_real_shift(scores):
    steady = [scores[name] for name in corpus.STEADY]
    assert 0.90 <= np.median([score.coverage for score in steady]) <= 0.99
    assert np.median([score.flagged for score in steady]) <= 0.03
    assert scores["wheat-kernels"].flagged > 0.1


def test_a_tenth_of_the_channels_missing_costs_little(scores):
    assert np.mean([score.gap_cost for score in scores.values()]) <= 1.15


def test_with_stated_errors_it_is_as_good_as_mlpcr(data):
    assert studies.metal_ions(data).max() <= 1.1


def test_a_baselines_jump_that_is_stated_as_noise_does_not_hand_a_spectrum_to_mlpcr(data):
    # Two of these spectra jump, which spoils MLPCR's prediction and not a second derivative's.
    whole = studies.load_metal_ions(data)
    cobalt = replace(whole, references=whole.references[:, 2:], properties=["Co"])
    fitted = AutoRegressor().calibrate(cobalt)
    assert fitted.rmsecv_[0] < fitted.mlpcr_.rmsecv_[0] / 2


def test_on_raman_spectra_it_beats_pls_at_its_best_recipe(rng):
    axis, X, Y = raman(rng, 380, 2000)
    data, truth = Dataset.from_arrays(X[:80], Y[:80, :1], axis=axis), Y[80:, :1]
    recipes = [[], [SNV()], *([SavitzkyGolay(w, 2, d), SNV()] for w, d in ((15, 1), (25, 2)))]
    pls = [fit_model(PLS("auto"), data, preprocessing=r).evaluate(X[80:]).values for r in recipes]
    result = fit_model(AutoRegressor(), data).evaluate(X[80:])
    assert np.std(result.values - truth) < min(np.std(each - truth) for each in pls)
    assert 0.9 <= np.mean(np.abs(result.values - truth) <= 1.96 * result.sd) <= 0.99


def test_on_the_process_corpus_its_figures_hold_for_later_batches(data):
    splits = (process.load(data, name) for name in process.NAMES)
    scores = [process.score(each, fit_model(AutoRegressor(), each.calibration)) for each in splits]
    found = process.summarise(scores)
    assert found.ratio <= 0.9
    assert found.understatement <= 2
    assert found.coverage >= 0.85
    assert found.width <= 1.3
    assert found.gross <= 2
    assert found.flagged <= 0.1


@pytest.mark.parametrize(
    ("method", "count"), [(AutoRegressor(), 3), *((PLS(6), k) for k in batches.PLANS)]
)
def test_intervals_cover_the_next_batches_of_a_simulated_process(method, count):
    assert 0.9 <= batches.coverage(method, count) <= 0.98


def test_made_up_solutions_predict_a_fermentation_as_well_as_tuned_pls_does(data):
    assert studies.fermentation(data) <= 9.6
