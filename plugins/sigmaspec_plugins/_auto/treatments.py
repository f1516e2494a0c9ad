"""The pretreatments that are tried: derivatives and SNV, of the whole spectrum or of a region."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.sparse import csr_array

from sigmaspec import Array, axis_gaps

from .._preprocessing.savgol import SavitzkyGolay

# Savitzky-Golay windows, each about twice the last so that one suits any width of band. Beside
# each is the fewest channels at which it is tried: on a shorter axis it would blur the bands.
_WINDOWS = {5: 12, 11: 40, 23: 90, 47: 250, 95: 900}
# A filtered spectrum is smooth, so only about this many outputs are kept in each window's length.
# Twice as many give no lower errors in benchmarks.constants.
_OUTPUTS_IN_A_WINDOW = 7
# With fewer channels, the offset and the scale that SNV removes are most of what there is.
_FEWEST_FOR_SNV = 5
# In quarters of the axis: three overlapping windows, each half of it, and the four quarters.
# The quarters gain nothing in nested cross-validation, but without them a refit on ten more samples
# of mayonnaise is far worse (tests/updating/test_corpus.py).
_REGIONS = ((0, 2), (1, 3), (2, 4), (0, 1), (1, 2), (2, 3), (3, 4))
# With fewer channels, a region is hardly wider than the windows of its derivatives.
_FEWEST_FOR_REGIONS = 40


@dataclass(frozen=True, eq=False)
class Treatment:
    """The channels from ``start`` to ``stop``, differentiated, with SNV "before", "after" or "".

    ``channels`` and ``weights``, (outputs, window), are the filter; both are empty without one.
    """

    start: int
    stop: int
    derivative: int
    snv: str
    channels: Array
    weights: Array

    @property
    def window(self) -> int:
        return self.weights.shape[1]

    @property
    def outputs(self) -> int:
        return len(self.weights) if self.derivative else self.stop - self.start

    def apply(self, X: Array, filtered: Array | None = None) -> Array:
        """Return the treated spectra, (samples, outputs). They may be ``filtered`` already."""
        filtered = self.filter(X) if filtered is None else filtered
        if self.snv == "before":
            return filtered / _standardise(X[:, self.start : self.stop])[1]
        return _standardise(filtered)[0] if self.snv else filtered

    def backward(self, X: Array, gradient: Array) -> Array:
        """Turn gradients with respect to the outputs into ones with respect to the channels."""
        part, result = X[:, self.start : self.stop], np.zeros(X.shape)
        if self.snv == "after":
            gradient = _through_snv(self.filter(X), gradient)
        gradient = gradient @ self._matrix if self.derivative else gradient
        result[:, self.start : self.stop] = (
            _through_snv(part, gradient) if self.snv == "before" else gradient
        )
        return result

    def filter(self, X: Array) -> Array:
        part = X[:, self.start : self.stop]
        return (self._matrix @ part.T).T if self.derivative else part

    @cached_property
    def _matrix(self) -> csr_array:
        starts = np.arange(self.outputs + 1) * self.window
        shape = (self.outputs, self.stop - self.start)
        return csr_array((self.weights.ravel(), self.channels.ravel(), starts), shape=shape)


Treated = Callable[[Treatment], Array]
"""Gives some spectra after any treatment."""


def treat(X: Array) -> Treated:
    """Return a function that treats these spectra, and does nothing twice."""
    # A sparse product wants each channel's values side by side, and would copy them every time.
    X, filtered = np.asfortranarray(X), {}

    @cache
    def treated(treatment: Treatment) -> Array:
        key = treatment.start, treatment.stop, treatment.derivative, treatment.window
        if key not in filtered:
            filtered[key] = treatment.filter(X)
        return treatment.apply(X, filtered[key])

    return treated


def whole_spectrum(axis: Array) -> list[Treatment]:
    """List the treatments that suit an axis. The first leaves the spectra as they are."""
    kinds = [(0, 0, "")] + [(0, 0, "after")] * (len(axis) >= _FEWEST_FOR_SNV)
    windows = [window for window, fewest in _WINDOWS.items() if len(axis) >= fewest]
    for derivative, usable in ((1, windows), (2, windows[1:])):
        kinds += [(derivative, window, snv) for window in usable for snv in ("", "after")]
        kinds += [(derivative, window, "before") for window in usable[1:2]]
    filters = {kind[:2]: None for kind in kinds}
    made = {key: _savitzky_golay(axis, *key) for key in filters}
    found = [Treatment(0, len(axis), d, snv, *made[d, window]) for d, window, snv in kinds]
    return found[:1] + [each for each in found[1:] if each.outputs >= _FEWEST_FOR_SNV]


def regions(whole: Treatment) -> list[Treatment]:
    """List the same treatment of parts of the axis, each with an SNV of its own."""
    if whole.stop < _FEWEST_FOR_REGIONS:
        return []
    found = []
    for start, stop in (np.array(_REGIONS) * whole.stop // 4).tolist():
        inside = ((whole.channels >= start) & (whole.channels < stop)).all(axis=1)
        channels, weights = whole.channels[inside] - start, whole.weights[inside]
        found.append(Treatment(start, stop, whole.derivative, whole.snv, channels, weights))
    return [each for each in found if each.outputs >= _FEWEST_FOR_SNV]


def _savitzky_golay(axis: Array, derivative: int, window: int) -> tuple[Array, Array]:
    """Return a quadratic filter's channels and weights, over the stretches that can hold it."""
    channels, weights = [np.empty((0, window), dtype=int)], [np.empty((0, window))]
    for stretch in np.split(np.arange(len(axis)), np.flatnonzero(axis_gaps(axis)) + 1):
        if derivative and len(stretch) >= window and not axis_gaps(axis[stretch]).any():
            step = SavitzkyGolay(window, 2, derivative).fit(axis[None, stretch], axis[stretch])
            stride = max(window // _OUTPUTS_IN_A_WINDOW, 1)
            channels.append(stretch[step.channels_[::stride]])
            weights.append(step.weights_[::stride])
    return np.concatenate(channels), np.concatenate(weights)


def _standardise(X: Array) -> tuple[Array, Array]:
    """Return each row's SNV and its divisor. A flat row stays flat, and T² and Q judge it."""
    mean = X.mean(axis=1, keepdims=True)
    centred = X - mean
    spread = np.sqrt(np.einsum("ij,ij->i", centred, centred) / X.shape[1])[:, None]
    spread[spread <= 1e-12 * np.abs(mean)] = np.inf
    centred /= spread
    return centred, spread


def _through_snv(X: Array, gradient: Array) -> Array:
    result, spread = _standardise(X)
    along = np.mean(gradient * result, axis=1, keepdims=True)
    return (gradient - gradient.mean(axis=1, keepdims=True) - along * result) / spread
