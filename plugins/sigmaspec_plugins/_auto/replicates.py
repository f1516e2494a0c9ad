"""Finds unnamed replicates, which would let a flexible model predict a row from its repeat."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from sigmaspec import Array, Covariance, fill_gaps

from .ridge import BLOCK
from .treatments import whole_spectrum

# With fewer groups, what was found is the levels of a design, and nothing could be validated.
# The figure is a judgement.
_FEWEST_GROUPS = 8


def unnamed_replicates(X: Array, Y: Array, axis: Array) -> Array:
    """Return a label for each row, which its likely replicates share.

    A row is joined to each row with equal references whose spectrum is nearer to it than any with
    other references. That is judged on the spectra as they are, and after a derivative and SNV. If
    too few groups result, a row is joined only to its nearest; and if still too few, to none.
    """
    alone, known = np.arange(len(X)), np.isfinite(Y)
    kinds = np.unique(np.where(known, Y, np.inf), axis=0, return_inverse=True)[1].ravel()
    kinds = np.where(known.any(axis=1), kinds, -1 - alone)
    if len(np.unique(kinds)) == len(X):
        return alone
    X, (plain, *others) = fill_gaps(X, Covariance.from_sd(1, X)), whole_spectrum(axis)
    scatter_free = [each for each in others if each.derivative == 1 and each.snv == "after"]
    first = np.empty((2, len(X)), dtype=int)
    # Rows are sorted by their references, so that equal ones fall in the same block of the work.
    for rows in np.array_split(np.argsort(kinds, kind="stable"), len(X) // BLOCK + 1):
        links = [_links(each.apply(X[rows]), kinds[rows]) for each in (plain, *scatter_free[-1:])]
        for found, graph in zip(first, np.any(links, axis=0), strict=True):
            labels = connected_components(graph, directed=False)[1]
            found[rows] = rows[np.unique(labels, return_index=True)[1]][labels]
    for found in first:
        if min(len(np.unique(found[has])) for has in known.T) >= _FEWEST_GROUPS:
            return np.unique(found, return_inverse=True)[1]
    return alone


def _links(features: Array, kinds: Array) -> tuple[Array, Array]:
    """Mark the rows that are nearer to each than any of another kind, and the nearest of those."""
    centred = features - features.mean(axis=0)
    closeness = centred @ centred.T
    closeness -= np.diag(closeness) / 2
    np.fill_diagonal(closeness, -np.inf)
    nearer = closeness > closeness.max(1, initial=-np.inf, where=kinds[:, None] != kinds)[:, None]
    return nearer, nearer & (closeness == closeness.max(axis=1, keepdims=True))
