"""Simulated laboratory values that strain an update."""

from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np

from sigmaspec import SigmaspecError, update_model
from sigmaspec._model.bias import fit_line
from sigmaspec._model.correction import Adjustment
from sigmaspec._updating.pairing import Pairing
from sigmaspec._updating.wrong_values import wrong_values
from tests.transfer.instruments import error
from tests.transfer.studies import coverage, flagged
from tests.updating.conftest import FIRST, SECOND, Works

# What a prediction lacks, in error bars, at the time t from 0 to 1 and the true value y.
BIASES = {
    "none": lambda t, y: 0 * t,
    "small": lambda t, y: 1 + 0 * t,
    "large": lambda t, y: 8 + 0 * t,
    "drift": lambda t, y: 4 * t,
    "jump": lambda t, y: 5 * (t > 0.6),
    "slope": lambda t, y: 0.3 * y,
}


def bias():
    """Correct one property from 3 to 80 values, whose error bars are right, or half the errors."""
    rng, squares, covered = np.random.default_rng(0), {name: [] for name in BIASES}, []
    for name, count, size, _ in product(BIASES, (3, 4, 6, 10, 25, 80), (1, 1, 2), range(2)):
        truth, times = rng.normal(0, 6, count + 200), np.arange(count + 200).clip(max=count) / count
        predicted = rng.normal(truth - BIASES[name](times, truth), size)
        line = fit_line(predicted[:count], truth[:count], np.ones(count), 6, 0.5, 0.6)
        values, sd = Adjustment.of([line])(predicted[count:, None], np.ones((200, 1)))
        errors = values - truth[count:, None]
        squares[name].append(np.mean(errors**2) / size**2)
        covered.append(np.mean(np.abs(errors) < 1.96 * sd))
    ratios = {f"error, {name}": np.exp(np.log(each).mean() / 2) for name, each in squares.items()}
    return ratios | {"covered": np.mean(covered)}


def muddles():
    """Tables of 6 to 40 values, of which some have a bias, one wrong value, or have slipped."""
    rng, found = np.random.default_rng(0), {"sound": [], "slipped": [], "shuffled": []}
    named = np.zeros(2, dtype=int)
    for name, count, spread, _ in product(BIASES, (6, 10, 10, 40), (1.5, 3, 8), range(3)):
        truth = rng.normal(0, spread, (count, 1))
        lack = BIASES[name](np.linspace(0, 1, count)[:, None], truth)
        predicted = truth - lack + rng.standard_t(4, truth.shape) * rng.choice([0.7, 1.4])
        tables = truth, np.roll(truth, 1, 0), rng.permutation(truth)
        for refusals, values in zip(found.values(), tables, strict=True):
            pairing = Pairing("first", ["a"], predicted, values, values, np.ones(1))
            try:
                pairing.check_order()
                pairing.check_agreement()
            except SigmaspecError:
                refusals.append(1)
            else:
                refusals.append(0)
        spoilt = truth[:, 0] + 15 * (np.arange(count) == 2)
        wrong = wrong_values(predicted[:, 0], spoilt, np.ones(count), 1)
        named += wrong[2], wrong.sum() - wrong[2]
    refused = {f"{label} refused of {len(each)}": sum(each) for label, each in found.items()}
    return refused | {"wrong values named": named[0], "sound values named": named[1]}


@cache
def cases():
    """Return a model, an instrument, its new samples and its later ones, for each case."""
    found = []
    for seed, (count, changes) in enumerate(
        [
            (10, {}),
            (6, {"bias": 4e-4}),
            (12, {"offset": 2e-3}),
            (12, {"offset": 0.02}),
            (10, {"gain": 0.01}),
            (12, {"instrument": SECOND, "bias": 4e-4}),
            (6, {"instrument": SECOND}),
        ]
    ):
        works, second = Works(seed), changes.get("instrument", FIRST) is SECOND
        model = works.with_second("response") if second else works.model
        new, later = works.sample(count, **changes), works.sample(200, **changes)
        new = replace(new, batches=np.arange(count) // 2) if seed % 2 else new
        found.append((model, "second" if second else "first", new, later))
    return found


def updates():
    """Whole updates: of a steady instrument, after a bias or a new lamp, and of a secondary."""
    found = []
    for model, name, new, later in cases():
        result = update_model(model, new, name).evaluate(later.spectra.values, instrument=name)
        sizes = np.log([error(result.values, later.references), result.sd.mean()])
        found.append([*sizes, coverage(result, later.references), flagged(result)])
    log_error, log_sd, covered, alarms = np.mean(found, axis=0)
    return {"RMSEP": np.exp(log_error), "sd": np.exp(log_sd), "covered": covered, "flagged": alarms}


PACKAGE = "sigmaspec._updating"
STUDIES = {
    bias: {"sigmaspec._model.bias": "_HALF_LIFE _DRIFTS _JUMPS _SLOPED _FEW"},
    muddles: {
        f"{PACKAGE}.pairing": "_ODDS _MOST_COUNTED _LEAST_SIGNAL _TOLERATED",
        f"{PACKAGE}.wrong_values": "_MOVED",
    },
    updates: {
        f"{PACKAGE}.correction_fit": "_INDEPENDENCE _BATCHES_TO_NARROW _LEAST_SCALE _APART",
        f"{PACKAGE}.refitting": "_SUBSTANTIAL _ODDS_IF_SUBSTANTIAL _ODDS_OTHERWISE _MOST_HARM",
        f"{PACKAGE}.shift": "_MAX_WIDENING _ISOLATED",
    },
}
