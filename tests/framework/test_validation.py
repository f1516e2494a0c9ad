from dataclasses import replace

import joblib
import numpy as np
import pytest
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import LeaveOneOut, cross_val_predict
from sklearn.pipeline import make_pipeline

from sigmaspec import Covariance, SigmaspecError, cross_validate
from sigmaspec_plugins import MLPCR, PLS
from tests.support.mixtures import bands, dataset, mixtures

PURE = bands(40)


def test_leave_one_sample_out_equals_scikit_learns_for_pcr(rng):
    X, Y = mixtures(rng, 20, PURE, 0.02)
    pcr = make_pipeline(PCA(3, svd_solver="full"), LinearRegression())
    errors = cross_val_predict(pcr, X, Y, cv=LeaveOneOut()) - Y
    found = cross_validate(MLPCR(3), dataset(X, Y), scheme="leave-one-sample-out")
    np.testing.assert_allclose(found.rmsecv[0], np.sqrt(np.mean(errors**2, axis=0)))
    np.testing.assert_allclose(found.bias[0], errors.mean(axis=0), atol=1e-12)
    np.testing.assert_allclose(found.r2[0], 1 - np.mean(errors**2, axis=0) / Y.var(axis=0))


def test_warm_started_folds_equal_fresh_fits(rng):
    sd = rng.uniform(0.005, 0.05, (20, 40))
    X, Y = mixtures(rng, 20, PURE, sd)
    found = cross_validate(MLPCR(3), dataset(X, Y, noise=Covariance.from_sd(sd, X)), folds=2)
    fresh = MLPCR(3).fit(X[1::2], Y[1::2], sd[1::2]).predict(X[::2], sd[::2])
    np.testing.assert_allclose(found.predictions[0, ::2], fresh, rtol=1e-5)


@pytest.mark.parametrize("scheme", ["k-fold", "grouped"])
def test_replicates_stay_together(rng, scheme):
    groups = np.repeat(np.arange(12), 3)
    X = rng.normal(size=(12, 40))[groups] + rng.normal(0, 0.01, (36, 40))
    data = dataset(X, rng.normal(size=(12, 1))[groups], groups=groups)
    assert cross_validate(PLS(8), replace(data, groups=None)).r2[0, 0] > 0.9
    assert cross_validate(PLS(8), data, scheme=scheme).r2[0, 0] < 0.3


def test_the_chosen_rank_is_the_number_of_constituents(rng):
    data = dataset(*mixtures(rng, 40, PURE))
    assert cross_validate(MLPCR(), data, range(1, 10)).best_rank == 3


def test_the_same_call_runs_on_a_dask_cluster(rng):
    from distributed import Client

    data, steps = dataset(*mixtures(rng, 20, PURE)), []
    expected = cross_validate(MLPCR(), data, [2, 3], folds=4)
    local = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp://"}
    with (
        Client(n_workers=1, threads_per_worker=2, **local) as client,
        joblib.parallel_config("dask"),
    ):
        found = cross_validate(
            MLPCR(), data, [2, 3], folds=4, n_jobs=-1, progress=lambda *step: steps.append(step)
        )
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
    np.testing.assert_allclose(found.predictions, expected.predictions)
    assert steps == [(1, 4), (2, 4), (3, 4), (4, 4)]


@pytest.mark.parametrize(
    ("scheme", "message"),
    [("grouped", "--replicates"), ("bootstrap", "choose from"), ("leave-one-score-out", "another")],
)
def test_a_scheme_that_cannot_apply_is_refused(rng, scheme, message):
    with pytest.raises(SigmaspecError, match=message):
        cross_validate(PLS(2), dataset(*mixtures(rng, 12, PURE)), scheme=scheme)


def test_ranks_may_be_an_array_and_samples_be_taken_by_a_mask(rng):
    data = dataset(*mixtures(rng, 20, PURE))
    for mask in (np.arange(20) >= 5, [False] * 5 + [True] * 15):
        assert data.take(mask).spectra.samples == data.spectra.samples[5:]
    assert cross_validate(PLS(), data, np.arange(2, 4)).ranks == [2, 3]
