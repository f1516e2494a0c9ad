"""Ten laboratory values, on real data."""

import numpy as np
import pytest

from sigmaspec import fit_model, update_model
from sigmaspec_plugins import AutoRegressor
from tests.support import corpus, process
from tests.updating.studies import ten_values

pytestmark = [pytest.mark.study, pytest.mark.filterwarnings("ignore:kept out")]


def outcome(data, name):
    split = corpus.load(data, name)
    return ten_values(fit_model(AutoRegressor(), split.calibration), split, 5)


def test_they_teach_cassavas_new_season(data):
    ratio, _, covered, *_ = outcome(data, "cassava")
    assert ratio <= 0.78
    assert covered >= 0.88


@pytest.mark.parametrize("name", ["sugarcane", "wulfert", "mayonnaise"])
def test_they_cost_a_steady_set_at_most_two_percent(data, name):
    assert outcome(data, name)[0] <= 1.02


@pytest.mark.study
def test_two_outliers_among_sugars_new_samples_do_not_rule_the_expected_error(data):
    split = process.load(data, "sugar")
    model, new = fit_model(AutoRegressor(), split.calibration), split.test.take(range(30))
    true = np.sqrt(np.mean((model.evaluate(new.spectra.values).values - new.references) ** 2))
    (revision,) = update_model(model, new).lineage
    assert revision.before["primary"] == pytest.approx(true, rel=0.5)
