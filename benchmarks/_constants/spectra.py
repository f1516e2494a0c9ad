"""Simulated spectra that strain MLPCA, the regressions, the baseline and the error models."""

import numpy as np

from sigmaspec import Dataset, cross_validate
from sigmaspec_plugins import MLPCA, MLPCR, SPA, Baseline, PoissonError
from tests.support.mixtures import bands, mixtures


def false_valleys():
    """Errors span up to four decades, many values are missing, and the rank may be too high."""
    rng, fits = np.random.default_rng(0), []
    for decades, gaps, rank in [(4, 0.35, 2)] * 8 + [(4, 0, 2), (2, 0.1, 3), (1, 0, 3)] * 2:
        sd = 10 ** rng.uniform(-decades, 0, (35, 30))
        X = rng.normal(rng.random((35, 2)) @ rng.random((2, 30)) + rng.random(30), sd)
        X[rng.random(X.shape) < gaps] = np.nan
        fits.append(MLPCA(rank, restarts=2).fit(X, sd=sd))
    return {
        "false minima": sum(fit.p_value_ < 1e-4 for fit in fits),
        "not converged": sum(not fit.converged_ for fit in fits),
        "median S² over its dof": np.median([fit.objective_ / fit.dof_ for fit in fits]),
        "iterations": sum(fit.n_iter_ for fit in fits),
    }


def ranks_with_gaps():
    """Cross-validate MLPCR on three constituents, with 4% and with 8% of the values missing."""
    rng, figures = np.random.default_rng(0), {}
    for share in (0.04, 0.08):
        X, Y = mixtures(rng, 30, bands(60), 0.01)
        X[rng.random(X.shape) < share] = np.nan
        errors = cross_validate(MLPCR(), Dataset.from_arrays(X, Y), ranks=[2, 3, 4], folds=5).rmsecv
        for rank, error in zip((2, 3, 4), errors.mean(axis=1), strict=True):
            figures[f"RMSECV at {share:.0%} and rank {rank}"] = error
    return figures


def selected_channels():
    """SPA's estimate of its own error, over the error on new samples."""
    rng, ratios = np.random.default_rng(0), []
    for _ in range(3):
        X, Y = mixtures(rng, 240, bands(300), 0.01)
        spa = SPA(6).fit(X[:40], Y[:40])
        ratios.append(spa.rmsecv_ / np.std(spa.predict(X[40:]) - Y[40:], axis=0))
    return {"RMSECV over RMSEP": np.mean(ratios)}


def baselines():
    """Five peaks of unit height, 1% of the axis wide or 3 channels, on a curved background."""
    rng, figures = np.random.default_rng(0), {}
    for channels in (150, 1500):
        x, width = np.linspace(0, 1, channels), max(0.01, 3 / channels)
        peaks = np.exp(-0.5 * ((x - rng.uniform(0.1, 0.9, (5, 20, 1))) / width) ** 2).sum(axis=0)
        X = rng.normal(peaks + 2 * np.sin(rng.uniform(2, 6, (20, 1)) * x), 0.01)
        figures[f"error with {channels} channels"] = np.std(Baseline().fit_transform(X) - peaks)
    return figures


def sparse_counts():
    """MLPCA of counts, with a tenth of a count or five at the top of a band."""
    rng, figures = np.random.default_rng(0), {}
    for level in (0.1, 5):
        expected = level * 2 * rng.random((400, 3)) @ bands(60)
        X = rng.poisson(expected).astype(float)
        found = (pca := MLPCA(3, error_model=PoissonError()).fit(X[:100])).evaluate(X[100:])
        errors = pca.inverse_transform(found.values) - expected[100:]
        figures[f"relative error at {level}"] = np.sqrt(np.nanmean(errors**2)) / expected.mean()
        figures[f"flagged at {level}"] = 300 - found.status.count("ok")
    return figures


PACKAGE = "sigmaspec_plugins"
STUDIES = {
    false_valleys: {
        f"{PACKAGE}._mlpca.descent": "_FAST_RATE _NEAR",
        f"{PACKAGE}._mlpca.search": "_EASY _FIRST_FLOOR",
        f"{PACKAGE}._mlpca.starts": "_DOUBT",
    },
    ranks_with_gaps: {f"{PACKAGE}._regression.mlpcr": "_FEW_GAPS"},
    selected_channels: {f"{PACKAGE}._regression.spa": "_INNER_STARTS"},
    baselines: {f"{PACKAGE}._preprocessing.baseline": "_BEND _TIGHTEST_BEND"},
    sparse_counts: {
        f"{PACKAGE}._counts": "_MAX_LEVERAGE",
        f"{PACKAGE}._error_models.poisson": "_FLOOR _FITTING_ROUNDS _PROJECTION_ROUNDS",
    },
}
