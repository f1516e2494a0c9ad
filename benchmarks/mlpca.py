"""MLPCA beside hyperspy's and beside an SVD, and how it grows with the rows. All is simulated."""

import tracemalloc
from functools import partial

import numpy as np
from hyperspy.learn import mlpca

from sigmaspec_plugins import MLPCA
from tests.mlpca.thesis import data_set

from ._harness import Row, best_time

# hyperspy's default of 50,000 takes minutes on some seeds. Stopping it early understates our lead.
_MAX_ITER = 5000


def run():
    for number in (1, 2, 3):
        races = []
        for seed in range(10):
            rng = np.random.default_rng(seed)
            truth = data_set(number, rng)
            races.append(_race(truth.measure(rng), truth.sd, 2))
        yield from _against_hyperspy(f"data set {number}, median of 10 seeds", races, 100)
    races = [_race(*_spectra(200, 700, 5, seed), 5) for seed in range(3)]
    yield from _against_hyperspy("200 x 700 at rank 5, median of 3 seeds", races, 15)

    X, sd = _spectra(2000, 1000, 8)
    svd = best_time(partial(np.linalg.svd, X, full_matrices=False), 3)
    for offsets in ("columns", "both"):
        ours = best_time(partial(MLPCA(8, offsets).fit, X, sd=sd), 3)
        name = f"MLPCA's time at 2,000 x 1,000, rank 8, offsets {offsets}, against a thin SVD"
        yield Row(name, f"{ours / svd:.2f}x ({ours:.2f} s, {svd:.2f} s)", "at most 1x", ours <= svd)

    few = best_time(partial(MLPCA(8).fit, X, sd=sd), 3)
    X, sd = _spectra(20_000, 1000, 8)
    many = best_time(partial(MLPCA(8).fit, X, sd=sd), 2)
    figure = f"{many / few:.1f}x ({few:.2f} s, {many:.2f} s)"
    yield Row("MLPCA's time with ten times the rows", figure, "at most 12x", many <= 12 * few)
    tracemalloc.start()
    MLPCA(8).fit(X, sd=sd)
    peak = tracemalloc.get_traced_memory()[1] / X.nbytes
    tracemalloc.stop()
    name = "MLPCA's peak memory at 20,000 x 1,000, against the data"
    yield Row(name, f"{peak:.1f}x", "under 8x", peak < 8)


def _spectra(rows, channels, rank, seed=0):
    """Mixtures of overlapping bands, with errors like data set 4's: constant and proportional."""
    rng, centres = np.random.default_rng(seed), np.linspace(0.15, 0.85, rank)[:, None]
    pure = np.exp(-0.5 * ((np.linspace(0, 1, channels) - centres) * rank / 0.7) ** 2)
    clean = rng.random((rows, rank)) @ pure
    sd = np.hypot(0.01 * clean.max(), 0.05 * clean)
    return rng.normal(clean, sd), sd


def _race(X, sd, rank):
    """Return our time, hyperspy's, and the ratio of S², which both get from their fitted matrix."""
    ours, theirs = MLPCA(rank, "none"), []
    our_time = best_time(partial(ours.fit, X, sd=sd))
    their_time = best_time(lambda: theirs.extend(mlpca(X, sd**2, rank, max_iter=_MAX_ITER)), 1)
    left, singular, right = theirs[:3]
    fits = ours.scores_ @ ours.components_, left * singular @ right.T
    our_sum, their_sum = (np.sum(((X - fit) / sd) ** 2) for fit in fits)
    return our_time, their_time, our_sum / their_sum


def _against_hyperspy(case, races, target):
    ours, theirs, ratios = np.transpose(races)
    gain = np.median(theirs / ours)
    figure = f"{gain:.0f}x ({1000 * np.median(ours):.1f} ms, {1000 * np.median(theirs):.0f} ms)"
    yield Row(f"MLPCA's speed against hyperspy: {case}", figure, f"{target}x", gain >= target)
    worst = ratios.max()
    yield Row("... its S² against hyperspy's, at worst", f"{worst:.9f}", "1", worst < 1 + 1e-9)
