"""Relates the channels of two instruments by their axis values, in whatever order they come."""

import numpy as np
from scipy.sparse import csr_array

from sigmaspec import Array, axis_gaps


def nearest(source: Array, target: Array) -> Array:
    """Return the channel of ``source`` that is nearest to each value of ``target``."""
    order = np.argsort(source)
    return order[np.searchsorted((source[order][1:] + source[order][:-1]) / 2, target)]


def covers(source: Array, target: Array) -> Array:
    """Mark the values of ``target`` that are within the range of ``source``, and not in a gap.

    A value within a hundredth of a step of a channel counts as that channel, to allow for rounding.
    """
    nodes = np.unique(source)
    if len(nodes) < 2:
        return np.isin(target, nodes)
    steps = np.diff(nodes)
    between = np.r_[False, ~axis_gaps(nodes), False][np.searchsorted(nodes, target)]
    return between | (np.abs(source[nearest(source, target)] - target) < 0.01 * steps.min())


def interpolation(source: Array, target: Array) -> csr_array:
    """Return the (target, source) matrix of cubic interpolation (Lagrange's formula).

    A target beyond the source's ends, or in a gap, gets the value of the nearest channel.
    """
    target = np.where(covers(source, target), target, source[nearest(source, target)])
    nodes, channels = np.unique(source, return_index=True)
    width = min(4, len(nodes))
    first = (np.searchsorted(nodes, target) - width // 2).clip(0, len(nodes) - width)
    window = first[:, None] + np.arange(width)
    at, same = nodes[window], np.eye(width, dtype=bool)
    ratios = (target[:, None] - at)[:, None, :] / (at[:, :, None] - at[:, None, :] + same)
    return banded(np.where(same, 1, ratios).prod(axis=2), channels[window], len(source))


def banded(weights: Array, channels: Array, inputs: int) -> csr_array:
    """Return the matrix whose row ``i`` gives ``weights[i]`` to ``channels[i]``."""
    starts = np.arange(len(weights) + 1) * weights.shape[1]
    matrix = csr_array(
        (weights.flatten(), channels.flatten(), starts), shape=(len(weights), inputs)
    )
    matrix.eliminate_zeros()
    return matrix


def octaves(channels: int) -> Array:
    """Return where to split a cosine transform into frequency bands that widen geometrically.

    There are at most 12 bands, so that for 2,048 channels each is an octave.
    """
    return np.unique(np.geomspace(1, channels, 12).round().astype(int))[:-1]
