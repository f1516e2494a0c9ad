import numpy as np
import pytest

from sigmaspec import fit_model
from sigmaspec_plugins import MLPCR, PLS, SNV, SavitzkyGolay, SelectRange
from tests.support import corn
from tests.support.mixtures import bands, dataset, mixtures

PURE = bands(300)
RECIPES = {
    "mlpcr": (MLPCR(3), ()),
    "pls": (PLS(3), ()),
    "filtered": (MLPCR(3), (SelectRange(1020, 1580), SavitzkyGolay(9, 2, 1))),
    "snv": (MLPCR(3), (SNV(),)),
}


@pytest.fixture(params=RECIPES)
def model(request, rng):
    estimator, steps = RECIPES[request.param]
    return fit_model(estimator, dataset(*mixtures(rng, 40, PURE)), preprocessing=steps)


def spoil(x, kind):
    """Return a spectrum with a fault, and the faulty channels."""
    x = x.copy()
    if kind == "saturated":
        channels = np.flatnonzero(x > 0.9 * x.max())
        x[channels] = 0.9 * x.max()
    else:
        channels, change = {
            "dead": (np.arange(100, 112), lambda v: 0),
            "stuck": (np.arange(100, 112), lambda v: 0.3),
            "spike": (np.array([80, 201, 202]), lambda v: v + 0.5),
        }[kind]
        x[channels] = change(x[channels])
    return x, channels.tolist()


@pytest.mark.parametrize("kind", ["dead", "stuck", "saturated", "spike"])
def test_unmarked_faults_are_named_and_imputed(model, rng, kind):
    clean = mixtures(rng, 2, PURE)[0]
    faulty, channels = spoil(clean[0], kind)

    result, expected = model.evaluate([faulty, clean[1]]), model.evaluate(clean)

    assert result.faults == {0: dict.fromkeys(channels, kind)}
    assert result.missing.tolist() == [len(channels), 0]
    assert np.all(np.abs(result.values - expected.values) < 3 * result.sd)
    assert np.all(np.abs(result.imputed - clean)[0, channels] < 5 * result.imputed_sd[0, channels])


@pytest.mark.parametrize("width", [1, 2, 5, 20])
@pytest.mark.parametrize("height", [0.1, 1])
def test_a_real_band_is_an_outlier_and_is_not_imputed_away(model, rng, width, height):
    band = height * np.exp(-0.5 * ((np.arange(300) - rng.uniform(60, 240, (20, 1))) / width) ** 2)
    result = model.evaluate(mixtures(rng, 20, PURE)[0] + band)
    assert set(result.status) == {"outlier"}
    assert not result.faults


def test_a_channel_that_stopped_changing_is_imputed_only_if_it_is_wrong(rng):
    model = fit_model(MLPCR(3), dataset(*mixtures(rng, 40, PURE)))
    X, stuck = mixtures(rng, 2, PURE)[0], np.zeros((2, 300), dtype=bool)
    X[0, 100:110] += 0.05
    stuck[:, 100:110] = True
    assert model.evaluate(X, stuck=stuck).faults == {0: dict.fromkeys(range(100, 110), "stuck")}


def test_where_channels_vary_singly_a_change_in_one_is_no_spike(rng):
    pure = rng.random((3, 40))
    model = fit_model(MLPCR(3), dataset(*mixtures(rng, 40, pure - 0.5)))
    X = mixtures(rng, 1, pure - 0.5)[0]
    X[0, 7] += 5
    result = model.evaluate(X)
    assert (result.status, result.faults) == (["outlier"], {})


def test_on_corn_a_spike_and_dead_channels_cost_no_accuracy(data):
    m5 = corn.load(data, "m5")
    model = fit_model(MLPCR(corn.RANK), m5.take(corn.TRAIN))
    X = m5.spectra.values[corn.TEST]
    X[:, 300] += 0.02
    X[:, 500:505] = 0
    result = model.evaluate(X)
    assert corn.score(result.values, m5) < 0.32
    assert (
        list(result.faults.values())
        == [{300: "spike"} | dict.fromkeys(range(500, 505), "dead")] * 20
    )


def test_a_spike_does_not_hide_that_half_the_channels_are_dead(rng):
    pure = bands(100, width=0.2)
    model, (X, Y) = fit_model(MLPCR(3), dataset(*mixtures(rng, 40, pure))), mixtures(rng, 1, pure)
    X[0, :50], X[0, 80] = 0, 5
    result = model.evaluate(X)
    assert (result.status, result.missing.tolist()) == (["ok"], [51])
    assert np.all(np.abs(result.values - Y) < 4 * result.sd)
