"""Ten laboratory values, on real data."""

import pytest

from sigmaspec import fit_model
from sigmaspec_plugins import AutoRegressor
from tests.support import corpus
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
