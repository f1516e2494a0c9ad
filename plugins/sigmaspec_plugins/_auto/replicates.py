"""Finds unnamed replicates, which would let a flexible model predict a row from its repeat."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from sigmaspec import Array

from .ridge import BLOCK
from .treatments import Treatment

# With fewer groups, what was found is the levels of a design, and nothing could be validated.
_FEWEST_GROUPS = 8


def unnamed_replicates(X: Array, Y: Array, treatments: list[Treatment]) -> Array:
    """Label the rows, joining each to the spectrum most like it if their references are the same.

    Likeness is judged on the spectra as they are, and after a derivative and SNV.
    """
    alone = np.arange(len(X))
    _, kinds, counts = np.unique(np.nan_to_num(Y), axis=0, return_inverse=True, return_counts=True)
    if counts.max() == 1:
        return alone
    kinds, nearest = kinds.ravel(), []
    scatter_free = [each for each in treatments if each.derivative == 1 and each.snv == "after"]
    # In this order a block holds each row's equals, and enough others to compare them with.
    blocks = np.array_split(np.argsort(kinds, kind="stable"), len(X) // BLOCK + 1)
    for treatment in treatments[:1] + scatter_free[-1:]:
        nearest += [(rows, rows[_nearest(treatment.apply(X[rows]))]) for rows in blocks]
    rows, partners = np.concatenate(nearest, axis=1)
    same = kinds[rows] == kinds[partners]
    links = coo_array((np.ones(same.sum()), (rows[same], partners[same])), shape=(len(X), len(X)))
    labels = connected_components(links, directed=False)[1]
    fewest = min(len(np.unique(labels[known])) for known in np.isfinite(Y).T)
    return labels if fewest >= _FEWEST_GROUPS else alone


def _nearest(features: Array) -> Array:
    centred = features - features.mean(axis=0)
    closeness = centred @ centred.T
    closeness -= np.diag(closeness) / 2
    np.fill_diagonal(closeness, -np.inf)
    return closeness.argmax(axis=1)
