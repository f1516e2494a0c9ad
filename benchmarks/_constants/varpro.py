"""Simulated decays and peaks that strain variable projection's search and its diagnoses."""

from collections import Counter
from itertools import product

import numpy as np

from sigmaspec import SigmaspecError
from sigmaspec_plugins import (
    GaussianPeaks,
    ParallelDecays,
    PoissonError,
    RateScheme,
    SequentialDecays,
    VariableProjection,
    fit_multiresponse,
)
from tests.varpro.simulated import CLEAN, RATES, SPECTRA, START, T

from . import tally

DOUBTS = ("poor-fit", "faint-peak", "negative-peak")


def scored(cases):
    """Fit each (estimator, t, Y, true parameters), and count the parameters by their outcome.

    A parameter is right if it is within four standard errors of any true one, since a spare term
    can take the place of another.
    """
    counts = Counter(dict.fromkeys(["right", "silently wrong", "undetermined", "doubted"], 0))
    for estimator, t, Y, truth in cases:
        try:
            found = estimator.fit(t, Y).estimates_
        except SigmaspecError:
            counts["fits refused"] += 1
            continue
        known = np.isfinite(found.standard_errors)
        right = np.abs(found.parameters[:, None] - truth).min(axis=1) <= 4 * found.standard_errors
        doubted = any(flag.startswith(DOUBTS) for flag in found.remarks)
        counts["undetermined"] += np.sum(~known)
        counts["doubted"] += np.sum(known & doubted)
        counts["right"] += np.sum(known & right & (not doubted))
        counts["silently wrong"] += np.sum(known & ~right & (not doubted))
        counts["terms undetermined"] += len(found._undetermined_terms)
    return {"fits refused": 0} | counts


def vague_rates():
    """Rates that are equal, close, spare, or too fast for the first time."""
    rng, cases = np.random.default_rng(0), []
    for basis, rates, start in [
        (SequentialDecays(), [0.3, 0.3], [1, 0.1]),
        (SequentialDecays(), [0.33, 0.28], [1, 0.1]),
        (SequentialDecays(), [0.38, 0.25], [1, 0.1]),
        (SequentialDecays(), [9, 0.8, 0.15], [3, 0.5, 0.1]),
        (SequentialDecays(), [40, 0.8, 0.15], [3, 0.5, 0.1]),
        (ParallelDecays(), [0.8, 0.15], [3, 0.5, 0.1]),
        (ParallelDecays(), [8, 0.15], [3, 0.1]),
        (ParallelDecays(), [0.8, 0.002], [1, 0.01]),
    ]:
        for sd in (0.005, 0.01, 0.02, 0.05):
            Y = rng.normal(basis(T, np.array(rates)) @ rng.normal(1, 1, (len(rates), 4)), sd)
            cases.append((VariableProjection(basis, start, restarts=0), T, Y, rates))
    # Parallel decays can only approach the curves of two equal rates in a chain.
    merging = SequentialDecays()(T, np.full(2, 0.3)) @ SPECTRA
    for Y in rng.normal(merging, 0.005, (8, *merging.shape)):
        cases.append((VariableProjection(ParallelDecays(), START, restarts=0), T, Y, [0.3]))
    return scored(cases)


def poor_starts():
    """Decays under an instrument response, from far starts. Some tables have a term to spare."""
    rng, cases = np.random.default_rng(0), []
    t, basis = np.linspace(-1, 40, 150), ParallelDecays(irf=True)
    for fastest, responses, spare in [(1.5, 20, 0), (1.5, 50, 0), (8, 50, 0), (1.5, 50, 1)] * 3:
        truth = np.array([fastest, 0.3, 0.04, 2.0, 0.3])
        Y = rng.normal(basis(t, truth) @ rng.normal(size=(3, responses)), 0.01)
        start = np.r_[[20] * spare, truth] * 10 ** rng.uniform(-1, 1, 5 + spare)
        cases.append((VariableProjection(basis, start, restarts=4), t, Y, truth))
    return scored(cases)


def missing_term():
    """A weak decay is left out of the model, in a table with few times or many cells."""
    rng, cases, rates = np.random.default_rng(0), [], np.array([0.8, 0.15])
    for points, size in product([20, 25, 30, 150], np.geomspace(0.02, 2, 10)):
        t = np.linspace(0, 25, points)
        Y = ParallelDecays()(t, rates) @ rng.normal(0, [[size], [1]], (2, 40))
        estimator = VariableProjection(ParallelDecays(), [0.1], restarts=1)
        cases.append((estimator, t, rng.normal(Y, 0.01), rates))
    return scored(cases)


def faint_peaks():
    """Counts with a strong peak and a faint one."""
    rng, t, basis = np.random.default_rng(0), np.linspace(6, 7.45, 72), GaussianPeaks(True)
    truth = np.array([6.4, 0.13, 7.06, 0.14])
    estimator = VariableProjection(basis, truth, error_model=PoissonError(), restarts=2)
    counts = rng.poisson(basis(t, truth) @ [20, 2.5, 2], (30, 72))
    return scored((estimator, t, y, truth) for y in counts)


def served_traces():
    """A fitted model is given traces that are rounded, clipped, or noisy in all responses alike."""
    rng, parts = np.random.default_rng(0), []
    rising, X = 1 - np.exp(-0.8 * T), rng.normal(CLEAN[:, 0], 0.01, (20, 60))
    rounded = rng.normal(rising, 0.01, (40, 60)).round(2)
    clipped = np.minimum(X, np.linspace(1.5, 2.6, 20)[:, None]).round(2)
    shared = rng.normal(CLEAN, 0.005, (20, 60, 4)) + rng.normal(0, 0.02, (20, 60, 1))
    slow = rng.normal(np.exp(-0.05 * T), 0.01, (40, 60)).round(2)
    for basis, start, rates, first, batch in [
        ("parallel-decays:baseline=true", [1], [0.8], rounded[0], rounded),
        ("parallel-decays:baseline=true", [1], [0.8], rounded[0], rounded.clip(max=0.99)),
        ("parallel-decays", [0.1], [0.05], slow[0], slow),
        ("parallel-decays", START, RATES, X[0], clipped),
        ("parallel-decays", START, RATES, shared[0], shared),
    ]:
        found = VariableProjection(basis, start, restarts=0).fit(T, first).evaluate(batch)
        parts.append(
            (found.values[:, 0] - rates[0], found.sd[:, 0], np.array(found.status) == "ok")
        )
    return tally(*map(np.concatenate, zip(*parts, strict=True)))


def rounded_responses():
    """Three rounded responses, which sum to one or don't, for the determinant criterion."""
    rng, refused = np.random.default_rng(0), Counter()

    def model(t, theta):
        return RateScheme(["A -> B", "B -> C"])(t, theta)

    for sd, closed in product(np.geomspace(0.002, 0.05, 8), (True, False)):
        Y = rng.normal(model(T[:20], RATES), sd)
        Y[:, 2] += closed * (1 - Y.sum(axis=1))
        try:
            fit_multiresponse(model, T[:20], Y.round(2), START, criterion="determinant", restarts=0)
        except SigmaspecError:
            refused[closed] += 1
    return {"of 8 dependent, refused": refused[True], "of 8 independent": refused[False]}


PACKAGE = "sigmaspec_plugins._varpro"
STUDIES = {
    vague_rates: {
        f"{PACKAGE}.diagnosis": "_INVOLVED",
        f"{PACKAGE}.identifiability": "_MATERIAL _FAR",
        f"{PACKAGE}.marquardt": "SUSPECT _SHORT",
        f"{PACKAGE}.merging": "_UNRESOLVED _DISTINCT _APART",
        f"{PACKAGE}.search": "_RELEASES",
    },
    poor_starts: {
        f"{PACKAGE}.marquardt": "_STALL _STALL_DOF _RECIPROCAL_STEP _LEAST_CURVATURE",
        f"{PACKAGE}.search": "_SMALL _UNEXPLAINED",
        f"{PACKAGE}.starts": "_PROBES",
    },
    missing_term: {f"{PACKAGE}.diagnosis": "_FAR_ABOVE"},
    faint_peaks: {f"{PACKAGE}.fitting": "_NEIGHBOURS", f"{PACKAGE}.peaks": "_STRONG"},
    served_traces: {
        f"{PACKAGE}.jackknife": "_MAX_GAIN",
        f"{PACKAGE}.refitting": "_NEIGHBOURS _PILE_UP",
    },
    rounded_responses: {f"{PACKAGE}.determinant": "_INDEPENDENT"},
}
