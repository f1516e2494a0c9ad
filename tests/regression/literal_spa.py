"""SPA step by step as Araújo and others (2001) state it, with a refit for every left-out sample."""

import numpy as np


def chain(X, start, length):
    columns, chosen = X - X.mean(axis=0), [start]
    while len(chosen) < length:
        last = columns[:, chosen[-1]].copy()
        rest = [j for j in range(X.shape[1]) if j not in chosen]
        columns[:, rest] -= np.outer(last, last @ columns[:, rest]) / (last @ last)
        chosen.append(rest[np.argmax(np.linalg.norm(columns[:, rest], axis=0))])
    return chosen


def mlr_errors(X, Y, train, test):
    design = np.c_[np.ones(len(X)), X]
    return design[test] @ np.linalg.lstsq(design[train], Y[train])[0] - Y[test]


def rmse(X, Y, validation=None):
    rows = np.arange(len(X))
    tests = [[row] for row in rows] if validation is None else [validation]
    return np.sqrt(np.mean([mlr_errors(X, Y, np.delete(rows, t), t) ** 2 for t in tests]))


def search(X, Y, length, starts, validation=None, autoscale=False):
    """Return the chain from each start, and the error of each of its prefixes."""
    calibration = np.delete(X, validation or [], axis=0)
    calibration = calibration / calibration.std(axis=0) if autoscale else calibration
    chains = [chain(calibration, start, length) for start in starts]
    errors = [[rmse(X[:, c[: n + 1]], Y, validation) for n in range(length)] for c in chains]
    return np.array(chains), np.array(errors)
