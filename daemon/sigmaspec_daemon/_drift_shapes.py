"""The ways in which an instrument ages, and how much of each it takes to bias a model.

The shapes are Legendre polynomials along the axis, the mean spectrum times such polynomials, and
the mean spectrum's slope. A little of each is added to the mean spectrum, to find by how many
standard deviations (sd) it moves the most sensitive prediction. It is then scaled to move that by
one. ``_monitor.drift`` watches for them.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander

from sigmaspec import Array, Model

# A lamp or a window adds a smooth curve to absorbances, and multiplies intensities by one.
_ADDED = ("an offset", "a tilted baseline", *["a curved baseline"] * 3)
_MULTIPLIED = ("a gain", "a tilted gain", "a curved gain")
NAMES = (*_ADDED, *_MULTIPLIED, "a shift of the axis")
# A judgement: with fewer channels, nine smooth shapes can't be told from each other and from noise.
_FEWEST_CHANNELS = 20
# Bounds the time that fitting the filters takes, during which the monitor reads nothing.
_MOST_SPECTRA = 120
# The size of the trial change, as a share of the spectrum's: small enough for a linear response.
_STEP = 1e-4
# A shape that the model ignores would be scaled without bound. It is capped at this many times the
# size of the spectrum, which no real drift reaches.
_LARGEST_SHAPE = 10


@dataclass(frozen=True, eq=False)
class DriftShapes:
    """``shapes`` has a row for each of ``NAMES``, scaled to move a prediction by one sd.

    ``calibration`` holds spectra of the calibration, with their gaps filled.
    """

    shapes: Array
    calibration: Array


def drift_shapes(model: Model, profile: str) -> DriftShapes | None:
    """Try each shape on the mean spectrum, or return None if the model's are no such spectra."""
    template = model.template(profile)
    if template.values.ndim != 2 or template.values.shape[1] < _FEWEST_CHANNELS:
        return None
    few = template.take(thinned(np.arange(len(template.values))))
    X = few.values
    if np.isnan(X).any() and (imputed := model.evaluate(X, few.sd, profile).imputed) is not None:
        X = imputed
    X = X[is_whole(X)]
    if len(X) < 3:
        return None
    mean = X.mean(axis=0)
    curves = legvander(np.linspace(-1, 1, len(mean)), len(_ADDED) - 1).T
    shapes = np.vstack([curves, mean * curves[: len(_MULTIPLIED)], np.gradient(mean)])
    shapes *= np.linalg.norm(X[0]) / np.linalg.norm(shapes, axis=1, keepdims=True).clip(1e-300)
    sd = None if few.sd is None else np.fmin.reduce(few.sd)
    found = model.evaluate(np.vstack([mean, mean + _STEP * shapes]), sd, profile)
    with np.errstate(all="ignore"):
        moved = np.fmax.reduce(np.abs(found.values[1:] - found.values[0]) / found.sd[0], axis=1)
    # Where the model can't say, any change that shows is taken to matter.
    moved = np.nan_to_num(moved, nan=1, posinf=1).clip(_STEP / _LARGEST_SHAPE)
    return DriftShapes(shapes * _STEP / moved[:, None], X)


def thinned(rows: Array) -> Array:
    """Return at most ``_MOST_SPECTRA`` evenly spaced rows, in order, to keep replicates close."""
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), _MOST_SPECTRA)).round().astype(int)]


def is_whole(X: Array) -> Array:
    """Say which spectra have every value, and none whose square could overflow."""
    return np.all(np.abs(X) < 1e50, axis=1)
