"""Proposes other starts for a search, and keeps the labels that the user's start gave."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from sigmaspec import Array

from .projection import ResponseProjection

# Each restart scatters the parameters about the user's "start" or the "lowest" point so far, by up
# to so many powers of ten. A local minimum is often the better guide: all its rates may be off by
# one factor, or just one term misplaced. For the latter, None draws one parameter afresh and keeps
# the rest. _WIDEST finds a start given in the wrong unit of time. ``benchmarks.starts`` counts how
# often these restarts reach the best minimum.
_WIDEST = 4.0
_TURNS = (
    *(("lowest", 0.5), ("start", 2.0), ("lowest", None), ("lowest", 1.0)),
    *(("start", _WIDEST), ("lowest", 0.5), ("lowest", None), ("start", 0.1)),
    *(("lowest", 1.0), ("start", 1.0), ("lowest", None), ("lowest", 0.5)),
)
# Each start is the best of this many probes for each parameter, which cost about one descent.
# Halved or doubled, it changes nothing in ``benchmarks.constants``.
_PROBES = 4


def other_start(lowest: ResponseProjection, turn: int) -> ResponseProjection:
    """Return the start of restart number ``turn``, given the ``lowest`` point so far."""
    problem, model, rng = lowest.problem, lowest.problem.model, np.random.default_rng(turn)
    about, decades = _TURNS[turn % len(_TURNS)]
    centre = lowest.x if about == "lowest" else model.start[model.free]
    shape = _PROBES * (len(centre) + 1), len(centre)
    low, high = model.plausible()
    # A position, such as a peak's centre, has no natural zero, so no factor applies to it.
    position = ~model.positive[model.free] & np.isfinite(high - low)
    probes = _scattered(rng, centre, shape, decades or 1.0)
    # About the lowest point, a position moves by about its peak's width, which is the next
    # parameter. That also parts two peaks that have merged.
    widths = position[:-1] & ~position[1:]
    reach = np.where(
        np.r_[widths, False] & (about == "lowest"), 2 * np.roll(centre, -1), high - low
    )
    probes = np.where(position, centre + rng.uniform(-1, 1, shape) * reach * (decades or 1), probes)
    shares = rng.random(shape)
    anywhere = np.where(low > 0, low * (high / low) ** shares, low + shares * (high - low))
    stray = (probes < model.lower) | (probes > model.upper) | (decades in (None, _WIDEST))
    stray |= position & ((probes < low) | (probes > high))
    probes = np.where(stray & np.isfinite(anywhere), anywhere, probes)
    if decades is None:
        # Each probe moves one parameter, or one position together with its width.
        groups = np.cumsum(~np.r_[False, widths])
        probes = np.where(groups == rng.choice(groups, (shape[0], 1)), probes, centre)
    points = (ResponseProjection(problem, x) for x in probes.clip(model.lower, model.upper))
    return min(points, key=lambda point: point.objective)


def _scattered(
    rng: np.random.Generator, start: Array, shape: tuple[int, int], decades: float
) -> Array:
    """Return copies of ``start``, each parameter multiplied by up to ``10**decades`` either way."""
    # Half of the copies move all parameters together, as a mistake in the units would.
    common = rng.uniform(-1, 1, (shape[0], 1)) * (np.arange(shape[0]) % 2)[:, None]
    own = rng.uniform(-1, 1, shape) * np.where(common, min(decades, 0.5), decades)
    scaled = start * 10 ** (own + decades * common)
    return np.where(start == 0, rng.normal(size=shape) * 10**own, scaled)


def relabelled_as_start(
    point: ResponseProjection, start: Array
) -> tuple[ResponseProjection, Array]:
    """Undo the exchanges of terms and changes of sign that leave the fit the same.

    A descent may make such a change, but the parameters must keep the meaning that ``start`` gave
    them. Return the relabelled point, and each parameter's former place.
    """
    model, places = point.problem.model, np.arange(len(start))
    for _ in range(len(start) ** 2):
        for order, signs in _relabellings(point.x, start):
            x = point.x[order] * signs
            within = np.all((model.lower <= x) & (x <= model.upper))
            if within and point.same_fit(other := ResponseProjection(point.problem, x)):
                point, places = other, places[order]
                break
        else:
            break
    return point, places


def _relabellings(x: Array, start: Array) -> Iterator[tuple[Array, Array | int]]:
    """Yield the orders and signs that each undo one difference from ``start``.

    That is a changed sign, or two parameters in the other order. Those are exchanged alone, and
    then each with the parameter that follows it, as a peak's centre must be with its width.
    """
    places = np.arange(len(x))
    for i in np.flatnonzero(x * start < 0).tolist():
        yield places, np.where(places == i, -1, 1)
    for i, j in combinations(range(len(x)), 2):
        if (x[i] - x[j]) * (start[i] - start[j]) < 0:
            for size in range(1, min(2, j - i, len(x) - j) + 1):
                order, first, second = places.copy(), places[i : i + size], places[j : j + size]
                order[first], order[second] = second, first
                yield order, 1
