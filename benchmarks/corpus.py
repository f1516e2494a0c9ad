"""``auto`` on the corpus, beside tuned PLS and the AOMRidgeBlender of nirs4all-aom.

Tuned PLS's errors are the protocol's. The peer takes one property at a time and is slow, so it and
``auto`` are compared on each set's first property, where it finishes within a limit.
"""

import multiprocessing
import resource
import time
import warnings

import numpy as np

from sigmaspec_plugins import AutoRegressor
from tests.auto import studies
from tests.support import corpus

from ._harness import DATA, Row

NEEDS_DATA = True
PEER_SECONDS = 90


def first_property(split, method, **settings):
    """Return a fit's processor time, and its RMSEP over tuned PLS's."""
    known = np.isfinite(split.calibration.references[:, 0])
    X, y = split.calibration.spectra.values[known], split.calibration.references[known, 0]
    start = time.process_time()
    method.fit(X, y, **settings)
    seconds = time.process_time() - start
    with warnings.catch_warnings(action="ignore"):
        found = np.reshape(method.predict(split.test.spectra.values), (-1, 1))
    return seconds, split.rmsep(found)[0] / split.pls_rmsep[0]


def peer(split):
    """Run the peer in a process that ends at the limit. Return None if it did."""
    from aom_nirs.ridge.blender import AOMRidgeBlender

    def limited(pipe):
        resource.setrlimit(resource.RLIMIT_CPU, (PEER_SECONDS, PEER_SECONDS))
        pipe.send(first_property(split, AOMRidgeBlender()))

    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("fork").Process(target=limited, args=(theirs,))
    process.start()
    process.join()
    assert process.exitcode <= 0, "the peer failed, which is not the same as being slow"
    return ours.recv() if ours.poll() else None


def accuracy(splits):
    scores = {split.name: studies.score(split) for split in splits}
    for split, score in zip(splits, scores.values(), strict=True):
        pairs = zip(split.test.properties, score.rmsep, split.pls_rmsep, strict=True)
        errors = "; ".join(f"{name} {ours:.3g}, {pls:.3g}" for name, ours, pls in pairs)
        name = f"{split.name}: RMSEP of auto over tuned PLS's ({errors})"
        yield Row(name, f"{score.ratio:.2f}", "at most 1.05", score.ratio <= 1.05)
    ratio = corpus.geometric_mean(score.ratio for score in scores.values())
    yield Row("Corpus ratio of auto", f"{ratio:.3f}", "at most 0.65", ratio <= 0.65)

    middle = np.median([score.ratio for score in scores.values()])
    yield Row("The median of those sets' ratios", f"{middle:.2f}")

    steady = [scores[name] for name in corpus.STEADY]
    covered, flagged = np.median([(score.coverage, score.flagged) for score in steady], axis=0)
    name = "auto's 95% intervals cover, median of the steady sets"
    yield Row(name, f"{covered:.1%}", "90 to 99%", 0.9 <= covered <= 0.99)
    name = "auto flags, median of the steady sets"
    yield Row(name, f"{flagged:.1%}", "at most 3%", flagged <= 0.03)
    cost = np.mean([score.gap_cost for score in scores.values()]) - 1
    name = "auto's RMSEP rises, with a block of 10% of the channels missing"
    yield Row(name, f"{cost:.1%}", "at most 15%", cost <= 0.15)
    ratios = studies.metal_ions(DATA)
    name = "metal-ions with its sd: RMSEP of auto over MLPCR's, for each ion"
    yield Row(name, ", ".join(f"{r:.2f}" for r in ratios), "at most 1.1", ratios.max() <= 1.1)


def beside_the_peer(splits):
    finished = []
    for split in splits:
        ours = first_property(split, AutoRegressor(), groups=split.calibration.groups)
        theirs, figure = peer(split), f"auto {ours[1]:.2f} in {ours[0]:.1f} s; AOMRidgeBlender "
        figure += f"{theirs[1]:.2f} in {theirs[0]:.0f} s" if theirs else f"over {PEER_SECONDS} s"
        yield Row(f"{split.name}, {split.test.properties[0]}: RMSEP over tuned PLS's", figure)
        finished += [(ours, theirs)] if theirs else []
    (ours, theirs), sets = np.exp(np.log(finished).mean(axis=0)), len(finished)
    name = f"RMSEP over tuned PLS's, of auto and of AOMRidgeBlender, on the {sets} that it finished"
    yield Row(name, f"{ours[1]:.2f}, {theirs[1]:.2f}")
    least = min(slow[0] / quick[0] for quick, slow in finished)
    figure = f"{theirs[0] / ours[0]:.0f} times, and {least:.0f} at the least"
    yield Row("auto fits faster than AOMRidgeBlender", figure, "20 times", least >= 20)


def run():
    splits = [corpus.load(DATA, name) for name in corpus.NAMES]
    yield from accuracy(splits)
    yield from beside_the_peer(splits)
