"""The study that the tests sample, and the benchmark runs in full."""

from dataclasses import replace

import numpy as np

from sigmaspec import update_model
from tests.transfer.studies import flagged


def ten_values(model, split, draws):
    """Update on ten test samples, and judge on the others. Return means over the draws.

    They are the RMSEP after over that before; then the coverage and the flagged share, each before
    and after.
    """
    test, found = split.test, []
    groups = np.arange(len(test.references)) if test.groups is None else test.groups
    for seed in range(draws):
        chosen = np.random.default_rng(seed).permutation(len(groups))[:10]
        # Replicates of the chosen samples would flatter the update, where others are left.
        apart = ~np.isin(groups, groups[chosen])
        rows = (
            np.flatnonzero(apart)
            if apart.sum() >= 10
            else np.delete(np.arange(len(groups)), chosen)
        )
        rest = replace(split, test=test.take(rows))
        before, after = (
            each.evaluate(rest.test.spectra.values)
            for each in (model, update_model(model, test.take(chosen)))
        )
        ratio = rest.ratio(after.values) / rest.ratio(before.values)
        covered = [rest.coverage(result.values, result.sd) for result in (before, after)]
        found.append([ratio, *covered, flagged(before), flagged(after)])
    return np.mean(found, axis=0)
