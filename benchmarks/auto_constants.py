"""The nested cross-validation behind ``auto``'s constants. It never sees a test sample.

A third of each calibration set is held out in turn, by batches or stretches where it has them. The
rest is searched once, and then blended again with one constant changed, or without one kind of
candidate. A row gives the geometric means of three ratios to the settings as they are, first over
the process sets and then over the others: the outer error; the surprise (the reciprocal of the
outer errors' likelihood under the error bars); and the outer error once simulated disturbances,
which the calibration never saw, are added to the spectra. Above 1, the change does harm.
"""

from functools import cache, partial
from unittest.mock import patch

import numpy as np
from scipy import stats
from scipy.ndimage import gaussian_filter1d

from sigmaspec import validation_blocks
from sigmaspec_plugins._auto import blend, fitting, weighting
from sigmaspec_plugins._auto.kernels import CURVED
from sigmaspec_plugins._auto.replicates import unnamed_replicates
from sigmaspec_plugins._auto.ridge import Groups
from sigmaspec_plugins._auto.search import search
from sigmaspec_plugins._auto.treatments import treat, whole_spectrum
from sigmaspec_plugins._auto.work import Work
from tests.support import corpus, process

from ._harness import DATA, Row

NEEDS_DATA = True
# Larger sets are thinned at random, to bound the time.
MOST_ROWS = 180
CONSTANTS = [
    (weighting, "_SHARPNESS", 0.75),
    (weighting, "_CAUTION", 0.0),
    (weighting, "_EVEN_BLOCKS", 1e9),
    (weighting, "_EVEN_BLOCKS", 0.0),
    (weighting, "_STURDINESS", 0.0),
    (weighting, "_MOST_MEMBERS", 99),
    (weighting, "_SHORTLIST", 9999),
    (weighting, "_LEAST_GAIN", 0.01),
    (weighting, "_LEAST_RESERVE", 1.0),
    (weighting, "_MOST_STRETCH", 1.0),
    (blend, "_SHYNESS", 0),
    (fitting, "_DISTANCE_WEIGHT", 0.0),
    (fitting, "_DISAGREEMENT_WEIGHT", 0.0),
]
# A disturbance is random, and smooth over this share of the axis: a baseline, a band, a ripple. Its
# size is the same share of the spectra's spread.
DISTURBANCES = (0.3, 0.03, 0.003)
CANDIDATES = {
    "autoscaling": lambda each, channels: each.view.weighting == "autoscaled",
    "the kernels after the first": lambda each, channels: each.kernel in CURVED[1:],
    "regions": lambda each, channels: width(each.view.treatments[0]) < channels,
    "relevance": lambda each, channels: each.view.weighting == "relevance",
}


def width(treatment):
    return treatment.stop - treatment.start


def disturbed(X, spread):
    rng = np.random.default_rng(0)
    for share in DISTURBANCES:
        shapes = gaussian_filter1d(rng.normal(size=X.shape), share * X.shape[1])
        yield X + shapes * share * spread / shapes.std()


def judged(candidates, solve, X, y, groups, spectra, truth):
    """Return the logarithms of a blend's outer error, its surprise, and its disturbed error."""
    fitted = fitting._blend(candidates, solve, X, y, groups)
    values, leverage = fitted.blend.predict_with_leverage(spectra[0])
    variance = np.mean((fitted.predictions - y) ** 2 / (1 + fitted.leverage)) * (1 + leverage)
    # Real errors have heavy tails, and one wild value must not decide.
    surprise = -stats.t.logpdf(values - truth, 5, scale=np.sqrt(variance * 3 / 5)).mean()
    errors = [np.log(np.mean((fitted.blend.predict(each) - truth) ** 2)) / 2 for each in spectra]
    return errors[0], surprise, np.mean(errors[1:])


def one_fold(train, test):
    """Yield each property's figures, (the settings as they are and each change, 3)."""
    X, Y, axis = train.spectra.values, train.references, train.spectra.axis
    labels = unnamed_replicates(X, Y, axis) if train.groups is None else train.groups
    groups = Groups.of(labels, validation_blocks(X, Y, labels, train.batches))
    found, new = search(X, Y, groups, whole_spectrum(axis), Work()), test.spectra.values
    spectra = list(map(treat, [new, *disturbed(new, X.std(axis=0).mean())]))
    for candidates, y, truth in zip(found, Y.T, test.references.T, strict=True):
        solve = cache(lambda each, y=y: fitting._solve(each.view, each.kernel, X, y, groups))
        judge = partial(judged, solve=solve, X=X, y=y, groups=groups, spectra=spectra, truth=truth)
        figures = [judge(candidates)]
        for module, name, value in CONSTANTS:
            with patch.object(module, name, value):
                figures.append(judge(candidates))
        for unwanted in CANDIDATES.values():
            figures.append(judge([each for each in candidates if not unwanted(each, len(axis))]))
        yield figures


def one_set(data):
    complete = np.flatnonzero(np.isfinite(data.references).all(axis=1))
    data = data.take(np.sort(np.random.default_rng(0).permutation(complete)[:MOST_ROWS]))
    figures = [each for rows in data.folds(3) for each in one_fold(*map(data.take, rows))]
    figures = np.mean(figures, axis=0)
    return figures[1:] - figures[0]


def run():
    families = [
        np.array([one_set(family.load(DATA, name).calibration) for name in family.NAMES])
        for family in (process, corpus)
    ]
    changes = [f"{name} at {value:g}, not {getattr(m, name):g}" for m, name, value in CONSTANTS]
    for k, change in enumerate([*changes, *(f"without {kind}" for kind in CANDIDATES)]):
        means = np.exp([each[:, k].mean(axis=0) for each in families])
        worst = np.exp(np.concatenate(families)[:, k].max(axis=0))
        figures = zip(("error", "surprise", "disturbed"), *means, worst, strict=True)
        figure = "; ".join("{} {:.3f}, {:.3f} (worst set {:.2f})".format(*each) for each in figures)
        yield Row(f"auto, nested: {change}", figure)
