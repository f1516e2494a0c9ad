"""Matched filters that measure each shape of drift in a spectrum, whatever the sample.

A spectrum x, less the usual mean, is taken to be a s + e: an amount a of the shape s, plus what
ordinary samples and noise add, which has covariance C. Generalised least squares gives

    a = f'x,  with the filter  f = C^-1 s / (s' C^-1 s)

so f passes the shape whole, and as little as it can of the ways in which samples differ. With each
channel divided by its noise, C = I + Z'Z / n, where Z holds the centred spectra of the calibration
and of the baseline. ``drift`` averages the amounts, and has the alarm's limits.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np
from pydantic_core import from_json, to_json
from scipy import linalg, ndimage, special

from sigmaspec import Array, noise_edge, truncated_svd

from .._drift_shapes import DriftShapes, thinned

# The limits are this many standard deviations, since every result is one more test. Chance passes
# five about once in two million tests.
SIGMAS = 5.0
# The folds in which the reach is cross-validated. Halved or doubled, this and the next two
# constants change no figure of ``benchmarks.constants``.
_FOLDS = 10
# Up to 24 principal components of the samples are looked for. The scores of the leading 6 are
# followed, to tell when the samples have changed.
_COMPONENTS, _LEADING = 24, 6
# This amount of every shape, in sd of bias, is counted as ordinary variation and added to C. A
# filter then doesn't mistake a trace of one shape for a great deal of another. At 0.05 the
# simulated drifts are found sooner (at a bias of 1.4 sd, not 2.0), but only 0.1 has been tried on
# real spectra.
_HARMLESS = 0.1


@dataclass(frozen=True, eq=False)
class DriftFilters:
    """Generalised least squares for each shape, under the covariance of ordinary spectra.

    ``weights`` (channels, outputs): a filter for each shape, which gives its amount in sd of bias;
        then one for each leading principal component, which gives its score at unit variance.
    ``centre`` (outputs,): the mean output over the baseline.
    ``noise`` (shapes,): the variance that white noise gives each amount.
    ``reach`` (shapes,): the square of how far a change of sample may move each amount.
    ``scatter`` (scores,): half the mean squared change of each score from one spectrum of the
        baseline to the next. It is about 1 for unrelated samples, and 0 for a steady stream.
    ``first``: the number of spectra in the baseline.
    ``rows``: the degrees of freedom of the spectra that the filters were fitted to.
    """

    weights: Array
    centre: Array
    noise: Array
    reach: Array
    scatter: Array
    first: int
    rows: int

    @classmethod
    def fit(cls, first: Array, known: DriftShapes) -> Self:
        """Fit to the baseline's spectra, ``first``, and to those of the calibration."""
        sets = [X - X.mean(axis=0) for X in (known.calibration, thinned(first)) if len(X) > 2]
        sd = np.max([_white_noise(X) for X in sets], axis=0)
        # A channel that never changes tells nothing.
        scale = np.divide(1, sd, out=np.zeros_like(sd), where=sd > 0)
        Z, shapes = np.vstack(sets) * scale, known.shapes * scale
        rows = len(Z) - len(sets)
        filters, root = _matched(shapes, np.vstack([Z / np.sqrt(rows), _HARMLESS * shapes]))
        noise, outputs = (filters**2).sum(axis=0), Z @ filters

        # The components that stand out of the noise are the ways in which samples differ.
        _, singular, Vt = truncated_svd(Z, _COMPONENTS)
        real = singular > noise_edge(rows, Z.shape[1])
        singular, Vt = singular[real, None], Vt[real]
        # No filter blocks those components wholly. ``seen`` is the sum of squares that they add to
        # each amount. Each component beyond the leading ones is taken to add one spectrum's noise
        # variance as well, since its score isn't followed.
        seen = ((singular * Vt @ filters) ** 2).sum(axis=0) + noise * len(Vt[_LEADING:])
        # The reach is (t sd)**2, where sd is what the samples add to an amount, and t is Student's
        # equivalent of SIGMAS. The calibration and the baseline each give a cross-validated sd,
        # which is at least the fitted one, and the larger reach counts.
        reach = np.zeros(len(shapes))
        for own in np.split(np.arange(len(Z)), np.cumsum([len(X) for X in sets])[:-1]):
            # Noise alone may explain a variance that is up to four standard errors too large.
            chance = noise * (1 + 4 * np.sqrt(2 / len(own)))
            varied = np.maximum(_held_out_variance(root[own], outputs[own]) - chance, seen / rows)
            quantile = special.stdtrit(len(own) - 1, special.ndtr(SIGMAS))
            reach = np.maximum(reach, quantile**2 * varied)
        scores = scale[:, None] * (Vt / singular)[:_LEADING].T * np.sqrt(rows)
        scatter = (np.diff(first @ scores, axis=0) ** 2).sum(axis=0) / (2 * len(first))
        weights = np.hstack([scale[:, None] * filters, scores])
        return cls(weights, first.mean(axis=0) @ weights, noise, reach, scatter, len(first), rows)

    def outputs(self, X: Array) -> Array:
        """Return (spectra, outputs), less ``centre``, and capped so that a wild one weighs little.

        Spectra that still have a NaN, since not every method imputes, are left out.
        """
        found = np.clip(X @ self.weights - self.centre, -self._cap, self._cap)
        return found[~np.isnan(found).any(axis=1)]

    @cached_property
    def _cap(self) -> Array:
        """Three times the furthest that one ordinary spectrum goes, for each output."""
        # The reach counts twice, since the baseline's samples may be odd as well as this one.
        furthest = np.sqrt(np.maximum(SIGMAS**2 * self.noise + 2 * self.reach, 1))
        return 3 * np.append(furthest, np.full(len(self.scatter), SIGMAS))

    @classmethod
    def from_json(cls, text: str) -> Self | None:
        """Return None for what an earlier release saved. The baseline is then learnt again."""
        if not isinstance(saved := from_json(text), dict):
            return None
        saved |= {name: np.array(part) for name, part in saved.items() if isinstance(part, list)}
        return cls(**saved)

    def to_json(self) -> str:
        saved = {each.name: np.asarray(getattr(self, each.name)).tolist() for each in fields(self)}
        return to_json(saved).decode()


def _white_noise(X: Array) -> Array:
    """Return each channel's standard deviation of noise, from centred spectra."""
    # Fourth differences take out what is smooth, and have 70 times the variance of the noise.
    rough = (np.diff(X, 4, axis=1) ** 2).sum(axis=0) / (70 * (len(X) - 1))
    # Each channel's estimate is averaged with those of its eight neighbours.
    variance = ndimage.convolve1d(np.pad(rough, 2, mode="edge"), np.full(9, 1 / 9))
    # Spectra with no noise at all are still rounded.
    return np.sqrt(variance + 1e-14 * (X**2).mean(axis=0))


def _matched(shapes: Array, factors: Array) -> tuple[Array, Array]:
    """Return filters that give 1 for their shape, and vary least under ``I + factors' factors``.

    They are the residuals of a ridge regression of the shapes on the factors. The second array is
    a square root of ``I - H``, where ``H`` is the hat matrix of the factors' rows.
    """
    channels = shapes.shape[1]
    basis = linalg.qr(np.vstack([factors.T, np.eye(len(factors))]), mode="economic")[0]
    residuals = np.vstack([shapes.T, np.zeros((len(factors), len(shapes)))])
    # The projection is done twice, or its rounding error could be larger than the filter itself.
    for _ in range(2):
        residuals -= basis @ (basis.T @ residuals)
    filters = residuals[:channels]
    gains = (filters * shapes.T).sum(axis=0)
    return np.divide(filters, gains, out=np.zeros_like(filters), where=gains > 0), basis[channels:]


def _held_out_variance(root: Array, outputs: Array) -> Array:
    """Return the variance of the outputs, had each run of neighbours been left out of the fit."""
    squares = np.zeros(outputs.shape[1])
    for fold in np.array_split(np.arange(len(root)), min(_FOLDS, len(root))):
        # A ridge regression's held-out residuals are (I - H)^-1 times the fitted ones, over the
        # fold's rows. Centring adds 1/n to every cell of H.
        kept = root[fold] @ root[fold].T - 1 / len(root)
        squares += (np.linalg.lstsq(kept, outputs[fold], rcond=1e-12)[0] ** 2).sum(axis=0)
    return squares / len(root)
