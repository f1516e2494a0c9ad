"""Simulated spectra and matrices that strain the limits, the imputer and the search for faults."""

import numpy as np

from sigmaspec import Covariance, Dataset, Subspace, fit_model
from sigmaspec_plugins import BLLS, MLPCR, PLS, SNV, AutoClassifier
from tests.second_order.simulation import runs
from tests.support import identity
from tests.support.mixtures import bands, dataset, mixtures

from . import tally

PURE, SD = bands(60), 0.002


def tallied(results):
    """Tally pairs of an evaluation and its true values."""
    parts = [
        (r.values - truth, r.sd, np.tile(np.array(r.status)[:, None] == "ok", truth.shape[1]))
        for r, truth in results
    ]
    return tally(*map(np.concatenate, zip(*parts, strict=True)))


def limits():
    """T² and Q for normal or heavy-tailed samples, with even or very uneven noise."""
    rng, found = np.random.default_rng(0), []
    for case in range(36):
        count, dof, uneven = (12, 25, 80)[case % 3], (1000, 4)[case // 3 % 2], case // 6 % 2
        sd = SD * rng.lognormal(0, 1.5 * uneven, (count + 300, 1)) * np.ones(60)
        X = rng.normal(0.05 * rng.standard_t(dof, (count + 300, 3)) @ PURE, sd)
        subspace = Subspace.fit(X[:count], Covariance.from_sd(sd[:count], X[:count]), 3)
        new, none = X[count:], np.zeros((300, 1))
        noise = Covariance.from_sd(sd[count:], new)
        changed = new, new + 0.3 * PURE[0], new + 3 * SD * np.sin(np.arange(60)) / 2
        statuses = (subspace.place(x, noise).evaluation(none, none).status for x in changed)
        found.append([status.count("outlier") / 300 for status in statuses])
    names = "false alarms", "extreme samples caught", "foreign signals caught"
    return dict(zip(names, np.mean(found, axis=0), strict=True))


def faulty_channels():
    """Spikes, dead and clipped channels, gaps, blanks, and readings that state a large error."""
    rng, results, channels = np.random.default_rng(0), [], np.arange(60)
    for method, steps in (MLPCR(3), []), (PLS(3), []), (PLS(3), [SNV()]):
        X, Y = mixtures(rng, 100, PURE, SD)
        if steps:  # SNV keeps only the proportions.
            X, Y = (each / Y.mean(axis=1, keepdims=True) for each in (X, Y))
        model = fit_model(method, dataset(X[:40], Y[:40]), preprocessing=steps)
        X, Y, places = X[40:], Y[40:], rng.integers(60, size=(60, 1))
        sizes, near = SD * np.geomspace(3, 3000, 60)[:, None], np.abs(channels - places)
        noisy = np.where(near < 4, sizes, SD)
        for spoilt, sd in (
            (X + sizes * (near <= np.arange(60)[:, None] % 3 / 2), None),
            (np.where(near < 2, 0, X), None),
            (np.minimum(X, np.sort(X)[np.arange(60), -2 - np.arange(60) // 6, None]), None),
            (np.where(near < 10, np.nan, X), None),
            (rng.normal(X, noisy), noisy),
            (rng.normal(X * np.geomspace(1e-3, 0.2, 60)[:, None], SD), None),
        ):
            results.append((model.evaluate(spoilt, sd), Y))
    return tallied(results)


def matrices():
    """BLLS on peaks that drift, are clipped, have gaps, or come in another unit."""
    rng, results = np.random.default_rng(0), []
    for standards, drift in (2, 0), (2, 0.3), (5, 0.3):
        known = np.r_[np.eye(2), rng.random((standards - 2, 2))]
        data = Dataset.from_arrays(runs(rng, known, rng.normal(0, drift, standards)), known)
        model, C = fit_model(BLLS(interferents=0), data), rng.uniform(0.1, 1.5, (12, 2))
        Z, shares = (
            runs(rng, C, rng.normal(0, drift, 12)),
            np.linspace(0.1, 0.99, 12)[:, None, None],
        )
        for spoilt in (
            Z,
            runs(rng, C, np.linspace(0, 2, 12)),
            np.minimum(Z, shares * Z.max(axis=(1, 2), keepdims=True)),
            np.where(np.abs(np.arange(80)[:, None] - 43) < 10 * shares, np.nan, Z),
            Z * 0.1 * shares**2,
        ):
            results.append((model.evaluate(spoilt), C))
    return tallied(results)


def classes():
    """A classifier whose library holds replicates that nobody named."""
    found = []
    for seed in range(3):
        materials = identity.Materials(4, 40, 1.5, seed)
        rng, codes = np.random.default_rng(seed), np.arange(36) % 3
        X = materials.spectra(codes)
        rows, noise = rng.permutation(np.repeat(np.arange(36), 2)), np.diff(X, 2).std() / 10
        model = AutoClassifier(confidence=0.95).fit(rng.normal(X[rows], noise), codes[rows])
        new = np.arange(300) % 3
        known, unknown = (model.evaluate(materials.spectra(each)) for each in (new, [3] * 300))
        loss = -np.log(known.values[np.arange(300), new].clip(1e-6)).mean()
        found.append([loss, *(each.status.count("outlier") / 300 for each in (known, unknown))])
    names = "log loss", "known rejected", "unknown rejected"
    return dict(zip(names, np.mean(found, axis=0), strict=True))


STUDIES = {
    limits: {
        "sigmaspec._subspace.hotelling_t2": "_UNEVEN _ROUNDS _TAIL",
        "sigmaspec._subspace.q_residuals": "_MAX_WIDENING",
        "sigmaspec._subspace.tails": "MIN_SPECTRA _CHANCE",
    },
    faulty_channels: {
        "sigmaspec._model.preprocessing": "_SCALE_MARGIN",
        "sigmaspec._subspace.faults": "_SIGMAS _MAX_SPIKE_WIDTH _FLAT_TOP",
        "sigmaspec._subspace.imputer": "_WORTHLESS",
        "sigmaspec._subspace.placement": "_SMALL_BIAS",
    },
    matrices: {
        "sigmaspec._methods.matrix_design": "_WITHIN",
        "sigmaspec._methods.matrix_faults": "IMPOSSIBLE _SHARE _FLAT _ALIKE _QUIETEST",
        "sigmaspec._methods.matrix_regressor": "_SMALL_MISFIT _UNCHECKED_MISFIT",
        "sigmaspec._methods.matrix_residuals": "_SIGMAS",
    },
    classes: {
        "sigmaspec_plugins._identify.samples": "_NEIGHBOURS _JUMP",
        "sigmaspec_plugins._identify.search": "_FOLDS",
    },
}
