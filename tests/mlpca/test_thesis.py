"""Chapters 4 and 6 of Andrews (1997), and the answers of the R package RMLPCA."""

from functools import cache

import numpy as np
import pytest
from scipy import stats
from scipy.spatial import procrustes
from sklearn.neighbors import KNeighborsClassifier

from sigmaspec_plugins import MLPCA, FullCovariance, SharedCovariance
from tests.mlpca.thesis import data_set


@cache
def replicates(number):
    """Return a simulated data set's truth, 100 measurements of it, and their fits."""
    rng = np.random.default_rng(number)
    truth = data_set(number, rng)
    measured = [truth.measure(rng) for _ in range(100)]
    errors, sd = (FullCovariance(truth.covariance()), None) if number == 7 else (None, truth.sd)
    settings = len(truth.right), "both" if number == 5 else "none", errors
    return truth, measured, [MLPCA(*settings).fit(X, sd=sd) for X in measured]


@pytest.mark.parametrize(("number", "dof"), [(2, 18 * 18), (4, 17 * 38), (5, 16 * 37), (7, 3 * 8)])
def test_the_objective_follows_its_chi_square_distribution(number, dof):
    fits = replicates(number)[2]
    objectives = [fit.objective_ for fit in fits]
    assert all(fit.converged_ and fit.dof_ == dof for fit in fits)
    assert stats.kstest(objectives, stats.chi2(dof).cdf).pvalue > 0.01
    np.testing.assert_allclose([fit.p_value_ for fit in fits], stats.chi2(dof).sf(objectives))


def angles(vectors, space):
    """Eq. 4.36, in degrees, for each column of ``vectors``."""
    inside = np.linalg.norm(np.linalg.qr(space)[0].T @ vectors, axis=0)
    return np.degrees(np.arccos(inside / np.linalg.norm(vectors, axis=0)))


@pytest.mark.parametrize(
    ("number", "pca", "mlpca"), [(2, 0.41, 0.22), (4, 3.58, 2.90), (7, 0.133, 0.068)]
)
def test_the_angles_beat_those_of_pca_as_in_table_4_4(number, pca, mlpca):
    truth, measured, fits = replicates(number)
    rank, plain, ours = len(truth.right), [], []
    for X, fit in zip(measured, fits, strict=True):
        left, _, right = np.linalg.svd(X)
        plain.append([angles(truth.left, left[:, :rank]), angles(truth.right.T, right[:rank].T)])
        ours.append([angles(truth.left, fit.scores_), angles(truth.right.T, fit.components_.T)])
    assert stats.ttest_rel(ours, plain, alternative="less").pvalue.max() < 0.001
    # The table's means are for another random draw of the true matrix and of its errors' sizes.
    assert np.mean(ours) / np.mean(plain) == pytest.approx(mlpca / pca, abs=0.15)


def test_fitted_offsets_beat_mean_centring():
    truth, measured, fits = replicates(5)
    for X, fit in zip(measured[:5], fits, strict=False):
        centred = X - X.mean(axis=0) - X.mean(axis=1, keepdims=True) + X.mean()
        assert fit.objective_ < MLPCA(3, "none").fit(centred, sd=truth.sd).objective_


@pytest.mark.parametrize(("case", "rank"), [("b", 2), ("c", 5), ("d", 2), ("e", 1)])
def test_no_stored_answer_of_rmlpca_is_better(data, case, rank):
    stored = np.load(data / "rmlpca-simulated" / "rmlpca.npz")
    X = stored["data_clean_e" if case == "e" else "data_clean"] + stored[f"data_error_{case}"]
    if case in "bc":
        covariance = stored[f"sds_{case}"][:, :, None] ** 2 * np.eye(20)
        fit = MLPCA(rank, "none").fit(X, sd=stored[f"sds_{case}"])
    else:
        covariance = stored[f"cov_{case}"].T
        errors = {"d": SharedCovariance, "e": FullCovariance}[case](covariance)
        fit = MLPCA(rank, "none", errors).fit(X)

    def objective(fitted):
        residuals = (X - fitted)[:, :, None]
        return np.sum(residuals * np.linalg.solve(covariance, residuals))

    ours = objective(fit.inverse_transform(fit.scores_))
    assert fit.converged_
    assert fit.objective_ == pytest.approx(ours, rel=1e-9)
    assert ours <= objective(stored[f"data_cleaned_mlpca_{case}"]) * (1 + 1e-12)


@pytest.fixture(scope="module")
def obsidian(data):
    """Data set 12, its quarries, and its PCA scores."""
    table, labels = (
        np.loadtxt(data / "obsidian-arch" / name, dtype=str, delimiter=",", skiprows=1)
        for name in ("data.csv", "references.csv")
    )
    X = table[:, 1:].astype(float)
    return X, labels[:, 2], X @ np.linalg.svd(X)[2][:2].T


def disparity(scores, others):
    """The share of a score plot's variance that no rotation of the other explains."""
    return procrustes(scores, others)[2]


def test_obsidian_keeps_its_clusters_with_a_value_missing_in_every_row(obsidian):
    X, quarries, complete = obsidian
    censored = np.where(np.arange(75)[:, None] % 10 == np.arange(10), np.nan, X)
    fit = MLPCA(2, "none").fit(censored)
    assert disparity(complete, fit.transform(X)) < 0.01
    # Iron dominates the plane. Rows without it stray, and their error bars say so.
    result, iron = fit.evaluate(censored), np.isfinite(censored[:, 0])
    assert disparity(complete[iron], result.values[iron]) < 0.05
    assert result.sd[~iron, 0].min() > result.sd[iron, 0].max()

    known = quarries != "unknown"
    before, after = (
        KNeighborsClassifier(3).fit(scores[known], quarries[known]).predict(scores)
        for scores in (complete, fit.transform(censored))
    )
    assert np.mean(before == after) > 0.9


@pytest.mark.filterwarnings("ignore:.*too few")
def test_obsidian_with_54_percent_missing_keeps_its_plane_and_names_the_strays(obsidian, rng):
    X, _, complete = obsidian
    censored = np.where(rng.permutation(750).reshape(75, 10) < 405, np.nan, X)
    fit = MLPCA(2, "none").fit(censored)
    assert fit.converged_
    # The thesis's mask is only pictured. Random ones leave up to an eighth unexplained.
    assert disparity(complete, fit.transform(X)) < 0.15

    result = fit.evaluate(censored)
    assert set(result.rejected) == set(np.flatnonzero(np.isfinite(censored).sum(axis=1) < 2))
    kept = np.isfinite(result.sd[:, 0])
    strayed = np.linalg.norm(result.values - fit.transform(X), axis=1)[kept]
    assert stats.spearmanr(strayed, np.linalg.norm(result.sd[kept], axis=1)).statistic > 0.5
