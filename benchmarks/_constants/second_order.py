"""Simulated chromatograms that strain ``align``, BLLS and GRAM."""

from itertools import product

import numpy as np

from sigmaspec import Dataset, fit_model
from sigmaspec_plugins import BLLS, GRAM, Align, Crop
from sigmaspec_plugins._second_order.rank import leading
from tests.second_order.simulation import DESIGN, bands, mixtures, runs

from . import tally


def scored(results):
    """Tally (evaluation, true amounts) pairs, by the first analyte."""
    parts = [
        (found.values[:, 0] - truth, found.sd[:, 0], np.array(found.status) == "ok")
        for found, truth in results
    ]
    return tally(*map(np.concatenate, zip(*parts, strict=True)))


def alignment():
    """An analyte drifts beside a peak of any size, whose spectrum is more or less like its own."""
    rng, results = np.random.default_rng(0), []
    for apart, spectrum in [(3, 19), (3, 15), (6, 13), (12, 12), (12, 12.5), (26, 12), (26, 14)]:
        run = {"times": (40, 40 + apart), "peaks": (12, spectrum), "width": 2, "rows": 100}
        standard = Dataset.from_arrays(runs(rng, [[1, 0]], [0], **run), [1])
        steps = [Crop(rows=[32, 48]), Align()]
        model = fit_model(BLLS(interferents=1), standard, preprocessing=steps)
        C = 10 ** rng.uniform([-1.7, -1], [0.1, 0.5], (16, 2))
        C[0, 0] = 0
        results.append((model.evaluate(runs(rng, C, rng.uniform(-8, 8, 16), **run)), C[:, 0]))
    return scored(results)


def several_peaks():
    """Runs of three peaks are shifted and stretched, and the third may be faint in the standard."""
    rng, errors, sd = np.random.default_rng(0), [], 0.003
    run = {"times": (25, 50, 75), "peaks": (10, 20, 15), "width": 2, "rows": 100, "sd": sd}
    for third in (1, 0.15, 0.07, 0.03):
        step = Align().fit(Dataset.from_arrays(runs(rng, [[1, 1, third]], [0], **run)))
        C, stretches = rng.uniform(0.3, 1.2, (8, 3)), np.geomspace(0.0002, 0.08, 8)
        found = step.apply(runs(rng, C, rng.uniform(-3, 3, 8), stretches=stretches, **run)).values
        wanted = runs(rng, C, np.zeros(8), **run | {"sd": 0})
        errors += np.sqrt(np.nanmean((found - wanted) ** 2, axis=(1, 2))).tolist()
    return {
        "of 32, aligned to twice the noise": np.sum(np.array(errors) < 2 * sd),
        "mean error over the noise": np.mean(errors) / sd,
    }


def imperfect(rng, C, drift, scatter, shape):
    """Return matrices whose peaks drift, and that have a ridge of scatter."""
    ridge = np.exp(-0.5 * (np.arange(shape[0])[:, None] - 1.3 * np.arange(shape[1])) ** 2)
    Z = np.concatenate([mixtures([c], shape, rng.normal(0, drift)) for c in C])
    return rng.normal(Z + scatter * rng.uniform(0.5, 1.5, (len(C), 1, 1)) * ridge, 0.001)


def interference(cases):
    """Quantify an analyte beside none, one or two interferents, in data with various flaws.

    A case is a method, the standards' true concentrations, and the shape of a matrix. The stated
    concentrations of a series are off by 3%, and some specimens have a missing corner.
    """
    rng, results = np.random.default_rng(0), []
    for (method, design, shape), flaws in product(cases, [(0, 0), (0.003, 0.01), (0.02, 0.1)]):
        known = np.array(design)[:, 0] * rng.normal(1, 0.03 * (len(design) > 1), len(design))
        method.fit(imperfect(rng, design, *flaws, shape), known)
        C = 10 ** rng.uniform([-1.5, -3, -2], 0.3, (12, 3)) * np.tile(np.tri(3), (4, 1))
        Z = imperfect(rng, C, *flaws, shape)
        Z[::5, : 2 * shape[0] // 5, : 2 * shape[1] // 5] = np.nan
        results.append((method.evaluate(Z), C[:, 0]))
    return scored(results)


def bilinearisation():
    designs = [[[1, 0, 0]], [[0.5, 0, 0], [1, 0, 0], [1.5, 0, 0]]]
    return interference(product([BLLS(), BLLS(interferents=2)], designs, [(24, 18)]))


def annihilation():
    """The standards are pure, impure, or a series with an impurity in nearly constant ratio."""
    series = [[0.5, 0.15, 0], [1, 0.31, 0], [1.5, 0.44, 0]]
    designs = [[[1, 0, 0]], [[1, 0.04, 0]], [[1, 0.3, 0]], series, DESIGN]
    cases = [(GRAM(), design, (24, 18)) for design in designs]
    rough = GRAM(pure_spectra=bands(18, np.array([0.38]), 0.2).T)
    cases += [(rough, series, (24, 18)), (GRAM(2), [[1, 0, 0]], (24, 18))]
    return interference([*cases, (GRAM(), [[1, 0, 0]], (8, 8))])


def evident_ranks():
    """Count the constituents of small square matrices that have two."""
    rng = np.random.default_rng(0)
    Z = [rng.normal(mixtures([[1, 0.1]], (n, n))[0], 0.003) for n in [6, 8, 12, 20] * 50]
    ranks = np.array([leading(matrix).evident for matrix in Z])
    return {"of 200, too few": np.sum(ranks < 2), "too many": np.sum(ranks > 2)}


PACKAGE = "sigmaspec_plugins._second_order"
STUDIES = {
    alignment: {
        f"{PACKAGE}.align": "_MARGIN",
        f"{PACKAGE}.retention": "_OVERLAP _ANY_OVERLAP _SHAPE _FOUND _CERTAIN _AS_GOOD _NEARER",
    },
    several_peaks: {
        f"{PACKAGE}.peak_template": "_MINOR _CLEAR",
        f"{PACKAGE}.retention": "_STRETCH _WORTH",
    },
    evident_ranks: {f"{PACKAGE}.rank": "_LEAST_ROOM"},
    bilinearisation: {f"{PACKAGE}.amounts": "_DISTINCT _MAX_STEPS"},
    annihilation: {
        f"{PACKAGE}.annihilation": "_FAINT",
        f"{PACKAGE}.matching": "_CLOSE _ROUGH _LEAKAGE",
        f"{PACKAGE}.misfit": "MISMATCH TRACE",
        f"{PACKAGE}.rank": "_STANDS_OUT _RUNAWAY",
        f"{PACKAGE}.spaces": "_MISFITS",
    },
}
