"""The studies of ``benchmarks.constants``, a module for each part of the code."""

import numpy as np


def tally(errors, sd, ok):
    """Count the ``ok`` results that are within four ``sd`` of the truth, and those that aren't."""
    errors, sd, ok = np.abs(errors), np.asarray(sd), np.asarray(ok)
    right = errors <= 4 * sd
    return {
        "right": np.sum(ok & right),
        "silently wrong": np.sum(ok & ~right),
        "flagged or refused": np.sum(~ok),
        "mean log10 sd of the right": round(np.mean(np.log10(sd[ok & right])), 2),
    }
